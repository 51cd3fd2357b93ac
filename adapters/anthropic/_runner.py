"""Runs the tools of the SDK's tool runner as calls of the conversation's turns.

The runner has no public hook around a tool, and gives a tool neither its call's id nor the history.
So this replaces the methods in `PRIVATE_NAMES` on the one runner, and calls the originals.
If the SDK gets to a tool some other way, the runner raises.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import AsyncIterator, Iterator
from types import SimpleNamespace
from typing import Any

import anthropic
from anthropic.lib.tools import (
    BetaAsyncFunctionTool,
    BetaAsyncStreamingToolRunner,
    BetaAsyncToolRunner,
    BetaFunctionTool,
    BetaStreamingToolRunner,
    BetaToolRunner,
    ToolError,
)

from onceward.adapters._shared.functions import Function
from onceward.adapters._shared.openai_items import field
from onceward.adapters._shared.signatures import as_returned, stored_plain
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters.anthropic import _messages
from onceward.adapters.base import Adapter, Answer, OpenTurn
from onceward.turns import ModelTurn

PRIVATE_NAMES = ("_handle_request", "_run_tool", "_run_tools_while_streaming")
"""The last is only on a runner that streams."""

FUNCTION_TOOLS = (BetaFunctionTool, BetaAsyncFunctionTool)

_ASYNC = BetaAsyncToolRunner | BetaAsyncStreamingToolRunner
_STREAMING = BetaStreamingToolRunner | BetaAsyncStreamingToolRunner


def function_of(tool: Any) -> Any:
    """A function that takes the arguments of one of the SDK's tool objects as keywords."""
    return tool.func if isinstance(tool, FUNCTION_TOOLS) else lambda **given: tool.call(given)


def _cannot_govern(why: str) -> RuntimeError:
    return RuntimeError(
        f"onceward cannot govern this tool runner of anthropic {anthropic.__version__}: {why}. "
        "Govern it before it starts, or write the loop with Dispatcher.dispatch"
    )


