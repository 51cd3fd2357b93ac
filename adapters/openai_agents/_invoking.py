"""Gets between the SDK and a tool. The SDK has no hook around one, so this makes a copy of it."""

from __future__ import annotations

import asyncio
import copy
import functools
import inspect
import json
import typing
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple

import pydantic
from agents import (
    FunctionTool,
    ItemHelpers,
    RunContextWrapper,
    UserError,
    default_tool_error_function,
    function_tool,
)
from agents import tool as sdk
from agents.tool_context import ToolContext
from openai.types.responses import ResponseFunctionToolCall

from onceward.adapters._shared.delivery import for_code, is_made_by_code
from onceward.adapters._shared.reply_data import KEY
from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.signatures import annotated_as, plain
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters.base import Answer
from onceward.turns import Stored

is_context = annotated_as(RunContextWrapper)

_ERROR_FLAG = sdk._DEFAULT_FAILURE_HANDLED_ATTR
"""Set on a context whose result is an error's text, and so need not fit the output schema."""
_DATA = "_onceward_data"
_MARK = "_onceward_wrapping"
_ANY_CALL = ResponseFunctionToolCall(type="function_call", call_id="", name="", arguments="")

Around = Callable[
    [ToolContext[Any], Callable[[], Awaitable[Any]], dict[str, Any] | None], Awaitable[Answer]
]
"""Answers a call, given its context, a way to run the tool, and a foreign tool's request."""


class Wrapping(NamedTuple):
    """What a copy was made of, and by whom."""

    owner: Any
    original: FunctionTool


class _ErrorResult(Exception):
    """A tool's own wrapper has turned its error into the result in `args`."""


def wrapping_of(tool: object) -> Wrapping | None:
    holder = getattr(tool, "__wrapped__", None) or getattr(tool, "on_invoke_tool", None)
    found: Wrapping | None = getattr(holder, _MARK, None)
    return found


def unwrapped(tool: FunctionTool) -> FunctionTool:
    """The tool with its settings of today and its original body, so that none is wrapped twice."""
    if (wrapping := wrapping_of(tool)) is None:
        return tool
    return _with_invoker(tool, wrapping.original.on_invoke_tool)


def flagged_error(ctx: ToolContext[Any], value: Any) -> Exception | None:
    """What a result stands for, if it is the SDK's text for the error of another tool.

    The flag alone is not enough, since a function may meet such an error and then succeed.
    """
    if not (getattr(ctx, _ERROR_FLAG, False) and isinstance(value, str)):
        return None
    error = _ErrorResult(value)
    may_be_reworded = ctx.run_config and ctx.run_config.tool_error_formatter
    return error if may_be_reworded or default_tool_error_function(ctx, error) in value else None


def origin_of(tool: FunctionTool) -> sdk.ToolOriginType | None:
    origin = sdk.get_function_tool_origin(tool)
    return origin.type if origin else None


def parameters_of(tool: FunctionTool) -> list[str]:
    function = getattr(tool, "__wrapped__", None)
    if function is None:
        return Schema(tool.params_json_schema).names
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]


def intercepted(
    tool: FunctionTool, owner: object, around: Around, options: Mapping[str, Any] | None
) -> FunctionTool:
    """A copy whose calls go through `around`, with their request if it has `options` in `tools`."""
    if hasattr(tool, "__wrapped__"):
        # The SDK validates the arguments and handles the errors of this function as it did the
        # original's. With an invoker of ours, it would drop its rule that arguments which
        # validation changes need a person's approval.
        holder = _around_function(tool, around, foreign=options is not None)
        strict = tool.strict_json_schema
        invoker = function_tool(holder, name_override=tool.name, strict_mode=strict).on_invoke_tool
    else:
        invoker = holder = _around_invoker(tool, around, options)
    setattr(holder, _MARK, Wrapping(owner, tool))
    wrapped = _with_invoker(tool, invoker)
    if hasattr(tool, "custom_data_extractor"):  # Older versions of the SDK have no place for data.
        wrapped.custom_data_extractor = functools.partial(_custom_data, tool.custom_data_extractor)
    return wrapped


async def _custom_data(theirs: Callable[[Any], Any] | None, about: Any) -> Any:
    """What the tool's own extractor gives, with the reply's data."""
    found = theirs(about) if theirs else None
    found = await found if inspect.isawaitable(found) else found
    data = getattr(about.tool_context, _DATA, None)
    return {**(found or {}), KEY: dict(data)} if data else found


def _with_invoker(tool: FunctionTool, invoker: Any) -> FunctionTool:
    changed = copy.copy(tool)
    changed.on_invoke_tool = invoker
    return copy.copy(changed)  # Copying binds an invoker to its tool's handling of errors.


