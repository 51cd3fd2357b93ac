"""Governs the function tools of the OpenAI Agents SDK.

The SDK has no hook around a tool, and shows a tool nothing of the calls made since its run began.
So this module uses a few of its private names, and the extra admits only versions that have them.
"""

from __future__ import annotations

import copy
import functools
import inspect
import json
import weakref
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple, Unpack

from onceward import Proxy
from onceward.adapters._shared.runs import RunOptions, ToolOptions, govern_foreign, needs_extra
from onceward.adapters._shared.signatures import (
    annotated_as,
    check_names,
    plain,
    warn_of_near_misses,
)
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters._turns.items import read_calls
from onceward.adapters._turns.position import Conversation, digest
from onceward.adapters._turns.turn import Foreign, Reply, Turn

with needs_extra("openai-agents"):
    from agents import FunctionTool, ItemHelpers, RunContextWrapper, Tool, function_tool
    from agents import tool as sdk
    from agents._tool_invocation import tool_invocation_identity
    from agents.tool_context import ToolContext

    from onceward.adapters._shared.schema import Schema

__all__ = ["OncewardTools"]

_Invoke = Callable[[ToolContext[Any], str], Awaitable[Any]]
_is_context = annotated_as(RunContextWrapper)
_ORIGINAL = "_onceward_original"


class _Step(NamedTuple):
    """The model turn that one run of the SDK has reached."""

    calls: int
    pending: list[str]
    turn: Turn


class _ErrorResult(Exception):
    """A tool's own wrapper has turned its error into the result in `args`."""


class OncewardTools:
    """Wraps an agent's tools: `Agent(tools=OncewardTools(proxy, run_id=...).wrap(tools))`.

    tools: the keywords of `Proxy.tool` for those tools that are effects but not decorated.
    run_id: the run, or a function of the `ToolContext` that names it. An enclosing run wins.
    """

    def __init__(
        self,
        proxy: Proxy,
        *,
        tools: ToolOptions | None = None,
        run_id: str | Callable[[ToolContext[Any]], str] | None = None,
        **run: Unpack[RunOptions],
    ) -> None:
        self._proxy, self._run_id, self._run = proxy, run_id, run
        self._options = dict(tools or {})
        self._stand_ins = govern_foreign(proxy, tools)
        self._steps: dict[int, _Step] = {}
        """By the identity of a run's first call record, and for as long as that lives."""

    def wrap(self, tools: Iterable[Tool | Callable[..., Any]]) -> list[Tool]:
        """Copies of the function tools, with all their settings. A function becomes a tool."""
        made = (function_tool(each) if inspect.isroutine(each) else each for each in tools)
        wrapped: list[Any] = [self._wrap(t) if isinstance(t, FunctionTool) else t for t in made]
        warn_of_near_misses(self._options, [t.name for t in wrapped if isinstance(t, FunctionTool)])
        return wrapped

    def _wrap(self, tool: FunctionTool) -> FunctionTool:
        wrapped = copy.copy(tool)
        invoker = wrapped.on_invoke_tool
        if isinstance(invoker, sdk._FailureHandlingFunctionToolInvoker):
            # Going inside the copy's own invoker keeps the SDK's approval rule, which looks for
            # that class, and lets the tool's errors be seen before they become results.
            inner = getattr(invoker._invoke_tool_impl, _ORIGINAL, invoker._invoke_tool_impl)
            invoker._invoke_tool_impl = self._governed(tool, inner)
            vars(invoker._invoke_tool_impl).update(getattr(inner, "__dict__", {}))
        else:
            inner = getattr(invoker, _ORIGINAL, None) or _opaque(tool)
            wrapped.on_invoke_tool = self._governed(tool, inner)
        return wrapped

    def _governed(self, tool: FunctionTool, inner: _Invoke) -> _Invoke:
        name = tool.qualified_name if tool.qualified_name in self._options else tool.name
        stand_in, schema = self._stand_ins.get(name), Schema(tool.params_json_schema)
        if stand_in:
            _check_governable(tool)
            check_names(name, self._options[name], _parameters(tool) or schema.names)

        async def invoke(ctx: ToolContext[Any], text: str) -> Any:
            returned = []

            async def body(**_: Any) -> Any:
                returned.append(await inner(ctx, text))
                return _stored(returned[0])

            call: Any = functools.partial(inner, ctx, text)
            try:
                if stand_in:
                    arguments, text = _arguments(tool, inner, schema, ctx, text)
                    call = Foreign(stand_in, arguments, body)
                turn, index = self._turn(ctx)
                reply = await turn.answer(index, tool.name, call)
            except BadArguments as fault:
                reply = Reply(None, bad_call_text(tool.name, fault), refused=True)
            except _ErrorResult as error:
                reply = Reply(None, error.args[0], refused=True)
            return _output(tool, ctx, reply._replace(value=returned[0]) if returned else reply)

        setattr(invoke, _ORIGINAL, inner)
        return invoke

    def _turn(self, ctx: ToolContext[Any]) -> tuple[Turn, int]:
        """The SDK's records of this run's calls are part of a `RunState`, so they rewind too."""
        records = ctx._tool_invocations
        if ctx.tool_call_id not in records:
            alone = digest(ctx.tool_call_id, ctx.tool_name, ctx.tool_arguments)
            return self._new_turn(ctx, [], [alone]), 0
        first = next(iter(records.values()))
        step = self._steps.get(id(first))
        if step is None:
            weakref.finalize(first, self._steps.pop, id(first), None)
        if step is None or step.calls != len(records) or ctx.tool_call_id not in step.pending:
            calls = {name: digest(name, record.fingerprint) for name, record in records.items()}
            pending = [n for n in calls if n == ctx.tool_call_id or not records[n].completed]
            answered = [call for name, call in calls.items() if name not in pending]
            turn = self._new_turn(ctx, answered, [calls[name] for name in pending])
            step = self._steps[id(first)] = _Step(len(records), pending, turn)
        return step.turn, step.pending.index(ctx.tool_call_id)

    def _new_turn(self, ctx: ToolContext[Any], answered: list[str], pending: list[str]) -> Turn:
        identities = (tool_invocation_identity(call.item) for call in read_calls(ctx.turn_input)[0])
        earlier = [digest(*identity[1:]) for identity in identities if identity]
        return Turn(
            self._proxy,
            Conversation(earlier + answered, pending),
            lambda: self._run_id(ctx) if callable(self._run_id) else self._run_id,
            self._run,
            context=_is_context,
        )


