"""What the checker is asked."""

from __future__ import annotations

from typing import NamedTuple

from onceward.model.policy.policy import Policy, PolicyState
from onceward.model.workflow.flow import Flow, calls
from onceward.model.workflow.stepping import Move


class Question(NamedTuple):
    """Can every result of `flow` still finish, whichever allowed calls come first?

    `flow` is what remains on all of a run's branches, as one well-formed workflow. A fork copies
    calls together with their names, so a name may occur several times, and each occurrence is a
    call of its own. The exception is `Results`, whose members share the calls that they name alike.
    Calls of one action always have the same label.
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
