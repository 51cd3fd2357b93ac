"""Copies journals between stores, entry for entry, so that every hash and key stays the same."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

from onceward.admin import journals, standing
from onceward.runtime import entries
from onceward.store.journal import GENESIS, Entry, RunSummary, Store

BATCH_BYTES = 8 * 2**20
BATCH_ENTRIES = 2000
RUNS_AT_ONCE = 8
"""Runs that are copied together share the target's commits."""

Outcome = Literal["copied", "unchanged", "ahead", "different", "damaged", "deleted"]


class Copied(NamedTuple):
    run: str
    outcome: Outcome
    entries: int = 0
    """How many this copy added."""
    running: int = 0
    """Actions that are running in the source. The target cannot see their senders' locks."""
    message: str = ""


def copy(source: Store, target: Store) -> Iterator[Copied]:
    """Bring each run up to where the source stood when it was listed."""
    runs = journals.summaries(source)
    page = list(itertools.islice(runs, journals.RUNS_PER_PAGE))
    target.runs(limit=1).result()  # Only now, so that a mistyped source creates no target.
    pool = ThreadPoolExecutor(RUNS_AT_ONCE)
    try:
        while page:
            yield from pool.map(lambda run: _copy_run(source, target, run), page)
            page = list(itertools.islice(runs, journals.RUNS_PER_PAGE))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def behind(source: Store, target: Store) -> Iterator[str]:
    """The runs whose latest entry in the source is not in the target."""
    for run in journals.summaries(source):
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
        _verify(target, run)
    except entries.Damaged as damage:
        return _unless_deleted(source, run, "damaged", f"in the {side}, {damage}")
    if start < run.length:
        return Copied(run.id, "copied", run.length - start, running)
    return Copied(run.id, "ahead" if start > run.length else "unchanged", 0, running)


def _unless_deleted(source: Store, run: RunSummary, outcome: Outcome, message: str) -> Copied:
    if journals.summary(source, run.id) is None:
        return Copied(run.id, "deleted")
    return Copied(run.id, outcome, message=message)


def _whole(store: Store, run: RunSummary, start: int = 0) -> Iterator[Entry]:
    """The entries past `start` with their payloads, each checked."""
    for entry in journals.chained(store, run.id, run.length, run.hash):
        if entry.position > start:
            yield entry._replace(payload=journals.payload(store, run.id, entry))


def _verify(store: Store, run: RunSummary) -> None:
    for _ in _whole(store, run):
        pass


def _batches(whole: Iterable[Entry]) -> Iterator[list[Entry]]:
    batch: list[Entry] = []
    size = 0
    for entry in whole:
        if batch and (size >= BATCH_BYTES or len(batch) == BATCH_ENTRIES):
            yield batch
            batch, size = [], 0
        batch.append(entry)
        size += len(entry.body) + len(entry.payload or b"")
    yield batch


def _running(source: Store, run: RunSummary) -> int:
    """The copied actions without an outcome that the source does not hold to be in doubt."""
    if not run.unsettled:
        return 0
    try:
        now = standing.read(source, run.id)
    except journals.NotFound:
        return 0
    doubts = sum(each.request_at <= run.length for each in now.having("in_doubt"))
    return max(0, run.unsettled - doubts)
