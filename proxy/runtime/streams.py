"""A tool that returns a generator has not done its work yet, so its action is not finished.

It is recorded as in doubt, and the caller gets the same items through a wrapper. If it reads them
all, the action succeeds. If it stops early, nobody knows how far the work got.
"""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import AsyncGenerator, Callable, Generator
from typing import Any

from onceward.errors import StoreError
from onceward.model.record import SUCCEEDED, Event, Record
from onceward.runtime.attempt import Flight
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, Waiter, run_blocking

_CAUSE = "it was a stream"


def watched(flight: Flight, on_end: Callable[[], None]) -> Any:
    """The generator that the attempt returned, wrapped. `on_end` runs once its action succeeds."""
    reporting.warn(
        f"{flight.tool.name} returned a generator, which cannot be replayed. Its action is in "
        "doubt until that is read to its end; return a list instead"
    )
    stream = flight.value

    def decide(record: Record, _: object) -> tuple[Event | None, None]:
        if flight.action not in record.unsettled or record.nonce != flight.handle.opening.nonce:
            return None, None
        body = {"action": flight.action, "attempt": flight.attempt}
        return Event("late", body | {"status": SUCCEEDED, "cause": _CAUSE}), None

    async def finish(waiter: Waiter) -> None:
        with contextlib.suppress(StoreError):  # The action then stays in doubt.
            await flight.handle.ledger.transact(waiter, decide)
            on_end()

    def items() -> Generator[Any, Any, Any]:
        value = yield from stream
        run_blocking(finish(BLOCKING))
        return value

    async def async_items() -> AsyncGenerator[Any]:
        async with contextlib.aclosing(stream):
            async for item in stream:
                yield item
        await finish(AWAITING)

    return items() if inspect.isgenerator(stream) else async_items()
