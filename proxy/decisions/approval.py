"""A tool's `approval=` option: whether a call needs a person's approval."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any

from onceward.codec import hints

Arguments = Callable[[tuple[Any, ...], Mapping[str, Any]], Any]

_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_OPEN = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def approval_test(approval: object, function: Callable[..., Any], tool: str) -> Arguments | None:
    """A function of a call's positional and keyword arguments, or None if no call needs approval.

    The user's predicate gets the arguments that it names, with the tool's defaults filled in.
    Raises TypeError if it could not be called that way.
    """
    if approval is None or isinstance(approval, bool):
        return (lambda args, kwargs: True) if approval else None
    if not callable(approval):
        raise TypeError(f"{tool}: approval takes True, or a function of the tool's arguments")
    signature = hints.signature(function)
    offered, wanted = signature.parameters, inspect.signature(approval).parameters
    extras = next((p.name for p in offered.values() if p.kind is p.VAR_KEYWORD), None)
    for each in wanted.values():
        if each.kind is each.POSITIONAL_ONLY:
            raise TypeError(f"{tool}: approval must take '{each.name}' by its name")
        required = each.kind not in _OPEN and each.default is each.empty
        if required and each.name not in offered and extras is None:
            raise TypeError(
                f"{tool}: approval takes '{each.name}', which is not one of the tool's parameters "
                f"({', '.join(offered)})"
            )
    named = {each.name for each in wanted.values() if each.kind in _BY_NAME}
    kinds = {each.kind for each in wanted.values()}
    if Parameter.VAR_POSITIONAL in kinds and Parameter.VAR_KEYWORD not in kinds:
        raise TypeError(f"{tool}: approval gets the arguments by name, so it cannot take *args")

    def test(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Any:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        given = dict(bound.arguments)
        if extras is not None:
            given = given.pop(extras) | given
        if Parameter.VAR_KEYWORD not in kinds:
            given = {name: value for name, value in given.items() if name in named}
        return approval(**given)

    return test
