"""Ways out of doubt: a person's word, or asking the tools again after a crash."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from onceward.codec import ResultCodec, Unstorable, encode_failure
from onceward.decisions import freeing
from onceward.errors import Denied, Diverged, InDoubt, NotSent, ToolFailed
from onceward.model.identities import whereabouts
from onceward.model.record import (
    FAILED,
    IN_DOUBT,
    SENT,
    SUCCEEDED,
    UNSENT,
    Authorization,
    Event,
    Record,
)
from onceward.model.views import Action
from onceward.runtime import clock, opening, refusals
from onceward.runtime.call import recovery
from onceward.runtime.engine import Site
from onceward.runtime.entries import Damaged
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.queue import boards
from onceward.runtime.sharing.guards import holder_of
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import Liveness


def _untyped() -> Any:
    """Stands in for a tool that this process does not have."""


def _known(handle: Handle, record: Record, action: Action | str) -> str:
    if not isinstance(action, Action | str):
        raise TypeError(f"expected an Action or its id, not {type(action).__name__}")
    if isinstance(action, Action) and action.run_id != handle.run_id:
        raise Denied(f"the action belongs to the run {action.run_id!r}, not {handle.run_id!r}")
    name = action.id if isinstance(action, Action) else action
    if name not in record.actions:
        raise Denied(f"the run {handle.run_id!r} has no action {name!r}")
    return name


def _heads(handle: Handle, record: Record) -> list[str]:
    node = handle.locate(record)
    return record.tree.heads(node) if record.tree.is_current(node) else []


def encode_outcome(handle: Handle, tool_name: str, outcome: Any) -> tuple[str, bytes | None]:
    if isinstance(outcome, type) and issubclass(outcome, NotSent | ToolFailed):
        outcome = outcome()
    if isinstance(outcome, NotSent):
        return UNSENT, None
    if isinstance(outcome, ToolFailed):
        return FAILED, encode_failure(outcome)
    if isinstance(outcome, BaseException):
        raise TypeError("an outcome is a result, NotSent() or ToolFailed(...), and no other error")
    tool = handle.site.tools.get(tool_name)
    try:
        try:
            payload, changes = ResultCodec(_untyped, tool_name).encode(outcome)
        except Unstorable:
            if tool is None:
                raise
            changes = "only the tool's annotation can store it"
        if tool and changes:  # Plain data is kept plain, and so replays as the annotated type.
            payload, _ = tool.results.encode(outcome)
    except Unstorable as reason:
        raise ValueError(f"the result cannot be stored: {reason}") from None
    return SUCCEEDED, payload


async def resolve(
    waiter: Waiter,
    handle: Handle,
    action: Action | str,
    outcome: Any,
    reason: str | None,
    *,
    mark_seen: bool = True,
    force: bool = False,
) -> None:
    if reason is not None and not isinstance(reason, str):
        raise TypeError("a reason is a str")
    caller = handle
    handle, action = await holder_of(waiter, handle, action)
    mark_seen = mark_seen and handle is caller
    ledger = handle.ledger
    found = await ledger.view(waiter, lambda r, _: r.actions[_known(handle, r, action)])
    status, payload = encode_outcome(handle, found.tool, outcome)
    if (flight := ledger.engine.flights.get(found.attempt)) and flight.is_over:
        await flight.store(waiter)

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, None]:
        current = record.actions[_known(handle, record, action)]
        if current.lacks_result and status != SUCCEEDED:
            raise Denied(f"{current.label} has succeeded, so only its result can be supplied")
        if current.status == SUCCEEDED and not current.lacks_result:
            raise Denied(f"{current.label} has succeeded, and a result is never overwritten")
        if current.status == FAILED and status != UNSENT:
            raise Denied(f"{current.label} has failed for good; only NotSent() reopens it")
        if current.status == FAILED and freeing.has_lost_key(record, current):
            raise Denied(
                f"{current.label} is not reopened, since its key was freed for another action"
            )
        attempts = current.attempts_maybe_running.split() + (
            [current.attempt] if current.status == SENT else []
        )
        for attempt in attempts:
            if facts.liveness(attempt) is Liveness.ALIVE:
                raise Denied(
                    f"{current.label} is still running{whereabouts(attempt)}, so its outcome is "
                    "not yet known. If that process is stuck, end it first"
                )
        if status == UNSENT and not force and (left_s := _can_land_for(handle, record, current)):
            raise Denied(
                f"the request of {current.label} can still land for {left_s} s, so finding nothing "
                "yet proves nothing. Look again then, or if it is sure never to land, pass "
                "force=True"
            )
        if current.status == status and not current.lacks_result:
            return None, None
        if current.attempt != found.attempt:
            raise Denied(f"{current.label} was sent again just now; look at it once more")
        branches = _heads(handle, record) if mark_seen else []
        body = {"action": current.id, "status": status, "reason": reason, "branches": branches}
        return Event("resolve", body, payload), None

    await ledger.transact(waiter, decide)
    # So it refuses no other request of this opening.
    ledger.peek(lambda record: handle.memory.missed(record, found.id))
    reporting.decided("resolve", run=handle.run_id, action=found.id, status=status)


def _can_land_for(handle: Handle, record: Record, action: Authorization) -> int:
    """For how many more seconds, by its tool's `lands_within`, a doubt may still take effect."""
    window_us = record.lands_within_us.get(action.tool, 0)
    if tool := handle.site.tools.get(action.tool):
        window_us = (tool.lands_within or timedelta()) // timedelta(microseconds=1)
    if action.status not in (SENT, IN_DOUBT) or not window_us:
        return 0
    left_us = max(action.first_sent_us, action.last_sent_us) + window_us - clock.now_us()
    return max(0, -(-left_us // 10**6))


async def acknowledge(
    waiter: Waiter, handle: Handle, seen: Diverged | Iterable[Action | str]
) -> None:
    if isinstance(seen, Diverged):
        seen = seen.actions
    if not isinstance(seen, Action | Iterable):
        raise TypeError(
            f"acknowledge takes a Diverged, or actions or their ids, not {type(seen).__name__}"
        )
    listed = [seen] if isinstance(seen, Action | str) else list(seen)
    if held := [each for each in listed if isinstance(each, Action) and each.status == "held"]:
        for place in handle.opening.plans.values():
            place.memory.held.update(each.id for each in held)
        listed = [each for each in listed if each not in held]

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, None]:
        heads = _heads(handle, record)
        if not heads:
            raise Denied("this handle's branch was replaced or dropped; open the run again")
        news = [
            action.id
            for action in (record.actions[_known(handle, record, each)] for each in listed)
            if (action.id in record.unsettled and not action.acknowledged)
            or not all(record.has_seen(head, action) for head in heads)
            or (may_refuse(record, action) and action.id not in record.waived)
        ]
        body = {"actions": news, "branches": heads, "host": True}
        return Event("acknowledge", body) if news else None, None

    def may_refuse(record: Record, action: Authorization) -> bool:
        """Whether a caller can have lost the action although its branch has not."""
        talk = record.conversations
        is_owned = action.id in talk.made_under or action.id in record.outer
        is_followed = is_auto(record, action) or _undoes(handle, action)
        return is_followed or action.id in talk.made or is_owned

    def is_auto(record: Record, action: Authorization) -> bool:
        """Whether the action's tool has `repeat="auto"`.

        If this process lacks the tool, the record cannot tell "auto" from True, so both count.
        """
        tool = handle.site.tools.get(action.tool)
        return tool.repeat == "auto" if tool else action.id in record.numbered

    def remember(record: Record) -> None:
        for name in (each.id if isinstance(each, Action) else each for each in listed):
            action = record.actions.get(name)
            if action and (is_auto(record, action) or _undoes(handle, action)):
                handle.memory.learn(record, name)

    await handle.ledger.transact(waiter, decide)
    handle.ledger.peek(remember)
    reporting.decided("acknowledge", run=handle.run_id, actions=len(listed))


def _undoes(handle: Handle, action: Authorization) -> bool:
    tool = handle.site.tools.get(action.tool)
    return tool is not None and bool(tool.undoes or tool.undo)


async def release(waiter: Waiter, handle: Handle, action: Action | str, reason: str) -> None:
    if not isinstance(reason, str) or not reason.strip():
        raise TypeError("a release takes a reason, as text, for whoever reads the record later")
    handle, action = await holder_of(waiter, handle, action)

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, str]:
        handle.locate(record)
        current = record.actions[_known(handle, record, action)]
        if not current.is_final:
            raise Denied(
                f"{current.label} has neither succeeded nor failed, so it cannot be released. "
                "An action in doubt takes resolve, and an unsent one can be sent or corrected"
            )
        if current.id in record.released:
            return None, current.id
        body = {"action": current.id, "reason": reason}
        if current.status == FAILED and _has_step(record, current):
            # A step keeps its action, and nothing may follow a failed one. So it is reopened.
            return Event("resolve", body | {"status": UNSENT, "branches": []}), current.id
        return Event("release", body), current.id

    name = await handle.ledger.transact(waiter, decide)
    reporting.decided("release", run=handle.run_id, action=name)


