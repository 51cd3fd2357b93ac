"""Writes that can be undone, so that an event can be tried without copying the record."""

from __future__ import annotations

from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")

Trail = list[tuple[object, Any, Any]]
"""The writes to undo, each as (where, which, old value).

That is a dict and a key, a list and an index, or an object and an attribute.
"""
_ABSENT = object()


class Writer:
    """Every change to a record goes through here. While `trail` is set, it can be taken back."""

    def __init__(self) -> None:
        self.trail: Trail | None = None

    def put(self, table: dict[K, V], key: K, value: V) -> None:
        if self.trail is not None:
            self.trail.append((table, key, table.get(key, _ABSENT)))
        table[key] = value

    def append(self, table: dict[K, list[V]], key: K, value: V) -> None:
        """Add to the end of the list under `key`, which is made if there is none."""
        items = table.get(key)
        if items is None:
            self.put(table, key, [value])
            return
        if self.trail is not None:
            self.trail.append((items, len(items), _ABSENT))
        items.append(value)

    def drop(self, table: dict[K, V], key: K) -> None:
        if key in table:
            if self.trail is not None:
                self.trail.append((table, key, table[key]))
            del table[key]

    def assign(self, owner: object, **fields: object) -> None:
        """Set attributes. Using `vars(owner)` would make all its attributes slower to read."""
        for name, value in fields.items():
            if self.trail is not None:
                self.trail.append((owner, name, getattr(owner, name)))
            setattr(owner, name, value)


def revert(trail: Trail) -> None:
    for place, key, value in reversed(trail):
        if isinstance(place, list):
            del place[key:]
        elif not isinstance(place, dict):
            setattr(place, key, value)
        elif value is _ABSENT:
            place.pop(key, None)  # A KeyboardInterrupt may have come before the write.
        else:
            place[key] = value
