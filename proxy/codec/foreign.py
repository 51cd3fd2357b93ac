"""Results of classes that have no stored form of their own, such as an SDK's objects.

The return annotation can give them one, with a pydantic serializer and validator.
"""

from __future__ import annotations

import enum
import inspect
import numbers
import typing
from collections.abc import Awaitable, Iterable, Iterator, Mapping, Set
from datetime import date, time, timedelta
from decimal import Decimal
from functools import cached_property
from pathlib import PurePath
from typing import Any
from uuid import UUID

import pydantic
from pydantic import BaseModel, TypeAdapter

from onceward.codec import hints, records, scalars, wire
from onceward.codec.structure import ShapeBuilder

_STORABLE = (
    *(str, bytes, bytearray, memoryview, float, complex, numbers.Rational, Decimal, type(None)),
    *(date, time, timedelta, UUID, PurePath, pydantic.AnyUrl, enum.Enum, range, Mapping, Set),
    *scalars.ADDRESSES,
    *scalars.NETWORKS,
    *wire.SEQUENCES,
)
_SERIALIZERS = (pydantic.PlainSerializer, pydantic.WrapSerializer)
_VALIDATORS = (pydantic.PlainValidator, pydantic.BeforeValidator, pydantic.WrapValidator)


def recipe(kind: type) -> str:
    return (
        f"Return plain data, or annotate the result as Annotated[{kind.__name__}, "
        "PlainSerializer(to_data), PlainValidator(from_data)], with pydantic's classes and two "
        "functions that turn it into plain data and back."
    )


class ReturnHintSurvey:
    """Finds the classes in a return annotation that cannot be stored, and any serializers for them.

    It feeds a warning, so it reports only what is certain. A name that is not defined yet, an
    abstract class and `Any` all pass.
    """

    def __init__(self, hint: Any, local: dict[str, Any], module: str) -> None:
        self._hint = hint
        self._maker = ShapeBuilder(local)
        self._package = module.partition(".")[0]
        self._seen: set[Any] = set()
        self.unstorable: list[type] = []
        """The classes that a result may hold, and that nothing says how to store and restore."""
        self.has_serializer = False
        self.needs_validator = False
        """Whether plain data becomes the annotated type only through a validator."""
        self._mode: typing.Literal["python", "json"] = "python"
        self._visit(hint, covered=False)

    def _visit(self, hint: Any, covered: bool) -> None:
        """`covered` says that an enclosing annotation has both a serializer and a validator."""
        kind, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
        if kind is typing.Literal:
            return
        if kind is typing.Annotated:
            self._visit(arguments[0], self._converts(arguments[1:]) or covered)
            return
        if isinstance(kind, typing.NewType):
            arguments = (kind.__supertype__,)
        elif type(kind).__name__ == "TypeAliasType" and self._is_new(kind, covered):
            arguments += (self._maker.aliased(kind),)
        elif isinstance(kind, type) and kind.__name__ != "UnionType":
            if records.is_record(kind) or hasattr(kind, "__required_keys__"):
                self._visit_fields(kind, covered)
            elif not _may_be_storable(kind):
                covered = covered or self._converts([kind])
                self.needs_validator |= covered
                self.unstorable += [] if covered else [kind]
                return
        for argument in arguments:
            self._visit(argument, covered)

    def _is_new(self, kind: Any, covered: bool) -> bool:
        known = (kind, covered) in self._seen
        self._seen.add((kind, covered))
        return not known

    def _visit_fields(self, kind: type, covered: bool) -> None:
        if not self._is_new(kind, covered):
            return
        if issubclass(kind, BaseModel) and (own := getattr(kind, "__pydantic_decorators__", None)):
            serializes = bool(own.field_serializers or own.model_serializers)
            self.has_serializer |= serializes
            covered |= serializes
        # A library's class, such as a framework's reply, has many optional fields that stay empty.
        is_ours = kind.__module__.partition(".")[0] == self._package
        shape, infos = self._maker.record(kind), getattr(kind, "__pydantic_fields__", {})
        for name, field in shape.fields.items():
            if is_ours or field.required:
                converts = name in infos and self._converts(infos[name].metadata)
                self._visit(shape.annotations.get(name), covered or converts)

    def _converts(self, metadata: Iterable[Any]) -> bool:
        """Whether an `Annotated` has both a serializer and a validator. Notes any serializer."""
        there = back = False
        for each in metadata:
            if isinstance(each, _SERIALIZERS):
                there = True
                self._mode = "json" if each.when_used.startswith("json") else self._mode
            elif isinstance(each, _VALIDATORS):
                back = True
            elif isinstance(each, pydantic.GetPydanticSchema) or _has_own_schema(each):
                there = back = True
        self.has_serializer |= there
        return there and back

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        # pydantic takes no config for a model or a dataclass, but does for a list of them.
        holder: Any = list
        return TypeAdapter(holder[self._hint], config={"arbitrary_types_allowed": True})

    def serialize(self, value: Any) -> Any:
        """The value as the annotation's serializers give it. Raises whatever they raise."""
        dump = self._adapter.dump_python
        return dump([value], mode=self._mode, by_alias=True, round_trip=True, warnings=False)[0]

    def validate(self, data: Any) -> Any:
        """The reverse of `serialize`. Raises whatever the validators raise."""
        return self._adapter.validate_python([data], by_name=True)[0]


def _has_own_schema(thing: Any) -> bool:
    """Whether it tells pydantic how to convert. pydantic's own constraints only seem to."""
    is_pydantics = getattr(thing, "__module__", "").startswith("pydantic.")
    return not is_pydantics and hasattr(thing, "__get_pydantic_core_schema__")


def _may_be_storable(kind: type) -> bool:
    """Whether a value with this hint may have a stored form, if only through a subclass."""
    if issubclass(kind, Iterator):
        return False
    return (
        kind in (Any, hints.NO_HINT)
        or getattr(kind, "_is_protocol", False)
        or inspect.isabstract(kind)
        or kind.__module__.startswith("pydantic")  # Constraints such as `EmailStr`, and secrets.
        or issubclass(kind, (*_STORABLE, Awaitable))
        or any(issubclass(each, kind) for each in (str, int, float, list, dict))
        or any(map(records.is_record, records.subclasses(kind)))
    )
