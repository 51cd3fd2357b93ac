"""What adapters need to know of a tool's name, parameters and result."""

from __future__ import annotations

import difflib
import inspect
import types
import typing
import warnings
from collections.abc import Callable, Collection
from typing import Any

import pydantic_core

from onceward.turns import Stored

NEAR_MISS_RATIO = 0.85
"""How alike two names must be, by `difflib`, for one to pass as a misspelling of the other."""


def annotated_as(kind: type) -> Callable[[inspect.Parameter], bool]:
    """Picks out the parameters that take a framework's context."""

    def takes(parameter: inspect.Parameter) -> bool:
        hint = parameter.annotation
        if typing.get_origin(hint) is typing.Annotated:
            hint = typing.get_args(hint)[0]
        is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
        classes = (
            typing.get_origin(h) or h for h in (typing.get_args(hint) if is_union else [hint])
        )
        return any(isinstance(each, type) and issubclass(each, kind) for each in classes)

    return takes


def plain(value: Any, *, exclude_none: bool = False) -> Any:
    """A result as JSON data, or failing that as text: the effect has happened regardless."""
    try:
        return pydantic_core.to_jsonable_python(
            value, fallback=str, bytes_mode="base64", exclude_none=exclude_none
        )
    except ValueError:
        return str(value)


def stored_plain(value: Any) -> Stored:
    """An undecorated tool's result, stored as JSON data. `not_sent_result` sees the original."""
    return Stored(value, plain(value))


def as_returned(value: Any) -> Any:
    """What the tool returned, if it has just run. A replay's value is left as it is."""
    return value.value if isinstance(value, Stored) else value


def warn_of_near_misses(named: Collection[str], offered: Collection[str]) -> None:
    """A name in `tools` may be meant for another agent, so only a likely slip is reported."""
    others = [each for each in offered if each not in named]
    for name in (each for each in named if each not in offered):
        prefixed = [each for each in others if each.endswith(f"_{name}")]
        if close := prefixed or difflib.get_close_matches(name, others, 1, NEAR_MISS_RATIO):
            warnings.warn(
                f"tools names {name!r}, which the agent lacks; did you mean {close[0]!r}?",
                stacklevel=3,
            )
