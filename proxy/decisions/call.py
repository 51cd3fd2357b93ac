"""What one call does next: send a request, wait, replay an outcome, or report a doubt."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any, Literal

from onceward.decisions import keys
from onceward.decisions.admission import check_request, is_plainly_new
from onceward.decisions.callers.caller import ConversationSight
from onceward.decisions.facts import Facts
from onceward.decisions.identity import Ask, names_for
from onceward.decisions.resend import AFRESH, SendPlan, plan_for_doubt
from onceward.decisions.rewording import check_rewording, lost_to
from onceward.decisions.verdicts import (
    CLOSED,
    REWORDING,
    Admission,
    Intent,
    Places,
    Refusal,
    Resolution,
)
from onceward.decisions.workflow import rerun
from onceward.decisions.workflow.labels import check_own_label
from onceward.model import fold, identities
from onceward.model.identities import Identities
from onceward.model.record import FINAL, SENT, SUCCEEDED, UNSENT, Authorization, Event, Record

MAX_SINGLE_WITHDRAWALS = 16
"""How many unsent actions a refused call tries to do without, one by one, before all at once."""


@dataclass(slots=True)
class Decision:
    """What the call does once `event`, if there is one, is durable."""

    move: Literal["send", "follow", "wait", "replay", "doubt"]
    """After `follow`, the call is decided again."""
    name: str
    """The action's id."""
    resolution: Resolution
    event: Event | None = None
    """For `send`, the runtime adds the `attempt` to its body."""
    action: Authorization | None = None
    """As the record has it, for `wait`, `replay` and `doubt`."""
    plan: SendPlan = AFRESH
    later: str = ""
    """For a replay, a success since that may have outdated it."""
    outdated: bool = False
    """Whether the caller has had this outcome before, and `later` acted on the same thing."""


def decide(record: Record, facts: Facts, ask: Ask, admitted: str, only_doubt: bool) -> Decision:
    """Raises `Refusal` or `Blocked`. `admitted` is the call's action, once that is settled.

    A conversation's turn is recorded in the commit of its first call, so it costs none of its own.
    """
    turn = ask.turn_call.standing.events(record, ask.place) if ask.turn_call else ()
    if not turn:
        return _correcting(record, facts, ask, admitted, only_doubt)
    with fold.trial(record, *turn):
        decision = _correcting(record, facts, ask, admitted, only_doubt)
    assert decision.event is not None
    decision.event.ahead = (*turn, *decision.event.ahead)
    return decision


def equals_recent(record: Record, ask: Ask) -> bool:
    """Whether a conversation's call equals one that had no success after it when the turn began."""
    if ask.turn_call is None:
        return False
    standing = ask.turn_call.standing
    with fold.trial(record, *standing.events(record, ask.place)):
        recent = map(record.actions.get, record.conversations.turns[standing.name].recent)
        return any(each and each.tool == ask.tool.name and ask.is_equal(each) for each in recent)


def _correcting(record: Record, facts: Facts, ask: Ask, admitted: str, only: bool) -> Decision:
    """Decide the call. If only unsent actions of its tool are in its way, withdraw them.

    The fewest are withdrawn: each is tried alone, latest first, and then all together.
    """
    if admitted not in record.actions:
        admitted = ""  # It may have been withdrawn while the call waited for it.
    try:
        return _decide(record, facts, ask, admitted, only)
    except Refusal as refusal:
        if admitted or ask.step or refusal.kind == "diverged":
            raise
        unsent = [
            name for name in record.unsent.get(ask.tool.name, ()) if name not in record.paused
        ]
        choices = [[name] for name in unsent[::-1][:MAX_SINGLE_WITHDRAWALS]]
        for names in choices + [unsent[::-1]] * (len(unsent) > 1):
            events = tuple([Event("withdraw", {"action": name}) for name in names])
            # A ValueError says that the policy, or the workflow, cannot do without one of them.
            with contextlib.suppress(Refusal, ValueError), fold.trial(record, *events):
                decision = _decide(record, facts, ask, "", only)
                if decision.event and decision.event.kind == "new":
                    decision.event.ahead = events
                    return decision
        raise _with_undoing(record, facts, ask, refusal) from None


