"""Copies journals between stores, entry for entry, so that every hash and key stays the same.

A copy appends. It takes something out of the target only to follow a `prune` of the source, where
the target would otherwise answer a call differently. The source's tombstones show those places.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

from onceward.admin import erasing, journals, shared, standing, tombstones
from onceward.admin.tombstones import Tombstones, Trims
from onceward.codec.request import DETAILS_MARK
from onceward.model.sharing.trimming import TRIM
from onceward.runtime import clock, entries
from onceward.store.interface import GENESIS, SHARED_PREFIX, Entry, RunSummary, Store

BATCH_BYTES = 8 * 2**20
BATCH_ENTRIES = 2000
RUNS_AT_ONCE = 8
"""Runs that are copied together share the target's commits."""

ONLY_IN_TARGET = (
    "it is still open in the target, and the source may have settled and pruned it: "
    "settle it there too, or copy to a new store"
)

CopyResult = Literal[
    "copied",
    "unchanged",
    "ahead",
    "different",
    "damaged",
    "newer",
    "deleted",
    "replaced",
    "removed",
]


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


class _Side(NamedTuple):
    """One of the two stores."""

    store: Store
    pruned: Tombstones
    trimmed: Trims

    @classmethod
    def of(cls, store: Store) -> _Side:
        return cls(store, Tombstones(store), Trims(store))


def copy(source: Store, target: Store) -> Iterator[Copied]:
    """Bring each run, and then each shared journal, up to where it stood when it was listed.

    In that order, a finished copy of a store in use has every key and amount that its runs took.
    """
    runs = journals.every_journal(source)
    page = list(itertools.islice(runs, journals.RUNS_PER_PAGE))
    # The target is opened only now, so that a mistyped source creates none.
    sides = _Side.of(source), _Side.of(target)
    pool = ThreadPoolExecutor(RUNS_AT_ONCE)
    try:
        while page:
            yield from pool.map(lambda run: _copy_beside_prune(*sides, run), page)
            page = list(itertools.islice(runs, journals.RUNS_PER_PAGE))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    yield from _remove_outdated(sides[0], target)


def behind(source: Store, target: Store) -> Iterator[str]:
    """The runs whose latest entry in the source is not in the target."""
    side = _Side.of(target)
    for run in journals.every_journal(source):
        if not _holds(side, run):
            yield run.id


def _holds(side: _Side, run: RunSummary) -> bool:
    """Whether this side is known to have a journal's history as far as it goes in another store."""
    entry = next(iter(side.store.read(run.id, run.length, 1).result()), None)
    if entry is None or entry.hash == run.hash:
        return entry is not None
    return entry.kind == TRIM and side.trimmed.led_to(entry.hash, run.hash)


def _copy_beside_prune(source: _Side, target: _Side, run: RunSummary) -> Copied:
    """Try once more after a failure, since a `prune` may have changed the journal meanwhile."""
    copied = _copy_run(source, target, run)
    if not copied.message:
        return copied
    now = journals.summary(source.store, run.id)
    if now is None:
        return Copied(run.id, "deleted")
    return copied if now == run else _copy_run(_Side.of(source.store), target, now)


def _copy_run(source: _Side, target: _Side, run: RunSummary) -> Copied:
    side, added = "source", 0
    try:
        held = journals.summary(target.store, run.id)
        is_ahead = held is not None and held.length >= run.length
        differs = held is not None and not (
            _holds(target, run) if is_ahead else _holds(source, held)
        )
        if held and differs and not _is_superseded(source, target, run, held):
            return Copied(run.id, "different", message=_why_different(source, held))
        if differs or not is_ahead:
            # Checked first, since the sound half of a damaged run would pass for a whole one.
            _verify(source.store, run)
            if held and differs:
                _remove(source, target.store, held)
            added = _extend(source, target.store, run, None if differs else held)
            if not added:
                return Copied(run.id, "different", message="another writer is using the target")
        running = _running(source.store, run)
        side = "target"
        # A shared journal that has gone further may have been trimmed past the source's end.
        is_further = held and not added and run.id.startswith(SHARED_PREFIX)
        unerased = _verify(target.store, held if held and is_further else run)
        erased = _erase_as_announced(target.store, unerased)
    except entries.Damaged as damage:
        return Copied(run.id, damage.state, message=f"in the {side}, {damage}")
    if added:
        return Copied(run.id, "replaced" if differs else "copied", added, running, erased=erased)
    outcome: CopyResult = "ahead" if held and held.length > run.length else "unchanged"
    return Copied(run.id, outcome, 0, running, erased=erased)


def _why_different(source: _Side, held: RunSummary) -> str:
    if held.updated_us <= source.pruned.complete_since_us:
        return "the target holds another history, or one that the source pruned too long ago"
    return "the target holds another history"


