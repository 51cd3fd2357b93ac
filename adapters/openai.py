"""Tool schemas and a dispatcher for the OpenAI SDK's Chat Completions and Responses."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from onceward import Authority, HistoryEntry, Proxy, Rule
from onceward.adapters._shared import format1
from onceward.adapters._shared.briefing import refuse_brief
from onceward.adapters._shared.delivery import for_code, is_made_by_code
from onceward.adapters._shared.dispatching import Functions, as_content, as_text
from onceward.adapters._shared.openai_items import Call, as_items, field, is_answer, read_back
from onceward.adapters._shared.runs import ToolOptions, needs_extra
from onceward.adapters._shared.signatures import plain
from onceward.adapters._shared.steps import step
from onceward.adapters.base import Adapter, Answer, Consent, Name, OpenTurn
from onceward.turns import After, Item, ModelTurn, UserMessage

with needs_extra("openai"):
    from openai import pydantic_function_tool
    from openai.types.chat import ChatCompletionFunctionToolParam
    from openai.types.responses import FunctionToolParam, Response

__all__ = ["Dispatcher"]

History = Sequence[Any] | Response | Mapping[str, Any]


class Dispatcher:
    """Describes functions to a model, and answers the tool calls at the end of a history.

        dispatcher = Dispatcher(proxy, [refund], run_id="ticket-7")
        messages += dispatcher.dispatch(messages)

    Args:
        proxy: The proxy that governs the functions.
        functions: What the model may call, as a list or by name.
        tools: Governs functions that are not decorated. By each one's name, a decorator or the
            keywords of `Proxy.tool`, as in `{"refund": proxy.once(key="order")}`.
        run_id: The run's id, or a function of the history that gives it. An enclosing `proxy.run`
            wins over it. With no run, governed calls are refused.
        on_error: Words a tool's exception for the model. Without it, the exception is raised.
        namespace: The one in which the functions are offered. If given, no other is served.
        scope: The runs that share keys and budgets, given like `run_id`.
        turn: A function of the history that names the request being served, as for `Proxy.run`.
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
        functions: Iterable[Callable[..., Any]] | Mapping[str, Callable[..., Any]],
        *,
        tools: ToolOptions | None = None,
        run_id: Name[Any] = None,
        on_error: Callable[[Exception], str] | None = None,
        namespace: str | None = None,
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
        self._functions = Functions(self._adapter, functions, on_error)
        self._functions.check_foreign()
        self._namespace = namespace

    def chat_tools(self, *, strict: bool = False) -> list[ChatCompletionFunctionToolParam]:
        """The value of `tools` for `client.chat.completions.create`.

        Args:
            strict: Give schemas in the form that OpenAI's strict mode requires.
        """
        return [{"type": "function", "function": each} for each in self._definitions(strict)]

    def responses_tools(self, *, strict: bool = False) -> list[FunctionToolParam]:
        """The value of `tools` for `client.responses.create`.

        Args:
            strict: Give schemas in the form that OpenAI's strict mode requires.
        """
        return [each | {"type": "function"} for each in self._definitions(strict)]

    def _definitions(self, strict: bool) -> list[Any]:
        definitions = []
        for each in self._functions.by_name.values():
            schema: object = each.schema()
            if strict:
                schema = pydantic_function_tool(each.as_model())["function"]["parameters"]
            described = {"description": each.description} if each.description else {}
            definitions.append(
                {"name": each.name, **described, "parameters": schema, "strict": strict}
            )
        return definitions

    def dispatch(self, history: History, *, run_id: str | None = None) -> list[Any]:
        """Run the calls of the last model turn, in order, and give the items that answer them.

        Args:
            history: The conversation so far, in either API's form, ending with the model's turn.
                With `previous_response_id` or `conversation`, give the `Response` instead, and
                dispatch every one, including those that call nothing.
            run_id: The run for this history alone. It wins over the dispatcher's.

        Returns:
            The items to send next, one for each call that had no reply. Refusals are among them.

        Raises:
            TypeError: The history is not in one of those forms.
            StoreError: The store cannot commit, so the call was not sent.
            Exception: Whatever a tool raises, unless the dispatcher has `on_error`.
        """
        turn, calls = self._begin(history, run_id)
        answers = [self._functions.answer(turn, *self._stated(*each)) for each in calls]
        if turn and not isinstance(history, list | tuple):
            turn.keep()
        return [_item(each, answer) for (_, each), answer in zip(calls, answers, strict=True)]

    async def adispatch(self, history: History, *, run_id: str | None = None) -> list[Any]:
        """Like `dispatch`, but the calls overlap. Sync functions run in threads.

        See `dispatch` for `history` and `run_id`, and for what it returns and raises. If a tool
        raises, the other calls finish first.
        """
        turn, calls = self._begin(history, run_id)
        answers = await self._functions.aanswer_all(turn, [self._stated(*each) for each in calls])
        if turn and not isinstance(history, list | tuple):
            await turn.akeep()
        return [_item(each, answer) for (_, each), answer in zip(calls, answers, strict=True)]

    def briefing(self, history: History, *, run_id: str | None = None) -> str | None:
        """Before you ask the model: a note on the calls that its history lacks, or None.

        The run then assumes that the model is told, so add the text to that request.

        Args:
            history: The conversation that you are about to send. If the server holds it, give the
                `Response` that the request goes on from, or `[]` if there is none.
            run_id: As for `dispatch`.

        Raises:
            TypeError: The history is not in one of those forms.
            StoreError: The store cannot be used.
        """
        return self._next_turn(history, run_id).briefing()

    async def abriefing(self, history: History, *, run_id: str | None = None) -> str | None:
        """Like `briefing`, which explains `history` and `run_id`, without blocking the loop."""
        return await self._next_turn(history, run_id).abriefing()

    def _next_turn(self, history: History, run_id: str | None) -> OpenTurn:
        _check(history)
        earlier: Iterable[Item]
        following = history
        if isinstance(history, list | tuple):
            earlier = as_items(read_back(reversed(history)))
        else:
            following = {"previous_response_id": field(history, "id")}
            whole = _conversation_of(history)
            earlier = [UserMessage(), After(whole or field(history, "id"), latest=bool(whole))]
        items = itertools.chain([ModelTurn()], earlier)
        inherited = functools.partial(_inherited, following)
        return self._adapter.turn(history, items, run_id=run_id, inherited=inherited)

    def _begin(self, history: History, run_id: str | None) -> tuple[Any, list[tuple[int, Call]]]:
        """The model's last turn, and those of its calls that have no reply, each with its place."""
        calls, items = _read(history)
        waiting = [(index, each) for index, each in enumerate(calls) if not each.call.replied]
        if not waiting and isinstance(history, list | tuple):
            return None, []
        inherited = functools.partial(_inherited, history)
        return self._adapter.turn(history, items, run_id=run_id, inherited=inherited), waiting

    def _stated(self, index: int, made: Call) -> tuple[int, str, Any, str]:
        """The call's place, name and arguments, and why it cannot be made, if it cannot."""
        fault, name, namespace = "", made.call.name, field(made.item, "namespace") or None
        if field(made.item, "type") == "custom":
            fault = "there is no such tool"
        elif self._namespace and namespace != self._namespace:
            fault = f"the program's Dispatcher serves only the namespace {self._namespace!r}"
        elif field(made.item, "status") in ("in_progress", "incomplete"):
            fault = "the call was cut off. Make it again"
        # A deferred function that is in no namespace is called with its own name for one.
        if not (fault or self._namespace or namespace in (None, name)):
            warnings.warn(
                f"a call to {namespace}.{name} is taken for one to {name}. Give the Dispatcher "
                "namespace=, so that it runs no other namespace's function of that name",
                stacklevel=2,
            )
        return index, name, made.call.arguments, fault


