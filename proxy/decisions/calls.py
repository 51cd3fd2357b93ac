"""What one call does next: send a request, wait, replay an outcome, or report a doubt."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

from onceward.codec import Request
from onceward.decisions import rerun
from onceward.decisions.admission import check_request, is_plainly_new
from onceward.decisions.facts import Facts
from onceward.decisions.labels import check_own_label
from onceward.decisions.place import Place
from onceward.decisions.repeats import Identities, Occurrence
from onceward.decisions.resending import AFRESH, Plan, plan_for_doubt
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import CLOSED, Admission, Intent, Places, Refusal, Resolution
from onceward.model.record import FAILED, SENT, SUCCEEDED, UNSENT, Authorization, Event, Record


@dataclass(slots=True)
class Ask:
    """A call, with all that is known of its caller."""

    place: Place
    tool: Tool
    request: Request
    outer: str
    """The action whose tool makes this call, if any."""
    step: tuple[str, str] | None
    """The branch and the workflow call, for a caller that names them."""
    occurrence: Occurrence | None = None
    unseen: Collection[str] = ()
    tag: str | None = None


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
    plan: Plan = AFRESH


def decide(record: Record, facts: Facts, ask: Ask, admitted: str, only_doubt: bool) -> Decision:
    """Raises `Refusal` or `Blocked`. `admitted` is the call's action, once that is settled."""
    node = ask.step[0] if ask.step else ask.place.locate(record)
    identities, stored = _identities(record, ask)
    body: dict[str, Any] = {"action": identities[0]}
    if ask.tag is not None:
        body["tag"] = ask.tag
    keyed = ask.tool.parameters.keyed and not admitted and not ask.step
    if keyed and is_plainly_new(record, node, identities):
        return _authorize(ask, body, {node: None}, stored)

    intent = _intent(record, facts, ask, node, identities)
    if admitted:
        admission = Admission("retry", admitted, {})
    else:
        admission = rerun.admit(ask.place, record, facts, intent)
    name, resolution = admission.action, admission.resolution
    body["action"] = name
    if resolution == "reuse":
        return Decision("follow", name, resolution, Event("reuse", body | {"at": admission.at}))
    if resolution == "new":
        check_own_label(record, ask.tool, intent.label)
        return _authorize(ask, body, admission.at, stored)

    action = record.actions[name]
    live = ask.step is not None or record.tree.is_current(intent.node)
    check_request(action, intent, live)
    if action.status in (SUCCEEDED, FAILED):
        return Decision("replay", name, resolution, action=action)
    if action.status == UNSENT:
        if only_doubt:
            return Decision("doubt", name, resolution, action=action)
        if not live:
            raise Refusal(CLOSED)
        if action.has_request(intent.digests):
            return Decision("send", name, resolution, Event("send", body))
        return Decision("send", name, resolution, _with_request("send", ask, body, stored))
    sender = facts.sender(action.attempt) if action.status == SENT else "dead"
    if sender == "alive":
        return Decision("wait", name, resolution, action=action)
    plan = plan_for_doubt(ask.tool, action, sender, facts) if live else None
    if plan is None:
        return Decision("doubt", name, resolution, action=action)
    if sender == "lost":
        body["lost"] = True
    return Decision("send", name, resolution, Event("send", body), plan=plan)


def _identities(record: Record, ask: Ask) -> tuple[Identities, Identities]:
    """Those that the call looks for, and those that it would leave with its action."""
    request = ask.request
    identities = ask.tool.qualified(request.identities)
    if ask.occurrence:
        identities = ask.occurrence.identities(record, identities)
    stored, (sought, offered) = identities, request.identity_twins
    if sought:
        identities += _qualified(ask, sought)
        stored += tuple([each for each in _qualified(ask, offered) if not record.find([each])])
    if request.identities is not request.digests:  # It may have been sent with no key yet.
        identities += _qualified(ask, request.digests)
    return identities, stored


def _qualified(ask: Ask, identities: Identities) -> Identities:
    named = ask.tool.qualified(identities)
    return ask.occurrence.numbered(named) if ask.occurrence else named


def _intent(record: Record, facts: Facts, ask: Ask, node: str, identities: Identities) -> Intent:
    tool, request = ask.tool, ask.request
    digests = request.digests + request.digest_twins.sought
    if len(request.digests) > 1 and _has_new_default(facts, ask, record.find(identities)):
        digests = request.digests[:1]
    return Intent(
        tool.name,
        request.label,
        identities,
        digests,
        tool.parameters.keyed,
        bool(record.labels) and tool.is_declared(record.labels),
        node,
        ask.step and ask.step[1],
        ask.unseen,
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


def _authorize(ask: Ask, body: dict[str, Any], at: Places, stored: Identities) -> Decision:
    body["at"], body["tool"], body["label"] = at, ask.tool.name, ask.request.label
    if ask.outer:
        body["outer"] = ask.outer
    return Decision("send", body["action"], "new", _with_request("new", ask, body, stored))


def _with_request(kind: str, ask: Ask, body: dict[str, Any], identities: Identities) -> Event:
    """An entry that stores the request, and binds these identities to its action."""
    request, name = ask.request, body["action"]
    payload = ask.tool.parameters.stored(request) if request.spellings else request.payload
    body["digests"] = " ".join(request.digests + request.digest_twins.offered)
    body["complete"] = request.complete and payload is not None
    if identities != (name,):
        body["identities"] = [each for each in identities if each != name]
    return Event(kind, body, payload or request.payload)
