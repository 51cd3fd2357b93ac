"""How a request for approval stands now, which also depends on the time and on other runs."""

from __future__ import annotations

from typing import NamedTuple

from onceward.decisions.facts import Facts
from onceward.decisions.sharing.expiry import claim_on
from onceward.model.record import FINAL, SUCCEEDED, UNSENT, Authorization, Event, Record
from onceward.model.sharing import approvals, reliance
from onceward.model.sharing.state import (
    APPROVED,
    CANCELLED,
    CLOSED,
    LAPSED,
    REJECTED,
    REVOKED,
    SPENT,
    VOID,
    WAITING,
    ApprovalRequest,
    Veto,
)

CLOSES_AFTER_US = 30 * 86_400 * 10**6

_WORDS = {
    WAITING: "nobody has answered it",
    APPROVED: "{by} has approved it",
    SPENT: "{by} has approved it, and the call has been made",
    REJECTED: "{by} has rejected it",
    REVOKED: "{by} has revoked its approval",
    CANCELLED: "{by} has cancelled the call, and its approval with it",
    LAPSED: "its approval has lapsed",
    CLOSED: "it was closed, since it could no longer be sent or nobody answered in 30 days",
    VOID: "its run was erased",
}


class Standing(NamedTuple):
    status: str
    why: str


def standing(
    record: Record, facts: Facts, asked: ApprovalRequest, *, overrule: bool = False
) -> Standing:
    """With `overrule`, as it would stand if no rejection counted."""
    status = approvals.status_of(record, asked)
    if overrule and status == REJECTED:
        if approvals.latest(record, asked.digest) != asked or asked.request_at < record.erased:
            return Standing(CLOSED, "the call has been asked for anew, or its run was erased")
        status = WAITING
    if status == APPROVED and facts.now_us() >= asked.lapses_us:
        status = LAPSED
    elif status == WAITING and facts.now_us() >= ends_at(asked._replace(status=WAITING)):
        return Standing(CLOSED, "it was closed after 30 days")
    elif status in (WAITING, APPROVED):
        if _is_key_used(record, facts, asked) or is_outdated(record, asked):
            return Standing(CLOSED, "it was closed, since another call has used its key")
        if not overrule and (found := _rejection_of(facts, asked)):
            return Standing(CLOSED, f"{found.by} has rejected the same call in another run")
    elif status == SPENT and asked.spent_by in record.unsettled:
        return Standing(SPENT, f"{asked.by} has approved it, and the call is running or in doubt")
    return Standing(status, _WORDS[status].format(by=asked.by))


def ends_at(asked: ApprovalRequest) -> int:
    """When a request that waits, or is approved, ends by itself."""
    return asked.asked_us + CLOSES_AFTER_US if asked.status == WAITING else asked.lapses_us


def closing(record: Record, facts: Facts, asked: ApprovalRequest) -> Event | None:
    """The entry that records the end of a request, if it has ended with none."""
    if approvals.status_of(record, asked) not in (WAITING, APPROVED):
        return None
    status = standing(record, facts, asked).status
    is_over = status in (LAPSED, CLOSED)
    return Event("close", {"request": asked.id, "status": status}) if is_over else None


def veto_on(facts: Facts, journal: str) -> Veto | None:
    """The rejection that holds for a call in all runs of its scope, if there is one."""
    found = _latest_veto(facts, journal)
    return found if found and facts.now_us() < found.lapses_us else None


def _latest_veto(facts: Facts, journal: str) -> Veto | None:
    return facts.shared(journal, lambda record: record.shares.veto, True) if journal else None


def _rejection_of(facts: Facts, asked: ApprovalRequest) -> Veto | None:
    """A rejection closes a request if it holds, or came later and was not overruled for it."""
    found = _latest_veto(facts, asked.veto)
    is_later = found and found.rejected_us > max(asked.asked_us, asked.approved_us)
    return found if is_later else veto_on(facts, asked.veto)


def is_closed_by_others(record: Record, facts: Facts, asked: ApprovalRequest) -> bool:
    """Whether other calls have ended a live request, though no entry may say so yet."""
    if approvals.status_of(record, asked) not in (WAITING, APPROVED):
        return False
    return _is_key_used(record, facts, asked) or bool(_rejection_of(facts, asked))


def _is_key_used(record: Record, facts: Facts, asked: ApprovalRequest) -> bool:
    """A use since the request was made counts for good, even once the key is free again.

    While an equal call holds a shared key, the request stays, since it gets that call's outcome.
    """
    if (action := record.find(asked.names.split())) and action.is_final:
        return True
    own = reliance.tag(record.nonce, asked.spent_by)
    for claim in filter(None, (claim_on(facts, each, True) for each in asked.keys.split())):
        if claim.status in FINAL and claim.binds(facts.now_us(), claim.within_us):
            if asked.digest not in claim.digests:
                return True
        elif claim.used_us > asked.asked_us and claim.used_by != own:
            return True
    return False


def is_outdated(record: Record, asked: ApprovalRequest) -> bool:
    """Whether a newer call has set the same `when_meant` key, which this one would set back."""
    later = (
        e for name in asked.sets.split() for e in record.finished_since(name, asked.request_at)
    )
    return any(each.status == SUCCEEDED and _replaces(record, each, asked) for each in later)


def may_be_outdated_by(record: Record, asked: ApprovalRequest) -> Authorization | None:
    """A newer call with the same `when_meant` key that is running or in doubt, if there is one."""
    if not asked.sets or approvals.status_of(record, asked) != APPROVED:
        return None
    for action in map(record.actions.__getitem__, record.unsettled):
        is_same_key = not set(asked.sets.split()).isdisjoint(record.subjects(action))
        if is_same_key and action.status != UNSENT and _replaces(record, action, asked):
            return action
    return None


def _replaces(record: Record, action: Authorization, asked: ApprovalRequest) -> bool:
    """Calls of one model turn, and calls that were approved side by side, are each still wanted."""
    if action.has_request([asked.digest]):
        return False
    if (its := approvals.spent_on(record, action)) is None:
        return action.request_at > asked.request_at
    if (its.turn and its.turn == asked.turn) or 0 < asked.answer_at < action.outcome_at:
        return False
    return its.request_at > asked.request_at


def has_gone_back(record: Record, asked: ApprovalRequest) -> bool:
    """Whether the branch, or the conversation, that made the call has been left behind."""
    tree, talk = record.tree, record.conversations
    if asked.branch and not tree.is_current(tree.follow(asked.branch)):
        return True
    if asked.turn not in talk.turns or asked.plan:
        return False
    turn = talk.outermost(asked.turn)
    if talk.turns[turn].lane:  # Conversations go on side by side, so the head says nothing.
        return turn in talk.abandoned
    return bool(talk.head) and not talk.is_on(talk.path(talk.head), turn)
