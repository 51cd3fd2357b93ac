"""The part of an audit that concerns conversations, deliveries, withdrawals and releases.

The fold refuses only what it cannot apply. These checks also refuse entries that it could apply
but the runtime never writes. The journal does not hold a tool's options, so a call's answer is
checked only where `repeat="auto"` and `repeat=True` agree on it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from onceward.decisions.callers import lanes
from onceward.decisions.callers.digests import digest
from onceward.model import identities
from onceward.model.conversations import turns
from onceward.model.record import IN_DOUBT, UNSENT, Authorization, Event, Record
from onceward.model.workflow import progress

Body = dict[str, Any]

_MADE_BY_A_CALL = ("new", "send", "reuse", "replay", "refusal", "unheard")
"""The entries whose `turn` is a conversation's. In a checkpoint or fork it means something else."""


def faults(record: Record, event: Event) -> Iterator[tuple[str, str]]:
    """The checks that an entry fails, each with the reason. The entry is not applied yet."""
    kind, body = event.kind, event.body
    if kind in ("refusal", "unheard") or (kind in _MADE_BY_A_CALL and "turn" in body):
        for why in _in_call(record, kind, body):
            yield "turn", why
        if kind == "new":
            for why in _in_new_call(record, body):
                yield "repeat", why
    if kind in _CHECKS:
        check, find = _CHECKS[kind]
        for why in find(record, body):
            yield check, why


def _in_call(record: Record, kind: str, body: Body) -> Iterator[str]:
    """The call's key is not checked, since a call may join a turn that is already recorded."""
    turn = record.conversations.turns.get(body["turn"])
    if turn is None:
        yield f"{kind} belongs to a turn that has not begun"
    elif kind not in ("refusal", "unheard") and body.get("request", "") != turn.request:
        yield f"{kind} names another request than its turn serves"


def _in_new_call(record: Record, body: Body) -> Iterator[str]:
    """A turn's call to a tool with `repeat` passes no equal action that is in doubt, or lost."""
    parts = identities.split(body["action"])
    if parts is None or "outer" in body:
        return
    doubts = (record.actions[name] for name in record.unsettled)
    for each in (*doubts, *_lost(record, body["turn"], parts[0])):
        same = identities.split(each.id)
        is_equal = same and same[:2] == parts[:2] and each.digests == body["digests"]
        if is_equal and each.id not in record.released:
            if each.status == IN_DOUBT:
                yield f"the call was sent although it equals {each.id}, which is in doubt"
            elif each.is_final:
                yield f"the call was sent although it equals {each.id}, which its turn had not seen"


def _lost(record: Record, name: str, subject: str) -> Iterator[Authorization]:
    """The finished actions that the turn has lost, leaving out any that might be excused."""
    talk = record.conversations
    if talk.turns[name].request:
        return
    path = talk.path(name)
    notes = (note for each, _ in talk.enclosing(name, "") for note in talk.notes.get(each, ()))
    own = {inner for note in notes for inner in record.with_inner(note.about)}
    marks = (subject, identities.whole_tool(subject.rpartition(":")[0]))
    for action in record.finished_since(subject, max(talk.mark(talk.seen, m, path) for m in marks)):
        is_excused = action.id in record.waived or action.id in record.doubted
        is_known = action.id in own or turns.has_seen(record, path, action)
        is_known = is_known or lanes.is_another_lanes(talk, name, path, action.id, is_auto=False)
        if action.id in talk.made and not (is_excused or is_known):
            yield action


def _in_turn(record: Record, body: Body) -> Iterator[str]:
    begun, tree = record.conversations.turns, record.tree
    parent, request, users = body["parent"], body.get("request", ""), body.get("users", [])
    outer, outer_call = body.get("inside", ("", ""))
    if any(name and name not in begun for name in (parent, outer, *body.get("abandons", ()))):
        yield "the turn follows, runs inside or goes back from a turn that has not begun"
        return
    by_history = digest(request, parent, sorted(body["calls"]), users)
    by_place = digest(request, parent, body["calls"], users, body.get("place", ""))
    if body["turn"] not in (by_history, by_place):
        yield "the turn's name is not the digest of its request, parent, calls and user turns"
    if any(name and begun[name].request != request for name in (parent, outer)):
        yield "the turn serves another request than the turn before it"
    if parent and (begun[parent].outer, begun[parent].outer_call) != (outer, outer_call):
        yield "the turn and its parent do not run inside the same call"
    if outer and users:
        yield "a user turn begins inside a tool, where there is no user"
    if not all(each in tree.branches and tree.is_current(each) for each in body["branches"]):
        yield "the turn was made on a branch that is not current"
    # These were read before the entry was decided, so one may have been withdrawn in between.
    inherited = (*body.get("seen", ()), *body.get("told", ()))
    yield from _unknown(record, (name for name in inherited if name not in record.withdrawn))


def _unknown(record: Record, names: Iterable[str]) -> Iterator[str]:
    return (f"the run has no action {name}" for name in names if name not in record.actions)


