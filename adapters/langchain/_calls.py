"""One tool call. It is governed inside the tool, between LangChain's validation and the body.

There, arguments are in their normal form, an error has not yet been turned into a message, and
each attempt of a retrying middleware is seen, in whichever order the two are listed.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import traceback
import warnings
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from typing import Any

from langchain_core.messages import ToolMessage
from langchain_core.tools import BaseTool, ToolException
from langgraph import errors
from langgraph.prebuilt.tool_node import ToolCallRequest
from langgraph.types import interrupt

from onceward import Proxy
from onceward.adapters._shared.delivery import Delivery, for_code
from onceward.adapters._shared.runs import tool_name
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters.base import Adapter, Answer, OpenTurn
from onceward.adapters.langchain import _results
from onceward.adapters.langchain._arguments import Arguments, Context
from onceward.adapters.langchain._edges import is_last_node
from onceward.adapters.langchain._messages import BY_EDGE, MARK, Messages, with_ending
from onceward.turns import ResultRules, Stored

# Older versions of LangGraph do not check the value that an interrupt is resumed with.
_is_invalid_resume = getattr(errors, "is_invalid_resume", lambda error: False)

_PAUSES = (errors.GraphInterrupt,)


class _InvalidAnswer(errors.GraphInterrupt):
    """`interrupt()` did not accept the value that it was resumed with, so it is still paused."""

    def __init__(self, error: Exception) -> None:
        super().__init__()
        self.error = error


def _decorated(proxy: Proxy, tool: BaseTool, asynchronous: bool) -> Any:
    """The governed function that is the tool's whole body, if there is one."""
    names = ["func", "_run"]
    if asynchronous and (getattr(tool, "coroutine", None) or not hasattr(tool, "func")):
        names = ["_run"] if type(tool)._arun is BaseTool._arun else ["coroutine", "_arun"]
    for name in names:
        function = getattr(tool, name, None)
        function = getattr(function, "__func__", function)
        if tool_name(proxy, function):
            return function
    return None


def _has_own_entry(tool: BaseTool) -> bool:
    """Whether the class replaces a method above `_run`, which then might never be called."""
    methods = (getattr(type(tool), name) for name in ("invoke", "ainvoke", "run", "arun"))
    return any(not method.__module__.startswith("langchain_core.") for method in methods)


def check_replies(state: Any, names: Collection[str]) -> None:
    """Warn of a new result without our mark, for a middleware further out can run a tool itself."""
    for each in reversed(state.get("messages", ()) if names else ()):
        if not isinstance(each, ToolMessage):
            return
        if each.name in names and each.status != "error" and MARK not in each.response_metadata:
            warnings.warn(
                f"{each.name} ran ungoverned, unless a middleware made this reply without running "
                "it. A middleware must run it through its handler, and not with tool.invoke",
                stacklevel=2,
            )


