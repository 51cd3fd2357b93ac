"""A model's calls where the framework hides the history, so the caller is an opening of the run."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from onceward.decisions.callers.memory import Memory
from onceward.decisions.callers.program import HIDDEN
from onceward.model.conversations.history import ToolCall
from onceward.model.record import FINAL, Authorization, Record
from onceward.model.views import Action, Reply
from onceward.runtime.attempt import enclosing_flight
from onceward.runtime.callers.model_call import ModelCall, call_around
from onceward.runtime.context import Block, Observer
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
        observer: Callable[[Block], Observer],
    ) -> Reply:
        handle = self.handle = (await self._opened(waiter)).serving(self._request)
        around = call_around(handle)
        around = None if isinstance(around, _Call) else around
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

    def new_attempt(self, keep: bool) -> None:
        handle = self._own[1] if self._own else self._given
        inside = _memory_here(handle)

        def begin(record: Record) -> None:
            for memory in handle.memories() if inside is handle.memory else [inside]:
                memory.begin_attempt(record, keep)

        handle.ledger.peek(begin)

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


def _memory_here(handle: Handle) -> Memory:
    flight = enclosing_flight()
    is_inside = flight and flight.handle.opening.nonce == handle.opening.nonce
    return flight.memory if flight and is_inside else handle.memory


class _InnerCall(ModelCall):
    """An agent that runs inside a conversation's tool makes its calls for that conversation."""

    def __init__(self, handle: Handle, conversation: ModelCall) -> None:
        super().__init__(conversation.caller, handle)
        self._conversation, self.unanswered = conversation, conversation.unanswered

    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        await self._conversation.refused(waiter, receipts)

    def failed(self, lost: Sequence[str], is_silent: bool) -> None:
        self._conversation.failed(lost, False)


class _Call(ModelCall):
    def __init__(self, handle: Handle) -> None:
        super().__init__(HIDDEN, handle)
        self._memory = memory = _memory_here(handle)
        self._began = memory.point()
        memory.past.attempt_began = memory.past.attempt_began or self._began
        self._news: list[str] = []
        """The actions that the tool, or an agent inside it, has got and the model had not seen."""

    def answered(self, action: Authorization) -> None:
        super().answered(action)
        if not self._memory.has_seen(action):
            self._news.append(action.id)

    def lose(self, names: Sequence[str]) -> None:
        super().lose(names)
        self._news = [each for each in self._news if each not in names]

    def failed(self, lost: Sequence[str], is_silent: bool) -> None:
        if lost:
            news = [each for each in self._news if each in lost]
            self.handle.ledger.peek(lambda record: self._memory.forget(record, news, self._began))
        self.lose(lost)
        self._memory.past.to_model += self._news

    def succeeded(self) -> None:
        def learn(record: Record) -> None:
            for name in self._news:
                if name in record.actions:
                    self._memory.learn(record, name)

        self.handle.ledger.peek(learn)
        self._memory.past.to_model += self._news

    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        handle = self.handle
        finished = [a for a in receipts if a.run_id == self.run_id and a.status in FINAL]
        self._memory.told.update(each.id for each in finished)
        tool = handle.site.tools.get(finished[0].tool) if finished else None
        if tool and tool.repeat == "auto" and not handle.opening.request:
            reporting.warn(
                f"a call to {tool.name} was refused as a rewording. With no history to read, "
                "onceward takes every request for a retry of the last, so the user cannot lift "
                "this refusal: name each request with turn="
            )
