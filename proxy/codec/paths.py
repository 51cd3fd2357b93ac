"""Dotted paths such as "request.order", which name a part of an argument."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel, RootModel

from onceward.codec import records, shapes, structure, wire
from onceward.codec.shapes import Shape

Steps = Sequence[Collection[str]]
"""For each step of a path, the names that it may go by: the field's own, and its aliases."""


class Missing(Exception):
    """The value has no part at the path."""


@dataclasses.dataclass(frozen=True)
class ArgumentPath:
    """A path, and what the argument's type hint says about it."""

    text: str
    argument: str
    steps: Steps
    declared: Sequence[bool]
    """For each step, whether the hint has that field, so that it cannot be a misspelling."""
    shapes: Sequence[Shape] = ()
    """What the hints say of the part. Each arm of a union on the way may say something else."""


def follow(text: str, shape: Shape) -> ArgumentPath:
    """The path `text` into an argument of this shape. Raises ValueError if it can lead nowhere."""
    argument, *names = text.split(".")
    steps, reached, are_declared = [], [shape], []
    for depth, name in enumerate(names):
        spellings, below, declared = {name}, [], False
        known: set[str] = set()
        for each in (arm for shape in reached for arm in _arms(shape)):
            if isinstance(each, structure.RecordShape):
                known.update(each.fields)
                if name in each.fields:
                    declared = True
                    spellings.update(each.fields[name].aliases)
                    below.append(each.parts[name])
                elif each.has_private(name) or each.may_hold(name):
                    declared |= each.has_private(name)
                    below.append(shapes.ANYTHING)
            elif isinstance(each, shapes.MappingShape):
                below.append(each.item)
            elif name.startswith("_") and getattr(each, "kind", object).__dictoffset__:
                declared = True  # A private attribute, on a subclass of `str` or the like.
                below.append(shapes.ANYTHING)
            elif _is_open(each):
                below.append(shapes.ANYTHING)
        if not below:
            close = difflib.get_close_matches(name, sorted(known), n=1)
            raise ValueError(
                f"'{'.'.join([argument, *names[:depth]])}' has no field '{name}'"
                + (f"; did you mean '{close[0]}'?" if close else "")
            )
        steps.append(spellings)
        are_declared.append(declared)
        reached = below
    return ArgumentPath(text, argument, steps, are_declared, reached)


def _arms(shape: Shape, depth: int = 0) -> Iterator[Shape]:
    """The shapes that a value may have, with unions, aliases and root models opened up."""
    if depth > wire.MAX_DEPTH_LEVELS:  # An alias that is an arm of itself.
        return
    if isinstance(shape, shapes.UnionShape):
        for arm in shape.arms:
            yield from _arms(arm, depth + 1)
    elif isinstance(shape, shapes.AliasShape):
        yield from _arms(shape.target, depth + 1)
    elif isinstance(shape, structure.RecordShape) and issubclass(shape.kind, RootModel):
        yield from _arms(shape.parts["root"], depth + 1)
    else:
        yield shape


def _is_open(shape: Shape) -> bool:
    """Whether the hint leaves open which fields a value has, as `Any` or a base class does."""
    if isinstance(shape, structure.OtherClassShape):
        return not shape.plain and not shape.is_convertible
    return shape is shapes.ANYTHING


def _fields(value: Any) -> Mapping[Any, Any]:
    """The parts of a value by name. A value that has none gives an empty mapping."""
    if isinstance(value, wire.Named):
        return _fields(value.state)
    if isinstance(value, wire.NamedTupleParts):
        return dict(zip(value.names, value, strict=True))
    if records.is_named_tuple(type(value)):
        return dict(zip(value._fields, value, strict=True))
    if records.is_record(type(value)):
        return _fields(records.state(value))
    return value if isinstance(value, Mapping) else {}


def part(value: Any, steps: Steps) -> Any:
    """The part of a value, or of its normal form, at a path. Raises Missing."""
    for names in steps:
        fields = _fields(value)
        name = next((name for name in sorted(names) if name in fields), None)
        if name is None:
            raise Missing
        value = fields[name]
    return value


def may_be_misspelt(path: ArgumentPath, value: Any) -> bool:
    """Whether the value lacks the path, other than by leaving an optional part out or empty."""
    if path.declared and path.declared[-1]:
        return False
    for names, declared in zip(path.steps, path.declared, strict=True):
        if value is None or not records.private_state(value).keys().isdisjoint(names):
            return False
        if declared and isinstance(value, BaseModel) and value.model_fields_set.isdisjoint(names):
            return False
        try:
            value = part(value, [names])
        except Missing:
            return not declared
        if isinstance(value, Mapping) and not value:
            return False
    return False


def without(value: Any, steps: Steps) -> Any:
    """A copy for encoding that lacks the part at the path. The caller's value is not changed."""
    names, *deeper = steps
    fields = _fields(value)
    if not any(name in fields for name in names):
        return value
    if isinstance(value, wire.Named):
        return dataclasses.replace(value, state=without(value.state, steps))
    if records.is_record(type(value)):
        if isinstance(value, tuple):
            return without(wire.NamedTupleParts(fields, value), steps)
        state = wire.with_marks(value, records.state(value))
        return wire.Named.of(type(value), without(state, steps))
    kept = {
        name: without(item, deeper) if name in names else item
        for name, item in fields.items()
        if deeper or name not in names
    }
    if isinstance(value, wire.NamedTupleParts):  # Its other parts must keep their places.
        return wire.NamedTupleParts(value.names, map(kept.get, value.names))
    return kept


def value_at(arguments: dict[str, Any], path: str) -> list[Any]:
    """The value that plain arguments have at a name or dotted path, or nothing if they lack it."""
    value: Any = arguments
    for step in [path] if path in arguments else path.split("."):
        if not isinstance(value, dict) or step not in value:
            return []
        value = value[step]
    return [value]
