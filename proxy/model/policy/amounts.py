"""Amounts that a budget adds up. They are decimals, and no sum is ever rounded."""

from __future__ import annotations

import decimal
from decimal import Decimal

MAX_DIGITS = 400
"""On either side of the point. Every float fits, and no sum of such amounts is slow."""

ZERO = Decimal(0)
ONE = Decimal(1)

_EXACT = decimal.Context(prec=3 * MAX_DIGITS, traps=[decimal.Inexact, decimal.InvalidOperation])
add = _EXACT.add
subtract = _EXACT.subtract


def exact(value: object) -> Decimal:
    """The amount that a number stands for. A float counts by its digits, so 0.1 is one tenth.

    Raises TypeError or ValueError with a message that completes "the amount ...".
    """
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        kind = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"is {kind}, and not a number")
    if isinstance(value, int) and value.bit_length() > 4 * MAX_DIGITS:
        raise ValueError(f"has more than {MAX_DIGITS} digits")
    amount = Decimal(float.__repr__(value) if isinstance(value, float) else value)
    if not amount.is_finite():
        raise ValueError("is not finite")
    if amount < 0:
        raise ValueError("is negative")
    if not amount:
        return ZERO
    if amount.adjusted() >= MAX_DIGITS or int(amount.as_tuple().exponent) < -MAX_DIGITS:
        raise ValueError(f"has more than {MAX_DIGITS} digits")
    return amount


def text(amount: Decimal) -> str:
    """The amount in plain digits, the same for equal amounts."""
    digits = f"{amount:f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits
