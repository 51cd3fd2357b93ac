"""What the plugin needs of ADK's tools: a hook around one, and their names."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from google.adk.agents import LlmAgent
from google.adk.plugins import BasePlugin
from google.adk.tools.base_tool import BaseTool
from google.adk.tools.tool_context import ToolContext

from onceward.adapters._shared.signatures import annotated_as

RunTool = Callable[[dict[str, Any]], Awaitable[Any]]
Around = Callable[[BaseTool, dict[str, Any], ToolContext, RunTool], Awaitable[Any]]

_AROUND = "_onceward_around"
"""On a call's context, from `run_through` until the tool is run."""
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
    vars(context)[_AROUND] = around


def was_run_past(plugin: BasePlugin, context: ToolContext) -> bool:
    """From `after_tool_callback`: whether a result came from neither `around` nor a callback."""
    if _AROUND not in vars(context):
        return False
    invocation = context.get_invocation_context()
    others = (each for each in invocation.plugin_manager.plugins if each is not plugin)
    hooks = "before_tool_callback", "on_tool_error_callback"
    return not (
        any(getattr(invocation.agent, hook, None) for hook in hooks)
        or any(getattr(type(p), h) is not getattr(BasePlugin, h) for p in others for h in hooks)
    )


def is_streamed(tool: BaseTool, context: ToolContext) -> bool:
    """Whether ADK starts the tool in the background, and gives the model each value it yields."""
    is_live = context.get_invocation_context().live_request_queue is not None
    return is_live and inspect.isasyncgenfunction(getattr(tool, "func", None))


class _RunAsync:
    """A class and not a closure, so that an agent can still be copied and pickled."""

    def __init__(self, tool: BaseTool, replaced: Callable[..., Awaitable[Any]] | None) -> None:
        self.tool, self.replaced = tool, replaced

    async def __call__(self, *, args: dict[str, Any], tool_context: ToolContext) -> Any:
        original = self.replaced or functools.partial(type(self.tool).run_async, self.tool)

        def run(arguments: dict[str, Any]) -> Awaitable[Any]:
            return original(args=arguments, tool_context=tool_context)

        # It is taken off, since the tool may hand its context on to another tool.
        around = getattr(tool_context, "__dict__", {}).pop(_AROUND, None)
        return await (around(self.tool, args, tool_context, run) if around else run(args))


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
