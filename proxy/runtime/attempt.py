"""One attempt at an action, from before its entry is appended until its ending is stored.

| state | means | who moves it on |
|---|---|---|
| `COMMITTING` | Its entry is on its way to the store. Nothing was sent. | the caller |
| `RUNNING` | The tool's body, or its `reconcile`, is running. | `fly` |
| `ON_THREAD` | The same, on a thread that goes on if the caller's loop closes. | that thread |
| `STORING` | How it ended is known, and on its way to the store. | `land` |
| `STREAMING` | The body returned a generator, which its caller holds. | that generator |
| `OVER` | Its ending is stored, or the engine keeps trying to store it. | nobody |

An async caller runs `fly` in a task of its own, so a cancellation never stops a body that has
started. Every attempt reaches `OVER` through `end`.
"""

from __future__ import annotations

import contextlib
import enum
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextvars import Context, ContextVar, copy_context
from typing import Any, NamedTuple

from onceward.decisions import endings
from onceward.decisions.callers.caller import Ask
from onceward.decisions.callers.memory import Memory, Past
from onceward.decisions.endings import INTERRUPTED, RESEND_FAILED, UNREAD_STREAM, Ending, Judge
from onceward.decisions.resend import AFRESH
from onceward.decisions.tool import Tool, is_async
from onceward.errors import OncewardError, StoreError
from onceward.model.names import idempotency_key_for
from onceward.model.record import FAILED, IN_DOUBT, SENT, SUCCEEDED, UNSENT, Event, Record
from onceward.runtime import clock
from onceward.runtime.context import cleared, enter, innermost_entered, leave, nothing_entered
from onceward.runtime.handle import Handle
from onceward.runtime.ledger import Ledger, Offer
from onceward.runtime.waiting import loops
from onceward.runtime.waiting.waiter import BLOCKING, Waiter, as_raised
from onceward.store.promise import Promise

LOOP_CHECK_SECONDS = 0.5
"""How often a waiter checks that the event loop of the attempt that it waits for still exists."""


class State(enum.IntEnum):
    COMMITTING = enum.auto()
    RUNNING = enum.auto()
    ON_THREAD = enum.auto()
    STORING = enum.auto()
    STREAMING = enum.auto()
    OVER = enum.auto()


COMMITTING, RUNNING, ON_THREAD, STORING, STREAMING, OVER = State

# Several parties may try to move an attempt: its caller, its task, and whoever finds its loop
# closed. A move that is not listed here does nothing, so the first of them wins. That keeps a body
# from starting once its caller has given up, and an attempt from ending while its thread runs
# or its generator lives.
MOVES = {
    COMMITTING: {RUNNING, OVER},
    RUNNING: {ON_THREAD, STORING, OVER},
    ON_THREAD: {RUNNING},
    STORING: {STREAMING, OVER},
    STREAMING: {STORING},
    OVER: set(),
}

_IN_BODY = RUNNING, ON_THREAD, STREAMING

_current: ContextVar[Flight | None] = ContextVar("onceward_flight", default=None)


def idempotency_key() -> str:
    """Inside a tool or its `reconcile`: a UUID for this action, to send to the service.

    It is the same for every attempt at one request, and differs between actions, runs and stores. A
    request that is corrected, or reopened after it failed, gets a new one. A shared action has one
    key in all the runs of its scope.

    Raises:
        OncewardError: No governed tool is running.

    Example:
        >>> @proxy.once(key="order", idempotent=True)
        ... def charge(order: str) -> dict[str, str]:
        ...     return {"Idempotency-Key": idempotency_key()}
        >>> with proxy.run("order-7") as run:
        ...     charge("7")["Idempotency-Key"] == run.actions()[0].idempotency_key
        True
    """
    flight = _current.get()
    if flight is None:
        raise OncewardError("idempotency_key() works only inside a tool that a proxy is running")
    return flight.idempotency_key or idempotency_key_for(flight.handle.opening.nonce, flight.action)


def enclosing_flight() -> Flight | None:
    """The attempt whose body this code is part of.

    A task that outlives the body is part of it only if the body raised. The next attempt will
    start that task again, and must find what this one did.
    """
    flight = _current.get()
    return flight if flight and (flight.state in _IN_BODY or flight.error) else None


def rejoin(flight: Flight) -> bool:
    """Make a thread that the attempt's body has started part of it. If true, `part` must follow."""
    is_apart = _current.get() is None and flight.state in _IN_BODY
    if is_apart:
        _current.set(flight)
    return is_apart


def part() -> None:
    _current.set(None)


