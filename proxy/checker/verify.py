"""Checks the proof of a rejection. It shares no code with the search, so a bug there is caught.

A state is *safe* when nothing is left to call, or when each of its results has a first call that
the policy allows and that leads to a safe state. The rules below rely on two facts, which follow by
induction on the number of calls left: a safe state stays safe if clauses are removed, and also if
results are removed.
"""

from __future__ import annotations

import functools
import itertools
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from onceward.checker.question import Question
from onceward.checker.sealing import question_digest, seal
from onceward.checker.untrusted import fields, items, number, require, rows, same
from onceward.checker.verify_listed import check_ordered
from onceward.model.policy.policy import AtMost, Automaton, Before, Exclusive
from onceward.model.workflow import flow as flows
from onceward.model.workflow import stepping
from onceward.model.workflow.flow import Choice, Flow, Par, Results, Seq, WorkflowCall
from onceward.model.workflow.stepping import Move

_ANY = range(sys.maxsize)


def verify(question: Question, proof: Any) -> None:
    """Return if `proof` shows that `question` is unsafe. Otherwise raise `ValueError`."""
    checks: dict[str, tuple[Callable[..., None], list[str]]] = {
        "count": (_check_count, ["clause", "arms"]),
        "search": (_check_search, ["steps"]),
        "ordered": (check_ordered, ["executions", "rounds"]),
    }
    kind = proof.get("kind") if type(proof) is dict else None
    if type(kind) is not str or kind not in checks:
        raise ValueError(f"expected an object whose kind is one of {', '.join(checks)}")
    check, names = checks[kind]
    _, digest, sealed, *argument = fields(proof, "kind", "question", "seal", *names)
    require(same(digest, question_digest(question)), "the proof is for another question")
    check(question, *argument)
    require(same(sealed, seal(proof)), "the proof was altered after it was sealed")


def result_calls(flow: Flow, arms: Any) -> list[WorkflowCall]:
    """The calls of the result that takes `arms` at its choices, left to right."""
    unused, found, stack = items(arms)[::-1], list[WorkflowCall](), [flow]
    while stack:
        term = stack.pop()
        if isinstance(term, WorkflowCall):
            found.append(term)
        elif isinstance(term, Choice | Results):
            require(unused, "a choice is left without an arm")
            if isinstance(term, Results):
                found += term.members[number(unused.pop(), range(len(term.members)))].calls
            else:
                stack.append(term.parts[number(unused.pop(), range(len(term.parts)))])
        else:
            stack += reversed(term.parts)
    require(not unused, "there are more arms than choices")
    return found


def _check_count(question: Question, index: Any, arms: Any) -> None:
    """One result breaks a clause that ignores order.

    In a safe state every result has an allowed order. Each order of a result authorizes the same
    actions, and `at_most` and `exclusive` judge all orders of those alike, so one order is enough.
    """
    clause = question.policy.clauses[number(index, range(len(question.state)))]
    require(isinstance(clause, AtMost | Exclusive), f"{clause} depends on order")
    labels = {call.action: call.label for call in result_calls(question.flow, arms)}
    state = question.state[index]
    for action, label in labels.items():
        if action not in question.authorized and (state := clause.step(state, label)) is None:
            return
    raise ValueError(f"the result does not break {clause}")


class ProofStep(NamedTuple):
    """One step of a "search" proof, with the fields of all three rules. See docs/checker.md."""

    rule: str
    forbidden: list[list[int]]
    """[move, clause] rows."""
    lost: list[list[int]]
    """[move, later step] rows. A `drop` has one, whose move means nothing."""
    keep: list[list[int]]


def read_steps(steps: Any, clauses: int) -> Iterator[ProofStep]:
    for at, step in enumerate(items(steps)):
        later = range(at + 1, len(steps))
        rule = step.get("rule") if type(step) is dict else None
        if same(rule, "skip"):
            _, move, premise = fields(step, "rule", "move", "step")
            yield ProofStep("skip", [], rows([[move, premise]], _ANY, later), [])
        elif same(rule, "drop"):
            _, keep, premise = fields(step, "rule", "keep", "step")
            yield ProofStep("drop", [], [[0, number(premise, later)]], rows(keep, _ANY, _ANY))
        else:
            require(same(rule, "stuck"), f"step {at} is not a stuck, skip or drop")
            _, forbidden, lost = fields(step, "rule", "forbidden", "lost")
            yield ProofStep(
                "stuck", rows(forbidden, _ANY, range(clauses)), rows(lost, _ANY, later), []
            )


class _UnsafeClaim(NamedTuple):
    """`flow` is unsafe under just the clauses in `states`."""

    flow: Flow
    states: dict[int, Hashable]
    authorized: frozenset[str]


