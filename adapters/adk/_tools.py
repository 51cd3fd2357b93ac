"""What the plugin needs of ADK's tools: a hook around one, their names, and how a call ended."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from contextvars import ContextVar
from typing import Any

from google.adk.agents import LlmAgent
from google.adk.tools.base_tool import BaseTool
from google.adk.tools.function_tool import FunctionTool
from google.adk.tools.tool_context import ToolContext

from onceward import OncewardError, idempotency_key
from onceward.adapters._shared.signatures import annotated_as

RunTool = Callable[[dict[str, Any]], Awaitable[Any]]
Around = Callable[[BaseTool, dict[str, Any], ToolContext, RunTool], Awaitable[Any]]

_next_call: ContextVar[tuple[ToolContext, Around] | None] = ContextVar("adk_call", default=None)
_is_annotated = annotated_as(ToolContext)


def run_through(around: Around, tool: BaseTool, context: ToolContext) -> None:
    """From `before_tool_callback`: if ADK goes on to run the tool, it does so through `around`.

    ADK has no hook around a tool. Running it from the callback would skip the later plugins, the
    agent's callbacks and the confirmation, any of which may forbid the call or change its
    arguments. So the tool object gets a `run_async` of its own, which lets other calls through.
    """
    present = vars(tool).get("run_async")
    if not (isinstance(present, _RunAsync) and present.tool is tool):
        # A copy of a tool, as a toolset makes to add a prefix, comes with the original's hook.
        replaced = present.replaced if isinstance(present, _RunAsync) else present
        vars(tool)["run_async"] = _RunAsync(tool, replaced)
    _next_call.set((context, around))


class _RunAsync:
    """A class and not a closure, so that an agent can still be copied and pickled."""

    def __init__(self, tool: BaseTool, replaced: Callable[..., Awaitable[Any]] | None) -> None:
        self.tool, self.replaced = tool, replaced

    async def __call__(self, *, args: dict[str, Any], tool_context: ToolContext) -> Any:
        original = self.replaced or functools.partial(type(self.tool).run_async, self.tool)

        def run(arguments: dict[str, Any]) -> Awaitable[Any]:
            return original(args=arguments, tool_context=tool_context)

        expected = _next_call.get()
        if expected is None or expected[0] is not tool_context:
            return await run(args)
        _next_call.set(None)  # The tool may hand its context on to another tool.
        return await expected[1](self.tool, args, tool_context, run)


def is_injected(parameter: inspect.Parameter) -> bool:
    return parameter.name in ("tool_context", "input_stream") or _is_annotated(parameter)


async def tool_names(context: ToolContext) -> AsyncIterator[str]:
    """The tools of every agent in the app, those of the agent in hand first."""
    agent = context.get_invocation_context().agent
    waiting: list[Any] = [agent, getattr(agent, "root_agent", None)]
    outer: ToolContext | None = context
    while outer:
        waiting.append(outer.node)
        outer = outer.parent_ctx
    visited: dict[int, object] = {}
    while waiting:
        if (each := waiting.pop(0)) is None or id(each) in visited:
            continue
        visited[id(each)] = each
        if isinstance(each, BaseTool):
            yield each.name
        elif isinstance(each, LlmAgent):
            with contextlib.suppress(Exception):  # ADK reports this when that agent's turn comes.
                waiting[:0] = await each.canonical_tools(context)
        waiting += [getattr(each, holder, None) for holder in ("agent", "node", "tool")]
        waiting += getattr(each, "sub_agents", ())
        waiting += getattr(getattr(each, "graph", None), "nodes", ())


class Paused(Exception):
    """Stands for the result of a tool that has asked for confirmation or credentials."""


class SwallowedError(Exception):
    """Stands for the `error` result that ADK makes of a timeout or any other exception."""


class ResultReader:
    """Reads the results of the governed functions that one call of a tool runs."""

    def __init__(self, tool: BaseTool, context: ToolContext, is_foreign: bool) -> None:
        self._hides_exceptions = is_foreign and not isinstance(tool, FunctionTool)
        self._enclosing, self._has_paused = _running_action(), False
        # An undecorated tool may ask and then call a governed function, which has not paused. Only
        # the moment of asking tells the two apart.
        for name in ("request_confirmation", "request_credential"):
            setattr(context, name, functools.partial(self._ask, getattr(context, name)))

    def _ask(self, request: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        request(*args, **kwargs)
        self._has_paused = _running_action() != self._enclosing

    def is_error(self, result: Any) -> object:
        """As `OpenTurn.aanswer` takes it."""
        if self._has_paused:
            self._has_paused = False
            return Paused()
        if not isinstance(result, dict):
            return False
        if error := result.get("error"):
            return SwallowedError(error) if self._hides_exceptions else str(error)
        return result.get("isError") or result.get("is_error")  # An MCP server's flag.


def _running_action() -> str | None:
    try:
        return idempotency_key()
    except OncewardError:
        return None
