"""The two ways to wait. The runtime is written once, as coroutines that are handed one of them.

`BLOCKING` never suspends, so a sync caller runs the runtime on its own thread with no event loop.
`AWAITING` suspends on the caller's loop. Neither hands work to a loop of the library's own.
"""

from __future__ import annotations

import abc
import asyncio
import concurrent.futures
import contextlib
import contextvars
import inspect
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import Any, TypeVar

from onceward.store.promise import Promise

T = TypeVar("T")


def on_event_loop() -> bool:
    return asyncio._get_running_loop() is not None


class _Over:
    """A wait that has already ended."""

    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


_OVER = _Over()
Loop = asyncio.AbstractEventLoop
Work = Callable[[], Awaitable[Promise[Any] | None]]


class Waiter(abc.ABC):
    """Await at once what a method gives: it may have started, or even blocked, by then."""

    @abc.abstractmethod
    def wait(self, promise: Promise[Any], timeout_s: float | None = None) -> Awaitable[None]:
        """Ends once the promise is done or the time is up."""

    async def result(self, promise: Promise[T]) -> T:
        await self.wait(promise)
        return promise.result()

    @abc.abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abc.abstractmethod
    async def compute(self, work: Callable[[], T]) -> T:
        """Run slow, pure work without holding up an event loop."""

    @abc.abstractmethod
    async def invoke(self, function: Callable[[], Any]) -> Any:
        """Call a user's function, which may block, and finish a coroutine that it returns."""

    @abc.abstractmethod
    def complete(
        self, first: Promise[bool], work: Work, finish: Callable[[], None], loop: Loop | None
    ) -> Awaitable[None]:
        """Wait for `first`. If that gives True, run `work` to its end, and then call `finish`.

        Cancelling the caller does not reach work that has started. Work on an event loop may end by
        returning a promise, which the caller then waits for too, so that it is woken only once.
        Calling `finish` falls to a caller that is cancelled before the work starts, or is still
        waiting when the work returns a promise. `loop` is the caller's, if known: asking asyncio
        for it takes a system call.
        """


class _Blocking(Waiter):
    def wait(self, promise: Promise[Any], timeout_s: float | None = None) -> Awaitable[None]:
        promise.wait(timeout_s)
        return _OVER

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def compute(self, work: Callable[[], T]) -> T:
        return work()

    async def invoke(self, function: Callable[[], Any]) -> Any:
        value = function()
        if not inspect.iscoroutine(value):
            return value
        # This thread may be running a loop already, so the coroutine gets a thread of its own.
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            return pool.submit(contextvars.copy_context().run, asyncio.run, value).result()

    async def complete(
        self, first: Promise[bool], work: Work, finish: Callable[[], None], loop: Loop | None
    ) -> None:
        first.wait()
        if first.value:
            try:
                await work()
            finally:
                finish()


class _Inbox:
    """Wakes a loop once for all the promises that one shared commit completes."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self._ready: deque[asyncio.Future[None] | _Shield] = deque()
        self._signalled = False

    def post(self, waiter: asyncio.Future[None] | _Shield) -> None:
        self._ready.append(waiter)
        if not self._signalled:
            self._signalled = True
            with contextlib.suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
                self.loop.call_soon_threadsafe(self._drain)

    def _drain(self) -> None:
        self._signalled = False
        ready = self._ready
        while ready:
            waiter = ready.popleft()
            if isinstance(waiter, _Shield):
                waiter.start()
            elif not waiter.done():
                waiter.set_result(None)


_local = threading.local()


def _inbox(loop: Loop | None = None) -> _Inbox:
    loop = loop or asyncio.get_running_loop()
    inbox: _Inbox | None = getattr(_local, "inbox", None)
    if inbox is None or inbox.loop is not loop:
        inbox = _local.inbox = _Inbox(loop)
    return inbox


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


_running: set[_Shield] = set()
"""A loop refers to its tasks only weakly."""


class _Shield:
    """Work in a task of its own, which cancelling `over` does not reach once it has started."""

    __slots__ = ("_context", "_finish", "_first", "_task", "_work", "inbox", "over")

    def __init__(
        self, first: Promise[bool], work: Work, finish: Callable[[], None], loop: Loop | None
    ) -> None:
        self.inbox = inbox = _inbox(loop)
        self.over: asyncio.Future[None] = asyncio.Future(loop=inbox.loop)
        self._context = contextvars.copy_context()
        self._first = first
        self._work = work
        self._finish = finish
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        if self.over.done() or not self._first.value:
            _wake(self.over)
            return
        _running.add(self)
        try:
            self._task = self._context.run(self.inbox.loop.create_task, self._run())
        except Exception as error:  # From the program's own task factory.
            _running.discard(self)
            self.over.set_exception(error)
            return
        if self in _running:  # An eager task may have ended already.
            self._task.add_done_callback(self._interrupted)

    async def _run(self) -> None:
        last = await self._work()
        if self._task:  # Ending here rather than in a callback saves a turn of the loop.
            self._task.remove_done_callback(self._interrupted)
        _running.discard(self)
        if last is None or self.over.done():
            self._finish()
            _wake(self.over)
        else:
            last.then(self.inbox.post, self.over)

    def _interrupted(self, task: asyncio.Task[None]) -> None:
        _running.discard(self)
        self._finish()
        if task.cancelled():
            self.over.cancel()
        elif not self.over.done() and (error := task.exception()):
            self.over.set_exception(error)


class _Awaiting(Waiter):
    def wait(self, promise: Promise[Any], timeout_s: float | None = None) -> Awaitable[None]:
        if promise.done():
            return _OVER
        inbox = _inbox()
        waiter: asyncio.Future[None] = asyncio.Future(loop=inbox.loop)
        promise.then(inbox.post, waiter)
        if timeout_s is not None:
            timer = inbox.loop.call_later(timeout_s, _wake, waiter)
            waiter.add_done_callback(lambda _: timer.cancel())
        return waiter

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def compute(self, work: Callable[[], T]) -> T:
        return await asyncio.to_thread(work)

    async def invoke(self, function: Callable[[], Any]) -> Any:
        # Not the loop's executor: its few threads could all be waiting for a body in its queue.
        pool = concurrent.futures.ThreadPoolExecutor(1, "onceward-tool")
        running = pool.submit(contextvars.copy_context().run, function)
        pool.shutdown(wait=False)
        over: Promise[object] = Promise()
        running.add_done_callback(over.set_result)
        while not over.done():  # A thread cannot be cancelled, so its attempt goes on too.
            with contextlib.suppress(asyncio.CancelledError):
                await self.wait(over)
        value = running.result()
        return await value if inspect.iscoroutine(value) else value

    def complete(
        self, first: Promise[bool], work: Work, finish: Callable[[], None], loop: Loop | None
    ) -> Awaitable[None]:
        shield = _Shield(first, work, finish, loop)
        if shield.inbox.loop.get_task_factory() is not None:
            return self._start_from_caller(first, shield)
        first.then(shield.inbox.post, shield)
        return shield.over

    async def _start_from_caller(self, first: Promise[bool], shield: _Shield) -> None:
        """A task factory may copy state from the current task, or run the new one at once."""
        await self.wait(first)
        shield.start()
        await shield.over


BLOCKING: Waiter = _Blocking()
AWAITING: Waiter = _Awaiting()


def run_blocking(work: Coroutine[Any, Any, T]) -> T:
    """Finish a runtime coroutine that was given `BLOCKING`."""
    try:
        work.send(None)
    except StopIteration as stop:
        value: T = stop.value
        return value
    raise AssertionError("a blocking operation suspended")
