"""What one call does next: send a request, wait, replay an outcome, or report a doubt."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal

from onceward.decisions import enclosed, redeclared, redelivery, replays, rewording, undoing
from onceward.decisions.admission import check_request
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.callers.program import WORKERS_RECOVERY
from onceward.decisions.facts import Facts
from onceward.decisions.identity import names_for, plain_names
from onceward.decisions.plans import claiming
from onceward.decisions.resend import AFRESH, SendPlan, plan_for_doubt
from onceward.decisions.sharing import expiry
from onceward.decisions.verdicts import (
    CLOSED,
    Admission,
    BehindDoubt,
    Intent,
    Places,
    Refusal,
    Resolution,
    TooEarly,
)
from onceward.decisions.workflow import rerun
from onceward.decisions.workflow.labels import check_own_label
from onceward.model import fold
from onceward.model.identities import Identities
from onceward.model.names import idempotency_key_for
from onceward.model.queue.state import HELD
from onceward.model.record import FINAL, SENT, UNSENT, Authorization, Event, Record

MAX_SINGLE_WITHDRAWALS = 16
"""How many unsent actions a refused call tries to do without, one by one, before all at once."""


@dataclass(slots=True)
class Decision:
    """What the call does once `event`, if there is one, is durable."""

    move: Literal["send", "follow", "wait", "replay", "doubt", "hold"]
    """After `follow`, the call is decided again."""
    name: str
    """The action's id, or for `hold` that of the held call."""
    resolution: Resolution
    event: Event | None = None
    """For `send`, the runtime adds the `attempt` to its body."""
    action: Authorization | None = None
    """As the record has it, for `wait`, `replay` and `doubt`."""
    plan: SendPlan = AFRESH
    since: replays.Since = replays.NOTHING


def decide(record: Record, facts: Facts, ask: Ask, admitted: str, only_doubt: bool) -> Decision:
    """Raises `NotAdmitted`. `admitted` is the call's action, once that is settled.

    A conversation's turn is recorded in the commit of its first call, so it costs none of its own.
    """
    ahead = ask.caller.entries_ahead(record, ask)
    decision = None if admitted else _plainly_new(record, ask)
    if decision is None:
        with fold.trial(record, *ahead):
            decision = _correcting(record, facts, ask, admitted, only_doubt)
    if ahead:
        assert decision.event is not None
        decision.event.ahead = (*ahead, *decision.event.ahead)
    return decision


def _plainly_new(record: Record, ask: Ask) -> Decision | None:
    """A shortcut for the usual call: a key's first use, where it cannot matter who is calling."""
    tool = ask.tool
    if tool.needs_sight or ask.step or record.reformed or record.plans.endings or ask.plan:
        return None
    node = ask.place.locate(record)
    if not (tool.parameters.keyed or rewording.has_no_suspects(record, ask, node)):
        return None
    own, wanted, to_store = plain_names(ask)
    form = record.forms.get(tool.name)
    if form not in (tool.form, None) or not record.is_unconstrained(node) or record.find(wanted):
        return None
    if to_store:
        own += tuple([each for each in to_store if not record.find([each])])
    if record.policy.declared:  # A budget goes by labels too.
        check_own_label(record, tool, ask.request.label)
    ask.names = wanted, own
    return _authorize(record, ask, own[0], {node: None}, own, {} if form else {"form": tool.form})


