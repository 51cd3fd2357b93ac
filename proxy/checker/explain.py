"""Says why a question is unsafe, or a label forbidden, in the user's own names."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from onceward.checker.proof import prove
from onceward.checker.question import Question
from onceward.checker.verify import read_steps, result_calls, split
from onceward.model.policy.policy import AtMost, Before, Clause, Exclusive, Policy, PolicyState
from onceward.model.workflow import flow as flows
from onceward.model.workflow import stepping

_LISTED_NAMES = 5
_LISTED_REASONS = 3
_NAME_CHARACTERS = 80
_CLAUSE_CHARACTERS = 200


def explain(question: Question, proof: dict[str, Any], *, log: Sequence[str] = ()) -> str:
    """Put a valid proof in words: which result cannot finish, after which calls, and why.

    `log` holds the labels authorized so far, in order.
    """
    if proof["kind"] == "ordered":
        proof = prove(question)
    begun = log or question.authorized or question.state != question.policy.start
    cannot = "can no longer finish" if begun else "cannot finish"
    if proof["kind"] == "count":
        labels, reason = _overrun(question, proof, log)
        return f"the result through {_names(labels)} {cannot}: {reason}"
    return _dead_end(question, proof, log, cannot)


def forbids(policy: Policy, state: PolicyState, label: str, log: Sequence[str] = ()) -> str:
    """Why the policy refuses `label` in `state`. Raises `ValueError` if it does not."""
    clause = policy.forbidding(state, label)
    if clause is None:
        raise ValueError(f"the policy allows {_name(label)}")
    reason = _reason(clause, state[policy.clauses.index(clause)], label, log)
    return f"{_name(label)} is not allowed: {reason}"


def _overrun(
    question: Question, proof: dict[str, Any], log: Sequence[str]
) -> tuple[list[str], str]:
    clause, state = question.policy.clauses[proof["clause"]], question.state[proof["clause"]]
    actions = {call.action: call.label for call in result_calls(question.flow, proof["arms"])}
    labels = [
        label
        for action, label in actions.items()
        if action not in question.authorized and label in clause.mentions
    ]
    if clause.step(state, labels[0]) is None or isinstance(state, str):
        label = next(each for each in labels if clause.step(state, each) is None)
        return [label], _reason(clause, state, label, log)
    if isinstance(clause, Exclusive):
        return list(dict.fromkeys(labels))[:2], f"{_clause(clause)} forbids both"
    assert isinstance(clause, AtMost) and isinstance(state, int)
    spent = f"{_spent(clause, state, log)}, " if state else ""
    more = " more" if state else ""
    room = f"{_clause(clause)} allows only {clause.limit - state}{more}"
    return labels, f"{spent}it needs {len(labels)}{more} of the counted calls, and {room}"


def _dead_end(question: Question, proof: dict[str, Any], log: Sequence[str], cannot: str) -> str:
    """Follow the proof's first branch down to a state where a result has only forbidden calls."""
    flow, policy, state, _ = question
    steps = list(read_steps(proof["steps"], len(state)))
    taken: list[str] = []
    detour: tuple[str, Clause, str] | None = None
    step, branched = steps[0], False
    while step.lost:
        position, premise = step.lost[0]
        if step.rule == "drop":
            flow = split(flow, step.keep)[0]
        else:
            moves = list(stepping.moves(flow))
            move = moves[position]
            if step.forbidden and not detour:
                blocked, index = step.forbidden[0]
                detour = moves[blocked].call.label, policy.clauses[index], move.call.label
            branched = branched or len(step.lost) > 1
            if step.rule == "stuck" or _selects(move):
                taken.append(move.call.label)
            flow = move.rest()
        step = steps[premise]

    enabled = stepping.enabled(flow)
    refusals = _root_causes(
        [(enabled[move].label, policy.clauses[i]) for move, i in step.forbidden]
    )
    by_clause: dict[Clause, list[str]] = {}
    for label, clause in refusals:
        by_clause.setdefault(clause, []).append(label)
    reasons = [_out_of_order(*each, () if taken else log) for each in by_clause.items()]
    if len(reasons) > _LISTED_REASONS:
        reasons[_LISTED_REASONS:] = [f"{len(reasons) - _LISTED_REASONS} more clauses do likewise"]
    after = f"after {_names(taken, distinct=False)}, " if taken else ""
    through = _names([label for label, _ in refusals])
    text = f"{after}the result through {through} {cannot}: {_join(reasons)}"
    if detour:
        label, clause, first = detour
        subject = "it" if [clause] == list(by_clause) else _clause(clause)
        return f"{text}; nor does {subject} let {_name(label)} go ahead of {_name(first)}"
    return f"{text}; no other order lets every result finish" if branched else text


