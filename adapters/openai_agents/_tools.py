"""The adapter itself: which model turn a call belongs to, and what is done with it."""

from __future__ import annotations

import functools
import inspect
import warnings
import weakref
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple

from agents import FunctionTool, Tool, function_tool
from agents.tool import ToolOriginType
from agents.tool_context import ToolContext

from onceward.adapters._shared.delivery import Delivery
from onceward.adapters._shared.runs import tool_name
from onceward.adapters._shared.signatures import as_returned, warn_of_near_misses
from onceward.adapters.base import Adapter, Answer, OpenTurn, TakesOptions
from onceward.adapters.openai_agents import _invoking, _runner
from onceward.adapters.openai_agents._history import History, run_of
from onceward.turns import ModelTurn

_CANNOT_BE_NAMED = {
    ToolOriginType.AGENT_AS_TOOL: (
        "is an agent, whose result may stand for a pause; leave it out of tools=, and govern the "
        "tools that it calls"
    ),
    ToolOriginType.MCP: (
        "is an MCP tool, whose errors the SDK reports as results; put onceward-mcp in front of "
        "its server"
    ),
}


class OncewardTools(TakesOptions[ToolContext[Any]]):
    """Wraps an agent's tools, so that their calls are governed.

        once = OncewardTools(proxy, run_id=lambda ctx: ctx.context["ticket"])
        agent = Agent("clerk", tools=once.wrap([refund, look_up]))

    Args:
        proxy: The proxy that governs the tools.
        tools: Governs tools that are not decorated. By each one's name, a decorator or the keywords
            of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function of the `ToolContext` that gives it. An enclosing
            `proxy.run` wins over it. With no run, governed calls are refused.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: A function of the `ToolContext` that names the request being served, as for
            `Proxy.run`. It is for a program that gives the agent no history.
        consent: Lets a rewind give up an unfinished workflow, as for `Run.restore`.
        workflow, policy, rules, authority: As for `Proxy.run`.
        brief: Tells the model, in each request, of the calls that a rewind has taken from its
            history. Its next requests then go through, once the user has said something new.

    Raises:
        TypeError, ValueError: An option is not valid.
    """

    def _set_up(self) -> None:
        self._turns = _Turns(self._adapter)

    def wrap(self, tools: Iterable[Tool | Callable[..., Any]]) -> list[Tool]:
        """Give copies of the function tools, with all their settings, for `Agent(tools=...)`.

        Args:
            tools: A plain function becomes a tool. Hosted and MCP tools come back as they are.

        Raises:
            ValueError: The adapter's `tools` names an agent, an MCP tool, or an argument that its
                tool lacks, or has a bare name that fits tools in several namespaces.
        """
        made = (function_tool(each) if inspect.isroutine(each) else each for each in tools)
        wrapped: list[Any] = [self._wrap(t) if isinstance(t, FunctionTool) else t for t in made]
        # Another agent's tools may still be to come, so most names are checked when a run begins.
        warn_of_near_misses(self._adapter.tools, self._turns.offered)
        if not self._turns.offered:
            self._turns.check_names()
        _runner.install()
        return wrapped

    def _wrap(self, tool: FunctionTool) -> FunctionTool:
        adapter, tool, origin = self._adapter, _invoking.unwrapped(tool), _invoking.origin_of(tool)
        name = self._turns.name_of(tool)
        if name in adapter.tools:
            if origin in _CANNOT_BE_NAMED:
                raise ValueError(f"{tool.name} {_CANNOT_BE_NAMED[origin]}")
            adapter.check_parameters(name, _invoking.parameters_of(tool))
        if origin is ToolOriginType.MCP:
            return tool
        adapter.check_function(name, getattr(tool, "__wrapped__", None))
        adapter.check_namesake(name, getattr(tool, "__wrapped__", tool.description))
        self._turns.offered.add(name)
        if name in adapter.tools:
            _runner.expect_wrapped(tool)
        around = functools.partial(self._turns.answer, name, origin)
        return _invoking.intercepted(tool, self._turns, around, adapter.tools.get(name))


class _InHand(NamedTuple):
    """The model turn that one run of the SDK has reached."""

    calls: list[str]
    turn: OpenTurn


