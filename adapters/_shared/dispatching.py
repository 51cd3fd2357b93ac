"""Runs plain functions for a model, for the SDKs that leave calling tools to the program."""

from __future__ import annotations

import asyncio
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import anyio
import pydantic_core

from onceward import Proxy, StoreError
from onceward.adapters._shared.functions import Function
from onceward.adapters._shared.runs import tool_name
from onceward.adapters._shared.signatures import as_returned, plain, stored_plain
from onceward.adapters._shared.wording import BadArguments, bad_call_text
from onceward.adapters.base import Adapter, Answer, OpenTurn
from onceward.turns import run_elsewhere

Stated = tuple[int, str, Any, str]
"""A call's place in its turn, its tool's name, its arguments, and any reason not to make it."""


class Functions:
    """The functions that a model may call. `on_error` words their exceptions for it."""

    def __init__(
        self,
        adapter: Adapter[Any],
        functions: Iterable[Callable[..., Any]] | Mapping[str, Callable[..., Any]],
        on_error: Callable[[Exception], str] | None,
    ) -> None:
        self._adapter, self._foreign, self._on_error = adapter, adapter.tools, on_error
        self.by_name: dict[str, Function] = {}
        for name, function in by_name(adapter.proxy, functions).items():
            self.by_name[name] = Function(name, function)
            adapter.check_function(name, function)

    def check_foreign(self) -> None:
        """Raise `ValueError` unless the option `tools` fits these functions."""
        for name in self._foreign:
            if name not in self.by_name:
                raise ValueError(f"tools names {name!r}, which is not among the functions")
            self._adapter.check_parameters(name, self.by_name[name].parameters)

    def answer(self, turn: OpenTurn, index: int, name: str, given: Any, fault: str) -> Answer:
        try:
            function, arguments = self._parse(name, given, fault)
        except BadArguments as error:
            return Answer(None, bad_call_text(name, error), refused=True)
        foreign = (name, arguments) if name in self._foreign else None

        def tool() -> Any:
            value = function.function(**arguments)
            value = run_elsewhere(value) if inspect.isawaitable(value) else value
            return stored_plain(value) if foreign else value

        try:
            answer = turn.answer(index, tool, foreign=foreign)
        except Exception as error:
            return self._failed(error)
        return answer._replace(value=as_returned(answer.value))

    async def aanswer(
        self, turn: OpenTurn, index: int, name: str, given: Any, fault: str
    ) -> Answer:
        try:
            function, arguments = self._parse(name, given, fault)
        except BadArguments as error:
            return Answer(None, bad_call_text(name, error), refused=True)
        foreign = (name, arguments) if name in self._foreign else None

        async def tool() -> Any:
            call = functools.partial(function.function, **arguments)
            value = (
                call()
                if function.is_async
                else await anyio.to_thread.run_sync(call, abandon_on_cancel=True)
            )
            value = await value if inspect.isawaitable(value) else value
            return stored_plain(value) if foreign else value

        try:
            answer = await turn.aanswer(index, tool, foreign=foreign)
        except Exception as error:
            return self._failed(error)
        return answer._replace(value=as_returned(answer.value))

    async def aanswer_all(self, turn: OpenTurn, calls: Sequence[Stated]) -> list[Answer]:
        """All the calls at once. If one raises, the others finish before its error is raised."""
        results: list[Any] = [None] * len(calls)

        async def one(place: int) -> None:
            try:
                results[place] = await self.aanswer(turn, *calls[place])
            except anyio.get_cancelled_exc_class():
                raise
            except BaseException as error:
                results[place] = error

        if len(calls) == 1:
            return [await self.aanswer(turn, *calls[0])]
        async with anyio.create_task_group() as group:
            for place in range(len(calls)):
                group.start_soon(one, place)
        for result in results:
            if not isinstance(result, Answer):  # None if the tool cancelled itself.
                raise result or asyncio.CancelledError()
        return results

    def _parse(self, name: str, given: Any, fault: str) -> tuple[Function, dict[str, Any]]:
        function = self.by_name.get(name)
        if function is None:
            raise BadArguments(f"there is no such tool. The tools: {', '.join(self.by_name)}")
        if fault:
            raise BadArguments(fault)
        return function, function.parse(given)

    def _failed(self, error: Exception) -> Answer:
        if self._on_error is None or isinstance(error, StoreError):
            raise error
        return Answer(None, self._on_error(error), refused=True)


def as_text(answer: Answer) -> str:
    """The answer as a tool result that holds only text."""
    if answer.refused:
        return answer.note
    value = plain(answer.value)
    try:
        text = value if isinstance(value, str) else pydantic_core.to_json(value).decode()
    except ValueError:
        text = ascii(value)
    return f"{answer.note}\n{text}" if answer.note else text


def as_content(answer: Answer, is_part: Callable[[Any], bool], text_type: str) -> Any:
    """Like `as_text`, but a list of the API's own content parts stays one, with any note ahead."""
    value = plain(answer.value)
    if isinstance(value, list) and value and all(map(is_part, value)):
        return [{"type": text_type, "text": answer.note}, *value] if answer.note else value
    return as_text(answer._replace(value=value))


def by_name(
    proxy: Proxy, functions: Iterable[Any] | Mapping[str, Any], named: tuple[type, ...] = ()
) -> dict[str, Any]:
    """The functions as the model knows them. Those of the `named` classes have their own `name`."""
    if isinstance(functions, Mapping):
        return dict(functions)
    found = {}
    each: Any
    for each in functions:
        name = each.name if issubclass(type(each), named) else _name(proxy, each)
        if name in found:
            raise ValueError(f"two functions are named {name!r}; pass a dict to name them")
        found[name] = each
    return found


def _name(proxy: Proxy, function: Callable[..., Any]) -> str:
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    inner = getattr(inner, "__func__", inner)
    return tool_name(proxy, inner) or str(getattr(inner, "__name__", type(inner).__name__))
