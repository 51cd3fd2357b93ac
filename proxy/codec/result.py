"""Results: stored as they were returned, and given back as the annotated type."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Set
from typing import Any

import orjson

from onceward.codec import hints, records, scalars, wire
from onceward.codec.shapes import ANYTHING, Mode, Shape
from onceward.codec.structure import Shapes

_SHORT_TEXT_CHARACTERS = 65_536


class Unstorable(Exception):
    """The result has no stored form. The message gives the reason, and never the value."""


class Results:
    """Stores and restores the results of one tool."""

    def __init__(self, fn: Any, name: str) -> None:
        self._name = name
        self._annotation = hints.signature(fn).return_annotation
        self._scope = hints.Scope(fn, [self._annotation])
        self._shape: Shape | None = None

    def _resolve(self) -> Shape:
        hint = hints.awaited(self._scope.resolve(self._annotation))
        self._shape = Shapes(self._scope.local).of(hint)
        return self._shape

    def encode(self, value: Any) -> tuple[bytes, str | None]:
        """The payload, and the text of a warning if the value would come back changed."""
        kind, shape = type(value), self._shape or self._resolve()
        if value is None:
            return b"null", None
        if shape.plain and (
            kind is bool
            or (kind is int and value in scalars.JSON_INTEGERS)
            or (kind is str and len(value) <= _SHORT_TEXT_CHARACTERS and scalars.is_unicode(value))
        ):
            return orjson.dumps(value), None

        writer = wire.Writer(canonical=False, tuples=shape is not ANYTHING)
        try:
            payload = writer.encode(value)
            if writer.plain and shape.plain:
                return payload, None
            change = _change(value, self.decode(payload))
            if change is not None:
                verbatim = b'{"$verbatim":%b}' % payload
                if _change(value, self.decode(verbatim)) is None:
                    return verbatim, None
        except wire.NoEncoding as error:
            raise Unstorable(f"the result of {self._name} holds {error}") from None
        except wire.PastLimit as error:
            raise Unstorable(f"the result of {self._name} is {error}") from None
        except RecursionError:
            raise Unstorable(f"the result of {self._name} is {wire.too_deep()}") from None
        except Exception as error:  # The value's own code ran, such as a Mapping's or a property.
            cause = type(error).__name__
            raise Unstorable(f"reading the result of {self._name} raised {cause}") from error
        if change is None:
            return payload, None
        return payload, (
            f"a replay of {self._name} will not return what it returned now: {change}. "
            "Give the tool a return annotation that names the type, or return plain data."
        )

    def decode(self, payload: bytes) -> Any:
        """A fresh value of the annotated type, or the plain value if that no longer fits."""
        shape = self._shape or self._resolve()
        if shape.plain or payload == b"null":
            return wire.show(payload)
        value = wire.load(payload)
        verbatim = isinstance(value, wire.Verbatim)
        mode = Mode(build=True, convert=not verbatim, named=b'{"$object"' in payload)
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
