"""From type hints to shapes, and the shape of models, dataclasses, named tuples and TypedDicts."""

from __future__ import annotations

import collections
import collections.abc
import copy
import dataclasses
import enum
import sys
import types
import typing
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime
from functools import cached_property
from typing import Any

import pydantic
from pydantic import BaseModel, RootModel

from onceward.codec import hints, records, shapes, wire
from onceward.codec.shapes import ANYTHING, Misfit, Shape, WalkMode
from onceward.codec.wire import Named

_WRAPPERS = ("Annotated", "Required", "NotRequired", "ReadOnly", "Final")
_STAND_INS: dict[Any, type] = {
    pydantic.AwareDatetime: datetime,
    pydantic.NaiveDatetime: datetime,
    pydantic.PastDatetime: datetime,
    pydantic.FutureDatetime: datetime,
    pydantic.PastDate: date,
    pydantic.FutureDate: date,
}
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)


class ShapeBuilder:
    """Makes shapes from hints. `local` has the classes that were defined inside a function."""

    def __init__(self, local: dict[str, Any]) -> None:
        self.local = local
        self._records: dict[tuple[type, tuple[Shape, ...]], RecordShape] = {}
        self.hinted: set[type] = set()
        """The classes that the hints have named so far. A field's hint is read when first used."""
        self.alternatives: set[type] = set()
        """Those of them that a union offers beside others."""
        self.titled: set[type] = set()
        """Those that needed a special name in their union. See `_titles`."""

    def of(self, hint: Any, variables: Mapping[Any, Shape] | None = None) -> Shape:
        """The shape for a resolved hint. One that says nothing usable fits anything."""
        if isinstance(hint, typing.TypeVar):
            bound = (variables or {}).get(hint)
            return bound or (self.of(hint.__bound__) if hint.__bound__ else ANYTHING)
        if isinstance(hint, typing.NewType):
            return self.of(hint.__supertype__)
        kind: Any = typing.get_origin(hint) or (type(None) if hint is None else hint)
        arguments = typing.get_args(hint)
        if kind is typing.Literal:
            enums = {type(each) for each in arguments if isinstance(each, enum.Enum)}
            if len(enums) == 1:  # The normal form would not tell the members of two apart.
                self.hinted |= enums
            return shapes.LiteralShape(arguments)
        if kind is typing.Annotated or (arguments and getattr(kind, "_name", "") in _WRAPPERS):
            return self.of(arguments[0], variables)
        parts = tuple(self.of(each, variables) for each in arguments if each is not ...)
        if kind is typing.Union or kind is types.UnionType:
            arms = [each for each in arguments if each is not type(None)]
            classes = list(dict.fromkeys(_classes_in(arms))) if len(arms) > 1 else []
            titles = _titles(classes)
            self.alternatives.update(classes)
            self.titled.update(titles)
            return shapes.UnionShape(parts, titles)
        if type(kind).__name__ == "TypeAliasType":
            given = dict(zip(kind.__type_params__, parts, strict=False))
            return shapes.AliasShape(lambda: self.of(self.aliased(kind), given))
        if not isinstance(kind, type) or kind in (Any, object, hints.NO_HINT):
            return ANYTHING
        if kind is tuple and arguments and ... not in arguments:
            return shapes.CollectionShape(tuple, parts, fixed=True)
        return self._of_class(_STAND_INS.get(kind, kind), parts)

    def aliased(self, alias: Any) -> Any:
        try:
            return hints.resolve(alias.__value__, _module_of(alias), self.local)
        except NameError:
            return Any

    def _of_class(self, kind: type, parts: tuple[Shape, ...]) -> Shape:
        self.hinted.add(records.origin(kind))
        if issubclass(kind, enum.Enum) and kind.__members__:
            return shapes.EnumShape(kind)
        if issubclass(kind, wire.SECRETS):
            return shapes.SecretShape(kind)
        if records.is_record(kind) or hasattr(kind, "__required_keys__"):
            return self.record(kind, parts)
        if issubclass(kind, Mapping):
            key, item, *_ = (*parts, ANYTHING, ANYTHING)
            return shapes.MappingShape(kind, key, item)
        abstract = kind.__module__ == collections.abc.__name__
        if kind in _COLLECTIONS or (abstract and any(issubclass(c, kind) for c in (list, set))):
            return shapes.CollectionShape(kind, parts[:1] or (ANYTHING,))
        return ANYTHING if getattr(kind, "_is_protocol", False) else OtherClassShape(kind, self)

    def record(self, kind: type, parts: tuple[Shape, ...] = ()) -> RecordShape:
        if (kind, parts) not in self._records:
            self._records[kind, parts] = RecordShape(kind, parts, self)
        return self._records[kind, parts]


