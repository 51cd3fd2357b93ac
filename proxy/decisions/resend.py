"""Whether an action in doubt may be sent again, and how.

| the tool declares | the next attempt |
|---|---|
| `idempotent`, and the service still knows the key | sends; if that fails, asks any `reconcile` |
| `reconcile` | asks; sends if it finds nothing and every earlier sender is dead |
| `reconcile` and `lands_within` | asks; sends if it finds nothing that long after the last send |
| `idempotent` alone, and a resend was refused | there is none until a person resolves the action |
| neither | there is none until a person resolves the action |
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import timedelta

from onceward.decisions.endings import RESEND_FAILED
from onceward.decisions.facts import Facts
from onceward.decisions.tool import Tool
from onceward.model.record import SENT, Authorization, Record
from onceward.model.sharing import approvals


@dataclass(frozen=True, slots=True)
class SendPlan:
    """How an attempt must go about it, given what is known of the attempts before."""

    doubtful: bool = False
    """An earlier attempt may have taken effect."""
    ask_first: bool = False
    """Whether `reconcile` is asked before anything is sent."""
    obstacle: str = ""
    """Why it would prove nothing if `reconcile` found nothing. Empty if it would."""
    only_asks: bool = False
    """Whether its entry covers only the lookup, and sending takes another. `lands_within` counts
    from the latest send, so the record has to tell the two apart."""
    orphan: Authorization | None = None
    """The action as it stood, if the doubt is only now found, by its sender being gone."""
    lapses_us: float = math.inf
    """When the approval that a resend needs is over. `reconcile` may take until after that."""


AFRESH = SendPlan()
"""The plan when no earlier attempt can have taken effect."""

_SENDER_LOST = "its sender lost its lock and may still be running, so reconcile cannot rule it out"


def plan_for_doubt(
    record: Record, tool: Tool, action: Authorization, sender: str, facts: Facts, by_worker: bool
) -> SendPlan | None:
    """None if the tool declares no way out, so that only a person can settle the action."""
    if not can_recover(tool, action, now_us := facts.now_us(), record, by_worker=by_worker):
        return None
    orphan = action if action.status == SENT else None
    obstacle = _obstacle(tool, action, sender, facts) if tool.reconcile else ""
    lapses_us = _lapses_at(record, action, by_worker)
    if now_us < lapses_us and tool.may_resend(now_us - action.first_sent_us):
        return SendPlan(doubtful=True, obstacle=obstacle, orphan=orphan)
    only_asks = tool.lands_within is not None
    return SendPlan(True, True, obstacle, only_asks, orphan, lapses_us)


def _obstacle(tool: Tool, action: Authorization, sender: str, facts: Facts) -> str:
    if tool.lands_within is None:
        return _SENDER_LOST if sender != "dead" or action.attempts_maybe_running else ""
    if any(facts.sender(attempt) == "alive" for attempt in action.attempts_maybe_running.split()):
        return "an earlier attempt is still running, so reconcile cannot rule it out"
    if left := time_to_land(tool, action, facts.now_us()):
        left_s = math.ceil(left.total_seconds())
        return f"reconcile found nothing, but the request can still land for {left_s} s"
    return ""


def time_to_land(tool: Tool, action: Authorization, now_us: int) -> timedelta | None:
    """How much longer the last request can take effect, if `reconcile` must wait for that."""
    if tool.lands_within is None or tool.reconcile is None:
        return None
    since = timedelta(microseconds=now_us - max(action.first_sent_us, action.last_sent_us))
    return tool.lands_within - since if since < tool.lands_within else None


def can_recover(
    tool: Tool,
    action: Authorization,
    now_us: int,
    record: Record | None = None,
    *,
    by_worker: bool = False,
) -> bool:
    """Whether the equal call can settle the doubt, so that no person is needed."""
    if tool.reconcile is not None:
        return True
    if record is not None and now_us >= _lapses_at(record, action, by_worker):
        return False
    return action.cause != RESEND_FAILED and tool.may_resend(now_us - action.first_sent_us)


def _lapses_at(record: Record, action: Authorization, by_worker: bool) -> float:
    """When its approval is over. That binds a worker, and for a queued call everyone."""
    asked = record.shares.asked.get(record.queue.item_of.get(action.id, ""))
    if asked is None and by_worker:
        asked = approvals.spent_on(record, action)
    return asked.lapses_us if asked else math.inf


def may_stand_in(tool: Tool) -> bool:
    """Whether a call may recover another request's equal one.

    It may not with what could be another closure or instance. A key such as "self.shop" says which
    instances are the same.
    """
    given = tool.parameters
    if given.receiver and not set(given.key).isdisjoint(given.instance_paths):
        return bool(given.receiver.bound_to) or not tool.is_personal
    return not (tool.is_personal or given.has_receiver)
