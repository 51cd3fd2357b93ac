"""Deletes finished runs, and then what they have left in the journals that runs share.

Whatever is appended after the look keeps its run.
"""

from __future__ import annotations

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from onceward.admin import journals, shared, standing, tombstones
from onceward.model.sharing import trimming
from onceward.model.sharing.state import KEYS, SUMS
from onceward.runtime import clock, entries, redaction
from onceward.store.interface import SHARED_PREFIX, Entry, RunSummary, Store

CHANGED = "it changed after it was looked at"
SHARED = "other runs rely on a shared action of this one"

TRIM_STEP_ENTRIES = 20_000
"""A journal is trimmed about this many entries at a time, since its writers wait meanwhile."""

BATCH_CHORES = 100

_TRIMMED = (SHARED_PREFIX + KEYS, SHARED_PREFIX + SUMS)


class Candidate(NamedTuple):
    listed: RunSummary
    """The run as it stood. The verdict holds only while it ends with the same entry."""
    kept_because: str
    """Empty for a run that may be deleted."""


class Chore(NamedTuple):
    """A shared journal to delete, or with a `summary`, to trim up to that entry."""

    listed: RunSummary
    summary: Entry | None = None
    marks: bytes = b""
    """The start of the hash of each entry between the first and the summary."""


def candidates(store: Store, updated_before_us: int, prefix: str = "") -> Iterator[Candidate]:
    """Every run whose last entry is older than the given time."""
    runs = journals.summaries(store, prefix=prefix, updated_before_us=updated_before_us)
    keys = shared.Keys(store)
    for listed, run in standing.survey(store, runs):
        if isinstance(run, entries.Damaged):
            reason = str(run)
        elif entries.last_hash(run.record) != listed.hash:
            reason = CHANGED
        else:
            reason = "; ".join(run.outstanding())
            if not reason and keys.are_held_by(listed.id, run.record, clock.now_us()):
                reason = SHARED
        yield Candidate(listed, reason)


def delete(store: Store, chosen: Iterable[Candidate]) -> Iterator[Candidate]:
    """Each candidate again, with a reason if it was kept after all."""
    chosen = list(chosen)
    tombstones.write(store, (each.listed for each in chosen if not each.kept_because))
    for each in chosen:
        if each.kept_because or store.delete(each.listed.id, each.listed.hash).result():
            yield each
        else:
            yield each._replace(kept_because=CHANGED)


def tidy(store: Store, before_us: int) -> None:
    """Do the `chores`, and delete the tombstones that have expired."""
    spent = []
    waiting = chores(store, before_us)
    while batch := list(itertools.islice(waiting, BATCH_CHORES)):
        tombstones.write_trims(store, ((e.summary.hash, e.marks) for e in batch if e.summary))
        for listed, summary, _ in batch:
            if summary:
                store.trim(listed.id, summary).result()
            else:
                spent.append(listed)
    tombstones.write(store, spent)
    for listed in spent:
        store.delete(listed.id, listed.hash).result()
    tombstones.expire(store, before_us)


def chores(store: Store, before_us: int) -> Iterator[Chore]:
    """What can go from the shared journals without changing the answer to any call.

    An old journal goes whole if it is no longer in force, and its runs are all gone. Any other
    loses its old entries to a summary, which names those of their runs that remain.
    """
    exists = functools.cache(lambda author: author.start_in(store) is not None)
    for listed in shared.summaries(store):
        if listed.started_us < before_us:
            try:
                for count, chore in enumerate(_chores_in(store, listed, before_us, exists)):
                    if not count:  # A recent entry may be a newer release's, and need the old ones.
                        deque(journals.chained(store, listed.id, listed.length, listed.hash), 0)
                    yield chore
            except entries.Damaged:
                continue  # Nobody can tell what is in force. `audit` reports it.


def _chores_in(
    store: Store, listed: RunSummary, before_us: int, exists: Callable[[shared.Author], bool]
) -> Iterator[Chore]:
    folded = shared.Fold(listed.id)
    last, trimmed_at = None, 1
    marks = bytearray()

    def trim() -> Iterator[Chore]:
        if last and last.position > trimmed_at + 1 and listed.id.startswith(_TRIMMED):
            folded.authors = {author: at for author, at in folded.authors.items() if exists(author)}
            runs = [[*author, at] for author, at in folded.authors.items()]
            fields = trimming.state_of(folded.record) | {"runs": runs}
            replaced = bytes(marks[: -tombstones.MARK_BYTES])
            del marks[: len(replaced)]
            yield Chore(listed, redaction.summary_at(last, fields), replaced)

    step_at = 1
    for entry in journals.chained(store, listed.id, listed.length, listed.hash):
        if entry.time_us >= before_us:
            break
        # Each step writes the whole state again, so a larger state takes longer steps.
        tally = folded.record.shares.tallies.get("")
        size = len(folded.authors) // 2 + (len(tally.spent) if tally else 0)
        if folded.record.position - step_at >= max(TRIM_STEP_ENTRIES, size):
            yield from trim()
            step_at = folded.record.position
        folded.add(last := entry)
        if entry.position > 1:
            marks += entry.hash[: tombstones.MARK_BYTES]
        if entry.kind == trimming.TRIM:
            trimmed_at = step_at = entry.position
    else:
        if not folded.is_in_force(clock.now_us()) and not any(map(exists, folded.authors)):
            yield Chore(listed)
            return
    yield from trim()
