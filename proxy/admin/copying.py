"""Copies journals between stores, entry for entry, so that every hash and key stays the same."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

from onceward.admin import erasing, journals, shared, standing
from onceward.runtime import entries
from onceward.store.interface import GENESIS, SHARED_PREFIX, Entry, RunSummary, Store

BATCH_BYTES = 8 * 2**20
BATCH_ENTRIES = 2000
RUNS_AT_ONCE = 8
"""Runs that are copied together share the target's commits."""

CopyResult = Literal["copied", "unchanged", "ahead", "different", "damaged", "deleted"]


class Copied(NamedTuple):
    run: str
    outcome: CopyResult
    entries: int = 0
    """How many this copy added."""
    running: int = 0
    """Actions that are running in the source. The target cannot see their senders' locks."""
    message: str = ""
    erased: bool = False
    """Whether the target still held values that were erased in the source."""


def copy(source: Store, target: Store) -> Iterator[Copied]:
    """Bring each run, and then each shared journal, up to where it stood when it was listed.

    In that order, a finished copy of a store in use has every key and amount that its runs took.
    """
    runs = _all_journals(source)
    page = list(itertools.islice(runs, journals.RUNS_PER_PAGE))
    target.runs(limit=1).result()  # Only now, so that a mistyped source creates no target.
    pool = ThreadPoolExecutor(RUNS_AT_ONCE)
    try:
        while page:
            yield from pool.map(lambda run: _copy_run(source, target, run), page)
            page = list(itertools.islice(runs, journals.RUNS_PER_PAGE))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _all_journals(store: Store) -> Iterator[RunSummary]:
    yield from journals.summaries(store)
    yield from shared.summaries(store)


def behind(source: Store, target: Store) -> Iterator[str]:
    """The runs whose latest entry in the source is not in the target."""
    for run in _all_journals(source):
        if not _holds(target, run):
            yield run.id


def _holds(store: Store, run: RunSummary) -> bool:
    entry = journals.entry_at(store, run.id, run.length)
    return entry is not None and entry.hash == run.hash


def _copy_run(source: Store, target: Store, run: RunSummary) -> Copied:
    side = "source"
    try:
        held = journals.summary(target, run.id)
        start = held.length if held else 0
        if held and not (_holds(source, held) if start < run.length else _holds(target, run)):
            return _unless_deleted(source, run, "different", "the target holds another history")
        if start < run.length:
            previous = held.hash if held else GENESIS
            # Checked first, since the sound half of a damaged run would pass for a whole one.
            _verify(source, run)
            for batch in _batches(_whole(source, run, start)):
                if not target.append(run.id, previous, batch).result():
                    return Copied(run.id, "different", message="another writer is using the target")
                previous = batch[-1].hash
        running = _running(source, run)
        side = "target"
        erased = _erase_as_announced(target, _verify(target, run))
    except entries.Damaged as damage:
        return _unless_deleted(source, run, "damaged", f"in the {side}, {damage}")
    if start < run.length:
        return Copied(run.id, "copied", run.length - start, running, erased=erased)
    outcome: CopyResult = "ahead" if start > run.length else "unchanged"
    return Copied(run.id, outcome, 0, running, erased=erased)


def _unless_deleted(source: Store, run: RunSummary, outcome: CopyResult, message: str) -> Copied:
    if journals.summary(source, run.id) is None:
        return Copied(run.id, "deleted")
    return Copied(run.id, outcome, message=message)


def _whole(store: Store, run: RunSummary, start: int = 0) -> Iterator[Entry]:
    """The entries past `start` with their payloads, each checked."""
    payloads = journals.Payloads(store, run.id)
    for entry in journals.chained(store, run.id, run.length, run.hash):
        if entry.position > start:
            yield entry._replace(payload=payloads.of(entry))


def _verify(store: Store, run: RunSummary) -> RunSummary | None:
    """Gives the run up to its last `erase` entry, if values from before that are still there."""
    unerased, has_values = None, False
    for entry in _whole(store, run):
        has_values = has_values or entry.payload is not None
        if entry.kind == "erase" and has_values:
            unerased = run._replace(length=entry.position, hash=entry.hash)
            has_values = False
    return unerased


def _erase_as_announced(target: Store, run: RunSummary | None) -> bool:
    """An earlier copy may have brought values here that the source has erased since."""
    if run is not None:
        bodies = erasing.new_bodies(target, run.id, run.length, run.hash)
        target.erase(run.id, run.length, bodies).result()
    return run is not None


def _batches(whole: Iterable[Entry]) -> Iterator[list[Entry]]:
    batch: list[Entry] = []
    size = 0
    for entry in whole:
        is_full = size >= BATCH_BYTES or len(batch) >= BATCH_ENTRIES
        # A withdrawal stays with its correction, so that an interrupted copy is a sound journal.
        if is_full and batch[-1].kind != "withdraw":
            yield batch
            batch, size = [], 0
        batch.append(entry)
        size += len(entry.body) + len(entry.payload or b"")
    yield batch


def _running(source: Store, run: RunSummary) -> int:
    """The copied actions without an outcome that the source does not hold to be in doubt."""
    if not run.unsettled or run.id.startswith(SHARED_PREFIX):
        return 0
    try:
        now = standing.read(source, run.id)
    except journals.NotFound:
        return 0
    doubts = sum(each.request_at <= run.length for each in now.having("in_doubt"))
    return max(0, run.unsettled - doubts)
