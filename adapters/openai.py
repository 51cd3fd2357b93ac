"""Tool schemas and a dispatcher for the OpenAI SDK's Chat Completions and Responses."""

from __future__ import annotations

import asyncio
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Unpack

import pydantic_core

from onceward import Proxy, StoreError
from onceward.adapters._shared.functions import Function
from onceward.adapters._shared.runs import (
    RunOptions,
    ToolOptions,
    finish,
    govern_foreign,
    needs_extra,
)
from onceward.adapters._shared.signatures import check_names, plain
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters._turns.items import ToolCall, field, read_calls
from onceward.adapters._turns.position import Conversation, digest
from onceward.adapters._turns.turn import Foreign, Reply, Turn

with needs_extra("openai"):
    from openai import pydantic_function_tool
    from openai.types.chat import ChatCompletionFunctionToolParam
    from openai.types.responses import FunctionToolParam, Response

__all__ = ["Dispatcher"]

History = Sequence[Any] | Response | Mapping[str, Any]


class Dispatcher:
    """Describes functions to a model, and answers the tool calls at the end of a history.

    functions: what the model may call, as a list or by name.
    tools: the keywords of `Proxy.tool` for those functions that are effects but not decorated.
    run_id: the run, or a function of the history that names it. An enclosing run wins.
    on_error: words a tool's exception for the model. Without it, the exception is raised.
    """

    def __init__(
        self,
        proxy: Proxy,
        functions: Iterable[Callable[..., Any]] | Mapping[str, Callable[..., Any]],
        *,
        tools: ToolOptions | None = None,
        run_id: str | Callable[[Any], str] | None = None,
        on_error: Callable[[Exception], str] | None = None,
        **run: Unpack[RunOptions],
    ) -> None:
        self._proxy, self._run_id, self._on_error, self._run = proxy, run_id, on_error, run
        self._functions: dict[str, Function] = {}
        for name, function in (
            functions.items()
            if isinstance(functions, Mapping)
            else [(_name(proxy, each), each) for each in functions]
        ):
            if name in self._functions:
                raise ValueError(f"two functions are named {name!r}; pass a dict to name them")
            self._functions[name] = Function(name, function)
        for name, options in (tools or {}).items():
            if name not in self._functions:
                raise ValueError(f"tools names {name!r}, which is not among the functions")
            check_names(name, options, self._functions[name].parameters)
        self._stand_ins = govern_foreign(proxy, tools)

    def chat_tools(self, *, strict: bool = False) -> list[ChatCompletionFunctionToolParam]:
        """The value of `tools` for `client.chat.completions.create`."""
        return [{"type": "function", "function": each} for each in self._definitions(strict)]

    def responses_tools(self, *, strict: bool = False) -> list[FunctionToolParam]:
        """The value of `tools` for `client.responses.create`."""
        return [each | {"type": "function"} for each in self._definitions(strict)]

    def _definitions(self, strict: bool) -> list[Any]:
        definitions = []
        for each in self._functions.values():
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

        `history` is the conversation so far, in either API's form, ending with the model's turn.
        With `previous_response_id`, it is the `Response`; dispatch every one of those.
        """
        return finish(self._dispatch(history, run_id, blocking=True))

    async def adispatch(self, history: History, *, run_id: str | None = None) -> list[Any]:
        """Like `dispatch`, but the calls overlap. Sync functions run in threads."""
        return await self._dispatch(history, run_id, blocking=False)

    async def _dispatch(self, history: History, run_id: str | None, blocking: bool) -> list[Any]:
        conversation, calls = _read(history)
        if not calls and not conversation.link:
            return []
        chosen = self._run_id if run_id is None else run_id
        turn = Turn(
            self._proxy,
            conversation,
            lambda: chosen(history) if callable(chosen) else chosen,
            self._run,
            blocking=blocking,
        )
        if conversation.link:
            await turn.link()
        answers = (self._answer(turn, index, call, blocking) for index, call in enumerate(calls))
        if blocking:
            return [await each for each in answers]
        items = await asyncio.gather(*answers, return_exceptions=True)
        for item in items:
            if isinstance(item, BaseException):
                raise item
        return items

    async def _answer(self, turn: Turn, index: int, call: ToolCall, blocking: bool) -> Any:
        try:
            function, arguments = self._parse(call)
        except BadArguments as fault:
            return _item(call, bad_call_text(call.name, fault))
        try:
            reply = await turn.answer(index, call.name, self._tool(function, arguments, blocking))
        except Exception as error:
            if self._on_error is None or isinstance(error, StoreError):
                raise
            return _item(call, self._on_error(error))
        return _item(call, _content(reply, call.chat))

    def _parse(self, call: ToolCall) -> tuple[Function, dict[str, Any]]:
        function = self._functions.get(call.name)
        if function is None or field(call.item, "type") == "custom":
            raise BadArguments(f"there is no such tool. The tools: {', '.join(self._functions)}")
        if field(call.item, "status") in ("in_progress", "incomplete"):
            raise BadArguments("the call was cut off. Make it again")
        return function, function.parse(call.arguments)

    def _tool(self, function: Function, arguments: dict[str, Any], blocking: bool) -> Any:
        invoke = functools.partial(_invoke, function, arguments, blocking)
        if function.name not in self._stand_ins:
            return invoke

        async def body(**_: Any) -> Any:
            return plain(await invoke())

        def blocking_body(**_: Any) -> Any:
            return finish(body())

        stand_in = self._stand_ins[function.name]
        return Foreign(stand_in, arguments, blocking_body if blocking else body)


def _name(proxy: Proxy, function: Callable[..., Any]) -> str:
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    inner = getattr(inner, "__func__", inner)
    decorated = (name for name, tool in list(proxy.tools.items()) if tool is inner)
    return next(decorated, getattr(inner, "__name__", type(inner).__name__))


def _read(history: History) -> tuple[Conversation, list[ToolCall]]:
    if isinstance(history, list | tuple):
        if history and field(history[-1], "object") in ("chat.completion", "response"):
            raise TypeError("append the reply's message or output to the history, not the reply")
        answered, pending = read_calls(history)
        earlier = [call.fingerprint() for call in answered]
        return Conversation(earlier, [call.fingerprint() for call in pending]), pending
    if field(history, "output") is None or not (name := field(history, "id")):
        raise TypeError(
            "dispatch takes the whole history as a list that ends with the model's turn, or a "
            f"Response when previous_response_id links them; not a {type(history).__name__}"
        )
    if field(history, "conversation"):
        raise ValueError(
            "a Response does not say where it stands in a stored conversation; dispatch the "
            "list of that conversation's items, oldest first"
        )
    _, pending = read_calls(field(history, "output"))
    link = name, field(history, "previous_response_id")
    return Conversation([], [digest(name, call.fingerprint()) for call in pending], link), pending


async def _invoke(function: Function, arguments: dict[str, Any], blocking: bool) -> Any:
    call = functools.partial(function.function, **arguments)
    value = call() if blocking or function.is_async else await asyncio.to_thread(call)
    if not inspect.isawaitable(value):
        return value

    async def awaited() -> Any:
        return await value

    if not blocking:
        return await awaited()
    with ThreadPoolExecutor(1) as pool:  # This thread may be running a loop already.
        return pool.submit(contextvars.copy_context().run, asyncio.run, awaited()).result()


def _content(reply: Reply, chat: bool) -> Any:
    if reply.refused:
        return reply.note
    value = plain(reply.value)
    if not chat and isinstance(value, list) and value and all(map(_is_content, value)):
        return [{"type": "input_text", "text": reply.note}, *value] if reply.note else value
    try:
        text = value if isinstance(value, str) else pydantic_core.to_json(value).decode()
    except ValueError:
        text = ascii(value)
    return f"{reply.note}\n{text}" if reply.note else text


def _is_content(part: Any) -> bool:
    return field(part, "type") in ("input_text", "input_image", "input_file")


def _item(call: ToolCall, content: Any) -> dict[str, Any]:
    if call.chat:
        return {"role": "tool", "tool_call_id": call.id, "content": content}
    item = {"type": "function_call_output", "call_id": call.id, "output": content}
    if caller := field(call.item, "caller"):
        item["caller"] = plain(caller)
    return item