def _classes_in(hints: Iterable[Any]) -> Iterator[type]:
    """The classes that these hints name themselves, and not those of their fields."""
    for hint in hints:
        kind, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
        if kind is typing.Annotated:
            yield from _classes_in(arguments[:1])
        elif isinstance(kind, typing.NewType):
            yield from _classes_in([kind.__supertype__])
        elif kind is not typing.Literal:
            if isinstance(kind, type):
                yield records.origin(kind)
            yield from _classes_in(arguments)


def _titles(classes: list[type]) -> dict[type, str]:
    """A name of its own for each class in a union that would be written like another.

    Those are classes that share a name, and named tuples and enums, which are otherwise written
    as their plain values. Each gets the shortest name that sets it apart.
    """
    classes = [each for each in classes if records.is_record(each) or issubclass(each, enum.Enum)]
    bare = list(filter(wire.is_written_bare, classes))
    titles = {}
    for kind in classes:
        namesakes = [each for each in classes if each.__name__ == kind.__name__]
        if len(namesakes) == 1 and not (kind in bare and len(bare) > 1):
            continue
        for name in (records.title, records.full_name):
            if sum(name(each) == name(kind) for each in namesakes) == 1:
                titles[kind] = name(kind)
                break
        else:
            titles[kind] = f"{records.title(kind)}#{namesakes.index(kind) + 1}"
    return titles


def _module_of(thing: Any) -> dict[str, Any]:
    return getattr(sys.modules.get(thing.__module__), "__dict__", {})


