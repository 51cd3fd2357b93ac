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
import time
from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import Any, TypeVar

import anyio

from onceward.runtime.waiting import loops
from onceward.store.promise import Promise

T = TypeVar("T")


class CarriedStop(RuntimeError):
    """Carries a sync tool's StopIteration through the runtime, since no coroutine may raise one."""

    def __init__(self, stop: StopIteration) -> None:
        super().__init__("the tool raised StopIteration")
        self.stop = self.__cause__ = stop


def as_raised(error: BaseException) -> BaseException:
    """The error as the user's code raised it, and as a sync caller will get it."""
    return error.stop if isinstance(error, CarriedStop) else error


def _call(function: Callable[[], T]) -> T:
    try:
        return function()
    except StopIteration as stop:
        raise CarriedStop(stop) from stop


class _Over:
    """A wait that has already ended."""

    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


_OVER = _Over()


class Waiter(abc.ABC):
    """How a caller waits: by blocking its thread, or on its event loop.

    Await a method's result straight away. The wait may begin when the method is called.
    """

    loop: loops.Loop | None = None

    def for_this_task(self) -> Waiter:
        """A waiter that remembers the running loop, since asking asyncio takes a system call."""
        return self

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
    def shielded(self, work: loops.Work, after: Promise[Any]) -> Awaitable[object]:
        """Wait for the promise, then run `work`. Cancelling the caller does not reach the work."""


class _Blocking(Waiter):
    def __reduce__(self) -> str:
        return "BLOCKING"  # A pickled tool refers to it, and there is only one.

    def wait(self, promise: Promise[Any], timeout_s: float | None = None) -> Awaitable[None]:
        promise.wait(timeout_s)
        return _OVER

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def compute(self, work: Callable[[], T]) -> T:
        return work()

    async def invoke(self, function: Callable[[], Any]) -> Any:
        value = _call(function)
        return loops.run_elsewhere(value) if inspect.iscoroutine(value) else value

    def shielded(self, work: loops.Work, after: Promise[Any]) -> Awaitable[object]:
        after.wait()
        return work()


class _Awaiting(Waiter):
    def __init__(self, loop: loops.Loop | None = None) -> None:
        self.loop = loop

    def for_this_task(self) -> Waiter:
        return _Awaiting(loops.running())

    def wait(self, promise: Promise[Any], timeout_s: float | None = None) -> Awaitable[None]:
        if promise.done():
            return _OVER
        return (self.loop or loops.running()).wait(promise, timeout_s)

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)

    async def compute(self, work: Callable[[], T]) -> T:
        return await anyio.to_thread.run_sync(work, abandon_on_cancel=True)

    async def invoke(self, function: Callable[[], Any]) -> Any:
        # Each body gets a thread of its own. In a shared pool, every thread could be waiting for a
        # body that is still in the pool's queue.
        pool = concurrent.futures.ThreadPoolExecutor(1, "onceward-tool")
        running = pool.submit(contextvars.copy_context().run, _call, function)
        pool.shutdown(wait=False)
        over: Promise[object] = Promise()
        running.add_done_callback(over.set_result)
        # A thread cannot be cancelled, so its attempt goes on even while the loop shuts down.
        with anyio.CancelScope(shield=True):
            while not over.done():
                with contextlib.suppress(asyncio.CancelledError):  # asyncio ignores the shield.
                    await self.wait(over)
        value = running.result()
        return await value if inspect.iscoroutine(value) else value

    def shielded(self, work: loops.Work, after: Promise[Any]) -> Awaitable[object]:
        return (self.loop or loops.running()).shielded(work, after)


BLOCKING: Waiter = _Blocking()
AWAITING: Waiter = _Awaiting()


def run_blocking(work: Coroutine[Any, Any, T]) -> T:
    """Finish a runtime coroutine that was given `BLOCKING`."""
    try:
        work.send(None)
    except StopIteration as finished:
        value: T = finished.value
        return value
    except CarriedStop as carrier:
        stop = carrier.stop
    else:
        raise AssertionError("a blocking operation suspended")
    raise stop
