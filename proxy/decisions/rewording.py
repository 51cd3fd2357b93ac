"""Whether a request to a tool with no key may be an earlier one in other words."""

from __future__ import annotations

from onceward.decisions.facts import Facts
from onceward.decisions.verdicts import (
    Intent,
    Refusal,
)
from onceward.model.record import (
    IN_DOUBT,
    UNSENT,
    Record,
)


def check_rewording(record: Record, facts: Facts, intent: Intent, heads: list[str]) -> None:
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
