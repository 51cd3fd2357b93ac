"""Answers a question exactly, without listing every order in which its calls could come."""

from __future__ import annotations

from onceward.checker.counting import Counting, Overrun
from onceward.checker.ordering import Ordering, WhyUnsafe
from onceward.checker.question import Question
from onceward.checker.work import WorkBudget
from onceward.model.policy.policy import Policy
from onceward.model.workflow.flow import EMPTY

QUICK_STEPS = 5_000
"""A few milliseconds of work: little enough to do on an event loop."""
BUDGET_STEPS = 3_000_000
"""A few seconds of work, and a few hundred megabytes."""
REMEMBERED_STEPS = 500_000
"""A `Search` forgets its states once they add up to this much work, which bounds its memory."""


class Search:
    """Decides questions and remembers the states that it met. Not thread-safe."""

    def __init__(self) -> None:
        self._by_policy: dict[Policy, tuple[Counting, Ordering]] = {}
        self._held_steps = 0

    def safe(self, question: Question, budget: int = BUDGET_STEPS) -> bool:
        """Whether every result can finish, whichever allowed calls come first.

        Raises `TooLarge` after `budget` steps. The search can be asked again afterwards.
        """
        return self.refutation(question, budget) is None

    def refutation(
        self, question: Question, budget: int = BUDGET_STEPS
    ) -> Overrun | WhyUnsafe | None:
        """Why the question is unsafe, or None if it is safe."""
        policy = question.policy
        if not policy.clauses or question.flow is EMPTY:
            return None
        work = WorkBudget(budget, lambda: f"the policy has {len(policy.clauses)} clauses")
        try:
            if policy not in self._by_policy:
                work.spend(10 + len(policy.clauses))
                self._by_policy[policy] = Counting(policy), Ordering(policy)
            counting, ordering = self._by_policy[policy]
            # Counts go first: they are cheap, and once they pass, the order search can ignore them.
            return counting.overrun(question, work) or ordering.loss(question, work)
        finally:
            self._held_steps += min(work.spent, budget)
            if self._held_steps > REMEMBERED_STEPS:
                self._by_policy, self._held_steps = {}, 0
