"""Runs and actions as JSON objects. The terminal, `--json` and the page all show these."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, TypeVar, get_args

from onceward.admin import journals, plan_names, values
from onceward.admin.chronicle import (
    ActionHistory,
    AnsweredCall,
    Chronicle,
    ChronicleTurn,
    EndingHistory,
    HeldHistory,
)
from onceward.admin.standing import RunOverview
from onceward.codec import quoting
from onceward.decisions.plans import holding
from onceward.model.identities import host_and_process
from onceward.model.names import idempotency_key_for
from onceward.model.plans.state import index_of, plan_id
from onceward.model.record import FAILED, SUCCEEDED, UNSENT, Authorization
from onceward.model.sharing.state import ApprovalRequest
from onceward.model.views import Approval, Owed, Status
from onceward.model.workflow import flow as flows
from onceward.model.workflow import progress
from onceward.runtime import entries
from onceward.runtime.reading import moment
from onceward.store.interface import Entry

T = TypeVar("T")
Report = dict[str, Any]
Held = dict[int, Entry] | None
"""The run's entries by position, if the caller has read them already."""

EXPORT_FORMAT = "onceward export 1"


def timestamp(time_us: int) -> str:
    try:
        return moment(time_us).isoformat(timespec="microseconds").replace("+00:00", "Z")
    except OverflowError:
        return f"{time_us} microseconds"


def journal(run: RunOverview) -> Iterator[Entry]:
    """The entries that the run's record is the fold of."""
    record = run.record
    return journals.chained(run.store, run.run_id, record.position, entries.last_hash(record))


def chronicle(run: RunOverview, read: Iterable[Entry]) -> Chronicle:
    found = Chronicle()
    for entry in read:
        found.add(entry, entries.body_of(run.run_id, entry))
    found.finish(run.record)
    return found


def _entry(run: RunOverview, position: int, held: Held = None) -> Entry:
    entry = held[position] if held else journals.entry_at(run.store, run.run_id, position)
    if entry is None:
        raise entries.damaged(run.run_id, position, "the entry is missing")
    return entry


def value_of(run: RunOverview, entry: Entry) -> Any:
    """The request, result or failure that the entry stores."""
    payload = journals.Payloads(run.store, run.run_id, run.record.erased).of(entry)
    try:
        return None if payload is None else values.jsonable(quoting.shown(payload))
    except (ArithmeticError, AttributeError, RecursionError, TypeError, ValueError):
        raise entries.damaged(run.run_id, entry.position, "its payload is no value") from None


def counts(run: RunOverview) -> dict[str, int]:
    found = run.counts()
    return {status: found[status] for status in get_args(Status) if status != "held"}


def overview(run: RunOverview) -> Report:
    record = run.record
    automatic = {progress.after_turn(name) for name in ("", *record.conversations.turns)}
    return {
        "run": run.run_id,
        "state": run.state(),
        "outstanding": run.outstanding(),
        "started": timestamp(_entry(run, 1).time_us),
        "updated": timestamp(_entry(run, record.position).time_us),
        "entries": record.position,
        "digest": record.digest,
        "counts": counts(run),
        "workflow": record.workflow and flows.describe(record.workflow),
        "remaining": None if (rest := record.remaining()) is flows.EMPTY else flows.describe(rest),
        "policy": [str(clause) for clause in (*record.policy.clauses, *record.policy.guards)],
        "scope": record.shares.scope or None,
        "rules": list(record.rules),
        "authority": record.authorities.get(record.authority),
        "branches": record.tree.heads(record.tree.root),
        "open_forks": run.open_forks(),
        "checkpoints": [name for name in record.checkpoints if name not in automatic],
        "approvals": [_asked(run, each) for each in record.shares.asked.values()],
        "owed": run.owed(),
        "erased": timestamp(_entry(run, record.erased).time_us) if record.erased else None,
    }


