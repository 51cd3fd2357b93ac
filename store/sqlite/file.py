"""A store's file: making it, reading it without a trace, and saying what is wrong with it.

Only SQLite and `sqlite_guard` ever open the database. Closing any other descriptor for it would
drop the POSIX locks of every connection in the process.
"""

from __future__ import annotations

import contextlib
import errno
import os
import re
import sqlite3
import stat
import time
from collections.abc import Callable
from typing import TypeVar
from urllib.parse import quote

from onceward.store import limits
from onceward.store.backend import Unavailable
from onceward.store.errors import StoreError
from onceward.store.sqlite import mark
from onceward.store.sqlite.guard import guard_log
from onceward.store.sqlite.locks import lock_folder, open_side_file
from onceward.store.statements import FORMAT_VERSION, check_version, migrations, queries

T = TypeVar("T")

FULL_CHECK_BYTES = 8 * 2**20
"""Up to this size, opening checks every page and index. That would make a larger file slow to open,
so its damage is reported by the read that meets it, and by an audit."""

BUSY_SECONDS = 0.1
"""How long SQLite itself waits for a lock before the store gets to look at its deadline."""

_CACHED_STATEMENTS = 256
_SETTLED_NS = 2 * 10**9
"""A file's time stamp is sure to show its next change once it is this old."""


def connect(path: str, options: str) -> sqlite3.Connection:
    return sqlite3.connect(
        f"file:{quote(os.fsencode(path))}?{options}",
        uri=True,
        timeout=BUSY_SECONDS,
        isolation_level=None,
        check_same_thread=False,
        cached_statements=_CACHED_STATEMENTS,
    )


def result_code(error: BaseException) -> int:
    """SQLite's primary result code for an error, or 0."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_busy(error: BaseException) -> bool:
    busy = result_code(error) in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_PROTOCOL)
    return busy or isinstance(error, BlockingIOError)


def is_damage(error: BaseException) -> bool:
    """Text that is not UTF-8 is damage too, which the sqlite3 module reports without a code."""
    return (
        result_code(error) == sqlite3.SQLITE_CORRUPT
        or isinstance(error, UnicodeDecodeError)
        or getattr(error, "sqlite_errorname", "") == "SQLITE_IOERR_SHORT_READ"
        or str(error).startswith(("Could not decode to UTF-8", "unsupported file format"))
    )


def exists(path: str) -> bool:
    """Whether `path` holds anything. An empty file does not, unless a store was made there."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        if not os.path.isdir(folder := os.path.dirname(path)):
            raise StoreError(
                f"cannot open the store {path}: the folder {folder} does not exist"
            ) from None
        return False
    if not stat.S_ISREG(status.st_mode):
        what = "a directory" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        raise StoreError(f"cannot open the store {path}: it is {what}")
    if _mount_of(path) != _mount_of(os.path.dirname(path)):
        raise StoreError(
            f"cannot use the store {path}: the file is mounted by itself, so the log and locks "
            "beside it would be hidden from other containers, and lost with this one. "
            "Mount the folder that holds it"
        )
    if status.st_size:
        return True
    used = os.path.exists(os.path.join(lock_folder(path), mark.FILE)) or size_of(path + "-wal")
    if used and not size_of(path):
        raise StoreError(f"the store {path} is truncated: it held a record and is now empty")
    return bool(used)


def _mount_of(name: str) -> str | None:
    """The id of the mount that holds a file or folder, where the system tells (Linux)."""
    if not hasattr(os, "O_PATH"):
        return None
    descriptor = os.open(name, os.O_PATH)  # Closing this kind of descriptor drops no lock.
    try:
        with open(f"/proc/self/fdinfo/{descriptor}") as details:
            found = re.search(r"^mnt_id:\s*(\d+)", details.read(), re.MULTILINE)
    except OSError:
        return None
    finally:
        os.close(descriptor)
    return found[1] if found else None


def create(path: str) -> None:
    """Put a whole new store at `path` in one step. The caller holds the commit lock."""
    draft = os.path.join(lock_folder(path), "new")
    # A log left by a deleted store would be replayed into this one.
    _remove(draft, draft + "-wal", draft + "-shm", path + "-wal", path + "-shm", path + "-journal")
    mark.clear(path)
    try:
        os.close(open_side_file(path, "new"))
        with contextlib.closing(connect(draft, "mode=rw")) as db:
            db.executescript(
                f"PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;"
                f"BEGIN; {migrations('sqlite')} COMMIT; PRAGMA journal_mode = WAL;"
            )
        _sync(draft)
        os.replace(draft, path)
    finally:
        _remove(draft)
    _sync(os.path.dirname(path))


