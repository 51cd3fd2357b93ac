"""A Pydantic AI capability that governs all of an agent's tools and toolsets."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import anyio
import pydantic
import pydantic_core

from onceward import HistoryEntry
from onceward.adapters._shared import format1
from onceward.adapters._shared.runs import needs_extra
from onceward.adapters._shared.signatures import annotated_as, plain, stored_plain
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters.base import Adapter, Answer, OpenTurn, TakesOptions
from onceward.turns import ModelTurn, Stored, ToolCall, UserMessage

with needs_extra("pydantic-ai"):
    from pydantic_ai import ApprovalRequired, CallDeferred, ModelRetry, RunContext, Tool, ToolFailed
    from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering
    from pydantic_ai.messages import (
        ModelMessage,
        ModelResponse,
        RetryPromptPart,
        ToolCallPart,
        ToolReturn,
        ToolReturnPart,
        UserPromptPart,
        is_multi_modal_content,
        tool_return_content_ta,
    )
    from pydantic_ai.toolsets import AbstractToolset, FunctionToolset, ToolsetTool, WrapperToolset

    from onceward.adapters._shared.schema import Schema

__all__ = ["Onceward"]

_OBSERVING: dict[str, Any] = {
    "context": annotated_as(RunContext),
    "not_sent": (ApprovalRequired, CallDeferred),
}
_Reply = ToolReturnPart | RetryPromptPart
_MADE_UP = ("interrupted", "skipped")
"""The outcomes of the replies that the framework writes for a call that never got its own."""


class Onceward(TakesOptions[RunContext[Any]], AbstractCapability[Any]):
    """Governs an agent's tools. Its run is the conversation, unless `run_id` says otherwise.

        agent = Agent(model, tools=[refund], capabilities=[Onceward(proxy)])

    Args:
        proxy: The proxy that governs the tools.
        tools: Governs tools that are not decorated. By the name that the model calls each one, the
            keywords of `Proxy.tool`, such as `{"refund": {"key": "order"}}`.
        run_id: The run's id, or a function of the `RunContext` that gives it. An enclosing
            `proxy.run` wins over it.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: A function of the `RunContext` that names the request being served, as for
            `Proxy.run`. It is for a program that gives the agent no history.
        consent: Lets a rewind give up an unfinished workflow, as for `Run.restore`.
        workflow, policy, rules, authority: As for `Proxy.run`.

    Raises:
        TypeError, ValueError: An option is not valid.
    """

    @classmethod
    def get_serialization_name(cls) -> None:
        """A proxy cannot be written in an agent's spec."""

    def get_ordering(self) -> CapabilityOrdering:
        """Inside any wrapper that retries, so that each attempt is seen."""
        return CapabilityOrdering(position="innermost")

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        """Pydantic AI calls this with all of a run's tools."""
        return _Governed(toolset, self._adapter)


class _InHand(NamedTuple):
    """The model turn that an agent's run has reached."""

    response: ModelResponse | None
    calls: Sequence[ToolCall]
    turn: OpenTurn


