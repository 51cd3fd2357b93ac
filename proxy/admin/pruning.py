"""Deletes finished runs. Whatever is appended after the look keeps its run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from onceward.admin import journals, shared, standing
from onceward.runtime import clock, entries
from onceward.store.interface import Store

CHANGED = "it changed after it was looked at"
SHARED = "other runs rely on a shared action of this one"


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
            if not reason and shared.holds_key(store, listed.id, run.record, clock.now_us()):
                reason = SHARED
        yield Candidate(listed.id, listed.updated_us, listed.hash, reason)


def delete(store: Store, chosen: Iterable[Candidate]) -> Iterator[Candidate]:
    """Each candidate again, with a reason if it was kept after all."""
    for each in chosen:
        if each.kept_because or store.delete(each.run, each.last).result():
            yield each
        else:
            yield each._replace(kept_because=CHANGED)


def delete_spent_journals(store: Store, updated_before_us: int) -> None:
    """Delete the old shared journals that are no longer in force, and whose runs are all gone."""
    for listed in shared.summaries(store, updated_before_us):
        try:
            record, runs = shared.fold(store, listed.id)
        except entries.Damaged:
            continue  # Nobody can tell whether it is in force. `audit` reports it.
        if not shared.is_in_force(record, clock.now_us()) and not any(
            journals.summary(store, run) for run in runs
        ):
            store.delete(listed.id, listed.hash).result()
