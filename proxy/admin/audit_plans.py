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
from onceward.model.plans.state import PLAN, REQUEST, TOOL, index_of, plan_id, set_of
from onceward.model.queue.state import HELD
from onceward.model.record import SUCCEEDED, Authorization, Event, Record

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
    elif kind == "owe_undoing":
        yield from _in_owed_undoing(record, body)
    elif "held" in body:
        yield from _in_authorization(record, body)
    elif kind in ("new", "send"):
        yield from _in_send(record, body)
    if (plan := body.get("plan")) and "held" not in body:
        if not 0 <= index_of(plan) < record.plans.sets[set_of(plan)].size:
            yield f"there is no plan {plan}"
        if body.get("claim", PLAN + plan) != PLAN + plan:
            yield f"a plan's call claims {body['action']} for somebody else"


class Endings:
    """Checks that an ending's commit is whole. Nothing is sent before that commit is over."""

    def __init__(self) -> None:
        self._lacking: dict[str, str] = {}
        """By a held call's id or an action's, what to say if its entry does not come."""
        self._unqueued: Body | None = None
        """The entry before this one, if that authorized a held call."""
        self._queued: Body | None = None
        """The last `owe_held` of this commit."""

    def faults(self, record: Record, event: Event) -> list[str]:
        """For an entry that has just been applied."""
        kind, body, found = event.kind, event.body, list[str]()
        if kind == "owe_held":
            found += self._in_queueing(body)
        elif self._unqueued or kind in ("keep", "undo") or body.get("attempt"):
            found += self.unfinished()
        if kind in ("keep", "undo"):
            self._lacking, self._queued = dict(_promises(record, body)), None
        elif kind == "owe_undoing":
            self._lacking.pop(body["of"], None)
        elif "held" in body:
            self._lacking.pop(body["held"], None)
        # A call that takes over another run's outcome is settled, and not queued.
        is_authorized = "held" in body and "attempt" in body
        self._unqueued = body if is_authorized and "origin" not in body.get("stake", ()) else None
        return found

    def unfinished(self) -> list[str]:
        """For the end of the commit, or of the journal."""
        found, self._lacking = list(self._lacking.values()), {}
        if self._unqueued:
            return [f"{self._unqueued['action']} was authorized by keep, and not queued"]
        return found

    def _in_queueing(self, body: Body) -> Iterator[str]:
        name, earlier, self._queued = body["action"], self._queued, body
        if self._unqueued is None:
            yield f"{name} was queued as a held call, which it was not"
        elif bool(body.get("reserves")) == bool(self._unqueued.get("deferred")):
            yield f"{name} must take its key and amounts once: when kept, or else when sent"
        follows = body["needs"], body.get("follows")
        if earlier and follows != ([earlier["item"]], earlier["action"]):
            yield f"{name} was not queued behind {earlier['action']}, which its plan held first"


def _promises(record: Record, body: Body) -> Iterator[tuple[str, str]]:
    """What the rest of an ending's commit must authorize or queue."""
    plans = record.plans
    if body.get("kept") is not None:
        for call in plans.held.get(plan_id(body["plans"], body["kept"]), {}).values():
            yield call.id, f"a plan was kept without {call.label}, which it held"
    for action in map(record.actions.__getitem__, body["drops"]):
        name, stake = action.id, record.shares.stakes.get(action.id)
        is_live = action.status == SUCCEEDED or name in record.unsettled
        is_seen_to = name in plans.undone or name in plans.reversed or plans.item_that_undoes(name)
        # A shared key may have expired or passed on, which the run's own journal does not say.
        may_stand = (stake and stake.keys) or any(undoings.later_with_key(record, action))
        is_excused = is_seen_to or may_stand or _is_out_of_reach(record, action)
        if is_live and plans.is_unclaimed(name) and not is_excused:
            yield name, f"the last claim on {name} was dropped, and its undoing was not queued"


