"""Everything that a proxy holds for an open store, and how that ends: by close, fork or exit."""

from __future__ import annotations

import atexit
import contextlib
import itertools
import os
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

from onceward.errors import StoreError
from onceward.runtime.entries import Damaged
from onceward.runtime.facts import Oracle
from onceward.runtime.ledger import Ledger
from onceward.runtime.notices import DELIVERY_WAIT_SECONDS, Monitor, OnEvent
from onceward.runtime.shared_journals import SharedJournals
from onceward.runtime.waiting import BLOCKING, Waiter, run_blocking
from onceward.store.journal import Store
from onceward.store.promise import Promise

if TYPE_CHECKING:
    from onceward.decisions.tool import Tool
    from onceward.runtime.flight import Flight

CACHED_RUNS = 128
"""Recently opened runs that stay in memory although no handle refers to them."""
CLOSE_WAIT_SECONDS = 30.0
RETRY_SETTLE_SECONDS = (0.05, 5.0)
"""The first and the longest pause between tries to store an outcome that the store refused."""

CrashHook = Callable[[str], None]
"""Called with the name of each crash point as it is reached, such as `after-commit:new`."""


class Engine:
    def __init__(
        self, store: Store, hook: CrashHook | None, monitor: Monitor | None = None
    ) -> None:
        self.store = store
        self.monitor = monitor or Monitor("", None, silent=True)
        self.hook = hook
        self.oracle = Oracle()
        self.shared = SharedJournals(self)
        self.pid = os.getpid()
        self.flights: dict[str, Flight] = {}
        """The attempts that are being committed, are running, or have an outcome to store."""
        self._attempts = itertools.count(1)
        self._lock = threading.RLock()
        self._ledgers: weakref.WeakValueDictionary[str, Ledger] = weakref.WeakValueDictionary()
        self._recent: OrderedDict[str, Ledger] = OrderedDict()
        self._backlog: list[Flight] = []
        self._closing = False
        self.closed = False

    def reach(self, point: str, detail: str) -> None:
        if self.hook is not None:
            self.hook(f"{point}:{detail}")

    def ledger(self, run_id: str) -> Ledger:
        with self._lock:
            ledger = self._ledgers.get(run_id)
            if ledger is None:
                ledger = self._ledgers[run_id] = Ledger(self, run_id)
            self._recent[run_id] = ledger
            self._recent.move_to_end(run_id)
            if len(self._recent) > CACHED_RUNS:
                self._recent.popitem(last=False)
            return ledger

    def next_attempt(self) -> str:
        return f"{self.store.sender}/{next(self._attempts)}"

    def register(self, flight: Flight) -> None:
        with self._lock:
            if self.closed:
                raise StoreError(f"the store {self.store} is closed")
            self.flights[flight.attempt] = flight

    def retire(self, flight: Flight) -> None:
        if self.flights.pop(flight.attempt, None) and self._closing:
            self._release_if_idle()

    def _release_if_idle(self) -> Promise[None] | None:
        with self._lock:
            if self.flights:
                return None
            self.closed = True
        return self.store.close()

    def store_later(self, flight: Flight) -> None:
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
                where = flight.ledger.run_id, flight.tool.name, flight.action, flight.attempt
                if flight.ending is not None:
                    self.monitor.store_failed(*where, str(error))
                if isinstance(error, Damaged):  # No later try would fare better.
                    self.retire(flight)
            except BaseException:
                if self.hook is None:
                    raise
                self.retire(flight)  # A simulated crash: the outcome dies with its process.

    async def close(self, waiter: Waiter) -> None:
        """The sender's lock outlives every body, or another process could take it for dead."""
        deadline = time.monotonic() + CLOSE_WAIT_SECONDS
        try:
            for flight in list(self.flights.values()):
                if not flight.would_block(waiter):
                    await flight.wait(waiter, max(0.0, deadline - time.monotonic()))
            await self.flush(waiter)
        finally:
            self._closing = True
            self._recent.clear()
            closed = self._release_if_idle()
        if closed is not None:
            await waiter.result(closed)
        if delivery := self.monitor.delivery():
            await waiter.wait(delivery, DELIVERY_WAIT_SECONDS)


_with_backlog: weakref.WeakSet[Engine] = weakref.WeakSet()


@atexit.register
def _at_exit() -> None:
    for engine in list(_with_backlog):
        if engine.pid == os.getpid():
            run_blocking(engine.flush(BLOCKING))


class Site:
    """What outlives an engine: where the store is, and which tools exist."""

    divert: ClassVar[Callable[[Site], Site] | None] = None
    """Set by the test kit. Gives the site whose engine serves in place of a site's own."""

    def __init__(
        self,
        connect: Callable[[], Store],
        hook: CrashHook | None = None,
        *,
        silent: bool = True,
        on_event: OnEvent | None = None,
    ) -> None:
        """A silent site tells nobody of its doubts. Only a `Proxy` makes one that is not."""
        self._silent = silent
        self.on_event = on_event
        self.connect = connect
        self.hook = hook
        self.tools: dict[str, Tool] = {}
        self._engines = {os.getpid(): self._new_engine()}

    def stands_for(self, other: Site) -> bool:
        """Whether the other's tools may be called in this site's runs, as a pickled copy's may."""
        return False

    def owns(self, tool: Tool) -> bool:
        return self.tools.get(tool.name) is tool

    def _new_engine(self) -> Engine:
        store = self.connect()
        return Engine(store, self.hook, Monitor(str(store), self.on_event, self._silent))

    @property
    def engine(self) -> Engine:
        return (Site.divert(self) if Site.divert else self).own_engine

    @property
    def own_engine(self) -> Engine:
        """A forked child starts afresh, as its parent's locks and attempts are not its own."""
        pid = os.getpid()
        engine = self._engines.get(pid)
        if engine is None:
            engine = self._engines.setdefault(pid, self._new_engine())
        return engine

    def detach(self) -> Engine:
        """Forget all that is in memory. The next use opens the store again."""
        site = Site.divert(self) if Site.divert else self
        engine = site.own_engine
        site._engines = {engine.pid: site._new_engine()}
        return engine
