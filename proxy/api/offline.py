"""The checker with no store, for unit tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from onceward.checker import draw, literal
from onceward.checker.explain import explain
from onceward.checker.proof import prove
from onceward.checker.question import Question
from onceward.checker.registration import TransitionSystem
from onceward.checker.search import Search
from onceward.checker.verify import verify as verify_proof
from onceward.decisions.definition import flow_of
from onceward.errors import InvalidEdit
from onceward.model import declare, stepping
from onceward.model import flow as flows
from onceward.model.declare import Clauses, Workflow

Format = Literal["mermaid", "dot"]


@dataclass(frozen=True)
class Verdict:
    """What `check` found. It is true in an `if` exactly when the workflow is accepted.

    Attributes:
        answer: `accepted`; `rejected` if some result could not finish; or `invalid` if the
            workflow is ill-formed or the policy forbids `after`.
        reason: Why it is not accepted, in words.
        proof: For a rejection, JSON that `verify` can check.
    """

    answer: Literal["accepted", "rejected", "invalid"]
    reason: str = ""
    proof: dict[str, Any] | None = field(default=None, repr=False)
    question: Question | None = field(default=None, repr=False)
    """What was asked, for `verify`. Its structure is private."""

    def __bool__(self) -> bool:
        return self.answer == "accepted"

    def allowed(self) -> list[str]:
        """The labels of the calls that may come first."""
        if self.question is None or not self:
            return []
        question, search = self.question, Search()
        following = ((move.call, question.after(move)) for move in stepping.moves(question.flow))
        return sorted({call.label for call, each in following if each and search.safe(each)})

    def ordered_proof(self) -> dict[str, Any]:
        """The paper's own proof of a rejection, which lists every execution. For small cases."""
        return literal.ordered_proof(self._asked())

    def draw_workflow(self, format: Format = "mermaid") -> str:
        return draw.draw_workflow(self._asked().flow, format)

    def draw_automaton(self, format: Format = "mermaid") -> str:
        """The minimal automaton of the safe executions. For small cases."""
        return draw.draw_automaton(self._asked(), format)

    def _asked(self) -> Question:
        if self.question is None:
            raise InvalidEdit(self.reason)
        return self.question


def check(
    workflow: Workflow | TransitionSystem, policy: Clauses = None, *, after: Sequence[str] = ()
) -> Verdict:
    """Decide whether every result of the workflow can finish under the policy. Needs no store.

    Args:
        workflow: What `proxy.run(workflow=...)` takes.
        policy: A clause or a list of clauses. Without one, any well-formed workflow is accepted.
        after: The labels of actions that are already authorized, in order, as they would be after
            a restore to the start.

    Raises:
        TypeError: An argument is not of these kinds.
        TooLarge: The search ran out of its budget.
    """
    if isinstance(after, str):
        raise TypeError("after takes a list of labels")
    rules = declare.policy_of(policy)
    try:
        flow = flow_of(workflow)
    except InvalidEdit as error:
        return Verdict("invalid", str(error))
    state = rules.after(after)
    if state is None:
        return Verdict("invalid", f"the policy does not allow [{', '.join(after)}]")
    authorized = frozenset(after) & {call.action for call in flows.calls(flow)}
    question = Question(flow, rules, state, authorized)
    if Search().safe(question):
        return Verdict("accepted", question=question)
    proof = prove(question)
    return Verdict("rejected", explain(question, proof, log=after), proof, question)


def verify(question: Question | None, proof: Any) -> bool:
    """Whether `proof` shows that a rejection was right. Uses none of the search's code.

    Args:
        question: The `question` of a `Verdict` or of an `EditRejected`.
        proof: Its `proof`, perhaps read back from JSON. Anything malformed gives False.
    """
    if question is None:
        return False
    try:
        verify_proof(question, proof)
    except ValueError:
        return False
    return True
