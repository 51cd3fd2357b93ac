"""Reads untrusted JSON for the verifiers. Anything unexpected is a `ValueError`."""

from __future__ import annotations

from typing import Any


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def fields(value: Any, *names: str) -> list[Any]:
    """The values of an object that has exactly these fields."""
    exact = type(value) is dict and value.keys() == set(names)
    require(exact, f"expected an object with exactly the fields {', '.join(names)}")
    return [value[name] for name in names]


def items(value: Any) -> list[Any]:
    require(type(value) is list, "expected a list")
    return list(value)


def number(value: Any, allowed: range) -> int:
    fits = type(value) is int and value in allowed
    require(fits, f"expected an integer from {allowed.start} to below {allowed.stop}")
    return int(value)


def rows(value: Any, *columns: range) -> list[list[int]]:
    """A list of rows of integers, in strictly rising order of the first column."""
    table = [items(row) for row in items(value)]
    for at, row in enumerate(table):
        require(len(row) == len(columns), f"expected rows of {len(columns)} integers")
        for cell, allowed in zip(row, columns, strict=True):
            number(cell, allowed)
        require(at == 0 or table[at - 1][0] < row[0], "rows are repeated or out of order")
    return table


def same(value: Any, expected: Any) -> bool:
    """Equality that tells 1 from 1.0 and True. It goes only as deep as `expected`."""
    if type(value) is not type(expected):
        return False
    if type(expected) is list:
        return len(value) == len(expected) and all(map(same, value, expected))
    return bool(value == expected)
