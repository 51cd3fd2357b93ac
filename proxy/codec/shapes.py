"""Type hints as objects that convert a value to its normal form, or back to the hinted types.

pydantic's own validation would not do here. It consumes iterators, drops unknown keys, rounds large
integers and reads the clock for defaults. Each of those could make two different requests equal, or
two equal ones different.
"""

from __future__ import annotations

import abc
import contextlib
import enum
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence, Set
from decimal import Decimal
from functools import cached_property
from pathlib import PurePath
from types import MappingProxyType
from typing import Any, NamedTuple
from uuid import UUID

from pydantic import AnyUrl, SecretStr

from onceward.codec import convert, records, wire
from onceward.codec.wire import Named, SetMembers


class Misfit(Exception):
    """The value is not of the shape."""


class WalkMode(NamedTuple):
    """How one walk over a value goes."""

    build: bool = False
    """True to rebuild the hinted types from a stored value. False to normalize a caller's value."""
    convert: bool = True
    """Whether another spelling, such as "1" for an int or a dict for a model, is ever taken."""
    trial: bool = False
    """A union is trying one of its arms, so a part that does not fit must fail the whole arm."""
    exact: bool = False
    """That trial accepts no other spelling, so that an arm which fits exactly wins."""
    named: bool = False
    """Records and enum members carry their class names, as in a union or a stored result."""
    titles: Mapping[type, str] = MappingProxyType({})
    """Distinct names for the classes that an enclosing union would otherwise write alike."""
    whole_records: bool = False
    """Stored fields that no longer fit their class raise TypeError, and are not left as a dict."""

    @property
    def lax(self) -> bool:
        """Whether another spelling is taken at this point of the walk."""
        return self.convert and not self.exact

    def settled(self) -> WalkMode:
        """The mode for the parts of a value whose arm of a union is already certain."""
        return self._replace(trial=False, exact=False) if self.trial else self


class Shape(abc.ABC):
    """What a type hint says about values. No shape changes the value that it is given."""

    plain = False
    """Whether all values of the shape are made of JSON's own types."""

    @abc.abstractmethod
    def fit(self, value: Any, mode: WalkMode) -> Any:
        """The value in the form that `mode` asks for. Raises Misfit."""

    def apply(self, value: Any, mode: WalkMode) -> Any:
        """Like `fit`, but a value that does not fit is left as it is: Python enforces no hint.

        During a union's trial it still raises Misfit.
        """
        try:
            return self.fit(value, mode)
        except Misfit:
            if mode.trial:
                raise
            return ANYTHING.fit(value, mode)

    def keeps(self, kind: type) -> bool:
        """Whether each value of the type `kind`, one of JSON's scalars, is its own normal form."""
        return True


def _as_text(value: Any, mode: WalkMode) -> wire.GivenForText:
    """A value that was passed for a `str`. In a union's trial, another arm may still take it."""
    if mode.build or mode.trial or (text := convert.text(value)) is None:
        raise Misfit
    return wire.GivenForText(value, text)


class Anything(Shape):
    """No hint, or one that says nothing usable."""

    plain = True

    def fit(self, value: Any, mode: WalkMode) -> Any:
        return wire.unnamed(value) if mode.build and mode.named else value


ANYTHING = Anything()


class AliasShape(Shape):
    """A type alias, which may refer to itself."""

    def __init__(self, target: Callable[[], Shape]) -> None:
        self._target = target

    @cached_property
    def target(self) -> Shape:
        return self._target()

    def fit(self, value: Any, mode: WalkMode) -> Any:
        return self.target.fit(value, mode)

    def keeps(self, kind: type) -> bool:
        return False


