"""What a caller knows of a run's actions. There is one class for each kind of caller.

An action is seen once the caller was given its outcome. One that it has not seen is lost, unless it
is excused: it was never the caller's to know of, or the host has spoken for it.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from onceward.decisions.callers import lanes
from onceward.decisions.callers.history import Standing
from onceward.decisions.callers.memory import Memory
from onceward.decisions.callers.place import Place
from onceward.decisions.facts import Facts
from onceward.model.conversations import turns
from onceward.model.conversations.history import ModelTurn
from onceward.model.conversations.state import Note
from onceward.model.identities import whole_tool
from onceward.model.record import FAILED, FINAL, SENT, SUCCEEDED, Authorization, Record


class Sight(abc.ABC):
    """Answers what one caller knows. It is made anew for each decision."""

    replays_failures = True
    """Whether an equal call straight after a failure is taken for a double."""

    def __init__(self, record: Record, facts: Facts, place: Place, request: str = "") -> None:
        self.record, self.facts, self.request = record, facts, request
        self._place = place

    @abc.abstractmethod
    def was_given(self, action: Authorization) -> bool: ...

    @abc.abstractmethod
    def own(self) -> Collection[str]:
        """The actions of the caller's other calls that are running, or are of this model turn."""

    @abc.abstractmethod
    def recent(self) -> Collection[str]:
        """The seen actions with no other success, and no user turn, since."""

    @abc.abstractmethod
    def is_excused(self, action: Authorization) -> bool:
        """Whether a different request may go ahead although the caller has not seen this action."""

    def retried(self) -> Sequence[str]:
        """The actions that this very call stood for, when it was decided or run before."""
        return ()

    def was_told(self, action: Authorization) -> bool:
        """Whether the caller has read the action's receipt in a refusal."""
        return False

    def given_until(self, tool: str, subject: str) -> int:
        """A position by which all the subject's actions that had finished were given."""
        return 0

    def is_elsewhere(self, action: Authorization) -> bool:
        """Whether the caller serves a named request, and the action belongs to another."""
        under = self.record.conversations.made_under.get(action.id, ())
        return bool(self.request) and self.request not in under and not self._went_back(action)

    def has_seen(self, action: Authorization) -> bool:
        return self.is_elsewhere(action) or self.was_given(action)

    def unseen(self, tool: str, subjects: Iterable[str]) -> list[Authorization]:
        """The finished actions of these subjects that the caller has not seen."""
        record, found = self.record, dict[str, Authorization]()
        first = 0
        if self.request and not self._may_have_gone_back:
            first = record.conversations.requests.get(self.request, record.position + 1) - 1
        for subject in subjects:
            since = max(first, self.given_until(tool, subject))
            found |= {
                a.id: a for a in record.finished_since(subject, since) if not self.has_seen(a)
            }
        return list(found.values())

    def is_on_branch(self, action: Authorization) -> bool:
        tree, node = self.record.tree, self._place.locate(self.record)
        heads = tree.heads(node) if tree.is_current(node) else [node]
        return all(self.record.has_seen(head, action) for head in heads)

    @property
    def _may_have_gone_back(self) -> bool:
        return self._place.restored or self._place.arm is not None

    def _went_back(self, action: Authorization) -> bool:
        return self._may_have_gone_back and not self.is_on_branch(action)


class ProgramSight(Sight):
    """The caller is an opening of the run. All that other openings did is lost to it."""

    def __init__(
        self, record: Record, facts: Facts, place: Place, memory: Memory, call: object
    ) -> None:
        super().__init__(record, facts, place, place.opening.request)
        self._memory, self._call = memory, call

    def was_given(self, action: Authorization) -> bool:
        return self._memory.has_seen(action)

    def was_told(self, action: Authorization) -> bool:
        return action.id in self._memory.told

    def given_until(self, tool: str, subject: str) -> int:
        return self._memory.until.get(tool, 0)

    def own(self) -> Collection[str]:
        claims = self._memory.claims.copy()
        claims.pop(self._call, None)
        return dict.fromkeys([*claims.values(), *self._memory.overlapped.get(self._call, ())])

    def retried(self) -> Sequence[str]:
        claimed = self._memory.claims.get(self._call)
        return [claimed] if claimed else []

    def recent(self) -> Collection[str]:
        return self._memory.recent()

    def is_excused(self, action: Authorization) -> bool:
        if action.id in self.record.doubted and action.id in self._memory.asked:
            return True
        return action.id in self.record.waived and self.is_on_branch(action)


