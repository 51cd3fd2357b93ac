"""A tool that returns a generator has not done its work yet, so its attempt goes on.

The caller gets the same items through a wrapper, and each step runs as part of the tool's body. If
it reads them all, the action succeeds. If it stops early, nobody knows how far the work got.
"""

from __future__ import annotations

import collections
import inspect
from collections.abc import AsyncGenerator, Generator
from contextvars import Context
from typing import Any

from onceward.decisions.endings import READ_STREAM, UNREAD_STREAM, Ending
from onceward.model.record import IN_DOUBT, SUCCEEDED
from onceward.runtime.attempt import Flight
from onceward.runtime.callers.tracking import Tracking
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, Waiter, run_blocking


class _Within(Generator[Any, Any, Any]):
    """Runs each step of a generator, or of an awaitable, in one context."""

    def __init__(self, context: Context, steps: Any) -> None:
        self._context, self._steps = context, steps

    def __await__(self) -> _Within:
        return self

    def send(self, value: Any) -> Any:
        return self._context.run(self._steps.send, value)

    def throw(self, *error: Any) -> Any:
        return self._context.run(self._steps.throw, *error)

    def close(self) -> None:
        self._context.run(self._steps.close)


class _Reading:
    """Only the wrapper's frame refers to this, so it goes when the wrapper is dropped."""

    def __init__(self, flight: Flight, reader: Tracking | None) -> None:
        self._flight, self._reader = flight, reader
        self._stream, self._context = flight.hand_over()

    def drop(self) -> None:
        self._flight.drop_stream()
        if self._reader:
            self._reader.let_go()

    __del__ = drop

    async def _finish(self, waiter: Waiter, ending: Ending) -> None:
        await self._flight.end_stream(waiter, ending)
        if ending.status == SUCCEEDED and self._reader:
            self._reader.learn(self._flight.action, sent=True)

    def items(self) -> Generator[Any, Any, Any]:
        try:
            yield  # `watched` takes this step, so that closing it unread reaches the `finally`.
            value = yield from _Within(self._context, self._stream)
        except Exception:
            run_blocking(self._finish(BLOCKING, Ending(IN_DOUBT, cause=UNREAD_STREAM)))
            raise
        else:
            run_blocking(self._finish(BLOCKING, Ending(SUCCEEDED, cause=READ_STREAM)))
            return value
        finally:
            self.drop()

    async def async_items(self) -> AsyncGenerator[Any]:
        try:
            try:
                while True:
                    try:
                        item = await _Within(self._context, self._stream.asend(None))
                    except StopAsyncIteration:
                        break
                    yield item
            finally:
                await _Within(self._context, self._stream.aclose())
        except Exception:
            await self._finish(AWAITING, Ending(IN_DOUBT, cause=UNREAD_STREAM))
            raise
        else:
            await self._finish(AWAITING, Ending(SUCCEEDED, cause=READ_STREAM))
        finally:
            self.drop()


def watched(flight: Flight, reader: Tracking) -> Any:
    """The generator that the attempt returned, wrapped."""
    is_async, reading = inspect.isasyncgen(flight.value), _Reading(flight, reader)
    try:
        reporting.warn(
            f"{flight.tool.name} returned a generator, which cannot be replayed. Its action is in "
            "doubt unless that is read to its end; return a list instead"
        )
    except BaseException:  # Warnings may be errors.
        flight.drop_stream()
        raise
    if is_async:
        return reading.async_items()
    next(items := reading.items())
    return items


async def drain(waiter: Waiter, flight: Flight) -> None:
    """Read the generator for a recovery or a worker, which has no caller to do so."""
    is_async, reading = inspect.isasyncgen(flight.value), _Reading(flight, None)

    async def read() -> None:
        async for _ in reading.async_items():
            pass

    await waiter.invoke(read if is_async else lambda: collections.deque(reading.items(), 0))
