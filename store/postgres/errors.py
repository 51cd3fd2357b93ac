"""What can go wrong between a process and Postgres, and how each fault is put to the user."""

from __future__ import annotations

import psycopg
from psycopg import errors

from onceward.store import limits
from onceward.store.backend import Unavailable
from onceward.store.errors import StoreError


class PoolFull(psycopg.Error):
    """A pooler took our connection, but gave it no server in time. Nothing was written."""


class LockMissing(psycopg.Error):
    """The server does not see this sender's lock, so the write was not begun."""


class NotReplicated(psycopg.Error):
    """The server made a commit, but was told to stop waiting for its synchronous standby."""


def is_lost(error: psycopg.Error) -> bool:
    """A lost or refused connection, a session that the server ended, or a server going down."""
    if error.sqlstate is None:
        return isinstance(error, psycopg.OperationalError)
    ended = error.diag.severity_nonlocalized in ("FATAL", "PANIC")
    return ended or error.sqlstate.startswith(("08", "57P"))


def is_passing(error: psycopg.Error) -> bool:
    """Whether another try may succeed."""
    return is_lost(error) or isinstance(
        error, errors.DeadlockDetected | LockMissing | NotReplicated
    )


def is_coming_back(error: psycopg.Error) -> bool:
    """Starting up, shutting down or in recovery. A refused connection carries no SQLSTATE."""
    return "the database system is" in str(error)


def explain(error: psycopg.Error, location: str) -> StoreError:
    # Not the server's detail lines, which can quote a row.
    cause = error.diag.message_primary or " ".join(str(error).split())
    if isinstance(error, PoolFull):
        return Unavailable(
            f"cannot reach the store {location}: its connection pool is full, or the pooler cannot "
            f"reach the server ({cause}). Each open proxy keeps one of the pool's server "
            "connections and needs another to work with, so enlarge the pool or run fewer workers"
        )
    if isinstance(error, errors.LockNotAvailable):
        return Unavailable(
            f"the store {location} is locked: another session has held it for more than "
            f"{limits.WAIT_SECONDS:g} seconds"
        )
    if is_passing(error):
        return Unavailable(f"cannot reach the store {location}: {cause}")
    if isinstance(error, errors.DiskFull):
        cause = f"the disk is full ({cause})"
    return StoreError(f"cannot use the store {location}: {cause}")
