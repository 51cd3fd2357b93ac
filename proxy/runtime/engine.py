"""A proxy's link to its store.

An `Engine` lasts until the proxy is closed or the process forks. A `Site` lasts as long as the
proxy, and makes a new engine when one is needed.
"""

from __future__ import annotations

import os
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import ClassVar

from onceward.decisions.callers.place import Opening
from onceward.decisions.tool import Tool
from onceward.model.plans.state import UNDO_SUFFIX
from onceward.runtime.ledger import Ledger
from onceward.runtime.sender import CrashHook, Sender
from onceward.runtime.sharing.journals import SharedJournals
from onceward.runtime.telemetry.notices import Monitor, OnEvent
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import Store

CACHED_RUNS = 128
"""Recently opened runs that stay in memory although no handle refers to them."""


class Engine(Sender):
    """A sender, with the records of the runs that it has in memory."""

    def __init__(
        self, store: Store, hook: CrashHook | None, monitor: Monitor | None = None
    ) -> None:
        super().__init__(store, hook, monitor)
        self.shared: SharedJournals = SharedJournals(self)
        self.telling: dict[str, object] = {}
        """The runs whose news a worker of this process is giving to the host."""
        self._ledgers: weakref.WeakValueDictionary[str, Ledger] = weakref.WeakValueDictionary()
        self._recent: OrderedDict[str, Ledger] = OrderedDict()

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

    async def close(self, waiter: Waiter) -> None:
        try:
            await super().close(waiter)
        finally:
            self._recent.clear()


class Tools(dict[str, Tool]):
    """By name. It also finds the tools that send undoings, which it does not list."""

    def get(self, name: str, default: None = None, /) -> Tool | None:  # type: ignore[override]
        if name in self or not name.endswith(UNDO_SUFFIX):
            return super().get(name)
        original = super().get(name.removesuffix(UNDO_SUFFIX))
        return original and original.undoing


class Site:
    """What outlives an engine: where the store is, and which tools exist."""

    divert: ClassVar[Callable[[Site], Site] | None] = None
    """Set by the test kit, to send a proxy's calls to a scratch store in place of its own."""

    def __init__(
        self,
        connect: Callable[[], Store],
        hook: CrashHook | None = None,
        *,
        silent: bool = True,
        on_event: OnEvent | None = None,
    ) -> None:
        """A silent site reports no doubts to the log or to `on_event`.

        The commands and the test kit use silent sites. A `Proxy` never does.
        """
        self._silent = silent
        self.on_event = on_event
        self.connect = connect
        self.hook = hook
        self.tools: dict[str, Tool] = Tools()
        self._engines = {os.getpid(): self._new_engine()}

    def stands_for(self, other: Site) -> bool:
        """Whether tools registered on `other` may be called in this site's runs.

        That is so when one site is an unpickled copy of the other.
        """
        return False

    def owns(self, tool: Tool) -> bool:
        return self.tools.get(tool.name) is tool

    async def see_through(
        self, waiter: Waiter, run_id: str, item: str, own: Opening | None, patience: Patience
    ) -> str:
        """Carry out an owed item that a call waits for. Gives why it is still owed, if it is."""
        return "only a worker can send it"

    def _new_engine(self) -> Engine:
        store = self.connect()
        return Engine(store, self.hook, Monitor(str(store), self.on_event, self._silent))

    @property
    def engine(self) -> Engine:
        return (Site.divert(self) if Site.divert else self).own_engine

    @property
    def own_engine(self) -> Engine:
        """The engine of this process, opened if need be.

        A forked child gets a new one, because its parent's locks and attempts are not its own.
        """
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