@dataclasses.dataclass
class _Governed(WrapperToolset[Any]):
    adapter: Adapter[RunContext[Any]]
    in_hand: list[_InHand] = dataclasses.field(default_factory=list, compare=False, repr=False)
    """At most one. It is a list so that the copies made for each step share it."""

    async def for_run(self, ctx: RunContext[Any]) -> Self:
        return dataclasses.replace(self, wrapped=await self.wrapped.for_run(ctx), in_hand=[])

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        tools = await self.wrapped.get_tools(ctx)
        self.adapter.check_offered(tools)
        return tools

    def _place(self, ctx: RunContext[Any]) -> tuple[OpenTurn, int | None]:
        """The call's turn, and its place among that turn's calls."""
        response = next((m for m in reversed(ctx.messages) if isinstance(m, ModelResponse)), None)
        if not self.in_hand or self.in_hand[0].response is not response:
            messages = list(ctx.messages)
            earlier = _read_back(messages)
            # A resumed run may have been given a prompt, which comes after the calls in hand.
            last = next((e for e in earlier if isinstance(e, ModelTurn) and e.calls), ModelTurn())
            turn = self.adapter.turn(
                ctx,
                itertools.chain([last], earlier),
                default_run_id=ctx.conversation_id,
                inherited=functools.partial(_inherited, messages),
            )
            self.in_hand[:] = [_InHand(response, last.calls, turn)]
        _, calls, turn = self.in_hand[0]
        return turn, next((n for n, c in enumerate(calls) if c.id == ctx.tool_call_id), None)

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        if name in self.adapter.tools:
            answer = await self._foreign(name, tool_args, ctx, tool)
        else:
            if source := _source(tool):
                self.adapter.check_function(name, source.tool.function)
            turn, index = self._place(ctx)
            run = functools.partial(self.wrapped.call_tool, name, tool_args, ctx, tool)
            answer = await turn.aanswer(index, run, **_OBSERVING)
        if answer.refused:
            raise ToolFailed(answer.note)
        return _noted(answer.note, answer.value) if answer.note else answer.value

    async def _foreign(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Answer:
        source, schema = _source(tool), Schema(tool.tool_def.parameters_json_schema)
        # A function validates its own arguments, unless it was given only a JSON schema.
        if source and getattr(tool.args_validator, "title", "") != "any":
            request = _as_the_model_sees(tool_args, schema, self.adapter.tools[name])
        else:
            try:
                tool_args = schema.checked(tool_args)
            except BadArguments as fault:
                raise ModelRetry(bad_call_text(name, fault)) from None
            request = schema.tool_request(tool_args, self.adapter.tools[name])
        self.adapter.check_parameters(name, [*request, *schema.names])

        # The timeout moves outside the attempt, which then runs on and stores its result.
        timeouts = (tool.tool_def.timeout, source.toolset.timeout) if source else ()
        timeout = next((each for each in timeouts if each is not None), None)
        if timeout is not None:
            endless = dataclasses.replace(tool.tool_def, timeout=math.inf)
            tool = dataclasses.replace(tool, tool_def=endless)

        async def body() -> Stored:
            return stored_plain(await self.wrapped.call_tool(name, tool_args, ctx, tool))

        turn, index = self._place(ctx)
        with anyio.move_on_after(timeout):
            answer = await turn.aanswer(index, body, foreign=(name, request), **_OBSERVING)
            return answer._replace(value=_revived(answer.value))
        raise ModelRetry(f"Timed out after {timeout} seconds.")


class _Source(NamedTuple):
    toolset: FunctionToolset[Any]
    tool: Tool[Any]


def _source(offered: ToolsetTool[Any]) -> _Source | None:
    """The function behind a tool, if it has one. Wrappers change its name but not its validator."""
    toolsets: list[AbstractToolset[Any]] = []
    offered.toolset.apply(toolsets.append)
    for toolset in toolsets:
        if isinstance(toolset, FunctionToolset):
            for tool in toolset.tools.values():
                if tool.function_schema.validator is offered.args_validator:
                    return _Source(toolset, tool)
    return None


def _read_back(messages: Sequence[ModelMessage]) -> Iterator[ModelTurn | UserMessage]:
    """The history, newest first. A reply belongs to the model's last message before it."""
    replies: dict[str, _Reply] = {}
    for message in reversed(messages):
        if isinstance(message, ModelResponse):
            if any(map(_is_final_output, replies.values())):
                yield ModelTurn()
            made = (part for part in message.parts if isinstance(part, ToolCallPart))
            yield ModelTurn(
                [
                    ToolCall(p.tool_call_id, p.tool_name, p.args, p.tool_call_id in replies)
                    for p in made
                ]
            )
            replies = {}
            continue
        for part in reversed(message.parts):
            if isinstance(part, UserPromptPart):
                yield UserMessage(_words(part.content))
            elif isinstance(part, _Reply) and getattr(part, "outcome", "") not in _MADE_UP:
                replies[part.tool_call_id] = part


def _is_final_output(reply: _Reply) -> bool:
    """A structured answer is a call to an output tool. Only its name or its reply shows that."""
    return getattr(reply, "outcome", "") == "success" and (
        str(reply.tool_name).startswith("final_result")
        or (isinstance(reply.content, str) and reply.content == "Final result processed.")
    )


def _words(content: Any) -> Any:
    """A prompt's text, with the identifier of each file in its place."""
    if isinstance(content, str):
        return content
    return [getattr(each, "identifier", None) or plain(each) for each in content]


def _inherited(
    messages: Sequence[ModelMessage], entries: list[HistoryEntry]
) -> tuple[set[str], set[str]]:
    turns = [each for each in _read_back(messages) if isinstance(each, ModelTurn)]
    calls = (call for turn in reversed(turns) for call in turn.calls if call.replied)
    return format1.shown(
        entries, [format1.fingerprint(c.id, c.name, c.arguments or {}) for c in calls]
    )


def _as_the_model_sees(
    arguments: dict[str, Any], schema: Schema, options: Mapping[str, Any]
) -> dict[str, Any]:
    """A function with one record for a parameter is offered with that record's fields.

    The record stays whole if the tool's options name that parameter, as a decorator's would.
    """
    named = (options.get(option) or () for option in ("key", "ignore"))
    paths = [path for each in named for path in ([each] if isinstance(each, str) else each)]
    known = {*schema.names, *(path.split(".")[0] for path in paths)}
    if len(arguments) == 1 and not arguments.keys() <= known:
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
    """A foreign tool's result. In a replay, that takes putting the framework's own types back."""
    if isinstance(stored, Stored):
        return stored.value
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