def _in_replay(record: Record, body: Body) -> Iterator[str]:
    name = body["action"]
    yield from _unknown(record, [name])
    collects = body.get("collects") and record.queue.sent.get(name)
    if (
        body.keys().isdisjoint(("turn", "request", "outer", "handoff", "claim", "held"))
        and not collects
    ):
        yield "the replay was given to no turn, request or tool"
    if name in record.actions and record.actions[name].status == UNSENT:
        yield f"{name} is unsent, so it has no outcome to replay or to wait for"


def _in_refusal(record: Record, body: Body) -> Iterator[str]:
    if not body["actions"]:
        yield "the refusal quotes no action"
    yield from _unknown(record, body["actions"])


def _in_unheard(record: Record, body: Body) -> Iterator[str]:
    notes = record.conversations.notes.get(body["turn"], ())
    about = {note.about for note in notes if note.call == body["call"]}
    if not about or ("action" in body and body["action"] not in about):
        yield "the call is said to have kept back something that it never learnt"


def _in_restore(record: Record, body: Body) -> Iterator[str]:
    if "rewind" not in body:
        return
    begun, checkpoint = record.conversations.turns, body["checkpoint"]
    turn = begun.get(body["rewind"])
    if turn and (turn.request or turn.outer):
        yield "a named request, or an agent inside a tool, took the run back"
    if record.forks:
        left = checkpoint.rpartition(" ")[2]
        branch = begun[left].branch if left in begun else ""
        if checkpoint != progress.before_turn(left) or record.tree.follow(branch) != body["branch"]:
            yield "in a forked run, the conversation went back to no turn of its own branch"
        return
    # A turn that is not recorded yet goes back to its parent, which the entry does not name.
    target = body["rewind"] if turn else checkpoint.rpartition(" ")[2]
    if checkpoint != progress.after_turn(target if target in begun else ""):
        yield "the conversation went back to a checkpoint that is not its turn's"


def _in_delivery(record: Record, body: Body) -> Iterator[str]:
    yield from _unknown(record, body["actions"])
    for action in filter(None, map(record.actions.get, body["actions"])):
        if body["delivered"] and action.id not in record.conversations.undelivered:
            yield f"a reply about {action.id} was delivered, although none was due"
        elif action.status == UNSENT and not body["delivered"]:
            yield f"{action.id} is unsent, so no client can have missed its outcome"


def _in_release(record: Record, body: Body) -> Iterator[str]:
    name = body["action"]
    yield from _unknown(record, [name])
    if name in record.actions and not record.actions[name].is_final:
        yield f"{name} was released although it had neither succeeded nor failed"
    if name in record.released:
        yield f"{name} was released twice"
    if not body["reason"] and "erased" not in body:
        yield f"{name} was released with no reason"


def _in_withdrawal(record: Record, body: Body) -> Iterator[str]:
    name = body["action"]
    yield from _unknown(record, [name])
    if name in record.actions and record.actions[name].status != UNSENT:
        yield f"{name} was withdrawn although it may have taken effect"
    if name in record.paused:
        yield f"{name} was withdrawn although a framework had only paused it"


def _in_authorization(record: Record, body: Body) -> Iterator[str]:
    if body.get("again") != record.withdrawn.get(body["action"]):
        yield f"the entry miscounts how often {body['action']} was withdrawn before"


_CHECKS = {
    "turn": ("turn", _in_turn),
    "replay": ("turn", _in_replay),
    "refusal": ("turn", _in_refusal),
    "unheard": ("turn", _in_unheard),
    "restore_replace": ("turn", _in_restore),
    "delivery": ("delivery", _in_delivery),
    "release": ("release", _in_release),
    "withdraw": ("withdrawal", _in_withdrawal),
    "new": ("withdrawal", _in_authorization),
}


class Withdrawals:
    """Checks that an action is withdrawn only in the commit that authorizes its correction."""

    def __init__(self) -> None:
        self._pending: tuple[Authorization, int] | None = None
        """The action that the previous entry withdrew, and that entry's time."""

    def add(self, record: Record, event: Event, time_us: int) -> str | None:
        """What is wrong with the previous entry, given this one, which is not applied yet."""
        kind, body = event.kind, event.body
        withdrawn = record.actions.get(str(body.get("action"))) if kind == "withdraw" else None
        tool = body.get("tool") if kind == "new" else withdrawn and withdrawn.tool
        # The entries of one commit have the same time.
        is_sound = not self._pending or (self._pending[0].tool, self._pending[1]) == (tool, time_us)
        fault = None if is_sound else self.unmatched()
        self._pending = (withdrawn, time_us) if withdrawn else None
        return fault

    def unmatched(self) -> str | None:
        """What is wrong with the previous entry, if no correction follows it."""
        if self._pending is None:
            return None
        action = self._pending[0]
        return f"{action.id} was withdrawn, but its commit authorizes no call to {action.tool}"
