"""Applies journal entries to a record, one at a time. The record is the *fold* of its journal.

Trying a call, committing it, restarting and auditing all come through `apply`, so they cannot
disagree about what an entry means.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from onceward.model import actions, removals
from onceward.model.conversations import clients, turns
from onceward.model.plans import claims, outcomes, sets
from onceward.model.queue import items
from onceward.model.record import Event, Record
from onceward.model.sharing import approvals, reliance, stakes, trimming
from onceward.model.trail import Trail, revert
from onceward.model.workflow import edits

_Transition = Callable[[Record, dict[str, Any], int], None]

RULE_UPDATES: dict[str, _Transition] = {
    "start": edits.start,
    "extend": edits.extend,
    "fork_choice": edits.fork_choice,
    "fork_parallel": edits.fork_parallel,
    "restore_replace": edits.restore_replace,
    "restore_live": edits.restore_live,
    "merge_select": edits.merge_select,
    "merge_join": edits.merge_join,
}
"""The entries that change what a run requires or allows, and so must pass the checker."""

SHARED: dict[str, _Transition] = {
    "claim": stakes.claim,
    "form": stakes.form,
    "rely": reliance.rely,
    "hold": stakes.hold,
    "notice": stakes.notice,
    "veto": stakes.veto,
    "trim": trimming.trim,
    "pruned": lambda record, body, time_us: None,  # Only `copy` and `audit` read its payload.
}
"""The entries of the journals that runs share. See `onceward.model.sharing.state`."""

_TRANSITIONS: dict[str, _Transition] = {
    **RULE_UPDATES,
    **SHARED,
    "scope": stakes.enter_scope,
    "credit": stakes.credit,
    "ask": approvals.ask,
    "approve": approvals.approve,
    "reject": approvals.reject,
    "revoke": approvals.revoke,
    "close": approvals.close,
    "owe": items.owe,
    "plans": sets.open_plans,
    "held": sets.held,
    "plan_refused": sets.refused,
    "keep": sets.keep,
    "undo": claims.undo,
    "owe_held": sets.owe_held,
    "owe_undoing": claims.owe_undoing,
    "defer": items.defer,
    "end": items.end,
    "summon": items.summon,
    "tell": items.tell,
    "miss": items.miss,
    "told": items.told,
    "erase": removals.erase,
    "checkpoint": edits.checkpoint,
    "new": actions.new,
    "reuse": actions.reuse,
    "send": actions.send,
    "settle": actions.settle,
    "late": actions.late,
    "resolve": actions.resolve,
    "acknowledge": actions.acknowledge,
    "release": actions.release,
    "withdraw": removals.withdraw,
    "turn": turns.turn,
    "briefing": turns.briefing,
    "replay": actions.replay,
    "refusal": turns.refusal,
    "unheard": turns.unheard,
    "delivery": clients.delivery,
}

KINDS = _TRANSITIONS.keys()
"""Every kind of entry that this release knows."""


def apply(record: Record, kind: str, body: dict[str, Any], time_us: int) -> Trail:
    """Apply one event whole, or raise and change nothing. `revert` takes the result back."""
    writer, queue = record.writer, record.queue
    trail: Trail = [(record, "position", record.position), (record, "digest", record.digest)]
    record.position += 1
    writer.trail = trail
    try:
        _TRANSITIONS[kind](record, body, time_us)
        if record.shares.stakes or "stake" in body:
            stakes.follow(record, kind, body, time_us)
        if record.plans.sets or record.plans.claims or "claim" in body:
            _follow_plans(record, kind, body, time_us)
        elif "action" in body and (
            queue.item_of or queue.sent or queue.routes or "item" in body or "route" in body
        ):
            items.follow(record, kind, body)
    except BaseException:
        revert(trail)
        raise
    finally:
        writer.trail = None
    return trail


def _follow_plans(record: Record, kind: str, body: dict[str, Any], time_us: int) -> None:
    if "action" in body:
        if kind in ("new", "send", "reuse", "replay"):
            claims.follow(record, kind, body)
        if "held" in body:
            sets.answer_held(record, body)
        items.follow(record, kind, body)
        outcomes.follow(record, body["action"])
    if record.queue.ended[0] == record.position:
        outcomes.items_ended(record, record.queue.ended[1], time_us)


@contextmanager
def trial(record: Record, *events: Event) -> Iterator[None]:
    """Look at the record as the events would leave it."""
    trails: list[Trail] = []
    try:
        for event in events:
            trails.append(apply(record, event.kind, event.body, 0))
        yield
    finally:
        for trail in reversed(trails):
            revert(trail)