def _check_search(question: Question, listed: Any) -> None:
    """Check a proof in which step 0 claims that the question is unsafe, and later steps support it.

    The proof gives no states. Each step's state is worked out here from the step that uses it. A
    step claims that its state is unsafe under its *core* alone: the clauses that it and the steps
    below it cite. The step above has those clauses and perhaps more, and more clauses cannot make a
    state safe.
    """
    steps = list(read_steps(listed, len(question.state)))
    require(steps, "there are no steps")
    cores: dict[int, frozenset[int]] = {}
    for at, step in reversed(list(enumerate(steps))):
        below = [cores[premise] for _, premise in step.lost]
        cores[at] = frozenset(clause for _, clause in step.forbidden).union(*below)
    rules = _Rules(question)
    states = {index: question.state[index] for index in cores[0]}
    claims = {0: _UnsafeClaim(question.flow, states, question.authorized)}
    for at, step in enumerate(steps):
        try:
            require(at in claims, "no earlier step uses it")
            needed = getattr(rules, step.rule)(claims.pop(at), step)
            for (_, premise), claim in zip(step.lost, needed, strict=True):
                claim = claim._replace(states={i: claim.states[i] for i in cores[premise]})
                agree = rules.alike(claims.setdefault(premise, claim), claim)
                require(agree, f"it needs step {premise} to prove two different states")
        except ValueError as error:
            raise ValueError(f"step {at}: {error}") from None


def split(flow: Flow, keep: list[list[int]]) -> tuple[Flow, list[Flow], tuple[Flow, ...]]:
    """The flow that a `drop` keeps, the units that it drops, and the first stage's kept parts.

    The units of a flow are the parallel parts of its first stage, and then its later stages.
    """
    stages = flow.parts if isinstance(flow, Seq) and flow.parts else (flow,)
    first = stages[0].parts if isinstance(stages[0], Par) else stages[:1]
    units = first + stages[1:]
    ends = [end for span in keep for end in span]
    require(ends == sorted(set(ends)) and ends and ends[-1] <= len(units), "bad ranges to keep")
    gaps = zip([0, *ends[1::2]], [*ends[::2], len(units)], strict=True)
    dropped = [unit for start, stop in gaps for unit in units[start:stop]]
    beside = tuple(unit for start, stop in keep for unit in first[start:stop])
    later = [unit for start, stop in keep for unit in units[max(start, len(first)) : stop]]
    return flows.sequence([flows.parallel(beside), *later]), dropped, beside