def _around_function(tool: FunctionTool, around: Around, foreign: bool) -> Callable[..., Any]:
    """A function with the parameters of the tool's own, which always takes the context first."""
    function, names_in_reach = tool.__wrapped__, None
    if not (inspect.isroutine(function) or inspect.isclass(function)):
        names_in_reach = {**vars(type(function)), type(function).__name__: type(function)}
        function = function.__call__  # type: ignore[operator]
    hints = typing.get_type_hints(function, localns=names_in_reach, include_extras=True)
    parameters = list(inspect.signature(function).parameters.values())
    takes_context = bool(parameters) and is_context(
        parameters[0].replace(annotation=hints.get(parameters[0].name))
    )
    parameters = parameters[takes_context:]
    positional = [each.name for each in parameters if each.kind < each.VAR_POSITIONAL]

    async def governed(ctx: ToolContext[Any], /, *args: Any, **kwargs: Any) -> Any:
        async def run() -> Any:
            call: Any = functools.partial(function, *[ctx] * takes_context, *args, **kwargs)
            is_async = inspect.iscoroutinefunction(function)
            return _validated(tool, await (call() if is_async else asyncio.to_thread(call)))

        request = dict(zip(positional, args, strict=False)) | kwargs
        if rest := list(args[len(positional) :]):
            request["*"] = rest
        return _output(tool, ctx, await around(ctx, run, request if foreign else None))

    first = inspect.Parameter("onceward_context", inspect.Parameter.POSITIONAL_ONLY)
    governed.__annotations__ = hints | {first.name: ToolContext}
    governed.__doc__ = function.__doc__
    vars(governed).update(
        __signature__=inspect.Signature([first, *parameters]), __wrapped__=function
    )
    return governed


def _validated(tool: FunctionTool, value: Any) -> Any:
    try:
        adapter = tool._output_type_adapter
        return value if adapter is None else adapter.validate_python(value)
    except pydantic.ValidationError:
        pass  # Like the SDK, keep the value out of the error, which may be traced.
    raise UserError(f"{tool.name} returned an output that does not match its declared output type")


def _around_invoker(
    tool: FunctionTool, around: Around, options: Mapping[str, Any] | None
) -> Callable[..., Any]:
    """For a tool that was not made from a function, and takes its arguments as JSON text."""
    schema, inner = Schema(tool.params_json_schema), copy.copy(tool)
    inner.timeout_seconds = None  # It stays with the copy that the SDK calls.
    invoker = inner.on_invoke_tool
    # Copying replaces an invoker that turns errors into results. Errors are to be seen first, so
    # that step moves outside. For an agent it is enough that the default wording sets a flag.
    handles_errors = (
        invoker is not tool.on_invoke_tool
        and not inspect.ismethod(invoker)
        and not (
            origin_of(tool) is sdk.ToolOriginType.AGENT_AS_TOOL
            and tool._use_default_failure_error_function
        )
    )
    if handles_errors:
        sdk.set_function_tool_failure_error_function(inner, None)

    @functools.wraps(invoker)  # The SDK picks the kind of context by the annotations.
    async def watched(ctx: ToolContext[Any], text: str) -> Any:
        value = await invoker(ctx, text)
        if getattr(ctx, _ERROR_FLAG, False):
            raise _ErrorResult(value)
        return value

    inner.on_invoke_tool = watched

    async def governed(ctx: ToolContext[Any], text: str) -> Any:
        try:
            request, text = (None, text) if options is None else _request(schema, text, options)
            run = functools.partial(
                sdk.invoke_function_tool, function_tool=inner, context=ctx, arguments=text
            )
            answer = await around(ctx, run, request)
        except BadArguments as fault:
            answer = Answer(None, bad_call_text(tool.name, fault), refused=True)
        except _ErrorResult as error:
            answer = Answer(None, error.args[0], refused=True)
        except Exception as error:
            word = sdk.maybe_invoke_function_tool_failure_error_function
            worded = (
                await word(function_tool=tool, context=ctx, error=error) if handles_errors else None
            )
            if worded is None:
                raise
            return worded
        return _output(tool, ctx, answer)

    return governed


def _request(schema: Schema, text: str, options: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """The request, checked against the schema, and the JSON to call the tool with."""
    try:
        given = json.loads(text or "{}")
    except (ValueError, RecursionError):
        raise BadArguments("its arguments are not valid JSON") from None
    if not isinstance(given, dict):
        raise BadArguments("its arguments must be a JSON object")
    checked = schema.checked(given)
    request = schema.tool_request(checked, options)
    return request, text if checked is given else json.dumps(checked)


def stored(value: Any) -> Stored:
    """The SDK takes its images and files back as dicts, provided that no field is None."""
    return Stored(value, plain(value, exclude_none=_is_content(value)))


def _is_content(value: Any) -> bool:
    return not isinstance(ItemHelpers.tool_call_output_item(_ANY_CALL, value)["output"], str)


def _goes_to_code(tool: FunctionTool, ctx: ToolContext[Any]) -> bool:
    """Whether a program made the call, or gets its result as the run's final output."""
    stops = getattr(ctx.agent, "tool_use_behavior", None)
    names = stops.get("stop_at_tool_names", ()) if isinstance(stops, dict) else ()
    is_final = stops == "stop_on_first_tool" or tool.name in names or tool.qualified_name in names
    return is_final or is_made_by_code(ctx.tool_call)


def _output(tool: FunctionTool, ctx: ToolContext[Any], answer: Answer) -> Any:
    answer = for_code(answer) if answer.note and _goes_to_code(tool, ctx) else answer
    setattr(ctx, _DATA, answer.data)
    if not answer.note:
        return answer.value
    if answer.refused or tool.output_json_schema is not None:
        setattr(ctx, _ERROR_FLAG, True)
    if answer.refused:
        return answer.note
    if not _is_content(answer.value):
        return f"{answer.note}\n{answer.value}"
    parts = answer.value if isinstance(answer.value, list | tuple) else [answer.value]
    return [{"type": "text", "text": answer.note}, *parts]