def _selects(move: stepping.Move) -> bool:
    """Whether the move rules out some results."""
    path = move.path
    while path and not isinstance(path[1], flows.Choice):
        path = path[0]
    return bool(path) or move.leaf is not move.call


def _root_causes(refusals: list[tuple[str, Clause]]) -> list[tuple[str, Clause]]:
    """The refusals that explain the others.

    If `ship` waits for `pay` and `pay` waits for a call that never comes, only the second is worth
    telling. If the calls wait for each other in a circle, the whole circle is.
    """
    waiting = dict(refusals)
    label, chain = refusals[0][0], dict[str, Clause]()
    while label not in chain:
        clause = chain[label] = waiting[label]
        if not isinstance(clause, Before):
            return list(waiting.items())
        awaited = [name for name in clause.first.exact if name in waiting]
        if clause.first.wildcards:
            awaited = [name for name in waiting if name in clause.first]
        if not awaited:
            return [(label, clause)]
        label = min(awaited)
    return list(chain.items())[list(chain).index(label) :]


def _reason(clause: Clause, state: Hashable, label: str, log: Sequence[str]) -> str:
    if isinstance(clause, Exclusive):
        return f"{_name(str(state))} is already authorized, and {_clause(clause)} forbids both"
    if isinstance(clause, AtMost):
        assert isinstance(state, int)
        if not state:
            return f"{_clause(clause)} allows no such call"
        return f"{_spent(clause, state, log)}, and {_clause(clause)} allows no more"
    return _out_of_order(clause, [label], log)


def _out_of_order(clause: Clause, labels: list[str], log: Sequence[str]) -> str:
    if isinstance(clause, Before):
        return f"{_clause(clause)} needs {_name(str(clause.first))} ahead of {_names(labels)}"
    where = f"after {_names(log, distinct=False)}" if log else "at that point"
    return f"{_clause(clause)} forbids {_names(labels)} {where}"


def _spent(clause: AtMost, count: int, log: Sequence[str]) -> str:
    counted = [label for label in log if label in clause.of]
    verb = "is" if count == 1 else "are"
    if len(counted) != count:
        return f"{count} of its calls {verb} already authorized"
    if len(set(counted)) < count:
        return f"{count} calls of {_names(counted)} are already authorized"
    return f"{_names(counted)} {verb} already authorized"


def _names(labels: Sequence[str], *, distinct: bool = True) -> str:
    labels = list(dict.fromkeys(labels)) if distinct else labels
    if len(labels) <= _LISTED_NAMES:
        return _join([_name(label) for label in labels])
    first, second, last = map(_name, (labels[0], labels[1], labels[-1]))
    return f"{first}, {second}, {len(labels) - 3} others and {last}"


def _join(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _clause(clause: Clause) -> str:
    return _name(str(clause), _CLAUSE_CHARACTERS)


def _name(text: str, limit: int = _NAME_CHARACTERS) -> str:
    """A model may have written `text`, so keep it short, on one line and free of controls."""
    if len(text) > limit:
        text = f"{text[: limit - 20]}...{text[-17:]}"
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
