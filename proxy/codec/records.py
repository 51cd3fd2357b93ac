"""Reading and making models, dataclasses and named tuples, without their dump settings."""

from __future__ import annotations

import dataclasses
import enum
import functools
import re
import types
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import date, time
from decimal import Decimal
from typing import Any, TypeVar, cast
from uuid import UUID

from pydantic import AliasChoices, BaseModel, RootModel
from pydantic.fields import FieldInfo

_T = TypeVar("_T")
_CONSTANT_FACTORIES = (list, dict, set, frozenset, tuple, deque, str, bytes, int, float, Decimal)
_CONSTANT_NAMES = frozenset(kind.__name__ for kind in _CONSTANT_FACTORIES)
_EVER_NEW = re.compile(
    r"(utc)?now|today|time(_ns)?|monotonic(_ns)?|uuid\d|token_\w+|u?rand\w*|choices?|_*next_*"
    r"|(new|make|gen|generate)_\w+"
)
"""The names of functions that read a clock, draw at random or count."""
_IMMUTABLE = (str, bytes, int, float, Decimal, date, time, UUID)


@dataclasses.dataclass(frozen=True)
class Field:
    """A field of a record. `default` makes its default; `constant` says that this never varies."""

    name: str
    aliases: tuple[str, ...] = ()
    required: bool = True
    default: Callable[[], Any] | None = None
    constant: bool = False


def is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def is_record(kind: type) -> bool:
    return issubclass(kind, BaseModel) or dataclasses.is_dataclass(kind) or is_named_tuple(kind)


def origin(kind: type) -> type:
    """The class itself, or for a generic model with arguments the one without."""
    return getattr(kind, "__pydantic_generic_metadata__", {}).get("origin") or kind


def title(kind: type) -> str:
    """The name under which a class is stored, such as `Buy.Params`.

    It leaves out the module and any function around the class, so that the class can be moved.
    """
    name = kind.__qualname__.rpartition("<locals>.")[2]
    return name if name.rpartition(".")[2] == kind.__name__ else kind.__name__


def full_name(kind: type) -> str:
    # `multiprocessing` runs the main module under another name in its children.
    return f"{kind.__module__.replace('__mp_main__', '__main__')}.{kind.__qualname__}"


def subclasses(kind: type[_T]) -> Iterator[type[_T]]:
    """The class, and all that derive from it in this process, the newest first."""
    yield kind
    for child in reversed(type.__subclasses__(kind)):
        yield from subclasses(child)


def state(value: Any) -> Any:
    """What a record or an enum member holds: its fields by name, or else its content."""
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, RootModel):
        return value.root
    if isinstance(value, BaseModel):
        held = vars(value)
        named = {name: held[name] for name in type(value).__pydantic_fields__ if name in held}
        extra = value.__pydantic_extra__ or {}
        return named | {f"**{name}" if name in named else name: extra[name] for name in extra}
    if isinstance(value, tuple):
        return tuple(value)
    names = (field.name for field in dataclasses.fields(value))
    return {name: getattr(value, name) for name in names if hasattr(value, name)}


def private_state(value: Any) -> dict[str, Any]:
    """The attributes of a record that are not fields."""
    if isinstance(value, BaseModel):
        return value.__pydantic_private__ or {}
    if not dataclasses.is_dataclass(value):
        return {}
    names = {field.name for field in dataclasses.fields(value)}
    held = getattr(value, "__dict__", {})
    return {name: held[name] for name in held if name not in names and not name.startswith("__")}


def unset(record: Any) -> list[str]:
    """The fields of a model that were left to their defaults. Other records do not know."""
    if not isinstance(record, BaseModel):
        return []
    return sorted(type(record).__pydantic_fields__.keys() - record.model_fields_set)


def generated(record: Any) -> dict[str, bool]:
    """The fields whose values a default factory may have made up, and whether it surely did.

    A model knows which fields its caller left out. A dataclass does not, so there a field is only
    suspected, and only if its factory looks like a clock, a counter or a source of random ids.
    A value that can be changed in place may hold the caller's data by now, so it never counts.
    """
    found = _factory_fields(cast(Any, type(record)))
    if not found:
        return found
    if isinstance(record, BaseModel):
        found = {name: True for name in found if name not in record.model_fields_set}
    return {
        name: sure
        for name, sure in found.items()
        if isinstance(value := getattr(record, name, None), _IMMUTABLE)
        and not isinstance(value, enum.Enum | bool)
    }


