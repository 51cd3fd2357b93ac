"""Follows the history that a run's input does not show: a server's, or what a handoff filtered out.

Neither a tool nor a hook is told of `previous_response_id` or `conversation_id`. Only the runner
is, so this stands in front of the SDK's default runner and adds hooks to each run. A run whose
agents have no wrapped tool is passed on unchanged. A tool that is reached past this runner warns,
and goes by the run's input alone, which at worst looks like a restart.
"""

from __future__ import annotations

import threading
import warnings
import weakref
from typing import Any, Protocol

from agents import FunctionTool, ModelResponse, RunContextWrapper, RunState
from agents import run as sdk
from agents.lifecycle import RunHooksBase
from agents.tool_context import ToolContext

from onceward.adapters._shared.openai_items import field
from onceward.adapters.base import Adapter
from onceward.adapters.openai_agents._briefing import with_briefings
from onceward.adapters.openai_agents._history import History, Start, ending_of, note_start, run_of
from onceward.adapters.openai_agents._invoking import wrapping_of
from onceward.adapters.openai_agents._team import in_reach
from onceward.turns import After, ModelTurn

_installing = threading.Lock()
_originals: weakref.WeakValueDictionary[int, FunctionTool] = weakref.WeakValueDictionary()
"""By `id`, the tools that only `tools=` governs, and so only in the copy that `wrap` returned."""
_followed: weakref.WeakSet[object] = weakref.WeakSet()
"""The runs that have our hooks, each as `run_of` gives it."""


class Follower(Protocol):
    """The owner of a wrapped tool."""

    _adapter: Adapter[ToolContext[Any]]

    def check_names(self) -> None: ...

    def check_tool(self, tool: FunctionTool) -> None: ...

    def governs(self, tool: FunctionTool) -> bool: ...

    async def keep(self, ctx: ToolContext[Any], history: History, turn: ModelTurn) -> None: ...


def expect_wrapped(original: FunctionTool) -> None:
    _originals[id(original)] = original


def check_followed(ctx: ToolContext[Any]) -> None:
    if (run := run_of(ctx)) and run not in _followed:
        warnings.warn(
            f"{ctx.tool_name} was called in a run that onceward does not follow, so a history that "
            "a server holds or a handoff filters counts as a restart. Start runs with Runner, call "
            "set_default_agent_runner before OncewardTools.wrap, and make handoffs with handoff()",
            stacklevel=2,
        )


def install() -> None:
    with _installing:
        runner = sdk.get_default_agent_runner()
        if not isinstance(runner, _Runner):
            sdk.set_default_agent_runner(_Runner(runner))  # type: ignore[arg-type]