def _asked(run: RunOverview, asked: ApprovalRequest) -> Report:
    return {
        "request": asked.id,
        "label": asked.label,
        "status": run.requests.get(asked.id, asked.status),
        "queued": asked.id in run.owed(),
        "asked": timestamp(asked.asked_us),
        "arguments": value_of(run, _entry(run, asked.request_at)),
        "by": asked.by or None,
        "reason": value_of(run, _entry(run, asked.answer_at)) if asked.answer_at else None,
        "lapses": timestamp(asked.lapses_us) if asked.lapses_us else None,
        "action": asked.spent_by or None,
    }


def approval(waiting: Approval) -> Report:
    return {
        "request": waiting.request_id,
        "run": waiting.run_id,
        "scope": waiting.scope,
        "tool": waiting.tool,
        "label": waiting.label,
        "arguments": values.jsonable(waiting.arguments),
        "text": waiting.text,
        "asked": waiting.asked.isoformat(timespec="microseconds").replace("+00:00", "Z"),
    }


def owed(item: Owed) -> Report:
    def at(time: datetime | None) -> str | None:
        return time.isoformat(timespec="microseconds").replace("+00:00", "Z") if time else None

    plain = ("tool", "label", "text", "kind", "state", "reason", "tries")
    return {
        "item": item.id,
        "run": item.run_id,
        **{name: getattr(item, name) for name in plain},
        "arguments": values.jsonable(item.arguments),
        "since": at(item.since),
        "next_try": at(item.next_try),
    }


def action(run: RunOverview, found: Authorization, held: Held = None) -> Report:
    def at(position: int) -> Entry:
        return _entry(run, position, held)

    status = run.status(found)
    ending = at(found.outcome_at) if found.outcome_at and found.status == status else None
    outcome = value_of(run, ending) if ending and status in (SUCCEEDED, FAILED) else None
    stake = run.record.shares.stakes.get(found.id)
    host, process = host_and_process(found.attempt)
    released_at = run.record.released.get(found.id)
    is_only_authorized = ending is not None and ending.kind == "owe_held"
    return {
        "run": run.run_id,
        "action": found.id,
        "number": found.order + 1,
        "tool": found.tool,
        "label": found.label,
        "status": status,
        "cause": run.cause(found),
        "host": host,
        "process": process,
        "first_sent": None if is_only_authorized else timestamp(found.first_sent_us),
        "idempotency_key": run.key(found),
        "arguments": value_of(run, at(found.request_at)),
        "arguments_complete": found.complete,
        "result": outcome if status == SUCCEEDED else None,
        "failure": _failure(outcome) if status == FAILED else None,
        "resolved": _decision(run, ending) if ending and ending.kind == "resolve" else None,
        "released": _decision(run, at(released_at)) if released_at else None,
        "erased": found.request_at < run.record.erased,
        "shared": bool(stake and stake.keys),
        "sent_by_run": stake.origin.run if stake and stake.origin else None,
        "undelivered": found.id in run.record.conversations.undelivered,
        **_among_plans(run, found),
    }


def _among_plans(run: RunOverview, found: Authorization) -> Report:
    """Who asked for the action, and what plans and undoings have made of it."""
    record, plans, name = run.record, run.record.plans, found.id

    def number(action: str | None) -> int | None:
        return record.actions[action].order + 1 if action else None

    made_under = record.conversations.made_under.get(name, ())
    askers = [plan_names.split(request, plans.sets) for request in made_under]
    inside = [*run.plans_by_action.get(name, ()), *(plan for plan, _ in askers if plan)]
    return {
        "requests": list(dict.fromkeys(request for _, request in askers if request)),
        "plans": [holding.called(record, plan) for plan in dict.fromkeys(inside)],
        "queued": found.status == UNSENT and run.is_owed(record.queue.item_of.get(name, "")),
        "undoes": number(plans.undoes.get(name)),
        "undone_by": number(plans.undone.get(name) or plans.reversed.get(name)),
        "undoing_owed": bool(plans.item_that_undoes(name)),
    }


