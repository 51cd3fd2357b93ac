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

    The user's predicate gets the arguments that it names, with the tool's defaults filled in. One
    that names none of them gets them all, in order.
    Raises TypeError if it could not be called that way.
    """
    if approval is None or isinstance(approval, bool):
        return (lambda args, kwargs: True) if approval else None
    if not callable(approval):
        raise TypeError(f"{tool}: approval takes True, or a function of the tool's arguments")
    signature = hints.signature(function)
    offered, wanted = signature.parameters, inspect.signature(approval).parameters
    extras = next((p.name for p in offered.values() if p.kind is p.VAR_KEYWORD), None)
    if _goes_by_position(offered, wanted):
        return lambda args, kwargs: approval(*_bound(signature, args, kwargs).values())
    for each in wanted.values():
        required = each.kind not in _OPEN and each.default is each.empty
        unknown = each.name not in offered and extras is None
        if required and (unknown or each.kind is each.POSITIONAL_ONLY):
            raise TypeError(
                f"{tool}: approval takes '{each.name}', which is not one of the tool's parameters "
                f"({', '.join(offered)}) or cannot be passed by name"
            )
    named = {each.name for each in wanted.values() if each.kind in _BY_NAME}
    kinds = {each.kind for each in wanted.values()}
    if Parameter.VAR_POSITIONAL in kinds and Parameter.VAR_KEYWORD not in kinds:
        raise TypeError(f"{tool}: approval gets these arguments by name, so it cannot take *args")

    def test(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Any:
        given = _bound(signature, args, kwargs)
        if extras is not None:
            given = given.pop(extras) | given
        if Parameter.VAR_KEYWORD not in kinds:
            given = {name: value for name, value in given.items() if name in named}
        return approval(**given)

    return test


def _goes_by_position(offered: Mapping[str, Parameter], wanted: Mapping[str, Parameter]) -> bool:
    """As for `lambda o, c:` or `lambda *_:`, on a tool with a fixed list of parameters."""
    kinds = [each.kind for each in wanted.values()]
    if not wanted or wanted.keys() & offered.keys() or max(kinds) > Parameter.VAR_POSITIONAL:
        return False
    if any(each.kind in _OPEN for each in offered.values()):
        return False
    return len(wanted) == len(offered) or kinds == [Parameter.VAR_POSITIONAL]


def _bound(
    signature: inspect.Signature, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    bound = signature.bind(*args, **kwargs)
    bound.apply_defaults()
    return dict(bound.arguments)
