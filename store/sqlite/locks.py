"""The locks beside a SQLite store: one around commits, and one for each sender.

They use flock, which belongs to an open file and not to a process. So two stores in one process
exclude each other, and closing one descriptor does not drop the lock of another.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import threading
import time

from onceward.store.interface import Liveness
from onceward.store.sqlite.guard import SENDERS, LockDescriptor, Span, byte_for, find_lock

TURNS_WITHOUT_QUEUEING = 8
"""How many commits in a row may take a free lock without looking for a process that waits."""

_POLL_SECONDS = 0.002
_SENDER = re.compile(r"[0-9a-f]{32}")


def lock_folder(path: str) -> str:
    return path + "-locks"


def make_lock_folder(path: str) -> None:
    with contextlib.suppress(FileExistsError):
        os.mkdir(lock_folder(path), 0o700)
        _give_to_owner(lock_folder(path), path)


def open_side_file(path: str, name: str) -> int:
    """Open a file in the lock folder, creating it for the store's owner alone."""
    file = os.path.join(lock_folder(path), name)
    descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    _give_to_owner(descriptor, path)
    return descriptor


def _give_to_owner(side_file: int | str, path: str) -> None:
    """An operator's command under sudo must not lock the store's owner out."""
    if os.geteuid() == 0:
        with contextlib.suppress(OSError):
            owner = os.stat(path)
            os.chown(side_file, owner.st_uid, owner.st_gid)


def _is_file(name: str, status: os.stat_result) -> bool:
    """Whether a name still leads to the file that `status` was taken from."""
    try:
        return os.stat(name).st_ino == status.st_ino
    except (FileNotFoundError, NotADirectoryError):
        return False


def _try_lock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class CommitLock:
    """Lets one connection at a time commit or checkpoint. One thread at a time may use it.

    A waiter holds the file `queue` until it has the file `commit`, so a busy process that has just
    let go cannot keep getting back in first. flock has no timeout, so a spare thread does the
    waiting, and lets go again if the lock is no longer wanted when it comes.
    """

    def __init__(self, path: str) -> None:
        self._commit = open_side_file(path, "commit")
        try:
            self._queue = open_side_file(path, "queue")
        except OSError:
            os.close(self._commit)
            raise
        self._file = os.path.join(lock_folder(path), "commit")
        self._free_turns = 0
        self._changed = threading.Condition()
        self._waiting = self._wanted = self._closed = False
        self._error: OSError | None = None

    def is_in_place(self) -> bool:
        """False once the file has been deleted or replaced, after which it keeps nobody out."""
        return _is_file(self._file, os.fstat(self._commit))

    def look_ahead(self) -> None:
        """If the next `acquire` would look for a waiting process, do that now to keep it short."""
        if self._free_turns:
            return
        with self._changed:
            if not self._waiting and _try_lock(self._queue):
                fcntl.flock(self._queue, fcntl.LOCK_UN)
                self._free_turns = TURNS_WITHOUT_QUEUEING

    def acquire(self, deadline: float) -> bool:
        if self._free_turns and _try_lock(self._commit):
            self._free_turns -= 1
            return True
        self._free_turns = 0
        with self._changed:
            if not self._waiting:
                if self._take_if_nobody_waits():
                    self._free_turns = TURNS_WITHOUT_QUEUEING
                    return True
                try:
                    threading.Thread(target=self._wait, name="onceward-lock", daemon=True).start()
                except RuntimeError:  # No thread can start while the interpreter shuts down.
                    return self._poll(deadline)
                self._waiting = True
            self._wanted = True
            try:
                taken = self._changed.wait_for(
                    lambda: not self._waiting, deadline - time.monotonic()
                )
            finally:
                self._wanted = False
            if taken and self._error:
                raise self._error
            return taken

    def release(self) -> None:
        fcntl.flock(self._commit, fcntl.LOCK_UN)

    def _take_if_nobody_waits(self) -> bool:
        if not _try_lock(self._queue):
            return False
        try:
            return _try_lock(self._commit)
        finally:
            fcntl.flock(self._queue, fcntl.LOCK_UN)

    def _poll(self, deadline: float) -> bool:
        while not _try_lock(self._commit):
            if time.monotonic() > deadline:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def _wait(self) -> None:
        self._error = None
        try:
            fcntl.flock(self._queue, fcntl.LOCK_EX)
            try:
                fcntl.flock(self._commit, fcntl.LOCK_EX)
            finally:
                fcntl.flock(self._queue, fcntl.LOCK_UN)
        except OSError as error:
            self._error = error
        with self._changed:
            self._waiting = False
            self._changed.notify()
            if not self._wanted:
                self.release()
            if self._closed:
                self.disown()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            if not self._waiting:
                self.disown()

    def disown(self) -> None:
        """Close the files without unlocking them, which a forked child would do for its parent."""
        os.close(self._commit)
        os.close(self._queue)


class SenderLock:
    """Shows that a sender lives. Make it under the commit lock.

    It is a locked file in the lock folder. Where the system allows, it is also a lock on a byte of
    the database, which still shows the sender after somebody has deleted that folder.
    """

    def __init__(self, path: str, sender: str) -> None:
        folder = lock_folder(path)
        for name in filter(_SENDER.fullmatch, os.listdir(folder)):
            with contextlib.suppress(OSError):
                if name == sender or not _is_locked(os.path.join(folder, name)):
                    os.unlink(os.path.join(folder, name))
        self._file = os.path.join(folder, sender)
        self._guard: LockDescriptor | None = None
        self._descriptor = open_side_file(path, sender)
        self._status = os.fstat(self._descriptor)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._guard = LockDescriptor.open(path)
            if self._guard:
                self._guard.hold(_byte_of(sender))
        except OSError:
            self.close()
            raise

    def is_in_place(self) -> bool:
        """False once the file has been deleted or replaced."""
        return _is_file(self._file, self._status)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self.is_in_place():
                os.unlink(self._file)
        os.close(self._descriptor)
        if self._guard:
            self._guard.close()

    def disown(self) -> None:
        os.close(self._descriptor)
        if self._guard:
            self._guard.disown()


def _byte_of(sender: str) -> Span:
    return byte_for(int(sender, 16), SENDERS)


def sender_liveness(path: str, sender: str) -> Liveness:
    alive = _SENDER.fullmatch(sender) and (
        _is_locked(os.path.join(lock_folder(path), sender)) or find_lock(path, _byte_of(sender))
    )
    return Liveness.ALIVE if alive else Liveness.DEAD


def _is_locked(file: str) -> bool:
    try:
        descriptor = os.open(file, os.O_RDONLY)
    except FileNotFoundError:
        return False
    try:
        # Shared, so that two askers do not take each other for the sender.
        return not _try_lock(descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)