@functools.lru_cache(maxsize=1024)
def _factory_fields(kind: type) -> dict[str, bool]:
    varying = [each for each in fields(kind) if each.default is not None and not each.constant]
    if not dataclasses.is_dataclass(kind):
        return {each.name: False for each in varying}
    passable = {each.name for each in dataclasses.fields(kind) if each.init}
    return {each.name: each.name not in passable for each in varying if is_ever_new(each.default)}


def is_ever_new(factory: Any) -> bool:
    """Whether a default factory looks like a clock, a counter or a source of random ids.

    This goes by names alone, since calling the factory to find out could use up an id.
    """
    while isinstance(factory, functools.partial):
        factory = factory.func
    called = getattr(getattr(factory, "__code__", None), "co_names", ())
    return any(map(_EVER_NEW.fullmatch, (getattr(factory, "__name__", ""), *called)))


def _constant(factory: Any) -> bool:
    """Whether a default factory surely gives equal values. A clock or `uuid4` does not."""
    if isinstance(factory, types.FunctionType):
        code = factory.__code__
        return not code.co_freevars and _CONSTANT_NAMES.issuperset(code.co_names)
    if isinstance(factory, type) and is_record(factory):
        return all(field.constant for field in fields(factory))
    return factory in _CONSTANT_FACTORIES


def _field(name: str, default: Any, factory: Any, aliases: tuple[str, ...] = ()) -> Field:
    if factory not in (None, dataclasses.MISSING):
        return Field(name, aliases, False, factory, _constant(factory))
    if default is dataclasses.MISSING:
        return Field(name, aliases)
    return Field(name, aliases, False, lambda: default, True)


def _read_as(info: FieldInfo) -> tuple[str, ...]:
    alias = info.validation_alias or info.alias
    choices = alias.choices if isinstance(alias, AliasChoices) else [alias]
    return tuple(each for each in choices if isinstance(each, str))


def _model_field(name: str, info: FieldInfo, taken: Collection[Any]) -> Field:
    aliases = _read_as(info)
    if info.serialization_alias and info.serialization_alias not in taken:
        aliases += (info.serialization_alias,)
    if info.default_factory_takes_validated_data:
        return Field(name, aliases, required=False)
    default = dataclasses.MISSING if info.is_required() else info.default
    return _field(name, default, info.default_factory, aliases)


def fields(kind: Any) -> list[Field]:
    """The fields of a record class or a TypedDict."""
    if issubclass(kind, BaseModel) or hasattr(kind, "__pydantic_fields__"):
        infos = getattr(kind, "__pydantic_fields__", {})
        taken = {*infos, *(alias for info in infos.values() for alias in _read_as(info))}
        return [_model_field(name, info, taken) for name, info in infos.items()]
    if dataclasses.is_dataclass(kind):
        declared = dataclasses.fields(kind)
        return [_field(each.name, each.default, each.default_factory) for each in declared]
    if is_named_tuple(kind):
        defaults = kind._field_defaults
        return [
            _field(name, defaults.get(name, dataclasses.MISSING), None) for name in kind._fields
        ]
    # `__required_keys__` is wrong under postponed annotations, so no key is taken as required.
    return [Field(name, required=False) for name in kind.__annotations__]


def make(kind: Any, values: dict[str, Any], notes: Mapping[str, Any]) -> Any:
    """An instance that holds `values`, built without its validators.

    Those ran when the original was made, and running them again could change the values.
    """
    if is_named_tuple(kind):
        return tuple.__new__(kind, [values[name] for name in kind._fields])
    made = object.__new__(kind)
    private = notes.get("private", {})
    if not issubclass(kind, BaseModel):
        for name, value in (private | values).items():
            object.__setattr__(made, name, value)
        return made
    extra = {k.removeprefix("**"): v for k, v in values.items() if k not in kind.model_fields}
    held = {name: values[name] for name in kind.model_fields if name in values}
    object.__setattr__(made, "__dict__", held)
    object.__setattr__(made, "__pydantic_fields_set__", set(values) - set(notes.get("unset", ())))
    if not issubclass(kind, RootModel):
        allowed = kind.model_config.get("extra") == "allow"
        object.__setattr__(made, "__pydantic_extra__", extra if allowed else None)
        object.__setattr__(made, "__pydantic_private__", None)
    if kind.__pydantic_post_init__:
        # This sets up private attributes. Whatever it does to the fields was done once already.
        before = dict(held)
        made.model_post_init(None)
        held.update(before)
        if made.__pydantic_private__ is not None:
            made.__pydantic_private__.update(private)
    return made
