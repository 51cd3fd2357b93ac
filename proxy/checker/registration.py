"""Turns an agent's own graph of states into a workflow, or checks that it matches one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from onceward.checker.executions import Result, results_of
from onceward.checker.traces import NOTHING, Endless, Languages, Symbol, Trace
from onceward.checker.work import WorkBudget
from onceward.errors import InvalidEdit
from onceward.model.workflow import declare
from onceward.model.workflow import flow as flows
from onceward.model.workflow.declare import Workflow
from onceward.model.workflow.flow import Flow, Pomset, WorkflowCall

BUDGET_STEPS = 4_000_000
"""A few seconds of work, for each of `workflow` and `check`."""
_SHOWN_CALLS = 12


class Mismatch(InvalidEdit):
    """The system cannot be registered. `trace` is the counter-example, as a list of actions."""

    def __init__(self, message: str, trace: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.trace = list(trace)


class TransitionSystem:
    """A workflow written as a graph of states, for an agent that is built as one.

    Pass it as `workflow=`, or use `check` to compare it with a workflow that you wrote by hand.
    Paths that can reach no result are ignored.

    Args:
        start: The first state. A state is any hashable value.
        transitions: (state, step, next state) triples. The step is a label, a decorated tool, a
            `step(...)`, or None for a move that calls nothing.
        results: For each final state, the name of its result. States with the same name are one
            result.

    Raises:
        TypeError: A transition is not such a triple, or `results` is not a dict.
        InvalidEdit: A transition leaves a final state.

    Example:
        >>> graph = TransitionSystem(
        ...     "new",
        ...     [("new", "approve", "open"), ("open", refund, "done")],
        ...     {"done": "refunded"},
        ... )
        >>> graph.check(seq("approve", refund))
        >>> check(graph).allowed()
        ['approve']
    """

    def __init__(
        self,
        start: Hashable,
        transitions: Iterable[tuple[Hashable, Workflow | None, Hashable]],
        results: Mapping[Any, str],
    ) -> None:
        self.start = start
        self.transitions = tuple(transitions)
        try:
            self.results: Mapping[Hashable, str] = MappingProxyType(dict(results))
        except (TypeError, ValueError):
            raise TypeError("results takes a dict of final states and their names") from None
        self._edges: dict[Hashable, list[tuple[Symbol | None, Hashable]]] = {}
        self._sources: dict[Hashable, list[Hashable]] = {}
        self._calls: dict[str, WorkflowCall] = {}
        for transition in self.transitions:
            if not isinstance(transition, tuple | list) or len(transition) != 3:
                raise TypeError(f"a transition is (state, step, next state), not {transition!r}")
            source, step, target = transition
            if source in self.results:
                raise InvalidEdit(f"the state {source!r} has a result, so no step may leave it")
            self._edges.setdefault(source, []).append((self._symbol(step), target))
            self._sources.setdefault(target, []).append(source)

    def __repr__(self) -> str:
        return f"TransitionSystem({self.start!r}, {list(self.transitions)}, {dict(self.results)})"

    def workflow(self) -> Flow:
        """The workflow that has exactly this graph's results, each with the same orders of calls.

        Raises:
            InvalidEdit: There is no such workflow, as when the graph calls a tool in a loop. Where
                a sequence of calls shows why, the error has it in `trace`.
            TooLarge: The graph has too many states.
        """
        budget = _budget()
        languages, members = Languages(budget), []
        for name, language in self._by_result(languages, budget).items():
            member = self._pomset(languages, language, budget)
            # `member` is only the best guess, so check that it has exactly the graph's traces.
            [rebuilt] = _languages(flows.family([member]), languages, budget, together=False)
            if rebuilt != language:
                trace = languages.difference(rebuilt, language)
                has = "has" if languages.has(language, trace) else "lacks"
                raise _mismatch(
                    f"the result {name!r} is not one set of calls in a partial order, as it {has} "
                    "the trace {}; give each alternative a result name of its own",
                    trace,
                )
            members.append(member)
        flow = flows.family(members)
        if flow.flaw:
            raise InvalidEdit(flow.flaw)
        return flow

    def check(self, workflow: Workflow) -> None:
        """Check that the workflow has this system's results, each with the same orders of calls.

        Args:
            workflow: One written with `seq`, `par`, `one_of` or `results`.

        Raises:
            InvalidEdit: They differ. Its `trace` is a sequence of calls that shows how.
            TooLarge: The system or the workflow has too many states.
        """
        workflow = declare.contract(workflow)
        budget = _budget()
        languages = Languages(budget)
        ours = self._by_result(languages, budget)
        theirs = _languages(workflow, languages, budget, together=False)
        if Counter(ours.values()) == Counter(theirs):
            return
        possible = self._language(self.results, languages, budget)
        [registered] = _languages(workflow, languages, budget, together=True)
        if possible != registered:
            trace = languages.difference(possible, registered)
            if languages.has(possible, trace):
                raise _mismatch("the system can finish by {}, but the workflow cannot", trace)
            raise _mismatch("the workflow can finish by {}, but the system cannot", trace)
        raise _regrouped(list(ours.values()), theirs, languages)

    def _symbol(self, step: object) -> Symbol | None:
        if step is None:
            return None
        call = declare.step(step) if isinstance(step, str) or callable(step) else step
        if not isinstance(call, WorkflowCall):
            raise TypeError(f"a step is a label, a tool, a single step or None, not {step!r}")
        known = self._calls.setdefault(call.action, call)
        if known.label != call.label:
            raise InvalidEdit(f"{call.action} has two labels, {known.label} and {call.label}")
        return call.action, call.label

    def _by_result(self, languages: Languages, budget: WorkBudget) -> dict[str, int]:
        ends: dict[str, list[Hashable]] = {}
        for state, name in self.results.items():
            ends.setdefault(name, []).append(state)
        found = {name: self._language(each, languages, budget) for name, each in ends.items()}
        for name, language in found.items():
            if language == NOTHING:
                raise InvalidEdit(f"the result {name!r} cannot be reached from {self.start!r}")
        if not found:
            raise InvalidEdit("the system has no result")
        return found

    def _language(self, ends: Iterable[Hashable], languages: Languages, budget: WorkBudget) -> int:
        final = set(ends)
        productive, stack = set(final), list(final)
        while stack:
            sources = self._sources.get(stack.pop(), ())
            budget.spend(1 + len(sources) // 4)
            for source in sources:
                if source not in productive:
                    productive.add(source)
                    stack.append(source)

        def edges(state: Hashable) -> list[tuple[Symbol | None, Hashable]]:
            leaving = self._edges.get(state, ())
            budget.spend(len(leaving) // 8)
            return [edge for edge in leaving if edge[1] in productive]

        try:
            return languages.of(productive & {self.start}, edges, final.__contains__)
        except Endless as endless:
            raise _mismatch(
                "the system can call a tool in a cycle and still finish, as at the end of {}; "
                "unroll the loop to a fixed number of rounds",
                endless.trace,
            ) from None

    def _pomset(self, languages: Languages, language: int, budget: WorkBudget) -> Pomset:
        """The only partial order of calls that could have these traces.

        Breadth first, a call first appears just when all that must precede it is done. The calls
        that lead into that state are then its immediate predecessors.
        """
        calls: dict[str, WorkflowCall] = {}
        order: set[tuple[str, str]] = set()
        used = {language: Counter[str]()}
        entering: dict[int, list[str]] = {language: []}
        queue = [language]
        for state in queue:
            counts = used.pop(state)
            for (action, label), target in languages.moves[state].items():
                budget.spend(4 + len(counts) // 20)
                name = self._name(action, counts[action])
                if name not in calls:
                    calls[name] = flows.call(name, action, label, self._calls[action].authority)
                    order.update((earlier, name) for earlier in entering[state])
                if target not in entering:
                    used[target] = counts.copy()
                    used[target][action] += 1
                    queue.append(target)
                entering.setdefault(target, []).append(name)
        return Pomset(tuple(calls.values()), frozenset(order))

    def _name(self, action: str, earlier_uses: int) -> str:
        name = f"{action}#{earlier_uses + 1}" if earlier_uses else action
        while earlier_uses and name in self._calls:
            name += "'"
        return name


def _budget() -> WorkBudget:
    return WorkBudget(
        BUDGET_STEPS, lambda: "the system or the workflow has too many states to compare"
    )


def _languages(
    flow: Flow, languages: Languages, budget: WorkBudget, *, together: bool
) -> list[int]:
    """The traces of each result of `flow`, or of all of them `together`."""
    symbols = [(call.action, call.label) for call in flows.calls(flow)]
    results: list[Result] = results_of(flow)

    def edges(state: tuple[int, int]) -> Iterator[tuple[Symbol, tuple[int, int]]]:
        index, done = state
        budget.spend(len(results[index]) // 8)
        for place, before in results[index].items():
            if not done >> place & 1 and before & done == before:
                yield symbols[place], (index, done | 1 << place)

    def final(state: tuple[int, int]) -> bool:
        return state[1].bit_count() == len(results[state[0]])

    starts = [(index, 0) for index in range(len(results))]
    groups = [starts] if together else [[start] for start in starts]
    return [languages.of(group, edges, final) for group in groups]


def _regrouped(ours: list[int], theirs: list[int], languages: Languages) -> Mismatch:
    """The traces agree, but they are shared out among results in different ways."""
    system, workflow = Counter(ours), Counter(theirs)
    odd = next(iter((system - workflow) or (workflow - system)))
    trace = languages.difference(odd, NOTHING)
    if system[odd] and workflow[odd]:
        counts = f"{system[odd]} results of the system but {workflow[odd]} of the workflow"
        return _mismatch(f"the trace {{}} and its other orders make {counts}", trace)
    side, other_side = ("system", "workflow") if system[odd] else ("workflow", "system")
    other = next(each for each in (theirs if system[odd] else ours) if languages.has(each, trace))
    second = languages.difference(odd, other)
    joined = side if languages.has(odd, second) else other_side
    return _mismatch(
        f"the results differ: one result of the {joined} has both {_shown(trace)} and {{}}, and "
        "the result that would match it has only the first",
        second,
    )


def _shown(trace: Trace) -> str:
    names = [label if action == label else f"{label} ({action})" for action, label in trace]
    if len(names) > _SHOWN_CALLS:
        half = _SHOWN_CALLS // 2
        names[half:-half] = [f"... {len(names) - 2 * half} more"]
    return f"[{', '.join(names)}]"


def _mismatch(message: str, trace: Trace) -> Mismatch:
    """The last `{}` in `message` stands for the trace."""
    before, _, after = message.rpartition("{}")
    return Mismatch(before + _shown(trace) + after, [action for action, _ in trace])