def _is_out_of_reach(record: Record, action: Authorization) -> bool:
    return action.id in record.released or action.request_at < record.erased


def _in_owed_undoing(record: Record, body: Body) -> Iterator[str]:
    action = record.actions[body["of"]]
    if action.label in record.labels:
        yield f"{action.id} is a step of the workflow, which is never undone"
    if _is_out_of_reach(record, action):
        yield f"{action.id} was released or erased, so it is not undone"
    if body["ending"] not in record.plans.endings:
        yield f"no ending has queued the undoing of {action.id}"


def _in_authorization(record: Record, body: Body) -> Iterator[str]:
    if body.get("attempt"):
        yield "a held call was sent by the commit that only queues it"
    name, calls = body["action"], record.plans.held[body["plan"]]
    held = calls[body["held"]]
    if held.action not in ("", name):
        yield f"{held.label} was held once, and is given a second action"
    if any(each.at < held.at and not each.action for each in calls.values()):
        yield f"{name} was authorized before a call that its plan held first"


def _in_drops(record: Record, kind: str, body: Body) -> Iterator[str]:
    """An ending drops all the claims of the plans that it drops, and nobody else's."""
    plans, dropped = record.plans, list[str]()
    if kind == "keep":
        indexes = (each for each in range(plans.sets[body["plans"]].size) if each != body["kept"])
        dropped = [plan_id(body["plans"], index) for index in indexes]
    theirs = {PLAN + plan for plan in dropped}
    since = _earliest_claim(record, body["since"]) if kind == "undo" else record.position + 1
    for action, claimants in body["drops"].items():
        for each in claimants:
            is_recent = each.startswith(REQUEST) and plans.claims[action].get(each, since) >= since
            if not (each in theirs or is_recent or _is_a_spent_tool(record, each, body["drops"])):
                yield f"{kind} drops a claim on {action} that is not its to drop"
    for plan in dropped:
        for action in plans.own.get(plan, ()):
            is_claimed = PLAN + plan in plans.claims.get(action, ())
            if is_claimed and PLAN + plan not in body["drops"].get(action, ()):
                yield f"a dropped plan keeps its claim on {action}"


def _earliest_claim(record: Record, mark: str) -> int:
    """The first position that `run.undo` may reach. An unnamed checkpoint is known by ordinal."""
    saved = record.checkpoints.items()
    return min(each.at for name, each in saved if mark in (name, each.ordinal))


def _is_a_spent_tool(record: Record, claimant: str, drops: Body) -> bool:
    """What a tool called is let go only if that tool's own result does not stand."""
    if not claimant.startswith(TOOL):
        return False
    plans, name = record.plans, claimant.removeprefix(TOOL)
    if record.actions[name].status != SUCCEEDED and name not in record.unsettled:
        return True
    return name in plans.claims and plans.claims[name].keys() <= set(drops.get(name, ()))


def _in_send(record: Record, body: Body) -> Iterator[str]:
    plans, queue, name = record.plans, record.queue, body["action"]
    if body.get("deferred"):
        yield f"{name} puts off taking its amounts, which only a held call may"
    if "plan" in body and body["attempt"]:
        if set_of(body["plan"]) in plans.endings:
            yield f"{name} was sent for a plan that had ended"
        if "claim" not in body and name not in plans.claims:
            yield f"{name} was sent inside a plan, although it cannot be undone"
        if (body.get("label") or record.actions[name].label) in record.labels:
            yield f"{name} was sent inside a plan, although it is a step of the workflow"
    item = queue.items.get(body.get("item") or queue.item_of.get(name, ""))
    is_first = name not in record.unsettled
    if item and is_first and (obstacle := undoings.obstacle(record, item)):
        yield f"{name} was sent although {obstacle.reason}"
    if item and "undoes" in body and body["tool"] != item.tool:
        yield f"{name} passes for an undoing, but is no call to {item.tool}"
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
