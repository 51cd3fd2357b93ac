"""A `repr` that works on any value. Python refuses to write a long integer in decimal."""

from __future__ import annotations

import dataclasses
import reprlib
from typing import Any


class Printable:
    """A base for dataclasses with `repr=False`. It writes what theirs would, and never raises."""

    @reprlib.recursive_repr()
    def __repr__(self: Any) -> str:
        names = (field.name for field in dataclasses.fields(self))
        fields = ", ".join(f"{name}={_printed(getattr(self, name))}" for name in names)
        return f"{type(self).__qualname__}({fields})"


class _Lenient(reprlib.Repr):
    """Shortens a value, and names the class of any part that cannot be written."""

    def repr_int(self, x: int, level: int) -> str:
        try:
            return repr(x)
        except ValueError:
            return f"{hex(x)[: self.maxlong]}..."


def _printed(value: object) -> str:
    try:
        return repr(value)
    except Exception:
        return _Lenient().repr(value)
