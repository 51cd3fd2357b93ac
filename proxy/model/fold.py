"""Applies journal entries to a record, one at a time. The record is the *fold* of its journal.

Trying a call, committing it, restarting and auditing all come through `apply`, so they cannot
disagree about what an entry means.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from onceward.model import approvals, calls, clients, edits, erasure, sharing, turns, withdrawing
from onceward.model.record import Event, Record
from onceward.model.undo import Trail, revert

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
    "claim": sharing.claim,
    "hold": sharing.hold,
    "notice": sharing.notice,
}
"""The entries of the journals that runs share. See `onceward.model.shares`."""

_TRANSITIONS: dict[str, _Transition] = {
    **RULE_UPDATES,
    **SHARED,
    "scope": sharing.enter_scope,
    "ask": approvals.ask,
    "approve": approvals.approve,
    "reject": approvals.reject,
    "erase": erasure.erase,
    "checkpoint": edits.checkpoint,
    "new": calls.new,
    "reuse": calls.reuse,
    "send": calls.send,
    "settle": calls.settle,
    "late": calls.late,
    "resolve": calls.resolve,
    "acknowledge": calls.acknowledge,
    "release": calls.release,
    "withdraw": withdrawing.withdraw,
    "turn": turns.turn,
    "replay": turns.replay,
    "refusal": turns.refusal,
    "unheard": turns.unheard,
    "delivery": clients.delivery,
}


def apply(record: Record, kind: str, body: dict[str, Any], time_us: int) -> Trail:
    """Apply one event whole, or raise and change nothing. `revert` takes the result back."""
    writer = record.writer
    trail: Trail = [(record, "position", record.position), (record, "digest", record.digest)]
    record.position += 1
    writer.trail = trail
    try:
        _TRANSITIONS[kind](record, body, time_us)
        if record.shares.stakes or "stake" in body:
            sharing.follow(record, kind, body, time_us)
    except BaseException:
        revert(trail)
        raise
    finally:
        writer.trail = None
    return trail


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
