"""What the checker's searches share: a limit on work, deep recursion, and bit masks as sets."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

from onceward.errors import TooLarge

T = TypeVar("T")

Subproblem = Generator[Any, Any, T]
"""A recursive call, written as a generator for `drive` to run.

Where a function would call itself, it yields the new subproblem and is sent that one's result. A
workflow can be nested deeper than Python's own stack allows.
"""


class WorkBudget:
    """Limits work by counting steps, so that the same question gets the same answer on any machine.

    A step is about a microsecond of work, or a hundred bytes kept. The constants that callers pass
    to `spend` are estimates in that unit, and affect only when the limit is reached.
    """

    __slots__ = ("cause", "limit", "spent")

    def __init__(self, limit: int, cause: Callable[[], str] = str) -> None:
        self.limit = limit
        self.spent = 0
        self.cause = cause
        """Describes the work in progress, for the error."""

    def spend(self, steps: int) -> None:
        self.spent += steps
        if self.spent > self.limit:
            raise TooLarge(f"no answer within {self.limit:,} steps: {self.cause()}")


def drive(task: Subproblem[T]) -> T:
    """Run a subproblem, and all those that it yields, on an explicit stack."""
    stack: list[Subproblem[Any]] = [task]
    result: Any = None
    while True:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as stop:
            stack.pop()
            result = stop.value
            if not stack:
                value: T = result
                return value


def overlapping(masks: Iterable[int], budget: WorkBudget) -> list[list[int]]:
    """The positions of the non-zero `masks`, grouped so that no two groups share a bit."""
    equal: dict[int, list[int]] = {}
    for position, mask in enumerate(masks):
        if mask:
            equal.setdefault(mask, []).append(position)
    groups: list[tuple[int, list[int]]] = []
    seen = 0
    for mask, positions in equal.items():
        common = mask & seen
        seen |= mask
        at = last = len(groups)
        while common:
            at -= 1
            if groups[at][0] & common:
                other, members = groups.pop(at)
                common &= ~other
                mask |= other
                members += positions
                positions = members
        groups.append((mask, positions))
        if last - at > 8:
            budget.spend((last - at) >> 3)
    return sorted(sorted(positions) for _, positions in groups)


def bits(mask: int) -> Iterable[int]:
    """The positions of the set bits, lowest first."""
    while mask:
        low = mask & -mask
        yield low.bit_length() - 1
        mask ^= low