def withdrawn(run: RunOverview, life: ActionHistory, held: Held = None) -> Report:
    """The fields of `action` that still mean something once it is withdrawn."""
    _, body = life.events[0]
    shared_key = body.get("stake", {}).get("idempotency_key")
    tries = [entry for entry, each in life.events if each.get("attempt")]
    return {
        "run": run.run_id,
        "action": life.id,
        "number": life.number,
        "tool": body["tool"],
        "label": life.label,
        "status": "withdrawn",
        "corrected": life.was_corrected,
        "first_sent": timestamp(tries[0].time_us) if tries else None,
        "idempotency_key": shared_key or idempotency_key_for(run.record.nonce, life.id),
        "arguments": value_of(run, _entry(run, life.request_at, held)),
        "erased": life.request_at < run.record.erased,
    }


def held_call(run: RunOverview, call: HeldHistory, held: Held = None) -> Report:
    """Its `status` is "held" while its plan is open, and then "kept" or "dropped"."""
    return {
        "entry": call.position,
        "plan": holding.called(run.record, call.body["plan"]),
        "tool": call.body["tool"],
        "label": call.body["label"],
        "arguments": value_of(run, _entry(run, call.position, held)),
        "erased": call.position < run.record.erased,
        "status": holding.how_it_ended(run.record, call.body["plan"]) or "held",
        "action": call.action and call.action.number,
    }


def plan_set(run: RunOverview, told: Chronicle, name: str, held: Held = None) -> Report:
    """The plans that one call of `run.plans` made."""
    plans = run.record.plans
    found, ending = plans.sets[name], plans.endings.get(name)

    def one(plan: str) -> Report:
        return {
            "index": index_of(plan),
            "state": holding.how_it_ended(run.record, plan) or "open",
            "actions": [life.number for life in told.of_plan.get(plan, ())],
            "held": [held_call(run, told.held[each], held) for each in plans.held.get(plan, ())],
        }

    return {
        "name": found.name,
        "entry": found.at,
        "open": ending is None,
        "kept": ending.kept if ending else None,
        "plans": [one(plan_id(name, index)) for index in range(found.size)],
    }


def ending_of(run: RunOverview, found: EndingHistory) -> Report:
    """A keep, a drop or an undo, and how the actions that it set out to undo stand now."""
    plans, body = run.record.plans, found.body
    lists: dict[str, list[int]] = {"undone": [], "owed": [], "standing": []}
    for life in found.actions:
        if life.is_withdrawn or run.record.actions[life.id].status in (FAILED, UNSENT):
            continue
        is_undone = life.id in plans.undone or life.id in plans.reversed
        fate = "undone" if is_undone else "owed" if plans.item_that_undoes(life.id) else "standing"
        lists[fate].append(life.number)
    return {
        "entry": found.entry.position,
        "time": timestamp(found.entry.time_us),
        "kind": "undo" if "since" in body else "drop" if body["kept"] is None else "keep",
        "plans": plans.sets[body["plans"]].name if "plans" in body else None,
        "kept": body.get("kept"),
        "since": body.get("since"),
        "request": body["request"] or None,
        **lists,
    }


def turn(run: RunOverview, told: Chronicle, found: ChronicleTurn, held: Held = None) -> Report:
    """A model turn, and how each of its governed calls was answered."""
    body = found.body
    parent, (outer_name, outer_key) = told.turns.get(body["parent"]), body.get("inside", ("", ""))
    outer = told.turns.get(outer_name)
    plan, request = plan_names.split(body.get("request", ""), run.record.plans.sets)
    return {
        "number": found.number,
        "turn": body["turn"],
        "time": timestamp(found.entry.time_us),
        "after": parent and parent.number,
        "inside": outer and {"turn": outer.number, "call": outer.place_of(outer_key)},
        "plan": holding.called(run.record, plan) if plan else None,
        "request": request or None,
        "lane": body.get("lane"),
        "abandons": sorted(
            told.turns[n].number for n in body.get("abandons", ()) if n in told.turns
        ),
        "user_spoke": bool(body.get("users")),
        "restored": found.restored,
        "not_restored": body.get("not_restored"),
        "calls": [_call(run, found, each, held) for each in found.calls],
    }


