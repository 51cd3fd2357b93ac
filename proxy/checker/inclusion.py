"""Whether a new policy allows everything that an old one does, as `run.extend` requires.

For each new clause, a search looks for a *witness*: a sequence of labels that the old policy allows
and the clause forbids. Tracking all the old clauses at once would give too many states, so the
search obeys only a few of them, at first none. If it finds no witness, the whole old policy has
none either. If it finds one that other old clauses forbid, those join the few, and it starts again.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator
from typing import Any

from onceward.checker.alphabet import Alphabet
from onceward.checker.work import WorkBudget
from onceward.model.policy.policy import AtMost, Before, Clause, Exclusive, Policy, PolicyState

BUDGET_STEPS = 3_000_000
"""A few seconds of work. Twenty labels of the answer count as one step."""

_Runs = list[tuple[str, int]]
"""A label sequence, as labels with how many times each comes in a row."""


def narrowing(old: Policy, new: Policy) -> list[str] | None:
    """A label sequence that `old` allows and `new` forbids, or None if there is none.

    A clause that only restates an old one with a tool's exact labels counts as an old one.
    Raises `TooLarge` past the budget.
    """
    old = Policy([*old.clauses, *new.corrections(old)])
    kept = set(old.clauses)
    added = [clause for clause in new.clauses if clause not in kept]
    if not added:
        return None
    budget = WorkBudget(BUDGET_STEPS)
    alphabet = Alphabet([*old.clauses, *added], budget)
    for clause in added:
        budget.cause = functools.partial(_cause, clause)
        few: dict[Clause, None] = {}
        while (runs := _WitnessSearch(list(few), clause, alphabet, budget).witness()) is not None:
            objecting = _objecting(old, runs, budget)
            if not objecting:
                budget.spend(sum(times for _, times in runs) // 20)
                return [label for label, times in runs for _ in range(times)]
            few.update(_with_prerequisites(old, objecting, budget))
    return None


def _cause(clause: Clause) -> str:
    return (
        f"too many label sequences, or too long ones, must be tried to compare {clause} with the "
        "policy in force"
    )


class _WitnessSearch:
    """A depth-first search for a sequence that the clauses `few` allow and `target` forbids.

    In its methods `ours` is the state of `few`, and `theirs` is the state of `target`.
    """

    def __init__(
        self, few: list[Clause], target: Clause, alphabet: Alphabet, budget: WorkBudget
    ) -> None:
        self._few, self._target, self._budget = Policy(few), target, budget
        self._labels = alphabet.of([target, *few])
        budget.spend(20 + 4 * (len(few) + len(self._labels)))

    def witness(self) -> _Runs | None:
        start = (self._few.start, self._target.start)
        seen = {start}
        stack: list[tuple[PolicyState, Hashable, Any]] = [(*start, None)]
        while stack:
            ours, theirs, trail = stack.pop()
            if self._within_limit(ours, theirs):
                continue
            found = []
            for run, moved, followed in self._moves(ours, theirs):
                if followed is None:
                    runs = [run]
                    while trail:
                        trail, run = trail
                        runs.append(run)
                    return runs[::-1]
                if (moved, followed) not in seen:
                    self._budget.spend(4 + len(ours) // 10)
                    seen.add((moved, followed))
                    found.append((moved, followed, (trail, run)))
            stack += reversed(found)
        return None

    def _moves(
        self, ours: PolicyState, theirs: Hashable
    ) -> Iterator[tuple[tuple[str, int], PolicyState, Hashable]]:
        """The labels worth trying next, each with how often to take it and the two states after.

        Against a count, a label is first repeated as often as it can be, so that a limit of a
        million does not take a million states.
        """
        clauses, target, worthwhile = self._few.clauses, self._target, []
        for label in self._labels:
            watchers = self._few.watchers(label)
            self._budget.spend(2 + len(watchers) + len(ours) // 200)
            moved = self._few.step(ours, label)
            if moved is None:
                continue
            followed = target.step(theirs, label)
            if followed is None:
                yield (label, 1), moved, None
                return
            if followed == theirs:
                changed = [clauses[index] for index in watchers if moved[index] != ours[index]]
                if all(isinstance(clause, AtMost | Exclusive) for clause in changed):
                    continue  # It only uses up the old limits, which never helps.
                if all(isinstance(clause, Before) for clause in changed):
                    yield (label, 1), moved, followed  # It can only allow more: take it now.
                    return
            worthwhile.append((label, moved, followed))
        for label, moved, followed in worthwhile:
            if isinstance(target, AtMost) and followed != theirs:
                assert isinstance(theirs, int)
                times, far = _repeat(self._few, ours, label, target.limit - theirs + 1)
                if times > 1:
                    count = theirs + times
                    yield (label, times), far, count if count <= target.limit else None
            yield (label, 1), moved, followed

    def _within_limit(self, ours: Any, theirs: Any) -> bool:
        """Whether the old counts leave too little room for the target's count to be exceeded."""
        if not isinstance(self._target, AtMost):
            return False
        covers: list[dict[int, int]] = []
        for label in self._labels:
            watchers = self._few.watchers(label)
            self._budget.spend(2 + 2 * len(watchers))
            rooms, closed = {}, False
            for index in watchers:
                clause, state = self._few.clauses[index], ours[index]
                if isinstance(clause, AtMost | Exclusive):
                    closed = closed or clause.step(state, label) is None
                if isinstance(clause, AtMost):
                    rooms[index] = clause.limit - state
            if label in self._target.of and not closed:
                if not rooms:
                    return False
                covers.append(rooms)
        if not covers:
            return True
        tightest = dict(min(rooms.items(), key=lambda room: room[1]) for rooms in covers)
        common = set(covers[0]).intersection(*covers)
        room = min([sum(tightest.values()), *(covers[0][index] for index in common)])
        return bool(theirs + room <= self._target.limit)


