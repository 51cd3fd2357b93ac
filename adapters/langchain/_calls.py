"""One tool call. It is governed inside the tool, between LangChain's validation and the body.

There, arguments are in their normal form, an error has not yet been turned into a message, and
each attempt of a retrying middleware is seen, in whichever order the two are listed.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, cast

from langchain_core.messages import ToolMessage
from langchain_core.tools import BaseTool
from langgraph.errors import GraphInterrupt, is_invalid_resume
from langgraph.prebuilt.tool_node import ToolCallRequest

from onceward import Denied, NotSent, Outcome, Proxy
from onceward.adapters._shared.wording import (
    REFUSALS,
    BadArguments,
    bad_call_text,
    receipts_in,
    refusal_text,
    replay_note,
)
from onceward.adapters.langchain import _results
from onceward.adapters.langchain._arguments import Arguments, Context
from onceward.adapters.langchain._conversation import MARK_KEY, Conversation, Mark
from onceward.adapters.langchain._rewinds import Position
from onceward.adapters.langchain._travel import enclosing_visits

T = TypeVar("T")
Function = Callable[..., Any]


class _InvalidAnswer(NotSent):
    """`interrupt()` did not accept the value that it was resumed with, so it is still paused."""


class _ErrorReply(Exception):
    """A foreign tool reported an error as its result, which does not say that nothing happened."""


def _decorated(proxy: Proxy, tool: BaseTool, asynchronous: bool) -> Any:
    """The governed function that is the tool's whole body, if there is one."""
    names = ["func", "_run"]
    if asynchronous and (getattr(tool, "coroutine", None) or not hasattr(tool, "func")):
        names = ["_run"] if type(tool)._arun is BaseTool._arun else ["coroutine", "_arun"]
    for name in names:
        function = getattr(tool, name, None)
        function = getattr(function, "__func__", function)
        if any(function is each for each in list(proxy.tools.values())):
            return function
    return None


def _has_own_entry(tool: BaseTool) -> bool:
    """Whether the class replaces a method above `_run`, which then might never be called."""
    methods = (getattr(type(tool), name) for name in ("invoke", "ainvoke", "run", "arun"))
    return any(not method.__module__.startswith("langchain_core.") for method in methods)


class ToolCall:
    def __init__(
        self, proxy: Proxy, stand_ins: Mapping[str, Function], request: ToolCallRequest
    ) -> None:
        self.proxy = proxy
        self.request = request
        self.id = request.tool_call["id"]
        self.conversation = Conversation(request.state, request.tool_call)
        self.stand_ins = stand_ins
        self.outcomes: list[Outcome[Any]] = []
        self.obstacle: Exception | None = None
        """Why no run could be opened, for a tool that may not need one."""
        self._position: Position | None = None
        self._refusals: list[Exception] = []

    @property
    def is_governed(self) -> bool:
        tool = self.request.tool
        return tool is not None and (
            tool.name in self.stand_ins
            or any(_decorated(self.proxy, tool, asynchronous) for asynchronous in (False, True))
        )

    @contextlib.contextmanager
    def at(self, position: Position | None) -> Iterator[ToolCallRequest]:
        """Enter the run, and give the request to hand on."""
        self._position, request = position, self.request
        if position is None:
            yield request
            return
        if self.stand_ins:
            # A reviewer's edit, in a middleware further in, may pick another of these tools.
            tools = [
                self._guarded(each, position) if each.name in self.stand_ins else each
                for each in request.runtime.tools
            ]
            request = dataclasses.replace(
                request, runtime=dataclasses.replace(request.runtime, tools=tools)
            )
        if request.tool is not None:
            request = request.override(tool=self._guarded(request.tool, position))
        token = enclosing_visits.set((*enclosing_visits.get(), position.visit))
        try:
            with self.observing(position, context=Context()):
                yield request
        finally:
            enclosing_visits.reset(token)

    @contextlib.contextmanager
    def observing(self, position: Position, **options: Any) -> Iterator[list[Outcome[Any]]]:
        with position.run.observe(
            not_sent=GraphInterrupt,
            seen=set(position.seen),  # A retry of this call must get the same actions.
            unseen=position.unseen,
            tag=" ".join(enclosing_visits.get()),
            **options,
        ) as outcomes:
            try:
                yield outcomes
            finally:
                self.outcomes += outcomes

    def _guarded(self, tool: BaseTool, position: Position) -> BaseTool:
        """A copy whose `_run` and `_arun` pass through the proxy to the original's."""
        if _has_own_entry(tool):
            if tool.name not in self.stand_ins:
                return tool
            raise TypeError(
                f"{tool.name} cannot be governed through tools=, because its class overrides "
                "invoke or run. Call it from a function that is decorated with proxy.tool"
            )

        @functools.wraps(tool._run)
        def run(*args: Any, **kwargs: Any) -> Any:
            attempt = _Attempt(self, position, tool, args, kwargs, asynchronous=False)
            with attempt.observed():
                if attempt.stand_in:
                    request = attempt.arguments.request()
                    attempt.give(position.run.call(attempt.stand_in, **request).value)
                else:
                    attempt.give(tool._run(*args, **kwargs))
            return attempt.result

        @functools.wraps(tool._arun)
        async def arun(*args: Any, **kwargs: Any) -> Any:
            attempt = _Attempt(self, position, tool, args, kwargs, asynchronous=True)
            with attempt.observed():
                if attempt.stand_in:
                    request, run = attempt.arguments.request(), position.run.as_async()
                    attempt.give((await run.call(attempt.stand_in, **request)).value)
                else:
                    attempt.give(await tool._arun(*args, **kwargs))
            return attempt.result

        copy = tool.model_copy()
        vars(copy).update(_run=run, _arun=arun)
        return copy

    def refusal(self, error: Exception) -> ToolMessage:
        if self.obstacle and isinstance(error, Denied):
            error = self.obstacle
            if not isinstance(error, REFUSALS):
                raise error
        self._refusals.append(error)
        name = self.request.tool_call["name"]
        text = (
            bad_call_text(name, error) if isinstance(error, BadArguments) else refusal_text(error)
        )
        return ToolMessage(text, tool_call_id=self.id, name=name, status="error")

    def annotated(self, reply: T) -> T:
        """The reply with what the model must know, and with a mark of what it then knows."""
        position, name = self._position, self.request.tool_call["name"]
        supplied = self.request.tool is None and name in self.stand_ins
        if supplied and not self.outcomes and getattr(reply, "status", "") != "error":
            warnings.warn(
                f"{name} ran ungoverned: list OncewardMiddleware after the middleware that "
                "supplies this tool",
                stacklevel=2,
            )
        if position is None or not (self.outcomes or self._refusals):
            return reply
        notes = [position.note, "" if self._refusals else replay_note(self.outcomes)]
        mark = Mark(
            position.run.id,
            position.visit,
            had=[each.action.id for each in self.outcomes],
            shown=[action for each in self._refusals for action in receipts_in(each)],
        )

        def change(message: ToolMessage) -> ToolMessage:
            content, note = message.content, "\n".join(filter(None, notes))
            if note and isinstance(content, list):
                content = [{"type": "text", "text": note}, *content]
            elif note:
                content = f"{note}\n{content}"
            metadata = {**message.response_metadata, MARK_KEY: mark._asdict()}
            return message.model_copy(update={"content": content, "response_metadata": metadata})

        return cast(T, _results.with_reply(reply, self.id, change))


