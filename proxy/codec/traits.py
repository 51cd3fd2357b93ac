"""The plain values that an instance or a closure holds, such as a shop's name.

They show when two callers of one tool are plainly different. They stay in memory, and no part of
them is stored or logged.
"""

from __future__ import annotations

import contextlib
import enum
import functools
import inspect
import itertools
import weakref
from collections import OrderedDict
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import PurePath
from types import FunctionType, SimpleNamespace
from typing import Any, NamedTuple
from uuid import UUID

from pydantic import AnyUrl

from onceward.codec import callables, records
from onceward.codec.unstored import is_custom, slot_names

MAX_DEPTH_LEVELS = 3
"""Enough for `self.client.account.id`."""
MAX_ATTRIBUTES = 64
MAX_TRAITS = 256
REMEMBERED_INSTANCES = 4096

_PLAIN = (str, int, enum.Enum, UUID, PurePath, Decimal, AnyUrl)
"""Floats, times and lists are left out: they mostly say when an object was made or what it did."""


class Trait(NamedTuple):
    value: Any
    holder: Callable[[], object] | None
    """Gives the object that has the value, or None once that is gone."""


Traits = Mapping[str, Trait]
"""By dotted path."""

_first_seen: OrderedDict[int, tuple[weakref.ref[Any], Traits]] = OrderedDict()


def of_instance(instance: Any, name: str) -> Traits:
    """The traits that it had when a tool first saw it, before its calls changed any counter."""
    known = _first_seen.get(id(instance))
    if known and known[0]() is instance:
        return known[1]
    found: dict[str, Trait] = {}
    kind = instance if isinstance(instance, type) else type(instance)
    inherited = {
        attribute: value
        for base in reversed(kind.__mro__[:-1])
        for attribute, value in vars(base).items()
        if _is_plain(value) and not attribute.startswith("__")
    }
    own = {} if kind is instance else _attributes(instance)
    holder = _reference(instance)
    _collect(found, f"{name}.", own | inherited | own, holder, 1)
    class_path = name if kind is instance else f"{name}.__class__"
    found[f"{class_path}.__name__"] = Trait(kind.__name__, None)
    if isinstance(holder, weakref.ref):
        _first_seen[id(instance)] = holder, found
        if len(_first_seen) > REMEMBERED_INSTANCES:
            _first_seen.popitem(last=False)
    return found


def of_function(fn: Any) -> Traits:
    """The traits of what a closure has captured, or a partial has fixed."""
    found: dict[str, Trait] = {}
    for layer in callables.layers(fn):
        if isinstance(layer, FunctionType):
            _collect(found, "", callables.closed_over(layer), None, 1)
        elif isinstance(layer, functools.partial):
            with contextlib.suppress(TypeError, ValueError):
                names = inspect.signature(layer.func).parameters
                _collect(found, "", dict(zip(names, layer.args, strict=False)), None, 1)
    return found


def differences(one: Traits, other: Traits) -> list[str]:
    """The paths at which both have a value, and not the same. One object differs from no other."""
    return [
        path
        for path, ours in one.items()
        if (theirs := other.get(path))
        and ours.value != theirs.value
        and not _is_one_object(ours, theirs)
    ]


def _is_one_object(one: Trait, other: Trait) -> bool:
    holder = one.holder() if one.holder else None
    return holder is not None and other.holder is not None and holder is other.holder()


def _collect(
    found: dict[str, Trait],
    prefix: str,
    attributes: Mapping[str, Any],
    holder: Callable[[], object] | None,
    depth: int,
) -> None:
    named = list(itertools.islice(attributes.items(), MAX_ATTRIBUTES))
    found.update({prefix + name: Trait(each, holder) for name, each in named if _is_plain(each)})
    for name, value in named if depth < MAX_DEPTH_LEVELS else ():
        if len(found) < MAX_TRAITS and not _is_plain(value) and (inner := _public_parts(value)):
            _collect(found, f"{prefix}{name}.", inner, _reference(value), depth + 1)


def _is_plain(value: Any) -> bool:
    # `isinstance` would ask the value for its class, which wakes a lazy proxy object.
    if type(value) in (tuple, frozenset):
        return all(issubclass(type(each), _PLAIN) for each in value)
    return issubclass(type(value), _PLAIN)


def _public_parts(value: Any) -> dict[str, Any]:
    """The attributes of a settings object or a client, or the items of a dict of plain values."""
    kind: Any = type(value)
    if kind is dict:
        parts = dict(value) if len(value) <= MAX_ATTRIBUTES else {}
        parts = parts if all(each is None or _is_plain(each) for each in parts.values()) else {}
    elif kind is SimpleNamespace or (
        not issubclass(kind, type | FunctionType)
        and kind.__module__ != "builtins"
        and is_custom(kind)
    ):
        parts = _attributes(value)
    else:
        parts = {}
    return {name: each for name, each in parts.items() if type(name) is str and name[:1] != "_"}


def _attributes(value: Any) -> dict[str, Any]:
    held: dict[str, Any] = {}
    kind: Any = type(value)
    with contextlib.suppress(Exception):  # The object's own code may run.
        if records.is_named_tuple(kind):
            return dict(value._asdict())
        held |= getattr(value, "__dict__", {})
        held |= {name: getattr(value, name, None) for name in slot_names(kind)}
        held |= records.private_state(value)
    return held


def _reference(value: Any) -> Callable[[], object]:
    try:
        return weakref.ref(value)
    except TypeError:
        return lambda: value
