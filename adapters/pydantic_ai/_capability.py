"""Runs each of an agent's tool calls in its conversation's run, and words the reply."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import itertools
import math
import traceback
import weakref
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import anyio
import pydantic
import pydantic_core
from pydantic_ai import (
    AgentRunResult,
    ApprovalRequired,
    CallDeferred,
    DeferredToolRequests,
    ModelRetry,
    RunContext,
    Tool,
    ToolFailed,
)
from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering
from pydantic_ai.messages import (
    InstructionPart,
    ModelMessage,
    ModelResponse,
    ToolReturn,
    ToolReturnPart,
    is_multi_modal_content,
    tool_return_content_ta,
)
from pydantic_ai.models import ModelRequestContext
from pydantic_ai.result import StreamedRunResult
from pydantic_ai.toolsets import AbstractToolset, FunctionToolset, ToolsetTool, WrapperToolset

from onceward.adapters._shared.briefing import refuse_brief
from onceward.adapters._shared.delivery import for_code
from onceward.adapters._shared.pausing import CanPause
from onceward.adapters._shared.reply_data import KEY, Waiting
from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.signatures import annotated_as, stored_plain
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters.base import Adapter, Answer, OpenTurn
from onceward.adapters.pydantic_ai._history import History, mark_ending
from onceward.turns import ModelTurn, Stored, ToolCall

_is_context = annotated_as(RunContext)
_PAUSES = (ApprovalRequired, CallDeferred)
_held = Waiting()
_ending: weakref.WeakValueDictionary[str | None, StreamedRunResult[Any, Any]] = (
    weakref.WeakValueDictionary()
)
"""By their ids, the streamed runs that have their output and are running the calls beside it."""
_histories = weakref.WeakValueDictionary[tuple[int, str | None], History]()
"""What each run's toolset has followed, by its adapter's `id` and the run's."""


