"""Results: stored as they were returned, and given back as the annotated type."""

from __future__ import annotations

import contextlib
import enum
import warnings
from collections.abc import Iterator, Mapping, Set
from functools import cached_property
from typing import Any

import orjson

from onceward.codec import hints, records, scalars, wire
from onceward.codec.foreign import ReturnHintSurvey, recipe
from onceward.codec.shapes import ANYTHING, Shape, WalkMode
from onceward.codec.structure import ShapeBuilder

_SHORT_TEXT_CHARACTERS = 65_536
_SERIALIZED = b'{"$serialized":'
"""Opens the payload of a result that went through the annotation's serializers."""


class Unstorable(Exception):
    """The result has no stored form. The message gives the reason, and never the value."""


class ResultCodec:
    """Stores and restores the results of one tool.

    Making one warns if the tool's return annotation names a class that cannot be stored, since
    after the first call the effect has happened and its result is lost.
    """

    def __init__(self, fn: Any, name: str) -> None:
        self._name = name
        self._function = hints.definition(fn)
        self._annotation = hints.signature(fn).return_annotation
        self._namespace = hints.HintNamespace(fn, [self._annotation])
        self._shape: Shape | None = None
        if unstorable := self._new_survey().unstorable:
            self._warn(unstorable[0])

    def _hint(self) -> Any:
        return hints.awaited(self._namespace.resolve(self._annotation))

    def _new_survey(self) -> ReturnHintSurvey:
        module = str(getattr(self._function, "__module__", ""))
        try:
            return ReturnHintSurvey(self._hint(), self._namespace.local, module)
        except Exception:  # An annotation may be any object, and Python would still run the tool.
            return ReturnHintSurvey(Any, {}, module)

    @cached_property
    def _survey(self) -> ReturnHintSurvey:
        """Made anew at first use, when the names in the annotation exist."""
        return self._new_survey()

    def _warn(self, kind: type) -> None:
        code = getattr(self._function, "__code__", None)
        warnings.warn_explicit(
            f"{self._name} is annotated to return {kind.__name__}, which cannot be stored, so a "
            f"retry could not be given the result. {recipe(kind)}",
            UserWarning,
            code.co_filename if code else self._name,
            code.co_firstlineno if code else 0,
            getattr(self._function, "__module__", None),
        )

    def _resolve(self) -> Shape:
        self._shape = ShapeBuilder(self._namespace.local).of(self._hint())
        return self._shape

    def encode(self, value: Any) -> tuple[bytes, str | None]:
        """The payload, and the text of a warning if the value would come back changed.

        Raises Unstorable. The annotation's serializers are used only for a value that would not
        come back as it is without them, since one may round or mask what it is given.
        """
        kind, shape = type(value), self._shape or self._resolve()
        if value is None:
            return b"null", None
        if shape.plain and (
            kind is bool
            or (kind is int and value in scalars.JSON_INTEGERS)
            or (kind is str and len(value) <= _SHORT_TEXT_CHARACTERS and scalars.is_unicode(value))
        ):
            return orjson.dumps(value), None

        try:
            with self._reading():
                payload, change = self._as_it_is(value, shape)
        except Unstorable:
            if not self._survey.has_serializer:
                raise
            with self._reading():
                payload, change = self._serialized(value)
        else:
            if change is not None and self._survey.has_serializer:
                with contextlib.suppress(Unstorable), self._reading():
                    serialized, left = self._serialized(value)
                    payload, change = (payload, change) if left else (serialized, None)
        if change is None:
            return payload, None
        return payload, (
            f"a replay of {self._name} will not return what it returned now: {change}. "
            "Give the tool a return annotation that names the type, with a validator if it has a "
            "serializer, or return plain data."
        )

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Turns whatever goes wrong with a result into Unstorable."""
        try:
            yield
        except wire.NoEncoding as error:
            raise Unstorable(f"the result of {self._name} holds {error}") from None
        except wire.PastLimit as error:
            raise Unstorable(f"the result of {self._name} is {error}") from None
        except RecursionError:
            raise Unstorable(f"the result of {self._name} is {wire.too_deep()}") from None
        except Exception as error:  # The value's own code ran, such as a Mapping's or a property.
            cause = type(error).__name__
            raise Unstorable(f"reading the result of {self._name} raised {cause}") from error

    def _as_it_is(self, value: Any, shape: Shape) -> tuple[bytes, str | None]:
        """The payload without serializers, and how a replay would differ from the value."""
        writer = wire.TreeEncoder(canonical=False, tuples=shape is not ANYTHING)
        payload = writer.encode(value)
        if writer.plain and shape.plain:
            return payload, None
        change = _change(value, self.decode(payload))
        if change is not None:
            # The value may simply not fit its annotation. Then store it marked as not to convert.
            verbatim = b'{"$verbatim":%b}' % payload
            if _change(value, self.decode(verbatim)) is None:
                return verbatim, None
        return payload, change

    def _serialized(self, value: Any) -> tuple[bytes, str | None]:
        """The same, through the annotation's serializers."""
        data = self._survey.serialize(value)
        payload = _SERIALIZED + wire.TreeEncoder(canonical=False, tuples=True).encode(data) + b"}"
        try:
            again = self._survey.validate(wire.show(payload))
            # Many such classes have no `==`, so what is compared is their data.
            if type(again) is type(value):
                return payload, _change(data, self._survey.serialize(again))
        except Exception:
            again = data
        if type(again) is type(value):
            return payload, f"what {type(value).__name__} holds comes back as plain data"
        return payload, f"{type(value).__name__} comes back as {type(again).__name__}"

    def decode(self, payload: bytes) -> Any:
        """A fresh value of the annotated type, or the plain value if that no longer fits."""
        shape = self._shape or self._resolve()
        serialized = payload.startswith(_SERIALIZED) and len(orjson.loads(payload)) == 1
        if payload == b"null" or (shape.plain and not serialized):
            return wire.show(payload)
        value = wire.load(payload)
        verbatim, named = isinstance(value, wire.Verbatim), b'{"$object"' in payload
        # `resolve` may have stored plain data for a class that only a validator can build.
        if serialized or (self._survey.needs_validator and not verbatim and not named):
            with contextlib.suppress(Exception):  # The validator may have changed since.
                return self._survey.validate(wire.show(payload))
        mode = WalkMode(build=True, convert=not verbatim, named=named)
        try:
            return shape.apply(value.value if verbatim else value, mode)
        except Exception:  # The class's own code ran, and it may have changed since.
            return wire.show(payload)


def _change(first: Any, again: Any) -> str | None:
    """How `again` differs from `first`, in words that show no value."""
    pending = [(first, again)]
    while pending:
        first, again = pending.pop()
        kind = type(first)
        if kind is not type(again) and records.origin(kind) is not records.origin(type(again)):
            return f"{kind.__name__} comes back as {type(again).__name__}"
        if kind in (str, int, bytes) or isinstance(first, enum.Enum):
            same = first == again
        elif records.is_record(kind):
            pending.append((records.state(first), records.state(again)))
            pending.append((records.private_state(first), records.private_state(again)))
            same = True
        elif isinstance(first, (Mapping, *wire.SEQUENCES)):
            pending += zip(first, again, strict=False)
            if isinstance(first, Mapping):
                pending += zip(first.values(), again.values(), strict=False)
            same = len(first) == len(again)
        elif isinstance(first, Set):
            same = first == again and set(map(type, first)) == set(map(type, again))
        else:
            # Comparing the written forms takes NaN as equal to itself.
            written = scalars.write_scalar(first, canonical=False)
            same = (
                first == again
                if written is NotImplemented
                else written == scalars.write_scalar(again, canonical=False)
            )
        if not same:
            return f"{kind.__name__} comes back with other contents"
    return None
