"""Listing the unsettled journals again and again, as a worker does, while another store writes."""

import random

import pytest

from onceward.store.interface import SHARED_PREFIX
from tests.store.journals import Journal


@pytest.mark.parametrize("prefix", ["", SHARED_PREFIX + "owed/"], ids=["runs", "shared"])
def test_it_follows_appends_deletions_and_rewrites(opened, store_location, prefix):
    writer, worker, dice = opened(store_location), opened(store_location), random.Random(1)
    journals = {}
    for step in range(60):
        name = f"{prefix}{dice.randrange(6)}"
        for _ in range(dice.randint(1, 3)):
            if name in journals and dice.random() < 0.3:
                assert writer.delete(name, journals.pop(name).last).result()
                name = f"{prefix}{dice.randrange(6)}"
            else:
                journal = journals.setdefault(name, Journal(writer, name))
                journal.add(unsettled=dice.randrange(2), time_us=step)
        if step % 20 == 19:
            writer.scrub().result()
        wanted = sorted((n, j.last) for n, j in journals.items() if j.entries[-1].unsettled)
        listed = worker.runs(prefix=prefix, unsettled=True).result()
        assert [(each.id, each.hash) for each in listed] == wanted
