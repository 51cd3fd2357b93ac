"""Turns a batch of appends into as few SQLite statements as it can."""

from __future__ import annotations

import functools
import sqlite3
from collections.abc import Sequence

from onceward.store.backend import Append
from onceward.store.statements import queries

STATEMENT_ROWS = 96
"""The most entries in one statement, which stays under the 999 variables of any SQLite."""

STATEMENT_BYTES = 2**20
"""Past this size entries are inserted one by one, which spares SQLite a temporary copy."""

_COLUMNS = 10
_ROWS_STEP = 8
_COPIED_BYTES = 4096


@functools.cache
def _statement(rows: int) -> str:
    row = f"({', '.join('?' * _COLUMNS)})"
    return queries("sqlite")["append_many"].replace(row, ", ".join([row] * rows))


def _insert_rows(db: sqlite3.Connection, values: list[object]) -> None:
    """Padding to a few sizes keeps the prepared statements few, and their memory small."""
    rows = len(values) // _COLUMNS
    if rows == 1:
        db.execute(queries("sqlite")["append"], values)
        return
    padding = -rows % _ROWS_STEP if rows > _ROWS_STEP else 0
    db.execute(_statement(rows + padding), [*values, *[0] * (padding * _COLUMNS), rows])


def values_of(batch: Sequence[Append]) -> list[object]:
    """sqlite3 seeks an adapter for each `bytes`, which costs more than copying a short one."""
    values: list[object] = []
    for append in batch:
        blob = bytearray if append.size <= _COPIED_BYTES else bytes
        for run, last, entries in append.parts:
            previous = bytearray(last)
            for position, kind, time_us, action, unsettled, body, payload, digest in entries:
                values += (run, previous, position, kind, time_us, action, unsettled, blob(body))
                previous = bytearray(digest)
                values += (payload and blob(payload), previous)
    return values


def insert(db: sqlite3.Connection, batch: Sequence[Append], values: list[object]) -> list[bool]:
    """Commit each append that fits its journal, and say which did.

    Usually they all fit, and the whole commit is one statement. `values` is `values_of(batch)`.
    """
    rows = len(values) // _COLUMNS
    at_once = rows == 1 or sum([append.size for append in batch]) <= STATEMENT_BYTES
    try:
        if at_once and rows <= STATEMENT_ROWS:
            _insert_rows(db, values)
        else:
            with db:
                db.execute("BEGIN IMMEDIATE")
                _insert_all(db, values, STATEMENT_ROWS if at_once else 1)
    except sqlite3.IntegrityError as error:
        _raise_unless_conflict(error)
        return [False] if len(batch) == 1 else _append_each(db, batch)
    return [True] * len(batch)


def _append_each(db: sqlite3.Connection, batch: Sequence[Append]) -> list[bool]:
    landed = []
    with db:
        db.execute("BEGIN IMMEDIATE")
        for append in batch:
            db.execute("SAVEPOINT append")
            try:
                _insert_all(db, values_of([append]), 1)
                landed.append(True)
            except sqlite3.IntegrityError as error:
                _raise_unless_conflict(error)
                db.execute("ROLLBACK TO append")
                landed.append(False)
            db.execute("RELEASE append")
    return landed


def _insert_all(db: sqlite3.Connection, values: list[object], rows_each: int) -> None:
    step = rows_each * _COLUMNS
    for start in range(0, len(values), step):
        _insert_rows(db, values[start : start + step])


def _raise_unless_conflict(error: sqlite3.IntegrityError) -> None:
    if error.sqlite_errorname not in ("SQLITE_CONSTRAINT_UNIQUE", "SQLITE_CONSTRAINT_TRIGGER"):
        raise error