class Onceward(CanPause[RunContext[Any]], AbstractCapability[Any]):
    """Governs an agent's tools. Its run is the conversation, unless `run_id` says otherwise.

        agent = Agent(model, tools=[refund], capabilities=[Onceward(proxy)])

    Args:
        proxy: The proxy that governs the tools.
        tools: Governs tools that are not decorated. By the name that the model calls each one, a
            decorator or the keywords of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function of the `RunContext` that gives it. An enclosing
            `proxy.run` wins over it.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: A function of the `RunContext` that names the request being served, as for
            `Proxy.run`. It is for a program that gives the agent no history.
        consent: Lets a rewind give up an unfinished workflow, as for `Run.restore`.
        workflow, policy, rules, authority: As for `Proxy.run`.
        on_approval: What a call that needs approval does. With "reply", the model is told to wait.
            With "interrupt", the run ends with it deferred, and resuming makes the call again.
        brief: Tells the model, in each request, of the calls that a rewind has taken from its
            history. Its next requests then go through, once the user has said something new.

    Raises:
        TypeError, ValueError: An option is not valid.
    """

    def _set_up(self) -> None:
        super()._set_up()
        refuse_brief(
            self._adapter._briefs and not hasattr(AbstractCapability, "prepare_model_request"),
            "this version of Pydantic AI would store the briefing in the history",
            "upgrade it, or add the text of briefing(history) to the run's instructions",
        )

    def briefing(self, history: Sequence[ModelMessage], *, run_id: str | None = None) -> str | None:
        """Before a run: a note on the calls that its history lacks, or None.

        The run then assumes that the model is told, so give the text as `instructions`.

        Args:
            history: The messages that the agent will be given, ending with the user's new one.
            run_id: Wins over the option of that name, and over the messages' conversation id.

        Raises:
            TypeError: An option is a function of the `RunContext`, and there is none here.
            ValueError: Nothing names the run.
            StoreError: The store cannot be used.
        """
        return self._turn_after(history, run_id).briefing()

    async def abriefing(
        self, history: Sequence[ModelMessage], *, run_id: str | None = None
    ) -> str | None:
        """Like `briefing`, which explains `history` and `run_id`, without blocking the loop."""
        return await self._turn_after(history, run_id).abriefing()

    def _turn_after(self, messages: Sequence[ModelMessage], run_id: str | None) -> OpenTurn:
        adapter: Adapter[Any] = self._adapter
        adapter._check_needs_no_context(run_id)
        named = next(filter(None, (each.conversation_id for each in reversed(messages))), None)
        if not (named or run_id or adapter._run_id or adapter.proxy.current_run()):
            raise ValueError("these messages name no conversation, so give its id as run_id=")
        ahead = History().ahead_of(messages)
        return adapter.turn(
            None, ahead.read_back(), run_id=run_id, default_run_id=named, inherited=ahead.inherited
        )

    async def prepare_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        """Adds the briefing. What this hook changes is sent, and not stored."""
        adapter = self._adapter
        if not adapter._briefs:
            return request_context
        ahead = _histories.get((id(adapter), ctx.run_id), History()).ahead_of(ctx.messages)
        turn = adapter.turn(
            ctx, ahead.read_back(), default_run_id=ctx.conversation_id, inherited=ahead.inherited
        )
        if (text := await turn.abriefing()) is None:
            return request_context
        parameters = request_context.model_request_parameters
        parts = [*(parameters.instruction_parts or ()), InstructionPart(text, dynamic=True)]
        parameters = dataclasses.replace(parameters, instruction_parts=parts)
        return dataclasses.replace(request_context, model_request_parameters=parameters)

    @classmethod
    def get_serialization_name(cls) -> None:
        """A proxy cannot be written in an agent's spec."""

    def get_ordering(self) -> CapabilityOrdering:
        """Inside any wrapper that retries, so that each attempt is seen."""
        return CapabilityOrdering(position="innermost")

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        """Pydantic AI calls this with all of a run's tools."""
        return _Governed(toolset, self._adapter, self._pauses)

    async def after_run(
        self, ctx: RunContext[Any], *, result: AgentRunResult[Any]
    ) -> AgentRunResult[Any]:
        """Pydantic AI calls this when a run has ended without an error."""
        if not isinstance(result.output, DeferredToolRequests):
            mark_ending(result.all_messages())
        return result

    async def before_tool_validate(self, ctx: RunContext[Any], *, args: Any, **_: Any) -> Any:
        """The tools run in other tasks, so this is the last place to look for the stream."""
        if streamed := _ending_stream(ctx):
            _ending[ctx.run_id] = streamed
        return args

    async def after_node_run(self, ctx: RunContext[Any], *, node: Any, result: Any) -> Any:
        """Adds replies' data. Also, `run_stream`'s caller may store history before `after_run`."""
        streamed = _ending_stream(ctx) if type(node).__name__ == "SetFinalResult" else None
        # A step that ends the run has no next request, and puts its replies in the history.
        messages = streamed.all_messages() if streamed else ctx.messages
        last = getattr(result, "request", None) or (messages[-1] if messages else None)
        for part in getattr(last, "parts", ()):
            data = isinstance(part, ToolReturnPart) and _held.take((ctx.run_id, part.tool_call_id))
            if data and part.metadata is None:  # A tool's own metadata stays as it is.
                part.metadata = {KEY: data}
        if streamed:
            _ending.pop(ctx.run_id, None)
            if not isinstance(node.final_result.output, DeferredToolRequests):
                mark_ending(streamed.all_messages())
        return result


def _ending_stream(ctx: RunContext[Any]) -> StreamedRunResult[Any, Any] | None:
    """The result of `run_stream` that is ending this run, and so is among our callers.

    Only its copy of the history has the last response. No hook or tool is shown that.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        module = frame.f_globals.get("__name__")
        if module == StreamedRunResult.__module__:
            owner = frame.f_locals.get("self")
            if isinstance(owner, StreamedRunResult) and owner.run_id == ctx.run_id:
                return owner
    return None


class _InHand(NamedTuple):
    """The model turn that an agent's run has reached."""

    response: ModelResponse | None
    calls: Sequence[ToolCall]
    turn: OpenTurn


