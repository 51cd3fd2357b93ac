"""Locks on a SQLite store's own files that nothing else in the process can drop.

SQLite uses POSIX locks, and a process loses all of those on a file when it closes any descriptor
for it. After a search tool has read the file, the next connection to close would take itself for
the last one, and delete a log that is still in use. Linux also has locks that belong to one open
file description. They conflict with POSIX locks, and only their own descriptor releases them.

Two of the locks here repeat ones that SQLite holds anyway. The others are on bytes far past the end
of the database. Each byte stands for a sender or a log, so other processes can see who uses the
store even after the files beside it were deleted.

On a system without these locks, this module holds none and finds none. A writer there calls
`renew_posix_lock` before each use instead.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import struct
import sys
import threading
from typing import NamedTuple

SUPPORTED = sys.platform == "linux" and hasattr(fcntl, "F_OFD_SETLK")


class Span(NamedTuple):
    """A range of bytes to lock. A length of 0 has no end."""

    start: int
    length: int = 1


DATABASE_IN_USE = Span(2**30 + 2, 510)
"""SQLite's shared lock on the database. Only a connection that can exclude it deletes the log."""

INDEX_IN_USE = Span(128)
"""SQLite's lock on the `-shm` file. A connection that finds it free empties that file."""

LOGS = Span(2**61, 2**60)
"""Each connection that writes locks the byte that stands for its log."""

SENDERS = Span(2**62, 2**60)
"""Each sender locks the byte that stands for its name."""

_WAL_MODE_AT, _WAL_MODE = 18, b"\x02"  # In the database's header.
_INDEX_HEADER_BYTES = 96
_WHOLE_FILE = Span(0, 0)
_FLOCK = struct.Struct("hhqqi4x")  # Linux's struct flock: type, whence, start, length and pid.

_idle: list[LockDescriptor] = []
"""Descriptors that hold no lock, and cannot be closed yet. See `LockDescriptor.close`."""
_posix_descriptors: dict[tuple[int, int], tuple[int, str]] = {}
"""By device and inode, each descriptor of `renew_posix_lock` with the log of its database."""
_idle_lock = threading.Lock()


def byte_for(number: int, within: Span) -> Span:
    return Span(within.start + number % within.length)


class LockDescriptor:
    """A descriptor for the database or its `-shm` file, through which locks are held and seen."""

    def __init__(self, file: str, in_use: Span) -> None:
        access = os.O_RDWR if in_use == INDEX_IN_USE else os.O_RDONLY
        self._descriptor = os.open(file, access | os.O_NONBLOCK | os.O_NOFOLLOW)
        self._status = os.fstat(self._descriptor)
        self._in_use = in_use

    @classmethod
    def open(cls, file: str, in_use: Span = DATABASE_IN_USE) -> LockDescriptor | None:
        """A guard that holds nothing yet, or None if the system has no such locks.

        `in_use` is what SQLite keeps locked in this file for as long as it has it open.
        """
        if not SUPPORTED:
            return None
        status = os.stat(file)
        with _idle_lock:
            for guard in _idle:
                if os.path.samestat(guard._status, status):
                    _idle.remove(guard)
                    return guard
        return cls(file, in_use)

    def hold(self, span: Span) -> bool:
        """False if the file system has no such locks. Raises `BlockingIOError` on a conflict."""
        return self._control("F_OFD_SETLK", fcntl.F_RDLCK, span) is not None

    def hold_index(self) -> None:
        """Take `INDEX_IN_USE` before SQLite does, and so also do its duty as the first to come.

        An index that nobody has open may be left from before a power cut. Clearing its header has
        SQLite build it again from the log.
        """
        try:
            self._control("F_OFD_SETLK", fcntl.F_WRLCK, INDEX_IN_USE)
        except BlockingIOError:
            pass
        else:
            if os.fstat(self._descriptor).st_size:
                os.pwrite(self._descriptor, bytes(_INDEX_HEADER_BYTES), 0)
        self.hold(INDEX_IN_USE)

    def is_in_wal_mode(self) -> bool:
        return os.pread(self._descriptor, 1, _WAL_MODE_AT) == _WAL_MODE

    def held_by_another(self, span: Span) -> Span | None:
        """One of the locks within `span` that are not this guard's."""
        answer = self._control("F_OFD_GETLK", fcntl.F_WRLCK, span)
        if answer is None:
            return None
        kind, _, start, length, _ = _FLOCK.unpack(answer)
        return None if kind == fcntl.F_UNLCK else Span(start, length)

    def _control(self, command: str, kind: int, span: Span) -> bytes | None:
        request = _FLOCK.pack(kind, os.SEEK_SET, *span, 0)
        try:
            return fcntl.fcntl(self._descriptor, getattr(fcntl, command), request)
        except OSError as error:
            if error.errno in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.EOVERFLOW):
                return None
            raise

    def release(self) -> None:
        self._control("F_OFD_SETLK", fcntl.F_UNLCK, _WHOLE_FILE)

    def close(self) -> None:
        """Release the locks now, and the descriptor once nobody has the database open.

        Closing it sooner would drop the POSIX locks of any other connection in this process, such
        as the application's own. Until then it waits for the next guard on the same file.
        """
        self.release()
        with _idle_lock:
            _idle.append(self)
            for guard in [each for each in _idle if not each.held_by_another(each._in_use)]:
                _idle.remove(guard)
                guard.disown()

    def disown(self) -> None:
        """Close the descriptor without unlocking, which a forked child would do for its parent."""
        os.close(self._descriptor)


