"""Decides the clauses that ignore order: `at_most` and `exclusive`.

Such a clause sees only which actions a result holds. If one result breaks it, no order finishes
that result. If none does, the clause never forbids a call, and the order search can ignore it.
So each clause is one question: can a result hold more *items* than there is room for? An item is
an action for `at_most` and a label for `exclusive`, and a set of items is a bit mask.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from onceward.checker.question import Question
from onceward.checker.work import Budget, Task, drive, overlapping
from onceward.model.flow import Call, Choice, Flow, Results
from onceward.model.policy import AtMost, Exclusive, Policy

Picks = list[tuple[Flow, int]]
"""Choices and listed families, each with the arm that one of its occurrences takes."""


class Overrun(NamedTuple):
    """A result that breaks a clause. It may take any arm of a choice that `picks` leaves out."""

    clause: int
    picks: Picks


# What a term adds to one clause: the items of all its results, its choices, the items of any of
# its results, and a number of items that no result exceeds.
_Share = tuple[int, tuple["_Fork", ...], int, int]


class _Fork:
    """A choice, reduced to the arms that hold items."""

    __slots__ = ("arms", "bound", "items", "term")

    def __init__(self, term: Flow, arms: list[tuple[int, _Share]]) -> None:
        self.term = term
        self.arms = arms
        self.items = self.bound = 0
        for _, (_, _, items, bound) in arms:
            self.items |= items
            self.bound = max(self.bound, bound)

    def richest_first(self, held: int) -> list[tuple[int, _Share]]:
        return sorted(self.arms, key=lambda arm: -min(arm[1][3], (arm[1][2] & ~held).bit_count()))


class Counting:
    """The counting clauses of one policy, and what each term seen so far adds to them."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._items: dict[int, dict[str, int]] = {
            index: {}
            for index, clause in enumerate(policy.clauses)
            if isinstance(clause, AtMost | Exclusive)
        }
        self._authorized: frozenset[str] = frozenset()
        self._shares: dict[Flow, dict[int, _Share]] = {}
        self._toll = 0
        """The steps that keeping one of the longest masks costs."""

    def overrun(self, question: Question, budget: Budget) -> Overrun | None:
        """A result that breaks a counting clause, if there is one."""
        if not self._items:
            return None
        budget.cause = lambda: "the workflow has too many calls that the policy counts"
        if question.authorized != self._authorized:
            self._authorized, self._shares = question.authorized, {}
        for index, share in sorted(self._project(question.flow, budget).items()):
            clause, state = self._policy.clauses[index], question.state[index]
            held = 0
            if isinstance(clause, AtMost):
                assert isinstance(state, int)
                room = max(0, clause.limit - state)
            elif isinstance(state, str):
                room, held = 0, self._item(index, state)
            else:
                room = 1
            if share[3] > room and (share[2] & ~held).bit_count() > room:
                picks = self._exceed(index, share, held, room, budget)
                if picks is not None:
                    return Overrun(index, picks)
        return None

    def _exceed(
        self, index: int, share: _Share, held: int, room: int, budget: Budget
    ) -> Picks | None:
        """A result that adds more than `room` items to `held`. The greedy one is tried first."""
        forced, forks, _, _ = share
        budget.cause = lambda: (
            f"{len(forks)} choices share the actions that {self._policy.clauses[index]} counts, "
            "in too many combinations. Raise its limit, or let fewer choices share actions"
        )
        room -= (forced & ~held).bit_count()
        held |= forced
        picks: Picks = []
        taken, stack = held, list(reversed(forks))
        while stack:
            fork = stack.pop()
            budget.spend(len(fork.arms) * (1 + self._toll) + 1)
            arm, (forced, inner, _, _) = fork.richest_first(taken)[0]
            picks.append((fork.term, arm))
            taken |= forced
            stack += inner
        if (taken & ~held).bit_count() > room:
            return picks
        most, trail = drive(self._most(forks, held, {}, budget))
        if most <= room:
            return None
        picks = []
        while trail:
            term, arm, later = trail.pop()
            picks.append((term, arm))
            trail += later
        return picks

    def _most(
        self, forks: tuple[_Fork, ...], held: int, known: dict[Any, Any], budget: Budget
    ) -> Task[tuple[int, list[Any]]]:
        """The most items that `forks` can add to `held`, and a tree of the arms that add them."""
        budget.spend(4 + len(forks) * (2 + self._toll))
        free = ~held
        total, trail = 0, []
        for positions in overlapping((fork.items & free for fork in forks), budget):
            group = tuple(forks[position] for position in positions)
            items = ceiling = 0
            for fork in group:
                items |= fork.items
                ceiling += min(fork.bound, (fork.items & free).bit_count())
            key = (group, items & held)
            if key not in known:
                budget.spend(4 + len(group[0].arms))
                ceiling = min(ceiling, (items & free).bit_count())
                best: tuple[int, Any] = (-1, None)
                for arm, (forced, inner, _, _) in group[0].richest_first(held):
                    gain, later = yield self._most(inner + group[1:], held | forced, known, budget)
                    gain += (forced & free).bit_count()
                    if gain > best[0]:
                        best = (gain, (group[0].term, arm, later))
                    if gain == ceiling:
                        break
                known[key] = best
            total += known[key][0]
            trail.append(known[key][1])
        return total, trail

    def _item(self, index: int, name: str) -> int:
        numbers = self._items[index]
        number = numbers.setdefault(name, len(numbers))
        self._toll = max(self._toll, number >> 10)
        return 1 << number

    def _project(self, flow: Flow, budget: Budget) -> dict[int, _Share]:
        shares, stack = self._shares, [flow]
        while stack:
            term = stack.pop()
            if term in shares:
                continue
            if isinstance(term, Call):
                shares[term] = self._of_call(term, budget)
                continue
            parts = term.parts
            if isinstance(term, Results):
                parts = tuple(each for member in term.members for each in member.calls)
            budget.spend(1 + (len(parts) >> 3))
            missing = [part for part in parts if part not in shares]
            if missing:
                stack += (term, *reversed(missing))
            elif isinstance(term, Results):
                arms = [self._together(member.calls, budget) for member in term.members]
                shares[term] = self._either(term, arms, budget)
            elif isinstance(term, Choice):
                shares[term] = self._either(term, [shares[part] for part in parts], budget)
            else:
                shares[term] = self._together(parts, budget)
        return shares[flow]

    def _of_call(self, call: Call, budget: Budget) -> dict[int, _Share]:
        watchers = () if call.action in self._authorized else self._policy.watchers(call.label)
        budget.spend(2 + len(watchers) * (3 + 2 * self._toll))
        found: dict[int, _Share] = {}
        for index in watchers:
            if index in self._items:
                by_action = isinstance(self._policy.clauses[index], AtMost)
                item = self._item(index, call.action if by_action else call.label)
                found[index] = (item, (), item, 1)
        return found

    def _together(self, parts: tuple[Flow, ...], budget: Budget) -> dict[int, _Share]:
        """The shares of parts that all happen. A count cannot tell `seq` from `par`."""
        tables = list(map(self._shares.__getitem__, parts))
        budget.spend(1 + sum(map(len, tables)) * (2 + self._toll) // 5)
        gathered: dict[int, list[_Share]] = {}
        for table in tables:
            for index in table:
                if index in gathered:
                    gathered[index].append(table[index])
                else:
                    gathered[index] = [table[index]]
        budget.spend(len(gathered) * (1 + self._toll))
        return {
            index: shares[0] if len(shares) == 1 else _sum(shares, budget)
            for index, shares in gathered.items()
        }

    def _either(
        self, term: Flow, arms: list[dict[int, _Share]], budget: Budget
    ) -> dict[int, _Share]:
        budget.spend(sum(map(len, arms)) * (4 + self._toll))
        gathered: dict[int, list[tuple[int, _Share]]] = {}
        for arm, table in enumerate(arms):
            for index, share in table.items():
                gathered.setdefault(index, []).append((arm, share))
        forks = {index: _Fork(term, each) for index, each in gathered.items()}
        return {index: (0, (fork,), fork.items, fork.bound) for index, fork in forks.items()}


def _sum(shares: list[_Share], budget: Budget) -> _Share:
    forced = items = bound = 0
    forks: list[_Fork] = []
    for share in shares:
        forced |= share[0]
        if share[1]:
            forks += share[1]
    budget.spend(len(forks) * (1 + (forced.bit_length() >> 12)) >> 2)
    for fork in forks:
        items |= fork.items
        bound += fork.bound
    items |= forced
    return forced, tuple(forks), items, min(items.bit_count(), forced.bit_count() + bound)
