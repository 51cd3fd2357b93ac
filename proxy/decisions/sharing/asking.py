"""The last guard: spend a call's approval, refuse the call, or ask a person."""

from __future__ import annotations

import secrets

from onceward.decisions.callers.caller import Ask
from onceward.decisions.facts import Facts
from onceward.decisions.queue import due
from onceward.decisions.sharing import requests
from onceward.decisions.verdicts import Refusal
from onceward.model.policy.guards import digest
from onceward.model.record import Event, Record
from onceward.model.sharing import approvals
from onceward.model.sharing.state import (
    APPROVED,
    REJECTED,
    VETOES,
    WAITING,
    ApprovalRequest,
    Body,
    Veto,
)


class Unapproved(Refusal):
    """The call's request for approval is waiting, or was rejected."""

    def __init__(self, asked: ApprovalRequest) -> None:
        super().__init__("it needs approval")
        self.asked = asked


class Vetoed(Refusal):
    """A person has rejected the same call in another run of the scope."""

    def __init__(self, veto: Veto) -> None:
        super().__init__("it needs approval")
        self.veto = veto


def current(record: Record, facts: Facts, ask: Ask) -> ApprovalRequest | None:
    """The call's latest request, unless the answer to that has lapsed or the call is outdated."""
    asked = _latest(record, ask)
    if ask.caller.approval and not (asked and asked.status == REJECTED):
        asked = record.shares.asked.get(ask.caller.approval)  # An equal call may have asked since.
    return asked if asked and _still_counts(record, facts, asked) else None


def _latest(record: Record, ask: Ask) -> ApprovalRequest | None:
    found = approvals.latest(record, ask.request.digests[0])
    return found or approvals.latest(record, ask.asked_as)


def _still_counts(record: Record, facts: Facts, asked: ApprovalRequest) -> bool:
    is_outdated = asked.status != REJECTED and requests.is_outdated(record, asked)
    if is_outdated or facts.now_us() >= requests.ends_at(asked):
        return False
    return not requests.is_closed_by_others(record, facts, asked)


def check(
    record: Record, facts: Facts, ask: Ask, is_needed: bool, sending: Event, terms: Body
) -> Event | None:
    """Put the call's approval in `terms`, or give the entry that asks for one.

    An approval that was spent on an action that was not sent covers another try, until the
    approval lapses. If another named request asked for it, the action answers that one too.
    """
    asked, item = current(record, facts, ask), ask.caller.approval
    status = asked and approvals.status_of(record, asked)
    if asked and status == REJECTED:
        raise Unapproved(asked)
    if not (is_needed or item or status == APPROVED):
        return None
    if veto := requests.veto_on(facts, _veto_journal(record, ask)):
        raise Vetoed(veto)
    is_unspent = asked and asked.status == APPROVED
    is_again = asked and sending.kind == "send" and asked.spent_by == sending.body["action"]
    if asked and status == APPROVED and (is_unspent or is_again) and item in ("", asked.id):
        if ahead := due.ahead_of(record, facts, asked.id):
            raise Refusal(
                f"a call with its key was approved first, and is still owed as the item {ahead}",
                advice="Repeat this call once that one has been sent or cancelled",
            )
        if item and requests.may_be_outdated_by(record, asked):
            raise Refusal("a newer call with its key is running or in doubt")
        if is_unspent:
            terms["approval"] = asked.id
        under = sending.body.get("request", "")
        if (under or item) and asked.under not in ("", under):
            sending.body["approved_for"] = asked.under
        return None
    if item:
        raise Refusal("its approval no longer covers it")
    if not is_needed:
        return None
    has_left_plan = asked and asked.plan and not (sending.body.get("plan") or ask.place.plan)
    if asked and status == WAITING and not (has_left_plan or requests.has_gone_back(record, asked)):
        raise Unapproved(asked)
    return _request(record, facts, ask, sending, terms)


def _veto_journal(record: Record, ask: Ask) -> str:
    parts = record.shares.scope, ask.tool.name, ask.request.digests[0]
    return VETOES + digest(*parts) if ask.tool.shared else ""


def _request(record: Record, facts: Facts, ask: Ask, sending: Event, terms: Body) -> Event:
    tool, request = ask.tool, ask.request
    ahead = ask.caller.entries_ahead(record, ask)
    body: Body = {"digest": request.digests[0], "branch": ask.place.locate(record)}
    if "turn" in sending.body:
        body["turn"] = sending.body["turn"]
    plan = sending.body.get("plan") or ask.place.plan
    if (earlier := _latest(record, ask)) and earlier.status == WAITING:
        if _still_counts(record, facts, earlier):
            if earlier.plan and not plan:  # Dropping that plan must not close it any more.
                body["plan"] = ""
            elif (earlier.branch, earlier.turn) == (body["branch"], body.get("turn", "")):
                raise Unapproved(earlier)
            body |= {"request": earlier.id, "digest": earlier.digest, "again": True}
            return Event("ask", body, ahead=ahead)
        ahead += (Event("close", {"request": earlier.id, "status": "closed"}),)
    # A worker must call the tool exactly as it was called, so the spellings are stored too.
    payload = tool.parameters.stored_for_later(request)
    body |= {"request": secrets.token_hex(8), "tool": tool.name, "label": request.label}
    body["complete"] = request.complete and payload is not None
    is_one_action = not tool.repeat and ask.names and not ask.step
    optional = {
        "under": sending.body.get("request"),
        "subject": tool.parameters.keyed and ask.subjects()[0],
        "names": is_one_action and ask.names and " ".join(ask.names[0]),
        "keys": " ".join(terms.get("keys", ())),
        "route": ask.route,
        "form": tool.form,
        "sets": tool.repeat == "auto" and tool.parameters.keyed and " ".join(ask.things()),
        "veto": _veto_journal(record, ask),
    }
    if "held" in sending.body:  # Its key may be another plan's until `keep` has undone that.
        optional |= {"subject": "", "names": "", "keys": "", "sets": ""}
    optional["plan"] = plan
    body |= {name: value for name, value in optional.items() if value}
    return Event("ask", body, payload or request.payload, ahead)
