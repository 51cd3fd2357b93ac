"""A model whose history an adapter follows. What it has seen is in the record, for any process."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from onceward.decisions.callers import briefing, kinds, lanes
from onceward.decisions.callers.caller import Ask, Caller, Sight
from onceward.decisions.callers.history import Standing
from onceward.decisions.callers.memory import Claims
from onceward.model import fold
from onceward.model.conversations import turns
from onceward.model.conversations.history import ModelTurn
from onceward.model.conversations.state import Marks, Note
from onceward.model.identities import whole_tool
from onceward.model.plans.state import HeldCall
from onceward.model.record import FINAL, SENT, Authorization, Event, Record


class Conversation(Caller):
    """One run of one of a model turn's calls. Its tool may make several governed calls."""

    kind = kinds.FOLLOWED

    standing: Standing
    key: str
    """These two are set before the first governed call is decided."""

    def __init__(self) -> None:
        self.calls = Claims()
        self.given: set[str] = set()
        """The actions whose outcomes the tool has got in this run of it."""
        self.is_over = False
        """Set once the framework has stopped waiting, although the tool's thread may run on."""

    def claims(self, ask: Ask) -> Claims:
        return self.calls

    def request(self, ask: Ask) -> str:
        return self.standing.request

    def belongs_to_outer(self, ask: Ask) -> bool:
        """An agent inside another conversation's call has seen what that conversation has."""
        return bool(ask.outer) and not self.standing.outer

    def entries_ahead(self, record: Record, ask: Ask) -> tuple[Event, ...]:
        return self.standing.events(record, ask.place)

    def sign(self, record: Record, ask: Ask, body: dict[str, Any]) -> None:
        talk, name = record.conversations, self.standing.name
        body["turn"], body["call"] = name, self.key
        if self.standing.request:
            body["request"] = self.standing.request
        if self.is_over:
            body["unheard"] = True
        is_leaving = name in talk.turns and talk.outermost(name) != talk.head
        if is_leaving and (saved := ask.place.memory.saved()):
            body["counts"] = saved

    def records_replay(self, sight: Sight, action: Authorization) -> bool:
        """The next turn must know what was shown, unless the record says so already."""
        if (self.standing.name, self.key) in sight.record.conversations.waiting.get(action.id, ()):
            return False
        wanted = "given" if action.status in FINAL else "asked", self.key, action.id
        noted = any(note[:3] == wanted and not note.source for note in self._at(sight).notes)
        is_running = action.status == SENT and sight.facts.status(action) == SENT
        return is_running or not noted

    def answered(self, record: Record, ask: Ask, action: Authorization, sent: bool) -> None:
        self.given.add(action.id)

    def knows_held(self, sight: Sight, held: HeldCall) -> bool:
        talk, path = sight.record.conversations, self._at(sight).path
        others = (each for each in held.askers if each != (self.standing.name, self.key))
        return held.id in self.given or any(talk.is_on(path, turn) for turn, _ in others)

    def told_held(self, ask: Ask, name: str) -> None:
        self.given.add(name)

    def equals_recent(self, record: Record, ask: Ask) -> bool:
        """Whether the call equals one that had no success after it when the turn began."""
        with fold.trial(record, *self.entries_ahead(record, ask)):
            recent = record.conversations.turns[self.standing.name].recent
            return any(map(ask.is_equal, filter(None, map(record.actions.get, recent))))

    def _at(self, sight: Sight) -> _Turn:
        if sight.memo is None:
            sight.memo = _Turn(self, sight)
        found: _Turn = sight.memo
        return found

    def is_beside(self, sight: Sight, action: Authorization) -> bool:
        talk, is_auto = sight.record.conversations, sight.ask.tool.repeat == "auto"
        if action.id not in talk.askers:
            return False
        name, path = self.standing.name, self._at(sight).path
        is_another_lanes = lanes.is_another_lanes(talk, name, path, action.id, is_auto=is_auto)
        return is_another_lanes and sight.is_on_branch(action)

    def was_given(self, sight: Sight, action: Authorization) -> bool:
        at = self._at(sight)
        if action.id in at.given_here or turns.has_seen(sight.record, at.path, action):
            return True
        return action.id in sight.record.waived and self.was_told(sight, action)

    def was_told(self, sight: Sight, action: Authorization) -> bool:
        told = self._at(sight).mark(sight.record.conversations.told, action.id)
        return action.status in FINAL and told >= action.outcome_at

    def answers_for(self, sight: Sight, action: Authorization) -> bool:
        plans = sight.record.plans
        ending = plans.endings.get(name := plans.made[action.id])
        if sight.outer or not ending or ending.kept is None or sight.ask.place.plan:
            return False
        is_ours = sight.request in ("", ending.request)
        return is_ours and action.id in briefing.made_by_models(sight.record, name)

    def briefed_at(self, sight: Sight) -> int:
        talk = sight.record.conversations
        return talk.turns[self.standing.name].briefed if talk.briefings else 0

    def unseen(self, sight: Sight, subject: str, since: int) -> Iterator[Authorization]:
        at, seen = self._at(sight), sight.record.conversations.seen
        since = max(since, at.mark(seen, subject), at.mark(seen, whole_tool(sight.ask.tool.name)))
        return super().unseen(sight, subject, since)

    def own(self, sight: Sight) -> Collection[str]:
        """What this call's tool has got before is left out: to that code, it came earlier."""
        at, record = self._at(sight), sight.record
        asked = {
            note.about: note.position
            for note in at.beside
            if note.kind == "asked" and (note.call != self.key or note.about not in at.finished)
        }
        around, found = set(record.with_outer(sight.ask.outer)), list[str]()
        for name, position in asked.items():
            found.append(name)
            for each in self._got_by(sight, name, position) if name in around else [name]:
                found += [each] if each in around else record.with_inner(each)
        return dict.fromkeys(found)

    def _got_by(self, sight: Sight, outer: str, began: int) -> Iterator[str]:
        """What a governed tool around this agent has called since `began`, if the agent lacks it.

        The calls of the tool's earlier attempts are lost until it makes them again.
        """
        record, talk, at = sight.record, sight.record.conversations, self._at(sight)
        notes = (n for turn, _ in talk.enclosing(self.standing.name, "") for n in talk.heard(turn))
        again = {note.about for note in notes if note.kind == "asked" and note.position > began}
        for name, position in record.inner.get(outer, {}).items():
            action = record.actions[name]
            is_now = position > began or name in again or sight.ask.memory.has_seen(action)
            if is_now and not turns.has_seen(record, at.path, action):
                yield name

    def retried(self, sight: Sight) -> Sequence[str]:
        at = self._at(sight)
        mine = (n for n in at.notes if n.kind == "asked" and n.call == self.key and not n.source)
        return [note.about for note in mine if note.about not in at.taken]

    def recent(self, sight: Sight) -> Collection[str]:
        at = self._at(sight)
        return turns.recent_after(sight.record, self.standing.name, at.path, at.notes)

    def is_excused(self, sight: Sight, action: Authorization) -> bool:
        record = sight.record
        if action.id in record.waived or self.is_the_hosts(sight, action):
            return True
        if action.is_final and self.was_briefed(sight, action):
            return True
        asked = self._at(sight).mark(record.conversations.asked, action.id)
        return action.id in record.doubted and bool(asked)

    def is_the_hosts(self, sight: Sight, action: Authorization) -> bool:
        is_made_here = action.id in sight.record.conversations.made
        return not (is_made_here or sight.has_owner) and sight.is_on_branch(action)

    def is_news(self, sight: Sight, other: Authorization, action: Authorization) -> bool:
        at = self._at(sight)
        if not other.is_final and (not sight.has_owner or self.has_asked(sight, other)):
            return True
        here = (n.position for n in at.beside if n.kind == "given" and n.about == action.id)
        given_at = max(here, default=at.mark(sight.record.conversations.seen, action.id))
        return (other.outcome_at if other.is_final else other.sent_at) > given_at

    def has_asked(self, sight: Sight, action: Authorization) -> bool:
        at, asked = self._at(sight), sight.record.conversations.asked
        seen = sight.record.conversations.seen  # A tool that failed may have called others first.
        for name in sight.record.with_outer(action.id):
            if at.mark(asked, name) or (name != action.id and at.mark(seen, name)):
                return True
        return self.is_the_hosts(sight, action)

    def is_again(self, sight: Sight, action: Authorization) -> bool:
        turn = sight.record.conversations.turns[self.standing.name]
        if sight.has_owner:
            asked_at = sight.answered_at(action)
            return asked_at is not None and asked_at < turn.began
        talk = sight.record.conversations
        if talk.unfollowed and action.sent_at < min(talk.met_at.values(), default=0):
            return not sight.has_seen(action)  # Format 1 did not note which message it answered.
        is_of_this_message = action.sent_at > turn.first_met
        return is_of_this_message and (action.sent_at < turn.began or not sight.has_seen(action))

    def is_at_work_on(self, sight: Sight, action: Authorization) -> bool:
        if sight.has_owner:
            return sight.answered_at(action) is not None
        return action.sent_at > sight.record.conversations.turns[self.standing.name].first_met

    def is_doubling_again(self, sight: Sight, action: Authorization) -> bool:
        """It doubled the action in a call whose tool then failed, or in a turn that it has left."""
        at, talk = self._at(sight), sight.record.conversations
        marks = talk.seen.get(action.id, ())
        here = next((mark for mark in reversed(marks) if talk.is_on(at.path, mark[0])), None)
        if here is None or action.id in at.given_here:
            return False
        return at.mark(talk.asked, action.id) > here[1] or any(
            position > here[1] and talk.is_on(talk.path(turn), here[0]) for turn, position in marks
        )

    def is_for_a_later_call(self, sight: Sight, action: Authorization) -> bool:
        item, keys = self.standing.turn
        calls = item.calls if isinstance(item, ModelTurn) else ()
        waiting = [key for key, call in zip(keys, calls, strict=False) if not call.replied]
        behind = waiting[waiting.index(self.key) + 1 :] if self.key in waiting else []
        return any(
            note.kind == "asked" and note.call in behind and note.position < action.outcome_at
            for note in self._at(sight).notes
            if note.about == action.id
        )


class _Turn:
    """What the record says of a call's turn, read once for each decision."""

    def __init__(self, caller: Conversation, sight: Sight) -> None:
        self._record, self._talk = sight.record, sight.record.conversations
        self._name, self._key = caller.standing.name, caller.key
        self.path = self._talk.path(self._name)
        beside = caller.calls.of_others(sight.ask)
        self.taken = caller.given.copy().union(beside)
        """The actions of the other governed calls that the tool has made in this run of it."""
        self.finished = self.taken.difference(beside)

    def mark(self, marks: Marks, about: str) -> int:
        return self._talk.mark(marks, about, self.path)

    @functools.cached_property
    def notes(self) -> list[Note]:
        return self._talk.heard(self._name)

    @functools.cached_property
    def beside(self) -> list[Note]:
        """The notes of this turn and those around it, but for an earlier go at this same call."""
        return [
            note
            for name, key in self._talk.enclosing(self._name, self._key)
            for note in self._talk.heard(name)
            if note.call != key
            or note.about in self.taken
            or (name != self._name and not note.source)
        ]

    @functools.cached_property
    def given_here(self) -> set[str]:
        given = (note.about for note in self.beside if note.kind == "given")
        return {each for name in given for each in self._record.with_inner(name, passed_on=True)}
