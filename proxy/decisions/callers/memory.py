"""Which outcomes a program has been given. Read and changed under the run's lock.

A checkpoint saves a `Memory` and a restore brings it back, since the program goes back too. Each
arm of a fork has a copy. They all share one `Past`, which nothing takes back. All numbers are
positions in the journal, unless they say otherwise.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from onceward.model.identities import whole_tool
from onceward.model.record import FINAL, SUCCEEDED, Authorization, Record

_PREFIX = "\0"
"""Begins each saved name. A name without it is an identity, which formats 1 and 2 saved."""

_PARTS = ("given", "until", "recent", "success", "doubled")

_FOR_GOOD = 2**62
"""Later than any position."""


class Claims:
    """The actions of one caller's calls that are under way."""

    def __init__(self) -> None:
        self.under_way: dict[object, str] = {}
        self.overlapped: dict[object, list[str]] = {}
        """For each call that is under way, the actions that other calls were given meanwhile.

        Calls that overlap are decided as if they overlapped throughout. Otherwise the answer would
        depend on which of them the store served first, and a rerun could send what the first run
        took for a double.
        """

    def of_others(self, call: object) -> dict[str, None]:
        others = self.under_way.copy()
        others.pop(call, None)
        return dict.fromkeys([*others.values(), *self.overlapped.get(call, ())])

    def end(self, call: object, answered: bool) -> str | None:
        """Gives the action that the call stood for, if it got that far."""
        self.overlapped.pop(call, None)
        action = self.under_way.pop(call, None)
        if action and answered:
            for given in self.overlapped.copy().values():
                given.append(action)
        return action


class Point(NamedTuple):
    """The part of a memory that says which calls would be doubles."""

    recent: dict[str, int]
    last_success: int
    doubled: dict[str, int]


class Past:
    """What one opening of a run, or one run of a tool's body, has been through on any branch."""

    def __init__(self, began: int) -> None:
        self.began = began
        self.has_sent = False
        self.handed: dict[str, tuple[int, int]] = {}
        """For each action, when a call for it last ended: a running number, and the position."""
        self.doubled: dict[str, int] = {}
        """The most times that any one branch has been given each action again."""
        self.undone: dict[str, str] = {}
        """The actions that were given although undone, each with the owner's own undoing if any."""
        self.let_go: dict[str, str] = {}
        """The same for those that an ending has undone, each with that ending."""
        self._ends = 0

    def note(self, name: str, position: int) -> None:
        self._ends += 1
        self.handed[name] = self._ends, position


class Attempt:
    """One try at a task, by a model whose history is hidden."""

    def __init__(self) -> None:
        self.given: set[str] = set()
        """The actions whose outcomes the model loses if it has to start again."""
        self.began: Point | None = None
        """Set by its first call."""
        self.is_given_up = False