def _opaque(tool: FunctionTool) -> _Invoke:
    """Calls a tool that has an invoker of its own. The timeout stays with the wrapped copy."""
    inner = copy.copy(tool)
    inner.timeout_seconds = None

    async def invoke(ctx: ToolContext[Any], text: str) -> Any:
        result = await sdk._invoke_function_tool_with_metadata(
            function_tool=inner, context=ctx, arguments=text
        )
        if result.is_sdk_generated_error:
            raise _ErrorResult(result.output)
        return result.output

    return invoke


def _check_governable(tool: FunctionTool) -> None:
    if tool._is_agent_tool:
        raise ValueError(
            f"{tool.name} is an agent, whose result may stand for a pause; leave it out of "
            "tools=, and govern the tools that it calls"
        )
    if tool._mcp_tool_binding is not None:
        raise ValueError(
            f"{tool.name} is an MCP tool, whose errors the SDK reports as results; put "
            "onceward-mcp in front of its server"
        )


def _parameters(tool: FunctionTool) -> list[str] | None:
    function = getattr(tool, "__wrapped__", None)
    if function is None:
        return None
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]


def _arguments(
    tool: FunctionTool, inner: _Invoke, schema: Schema, ctx: ToolContext[Any], text: str
) -> tuple[dict[str, Any], str]:
    """The request, validated as the tool itself would, and the JSON to call the tool with."""
    prepare = getattr(inner, "__agents_prepare_arguments__", None)
    if prepare is None:
        try:
            given = json.loads(text or "{}")
        except (ValueError, RecursionError):
            raise BadArguments("its arguments are not valid JSON") from None
        if not isinstance(given, dict):
            raise BadArguments("its arguments must be a JSON object")
        checked = schema.checked(given)
        request = schema.request(checked, schema.names)
        return request, text if checked is given else json.dumps(checked)
    # The tool takes these from the context, so its validators run once.
    prepared = ctx._function_tool_arguments or prepare("", tool.name).owner(text, ctx.tool_name)
    ctx._function_tool_arguments = prepared
    parameters = inspect.signature(tool.__wrapped__).parameters.values()
    names = [each.name for each in parameters if each.kind < each.VAR_POSITIONAL]
    has_rest = any(each.kind is each.VAR_POSITIONAL for each in parameters)
    if len(prepared.args) < len(names) or (has_rest and names and names[0] not in schema.names):
        names = names[1:]  # The context.
    arguments = dict(zip(names, prepared.args, strict=False)) | prepared.kwargs
    if rest := prepared.args[len(names) :]:
        arguments["*"] = rest
    return arguments, text


def _stored(value: Any) -> Any:
    """The SDK takes its structured outputs back as dicts."""
    return plain(value, exclude_none=_is_structured(value))


def _is_structured(value: Any) -> bool:
    return ItemHelpers._convert_tool_output_as_structured(value) is not None


def _output(tool: FunctionTool, ctx: ToolContext[Any], reply: Reply) -> Any:
    if not reply.note or (not reply.refused and sdk._is_programmatic_tool_context(ctx)):
        return reply.value
    # Like the SDK's own error results, these need not fit the tool's output schema.
    if reply.refused or tool.output_json_schema is not None:
        setattr(ctx, sdk._DEFAULT_FAILURE_HANDLED_ATTR, True)
    if reply.refused:
        return reply.note
    if not _is_structured(reply.value):
        return f"{reply.note}\n{reply.value}"
    parts = reply.value if isinstance(reply.value, list | tuple) else [reply.value]
    return [{"type": "text", "text": reply.note}, *parts]