def _with_undoing(record: Record, facts: Facts, ask: Ask, refusal: Refusal) -> Refusal:
    """A conflict with an action that has been undone must not say that the action stands.

    A conversation is shown the undoing as a lost action, so that its user can free the key.
    """
    held = refusal.actions[0] if refusal.kind == "conflict" else None
    if held is None or held.status not in FINAL or held.tool != ask.tool.name:
        return refusal
    undoings = keys.undoings(ask.sight(record, facts), ask.tool, ask.request, held)
    if not undoings:
        return refusal
    actions = [held, max(undoings, key=lambda each: each.outcome_at)]
    if ask.turn_call:
        return Refusal(REWORDING, kind="diverged", actions=actions, until_lifted=True)
    advice = (
        "The second undid the first, but this caller has not seen that. Repeat those calls, or "
        "name a new request with turn="
    )
    return Refusal(refusal.reason, kind="conflict", actions=actions, advice=advice)


def _decide(record: Record, facts: Facts, ask: Ask, admitted: str, only_doubt: bool) -> Decision:
    node = ask.step[0] if ask.step else ask.place.locate(record)
    if not admitted:
        ask.names = names_for(record, facts, ask)
    wanted, stored = ask.names or ((admitted,), (admitted,))
    keyed = ask.tool.parameters.keyed and not admitted and not ask.step
    if keyed and is_plainly_new(record, node, wanted):
        check_own_label(record, ask.tool, ask.request.label)  # A budget goes by labels too.
        return _authorize(record, ask, wanted[0], {node: None}, stored)

    intent = _intent(record, facts, ask, node, wanted)
    if admitted:
        admission = Admission("retry", admitted, {})
    else:
        admission = rerun.admit(ask.place, record, facts, intent)
    name, resolution = admission.action, admission.resolution
    if resolution == "new":
        check_own_label(record, ask.tool, intent.label)
        return _authorize(record, ask, name, admission.at, stored)
    action = record.actions[name]
    if resolution == "reuse":
        body = _body(record, ask, name) | _shown(record, facts, ask, action) | {"at": admission.at}
        return Decision("follow", name, resolution, Event("reuse", body))

    live = ask.step is not None or record.tree.is_current(node)
    check_request(action, intent, live)
    if action.status in FINAL:
        return _answered(record, facts, ask, Decision("replay", name, resolution, action=action))
    if action.status == UNSENT:
        if only_doubt:
            return Decision("doubt", name, resolution, action=action)
        if not live:
            raise Refusal(CLOSED)
        check_rewording(record, facts, intent, record.tree.heads(node))
        event = Event("send", _body(record, ask, name))
        # Recovery needs the request, so one that was erased is stored again.
        if not action.has_request(intent.digests) or action.request_at < record.erased:
            event = _with_request("send", ask, event.body, stored)
        return Decision("send", name, resolution, event)
    sender = facts.sender(action.attempt) if action.status == SENT else "dead"
    if sender == "alive":
        return _answered(record, facts, ask, Decision("wait", name, resolution, action=action))
    plan = plan_for_doubt(ask.tool, action, sender, facts) if live else None
    if plan is None:
        return _answered(record, facts, ask, Decision("doubt", name, resolution, action=action))
    body = _body(record, ask, name)
    if sender == "lost":
        body["lost"] = True
    return Decision("send", name, resolution, Event("send", body), plan=plan)


def _intent(record: Record, facts: Facts, ask: Ask, node: str, wanted: Identities) -> Intent:
    tool, request = ask.tool, ask.request
    digests = request.digests + request.extra_digests.to_look_up
    known = record.find(wanted)
    if len(request.digests) > 1 and _has_new_default(facts, ask, known):
        digests = request.digests[:1]
    intent = Intent(
        tool.name,
        request.label,
        wanted,
        digests,
        tool.parameters.keyed or tool.repeat == "auto",  # Its table has looked for rewordings.
        bool(record.labels) and tool.is_declared(record.labels),
        node,
        ask.step and ask.step[1],
        ask.unseen,
    )
    intent.difference = request.unstored_difference(known.digests) if known else None
    remembers = (ask.hides_history or ask.place.opening.request) and not ask.outer
    if not intent.keyed and (ask.turn_call or remembers):
        intent.unseen, intent.knows = lost_to(ask.sight(record, facts), tool.name)
    return intent


def _has_new_default(facts: Facts, ask: Ask, known: Authorization | None) -> bool:
    """Whether the request matches `known` only because a parameter's default has changed.

    A request also matches with its defaulted arguments left out, so that adding a parameter keeps
    old actions. That would hide a changed default, so this compares with the stored request.
    """
    if known is None or known.has_request(ask.request.digests[:1]) or facts.sent_here(known):
        return False
    (stored,) = facts.payloads([known.request_at])
    return ask.tool.parameters.defaults_differ(ask.request, stored or b"{}")


