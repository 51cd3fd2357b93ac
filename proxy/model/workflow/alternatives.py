"""What remains of a branch after a call that could be any of several steps.

A tool call names a label, not a step. In `one_of(seq(quote, pay), seq(quote, decline))` a call of
`quote` could be either first step, and only later calls show which. So what remains is a choice
between what each step would leave, here `one_of(pay, decline)`.

Journal entries name the calls that this module makes up, so its results are part of the format.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from onceward.model.workflow import flow as flows
from onceward.model.workflow import stepping
from onceward.model.workflow.flow import EMPTY, Choice, Flow, Results, Seq, WorkflowCall
from onceward.model.workflow.rules import WorkflowNumbering
from onceward.model.workflow.stepping import Move
from onceward.model.workflow.tree import Waits

MAX_ALTERNATIVES = 64
"""Parallel parts that begin with the same call give exponentially many alternatives.

`after_any` says what happens past this limit.
"""


class Remainder(NamedTuple):
    """What is left to call, and which of it must wait for which earlier action to succeed."""

    flow: Flow
    waits: Waits


def after_any(flow: Flow, waits: Waits, steps: Sequence[str], action: str) -> Remainder:
    """What remains once a call of `action` has filled one of `steps`, without saying which.

    `steps` names enabled calls with the same label, and the first must belong to `action`. If that
    gives more than `MAX_ALTERNATIVES`, and all the steps belong to `action`, they are all filled at
    once. Otherwise only the first alternatives are kept.
    """
    enabled = {move.call.name: move for move in stepping.moves(flow)}
    moves = [enabled[step] for step in steps if step in enabled]
    is_own = len(moves) == len(steps) > 0 and moves[0].call.action == action
    if not is_own or any(move.call.label != moves[0].call.label for move in moves):
        raise ValueError(f"{', '.join(steps)}: not an enabled call for the action {action}")
    if len(moves) == 1:
        return _after(moves[0], waits, action)
    distinct = _distinct(_after(move, waits, action) for move in moves)
    kept = list(itertools.islice(distinct, MAX_ALTERNATIVES + 1))
    if len(kept) > MAX_ALTERNATIVES and all(move.call.action == action for move in moves):
        return _after_all(flow, waits, moves, action)
    return _either(flow, kept[:MAX_ALTERNATIVES])


def _after(move: Move, waits: Waits, action: str) -> Remainder:
    """What remains if the call was this step.

    The journal gives the call one action. If this step belongs to another, the two actions swap
    their steps in what remains. They have the same label, so the policy cannot tell.
    """
    rest, other = move.rest(), move.call.action
    if other != action:
        traded = {action: other, other: action}

        def trade(call: WorkflowCall) -> WorkflowCall:
            name = traded.get(call.action, call.action)
            return flows.call(call.name, name, call.label, call.authority)

        rest = flows.replace_calls(rest, trade)
    return Remainder(rest, (*waits, (action, move.beside())))


def _distinct(remainders: Iterable[Remainder]) -> Iterator[Remainder]:
    """The remainders, less any that allows just what an earlier one does."""
    shapes, seen = WorkflowNumbering(), set[int]()

    def shape_of(remainder: Remainder) -> int:
        def key(call: WorkflowCall) -> object:
            return call.action, *(call.name in free for _, free in remainder.waits)

        return shapes.number(remainder.flow, key)

    for remainder in remainders:
        if (shape := shape_of(remainder)) not in seen:
            seen.add(shape)
            yield remainder


def _either(original: Flow, remainders: list[Remainder]) -> Remainder:
    """The choice between the remainders, in which every call has a name of its own again."""
    # A choice cannot have an empty arm. After the `a` of `one_of(a, seq(a, b))`, `b` stays open.
    arms = [each for each in remainders if each.flow is not EMPTY] or remainders
    if len(arms) == 1:
        return arms[0]
    # The later stages of a sequence follow every arm, so they need no copy in each.
    tail = original.parts[1:] if isinstance(original, Seq) else ()
    if not all(_ends_with(arm.flow, tail) for arm in arms):
        tail = ()
    reserved = {call.name for call in flows.calls(original)}
    used = {call.name for stage in tail for call in flows.calls(stage)}
    numbers = itertools.count(2)
    free_names = [set(free & used) for _, free in arms[0].waits]

    def renamed(arm: Remainder) -> Flow:
        def rename(call: WorkflowCall) -> WorkflowCall:
            name = call.name
            if name in used:
                fresh = (f"{call.action}~{number}" for number in numbers)
                name = next(each for each in fresh if each not in reserved)
            used.add(name)
            for names, (_, free) in zip(free_names, arm.waits, strict=True):
                if call.name in free:
                    names.add(name)
            return flows.call(name, call.action, call.label, call.authority)

        head = flows.sequence(arm.flow.parts[: -len(tail)]) if tail else arm.flow
        return flows.replace_calls(head, rename)

    flow = flows.sequence([flows.choice([renamed(arm) for arm in arms]), *tail])
    actions = (action for action, _ in arms[0].waits)
    return Remainder(flow, tuple(zip(actions, map(frozenset, free_names), strict=True)))


def _ends_with(flow: Flow, tail: tuple[Flow, ...]) -> bool:
    is_longer = isinstance(flow, Seq) and len(flow.parts) > len(tail)
    return is_longer and flow.parts[-len(tail) :] == tail


def _after_all(flow: Flow, waits: Waits, moves: Sequence[Move], action: str) -> Remainder:
    """Take the steps in all parallel parts at once. They are one action, so nothing is skipped."""
    taken = {move.call for move in moves}
    following: set[str] = set()

    # For each part: what it leaves, or None if it holds none of the steps.
    def combine(term: Flow, rests: list[Flow | None]) -> Flow | None:
        if isinstance(term, WorkflowCall):
            return EMPTY if term in taken else None
        if isinstance(term, Results):
            own = [move for move in stepping.moves(term) if move.call in taken]
            if not own:
                return None
            following.update(_names(own[0].rest()) - own[0].beside())
            return own[0].rest()
        left = [rest for rest in rests if rest is not None]
        if not left:
            return None
        if isinstance(term, Choice):
            return flows.choice([rest for rest in left if rest is not EMPTY] or [EMPTY])
        if isinstance(term, Seq):
            following.update(*map(_names, term.parts[1:]))
            return flows.sequence([*left, *term.parts[1:]])
        return flows.parallel(rest or part for rest, part in zip(rests, term.parts, strict=True))

    rest = flows.fold(flow, combine, enabled_only=True) or EMPTY
    return Remainder(rest, (*waits, (action, frozenset(_names(rest) - following))))


def _names(flow: Flow) -> set[str]:
    return {call.name for call in flows.calls(flow)}
