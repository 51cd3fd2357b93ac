"""The parts of an argument that a tool can see, although its stored form leaves them out.

Those are a value's class, where only its content is written, and attributes that are not fields.
Two calls that differ only there may be two actions, or one action whose object has filled a cache
since. Nothing says which, so neither running nor replaying is safe. These parts therefore go into a
request's digests and not into its identity, and the second call is refused as a conflict.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import enum
import functools
import sys
import types
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping, Sequence, Set
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath, PureWindowsPath
from time import struct_time
from typing import Any, NamedTuple, cast
from uuid import UUID

from pydantic import BaseModel, RootModel

from onceward.codec import convert, records, wire
from onceward.codec.paths import Steps
from onceward.codec.structure import ShapeBuilder

_REMEMBERED_CLASSES = 1024
_SCALARS = frozenset({str, int, float, bool, type(None)})
_CONTAINERS = (list, dict, set, deque)
_WITH_STATE = (*_CONTAINERS, str, bytes, int, float, tuple, frozenset, Decimal, date, UUID)
"""The built-in types whose subclasses' attributes count. Those of paths or durations are caches."""
_WITH_PUBLIC_STATE = (time, timedelta, PurePath, bytearray, complex, Fraction, Set)
"""The types whose subclasses' attributes count unless they are private, and so may be caches."""
_MAX_ATTRIBUTE_LEVELS = 4


class UnstoredPart(NamedTuple):
    place: str
    """The way from the argument to the part. It is only ever hashed."""
    content: bytes
    words: str
    """What a message calls the part. It must not reveal a value, and a dict's key counts as one."""


class UnstoredParts(NamedTuple):
    state: list[UnstoredPart]
    """Attributes that are not fields. A value without them is another request."""
    classes: list[UnstoredPart]
    """Classes. A plain value, such as the text of a `StrEnum`, equals an instance of any class."""
    details: list[UnstoredPart]
    """Like `state`, but formats 1 and 2 overlooked these, so their actions match without them."""


def find_unstored(
    value: Any, maker: ShapeBuilder, ignored: Sequence[Steps]
) -> UnstoredParts | None:
    """The unstored parts of a value, or None if it has none.

    The value must have been encoded already, which rules out cycles.
    """
    found = UnstoredParts([], [], [])
    pending = [(value, "", ignored)]
    while pending:
        value, place, ignored = pending.pop()
        kind: Any = type(value)
        if kind is not dict and kind is not list and (kind is OrderedDict or is_custom(kind)):
            _note(found, value, place, maker, ignored)
        for words, content in _details(value, bool(ignored)):
            found.details.append(UnstoredPart(f"{place} {words}", content, words))
        for step, name, item in _children(value):
            below = [steps[1:] for steps in ignored if name in steps[0]]
            if all(below):
                pending.append((item, place + step, below))
    return found if any(found) else None


def _details(value: Any, has_ignored_parts: bool) -> Iterator[tuple[str, bytes]]:
    """What the encoding of this very value leaves out, in words and as bytes to compare."""
    if isinstance(value, time | datetime) and value.utcoffset() is None:
        if zone := value.tzinfo:
            names = (getattr(zone, each, None) for each in ("key", "zone", "_filename"))
            name = next(filter(None, names), type(zone).__name__)
            yield "the zone of a time", _encoded(str(name))
        if value.fold:
            yield "the fold of a time", b"1"
    elif isinstance(value, timedelta) and (finer := getattr(value, "nanoseconds", 0)):
        yield "the nanoseconds of a duration", _encoded(finer)
    elif isinstance(value, struct_time) and value.tm_gmtoff:
        yield "the zone of a time", _encoded(value.tm_gmtoff)
    elif isinstance(value, memoryview) and (value.format, value.ndim) != ("B", 1):
        yield "the layout of a memoryview", _encoded([value.format, value.shape])
    elif isinstance(value, PureWindowsPath) and not isinstance(PurePath(), PureWindowsPath):
        yield "the flavour of a path", b"windows"
    elif isinstance(value, Mapping) and type(value) is not dict and not has_ignored_parts:
        # The mappings of web libraries hold several values for a key, and show one of them.
        shown = list(value.items())
        held = list(dict.items(value)) if isinstance(value, dict) else shown
        if len(dict(shown)) < len(shown):
            yield "the repeated keys of a mapping", _encoded(shown)
        elif any(type(item) is list and item[1:] and item != value[key] for key, item in held):
            yield "the repeated keys of a mapping", _encoded(dict(held))


