"""The state search that decides whether a question is safe."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

from onceward.checker.question import Question
from onceward.errors import TooLarge
from onceward.model import flow as flows
from onceward.model.flow import Call, Flow, Par, Results, Seq

QUICK_STEPS = 1_000
BUDGET_STEPS = 1_000_000
_REMEMBERED_STATES = 50_000

_Task = Generator[Any, bool, bool]
_Path = tuple["_Path", Flow, int] | None


class Search:
    """Decides questions, and remembers the states that it has decided. Not thread-safe."""

    def __init__(self) -> None:
        self._known: dict[Question, bool] = {}

    def safe(self, question: Question, budget: int = BUDGET_STEPS) -> bool:
        if len(self._known) > _REMEMBERED_STATES:
            self._known.clear()
        stack = [self._safe(question)]
        answer: Any = None
        for _ in range(budget):
            try:
                stack.append(stack[-1].send(answer))
                answer = None
            except StopIteration as done:
                stack.pop()
                answer = done.value
                if not stack:
                    return bool(answer)
        raise TooLarge(f"no answer within {budget} steps")

    def _safe(self, question: Question) -> _Task:
        if question.flow is flows.EMPTY:
            return True
        if question not in self._known:
            self._known[question] = yield self._covered(question, question.flow, None)
        return self._known[question]

    def _covered(self, question: Question, term: Flow, path: _Path) -> _Task:
        if isinstance(term, Call):
            return (yield self._good(question, term, flows.EMPTY, path))
        if isinstance(term, Results):
            for member in term.members:
                for first in member.first():
                    if (yield self._good(question, first, flows.after(term, first), path)):
                        break
                else:
                    return False
            return True
        enough = isinstance(term, Par)
        for index, part in enumerate(term.parts[:1] if isinstance(term, Seq) else term.parts):
            if (yield self._covered(question, part, (path, term, index))) == enough:
                return enough
        return not enough

    def _good(self, question: Question, first: Call, rest: Flow, path: _Path) -> _Task:
        _, policy, state, authorized = question
        if first.action not in authorized:
            moved = policy.step(state, first.label)
            if moved is None:
                return False
            state, authorized = moved, authorized | {first.action}
        while path is not None:
            path, term, index = path
            if isinstance(term, Seq | Par):
                join = flows.sequence if isinstance(term, Seq) else flows.parallel
                rest = join((*term.parts[:index], rest, *term.parts[index + 1 :]))
        left = authorized.intersection(each.action for each in flows.calls(rest))
        return (yield self._safe(Question(rest, policy, state, left)))
