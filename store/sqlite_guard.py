"""Locks on a SQLite store's own files that nothing else in the process can drop.

SQLite uses POSIX locks, and a process loses all of those on a file when it closes any descriptor
for it. After a search tool has read the file, the next connection to close would take itself for
the last one, and delete a log that is still in use. Linux also has locks that belong to one open
file description. They conflict with POSIX locks, and only their own descriptor releases them.

All the locks here are shared ones. Two repeat locks that SQLite holds anyway. The others lie far
past the end of the database, and say by their offset who uses it, whatever has become of the files
beside it. Where the system has no such locks, nothing is held and nobody is found.
"""

from __future__ import annotations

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

_WHOLE_FILE = Span(0, 0)
_FLOCK = struct.Struct("hhqqi4x")  # Linux's struct flock: type, whence, start, length and pid.

_idle: list[Guard] = []
"""Descriptors that hold no lock, and cannot be closed yet. See `Guard.close`."""
_idle_lock = threading.Lock()


def byte_for(number: int, within: Span) -> Span:
    return Span(within.start + number % within.length)


class Guard:
    """A descriptor for the database or its `-shm` file, through which locks are held and seen."""

    def __init__(self, file: str, in_use: Span) -> None:
        self._descriptor = os.open(file, os.O_RDONLY | os.O_NONBLOCK)
        self._status = os.fstat(self._descriptor)
        self._in_use = in_use

    @classmethod
    def open(cls, file: str, in_use: Span = DATABASE_IN_USE) -> Guard | None:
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


def find_lock(path: str, span: Span) -> Span | None:
    """One of the locks that anybody, this process included, holds within `span` of a database."""
    try:
        guard = Guard.open(path)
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
