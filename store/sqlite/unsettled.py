"""Lists unsettled journals again without going through all the others again.

An index of them would cost every commit a page. But rows lie in the order of their commits, so a
journal can only have become unsettled if it has a row past the one that was last at the last look.
"""

from __future__ import annotations

import sqlite3
from typing import NamedTuple

from onceward.store import limits
from onceward.store.interface import RunSummary
from onceward.store.statements import queries

REMEMBERED_PREFIXES = 8


class _Look(NamedTuple):
    last_row: tuple[int, bytes]
    """The id and the hash of the table's last row. A deletion or a rewrite may move it."""
    journals: list[str]


class Unsettled:
    def __init__(self) -> None:
        self._looks: dict[str, _Look] = {}

    def among(self, db: sqlite3.Connection, prefix: str) -> list[RunSummary]:
        sql, (low, high) = queries("sqlite"), limits.id_range(None, prefix)
        fixed = {"unsettled": 1, "before": limits.clamp(None), "limit": limits.clamp(None)}
        # This is read first, so that what is committed meanwhile is looked at again next time.
        last_row = db.execute(sql["last_row"]).fetchall()
        ranges, earlier = [(low, high)], self._looks.pop(prefix, None)
        if earlier and db.execute(sql["is_row"], earlier.last_row).fetchall():
            since = db.execute(sql["runs_since_row"], (earlier.last_row[0], low, high)).fetchall()
            ranges = [(name, name) for name in sorted({*earlier.journals, *[r[0] for r in since]})]
        found = [
            RunSummary._make(row)
            for first, last in ranges
            for row in db.execute(sql["runs"], fixed | {"low": first, "high": last}).fetchall()
        ]
        if last_row and all(isinstance(each.id, str) for each in found):
            kept = list(self._looks.items())[1 - REMEMBERED_PREFIXES :]
            self._looks = dict(kept) | {prefix: _Look(last_row[0], [each.id for each in found])}
        return found
