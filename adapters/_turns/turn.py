"""Runs the tool calls of one model turn from the position that its conversation has in the run."""

from __future__ import annotations

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

from onceward import (
    AsyncRun,
    Denied,
    EditRejected,
    InvalidEdit,
    Proxy,
    Run,
    StoreError,
    TooLarge,
)
from onceward.adapters._shared.journals import Journals
from onceward.adapters._shared.runs import RunOptions, aopened, done, opened
from onceward.adapters._shared.wording import (
    REFUSALS,
    receipts_in,
    refusal_text,
    refused_restore_note,
    replay_note,
)
from onceward.adapters._turns.position import Conversation, Journal, Mark, Position, digest

_journals = Journals(Journal)
_enclosing: ContextVar[tuple[Turn, Mark] | None] = ContextVar("onceward_turn", default=None)


class Foreign(NamedTuple):
    """A call to a tool that is governed through its stand-in."""

    stand_in: Callable[..., Any]
    arguments: Mapping[str, Any]
    body: Callable[..., Any]


class Reply(NamedTuple):
    value: Any
    note: str = ""
    """What the model is told ahead of the value, or in place of it if the call was refused."""
    refused: bool = False


class Turn:
    """Shared by a turn's calls, which may overlap. With `blocking`, its coroutines never suspend.

    `observing` holds the framework's keywords for `Run.observe`.
    """

    def __init__(
        self,
        proxy: Proxy,
        conversation: Conversation,
        run_id: Callable[[], str | None],
        options: RunOptions,
        *,
        blocking: bool = False,
        **observing: Any,
    ) -> None:
        self.id = conversation.turn()
        self._proxy = proxy
        self._conversation = conversation
        current = proxy.current_run()
        self._run_id = current.id if current else run_id()
        self._options = options
        self._blocking = blocking
        self._observing = observing
        self._arriving = asyncio.Lock()
        self._queues: dict[str, asyncio.Lock] = {}
        self._position: Position | None = None
        self._not_restored = ""

    @contextlib.asynccontextmanager
    async def _opened(self) -> AsyncIterator[Run | AsyncRun]:
        if self._blocking:
            with opened(self._proxy, lambda: self._run_id, self._options) as run:
                yield run.as_sync()
        else:
            async with aopened(self._proxy, lambda: self._run_id, self._options) as awaited:
                yield awaited

    def _around(self) -> tuple[Position, Mark] | None:
        """The call whose tool is running this conversation, if that is in the same run."""
        if found := _enclosing.get():
            turn, mark = found
            if turn._position and (turn._proxy, turn._run_id) == (self._proxy, self._run_id):
                return turn._position, mark
        return None

    async def _locate(self, run: Run | AsyncRun) -> Position:
        locate = functools.partial(Position, self._conversation, outer=self._around())
        return await _journals.read(self._proxy, run, locate)

    async def _arrive(self) -> Position:
        """Once for the turn: bring the record to where the conversation stands."""
        async with self._arriving:
            if self._position is None:
                async with self._opened() as run:
                    position = await self._locate(run)
                    if checkpoint := position.rewound_to:
                        await self._restore(run, checkpoint)
                    # A closed branch takes neither, and its calls will say so.
                    with contextlib.suppress(Denied, InvalidEdit):
                        await done(run.acknowledge(position.known))
                        if not checkpoint and position.needs_checkpoint:
                            await done(run.checkpoint())
                self._position = position
            return self._position

    async def _restore(self, run: Run | AsyncRun, checkpoint: str) -> None:
        try:
            await done(run.restore(checkpoint))
        except (EditRejected, InvalidEdit, TooLarge) as error:
            position = await self._locate(run)
            if position.rewound_to:  # Else another worker got there first.
                self._not_restored = refused_restore_note(str(error), [*position.unseen.values()])

    async def link(self) -> None:
        """Record the turn although it may call nothing, since the next one names only this."""
        if self._run_id is not None:
            async with self._opened() as run:
                position = self._position or await self._locate(run)
                await _record(run, position.checkpoints(position.mark(self.id), (), ()))

    async def answer(
        self, index: int | None, name: str, tool: Callable[[], Awaitable[Any]] | Foreign
    ) -> Reply:
        """Run a pending call. `index` is None for a call that the history does not hold."""
        if self._run_id is None:
            return await self._without_run(tool)
        position = await self._arrive()
        if index is not None:
            mark = position.pending[index]
        elif (found := _enclosing.get()) and found[0] is self:
            mark = found[1]
        else:
            mark = position.mark(digest(self.id, name))
        # Replays that come first in the turn must clear the way for the new requests after them.
        in_order = index is not None and any(each in name for each in position.unseen.values())
        queue = self._queues.setdefault(name, asyncio.Lock()) if in_order else asyncio.Lock()
        async with queue, self._opened() as run:
            return await self._observed(run, position, mark, tool)

    async def _without_run(self, tool: Callable[[], Awaitable[Any]] | Foreign) -> Reply:
        try:
            if isinstance(tool, Foreign):
                async with self._opened():
                    raise AssertionError("a run was opened without an id")
            return Reply(await tool())
        except REFUSALS as error:
            return Reply(None, refusal_text(error), refused=True)

    async def _observed(
        self,
        run: Run | AsyncRun,
        position: Position,
        mark: Mark,
        tool: Callable[[], Awaitable[Any]] | Foreign,
    ) -> Reply:
        value, refusal = None, None
        with run.observe(
            seen=position.had,
            unseen=list(position.unseen),
            tag=mark.tag(),
            body=tool.body if isinstance(tool, Foreign) else None,
            **self._observing,
        ) as outcomes:
            token = _enclosing.set((self, mark))
            try:
                if isinstance(tool, Foreign):
                    value = (await done(run.call(tool.stand_in, **tool.arguments))).value
                else:
                    value = await tool()
            except REFUSALS as error:
                refusal = error
            finally:
                _enclosing.reset(token)

        shown = [each for each in outcomes if refusal is None or each.value is refusal]
        had = [each.action.id for each in shown]
        told = receipts_in(refusal)
        for action in had:
            position.unseen.pop(action, None)
        if had or told:
            try:
                await _record(run, position.checkpoints(mark, had, told))
            except asyncio.CancelledError:  # The model will read of a timeout instead.
                await _record(run, [position.retraction(mark)])
                raise
        notes = [
            self._not_restored if outcomes or refusal else "",
            refusal_text(refusal) if refusal else "",
            replay_note(shown),
        ]
        return Reply(value, "\n".join(filter(None, notes)), refusal is not None)


async def _record(run: Run | AsyncRun, checkpoints: Sequence[str]) -> None:
    # The model must get its result regardless. An unrecorded reply only counts as unseen.
    with contextlib.suppress(InvalidEdit, StoreError):
        for name in checkpoints:
            await done(run.checkpoint(name))
