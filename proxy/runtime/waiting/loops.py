"""The caller's event loop, be it asyncio's or trio's.

Waiting is done with anyio. Two things that anyio does not offer are asked of the loop itself: a
wake-up from another thread that does not block that thread, and a task that outlives its caller.
"""

from __future__ import annotations

import abc
import asyncio
import concurrent.futures
import contextlib
import contextvars
import functools
import sys
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, ClassVar, TypeVar

import anyio

from onceward.store.promise import Promise

T = TypeVar("T")

Work = Callable[[], Coroutine[Any, Any, Promise[Any] | None]]
"""What runs in the attempt's own task.

It may return the promise that the caller would wait for next. The caller is then woken only when
that is done, which saves a turn of the loop.
"""


class Loop(abc.ABC):
    def __init__(self, native: Any) -> None:
        self.native = native
        self._calls: deque[Callable[[], object]] = deque()
        self._signalled = False

    @property
    @abc.abstractmethod
    def dropped_its_tasks(self) -> bool:
        """Whether the loop has closed in a way that may have left tasks unfinished."""

    @abc.abstractmethod
    def _in_task(self, work: Work) -> Awaitable[None]:
        """Run `work` in a task of its own, which cancelling the caller does not reach."""

    @abc.abstractmethod
    def _signal(self) -> None:
        """From any thread, have the loop run `_drain`. Raises RuntimeError if it has closed."""

    def wait(self, promise: Promise[Any], timeout_s: float | None) -> Awaitable[None]:
        return self._wait(promise, timeout_s)

    async def _wait(self, promise: Promise[Any], timeout_s: float | None) -> None:
        done = anyio.Event()
        promise.then(self.call_soon, done.set)
        if timeout_s is None:
            await done.wait()
        else:
            with anyio.move_on_after(timeout_s):
                await done.wait()

    def shielded(self, work: Work, after: Promise[Any]) -> Awaitable[None]:
        return self._shielded(work, after)

    async def _shielded(self, work: Work, after: Promise[Any]) -> None:
        await self.wait(after, None)
        await self._in_task(work)

    def call_soon(self, function: Callable[[], object]) -> None:
        """From any thread. The loop is woken once for all the callers that share a commit."""
        self._calls.append(function)
        if not self._signalled:
            self._signalled = True
            with contextlib.suppress(RuntimeError):  # Nobody on a closed loop is waiting.
                self._signal()

    def _drain(self) -> None:
        self._signalled = False
        while self._calls:
            self._calls.popleft()()


class _Trio(Loop):
    @property
    def dropped_its_tasks(self) -> bool:
        return False  # trio cancels its tasks and lets them end.

    def _signal(self) -> None:
        self.native.run_sync_soon(self._drain)

    async def _in_task(self, work: Work) -> None:
        await anyio.lowlevel.checkpoint_if_cancelled()
        done, errors = anyio.Event(), []

        async def task() -> None:
            try:
                await work()
            except BaseException as error:  # An error that left a system task would stop trio.
                errors.append(error)
            finally:
                done.set()

        context = contextvars.copy_context()
        sys.modules["trio"].lowlevel.spawn_system_task(task, name="onceward", context=context)
        await done.wait()
        if errors:
            raise errors[0]


class _Asyncio(Loop):
    """Has shortcuts that save turns of the loop, which are what limits many concurrent calls."""

    native: asyncio.AbstractEventLoop

    @property
    def dropped_its_tasks(self) -> bool:
        return self.native.is_closed()

    def _signal(self) -> None:
        self.native.call_soon_threadsafe(self._drain)

    def wait(self, promise: Promise[Any], timeout_s: float | None) -> Awaitable[None]:
        done: asyncio.Future[None] = asyncio.Future(loop=self.native)
        promise.then(self.call_soon, functools.partial(_wake, done))
        if timeout_s is not None:
            timer = self.native.call_later(timeout_s, _wake, done)
            done.add_done_callback(lambda _: timer.cancel())
        return done

    def shielded(self, work: Work, after: Promise[Any]) -> Awaitable[None]:
        """The task is started by the promise's callback, so the caller stays asleep."""
        if self.native.get_task_factory() is not None:  # It may copy state from the current task.
            return self._shielded(work, after)
        task = _Task(self, work)
        after.then(self.call_soon, task.start)
        return task.done

    def _in_task(self, work: Work) -> Awaitable[None]:
        task = _Task(self, work)
        task.start()
        return task.done


def run_elsewhere(work: Awaitable[T]) -> T:
    """Await `work` from sync code, on a thread and an event loop of its own.

    The calling thread may be running a loop already. The new loop closes only once the governed
    calls that `work` has left running have ended, so none is cut off after it was sent.
    """

    async def to_the_end() -> T:
        try:
            return await work
        finally:
            loop = asyncio.get_running_loop()
            while sent := [t for t in list(_Task._running.values()) if t.get_loop() is loop]:
                await asyncio.wait(sent)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(contextvars.copy_context().run, asyncio.run, to_the_end()).result()


class _Task:
    """Work in an asyncio task. Its caller waits for `done`, and cancelling that stops no work."""

    __slots__ = ("_context", "_loop", "_work", "done")

    _running: ClassVar[dict[_Task, asyncio.Task[None]]] = {}
    """A loop refers to its tasks only weakly."""

    def __init__(self, loop: _Asyncio, work: Work) -> None:
        self.done: asyncio.Future[None] = asyncio.Future(loop=loop.native)
        self._context = contextvars.copy_context()
        self._loop = loop
        self._work = work

    def start(self) -> None:
        if not self.done.cancelled():
            task = self._running[self] = self._context.run(
                self._loop.native.create_task, self._run()
            )
            task.add_done_callback(self._ended)

    async def _run(self) -> None:
        if promise := await self._work():
            promise.then(self._loop.call_soon, functools.partial(_wake, self.done))
        else:
            _wake(self.done)
        if task := self._running.pop(self, None):  # An eager task is not listed yet.
            task.remove_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        del self._running[self]
        if task.cancelled():
            self.done.cancel()
        elif (error := task.exception()) and not self.done.done():
            self.done.set_exception(error)


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


_local = threading.local()


def running() -> Loop:
    """The loop of the task that is running."""
    kind: type[Loop] = _Asyncio
    native: object = asyncio._get_running_loop()
    if native is None or ("trio" in sys.modules and _in_trio()):
        kind, native = _Trio, anyio.lowlevel.current_token().native_token
    loop: Loop | None = getattr(_local, "loop", None)
    if loop is None or loop.native is not native:
        loop = _local.loop = kind(native)
    return loop


def on_event_loop() -> bool:
    return asyncio._get_running_loop() is not None or _in_trio()


def _in_trio() -> bool:
    # trio tells sniffio, which it depends on, while one of its tasks is running on this thread.
    sniffio = sys.modules.get("sniffio")
    return sniffio is not None and bool(sniffio.thread_local.name == "trio")


def is_cancellation(error: BaseException) -> bool:
    trio = sys.modules.get("trio")
    return isinstance(error, (asyncio.CancelledError, getattr(trio, "Cancelled", ())))
