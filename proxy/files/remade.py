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
from typing import Any, cast

_OWN = frozenset(
    {"__reduce_ex__", "__setstate__", "__copy__", "__deepcopy__", "__call__", "__get__"}
)


class Remade:
    """Stands for `wrapper`, which `wrap(function)` has made.

    An unpickled one makes that call when it is first used, since its parts may refer back to it,
    and so not be complete before.
    """

    # As a slot, `__call__` is the wrapper itself, so a call passes through no code of this class.
    __slots__ = ("__call__", "__weakref__", "_parts")

    def __init__(self, wrapper: Any, wrap: Callable[[Any], Any], function: Any) -> None:
        object.__setattr__(self, "_parts", (wrapper, wrap, function, _attributes(wrapper)))
        object.__setattr__(self, "__call__", wrapper)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        object.__setattr__(self, "_parts", (None, *state))
        object.__setattr__(self, "__call__", lambda *args, **kwargs: _inner(self)(*args, **kwargs))

    def __getattribute__(self, name: str) -> Any:
        if name in _OWN:
            return object.__getattribute__(self, name)
        wrapper, _, _, changed = object.__getattribute__(self, "_parts")
        if wrapper is None and name in changed:
            return changed[name]
        return getattr(_inner(self), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_inner(self), name, value)

    def __delattr__(self, name: str) -> None:
        delattr(_inner(self), name)

    def __repr__(self) -> str:
        return repr(_inner(self))

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else MethodType(cast("Any", self), instance)

    def __copy__(self) -> Remade:
        return self

    def __deepcopy__(self, memo: object) -> Remade:
        return self  # As for any function.

    def __reduce_ex__(self, protocol: object) -> str | tuple[Any, ...]:
        wrapper = _inner(self)
        _, wrap, function, at_first = object.__getattribute__(self, "_parts")
        name: str = wrapper.__qualname__
        found: object = sys.modules.get(wrapper.__module__)
        for step in name.split("."):
            found = getattr(found, step, None)
        if found is self:  # `wrap` was used as a decorator, so the name is ours.
            return name
        now = _attributes(wrapper)
        changed = {k: v for k, v in now.items() if k not in at_first or at_first[k] is not v}
        return object.__new__, (Remade,), (wrap, picklable(function), changed)


class _Method:
    def __init__(self, method: MethodType) -> None:
        self._parts = method.__func__, method.__self__

    def __reduce__(self) -> tuple[Any, ...]:
        return _bind, self._parts


def _bind(function: Callable[..., Any], instance: object) -> MethodType:
    return MethodType(function, instance)


def picklable(function: Any) -> Any:
    """A method is stored as its name. After `self.pay = wrap(self.pay)`, that is the wrapper's."""
    attributes = getattr(function.__self__, "__dict__", ()) if type(function) is MethodType else ()
    is_hidden = isinstance(attributes, dict) and function.__name__ in attributes
    return _Method(function) if is_hidden else function


def _inner(remade: Remade) -> Any:
    wrapper, wrap, function, changed = object.__getattribute__(remade, "_parts")
    if wrapper is None:
        wrapper = wrap(function)
        at_first = _attributes(wrapper)
        for name, value in changed.items():
            setattr(wrapper, name, value)
        object.__setattr__(remade, "_parts", (wrapper, wrap, function, at_first))
        object.__setattr__(remade, "__call__", wrapper)
    return wrapper


def _attributes(function: Any) -> dict[str, Any]:
    named = {name: getattr(function, name) for name in functools.WRAPPER_ASSIGNMENTS}
    return {**named, **vars(function)}
