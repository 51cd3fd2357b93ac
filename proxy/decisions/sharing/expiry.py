"""Keys that end: by `within=`, or because another run has freed or reopened a shared one."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

from onceward.codec import Request
from onceward.decisions.facts import Facts
from onceward.decisions.tool import Tool
from onceward.model.policy.guards import digest
from onceward.model.record import FAILED, UNSENT, Authorization, Event, Record
from onceward.model.sharing.state import KEYS, UNDONE, Claim
from onceward.model.workflow import flow as flows

Fate = Literal["", "released", "expired", "undone"]


def journals_of_key(scope: str, tool: Tool, request: Request) -> list[str]:
    """The journals of a call's shared key: one for each spelling of the key, so usually one."""
    return journals_of(scope, tool, (*request.identities, *request.extra_identities.to_look_up))


def journals_of(scope: str, tool: Tool, spellings: Iterable[str]) -> list[str]:
    return [KEYS + digest(scope, tool.name, each) for each in dict.fromkeys(spellings)]


def claim_on(facts: Facts, journal: str, fresh: bool) -> Claim | None:
    return facts.shared(journal, lambda record: record.shares.claim, fresh)


def claims_of_key(record: Record, facts: Facts, tool: Tool, request: Request) -> list[Claim]:
    journals = journals_of_key(record.shares.scope, tool, request)
    return [claim for each in journals if (claim := claim_on(facts, each, True))]


def claims_about(record: Record, facts: Facts, action: Authorization) -> dict[str, Claim]:
    """By journal, the claims on the action's shared key, unless that has passed to another."""
    if (stake := record.shares.stakes.get(action.id)) is None:
        return {}
    found = {journal: claim_on(facts, journal, True) for journal in stake.keys}
    return {j: c for j, c in found.items() if c and c.idempotency_key == stake.idempotency_key}


def ending(record: Record, facts: Facts, tool: Tool, action: Authorization) -> Fate:
    """Why a finished action of this run has lost its key, if that is for no reason in this run."""
    if not (tool.shared or tool.within_us):
        return ""
    if action.label in record.labels and not _has_step_left(record, action.label):
        return ""  # A workflow that is resumed late must still get the outcomes of its steps.
    return fate(record, facts, tool, action)


def fate(record: Record, facts: Facts, tool: Tool, action: Authorization) -> Fate:
    """The same, even for a step that keeps its action whatever becomes of the key."""
    claims, ours = _claims(record, facts, action)
    if not claims:
        return "expired" if _is_old(facts, tool, action) else ""
    key = record.shares.stakes[action.id].idempotency_key
    if any(key in each.voided.split() for each in claims):
        return "released"
    if any(each.status == UNDONE for each in ours) and not _is_old(facts, tool, action):
        return "undone"
    if held := [each for each in ours if each.status == action.status]:
        return "" if any(each.binds(facts.now_us(), tool.within_us) for each in held) else "expired"
    if (tool.undone_by or tool.undo) and not _is_old(facts, tool, action):
        return "undone"
    return "expired" if tool.within_us else "released"


def reopening(record: Record, facts: Facts, action: Authorization) -> Event | None:
    """The entry that reopens a workflow's step, if the run that its failure came from has.

    A step keeps its action, so a new one cannot take over as it does outside a workflow.
    """
    stake = record.shares.stakes.get(action.id)
    if action.status != FAILED or action.label not in record.labels or not (stake and stake.origin):
        return None
    claims, ours = _claims(record, facts, action)
    if not claims or any(each.status == FAILED for each in ours):
        return None
    return Event("resolve", {"action": action.id, "status": UNSENT, "reason": None, "branches": []})


def _claims(record: Record, facts: Facts, action: Authorization) -> tuple[list[Claim], list[Claim]]:
    """The latest claims on the action's shared key, and those of them that are about it."""
    if (stake := record.shares.stakes.get(action.id)) is None:
        return [], []
    claims = [claim for each in stake.keys if (claim := claim_on(facts, each, True))]
    own = stake.origin[1:] if stake.origin else (record.nonce, action.id)
    return claims, [each for each in claims if each.holder[1:] == own]


def _is_old(facts: Facts, tool: Tool, action: Authorization) -> bool:
    # Its end takes a read to find. That is needless while even its first send is in the window.
    if not tool.within_us or facts.now_us() < action.first_sent_us + tool.within_us:
        return False
    return facts.now_us() >= facts.time_of(action.outcome_at) + tool.within_us


def _has_step_left(record: Record, label: str) -> bool:
    steps = flows.calls(record.remaining())
    return any(step.label == label and step.action not in record.actions for step in steps)