@contextlib.contextmanager
def outside_any_run() -> Iterator[None]:
    """Hide the runs, and the tool's body, that the calling code is in."""
    with nothing_entered(), cleared(_current):
        yield


class Job(NamedTuple):
    """What an attempt runs."""

    judge: Judge
    body: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]


class Flight:
    """One attempt.

    It is registered with the sender before its entry is appended. Otherwise another call could find
    the entry, see nobody running it, and take the action for abandoned.
    """

    def __init__(self, ledger: Ledger, handle: Handle, job: Job, waiter: Waiter) -> None:
        self.engine = ledger.engine
        self.ledger = ledger
        self.handle = handle
        self.tool = job.judge.tool
        self.attempt = self.engine.next_attempt()
        self.action = ""
        self.idempotency_key = ""
        """Empty if it is the one that follows from the action's id."""
        self.plan = AFRESH
        self.entry: Offer
        """The commit of its `new` or `send`."""
        self.state = COMMITTING
        self.ending: Ending | None = None
        """What is stored if the attempt ends now. None until it has run any of the user's code."""
        self.value: Any = None
        self.error: BaseException | None = None
        self.sent = False
        """Whether it ran the tool's body, and not only `reconcile`."""
        self.escaped: list[BaseException] = []
        """What the tools that this one called have raised. Those errors do not speak for it."""
        self._settling: Offer | None = None
        self._caller_waits = True
        self._job = job
        self._waiter = waiter
        self._outer = enclosing_flight()
        self._thread = threading.get_ident()
        self._loop = waiter.loop
        self._waiting: list[Promise[None]] = []
        self.engine.register(self)

    has_called_tools = False
    asked: Ask | None = None
    """The call that it is made for."""

    @functools.cached_property
    def memory(self) -> Memory:
        """What this body's own calls have been given.

        That is kept apart from the program's, because a replay of this action skips them all.
        """
        self.has_called_tools = True
        return Memory(Past(self.ledger.position))

    def is_around(self, handle: Handle) -> bool:
        """Whether calls from this handle are part of the action. It may enter runs and plans."""
        own = self.handle
        return own.opening.nonce == handle.opening.nonce and handle.plan in ("", own.plan)

    def _move(self, state: State) -> bool:
        if state not in MOVES[self.state]:
            return False
        self.state = state
        return True

    async def fly(self) -> Promise[bool] | None:
        """Once the store has answered for `entry`: run the attempt, and start to store its ending.

        Gives the promise of that commit, if it leaves `land` to the caller.
        """
        if not self.ledger.accepted(self.entry):
            return None  # The entry lost a race, and the caller decides again.
        if not self._move(RUNNING):
            return None  # Its caller was cancelled, and the action is being recorded as unsent.
        try:
            if orphan := self.plan.orphan:
                self._tell_of_doubt(orphan.attempt, "its sender is gone")
            if not self.plan.ask_first or await self._ask_first():
                await self._send()
            self._move(STORING)
            if self.ending and self.ending.cause and self._has_stream_to_give():
                return None
            self._settling = self.ledger.offer(self._settlement)
        except BaseException as error:
            self.end()
            if not (self.sent and isinstance(error, StoreError)):
                raise  # Once the tool has run, its caller gets the outcome whatever the store does.
        if self._settling and self._caller_waits:
            return self._settling[0]
        await self.land()
        return None

    async def land(self) -> None:
        """Wait until the ending is stored, and end the attempt, unless it goes on as a stream."""
        if not self._settling and self._has_stream_to_give() and self._move(STREAMING):
            self._wake()
            return
        try:
            if offer := self._settling:
                self._settling = None
                if not offer[0].value:  # An async caller is woken only once it has committed.
                    await self._waiter.wait(offer[0])
            if offer and self.ledger.accepted(offer):
                self._stored()
            elif self.state is not OVER:
                await self.store(self._waiter)
        except StoreError:
            return  # The caller gets the outcome all the same, and the sender tries again.
        finally:
            self.end()

    def _has_stream_to_give(self) -> bool:
        is_stream = self.ending is not None and self.ending.cause == UNREAD_STREAM
        return is_stream and self._caller_waits

    def hand_over(self) -> tuple[Any, Context]:
        """The generator, and the context that its steps run in.

        The sender keeps this attempt alive, so it lets go of whatever may refer to the reader.
        """
        stream, self.value, context = self.value, None, copy_context()
        self._job = Job(Judge(self.tool), self.tool.function, (), {})
        context.run(_current.set, self)
        context.run(enter, self.handle)
        return stream, context

    async def end_stream(self, waiter: Waiter, ending: Ending) -> None:
        if self._move(STORING):
            self.ending = ending
            try:
                with contextlib.suppress(StoreError):  # The sender tries again.
                    await self.store(waiter)
            finally:
                self.end()

    def drop_stream(self) -> None:
        """Leave the action in doubt. The garbage collector may call this, so it never waits."""
        if self.state is not STREAMING or sys.is_finalizing() or self.engine.pid != os.getpid():
            return
        if self._move(STORING):
            self.end()

    def caller_left(self) -> None:
        """The caller was cancelled or interrupted. Only a body with its own task goes on."""
        self._caller_waits = False
        if self.state in (COMMITTING, STORING) or self._loop is None:
            self.end()

    def withdraw(self) -> None:
        """No entry names this attempt, so it has no ending to store."""
        self.engine.retire(self)
        self.end()

    def end(self) -> None:
        """However the attempt ended, see to it that the ending is stored, and wake its waiters."""
        if self._move(OVER) or self.state is OVER:  # A KeyboardInterrupt may cut a first try short.
            if self.attempt in self.engine.flights:
                self.engine.store_later(self)
            self._wake()

    def _wake(self) -> None:
        for over in self._waiting.copy():
            over.set_result(None)

    async def _ask_first(self) -> bool:
        """Ask `reconcile` about the earlier attempts. True if the request may be sent again."""
        self.value, self.error, self.ending = await self._look_up()
        if self.ending.status != UNSENT:
            return False
        if self.plan.obstacle:
            self.ending = Ending(IN_DOUBT, cause=self.plan.obstacle)
            return False
        if self.plan.only_asks and clock.now_us() < self.plan.lapses_us:
            self.ending = Ending(IN_DOUBT, cause="its resend could not be recorded")
            if not await self.ledger.transact(self._waiter, self._resend):
                return False
        if clock.now_us() >= self.plan.lapses_us:
            self.ending = Ending(UNSENT)
            return False
        self.plan = AFRESH
        return True

    def _resend(self, record: Record, _: object) -> tuple[Event | None, bool]:
        """Note the time of the send, unless another sender has given this attempt up for lost."""
        action = record.actions.get(self.action)
        if action is None or action.attempt != self.attempt or action.status != SENT:
            return None, False
        return Event("send", {"action": self.action, "attempt": self.attempt}), True

    async def _look_up(self) -> tuple[Any, BaseException | None, Ending]:
        assert self.tool.reconcile is not None
        value, error = await self._run(self.tool.reconcile)
        raised = None if error is None else as_raised(error)
        return value, error, self._job.judge.looked_up(value, raised, self.escaped)

    async def _send(self) -> None:
        judge, doubtful = self._job.judge, self.plan.doubtful
        self.sent = True
        self.value, self.error = await self._run(self._job.body)
        if self.error is None:
            self.ending = judge.returned(self.value, doubtful)
        else:
            self.ending = judge.raised(as_raised(self.error), doubtful, self.escaped)
            if self.ending.status == IN_DOUBT and loops.is_cancellation(self.error):
                self.ending = INTERRUPTED
        if doubtful and endings.worth_looking_up(self.tool, self.ending, self.error):
            # A service may answer every resend with its first error, although it did the work.
            # Finding nothing proves nothing here, since the resend may still be on its way.
            resent = self.ending
            value, error, found = await self._look_up()
            if found.status in (SUCCEEDED, FAILED) or not isinstance(error, Exception | None):
                self.value, self.error, self.ending = value, error, found
            elif (found.status, resent.cause, self.plan.obstacle) == (UNSENT, RESEND_FAILED, ""):
                self.ending = Ending(FAILED, resent.payload)  # No earlier attempt took effect.
            else:
                self.ending = resent

    async def _run(self, function: Callable[..., Any]) -> tuple[Any, BaseException | None]:
        """Run the user's code inside this attempt, and give what it returned or raised."""
        tool, engine, (_, _, args, kwargs) = self.tool, self.engine, self._job
        asynchronous = tool.is_async if function is tool.function else is_async(function)
        if engine.hook:
            engine.reach("before-body", tool.name)
        self.ending = INTERRUPTED
        token = _current.set(self)
        around = innermost_entered(self.handle.site)
        # A blocking body shares its caller's context, so leaving also ends what it left open.
        if entered := self._loop is None or around is None or around.handle is not self.handle:
            enter(self.handle)
        value, raised = None, None
        try:
            if self._loop is None:
                value = await self._waiter.invoke(functools.partial(function, *args, **kwargs))
            elif asynchronous:
                value = await function(*args, **kwargs)
            else:
                value = await self._on_thread(functools.partial(function, *args, **kwargs))
        except GeneratorExit:
            raise
        except BaseException as error:
            raised = error
        if entered:
            leave(self.handle)
        _current.reset(token)
        if engine.hook:
            engine.reach("after-body", tool.name)
        return value, raised

    async def _on_thread(self, function: Callable[[], Any]) -> Any:
        def work() -> Any:
            try:
                return function()
            finally:
                self._move(RUNNING)

        self._move(ON_THREAD)
        try:
            return await self._waiter.invoke(work)
        except Exception:
            self._move(RUNNING)  # Perhaps no thread could be started.
            raise

    def disclaim(self, error: BaseException, tool: Tool) -> None:
        """Note that the body may have got this error from calling `tool` on another thread.

        Such a thread does not share the body's context, so we cannot be sure. If the body then
        raises the error, it is not believed.
        """
        elsewhere = self.state is ON_THREAD or self._thread != threading.get_ident()
        if elsewhere and tool is not self.tool and self._job.judge.might_believe(error):
            self.escaped.append(error)

    async def store(self, waiter: Waiter) -> None:
        """Store the ending. Safe to repeat, and to call when the attempt's entry never landed."""
        if self.attempt in self.engine.flights:
            await self.ledger.transact(waiter, lambda record, _: (self._settlement(record), None))
            self._stored()

    def _stored(self) -> None:
        self.engine.retire(self)
        if (ending := self.ending) and ending.cause:
            self._tell_of(ending)

    def not_stored(self, error: StoreError) -> None:
        if self.ending is not None:
            where = self.ledger.run_id, self.tool.name, self.action, self.attempt
            self.engine.monitor.store_failed(*where, str(error))

    def _tell_of(self, ending: Ending) -> None:
        if ending.status == SUCCEEDED:
            where = self.ledger.run_id, self.tool.name, self.action, self.attempt
            self.engine.monitor.result_not_stored(*where)
        elif not self.plan.doubtful:  # A resend makes no new one.
            self._tell_of_doubt(self.attempt, ending.cause, isinstance(self.error, Exception))

    def _tell_of_doubt(self, attempt: str, cause: str, raised: bool = False) -> None:
        where = self.ledger.run_id, self.tool.name, self.action, attempt
        self.engine.monitor.in_doubt(*where, cause, self.tool if raised else None)

    def _settlement(self, record: Record) -> Event | None:
        action = record.actions.get(self.action)
        if action is None or record.nonce != self.handle.opening.nonce:
            return None
        latest = action.attempt == self.attempt
        if latest and action.status != SENT:
            return None  # It is stored already.
        if not latest and self.ending is None:
            return None  # Its entry lost a race, so there is nothing to report.
        ending = self.ending or Ending(
            IN_DOUBT if self.plan.doubtful else UNSENT, cause=action.cause
        )
        body: dict[str, Any] = {
            "action": action.id,
            "attempt": self.attempt,
            "status": ending.status,
        }
        if ending.cause:
            body["cause"] = ending.cause
        if ending.paused and ending.status == UNSENT:
            body["paused"] = True
        if self.plan.only_asks:
            body["asks"] = True
        return Event("settle" if latest else "late", body, ending.payload)

    @property
    def is_over(self) -> bool:
        if self.state is not OVER and self._loop is not None and self._loop.dropped_its_tasks:
            self.end()  # Nothing tells us when a loop closes, so whoever asks finds out.
        return self.state is OVER

    def would_block(self, waiter: Waiter) -> bool:
        """Whether waiting here would keep the attempt from ever ending."""
        if self.is_over:
            return False
        if self.state is STREAMING:
            return True  # Whoever would wait may be the one to read it.
        if self._thread == threading.get_ident() and (waiter is BLOCKING or self._loop is None):
            return True
        return any(flight is self for flight in _around())

    async def wait(self, waiter: Waiter, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while (left := deadline - time.monotonic()) > 0:
            news: Promise[None] = Promise()
            self._waiting.append(news)  # Before the look, so that no news falls between the two.
            try:
                if self.is_over or self.state is STREAMING:
                    return
                await waiter.wait(news, min(left, LOOP_CHECK_SECONDS))
            finally:
                self._waiting.remove(news)


def _around() -> Iterator[Flight]:
    flight = enclosing_flight()
    while flight is not None:
        yield flight
        flight = flight._outer
