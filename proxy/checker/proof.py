"""Writes the search's reasons for a rejection in the format that docs/checker.md defines."""

from __future__ import annotations

from typing import Any

from onceward.checker.counting import Overrun, Picks
from onceward.checker.ordering import WhyUnsafe
from onceward.checker.question import Question
from onceward.checker.sealing import sealed
from onceward.checker.search import BUDGET_STEPS, REMEMBERED_STEPS, Search
from onceward.model.workflow.flow import Choice, Flow, Results


def prove(question: Question) -> dict[str, Any]:
    """A JSON-ready proof that `question` is unsafe. Raises `ValueError` if it is safe."""
    # The search that gave the verdict may have reused states from earlier questions. This one has
    # none, so it gets a larger budget, lest a rejection be left without its proof.
    reason = Search().refutation(question, BUDGET_STEPS + 2 * REMEMBERED_STEPS)
    if reason is None:
        raise ValueError("the question is safe, so it has no rejection proof")
    if isinstance(reason, Overrun):
        arms = _arms(question.flow, reason.picks)
        return sealed(question, "count", clause=reason.clause, arms=arms)
    return sealed(question, "search", steps=_steps(reason))


def _arms(flow: Flow, picks: Picks) -> list[int]:
    """The arm that the result takes at each of its choices, left to right.

    Equal choices are one object, so each occurrence uses up the next of that object's `picks`.
    """
    unused: dict[Flow, list[int]] = {}
    for term, arm in reversed(picks):
        unused.setdefault(term, []).append(arm)
    arms, stack = [], [flow]
    while stack:
        term = stack.pop()
        if isinstance(term, Choice | Results):
            arm = unused[term].pop() if unused.get(term) else 0
            arms.append(arm)
            stack += term.parts[arm : arm + 1]
        else:
            stack += reversed(term.parts)
    return arms


def _steps(root: WhyUnsafe) -> list[dict[str, Any]]:
    """The proof's steps, ordered so that each refers only to later ones."""
    finished: list[WhyUnsafe] = []
    seen, stack = set[WhyUnsafe](), [(root, False)]
    while stack:
        loss, expanded = stack.pop()
        if expanded:
            finished.append(loss)
        elif loss not in seen:
            seen.add(loss)
            stack.append((loss, True))
            stack += [(premise, False) for _, premise in loss.premises]
    numbers = {loss: number for number, loss in enumerate(reversed(finished))}
    return [_step(loss, numbers) for loss in numbers]


def _step(loss: WhyUnsafe, numbers: dict[WhyUnsafe, int]) -> dict[str, Any]:
    lost = [[move, numbers[premise]] for move, premise in loss.premises]
    if loss.rule == "stuck":
        return {"rule": "stuck", "forbidden": list(map(list, loss.forbidden)), "lost": lost}
    [[move, step]] = lost
    if loss.rule == "skip":
        return {"rule": "skip", "move": move, "step": step}
    keep: list[list[int]] = []
    for span in loss.keep:
        if keep and keep[-1][1] == span.start:
            keep[-1][1] = span.stop
        else:
            keep.append([span.start, span.stop])
    return {"rule": "drop", "keep": keep, "step": step}
