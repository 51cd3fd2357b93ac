"""What the plugin needs of ADK's tools: a hook around one, and their names."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from google.adk.agents import InvocationContext, LlmAgent
from google.adk.plugins import BasePlugin
from google.adk.tools.agent_tool import AgentTool
from google.adk.tools.base_tool import BaseTool
from google.adk.tools.tool_context import ToolContext

from onceward.adapters._shared.signatures import annotated_as

RunTool = Callable[[dict[str, Any]], Awaitable[Any]]

PLUGIN_NAME = "onceward"

_CALL = "_onceward_call"
_is_annotated = annotated_as(ToolContext)
_running: ContextVar[tuple[str, object] | None] = ContextVar("adk_running", default=None)
"""The name of the tool whose body this is, and its context."""


@dataclasses.dataclass
class Call:
    """A call that ADK is making. Callbacks may run its tool any number of times."""

    name: str
    has_reached_hook: bool = False
    index: int | None = None
    """Its place in the model's turn, once that is known."""


def call_of(context: ToolContext) -> Call | None:
    """None for the context of a node or a callback that is no tool's."""
    call: Call | None = vars(context).get(_CALL)
    return call


def begin_call(tool: BaseTool, context: ToolContext) -> None:
    """From `before_tool_callback`: whoever goes on to run the tool does so through the plugin."""
    hook([tool], [tool.name])
    vars(context)[_CALL] = Call(tool.name)


def hook(tools: Iterable[BaseTool], names: Collection[str]) -> None:
    """Give each tool that has one of these names a `run_async` of its own.

    ADK has no hook around a tool. Running it from a callback would skip the later plugins, the
    agent's callbacks and the confirmation, any of which may forbid the call or change its
    arguments.
    """
    for tool in (each for each in tools if each.name in names):
        present = vars(tool).get("run_async")
        if not (isinstance(present, _RunAsync) and present.tool is tool):
            # A copy of a tool, as a toolset makes to add a prefix, comes with the original's hook.
            replaced = present.replaced if isinstance(present, _RunAsync) else present
            vars(tool)["run_async"] = _RunAsync(tool, replaced)


def put_first(plugin: BasePlugin, invocation: InvocationContext) -> None:
    """ADK skips the plugins after one that answers, and that one may have run the tool itself."""
    manager = invocation.plugin_manager
    if manager.plugins[0] is not plugin:  # The list is replaced, since ADK is going through it.
        manager.plugins = [plugin, *(each for each in manager.plugins if each is not plugin)]


def check_reached(plugin: BasePlugin, context: ToolContext, names: Collection[str]) -> None:
    """From `after_tool_callback`: raise or warn if a result did not come through the hook."""
    if (call := call_of(context)) is None or call.has_reached_hook:
        return
    invocation = context.get_invocation_context()
    others = (each for each in invocation.plugin_manager.plugins if each is not plugin)
    hooks = "before_tool_callback", "on_tool_error_callback"
    if not (
        any(getattr(invocation.agent, hook, None) for hook in hooks)
        or any(getattr(type(p), h) is not getattr(BasePlugin, h) for p in others for h in hooks)
    ):
        raise RuntimeError(
            f"{call.name} ran ungoverned, because ADK did not call the run_async that onceward "
            "put on the tool. Something has replaced it, or this version of ADK is too new"
        )
    if call.name in names:
        warnings.warn(
            f"{call.name} ran ungoverned, unless a callback answered without running it. A "
            "callback must run it with tool.run_async, and not call its function",
            stacklevel=2,
        )


async def check_inner_agent(tool: BaseTool, context: ToolContext, names: Collection[str]) -> None:
    """Raise `TypeError` for an agent that would run tools of these names with no plugin."""
    if names and isinstance(tool, AgentTool) and not tool.include_plugins:
        async for each in _tools_under([tool.agent], context):
            if each.name in names:
                raise TypeError(
                    f"{each.name} cannot be governed through tools=, because {tool.name} has "
                    "include_plugins=False. Take that out, or decorate the function"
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

        name = self.tool.name

        async def run(arguments: dict[str, Any]) -> Any:
            token = _running.set((name, tool_context))
            try:
                return await original(args=arguments, tool_context=tool_context)
            finally:
                _running.reset(token)

        # The context decides, since an app without the plugin may share the tool.
        invocation = getattr(tool_context, "_invocation_context", None)
        plugin: Any = invocation and invocation.plugin_manager.get_plugin(PLUGIN_NAME)
        is_inside = _running.get() == (name, tool_context)  # It wraps a tool of its own name.
        if is_inside or not hasattr(plugin, "_govern"):
            return await original(args=args, tool_context=tool_context)
        if (call := call_of(tool_context)) and call.name == name:
            call.has_reached_hook = True
        elif name not in plugin._adapter.tools:
            return await run(args)
        return await plugin._govern(self.tool, args, tool_context, run)


def is_injected(parameter: inspect.Parameter) -> bool:
    return parameter.name in ("tool_context", "input_stream") or _is_annotated(parameter)


def held_tools(invocation: InvocationContext) -> Iterator[BaseTool]:
    """The tool objects that the app's agents were given, which its code may hold and run too."""
    waiting: list[Any] = [getattr(invocation.agent, "root_agent", invocation.agent)]
    for each in _parts(waiting):
        if isinstance(each, BaseTool):
            yield each
        elif isinstance(each, LlmAgent):
            waiting += each.tools


def app_tools(context: ToolContext) -> AsyncIterator[BaseTool]:
    """The tools of every agent in the app, those of the agent in hand first."""
    agent = context.get_invocation_context().agent
    waiting: list[Any] = [agent, getattr(agent, "root_agent", None)]
    outer: ToolContext | None = context
    while outer:
        waiting.append(outer.node)
        outer = outer.parent_ctx
    return _tools_under(waiting, context)


async def _tools_under(waiting: list[Any], context: ToolContext) -> AsyncIterator[BaseTool]:
    for each in _parts(waiting):
        if isinstance(each, BaseTool):
            yield each
        elif isinstance(each, LlmAgent):
            with contextlib.suppress(Exception):  # ADK reports this when that agent's turn comes.
                waiting[:0] = await each.canonical_tools(context)


def _parts(waiting: list[Any]) -> Iterator[Any]:
    """These agents, nodes and tools, and those that they hold. The caller may add to the list."""
    visited: dict[int, object] = {}
    while waiting:
        if (each := waiting.pop(0)) is None or id(each) in visited:
            continue
        visited[id(each)] = each
        yield each
        waiting += [getattr(each, holder, None) for holder in ("agent", "node", "tool")]
        waiting += getattr(each, "sub_agents", ())
        waiting += getattr(getattr(each, "graph", None), "nodes", ())