class _Turns:
    """Gives a model turn's calls the same `OpenTurn`, although some end before others begin."""

    def __init__(self, adapter: Adapter[ToolContext[Any]]) -> None:
        self._adapter = adapter
        self.offered: set[str] = set()
        self._namespaced: dict[str, str] = {}
        """For each name in `tools`, the qualified name of the one tool that it stands for."""
        self.in_hand: weakref.WeakKeyDictionary[object, _InHand] = weakref.WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"in_hand": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.in_hand = weakref.WeakKeyDictionary()
        _runner.install()  # `wrap` was called in another process.

    def check_names(self) -> None:
        self._adapter.check_offered(self.offered)

    def name_of(self, tool: FunctionTool) -> str:
        """Its name in `tools`, if it is there. Raises `ValueError` if that fits another too."""
        name = self._key(tool)
        if name in self._adapter.tools and tool.qualified_name != tool.name:
            self._claim(name, tool)
        return name

    def check_tool(self, tool: FunctionTool) -> None:
        """Check a tool as an agent has it, since it may have got its namespace after `wrap`."""
        if (name := self._key(tool)) not in self._adapter.tools:
            return
        wrapping = _invoking.wrapping_of(tool)
        if wrapping and wrapping.owner is not self:
            return
        if wrapping and self._key(wrapping.original) == name:
            self._claim(name, tool)
        elif wrapping:
            raise ValueError(f"to govern {name}, call tool_namespace first, and wrap what it gives")
        else:
            warnings.warn(
                f"{tool.qualified_name} runs ungoverned: the agent has the original tool, or "
                "another of that name. Give it the copy that OncewardTools.wrap returned",
                stacklevel=2,
            )

    def _key(self, tool: FunctionTool) -> str:
        return tool.qualified_name if tool.qualified_name in self._adapter.tools else tool.name

    def _claim(self, name: str, tool: FunctionTool) -> None:
        if (first := self._namespaced.setdefault(name, tool.qualified_name)) != tool.qualified_name:
            raise ValueError(
                f"tools names {name!r}, which fits both {first} and {tool.qualified_name}. Name "
                "each with its namespace, and call tool_namespace before wrap"
            )

    def governs(self, tool: FunctionTool) -> bool:
        """Whether the tool is itself governed, as opposed to one that may call such a tool."""
        adapter, function = self._adapter, getattr(tool, "__wrapped__", None)
        is_named = not adapter.tools.keys().isdisjoint([tool.name, tool.qualified_name])
        return is_named or tool_name(adapter.proxy, function) is not None

    async def answer(
        self,
        name: str,
        origin: ToolOriginType | None,
        ctx: ToolContext[Any],
        tool: Callable[[], Awaitable[Any]],
        request: dict[str, Any] | None,
    ) -> Answer:
        if origin is not ToolOriginType.AGENT_AS_TOOL:  # No hook runs when one is resumed.
            _runner.check_followed(ctx)
        calls, turn = self._in_hand(ctx)

        async def body() -> Any:
            return _invoking.stored(await tool())

        aanswer = functools.partial(
            turn.aanswer, calls.index(ctx.tool_call_id), context=_invoking.is_context
        )
        is_error = functools.partial(_invoking.flagged_error, ctx)
        if request is None:
            answer = await Delivery(is_error).aanswer(aanswer, tool)
        else:
            answer = await aanswer(body, foreign=(name, request), is_error=is_error)
        return answer._replace(value=as_returned(answer.value))

    def _in_hand(self, ctx: ToolContext[Any]) -> _InHand:
        run = run_of(ctx)
        found = self.in_hand.get(run) if run else None
        if found is None or ctx.tool_call_id not in found.calls:
            self.check_names()
            history = History(ctx, ctx.agent)
            items = history.up_to(ModelTurn(history.pending))
            turn = self._adapter.turn(ctx, items, inherited=history.inherited)
            found = _InHand([each.id for each in history.pending], turn)
            if run:
                self.in_hand[run] = found
        return found

    async def keep(self, ctx: ToolContext[Any], history: History, turn: ModelTurn) -> None:
        """Record a turn that calls no tool. The agent's answer is not worth losing over it."""
        try:
            await self._adapter.turn(ctx, history.up_to(turn), inherited=history.inherited).akeep()
        except Exception as error:
            warnings.warn(
                "onceward could not record where this conversation stands, so a run that goes on "
                f"from it on the server will count as a restart: {error!r}",
                stacklevel=2,
            )