class ListedSight(ProgramSight):
    """The caller keeps its own set of the actions that it has seen, and gives it to `observe`.

    Such a set shows no user turns.
    """

    seen: set[str]

    def was_given(self, action: Authorization) -> bool:
        return action.status in FINAL and (action.id in self.seen or super().was_given(action))

    def recent(self) -> Collection[str]:
        actions = filter(None, map(self.record.actions.get, self.seen.copy()))
        successes = [each for each in actions if each.status == SUCCEEDED]
        return [max(successes, key=lambda each: each.outcome_at).id] if successes else []


class BodySight(ProgramSight):
    """The caller is a tool's body. Only what an earlier attempt of that action did can be lost."""

    outer = ""

    def is_elsewhere(self, action: Authorization) -> bool:
        return action.id not in self.record.inner.get(self.outer, ())

    def unseen(self, tool: str, subjects: Iterable[str]) -> list[Authorization]:
        record, wanted = self.record, set(subjects)
        inner = (record.actions[name] for name in record.inner.get(self.outer, ()))
        finished = (each for each in inner if each.status in FINAL and not self.was_given(each))
        return [each for each in finished if not wanted.isdisjoint(record.subjects(each))]


@dataclass
class TurnCall:
    """One run of one of a model turn's calls. Its tool may make several governed calls."""

    standing: Standing
    key: str
    claims: dict[object, str] = field(default_factory=dict)
    """The action of each of those that is under way, or has been answered."""
    is_over: bool = False
    """Set once the framework has stopped waiting, although the tool's thread may run on."""


