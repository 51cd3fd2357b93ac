"""A sender's lock on Postgres, and the connection that writes under it.

The lock is an advisory lock that the server drops when the sender's connection ends. On a direct
connection, the writing session holds it. Behind a pooler, a session's lock would stay on a server
connection that we do not own, and outlive us or vanish under us. There the lock belongs to a
transaction that stays open on a connection of its own, since a pooler cannot take a server
connection away in the middle of a transaction.
"""

from __future__ import annotations

import contextlib
import hashlib
import threading
import time
from collections.abc import Callable

import psycopg
from psycopg import errors

from onceward.store import limits
from onceward.store.postgres import session as postgres_session
from onceward.store.postgres.errors import LockMissing, PoolFull, is_lost
from onceward.store.postgres.session import Session, deadline
from onceward.store.postgres.url import Address

HEARTBEAT_SECONDS = 0.25
"""How often the lock's transaction speaks. A pooler may end one that idles, and we cannot ask how
soon it would."""

DIRECT_HEARTBEAT_SECONDS = 10.0
"""The same for an idle direct connection, since a load balancer may not count TCP keepalives."""

SPARE_WAIT_SHARE = 0.25
"""The share of `WAIT_SECONDS` for which a new lock may occupy a pool's last connection."""


def lock_key(sender: str) -> int:
    """The number of a sender's advisory lock. Every release must compute the same one."""
    return int.from_bytes(hashlib.sha256(sender.encode()).digest()[:8]) >> 1


class PostgresSender:
    """Keeps the writing connection and the sender's lock, and renews either when it is lost.

    Any thread may ask for the first session. After that, only the writer's thread uses this.
    """

    def __init__(self, address: Address, key: int, connect: Callable[[float], Session]) -> None:
        self._address = address
        self._key = key
        self._connect = connect
        self._connecting = threading.Lock()
        self._session: Session | None = None
        self._pooled_lock: _PooledLock | None = None
        self._next_heartbeat = 0.0

    def session(self) -> Session:
        """The writing session. Connects and takes the lock, if either is needed."""
        if self._session is not None:
            return self._session
        until = deadline()  # The wait behind another thread counts too.
        with self._connecting:
            while self._session is None:
                session = self._connect(until)
                try:
                    if self._take_lock(session, until):
                        self._session = session
                finally:
                    if self._session is not session:
                        session.close()
            return self._session

    def _take_lock(self, session: Session, until: float) -> bool:
        """False if the lock had to be given back, and there is time to try again."""
        if not session.pooled:
            session.run("take_lock", {"key": self._key})
            return True
        session.required_lock = self._key
        if self._pooled_lock is not None and not self._pooled_lock.ended.is_set():
            return True
        lock = _PooledLock(self._address, self._key, until)
        # If locks filled the whole pool, nobody could ever write again. So a sender keeps its lock
        # only once it has seen that the pool has another connection.
        soon = time.monotonic() + SPARE_WAIT_SHARE * limits.WAIT_SECONDS
        try:
            with session.atomically(min(soon, until)):
                self._pooled_lock = lock
        except BaseException as error:
            self._pooled_lock = None
            lock.release()
            if isinstance(error, PoolFull) and time.monotonic() < until:
                return False
            raise
        return True

    def recover_from(self, error: psycopg.Error) -> None:
        """Drop what a failed write has shown to be useless, so that `session` replaces it."""
        if isinstance(error, LockMissing):
            self._release_pooled_lock()
        # After a failover the old primary may answer, but only as a standby.
        stale = is_lost(error) or isinstance(error, LockMissing | errors.ReadOnlySqlTransaction)
        if stale or (self._session is not None and self._session.closed):
            self._close_session()

    def keep_lock(self) -> None:
        """Called while there is nothing to write. Takes the lock again if it was lost."""
        session = self._session
        if session is not None and not session.pooled:
            if session.has_news() or time.monotonic() > self._next_heartbeat:
                self._next_heartbeat = time.monotonic() + DIRECT_HEARTBEAT_SECONDS
                try:
                    session.run("ping")
                except psycopg.Error:
                    self._close_session()
        elif self._pooled_lock is not None and not self._pooled_lock.ended.is_set():
            return
        else:
            self._close_session()
        self.session()

    def disown(self) -> None:
        """In a forked child, drop both connections without a goodbye that would end them."""
        if self._pooled_lock is not None:
            self._pooled_lock.disown()
            self._pooled_lock = None
        if self._session is not None:
            self._session.disown()
        self._close_session()

    def close(self) -> None:
        """Release the lock now. The server would do so only some time after we have hung up."""
        if self._session is not None and not self._session.pooled:
            with contextlib.suppress(psycopg.Error):
                self._session.run("release_lock", {"key": self._key})
        self._close_session()
        self._release_pooled_lock()

    def _close_session(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()

    def _release_pooled_lock(self) -> None:
        lock, self._pooled_lock = self._pooled_lock, None
        if lock is not None:
            lock.release()


class _PooledLock:
    """An open transaction that holds the lock, and a thread that keeps it from looking idle.

    The thread is its own because the writer's may wait for long, for a row or for a standby. The
    transaction touches no table and keeps no snapshot, so it blocks neither vacuum nor a migration.
    """

    RELEASE_WAIT_SECONDS = 1.0

    def __init__(self, address: Address, key: int, until: float) -> None:
        self.ended = threading.Event()
        self._releasing = threading.Event()
        self._session = session = Session.open(address, until)
        try:
            # A pooler may take hours to notice that our host has vanished. The server notices
            # sooner, from the missing heartbeats.
            session.begin(until, idle_seconds=postgres_session.SILENCE_SECONDS)
            session.run_as_text("take_lock_for_transaction", key=key)
        except BaseException:
            session.close()
            raise
        with contextlib.suppress(RuntimeError):  # No thread starts while Python exits.
            threading.Thread(target=self._hold, name="onceward-lock", daemon=True).start()

    def _hold(self) -> None:
        try:
            with contextlib.suppress(psycopg.Error):
                while not self._releasing.wait(HEARTBEAT_SECONDS):
                    self._session.run_as_text("ping")
                self._session.rollback()
        finally:
            self._session.close()
            self.ended.set()

    def release(self) -> None:
        self._releasing.set()
        self.ended.wait(self.RELEASE_WAIT_SECONDS)

    def disown(self) -> None:
        # Not closed as well, since the fork may have caught the thread inside libpq.
        self._session.disown()
