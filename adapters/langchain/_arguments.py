"""Tells the arguments that a model wrote from those that LangChain and LangGraph inject."""

from __future__ import annotations

import contextlib
import inspect
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

from langchain_core.callbacks.base import BaseCallbackManager
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool, InjectedToolArg
from langchain_core.tools.base import get_all_basemodel_annotations
from langgraph.prebuilt import ToolRuntime

from onceward.adapters._shared.schema import Schema

_INJECTED_BY_NAME = ("callbacks", "run_manager", "runtime")
_CONTEXT_TYPES = (InjectedToolArg, ToolRuntime, BaseCallbackManager)


def _is_context(hint: Any) -> bool:
    origin = typing.get_origin(hint)
    if origin in (Annotated, typing.Union, types.UnionType):
        return any(map(_is_context, typing.get_args(hint)))
    kind = origin or hint
    return (
        kind is RunnableConfig
        or isinstance(kind, InjectedToolArg)
        or (isinstance(kind, type) and issubclass(kind, _CONTEXT_TYPES))
    )


def _hints(function: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    """Each is resolved alone, since one that names a local class must not hide the others."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return
    scope = getattr(inspect.unwrap(getattr(function, "func", function)), "__globals__", {})
    for name, parameter in parameters.items():
        alone = types.SimpleNamespace(__annotations__={name: parameter.annotation})
        with contextlib.suppress(NameError, TypeError, AttributeError, SyntaxError):
            yield name, typing.get_type_hints(alone, scope, include_extras=True)[name]


@dataclass(frozen=True)
class Context:
    """Picks out the injected parameters. Equal ones share the proxy's cached answer."""

    names: frozenset[str] = frozenset()
    """What only a tool's schema marks as injected, and not the hints of its function."""

    def __call__(self, parameter: inspect.Parameter) -> bool:
        name, hint = parameter.name, parameter.annotation
        if name in self.names or _is_context(hint):
            return True
        # A tool that another tool calls may well take `runtime: str`.
        untyped = hint in (parameter.empty, Any) or isinstance(hint, str)
        return name in _INJECTED_BY_NAME and (untyped or "Callback" in str(hint))


class Arguments:
    """What LangChain passes to a tool's `_run`, once it has validated the model's arguments."""

    def __init__(self, tool: BaseTool, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.args = args
        self.kwargs = kwargs
        self._tool = tool

    @cached_property
    def _injected(self) -> frozenset[str]:
        """Those that LangGraph adds to the model's, before validation."""
        schema = self._tool.args_schema
        hints = get_all_basemodel_annotations(schema) if isinstance(schema, type) else {}
        runtimes = (name for name, value in self.kwargs.items() if isinstance(value, ToolRuntime))
        marked = (name for name, hint in hints.items() if _is_context(hint))
        return frozenset([*marked, *runtimes, *self._hinted])

    @cached_property
    def _hinted(self) -> frozenset[str]:
        """Those that the tool's own function marks as injected, which its schema may leave out."""
        names = ("func", "coroutine") if hasattr(self._tool, "func") else ("_run", "_arun")
        bodies = filter(None, (getattr(self._tool, name, None) for name in names))
        return frozenset(
            name for each in bodies for name, hint in _hints(each) if _is_context(hint)
        )

    @cached_property
    def _added(self) -> set[str]:
        """Those that LangChain adds after validation."""
        names = {"run_manager"}
        for method in (self._tool._run, self._tool._arun):
            with contextlib.suppress(NameError, TypeError):  # Then LangChain adds none either.
                hints = typing.get_type_hints(method)
                names.update(name for name, hint in hints.items() if hint is RunnableConfig)
        return names

    def context(self) -> Context:
        return Context(self._injected - self._hinted)

    def request(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """For a tool with these options in `tools`. Raises `BadArguments`."""
        named = dict(zip(self._tool.args, self.args, strict=False)) if self.args else {}
        context = self._injected | self._added
        named |= {name: value for name, value in self.kwargs.items() if name not in context}
        if not isinstance(self._tool.args_schema, dict):
            return named
        # LangChain passes on whatever it is given for a JSON schema, as MCP tools have.
        schema = Schema(self._tool.args_schema)
        mended = schema.checked(named)
        self.kwargs = self.kwargs | {name: mended[name] for name in mended if name in self.kwargs}
        return schema.tool_request(mended, options)
