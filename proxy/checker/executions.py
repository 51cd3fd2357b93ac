"""The definition of safety, computed by listing everything. It is slow, and easy to check.

An *execution* is one result with its calls in one complete order. Start with all that the policy
allows. Remove each that passes a point from which some still possible result cannot be completed,
and repeat until nothing changes. The question is safe if any execution is left.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

from onceward.checker.question import Question
from onceward.errors import TooLarge
from onceward.model.workflow import flow as flows
from onceward.model.workflow.flow import Choice, Flow, Results, Seq, WorkflowCall

LISTED_CALLS = 1_000_000
"""The most calls that the results, or the prefixes of their executions, may hold in all."""
COMPARISONS = 10_000_000
"""The most times that a prefix may be held against a result."""

Result = dict[int, int]
"""The calls of one result, each with a bit mask of those that must come before it.

A call is given as its position in `flow.calls`.
"""
Word = tuple[int, ...]
"""A sequence of calls, each as its position."""
Execution = tuple[int, Word]
"""The index of a result, and one complete order of its calls."""


def _too_large(what: str, limit: int) -> TooLarge:
    return TooLarge(f"the workflow is too large to list: its {what} come to more than {limit:,}")


def results_of(flow: Flow) -> list[Result]:
    """Every result of a workflow. Raises `TooLarge` if there are too many."""
    places, listed = itertools.count(), 0

    def combine(term: Flow, parts: list[list[Result]]) -> list[Result]:
        nonlocal listed
        if isinstance(term, WorkflowCall):
            return [{next(places): 0}]
        if isinstance(term, Results):
            place = {call: next(places) for call in flows.calls(term)}
            return [_pomset(member, place) for member in term.members]
        if isinstance(term, Choice):
            return [result for part in parts for result in part]
        size = sum(max(map(len, part)) for part in parts)
        listed += math.prod(map(len, parts)) * size * (1 + size // 1000)
        if listed > LISTED_CALLS:
            raise _too_large("results' calls", LISTED_CALLS)
        return [_joined(each, isinstance(term, Seq)) for each in itertools.product(*parts)]

    return flows.fold(flow, combine)


def _pomset(member: flows.Pomset, place: dict[WorkflowCall, int]) -> Result:
    named = {call.name: place[call] for call in member.calls}
    result = dict.fromkeys(sorted(named.values()), 0)
    for earlier, later in member.order:
        result[named[later]] |= 1 << named[earlier]
    return result


def _joined(parts: Iterable[Result], in_sequence: bool) -> Result:
    result, barrier = {}, 0
    for part in parts:
        result.update({call: before | barrier for call, before in part.items()})
        if in_sequence:
            barrier |= sum(1 << call for call in part)
    return result


def _orders(result: Result) -> Iterator[Word]:
    """Every order of a result's calls that keeps its constraints, sorted."""
    stack: list[tuple[Word, int]] = [((), 0)]
    while stack:
        word, done = stack.pop()
        if len(word) == len(result):
            yield word
        for call, before in reversed(result.items()):
            if not done >> call & 1 and not before & ~done:
                stack.append(((*word, call), done | 1 << call))


def _begins(prefix: Word, result: Result) -> bool:
    done = 0
    for call in prefix:
        if call not in result or result[call] & ~done:
            return False
        done |= 1 << call
    return True


def prefixes(word: Word) -> Iterator[Word]:
    return (word[:length] for length in range(len(word) + 1))


class Executions:
    """Everything that can happen in a question. Raises `TooLarge` past the limits above."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._compatible: dict[Word, list[int]] = {}
        self._comparisons = 0
        self.calls = list(flows.calls(question.flow))
        self.results = results_of(question.flow)
        self.candidates: list[Execution] = []
        """The executions that the policy allows, before any is removed."""
        listed = 0
        for index, result in enumerate(self.results):
            size = 1 + len(result) * (len(result) + 1) // 2
            for word in _orders(result) if size <= LISTED_CALLS else [()]:
                listed += size
                if listed > LISTED_CALLS:
                    raise _too_large("partial executions' calls", LISTED_CALLS)
                if self._allowed(word):
                    self.candidates.append((index, word))

    def resolve(self, word: Word) -> list[bool]:
        """For each call, whether it is a new authorization and not a reuse."""
        authorized, fresh = set(self._question.authorized), []
        for place in word:
            fresh.append(self.calls[place].action not in authorized)
            authorized.add(self.calls[place].action)
        return fresh

    def _allowed(self, word: Word) -> bool:
        state = self._question.state
        for place in itertools.compress(word, self.resolve(word)):
            moved = self._question.policy.step(state, self.calls[place].label)
            if moved is None:
                return False
            state = moved
        return True

    def compatible(self, prefix: Word) -> list[int]:
        """The results that have an order that begins with `prefix`."""
        if prefix not in self._compatible:
            self._compare(len(self.results) * 2)
            self._compatible[prefix] = [
                index for index, result in enumerate(self.results) if _begins(prefix, result)
            ]
        return self._compatible[prefix]

    def removed(self, family: list[Execution]) -> dict[Execution, tuple[int, int]]:
        """The executions that one round removes.

        Each comes with the length of its prefix at which some result can no longer be completed,
        and with that result.
        """
        extended = completions(family)
        found = {}
        for execution in family:
            for prefix in prefixes(execution[1]):
                compatible, kept = self.compatible(prefix), extended[prefix]
                self._compare(5 + len(compatible))
                stranded = next((result for result in compatible if result not in kept), None)
                if stranded is not None:
                    found[execution] = (len(prefix), stranded)
                    break
        return found

    def fixed_point(self) -> tuple[list[Execution], list[dict[Execution, tuple[int, int]]]]:
        """The largest safe family, and what each round removed on the way to it."""
        family, rounds = self.candidates, []
        while removed := self.removed(family):
            rounds.append(removed)
            family = [execution for execution in family if execution not in removed]
        return family, rounds

    def _compare(self, times: int) -> None:
        self._comparisons += times
        if self._comparisons > COMPARISONS:
            raise _too_large("pairs of a partial execution and a result", COMPARISONS)


def completions(family: Iterable[Execution]) -> dict[Word, set[int]]:
    """For each partial execution, the results for which `family` completes it."""
    found: dict[Word, set[int]] = {}
    for result, word in family:
        for prefix in prefixes(word):
            found.setdefault(prefix, set()).add(result)
    return found