def _extend(source: _Side, target: Store, run: RunSummary, held: RunSummary | None) -> int:
    """Add the entries that the target lacks, and count them. 0 if another writer came between."""
    previous, start = (held.hash, held.length) if held else (GENESIS, 0)
    added = 0
    for batch in _batches(_whole(source.store, run, start)):
        if batch[0].kind == TRIM:
            if held:
                _note_pruned_authors(source, target, held)
            landed = target.trim(run.id, batch[0], previous)
        else:
            landed = target.append(run.id, previous, batch)
        if not landed.result():
            return 0
        previous, added = batch[-1].hash, added + len(batch)
    return added


def _is_superseded(source: _Side, target: _Side, run: RunSummary, held: RunSummary) -> bool:
    """Whether the target's other history, `held`, may make way for the source's.

    It may if the source has pruned it. The source's tombstone expires, but the target keeps its
    copy of that for as long as it holds the run. An older shared journal that protects nothing now
    needs no tombstone, since a release of format 2 left none.
    """
    if held.started_us != run.started_us and _was_pruned(source, held):
        return True
    if held.updated_us < run.started_us and target.pruned.prove(held):
        return True
    if not held.id.startswith(SHARED_PREFIX) or held.updated_us >= run.updated_us:
        return False
    try:
        return not shared.fold(target.store, held.id).is_in_force(clock.now_us())
    except entries.Damaged:
        return False


def _was_pruned(source: _Side, held: RunSummary) -> bool:
    return source.pruned.cover(held.id, held.started_us, held.updated_us)


def _remove_outdated(source: _Side, target: Store) -> Iterator[Copied]:
    """Delete the target's unfinished copies of journals that the source finished and then pruned.

    No later copy could bring their endings. They would hold a key or an amount for ever, and show a
    doubt or a request for approval that was settled long ago. One that may have lost its tombstone
    may as well be the target's own, so it is reported and left alone.
    """
    for held in journals.every_journal(target):
        if journals.summary(source.store, held.id):
            continue
        try:
            if source.pruned.cover(held.id, held.started_us, held.updated_us + 1):
                if held.id.startswith(SHARED_PREFIX) or _is_unfinished(target, held):
                    _remove(source, target, held)
                    yield Copied(held.id, "removed")
            elif _may_be_outdated(source, target, held):
                yield Copied(held.id, "different", message=ONLY_IN_TARGET)
        except journals.NotFound:
            continue
        except entries.Damaged as damage:
            yield Copied(held.id, damage.state, message=f"in the target, {damage}")


def _may_be_outdated(source: _Side, target: Store, held: RunSummary) -> bool:
    """Whether the source may have finished and pruned this, and have no tombstone to show it."""
    if source.pruned.cover(held.id, held.started_us, held.started_us):
        return False
    is_forgotten = held.updated_us <= source.pruned.complete_since_us
    if held.id.startswith(SHARED_PREFIX):
        return is_forgotten and shared.fold(target, held.id).is_in_force(clock.now_us())
    return (is_forgotten or not _needs_format_3(target, held)) and _is_unfinished(target, held)


def _is_unfinished(store: Store, run: RunSummary) -> bool:
    return bool(standing.read(store, run.id).outstanding())


def _needs_format_3(store: Store, run: RunSummary) -> bool:
    """If so, no release of format 2, which leaves no tombstones, can have pruned the run."""
    bodies = (entries.body_of(run.id, each) for each in journals.stored(store, run.id))
    return any(DETAILS_MARK in body.get("digests", "").split() for body in bodies)


def _remove(source: _Side, target: Store, held: RunSummary) -> None:
    if held.id.startswith(SHARED_PREFIX):
        _note_pruned_authors(source, target, held)
    target.delete(held.id, held.hash).result()


def _note_pruned_authors(source: _Side, target: Store, held: RunSummary) -> None:
    """Before a shared journal loses entries, tell the target's audit which runs will miss them.

    Those are runs that the source has pruned. Usually its own tombstones say so, and are copied.
    """
    unnoted = []
    for author in shared.fold(target, held.id).authors:
        kept = journals.summary(target, author.run) if author.start_in(target) else None
        if kept and not _was_pruned(source, kept) and not author.start_in(source.store):
            unnoted.append(kept)
    tombstones.write(target, unnoted, is_presumed=True)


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
        is_trim = batch and TRIM in (entry.kind, batch[-1].kind)  # `Store.trim` takes it alone.
        # A withdrawal stays with its correction, so that an interrupted copy is a sound journal.
        if is_trim or (is_full and batch[-1].kind != "withdraw"):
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
