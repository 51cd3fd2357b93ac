"""Stored values for people to read. Whatever could be stored can be shown.

One odd argument must not break a listing or a refusal. Python refuses to write a long integer in
decimal, and a subclass may have spelled itself in a way that its base class cannot read back.
"""

from __future__ import annotations

import reprlib
from fractions import Fraction
from typing import Any

from onceward.codec import scalars, wire


def shown(payload: bytes, *, names: bool = False) -> Any:
    """Like `wire.show`, but a scalar that cannot be read back is given as its stored text."""
    return wire.load(payload, names=names, lenient=True)


def number(value: int | Fraction) -> str:
    """As `str` gives it, but with a long integer in hexadecimal, which works at any length."""
    if value.denominator != 1:
        return f"{number(value.numerator)}/{number(value.denominator)}"
    whole = value.numerator
    return str(whole) if whole.bit_length() <= scalars.DECIMAL_INTEGER_BITS else hex(whole)


def exact(value: Any) -> str:
    """The `repr` of a value that holds no others."""
    if isinstance(value, Fraction):
        return f"Fraction({number(value.numerator)}, {number(value.denominator)})"
    return number(value) if type(value) is int else repr(value)


class Short(reprlib.Repr):
    """A `reprlib.Repr` that quotes any value, even an integer too long for Python to print.

    Args:
        characters: About how much of each text is kept.
    """

    def __init__(self, characters: int) -> None:
        super().__init__()
        self.maxstring = self.maxother = characters

    def repr_int(self, x: int, level: int) -> str:
        if x.bit_length() <= scalars.DECIMAL_INTEGER_BITS:
            return super().repr_int(x, level)
        return f"{number(x)[: self.maxlong]}..."
