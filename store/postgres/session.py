"""One Postgres connection, direct or through a pooler: its settings and its bounds on waiting."""

from __future__ import annotations

import contextlib
import os
import select
import socket
import time
from collections.abc import Generator, Iterator
from typing import Any, Self

import psycopg
from psycopg.pq import TransactionStatus

from onceward.store import limits
from onceward.store.backend import Row
from onceward.store.postgres.errors import LockMissing, NotReplicated, PoolFull, is_lost
from onceward.store.postgres.settings import for_connecting
from onceward.store.postgres.url import Address
from onceward.store.statements import queries

SILENCE_SECONDS = 60.0
"""How long one side may leave the other waiting for a word before the connection counts as lost."""

STALLED_TRANSACTION_SECONDS = 5.0
"""The server rolls back a transaction whose process is frozen for this long between two statements.

That is less than `WAIT_SECONDS`, so that those who wait for its rows get their turn.
"""

LEAST_POOL_WAIT_SECONDS = 0.5
"""Even past its deadline, a connection gets this long before its pool is called full."""


def deadline() -> float:
    """When a wait that begins now has to end, on the monotonic clock."""
    return time.monotonic() + limits.WAIT_SECONDS


class Session(psycopg.Connection[Row]):
    """A connection on which each statement is a transaction, unless it is inside `atomically`.

    A pooler may give each transaction another of its server connections, and gives the same ones to
    the application. So behind a pooler nothing may outlive a transaction: each one makes its own
    settings, and no statement is prepared. A direct connection does both once, which is faster.
    """

    pooled = False
    has_standby = False
    """Whether the server's commits waited for a synchronous standby when this session began."""
    required_lock: int | None = None
    """Behind a pooler, the key of a lock that another connection must hold for this one to work."""

    _allowed_silence: float | None = None
    _hung_up = False
    _standby_skipped = False

    @classmethod
    def open(cls, address: Address, until: float) -> Self:
        """Connect, and raise `PoolFull` if a pooler has no server for us by the time `until`."""
        session = cls.connect(**for_connecting(address.settings), autocommit=True)
        try:
            with session._waiting_for_pool(until):
                pid, session.has_standby = session.run_as_text("greeting")
            # A server tells a new client its process id. A pooler has no one server to speak for
            # the client, so it makes a number up. Its mode cannot be seen, so we assume the worst.
            session.pooled = pid != session.info.backend_pid
            if session.pooled:
                session.prepare_threshold = None
            else:
                session.run_as_text("settings", **_settings(SILENCE_SECONDS), local=False)
        except BaseException:
            session.close()
            raise
        session.add_notice_handler(session._hear)
        return session

    def run(self, query: str, parameters: dict[str, Any] | None = None) -> list[Row]:
        """Run a named query. Raises `NotReplicated` if its commit did not wait for the standby."""
        if self.pooled and self.pgconn.transaction_status == TransactionStatus.IDLE:
            with self.atomically():
                return self.run(query, parameters)
        rows = self.execute(queries("postgres")[query], parameters, binary=True).fetchall()
        self._check_replicated()
        return rows

    def run_as_text(self, *names: str, **parameters: object) -> Row:
        """Run named queries in one round trip, and give the first row of the last.

        Unlike `run`, this leaves an open transaction with no snapshot that would hold vacuum back.
        """
        with psycopg.ClientCursor(self) as cursor:
            cursor.execute("; ".join(queries("postgres")[name] for name in names), parameters)
            while cursor.nextset():
                pass
            return cursor.fetchone() or ()

    def begin(self, until: float, idle_seconds: float) -> None:
        """Open a transaction, which the server ends if it hears nothing for `idle_seconds`.

        This is where a pooler makes us wait. It is a round trip of its own so that a full pool can
        be told from a slow commit, and leaves no doubt about what was written.
        """
        key = self.required_lock
        names = ["begin", "settings"] if key is None else ["begin", "settings", "lock_is_free"]
        with self._waiting_for_pool(until) if self.pooled else contextlib.nullcontext():
            last = self.run_as_text(*names, **_settings(idle_seconds), local=True, key=key)
        if key is not None and last[0]:
            raise LockMissing("the server does not see this process's sender lock")

    @contextlib.contextmanager
    def atomically(self, until: float | None = None) -> Iterator[None]:
        """One transaction around the block. `until` ends the wait for a pooler's server."""
        try:
            self.begin(until or deadline(), STALLED_TRANSACTION_SECONDS)
            yield
        except BaseException:
            with contextlib.suppress(psycopg.Error):
                self.rollback()
            raise
        self.commit()
        self._check_replicated()

    def _hear(self, notice: psycopg.errors.Diagnostic) -> None:
        # When someone cancels the wait for a standby, the server reports success and only warns.
        # The warning's text is translated and its code is generic, so we go by where it comes from.
        if notice.source_file == "syncrep.c" and notice.severity_nonlocalized == "WARNING":
            self._standby_skipped = True

    def _check_replicated(self) -> None:
        if self._standby_skipped:
            self._standby_skipped = False
            raise NotReplicated("the wait for its synchronous standby was cancelled")

    @contextlib.contextmanager
    def _waiting_for_pool(self, until: float) -> Iterator[None]:
        """Around a trivial statement, whose answer can only be late for want of a server."""
        self._allowed_silence = max(until - time.monotonic(), LEAST_POOL_WAIT_SECONDS)
        try:
            yield
        except psycopg.Error as error:
            if self._hung_up:
                raise PoolFull(f"no answer within {limits.WAIT_SECONDS:g} seconds") from None
            if "query_wait_timeout" in str(error):  # PgBouncer gave up before we did.
                raise PoolFull("the pooler's query_wait_timeout has passed") from None
            raise
        finally:
            self._allowed_silence = None

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        """Keepalives notice a dead host, but not a frozen server or a proxy that went quiet."""
        try:
            return super().wait(self._until_silence(gen), *arguments, **options)
        except psycopg.Error as error:
            if self._hung_up:
                self.close()
                cause = f"no answer for {SILENCE_SECONDS:g} seconds"
            elif self.closed and not is_lost(error):
                # psycopg reports a session that ends during COMMIT as a fault of its own.
                cause = f"the connection was lost ({error})"
            else:
                raise
            raise psycopg.OperationalError(cause) from None

    def _until_silence(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        heard = time.monotonic()
        try:
            wanted = next(steps)
            while True:
                ready = yield wanted
                if ready:
                    heard = time.monotonic()
                elif time.monotonic() - heard > (self._allowed_silence or SILENCE_SECONDS):
                    self._hang_up()
                wanted = steps.send(ready)
        except StopIteration as end:
            return end.value

    def _hang_up(self) -> None:
        self._hung_up = True
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(self.fileno())) as line:
            line.shutdown(socket.SHUT_RDWR)

    def has_news(self) -> bool:
        """Whether the server spoke out of turn, as it does when it ends a session."""
        if not hasattr(select, "poll"):
            return bool(select.select([self.fileno()], [], [], 0)[0])
        watch = select.poll()
        watch.register(self.fileno(), select.POLLIN)
        return bool(watch.poll(0))

    def disown(self) -> None:
        """Cut a forked child's copy off from the server, so that the parent's session goes on."""
        if not self.closed:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno(), inheritable=False)


def _settings(idle_seconds: float) -> dict[str, str]:
    return {
        "lock_timeout_ms": str(int(limits.WAIT_SECONDS * 1000)),
        "idle_timeout_ms": str(int(idle_seconds * 1000)),
    }
