"""One *life* of an agent: a run of it from its start to its crash or exit, on scratch stores.

A real crash stops everything at once, but a crash in this process is only an exception. So whatever
is left of a crashed life, such as a handler that swallowed it, a task or a thread, gets `Crash`
again at any use of a proxy. It can then reach neither the next life's store nor the real one.
"""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import inspect
import threading
import time
import traceback
import weakref
from collections import Counter
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Any, NamedTuple

from onceward.decisions.endings import chain
from onceward.decisions.resend import can_recover
from onceward.errors import Denied, InDoubt
from onceward.runtime import clock, opening, resolving
from onceward.runtime.crashing import Crash, CrashAt, kill
from onceward.runtime.engine import Site
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking
from onceward.store import Store
from onceward.testing import threads

Agent = Callable[[], object]

EXIT = "before-exit"
"""The last crash point: the agent has finished, and nobody knows it yet."""

LINGER_SECONDS = 1.0
"""How long the threads of a life that is over get to end, unless they are inside a tool."""
POLL_SECONDS = 0.0005
MAX_REFUSALS = 10_000
"""A thread that has swallowed this many crashes is blocked for good."""


class Doubt(NamedTuple):
    """An action that was still in doubt when the agent finished."""

    label: str
    recoverable: bool
    """Its tool is idempotent or has `reconcile`, so calling it again should settle it."""
    lands_within: timedelta | None = None


class LifeReport(NamedTuple):
    """How one life ended. `points` are the crash points that it passed, and `crashed` its last."""

    points: list[str]
    crashed: str | None = None
    hung: str = ""
    """Where the agent was when its time ran out."""
    error: str = ""
    """The traceback of what the agent raised."""
    refused: bool = False
    """Whether the error is, or was caused by, an `InDoubt` or a `Denied`, as a doubt may cause."""
    doubts: tuple[Doubt, ...] = ()


