"""Keys that end: by `within=`, or because another run has released or reopened a shared one."""

from __future__ import annotations

from onceward.codec import Request
from onceward.decisions.facts import Facts
from onceward.decisions.tool import Tool
from onceward.model.policy.guards import digest
from onceward.model.record import Authorization, Record
from onceward.model.sharing.state import KEYS, Claim
from onceward.model.workflow import flow as flows


def journals_of_key(scope: str, tool: Tool, request: Request) -> list[str]:
    """The journals of a call's shared key: one for each spelling of the key, so usually one."""
    spellings = (*request.identities, *request.extra_identities.to_look_up)
    return [KEYS + digest(scope, tool.name, each) for each in dict.fromkeys(spellings)]


def claim_on(facts: Facts, journal: str, fresh: bool) -> Claim | None:
    return facts.shared(journal, lambda record: record.shares.claim, fresh)


def has_lapsed(record: Record, facts: Facts, tool: Tool, action: Authorization) -> bool:
    """Whether an action of this run has lost its key. One that is unsettled never does."""
    if not (tool.shared or tool.within_us) or not action.is_final:
        return False
    if action.label in record.labels and not _has_step_left(record, action.label):
        return False  # A workflow that is resumed late must still get the outcomes of its steps.
    stake, now_us = record.shares.stakes.get(action.id), facts.now_us()
    if stake and (claims := [c for each in stake.keys if (c := claim_on(facts, each, True))]):
        own = stake.origin[1:] if stake.origin else (record.nonce, action.id)
        ours = (c for c in claims if c.holder[1:] == own and c.status == action.status)
        return not any(claim.binds(now_us, tool.within_us) for claim in ours)
    # Its end takes a read to find. That is needless while even its first send is in the window.
    if not tool.within_us or now_us < action.first_sent_us + tool.within_us:
        return False
    return now_us >= facts.time_of(action.outcome_at) + tool.within_us


def _has_step_left(record: Record, label: str) -> bool:
    steps = flows.calls(record.remaining())
    return any(step.label == label and step.action not in record.actions for step in steps)
