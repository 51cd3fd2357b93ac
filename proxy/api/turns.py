"""How an adapter tells a run who is calling: a conversation's turn, or a client with none."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from onceward.decisions.tool import ErrorTypes, Tool, error_types
from onceward.errors import REFUSALS
from onceward.model.declare import TOOL_ATTRIBUTE
from onceward.model.history import ToolCall
from onceward.model.views import Action, Outcome, Reply
from onceward.runtime.calling import GovernedCall
from onceward.runtime.conversing import FollowedTurn, receipts_in
from onceward.runtime.flight import enclosing_flight
from onceward.runtime.handle import Handle
from onceward.runtime.scope import Caller, Observer, enter, innermost_entered, leave
from onceward.runtime.serving import ClientCall
from onceward.runtime.waiting import AWAITING, BLOCKING, Waiter, run_blocking

IsContext = Callable[[inspect.Parameter], bool]
IsError = Callable[[Any], object]
Governed = tuple[Callable[..., Any], Mapping[str, Any]]


async def call_tool(
    waiter: Waiter, handle: Handle, tool: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]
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
    call = GovernedCall(handle, found, args, kwargs, entered.observer if entered else None)
    return call.outcome(await call.run(waiter))


def _observer(
    body: Callable[..., Any] | None,
    context: IsContext | None,
    not_sent: ErrorTypes,
    is_error: IsError | None,
) -> Callable[[Caller], Observer]:
    pauses = error_types(not_sent)
    return lambda caller: Observer(
        within=enclosing_flight(),
        body=body,
        context=context,
        not_sent=pauses,
        is_error=is_error,
        caller=caller,
    )


class Turn:
    """One message of a model, placed in its run. `Run.turn` makes it.

    Its calls may be answered in any order, at once, and on any threads and event loops.
    """

    def __init__(self, followed: FollowedTurn) -> None:
        self._followed = followed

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

        The model counts as having read the reply, so give it to the model. If this raises, or is
        cancelled, it counts as having read nothing.

        Args:
            index: The call's place among the turn's calls, or None if the history lacks it. A
                `ToolCall` names one that joined the turn after it was stated, such as an agent that
                started beside others. Later histories may list it among the turn's calls.
            tool: Runs the framework's tool. Every governed call that it makes is this call's. It
                may also be a pair of a governed function and its keyword arguments, to call that.
            body, context, not_sent, is_error: As for `Run.observe`.

        Raises:
            Whatever `tool` raises, except the refusals that are meant for the model.
        """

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
        """Like `answer`, for a `tool` whose result is awaited."""
        observer = _observer(body, context, not_sent, is_error)
        work = functools.partial(self._call, AWAITING, tool) if isinstance(tool, tuple) else tool
        return await self._followed.answer(AWAITING, index, work, observer)

    def keep(self) -> None:
        """Record the turn even if it calls nothing, since the next one will name only its id.

        Where a server holds the history, do this for every response, after its calls.
        """
        run_blocking(self._followed.keep(BLOCKING))

    async def akeep(self) -> None:
        """Like `keep`."""
        await self._followed.keep(AWAITING)

    def locate(self) -> None:
        """Read the history now, on this thread. Otherwise the first governed call reads it.

        This is for a history that blocks while it is read, and so must stay off an event loop.
        """
        run_blocking(self._followed.locate(BLOCKING))


class Exchange:
    """One request from a client that shows no conversation, and its reply. `Run.exchange` makes it.

    Make the call inside `observe`, write the reply, and then `report` whether it went out. Until
    then the action is on its way. If the process dies first, the action is lost.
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
        """Like `Run.observe`. Let a refusal leave the block, so that its receipts are noted."""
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
        """Record that the reply went out, or that the client had cancelled or gone.

        Raises:
            StoreError: The store cannot commit. The action then stays on its way while this
                process lives, and is lost afterwards.
        """
        run_blocking(self._call.report(BLOCKING, delivered, self._quoted))

    async def areport(self, *, delivered: bool) -> None:
        """Like `report`."""
        await self._call.report(AWAITING, delivered, self._quoted)
