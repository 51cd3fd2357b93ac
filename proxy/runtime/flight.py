"""One attempt to send a request: the tool's body, what its ending means, and storing that."""

from __future__ import annotations

import asyncio
import functools
import hashlib
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from onceward.decisions.endings import INTERRUPTED, Ending, Judge, unexplained
from onceward.decisions.repeats import Counts
from onceward.decisions.resending import AFRESH
from onceward.decisions.tool import Tool, is_async
from onceward.errors import NotSent, OncewardError, StoreError, ToolFailed
from onceward.model.record import IN_DOUBT, SENT, UNSENT, Event, Record
from onceward.runtime.handle import Handle
from onceward.runtime.ledger import Ledger, Offer
from onceward.runtime.scope import current_scope, enter, leave
from onceward.runtime.waiting import BLOCKING, Waiter
from onceward.store.promise import Promise

LOOP_CHECK_SECONDS = 0.5
"""How often a waiter checks that the event loop of the attempt that it waits for still exists."""

_current: ContextVar[Flight | None] = ContextVar("onceward_flight", default=None)


def key_for(nonce: str, action: str) -> str:
    digest = hashlib.sha256(f"{nonce} {action}".encode()).digest()
    return str(uuid.UUID(bytes=digest[:16], version=4))


def idempotency_key() -> str:
    """The key of the action whose tool, or whose `reconcile`, is running. It is a UUID.

    It is the same for every attempt of one action, and differs between actions, runs and stores.
    """
    flight = _current.get()
    if flight is None:
        raise OncewardError("idempotency_key() works only inside a tool that a proxy is running")
    return key_for(flight.handle.opening.nonce, flight.action)


def enclosing_flight() -> Flight | None:
    """The attempt whose body this code is part of. A task that outlives the body is not."""
    flight = _current.get()
    return flight if flight is not None and flight.running else None


