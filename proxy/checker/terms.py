"""The form of a workflow that `ordering.py` searches: each part marked with the clauses it affects.

A `Term` has the structure of its `Flow`, except that a sequence is a pair of its first stage and
the rest, so that a step along it costs the same at any length. Equal terms are one object, so a
state can be looked up by identity. A set of clauses or of actions is an int with one bit for each.
"""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain

from onceward.checker.work import Subproblem, WorkBudget
from onceward.model.policy.labels import Name
from onceward.model.policy.policy import Automaton, Before, Policy, Traces
from onceward.model.workflow.flow import (
    EMPTY,
    Choice,
    Flow,
    Par,
    Pomset,
    Results,
    Seq,
    WorkflowCall,
)


class Term:
    """A part of a workflow, with masks that sum up all the calls in it."""

    __slots__ = ("actions", "kind", "parts", "shared", "stages", "threat", "watch", "width")
    kind: type[Flow]
    parts: tuple[Term, ...]
    watch: int
    """The clauses whose state some call may change, or that may forbid some call."""
    threat: int
    """The clauses that may forbid some call."""
    actions: int
    """The actions that some clause watches."""
    shared: int
    """Those of `actions` that occur in more than one call, so that a later call may be a reuse."""
    width: int
    """How many calls are enabled."""
    stages: int
    """The length of a sequence; 1 for anything else."""


class Leaf(Term):
    """One call."""

    __slots__ = ("call", "effects", "moves")
    call: WorkflowCall
    moves: int
    """The clauses whose state the call may change."""
    effects: tuple[tuple[int, Hashable], ...]
    """What the call does to each `before` and automaton in `watch`, as (clause, effect) pairs.

    Two labels have equal effects if the clause treats them alike in every state.
    """


class Listed(Term):
    """A `results(...)` workflow. Each *member* is one of its results.

    Its `parts` are the leaves of `openers`.
    """

    __slots__ = ("firsts", "last", "members", "openers", "opens")
    members: tuple[Pomset, ...]
    last: bool
    """Whether each member is a single call."""
    firsts: list[Sequence[WorkflowCall]]
    """The first calls of each member."""
    openers: list[WorkflowCall]
    """The calls that come first in some member."""
    opens: dict[WorkflowCall, list[Pomset]]
    """The members that each opener can begin; filled when one is first taken."""


_calls_of, _order_of = operator.itemgetter(0), operator.itemgetter(1)


def _term(term: Term, kind: type[Flow], parts: tuple[Term, ...], within: Iterable[Term]) -> None:
    watch = threat = actions = shared = 0
    for part in within:
        watch |= part.watch
        threat |= part.threat
        shared |= part.shared | (actions & part.actions)
        actions |= part.actions
    term.kind, term.parts, term.stages = kind, parts, 1
    term.watch, term.threat, term.actions, term.shared = watch, threat, actions, shared


DONE = Term()
_term(DONE, Seq, (), ())
DONE.width = DONE.stages = 0


class _Columns:
    """An automaton's table turned sideways: for a label, the next state from each state."""

    def __init__(self, clause: Automaton) -> None:
        self.mentions = clause.mentions
        self.states = len({clause.start, *clause.table, *(to for _, _, to in clause.moves)})
        self.by_name: dict[Name, dict[str, str]] = {}
        for state, name, target in clause.moves:
            self.by_name.setdefault(name, {})[state] = target

    def of(self, label: str) -> dict[str, str]:
        """The most specific name is applied last, so that its move wins."""
        column: dict[str, str] = {}
        for name in reversed(self.mentions.names_for(label)):
            column.update(self.by_name.get(name, ()))
        return column


