"""The journals that runs share, as an operator's commands see them."""

from __future__ import annotations

from collections.abc import Iterator

from onceward.admin import journals
from onceward.model.record import Record
from onceward.model.sharing.state import Holder
from onceward.runtime import entries
from onceward.store.interface import SHARED_PREFIX, RunSummary, Store


def summaries(store: Store, updated_before_us: int | None = None) -> Iterator[RunSummary]:
    return journals.summaries(store, prefix=SHARED_PREFIX, updated_before_us=updated_before_us)


def fold(store: Store, journal: str) -> tuple[Record, set[str]]:
    """A shared journal's record, and the runs that have written to it."""
    record, runs = Record(), set()
    for entry in journals.stored(store, journal):
        entries.absorb(journal, record, entry)
        runs.add(entries.body_of(journal, entry)["run"])
    return record, runs


def holds_key(store: Store, run_id: str, record: Record, now_us: int) -> bool:
    """Whether other runs may still need the outcome of one of this run's shared actions."""
    for action, stake in record.shares.stakes.items():
        for journal in () if stake.origin else stake.keys:
            try:
                claim = fold(store, SHARED_PREFIX + journal)[0].shares.claim
            except entries.Damaged:
                return True
            own = claim is not None and claim.holder == Holder(run_id, record.nonce, action)
            if claim and own and claim.binds(now_us, claim.within_us):
                return True
    return False


def is_in_force(record: Record, now_us: int) -> bool:
    """Whether deleting the shared journal would change the answer to some call."""
    claim, tallies = record.shares.claim, record.shares.tallies.values()
    if claim and claim.binds(now_us, claim.within_us):
        return True
    return bool(record.unsettled) or any(each.open or each.used(now_us) for each in tallies)
