"""The journals that runs share, as an operator's commands see them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from onceward.admin import journals, tombstones
from onceward.model.record import Record
from onceward.model.sharing.state import Claim, Holder
from onceward.model.sharing.trimming import TRIM
from onceward.runtime import entries
from onceward.store.interface import SHARED_PREFIX, Entry, RunSummary, Store


class Author(NamedTuple):
    """A run that has written to a shared journal. The nonce tells it from a later namesake."""

    run: str
    nonce: str

    def start_in(self, store: Store) -> Entry | None:
        """The run's first entry, or None if the store does not have the run."""
        first = next(iter(store.read(self.run, 1, 1).result()), None)
        is_another = first and first.position == 1 and self.nonce.encode() not in first.body
        return None if is_another else first


def summaries(store: Store) -> Iterator[RunSummary]:
    """The journals of keys, sums and requests."""
    listed = journals.summaries(store, prefix=SHARED_PREFIX)
    return (each for each in listed if not each.id.startswith(tombstones.PREFIX))


def authors_in(entry: Entry, body: dict[str, Any]) -> dict[Author, int]:
    """The runs that an entry speaks for, each with the position of its own matching entry.

    For a `trim` entry, these are the runs that still existed when their entries were trimmed away.
    """
    if entry.kind == TRIM:
        return {Author(run, nonce): at for run, nonce, at in body["runs"]}
    return {Author(body["run"], body["nonce"]): body["at"]} if "run" in body else {}


class Fold:
    """A shared journal's record and its authors, as far as it has been read."""

    def __init__(self, journal: str) -> None:
        self.journal = journal
        self.record = Record()
        self.authors: dict[Author, int] = {}

    def add(self, entry: Entry) -> None:
        entries.absorb(self.journal, self.record, entry)
        if entry.kind == TRIM:
            self.authors.clear()
        self.authors |= authors_in(entry, entries.body_of(self.journal, entry))

    def is_in_force(self, now_us: int) -> bool:
        """Whether deleting the journal would change the answer to some call."""
        record = self.record
        claim, tallies = record.shares.claim, record.shares.tallies.values()
        if claim and claim.binds(now_us, claim.within_us):
            return True
        if (veto := record.shares.veto) and now_us < veto.lapses_us:
            return True
        return any(each.open or each.used(now_us) for each in tallies)


def fold(store: Store, journal: str) -> Fold:
    folded = Fold(journal)
    for entry in journals.stored(store, journal):
        folded.add(entry)
    return folded


class Keys:
    """Who holds each shared key. A key's journal is folded again only if it has changed."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._claims: dict[str, tuple[bytes, Claim | None]] = {}

    def are_held_by(self, run_id: str, record: Record, now_us: int) -> bool:
        """Whether other runs may still need the outcome of one of this run's shared actions."""
        for action, stake in record.shares.stakes.items():
            for journal in () if stake.origin else stake.keys:
                try:
                    claim = self._claim(SHARED_PREFIX + journal)
                except entries.Damaged:
                    return True
                own = claim is not None and claim.holder == Holder(run_id, record.nonce, action)
                if claim and own and claim.binds(now_us, claim.within_us):
                    return True
        return False

    def _claim(self, journal: str) -> Claim | None:
        last, claim = self._claims.get(journal, (b"", None))
        listed = journals.summary(self._store, journal) if last else None
        if listed is None or listed.hash != last:
            record = fold(self._store, journal).record
            last, claim = self._claims[journal] = entries.last_hash(record), record.shares.claim
        return claim
