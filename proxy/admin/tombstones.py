"""A store's memory of the journals that it has deleted.

After a `prune`, a run's id or a shared key may begin a new history. A backup still holds the old
one, and `copy` must tell that from a history that the source never had, which it may not replace.
So a deleted journal leaves a tombstone of 16 bytes: a digest of its name and starting time, and the
time of its last entry. Those of one batch are the payload of a shared journal with one entry.
"""

from __future__ import annotations

import hashlib
import secrets
import struct
from collections.abc import Iterable, Iterator

from onceward.admin import journals
from onceward.model import fold
from onceward.model.record import Event, Record
from onceward.model.sharing.state import TOMBSTONES
from onceward.runtime import clock, entries
from onceward.store.interface import GENESIS, SHARED_PREFIX, RunSummary, Store

PREFIX = SHARED_PREFIX + TOMBSTONES

KEPT_US = 90 * 86_400 * 10**6
"""How long a tombstone stays at least, and so how rarely a backup may be brought up to date."""

BATCH_TOMBSTONES = 100_000

_TOMBSTONE = struct.Struct(">8sq")


def _name(journal: str, started_us: int) -> bytes:
    return hashlib.sha256(f"{started_us} {journal}".encode()).digest()[:8]


def write(store: Store, doomed: Iterable[RunSummary]) -> None:
    """Call this before deleting. A tombstone does no harm to a journal that stays after all."""
    stones = [_TOMBSTONE.pack(_name(each.id, each.started_us), each.updated_us) for each in doomed]
    for start in range(0, len(stones), BATCH_TOMBSTONES):
        record, now_us, nonce = Record(), clock.now_us(), secrets.token_hex(8)
        event = Event(
            "pruned", {"nonce": nonce}, b"".join(stones[start : start + BATCH_TOMBSTONES])
        )
        fold.apply(record, event.kind, event.body, now_us)
        store.append(
            PREFIX + nonce, GENESIS, [entries.seal(record, GENESIS, event, now_us)]
        ).result()


def expired(store: Store, updated_before_us: int) -> Iterator[RunSummary]:
    """The batches that may go. The newest old one stays, to show that others may have gone."""
    before_us = min(updated_before_us, clock.now_us() - KEPT_US)
    old = journals.summaries(store, prefix=PREFIX, updated_before_us=before_us)
    yield from sorted(old, key=lambda each: each.updated_us)[:-1]


class Tombstones:
    """Those that a store had when this was made."""

    def __init__(self, store: Store) -> None:
        self._ends: dict[bytes, int] = {}
        self.complete_since_us = 0
        """A journal that was deleted before this time may have no tombstone."""
        for batch in journals.summaries(store, prefix=PREFIX):
            if batch.updated_us < clock.now_us() - KEPT_US:
                self.complete_since_us = max(self.complete_since_us, batch.updated_us)
            for name, end_us in _TOMBSTONE.iter_unpack(_read(store, batch)):
                self._ends[name] = max(end_us, self._ends.get(name, 0))

    def __bool__(self) -> bool:
        return bool(self._ends)

    def cover(self, journal: str, started_us: int, time_us: int) -> bool:
        """Whether the store has deleted this journal, after it had gone on until `time_us`."""
        return self._ends.get(_name(journal, started_us), -1) >= time_us


def _read(store: Store, batch: RunSummary) -> bytes:
    """A damaged batch proves nothing. `audit` and `copy` report it."""
    try:
        (entry,) = journals.chained(store, batch.id, 1, batch.hash)
        return journals.Payloads(store, batch.id).of(entry) or b""
    except entries.Damaged:
        return b""