class Call:
    def __init__(
        self,
        adapter: Adapter[ToolCallRequest],
        request: ToolCallRequest,
        turn: OpenTurn,
        messages: Messages,
        mark: Mapping[str, str],
    ) -> None:
        self.adapter, self.turn, self.index = adapter, turn, messages.index
        self.goes_to_code, self._ending = messages.goes_to_code, messages.ending
        self.id, self._name = request.tool_call["id"], request.tool_call["name"]
        self._request, self._mark = request, mark
        self.note = ""
        """For the model, from the latest attempt."""
        self.data: Mapping[str, str] = {}
        """For programs, from the same."""
        self.is_governed = False
        self.has_answered = False
        """Whether the latest attempt ended with a reply, and not with an exception."""

    def guarded(self) -> ToolCallRequest:
        """The request to hand on."""
        request, foreign = self._request, self.adapter.tools
        if foreign:
            # A reviewer's edit, in a middleware further in, may pick another of these tools.
            tools = [self._guard(t) if t.name in foreign else t for t in request.runtime.tools]
            runtime = dataclasses.replace(request.runtime, tools=tools)
            request = dataclasses.replace(request, runtime=runtime)
        return request.override(tool=self._guard(request.tool)) if request.tool else request

    def _guard(self, tool: BaseTool) -> BaseTool:
        """A copy whose `_run` and `_arun` pass through the proxy to the original's."""
        if _has_own_entry(tool):
            if tool.name not in self.adapter.tools:
                return tool
            raise TypeError(
                f"{tool.name} cannot be governed through tools=, because its class overrides "
                "invoke or run. Call it from a decorated function, such as one with @proxy.once"
            )

        @functools.wraps(tool._run)
        def run(*args: Any, **kwargs: Any) -> Any:
            attempt = _Attempt(self, tool, args, kwargs, asynchronous=False)
            with attempt.ending():
                attempt.give(attempt.answer(functools.partial(self.turn.answer, self.index)))
            return attempt.result

        @functools.wraps(tool._arun)
        async def arun(*args: Any, **kwargs: Any) -> Any:
            attempt = _Attempt(self, tool, args, kwargs, asynchronous=True)
            with attempt.ending():
                aanswer = functools.partial(self.turn.aanswer, self.index)
                attempt.give(await attempt.aanswer(aanswer))
            return attempt.result

        copy = tool.model_copy()
        vars(copy).update(_run=run, _arun=arun)
        return copy

    def refusal(self, text: str, is_held: bool = False) -> ToolMessage:
        self.is_governed = self.has_answered = True
        self.note = ""
        status = "success" if is_held and not self.goes_to_code else "error"
        return ToolMessage(text, tool_call_id=self.id, name=self._name, status=status)

    def reply(self, answer: Answer) -> Any:
        """What the rest of the middleware gave, with the note for the model, and with the mark."""
        reply = self.refusal(answer.note, answer.held) if answer.refused else answer.value
        is_missed = self._name in self.adapter.tools and not (self.is_governed or self.has_answered)
        if is_missed and getattr(reply, "status", "") != "error":
            warnings.warn(
                f"{self._name} ran ungoverned: list OncewardMiddleware after any middleware that "
                "supplies, replaces or answers for this tool",
                stacklevel=2,
            )
        notes = [] if answer.refused or self.goes_to_code else [answer.note, self.note]
        note = "\n".join(filter(None, notes))

        data = answer.data or self.data
        config = self._request.runtime.config
        graph = config.get("metadata", {}).get("ls_integration")
        ending = _results.goes_to_end(reply, graph == "langchain_create_agent") or self._ending
        is_last = not (ending or _results.goes_anywhere(reply)) and is_last_node(config)

        def change(message: ToolMessage) -> ToolMessage:
            is_ours = self.has_answered and (self.is_governed or message.status == "error")
            if note or is_ours or is_last or ending is not None:
                message = with_ending(message, BY_EDGE if is_last else bool(ending))
            if not (note or is_ours):
                return message
            content = message.content
            if note and isinstance(content, list):
                content = [{"type": "text", "text": note}, *content]
            elif note:
                content = f"{note}\n{content}"
            metadata = {**message.response_metadata, MARK: {**self._mark, **data}}
            return message.model_copy(update={"content": content, "response_metadata": metadata})

        return _results.with_reply(reply, self.id, change)


