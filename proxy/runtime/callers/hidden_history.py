"""A model's calls where the framework hides the history, so the caller is an opening of the run."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from onceward.model.conversations.history import ToolCall
from onceward.model.record import FINAL, Record
from onceward.model.views import Action, Reply
from onceward.runtime.attempt import enclosing_flight
from onceward.runtime.callers.model_call import ModelCall
from onceward.runtime.context import Caller, Observer, innermost_entered
from onceward.runtime.engine import Engine
from onceward.runtime.handle import Handle
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter


class HiddenTurn:
    """Answers any number of calls. Given a handle that is not open, it makes its own opening."""

    calls: Sequence[ToolCall] = ()
    """No call is stated beforehand, so each is given to `answer` as a `ToolCall`."""

    def __init__(self, handle: Handle, request: str | None) -> None:
        self.handle = self._given = handle
        self._request = request
        self._lock = threading.Lock()
        self._own: tuple[Engine, Handle] | None = None

    async def answer(
        self,
        waiter: Waiter,
        index: int | ToolCall | None,
        work: Callable[[], Awaitable[Any]],
        observer: Callable[[Caller], Observer],
    ) -> Reply:
        handle = self.handle = (await self._opened(waiter)).serving(self._request)
        around = _call_around(handle)
        call = _InnerCall(handle, around) if around else _Call(handle)
        name = index.name if isinstance(index, ToolCall) else ""
        return await call.run(waiter, name, work, observer(around or call))

    async def _opened(self, waiter: Waiter) -> Handle:
        """The run is opened anew, like a restart, when the last opening can no longer be used."""
        opener, last = self._given.opener, self._own
        if opener is None:
            return self._given
        engine = self._given.site.engine
        if last and last[0] is engine and _is_usable(last[1]):
            return last[1]
        opened = await opener(waiter)
        with self._lock:
            if self._own is None or self._own is last:  # Calls that get here together share one.
                self._own = engine, opened
            return self._own[1]

    async def keep(self, waiter: Waiter) -> None:
        """There is no turn to record."""

    async def read_ahead(self, waiter: Waiter) -> None:
        """There is no history to read."""


def _is_usable(handle: Handle) -> bool:
    """False once the run has been deleted, or another opening has restored it."""

    def look(record: Record) -> bool:
        is_same_run = record.nonce == handle.opening.nonce
        return is_same_run and record.tree.is_current(handle.locate(record))

    return handle.ledger.peek(look)


def _call_around(handle: Handle) -> ModelCall | None:
    """The conversation's call, in the same run, whose tool is running this agent."""
    entered = innermost_entered(handle.site)
    if not (entered and entered.observer) or entered.observer.within is not enclosing_flight():
        return None
    call = entered.observer.caller
    if isinstance(call, ModelCall) and call.run_id == handle.run_id and not call.is_the_opening:
        return call
    return None


class _InnerCall(ModelCall):
    """An agent that runs inside a conversation's tool makes its calls for that conversation."""

    def __init__(self, handle: Handle, around: ModelCall) -> None:
        super().__init__(handle)
        self._around, self._unanswered = around, around._unanswered

    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        await self._around.refused(waiter, receipts)


class _Call(ModelCall):
    is_the_opening = True

    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        handle = self.handle
        finished = [a for a in receipts if a.run_id == self.run_id and a.status in FINAL]
        handle.counts.memory.told.update(each.id for each in finished)
        tool = handle.site.tools.get(finished[0].tool) if finished else None
        if tool and tool.repeat == "auto" and not handle.opening.request:
            reporting.warn(
                f"a call to {tool.name} was refused as a rewording. With no history to read, "
                "onceward takes every request for a retry of the last, so the user cannot lift "
                "this refusal: name each request with turn="
            )