class ScalarShape(Shape):
    """A class whose values have no parts, such as `int` or `UUID`."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.plain = kind in (str, int, float, bool, type(None))
        self._convert = convert.converter(kind)
        self.is_convertible = self._convert is not None

    def fit(self, value: Any, mode: WalkMode) -> Any:
        if type(value) is self.kind:
            return value
        if self._convert is not None and mode.lax:
            with contextlib.suppress(ValueError, TypeError, ArithmeticError, NotImplementedError):
                return self._convert(value)
        if isinstance(value, self.kind) and not isinstance(value, bool):
            return value
        if issubclass(self.kind, str):
            return _as_text(value, mode)
        raise Misfit

    def keeps(self, kind: type) -> bool:
        if kind is int and issubclass(self.kind, str):
            return False
        return kind is self.kind or self._convert is None or kind in (bool, type(None))


class SecretShape(Shape):
    """A secret. As an argument it is refused even when passed as plain text, lest it be stored."""

    def __init__(self, kind: type) -> None:
        self.kind = kind

    def fit(self, value: Any, mode: WalkMode) -> Any:
        if mode.build and isinstance(value, self.kind):
            return value
        if mode.build or value is None:
            raise Misfit
        return SecretStr("")  # The encoder refuses this, unless `ignore` takes it out first.

    def keeps(self, kind: type) -> bool:
        return kind is type(None)


class LiteralShape(Shape):
    """The options of a `Literal`."""

    def __init__(self, options: Sequence[Any]) -> None:
        self.options = options
        self.plain = not any(isinstance(option, enum.Enum | bytes) for option in options)
        self._shapes = [
            (EnumShape if isinstance(option, enum.Enum) else ScalarShape)(type(option))
            for option in options
        ]

    def fit(self, value: Any, mode: WalkMode) -> Any:
        if any(type(value) is type(option) and value == option for option in self.options):
            return (
                EnumShape(type(value)).fit(value, mode) if isinstance(value, enum.Enum) else value
            )
        for option, shape in zip(self.options, self._shapes, strict=True):
            with contextlib.suppress(Misfit):
                if shape.fit(value, mode._replace(build=True)) == option:
                    return shape.fit(option, mode)
        if convert.text(value) in [each for each in self.options if type(each) is str]:
            return _as_text(value, mode)
        raise Misfit

    def keeps(self, kind: type) -> bool:
        return all(type(option) is kind for option in self.options)


def is_called(kind: type, name: str, mode: WalkMode) -> bool:
    """Whether a stored name is the class's. Format 1 stored only `__name__`."""
    return name in (records.title(kind), mode.titles.get(kind, kind.__name__))


class EnumShape(Shape):
    """A member of an enum, whose normal form is its value."""

    def __init__(self, kind: type[enum.Enum]) -> None:
        self.kind = kind

    def fit(self, value: Any, mode: WalkMode) -> Any:
        member = value if isinstance(value, self.kind) else self._find(value, mode)
        if mode.build:
            return member
        if (kind := type(member)) in mode.titles:
            essential = not wire.is_written_bare(kind)
            return Named.of(kind, member.value, mode.titles[kind], essential=essential)
        foreign = mode.named or type(member) is not self.kind
        return member if foreign else member.value

    def _find(self, value: Any, mode: WalkMode) -> enum.Enum:
        if isinstance(value, Named):
            if mode.trial and not is_called(self.kind, value.name, mode):
                raise Misfit
            value = wire.unnamed(value.state)
        elif not mode.lax or isinstance(value, enum.Enum):
            raise Misfit
        if isinstance(value, str) and issubclass(self.kind, int):
            value = ScalarShape(int).fit(value, mode)
        for member in self.kind.__members__.values():
            held = member.value
            spelt = tuple(value) if type(value) is list and type(held) is tuple else value
            if held == spelt and isinstance(held, bool) == isinstance(value, bool):
                return member
        if issubclass(self.kind, enum.Flag) and type(value) is int:
            with contextlib.suppress(ValueError):
                if self.kind(value).value == value:
                    return self.kind(value)
        raise Misfit

    def keeps(self, kind: type) -> bool:
        return kind is not str or not issubclass(self.kind, int)


