"""A tool's `undo=` option: checking it, and the function that its undoings run."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any, NamedTuple

from onceward.codec import Parameters, hints
from onceward.model.workflow.declare import TOOL_ATTRIBUTE

RESULT = "result"


class Undo(NamedTuple):
    function: Callable[..., Any]
    names: tuple[str, ...]
    """The tool's arguments that it takes, and perhaps `result`."""
    required: tuple[str, ...]
    """Those of them for which it has no default."""
    takes_all: bool
    """Whether it has `**kwargs`, which gets every stored argument and the result."""
    options: dict[str, Any]
    """How its doubts are settled. Only a decorated function declares that."""


def checked(undo: Any, given: Parameters, tool: str) -> Undo:
    """Raises TypeError if an undoing could not call it. By then it would be too late to say so.

    A decorated function is run bare. Its own key would make it undo only the first action with
    that key, so the undoing lends it an identity, and takes over its ways out of doubt.
    """
    options: dict[str, Any] = {}
    if (governed := getattr(undo, TOOL_ATTRIBUTE, None)) and not inspect.ismethod(undo):
        if governed.approval:
            raise TypeError(f"{tool}: an undoing asks nobody, so undo cannot need an approval")
        kept = "idempotent", "reconcile", "not_sent_result", "lands_within"
        options = {name: getattr(governed, name) for name in kept}
        options |= {"not_sent": (*governed.not_sent, *governed.not_sent_if)}
        options |= {"wait": governed.wait_s}
        undo = governed.function
    try:
        wanted = hints.signature(undo).parameters
    except (TypeError, ValueError):
        raise TypeError(
            f"{tool}: undo takes a function of the tool's arguments and its result, not {undo!r}"
        ) from None
    if any(is_kind(inspect.unwrap(undo)) for is_kind in _GENERATORS):
        raise TypeError(f"{tool}: undo is a generator, so calling it would do nothing")
    names = tuple([each.name for each in wanted.values() if _is_taken(each, given, tool)])
    takes_all = any(each.kind is each.VAR_KEYWORD for each in wanted.values())
    required = tuple([name for name in names if wanted[name].default is Parameter.empty])
    return Undo(undo, names, required, takes_all, options)


_GENERATORS = inspect.isgeneratorfunction, inspect.isasyncgenfunction


def _is_taken(wanted: Parameter, given: Parameters, tool: str) -> bool:
    name, asks = wanted.name, f"{tool}: undo asks for '{wanted.name}'"
    if wanted.kind is wanted.VAR_KEYWORD:
        return False
    if wanted.kind in (wanted.POSITIONAL_ONLY, wanted.VAR_POSITIONAL):
        raise TypeError(f"{asks} by position, but it gets its arguments by name")
    if name == RESULT:
        if given.declares(name):
            raise TypeError(f"{asks}, which could be the tool's argument or its result; rename one")
        return True
    if given.declares(name) and not given.is_stored_whole(name):
        raise TypeError(
            f"{asks}, which is ignored or is an instance, and so is not stored. An undoing may run "
            "in another process, where it has only the stored arguments and the result"
        )
    if given.declares(name) or given.is_extra(name):
        return True
    if wanted.default is wanted.empty:
        raise TypeError(f"{asks}, which is neither 'result' nor one of the tool's parameters")
    return False


def in_order_of(function: Callable[..., Any], reconcile: Callable[..., Any]) -> Callable[..., Any]:
    """A `reconcile` may have its own names for the function's parameters."""
    signature = hints.signature(function)
    if inspect.signature(reconcile).parameters.keys() >= signature.parameters.keys():
        return reconcile

    def by_position(**given: Any) -> Any:
        bound = signature.bind(**given)
        return reconcile(*bound.args, **bound.kwargs)

    return by_position


def as_tool(function: Callable[..., Any], is_async: bool) -> Callable[..., Any]:
    """The body of an undoing, or its `reconcile`.

    `undoes` is its key, and `request` is stored for people to read. `given` is rebuilt from the
    undone action for each attempt.
    """

    def blocking(undoes: str, request: Any, given: Mapping[str, Any]) -> Any:
        return function(**given)

    async def awaited(undoes: str, request: Any, given: Mapping[str, Any]) -> Any:
        return await function(**given)

    return awaited if is_async else blocking