class ConversationSight(Sight):
    """The caller is a conversation. What it has seen is in the record, for any process."""

    def __init__(
        self,
        record: Record,
        facts: Facts,
        place: Place,
        turn_call: TurnCall,
        call: object,
        *,
        is_auto: bool,
    ) -> None:
        super().__init__(record, facts, place, turn_call.standing.request)
        self._is_auto = is_auto
        self._talk = record.conversations
        self._name, self._key = turn_call.standing.name, turn_call.key
        self._turn = turn_call.standing.turn
        self._taken = {name for other, name in turn_call.claims.copy().items() if other is not call}
        self._path = self._talk.path(self._name)

    @functools.cached_property
    def _notes(self) -> list[Note]:
        return self._talk.heard(self._name)

    @functools.cached_property
    def _beside(self) -> list[Note]:
        """The notes of this turn and those around it, but for an earlier go at this same call."""
        return [
            note
            for name, key in self._talk.enclosing(self._name, self._key)
            for note in self._talk.heard(name)
            if note.call != key
            or note.about in self._taken
            or (name != self._name and not note.source)
        ]

    @functools.cached_property
    def _given_here(self) -> set[str]:
        given = (note.about for note in self._beside if note.kind == "given")
        return {each for name in given for each in self.record.with_inner(name)}

    def is_elsewhere(self, action: Authorization) -> bool:
        if lanes.is_another_lanes(
            self._talk, self._name, self._path, action.id, is_auto=self._is_auto
        ):
            return self.is_on_branch(action)
        return super().is_elsewhere(action)

    def was_given(self, action: Authorization) -> bool:
        if action.id in self._given_here or turns.has_seen(self.record, self._path, action):
            return True
        return action.id in self.record.waived and self.was_told(action)

    def was_told(self, action: Authorization) -> bool:
        told = self._talk.mark(self._talk.told, action.id, self._path)
        return action.status in FINAL and told >= action.outcome_at

    def given_until(self, tool: str, subject: str) -> int:
        return max(
            self._talk.mark(self._talk.seen, s, self._path) for s in (subject, whole_tool(tool))
        )

    def own(self) -> Collection[str]:
        asked = (note.about for note in self._beside if note.kind == "asked")
        return dict.fromkeys(each for name in asked for each in self.record.with_inner(name))

    def retried(self) -> Sequence[str]:
        mine = (
            n for n in self._notes if n.kind == "asked" and n.call == self._key and not n.source
        )
        return [note.about for note in mine if note.about not in self._taken]

    def recent(self) -> Collection[str]:
        return turns.recent_after(self.record, self._name, self._path, self._notes)

    def is_excused(self, action: Authorization) -> bool:
        if action.id in self.record.waived or self.is_the_programs(action):
            return True
        asked = self._talk.mark(self._talk.asked, action.id, self._path)
        return action.id in self.record.doubted and bool(asked)

    def is_the_programs(self, action: Authorization) -> bool:
        """The program's own calls are in no conversation's history, so none has lost them."""
        return action.id not in self._talk.made and not self.request and self.is_on_branch(action)

    def has_overtaken(self, action: Authorization) -> bool:
        """Whether the action was sent for a call that comes after this one in their model turn."""
        item, keys = self._turn
        calls = item.calls if isinstance(item, ModelTurn) else ()
        waiting = [key for key, call in zip(keys, calls, strict=False) if not call.replied]
        behind = waiting[waiting.index(self._key) + 1 :] if self._key in waiting else []
        return any(
            note.kind == "asked" and note.call in behind and note.position < action.outcome_at
            for note in self._notes
            if note.about == action.id
        )

    def has_claimed(self, action: Authorization) -> bool:
        """Whether the record already says that this call gets the action's outcome."""
        if (self._name, self._key) in self._talk.waiting.get(action.id, ()):
            return True
        kind = "given" if action.status in FINAL else "asked"
        noted = any(n[:3] == (kind, self._key, action.id) and not n.source for n in self._notes)
        return noted and (action.status != SENT or self.facts.status(action) != SENT)


class ClientSight(Sight):
    """The caller is a client of the gateway. It has seen an action once the reply has gone out."""

    replays_failures = False

    def __init__(self, record: Record, facts: Facts, place: Place, window_us: int) -> None:
        super().__init__(record, facts, place)
        self._undelivered, self._window_us = record.conversations.undelivered, window_us

    def _is_on_its_way(self, action: Authorization) -> bool:
        if self._undelivered.get(action.id, True):
            return False
        if action.status not in FINAL:
            return self.facts.status(action) == SENT
        return self.facts.sent_here(action) or self.facts.sender(action.attempt) == "alive"

    def was_given(self, action: Authorization) -> bool:
        if action.status in FINAL and self._is_on_its_way(action):
            return True
        return action.id not in self._undelivered

    def unseen(self, tool: str, subjects: Iterable[str]) -> list[Authorization]:
        record, wanted = self.record, set(subjects)
        waiting = (record.actions[name] for name in self._undelivered)
        finished = (each for each in waiting if each.tool == tool and each.status in FINAL)
        found = (each for each in finished if not wanted.isdisjoint(record.subjects(each)))
        return [each for each in found if not self.was_given(each)]

    def own(self) -> Collection[str]:
        running = map(self.record.actions.__getitem__, self.record.unsettled)
        return [each.id for each in running if self._is_on_its_way(each)]

    def recent(self) -> Collection[str]:
        name, since_us = self.record.conversations.last_success or ("", 0)
        return [name] if name and self.facts.now_us() - since_us < self._window_us else []

    def is_excused(self, action: Authorization) -> bool:
        return action.status == FAILED or action.id in self.record.waived
