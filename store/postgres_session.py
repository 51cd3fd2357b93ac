"""One Postgres connection: its settings, its bounds on waiting, and the schema that it finds."""

from __future__ import annotations

import contextlib
import os
import select
import socket
import time
from collections.abc import Generator
from typing import Any

import psycopg

from . import limits
from .backend import Mode, Row
from .errors import StoreError
from .postgres_url import Address
from .statements import FORMAT_VERSION, check_version, migrations, queries

SILENCE_SECONDS = 60.0
"""How long a server may say nothing during a statement before its connection counts as lost."""

DEFAULTS = {
    "connect_timeout": 5,
    "keepalives": 1,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 25_000,
    "fallback_application_name": "onceward",
}
"""libpq's settings, in its units. A URL may override them."""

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


def settings(address: Address) -> dict[str, Any]:
    return {**DEFAULTS, **address.settings, "client_encoding": "UTF8", "autocommit": True}


class Session(psycopg.Connection[Row]):
    """A connection on which each statement is a transaction."""

    def run(self, query: str, parameters: dict[str, Any] | None = None) -> list[Row]:
        return self.execute(queries("postgres")[query], parameters, binary=True).fetchall()

    def configure(self) -> None:
        self.run("settings", {"lock_timeout_ms": str(int(limits.WAIT_SECONDS * 1000))})

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        """Keepalives notice a dead host, but not a frozen server or a proxy that went quiet."""
        return super().wait(self._until_silence(gen), *arguments, **options)

    def _until_silence(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        heard = time.monotonic()
        try:
            wanted = next(steps)
            while True:
                ready = yield wanted
                if ready:
                    heard = time.monotonic()
                elif time.monotonic() - heard > SILENCE_SECONDS:
                    self._hang_up()
                wanted = steps.send(ready)
        except StopIteration as end:
            return end.value

    def _hang_up(self) -> None:
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(self.fileno())) as line:
            line.shutdown(socket.SHUT_RDWR)

    def has_news(self) -> bool:
        """Whether the server spoke out of turn, as it does when it ends a session."""
        if not hasattr(select, "poll"):
            return bool(select.select([self.fileno()], [], [], 0)[0])
        watch = select.poll()
        watch.register(self.fileno(), select.POLLIN)
        return bool(watch.poll(0))

    def disown(self) -> None:
        """Close a forked child's copy, without the goodbye that would end the parent's session."""
        if not self.closed:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno(), inheritable=False)
        self.close()

    def require_store(self, location: str, mode: Mode) -> None:
        """Refuse anything but a store in a known format, and make or migrate one to write."""
        parts = self._parts()
        if not parts:
            if mode != "create":
                raise StoreError(f"there is no store at {location}")
            parts = self._create(location)
        if "format" not in parts:
            raise StoreError(
                f"{location} is not an onceward store: its schema onceward holds foreign objects"
            )
        ((version,),) = self.run("version")
        check_version(location, version or 0)
        # Looked at again, since another process may have migrated the store meanwhile.
        expected = {name for name, since in _PARTS.items() if since <= version}
        if missing := (expected - parts) and (expected - self._parts()):
            raise StoreError(f"the store {location} is damaged: onceward.{min(missing)} is missing")
        if version < FORMAT_VERSION and mode != "read":
            self._migrate(location)

    def _migrate(self, location: str) -> None:
        try:
            with self.transaction():
                self.run("lock_set_up")
                ((version,),) = self.run("version")
                if version < FORMAT_VERSION:
                    self.execute(migrations("postgres", version))
        except psycopg.errors.InsufficientPrivilege as error:
            raise StoreError(
                f"the store {location} has an older format, and this role may not migrate it "
                f"({error.diag.message_primary}): open it once as the owner of the schema onceward"
            ) from None

    def _parts(self) -> set[str]:
        return {name for (name,) in self.run("parts")}

    def _create(self, location: str) -> set[str]:
        encoding = self.info.parameter_status("server_encoding")
        if encoding not in ("UTF8", "SQL_ASCII"):
            raise StoreError(f"cannot make a store at {location}: it needs UTF8, not {encoding}")
        with self.transaction():
            self.run("lock_set_up")
            if not self._parts():
                # IF NOT EXISTS would ask for a right that the owner of a ready schema may lack.
                if not self.run("schema"):
                    self.execute("CREATE SCHEMA onceward")
                self.execute(migrations("postgres"))
        return self._parts()
