"""Sets of call sequences, for comparing a `TransitionSystem` with a workflow.

A *trace* is one sequence, and a *language* is a finite set of them. Ten parallel calls have
millions of traces, so a language is kept as the smallest automaton that accepts it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from onceward.checker.work import Subproblem, WorkBudget, drive

S = TypeVar("S", bound=Hashable)

Symbol = tuple[str, str]
"""An action and its label."""
Trace = list[Symbol]

NOTHING = 0
"""The number of the set with no traces."""


class Endless(Exception):
    """`trace` ends with a loop that can be repeated at will."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace


class Languages:
    """Numbers sets of traces. Equal sets get one number."""

    def __init__(self, budget: WorkBudget) -> None:
        self._budget = budget
        self._numbers: dict[Hashable, int] = {(False, ()): NOTHING}
        self.ends = [False]
        """Whether each set has the empty trace."""
        self.moves: list[dict[Symbol, int]] = [{}]
        """For each set, what is left of it after each first symbol."""

    def of(
        self,
        start: Iterable[S],
        edges: Callable[[S], Iterable[tuple[Symbol | None, S]]],
        final: Callable[[S], bool],
    ) -> int:
        """The number for the traces of a graph in which every state can reach a final one.

        An edge whose symbol is None calls nothing. Raises `Endless` if a loop calls something.
        """
        known: dict[frozenset[S], int | None] = {}
        path: Trace = []

        def visit(seeds: Iterable[S]) -> Subproblem[int]:
            states = set(seeds)
            stack = list(states)
            following: dict[Symbol, list[S]] = {}
            while stack:
                found = list(edges(stack.pop()))
                self._budget.spend(8 + len(found))
                for symbol, target in found:
                    if symbol is not None:
                        following.setdefault(symbol, []).append(target)
                    elif target not in states:
                        states.add(target)
                        stack.append(target)
            key = frozenset(states)
            if key not in known:
                known[key] = None
                row = {}
                for symbol in sorted(following):
                    path.append(symbol)
                    row[symbol] = yield visit(following[symbol])
                    path.pop()
                known[key] = self._number(any(map(final, states)), row)
            number = known[key]
            if number is None:
                raise Endless(path)
            return number

        return drive(visit(start))

    def _number(self, ends: bool, row: dict[Symbol, int]) -> int:
        number = self._numbers.setdefault((ends, tuple(row.items())), len(self.moves))
        if number == len(self.moves):
            self.ends.append(ends)
            self.moves.append(row)
        return number

    def has(self, language: int, trace: Trace) -> bool:
        self._budget.spend(1 + len(trace) // 8)
        for symbol in trace:
            language = self.moves[language].get(symbol, NOTHING)
        return self.ends[language]

    def difference(self, one: int, other: int) -> Trace:
        """A trace that is in just one of two different sets."""
        trace = []
        while self.ends[one] == self.ends[other]:
            ours, theirs = self.moves[one], self.moves[other]
            symbol = next(each for each in ours | theirs if ours.get(each) != theirs.get(each))
            trace.append(symbol)
            one, other = ours.get(symbol, NOTHING), theirs.get(symbol, NOTHING)
        return trace
