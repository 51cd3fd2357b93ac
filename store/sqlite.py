"""The SQLite backend: one connection, in WAL mode, that syncs every commit."""

from __future__ import annotations

import contextlib
import functools
import os
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from . import limits, sqlite_file
from .backend import Append, Backend, Commit, Mode, Row, Unavailable, Worker
from .errors import StoreError
from .file_locks import CommitLock, SenderLock, make_lock_folder, sender_liveness
from .journal import Liveness
from .sqlite_thread import SqliteThread
from .statements import queries

T = TypeVar("T")

STATEMENT_ROWS = 96
"""The most entries in one statement, which stays under the 999 variables of any SQLite."""

STATEMENT_BYTES = 2**20
"""Past this size entries are inserted one by one, which spares SQLite a temporary copy."""

BUSY_APPENDS = 8
"""A connection that shares a commit between this many appends moves to a longer log."""

CLOSE_WAIT_SECONDS = 1.0

_RETRY_SECONDS = 0.005
_COLUMNS = 10
_ROWS_STEP = 8
_COPIED_BYTES = 4096
_NEEDS_REOPENING = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class SqliteBackend(Backend):
    """Before 3.51.3, SQLite can lose a commit that overlaps another connection's checkpoint.

    Checkpoints run inside a commit and at close, so both happen under the commit lock.
    """

    def __init__(self, path: str, mode: Mode) -> None:
        super().__init__(path, mode)
        self._db: sqlite3.Connection | None = None
        self._onlooker = sqlite_file.Onlooker(path)
        self._verified = False
        self._inode = self._size = 0
        self._longer_log = False
        self._commit_lock: CommitLock | None = None
        self._sender_lock: SenderLock | None = None

    def start_worker(self, exclusively: object) -> Worker:
        return SqliteThread(lambda: self._connect(time.monotonic() + limits.WAIT_SECONDS))

    def prepare(self, batch: Sequence[Append]) -> Commit:
        self.check_writable()
        if self._commit_lock is not None:
            with contextlib.suppress(OSError):  # Taking the lock reports it.
                self._commit_lock.look_ahead()
        return functools.partial(self._commit, batch, _values(batch), self._is_in_place())

    def _commit(self, batch: Sequence[Append], values: list[object], in_place: bool) -> list[bool]:
        if len(batch) >= BUSY_APPENDS and not self._longer_log:
            self.select("longer_log")
            self._longer_log = True
        return self._run(_append, (batch, values), commits=True, in_place=in_place)

    def select(self, query: str, **parameters: object) -> list[Row]:
        return self._run(_select, (queries("sqlite")[query], parameters))

    def change(self, query: str, **parameters: object) -> bool:
        return self._run(_change, (queries("sqlite")[query], parameters), commits=True)

    def remove_payloads(self, run: str, through: int, bodies: Mapping[int, bytes]) -> None:
        def work(db: sqlite3.Connection, sql: dict[str, str]) -> None:
            with db:
                db.execute("BEGIN IMMEDIATE")
                db.execute(sql["erase_payloads"], {"run": run, "through": through})
                rows = [(body, run, at) for at, body in bodies.items() if at <= through]
                db.executemany(sql["replace_body"], rows)
                db.execute(sql["erase_snapshot"], {"run": run})

        self._run(work, queries("sqlite"), commits=True)

    def scrub(self) -> None:
        self.check_writable()
        self._run(_rewrite, None, commits=True)
        deadline = time.monotonic() + limits.WAIT_SECONDS
        # A reader that is still at an older commit keeps the log from being emptied.
        while self._run(_select, (queries("sqlite")["empty_log"], {}), commits=True)[0][0]:
            if time.monotonic() > deadline:
                raise sqlite_file.locked(self.location)
            time.sleep(_RETRY_SECONDS)

    def liveness(self, sender: str) -> Liveness:
        return self._run(lambda _, name: sender_liveness(self.location, name), sender)

    def _run(
        self,
        work: Callable[[sqlite3.Connection, Any], T],
        argument: object,
        commits: bool = False,
        in_place: bool = False,
    ) -> T:
        """`in_place` says that the file has just been checked, which serves for the first try."""
        deadline = time.monotonic() + limits.WAIT_SECONDS
        while True:
            try:
                if self.mode == "read":
                    self._verify(deadline)
                    return self._onlooker.look(lambda db: work(db, argument), deadline)
                db = self._db or self._connect(deadline)
                if not commits:
                    return work(db, argument)
                if not in_place:
                    self._check_in_place(deadline)
                lock = self._lock(deadline)
                try:
                    return work(db, argument)
                finally:
                    lock.release()
            except (sqlite3.Error, OSError) as error:
                if sqlite_file.result_code(error) in _NEEDS_REOPENING:
                    self.rest()
                    self._verified = False
                if not sqlite_file.is_busy(error):
                    raise sqlite_file.explain(self.location, error) from None
            # Switching to WAL ignores SQLite's own busy timeout, so that is retried here too.
            if time.monotonic() > deadline:
                raise sqlite_file.locked(self.location)
            time.sleep(_RETRY_SECONDS)
            in_place = False

    def _is_in_place(self) -> bool:
        """True if `_check_in_place` would find nothing to look into."""
        try:
            status = os.stat(self.location)
        except OSError:
            return False
        if status.st_ino != self._inode or status.st_size < self._size:
            return False
        self._size = status.st_size
        return True

    def _check_in_place(self, deadline: float) -> None:
        """SQLite would go on committing to a file that nobody will be able to read again."""
        try:
            status = os.stat(self.location)
        except FileNotFoundError:
            status = None
        if status is None or status.st_ino != self._inode:
            raise Unavailable(f"the store {self.location} was deleted or replaced while in use")
        if status.st_size < self._size:
            self._verified = False
            self._verify(deadline)
            self._onlooker.close()
        self._size = status.st_size

    def _lock(self, deadline: float) -> CommitLock:
        if self._commit_lock is None:
            make_lock_folder(self.location)
            self._commit_lock = CommitLock(self.location)
        if not self._commit_lock.acquire(deadline):
            raise sqlite_file.locked(self.location)
        return self._commit_lock

    def _verify(self, deadline: float) -> None:
        if self._verified:
            return
        if not sqlite_file.exists(self.location):
            raise StoreError(f"there is no store at {self.location}")
        self._onlooker.look(functools.partial(sqlite_file.verify, self.location), deadline)
        self._verified = True

    def _connect(self, deadline: float) -> sqlite3.Connection:
        path = self.location
        try:
            # Nothing is made beside a file until it is known to be a store.
            if self.mode != "create" or self._sender_lock or sqlite_file.exists(path):
                self._verify(deadline)
            sqlite_file.check_access(path)
            lock = self._lock(deadline)
            try:
                if not self._verified and not sqlite_file.exists(path):
                    sqlite_file.create(path)
                self._verify(deadline)
                self._onlooker.close()
                if self._sender_lock is None:
                    sqlite_file.mark_created(path)
                    self._sender_lock = SenderLock(path, self.sender)
                status = os.stat(path)
                self._inode, self._size = status.st_ino, status.st_size
                self._db = _open_for_writing(path)
                self._longer_log = False
                return self._db
            finally:
                lock.release()
        except BaseException:
            self._onlooker.close()
            self._verified = False
            raise

    def rest(self) -> None:
        self._onlooker.close()
        db, self._db = self._db, None
        if db is None:
            return
        # Closing checkpoints only when no other connection is open. A lock that stays taken
        # belongs to one that is, or to one that cannot commit yet, so closing is safe then too.
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(StoreError, OSError):
                stack.callback(self._lock(time.monotonic() + CLOSE_WAIT_SECONDS).release)
            db.close()

    def disown(self) -> None:
        for lock in self._commit_lock, self._sender_lock:
            if lock is not None:
                lock.disown()
        self._commit_lock = self._sender_lock = None

    def close(self) -> None:
        self.rest()
        for lock in self._commit_lock, self._sender_lock:
            if lock is not None:
                lock.close()
        self._commit_lock = self._sender_lock = None