class _Rules:
    """Each rule checks a step against its claim, and returns the claims left for later steps."""

    def __init__(self, question: Question) -> None:
        self.question = question
        self.clauses = question.policy.clauses
        self.effect = functools.cache(self._effect)
        self.domain = functools.cache(self._domain)
        self.uses = Counter(call.action for call in flows.calls(question.flow))

    def stuck(self, claim: _UnsafeClaim, step: ProofStep) -> list[_UnsafeClaim]:
        """Some result has only first calls that are forbidden or lead to unsafe states.

        That is the definition of unsafe.
        """
        moves = list(stepping.moves(claim.flow))
        bad = [number(move, range(len(moves))) for move, _ in step.forbidden + step.lost]
        require(bad and len(set(bad)) == len(bad), "expected some moves, each listed once")
        for move, index in step.forbidden:
            call = moves[move].call
            refused = self.clauses[index].step(claim.states[index], call.label) is None
            require(refused and call.action not in claim.authorized, f"move {move} is allowed")
        require(not self._covered(claim, set(bad)), "every result has a move that is not listed")
        return [self._after(claim, moves[move]) for move, _ in step.lost]

    def skip(self, claim: _UnsafeClaim, step: ProofStep) -> list[_UnsafeClaim]:
        """A call that never changes any clause's state leads to an unsafe state.

        Then this state is unsafe too, because such a call keeps a safe state safe. To see that,
        take any result that the call begins, and that result's safe first call. Either it is this
        call, or the two can be swapped, and the same argument applies to the smaller state.
        """
        moves = list(stepping.moves(claim.flow))
        move = moves[number(step.lost[0][0], range(len(moves)))]
        changes = (to for _, row in self._effects(claim, move.call) for _, to in row)
        require(all(to is None for to in changes), "the call may change a clause's state")
        return [self._after(claim, move)]

    def drop(self, claim: _UnsafeClaim, step: ProofStep) -> list[_UnsafeClaim]:
        """The workflow is unsafe even without some of its units, which could not have rescued it.

        Two kinds of unit may be dropped. One that no clause sees changes nothing: pick any of its
        results, and apply `skip` to each call as it comes up. A copy of a kept part of the first
        stage changes nothing either: give both the same result, and whenever one makes a call,
        apply `skip` to that call in the other, where it is a reuse.
        """
        rest, dropped, beside = split(claim.flow, step.keep)
        require(dropped, "nothing is dropped")
        for unit in set(dropped).difference(beside):
            seen = any(self._effects(claim, call) for call in flows.calls(unit))
            require(not seen, "a dropped unit is neither a copy nor unseen by the clauses")
        return [claim._replace(flow=rest)]

    def alike(self, one: _UnsafeClaim, other: _UnsafeClaim) -> bool:
        """Whether two claims differ only in authorizations that cannot matter."""
        if one.flow is not other.flow or one.states != other.states:
            return False
        differing = one.authorized ^ other.authorized
        neither = one._replace(authorized=frozenset())
        calls = flows.calls(one.flow) if differing else ()
        return not any(call.action in differing and self._effects(neither, call) for call in calls)

    def _after(self, claim: _UnsafeClaim, move: Move) -> _UnsafeClaim:
        call, states = move.call, claim.states
        if call.action not in claim.authorized:
            states = {i: self.clauses[i].step(state, call.label) for i, state in states.items()}
            require(None not in states.values(), "a move that is taken is forbidden")
        recurs = self.uses[call.action] > 1  # If not, no later call can be a reuse of it.
        return _UnsafeClaim(
            move.rest(), states, claim.authorized | ({call.action} if recurs else set())
        )

    def _covered(self, claim: _UnsafeClaim, bad: set[int]) -> bool:
        """Whether every result may still have a first call outside `bad`.

        A choice needs that of all its arms, a sequence of its first stage, and a parallel of any
        part. If a part has a result with only bad calls, so has a part of the same shape: swapping
        the two maps the state to itself.
        """
        positions, shape = itertools.count(), self._shaper(claim)

        def combine(term: Flow, covered: list[bool]) -> bool:
            if isinstance(term, WorkflowCall):
                return next(positions) not in bad
            if isinstance(term, Results):
                good = {call for call in stepping.enabled(term) if next(positions) not in bad}
                return not any(good.isdisjoint(member.first()) for member in term.members)
            if not isinstance(term, Par) or len(set(covered)) == 1:
                return all(covered)
            shapes = [shape(part) for part in term.parts]
            return set(shapes) != {s for s, ok in zip(shapes, covered, strict=True) if not ok}

        return flows.fold(claim.flow, combine, enabled_only=True)

    def _shaper(self, claim: _UnsafeClaim) -> Callable[[Flow], int]:
        """Numbers terms, ignoring names that neither a clause nor another call can notice."""
        numbers: dict[Hashable, int] = {}
        uses = functools.cache(lambda: Counter(call.action for call in flows.calls(claim.flow)))

        def combine(term: Flow, parts: list[int]) -> int:
            shape: Hashable = term
            if isinstance(term, WorkflowCall):
                effects = self._effects(claim, term)
                shape = (effects, term.action if effects and uses()[term.action] > 1 else None)
            elif term.parts:
                shape = (type(term), *(parts if isinstance(term, Seq) else sorted(parts)))
            return numbers.setdefault(shape, len(numbers))

        return functools.cache(lambda term: flows.fold(term, combine))

    def _effects(
        self, claim: _UnsafeClaim, call: WorkflowCall
    ) -> frozenset[tuple[int, frozenset[Any]]]:
        """Each clause that `call` affects, with its effect. A reuse affects none."""
        if call.action in claim.authorized:
            return frozenset()
        seeing = [i for i in self.question.policy.watchers(call.label) if i in claim.states]
        return frozenset((i, effect) for i in seeing if (effect := self.effect(i, call.label)))

    def _effect(self, index: int, label: str) -> frozenset[tuple[Hashable, Hashable]]:
        """(state, next state or None) for each state that `label` does not leave as it is."""
        if not self.domain(index):  # Too many states to list: assume an effect like no other.
            return frozenset([("any", label)])
        steps = ((state, self.clauses[index].step(state, label)) for state in self.domain(index))
        return frozenset((state, target) for state, target in steps if target != state)

    def _domain(self, index: int) -> set[Hashable]:
        """All the states of a clause, or none for a kind of clause that may have very many."""
        clause = self.clauses[index]
        if isinstance(clause, Automaton):
            named = (state for source, _, target in clause.moves for state in (source, target))
            return {clause.start, self.question.state[index], *named}
        return {False, True} if isinstance(clause, Before) else set()