def _has_step(record: Record, action: Authorization) -> bool:
    return any(action.id in steps.values() for steps in record.processed.values())


async def unsettled_runs(waiter: Waiter, site: Site) -> list[str]:
    return sorted(each.id for each in await boards.unsettled(waiter, site.engine))


async def doubts(waiter: Waiter, handle: Handle) -> list[InDoubt]:
    def look(record: Record, facts: TransactionFacts) -> list[Authorization]:
        actions = (record.actions[name] for name in record.unsettled)
        return sorted((a for a in actions if facts.status(a) == IN_DOUBT), key=lambda a: a.order)

    found = await refusals.in_doubts(waiter, handle, await handle.ledger.view(waiter, look))
    return [each for each in found if each.action.status == IN_DOUBT]


async def all_doubts(waiter: Waiter, site: Site) -> list[InDoubt]:
    found: list[InDoubt] = []
    for run_id in await unsettled_runs(waiter, site):
        try:
            if handle := await opening.open_existing(waiter, site, run_id):
                found += await doubts(waiter, handle)
        except Damaged as damage:
            reporting.not_listed(damage)
    return found


async def recover(waiter: Waiter, site: Site) -> list[InDoubt]:
    remaining: list[InDoubt] = []
    damage: Damaged | None = None
    await site.engine.flush(waiter)
    for run_id in await unsettled_runs(waiter, site):
        try:
            if handle := await opening.open_existing(waiter, site, run_id):
                for doubt in await doubts(waiter, handle):
                    await _try_again(waiter, handle, doubt.action)
                remaining += await doubts(waiter, handle)
        except Damaged as error:  # One damaged run does not hold up the recovery of the others.
            damage = damage or error
    if damage:
        raise damage
    return remaining


async def _try_again(waiter: Waiter, handle: Handle, view: Action) -> None:
    action = await handle.ledger.view(waiter, lambda record, _: record.actions[view.id])
    if call := await recovery(waiter, handle, action):
        call.patience = Patience(0)
        await call.settle(waiter)
