"""The connection that writes a SQLite store, and the log that it writes to.

SQLite keeps its log open, and goes on committing to it after the file has been deleted. No other
process sees those commits, and they vanish with this one. So a writer guards its log where the
system allows, can tell whether the log is still the store's, and never adds a second one.
"""

from __future__ import annotations

import contextlib
import os
import sqlite3

from onceward.store.backend import Unavailable
from onceward.store.errors import StoreError
from onceward.store.sqlite import checks
from onceward.store.sqlite import file as sqlite_file
from onceward.store.sqlite.guard import (
    DATABASE_IN_USE,
    INDEX_IN_USE,
    LOGS,
    Span,
    byte_for,
    close_posix_descriptors,
    find_lock,
    guard_log,
    renew_posix_lock,
)
from onceward.store.sqlite.mark import MarkFile
from onceward.store.statements import queries

_LOOKS = 3
_SMALLEST_INDEX_BYTES = 32768

_open_logs: dict[SqliteWriter, tuple[os.stat_result, Span]] = {}
"""The database and the log of each writer in this process, for systems without guards."""


def _log_inodes(path: str) -> tuple[int, int] | None:
    try:
        return os.stat(path + "-wal").st_ino, os.stat(path + "-shm").st_ino
    except (FileNotFoundError, NotADirectoryError):
        return None


def _byte_of(inodes: tuple[int, int]) -> Span:
    log, index = inodes
    return byte_for(log * (2**30 + 1) + index, LOGS)


def _log_in_use(path: str) -> Span | None:
    status = os.stat(path)
    for database, log in list(_open_logs.values()):
        if os.path.samestat(database, status):
            return log
    return find_lock(path, LOGS)


def check_no_other_log(path: str) -> None:
    """Refuse a database that somebody is writing through another log than the one beside it."""
    # A writer may close, and another open, between the two halves of one look.
    for _ in range(_LOOKS):
        in_use, beside = _log_in_use(path), _log_inodes(path)
        if in_use is None or (beside and in_use == _byte_of(beside)):
            return
    raise _another_log(path)


def _another_log(path: str) -> Unavailable:
    return Unavailable(
        f"the store {path} is in use through a log that is not the one beside it. Its -wal or -shm "
        "file was deleted while it was open, or it is also open under another name, such as a hard "
        "link or a mount of the file alone. Restart the processes that have it open, on one path"
    )


class _OpenLog:
    """Tells whether the `-wal` file that was there at first still is, as cheaply as it can.

    Once a file's times have been read, Linux stamps its next write exactly, and the sync after that
    takes a third longer. The name that /proc gives for a descriptor changes when the file is moved
    or deleted, and asking for it reads no times.
    """

    def __init__(self, file: str) -> None:
        self._file = file
        self._descriptor = os.open(file, os.O_RDONLY)  # SQLite has no locks on this file to drop.
        self._inode = os.fstat(self._descriptor).st_ino
        self._link = f"/proc/self/fd/{self._descriptor}"

    def is_in_place(self) -> bool:
        try:
            if os.readlink(self._link) == self._file:
                return True
        except OSError:
            pass
        try:
            return os.stat(self._file).st_ino == self._inode
        except OSError:
            return False

    def is_replaced_by_one_in_use(self) -> bool:
        return not self.is_in_place() and sqlite_file.size_of(self._file) > 0

    def close(self) -> None:
        os.close(self._descriptor)


