"""How an adapter tells a run who is calling: a conversation's turn, or a client with none."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from onceward.decisions.tool import ErrorTypes, Tool, error_types
from onceward.errors import REFUSALS
from onceward.model.conversations.history import ToolCall
from onceward.model.views import Action, Briefing, Outcome, Reply
from onceward.model.workflow.declare import TOOL_ATTRIBUTE
from onceward.runtime.attempt import enclosing_flight
from onceward.runtime.call import GovernedCall
from onceward.runtime.callers.client import ClientCall
from onceward.runtime.callers.conversation import FollowedTurn
from onceward.runtime.callers.hidden_history import HiddenTurn
from onceward.runtime.callers.model_call import receipts_in
from onceward.runtime.context import Block, Observer, enter, innermost_entered, leave, plan_around
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, Waiter, run_blocking

IsContext = Callable[[inspect.Parameter], bool]
IsError = Callable[[Any], object]
Governed = tuple[Callable[..., Any], Mapping[str, Any]]


async def call_tool(
    waiter: Waiter,
    handle: Handle,
    tool: Any,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    must_hold: bool = False,
) -> Outcome[Any]:
    """Call a governed function, or the tool of that name, from this handle."""
    site = handle.site
    found: Tool | None = (
        site.tools.get(tool) if isinstance(tool, str) else getattr(tool, TOOL_ATTRIBUTE, None)
    )
    if found is None or not site.owns(found):
        raise ValueError(f"{getattr(tool, '__name__', tool)!r} is not a tool of this proxy")
    if inspect.ismethod(tool):
        args = (tool.__self__, *args)
    entered = innermost_entered(site)
    handle = plan_around(handle) or handle
    # A model's call outside a plan does not speak for the plan's calls.
    observer = entered.observer if entered and entered.handle.plan == handle.plan else None
    call = GovernedCall(handle, found, args, kwargs, observer)
    call.reads_outcome, call.must_hold = True, must_hold
    return call.outcome(await call.run(waiter))


def _observer(
    body: Callable[..., Any] | None,
    context: IsContext | None,
    not_sent: ErrorTypes,
    is_error: IsError | None,
) -> Callable[[Block], Observer]:
    pauses = error_types(not_sent)
    return lambda block: Observer(
        within=enclosing_flight(),
        body=body,
        context=context,
        not_sent=pauses,
        is_error=is_error,
        block=block,
    )


class Turn:
    """One message of a model, with its place in the run. `Run.turn` makes it, and has an example.

    Its calls may be answered in any order or all at once, on any threads and event loops.
    """

    def __init__(self, followed: FollowedTurn | HiddenTurn) -> None:
        self._followed = followed

    def _check(self, index: object) -> None:
        if type(index) is int:
            calls = len(self._followed.calls)
            if not 0 <= index < calls:
                raise IndexError(f"the turn has no call at index {index}; it makes {calls}")
        elif not isinstance(index, ToolCall | None):
            raise TypeError(f"index takes an int, a ToolCall or None, not {type(index).__name__}")

    async def _call(self, waiter: Waiter, governed: Governed) -> Any:
        function, arguments = governed
        return (await call_tool(waiter, self._followed.handle, function, (), arguments)).value

    def answer(
        self,
        index: int | ToolCall | None,
        tool: Callable[[], Any] | Governed,
        *,
        body: Callable[..., Any] | None = None,
        context: IsContext | None = None,
        not_sent: ErrorTypes = (),
        is_error: IsError | None = None,
    ) -> Reply:
        """Run one of the turn's calls inside the run, whether or not its tool is governed.

        Once this returns, the run assumes that the model has read the reply, so pass it on. If this
        raises or is cancelled, the run assumes that the model has read nothing.

        Args:
            index: The call's place among the turn's calls, from 0, or None if the history does not
                list it. A `ToolCall` adds a call to the turn after the fact, as for an agent that
                started beside others. Later histories may list that one among the turn's calls.
            tool: A function of no arguments that runs the framework's tool. Every governed call
                that it makes belongs to this call. It may also be a pair of a governed function and
                its keyword arguments.
            body, context, not_sent, is_error: As for `Run.observe`.

        Returns:
            A `Reply`, with the tool's value or with the refusal that the model should read.

        Raises:
            IndexError: The turn has no call at `index`.
            Exception: Whatever `tool` raises, except the errors in `REFUSALS`.
        """

        self._check(index)

        async def work() -> Any:
            return await self._call(BLOCKING, tool) if isinstance(tool, tuple) else tool()

        observer = _observer(body, context, not_sent, is_error)
        return run_blocking(self._followed.answer(BLOCKING, index, work, observer))

    async def aanswer(
        self,
        index: int | ToolCall | None,
        tool: Callable[[], Awaitable[Any]] | Governed,
        *,
        body: Callable[..., Any] | None = None,
        context: IsContext | None = None,
        not_sent: ErrorTypes = (),
        is_error: IsError | None = None,
    ) -> Reply:
        """`answer`, for a `tool` whose result is awaited.

        See `answer` for `index`, `body`, `context`, `not_sent` and `is_error`.
        """
        self._check(index)
        observer = _observer(body, context, not_sent, is_error)
        work = functools.partial(self._call, AWAITING, tool) if isinstance(tool, tuple) else tool
        return await self._followed.answer(AWAITING, index, work, observer)

    def new_attempt(self, *, keep: bool = False) -> None:
        """Say that a model whose history is hidden is starting again, as when a framework retries.

        The model has then lost what its last attempt was given, so its equal calls are replayed.
        A tool that is still running for that attempt can make no further governed call. Inside a
        tool, this is about the agent that runs there, and the tool's caller loses nothing.

        Args:
            keep: True if the last attempt was accepted, and this one is at the next task. What the
                model was given then stays seen, whatever becomes of later attempts.

        Raises:
            TypeError: The turn has a history, which shows a new attempt by itself.
        """
        if not isinstance(self._followed, HiddenTurn):
            raise TypeError("new_attempt is for a turn with no history")
        self._followed.new_attempt(keep)

    def briefing(self) -> Briefing | None:
        """Before the model answers: what its history lacks, as after a rewind. None if nothing.

        Make this turn from the history so far, with an empty `ModelTurn()` in front for the answer
        that is to come. The run then assumes that the model is told, so pass the briefing on.

        Raises:
            TypeError: The turn has calls, or no history.
            StoreError: The store cannot be used.
        """
        return run_blocking(self._followed.briefing(BLOCKING))

    async def abriefing(self) -> Briefing | None:
        """`briefing`, without blocking the event loop."""
        return await self._followed.briefing(AWAITING)

    def keep(self) -> None:
        """Record this turn even if it called no governed tool, so that `After` can name it later.

        If a server holds the history, do this for every response, after answering its calls.

        Raises:
            StoreError: The store cannot be used.
        """
        run_blocking(self._followed.keep(BLOCKING))

    async def akeep(self) -> None:
        """`keep`, without blocking the event loop."""
        await self._followed.keep(AWAITING)

    def locate(self) -> None:
        """Read the history now, on this thread. Otherwise the first governed call reads it.

        Use this if reading the history blocks, and so must not happen on an event loop.

        Raises:
            StoreError: The store cannot be used.
        """
        run_blocking(self._followed.read_ahead(BLOCKING))


class Exchange:
    """One request from a client whose conversation is hidden. `Run.exchange` makes it.

    Make the call inside `observe`, write the reply, and then `report` whether it went out. If the
    process dies before that report, the action counts as lost: the client may never have heard of
    it.
    """

    def __init__(self, call: ClientCall) -> None:
        self._call = call
        self._quoted: list[Action] = []

    @contextmanager
    def observe(
        self,
        *,
        body: Callable[..., Any] | None = None,
        context: IsContext | None = None,
        not_sent: ErrorTypes = (),
        is_error: IsError | None = None,
    ) -> Iterator[list[Outcome[Any]]]:
        """Enter the run, and collect the outcome of each governed call in the block.

        See `Run.observe` for `body`, `context`, `not_sent` and `is_error`. Catch a refusal outside
        the block, so that the exchange learns which earlier actions it quotes to the client.
        """
        observer = _observer(body, context, not_sent, is_error)(self._call)
        enter(self._call.handle, observer, opener=self)
        try:
            yield observer.outcomes
        except REFUSALS as refusal:
            self._quoted += receipts_in(refusal)
            raise
        finally:
            leave(self)

    def report(self, *, delivered: bool) -> None:
        """Record whether the client got the reply.

        Args:
            delivered: True if the reply went out, and False if the client had cancelled or gone.

        Raises:
            StoreError: The store cannot commit. The reply then counts as still on its way while
                this process lives, and the action as lost afterwards.
        """
        run_blocking(self._call.report(BLOCKING, delivered, self._quoted))

    async def areport(self, *, delivered: bool) -> None:
        """`report`, without blocking the event loop. See it for `delivered`."""
        await self._call.report(AWAITING, delivered, self._quoted)
