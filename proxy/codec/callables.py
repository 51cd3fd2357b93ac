"""What a callable is made of: which definition it comes from, and what it carries along."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Iterator
from types import FunctionType, MethodType
from typing import Any

from onceward.codec import hints

_MAX_LAYERS = 100


def layers(fn: Any) -> Iterator[Any]:
    """The callable, and then each one that it wraps, binds or partly applies."""
    for _ in range(_MAX_LAYERS):
        if fn is None:
            return
        yield fn
        if isinstance(fn, MethodType):
            fn = fn.__func__
        elif isinstance(fn, functools.partial):
            fn = fn.func
        else:
            fn = getattr(fn, "__wrapped__", None)


def closed_over(function: FunctionType) -> dict[str, Any]:
    """The variables of enclosing functions that this one uses, if they have a value yet."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            found[name] = cell.cell_contents
    return found


def defined_as(fn: Any) -> str:
    """The module and the qualified name of the definition."""
    source = hints.definition(fn)
    named = source if hasattr(source, "__qualname__") else type(source)
    return f"{getattr(named, '__module__', None)}.{named.__qualname__}"


def has_same_definition(one: Any, other: Any) -> bool:
    """Whether both come from one `def`, which may have been edited and run again in between."""
    return _origin(one) == _origin(other)


def _origin(fn: Any) -> tuple[Any, ...]:
    source = hints.definition(fn)
    if not isinstance(source, FunctionType):
        return (defined_as(fn),)
    code = source.__code__
    if code.co_name == "<lambda>":  # All of a module's lambdas have one name.
        return defined_as(fn), code.co_code, code.co_names, code.co_varnames
    if code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
        # So have the wrappers of a decorator that does not use `functools.wraps`.
        inner = filter(inspect.isroutine, closed_over(source).values())
        return defined_as(fn), *map(defined_as, inner)
    return (defined_as(fn),)


def carries_state(fn: Any) -> bool:
    """Whether another callable from the same definition could act for somebody else.

    That is so for a closure, a bound method, a partial and an object that can be called, and for a
    function that captures an object as a parameter's default.
    """
    return any(not isinstance(each, FunctionType) or _captures(each) for each in layers(fn))


def _captures(function: FunctionType) -> bool:
    defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    # A plain default is stored with the request, so a call that is made again gets the same one.
    plain = (str, bytes, int, float, tuple, type(None))
    return bool(function.__closure__) or not all(isinstance(each, plain) for each in defaults)
