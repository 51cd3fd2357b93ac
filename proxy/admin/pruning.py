"""Deletes finished runs. Whatever is appended after the look keeps its run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from onceward.admin import journals, standing
from onceward.runtime import entries
from onceward.store.journal import Store

CHANGED = "it changed after it was looked at"


class Candidate(NamedTuple):
    run: str
    updated_us: int
    last: bytes
    """The hash of the last entry, which is the one that the verdict holds for."""
    kept_because: str
    """Empty for a run that may be deleted."""


def candidates(store: Store, updated_before_us: int, prefix: str = "") -> Iterator[Candidate]:
    """Every run whose last entry is older than the given time."""
    runs = journals.summaries(store, prefix=prefix, updated_before_us=updated_before_us)
    for listed, run in standing.survey(store, runs):
        if isinstance(run, entries.Damaged):
            reason = str(run)
        elif entries.last_hash(run.record) != listed.hash:
            reason = CHANGED
        else:
            reason = "; ".join(run.outstanding())
        yield Candidate(listed.id, listed.updated_us, listed.hash, reason)


def delete(store: Store, chosen: Iterable[Candidate]) -> Iterator[Candidate]:
    """Each candidate again, with a reason if it was kept after all."""
    for each in chosen:
        if each.kept_because or store.delete(each.run, each.last).result():
            yield each
        else:
            yield each._replace(kept_because=CHANGED)