def _open_for_writing(path: str) -> sqlite3.Connection:
    db = sqlite_file.connect(path, "mode=rw")
    try:
        if db.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
            raise StoreError(f"cannot use the store {path}: its file system does not support WAL")
        db.executescript(queries("sqlite")["settings"])
        sqlite_file.migrate(path, db)
    except BaseException:
        db.close()
        raise
    return db


def _select(db: sqlite3.Connection, query: tuple[str, dict[str, object]]) -> list[Row]:
    return db.execute(*query).fetchall()


def _change(db: sqlite3.Connection, query: tuple[str, dict[str, object]]) -> bool:
    return db.execute(*query).rowcount > 0


def _rewrite(db: sqlite3.Connection, _: None) -> None:
    """Pages keep stale copies of rows that have moved, so only a whole new file is free of them."""
    db.execute("PRAGMA temp_store = FILE")  # The copy is as large as the store.
    try:
        db.execute("VACUUM")
    finally:
        db.execute("PRAGMA temp_store = MEMORY")


@functools.cache
def _statement(rows: int) -> str:
    row = f"({', '.join('?' * _COLUMNS)})"
    return queries("sqlite")["append_many"].replace(row, ", ".join([row] * rows))


def _insert(db: sqlite3.Connection, values: list[object]) -> None:
    """Padding to a few sizes keeps the prepared statements few, and their memory small."""
    rows = len(values) // _COLUMNS
    if rows == 1:
        db.execute(queries("sqlite")["append"], values)
        return
    padding = -rows % _ROWS_STEP if rows > _ROWS_STEP else 0
    db.execute(_statement(rows + padding), [*values, *[0] * (padding * _COLUMNS), rows])


def _values(batch: Sequence[Append]) -> list[object]:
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


def _append(db: sqlite3.Connection, commit: tuple[Sequence[Append], list[object]]) -> list[bool]:
    """Usually every append fits, and the whole commit is one statement."""
    batch, values = commit
    rows = len(values) // _COLUMNS
    at_once = rows == 1 or sum([append.size for append in batch]) <= STATEMENT_BYTES
    try:
        if at_once and rows <= STATEMENT_ROWS:
            _insert(db, values)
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
                _insert_all(db, _values([append]), 1)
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
        _insert(db, values[start : start + step])


def _raise_unless_conflict(error: sqlite3.IntegrityError) -> None:
    if error.sqlite_errorname not in ("SQLITE_CONSTRAINT_UNIQUE", "SQLITE_CONSTRAINT_TRIGGER"):
        raise error