class RecordShape(Shape):
    """A model, dataclass, named tuple or TypedDict.

    Its normal form is the dict of all its fields. The class's name is added if the hint does not
    settle which class it is, as for a subclass or in a union.
    """

    def __init__(self, kind: type, arguments: tuple[Shape, ...], maker: ShapeBuilder) -> None:
        self.kind: Any = kind
        self._origin: type[Any] = records.origin(kind)
        self._variables = dict(zip(getattr(kind, "__parameters__", ()), arguments, strict=False))
        self._maker = maker
        self._typed_dict = not records.is_record(kind)
        self._tuple = records.is_named_tuple(kind)
        self._model = issubclass(kind, BaseModel)
        self._root = issubclass(kind, RootModel)

    @cached_property
    def fields(self) -> dict[str, records.Field]:
        return {field.name: field for field in records.fields(self.kind)}

    @cached_property
    def annotations(self) -> dict[str, Any]:
        """The resolved hint of each field."""
        annotations: dict[str, Any] = {}
        local = self._maker.local | {self._origin.__name__: self._origin}
        if self._model:
            for name, info in self.kind.model_fields.items():
                annotations[name] = hints.resolve(info.annotation, _module_of(self.kind), local)
        else:
            for base in reversed(self.kind.__mro__):
                nested = {k: v for k, v in vars(base).items() if isinstance(v, type)}
                for name, annotation in hints.class_annotations(base).items():
                    annotations[name] = hints.resolve(annotation, _module_of(base), local | nested)
        return annotations

    @cached_property
    def parts(self) -> dict[str, Shape]:
        """The shape of each field."""
        made = {
            name: self._maker.of(self.annotations.get(name, Any), self._variables)
            for name in self.fields
        }
        # Literals go first, so that a union leaves the wrong arm before it descends.
        return dict(sorted(made.items(), key=lambda item: type(item[1]) is not shapes.LiteralShape))

    def has_private(self, name: str) -> bool:
        """Whether this is the name of a private attribute. A dataclass does not declare those."""
        if self._model:
            return name in getattr(self.kind, "__private_attributes__", ())
        return name.startswith("_") and dataclasses.is_dataclass(self.kind)

    def may_hold(self, name: str) -> bool:
        """Whether a value may have a part of this name although the class has no such field."""
        if self._model and self.kind.model_config.get("extra") == "allow":
            return True
        if self._typed_dict:
            return False
        derived = filter(records.is_record, records.subclasses(self._origin))
        return self.kind is BaseModel or any(
            field.name == name for kind in derived for field in records.fields(kind)
        )

    def keeps(self, kind: type) -> bool:
        return not self._root

    def fit(self, value: Any, mode: WalkMode) -> Any:
        if self._typed_dict:
            if not isinstance(value, Mapping):
                raise Misfit
            return self._each(self._by_name(value, mode), mode)
        if not mode.build:
            return self._normal(value, mode)
        try:
            return self._build(value, mode)
        except Misfit:
            if mode.whole_records and not mode.trial and isinstance(value, Mapping | Named):
                raise TypeError(f"its fields are not those of {self.kind.__name__}") from None
            raise

    def _normal(self, value: Any, mode: WalkMode) -> Any:
        if self._model and mode.lax and not isinstance(value, BaseModel):
            value = self._validated(value)
        given = type(value)
        is_model = records.is_record(given) and not isinstance(value, tuple)
        if isinstance(value, self._origin):
            own = records.origin(given) is self._origin
            shape = self if own else self._maker.record(given)
            values = shape._each(shape._as_fields(records.state(value)), mode.settled())
            values = wire.with_marks(value, values)
        elif mode.lax and not is_model:
            shape, values = self, self._each(self._given(value, mode), mode)
        elif is_model and not mode.trial:
            state = wire.with_marks(value, records.state(value))
            return Named.of(given, state, essential=True)
        else:
            raise Misfit
        title = mode.titles.get(shape._origin, "")
        if self._tuple:
            row = wire.NamedTupleParts(shape.fields, [values[name] for name in shape.fields])
            return Named.of(shape._origin, row, title) if title else row
        state = values["root"] if self._root else values
        if shape is self and not mode.named:
            return state
        essential = shape is not self and self.kind is not BaseModel
        return Named.of(shape._origin, state, title, essential=essential)

    def _validated(self, value: Any) -> Any:
        """Turn a dict into the hinted model, so that it equals the model that its validators make.

        The dict is kept if validation fails, drops something, or gives a different model each time.
        """
        if not isinstance(value, Mapping) and not self._root:
            return value
        try:
            value = self._without_computed(value)
            first, second = (self.kind.model_validate(copy.deepcopy(value)) for _ in range(2))
            return first if first == second and _faithful(value, first) else value
        except RecursionError:
            raise
        except Exception:  # A validator may raise anything, and Python would still run the call.
            return value

    def _without_computed(self, value: Any) -> Any:
        """A model's dump without its computed fields, if the model computes the same values."""
        computed = {
            key: name
            for name, info in self.kind.model_computed_fields.items()
            for key in (name, info.alias)
            if not self._root and key in value
        }
        if not computed:
            return value
        rest = {key: item for key, item in value.items() if key not in computed}
        read_as = {
            info.serialization_alias: name
            for name, info in self.kind.model_fields.items()
            if info.validation_alias is None
        }
        model = self.kind.model_validate(
            {read_as.get(key, key): copy.deepcopy(item) for key, item in rest.items()}
        )
        for form in ("python", "json"):
            dump = model.model_dump(mode=form, by_alias=False, include=set(computed.values()))
            if all(value[key] == dump[name] for key, name in computed.items()):
                return rest
        return value

    def _build(self, value: Any, mode: WalkMode) -> Any:
        if not isinstance(value, Named):
            if not mode.lax:
                raise Misfit
            values = self._each(self._given(value, mode), mode)
            if not self._accepts(values):
                raise Misfit
            return self._constructed(values, _unset_in(value))
        kind = _class_for(value, self._origin, mode)
        if kind is None and mode.trial:
            raise Misfit
        shape = self if kind in (None, self._origin) else self._maker.record(kind)
        values = shape._each(shape._given(value.state, mode.settled()), mode.settled())
        if not shape._accepts(values):
            if kind is None:
                raise Misfit
            values = {name: values[name] for name in values if name in shape.fields}
        return records.make(shape.kind, values, wire.unnamed(value.notes) | _unset_in(value.state))

    def _accepts(self, values: Mapping[str, Any]) -> bool:
        open_ended = self._model and self.kind.model_config.get("extra") == "allow"
        return open_ended or values.keys() <= self.fields.keys()

    def _constructed(self, values: dict[str, Any], notes: Mapping[str, Any]) -> Any:
        """An instance with these values. `__post_init__` is used only if it keeps them."""
        if self._model and self.kind.model_config.get("use_enum_values"):
            values = {k: v.value if isinstance(v, enum.Enum) else v for k, v in values.items()}
        if hasattr(self.kind, "__post_init__"):
            try:
                taken = [field.name for field in dataclasses.fields(self.kind) if field.init]
                made = self.kind(**{name: copy.deepcopy(values[name]) for name in taken})
                if records.state(made) == values:
                    return made
            except Exception:
                pass
        return records.make(self.kind, values, notes)

    def _as_fields(self, state: Any) -> Any:
        if self._root:
            return {"root": state}
        if self._tuple and isinstance(state, list | tuple) and len(state) <= len(self.fields):
            return dict(zip(self.fields, state, strict=False))
        return state

    def _given(self, value: Any, mode: WalkMode) -> dict[str, Any]:
        """The fields that a dict gives, by name, with the defaults filled in."""
        value = self._as_fields(value)
        if not isinstance(value, Mapping):
            raise Misfit
        values = self._by_name(value, mode)
        if self._tuple and not self._accepts(values):
            raise Misfit
        for name, field in self.fields.items():
            if name in values:
                continue
            if field.required:
                raise Misfit
            if field.default is not None and (field.constant or mode.build):
                values[name] = _Default(copy.deepcopy(field.default()))
        return values

    def _by_name(self, value: Mapping[Any, Any], mode: WalkMode) -> dict[str, Any]:
        names = {alias: field.name for field in self.fields.values() for alias in field.aliases}
        if mode.build:
            names = {alias: names[alias] for alias in names if alias not in self.fields}
        values = {names.get(key, key): item for key, item in value.items()}
        if len(values) < len(value) or (mode.trial and not self._accepts(values)):
            raise Misfit
        return values

    def _each(self, values: Mapping[str, Any], mode: WalkMode) -> dict[str, Any]:
        done = dict(values)
        for name, shape in self.parts.items():
            if name not in values:
                continue
            item = values[name]
            if type(item) is not _Default:
                done[name] = shape.apply(item, mode)
            else:
                done[name] = item.value if mode.build else shape.apply(item.value, mode.settled())
        for name in values.keys() - self.parts.keys():
            done[name] = ANYTHING.fit(values[name], mode)
        return done