class _Attempt:
    """One entry into a tool's `_run` or `_arun`."""

    def __init__(
        self,
        call: ToolCall,
        position: Position,
        tool: BaseTool,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        *,
        asynchronous: bool,
    ) -> None:
        self._call, self._position, self._tool = call, position, tool
        self.arguments = Arguments(tool, args, kwargs)
        self._asynchronous = asynchronous
        self._decorated = _decorated(call.proxy, tool, asynchronous)
        self._has_artifact = tool.response_format == "content_and_artifact"
        self._returned: list[Any] = []
        self._outcomes: list[Outcome[Any]] = []
        self.result: Any = None
        # An async-only tool under `invoke` fails before it has done anything.
        can_run = asynchronous or getattr(tool, "func", True) is not None
        self.stand_in = call.stand_ins.get(tool.name) if can_run else None
        if self.stand_in and self._decorated:
            raise TypeError(f"{tool.name} is decorated already, so leave it out of tools=")

    @contextlib.contextmanager
    def observed(self) -> Iterator[None]:
        context = self.arguments.context() if self._decorated else Context()
        options = {"context": context, "body": self._body(), "ahead": self._ahead()}
        try:
            with self._call.observing(self._position, **options) as self._outcomes:
                yield
        except _InvalidAnswer as carrier:
            raise carrier.args[0] from None
        except _ErrorReply:
            self.result = self._returned[0]
        except (BadArguments, *REFUSALS) as error:
            self._refuse(error)

    def _refuse(self, error: Exception) -> None:
        reply = self._call.refusal(error)
        self.result = (reply, None) if self._has_artifact else reply

    def give(self, value: Any) -> None:
        if self._returned:
            value = self._returned[0]
        elif self.stand_in or self._decorated:
            value = _results.unpack(value, self._call.id)
            value = tuple(value) if self._has_artifact and isinstance(value, list) else value
        elif any(each.replayed and each.value is value for each in self._outcomes):
            # The governed function is under another decorator, or inside the tool.
            value = _results.readdressed(_results.unpack(value, self._call.id), self._call.id)
        self.result = value

    def _ahead(self) -> Iterable[Mapping[str, Any]]:
        """How a tool with `repeat` finds the equal calls that are ahead of this one in the turn."""
        calls = self._call.conversation.ahead
        if self.stand_in or (self._decorated and not self.arguments.args):
            return self.arguments.of_others(calls, foreign=bool(self.stand_in))
        return [{} for each in calls if each["args"] == self._call.request.tool_call["args"]]

    def _body(self) -> Function | None:
        """Runs in place of the governed function, to store what it returns in a lasting form."""
        if self.stand_in:
            function, asynchronous = self._foreign, self._asynchronous
        elif self._decorated:
            function = self._decorated.__wrapped__
            asynchronous = inspect.iscoroutinefunction(self._decorated)
        else:
            return None

        def blocking(*args: Any, **kwargs: Any) -> Any:
            with _staying_paused():
                return self._stored(function(*args, **kwargs))

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            with _staying_paused():
                return self._stored(await function(*args, **kwargs))

        return awaited if asynchronous else blocking

    def _foreign(self, /, **request: Any) -> Any:
        method = self._tool._arun if self._asynchronous else self._tool._run
        return method(*self.arguments.args, **self.arguments.kwargs)

    def _stored(self, value: Any) -> Any:
        self._returned.append(value)
        is_pair = self._has_artifact and isinstance(value, tuple) and len(value) == 2
        content = value[0] if is_pair else value
        if self.stand_in and isinstance(content, ToolMessage) and content.status == "error":
            raise _ErrorReply
        if is_pair or _results.is_reply(value):
            with contextlib.suppress(TypeError):  # The proxy then says why it cannot be replayed.
                return _results.pack(value, self._call.id)
        return _results.plain(value) if self.stand_in else value


@contextlib.contextmanager
def _staying_paused() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_invalid_resume(error):
            raise _InvalidAnswer(error) from None
        raise