def _check(history: History) -> None:
    if isinstance(history, list | tuple):
        if history and field(history[-1], "object") in ("chat.completion", "response"):
            raise TypeError("append the reply's message or output to the history, not the reply")
    elif field(history, "output") is None or not field(history, "id"):
        raise TypeError(
            "the dispatcher takes the whole history as a list, or a Response when the server "
            f"holds the history; not a {type(history).__name__}"
        )


def _conversation_of(response: Any) -> str | None:
    stored = field(response, "conversation")
    return f"conversation {field(stored, 'id') or stored}" if stored else None


def _read(history: History) -> tuple[list[Call], Iterable[Item]]:
    """The calls of the last model turn, and the whole history from that turn back."""
    _check(history)
    if isinstance(history, list | tuple):
        earlier = read_back(reversed(history))
        last = next(earlier, [])
        calls = last if isinstance(last, list) else []
        return calls, as_items(itertools.chain([calls], earlier))
    name, output = field(history, "id"), field(history, "output")
    last = next(read_back(reversed(output)), [])
    calls = last if isinstance(last, list) else []
    has_ended = is_answer(output, field(history, "status"))
    # A Response does not hold its input. If the one before it was an answer, the user has spoken.
    if whole := _conversation_of(history):
        # Every turn is kept under the conversation's id, so the response's own goes into its calls.
        made = [each.call._replace(id=f"{name} {each.call.id}") for each in calls]
        turn = ModelTurn(made, whole) if made or has_ended else step(name, whole)
        return calls, [turn, UserMessage(), After(whole, latest=True)]
    previous = field(history, "previous_response_id")
    before: list[Item] = [UserMessage(), After(previous)] if previous else []
    turn = ModelTurn([each.call for each in calls], name) if calls or has_ended else step(name)
    return calls, [turn, *before]


def _inherited(history: History, entries: list[HistoryEntry]) -> tuple[set[str], set[str]]:
    if not isinstance(history, list | tuple):
        return format1.shown(entries, previous=field(history, "previous_response_id"))
    turns = [each for each in read_back(reversed(history)) if isinstance(each, list)]
    calls = (made.call for turn in reversed(turns) for made in turn)
    return format1.shown(
        entries, [format1.fingerprint(*each[:3]) for each in calls if each.replied]
    )


def _is_content(part: Any) -> bool:
    return field(part, "type") in ("input_text", "input_image", "input_file")


def _item(made: Call, answer: Answer) -> dict[str, Any]:
    if made.chat:
        return {"role": "tool", "tool_call_id": made.call.id, "content": as_text(answer)}
    answer = for_code(answer) if is_made_by_code(made.item) else answer
    content = as_content(answer, _is_content, "input_text")
    item = {"type": "function_call_output", "call_id": made.call.id, "output": content}
    if caller := field(made.item, "caller"):
        item["caller"] = plain(caller)
    return item