class SqliteWriter:
    """An open connection in WAL mode. Open it, commit and close it under the commit lock."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._status = os.stat(path)
        self.has_lost_log = False
        """A commit has found the log gone, so this connection must make no other."""
        self.next_mark = b""
        """Set by a commit that adds entries, for `confirm_commit` to write."""
        with contextlib.ExitStack() as closing:
            self.mark = MarkFile(path)
            closing.callback(self.mark.close)
            closing.callback(close_posix_descriptors)
            self.db = self._open(closing)
            inodes = _log_inodes(path)
            if inodes is None:
                raise log_replaced(path)
            self._inodes = inodes
            self._log = _OpenLog(path + "-wal")
            closing.callback(self._log.close)
            self._announce_log()
            closing.callback(_open_logs.pop, self)
            sqlite_file.migrate(path, self.db)
            self._schema_version = self.db.execute(queries("sqlite")["schema_version"]).fetchall()
            self.has_compiled = False
            """SQLite has compiled a statement since the last `check_not_restored`."""
            self.db.set_authorizer(self._note_compiling)
            self._closing = closing.pop_all()

    def _open(self, closing: contextlib.ExitStack) -> sqlite3.Connection:
        path = self._path
        guards = closing.enter_context(contextlib.ExitStack())
        self._guard = guard_log(path, guards, create=True)
        db = sqlite_file.connect(path, "mode=rw")
        closing.callback(db.close)
        if self._guard:
            # Without this lock, the last connection moves the log into the file as it closes.
            closing.callback(self._guard.release)
        if db.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
            raise StoreError(f"cannot use the store {path}: its file system does not support WAL")
        db.executescript(queries("sqlite")["settings"])
        db.execute(queries("sqlite")["header"]).fetchall()  # A read opens the log.
        if self._guard is None:  # The file may only now have come into WAL mode.
            self._guard = guard_log(path, guards, create=False)
            if self._guard:
                closing.callback(self._guard.release)
        self.guarded = self._guard is not None
        """Whether SQLite's other connections are kept from deleting the log."""
        return db

    def _announce_log(self) -> None:
        own = _byte_of(self._inodes)
        if self._guard:
            self._guard.hold(own)
            # Two names of one file have two commit locks, so their writers can open at once.
            if self._guard.held_by_another(LOGS) not in (None, own):
                raise _another_log(self._path)
        _open_logs[self] = self._status, own

    def has_current_log(self) -> bool:
        """Whether the log and its index are the ones that another process would open."""
        return not self.has_lost_log and _log_inodes(self._path) == self._inodes

    def renew_locks(self) -> bool:
        """Without guards, call this before each use. False if it is too late, and the log is gone.

        Raises `BlockingIOError` while another process is deleting the log or rebuilding its index.
        """
        try:
            renew_posix_lock(self._path, "", DATABASE_IN_USE)
            if not self.has_current_log():
                return False
            renew_posix_lock(self._path, "-shm", INDEX_IN_USE)
        except FileNotFoundError:
            return False
        if sqlite_file.size_of(self._path + "-shm") < _SMALLEST_INDEX_BYTES:
            raise BlockingIOError  # To touch the mapping of an emptied file would be fatal.
        return True

    def _note_compiling(self, *_: object) -> int:
        self.has_compiled = True
        return sqlite3.SQLITE_OK

    def check_not_restored(self) -> None:
        """Refuse a store that SQLite's backup API has rolled back under this connection.

        Such a restore changes the schema's version, so the next statement is compiled again.
        Waiting for that costs a call nothing, where asking each time would cost it a query.
        """
        version = self.db.execute(queries("sqlite")["schema_version"]).fetchall()
        if version != self._schema_version:
            checks.check_nothing_lost(self._path, self.db)
        self._schema_version, self.has_compiled = version, False

    def confirm_commit(self) -> None:
        """Check that the commit just made is in the store's files, and only then mark it."""
        mark, self.next_mark = self.next_mark, b""
        if not self._log.is_in_place():
            self.has_lost_log = True
            if not self._save_lost_log():
                raise log_replaced(self._path)
        if self.has_compiled:
            self.check_not_restored()
        if mark:
            self.mark.advance(mark)

    def close(self) -> None:
        with self._closing:
            if not self.guarded:
                with contextlib.suppress(OSError):
                    self.renew_locks()
            if not self.has_current_log():
                self._close_with_lost_log()

    def _save_lost_log(self) -> bool:
        """Move a log that somebody has deleted into the database, if that is safe.

        It is safe when the guards have kept other writers from starting a new log meanwhile.
        """
        if not self.guarded or self._log.is_replaced_by_one_in_use():
            return False
        ((had_to_wait, _, _),) = self.db.execute(queries("sqlite")["empty_log"])
        return not had_to_wait and os.path.samestat(os.stat(self._path), self._status)

    def _close_with_lost_log(self) -> None:
        """A plain close could copy this log over newer pages, and delete the log in its place.

        SQLite does neither while the process has a second connection, and a read-only connection
        does neither when it closes last.
        """
        with contextlib.suppress(sqlite3.Error, OSError):
            self._save_lost_log()
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(sqlite3.Error, UnicodeDecodeError):
                if not self.guarded:  # A guard already counts as a second connection.
                    second = sqlite_file.connect(self._path, "mode=ro")
                    stack.callback(second.close)
                    second.execute(queries("sqlite")["header"]).fetchall()
            self.db.close()


def log_replaced(path: str) -> Unavailable:
    return Unavailable(
        f"the log of the store {path} was deleted or replaced while in use, so the last commit "
        "may or may not be in the store"
    )