class AgentLife(CrashAt):
    """Runs the agent once, and crashes it at the point `target` if it gets there.

    `connect` opens the scratch store that replaces the store at a given location.
    """

    def __init__(self, connect: Callable[[str], Store], target: str | None) -> None:
        super().__init__(target)
        self._connect = connect
        self._guard = threading.RLock()
        self._stand_ins: dict[str, Site] = {}
        self._sites: dict[Site, Site] = {}
        self._in_tools: Counter[threading.Thread] = Counter()
        self._refusals: Counter[threading.Thread] = Counter()
        self._blocked: set[threading.Thread] = set()
        self._stopped = threading.Event()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._error: BaseException | None = None

    def __call__(self, point: str) -> None:
        # Count which threads are inside a tool, since their effects may still land after a crash.
        if point.startswith("after-body:"):
            self._in_tools[threading.current_thread()] -= 1
        super().__call__(point)
        if point.startswith("before-body:"):
            self._in_tools[threading.current_thread()] += 1

    def die(self) -> None:
        self._stopped.set()
        if self._loop is not None:
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(_cancel_tasks)

    def stand_in(self, site: Site) -> Site:
        """The scratch store for a proxy. Proxies on one real store share one scratch store."""
        if self.crashed:
            self.refuse(self.crashed)
        with self._guard:
            if site not in self._sites:
                location = str(site.own_engine.store)
                if location not in self._stand_ins:
                    self._stand_ins[location] = Site(lambda: self._connect(location), self)
                self._sites[site] = self._stand_ins[location]
            return self._sites[site]

    def refuse(self, reason: str) -> None:
        thread = threading.current_thread()
        self._refusals[thread] += 1
        if self._refusals[thread] > MAX_REFUSALS and threads.may_be_left_blocked():
            self._blocked.add(thread)
            threading.Event().wait()
        raise Crash(reason)

    def live(self, agent: Agent, timeout_s: float) -> LifeReport:
        """Run the agent on a thread of its own, which can be left behind if it will not stop."""
        global _current
        deadline = time.monotonic() + timeout_s
        others = threads.busy()
        context = contextvars.copy_context()
        main = threading.Thread(target=context.run, args=(self._run, agent), daemon=True)
        Site.divert, _current = _divert, self
        try:
            main.start()
            stuck = self._wind_down(others, deadline) if self._stopped.wait(timeout_s) else main
            if stuck is not None:
                return LifeReport(self.points, self.crashed, threads.stack(stuck) or "unknown")
            with contextlib.suppress(Crash):
                self(EXIT)
            return LifeReport(self.points, self.crashed) if self.crashed else self._finished()
        finally:
            if not self._stopped.is_set():
                self.crashed = "the crash test gave up on this agent"
                self.die()
            for thread in threads.busy() - others:
                _left_behind[thread] = self
            for stand_in in list(self._stand_ins.values()):
                kill(stand_in.own_engine)
            _current = None

    def _run(self, agent: Agent) -> None:
        _origin.set(self)
        try:
            result = agent()
            if inspect.isawaitable(result):
                asyncio.run(self._awaited(result))
            elif inspect.isgenerator(result) or inspect.isasyncgen(result):
                raise TypeError("the agent returned a generator; give a function that consumes it")
        except BaseException as error:
            if not isinstance(error, SystemExit) or error.code:
                self._error = error
        finally:
            self._stopped.set()

    async def _awaited(self, result: Awaitable[object]) -> None:
        def unless_crashed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
            if not self.crashed:
                loop.default_exception_handler(context)

        self._loop = asyncio.get_running_loop()
        self._loop.set_exception_handler(unless_crashed)
        await result

    def _wind_down(self, others: set[threading.Thread], deadline: float) -> threading.Thread | None:
        """Wait until no effect can still land. Gives any thread left in a tool at the deadline."""
        patience = time.monotonic() + LINGER_SECONDS
        while True:
            now = time.monotonic()
            in_tools = {thread for thread, depth in list(self._in_tools.items()) if depth > 0}
            if running := [each for each in in_tools - self._blocked if each.is_alive()]:
                if now > deadline:
                    return running[0]
                patience = now + LINGER_SECONDS
            elif now > patience or not threads.busy() - others - self._blocked:
                return None
            time.sleep(POLL_SECONDS)

    def _finished(self) -> LifeReport:
        error = self._error
        return LifeReport(
            self.points,
            error="".join(traceback.format_exception(error)) if error else "",
            refused=any(isinstance(each, InDoubt | Denied) for each in chain(error)),
            doubts=tuple(
                doubt
                for stand_in in list(self._stand_ins.values())
                for doubt in run_blocking(self._doubts(stand_in))
            ),
        )

    async def _doubts(self, stand_in: Site) -> list[Doubt]:
        sites = [site for site, served_by in list(self._sites.items()) if served_by is stand_in]
        tools = {name: tool for site in sites for name, tool in site.tools.items()}
        found = []
        for run_id in await resolving.unsettled_runs(BLOCKING, sites[0]):
            handle = await opening.open_existing(BLOCKING, sites[0], run_id)
            assert handle is not None
            record = await handle.ledger.view(BLOCKING, lambda record, _: record)
            for action in [record.actions[name] for name in list(record.unsettled)]:
                tool = tools.get(action.tool)
                recoverable = tool and can_recover(tool, action, clock.now_us())
                found.append(
                    Doubt(action.label, bool(recoverable), tool.lands_within if tool else None)
                )
        return found


_current: AgentLife | None = None
_origin: contextvars.ContextVar[AgentLife | None] = contextvars.ContextVar(
    "onceward_life", default=None
)
_left_behind: weakref.WeakKeyDictionary[threading.Thread, AgentLife] = weakref.WeakKeyDictionary()


def _divert(site: Site) -> Site:
    """Redirect a proxy to the current life's scratch store, and refuse threads of earlier lives.

    It stays installed after the crash test, because such threads may still be running.
    """
    origin = _origin.get() or _left_behind.get(threading.current_thread())
    life = _current
    if origin is not None and (origin.crashed or life is None):
        origin.refuse(origin.crashed or "this thread belongs to a crash test that is over")
    return life.stand_in(site) if life else site


def _cancel_tasks() -> None:
    for task in asyncio.all_tasks():
        task.cancel()
