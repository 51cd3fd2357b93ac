"""Durable journals, one per run, on SQLite or Postgres."""

from __future__ import annotations

import os
import re
from importlib.util import find_spec

from onceward.store.interface import Store

from .backend import MODES, Mode
from .errors import StoreError
from .queued import QueuedStore

__all__ = ["Store", "StoreError", "locate", "open_store"]

_URL = re.compile(r"\s*([a-z][a-z0-9+._-]*)://", re.IGNORECASE)
_CONNECTION_STRING = re.compile(
    r"(^|\s)(password|dbname|host)\s*=|postgres(ql)?:/|^(\w+:?//?)?[^/:]*:[^/]*@",
    re.IGNORECASE,
)
_EXPECTED = "give the path of a SQLite file or a postgresql:// URL"


def open_store(location: str | os.PathLike[str], mode: Mode = "create") -> Store:
    """The store at a path or a URL. Nothing is opened before its first use.

    "create" makes the store if there is none, "write" needs an existing one, and "read" neither
    creates nor changes anything. Raises `StoreError` for any other mode, and as `locate` does.
    """
    if mode not in MODES:
        raise StoreError(f"a store's mode is 'create', 'write' or 'read', not {mode!r}")
    place = locate(location)
    return _postgres(place, mode) if _URL.match(place) else _sqlite(place, mode)


def locate(location: str | os.PathLike[str]) -> str:
    """A Postgres URL or an absolute path, which names the same store from any working folder.

    Raises `StoreError`, without quoting what may hold a password, if `location` names no store.
    """
    try:
        text = os.fsdecode(location)
    except TypeError:
        raise StoreError(f"a {type(location).__name__} is not a store: {_EXPECTED}") from None
    if not text.strip():
        raise StoreError(f"the store's location is empty: {_EXPECTED}")
    if "\0" in text:
        raise StoreError(f"the store's location contains a NUL character: {_EXPECTED}")
    if url := _URL.match(text):
        database = url[1].lower().partition("+")[0]  # SQLAlchemy adds the driver's name.
        if database in ("postgres", "postgresql"):
            return text
        if database != "sqlite" or "cipher" in url[1].lower():
            raise StoreError(f"there is no store for {url[1]}:// URLs: {_EXPECTED}")
        text = _path_in_url(text[url.end() :].rstrip())
    if text == ":memory:":
        raise StoreError(f"a store in :memory: would forget every call in a crash: {_EXPECTED}")
    if text.startswith(("file:", "sqlite:")) or _CONNECTION_STRING.search(text):
        raise StoreError(f"the store's location looks like a connection string: {_EXPECTED}")
    try:
        return os.path.realpath(os.path.expanduser(text))
    except (OSError, ValueError) as error:
        raise StoreError(f"cannot resolve the store's path {text!r}: {error}") from None


def _path_in_url(rest: str) -> str:
    """The path in what follows `sqlite://`, read as SQLAlchemy reads it.

    Libraries disagree about the cases that are refused here. A wrong guess would start an empty
    store beside the real one, and take every old call for a new one.
    """
    if rest in ("", "/"):
        return ":memory:"
    if not rest.startswith("/") or "%" in rest:
        raise StoreError(
            "a sqlite:// URL takes no host and no percent-encoding: write sqlite:///relative.db, "
            "sqlite:////absolute.db or just the path"
        )
    path, _, query = rest[1:].partition("?")
    if query:
        option = re.split("[=&]", query)[0]
        raise StoreError(f"a sqlite:// URL takes no options: remove `{option}` and any after it")
    if not os.path.isabs(path) and not os.path.exists(path):
        folder = os.path.dirname(os.path.normpath(path))
        could_be_absolute = os.path.exists(f"/{folder or path}") and not path.startswith(".")
        if could_be_absolute and os.path.realpath(path) != os.path.realpath(f"/{path}"):
            raise StoreError(f"sqlite:///{path} could mean ./{path} or /{path}: give one of those")
    return path


def _sqlite(path: str, mode: Mode) -> Store:
    if find_spec("fcntl") is None:
        raise StoreError(
            "the SQLite store needs POSIX file locks (fcntl), which this platform lacks"
        )
    from onceward.store.sqlite.backend import SqliteBackend

    return QueuedStore(lambda: SqliteBackend(path, mode))


def _postgres(url: str, mode: Mode) -> Store:
    try:
        from onceward.store.postgres.backend import PostgresBackend
        from onceward.store.postgres.url import Address
    except ImportError as error:
        raise StoreError(
            f"a Postgres store needs the extra `postgres`: install onceward[postgres] ({error})"
        ) from None
    address = Address(url)
    return QueuedStore(lambda: PostgresBackend(address, mode))
