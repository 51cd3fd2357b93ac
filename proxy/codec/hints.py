"""Resolves a function's annotations to types.

They are resolved one at a time, so that one bad annotation does not spoil the rest, and as late as
possible, so that they may name classes that are defined further down.
"""

from __future__ import annotations

import functools
import inspect
import re
import sys
import types
import typing
from collections.abc import Awaitable, Coroutine, Iterable, Iterator
from typing import Any

_NAME = re.compile(r"[^\W\d]\w*")
_MAX_UNKNOWN_NAMES = 16

NO_HINT = inspect.Parameter.empty


def signature(fn: Any) -> inspect.Signature:
    """The signature, with annotations left unevaluated where they cannot be evaluated yet."""
    if isinstance(fn, staticmethod | classmethod):
        fn = fn.__func__
    if sys.version_info >= (3, 14):
        import annotationlib

        return inspect.signature(fn, annotation_format=annotationlib.Format.FORWARDREF)
    return inspect.signature(fn)


def definition(fn: Any) -> Any:
    """The function whose source holds the annotations of the callable `fn`."""
    while True:
        fn = inspect.unwrap(fn)
        if isinstance(fn, functools.partial):
            fn = fn.func
        elif isinstance(fn, types.MethodType | staticmethod | classmethod):
            fn = fn.__func__
        else:
            method = fn.__init__ if isinstance(fn, type) else type(fn).__call__  # type: ignore[misc]
            if not isinstance(method, types.FunctionType):
                return fn
            fn = method


def class_annotations(kind: type) -> dict[str, Any]:
    """The annotations in the body of this very class."""
    if sys.version_info >= (3, 14):
        import annotationlib

        return annotationlib.get_annotations(kind, format=annotationlib.Format.FORWARDREF)
    return inspect.get_annotations(kind)


def resolve(annotation: Any, module: dict[str, Any], local: dict[str, Any]) -> Any:
    """The annotation as a type, with `Any` for unknown names; or unchanged if that fails."""
    if annotation is NO_HINT or type(annotation) is type:
        return annotation
    holder = types.SimpleNamespace(__annotations__={"it": annotation})
    unknown: dict[str, Any] = {}
    while len(unknown) < _MAX_UNKNOWN_NAMES:
        try:
            hint = typing.get_type_hints(holder, module, local | unknown, include_extras=True)["it"]
        except NameError as error:
            if not error.name or error.name in unknown:
                break
            unknown[error.name] = Any
        except Exception:  # An annotation is any expression, and Python never evaluates this one.
            break
        else:
            return annotation if unknown and hint is Any else hint
    return annotation


def _defining_frames(function: Any) -> Iterator[types.FrameType]:
    """The running functions and class bodies that enclose the definition, innermost first."""
    qualname = getattr(function, "__qualname__", "")
    frame = inspect.currentframe() if "." in qualname else None
    while frame is not None:
        if frame.f_globals is getattr(function, "__globals__", None) and qualname.startswith(
            frame.f_code.co_qualname + "."
        ):
            yield frame
        frame = frame.f_back


def _local_types(function: Any, annotations: Iterable[Any]) -> dict[str, Any]:
    """The local variables of enclosing functions that quoted annotations name.

    Only those are taken, so that a tool does not keep the others alive.
    """
    frames = list(_defining_frames(function))
    found: dict[str, Any] = {}
    pending = list(annotations) if frames else []
    seen: set[type] = set()
    while pending:
        hint = pending.pop()
        text = hint.__forward_arg__ if isinstance(hint, typing.ForwardRef) else hint
        if isinstance(text, str):
            for name in _NAME.findall(text):
                frame = next((each for each in frames if _binds(each, name)), None)
                if frame is not None and name not in found:
                    found[name] = frame.f_locals[name]
                    pending.append(found[name])
        elif isinstance(hint, type):
            if "<locals>" in hint.__qualname__ and hint not in seen:
                seen.add(hint)
                pending += [*class_annotations(hint).values(), *hint.__bases__]
        elif typing.get_origin(hint) is typing.Annotated:
            pending.append(hint.__origin__)
        elif typing.get_origin(hint) not in (None, typing.Literal):
            pending += [typing.get_origin(hint), *typing.get_args(hint)]
    return found


def _binds(frame: types.FrameType, name: str) -> bool:
    code = frame.f_code
    # Before Python 3.13, reading `f_locals` pins every variable until the function returns.
    if code.co_flags & inspect.CO_OPTIMIZED and name not in (
        code.co_varnames + code.co_cellvars + code.co_freevars
    ):
        return False
    if name not in frame.f_locals:
        return False
    # A method or a string that happens to share a type's name is not what an annotation means.
    value = frame.f_locals[name]
    return (
        isinstance(value, type | types.ModuleType)
        or typing.get_origin(value) is not None
        or type(value).__module__ in ("typing", "typing_extensions")
    )


class HintNamespace:
    """The names that a function's annotations can see. Make it while the function is decorated."""

    def __init__(self, fn: Any, annotations: Iterable[Any]) -> None:
        function = definition(fn)
        self._module: dict[str, Any] = getattr(function, "__globals__", {})
        self.local = _local_types(function, annotations)

    def resolve(self, annotation: Any) -> Any:
        return resolve(annotation, self._module, self.local)


def awaited(hint: Any) -> Any:
    """What awaiting a value of this type gives, or the type itself if it is not awaitable."""
    if typing.get_origin(hint) in (Awaitable, Coroutine) and typing.get_args(hint):
        return typing.get_args(hint)[-1]
    return hint


def parts(hint: Any) -> list[Any]:
    """The hint and all that it is made of, such as the members of a union."""
    found = [hint]
    for each in found:
        found += typing.get_args(each)
    return found


def of_field(kind: Any, name: str) -> Any:
    """The hint of a class's field, or None if it has none that can be read."""
    try:
        return typing.get_type_hints(kind).get(name) if isinstance(kind, type) else None
    except (NameError, TypeError):
        return None
