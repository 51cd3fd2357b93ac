"""A Pydantic AI capability that governs all of an agent's tools and toolsets."""

from __future__ import annotations

import asyncio
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, Unpack

import pydantic
import pydantic_core

from onceward import Proxy
from onceward.adapters._shared.runs import RunOptions, ToolOptions, govern_foreign, needs_extra
from onceward.adapters._shared.signatures import (
    annotated_as,
    check_names,
    plain,
    warn_of_near_misses,
)
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters._turns.items import ToolCall
from onceward.adapters._turns.position import Conversation
from onceward.adapters._turns.turn import Foreign, Reply, Turn

with needs_extra("pydantic-ai"):
    from pydantic_ai import ApprovalRequired, CallDeferred, ModelRetry, RunContext, ToolFailed
    from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering
    from pydantic_ai.messages import (
        ModelMessage,
        ModelResponse,
        RetryPromptPart,
        ToolCallPart,
        ToolReturn,
        ToolReturnPart,
        is_multi_modal_content,
        tool_return_content_ta,
    )
    from pydantic_ai.toolsets import AbstractToolset, ToolsetTool, WrapperToolset
    from pydantic_ai.toolsets.function import FunctionToolsetTool

    from onceward.adapters._shared.schema import Schema

__all__ = ["Onceward"]

_is_context = annotated_as(RunContext)


class Onceward(AbstractCapability[Any]):
    """Add it to an agent: `Agent(..., capabilities=[Onceward(proxy)])`.

    tools: the keywords of `Proxy.tool` for those tools that are effects but not decorated, by
        the name that the model calls them by.
    run_id: the run, or a function of the `RunContext` that names it. By default it is the
        conversation's id. An enclosing run wins.
    """

    def __init__(
        self,
        proxy: Proxy,
        *,
        tools: ToolOptions | None = None,
        run_id: str | Callable[[RunContext[Any]], str] | None = None,
        **run: Unpack[RunOptions],
    ) -> None:
        super().__init__()
        self._proxy, self._run_id, self._run = proxy, run_id, run
        self._options = dict(tools or {})
        self._stand_ins = govern_foreign(proxy, tools)

    @classmethod
    def get_serialization_name(cls) -> None:
        """A proxy cannot be written in an agent's spec."""

    def get_ordering(self) -> CapabilityOrdering:
        """Inside any wrapper that retries, so that each attempt is seen."""
        return CapabilityOrdering(position="innermost")

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        return _Governed(toolset, self)

    def _turn(self, ctx: RunContext[Any], conversation: Conversation) -> Turn:
        chosen = ctx.conversation_id if self._run_id is None else self._run_id
        return Turn(
            self._proxy,
            conversation,
            lambda: chosen(ctx) if callable(chosen) else chosen,
            self._run,
            not_sent=(ApprovalRequired, CallDeferred),
            context=_is_context,
        )


class _Step(NamedTuple):
    """The model turn that an agent's run has reached."""

    response: ModelResponse | None
    pending: list[str]
    turn: Turn


