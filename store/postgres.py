"""The Postgres backend: one session that holds the sender's lock, and a pool for reading."""

from __future__ import annotations

import contextlib
import hashlib
import queue
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import psycopg
from psycopg import errors
from psycopg_pool import ConnectionPool

from . import limits
from .backend import Append, Backend, Commit, Mode, Row, Unavailable, Worker
from .errors import StoreError
from .journal import Entry, Liveness
from .postgres_session import Session, settings
from .postgres_url import Address

T = TypeVar("T")

UPKEEP_SECONDS = 0.1
"""How often an idle sender looks whether it still has its connection. That sends nothing."""

FIRST_PAUSE_SECONDS = 0.02
LONGEST_PAUSE_SECONDS = 0.5
"""The pause between attempts to reconnect doubles from the one to the other."""

_POOL_CLOSE_SECONDS = 1.0
_COMING_BACK = "the database system is"
"""Starting up, shutting down or in recovery. A refused connection carries no SQLSTATE."""


class PostgresBackend(Backend):
    """Every write goes through the session that holds the lock, so none can land without it."""

    readers = 2

    def __init__(self, address: Address, mode: Mode) -> None:
        super().__init__(str(address), mode)
        self._address = address
        self._connecting = threading.Lock()
        self._opened = False
        self._session: Session | None = None
        self._pool: ConnectionPool[Session] | None = None
        self._next_upkeep = 0.0

    def start_worker(self, exclusively: Callable[[Callable[[], None]], None] | None) -> Worker:
        return _Thread((lambda: exclusively(self._keep_lock)) if exclusively else None)

    def prepare(self, batch: Sequence[Append]) -> Commit:
        self.check_writable()
        return lambda: self._write(lambda session, again: _append(session, batch, again))

    def change(self, query: str, **parameters: object) -> bool:
        def work(session: Session, again: bool) -> bool:
            if session.run(query, parameters):
                return True
            return again and query == "delete" and not session.run("exists", parameters)

        return self._write(work)

    def remove_payloads(self, run: str, through: int, bodies: Mapping[int, bytes]) -> None:
        self.change("erase", run=run, through=through, at=[*bodies], bodies=[*bodies.values()])

    def scrub(self) -> None:
        """Old row versions, the server's log and its backups are the server's to clear."""
        self.check_writable()

    def select(self, query: str, **parameters: object) -> list[Row]:
        def attempt() -> list[Row]:
            pool = self._pool or self._open_pool()
            try:
                session = pool.getconn(timeout=limits.WAIT_SECONDS)
                try:
                    return session.run(query, parameters)
                finally:
                    pool.putconn(session)
            except psycopg.Error as error:
                if _is_passing(error):
                    # Its other connections are stale too, and it would be slow to replace them.
                    self._close_pool(pool)
                raise

        return self._retrying(attempt)

    def liveness(self, sender: str) -> Liveness:
        return Liveness.ALIVE if self.select("holds_lock", key=_key(sender)) else Liveness.LOST

    def _write(self, work: Callable[[Session, bool], T]) -> T:
        """Run `work`, telling it whether an earlier attempt may have been committed."""
        again = False

        def attempt() -> T:
            nonlocal again
            session = self._session or self._open_session()
            try:
                return work(session, again)
            except psycopg.Error as error:
                again = again or session.closed or _is_lost(error)
                # After a failover the old primary may answer, but only as a standby.
                if _is_passing(error) or isinstance(error, errors.ReadOnlySqlTransaction):
                    self._close_session()
                raise

        try:
            return self._retrying(attempt)
        except StoreError as error:
            if not again:
                raise
            raise Unavailable(
                f"{error}; a connection was lost during a write, which may have been committed"
            ) from None

    def _retrying(self, attempt: Callable[[], T]) -> T:
        deadline = None
        pause = FIRST_PAUSE_SECONDS
        while True:
            try:
                return attempt()
            except psycopg.Error as error:
                deadline = deadline or time.monotonic() + limits.WAIT_SECONDS
                # At the first connection a fault is more likely a wrong URL than a restart.
                hopeful = _is_passing(error) and (self._opened or _COMING_BACK in str(error))
                if not hopeful or time.monotonic() > deadline:
                    raise self._explain(error) from None
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)

    def _explain(self, error: psycopg.Error) -> StoreError:
        # Not the server's detail lines, which can quote a row.
        cause = error.diag.message_primary or " ".join(str(error).split())
        if isinstance(error, errors.LockNotAvailable):
            return Unavailable(
                f"the store {self.location} is locked: another session has held it for more than "
                f"{limits.WAIT_SECONDS:g} seconds"
            )
        if _is_passing(error):
            return Unavailable(f"cannot reach the store {self.location}: {cause}")
        if isinstance(error, errors.DiskFull):
            cause = f"the disk is full ({cause})"
        return StoreError(f"cannot use the store {self.location}: {cause}")

    def _connect(self) -> None:
        """Check the server and its schema, and take the sender's lock if it is not held."""
        session = Session.connect(**settings(self._address))
        try:
            session.configure()
            # A store that vanishes under a running process is not quietly made anew.
            session.require_store(self.location, "write" if self._opened else self.mode)
            if self.mode != "read" and self._session is None:
                session.run("take_lock", {"key": _key(self.sender)})
                self._session = session
            self._opened = True
        finally:
            if self._session is not session:
                session.close()

    def _open_session(self) -> Session:
        with self._connecting:
            if self._session is None:
                self._connect()
            assert self._session is not None
            return self._session

    def _open_pool(self) -> ConnectionPool[Session]:
        with self._connecting:
            if self._pool is None:
                # A pool connects in the background, and would report every fault as a timeout.
                self._connect()
                self._pool = ConnectionPool(
                    connection_class=Session,
                    kwargs=settings(self._address),
                    configure=Session.configure,
                    min_size=1,
                    max_size=self.readers,
                    num_workers=1,
                    name="onceward",
                    open=True,
                )
            return self._pool

    def _keep_lock(self) -> None:
        """Take the lock again as soon as it is lost, since a tool may still be running."""
        if self.mode == "read" or not self._opened or time.monotonic() < self._next_upkeep:
            return
        if self._session is not None and self._session.has_news():
            try:
                self._session.run("ping")
            except psycopg.Error:
                self._close_session()
        if self._session is None:
            try:
                self._open_session()
            except (psycopg.Error, StoreError):
                self._next_upkeep = time.monotonic() + LONGEST_PAUSE_SECONDS

    def _close_session(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()

    def _close_pool(self, pool: ConnectionPool[Session] | None) -> None:
        with self._connecting:
            if pool is None or pool is not self._pool:
                return
            self._pool = None
        pool.close(timeout=_POOL_CLOSE_SECONDS)

    def rest(self) -> None:
        self._close_pool(self._pool)

    def disown(self) -> None:
        if self._session is not None:
            self._session.disown()
        self._session = None

    def close(self) -> None:
        self._opened = False
        self.rest()
        if self._session is not None:
            # The server would release it only some time after the connection has closed.
            with contextlib.suppress(psycopg.Error):
                self._session.run("release_lock", {"key": _key(self.sender)})
        self._close_session()


class _Thread:
    """A worker that calls `when_idle` whenever it has had no job for a while."""

    def __init__(self, when_idle: Callable[[], None] | None) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._when_idle = when_idle
        threading.Thread(target=self._serve, name="onceward-postgres", daemon=True).start()

    def post(self, job: Callable[[], None]) -> None:
        self._jobs.put(job)

    def retire(self) -> None:
        self._jobs.put(None)

    def _serve(self) -> None:
        while True:
            try:
                job = self._jobs.get(timeout=UPKEEP_SECONDS if self._when_idle else None)
            except queue.Empty:
                job = self._when_idle
            if job is None:
                return
            job()


def _key(sender: str) -> int:
    return int.from_bytes(hashlib.sha256(sender.encode()).digest()[:8]) >> 1


def _is_lost(error: psycopg.Error) -> bool:
    """A lost or refused connection, or a server on its way down."""
    if error.sqlstate is None:
        return isinstance(error, psycopg.OperationalError)
    return error.sqlstate.startswith(("08", "57P"))


def _is_passing(error: psycopg.Error) -> bool:
    return _is_lost(error) or isinstance(error, errors.DeadlockDetected)


def _append(session: Session, batch: Sequence[Append], again: bool) -> list[bool]:
    """Append, and with `again`, count as landed what an earlier attempt wrote.

    An earlier attempt that is still committing holds its runs' rows, so this one waits for it. One
    that reaches the server later still finds its positions taken.
    """
    try:
        landed = _commit(session, batch)
    except errors.UniqueViolation:
        # A second authorization undoes the whole commit, so each append needs one of its own.
        if len(batch) == 1:
            landed = [False]
        elif again:
            return [_append(session, [append], again)[0] for append in batch]
        else:
            raise  # The lane splits the batch, and keeps each outcome if a later one fails.
    if again:
        counted = set()
        for index, append in enumerate(batch):
            run, _, entries = append.parts[0]  # The other parts landed if this one did.
            last = entries[-1]
            end = {"run": run, "position": last.position, "hash": last.hash}
            if (run, end["hash"]) not in counted:
                landed[index] = landed[index] or bool(session.run("landed", end))
            counted.add((run, end["hash"]))
    return landed


def _commit(session: Session, batch: Sequence[Append]) -> list[bool]:
    # Every writer locks journals in the same order, so shared commits cannot deadlock.
    # `append_together` sees to that itself, since its appends must stay in the order of the calls.
    together = any(len(append.parts) > 1 for append in batch)
    order = list(range(len(batch)))
    if not together:
        order.sort(key=lambda index: batch[index].parts[0].run)
    parts = [part for index in order for part in batch[index].parts]
    columns = zip(*(entry for part in parts for entry in part.entries), strict=True)
    parameters: dict[str, Any] = dict(zip(Entry._fields, map(list, columns), strict=True))
    parameters.update(
        run=[part.run for part in parts],
        previous=[part.previous for part in parts],
        count=[len(part.entries) for part in parts],
    )
    if together:
        parameters["append"] = [index for index in order for _ in batch[index].parts]
    ((outcomes,),) = session.run("append_together" if together else "append", parameters)
    return [landed for _, landed in sorted(zip(order, outcomes, strict=True))]