def _body(record: Record, ask: Ask, name: str) -> dict[str, Any]:
    """The start of an entry's body: the action, and who is asking for it."""
    body: dict[str, Any] = {"action": name}
    request = "" if ask.outer else ask.place.opening.request
    if call := ask.turn_call:
        talk, request = record.conversations, call.standing.request
        body["turn"], body["call"] = call.standing.name, call.key
        if call.is_over:
            body["unheard"] = True
        if talk.outermost(body["turn"]) != talk.head and (counts := ask.place.counts.passed()):
            body["counts"] = counts
    if request:
        body["request"] = request
    if ask.client_window_us is not None:
        body["client"] = True
    if ask.tag is not None:
        body["tag"] = ask.tag
    return body


def _authorize(record: Record, ask: Ask, name: str, at: Places, stored: Identities) -> Decision:
    body = _body(record, ask, name)
    body["at"], body["tool"], body["label"] = at, ask.tool.name, ask.request.label
    if ask.outer:
        body["outer"] = ask.outer
    if name in record.withdrawn:
        body["again"] = record.withdrawn[name]
    return Decision("send", name, "new", _with_request("new", ask, body, stored))


def _with_request(kind: str, ask: Ask, body: dict[str, Any], names: Identities) -> Event:
    """An entry that stores the request, and binds these identities to its action."""
    request, name = ask.request, body["action"]
    payload = ask.tool.parameters.stored(request) if request.spellings else request.payload
    body["digests"] = " ".join(request.digests + request.extra_digests.to_store)
    body["complete"] = request.complete and payload is not None
    if names != (name,):
        body["identities"] = [each for each in names if each != name]
    return Event(kind, body, payload or request.payload)


def _answered(record: Record, facts: Facts, ask: Ask, decision: Decision) -> Decision:
    """Add what an adapter needs to a decision that sends nothing.

    That is any later success that outdates a replay, and for a conversation, the entry that records
    what it was shown.
    """
    action = decision.action
    if not ask.is_observed or action is None:
        return decision
    sight = ask.sight(record, facts)
    follows = isinstance(sight, ConversationSight) or ask.hides_history
    if action.status == SUCCEEDED and (later := _later(record, facts, ask, action)):
        decision.later = later.id
        same_thing = (
            later.tool != action.tool or not ask.tool.parameters.keyed or bool(ask.tool.repeat)
        )
        had_it = (
            sight.has_seen(action) if follows or ask.tool.repeat else decision.resolution == "retry"
        )
        decision.outdated = same_thing and had_it
    if isinstance(sight, ConversationSight) and not sight.has_claimed(action):
        body = _body(record, ask, action.id) | _shown(record, facts, ask, action)
        decision.event = Event("replay", body)
    return decision


def _later(record: Record, facts: Facts, ask: Ask, action: Authorization) -> Authorization | None:
    """What has reversed the action, or else the tool's latest success with another request.

    A model reads a turn's replies in order, so a later call of the same turn does not count, even
    if it finished first.
    """
    tool, sight = ask.tool, ask.sight(record, facts)

    def counts(other: Authorization) -> bool:
        return not (isinstance(sight, ConversationSight) and sight.has_overtaken(other))

    if tool.undone_by or tool.undoes:
        reversals = keys.reversals(sight, tool, ask.request, action)
        if reversal := next(filter(counts, reversals), None):
            return reversal
    by_key = tool.repeat and tool.parameters.keyed
    subject = ask.subjects()[0] if by_key else identities.whole_tool(tool.name)
    for name in reversed(record.finished.get(subject, ())):
        other = record.actions[name]
        if other.outcome_at <= action.outcome_at:
            break
        if other.status == SUCCEEDED and counts(other):
            # If the latest success is an equal request, the replayed result is as true as ever.
            return None if ask.is_equal(other) else other
    return None


def _shown(record: Record, facts: Facts, ask: Ask, action: Authorization) -> dict[str, Any]:
    """The lost actions that this replay draws a conversation's attention to.

    They count as seen once the user has spoken again.
    """
    tool = ask.tool
    if not ask.turn_call or action.status not in FINAL:
        return {}
    sight = ask.sight(record, facts)
    if tool.undone_by:
        undoings = keys.undoings(sight, tool, ask.request, action)
        return {"shows": [undoings[0].id]} if undoings else {}
    if not tool.repeat or sight.has_seen(action):
        return {}
    return {
        "shows": ask.subjects() if tool.parameters.keyed else [identities.whole_tool(tool.name)]
    }