@dataclasses.dataclass
class _Governed(WrapperToolset[Any]):
    adapter: Adapter[RunContext[Any]]
    pauses: bool
    in_hand: list[_InHand] = dataclasses.field(default_factory=list, compare=False, repr=False)
    """At most one. It is a list so that the copies made for each step share it."""

    history: History = dataclasses.field(default_factory=History, compare=False, repr=False)

    async def for_run(self, ctx: RunContext[Any]) -> Self:
        wrapped = await self.wrapped.for_run(ctx)
        return dataclasses.replace(self, wrapped=wrapped, in_hand=[], history=History())

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        tools = await self.wrapped.get_tools(ctx)
        # The program runs an external tool itself, so naming one governs nothing.
        self.adapter.check_offered(n for n, t in tools.items() if t.tool_def.kind != "external")
        self.history.note(ctx.messages)
        _histories[id(self.adapter), ctx.run_id] = self.history
        return tools

    def _place(self, name: str, ctx: RunContext[Any]) -> tuple[OpenTurn, int | ToolCall | None]:
        """The call's turn, and its place there. One that code has made is added to the turn."""
        streamed = _ending.get(ctx.run_id)
        messages = streamed.all_messages() if streamed else ctx.messages
        response = next((m for m in reversed(messages) if isinstance(m, ModelResponse)), None)
        if not self.in_hand or self.in_hand[0].response is not response:
            self.history.note(messages)
            earlier = self.history.read_back()
            # A resumed run may have been given a prompt, which comes after the calls in hand.
            last = next((e for e in earlier if isinstance(e, ModelTurn) and e.calls), ModelTurn())
            turn = self.adapter.turn(
                ctx,
                itertools.chain([last], earlier),
                default_run_id=ctx.conversation_id,
                inherited=self.history.inherited,
            )
            self.in_hand[:] = [_InHand(response, last.calls, turn)]
        _, calls, turn = self.in_hand[0]
        index = next((n for n, c in enumerate(calls) if c.id == ctx.tool_call_id), None)
        if index is None and response and not all(each.replied for each in calls):
            by_code = ToolCall(ctx.tool_call_id or "", name, {})
            self.history.note_call_by_code(response, by_code)
            return turn, by_code
        return turn, index

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        turn, index = self._place(name, ctx)
        aanswer = functools.partial(turn.aanswer, index, context=_is_context, not_sent=_PAUSES)
        if name in self.adapter.tools:
            answer = await self._foreign(aanswer, name, tool_args, ctx, tool)
        else:
            if source := _source(tool):
                self.adapter.check_function(name, source.tool.function)
            run = functools.partial(self.wrapped.call_tool, name, tool_args, ctx, tool)
            answer = await aanswer(run)
        answer = for_code(answer) if isinstance(index, ToolCall) else answer
        if self.pauses and "request_id" in answer.data and not isinstance(index, ToolCall):
            raise ApprovalRequired({KEY: dict(answer.data)})
        _held.put((ctx.run_id, ctx.tool_call_id), answer.data)
        if answer.held and not isinstance(index, ToolCall):
            return answer.note
        if answer.refused:
            raise ToolFailed(answer.note)
        return _noted(answer.note, answer.value) if answer.note else answer.value

    async def _foreign(
        self,
        aanswer: Callable[..., Awaitable[Answer]],
        name: str,
        tool_args: dict[str, Any],
        ctx: RunContext[Any],
        tool: ToolsetTool[Any],
    ) -> Answer:
        source, schema = _source(tool), Schema(tool.tool_def.parameters_json_schema)
        described = tool.tool_def.description or ""
        self.adapter.check_namesake(name, source.tool.function if source else described)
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

        with anyio.move_on_after(timeout):
            answer = await aanswer(body, foreign=(name, request))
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
