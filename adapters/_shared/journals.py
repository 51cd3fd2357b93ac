"""Keeps an adapter's reading of recent journals, so that a call reads only the new entries."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar

from onceward import AsyncRun, HistoryEntry, Proxy, Run
from onceward.adapters._shared.runs import done

KEPT_RUNS = 256
"""For each proxy. A run that has dropped out is read again from its start."""
KEPT_ENTRIES = 100_000
"""In all of a proxy's kept runs together. The latest run stays however long it is."""


class Fold(Protocol):
    def apply(self, entry: HistoryEntry) -> None: ...


F = TypeVar("F", bound=Fold)
T = TypeVar("T")


class _Kept(Generic[F]):
    def __init__(self, fold: F) -> None:
        self.fold = fold
        self.last: HistoryEntry | None = None
        self.lock = threading.Lock()

    @property
    def length(self) -> int:
        return self.last.position if self.last else 0

    def absorb(self, entries: Sequence[HistoryEntry]) -> None:
        for entry in entries:
            if entry.position > self.length:  # Another reader may have been quicker.
                self.fold.apply(entry)
                self.last = entry


class Journals(Generic[F]):
    """A cache only: a fold depends on nothing but its run's entries."""

    def __init__(self, start: Callable[[], F]) -> None:
        self._start = start
        self._forget()
        if hasattr(os, "register_at_fork"):  # A child has no thread to release a held lock.
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._kept = weakref.WeakKeyDictionary[Proxy, dict[str, _Kept[F]]]()

    async def read(self, proxy: Proxy, run: Run | AsyncRun, look: Callable[[F], T]) -> T:
        """What `look` makes of the run's current fold, which stays still until it returns."""
        with self._lock:
            kept = self._kept.get(proxy, {}).get(run.id)
        entries: list[HistoryEntry] = []
        if kept and (last := kept.last):
            # A run that was deleted and begun again has another entry there, if only by its time.
            entries = await done(run.history(after=last.position - 1, values=False))
            kept = kept if entries[:1] == [last] else None
        if kept is None:
            kept, entries = _Kept(self._start()), await done(run.history(values=False))
        with kept.lock:
            try:
                kept.absorb(entries)
            except BaseException:  # Half an entry may have been applied.
                self._keep(proxy, run.id, None)
                raise
            self._keep(proxy, run.id, kept)
            return look(kept.fold)

    def _keep(self, proxy: Proxy, run_id: str, kept: _Kept[F] | None) -> None:
        with self._lock:
            runs = self._kept.setdefault(proxy, {})
            runs.pop(run_id, None)
            if kept:
                runs[run_id] = kept
            total = sum(each.length for each in runs.values())
            while len(runs) > 1 and (len(runs) > KEPT_RUNS or total > KEPT_ENTRIES):
                total -= runs.pop(next(iter(runs))).length
