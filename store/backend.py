"""The blocking half of a durable store: what SQLite and Postgres each supply."""

from __future__ import annotations

import abc
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, get_args

from onceward.store.interface import (
    INLINE_PAYLOAD_BYTES,
    SHARED_PREFIX,
    Entry,
    Liveness,
    Part,
    RunSummary,
    Snapshot,
)

from . import limits
from .errors import StoreError
from .promise import Promise

Mode = Literal["create", "write", "read"]
MODES = get_args(Mode)

Row = tuple[Any, ...]

Commit = Callable[[], list[bool]]
"""Tries each append in order, in one commit. Any error but `Unavailable` wrote nothing."""


class Unavailable(StoreError):
    """The whole store is out of reach, so work that waited alongside would fare no better."""


class Append(Promise[bool]):
    """One call of `Store.append` or `Store.append_together`.

    A backend gets it once it is known to be within the limits.
    """

    __slots__ = ("parts", "size")

    def __init__(self, parts: Sequence[Part]) -> None:
        Promise.__init__(self)
        self.parts = parts
        self.size = 0


class Worker(Protocol):
    """A daemon thread that runs jobs in order."""

    def post(self, job: Callable[[], None]) -> None: ...

    def retire(self) -> None:
        """End the thread after the jobs already posted."""


class Backend(abc.ABC):
    """A database, opened by the first method that needs it.

    Writes are called on one worker. Reads are called on `readers` others, or on the same one.
    """

    readers = 0

    def __init__(self, location: str, mode: Mode) -> None:
        self.location = location
        self.mode = mode
        self.sender = secrets.token_hex(16)

    @abc.abstractmethod
    def start_worker(self, exclusively: Callable[[Callable[[], None]], None] | None) -> Worker:
        """Start a thread.

        The one that writes is given `exclusively`, which runs a function while no other work and
        no fork can. It is for upkeep, such as renewing a lock.
        """

    @abc.abstractmethod
    def prepare(self, batch: Sequence[Append]) -> Commit:
        """Get a commit ready, with no waiting and no lock left held. The caller runs it next."""

    @abc.abstractmethod
    def select(self, query: str, **parameters: object) -> list[Row]:
        """Run a named query that only reads."""

    @abc.abstractmethod
    def change(self, query: str, **parameters: object) -> bool:
        """Commit a named statement, and say whether it changed anything."""

    @abc.abstractmethod
    def remove_payloads(self, run: str, through: int, bodies: Mapping[int, bytes]) -> None:
        """Commit what `Store.erase` describes."""

    @abc.abstractmethod
    def scrub(self) -> None: ...

    def check_files(self) -> None:
        """Do what `Store.check_files` describes. A server looks after its own files."""
        return

    def accept_lost_commits(self) -> bool:
        """Do what `Store.accept_lost_commits` describes."""
        return False

    @abc.abstractmethod
    def liveness(self, sender: str) -> Liveness: ...

    @abc.abstractmethod
    def rest(self) -> None:
        """Close the connections that must not be open at a fork or an exit.

        The sender keeps its lock, and the next use connects again.
        """

    @abc.abstractmethod
    def disown(self) -> None:
        """In a forked child, drop what was inherited without disturbing the parent."""

    @abc.abstractmethod
    def close(self) -> None: ...

    def check_writable(self) -> None:
        if self.mode == "read":
            raise StoreError(f"the store {self.location} was opened for reading only")

    def read(self, run: str, start: int, limit: int | None) -> list[Entry]:
        limits.check_name(run)
        rows = self.select(
            "read",
            run=run,
            start=limits.clamp(start),
            limit=limits.clamp(limit),
            inline=INLINE_PAYLOAD_BYTES,
        )
        return list(map(Entry._make, rows))

    def payload(self, run: str, position: int) -> bytes | None:
        limits.check_name(run)
        rows = self.select("payload", run=run, position=limits.clamp(position))
        return rows[0][0] if rows else None

    def snapshot(self, run: str) -> Snapshot | None:
        limits.check_name(run)
        rows = self.select("snapshot", run=run)
        return Snapshot._make(rows[0]) if rows else None

    def save_snapshot(self, run: str, snapshot: Snapshot) -> None:
        self.check_writable()
        limits.check_name(run)
        limits.check_size(snapshot.state, "a snapshot")
        self.change("save_snapshot", run=run, position=snapshot.position, state=snapshot.state)

    def runs(
        self, after: str | None, limit: int | None, prefix: str, unsettled: bool, before: int | None
    ) -> list[RunSummary]:
        low, high = limits.id_range(after, prefix)
        rows = self.select(
            self.listing_query(unsettled and prefix.startswith(SHARED_PREFIX)),
            low=low,
            high=high,
            unsettled=1 if unsettled else 0,
            before=limits.clamp(before),
            limit=limits.clamp(limit),
        )
        return list(map(RunSummary._make, rows))

    def listing_query(self, only_posted: bool) -> str:
        """`only_posted` says that only unsettled shared journals are wanted."""
        return "runs"

    def delete(self, run: str, last: bytes) -> bool:
        self.check_writable()
        limits.check_name(run)
        return self.change("delete", run=run, last=last)

    def trim(self, run: str, summary: Entry, last: bytes) -> bool:
        self.check_writable()
        limits.check_summary(run, summary)
        return self.change("trim", run=run, last=last, **summary._asdict())

    def erase(self, run: str, through: int, bodies: Mapping[int, bytes]) -> None:
        self.check_writable()
        limits.check_name(run)
        self.remove_payloads(run, limits.clamp(through), bodies)
