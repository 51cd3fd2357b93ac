"""Reversible writes, so that one transition serves to try, to commit and to replay an event."""

from __future__ import annotations

from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")

Trail = list[tuple[dict[Any, Any], Any, Any]]
_ABSENT = object()


class Writer:
    """Every change to a record goes through here. While `trail` is set, it can be taken back."""

    def __init__(self) -> None:
        self.trail: Trail | None = None

    def put(self, table: dict[K, V], key: K, value: V) -> None:
        if self.trail is not None:
            self.trail.append((table, key, table.get(key, _ABSENT)))
        table[key] = value

    def drop(self, table: dict[K, V], key: K) -> None:
        if key in table:
            if self.trail is not None:
                self.trail.append((table, key, table[key]))
            del table[key]

    def assign(self, owner: object, **fields: object) -> None:
        table = vars(owner)
        if self.trail is not None:
            self.trail += [(table, name, table[name]) for name in fields]
        table.update(fields)


def revert(trail: Trail) -> None:
    for table, key, value in reversed(trail):
        if value is _ABSENT:
            table.pop(key, None)  # A KeyboardInterrupt may have come before the write.
        else:
            table[key] = value
