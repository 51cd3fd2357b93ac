"""The journal interface: what the runtime asks of every store."""

from __future__ import annotations

import abc
import enum
import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from onceward.store.promise import Promise

GENESIS = bytes(32)
"""The hash that precedes a run's first entry."""

INLINE_PAYLOAD_BYTES = 2048
"""`Store.read` leaves out payloads longer than this; `Store.payload` fetches them."""

SHARED_PREFIX = "\x01" * 4
"""Begins the name of each journal that belongs to no one run, such as that of a shared key.

A store treats these like any other journal, except that `Store.runs` leaves them out unless its
prefix asks for them. They sort before every run, so leaving them out costs nothing.
"""


class Entry(NamedTuple):
    """One immutable line of a run's journal."""

    position: int
    """1 for a run's first entry, then without gaps, except where `Store.trim` has left one."""
    kind: str
    time_us: int
    """The writer's wall clock, in microseconds since the epoch."""
    authorizes: str | None
    """What this entry authorizes, if anything. A store refuses it a second time in a journal."""
    unsettled: int
    """How many of the run's actions are sent and have no outcome, after this entry."""
    body: bytes
    payload: bytes | None
    """A request or a result. The body holds its digest, so the chain covers it too."""
    hash: bytes


class Part(NamedTuple):
    """What one append adds to one journal."""

    run: str
    previous: bytes
    """The hash of the entry that the journal must end with."""
    entries: Sequence[Entry]


def chain(
    previous: bytes,
    position: int,
    kind: str,
    time_us: int,
    authorizes: str | None,
    unsettled: int,
    body: bytes,
) -> bytes:
    """The hash of an entry, given the hash of the entry before it."""
    head = f"{position} {kind} {time_us} {unsettled} {len(body)} {authorizes or ''}\0"
    return hashlib.sha256(previous + head.encode() + body).digest()


class Snapshot(NamedTuple):
    """A cached fold of a run's first `position` entries. Losing one only costs time."""

    position: int
    state: bytes


class RunSummary(NamedTuple):
    """What a store knows of a run without interpreting its entries."""

    id: str
    length: int
    started_us: int
    updated_us: int
    unsettled: int
    hash: bytes


class Liveness(enum.Enum):
    """What the system says about a sender."""

    ALIVE = "alive"
    DEAD = "dead"
    """Proven: the operating system released its lock."""
    LOST = "lost"
    """Its lock is gone, but it may only have lost its connection."""


class Store(abc.ABC):
    """Append-only journals, one per run.

    Every method may be called from any thread and returns at once, without blocking on I/O. The
    promise belongs to no event loop and fails only with `StoreError`. It is
    completed on a store thread while the store holds none of its own locks, so a callback may call
    the store again. The first call opens the store; after a failed open, the next call tries again.
    """

    @property
    @abc.abstractmethod
    def sender(self) -> str:
        """Names this store object in this process. It is `ALIVE` before any append of its lands."""

    @abc.abstractmethod
    def append(self, run: str, previous: bytes, entries: Sequence[Entry]) -> Promise[bool]:
        """Durably add consecutive entries, all or none.

        False, with nothing written, unless the run ends at `entries[0].position - 1` with the hash
        `previous`, or if an entry authorizes an action twice. Appends to one run take effect and
        complete in the order of the calls, so one may build on another that is still in flight.
        Appends that are waiting together share commits.
        """

    @abc.abstractmethod
    def append_together(self, parts: Sequence[Part]) -> Promise[bool]:
        """Like `append`, to several different journals in one commit.

        False, with nothing written to any of them, if `append` would refuse one of the parts.
        """

    @abc.abstractmethod
    def read(self, run: str, start: int, limit: int | None = None) -> Promise[list[Entry]]:
        """Entries from position `start` on, including every append completed before this call."""

    @abc.abstractmethod
    def payload(self, run: str, position: int) -> Promise[bytes | None]:
        """The whole payload of one entry."""

    @abc.abstractmethod
    def snapshot(self, run: str) -> Promise[Snapshot | None]:
        """The run's latest snapshot."""

    @abc.abstractmethod
    def save_snapshot(self, run: str, snapshot: Snapshot) -> Promise[None]:
        """Keep `snapshot` in place of an older one, if the run still exists."""

    @abc.abstractmethod
    def runs(
        self,
        *,
        after: str | None = None,
        limit: int | None = None,
        prefix: str = "",
        unsettled: bool = False,
        updated_before_us: int | None = None,
    ) -> Promise[list[RunSummary]]:
        """Runs in the byte order of their UTF-8 ids, starting past the id `after`.

        Shared journals are listed only for a `prefix` that begins with `SHARED_PREFIX`.
        """

    @abc.abstractmethod
    def delete(self, run: str, last: bytes) -> Promise[bool]:
        """Remove a run and its snapshot, only if its last entry still has the hash `last`."""

    @abc.abstractmethod
    def trim(self, run: str, summary: Entry, last: bytes = b"") -> Promise[bool]:
        """Put `summary` in place of a journal's entries from the second up to its own position.

        The entry at that position must have the summary's hash, so later entries still follow it,
        and appends go on undisturbed. A journal that ends before that position must end with the
        hash `last`, and then ends with the summary. False, with nothing changed, otherwise. It all
        happens in one commit, and doing it twice is harmless.
        """

    @abc.abstractmethod
    def erase(self, run: str, through: int, bodies: Mapping[int, bytes]) -> Promise[None]:
        """Remove a run's snapshot, and the payloads of its entries up to the position `through`.

        The entries at the positions in `bodies` get those bodies, and keep their hashes. It all
        happens in one commit, and doing it twice is harmless.
        """

    @abc.abstractmethod
    def scrub(self) -> Promise[None]:
        """Clear the store's files of what was erased or deleted, as far as the database allows.

        SQLite rewrites its whole file and empties its log, while other writers wait. Postgres
        leaves this to the server's own vacuum.
        """

    @abc.abstractmethod
    def check_files(self) -> Promise[None]:
        """Read a SQLite store's every page and index, and fail if any is damaged.

        This takes as long as the store is large. Other stores have no files of ours to check.
        """

    @abc.abstractmethod
    def accept_lost_commits(self) -> Promise[bool]:
        """Let a SQLite store that is refused for having lost commits be used as it now is.

        The calls in those commits can then be sent again. False if it was not refused for that.
        """

    @abc.abstractmethod
    def liveness(self, sender: str) -> Promise[Liveness]:
        """Ask the system whether a sender still holds its lock. Time plays no part."""

    @abc.abstractmethod
    def close(self) -> Promise[None]:
        """Finish the work already queued, then release the connections and the sender's lock."""