def _call(run: RunOverview, turn: ChronicleTurn, call: AnsweredCall, held: Held) -> Report:
    life = call.action
    label = call.held.body["label"] if call.held else life and life.label
    return {
        "call": turn.place_of(call.key),
        "entry": call.position,
        "answer": call.answer,
        "action": life and life.number,
        "held": call.held and call.held.position,
        "label": label,
        "arguments": value_of(run, _entry(run, call.request_at, held)) if call.request_at else None,
        "receipts": [each.number for each in call.receipts],
        "withdrew": [each.number for each in call.withdrew],
        "heard": call.is_heard,
    }


def summary(run: RunOverview, last: int) -> Report:
    """The overview, with the `last` actions, withdrawn actions, turns, sets of plans and endings.

    Earlier plans are listed too if they are open. So are earlier actions that have not succeeded,
    or that anything listed refers to.
    """
    record = run.record
    # Only these take the whole journal, which a snapshot otherwise spares.
    needs_it = record.conversations.turns, record.withdrawn, record.plans.sets, record.plans.endings
    told = chronicle(run, journal(run) if any(needs_it) else ())
    turns = [turn(run, told, each) for each in _tail(told.turns.values(), last)]
    calls = [call for each in turns for call in each["calls"]]
    wanted = {n for call in calls for n in (call["action"], *call["receipts"], *call["withdrew"])}
    named = {*_tail(record.plans.sets, last), *record.plans.open.values()}
    sets = [plan_set(run, told, name) for name in record.plans.sets if name in named]
    endings = [ending_of(run, each) for each in _tail(told.endings, last)]
    wanted |= {n for each in sets for plan in each["plans"] for n in plan["actions"]}
    wanted |= {n for each in endings for n in (*each["undone"], *each["owed"], *each["standing"])}
    gone = [life for life in told.lives if life.is_withdrawn]
    wanted |= {life.number for life in _tail(gone, last)}
    wanted |= {each.order + 1 for each in _tail(record.actions.values(), last)}
    chosen = [a for a in record.actions.values() if a.order + 1 in wanted or a.status != SUCCEEDED]
    return overview(run) | {
        "actions": [action(run, each) for each in chosen],
        "actions_omitted": len(record.actions) - len(chosen),
        "withdrawn": [withdrawn(run, life) for life in gone if life.number in wanted],
        "turns": turns,
        "turns_omitted": len(told.turns) - len(turns),
        "plans": sets,
        "plans_omitted": len(record.plans.sets) - len(sets),
        "endings": endings,
        "endings_omitted": len(told.endings) - len(endings),
    }


def _tail(items: Iterable[T], count: int) -> list[T]:
    return list(items)[-count:] if count else []


def _decision(run: RunOverview, entry: Entry) -> Report:
    """When a person resolved or released an action, and why. An erased reason is None."""
    reason = entries.body_of(run.run_id, entry).get("reason")
    return {"time": timestamp(entry.time_us), "reason": reason}


def _failure(stored: Any) -> Report:
    fields = stored if isinstance(stored, dict) else {}
    return {name: fields.get(name) for name in ("type", "message", "attributes")}


def export(run: RunOverview) -> Report:
    held = {entry.position: entry for entry in journal(run)}
    told = chronicle(run, held.values())
    return {
        "format": EXPORT_FORMAT,
        **overview(run),
        "actions": [action(run, each, held) for each in run.record.actions.values()],
        "withdrawn": [withdrawn(run, life, held) for life in told.lives if life.is_withdrawn],
        "turns": [turn(run, told, each, held) for each in told.turns.values()],
        "plans": [plan_set(run, told, name, held) for name in run.record.plans.sets],
        "endings": [ending_of(run, each) for each in told.endings],
        "journal": [
            {
                "position": entry.position,
                "kind": entry.kind,
                "time": timestamp(entry.time_us),
                "hash": entry.hash.hex(),
                "details": entries.body_of(run.run_id, entry),
                "value": value_of(run, entry),
            }
            for entry in held.values()
        ],
    }
