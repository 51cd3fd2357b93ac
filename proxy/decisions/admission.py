"""Whether a call is a new action, or uses an earlier one, and on which branches."""

from __future__ import annotations

from onceward.decisions.facts import Facts
from onceward.decisions.verdicts import (
    CLOSED,
    Admission,
    Intent,
    Places,
    Refusal,
)
from onceward.decisions.workflow.steps import (
    ambiguous,
    at_named_step,
    check_order,
    check_safety,
    for_known_action,
    for_new_request,
)
from onceward.model.record import (
    UNSENT,
    Authorization,
    Record,
)

_AFTER_UNSTORED_DIFFERENCE = (
    "If this is another action, the tool must say so in a field, a key or a union of the classes. "
    "If the difference does not matter, the tool should ignore it"
)


def admit(record: Record, facts: Facts, intent: Intent) -> Admission:
    if intent.step is not None:
        return at_named_step(record, facts, intent, intent.step)
    known = record.find(intent.identities)
    live = record.tree.is_current(intent.node)
    if known:
        check_request(known, intent, live)
    if not live:
        if known and record.has_seen(intent.node, known):
            return Admission("retry", known.id, {})
        raise Refusal(CLOSED)
    heads = record.tree.heads(intent.node)
    # An action that was authorized before any rule declared its label belongs to no step. Its id is
    # then its identity, which is how it is recognised here.
    if not intent.declared or (known and known.id in intent.identities):
        return _undeclared(record, facts, intent, heads, known)
    if known:
        return for_known_action(record, facts, intent, heads, known)
    return for_new_request(record, facts, intent, heads)


def check_request(known: Authorization, intent: Intent, live: bool) -> None:
    """A request may differ from its action's only to correct one that is unsent."""
    if not known.has_request(intent.digests) and not (
        live and known.status == UNSENT and known.label == intent.label
    ):
        reason = intent.difference or "this key was already used with different arguments"
        advice = _AFTER_UNSTORED_DIFFERENCE if intent.difference else ""
        raise Refusal(reason, kind="conflict", actions=[known], advice=advice)


def _undeclared(
    record: Record, facts: Facts, intent: Intent, heads: list[str], known: Authorization | None
) -> Admission:
    if known and all(record.has_seen(head, known) for head in heads):
        return Admission("retry", known.id, {})
    if len(heads) > 1 and _has_open_choice(record, intent.node):
        raise ambiguous(heads)
    if not known:
        intent.check_rewording(heads)
    at: Places = dict.fromkeys(heads)
    admission = (
        Admission("reuse", known.id, at) if known else Admission("new", intent.identities[0], at)
    )
    if record.policy.clauses or record.requires_results:
        check_safety(record, facts, admission, intent.label)
        check_order(record, facts, admission, intent.label)
    return admission


def _has_open_choice(record: Record, node: str) -> bool:
    groups = (record.tree.groups.get(each) for each in record.tree.current(node))
    return any(group and group.kind == "choice" and not group.selected for group in groups)
