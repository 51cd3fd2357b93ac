"""The part of an audit that concerns plans, held calls and undoings.

The fold itself refuses an undoing of an action that is claimed, and an authorization for a plan
that is not kept. These checks are for entries that it could apply, but the runtime never writes.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from onceward.decisions.plans import undoings
from onceward.model import fold
from onceward.model.plans.state import PLAN, REQUEST, TOOL, plan_id, set_of
from onceward.model.queue.state import HELD
from onceward.model.record import SUCCEEDED, Event, Record

DECISIONS = ("held", "keep", "undo")

Body = dict[str, Any]


def as_decided(record: Record, event: Event) -> AbstractContextManager[None]:
    """A held call was decided on a record in which the plan's earlier ones had succeeded."""
    earlier = record.plans.held[event.body["plan"]].values() if "held" in event.body else ()
    owed = (each.action for each in earlier if each.action in record.queue.item_of)
    success = {"status": SUCCEEDED, "branches": []}
    return fold.trial(record, *(Event("resolve", success | {"action": each}) for each in owed))


def faults(record: Record, event: Event) -> Iterator[str]:
    """For an entry that is not applied yet."""
    kind, body = event.kind, event.body
    if kind in ("keep", "undo"):
        yield from _in_drops(record, kind, body)
    elif kind == "owe_undoing" and record.actions[body["of"]].label in record.labels:
        yield f"{body['of']} is a step of the workflow, which is never undone"
    elif kind in ("new", "send") and "held" not in body:
        yield from _in_send(record, body)
    if kind in ("new", "send") and body["attempt"] and "held" in body:
        yield "a held call was sent by the commit that only queues it"


def _in_drops(record: Record, kind: str, body: Body) -> Iterator[str]:
    """An ending drops all the claims of the plans that it drops, and nobody else's."""
    plans, dropped = record.plans, list[str]()
    if kind == "keep":
        indexes = (each for each in range(plans.sets[body["plans"]].size) if each != body["kept"])
        dropped = [plan_id(body["plans"], index) for index in indexes]
    theirs = {PLAN + plan for plan in dropped}
    for action, claimants in body["drops"].items():
        for each in claimants:
            is_own = each in theirs or (kind == "undo" and each.startswith(REQUEST))
            if not (is_own or each.startswith(TOOL)):
                yield f"{kind} drops a claim on {action} that is not its to drop"
    for plan in dropped:
        for action in plans.own.get(plan, ()):
            is_claimed = PLAN + plan in plans.claims.get(action, ())
            if is_claimed and PLAN + plan not in body["drops"].get(action, ()):
                yield f"a dropped plan keeps its claim on {action}"


def _in_send(record: Record, body: Body) -> Iterator[str]:
    plans, queue, name = record.plans, record.queue, body["action"]
    if "plan" in body and body["attempt"]:
        if set_of(body["plan"]) in plans.endings:
            yield f"{name} was sent for a plan that had ended"
        if "claim" not in body and name not in plans.claims:
            yield f"{name} was sent inside a plan, although it cannot be undone"
    item = queue.items.get(body.get("item") or queue.item_of.get(name, ""))
    is_first = name not in record.unsettled
    if item and is_first and (obstacle := undoings.obstacle(record, item)):
        yield f"{name} was sent although {obstacle.reason}"
    if item and item.undoes and is_first:
        undone = record.actions[item.undoes]
        later = [e for e in undoings.later_with_key(record, undone) if e.status == SUCCEEDED]
        if undone.status != SUCCEEDED or later:
            yield f"{undone.id} was undone although it had not succeeded, or a later one stands"
        stake = record.shares.stakes.get(undone.id)
        for each in body.get("stake", {}).get("reverses", {}).values():
            held = {n: list(share) for n, share in stake.sums.items()} if stake else {}
            if not (stake and stake.origin) and any(
                held.get(n) != s for n, s in each["sums"].items()
            ):
                yield f"the undoing of {undone.id} gives back an amount that it did not take"
    earlier = record.actions.get(plans.follows.get(name, ""))
    if earlier and earlier.status != SUCCEEDED and not (item and item.kind != HELD):
        yield f"{name} was sent before {earlier.id}, which its plan held first, had succeeded"