def _inner_details(value: Any, levels: int = _MAX_ATTRIBUTE_LEVELS) -> list[Any]:
    """What `_encoded` overlooks in an attribute, at any depth.

    An object with no encoding is looked into only if its class says when two are equal. Any other
    is taken for a client or a lock.
    """
    kind: Any = type(value)
    if kind in _SCALARS or not levels or isinstance(value, (type, enum.Enum, *wire.SECRETS)):
        return []
    found: list[Any] = list(_details(value, False))
    is_opaque = _encoded(value) == kind.__name__.encode()
    parts: dict[str, Any] = {}
    if isinstance(value, Mapping):
        parts = {_step(key): item for key, item in value.items()}
    elif isinstance(value, wire.SEQUENCES):
        parts = {str(index): item for index, item in enumerate(value)}
    elif records.is_record(kind):
        parts = {step: item for step, _, item in _children(value)}
        if is_opaque and isinstance(state := records.state(value), dict):
            parts = state
        found += sorted(_unexplained(value).items())
    elif is_opaque and is_custom(kind) and kind.__eq__ is not object.__eq__:
        parts = _held(value)
    for name in sorted(parts):
        below = _inner_details(parts[name], levels - 1)
        if is_opaque or below:
            found.append((name, _encoded(parts[name]), below))
    return found


def _children(value: Any) -> list[tuple[str, Any, Any]]:
    """The parts of a value that may hide something: (way to it, its name in a path, the part)."""
    if records.is_named_tuple(type(value)):
        named = enumerate(zip(value._fields, value, strict=True))
        return [(f"[{n}]", name, item) for n, (name, item) in named if type(item) not in _SCALARS]
    if records.is_record(type(value)):
        state = records.state(value)
        return [("", None, state)] if isinstance(value, RootModel) else _children(state)
    if isinstance(value, Mapping):
        return [
            (f"{side}{_step(key)}", key, part)
            for key, item in value.items()
            for side, part in ((".", item), (":", key))
            if type(part) not in _SCALARS
        ]
    if isinstance(value, wire.SEQUENCES):
        return [
            (f"[{n}]", None, item) for n, item in enumerate(value) if type(item) not in _SCALARS
        ]
    if isinstance(value, Set):
        return [(f"{_encoded(item)!r}", None, item) for item in value if type(item) not in _SCALARS]
    return []


def _step(key: Any) -> str:
    """A dict's key as text that is the same for its equal spellings, such as 7 and "7"."""
    text = str.__str__(key) if isinstance(key, str) else convert.text(key)
    return repr(_encoded(key) if text is None else text)


@functools.lru_cache(maxsize=_REMEMBERED_CLASSES)
def slot_names(kind: type) -> list[str]:
    return [
        name
        for base in filter(is_custom, kind.__mro__)
        for name, slot in vars(base).items()
        if isinstance(slot, types.MemberDescriptorType) and not name.startswith("__")
    ]


@functools.lru_cache(maxsize=_REMEMBERED_CLASSES)
def is_custom(kind: type) -> bool:
    package = str(kind.__module__).partition(".")[0]
    # A class that is made at run time, as by `make_dataclass`, may claim the module that made it.
    if package in ("types", "abc", "enum") or records.is_record(kind):
        return kind is not types.MappingProxyType
    return package not in sys.stdlib_module_names and not package.startswith("pydantic")