class Flight:
    """Registered before its entry is appended, so that a request in our name is never unowned."""

    def __init__(self, ledger: Ledger, handle: Handle, judge: Judge, waiter: Waiter) -> None:
        self.engine = engine = ledger.engine
        self.handle = handle
        self.ledger = ledger
        self.tool = judge.tool
        self.judge = judge
        self.attempt = engine.next_attempt()
        self.outer = enclosing_flight()
        self.action = ""
        self.plan = AFRESH
        self.started = False
        """Whether its entry is durable, and it has gone ahead."""
        self.running = False
        self.report: Ending | None = None
        """None until a body has started."""
        self.value: Any = None
        self.error: BaseException | None = None
        self.sent = False
        self.awaited = waiter is not BLOCKING
        """Whether a caller on an event loop is still waiting for the outcome."""
        self.offer: Offer | None = None
        """The outcome's commit, if `fly` has left it to that caller."""
        self.escaped: list[BaseException] = []
        """What the tools that this one called have raised. Those errors do not speak for it."""
        self._thread = threading.get_ident()
        self.loop = None if waiter is BLOCKING else asyncio.get_running_loop()
        self._over = False
        self._waiting: list[Promise[None]] = []
        self._outlives_loop = False
        engine.register(self)

    @functools.cached_property
    def counts(self) -> Counts:
        """Calls inside a body are numbered within it, since a replay skips them all."""
        return Counts()

    async def fly(
        self,
        waiter: Waiter,
        entry: Offer,
        body: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
    ) -> Promise[bool] | None:
        """Once its entry is durable: run the attempt, and store how it ended, or start to."""
        if self._over or not self.ledger.accepted(entry):
            return None  # The caller was cancelled in the meantime.
        self.started = True
        tool = self.tool
        if self.plan.ask_first and tool.reconcile is not None:
            await self._run(waiter, tool.reconcile, args, kwargs)
            if isinstance(self.error, NotSent) and self._is_own(self.error) and self.plan.may_send:
                self.plan, self.report = AFRESH, Ending(UNSENT)
        if not self.plan.ask_first:
            await self._run(waiter, body, args, kwargs)
            self.sent = True
        if self.awaited and (offer := self.ledger.offer(self._settlement)):
            self.offer = offer
            return offer[0]
        await self.see_through(waiter)
        return None

    async def see_through(self, waiter: Waiter) -> None:
        """Store how the attempt ended. If there is an offer, the store has answered it."""
        try:
            if self.offer and self.ledger.accepted(self.offer):
                self.engine.retire(self)
            else:
                await self.land(waiter)
        except StoreError:
            return  # The caller gets the outcome all the same, and `finish` tries again.

    async def _run(
        self,
        waiter: Waiter,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
    ) -> None:
        tool, engine = self.tool, self.engine
        asynchronous = tool.is_async if function is tool.function else is_async(function)
        if engine.hook:
            engine.reach("before-body", tool.name)
        self.report, self.error = INTERRUPTED, None
        token = _current.set(self)
        scope = current_scope(self.handle.site)
        # A blocking body shares its caller's context, so leaving also ends what it left open.
        if entered := self.loop is None or scope is None or scope.handle is not self.handle:
            enter(self.handle)
        self.running = True
        try:
            if self.loop is None:
                self.value = await waiter.invoke(functools.partial(function, *args, **kwargs))
            elif asynchronous:
                self.value = await function(*args, **kwargs)
            else:
                self._outlives_loop = True
                work = functools.partial(function, *args, **kwargs)
                self.value = await waiter.invoke(functools.partial(self._on_thread, work))
        except GeneratorExit:
            raise
        except BaseException as error:
            self.error = error
        finally:
            self.running = self._outlives_loop = False
        if entered:
            leave(self.handle)
        _current.reset(token)
        if engine.hook:
            engine.reach("after-body", tool.name)
        self.report = self._interpret(self.plan.ask_first)

    def _on_thread(self, work: Callable[[], Any]) -> Any:
        """A body on a thread of its own keeps running when its caller's loop is closed."""
        try:
            return work()
        finally:
            self._outlives_loop = False

    def disclaim(self, error: BaseException, tool: Tool) -> None:
        """The body may have called `tool` on another thread, which does not share its context."""
        elsewhere = self._outlives_loop or self._thread != threading.get_ident()
        if elsewhere and tool is not self.tool and self.judge.proves_unsent(error):
            self.escaped.append(error)

    def _is_own(self, error: BaseException) -> bool:
        return not any(error is each for each in self.escaped)

    def _interpret(self, lookup: bool) -> Ending:
        error, judge = self.error, self.judge
        if error is None:
            return judge.returned(self.value, self.plan.doubtful)
        if isinstance(error, asyncio.CancelledError) and not isinstance(error, judge.tool.not_sent):
            return INTERRUPTED
        if isinstance(error, ToolFailed):
            return judge.raised(error, self.plan.doubtful)
        if not self._is_own(error) or (lookup and not isinstance(error, NotSent)):
            return unexplained(error)
        return judge.raised(error, self.plan.doubtful)

    async def land(self, waiter: Waiter) -> None:
        """Settle. Safe to repeat, and to call when the attempt's own entry never landed."""
        if self.attempt in self.engine.flights:
            await self.ledger.transact(waiter, lambda record, _: (self._settlement(record), None))
            self.engine.retire(self)

    def _settlement(self, record: Record) -> Event | None:
        action = record.actions.get(self.action)
        if action is None or record.nonce != self.handle.opening.nonce:
            return None
        latest = action.attempt == self.attempt
        if action.status != SENT if latest else self.report is None:
            return None
        report = self.report or Ending(
            IN_DOUBT if self.plan.doubtful else UNSENT, cause=action.cause
        )
        body: dict[str, Any] = {
            "action": action.id,
            "attempt": self.attempt,
            "status": report.status,
        }
        if report.cause:
            body["cause"] = report.cause
        if report.paused:
            body["paused"] = True
        return Event("settle" if latest else "late", body, report.payload)

    def finish(self) -> None:
        """However the attempt ended, wake its waiters, and see to it that the ending is stored."""
        if not self._over:  # Two threads may both get past this, which does no harm.
            if self.attempt in self.engine.flights:
                self.engine.settle_later(self)
            self._over = True
        for over in self._waiting.copy():
            over.set_result(None)

    def withdraw(self) -> None:
        """No entry names this attempt."""
        self.engine.retire(self)
        self.finish()

    @property
    def is_over(self) -> bool:
        if self.loop is not None and self.loop.is_closed() and not self._outlives_loop:
            self.running = False
            self.finish()
        return self._over

    def would_block(self, waiter: Waiter) -> bool:
        """Whether waiting here would keep the attempt from ever ending."""
        if self.is_over:
            return False
        if self._thread == threading.get_ident() and (waiter is BLOCKING or self.loop is None):
            return True
        return any(flight is self for flight in _around())

    async def wait(self, waiter: Waiter, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        over: Promise[None] = Promise()
        self._waiting.append(over)  # Before the look, so that `finish` cannot fall between the two.
        try:
            while not self.is_over and (left := deadline - time.monotonic()) > 0:
                await waiter.wait(over, min(left, LOOP_CHECK_SECONDS))
        finally:
            self._waiting.remove(over)


def _around() -> Iterator[Flight]:
    flight = enclosing_flight()
    while flight is not None:
        yield flight
        flight = flight.outer
