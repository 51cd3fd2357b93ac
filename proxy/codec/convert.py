"""Other spellings of a scalar type, such as "1" for an int. No conversion loses information."""

from __future__ import annotations

import enum
import functools
import math
import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath
from typing import Any
from uuid import UUID

from pydantic import AnyUrl, TypeAdapter

from onceward.codec import scalars

_MAX_INTEGER_DIGITS = 10_000
"""Past this, "1e999999999" stays text instead of filling the memory."""
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_BELOW_MICROSECONDS = re.compile(r"[.,]\d{6}0*[1-9]")


def _decimal(value: Any) -> Decimal:
    if isinstance(value, float):
        return Decimal(str(float(value)))
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        return Decimal(value)
    if isinstance(value, int | Decimal) and not isinstance(value, bool):
        return Decimal(value)
    raise ValueError


def _integer(value: Any) -> int:
    number = Decimal(value) if isinstance(value, float) else _decimal(value)
    if number.is_finite() and number.adjusted() < _MAX_INTEGER_DIGITS and number == int(number):
        return int(number)
    raise ValueError


def _float(value: Any) -> float | int:
    number = _decimal(value)
    nearest = float(number)
    if isinstance(value, int):
        return nearest if nearest == value else value
    if math.isnan(nearest) or _decimal(nearest) == number:
        return nearest
    return _integer(number)


def _boolean(value: Any) -> bool:
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    raise ValueError


def _binary(kind: type, value: Any) -> Any:
    if isinstance(value, str | bytes | bytearray):
        return kind(value.encode() if isinstance(value, str) else value)
    raise ValueError


def _constructed(kind: type, value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, PurePath) and issubclass(kind, PurePath)):
        return kind(value)
    raise ValueError


@functools.lru_cache(maxsize=64)
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _parsed(kind: type, value: Any) -> Any:
    if isinstance(value, AnyUrl) and issubclass(kind, AnyUrl):
        value = str(value)
    if not isinstance(value, str):
        raise ValueError
    if kind in (datetime, time, timedelta) and _BELOW_MICROSECONDS.search(value):
        raise ValueError
    if (kind is datetime and not _DATE.match(value)) or (
        kind is date and not _DATE.fullmatch(value)
    ):
        raise ValueError
    return _adapter(kind).validate_python(value)


def _fraction(value: Any) -> Fraction:
    if isinstance(value, str) and "/" in value:
        return Fraction(value)
    number = _decimal(value)
    if abs(number.adjusted()) < _MAX_INTEGER_DIGITS:
        return Fraction(number)
    raise ValueError


def _derived(kind: type, base: Any, value: Any) -> Any:
    """An instance of a subclass of str, int or float, whose own constructor does not run."""
    if base is str and not isinstance(value, str):
        raise ValueError
    plain = str.__str__(value) if base is str else _BY_TYPE[base](value)
    if type(plain) is not base:
        raise ValueError
    return base.__new__(kind, plain)


def text(value: Any) -> str | None:
    """The text that a number or an id stands for where a `str` is expected, or None."""
    if isinstance(value, bool | enum.Enum | datetime):
        return None
    if isinstance(value, PurePath):
        return value.as_posix()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int):
        return str(int(value)) if value.bit_length() <= _MAX_INTEGER_DIGITS else None
    if isinstance(value, Decimal):
        return scalars.shortest(value)
    return str(value) if isinstance(value, (float, date, UUID, AnyUrl, *_ADDRESSES)) else None


_BY_TYPE: dict[type, Callable[[Any], Any]] = {
    Decimal: _decimal,
    Fraction: _fraction,
    bool: _boolean,
    float: _float,
    int: _integer,
}
_ADDRESSES = (*scalars.ADDRESSES, *scalars.NETWORKS)


def converter(kind: type) -> Callable[[Any], Any] | None:
    """What turns another spelling into a `kind`. It raises ValueError or ArithmeticError."""
    if kind in _BY_TYPE:
        return _BY_TYPE[kind]
    if kind in (bytes, bytearray):
        return functools.partial(_binary, kind)
    if kind in (datetime, date, time, timedelta, UUID) or issubclass(kind, AnyUrl):
        return functools.partial(_parsed, kind)
    if issubclass(kind, (PurePath, *_ADDRESSES)):
        return functools.partial(_constructed, kind)
    for base in (str, int, float):
        if kind.__base__ is base and not issubclass(kind, enum.Enum):
            return functools.partial(_derived, kind, base)
    return None