class CollectionShape(Shape):
    """A collection of one shape, or with `fixed` a tuple that has a shape for each place."""

    def __init__(self, kind: type, parts: Sequence[Shape], fixed: bool = False) -> None:
        self.kind = kind
        self.parts = parts
        self.fixed = fixed
        self.plain = issubclass(list, kind) and parts[0].plain
        self._unordered = issubclass(kind, Set)

    def fit(self, value: Any, mode: WalkMode) -> Any:
        if not isinstance(value, (*wire.SEQUENCES, set, frozenset)):
            raise Misfit
        foreign = not isinstance(value, self.kind)
        if foreign and (mode.exact or (isinstance(value, Set) and not self._unordered)):
            raise Misfit
        if self.fixed and len(value) != len(self.parts):
            raise Misfit
        items = []
        for index, item in enumerate(value):
            items.append(self.parts[index if self.fixed else 0].apply(item, mode))
        if not mode.build:
            return SetMembers(items) if self._unordered or isinstance(value, Set) else items
        kind = self.kind if foreign and mode.lax else type(value)
        if kind not in (list, tuple, deque, set, frozenset):
            kind = set if self._unordered else list
        try:
            return kind(items)
        except TypeError:
            raise Misfit from None


class MappingShape(Shape):
    """A mapping. Its keys are left as they are if converting them would make two of them equal."""

    def __init__(self, kind: type, key: Shape, item: Shape) -> None:
        self.kind = kind
        self.key = key
        self.item = item
        text_keys = key is ANYTHING or (isinstance(key, ScalarShape) and key.kind is str)
        self.plain = issubclass(dict, kind) and text_keys and item.plain

    def fit(self, value: Any, mode: WalkMode) -> Any:
        if not isinstance(value, Mapping):
            raise Misfit
        keys = [self.key.apply(key, mode) for key in value]
        try:
            distinct = len(set(keys)) == len(keys)
        except TypeError:
            distinct = False
        if not distinct and mode.build:
            raise Misfit
        entries = {}
        for key, item in zip(keys if distinct else value, value.values(), strict=True):
            entries[key] = self.item.apply(item, mode)
        if mode.build and mode.convert and self.kind in (OrderedDict, Counter, defaultdict):
            made: dict[Any, Any] = self.kind()
            for key, item in entries.items():
                made[key] = item
            return made
        return entries


class UnionShape(Shape):
    """A union. An arm that fits exactly wins over one that fits after conversion."""

    def __init__(self, arms: Sequence[Shape], titles: Mapping[type, str]) -> None:
        self._titles = titles
        self.arms = sorted(arms, key=lambda arm: (arm is ANYTHING, isinstance(arm, SecretShape)))
        self.plain = all(arm.plain for arm in arms)
        self._scalars = {arm.kind: arm for arm in arms if isinstance(arm, ScalarShape)}
        self._real = [arm for arm in self.arms if arm is not self._scalars.get(type(None))]

    def fit(self, value: Any, mode: WalkMode) -> Any:
        if not mode.build and Decimal in self._scalars and type(value) in (int, float):
            return self._scalars[Decimal].fit(value, mode)
        takes_text = str in self._scalars and not mode.build and not mode.trial
        if takes_text and isinstance(value, UUID | PurePath | AnyUrl):
            return _as_text(value, mode)
        if type(value) in self._scalars:
            return value
        if len(self._real) == 1:
            return self._real[0].fit(value, mode)
        arms = self._real
        if self._titles:
            mode = mode._replace(titles={**mode.titles, **self._titles})
            if type(value) in self._titles:  # An arm such as `str` would take it without its name.
                arms = sorted(arms, key=lambda arm: getattr(arm, "kind", None) is not type(value))
        for exact in (True, False) if mode.lax else (True,):
            trial = mode._replace(trial=True, exact=exact, named=mode.named or not mode.build)
            for arm in arms:
                try:
                    return arm.fit(value, trial)
                except Misfit:
                    continue
        if mode.build and not mode.trial:
            for arm in self._real:
                with contextlib.suppress(Misfit):
                    return arm.fit(value, mode)
        if takes_text:
            return _as_text(value, mode)
        raise Misfit

    def keeps(self, kind: type) -> bool:
        if Decimal in self._scalars and kind in (int, float):
            return False
        return kind in self._scalars or (len(self._real) == 1 and self._real[0].keeps(kind))
