"""Blocking reads of a store's runs and entries, a page at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from onceward.errors import OncewardError
from onceward.runtime import entries, redaction
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking
from onceward.store.interface import GENESIS, SHARED_PREFIX, Entry, RunSummary, Store

RUNS_PER_PAGE = 500


class NotFound(OncewardError):
    """The operator named a run or an action that is not there."""


def no_such_run(store: Store, run_id: str) -> NotFound:
    return NotFound(f"the store {store} has no run {run_id!r}")


def summaries(store: Store, *, after: str | None = None, **filters: Any) -> Iterator[RunSummary]:
    """Every run that passes the filters of `Store.runs`."""
    while page := store.runs(after=after, limit=RUNS_PER_PAGE, **filters).result():
        yield from page
        after = page[-1].id


def every_journal(store: Store) -> Iterator[RunSummary]:
    """Every run, and then every journal that belongs to no one run."""
    yield from summaries(store)
    yield from summaries(store, prefix=SHARED_PREFIX)


def summary(store: Store, run_id: str) -> RunSummary | None:
    found = store.runs(prefix=run_id, limit=1).result()
    return found[0] if found and found[0].id == run_id else None


def entry_at(store: Store, run_id: str, position: int) -> Entry | None:
    found = store.read(run_id, position, 1).result()
    return found[0] if found and found[0].position == position else None


def stored(store: Store, run_id: str, start: int = 1) -> Iterator[Entry]:
    """The entries as they are stored, with nothing checked."""
    while True:
        page = store.read(run_id, start, entries.PAGE_ENTRIES).result()
        yield from page
        if len(page) < entries.PAGE_ENTRIES:
            return
        start = page[-1].position + 1


def fault_in_chain(previous: bytes, position: int, entry: Entry) -> str | None:
    """Why `entry` is not the one that follows the hash `previous` at `position`."""
    if not entries.follows(entry, position - 1):
        return "the entry is missing"
    return None if redaction.is_intact(previous, entry) else "its hash does not match"


def chained(store: Store, run_id: str, length: int, last: bytes) -> Iterator[Entry]:
    """The first `length` entries, which must form a chain that ends in the hash `last`."""
    previous, position = GENESIS, 1
    for entry in stored(store, run_id):
        fault = fault_in_chain(previous, position, entry)
        if not fault and entry.position >= length and entry.hash != last:
            fault = "the run was replaced while it was read"
        if fault:
            raise entries.damaged(run_id, position, fault)
        entries.check_known(run_id, entry)
        yield entry
        if entry.position == length:
            return
        previous, position = entry.hash, entry.position + 1
    raise entries.damaged(run_id, position, "the entry is missing")


class Payloads:
    """Reads the payloads of one run, and looks only once for the entry that erased them."""

    def __init__(self, store: Store, run_id: str, erased: int = 0) -> None:
        self._store, self._run_id, self._erased = store, run_id, erased

    def of(self, entry: Entry) -> bytes | None:
        """The whole payload, checked against its digest. None if there is none, or no longer."""
        store, run_id = self._store, self._run_id
        payload = run_blocking(entries.payload_of(BLOCKING, store, run_id, entry, self._erased))
        missing = payload is None and entry.position > self._erased
        if missing and "payload" in entries.body_of(run_id, entry):
            self._erased = run_blocking(entries.last_erasure(BLOCKING, store, run_id, entry))
        return payload