@dataclasses.dataclass
class _Governed(WrapperToolset[Any]):
    owner: Onceward
    latest: list[_Step] = dataclasses.field(default_factory=list, compare=False, repr=False)
    """At most one. It is a list so that the copies made for each step share it."""

    async def for_run(self, ctx: RunContext[Any]) -> Self:
        return dataclasses.replace(self, wrapped=await self.wrapped.for_run(ctx), latest=[])

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        tools = await self.wrapped.get_tools(ctx)
        warn_of_near_misses(self.owner._options, tools)
        return tools

    def _step(self, ctx: RunContext[Any]) -> _Step:
        response = next((m for m in ctx.messages[::-1] if isinstance(m, ModelResponse)), None)
        if not self.latest or self.latest[0].response is not response:
            answered, pending = _read_calls(ctx.messages)
            conversation = Conversation(_fingerprints(answered), _fingerprints(pending))
            ids = [call.tool_call_id for call in pending]
            self.latest[:] = [_Step(response, ids, self.owner._turn(ctx, conversation))]
        return self.latest[0]

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        _, pending, turn = self._step(ctx)
        index = pending.index(ctx.tool_call_id) if ctx.tool_call_id in pending else None
        answer = functools.partial(turn.answer, index, name)
        if name in self.owner._stand_ins:
            reply = await self._foreign(answer, name, tool_args, ctx, tool)
        else:
            reply = await answer(lambda: self.wrapped.call_tool(name, tool_args, ctx, tool))
        if reply.refused:
            raise ToolFailed(reply.note)
        return _noted(reply.note, reply.value) if reply.note else reply.value

    async def _foreign(
        self,
        answer: Callable[[Foreign], Any],
        name: str,
        tool_args: dict[str, Any],
        ctx: RunContext[Any],
        tool: ToolsetTool[Any],
    ) -> Reply:
        source: Any = tool
        while hasattr(source, "source_tool"):
            source = source.source_tool
        is_function = isinstance(source, FunctionToolsetTool)
        schema = Schema(tool.tool_def.parameters_json_schema)
        if is_function and getattr(source.args_validator, "title", "") != "any":
            arguments = _as_the_model_sees(tool_args, schema)
        else:
            try:
                tool_args = schema.checked(tool_args)
            except BadArguments as fault:
                raise ModelRetry(bad_call_text(name, fault)) from None
            arguments = schema.request(tool_args, schema.names)
        check_names(name, self.owner._options[name], [*arguments, *schema.names])

        # The timeout moves outside the attempt, which then runs on and stores its result.
        timeout = None
        if is_function:
            timeout = tool.tool_def.timeout
            timeout = getattr(source.toolset, "timeout", None) if timeout is None else timeout
        if timeout is not None:
            endless = dataclasses.replace(tool.tool_def, timeout=math.inf)
            tool = dataclasses.replace(tool, tool_def=endless)
        returned = []

        async def body(**_: Any) -> Any:
            returned.append(await self.wrapped.call_tool(name, tool_args, ctx, tool))
            return plain(returned[0])

        try:
            async with asyncio.timeout(timeout) as deadline:
                reply: Reply = await answer(Foreign(self.owner._stand_ins[name], arguments, body))
        except TimeoutError:
            if deadline.expired():
                raise ModelRetry(f"Timed out after {timeout} seconds.") from None
            raise
        return reply._replace(value=returned[0] if returned else _revived(reply.value))


def _read_calls(messages: Sequence[ModelMessage]) -> tuple[list[ToolCallPart], list[ToolCallPart]]:
    """The calls that have a reply, and those of the last response that have none."""
    answered: list[ToolCallPart] = []
    pending: list[ToolCallPart] = []
    for message in messages:
        if isinstance(message, ModelResponse):
            pending = [part for part in message.parts if isinstance(part, ToolCallPart)]
            continue
        for part in message.parts:
            if isinstance(part, ToolReturnPart | RetryPromptPart):
                ids = [call.tool_call_id for call in pending]
                # The framework writes an interrupted reply for a call that never got its own.
                if part.tool_call_id in ids and getattr(part, "outcome", "") != "interrupted":
                    answered.append(pending.pop(ids.index(part.tool_call_id)))
    return answered, pending


def _fingerprints(parts: Sequence[ToolCallPart]) -> list[str]:
    return [
        ToolCall(p.tool_call_id, p.tool_name, p.args or {}, p, True).fingerprint() for p in parts
    ]


def _as_the_model_sees(arguments: dict[str, Any], schema: Schema) -> dict[str, Any]:
    """A function with one record for a parameter is offered with that record's fields."""
    if len(arguments) == 1 and not arguments.keys() <= set(schema.names):
        (record,) = arguments.values()
        if isinstance(record, pydantic.BaseModel | Mapping):
            return dict(record)
        if dataclasses.is_dataclass(record):
            return {each.name: getattr(record, each.name) for each in dataclasses.fields(record)}
    return arguments


@functools.cache
def _tool_returns() -> pydantic.TypeAdapter[ToolReturn[Any]]:
    return pydantic.TypeAdapter(ToolReturn)


def _revived(stored: Any) -> Any:
    """A foreign tool's stored result, with the framework's own types back in it."""
    is_return = isinstance(stored, dict) and stored.get("kind") == "tool-return"
    adapter = _tool_returns() if is_return else tool_return_content_ta
    try:
        return adapter.validate_json(pydantic_core.to_json(stored))
    except ValueError:  # Plain data that only resembles one of those types.
        return stored


def _noted(note: str, value: Any) -> Any:
    if isinstance(value, ToolReturn):
        return dataclasses.replace(value, return_value=_noted(note, value.return_value))
    if isinstance(value, str):
        return f"{note}\n{value}"
    # Files reach the model as files only from the top level, or from a list there.
    parts = value if isinstance(value, list) else [value]
    if any(map(is_multi_modal_content, parts)):
        return [note, *parts]
    return {"note": note, "result": value}
