"""Decides the clauses that ignore order: `at_most` and `exclusive`.

Such a clause sees only which actions a result holds. If one result breaks it, no order finishes
that result. If none does, the clause never forbids a call, and the order search can ignore it.
So each clause is one question: can a result hold more *items* than there is room for? An item is
an action for `at_most` and a label for `exclusive`, and a set of items is a bit mask.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from onceward.checker.question import Question
from onceward.checker.work import Subproblem, WorkBudget, drive, overlapping
from onceward.model.policy.policy import AtMost, Exclusive, Policy
from onceward.model.workflow.flow import Choice, Flow, Results, WorkflowCall

Picks = list[tuple[Flow, int]]
"""Which arm a result takes at each `one_of` or `results` that matters."""


class Overrun(NamedTuple):
    """A result that breaks a clause. It may take any arm of a choice that `picks` leaves out."""

    clause: int
    picks: Picks


# What a part of the workflow adds to one clause:
#   0. the items that it holds whichever arms are taken
#   1. its choices, whose arms hold the other items
#   2. the items that at least one of its results holds
#   3. an upper bound on the number of items in one result
_Count = tuple[int, tuple["_ReducedChoice", ...], int, int]


class _ReducedChoice:
    """A choice, reduced to the arms that hold items."""

    __slots__ = ("arms", "bound", "items", "term")

    def __init__(self, term: Flow, arms: list[tuple[int, _Count]]) -> None:
        self.term = term
        self.arms = arms
        self.items = self.bound = 0
        for _, (_, _, items, bound) in arms:
            self.items |= items
            self.bound = max(self.bound, bound)

    def richest_first(self, held: int) -> list[tuple[int, _Count]]:
        """The arms, starting with the one that could add the most items to `held`."""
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
        self._counts: dict[Flow, dict[int, _Count]] = {}
        self._mask_cost = 0
        """Extra steps of budget for each operation on masks, which are slow once they are long."""

    def overrun(self, question: Question, budget: WorkBudget) -> Overrun | None:
        """A result that breaks a counting clause, if there is one."""
        if not self._items:
            return None
        budget.cause = lambda: "the workflow has too many calls that the policy counts"
        if question.authorized != self._authorized:
            self._authorized, self._counts = question.authorized, {}
        for index, count in sorted(self._project(question.flow, budget).items()):
            clause, state = self._policy.clauses[index], question.state[index]
            held = 0
            if isinstance(clause, AtMost):
                assert isinstance(state, int)
                room = max(0, clause.limit - state)
            elif isinstance(state, str):
                room, held = 0, self._item(index, state)
            else:
                room = 1
            # Usually the two upper bounds already fit, and no search is needed.
            if count[3] > room and (count[2] & ~held).bit_count() > room:
                picks = self._exceed(index, count, held, room, budget)
                if picks is not None:
                    return Overrun(index, picks)
        return None

    def _exceed(
        self, index: int, count: _Count, held: int, room: int, budget: WorkBudget
    ) -> Picks | None:
        """A result that adds more than `room` items to `held`, or None if there is none.

        Taking the richest arm at each choice usually finds one. Only if that fails is there an
        exact search, since arms that share items can make the greedy pick fall short.
        """
        forced, choices, _, _ = count
        budget.cause = lambda: (
            f"{len(choices)} choices share the actions that {self._policy.clauses[index]} counts, "
            "in too many combinations. Raise its limit, or let fewer choices share actions"
        )
        room -= (forced & ~held).bit_count()
        held |= forced
        picks: Picks = []
        taken, stack = held, list(reversed(choices))
        while stack:
            choice = stack.pop()
            budget.spend(len(choice.arms) * (1 + self._mask_cost) + 1)
            arm, (forced, inner, _, _) = choice.richest_first(taken)[0]
            picks.append((choice.term, arm))
            taken |= forced
            stack += inner
        if (taken & ~held).bit_count() > room:
            return picks
        most, trail = drive(self._most(choices, held, {}, budget))
        if most <= room:
            return None
        picks = []
        while trail:
            term, arm, later = trail.pop()
            picks.append((term, arm))
            trail += later
        return picks

    def _most(
        self,
        choices: tuple[_ReducedChoice, ...],
        held: int,
        known: dict[Any, Any],
        budget: WorkBudget,
    ) -> Subproblem[tuple[int, list[Any]]]:
        """The most items that `choices` can add to `held`, and a tree of the arms that add them."""
        budget.spend(4 + len(choices) * (2 + self._mask_cost))
        free = ~held
        total, trail = 0, []
        # Choices that share no item are searched separately, and their best gains are added up.
        for positions in overlapping((choice.items & free for choice in choices), budget):
            group = tuple(choices[position] for position in positions)
            items = ceiling = 0
            for choice in group:
                items |= choice.items
                ceiling += min(choice.bound, (choice.items & free).bit_count())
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
        self._mask_cost = max(self._mask_cost, number >> 10)
        return 1 << number

    def _project(self, flow: Flow, budget: WorkBudget) -> dict[int, _Count]:
        """What the workflow adds to each counting clause. Each distinct part is worked out once."""
        counts, stack = self._counts, [flow]
        while stack:
            term = stack.pop()
            if term in counts:
                continue
            if isinstance(term, WorkflowCall):
                counts[term] = self._of_call(term, budget)
                continue
            parts = term.parts
            if isinstance(term, Results):
                parts = tuple(each for member in term.members for each in member.calls)
            budget.spend(1 + (len(parts) >> 3))
            missing = [part for part in parts if part not in counts]
            if missing:
                stack += (term, *reversed(missing))
            elif isinstance(term, Results):
                arms = [self._together(member.calls, budget) for member in term.members]
                counts[term] = self._either(term, arms, budget)
            elif isinstance(term, Choice):
                counts[term] = self._either(term, [counts[part] for part in parts], budget)
            else:
                counts[term] = self._together(parts, budget)
        return counts[flow]

    def _of_call(self, call: WorkflowCall, budget: WorkBudget) -> dict[int, _Count]:
        watchers = () if call.action in self._authorized else self._policy.watchers(call.label)
        budget.spend(2 + len(watchers) * (3 + 2 * self._mask_cost))
        found: dict[int, _Count] = {}
        for index in watchers:
            if index in self._items:
                by_action = isinstance(self._policy.clauses[index], AtMost)
                item = self._item(index, call.action if by_action else call.label)
                found[index] = (item, (), item, 1)
        return found

    def _together(self, parts: tuple[Flow, ...], budget: WorkBudget) -> dict[int, _Count]:
        """What parts that all happen add to each clause. Counting cannot tell `seq` from `par`."""
        tables = list(map(self._counts.__getitem__, parts))
        budget.spend(1 + sum(map(len, tables)) * (2 + self._mask_cost) // 5)
        gathered: dict[int, list[_Count]] = {}
        for table in tables:
            for index in table:
                if index in gathered:
                    gathered[index].append(table[index])
                else:
                    gathered[index] = [table[index]]
        budget.spend(len(gathered) * (1 + self._mask_cost))
        return {
            index: counts[0] if len(counts) == 1 else _sum(counts, budget)
            for index, counts in gathered.items()
        }

    def _either(
        self, term: Flow, arms: list[dict[int, _Count]], budget: WorkBudget
    ) -> dict[int, _Count]:
        budget.spend(sum(map(len, arms)) * (4 + self._mask_cost))
        gathered: dict[int, list[tuple[int, _Count]]] = {}
        for arm, table in enumerate(arms):
            for index, count in table.items():
                gathered.setdefault(index, []).append((arm, count))
        choices = {index: _ReducedChoice(term, each) for index, each in gathered.items()}
        return {
            index: (0, (choice,), choice.items, choice.bound) for index, choice in choices.items()
        }


def _sum(counts: list[_Count], budget: WorkBudget) -> _Count:
    forced = items = bound = 0
    choices: list[_ReducedChoice] = []
    for count in counts:
        forced |= count[0]
        if count[1]:
            choices += count[1]
    budget.spend(len(choices) * (1 + (forced.bit_length() >> 12)) >> 2)
    for choice in choices:
        items |= choice.items
        bound += choice.bound
    items |= forced
    return forced, tuple(choices), items, min(items.bit_count(), forced.bit_count() + bound)
