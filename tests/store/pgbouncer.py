"""A real PgBouncer on loopback, in front of a test's Postgres."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.store.journals import eventually


class PgBouncer:
    """Use it as a context manager, and connect to `url(...)`. `settings` go into its ini file."""

    def __init__(self, server, **settings):
        # Debian puts it in /usr/sbin, which only root has on PATH.
        self._program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
        if self._program is None:
            if os.environ.get("ONCEWARD_REQUIRE_PGBOUNCER"):
                pytest.fail("PgBouncer is not installed")
            pytest.skip("PgBouncer is not installed, so the store is not tested behind a pooler")
        self._server = server
        self._settings = {"pool_mode": "transaction", **settings}

    def __enter__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.socket = free.getsockname()
        self.port = self.socket[1]
        self._folder = Path(tempfile.mkdtemp(prefix="onceward-pgbouncer-"))
        self._folder.chmod(0o755)
        (self._folder / "users").write_text('"postgres" ""\n')
        settings = {
            "listen_addr": "127.0.0.1",
            "listen_port": self.port,
            "unix_socket_dir": "",
            "auth_type": "trust",
            "auth_file": "users",
            "admin_users": "postgres",
            **self._settings,
        }
        lines = ["[databases]", f"* = host={Path(self._server.socket).parent}", "[pgbouncer]"]
        lines += (f"{name} = {value}" for name, value in settings.items())
        (self._folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    def url(self, direct_url):
        """The URL, through this pooler, of the database at `direct_url`."""
        database = direct_url.partition("?")[0].rpartition("/")[2]
        options = "sslmode=disable&gssencmode=disable"
        return f"postgresql://postgres@127.0.0.1:{self.port}/{database}?{options}"

    def start(self):
        # PgBouncer refuses to run as root. The server's own user can reach its socket.
        user = os.stat(self._server.socket).st_uid if os.geteuid() == 0 else None
        self._process = subprocess.Popen(
            [self._program, "--quiet", "pgbouncer.ini"], cwd=self._folder, user=user
        )
        eventually(self._answers)

    def stop(self):
        self._process.kill()
        self._process.wait()

    def _answers(self):
        assert self._process.poll() is None, "PgBouncer did not start"
        with contextlib.suppress(psycopg.OperationalError), psycopg.connect(self.url("pgbouncer")):
            return True
        return False