class Terms:
    """Builds the terms for one policy. Equal terms are one object."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.budget = WorkBudget(0)
        self.befores = self.automata = self.traces = 0
        self.step_costs: dict[int, int] = {}
        """What one step of each automaton and list of traces costs."""
        for index, clause in enumerate(policy.clauses):
            if isinstance(clause, Before):
                self.befores |= 1 << index
            elif isinstance(clause, Automaton | Traces):
                self.automata |= isinstance(clause, Automaton) << index
                self.traces |= isinstance(clause, Traces) << index
                wildcards = len(clause.mentions.wildcards) if clause.patterns else 0
                self.step_costs[index] = 1 + (2 + wildcards // 4 if wildcards else 0)
        self.mask_cost = len(policy.clauses) >> 9
        """Extra steps of budget for each operation on masks, which are slow once they are long."""
        self._columns: dict[int, _Columns] = {}
        self._action_numbers: dict[str, int] = {}
        self._compiled: dict[Flow, Term] = {EMPTY: DONE}
        self._interned: dict[object, Term] = {}
        self._shapes: dict[tuple[Term, int], int] = {}
        self._shape_numbers: dict[object, int] = {}

    def compile(self, flow: Flow) -> Term:
        compiled, stack = self._compiled, [flow]
        while stack:
            term = stack.pop()
            if term in compiled:
                continue
            if isinstance(term, WorkflowCall):
                self._leaf(term)
                continue
            if isinstance(term, Results):
                compiled[term] = self._listed(term.members)
                continue
            self.budget.spend(1 + (len(term.parts) >> 3))
            missing = [part for part in term.parts if part not in compiled]
            if missing:
                stack += (term, *reversed(missing))
                continue
            parts = list(map(compiled.__getitem__, term.parts))
            if isinstance(term, Seq):
                compiled[term] = self._chain(parts, DONE)
            elif isinstance(term, Par):
                compiled[term] = self.parallel(parts)
            else:
                compiled[term] = self._group(Choice, tuple(parts))
        return compiled[flow]

    def mask(self, actions: Iterable[str]) -> int:
        numbers = self._action_numbers
        return sum(1 << numbers[action] for action in actions if action in numbers)

    def _leaf(self, call: WorkflowCall) -> Term:
        self.budget.spend(2 + self.mask_cost)
        leaf = Leaf()
        leaf.kind, leaf.parts, leaf.call, leaf.effects = WorkflowCall, (), call, ()
        leaf.watch = leaf.threat = leaf.moves = self.traces
        leaf.actions = leaf.shared = 0
        leaf.width = leaf.stages = 1
        if self.befores or self.automata:
            self._mark(leaf, call.label)
        if leaf.watch:
            numbers = self._action_numbers
            number = numbers.setdefault(call.action, len(numbers))
            leaf.actions = 1 << number
            if not number & 511:
                self.mask_cost = (len(numbers) + len(self.policy.clauses)) >> 9
        self._compiled[call] = leaf
        return leaf

    def _mark(self, leaf: Leaf, label: str) -> None:
        """Work out which clauses the call can change or be forbidden by, in any of their states."""
        effects: list[tuple[int, Hashable]] = []
        for index in self.policy.watchers(label):
            clause = self.policy.clauses[index]
            effect: Hashable
            if isinstance(clause, Before):
                self.budget.spend(2)
                effect = moves = label in clause.first
                forbids = not moves
            elif isinstance(clause, Automaton):
                if index not in self._columns:
                    self._columns[index] = _Columns(clause)
                    self.budget.spend(5 + len(clause.moves))
                column = self._columns[index].of(label)
                self.budget.spend(3 + len(column) // 2 + (len(clause.mentions.wildcards) >> 3))
                moves = any(state != target for state, target in column.items())
                forbids = len(column) < self._columns[index].states
                effect = self._number(frozenset(column.items()))
            else:
                self.budget.spend(1)
                continue
            if moves or forbids:
                leaf.watch |= 1 << index
                leaf.moves |= moves << index
                leaf.threat |= forbids << index
                effects.append((index, effect))
        leaf.effects = tuple(effects)

    def _listed(self, members: tuple[Pomset, ...]) -> Term:
        calls = list(chain.from_iterable(map(_calls_of, members)))
        size = len(calls) + sum(map(len, map(_order_of, members)))
        self.budget.spend(4 + len(members) + size + self.mask_cost)
        known = self._interned.get(members)
        if known is not None:
            return known
        term, compiled = Listed(), self._compiled
        leaves = {each: compiled.get(each) or self._leaf(each) for each in dict.fromkeys(calls)}
        term.members, term.last = members, len(calls) == len(members)
        term.firsts = list(map(_calls_of if term.last else Pomset.first, members))
        term.openers = list(dict.fromkeys(chain.from_iterable(term.firsts)))
        _term(term, Results, tuple(map(leaves.__getitem__, term.openers)), leaves.values())
        term.width, term.opens = len(term.openers), {}
        self._interned[members] = term
        return term

    def _group(self, kind: type[Flow], parts: tuple[Term, ...]) -> Term:
        known = self._interned.get((kind, parts))
        if known is not None:
            return known
        self.budget.spend(4 + self.mask_cost + len(parts) * (8 + self.mask_cost) // 24)
        term = Term()
        _term(term, kind, parts, parts)
        if kind is Seq:
            term.width, term.stages = parts[0].width, 1 + parts[1].stages
        else:
            term.width = sum([part.width for part in parts])
        self._interned[kind, parts] = term
        return term

    def _chain(self, stages: Sequence[Term], rest: Term) -> Term:
        self.budget.spend(len(stages) >> 2)
        known = self._interned.get
        for stage in reversed(stages):
            if rest is DONE:
                rest = stage
            else:
                rest = known((Seq, (stage, rest))) or self._group(Seq, (stage, rest))
        return rest

    def then(self, first: Term, rest: Term) -> Term:
        """The sequence of two terms."""
        if first is DONE or rest is DONE:
            return rest if first is DONE else first
        stages = []
        while first.kind is Seq:
            stage, first = first.parts
            stages.append(stage)
        return self._chain([*stages, first], rest)

    def parallel(self, parts: Iterable[Term]) -> Term:
        flat: list[Term] = []
        for part in parts:
            if part.kind is Par:
                flat += part.parts
            elif part is not DONE:
                flat.append(part)
        self.budget.spend(1 + (len(flat) >> 2))
        if len(flat) < 2:
            return flat[0] if flat else DONE
        return self._group(Par, tuple(flat))

    def replace(self, term: Term, position: int, rest: Term) -> Term:
        """What remains of `term` once a call has turned its part at `position` into `rest`."""
        if isinstance(term, Listed):
            if not term.opens:
                for member, first in zip(term.members, term.firsts, strict=True):
                    for each in first:
                        term.opens.setdefault(each, []).append(member)
            call = term.openers[position]
            members = term.opens[call]
            if len(members[0].calls) == 1:
                return DONE
            return self._listed(tuple([member.without(call) for member in members]))
        if term.kind is Seq:
            return self.then(rest, term.parts[1])
        if term.kind is Par:
            return self.parallel((*term.parts[:position], rest, *term.parts[position + 1 :]))
        return rest

    def shape(self, term: Term, clauses: int) -> Subproblem[int]:
        """A number that two terms share if `clauses` cannot tell them apart.

        The names of actions are left out, so the caller must check that those do not matter.
        """
        key = (term, clauses & term.watch)
        if key not in self._shapes:
            self.budget.spend(5 + len(term.parts) + self.mask_cost)
            shape: object = term
            if isinstance(term, Leaf):
                self.budget.spend(len(term.effects) >> 2)
                effects = tuple(effect for effect in term.effects if clauses >> effect[0] & 1)
                shape = (WorkflowCall, effects, term.call.label if clauses & self.traces else None)
            elif not isinstance(term, Listed):
                parts = []
                for part in term.parts:
                    parts.append((yield self.shape(part, clauses)))
                shape = (term.kind, *(parts if term.kind is Seq else sorted(parts)))
            self._shapes[key] = self._number(shape)
        return self._shapes[key]

    def _number(self, value: object) -> int:
        return self._shape_numbers.setdefault(value, len(self._shape_numbers))
