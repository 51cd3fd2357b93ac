"""How a program numbers its equal calls to a tool with `repeat=True`."""

from __future__ import annotations

import abc
import threading
from collections import Counter
from collections.abc import Mapping

from onceward.decisions.callers.memory import Memory
from onceward.model import identities
from onceward.model.identities import Identities
from onceward.model.record import Record


class Counts:
    """What a handle has been given so far. A checkpoint saves it, and a restore brings it back."""

    def __init__(self, taken: Mapping[str, int] | None = None) -> None:
        self._lock = threading.Lock()
        self.reset(taken or {})
        self.failed: dict[str, dict[int, str]] = {}
        """The failed actions that were passed, by identity and number. `resolve` may reopen one."""

    def take(self, identity: str) -> int:
        with self._lock:
            if returned := self._returned.get(identity):
                returned.remove(number := min(returned))
                return number
            self._taken[identity] = self._taken.get(identity, 0) + 1
            return self._taken[identity]

    def give_back(self, identity: str, number: int) -> None:
        with self._lock:
            if number <= self._taken.get(identity, 0):
                self._returned.setdefault(identity, set()).add(number)

    def passed(self) -> dict[str, int]:
        with self._lock:
            return self.memory.saved() | {
                identity: min(self._returned.get(identity) or [taken + 1]) - 1
                for identity, taken in self._taken.items()
            }

    def copy(self) -> Counts:
        return Counts(self.passed())

    def raise_to(self, *others: Counts) -> None:
        passed = Counter(self.passed())
        for other in others:
            passed |= Counter(other.passed())
        self.reset(passed)

    def reset(self, taken: Mapping[str, int]) -> None:
        with self._lock:
            self._taken = {key: n for key, n in taken.items() if not Memory.is_own_key(key)}
            self._returned: dict[str, set[int]] = {}
            self.memory = Memory(taken)


class Occurrence(abc.ABC):
    """One call's number. Inside a tool it counts within that tool's action, the `outer` one."""

    def __init__(self, outer: str) -> None:
        self._within = identities.within(outer)
        self._number = 0

    @abc.abstractmethod
    def settle(self, record: Record, own: Identities, wanted: Identities) -> None:
        """Choose the number. `wanted` is `own` with the request's other spellings."""

    def numbered(self, request: Identities) -> Identities:
        return tuple([f"{identity}{self._within}#{self._number}" for identity in request])

    @abc.abstractmethod
    def give_back(self) -> None:
        """The call got no final outcome, so the next equal call stands for the same action."""

    @abc.abstractmethod
    def failed(self, action: str) -> None: ...


class Counted(Occurrence):
    """The next number of a handle's count."""

    def __init__(self, outer: str, counts: Counts, identity: str) -> None:
        super().__init__(outer)
        self._counts, self._identity = counts, identity
        self._number = counts.take(identity)

    def settle(self, record: Record, own: Identities, wanted: Identities) -> None:
        """Skip the numbers that were used by another spelling of the same request.

        A pydantic model and the equal dict are one request, but `Counts` keeps a count for each.
        """
        memory = self._counts.memory
        while own != wanted and not record.find(self.numbered(own)):
            twin = record.find(self.numbered(wanted))
            if not twin or not (memory.has_seen(twin) or twin.id in memory.claims.copy().values()):
                return
            self._number = self._counts.take(self._identity)

    def give_back(self) -> None:
        self._counts.give_back(self._identity, self._number)

    def failed(self, action: str) -> None:
        self._counts.failed.setdefault(self._identity, {})[self._number] = action


class FirstUnseen(Occurrence):
    """The first number that is not in the set given to `observe`.

    `ahead` equal calls come before this one in the same turn, so that many free numbers are
    skipped.
    """

    def __init__(self, outer: str, seen: set[str], ahead: int) -> None:
        super().__init__(outer)
        self._seen, self._to_pass = seen, ahead + 1
        self._mark = ""
        """Holds this call's place in the set."""

    def settle(self, record: Record, own: Identities, wanted: Identities) -> None:
        while self._to_pass:  # Under the ledger's lock, so calls choose one by one.
            self._number += 1
            known, self._mark = record.find(self.numbered(wanted)), self.numbered(own)[-1]
            if self._mark not in self._seen and not (known and known.id in self._seen):
                self._to_pass -= 1
        self._seen.add(self._mark)

    def give_back(self) -> None:
        self._seen.discard(self._mark)

    def failed(self, action: str) -> None:
        """A failure is final, so its place stays taken."""