class _Attempt:
    """One entry into a tool's `_run` or `_arun`."""

    def __init__(
        self,
        call: Call,
        tool: BaseTool,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        *,
        asynchronous: bool,
    ) -> None:
        self._call, self._tool = call, tool
        self._arguments = Arguments(tool, args, kwargs)
        self._decorated = _decorated(call.adapter.proxy, tool, asynchronous)
        self._has_artifact = tool.response_format == "content_and_artifact"
        self._has_run = False
        self.result: Any = None
        # An async-only tool under `invoke` fails before it has done anything.
        can_run = asynchronous or getattr(tool, "func", True) is not None
        self._foreign = call.adapter.tools.get(tool.name) if can_run else None
        if self._foreign is not None and self._decorated:
            raise TypeError(f"{tool.name} is decorated already, so leave it out of tools=")
        self._is_governed = self._foreign is not None or bool(self._decorated)
        call.is_governed, call.has_answered, call.note = self._is_governed, False, ""
        call.data = {}

    def answer(self, answer: Callable[..., Answer]) -> Answer:
        rules = _RULES[self._has_artifact]
        if self._is_governed:
            return answer(self._run, is_error=rules.named_in(self._error), **self._options())
        return Delivery(self._error, _PAUSES, _INNER_RULES).answer(
            answer, self._run, **self._options()
        )

    async def aanswer(self, aanswer: Callable[..., Awaitable[Answer]]) -> Answer:
        if self._is_governed:
            is_error = _RULES[self._has_artifact].named_in(self._error)
            return await aanswer(self._arun, is_error=is_error, **self._options())
        delivery = Delivery(self._error, _PAUSES, _INNER_RULES)
        return await delivery.aanswer(aanswer, self._arun, **self._options())

    def _options(self) -> dict[str, Any]:
        """The keywords of `answer`. Raises `BadArguments`."""
        options = {"context": Context(), "not_sent": _PAUSES}
        if self._foreign is not None:
            return options | {"foreign": (self._tool.name, self._arguments.request(self._foreign))}
        if self._decorated:
            return options | {"context": self._arguments.context(), "body": self._body()}
        return options

    def _run(self) -> Any:
        with _staying_paused():
            value = self._tool._run(*self._arguments.args, **self._arguments.kwargs)
        return value if self._foreign is None else self._stored(value)

    async def _arun(self) -> Any:
        with _staying_paused():
            value = await self._tool._arun(*self._arguments.args, **self._arguments.kwargs)
        return value if self._foreign is None else self._stored(value)

    def _body(self) -> Callable[..., Any]:
        """Runs in place of the decorated function, to store what it returns in a lasting form."""
        return _around(self._decorated.__wrapped__, self._stored, _staying_paused)

    def _is_pair(self, value: Any) -> bool:
        return self._has_artifact and isinstance(value, tuple) and len(value) == 2

    def _error(self, value: Any) -> str | Exception:
        """A decorated tool has failed. Any other's error says no more than an exception does."""
        text = _results.error_text(value[0] if self._is_pair(value) else value, self._call.id)
        return ToolException(text) if text and self._foreign is not None else text

    def _stored(self, value: Any) -> Any:
        self._has_run = True
        packed = _packed(value, self._call.id, self._has_artifact)
        is_plain = packed is value and self._foreign is not None
        return Stored(value, _results.plain(value)) if is_plain else packed

    @contextlib.contextmanager
    def ending(self) -> Iterator[None]:
        try:
            yield
        except _InvalidAnswer as carrier:
            raise carrier.error from None
        except BadArguments as fault:
            self._call.data = {"kind": "not_sent"}
            self._refuse(bad_call_text(self._tool.name, fault))

    def _refuse(self, text: str, is_held: bool = False) -> None:
        reply = self._call.refusal(text, is_held)
        self.result = (reply, None) if self._has_artifact else reply

    def give(self, answer: Answer) -> None:
        answer = for_code(answer) if self._call.goes_to_code and answer.outdated else answer
        self._call.data = answer.data
        if answer.refused:
            self._refuse(answer.note, answer.held)
            return
        call, value = self._call, answer.value
        call.has_answered, call.note = True, answer.note
        if self._has_run and isinstance(value, Stored):
            value = value.value
        elif self._is_governed:
            value = _results.unpack(value.form if isinstance(value, Stored) else value, call.id)
            value = tuple(value) if self._has_artifact and isinstance(value, list) else value
        elif answer.note:
            # The governed function is under another decorator, or inside the tool.
            value = _results.readdressed(_results.unpack(value, call.id), call.id)
        self.result = value


@contextlib.contextmanager
def _staying_paused() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _is_invalid_resume(error):
            raise _InvalidAnswer(error) from None
        raise


def _packed(value: Any, call_id: str | None, has_artifact: bool) -> Any:
    if (has_artifact and isinstance(value, tuple) and len(value) == 2) or _results.is_reply(value):
        with contextlib.suppress(TypeError):  # The proxy then says why it cannot be replayed.
            return Stored(value, _results.pack(value, call_id))
    return value


def _around(
    function: Callable[..., Any], stored: Callable[[Any], Any], block: Callable[[], Any]
) -> Callable[..., Any]:
    def blocking(*args: Any, **kwargs: Any) -> Any:
        with block():
            return stored(function(*args, **kwargs))

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        with block():
            return stored(await function(*args, **kwargs))

    called = (function, type(function).__call__)
    return awaited if any(map(inspect.iscoroutinefunction, called)) else blocking


@contextlib.contextmanager
def _with_no_graph() -> Iterator[None]:
    """In a worker `interrupt()` fails, at the very point where the tool would have paused."""
    try:
        yield
    except Exception as error:
        frames = traceback.walk_tb(error.__traceback__)
        if any(frame.f_code is interrupt.__code__ for frame, _ in frames):
            raise errors.GraphInterrupt() from None
        raise


def _worker_rules(kind: str, stored: Callable[[Any], Any]) -> ResultRules:
    """A tool that a worker can run never learns its call's id, so it cannot flag its own reply."""
    body = functools.partial(_around, stored=stored, block=_with_no_graph)
    return ResultRules(f"onceward.adapters.langchain {kind}", body=body)


_RULES = {
    False: _worker_rules("tool", lambda value: _packed(value, "", False)),
    True: _worker_rules("artifact", lambda value: _packed(value, "", True)),
}
"""By whether the tool has an artifact."""
_INNER_RULES = _worker_rules("inner", lambda value: value)
"""For a governed function that a tool calls."""
