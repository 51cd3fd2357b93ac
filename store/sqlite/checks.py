"""Whether a SQLite file is a whole store, and the newest one that was at its path."""

from __future__ import annotations

import contextlib
import datetime
import functools
import shlex
import sqlite3

from onceward.store.errors import LostCommits, StoreError
from onceward.store.sqlite import file
from onceward.store.sqlite import mark as sqlite_mark
from onceward.store.sqlite.file import damaged, size_of
from onceward.store.statements import check_version, migrations, queries

APPLICATION_ID = int.from_bytes(b"once")

_LOOKS = 5


def verify(path: str, db: sqlite3.Connection, *, any_size: bool = False) -> None:
    """Refuse anything but a whole store in a known format."""
    # One transaction, or another process could migrate between reading the version and the schema.
    db.execute("BEGIN")
    try:
        _verify(path, db, any_size)
    finally:
        db.rollback()


def _verify(path: str, db: sqlite3.Connection, any_size: bool) -> None:
    application, version, pages, page_bytes = db.execute(queries("sqlite")["header"]).fetchone()
    if application != APPLICATION_ID:
        raise StoreError(
            f"{path} is not an onceward store: it is a foreign SQLite database, or its header is "
            "damaged"
        )
    try:
        check_version(path, version)
    except StoreError as error:
        if version < 1:
            raise
        raise StoreError(f"{error}. If no newer one has used it, its header is damaged") from None
    # In this order, since pages only ever move from the log to the file.
    logged, size = size_of(path + "-wal"), size_of(path)
    if logged + size < pages * page_bytes:
        raise StoreError(
            f"the store {path} is truncated or damaged: it has {size:,} of "
            f"{pages * page_bytes:,} bytes"
        )
    found = _schema(db)
    for name, definition in _expected_schema(version).items():
        if found.get(name) != definition:
            raise damaged(path, f"its {name} is {'changed' if name in found else 'missing'}")
    if any_size or pages * page_bytes <= file.FULL_CHECK_BYTES:
        # Unlike quick_check, this compares each index with its table.
        (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise damaged(path, verdict.splitlines()[-1])


def _schema(db: sqlite3.Connection) -> dict[str, list[str]]:
    """The words that define each table, index, view and trigger."""
    rows = db.execute(queries("sqlite")["schema"])
    return {name: definition.split() for name, definition in rows}


@functools.cache
def _expected_schema(version: int) -> dict[str, list[str]]:
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.executescript(migrations("sqlite", target=version))
        return _schema(db)


def check_nothing_lost(path: str, db: sqlite3.Connection) -> None:
    """Refuse a store that lacks the last entry known to have been committed to it."""
    mark = sqlite_mark.read(path)
    for _ in range(_LOOKS):
        if mark is None or db.execute(queries("sqlite")["has_entry"], mark._asdict()).fetchall():
            return
        # Whoever deletes the marked run moves the mark first, and may have done both meanwhile.
        missing, mark = mark, sqlite_mark.read(path)
        if mark == missing:
            if not db.execute(queries("sqlite")["used_as_format_1"], mark._asdict()).fetchall():
                raise _lost(path, missing)
            return


def _lost(path: str, mark: sqlite_mark.Mark) -> LostCommits:
    when = datetime.datetime.fromtimestamp(mark.marked_us // 10**6, datetime.UTC)
    return LostCommits(
        f"the store {path} has lost commits: entry {mark.position} of the run {mark.run!r} was "
        f"there at {when:%Y-%m-%d %H:%M:%S} UTC and is gone. Its -wal file is damaged or missing, "
        "or an older copy has taken its place, so calls could be sent a second time. Put the "
        "newest files back, or go on without those commits with "
        f"`onceward accept --store {shlex.quote(path)}`"
    )
