"""Tool schemas and a dispatcher for the Messages API."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from anthropic import transform_schema
from anthropic.lib.tools import BetaAsyncBuiltinFunctionTool, BetaBuiltinFunctionTool

from onceward import Authority, Proxy, Rule
from onceward.adapters._shared.briefing import refuse_brief
from onceward.adapters._shared.dispatching import Functions, Stated, by_name
from onceward.adapters._shared.openai_items import field
from onceward.adapters._shared.runs import ToolOptions
from onceward.adapters._shared.steps import step
from onceward.adapters.anthropic import _messages
from onceward.adapters.anthropic._messages import PAUSED, Use
from onceward.adapters.anthropic._runner import FUNCTION_TOOLS, GovernedRunner, function_of
from onceward.adapters.base import Adapter, Answer, Consent, Name, OpenTurn
from onceward.turns import After, Item, ModelTurn

R = TypeVar("R")

_SDK_TOOLS = (*FUNCTION_TOOLS, BetaBuiltinFunctionTool, BetaAsyncBuiltinFunctionTool)


class Dispatcher:
    """Describes functions to a model, and answers the tool calls at the end of a history.

        dispatcher = Dispatcher(proxy, [refund], run_id="ticket-7")
        messages += dispatcher.dispatch(messages, stop_reason=reply.stop_reason)

    Args:
        proxy: The proxy that governs the functions.
        functions: What the model may call, as a list or by name: functions, or the SDK's tool
            objects. `govern` needs none, since a runner has its own.
        tools: Governs functions that are not decorated. By each one's name, a decorator or the
            keywords of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function of the messages that gives it. An enclosing `proxy.run`
            wins over it. With no run, governed calls are refused.
        on_error: Words a tool's exception for the model. Without it, `dispatch` raises the
            exception. The SDK's tool runner words exceptions itself.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: A function of the messages that names the request being served, as for `Proxy.run`.
        consent: Lets a rewind give up an unfinished workflow, as for `Run.restore`.
        workflow, policy, rules, authority: As for `Proxy.run`.
        brief: Raises `ValueError`, since only your program asks the model. Use `briefing`.

    Raises:
        TypeError: A function has a parameter that a model cannot fill.
        ValueError: Two functions share a name, or `tools` names something that is not there.
    """

    def __init__(
        self,
        proxy: Proxy,
        functions: Iterable[Any] | Mapping[str, Any] | None = None,
        *,
        tools: ToolOptions | None = None,
        run_id: Name[Any] = None,
        on_error: Callable[[Exception], str] | None = None,
        scope: Name[Any] = None,
        turn: Name[Any] = None,
        consent: Consent = False,
        workflow: Any = None,
        policy: Any = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
        brief: bool = False,
    ) -> None:
        refuse_brief(
            brief,
            "your program asks the model",
            "add the text of dispatcher.briefing(history) to each request",
        )
        self._adapter = Adapter[Any](
            proxy,
            tools=tools,
            run_id=run_id,
            scope=scope,
            turn=turn,
            consent=consent,
            workflow=workflow,
            policy=policy,
            rules=rules,
            authority=authority,
        )
        given = by_name(proxy, functions or (), _SDK_TOOLS)
        self._sdk_tools = {name: t for name, t in given.items() if isinstance(t, _SDK_TOOLS)}
        unwrapped = {name: function_of(each) for name, each in self._sdk_tools.items()}
        self._functions = Functions(self._adapter, given | unwrapped, on_error)
        if functions is not None:
            self._functions.check_foreign()

    def messages_tools(self, *, strict: bool = False) -> list[Any]:
        """The value of `tools` for `client.messages.create`.

        Args:
            strict: Have the API hold the model to each function's schema. The SDK's tool objects
                keep their own definitions.
        """
        definitions = []
        for name, each in self._functions.by_name.items():
            definition: dict[str, Any] = {"input_schema": each.schema()}
            if strict:
                definition = {"input_schema": transform_schema(each.schema()), "strict": True}
            if each.description:
                definition["description"] = each.description
            if name in self._sdk_tools:
                definition = dict(self._sdk_tools[name].to_dict())
            definitions.append(definition | {"name": name})
        return definitions

    def dispatch(
        self,
        messages: Sequence[Any],
        *,
        stop_reason: str | None = None,
        run_id: str | None = None,
        thread: Mapping[str, Any] | None = None,
    ) -> list[Any]:
        """Run the calls of the last model turn, in order, and give the messages to append.

        That is one user message with a result for each call, or none if the model called nothing.

        Args:
            messages: The conversation so far, ending with the model's turn.
            stop_reason: The reply's, so that a call that was cut off is not run. It is not needed
                if the last message is the reply itself.
            run_id: Names the run for this history alone.
            thread: If the server holds the history, the request's `thread`. `messages` is then
                what the request sent, followed by the reply itself. Dispatch every reply,
                including those that call nothing.

        Raises:
            TypeError, ValueError: `messages` is not a list of the API's messages.
            StoreError: The store cannot commit, so the call was not sent.
        """
        turn, waiting = self._begin(messages, stop_reason, run_id, thread)
        answers = [self._functions.answer(turn, *each) for _, each in waiting]
        if thread:
            turn.keep()
        return _results(waiting, answers)

    async def adispatch(
        self,
        messages: Sequence[Any],
        *,
        stop_reason: str | None = None,
        run_id: str | None = None,
        thread: Mapping[str, Any] | None = None,
    ) -> list[Any]:
        """Like `dispatch`, but the calls overlap. Sync functions run in threads.

        See `dispatch` for `messages`, `stop_reason`, `run_id` and `thread`, and for what it
        returns and raises.
        """
        turn, waiting = self._begin(messages, stop_reason, run_id, thread)
        answers = await self._functions.aanswer_all(turn, [each for _, each in waiting])
        if thread:
            await turn.akeep()
        return _results(waiting, answers)

    def govern(self, runner: R, *, run_id: str | None = None) -> R:
        """Make the SDK's tool runner call its tools inside the run, and give it back.

            runner = Dispatcher(proxy, run_id="ticket-7").govern(
                client.beta.messages.tool_runner(tools=[beta_tool(refund)], ...)
            )

        Args:
            runner: Sync or async, streaming or not. It must not have started.
            run_id: Names the run for this runner alone.

        Raises:
            TypeError: It is not a tool runner of the Messages API.
            ValueError: It is governed already.
            RuntimeError: This version of the SDK has a runner that onceward does not know.
        """
        GovernedRunner(runner, self._adapter, run_id)
        return runner

    def briefing(
        self,
        messages: Sequence[Any],
        *,
        run_id: str | None = None,
        thread: Mapping[str, Any] | None = None,
    ) -> str | None:
        """Before you ask the model: a note on the calls that its history lacks, or None.

        The run then assumes that the model is told, so add the text to that request's `system`.

        Args:
            messages: Those that you are about to send, or to start a tool runner with.
            run_id, thread: As for `dispatch`.

        Raises:
            TypeError, ValueError: `messages` is not a list of the API's messages.
            StoreError: The store cannot be used.
        """
        return self._next_turn(messages, run_id, thread).briefing()

    async def abriefing(
        self,
        messages: Sequence[Any],
        *,
        run_id: str | None = None,
        thread: Mapping[str, Any] | None = None,
    ) -> str | None:
        """Like `briefing`, which explains `messages`, `run_id` and `thread`, without blocking."""
        return await self._next_turn(messages, run_id, thread).abriefing()

    def _next_turn(
        self, messages: Sequence[Any], run_id: str | None, thread: Mapping[str, Any] | None
    ) -> OpenTurn:
        _check(messages)
        history = itertools.chain([ModelTurn()], _messages.read_all(messages), _on_server(thread))
        return self._adapter.turn(messages, history, run_id=run_id)

    def _begin(
        self,
        messages: Sequence[Any],
        stop_reason: str | None,
        run_id: str | None,
        thread: Mapping[str, Any] | None,
    ) -> tuple[Any, list[tuple[Use, Stated]]]:
        """The model's last turn, and those of its calls that have no result."""
        _check(messages)
        uses, is_answer, earlier = _messages.read(messages)
        reply = next((m for m in reversed(messages) if field(m, "role") == "assistant"), None)
        stop_reason = stop_reason or field(reply, "stop_reason")
        waiting = [
            (use, (index, *use.call[1:3], _messages.fault_of(use, reply, stop_reason)))
            for index, use in enumerate(uses)
            if not use.is_over and stop_reason not in PAUSED
        ]
        if not (waiting or thread):
            return None, []
        turn = ModelTurn([use.call for use in uses])
        if thread:
            if not (id := field(reply, "id")):
                raise TypeError("with thread=, end the messages with the reply, not its to_param()")
            is_answer = is_answer and stop_reason not in PAUSED
            turn = ModelTurn(id=id) if is_answer else turn._replace(id=id) if uses else step(id)
        elif _messages.lacks_its_start(messages):
            warnings.warn(
                "this history begins with results whose calls it lacks, so it counts as a restart. "
                "If the server holds the rest, give dispatch the request's thread=",
                stacklevel=3,
            )
        history = itertools.chain([turn], earlier, _on_server(thread))
        return self._adapter.turn(messages, history, run_id=run_id), waiting


def _check(messages: object) -> None:
    if not isinstance(messages, list | tuple):
        raise TypeError(
            f"the dispatcher takes the whole history as a list, not a {type(messages).__name__}"
        )


def _on_server(thread: Mapping[str, Any] | None) -> list[Item]:
    previous = thread.get("previous_message_id") if thread else None
    return [After(previous)] if previous else []


def _results(waiting: list[tuple[Use, Stated]], answers: list[Answer]) -> list[Any]:
    blocks = []
    for (use, _), given in zip(waiting, answers, strict=True):
        answer = _messages.for_its_caller(given, use.block)
        content = _messages.content_of(answer)
        block = {"type": "tool_result", "tool_use_id": use.call.id, "content": content}
        if _messages.is_error(answer, use.block):
            block["is_error"] = True
        if toolset := field(use.block, "toolset_name"):
            block["toolset_name"] = toolset
        blocks.append(block)
    return [{"role": "user", "content": blocks}] if blocks else []
