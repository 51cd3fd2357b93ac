"""Whether an action in doubt may be sent again, and how.

| the tool declares | the next attempt |
|---|---|
| `idempotent`, and the service still knows the key | sends; if that fails, asks any `reconcile` |
| `reconcile` | asks; sends if it finds nothing and every earlier sender is dead |
| `reconcile` and `lands_within` | asks; sends if it finds nothing that long after the last send |
| neither | there is none until a person resolves the action |
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import timedelta

from onceward.decisions.facts import Facts
from onceward.decisions.tool import Tool
from onceward.model.record import SENT, Authorization


@dataclass(frozen=True, slots=True)
class SendPlan:
    """How an attempt must go about it, given what is known of the attempts before."""

    doubtful: bool = False
    """An earlier attempt may have taken effect."""
    ask_first: bool = False
    """Whether `reconcile` is asked before anything is sent."""
    obstacle: str = ""
    """Why the request may not be sent even if `reconcile` finds nothing. Empty if it may."""
    only_asks: bool = False
    """Whether its entry covers only the lookup, and sending takes another. `lands_within` counts
    from the latest send, so the record has to tell the two apart."""
    orphan: Authorization | None = None
    """The action as it stood, if the doubt is only now found, by its sender being gone."""


AFRESH = SendPlan()
"""The plan when no earlier attempt can have taken effect."""

_SENDER_LOST = "its sender lost its lock and may still be running, so reconcile cannot rule it out"


def plan_for_doubt(tool: Tool, action: Authorization, sender: str, facts: Facts) -> SendPlan | None:
    """None if the tool declares no way out, so that only a person can settle the action."""
    orphan = action if action.status == SENT else None
    if tool.may_resend(facts.now_us() - action.first_sent_us):
        return SendPlan(doubtful=True, orphan=orphan)
    if tool.reconcile is None:
        return None
    obstacle = _obstacle(tool, action, sender, facts)
    only_asks = tool.lands_within is not None
    return SendPlan(True, ask_first=True, obstacle=obstacle, only_asks=only_asks, orphan=orphan)


def _obstacle(tool: Tool, action: Authorization, sender: str, facts: Facts) -> str:
    if tool.lands_within is None:
        return _SENDER_LOST if sender != "dead" or action.attempts_maybe_running else ""
    if any(facts.sender(attempt) == "alive" for attempt in action.attempts_maybe_running.split()):
        return "an earlier attempt is still running, so reconcile cannot rule it out"
    since = timedelta(microseconds=facts.now_us() - max(action.first_sent_us, action.last_sent_us))
    if since >= tool.lands_within:
        return ""
    left_s = math.ceil(tool.lands_within.total_seconds() - since.total_seconds())
    return f"reconcile found nothing, but the request can still land for {left_s} s; ask again then"
