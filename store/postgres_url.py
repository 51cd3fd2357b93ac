"""Splits a Postgres URL into connection settings and a name that is safe to show."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from .errors import StoreError

_SECRETS = ("password", "sslpassword", "oauth_client_secret")
_STRAY_SECRET = re.compile(r"password\s*=", re.IGNORECASE)


class Address:
    """A password is kept in `settings` alone, where neither libpq nor psycopg ever prints it.

    libpq quotes a URL that it cannot parse, and reads part of a password with a bare @ or / as the
    host, port or database, which its errors then show. Both kinds are refused without being quoted.
    """

    def __init__(self, url: str) -> None:
        settings: dict[str, Any] | None = None
        with contextlib.suppress(psycopg.Error, ValueError):
            settings = conninfo_to_dict(url)
        if settings is None or _is_misread(url, settings):
            raise StoreError(
                "the Postgres URL is malformed, and is not shown since it may hold a password: "
                "write postgresql://user:password@host:port/database?option=value, with any "
                "@ / ? & % or space inside a part percent-encoded"
            )
        self.settings = settings

    def __str__(self) -> str:
        user, host, port, database = (
            self.settings.get(part, "") for part in ("user", "host", "port", "dbname")
        )
        start = f"postgresql://{user}@" if user else "postgresql://"
        if any(mark in host for mark in "/,:"):
            return f"{start}/{database}?host={host}" + (f"&port={port}" if port else "")
        return f"{start}{host}{f':{port}' if port else ''}/{database}"


def _is_misread(url: str, settings: dict[str, Any]) -> bool:
    authority, _, database = url.partition("://")[2].partition("?")[0].partition("/")
    return (
        authority.count("@") > 1
        or "@" in database
        or any("@" in host[1:] and host[0] != "/" for host in settings.get("host", "").split(","))
        or not re.fullmatch(r"[0-9,]*", settings.get("port", ""))
        or any(_STRAY_SECRET.search(v) for part, v in settings.items() if part not in _SECRETS)
    )
