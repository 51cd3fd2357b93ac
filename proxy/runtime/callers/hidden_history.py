"""A model's calls where the framework hides the history, so the caller is an opening of the run."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import enum
import numbers
import pathlib
import threading
import uuid
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple

from onceward.codec import records
from onceward.decisions.callers import kinds
from onceward.decisions.callers.caller import Ask
from onceward.decisions.callers.memory import Attempt, Memory
from onceward.decisions.callers.program import Program
from onceward.errors import Denied
from onceward.model.conversations.history import ToolCall
from onceward.model.record import FINAL, Authorization, Record
from onceward.model.views import Action, Outcome, Reply
from onceward.runtime.attempt import enclosing_flight
from onceward.runtime.callers.model_call import ModelCall, call_around
from onceward.runtime.context import Block, Observer
from onceward.runtime.engine import Engine
from onceward.runtime.handle import Handle
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter

_SCALARS = (
    *(str, bytes, type(None), numbers.Number, enum.Enum, uuid.UUID, pathlib.PurePath),
    *(datetime.date, datetime.time, datetime.timedelta),
)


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
        around, name = call_around(handle), index.name if isinstance(index, ToolCall) else ""
        if around and not isinstance(around, _Call):
            return await _InnerCall(handle, around).run(waiter, name, work, observer(around))
        call = _Call(handle, index)
        return await call.run(waiter, name, work, observer(call))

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
        """Inside a tool, it is the agent there that starts again, and not the tool's caller."""
        handle = self._own[1] if self._own else self._given
        here, around = _memory_here(handle), call_around(handle)
        memories = handle.memories() if here is handle.memory and not around else [here]

        def begin(record: Record) -> list[str]:
            lost: list[str] = []
            for memory in memories:
                owner = around or memory
                ended = owner.attempt
                if keep:
                    ended.given, ended.began = set(), None
                    continue
                owner.attempt = Attempt()
                _give_up(ended, memory, record)
                lost += ended.given
            return lost

        lost = handle.ledger.peek(begin)
        if isinstance(around, _Call):
            around.lose(lost)
        elif around and lost:
            around.failed(lost, False)

    async def briefing(self, waiter: Waiter) -> None:
        raise TypeError("a briefing is for a turn with a history")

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
    return flight.memory if flight and flight.is_around(handle) else handle.memory


def _give_up(attempt: Attempt, memory: Memory, record: Record) -> None:
    """Its calls that are running or paused stop claiming their actions, which are lost too."""
    attempt.is_given_up = True
    if attempt.began:
        memory.forget(record, attempt.given, attempt.began)
        memory.told, memory.past.began = set(), record.position
    for call in list(memory.claims.under_way):
        model = call.caller if isinstance(call, Ask) else call
        if isinstance(model, _Model | _Paused) and attempt in model.attempts:
            memory.claims.end(call, answered=False)


def _likeness(index: int | ToolCall | None) -> object:
    """What a call has in common with itself when it is resumed.

    Only arguments that are plain data throughout count, since a framework may inject new objects
    each time.
    """
    if not isinstance(index, ToolCall):
        return None
    if not isinstance(index.arguments, Mapping):
        return index.name, index.arguments if isinstance(index.arguments, str) else None
    plain = set()
    for name, value in index.arguments.items():
        with contextlib.suppress(TypeError, RuntimeError):  # It may hold itself, or be changing.
            plain.add((name, _frozen(value)))
    return index.name, frozenset(plain)