def guard_log(path: str, closing: contextlib.ExitStack, *, create: bool) -> LockDescriptor | None:
    """Keep others from deleting a database's log or emptying its index, until `closing` closes.

    Call it before SQLite opens the log, so that no moment is unguarded. `create` makes the index
    if there is none. Gives the guard on the database, or None if there can be no guards: the system
    has none, or the database is not in WAL mode, which SQLite could not change under one.
    """
    database = LockDescriptor.open(path)
    if database is None:
        return None
    closing.callback(database.close)
    if not database.is_in_wal_mode() or not database.hold(DATABASE_IN_USE):
        return None
    if create:
        with contextlib.suppress(FileExistsError):
            # SQLite gives an empty one the database's mode and owner.
            os.close(os.open(path + "-shm", os.O_CREAT | os.O_EXCL, 0o600))
    index = LockDescriptor.open(path + "-shm", INDEX_IN_USE)
    assert index is not None
    closing.callback(index.close)
    index.hold_index()
    return database


def renew_posix_lock(path: str, suffix: str, span: Span) -> None:
    """Take one of SQLite's locks again, in case the process has lost it. SQLite releases it.

    Raises `BlockingIOError` while another process is acting on its absence.
    """
    status = os.stat(path + suffix)
    key = status.st_dev, status.st_ino
    with _idle_lock:
        if key not in _posix_descriptors:
            _posix_descriptors[key] = os.open(path + suffix, os.O_RDONLY), path + "-wal"
        descriptor, _ = _posix_descriptors[key]
        fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB, span.length, span.start)


def close_posix_descriptors() -> None:
    """Close those whose database has no log, and so no connection that could lose a lock."""
    with _idle_lock:
        for key, (descriptor, log) in list(_posix_descriptors.items()):
            if not os.path.exists(log):
                del _posix_descriptors[key]
                os.close(descriptor)


def find_lock(path: str, span: Span) -> Span | None:
    """One of the locks that anybody, this process included, holds within `span` of a database."""
    try:
        guard = LockDescriptor.open(path)
    except FileNotFoundError:
        return None
    if guard is None:
        return None
    try:
        return guard.held_by_another(span)
    finally:
        guard.close()


def _forget_in_child() -> None:
    """A lock that a child took through an inherited descriptor would be its parent's too."""
    global _idle_lock
    _idle_lock = threading.Lock()
    while _idle:
        _idle.pop().disown()


os.register_at_fork(after_in_child=_forget_in_child)