class _Runner:
    """Keeps no state, so any number of adapters and proxies share it."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def run(self, starting_agent: Any, input: Any, **options: Any) -> Any:
        return self._inner.run(starting_agent, input, **_hooked(starting_agent, input, options))

    def run_sync(self, starting_agent: Any, input: Any, **options: Any) -> Any:
        options = _hooked(starting_agent, input, options)
        return self._inner.run_sync(starting_agent, input, **options)

    def run_streamed(self, starting_agent: Any, input: Any, **options: Any) -> Any:
        options = _hooked(starting_agent, input, options)
        return self._inner.run_streamed(starting_agent, input, **options)


def _hooked(agent: Any, input: Any, options: dict[str, Any]) -> dict[str, Any]:
    given = options.get("hooks") or RunHooksBase()
    # The SDK has its own error for hooks of the wrong class.
    if isinstance(given, _Hooks) or not isinstance(given, RunHooksBase):
        return options
    tools = [tool for each in in_reach(agent) for tool in each.tools]
    for tool in tools:
        if id(tool) in _originals:
            warnings.warn(
                f"{tool.name} runs ungoverned: the agent has the original tool. Give it the copy "
                "that OncewardTools.wrap returned",
                stacklevel=4,
            )
    followers = list(dict.fromkeys(each.owner for each in map(wrapping_of, tools) if each))
    for each in followers:
        each.check_names()
        for tool in tools:
            if isinstance(tool, FunctionTool) and id(tool) not in _originals:
                each.check_tool(tool)
    if not followers:
        return with_briefings(options, None)
    hooks = _Hooks(given, followers, input, options)
    briefs = any(each._adapter._briefs for each in followers)
    return with_briefings(options | {"hooks": hooks}, hooks.briefings if briefs else None)


def _is_recorded_at_once(agent: Any, response: ModelResponse) -> bool:
    """Whether the response calls only governed tools, and the SDK pauses for none of them."""
    called = {name for item in response.output if (name := field(item, "name"))}
    tools = [each for each in agent.tools if each.name in called]  # Namespaces may share a name.
    return called == {each.name for each in tools} and all(
        (wrapping := wrapping_of(tool))
        and tool.needs_approval is False
        and wrapping.owner.governs(wrapping.original)
        for tool in tools
    )


class _Hooks(RunHooksBase[Any, Any]):
    """For one run. Every event also goes to the program's own hooks."""

    def __init__(
        self, given: Any, followers: list[Follower], input: Any, options: dict[str, Any]
    ) -> None:
        self._given, self._followers, self._options = given, followers, options
        overridden = vars(_Hooks)
        for name in dir(RunHooksBase):
            if name.startswith("on_") and name not in overridden:
                setattr(self, name, getattr(given, name))

        conversation = options.get("conversation_id") or getattr(input, "_conversation_id", None)
        self._conversation = conversation and f"conversation {conversation}"
        self._after: After | None = None
        # A resumed state's ids have moved on since its run began, so it goes by its bookmark.
        if not isinstance(input, RunState):
            if previous := options.get("previous_response_id"):
                self._after = After(previous)
            elif self._conversation:
                self._after = After(self._conversation, latest=True)
        self._start: Start | None = None
        self._response_id: str | None = None
        # A resumed run may end on the tool that it paused for, without asking the model again.
        responses = input._model_responses if isinstance(input, RunState) else None
        self._ending = ending_of(responses[-1].output) if responses else None
        self._has_bookmark = False
        self._input = input
        self._context: RunContextWrapper[Any] | None = None
        """The SDK does not show it to a filter of the model's input."""

    async def briefings(self, agent: Any) -> list[str]:
        # A resumed state asks the model without starting its agent again.
        context = self._context or self._input._context
        history = History(context, agent, self._start or Start(context.turn_input, self._after))
        ctx, texts = self._with_no_call(context, agent), []
        for adapter in (each._adapter for each in self._followers if each._adapter._briefs):
            turn = adapter.turn(ctx, history.up_to(ModelTurn()), inherited=history.inherited)
            texts.append(await turn.abriefing())
        return list(dict.fromkeys(filter(None, texts)))

    async def on_agent_start(self, context: Any, agent: Any) -> None:
        self._context = context
        await self._given.on_agent_start(context, agent)

    async def on_llm_end(
        self, context: RunContextWrapper[Any], agent: Any, response: ModelResponse
    ) -> None:
        self._start = start = self._start or Start(context.turn_input, self._after)
        self._response_id, self._ending = response.response_id, ending_of(response.output)
        note_start(context, start)
        is_hidden = start.after or start.input != context.turn_input
        # A recorded call leads a resumed state to its place as well as a bookmark does.
        if is_hidden and not self._has_bookmark and not _is_recorded_at_once(agent, response):
            history = History(context, agent, start)
            if history.pending and history.bookmark:
                self._has_bookmark = True
                await self._keep(context, agent, history, history.bookmark)
        await self._given.on_llm_end(context, agent, response)

    async def on_tool_start(self, context: RunContextWrapper[Any], agent: Any, tool: Any) -> None:
        if run := run_of(context):
            _followed.add(run)
        # An MCP server's tools, and those of an agent out of reach, are first seen here.
        for each in self._followers if isinstance(tool, FunctionTool) else ():
            each.check_tool(tool)
        await self._given.on_tool_start(context, agent, tool)

    async def on_agent_end(self, context: Any, agent: Any, output: Any) -> None:
        start, name = (
            self._start or Start(context.turn_input),
            self._conversation or self._response_id,
        )
        # The next run may name only this answer. Nothing marks the first run of such a chain, so
        # any run that made calls is taken for one, unless the program plainly holds the history.
        is_held = self._options.get("session") is not None or any(
            field(each, "type") == "function_call" for each in start.input
        )
        may_begin_chain = self._options.get("auto_previous_response_id") or not is_held
        history, is_on_server = History(context, agent, start), start.after or self._conversation
        if self._ending and not is_on_server:
            await self._keep(context, agent, history, ModelTurn(id=self._ending))
            history.ending = After(self._ending)
        if name and (is_on_server or (run_of(context) and may_begin_chain)):
            await self._keep(context, agent, history, ModelTurn(id=name))
        await self._given.on_agent_end(context, agent, output)

    def _with_no_call(self, context: Any, agent: Any) -> ToolContext[Any]:
        return ToolContext.from_agent_context(
            context,
            "",
            agent=agent,
            tool_name="",
            tool_arguments="{}",
            run_config=self._options.get("run_config"),
        )

    async def _keep(self, context: Any, agent: Any, history: History, turn: ModelTurn) -> None:
        ctx = self._with_no_call(context, agent)
        for each in self._followers:
            await each.keep(ctx, history, turn)
