"""Stores a `ToolFailed` as data, and rebuilds it for a replay.

Rebuilding imports no module and calls no constructor, so a stored failure cannot run code.
"""

from __future__ import annotations

import contextlib
import functools
import types
import weakref
from typing import Any

import orjson

from onceward.codec import records, wire
from onceward.errors import ToolFailed

MAX_PART_BYTES = 2**20
"""A longer message is cut, and a larger attribute is left out.

A class of this package whose attributes are its whole point allows more in `_attribute_bytes`.
"""
MAX_ATTRIBUTES = 64

_raised_here: weakref.WeakValueDictionary[tuple[str, str], type[ToolFailed]] = (
    weakref.WeakValueDictionary()
)
"""The classes that this process has stored. A function may define several under one name."""


def encode_failure(error: ToolFailed) -> bytes:
    """The error's class names, message and plain-data attributes. This never raises."""
    kind = type(error)
    lineage = [
        (str(each.__module__), each.__qualname__)
        for each in kind.__mro__
        if issubclass(each, ToolFailed) and each is not ToolFailed
    ]
    if lineage and not _is_stand_in(kind):
        _raised_here[lineage[0]] = kind
    try:
        message = str(error)[:MAX_PART_BYTES]
    except Exception:
        message = kind.__name__
    stored = {
        "type": kind.__name__,
        "message": message,
        "classes": lineage,
    }
    attributes = {}
    limit = getattr(kind, "_attribute_bytes", MAX_PART_BYTES)
    for name in _attribute_names(error)[:MAX_ATTRIBUTES]:
        with contextlib.suppress(Exception):
            attributes[name] = _part(getattr(error, name), limit)
    trees = {name: _part(value, wire.MAX_BYTES, tuples=False) for name, value in stored.items()}
    with contextlib.suppress(Exception):
        if error.args != (message,):
            trees["args"] = _part(list(error.args))
    return orjson.dumps(trees | {"attributes": attributes})


def _part(value: Any, limit: int = MAX_PART_BYTES, tuples: bool = True) -> orjson.Fragment:
    written = wire.TreeEncoder(canonical=False, tuples=tuples).encode(value)
    if len(written) > limit or b'{"$secret"' in written:
        raise ValueError
    return orjson.Fragment(written)


def _attribute_names(error: ToolFailed) -> list[str]:
    slots = [
        name
        for kind in type(error).__mro__
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType)
    ]
    return [
        name
        for name in (*vars(error), *slots)
        if type(name) is str
        and name.isidentifier()
        and (name == "__notes__" or not name.startswith("__"))
    ]


def decode_failure(payload: bytes) -> ToolFailed:
    """The stored error, as an instance of its own class if this process has loaded that.

    Otherwise a stand-in class is made, with the same name and the nearest base that is loaded, so
    that `except` clauses still match.
    """
    stored = wire.load(payload, names=False, lenient=True)
    lineage = [tuple(each) for each in stored["classes"]]
    loaded = [*map(_loaded, lineage), ToolFailed]
    if loaded[0] is not None:
        with contextlib.suppress(Exception):
            error = _instance(loaded[0], stored)
            if str(error) == stored["message"]:
                return error
    module, qualname = lineage[0] if lineage else (ToolFailed.__module__, stored["type"])

    def stand_in(base: Any) -> ToolFailed:
        error = _instance(_stand_in(base, stored["type"], module, qualname), stored)
        vars(error)["__stored__"] = (stored["message"], payload)
        return error

    for base in filter(None, loaded[:-1]):
        with contextlib.suppress(Exception):  # A class may refuse to be derived from.
            return stand_in(base)
    return stand_in(ToolFailed)


def _loaded(names: tuple[str, str]) -> type[ToolFailed] | None:
    module, qualname = names
    if (kind := _raised_here.get(names)) is not None:
        return kind
    alike = [
        each
        for each in dict.fromkeys(records.subclasses(ToolFailed))
        if each.__qualname__ == qualname and not _is_stand_in(each)
    ]
    # The class may have moved to another module. Accept that if no other class has its name.
    moved = alike[0] if len(alike) == 1 else None
    return next((each for each in alike if each.__module__ == module), moved)


def _instance(kind: type[ToolFailed], stored: dict[str, Any]) -> ToolFailed:
    native: Any = kind
    while native.__module__ != "builtins":
        native = native.__base__
    error: ToolFailed = native.__new__(kind)
    object.__setattr__(error, "args", tuple(stored.get("args", [stored["message"]])))
    for name, value in stored["attributes"].items():
        with contextlib.suppress(Exception):
            if value is not None or not hasattr(native, name):
                object.__setattr__(error, name, value)
    return error


def _is_stand_in(kind: type) -> bool:
    return "__stand_in__" in vars(kind)


@functools.lru_cache(maxsize=256)
def _stand_in(base: Any, name: str, module: str, qualname: str) -> type[ToolFailed]:
    namespace = {
        "__module__": module,
        "__qualname__": qualname,
        "__stand_in__": True,
        "__str__": lambda self: self.__stored__[0],
        "__reduce__": lambda self: (decode_failure, (self.__stored__[1],)),
    }
    return types.new_class(name, (base,), exec_body=lambda body: body.update(namespace))
