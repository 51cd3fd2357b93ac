"""Whether an edit may be committed: derive its target, gather its signatures, and check it."""

from __future__ import annotations

import functools

from onceward.checker.explain import explain
from onceward.checker.inclusion import narrowing
from onceward.checker.proof import prove
from onceward.checker.question import Question
from onceward.decisions.facts import Facts, question_of
from onceward.decisions.verdicts import NotAdmitted
from onceward.errors import EditRejected, InvalidEdit, Stale
from onceward.model import fold
from onceward.model.policy import guards
from onceward.model.policy.policy import Policy
from onceward.model.record import Event, Record
from onceward.model.workflow import consent


class Unsafe(NotAdmitted):
    """The edit is valid, and the checker rejects it."""

    def __init__(self, kind: str, question: Question, record: Record) -> None:
        self.kind = kind
        self.question = question
        self.digest = record.digest
        self.log = record.log()

    def rejection(self) -> EditRejected:
        proof = prove(self.question)
        subject = "the workflow" if self.kind == "start" else self.kind
        message = f"{subject} is rejected: {explain(self.question, proof, log=self.log)}"
        return EditRejected(message, digest=self.digest, proof=proof, question=self.question)


def derive(
    run_id: str, record: Record, event: Event, given: consent.GivenConsent
) -> tuple[Event, Question]:
    """The event with its signatures, and the target to check; or `InvalidEdit`."""
    with fold.trial(record, event):
        question = question_of(record)
    if signatures := consent.collect(record, consent.request(run_id, record, event), given):
        event = Event(event.kind, {**event.body, "consent": signatures})
    return event, question


def judge(
    run_id: str, record: Record, facts: Facts, event: Event, given: consent.GivenConsent
) -> Event:
    """The event with its signatures, ready to commit; or `InvalidEdit`, or `Unsafe`."""
    event, question = derive(run_id, record, event, given)
    if event.kind == "extend":
        _check_widening(record.policy, question.policy, facts)
    if not facts.safe(question):
        raise Unsafe(event.kind, question, record)
    return event


def _check_widening(old: Policy, new: Policy, facts: Facts) -> None:
    if stricter := guards.narrowing(old.guards, new.guards):
        raise InvalidEdit(
            f"a policy may only widen, but {stricter} may refuse a call that the current one allows"
        )
    if set(new.clauses) <= set(old.clauses):
        return
    lost = facts.computed((old, new), functools.partial(narrowing, old, new))
    if lost is not None:
        shown = lost if len(lost) <= 12 else [*lost[:6], f"... {len(lost) - 7} more", lost[-1]]
        raise InvalidEdit(
            f"a policy may only widen, but the new one forbids [{', '.join(shown)}], "
            "which the current one allows"
        )


def check_unchanged(record: Record, digest: str) -> None:
    if record.digest != digest:
        raise Stale("the record has changed since the edit was checked; check it again")