def _frozen(value: Any) -> object:
    """Raises `TypeError` unless the value is plain data."""
    if isinstance(value, _SCALARS):
        return value if value == value else ("NaN", None)
    if isinstance(value, dict):
        return frozenset((_frozen(key), _frozen(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    if isinstance(value, set | frozenset):
        return frozenset(map(_frozen, value))
    if records.is_record(type(value)):
        state = records.state(value)
        if isinstance(state, dict):  # A default such as a new id differs each time it is parsed.
            generated = records.generated(value)
            state = {name: each for name, each in state.items() if name not in generated}
        return _frozen(state)
    raise TypeError


class _Paused(NamedTuple):
    """A paused call's claim on an action that its tool had got. It ends when the call resumes."""

    call: tuple[object, object]
    """Its likeness when it began and when it paused, since a tool may change its arguments."""
    action: str
    attempts: tuple[Attempt, ...]


class _Model(Program):
    """The caller of one tool. `attempts` are its own, and those of the agents that it is inside."""

    def __init__(self, attempts: tuple[Attempt, ...]) -> None:
        super().__init__(kinds.HIDDEN)
        self.attempts = attempts
        self.has_ended = False
        """Set once the tool has raised. What it gets after that is lost."""

    @property
    def is_gone(self) -> bool:
        """Whether the framework has started again without waiting for the tool."""
        return any(each.is_given_up for each in self.attempts)

    def answered(self, record: Record, ask: Ask, action: Authorization, sent: bool) -> None:
        if not (self.is_gone or self.has_ended):
            super().answered(record, ask, action, sent)

    def told_held(self, ask: Ask, name: str) -> None:
        if not self.is_gone:
            super().told_held(ask, name)
            self.attempts[0].given.add(name)


class _InnerCall(ModelCall):
    """An agent that runs inside a conversation's tool makes its calls for that conversation."""

    def __init__(self, handle: Handle, conversation: ModelCall) -> None:
        super().__init__(conversation.caller, handle)
        self._conversation, self.unanswered = conversation, conversation.unanswered
        self._attempt = conversation.attempt

    async def run(
        self,
        waiter: Waiter,
        name: str | None,
        work: Callable[[], Awaitable[Any]],
        observer: Observer,
    ) -> Reply:
        reply = await super().run(waiter, name, work, observer)
        got = [*self.got, *(each.action.id for each in reply.outcomes)]
        if self._attempt.is_given_up:
            self.failed(got, False)
        else:
            self._attempt.given.update(got)
        return reply

    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        await self._conversation.refused(waiter, receipts)

    def failed(self, lost: Sequence[str], is_silent: bool) -> None:
        self._conversation.failed(lost, False)


class _Call(ModelCall):
    """If its tool pauses, what the tool had got is lost, so that it is replayed on resuming.

    Until then the call still claims those actions, so other calls take none of them for their own
    and are not refused for them.
    """

    caller: _Model

    def __init__(self, handle: Handle, index: int | ToolCall | None) -> None:
        self._memory, self._index, self._likeness = _memory_here(handle), index, _likeness(index)
        around = call_around(handle)
        outer = around if isinstance(around, _Call) else None
        attempts = (outer.attempt, *outer.caller.attempts) if outer else (self._memory.attempt,)
        super().__init__(_Model(attempts), handle)
        self._began = self._memory.point()
        attempts[0].began = attempts[0].began or self._began
        self._resumed: set[str] = set(outer._resumed) if outer else set()
        """The actions that the tool had got before it paused."""
        self._news: list[str] = []
        """The actions that the tool, or an agent inside it, has got and the model had not seen."""

    async def run(
        self,
        waiter: Waiter,
        name: str | None,
        work: Callable[[], Awaitable[Any]],
        observer: Observer,
    ) -> Reply:
        async def until_paused() -> Any:
            try:
                return await work()
            except observer.not_sent:
                self.handle.ledger.peek(self._pause)
                raise

        if self._memory.claims.under_way:
            self.handle.ledger.peek(self._resume)
        reply = await super().run(waiter, name, until_paused, observer)
        if not self._resumed:
            return reply
        return dataclasses.replace(reply, outcomes=list(map(self._as_first_time, reply.outcomes)))

    def _pause(self, record: Record) -> None:
        if self.got and not self.caller.is_gone:
            self._memory.forget(record, self.got, self._began)
            call = self._likeness, _likeness(self._index)
            for name in self.got:
                claim = _Paused(call, name, self.caller.attempts)
                self._memory.claims.under_way[claim] = name

    def _resume(self, record: Record) -> None:
        claims = self._memory.claims.under_way
        paused = [each for each in list(claims) if isinstance(each, _Paused)]
        names = [claims.pop(each) for each in paused if self._likeness in each.call]
        if names:  # Another call may have been given one of them since, as a double.
            self._memory.forget(record, names, self._began)
        self._resumed.update(names)

    def _as_first_time(self, outcome: Outcome[Any]) -> Outcome[Any]:
        """To the model, a call that paused is one call, and nothing in it was done already."""
        if outcome.action.id not in self._resumed:
            return outcome
        return dataclasses.replace(outcome, replayed=False, later=None, outdated=False)

    async def arrive(self, waiter: Waiter) -> None:
        if self.caller.is_gone:
            raise Denied("the call was not sent, because the model has begun a new attempt")

    def still_running(self) -> list[str]:
        claims = self._memory.claims.under_way.copy().items()
        names = [name for ask, name in claims if isinstance(ask, Ask) and ask.caller is self.caller]
        return self.handle.ledger.peek(lambda record: [n for n in names if n in record.unsettled])

    def has_ended(self) -> None:
        self.caller.has_ended = True

    def answered(self, action: Authorization) -> None:
        if self.caller.is_gone or self.caller.has_ended:
            return
        super().answered(action)
        if not self._memory.has_seen(action):
            attempt = self.caller.attempts[0]
            attempt.given.add(action.id)
            attempt.began = attempt.began or self._began  # `keep` may have cleared it meanwhile.
            self._news.append(action.id)

    def lose(self, names: Sequence[str]) -> None:
        super().lose(names)
        self._news = [each for each in self._news if each not in names]

    def failed(self, lost: Sequence[str], is_silent: bool) -> None:
        if self.caller.is_gone:  # The new attempt may have been given these since.
            return
        if lost:
            news = [each for each in self._news if each in lost]
            self.handle.ledger.peek(lambda record: self._memory.forget(record, news, self._began))
        self.lose(lost)

    def succeeded(self) -> None:
        def learn(record: Record) -> None:
            for name in () if self.caller.is_gone else self._news:
                if name in record.actions:
                    self._memory.learn(record, name)

        self.handle.ledger.peek(learn)

    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        if self.caller.is_gone:
            return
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
