"""Durable journals, one per run, on SQLite or Postgres."""

from __future__ import annotations

import os
import re
from importlib.util import find_spec

from .backend import MODES, Mode
from .errors import StoreError
from .journal import Store
from .queued import QueuedStore

__all__ = ["Store", "StoreError", "open_store"]

_URL = re.compile(r"\s*([a-z][a-z0-9+._-]*)://", re.IGNORECASE)
_CONNECTION_STRING = re.compile(
    r"(^|\s)(password|dbname|host)\s*=|postgres(ql)?:/|^(\w+:?//?)?[^/:]*:[^/]*@",
    re.IGNORECASE,
)
_EXPECTED = "give the path of a SQLite file or a postgresql:// URL"


def open_store(location: str | os.PathLike[str], mode: Mode = "create") -> Store:
    """The store at a path or a Postgres URL. Nothing is opened before its first use.

    "create" makes the store if there is none, "write" needs an existing one, and "read" neither
    creates nor changes anything.
    """
    if mode not in MODES:
        raise StoreError(f"a store's mode is 'create', 'write' or 'read', not {mode!r}")
    try:
        text = os.fsdecode(location)
    except TypeError:
        raise StoreError(f"a {type(location).__name__} is not a store: {_EXPECTED}") from None
    if not text.strip():
        raise StoreError(f"the store's location is empty: {_EXPECTED}")
    if "\0" in text:
        raise StoreError(f"the store's location contains a NUL character: {_EXPECTED}")
    if url := _URL.match(text):
        if url[1].lower() not in ("postgres", "postgresql"):
            raise StoreError(f"there is no store for {url[1]}:// URLs: {_EXPECTED}")
        return _postgres("postgresql://" + text[url.end() :].strip(), mode)
    if text == ":memory:":
        raise StoreError(f"a store in :memory: would forget every call in a crash: {_EXPECTED}")
    if text.startswith(("file:", "sqlite:")) or _CONNECTION_STRING.search(text):
        raise StoreError(f"the store's location looks like a connection string: {_EXPECTED}")
    return _sqlite(text, mode)


def _sqlite(path: str, mode: Mode) -> Store:
    if find_spec("fcntl") is None:
        raise StoreError(
            "the SQLite store needs POSIX file locks (fcntl), which this platform lacks"
        )
    from .sqlite import SqliteBackend

    try:
        resolved = os.path.realpath(os.path.expanduser(path))
    except (OSError, ValueError) as error:
        raise StoreError(f"cannot resolve the store's path {path!r}: {error}") from None
    return QueuedStore(lambda: SqliteBackend(resolved, mode))


def _postgres(url: str, mode: Mode) -> Store:
    try:
        from .postgres import PostgresBackend
        from .postgres_url import Address
    except ImportError as error:
        raise StoreError(
            f"a Postgres store needs the extra `postgres`: install onceward[postgres] ({error})"
        ) from None
    address = Address(url)
    return QueuedStore(lambda: PostgresBackend(address, mode))
