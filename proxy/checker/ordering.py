"""Decides the clauses that depend on order: `before`, `traces` and `automaton`.

A state is safe when every result has a first call that is allowed and leads to a safe state. This
module searches for such calls depth first, and remembers each state that it decides.
docs/checker.md says why none of its shortcuts changes an answer. An unsafe state gets a
`WhyUnsafe`, which becomes one step of the proof.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import compress, count, islice

from onceward.checker.frontier import BAD, FREE, SINGLE, EnabledPart, Frontier
from onceward.checker.question import Question
from onceward.checker.terms import DONE, Leaf, Listed, Term, Terms
from onceward.checker.work import Subproblem, WorkBudget, bits, drive, overlapping
from onceward.model.policy.policy import Policy
from onceward.model.workflow.flow import Par, Seq

# A state of the search has four parts. It leaves out whatever cannot affect the answer, so that
# different orders of calls often reach an equal state, which is then decided only once.
#   0. the workflow that remains
#   1. the *active* clauses: those that can still forbid one of its calls
#   2. the states of the active clauses that have left their start, as sorted (clause, state) pairs
#   3. the remaining actions that are already authorized
_State = tuple[Term, int, tuple[tuple[int, Hashable], ...], int]

_COPIES_TRIED = (1, 2)


class WhyUnsafe:
    """Why a state is unsafe. `rule` is one of the proof's rules: "stuck", "skip" or "drop".

    `core` is a mask of clauses that would make the state unsafe even without the others.
    """

    __slots__ = ("core", "forbidden", "keep", "premises", "rule")

    def __init__(
        self,
        rule: str,
        premises: Sequence[tuple[int, WhyUnsafe]],
        forbidden: Sequence[tuple[int, int]] = (),
        keep: Sequence[range] = (),
    ) -> None:
        self.rule = rule
        self.premises = premises
        """Moves, each with why the state after it is unsafe. A "drop" has one dummy move."""
        self.forbidden = forbidden
        """Moves, each with a clause that forbids it."""
        self.keep = keep
        self.core = 0
        for _, loss in premises:
            self.core |= loss.core
        for _, clause in forbidden:
            self.core |= 1 << clause


class Ordering:
    """The ordering clauses of one policy, and every state decided so far."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._terms = Terms(policy)
        self._known: dict[_State, WhyUnsafe | None] = {}
        self._widest = (0, 0)
        """The most calls that this question has had enabled at once, and the clauses there."""

    def loss(self, question: Question, budget: WorkBudget) -> WhyUnsafe | None:
        """Why `question` is unsafe under the ordering clauses, or None if it is safe."""
        terms = self._terms
        active = terms.befores | terms.automata | terms.traces
        if not active:
            return None
        terms.budget, budget.cause, self._widest = budget, self._cause, (0, 0)
        try:
            state = self._start(question, active)
            return None if state is None else drive(self._decide(state))
        finally:
            budget.cause = str  # Breaks a cycle, so that forgotten states are freed at once.

    def _start(self, question: Question, active: int) -> _State | None:
        terms = self._terms
        term = terms.compile(question.flow)
        active &= term.threat
        terms.budget.spend(2 + (len(question.state) >> 3) + (len(question.authorized) >> 2))
        moved = []
        for index in compress(count(), map(operator.ne, question.state, self._policy.start)):
            if not active >> index & 1:
                continue
            if terms.befores >> index & 1:  # Its first label has come, so it forbids nothing now.
                active ^= 1 << index
            else:
                moved.append((index, question.state[index]))
        return _state(term, active, moved, terms.mask(question.authorized))

    def _cause(self) -> str:
        width, active = self._widest
        if width < 2:
            return "the workflow has too many calls whose order the policy watches"
        named = [str(self._policy.clauses[index]) for index in islice(bits(active), 3)]
        more = active.bit_count() - len(named)
        clauses = ", ".join(named) + (f" and {more} more clauses" if more else "")
        return (
            f"the workflow, which enables up to {width} calls at once, has too many orders and "
            f"choices that differ under {clauses}. Put more of it in sequence, or let each clause "
            "watch fewer labels"
        )

    def _decide(self, state: _State) -> Subproblem[WhyUnsafe | None]:
        budget = self._terms.budget
        budget.spend(3 + (len(state[2]) >> 2))
        if state in self._known:
            return self._known[state]
        budget.spend(14 + self._terms.mask_cost + len(state[2]))
        if state[0].width > self._widest[0]:
            self._widest = state[0].width, state[1]
        pieces = self._pieces(state)
        loss = yield from self._first_loss(state, pieces) if pieces else self._play(state)
        self._known[state] = loss
        return loss

    def _pieces(self, state: _State) -> list[tuple[Term, list[range]]] | None:
        """Split the state into pieces that share no clause, or give None if it does not split.

        Such pieces can neither help nor hinder each other, so the state is safe exactly when each
        one is. A piece comes with its positions among the state's units, for the proof.
        """
        term, active, _, _ = state
        budget = self._terms.budget
        units, rest = _units(term)
        if not any(unit.watch & active for unit in units):
            start, end = len(units), len(units) + rest.stages
            while rest.kind is Seq and not rest.parts[0].watch & active:
                start, rest = start + 1, rest.parts[1]
            budget.spend(start >> 3)
            return [(rest, [range(start, end)])]
        budget.spend(len(units))
        groups = overlapping([unit.watch & active for unit in (*units, rest)], budget)
        if len(groups[0]) == len(units) + (rest is not DONE):
            return None
        return [self._piece(units, rest, group) for group in groups]

    def _piece(
        self, units: Sequence[Term], rest: Term, kept: list[int]
    ) -> tuple[Term, list[range]]:
        """Some of the `units`, followed by `rest` if `kept` has the position after theirs."""
        self._terms.budget.spend(2 + len(kept))
        inside = [at for at in kept if at < len(units)]
        term = self._terms.parallel([units[at] for at in inside])
        keep = [range(at, at + 1) for at in inside]
        if len(inside) < len(kept):
            term = self._terms.then(term, rest)
            keep.append(range(len(units), len(units) + rest.stages))
        return term, keep

    def _first_loss(
        self, state: _State, pieces: Iterable[tuple[Term, list[range]]]
    ) -> Subproblem[WhyUnsafe | None]:
        """Why the first unsafe piece is unsafe, as a reason for the whole state; or None."""
        for term, keep in pieces:
            self._terms.budget.spend(1 + (len(state[2]) >> 3))
            piece = _state(term, *state[1:])
            loss = None if piece is None else (yield self._decide(piece))
            if loss is not None:
                return WhyUnsafe("drop", [(0, loss)], keep=keep)
        return None

    def _fewer_copies(self, term: Term) -> Iterable[tuple[Term, list[range]]]:
        """Smaller versions of `term`, with only one and then two of each group of identical parts.

        Forks make such copies. If a smaller version is unsafe, so is `term`, and that is much
        quicker to show.
        """
        units, rest = _units(term)
        for copies in _COPIES_TRIED:
            self._terms.budget.spend(2 + len(units))
            seen = Counter[Term]()
            kept = []
            for at, unit in enumerate(units):
                seen[unit] += 1
                if seen[unit] <= copies:
                    kept.append(at)
            if len(kept) == len(units):
                return
            yield self._piece(units, rest, kept if rest is DONE else [*kept, len(units)])

    def _play(self, state: _State) -> Subproblem[WhyUnsafe | None]:
        """Decide a state that does not split, by trying its enabled calls.

        Pick a set of calls that gives every result a first call, and decide the state after each.
        If all are safe, so is this one. If one is not, mark it as bad and pick again, until some
        result has only bad first calls.
        """
        term, active, moved, authorized = state
        states = dict(moved)
        if isinstance(term, Listed) and term.last:  # Each call is a whole result: no order to seek.
            for move, leaf in enumerate(term.parts):
                if (clause := self._forbidding(leaf, state, states)) is not None:
                    return WhyUnsafe("stuck", [], [(move, clause)])
            return None
        frontier = Frontier(term, self._terms.budget.spend)
        blocked: dict[EnabledPart, int] = {}
        for spot in frontier.calls:
            if spot.term.watch & active and not spot.term.actions & authorized:
                clause = self._forbidding(spot.term, state, states)
                if clause is None:
                    spot.rank = SINGLE
                else:
                    spot.rank, blocked[spot] = BAD, clause
        lost: dict[EnabledPart, WhyUnsafe] = {}
        while frontier.coverable():
            for spot in frontier.cover():
                following = self._after(state, states, spot)
                loss = None if following is None else (yield self._decide(following))
                if loss is not None:
                    break
                spot.rank = FREE
            else:
                return None
            leaf = spot.term
            assert isinstance(leaf, Leaf)
            # If the call changes none of the clauses to blame, making it later would not help.
            if leaf.actions & authorized or not leaf.moves & loss.core:
                return WhyUnsafe("skip", [(spot.move, loss)])
            spot.rank, lost[spot] = BAD, loss
            # These two shortcuts take time, so they wait until a first try has failed.
            if len(lost) == 1 and frontier.coverable():
                loss = yield from self._first_loss(state, self._fewer_copies(term))
                if loss is not None:
                    return loss
                frontier.merge_twins(lambda part: self._identity(part, state))
        stranded = frontier.stranded()
        return WhyUnsafe(
            "stuck",
            [(spot.move, lost[spot]) for spot in stranded if spot in lost],
            [(spot.move, blocked[spot]) for spot in stranded if spot in blocked],
        )

    def _identity(self, part: Term, state: _State) -> Hashable:
        """Equal for two parts that can be swapped without the policy noticing."""
        term, active, _, authorized = state
        if part.actions & (term.shared | authorized):
            return part
        return drive(self._terms.shape(part, active))

    def _forbidding(self, leaf: Term, state: _State, states: dict[int, Hashable]) -> int | None:
        """A clause that forbids the call, or None. A `before` is preferred, for a simpler proof."""
        assert isinstance(leaf, Leaf)
        if leaf.actions & state[3]:
            return None
        threats, terms = leaf.threat & state[1], self._terms
        if waiting := threats & terms.befores:
            return waiting.bit_length() - 1
        while threats:
            index = threats.bit_length() - 1
            threats ^= 1 << index
            clause = self._policy.clauses[index]
            terms.budget.spend(terms.step_costs[index])
            if clause.step(states.get(index, clause.start), leaf.call.label) is None:
                return index
        return None

    def _after(
        self, state: _State, states: dict[int, Hashable], spot: EnabledPart
    ) -> _State | None:
        """The state after an allowed call, or None if nothing can be forbidden from there on."""
        _, active, moved, authorized = state
        leaf, terms, rest = spot.term, self._terms, DONE
        steps = 2 + (len(moved) >> 2)
        while spot.parent is not None:
            rest = terms.replace(spot.parent.term, spot.position, rest)
            spot = spot.parent
            steps += 1
        terms.budget.spend(steps)
        assert isinstance(leaf, Leaf)
        if not active & rest.threat:
            return None
        if leaf.actions & authorized or not leaf.watch & active:
            return _state(rest, active, moved, authorized)
        active &= rest.threat & ~(leaf.moves & terms.befores)
        changed = dict(states)
        for index in bits(leaf.moves & active):
            clause = self._policy.clauses[index]
            terms.budget.spend(1 + terms.step_costs[index])
            changed[index] = clause.step(states.get(index, clause.start), leaf.call.label)
            if changed[index] == clause.start:
                del changed[index]
        return _state(rest, active, sorted(changed.items()), authorized | leaf.actions)


def _state(
    term: Term, active: int, moved: Iterable[tuple[int, Hashable]], authorized: int
) -> _State | None:
    """The state without what no longer matters; None if nothing can be forbidden any more."""
    active &= term.threat
    if not active:
        return None
    kept = tuple([pair for pair in moved if active >> pair[0] & 1])
    return term, active, kept, authorized & term.actions


def _units(term: Term) -> tuple[tuple[Term, ...], Term]:
    """The parallel parts of the term's first stage, and the sequence of its later stages."""
    first, rest = term.parts if term.kind is Seq else (term, DONE)
    return (first.parts if first.kind is Par else (first,)), rest
