"""Runs a tool named in `tools` as the body of its action.

A middleware sees only what the framework has made of a tool's result or error. It cannot tell a
tool that failed from one that was never started, so the tool's function is watched as well.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from agent_framework import Content, FunctionInvocationContext, FunctionTool

from onceward import NotSent
from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.signatures import plain
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters.base import Answer
from onceward.turns import Stored

CallNext = Callable[[], Awaitable[None]]

_CONTENTS = "$contents"
_current: ContextVar[ForeignCall | None] = ContextVar("agent_framework_call", default=None)
_reserved: ContextVar[FunctionTool | None] = ContextVar("agent_framework_tool", default=None)


@contextlib.contextmanager
def only_governed(tool: FunctionTool, names: Collection[str]) -> Iterator[None]:
    """In this block, a tool of one of these names starts only as an action's body, and once."""
    if tool.name in names:
        _put_watch_on(tool)
    token = _reserved.set(tool if tool.name in names else None)
    try:
        yield
    finally:
        _reserved.reset(token)


class ForeignCall:
    """One call, and how far the framework got with it."""

    def __init__(self, context: FunctionInvocationContext, call_next: CallNext) -> None:
        self._context, self._call_next = context, call_next
        self._was_passed_on = self.started = False
        self.returned: list[Any] = []
        """The function's own value, once it has one."""
        self._error: Exception | None = None
        """What the framework raised before or after the function ran, to be raised again."""
        self.tool = tool = context.function
        _put_watch_on(tool)
        self._may_skip_func = any(
            getattr(getattr(tool, name), "__func__", None) is not getattr(FunctionTool, name)
            for name in ("invoke", "__call__")
        )
        """Such a tool may act without calling its function, so no watch proves that it did not."""

    async def answer(
        self, aanswer: Callable[..., Awaitable[Answer]], options: Mapping[str, Any]
    ) -> Answer:
        """Govern the call through `OpenTurn.aanswer`, and leave its result in the context."""
        context = self._context
        name, schema = context.function.name, Schema(context.function.parameters())
        try:
            # The framework judges the arguments. Its validators may accept what the schema cannot.
            arguments = schema.checked(plain(context.arguments), lenient=True)
        except BadArguments as error:
            return Answer(None, bad_call_text(name, error), refused=True)
        answer = await aanswer(self._body, foreign=(name, schema.tool_request(arguments, options)))
        if self._error:
            raise self._error
        if not self._was_passed_on:
            context.result = _restored(answer.value)
        # If the function was not started, a chat client's middleware has answered in its place.
        return answer if self.started or not self._was_passed_on else Answer(None)

    async def _body(self) -> Stored:
        self._was_passed_on, token = True, _current.set(self)
        try:
            await self._call_next()
        except Exception as error:
            if (self.started or self._may_skip_func) and not self.returned:
                raise
            self._error = error
        finally:
            _current.reset(token)
        self.started = self.started or self._may_skip_func
        if not self.started:
            raise NotSent("the framework did not run the tool")
        value = self.returned[0] if self.returned else self._context.result
        items = FunctionTool.parse_result(value if self._error else self._context.result)
        if len(items) == 1 and items[0].type == "text":
            return Stored(value, items[0].text)
        return Stored(value, {_CONTENTS: [plain(each.to_dict()) for each in items]})


def _restored(stored: Any) -> list[Content]:
    """The result that a body stored, or any value that `reconcile` or an operator supplied."""
    if isinstance(stored, dict) and stored.keys() == {_CONTENTS}:
        return [Content.from_dict(each) for each in stored[_CONTENTS]]
    return FunctionTool.parse_result(stored)


def _put_watch_on(tool: FunctionTool) -> None:
    if not getattr(tool.func, "_onceward_watched", False):
        tool.func = _watched(tool.func)


def _watched(function: Any) -> Callable[..., Any]:
    """A partial and not a closure, so that a tool can still be pickled."""
    watch = _awatch if inspect.iscoroutinefunction(function) else _watch
    watched = functools.update_wrapper(functools.partial(watch, function), function)
    vars(watched)["_onceward_watched"] = True
    return watched


def _watch(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    call, tool = _current.get(), _reserved.get()
    is_reserved = tool and getattr(tool.func, "__wrapped__", None) is function
    if tool and is_reserved and not (call and call.tool.func is tool.func and not call.started):
        raise RuntimeError(
            f"{tool.name} was not started, because it would have run past onceward. Run it only "
            "through call_next, and give a middleware that retries to the agent, not to its client"
        )
    if call is None or call.started:
        return function(*args, **kwargs)
    call.started = True
    result = function(*args, **kwargs)
    if inspect.isawaitable(result):
        return _awaited(result, call)
    call.returned = [result]
    return result


async def _awatch(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    return await _watch(function, *args, **kwargs)


async def _awaited(result: Awaitable[Any], call: ForeignCall) -> Any:
    call.returned = [await result]
    return call.returned[0]
