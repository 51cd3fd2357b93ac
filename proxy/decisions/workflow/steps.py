"""Which step of the workflow a call is, and whether the policy and the checker allow it."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence

from onceward.checker.question import Question
from onceward.decisions.facts import Facts, question_of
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
from onceward.model import fold
from onceward.model.policy.policy import Before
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
from onceward.model.workflow import flow as flows
from onceward.model.workflow import stepping
from onceward.model.workflow.flow import EMPTY, WorkflowCall

StepOnBranch = tuple[str, WorkflowCall]
"""The name of a branch, and a call that is enabled on it."""

_REPLAY_DUE = "it would be a new action, and the workflow's next step is a replay of an earlier one"
_NO_STEP_LEFT = (
    "it would be a further action, and an equal call has taken the workflow's last step for it"
)
_NOT_AGAIN = "That result may no longer hold. Doing it again takes a new run, or a longer workflow"
_STEP_IS_TAKEN = (
    "What this call asks for was not done, and the workflow has no other step for it. Repeat that "
    "request exactly, or go on with the next step"
)
_HOW_TO_REPLAY = (
    "That is already done. To get past the step, repeat the call where its result has not been "
    "seen: inside `with fork.right:` after restore_live, or after opening the run with no turn="
)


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
    enabled = [(head, call) for head, call in steps(record, heads) if call.label == known.label]
    places = [(head, call) for head, call in enabled if call.action == known.id]
    # A branch that meets the action for the first time, as after a restore, has the same
    # alternatives as the branch that authorized it had.
    meeting = {head for head, _ in places if not record.has_seen(head, known)}
    places += [
        (head, call)
        for head, call in enabled
        if head in meeting and call.action != known.id and not _has_seen(record, head, call)
    ]
    seen = any(record.has_seen(head, known) for head in heads)
    if seen and not places:
        return Admission("retry", known.id, {})
    try:
        return _advance(record, facts, intent, places, known.id)
    except Refusal:
        if not seen:
            raise
        return Admission("retry", known.id, {})


def _has_seen(record: Record, head: str, call: WorkflowCall) -> bool:
    return call.action in record.actions and record.has_seen(head, record.actions[call.action])


def for_new_request(record: Record, facts: Facts, intent: Intent, heads: list[str]) -> Admission:
    places = [
        (head, call)
        for head, call in steps(record, heads)
        if call.label == intent.label and call.action not in record.actions
    ]
    if places:
        intent.check_rewording(heads)
        return _advance(record, facts, intent, places)
    taken = [
        action
        for name in _declared_actions(record, intent.label)
        if (action := record.actions.get(name))
    ]
    unsent = [each for each in taken if each.status == UNSENT and each.tool == intent.tool]
    if len(unsent) == 1 and not intent.keyed:
        return for_known_action(record, facts, intent, heads, unsent[0])
    enabled = {call.action for _, call in steps(record, heads)}
    due = [each for each in taken if each.id in enabled and each.id not in record.released]
    # A tool with `repeat` can get here with an equal request. Replaying it would use up the
    # number of a new call, and a rerun of the program would then send that one.
    for action in due:
        if action.tool == intent.tool and action.has_request(intent.digests):
            raise Refusal(_REPLAY_DUE, kind="conflict", actions=[action], advice=_HOW_TO_REPLAY)
    later = any(
        call.label == intent.label and call.action not in record.actions
        for call in flows.calls(record.remaining())
    )
    if taken and not later and taken[-1].id in record.released:
        raise Refusal("its action was released, but the workflow has no other step for it")
    if taken and not later:
        bound = (due or taken)[-1:]
        if bound[0].tool == intent.tool and bound[0].has_request(intent.digests):
            raise Refusal(_NO_STEP_LEFT, kind="conflict", actions=bound, advice=_NOT_AGAIN)
        raise Refusal(
            "its step was already taken with different arguments",
            kind="conflict",
            actions=bound,
            advice=_STEP_IS_TAKEN,
        )
    return _advance(record, facts, intent, [])


def _declared_actions(record: Record, label: str) -> list[str]:
    declared = [*flows.calls(record.workflow or EMPTY)]
    declared += (call for rule in record.rules.values() for call in rule.calls())
    return list(dict.fromkeys(call.action for call in declared if call.label == label))


def steps(record: Record, heads: Sequence[str]) -> Iterator[StepOnBranch]:
    for head in heads:
        for call in stepping.enabled(record.tree.branches[head].flow):
            yield head, call


def at_step(record: Record, head: str, call: WorkflowCall) -> Admission:
    resolution: Resolution = "reuse" if call.action in record.actions else "new"
    return Admission(resolution, call.action, {head: call.name})


def _advance(
    record: Record, facts: Facts, intent: Intent, places: Sequence[StepOnBranch], action: str = ""
) -> Admission:
    """Admit the call at as many of the steps that it could be as are allowed.

    `action` is the call's action if it has one already. A new call gets the first allowed step's.
    """
    if not places:
        declared = intent.label in record.labels
        raise Refusal("it is not a next step" if declared else "the workflow has no such step")
    label = intent.label
    # Usually every step is allowed, and one question to the checker shows that.
    try:
        if len({head for head, _ in places}) == 1:
            return _checked(record, facts, label, places)
    except Refusal:
        if len(places) == 1:
            raise
    allowed, refusals = [], []
    for place in places:
        try:
            with contextlib.suppress(Blocked):
                _checked(record, facts, label, [place])
            allowed.append(place)
        except Refusal as refusal:
            refusals.append(refusal)
    if not allowed or (action and allowed[0][1].action != action):
        raise refusals[0]
    heads = list(dict.fromkeys(head for head, _ in allowed))
    if not are_joined(record, heads):
        raise ambiguous(heads)
    # On each branch the action's own step must come first. See `after_any`.
    own = [place for place in allowed if place[1].action == allowed[0][1].action]
    moving = {head for head, _ in own}
    candidates = own + [place for place in allowed if place[0] in moving and place not in own]
    with contextlib.suppress(Refusal):
        return _checked(record, facts, label, candidates)
    # Steps that are safe one by one may not be safe to keep open together, beside other branches.
    kept = candidates[:1]
    for head, call in candidates[1:]:
        if (head, call) in own or any(head == other for other, _ in kept):
            with contextlib.suppress(Refusal):
                _checked(record, facts, label, [*kept, (head, call)])
                kept.append((head, call))
    return _checked(record, facts, label, kept)


def _checked(record: Record, facts: Facts, label: str, places: Sequence[StepOnBranch]) -> Admission:
    """The admission at all these steps, for the first one's action. Or `Refusal` or `Blocked`."""
    admission = at_step(record, *places[0])
    names: dict[str, list[str]] = {}
    for head, call in places:
        names.setdefault(head, []).append(call.name)
    admission.at = {head: each if each[1:] else each[0] for head, each in names.items()}
    check_safety(record, facts, admission, label)
    check_order(record, facts, admission, label)
    return admission


