"""A store that keeps nothing past its process, for evaluating scenarios."""

from __future__ import annotations

import bisect
import copy
import secrets
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from onceward.store.interface import (
    GENESIS,
    INLINE_PAYLOAD_BYTES,
    Entry,
    Liveness,
    Part,
    RunSummary,
    Snapshot,
    Store,
)

from . import limits
from .errors import StoreError
from .promise import Promise

T = TypeVar("T")


class MemoryStore(Store):
    """Journals in dictionaries. Every promise is complete when it is returned."""

    def __init__(self) -> None:
        self._sender = secrets.token_hex(16)
        self._lock = threading.Lock()
        self._closed = False
        self._entries: dict[str, list[Entry]] = {}
        self._authorized: dict[str, set[str]] = {}
        self._snapshots: dict[str, Snapshot] = {}

    def reopen(self) -> MemoryStore:
        """The same journals under a new sender, as a restarted process would find them."""
        store = copy.copy(self)
        store._sender, store._closed = secrets.token_hex(16), False
        return store

    def __repr__(self) -> str:
        return "<Store in memory>"

    def __str__(self) -> str:
        return "memory"

    @property
    def sender(self) -> str:
        return self._sender

    def _now(self, run: str | None, work: Callable[[], T]) -> Promise[T]:
        promise: Promise[T] = Promise()
        try:
            with self._lock:
                if self._closed:
                    raise StoreError("the store in memory is closed")
                if run is not None:
                    limits.check_name(run)
                promise.set_result(work())
        except StoreError as error:
            promise.set_exception(error)
        return promise

    def append(self, run: str, previous: bytes, entries: Sequence[Entry]) -> Promise[bool]:
        return self.append_together([Part(run, previous, entries)])

    def append_together(self, parts: Sequence[Part]) -> Promise[bool]:
        def work() -> bool:
            limits.check_parts(parts)
            if not all(map(self._fits, parts)):
                return False
            for run, _, entries in parts:
                self._authorized.setdefault(run, set()).update(_actions(entries))
                self._entries.setdefault(run, []).extend(entries)
            return True

        return self._now(None, work)

    def _fits(self, part: Part) -> bool:
        journal = self._entries.get(part.run, [])
        length, last = (journal[-1].position, journal[-1].hash) if journal else (0, GENESIS)
        if part.entries[0].position != length + 1 or part.previous != last:
            return False
        actions = _actions(part.entries)
        return len(set(actions).difference(self._authorized.get(part.run, set()))) == len(actions)

    def read(self, run: str, start: int, limit: int | None = None) -> Promise[list[Entry]]:
        def work() -> list[Entry]:
            first = _index(self._entries.get(run, []), start)
            return [
                entry._replace(payload=None)
                if len(entry.payload or b"") > INLINE_PAYLOAD_BYTES
                else entry
                for entry in self._entries.get(run, [])[first : first + limits.clamp(limit)]
            ]

        return self._now(run, work)

    def payload(self, run: str, position: int) -> Promise[bytes | None]:
        def work() -> bytes | None:
            journal = self._entries.get(run, [])
            found = journal[_index(journal, position) : _index(journal, position + 1)]
            return found[0].payload if found else None

        return self._now(run, work)

    def snapshot(self, run: str) -> Promise[Snapshot | None]:
        return self._now(run, lambda: self._snapshots.get(run))

    def save_snapshot(self, run: str, snapshot: Snapshot) -> Promise[None]:
        def work() -> None:
            limits.check_size(snapshot.state, "a snapshot")
            oldest = self._snapshots[run].position if run in self._snapshots else 1
            if (
                run in self._entries
                and oldest <= snapshot.position <= self._entries[run][-1].position
            ):
                self._snapshots[run] = snapshot

        return self._now(run, work)

    def runs(
        self,
        *,
        after: str | None = None,
        limit: int | None = None,
        prefix: str = "",
        unsettled: bool = False,
        updated_before_us: int | None = None,
    ) -> Promise[list[RunSummary]]:
        def work() -> list[RunSummary]:
            low, high = limits.id_range(after, prefix)
            found = [
                RunSummary(run, end.position, first.time_us, end.time_us, end.unsettled, end.hash)
                for run, journal in self._entries.items()
                for first, end in [(journal[0], journal[-1])]
                if low <= run <= high
                and (end.unsettled or not unsettled)
                and (updated_before_us is None or end.time_us < updated_before_us)
            ]
            return sorted(found)[: limits.clamp(limit)]

        return self._now(None, work)

    def delete(self, run: str, last: bytes) -> Promise[bool]:
        def work() -> bool:
            if run not in self._entries or self._entries[run][-1].hash != last:
                return False
            del self._entries[run], self._authorized[run]
            self._snapshots.pop(run, None)
            return True

        return self._now(run, work)

    def trim(self, run: str, summary: Entry, last: bytes = b"") -> Promise[bool]:
        def work() -> bool:
            limits.check_summary(run, summary)
            journal = self._entries.get(run, [])
            end = _index(journal, summary.position + 1)
            if not end:
                return False
            anchor = journal[end - 1]
            is_short = journal[-1].position < summary.position
            if anchor.hash != (last if is_short else summary.hash):
                return False
            self._authorized[run].difference_update(_actions(journal[1:end]))
            journal[1:end] = [summary]
            return True

        return self._now(run, work)

    def erase(self, run: str, through: int, bodies: Mapping[int, bytes]) -> Promise[None]:
        def work() -> None:
            journal = self._entries.get(run, [])
            for index, entry in enumerate(journal[: _index(journal, through + 1)]):
                body = bodies.get(entry.position, entry.body)
                journal[index] = entry._replace(body=body, payload=None)
            self._snapshots.pop(run, None)

        return self._now(run, work)

    def scrub(self) -> Promise[None]:
        return self._now(None, lambda: None)

    def check_files(self) -> Promise[None]:
        return self._now(None, lambda: None)

    def accept_lost_commits(self) -> Promise[bool]:
        return self._now(None, lambda: False)

    def liveness(self, sender: str) -> Promise[Liveness]:
        return self._now(None, lambda: Liveness.ALIVE if sender == self._sender else Liveness.DEAD)

    def close(self) -> Promise[None]:
        self._closed = True
        done: Promise[None] = Promise()
        done.set_result(None)
        return done


def _index(journal: list[Entry], position: int) -> int:
    """Where the entries from this position on begin."""
    return bisect.bisect_left(journal, position, key=lambda entry: entry.position)


def _actions(entries: Sequence[Entry]) -> list[str]:
    return [entry.authorizes for entry in entries if entry.authorizes is not None]