def _correcting(record: Record, facts: Facts, ask: Ask, admitted: str, only: bool) -> Decision:
    """Decide the call. If only unsent actions of its tool are in its way, withdraw them.

    The fewest are withdrawn: each is tried alone, latest first, and then all together.
    """
    if admitted not in record.actions:
        admitted = ""  # It may have been withdrawn while the call waited for it.
    try:
        return _decide(record, facts, ask, admitted, only)
    except Refusal as refusal:
        if not admitted and (left := rewording.left_unsent(Sight(record, facts, ask), refusal)):
            raise left from None
        if admitted or ask.step or refusal.kind == "diverged":
            raise
        if isinstance(refusal, BehindDoubt | TooEarly):
            raise
        kept = {each.action for each in record.queue.items.values() if each.kind == HELD}
        unsent = [
            name
            for name in record.unsent.get(ask.tool.name, ())
            if name not in record.paused and name not in kept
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
        raise replays.with_undoing(Sight(record, facts, ask), refusal) from None


def _decide(record: Record, facts: Facts, ask: Ask, admitted: str, only_doubt: bool) -> Decision:
    sight = Sight(record, facts, ask)
    if sight.outer and not admitted:
        sight.disown(enclosed.spent(sight))
    decision = _move(sight, admitted, only_doubt)
    if (event := decision.event) and decision.name:
        if ask.plan or ask.tool.undo:
            event.body |= claiming.fields(sight, decision.name)
        if ask.memory.past.let_go and decision.move == "send" and not decision.plan.doubtful:
            claiming.check_clean_up(sight)
    return decision


def _move(sight: Sight, admitted: str, only_doubt: bool) -> Decision:
    record, facts, ask, tool = sight.record, sight.facts, sight.ask, sight.ask.tool
    node = ask.step[0] if ask.step else ask.place.locate(record)
    if not admitted:
        if record.plans.owed:
            claiming.wait_for_undoing(sight)
        ask.names = names_for(sight)
    wanted, stored = ask.names or ((admitted,), (admitted,))
    known = record.find(wanted)
    if record.plans.endings and not only_doubt and (closing := claiming.check_owed(sight, known)):
        return Decision("follow", "", "retry", closing)
    if (tool.undone_by or tool.undoes) and not admitted:
        undoing.settle_opposites(sight, known)
    if known and not admitted and (reopening := expiry.reopening(record, facts, known)):
        return Decision("follow", "", "retry", reopening)

    intent = _intent(sight, node, wanted, known)
    if tool.original and not known:  # An undoing is on no branch, and outside the policy.
        return _authorize(record, ask, wanted[0], {}, stored, {})
    if admitted or (tool.original and known):
        admission = Admission("retry", known.id if known else admitted, {})
    else:
        admission = rerun.admit(ask.place, record, facts, intent)
    name, resolution = admission.action, admission.resolution
    if resolution == "new":
        check_own_label(record, tool, intent.label)
        redelivery.check(sight)
        form = {} if ask.step else redeclared.check(sight)
        return _authorize(record, ask, name, admission.at, stored, form)
    action = record.actions[name]
    if resolution == "reuse":
        body = _body(record, ask, name) | replays.shown(sight, action) | {"at": admission.at}
        body.pop("item", None)  # A worker that finds the action there has not sent it.
        return Decision("follow", name, resolution, Event("reuse", body))

    live = ask.step is not None or record.tree.is_current(node)
    check_request(action, intent, live)
    if action.status in FINAL:
        return _answered(sight, Decision("replay", name, resolution, action=action))
    if action.status == UNSENT:
        if only_doubt:
            return Decision("doubt", name, resolution, action=action)
        if not live:
            raise Refusal(CLOSED)
        intent.check_rewording(record.tree.heads(node))
        redelivery.check(sight)
        is_corrected = not action.has_request(intent.digests)
        event = Event("send", _body(record, ask, name))
        if is_corrected or name in record.reopened:
            _renew_key(record, event.body)
        # Recovery needs the request, so one that was erased is stored again.
        if is_corrected or action.request_at < record.erased:
            event = _with_request("send", ask, event.body, stored)
        return Decision("send", name, resolution, event)
    sender = facts.sender(action.attempt) if action.status == SENT else "dead"
    if sender == "alive":
        return _answered(sight, Decision("wait", name, resolution, action=action))
    by_worker = ask.caller is WORKERS_RECOVERY
    plan = plan_for_doubt(record, tool, action, sender, facts, by_worker) if live else None
    if plan is None:
        return _answered(sight, Decision("doubt", name, resolution, action=action))
    body = _body(record, ask, name)
    if sender == "lost":
        body["lost"] = True
    if not admitted:
        body.pop("item", None)  # A worker has met another's doubt, which stays theirs.
    return Decision("send", name, resolution, Event("send", body), plan=plan)


def _intent(sight: Sight, node: str, wanted: Identities, known: Authorization | None) -> Intent:
    record, ask = sight.record, sight.ask
    tool, request = ask.tool, ask.request
    digests = request.digests + request.extra_digests.to_look_up
    if len(request.digests) > 1 and _has_new_default(sight.facts, ask, known):
        digests = request.digests[:1]
    keyed = tool.parameters.keyed or tool.repeat == "auto"  # Its table has looked for rewordings.
    return Intent(
        tool.name,
        request.label,
        wanted,
        digests,
        keyed,
        bool(record.labels) and tool.is_declared(record.labels),
        node,
        ask.step and ask.step[1],
        lambda heads: None if keyed else rewording.check_keyless(sight, digests, heads),
        request.unstored_difference(known.digests) if known else None,
    )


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
    if ask.outer:
        body["outer"] = ask.outer
    if ask.tag is not None:
        body["tag"] = ask.tag
    if record.queue.sent and record.queue.sent.get(name) and ask.caller.collects:
        body["collects"] = True
    if ask.tool.lands_within is not None:
        body["lands_us"] = ask.tool.lands_within // timedelta(microseconds=1)
    if ask.route and (ask.tool.idempotent or ask.tool.reconcile):
        body["route"] = ask.route
    ask.caller.sign(record, ask, body)
    return body


def _authorize(
    record: Record, ask: Ask, name: str, at: Places, stored: Identities, form: dict[str, Any]
) -> Decision:
    body = _body(record, ask, name) | form
    body["at"], body["tool"], body["label"] = at, ask.tool.name, ask.request.label
    if name in record.withdrawn:
        body["again"] = record.withdrawn[name]
        if ask.request.digests[0] not in record.withdrawn_requests[name] or name in record.reopened:
            _renew_key(record, body)
    return Decision("send", name, "new", _with_request("new", ask, body, stored))


def _renew_key(record: Record, body: dict[str, Any]) -> None:
    """A service that has turned a request down may answer its idempotency key alike for good."""
    unique = f"{body['action']} renewed at {record.position}"
    body["idempotency_key"] = idempotency_key_for(record.nonce, unique)


def _with_request(kind: str, ask: Ask, body: dict[str, Any], names: Identities) -> Event:
    """An entry that stores the request, and binds these identities to its action."""
    request, name = ask.request, body["action"]
    payload = ask.tool.parameters.stored(request) if request.spellings else request.payload
    body["digests"] = " ".join(request.digests + request.extra_digests.to_store)
    body["complete"] = request.complete and payload is not None
    if names != (name,):
        body["identities"] = [each for each in names if each != name]
    return Event(kind, body, payload or request.payload)


def _answered(sight: Sight, decision: Decision) -> Decision:
    """Add to a decision that sends nothing whether its answer is still true, and any entry."""
    action, ask = decision.action, sight.ask
    assert action is not None
    decision.since = replays.since(sight, action, decision.resolution)
    if sight.caller.records_replay(sight, action) or replays.must_be_kept(sight, action):
        body = _body(sight.record, ask, action.id) | replays.shown(sight, action)
        decision.event = Event("replay", body)
    return decision
