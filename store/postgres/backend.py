"""The Postgres backend: commits that survive a lost connection, and connections for reading."""

from __future__ import annotations

import contextlib
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import psycopg
from psycopg import errors

from onceward.store.backend import Append, Backend, Commit, Mode, Row, Unavailable, Worker
from onceward.store.errors import StoreError
from onceward.store.interface import Entry, Liveness
from onceward.store.postgres.errors import (
    NotReplicated,
    explain,
    is_coming_back,
    is_lost,
    is_passing,
)
from onceward.store.postgres.schema import require_store
from onceward.store.postgres.sender import PostgresSender, lock_key
from onceward.store.postgres.session import Session, deadline
from onceward.store.postgres.url import Address

T = TypeVar("T")

UPKEEP_SECONDS = 0.1
"""How often an idle sender looks whether it still has its lock. That sends nothing."""

FIRST_PAUSE_SECONDS = 0.02
LONGEST_PAUSE_SECONDS = 0.5
"""The pause between attempts to reconnect doubles from the one to the other."""


class PostgresBackend(Backend):
    """Every write goes through the `Sender`'s session, so none begins without the sender's lock."""

    readers = 2

    def __init__(self, address: Address, mode: Mode) -> None:
        super().__init__(str(address), mode)
        self._address = address
        self._opened = False
        self._has_standby = False
        self._sender = PostgresSender(address, lock_key(self.sender), self._connect)
        self._idle_readers: deque[Session] = deque()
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
            if not self._opened and self.mode != "read":
                self._writing_session()
            try:
                session = self._idle_readers.pop()
            except IndexError:
                session = self._connect(deadline())
                self._opened = True
            try:
                rows = session.run(query, parameters)
            except BaseException:
                session.close()
                self.rest()  # What broke one connection has likely broken the other.
                raise
            self._idle_readers.append(session)
            return rows

        return self._retrying(attempt)

    def listing_query(self, only_posted: bool) -> str:
        # A store that is only read may not have been migrated, and so may lack the index.
        return "posted" if only_posted and self.mode != "read" else "runs"

    def liveness(self, sender: str) -> Liveness:
        ((is_standby, held),) = self.select("holds_lock", key=lock_key(sender))
        if is_standby:
            self.rest()  # After a failover, a new connection may find the primary.
            raise StoreError(
                f"the store {self.location} is a standby, which cannot tell whether a call is "
                "still running: connect to the primary"
            )
        return Liveness.ALIVE if held else Liveness.LOST

    def _write(self, work: Callable[[Session, bool], T]) -> T:
        """Run `work`, telling it whether an earlier attempt may have been committed."""
        again = False

        def attempt() -> T:
            nonlocal again
            session = self._writing_session()
            try:
                outcome = work(session, again)
                if again:
                    # What an earlier attempt committed may not have reached the standby.
                    session.run("wait_for_standby")
                return outcome
            except psycopg.Error as error:
                again = again or is_lost(error) or isinstance(error, NotReplicated)
                self._sender.recover_from(error)
                raise

        try:
            return self._retrying(attempt)
        except StoreError as error:
            if not again:
                raise
            doubt = "a write was not confirmed, and may have been committed"
            if self._has_standby:
                doubt += ". Commits here wait for a synchronous standby: check that it is connected"
            raise Unavailable(f"{error}; {doubt}") from None

    def _retrying(self, attempt: Callable[[], T]) -> T:
        until = None
        pause = FIRST_PAUSE_SECONDS
        while True:
            try:
                return attempt()
            except psycopg.Error as error:
                until = until or deadline()
                # At the first connection a fault is more likely a wrong URL than a restart.
                hopeful = is_passing(error) and (self._opened or is_coming_back(error))
                if not hopeful or time.monotonic() > until:
                    raise explain(error, self.location) from None
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)

    def _writing_session(self) -> Session:
        session = self._sender.session()
        self._opened = True
        return session

    def _connect(self, until: float) -> Session:
        """A new connection, on which the schema has been checked."""
        session = Session.open(self._address, until)
        # A store that vanishes under a running process is not quietly made anew.
        mode = "write" if self._opened and self.mode == "create" else self.mode
        try:
            require_store(session, self.location, mode)
        except BaseException:
            session.close()
            raise
        self._has_standby = session.has_standby
        return session

    def _keep_lock(self) -> None:
        """Take the lock again as soon as it is lost, since a tool may still be running."""
        if self.mode == "read" or not self._opened or time.monotonic() < self._next_upkeep:
            return
        try:
            self._sender.keep_lock()
        except (psycopg.Error, StoreError):
            self._next_upkeep = time.monotonic() + LONGEST_PAUSE_SECONDS

    def rest(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._idle_readers.pop().close()

    def disown(self) -> None:
        self._sender.disown()

    def close(self) -> None:
        self._opened = False
        self.rest()
        self._sender.close()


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
    # Every writer locks journals in the order of their names, so commits cannot deadlock. Plain
    # appends are sorted for that. An append to several journals may build on an earlier one, so
    # those keep their order, and the SQL function `append_together` takes all its locks first.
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