def _repeat(policy: Policy, state: PolicyState, label: str, most: int) -> tuple[int, PolicyState]:
    """Take an allowed label up to `most` times in one go. Gives how often, and the state after.

    That is possible only if, after the first time, the label changes nothing but counts.
    """
    once: Any = policy.step(state, label)
    counts, more = [], most - 1
    for index in policy.watchers(label):
        clause = policy.clauses[index]
        if isinstance(clause, AtMost):
            counts.append(index)
            more = min(more, clause.limit - once[index])
        elif clause.step(once[index], label) != once[index]:
            return 1, once
    far = list(once)
    for index in counts:
        far[index] += more
    return 1 + more, tuple(far)


def _objecting(old: Policy, runs: _Runs, budget: WorkBudget) -> list[Clause]:
    """The clauses of `old` that forbid the sequence."""
    states: dict[int, Any] = {}
    for label, times in runs:
        for index in old.watchers(label):
            clause = old.clauses[index]
            state = states.get(index, clause.start)
            budget.spend(2)
            if state is not None and isinstance(clause, AtMost):
                state = state + times if state + times <= clause.limit else None
            elif state is not None:
                for _ in range(times):
                    budget.spend(1)
                    previous, state = state, clause.step(state, label)
                    if state is None or state == previous:
                        break
            states[index] = state
    return [old.clauses[index] for index, state in sorted(states.items()) if state is None]


def _with_prerequisites(
    old: Policy, clauses: list[Clause], budget: WorkBudget
) -> dict[Clause, None]:
    """The clauses, with each old `before` that holds back a label that one of them waits for.

    Otherwise a chain of `before` clauses would be discovered one link, and one search, at a time.
    """
    found, stack = dict.fromkeys(clauses), list(clauses)
    while stack:
        clause = stack.pop()
        for name in map(str, clause.first.names) if isinstance(clause, Before) else ():
            for index in old.watchers(name):
                budget.spend(1)
                other = old.clauses[index]
                if isinstance(other, Before) and name in other.then and other not in found:
                    found[other] = None
                    stack.append(other)
    return found
