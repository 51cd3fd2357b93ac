"""This process as a sender: the attempts that it owns, and how it lets go of its store."""

from __future__ import annotations

import atexit
import contextlib
import itertools
import os
import re
import socket
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from onceward.decisions.endings import Ending
from onceward.decisions.tool import Tool
from onceward.errors import StoreError
from onceward.model.record import Record
from onceward.model.sharing.state import Echo
from onceward.runtime.entries import Damaged
from onceward.runtime.oracle import Oracle
from onceward.runtime.telemetry.notices import DELIVERY_WAIT_SECONDS, Monitor
from onceward.runtime.waiting.waiter import BLOCKING, Waiter, run_blocking
from onceward.store.interface import Part, Store
from onceward.store.promise import Promise

T = TypeVar("T")

CLOSE_WAIT_SECONDS = 30.0
RETRY_SETTLE_SECONDS = (0.05, 5.0)
"""The first and the longest pause between tries to store an outcome that the store refused."""

CrashHook = Callable[[str], None]
"""Called with the name of each crash point as it is reached, such as `after-commit:new`."""


class Attempt(Protocol):
    """The part of `Flight` that a sender uses. Importing the class would make a circle."""

    attempt: str
    ending: Ending | None
    value: Any

    @property
    def is_over(self) -> bool: ...
    def would_block(self, waiter: Waiter) -> bool: ...
    async def wait(self, waiter: Waiter, timeout_s: float) -> None: ...
    async def store(self, waiter: Waiter) -> None: ...
    def not_stored(self, error: StoreError) -> None: ...
    def disclaim(self, error: BaseException, tool: Tool) -> None: ...


class SharedJournalView(Protocol):
    run_id: str

    def look(self, look: Callable[[Record], T]) -> T: ...
    async def freshly_read(self, waiter: Waiter) -> object: ...

    def need_fresh(self) -> Exception: ...


class Shared(Protocol):
    """The part of `SharedJournals` that a ledger uses. Importing it would make a circle."""

    def __getitem__(self, name: str) -> SharedJournalView: ...
    def append(
        self, own: Part, echoes: Sequence[Echo], now_us: int, in_use: list[object]
    ) -> tuple[Promise[bool], bytes]: ...


class Sender:
    """An open store and the attempts made through it. `Engine` adds the runs' ledgers."""

    shared: Shared

    def __init__(
        self, store: Store, hook: CrashHook | None, monitor: Monitor | None = None
    ) -> None:
        self.store = store
        self.monitor = monitor or Monitor("", None, silent=True)
        self.hook = hook
        self.oracle = Oracle()
        self.pid = os.getpid()
        host = re.sub(r"[^\w.-]", "_", socket.gethostname(), flags=re.ASCII)[:64]
        self._where = f"{host or 'unnamed'}:{self.pid}"
        self.flights: dict[str, Attempt] = {}
        """The attempts that are being committed, are running, or have an outcome to store."""
        self._attempts = itertools.count(1)
        self._lock = threading.RLock()
        self._backlog: list[Attempt] = []
        self._closing = False
        self.closed = False

    def reach(self, point: str, detail: str) -> None:
        if self.hook is not None:
            self.hook(f"{point}:{detail}")

    def next_attempt(self) -> str:
        return f"{self.store.sender}/{next(self._attempts)}@{self._where}"

    def register(self, flight: Attempt) -> None:
        with self._lock:
            if self.closed:
                raise StoreError(f"the store {self.store} is closed")
            self.flights[flight.attempt] = flight

    def retire(self, flight: Attempt) -> None:
        if self.flights.pop(flight.attempt, None) and self._closing:
            self._release_if_idle()

    def _release_if_idle(self) -> Promise[None] | None:
        with self._lock:
            if self.flights:
                return None
            self.closed = True
        return self.store.close()

    def store_later(self, flight: Attempt) -> None:
        """Keep trying to store the flight's outcome. Until then its sender counts as running."""
        with self._lock:
            if flight in self._backlog:
                return
            self._backlog.append(flight)
            if len(self._backlog) > 1:
                return
            _with_backlog.add(self)
        with contextlib.suppress(RuntimeError):  # No thread starts during exit; `_at_exit` serves.
            threading.Thread(target=self._work_off, name="onceward-settle", daemon=True).start()

    def _work_off(self) -> None:
        pause, longest = RETRY_SETTLE_SECONDS
        while True:
            run_blocking(self.flush(BLOCKING))
            with self._lock:
                self._backlog = [each for each in self._backlog if each.attempt in self.flights]
                if not self._backlog:
                    return
            time.sleep(pause)
            pause = min(2 * pause, longest)

    async def flush(self, waiter: Waiter) -> None:
        """Store the outcome of each attempt that has ended, if the store will take it."""
        ended = [each for each in list(self.flights.values()) if each.is_over]
        for flight in dict.fromkeys(ended + self._backlog):
            try:
                await flight.store(waiter)
            except StoreError as error:
                flight.not_stored(error)
                if isinstance(error, Damaged):  # No later try would fare better.
                    self.retire(flight)
            except BaseException:
                if self.hook is None:
                    raise
                self.retire(flight)  # A simulated crash: the outcome dies with its process.

    async def close(self, waiter: Waiter) -> None:
        """Close the store once every running tool has ended.

        Releasing the sender's lock earlier would let another process take this one for dead, and
        send a request again while it is still running here.
        """
        deadline = time.monotonic() + CLOSE_WAIT_SECONDS
        try:
            for flight in list(self.flights.values()):
                if not flight.would_block(waiter):
                    await flight.wait(waiter, max(0.0, deadline - time.monotonic()))
            await self.flush(waiter)
        finally:
            self._closing = True
            closed = self._release_if_idle()
        if closed is not None:
            await waiter.result(closed)
        if delivery := self.monitor.delivery():
            await waiter.wait(delivery, DELIVERY_WAIT_SECONDS)


_with_backlog: weakref.WeakSet[Sender] = weakref.WeakSet()


@atexit.register
def _at_exit() -> None:
    for sender in list(_with_backlog):
        if sender.pid == os.getpid():
            run_blocking(sender.flush(BLOCKING))
