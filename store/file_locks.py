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

from .journal import Liveness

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
        self._free_turns = 0
        self._changed = threading.Condition()
        self._waiting = self._wanted = self._closed = False
        self._error: OSError | None = None

    def look_ahead(self) -> None:
        """If it is time to look for a waiter, do that now, and spare `acquire` the system calls."""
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
    """A file that is locked for as long as its sender lives. Make it under the commit lock."""

    def __init__(self, path: str, sender: str) -> None:
        folder = lock_folder(path)
        for name in filter(_SENDER.fullmatch, os.listdir(folder)):
            with contextlib.suppress(OSError):
                if sender_liveness(path, name) is Liveness.DEAD:
                    os.unlink(os.path.join(folder, name))
        self._file = os.path.join(folder, sender)
        self._descriptor = open_side_file(path, sender)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._file)
        self.disown()

    def disown(self) -> None:
        os.close(self._descriptor)


def sender_liveness(path: str, sender: str) -> Liveness:
    if not _SENDER.fullmatch(sender):
        return Liveness.DEAD
    try:
        descriptor = os.open(os.path.join(lock_folder(path), sender), os.O_RDONLY)
    except FileNotFoundError:
        return Liveness.DEAD
    try:
        # Shared, so that two askers do not take each other for the sender.
        return Liveness.DEAD if _try_lock(descriptor, fcntl.LOCK_SH) else Liveness.ALIVE
    finally:
        os.close(descriptor)
