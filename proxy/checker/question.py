"""What the checker is asked."""

from __future__ import annotations

from typing import NamedTuple

from onceward.model.flow import Flow, calls
from onceward.model.policy import Policy, PolicyState
from onceward.model.stepping import Move


class Question(NamedTuple):
    """Can every result of `flow` still finish, whichever allowed calls come first?

    `flow` has no flaw. It joins all of a run's branches, and a copy keeps its calls' names, so a
    name may occur in several operands: each occurrence is a call of its own. Only the members of
    one `Results` share calls. Calls with one action have one label.
    """

    flow: Flow
    policy: Policy
    state: PolicyState
    """The policy's state after the authorizations so far."""
    authorized: frozenset[str]
    """The actions of `flow` that are already authorized. A call to one is a reuse."""

    def after(self, move: Move) -> Question | None:
        """The question once an enabled call is processed, or None if the policy forbids it."""
        call, state = move.call, self.state
        moved = state if call.action in self.authorized else self.policy.step(state, call.label)
        if moved is None:
            return None
        rest = move.rest()
        reusable = (self.authorized | {call.action}).intersection(c.action for c in calls(rest))
        return Question(rest, self.policy, moved, reusable)