class OtherClassShape(shapes.ScalarShape):
    """Any other class. A stored record may be of a class that derives from it."""

    def __init__(self, kind: type, maker: ShapeBuilder) -> None:
        super().__init__(kind)
        self._maker = maker

    def fit(self, value: Any, mode: WalkMode) -> Any:
        if mode.build and isinstance(value, Named) and (kind := _class_for(value, self.kind, mode)):
            return self._maker.of(kind).fit(value, mode)
        return super().fit(value, mode)


def _unset_in(state: Any) -> dict[str, Any]:
    """The notes for `records.make` that a stored request has about a model's unset fields."""
    return {"unset": state.unset} if isinstance(state, wire.PartlySet) else {}


def _class_for(value: Named, base: type[Any], mode: WalkMode) -> type | None:
    """The loaded class with the stored name. Among namesakes, one with the stored fields wins."""
    if shapes.is_called(base, value.name, mode):
        return base if records.is_record(base) else None
    namesakes = [
        kind
        for kind in records.subclasses(base)
        if shapes.is_called(kind, value.name, mode)
        and (records.is_record(kind) or issubclass(kind, enum.Enum))
    ]
    if len(namesakes) > 1 and isinstance(value.state, dict):
        for kind in filter(records.is_record, namesakes):
            if {field.name for field in records.fields(kind)} == value.state.keys():
                return kind
    return namesakes[0] if namesakes else None


@dataclasses.dataclass(slots=True)
class _Default:
    """Marks a field's default, which is accepted even if it does not fit the field's own hint."""

    value: Any


def _faithful(given: Any, made: Any) -> bool:
    """Whether validation kept all that was given, and added nothing that varies."""
    if isinstance(made, RootModel) and not isinstance(given, RootModel):
        return _faithful(given, made.root)
    if isinstance(given, Mapping) and records.is_record(type(made)):
        rest = dict(given)
        for field in records.fields(type(made)):
            key = next((key for key in (*field.aliases, field.name) if key in rest), None)
            if key is None:
                if not field.constant and field.default is not None:
                    return False
            elif field.name not in getattr(made, "model_fields_set", [field.name]) or not _faithful(
                rest.pop(key), getattr(made, field.name)
            ):
                return False
        return rest.keys() <= (getattr(made, "model_extra", None) or {}).keys()
    if isinstance(given, Mapping) and isinstance(made, Mapping):
        pairs = zip(given.items(), made.items(), strict=False)
        return len(given) == len(made) and all(
            _faithful(item, made.get(key, other)) for (key, item), (_, other) in pairs
        )
    if isinstance(made, wire.SEQUENCES) and isinstance(given, set | frozenset):
        return False
    if isinstance(made, wire.SEQUENCES) and isinstance(given, wire.SEQUENCES):
        return all(map(_faithful, given, made))
    if type(given) is int and type(made) is float:
        return float(given) == given
    return isinstance(given, bool) == isinstance(made, bool) or isinstance(given, str)
