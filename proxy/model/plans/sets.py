"""How the entries that open plans, hold calls and end plans change the record."""

from __future__ import annotations

from onceward.model import actions
from onceward.model.conversations import turns
from onceward.model.plans import claims
from onceward.model.plans.state import (
    HELD_PREFIX,
    PLAN,
    REQUEST,
    Ending,
    HeldCall,
    PlanSet,
    index_of,
    set_of,
)
from onceward.model.queue import items
from onceward.model.queue.state import HELD, Item
from onceward.model.record import UNSENT, Record
from onceward.model.sharing.state import Body
from onceward.model.workflow import progress


def open_plans(record: Record, body: Body, time_us: int) -> None:
    """With no `size`, another request has found the plans, and must find them again on a rerun."""
    plans, writer, name = record.plans, record.writer, body["plans"]
    if "size" in body:
        if name in plans.sets or body["name"] in plans.open:
            raise ValueError(f"the plans {body['name']!r} are open already")
        writer.put(plans.sets, name, PlanSet(body["name"], body["size"], record.position, ()))
        writer.put(plans.open, body["name"], name)
    _meet(record, name, body["request"])


def _meet(record: Record, name: str, request: str) -> None:
    found = record.plans.sets[name]
    if name in record.plans.endings:
        raise ValueError(f"the plans {found.name!r} have ended")
    if request not in found.requests:
        met = found._replace(requests=(*found.requests, request))
        record.writer.put(record.plans.sets, name, met)


def held(record: Record, body: Body, time_us: int) -> None:
    """A plan holds a call. With `again`, another turn of a conversation has been told so."""
    plans, plan = record.plans, body["plan"]
    if "turn" in body:
        turns.arrive(record, body)
    askers = ((body["turn"], body["call"]),) if "turn" in body else ()
    if "again" in body:
        call = plans.held[plan][body["again"]]
        call = call._replace(askers=(*call.askers, *askers))
    elif _is_open(record, plan):
        named = {e: body[e] for e in ("tool", "label", "digests", "key", "request", "details")}
        at = record.position
        call = HeldCall(f"{HELD_PREFIX}{at}", at=at, askers=askers, **named)
    else:
        raise ValueError(f"{plan} is not an open plan")
    progress.add(record, plans.held, plan, call.id, call)


def refused(record: Record, body: Body, time_us: int) -> None:
    """A plan's call has raised a refusal, which a rerun must get once the plan has ended."""
    if not _is_open(record, body["plan"]):
        raise ValueError(f"{body['plan']} is not an open plan")
    found = [body["error"], body.get("asked", "")]
    progress.add(record, record.plans.refused, body["plan"], body["digest"], found)


def _is_open(record: Record, plan: str) -> bool:
    found = record.plans.sets.get(set_of(plan))
    return found is not None and 0 <= index_of(plan) < found.size and record.plans.is_open(plan)


def keep(record: Record, body: Body, time_us: int) -> None:
    """A set of plans ends. `kept` is None if all are dropped.

    The kept plan's claims pass to the request that keeps it.
    """
    plans, writer, name, kept = record.plans, record.writer, body["plans"], body["kept"]
    _meet(record, name, body["request"])
    if kept is not None and not 0 <= kept < plans.sets[name].size:
        raise ValueError(f"there is no plan {kept}")
    writer.drop(plans.open, plans.sets[name].name)
    writer.put(plans.endings, name, Ending(record.position, body["request"], body["actions"], kept))
    winner = plans.kept(name)
    for action in plans.own.get(winner, ()):
        if PLAN + winner in plans.claims.get(action, ()):
            claims.add(record, action, REQUEST + body["request"])
            claims.drop(record, action, [PLAN + winner], name)
    claims.drop_listed(record, body, name)


def answer_held(record: Record, body: Body) -> None:
    """After an entry of `keep` that finds a held call its action."""
    plans, plan = record.plans, body["plan"]
    call = plans.held[plan][body["held"]]
    if plans.is_open(plan) or plan != plans.kept(set_of(plan)):
        raise ValueError(f"{call.label} was held by a plan that is not kept")
    digests = call.details["digests"] + call.details["extra_digests"][0]
    if not record.actions[body["action"]].has_request(digests):
        raise ValueError(f"{body['action']} is not the call that was held")
    record.writer.put(plans.held[plan], call.id, call._replace(action=body["action"]))


def owe_held(record: Record, body: Body, time_us: int) -> None:
    """The action that the entry before this one authorized waits in the queue, unsent."""
    plans, writer, action = record.plans, record.writer, record.actions[body["action"]]
    if action.attempt or action.sent_at != record.position - 1:
        raise ValueError(f"{action.id} was not authorized just now, by keeping its plan")
    actions.settle(record, {"action": action.id, "attempt": "", "status": UNSENT}, time_us)
    if body.get("reserves"):
        writer.put(plans.reserved, action.id, True)
    if "follows" in body:
        writer.put(plans.follows, action.id, body["follows"])
    call = action.tool, action.label, action.digests.partition(" ")[0], action.request_at
    item = Item(body["item"], HELD, *call, action.complete, time_us, body["branch"])
    was = next(each[body["was"]] for each in plans.held.values() if body["was"] in each)
    item = item._replace(route=was.details.get("route", ""))
    items.add(record, item._replace(action=action.id, needs=tuple(body["needs"]), held=body["was"]))
