"""Which step of the workflow a call is, and whether the policy and the checker allow it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from onceward.checker.question import Question
from onceward.decisions.facts import Facts, question_of
from onceward.decisions.rewording import check_rewording
from onceward.decisions.verdicts import (
    CLOSED,
    Admission,
    Ambiguous,
    Blocked,
    Grounds,
    Intent,
    Refusal,
    Resolution,
)
from onceward.model import flow as flows
from onceward.model import fold, stepping
from onceward.model.flow import EMPTY, Call
from onceward.model.policy import Before
from onceward.model.record import (
    FAILED,
    IN_DOUBT,
    SENT,
    SUCCEEDED,
    UNSENT,
    Authorization,
    Event,
    Record,
)
from onceward.model.rules import Shapes


def at_named_step(record: Record, facts: Facts, intent: Intent, step: str) -> Admission:
    if action := record.processed.get(intent.node, {}).get(step):
        return Admission("retry", action, {})
    if intent.node not in record.tree.branches or not record.tree.is_current(intent.node):
        raise Refusal(CLOSED if intent.node in record.tree else "there is no such branch")
    places = [(head, call) for head, call in steps(record, [intent.node]) if call.name == step]
    return _advance(record, facts, intent, places)


def for_known_action(
    record: Record, facts: Facts, intent: Intent, heads: list[str], known: Authorization
) -> Admission:
    places = [(head, call) for head, call in steps(record, heads) if call.action == known.id]
    seen = any(record.has_seen(head, known) for head in heads)
    if seen and not places:
        return Admission("retry", known.id, {})
    try:
        return _advance(record, facts, intent, places)
    except Refusal:
        if not seen:
            raise
        return Admission("retry", known.id, {})


def for_new_request(record: Record, facts: Facts, intent: Intent, heads: list[str]) -> Admission:
    places = [
        (head, call)
        for head, call in steps(record, heads)
        if call.label == intent.label and call.action not in record.actions
    ]
    if places:
        check_rewording(record, facts, intent, heads)
        return _advance(record, facts, intent, places)
    taken = [
        action
        for name in _declared_actions(record, intent.label)
        if (action := record.actions.get(name))
    ]
    unsent = [each for each in taken if each.status == UNSENT and each.tool == intent.tool]
    if len(unsent) == 1 and not intent.keyed:
        return for_known_action(record, facts, intent, heads, unsent[0])
    later = any(
        call.label == intent.label and call.action not in record.actions
        for call in flows.calls(record.remaining())
    )
    if taken and not later:
        raise Refusal("its step is bound to another request", kind="conflict", actions=taken[-1:])
    return _advance(record, facts, intent, [])


def _declared_actions(record: Record, label: str) -> list[str]:
    declared = [*flows.calls(record.workflow or EMPTY)]
    declared += (call for rule in record.rules.values() for call in rule.calls())
    return list(dict.fromkeys(call.action for call in declared if call.label == label))


def steps(record: Record, heads: Sequence[str]) -> Iterator[tuple[str, Call]]:
    for head in heads:
        for call in stepping.enabled(record.tree.branches[head].flow):
            yield head, call


def at_step(record: Record, head: str, call: Call) -> Admission:
    resolution: Resolution = "reuse" if call.action in record.actions else "new"
    return Admission(resolution, call.action, {head: call.name})


def _advance(
    record: Record, facts: Facts, intent: Intent, places: list[tuple[str, Call]]
) -> Admission:
    """Admit the call at one of the steps that it could be, unless the choice matters."""
    if not places:
        declared = intent.label in record.labels
        raise Refusal("it is not a next step" if declared else "the workflow has no such step")
    options = [at_step(record, head, call) for head, call in places]
    if _interchangeable(record, places):
        options = options[:1]
    safe, refusals = [], []
    for option in options:
        try:
            check_safety(record, facts, option, intent.label)
            safe.append(option)
        except Refusal as refusal:
            refusals.append(refusal)
    if not safe:
        raise refusals[0]
    admission = safe[0]
    if len(safe) > 1:
        admission = _in_lock_step(record, safe)
        check_safety(record, facts, admission, intent.label)
    check_order(record, facts, admission, intent.label)
    return admission


def _interchangeable(record: Record, places: list[tuple[str, Call]]) -> bool:
    """Whether the steps are on one branch, and leave the same workflow but for their own names."""
    (head, first), *others = places
    if not others or any(other != head for other, _ in others):
        return False
    flow, shapes = record.tree.branches[head].flow, Shapes()
    left = shapes.number(stepping.after(flow, first))
    return all(
        shapes.number(
            stepping.after(flow, call), {call.action: first.action, first.action: call.action}
        )
        == left
        for _, call in others
    )


def _in_lock_step(record: Record, options: list[Admission]) -> Admission:
    """Joined arms are one thread of work, so one call advances every copy of its step."""
    first = options[0]
    at = {head: step for option in options for head, step in option.at.items()}
    if len(at) < len(options) or any(option.action != first.action for option in options):
        raise Refusal(
            "it could be any of several steps, and the choice matters: "
            + ", ".join(f"{step} on {head}" for each in options for head, step in each.at.items())
            + ". Give the steps different labels"
        )
    heads = list(at)
    pairs = ((one, other) for i, one in enumerate(heads) for other in heads[:i])
    if any(record.tree.meeting(one, other).kind != "join" for one, other in pairs):
        raise ambiguous(heads)
    return Admission(first.resolution, first.action, at)


def ambiguous(heads: Sequence[str]) -> Refusal:
    return Ambiguous(
        f"it could belong to any of the branches {', '.join(heads)}; "
        "make it inside `with fork.left:` or `with fork.right:`"
    )


def prospect(record: Record, admission: Admission, label: str) -> Question:
    """What the checker must find safe for a call that the policy allows."""
    body = {"action": admission.action, "at": admission.at, "label": label}
    unused = {"tool": "", "digests": "", "complete": False, "attempt": ""}
    with fold.trial(record, Event(admission.resolution, body | unused)):
        return question_of(record)


def is_forbidden(record: Record, admission: Admission, label: str) -> bool:
    return admission.resolution == "new" and record.policy.step(record.state, label) is None


def check_safety(record: Record, facts: Facts, admission: Admission, label: str) -> None:
    if is_forbidden(record, admission, label):
        grounds = Grounds(question_of(record), False, record.log())
        raise Refusal("the policy forbids it", grounds=grounds)
    if record.requires_results:
        question = prospect(record, admission, label)
        if not facts.safe(question):
            log = [*record.log(), label] if admission.resolution == "new" else record.log()
            raise Refusal("it would strand a required result", grounds=Grounds(question, True, log))


_NOT_DONE = {FAILED: "failed", UNSENT: "was not sent", IN_DOUBT: "is in doubt"}


def check_order(record: Record, facts: Facts, admission: Admission, label: str) -> None:
    """Order means success: wait for what must come first, and refuse if it did not succeed."""
    running = None
    for head, step in admission.at.items():
        for name, free in record.tree.branches[head].waits if step else ():
            earlier = record.actions[name]
            if step in free or earlier.status == SUCCEEDED or name == admission.action:
                continue
            status = facts.status(earlier)
            if status != SENT:
                raise Refusal(f"it must follow {earlier.label}, which {_NOT_DONE[status]}")
            running = earlier
    for index in record.policy.watchers(label) if admission.resolution == "new" else ():
        clause = record.policy.clauses[index]
        if (
            isinstance(clause, Before)
            and index not in record.satisfied
            and label not in clause.first
        ):
            running = _running_first(record, facts, clause)
    if running:
        raise Blocked(running)


def _running_first(record: Record, facts: Facts, clause: Before) -> Authorization:
    for name in record.unsettled:
        if (action := record.actions[name]).label in clause.first and facts.status(action) == SENT:
            return action
    last = next(each for each in reversed(record.actions.values()) if each.label in clause.first)
    raise Refusal(
        f"{clause} needs a success first, and {last.label} {_NOT_DONE[facts.status(last)]}"
    )
