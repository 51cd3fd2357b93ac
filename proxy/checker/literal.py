"""The paper's checker as written: list every execution, and prune until nothing changes.

It is the search's reference. Each function raises `TooLarge` past the limits in `executions`.
"""

from __future__ import annotations

from typing import Any

from onceward.checker.executions import Executions, Word
from onceward.checker.question import Question
from onceward.checker.sealing import sealed
from onceward.model.workflow.flow import WorkflowCall


def safe(question: Question) -> bool:
    return bool(Executions(question).fixed_point()[0])


def allowed(question: Question) -> list[WorkflowCall]:
    """The calls that begin a safe execution, left to right. Each allowed copy comes once."""
    listing = Executions(question)
    family, _ = listing.fixed_point()
    return [listing.calls[place] for place in sorted({word[0] for _, word in family if word})]


def ordered_proof(question: Question) -> dict[str, Any]:
    """The paper's rejection proof. Raises `ValueError` if the question is safe."""
    listing = Executions(question)
    family, rounds = listing.fixed_point()
    if family:
        raise ValueError("the question is safe, so it has no rejection proof")
    numbers = {execution: number for number, execution in enumerate(listing.candidates)}
    return sealed(
        question,
        "ordered",
        executions=[[result, list(word)] for result, word in listing.candidates],
        rounds=[[[numbers[each], *why] for each, why in removed.items()] for removed in rounds],
    )


def automaton(question: Question) -> dict[str, Any]:
    """The canonical minimal automaton of the safe executions. An unsafe question's has no states.

    A move is [state, call, "new" or "reuse", state], where a call is its place in `flow.calls`.
    States are numbered breadth first from 0, the start, and `complete` lists the marked ones.
    """
    listing = Executions(question)
    words = {word for _, word in listing.fixed_point()[0]}
    # A state is the set of ways to finish, each step with its mode.
    start = frozenset(tuple(zip(word, listing.resolve(word), strict=True)) for word in words)
    states = [start] if words else []
    numbers = {start: 0}
    moves = []
    for source, state in enumerate(states):
        endings: dict[Word, set[Any]] = {}
        for ending in filter(None, state):
            endings.setdefault(ending[0], set()).add(ending[1:])
        for place, fresh in sorted(endings):
            target = frozenset(endings[place, fresh])
            if target not in numbers:
                numbers[target] = len(states)
                states.append(target)
            moves.append([source, place, "new" if fresh else "reuse", numbers[target]])
    complete = [number for number, state in enumerate(states) if () in state]
    return {"states": len(states), "complete": complete, "moves": moves}
