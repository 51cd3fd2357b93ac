"""Finds the runs that need attention, from the journals that are unsettled while they do."""

from __future__ import annotations

import re

from onceward.runtime.engine import Engine
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import SHARED_PREFIX, RunSummary

JOURNALS_PER_PAGE = 5000

_ID = re.compile(r"[0-9a-f]{16}")


async def unsettled(waiter: Waiter, engine: Engine, board: str = "") -> list[RunSummary]:
    """The unsettled journals whose names begin with `board`, or else the runs. Oldest first."""
    found: list[RunSummary] = []
    prefix = board and SHARED_PREFIX + board
    while True:
        after = found[-1].id if found else None
        listing = engine.store.runs(
            after=after, limit=JOURNALS_PER_PAGE, prefix=prefix, unsettled=True
        )
        found += (page := await waiter.result(listing))
        if len(page) < JOURNALS_PER_PAGE:
            return sorted(found, key=lambda each: each.started_us)


def id_in(listed: RunSummary) -> str:
    return listed.id.rpartition("/")[2]


async def run_of(waiter: Waiter, engine: Engine, board: str, name: str) -> str | None:
    """The run that has the request or item with this id, whether or not that has ended."""
    if not _ID.fullmatch(name):
        return None
    return await engine.shared[board + name].view(waiter, lambda r, _: r.shares.posted_by or None)
