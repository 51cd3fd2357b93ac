"""A store's memory of the journals that it has deleted.

After a `prune`, a run's id or a shared key may begin a new history. A backup still holds the old
one, and `copy` must tell that from a history that the source never had, which it may not replace.
So a deleted journal leaves a tombstone of 16 bytes: a digest of its name and starting time, and the
time of its last entry. Those of one batch are the payload of a shared journal with one entry.

A trim takes away the entries by which `copy` would know a backup's history for the same one. So it
leaves the start of each one's hash, under the hash of the summary that they led to.
"""

from __future__ import annotations

import hashlib
import secrets
import struct
import threading
from collections.abc import Iterable

from onceward.admin import journals
from onceward.model import fold
from onceward.model.record import Event, Record
from onceward.model.sharing.state import TOMBSTONES
from onceward.runtime import clock, entries
from onceward.store.interface import GENESIS, SHARED_PREFIX, RunSummary, Store

PREFIX = SHARED_PREFIX + TOMBSTONES
_OF_TRIMS = PREFIX + "trims-"

KEPT_US = 90 * 86_400 * 10**6
"""How long a tombstone stays at least, and so how rarely a backup may be brought up to date."""

BATCH_TOMBSTONES = 100_000

_TOMBSTONE = struct.Struct(">8sq")
MARK_BYTES = 8
"""How much of an entry's hash is kept."""
_TRIM = struct.Struct(f">{MARK_BYTES}sI")
"""A summary's mark, and the size of the marks that follow."""


def _name(journal: str, started_us: int, is_presumed: bool = False) -> bytes:
    return hashlib.sha256(f"{'?' * is_presumed}{started_us} {journal}".encode()).digest()[:8]


def _names(journal: str, started_us: int) -> tuple[bytes, bytes]:
    return _name(journal, started_us), _name(journal, started_us, is_presumed=True)


def write(store: Store, doomed: Iterable[RunSummary], *, is_presumed: bool = False) -> None:
    """Call this before deleting. A tombstone does no harm to a journal that stays after all.

    is_presumed: another store merely lacks these journals, and may never have had them.
    """
    ends = [(_name(each.id, each.started_us, is_presumed), each.updated_us) for each in doomed]
    _write(store, ends)


def _write(store: Store, ends: list[tuple[bytes, int]]) -> None:
    for start in range(0, len(ends), BATCH_TOMBSTONES):
        batch = ends[start : start + BATCH_TOMBSTONES]
        _append(store, PREFIX, b"".join(_TOMBSTONE.pack(*each) for each in batch))


def write_trims(store: Store, trims: Iterable[tuple[bytes, bytes]]) -> None:
    """Call this before trimming, with each summary's hash and the marks of what it replaces."""
    if payload := b"".join(_TRIM.pack(summary, len(marks)) + marks for summary, marks in trims):
        _append(store, _OF_TRIMS, payload)


def _append(store: Store, prefix: str, payload: bytes) -> None:
    record, now_us, nonce = Record(), clock.now_us(), secrets.token_hex(8)
    event = Event("pruned", {"nonce": nonce}, payload)
    fold.apply(record, event.kind, event.body, now_us)
    store.append(prefix + nonce, GENESIS, [entries.seal(record, GENESIS, event, now_us)]).result()


def expire(store: Store, updated_before_us: int) -> None:
    """Delete the old batches. The newest of them stays, to show that others may have gone.

    The tombstone of a run that the store holds is written again. A copy brought that run, or
    brought it back, and `audit` needs to know for as long as it stays why its shares are gone.
    """
    before_us = min(updated_before_us, clock.now_us() - KEPT_US)
    old = journals.summaries(store, prefix=PREFIX, updated_before_us=before_us)
    expired = sorted(old, key=lambda each: each.updated_us)[:-1]
    if ends := _ends(store, expired):
        names = (
            name for run in journals.summaries(store) for name in _names(run.id, run.started_us)
        )
        _write(store, [(name, ends[name]) for name in names if name in ends])
    for batch in expired:
        store.delete(batch.id, batch.hash).result()


class Tombstones:
    """Those that a store had when this was made."""

    def __init__(self, store: Store) -> None:
        batches = list(journals.summaries(store, prefix=PREFIX))
        self._ends = _ends(store, batches)
        times = (each.updated_us for each in batches)
        self.complete_since_us = max((t for t in times if t < clock.now_us() - KEPT_US), default=0)
        """A journal that was deleted before this time may have no tombstone."""

    def cover(self, journal: str, started_us: int, time_us: int) -> bool:
        """Whether the store has deleted this journal, after it had gone on until `time_us`."""
        return any(self._ends.get(name, -1) >= time_us for name in _names(journal, started_us))

    def prove(self, run: RunSummary) -> bool:
        """Whether a `prune`, here or in a store that was copied here, deleted this very history."""
        return self._ends.get(_name(run.id, run.started_us), -1) >= run.updated_us


class Trims:
    """What a store's trims have taken away. It is read when it is needed, by any thread."""

    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        self._batches: set[str] = set()
        self._marks: dict[bytes, list[bytes]] = {}

    def led_to(self, summary: bytes, entry: bytes) -> bool:
        """Whether the entry with this hash is known to come before the summary with that one."""
        with self._lock:
            if not self._finds(summary, entry):
                self._catch_up()
            return self._finds(summary, entry)

    def _finds(self, summary: bytes, entry: bytes) -> bool:
        waiting = {summary[:MARK_BYTES]}
        while waiting:
            for marks in self._marks.get(waiting.pop(), ()):
                if entry[:MARK_BYTES] in marks:
                    return True
                waiting.add(marks[:MARK_BYTES])  # That of the summary before, if there was one.
        return False

    def _catch_up(self) -> None:
        for batch in journals.summaries(self._store, prefix=_OF_TRIMS):
            payload, at = b"" if batch.id in self._batches else _read(self._store, batch), 0
            while at < len(payload):
                summary, size = _TRIM.unpack_from(payload, at)
                at += _TRIM.size + size
                self._marks.setdefault(summary, []).append(payload[at - size : at])
            self._batches.add(batch.id)


def _ends(store: Store, batches: Iterable[RunSummary]) -> dict[bytes, int]:
    ends: dict[bytes, int] = {}
    for batch in (each for each in batches if not each.id.startswith(_OF_TRIMS)):
        for name, end_us in _TOMBSTONE.iter_unpack(_read(store, batch)):
            ends[name] = max(end_us, ends.get(name, 0))
    return ends


def _read(store: Store, batch: RunSummary) -> bytes:
    """A damaged batch proves nothing. `audit` and `copy` report it."""
    try:
        (entry,) = journals.chained(store, batch.id, 1, batch.hash)
        return journals.Payloads(store, batch.id).of(entry) or b""
    except entries.Damaged:
        return b""
