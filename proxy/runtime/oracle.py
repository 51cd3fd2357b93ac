"""The checker, as the runs of one proxy share it."""

from __future__ import annotations

import threading

from onceward.checker.question import Question
from onceward.checker.search import BUDGET_STEPS, Search
from onceward.model.workflow.flow import EMPTY


class Oracle:
    """Remembers the checker's work, so that runs with the same workflow do not repeat it."""

    def __init__(self) -> None:
        self._search = Search()
        self._lock = threading.Lock()

    def safe(self, question: Question, budget: int = BUDGET_STEPS) -> bool:
        if question.flow is EMPTY:
            return True
        if not self._lock.acquire(blocking=False):
            return Search().safe(question, budget)
        try:
            return self._search.safe(question, budget)
        finally:
            self._lock.release()
