"""Splits a Postgres URL into connection settings and a name that is safe to show."""

from __future__ import annotations

import difflib
import itertools
import re
from typing import Any
from urllib.parse import quote, unquote, unquote_plus

import psycopg
from psycopg.conninfo import conninfo_to_dict

from onceward.store.errors import StoreError

_SECRETS = ("password", "sslpassword", "oauth_client_secret")
_STRAY_SECRET = re.compile(r"password\s*=", re.IGNORECASE)
_PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]{0,62}")

_DRIVER_TUNING = {
    "async_fallback",
    "max_cacheable_statement_size",
    "max_cached_statement_lifetime",
    "prepare_threshold",
    "prepared_statement_cache_size",
    "statement_cache_size",
}
"""Options of a SQLAlchemy URL that only tune its driver. They are dropped."""

_OTHER_CLIENTS_OPTIONS = _DRIVER_TUNING | {
    "charset",
    "command_timeout",
    "connection_limit",
    "currentSchema",
    "max_overflow",
    "pgbouncer",
    "pool_mode",
    "pool_pre_ping",
    "pool_recycle",
    "pool_size",
    "pool_timeout",
    "schema",
    "search_path",
    "server_settings",
    "sslaccept",
    "statement_timeout",
    "supa",
    "timeout",
    "unix_sock",
}
"""Names that are safe to show wherever they stand, since they are plainly no part of a password."""

_SSL_SWITCH = {"true": "require", "1": "require", "false": "disable", "0": "disable"}


class Address:
    """A password is kept in `settings` alone, where neither libpq nor psycopg ever prints it.

    libpq quotes a URL that it cannot parse, and reads part of a password with a bare @ or / as the
    host, port or database, which its errors then show. Both kinds are refused without being quoted.
    """

    def __init__(self, url: str) -> None:
        """Read `postgres[ql][+driver]://...`, or raise `StoreError`."""
        scheme, _, rest = url.strip().partition("://")
        # Up to the first @, libpq takes a ? for part of the password, unless a / comes earlier.
        login = re.match(r"[^/@]*@|", rest)
        assert login is not None
        place, _, query = rest[login.end() :].partition("?")
        place = login[0] + place
        if _is_misplaced(place):
            raise _malformed()
        options = _options(query, sqlalchemy="+" in scheme)
        query = "&".join(f"{name}={value}" for name, value in options)
        try:
            settings = conninfo_to_dict(f"postgresql://{place}?{query}")
        except (psycopg.Error, ValueError):
            settings = None  # Raised below, so that libpq's error is not kept as the context.
        if settings is None or _is_misread(settings):
            raise _malformed()
        self.settings: dict[str, Any] = settings

    def __str__(self) -> str:
        user, host, port, database = (
            self.settings.get(part, "") for part in ("user", "host", "port", "dbname")
        )
        start = f"postgresql://{user}@" if user else "postgresql://"
        # Two stores may differ in nothing but these.
        options = {name: self.settings.get(name) for name in ("hostaddr", "service")}
        if any(mark in host for mark in "/,:"):
            options, host, port = {"host": host, "port": port, **options}, "", ""
        query = "&".join(f"{name}={value}" for name, value in options.items() if value)
        return f"{start}{host}{f':{port}' if port else ''}/{database}{query and f'?{query}'}"


def _options(query: str, sqlalchemy: bool) -> list[tuple[str, str]]:
    """The URL's options under libpq's names, with their values percent-encoded."""
    known = {option.keyword.decode() for option in psycopg.pq.Conninfo.parse(b"")}
    options: list[tuple[str, str]] = []
    # A bare ? or & in a password makes the rest of it look like an option.
    may_be_password = "@" in query
    for option in filter(None, query.split("&")):
        name, equals, value = option.partition("=")
        name = unquote(name)
        if not equals:
            raise _malformed()
        if name == "ssl":
            name, value = "sslmode", _SSL_SWITCH.get(value.lower(), value)
        if sqlalchemy:
            if name in _DRIVER_TUNING:
                continue
            if name == "timeout":
                name = "connect_timeout"
            elif name == "unix_sock":
                options += _socket_options(value)
                continue
            # SQLAlchemy reads + as a space, and allows a bare = in a value.
            value = value.replace("+", "%20").replace("=", "%3D")
        if name not in known:
            raise _unknown_option(name, known, may_be_password)
        may_be_password = may_be_password or name in _SECRETS
        options.append((name, value))
    if re.search(r"(^|&)ssl=", query) and len({v for n, v in options if n == "sslmode"}) > 1:
        raise StoreError("the Postgres URL's options `ssl` and `sslmode` disagree: keep one")
    return _with_hosts_joined(options) if sqlalchemy else options


def _socket_options(value: str) -> list[tuple[str, str]]:
    """pg8000 names the socket's file, where libpq wants its folder and its port."""
    match = re.fullmatch(r"(/.*)/\.s\.PGSQL\.([0-9]+)", unquote_plus(value))
    if match is None:
        raise StoreError("the Postgres URL's option `unix_sock` must be /FOLDER/.s.PGSQL.PORT")
    return [("host", quote(match[1])), ("port", match[2])]


def _with_hosts_joined(options: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Turn SQLAlchemy's `host=a:1&host=b:2` into libpq's `host=a,b&port=1,2`."""
    hosts, ports = [], []
    for value in (value for name, value in options if name == "host"):
        with_port = re.fullmatch(r"([^:]*):([0-9]+)", unquote(value))
        hosts.append(quote(with_port[1]) if with_port else value)
        ports.append(with_port[2] if with_port else "")
    joined = [("host", ",".join(hosts)), ("port", ",".join(ports))]
    others = [option for option in options if option[0] != "host"]
    return [*others, *itertools.compress(joined, (hosts, any(ports)))]


def _unknown_option(name: str, known: set[str], may_be_password: bool) -> StoreError:
    similar = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.8)
    if name not in _OTHER_CLIENTS_OPTIONS and (may_be_password or not _PLAIN_NAME.fullmatch(name)):
        if not similar:
            return _malformed()
        return StoreError(f"the Postgres URL has a misspelt option: did you mean `{similar[0]}`?")
    advice = f"did you mean `{similar[0]}`?" if similar else "remove it"
    if name in ("pgbouncer", "pool_mode"):
        advice = "remove it, since a pooler is noticed without it"
    return StoreError(
        f"the Postgres URL has the option `{name}`, which libpq does not take: {advice}"
    )


def _malformed() -> StoreError:
    return StoreError(
        "the Postgres URL is malformed, and is not shown since it may hold a password: "
        "write postgresql://user:password@host:port/database?option=value, with only libpq's "
        "options, and with any @ / ? & % or space inside a part percent-encoded"
    )


def _is_misplaced(place: str) -> bool:
    """Whether the part before the options has an @ that cannot be the one before the host."""
    authority, _, database = place.partition("/")
    return authority.count("@") > 1 or "@" in database


def _is_misread(settings: dict[str, Any]) -> bool:
    return (
        any("@" in host[1:] and host[0] != "/" for host in settings.get("host", "").split(","))
        or not re.fullmatch(r"[0-9,]*", settings.get("port", ""))
        or any(_STRAY_SECRET.search(v) for part, v in settings.items() if part not in _SECRETS)
    )
