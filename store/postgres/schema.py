"""Checks the schema that a connection finds, and makes or migrates it."""

from __future__ import annotations

import psycopg

from onceward.store.backend import Mode
from onceward.store.errors import StoreError
from onceward.store.postgres.session import Session
from onceward.store.statements import FORMAT_VERSION, check_version, migrations

_PARTS = {
    "format": 1,
    "runs": 1,
    "entries": 1,
    "snapshots": 1,
    "one_entry_per_position": 1,
    "one_authorization_per_action": 1,
    "append": 1,
    "append_together": 2,
}
"""What the schema holds, and since which format."""


def require_store(session: Session, location: str, mode: Mode) -> None:
    """Refuse anything but a store in a known format, and make or migrate one to write."""
    parts = _parts(session)
    if not parts:
        if mode != "create":
            raise StoreError(f"there is no store at {location}")
        parts = _create(session, location)
    if "format" not in parts:
        raise StoreError(
            f"{location} is not an onceward store: its schema onceward holds foreign objects"
        )
    ((version,),) = session.run("version")
    check_version(location, version or 0)
    # Looked at again, since another process may have migrated the store meanwhile.
    expected = {name for name, since in _PARTS.items() if since <= version}
    if missing := (expected - parts) and (expected - _parts(session)):
        raise StoreError(f"the store {location} is damaged: onceward.{min(missing)} is missing")
    if version < FORMAT_VERSION and mode != "read":
        _migrate(session, location)


def _migrate(session: Session, location: str) -> None:
    try:
        with session.atomically():
            session.run("lock_set_up")
            ((version,),) = session.run("version")
            if version < FORMAT_VERSION:
                session.execute(migrations("postgres", version))
    except psycopg.errors.InsufficientPrivilege as error:
        raise StoreError(
            f"the store {location} has an older format, and this role may not migrate it "
            f"({error.diag.message_primary}): open it once as the owner of the schema onceward"
        ) from None


def _parts(session: Session) -> set[str]:
    return {name for (name,) in session.run("parts")}


def _create(session: Session, location: str) -> set[str]:
    encoding = session.info.parameter_status("server_encoding")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise StoreError(f"cannot make a store at {location}: it needs UTF8, not {encoding}")
    with session.atomically():
        session.run("lock_set_up")
        if not _parts(session):
            # IF NOT EXISTS would ask for a right that the owner of a ready schema may lack.
            if not session.run("schema"):
                session.execute("CREATE SCHEMA onceward")
            session.execute(migrations("postgres"))
    return _parts(session)
