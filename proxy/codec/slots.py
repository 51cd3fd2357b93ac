"""One parameter of a tool, which turns the value that it is passed into canonical JSON."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

import orjson

from onceward.codec import paths, scalars, wire
from onceward.codec.shapes import Shape, WalkMode
from onceward.codec.structure import ShapeBuilder
from onceward.codec.unstored import UnstoredParts, find_unstored

_SHORT_TEXT_CHARACTERS = 4096


@dataclass(slots=True)
class Argument:
    """One argument's value, in the several forms that a request needs."""

    normal: Any
    """The value as its hint reads it, without its ignored parts."""
    tree: Any
    """The canonical JSON of `normal`, as a scalar or a fragment."""
    spelled: orjson.Fragment | None = None
    """JSON that keeps what `tree` loses, such as a time zone, or None if it loses nothing."""
    given_models: bool = False
    """Whether the caller passed a model or a dataclass, and not only dicts."""
    forms: Collection[wire.RequestForm] = ()
    """The forms in which the value is not written as `tree`."""
    unstored: UnstoredParts | None = None
    """What the tool could see of the value although no form holds it."""

    @classmethod
    def of(cls, normal: Any, given_models: bool = False) -> Argument:
        written = (writer := wire.TreeEncoder(canonical=True)).encode(normal)
        return cls(normal, orjson.Fragment(written), None, given_models, writer.forms)

    def has_suspects(self) -> bool:
        """Whether it has a dataclass field that the caller may have set, or a factory made up."""
        meant, rough = (
            wire.dump(self.written(form))
            for form in (wire.RequestForm.MEANT, wire.RequestForm.ROUGH)
        )
        return meant != rough

    def written(self, form: wire.RequestForm) -> Any:
        if form not in self.forms:
            return self.tree
        return orjson.Fragment(wire.TreeEncoder(canonical=True, form=form).encode(self.normal))


class Slot:
    """A parameter with its hint resolved."""

    def __init__(
        self,
        parameter: Parameter,
        shape: Shape,
        maker: ShapeBuilder,
        ignored: Sequence[paths.ArgumentPath],
    ) -> None:
        self.maker = maker
        self.parameter = parameter
        self.given_default = parameter.default
        self.shape = shape
        self.ignored = ignored
        self._kept = {kind for kind in (str, int, bool, type(None)) if shape.keeps(kind)}
        self.default: Argument | None = None
        """None if the parameter has no default, or has one that cannot be encoded."""
        self.default_bytes: bytes | None = None
        if parameter.default is not Parameter.empty:
            with contextlib.suppress(wire.NoEncoding, wire.PastLimit):
                self.default = self.read(parameter.default)
                self.default_bytes = wire.dump(self.default.tree)

    def is_canonical(self, value: Any) -> bool:
        """Whether the value can be written as it is, as most can. It then needs no `read`."""
        kind = type(value)
        if kind not in self._kept:
            return False
        if kind is str:
            return len(value) <= _SHORT_TEXT_CHARACTERS and scalars.is_unicode(value)
        return kind is not int or value in scalars.JSON_INTEGERS

    def read(self, value: Any) -> Argument:
        """Convert a value that was passed. Raises NoEncoding or PastLimit."""
        if self.is_canonical(value):
            return Argument(value, value)
        try:
            return self._read(value)
        except (wire.NoEncoding, wire.PastLimit):
            raise
        except RecursionError:
            raise wire.too_deep() from None
        except Exception as error:  # The value's own code ran, such as a Mapping's or a property.
            cause = type(error).__name__
            raise wire.NoEncoding(f"an object that raised {cause} when it was read") from None

    def _read(self, value: Any) -> Argument:
        # Encode the value before following its hint. That refuses a stream, a cycle or a huge
        # value, which the walk along the hint would consume or never finish.
        passed = self._without_ignored(value)
        written = (writer := wire.TreeEncoder(canonical=True)).encode(passed)
        has_models, classes = writer.has_models, writer.classes
        normal = self._without_ignored(self.shape.apply(value, WalkMode()))
        if normal is not passed:
            written = (writer := wire.TreeEncoder(canonical=True)).encode(normal)
        given_models = has_models or not classes.isdisjoint(self.maker.titled)
        argument = Argument(normal, orjson.Fragment(written), None, given_models, writer.forms)
        if classes and value is not self.parameter.default:
            argument.unstored = find_unstored(
                value, self.maker, [each.steps for each in self.ignored]
            )
        # With no spelling, a value that equals the default would be rebuilt as that default.
        always = bool(self.default and self.default.spelled)
        if always or writer.whole_floats or writer.has_unset or not writer.plain:
            spelled = wire.TreeEncoder(canonical=True, spelled=True).encode(normal)
            if always or spelled != written:
                argument.spelled = orjson.Fragment(spelled)
        return argument

    def _without_ignored(self, value: Any) -> Any:
        for path in self.ignored:
            value = paths.without(value, path.steps)
        return value
