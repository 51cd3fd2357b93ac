"""A wrapper function that plain `pickle` can take.

`pickle` stores a function as its name, and a wrapper has the name of the function inside it. No
real function can ask to be stored otherwise, so an object stands in for the wrapper. Frameworks
inspect their tools closely, so it passes for that function in all else, `isinstance` included.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from types import MethodType
from typing import Any

_OWN = frozenset({"__reduce_ex__", "__deepcopy__", "__call__", "__get__"})


class Remade:
    """Stands for `wrapper`, which `wrap(function)` has made, and is unpickled by that call."""

    __slots__ = ("__weakref__", "_parts")

    def __init__(self, wrapper: Any, wrap: Callable[[Any], Any], function: Any) -> None:
        object.__setattr__(self, "_parts", (wrapper, wrap, function, _attributes(wrapper)))

    def __getattribute__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name in _OWN else getattr(_inner(self), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_inner(self), name, value)

    def __delattr__(self, name: str) -> None:
        delattr(_inner(self), name)

    def __repr__(self) -> str:
        return repr(_inner(self))

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return _inner(self)(*args, **kwargs)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __deepcopy__(self, memo: object) -> Remade:
        return self  # As for any function.

    def __reduce_ex__(self, protocol: object) -> str | tuple[Any, ...]:
        wrapper, wrap, function, at_first = object.__getattribute__(self, "_parts")
        name: str = wrapper.__qualname__
        found: object = sys.modules.get(wrapper.__module__)
        for step in name.split("."):
            found = getattr(found, step, None)
        if found is self:  # `wrap` was used as a decorator, so the name is ours.
            return name
        now = _attributes(wrapper)
        changed = {k: v for k, v in now.items() if k not in at_first or at_first[k] is not v}
        return wrap, (function,), (None, changed)


def _inner(remade: Remade) -> Any:
    return object.__getattribute__(remade, "_parts")[0]


def _attributes(function: Any) -> dict[str, Any]:
    named = {name: getattr(function, name) for name in functools.WRAPPER_ASSIGNMENTS}
    return {**named, **vars(function)}
