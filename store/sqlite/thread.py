"""The one place that reaches into aiosqlite, and the reason why its version is pinned.

aiosqlite's own methods tie each statement to the caller's event loop. Its thread dies if that loop
closes first, a cancelled task can stop between BEGIN and COMMIT, every statement costs two thread
switches, and a connection left open hangs the exit. A store serves many loops and none, so this
subclass makes the thread a daemon and queues whole transactions on it, with no future of a loop.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable

import aiosqlite
from aiosqlite.core import _STOP_RUNNING_SENTINEL


class SqliteThread(aiosqlite.Connection):
    """An aiosqlite thread that runs whole jobs. The jobs open and close the database."""

    def __init__(self, connector: Callable[[], sqlite3.Connection]) -> None:
        super().__init__(connector, iter_chunk_size=1)
        self._thread.name = "onceward-sqlite"
        self._thread.daemon = True
        self._thread.start()

    def post(self, job: Callable[[], None]) -> None:
        self._tx.put_nowait((None, job))

    def retire(self) -> None:
        self._tx.put_nowait((None, lambda: _STOP_RUNNING_SENTINEL))