def _note(
    found: UnstoredParts, value: Any, place: str, maker: ShapeBuilder, ignored: Sequence[Steps]
) -> None:
    kind = records.origin(type(value))
    is_record, is_member = records.is_record(kind), isinstance(value, enum.Enum)
    # If a hint names the class, the normal form already accounts for it. Leaving its name out of
    # the digest lets the class be renamed or moved.
    settled = kind in maker.hinted and (is_record or is_member or kind not in maker.alternatives)
    if isinstance(value, OrderedDict):
        keys = [key for key in value if not any(key in steps[0] for steps in ignored)]
        found.classes.append(UnstoredPart(place, _encoded(keys), "the order of an OrderedDict"))
    elif not settled:
        name = records.full_name(kind)
        found.classes.append(UnstoredPart(place, name.encode(), f"the class {name}"))
    if is_member:
        return
    held = _unexplained(value) if is_record else _attributes(value)
    if is_record or isinstance(value, _WITH_STATE):
        parts = found.state
    elif isinstance(value, Mapping) and not ignored:
        parts = found.classes  # Its attributes hold its items too, and it still equals its dict.
    elif isinstance(value, _WITH_PUBLIC_STATE):
        parts, held = found.details, {n: held[n] for n in held if not n.startswith("_")}
    else:
        return
    values = _held(value) if held and parts is found.state else {}
    for name, content in held.items():
        if not any(len(steps) == 1 and name in steps[0] for steps in ignored):
            words = f"{kind.__name__}.{name}" if name else f"the items of {kind.__name__}"
            parts.append(UnstoredPart(f"{place}.{name}", content, words))
            if inner := _inner_details(values.get(name)):
                found.details.append(UnstoredPart(f"{place}.{name}", ascii(inner).encode(), words))


def _encoded(value: Any) -> bytes:
    """A client, a lock or a secret cannot be compared, so only its type counts."""
    try:
        return wire.TreeEncoder(canonical=True).encode(value)
    except (wire.NoEncoding, wire.PastLimit):
        return type(value).__name__.encode()


def _attributes(value: Any) -> dict[str, bytes]:
    return {name: _encoded(item) for name, item in _held(value).items()}


def _held(value: Any) -> dict[str, Any]:
    """The attributes that are neither fields, items nor cached properties."""
    kind = type(value)
    held = dict(getattr(value, "__dict__", {}))
    held |= {
        name: getattr(value, name) for name in slot_names(cast(Any, kind)) if hasattr(value, name)
    }
    written: Any = value if isinstance(value, Mapping) else ()
    if isinstance(value, BaseModel):
        held |= getattr(value, "__pydantic_private__", None) or {}
        written = kind.__pydantic_fields__
    elif dataclasses.is_dataclass(kind):
        written = [field.name for field in dataclasses.fields(kind)]
        for base in _CONTAINERS:
            if isinstance(value, base):  # It is written as its fields, without its items.
                held[""] = base(value)
    return {
        name: item
        for name, item in held.items()
        if name not in written
        and not str(name).startswith("__")
        and not isinstance(getattr(kind, str(name), None), functools.cached_property)
    }


def _unexplained(record: Any) -> dict[str, bytes]:
    """The attributes of a record that do not follow from its fields.

    To find them, two fresh records are built from the same fields. An attribute counts if those two
    agree on it and this record differs. One on which they disagree, such as the time of creation,
    would make every retry look different.
    """
    held = _attributes(record)
    for name, declared in getattr(type(record), "__private_attributes__", {}).items():
        factory = declared.default_factory
        if factory is None:
            if held.get(name) == _encoded(declared.default):
                del held[name]
        elif records.is_ever_new(factory):
            held.pop(name, None)
    if not held:
        return held
    first, second = _afresh(record), _afresh(record)
    return {
        name: item for name, item in held.items() if first.get(name) == second.get(name) != item
    }


def _afresh(record: Any) -> dict[str, bytes]:
    kind = type(record)
    with contextlib.suppress(Exception):  # The class's own code runs, and may want more than this.
        state = copy.deepcopy(records.state(record))
        if isinstance(record, BaseModel):
            return _attributes(kind.model_validate(state, by_name=True))
        if isinstance(record, tuple):
            return _attributes(kind(*state))
        taken = [field.name for field in dataclasses.fields(kind) if field.init]
        return _attributes(kind(**{name: state[name] for name in taken}))
    return {}