def step_names(step: str | list[str] | None) -> list[str]:
    """The steps that a journal entry gives for one branch: none, one, or several alternatives."""
    return [step] if isinstance(step, str) else step or []


def is_next_step(record: Record, head: str, step: str | list[str], action: str, label: str) -> bool:
    """Whether a journal entry's steps are enabled and have its label, and the first its action."""
    enabled = {call.name: call.action for _, call in steps(record, [head]) if call.label == label}
    names = step_names(step)
    return bool(names) and enabled.keys() >= set(names) and enabled[names[0]] == action


def are_joined(record: Record, heads: Sequence[str]) -> bool:
    """Whether the branches are one thread of work, so that one call advances all of them."""
    pairs = itertools.combinations(heads, 2)
    return all(record.tree.meeting(one, other).kind == "join" for one, other in pairs)


def callable_labels(record: Record, places: Iterable[StepOnBranch]) -> set[str]:
    """The labels of these allowed steps, but for those whose call would have to name its branch."""
    heads: dict[tuple[str, str], dict[str, None]] = {}
    for head, call in places:
        if not record.tree.is_current(head):  # An edit came after the steps were listed.
            continue
        # A new request could be any step with its label, and a known one only its action's.
        known = call.action if call.action in record.actions else ""
        heads.setdefault((call.label, known), {})[head] = None
    return {label for (label, _), each in heads.items() if are_joined(record, list(each))}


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
            must_follow = name != admission.action and not free.issuperset(step_names(step))
            if not must_follow or earlier.status == SUCCEEDED:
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
