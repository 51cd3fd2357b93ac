"""Stored values as plain JSON for people and scripts, and an operator's JSON as a value."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Set
from datetime import date, time, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

from pydantic_core import to_jsonable_python

from onceward.codec import quoting, scalars, wire


def jsonable(value: Any) -> Any:
    """A value from `codec.show` in JSON's own types. What JSON lacks becomes text."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int):
        return value if value.bit_length() <= scalars.DECIMAL_INTEGER_BITS else hex(value)
    if isinstance(value, Fraction):
        return quoting.number(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, dict):
        return _mapping(value)
    if isinstance(value, list | tuple):
        return list(map(jsonable, value))
    if isinstance(value, Set):
        return sorted(map(jsonable, value), key=json.dumps)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return to_jsonable_python(value)
    if isinstance(value, bytes):
        return f"base64:{base64.b64encode(value).decode()}"
    return "**********" if isinstance(value, wire.SECRETS) else str(value)


def _mapping(mapping: dict[Any, Any]) -> Any:
    pairs = []
    for key, item in mapping.items():
        pairs.append([jsonable(key), jsonable(item)])
    by_text = {key if isinstance(key, str) else json.dumps(key): item for key, item in pairs}
    return by_text if len(by_text) == len(pairs) else pairs


def parse(text: str) -> Any:
    """Strict JSON. Raises ValueError for any that would not be stored as it was written."""
    try:
        return json.loads(
            text, parse_float=_exact, parse_constant=_not_json, object_pairs_hook=_distinct
        )
    except RecursionError:
        raise ValueError(f"it is {wire.too_deep()}") from None


def _exact(digits: str) -> float:
    number = float(digits)
    try:
        if Decimal(str(number)) == Decimal(digits):
            return number
    except ArithmeticError:
        pass
    raise ValueError(f"the number {digits[:60]} does not fit a float exactly; put it in quotes")


def _not_json(word: str) -> None:
    raise ValueError(f"{word} is not JSON; put it in quotes")


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for name, value in pairs:
        if name in members:
            raise ValueError(f"the key {name[:60]!r} appears twice")
        members[name] = value
    return members