def migrate(path: str, db: sqlite3.Connection) -> None:
    """Bring a store to the current format in one transaction. The caller holds the commit lock."""
    _, version, _, _ = db.execute(queries("sqlite")["header"]).fetchone()
    check_version(path, version)
    if version < FORMAT_VERSION:
        with db:
            db.executescript(f"BEGIN IMMEDIATE; {migrations('sqlite', version)}")


class Onlooker:
    """Reads a database without changing it or leaving a file behind.

    A read-only connection creates the log and its index when they are absent, and cannot remove
    them. So it is used only while they exist, and for one read at a time, which lets the last
    writer tidy up. Without them the file is complete: it is read as immutable, and the read is
    repeated if a writer turned up meanwhile.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._db: sqlite3.Connection | None = None
        self._stamp: tuple[int, ...] | None = None
        self._guards = contextlib.ExitStack()

    def look(self, work: Callable[[sqlite3.Connection], T], deadline: float) -> T:
        while True:
            stamp = self._stamp_at_rest()
            if self._db is None or stamp != self._stamp:
                self.close()
                if stamp is None:
                    self._guard_log()
                self._db = connect(self._path, "mode=ro&immutable=1" if stamp else "mode=ro")
                self._stamp = stamp
            keep = stamp is not None and time.time_ns() - stamp[0] > _SETTLED_NS
            try:
                result = work(self._db)
                if stamp is None or stamp == self._stamp_at_rest():
                    return result
            except (sqlite3.Error, StoreError, UnicodeDecodeError) as error:
                keep = False
                if not is_busy(error) and stamp == self._stamp_at_rest():
                    raise
            finally:
                if not keep:
                    self.close()
            if time.monotonic() > deadline:
                raise locked(self._path)

    def _guard_log(self) -> None:
        try:
            guard_log(self._path, self._guards, create=False)
        except OSError as error:
            # SQLite itself copes with an index that is absent, or that may only be read.
            if is_busy(error):
                self.close()
                raise

    def _stamp_at_rest(self) -> tuple[int, ...] | None:
        """What changes when the file does, or None while it has a log."""
        if size_of(self._path + "-wal"):
            return None
        status = os.stat(self._path)
        return status.st_ctime_ns, status.st_mtime_ns, status.st_size, status.st_ino

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None
        self._guards.close()


def locked(path: str) -> Unavailable:
    return Unavailable(
        f"the store {path} is locked: another connection has held it for more than "
        f"{limits.WAIT_SECONDS:g} seconds"
    )


def damaged(path: str, how: str) -> StoreError:
    return StoreError(f"the store {path} is damaged: {how}")


def check_access(path: str) -> None:
    """Refuse to write where SQLite would quietly settle for reading."""
    folder = os.path.dirname(path)
    effective = os.access in os.supports_effective_ids
    for what, name in (f"the folder {folder}", folder), ("the file", path):
        if os.path.exists(name) and not os.access(name, os.W_OK, effective_ids=effective):
            raise StoreError(f"cannot write the store {path}: {what} is read-only for this user")


def explain(path: str, error: Exception) -> StoreError:
    """Name the cause of an error from SQLite or the system."""
    code = result_code(error)
    number = error.errno if isinstance(error, OSError) else None
    if code == sqlite3.SQLITE_NOTADB:
        return StoreError(
            f"{path} is not an onceward store: it is a foreign file, or its header is truncated "
            "or damaged"
        )
    if is_damage(error):
        # The sqlite3 module quotes the text that it cannot decode, which may be private.
        how = str(error).partition(" with text ")[0]
        return StoreError(f"the store {path} is truncated or damaged: {how}")
    if code == sqlite3.SQLITE_FULL or number in (errno.ENOSPC, errno.EDQUOT):
        cause = "the disk is full"
    elif getattr(error, "sqlite_errorname", "") in ("SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE"):
        cause = "the disk is full or failing, or a quota or file size limit is reached"
    elif code == sqlite3.SQLITE_READONLY or number == errno.EROFS:
        cause = "the file or its folder is read-only"
    elif number in (errno.EACCES, errno.EPERM) or (
        code == sqlite3.SQLITE_CANTOPEN and os.path.exists(path) and not os.access(path, os.R_OK)
    ):
        cause = "permission is denied"
    else:
        return StoreError(f"cannot use the store {path}: {error}")
    return StoreError(f"cannot use the store {path}: {cause} ({error})")


def size_of(file: str) -> int:
    try:
        return os.stat(file).st_size
    except FileNotFoundError:
        return 0


def _remove(*files: str) -> None:
    for file in files:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(file)


def _sync(name: str) -> None:
    descriptor = os.open(name, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
