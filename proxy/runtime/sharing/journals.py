"""The journals that runs share, in memory, and how their entries join a run's commit.

Each is a ledger like a run's. A run's lock is always taken first, then the locks of its shared
journals in the order of their names, so no two threads can wait for each other.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from onceward.errors import StoreError
from onceward.model import fold, snapshot
from onceward.model.record import Event, Record
from onceward.model.sharing.state import FORMS, SUMS, AlreadyTaken, Echo
from onceward.model.trail import Trail, revert
from onceward.runtime import entries
from onceward.runtime.facts import FactNeeded
from onceward.runtime.ledger import Ledger
from onceward.runtime.sender import Sender
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import SHARED_PREFIX, Entry, Part, Snapshot
from onceward.store.promise import Promise

T = TypeVar("T")

CACHED_JOURNALS = 1024
"""How many sums stay in memory, and how many keys. Dropping one only costs a later read."""

SNAPSHOT_EVERY_ENTRIES = 1000
"""A sum whose window holds more amounts than this waits for that many entries instead. Its
snapshots are larger, so this keeps their cost for each call the same."""

MAX_RACES_AT_ONE_POSITION = 10_000
"""A race moves the journal on. Deciding again helps no call that it refuses while it stands."""

_LONG_LIVED = SUMS, FORMS
_JOURNAL = operator.attrgetter("journal")


class SharedJournal(Ledger):
    def __init__(self, engine: Sender, name: str) -> None:
        super().__init__(engine, SHARED_PREFIX + name)
        # Most keys and requests are new, so their journals are taken to be empty without a read.
        # If one is not, the commit fails, and the call is decided again.
        self._behind = name.startswith(_LONG_LIVED)

    def look(self, look: Callable[[Record], T]) -> T:
        """Answer from this process's copy of the record. Raises `FactNeeded` if that is stale."""
        with self._lock:
            self._reap()
            if self._behind:
                raise self.need_fresh()
            return look(self._record)

    def is_stale(self) -> bool:
        with self._lock:
            self._reap()
            return self._behind

    async def freshly_read(self, waiter: Waiter) -> SharedJournal:
        return await self.view(waiter, lambda record, facts: self)

    def need_fresh(self) -> FactNeeded:
        return FactNeeded(self.run_id, self.freshly_read)

    def stage(self, echoes: Iterable[Echo], now_us: int, trails: list[Trail]) -> Part:
        """Apply entries, with the lock held. The caller then appends them, or reverts `trails`."""
        record = self.look(lambda record: record)
        if record.position != self._durable + len(self._pending):
            raise self.need_fresh()  # A KeyboardInterrupt cut a change short.
        previous, sealed = entries.last_hash(record), list[Entry]()
        for _, kind, body in echoes:
            last = sealed[-1].hash if sealed else previous
            try:
                trails.append(fold.apply(record, kind, body, now_us))
            except AlreadyTaken as taken:  # Another thread came between decision and commit.
                position, count = self._taken
                self._taken = self._durable, count + 1 if position == self._durable else 1
                if self._taken[1] < MAX_RACES_AT_ONE_POSITION:
                    raise self.need_fresh() from None
                self._taken = 0, 0
                raise StoreError(f"a shared journal keeps refusing an entry: {taken}") from None
            sealed.append(entries.seal(record, last, Event(kind, body), now_us))
        return Part(self.run_id, previous, sealed)

    def appended(self, promise: Promise[bool], part: Part, trails: Iterator[Trail]) -> None:
        for entry in part.entries:
            self._pending.append((promise, entry, next(trails), None))
        record = self._record
        tally = record.shares.tallies.get("")
        every = max(SNAPSHOT_EVERY_ENTRIES, len(tally.spent) if tally else 0)
        if record.position - max(self._installed_at, self._saved_at) >= every:
            self._saved_at = record.position
            saved, store = Snapshot(record.position, snapshot.dump(record)), self.engine.store
            promise.then(
                lambda done: done.value and store.save_snapshot(self.run_id, saved), promise
            )

    _taken = 0, 0
    """The position at which an entry was last refused, and how many have been there."""
    _saved_at = 0
    """The position of the last snapshot that this process made."""


async def _read_all(journals: Iterable[SharedJournal], waiter: Waiter) -> None:
    for each in journals:
        await each.freshly_read(waiter)


class SharedJournals:
    """The shared journals that an engine has used lately."""

    def __init__(self, engine: Sender) -> None:
        self._engine = engine
        self._lock = threading.Lock()
        self._sums: OrderedDict[str, SharedJournal] = OrderedDict()
        self._others: OrderedDict[str, SharedJournal] = OrderedDict()
        """Kept apart, so that a stream of new keys pushes out no sum that took long to load."""
        self._in_use = weakref.WeakValueDictionary[str, SharedJournal]()
        """One decision may need more journals than stay in memory otherwise."""

    def __getitem__(self, name: str) -> SharedJournal:
        recent = self._sums if name.startswith(_LONG_LIVED) else self._others
        with self._lock:
            if name in recent:
                recent.move_to_end(name)
            else:
                found = self._in_use.get(name) or SharedJournal(self._engine, name)
                recent[name] = self._in_use[name] = found
                if len(recent) > CACHED_JOURNALS:
                    recent.popitem(last=False)
            return recent[name]

    def append(
        self, own: Part, echoes: Sequence[Echo], now_us: int, in_use: list[object]
    ) -> tuple[Promise[bool], bytes]:
        """Commit a run's entries and their echoes, all or none. `FactNeeded` means decide again.

        Gives the commit's promise, and the last hashes of the shared journals before it. The ledger
        uses those to tell a lost race from a store that keeps refusing the same entries.

        The journals are put in `in_use`. A large commit needs more of them than stay in memory, and
        one that was dropped between two tries would be taken for empty again.
        """
        journals = {name: self[name] for name in map(_JOURNAL, echoes)}
        in_use[:] = journals.values()
        if len(journals) > 1 and (stale := [e for e in journals.values() if e.is_stale()]):
            raise FactNeeded("stale journals", functools.partial(_read_all, stale))
        staged: dict[SharedJournal, Part] = {}
        trails: list[Trail] = []
        with contextlib.ExitStack() as locks:
            try:
                for name, its_own in itertools.groupby(sorted(echoes, key=_JOURNAL), _JOURNAL):
                    journal = journals[name]
                    locks.enter_context(journal._lock)
                    staged[journal] = journal.stage(its_own, now_us, trails)
                promise = self._engine.store.append_together([own, *staged.values()])
            except BaseException:
                for trail in reversed(trails):
                    revert(trail)
                raise
            in_order = iter(trails)
            for journal, part in staged.items():
                journal.appended(promise, part, in_order)
        return promise, b"".join([part.previous for part in staged.values()])
