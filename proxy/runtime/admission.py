"""Use: which action a call stands for, and whether the rules in force admit it. Pure."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from onceward.checker.question import Question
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
from onceward.runtime.facts import Facts, question_of
from onceward.runtime.ledger import Verdict

Resolution = Literal["new", "reuse", "retry"]
Places = dict[str, str | None]
"""The branches that a call is made on, each with its step, or None if no step declares it."""


@dataclass(slots=True)
class Intent:
    """A call, reduced to what decides it."""

    tool: str
    label: str
    identities: tuple[str, ...]
    digests: tuple[str, ...]
    keyed: bool
    declared: bool
    node: str
    step: str | None = None
    """Set by a caller that names its workflow call, as scenarios do. `node` is then a branch."""
    unseen: Collection[str] = ()
    """Actions that the caller has not seen, whatever its branch has."""


@dataclass(slots=True)
class Admission:
    resolution: Resolution
    action: str
    at: Places


class Grounds(NamedTuple):
    """What explaining a refusal by the policy takes."""

    question: Question
    stranded: bool
    """True if `question` follows the call and is unsafe; False if its policy forbids the call."""
    log: list[str]


class Refusal(Verdict):
    """The call is denied. `refusals.explain` words it."""

    def __init__(
        self,
        reason: str,
        *,
        kind: Literal["denied", "conflict", "diverged"] = "denied",
        actions: Sequence[Authorization] = (),
        grounds: Grounds | None = None,
    ) -> None:
        self.reason = reason
        self.kind = kind
        self.actions = actions
        self.grounds = grounds


class Ambiguous(Refusal):
    """The call could belong to any of several branches."""


class Blocked(Verdict):
    """The call must come after `action`, which is running."""

    def __init__(self, action: Authorization) -> None:
        self.action = action


CLOSED = (
    "its branch was replaced or dropped by an edit, or another arm of its choice was taken, so it "
    "can only fetch its earlier results"
)


def is_plainly_new(record: Record, node: str, identities: tuple[str, ...]) -> bool:
    """Whether `admit` is sure to find a keyed call new on `node`, under its first identity."""
    return record.is_unconstrained(node) and record.find(identities) is None


def admit(record: Record, facts: Facts, intent: Intent) -> Admission:
    if intent.step is not None:
        return _at_named_step(record, facts, intent, intent.step)
    known = record.find(intent.identities)
    live = record.tree.is_current(intent.node)
    if known:
        check_request(known, intent, live)
    if not live:
        if known and record.has_seen(intent.node, known):
            return Admission("retry", known.id, {})
        raise Refusal(CLOSED)
    heads = record.tree.heads(intent.node)
    # An action that was authorized before a rule declared its label has its identity for an id.
    if not intent.declared or (known and known.id in intent.identities):
        return _undeclared(record, facts, intent, heads, known)
    if known:
        return _bound(record, facts, intent, heads, known)
    return _unbound(record, facts, intent, heads)


def check_request(known: Authorization, intent: Intent, live: bool) -> None:
    """A request may differ from its action's only to correct one that is unsent."""
    if not known.has_request(intent.digests) and not (
        live and known.status == UNSENT and known.label == intent.label
    ):
        raise Refusal("its key is bound to another request", kind="conflict", actions=[known])


def _at_named_step(record: Record, facts: Facts, intent: Intent, step: str) -> Admission:
    if action := record.processed.get(intent.node, {}).get(step):
        return Admission("retry", action, {})
    if intent.node not in record.tree.branches or not record.tree.is_current(intent.node):
        raise Refusal(CLOSED if intent.node in record.tree else "there is no such branch")
    places = [(head, call) for head, call in steps(record, [intent.node]) if call.name == step]
    return _advance(record, facts, intent, places)


def _undeclared(
    record: Record, facts: Facts, intent: Intent, heads: list[str], known: Authorization | None
) -> Admission:
    if known and all(record.has_seen(head, known) for head in heads):
        return Admission("retry", known.id, {})
    if len(heads) > 1 and _has_open_choice(record, intent.node):
        raise _ambiguous(heads)
    if not known:
        _check_divergence(record, facts, intent, heads)
    at: Places = dict.fromkeys(heads)
    admission = (
        Admission("reuse", known.id, at) if known else Admission("new", intent.identities[0], at)
    )
    if record.policy.clauses or record.requires_results:
        _check_safety(record, facts, admission, intent.label)
        check_order(record, facts, admission, intent.label)
    return admission


def _bound(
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


def _unbound(record: Record, facts: Facts, intent: Intent, heads: list[str]) -> Admission:
    places = [
        (head, call)
        for head, call in steps(record, heads)
        if call.label == intent.label and call.action not in record.actions
    ]
    if places:
        _check_divergence(record, facts, intent, heads)
        return _advance(record, facts, intent, places)
    taken = [
        action
        for name in _declared_actions(record, intent.label)
        if (action := record.actions.get(name))
    ]
    unsent = [each for each in taken if each.status == UNSENT and each.tool == intent.tool]
    if len(unsent) == 1 and not intent.keyed:
        return _bound(record, facts, intent, heads, unsent[0])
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
            _check_safety(record, facts, option, intent.label)
            safe.append(option)
        except Refusal as refusal:
            refusals.append(refusal)
    if not safe:
        raise refusals[0]
    admission = safe[0]
    if len(safe) > 1:
        admission = _in_lock_step(record, safe)
        _check_safety(record, facts, admission, intent.label)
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
        raise _ambiguous(heads)
    return Admission(first.resolution, first.action, at)


def _has_open_choice(record: Record, node: str) -> bool:
    groups = (record.tree.groups.get(each) for each in record.tree.current(node))
    return any(group and group.kind == "choice" and not group.selected for group in groups)


def _ambiguous(heads: Sequence[str]) -> Refusal:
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


def _check_safety(record: Record, facts: Facts, admission: Admission, label: str) -> None:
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


def _check_divergence(record: Record, facts: Facts, intent: Intent, heads: list[str]) -> None:
    if intent.keyed:
        return
    unseen = {name: True for head in heads for name in record.unseen[head].get(intent.tool, ())}
    unseen |= {name: True for name in intent.unseen if name in record.actions}
    suspects = []
    for name in {**unseen, **record.unsettled}:
        action = record.actions[name]
        if (
            action.tool != intent.tool
            or action.status == UNSENT
            or action.has_request(intent.digests)
        ):
            continue
        if name in unseen or (not action.acknowledged and facts.status(action) == IN_DOUBT):
            suspects.append(action)
    if suspects:
        raise Refusal("it may be a rewording of an earlier call", kind="diverged", actions=suspects)