class GovernedRunner:
    """Follows one runner, which then keeps this object alive."""

    def __init__(self, runner: Any, adapter: Adapter[Any], run_id: str | None) -> None:
        if not isinstance(runner, BetaToolRunner | _ASYNC | _STREAMING):
            raise TypeError(
                "govern takes what client.beta.messages.tool_runner gives, "
                f"not a {type(runner).__name__}"
            )
        self._streams = isinstance(runner, _STREAMING)
        names = PRIVATE_NAMES if self._streams else PRIVATE_NAMES[:-1]
        if not all(hasattr(runner, name) for name in names):
            raise _cannot_govern("it lacks a method that onceward replaces")
        if any(name in vars(runner) for name in names):
            raise ValueError("this runner is governed already")
        self._adapter, self._run_id = adapter, run_id
        self._runner: Any = runner
        self._original: dict[str, Any] = {name: getattr(runner, name) for name in names}
        self._thread: Any = None
        self._item: Any = None
        """The reply in hand, or its stream."""
        self._sent: list[Any] = []
        """The history that the reply answers, whatever the program has made of it since."""
        self._compacted: list[Any] = []
        """What the runner has replaced by summaries. The conversation has still seen it."""
        self._results: dict[int, Any] = {}
        """For each of the reply's calls that has run, by its block's identity."""
        replacements: list[Any] = (
            [self._arequest, self._arun_tool, self._ahold_calls]
            if isinstance(runner, _ASYNC)
            else [self._request, self._run_tool, self._hold_calls]
        )
        vars(runner).update(zip(names, replacements, strict=False))
        self._respond: Any = runner.generate_tool_call_response
        checked = self._arespond if isinstance(runner, _ASYNC) else self._respond_checked
        vars(runner)["generate_tool_call_response"] = checked

    def _respond_checked(self) -> Any:
        return self._checked(self._respond())

    async def _arespond(self) -> Any:
        return self._checked(await self._respond())

    def _checked(self, response: Any) -> Any:
        """Only an error, or the result of a toolset's member, may be the runner's own."""
        ours = {field(each, "tool_use_id") for each in self._results.values()}
        for each in _messages.blocks_of(response, "tool_result"):
            is_its_own = field(each, "is_error") or field(each, "toolset_name")
            id = field(each, "tool_use_id")
            if not (is_its_own or id in ours or self._appended_result(id)):
                raise _cannot_govern(f"it has run the call {id} past onceward")
        return response

    @property
    def _reply(self) -> Any:
        return self._item.current_message_snapshot if self._streams else self._item

    @contextlib.contextmanager
    def _request(self, thread: Any) -> Iterator[Any]:
        self._before_request(thread)
        with self._original["_handle_request"](thread) as self._item:
            yield self._item

    @contextlib.asynccontextmanager
    async def _arequest(self, thread: Any) -> AsyncIterator[Any]:
        self._before_request(thread)
        async with self._original["_handle_request"](thread) as self._item:
            yield self._item

    def _before_request(self, thread: Any) -> None:
        if self._thread is None:
            names = (field(each, "name") for each in thread.params.get("tools") or ())
            self._adapter.check_offered(filter(None, names))
        sent = list(thread.messages)
        if not (sent and _messages.is_summary(sent[0])):
            self._compacted = []
        elif sent[: len(self._sent)] != self._sent and _messages.is_summary(self._reply):
            self._compacted += self._sent
        self._thread, self._sent, self._results = thread, sent, {}

    # With `run_tools_eagerly`, a call would run before the rest of its turn is known. A turn is
    # recognised by all its calls, so each is held until the reply is whole.
    def _hold_calls(self, events: Iterator[Any], calls: Any) -> Any:
        return self._original["_run_tools_while_streaming"](map(self._held, events), calls)

    def _ahold_calls(self, events: AsyncIterator[Any], calls: Any) -> Any:
        held = (self._held(each) async for each in events)
        return self._original["_run_tools_while_streaming"](held, calls)

    def _held(self, event: Any) -> Any:
        if event.type == "content_block_start" and event.content_block.type == "tool_use":
            self._runner.defer_tool_call(event.content_block)
        return event

    def _run_tool(self, tool: Any, block: Any) -> Any:
        def call(given: Any) -> Any:
            turn, index, foreign = self._begin(tool, block)
            work = (lambda: stored_plain(tool.call(given))) if foreign else lambda: tool.call(given)
            return _content(turn.answer(index, work, foreign=foreign), block)

        if not self._known_result(block):
            governed = SimpleNamespace(name=tool.name, call=call)
            self._results[id(block)] = self._original["_run_tool"](governed, block)
        return self._known_result(block)

    async def _arun_tool(self, tool: Any, block: Any) -> Any:
        async def call(given: Any) -> Any:
            turn, index, foreign = self._begin(tool, block)

            async def work() -> Any:
                value = await tool.call(given)
                return stored_plain(value) if foreign else value

            return _content(await turn.aanswer(index, work, foreign=foreign), block)

        if not self._known_result(block):
            governed = SimpleNamespace(name=tool.name, call=call)
            self._results[id(block)] = await self._original["_run_tool"](governed, block)
        return self._known_result(block)

    def _known_result(self, block: Any) -> Any:
        """The result that the call has had, or that the program has appended for it.

        After `append_messages` the runner calls the tools again and throws their results away. A
        call that the model reads as refused or not sent could then take effect behind its back.
        """
        return self._results.get(id(block)) or self._appended_result(block.id)

    def _appended_result(self, id: str) -> Any:
        if self._thread is None:
            raise _cannot_govern("it has made a request past onceward")
        since = self._thread.messages[len(self._sent) :]
        given = (each for message in since for each in _messages.blocks_of(message, "tool_result"))
        return next((each for each in given if field(each, "tool_use_id") == id), None)

    def _begin(self, tool: Any, block: Any) -> tuple[OpenTurn, int | None, Any]:
        """The turn, the call's place in it, and for a tool in `tools`, its name and arguments."""
        self._adapter.check_function(tool.name, getattr(tool, "func", None))
        self._adapter.check_namesake(tool.name, getattr(tool, "func", tool))
        reply = self._reply
        history = [*self._compacted, *self._sent, reply]
        uses, _, earlier = _messages.read(history)
        same = [n for n, use in enumerate(uses) if use.block is block]
        index = next(iter(same or (n for n, use in enumerate(uses) if use.call.id == block.id)))
        foreign = None
        try:
            if fault := _messages.fault_of(uses[index], reply, reply.stop_reason):
                raise BadArguments(fault)
            if tool.name in self._adapter.tools:
                function = Function(tool.name, function_of(tool))
                self._adapter.check_parameters(tool.name, function.parameters)
                foreign = tool.name, function.parse(block.input)
        except BadArguments as error:
            raise ToolError(bad_call_text(tool.name, error)) from None
        items = itertools.chain([ModelTurn([use.call for use in uses])], earlier)
        return self._adapter.turn(history, items, run_id=self._run_id), index, foreign


def _content(answer: Answer, use: Any) -> Any:
    answer = _messages.for_its_caller(answer._replace(value=as_returned(answer.value)), use)
    if _messages.is_error(answer, use):
        raise ToolError(answer.note)
    return _messages.content_of(answer)
