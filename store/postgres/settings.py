"""The settings of a connection: the URL's, then libpq's other sources, and only then ours."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from psycopg import pq
from psycopg.conninfo import make_conninfo

DEFAULTS = {
    "connect_timeout": 5,
    "keepalives": 1,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 25_000,
}
"""libpq's settings, in its units, for when the URL, its service and the variables give none."""

_READ_BY_PSYCOPG = ("host", "hostaddr", "port", "target_session_attrs", "load_balance_hosts")
"""psycopg acts on these itself. It takes them from the variables, even if a service has others."""


def for_connecting(given: Mapping[str, Any]) -> dict[str, Any]:
    """What to pass to psycopg. A setting that is passed overrides libpq's sources."""
    found = _as_libpq_reads(given)
    settings: dict[str, Any] = {name: found.get(name) or ours for name, ours in DEFAULTS.items()}
    if "service" in found:
        settings |= {name: found[name] for name in _READ_BY_PSYCOPG if name in found}
    return {**settings, **given, "client_encoding": "UTF8"}


def _as_libpq_reads(given: Mapping[str, Any]) -> dict[str, str]:
    """The settings once libpq has added those of a service file and of the `PG*` variables.

    It does that only for a connection. With an invalid `sslmode`, it stops before making one.
    """
    unmade = pq.PGconn.connect_start(make_conninfo(**{**given, "sslmode": "none"}).encode())
    try:
        options = [each for each in unmade.info if each.val]
        return {
            each.keyword.decode(): (each.val or b"").decode(errors="replace") for each in options
        }
    finally:
        unmade.finish()