class Memory:
    """Every saved part only grows, so two memories are joined by taking the greater numbers."""

    def __init__(self, past: Past, saved: Mapping[str, int] | None = None) -> None:
        self.past = past
        self.attempt = Attempt()
        """That of the model which works at this place. Each arm of a fork has its own."""
        self.held: set[str] = set()
        """In a plan, the held calls that the caller knows of."""
        self._load(saved or {})

    def _load(self, saved: Mapping[str, int]) -> None:
        parts: dict[str, dict[str, int]] = {name: {} for name in _PARTS}
        for key, number in saved.items():
            if key.startswith(_PREFIX):
                part, _, name = key[1:].partition(" ")
                parts[part][name] = number
        self._given = parts["given"]
        self._until = parts["until"]
        """By tool: all its actions that finished by this position were given."""
        self.passed: dict[str, int] = {}
        """The same by subject. It only saves looking again, and so is not saved."""
        self._recent = parts["recent"]
        """For each action given, the last success then. While it stays so, a repeat is a double."""
        self.last_success = parts["success"].get("", 0)
        self._doubled = parts["doubled"]
        self.asked: set[str] = set()
        """The actions that a call stood for without getting a result."""
        self.told: set[str] = set()
        """The finished actions that a refusal has quoted to a model whose history is hidden."""
        self.newest_at = self.met_at = 0
        """Since the last edit: when the latest new action was asked for, and the latest of any."""
        self.claims = Claims()

    def saved(self) -> dict[str, int]:
        """Empty for a program that has used nothing that needs a memory."""
        if not (self._given or self._until or self.last_success):
            return {}
        parts = {
            "given": self._given,
            "until": self._until,
            "recent": dict.fromkeys(self.recent(), self.last_success),
            "success": {"": self.last_success} if self.last_success else {},
            "doubled": self._doubled,
        }
        return {
            f"{_PREFIX}{part} {name}": number
            for part, table in parts.items()
            for name, number in table.copy().items()
        }

    def copy(self) -> Memory:
        return Memory(self.past, self.saved())

    def at(self, record: Record, saved: Mapping[str, int]) -> Memory:
        """The memory that a checkpoint holds.

        Formats 1 and 2 saved a count for each request to a tool with `repeat=True`: the program had
        been given the actions up to that number.
        """
        memory = Memory(self.past, saved)
        for identity, count in saved.items():
            for number in () if identity.startswith(_PREFIX) else range(1, count + 1):
                if action := record.find([f"{identity}#{number}"]):
                    memory.learn(record, action.id)
        return memory

    def become(self, other: Memory) -> None:
        self._load(other.saved())

    def join(self, others: Iterable[Memory]) -> None:
        joined = Counter(self.saved())
        for other in others:
            joined |= Counter(other.saved())
            self.attempt.given |= other.attempt.given
            self.attempt.began = self.attempt.began or other.attempt.began
        self._load(joined)

    def has_seen_the_same(self, other: Memory) -> bool:
        return (self._given, self._until) == (other._given, other._until)

    def recent(self) -> list[str]:
        """The actions that were given with no other success since."""
        return [name for name, at in self._recent.copy().items() if at == self.last_success]

    @property
    def awaits_success(self) -> bool:
        return bool(self._recent)

    def has_seen(self, action: Authorization) -> bool:
        until = max(self._given.get(action.id, 0), self._until.get(action.tool, 0))
        return action.status in FINAL and action.outcome_at <= until

    def given_until(self, tool: str, subject: str) -> int:
        return max(self._until.get(tool, 0), self.passed.get(subject, 0))

    def is_doubling_again(self, action: Authorization) -> bool:
        """Whether the program went on from here before, and then asked for the action again."""
        return self._doubled.get(action.id, 0) < self.past.doubled.get(action.id, 0)

    def succeeded(self, record: Record, action: Authorization) -> None:
        """A call to any tool has given this success.

        A replay counts only if its action finished after the last success. That depends on the
        record alone, so a program that is run again comes to the same decisions.
        """
        self.past.note(action.id, record.position)
        if action.outcome_at > self.last_success:
            self.last_success, self._recent = action.outcome_at, {}

    def give(self, record: Record, action: Authorization, *, may_double: bool, sent: bool) -> None:
        """The program has got the action's outcome. `sent` says that its own call sent it."""
        name, past = action.id, self.past
        if may_double and self.has_seen(action):
            times = self._doubled[name] = self._doubled.get(name, 0) + 1
            past.doubled[name] = max(times, past.doubled.get(name, 0))
        for inner in record.with_inner(name, passed_on=True)[1:]:
            past.note(inner, record.position)
        if action.status == SUCCEEDED:
            self.succeeded(record, action)
        else:
            self.missed(record, name)
        self._recent[name] = self.last_success
        self.learn(record, name)
        if sent and action.lacks_result:  # It has the result, whenever someone supplies that.
            self._given[name] = _FOR_GOOD

    def missed(self, record: Record, name: str) -> None:
        """A call for the action has ended with no result."""
        self.asked.add(name)
        self.past.note(name, record.position)

    def learn(self, record: Record, name: str) -> None:
        """The program knows of the action, and if that succeeded, of whatever its tool called."""
        for action in map(record.actions.__getitem__, record.with_inner(name, passed_on=True)):
            if action.status not in FINAL or self.has_seen(action):
                continue
            self._given[action.id] = action.outcome_at
            start = self._until.get(action.tool, 0)
            for following in record.finished_since(whole_tool(action.tool), start):
                if not self.has_seen(following):
                    break
                self._until[action.tool] = following.outcome_at
                if self._given.get(following.id) != _FOR_GOOD:
                    self._given.pop(following.id, None)

    def point(self) -> Point:
        return Point(self._recent.copy(), self.last_success, self._doubled.copy())

    def forget(self, record: Record, names: Iterable[str], since: Point) -> None:
        """These outcomes, given since that point, did not reach the caller. So it has lost them."""
        names = [each for name in names for each in record.with_inner(name, passed_on=True)]
        self.held.difference_update(names)
        for action in filter(None, map(record.actions.get, names)):
            if not self.has_seen(action):
                continue
            before, until = action.outcome_at - 1, self._until.get(action.tool, 0)
            for later in record.finished_since(whole_tool(action.tool), before):
                if later.outcome_at > until:
                    break
                self._given.setdefault(later.id, later.outcome_at)
                self._until[action.tool] = before
            self._given.pop(action.id, None)
        self.passed, self._doubled = {}, since.doubled.copy()
        self._recent = {name: at for name, at in self._recent.items() if name not in names}
        if not self._recent:  # Otherwise a call beside those has been answered, and that stands.
            self._recent, self.last_success = since.recent.copy(), since.last_success
