"""Check a workflow and a policy without a store, as in a unit test."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from onceward.checker import draw, literal
from onceward.checker.explain import explain
from onceward.checker.proof import prove
from onceward.checker.question import Question
from onceward.checker.registration import TransitionSystem
from onceward.checker.search import Search
from onceward.checker.verify import verify as verify_proof
from onceward.decisions.workflow.definition import flow_of
from onceward.errors import InvalidEdit
from onceward.model.policy.clauses import Clauses, policy_of
from onceward.model.workflow import declare, stepping
from onceward.model.workflow import flow as flows
from onceward.model.workflow.declare import Workflow

Format = Literal["mermaid", "dot"]


@dataclass(frozen=True)
class Verdict:
    """What `check` found. It is true in an `if` exactly when the workflow is accepted.

    Attributes:
        answer: "accepted"; "rejected" if some result could not finish; or "invalid" if the workflow
            is ill-formed or the policy forbids the actions in `after`.
        reason: Why it is not accepted, in words.
        proof: For a rejection, JSON that `verify` can check.
        question: What the checker was asked, to pass to `verify`. Its structure is private.
    """

    answer: Literal["accepted", "rejected", "invalid"]
    reason: str = ""
    proof: dict[str, Any] | None = field(default=None, repr=False)
    question: Question | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.answer == "accepted"

    def allowed(self) -> list[str]:
        """The labels of the calls that may come first. Empty unless the workflow is accepted."""
        if self.question is None or not self:
            return []
        question, search = self.question, Search()
        following = ((move.call, question.after(move)) for move in stepping.moves(question.flow))
        return sorted({call.label for call, each in following if each and search.safe(each)})

    def ordered_proof(self) -> dict[str, Any]:
        """A proof of a rejection in the paper's own form, which lists every allowed order of calls.

        Raises:
            InvalidEdit: The verdict is "invalid".
            ValueError: The verdict is "accepted".
            TooLarge: There are too many orders to list.
        """
        return literal.ordered_proof(self._asked())

    def draw_workflow(self, format: Format = "mermaid") -> str:
        """The workflow as the text of a diagram.

        Args:
            format: "mermaid" or "dot".

        Raises:
            InvalidEdit: The verdict is "invalid".
            ValueError: There is no such format.
        """
        return draw.draw_workflow(self._asked().flow, format)

    def draw_automaton(self, format: Format = "mermaid") -> str:
        """The smallest state machine that allows exactly the safe orders of calls, as a diagram.

        Args:
            format: "mermaid" or "dot".

        Raises:
            InvalidEdit: The verdict is "invalid".
            ValueError: There is no such format.
            TooLarge: There are too many orders to list.
        """
        return draw.draw_automaton(self._asked(), format)

    def _asked(self) -> Question:
        if self.question is None:
            raise InvalidEdit(self.reason)
        return self.question


def check(
    workflow: Workflow | TransitionSystem, policy: Clauses = None, *, after: Sequence[Workflow] = ()
) -> Verdict:
    """Decide whether every result of a workflow can finish under a policy. It needs no store.

    Args:
        workflow: What `proxy.run(workflow=...)` takes.
        policy: A clause or a list of clauses. Without one, any well-formed workflow is accepted.
        after: The actions that have already happened, in order, as labels, tools or `step`s. The
            question is then whether the whole workflow could be played again after a restore to its
            start.

    Returns:
        A `Verdict`, which is true if the workflow is accepted, and otherwise has a `reason`.

    Raises:
        TypeError: An argument is not of these kinds.
        TooLarge: The check would take more work than its limit allows.

    Example:
        >>> either = one_of("pay:L", "pay:R")
        >>> check(either, at_most(1, "pay:*")).allowed()
        ['pay:L', 'pay:R']
        >>> check(either, at_most(1, "pay:*"), after=["pay:L"]).answer
        'rejected'
    """
    if isinstance(after, str) or not isinstance(after, Iterable):
        raise TypeError("after takes a list of labels, tools or steps")
    done = [declare.single_step(each, "after") for each in after]
    log = [each.label for each in done]
    rules = policy_of(policy)
    try:
        flow = flow_of(workflow)
    except InvalidEdit as error:
        return Verdict("invalid", str(error))
    state = rules.after(log)
    if state is None:
        return Verdict("invalid", f"the policy does not allow [{', '.join(log)}]")
    authorized = frozenset(each.action for each in done) & {c.action for c in flows.calls(flow)}
    question = Question(flow, rules, state, authorized)
    if Search().safe(question):
        return Verdict("accepted", question=question)
    proof = prove(question)
    return Verdict("rejected", explain(question, proof, log=log), proof, question)


def verify(question: Question | None, proof: Any) -> bool:
    """Whether a proof shows that a rejection was right. It shares no code with the search.

    Args:
        question: The `question` of a `Verdict`, an `EditRejected` or an `edits.Rejected`.
        proof: Its `proof`, perhaps read back from JSON. A malformed proof gives False.

    Raises:
        TypeError: `question` is something else.

    Example:
        >>> verdict = check(seq("pay", "ship"), before("ship", "pay"))
        >>> verify(verdict.question, verdict.proof)
        True
    """
    if question is None:
        return False
    if not isinstance(question, Question):
        raise TypeError(
            f"verify takes the .question of a rejection first, not a {type(question).__name__}"
        )
    try:
        verify_proof(question, proof)
    except ValueError:
        return False
    return True
