"""Whether an action in doubt may be sent again, and how."""

from __future__ import annotations

from dataclasses import dataclass

from onceward.decisions.facts import Facts
from onceward.decisions.tool import Tool
from onceward.model.record import Authorization


@dataclass(frozen=True, slots=True)
class Plan:
    """How an attempt must go about it, given what is known of the attempts before."""

    doubtful: bool = False
    """An earlier attempt may have taken effect."""
    ask_first: bool = False
    """Whether `reconcile` is asked before anything is sent."""
    obstacle: str = ""
    """Why the request may not be sent even if `reconcile` finds nothing. Empty if it may."""


AFRESH = Plan()
"""The plan when no earlier attempt can have taken effect."""

_SENDER_LOST = "its sender lost its lock and may still be running, so reconcile cannot rule it out"


def plan_for_doubt(tool: Tool, action: Authorization, sender: str, facts: Facts) -> Plan | None:
    """None if the tool declares no way out, so that only a person can settle the action."""
    if tool.may_resend(facts.now_us() - action.first_sent_us):
        return Plan(doubtful=True)
    if tool.reconcile is None:
        return None
    lost = sender != "dead" or action.strays
    return Plan(True, ask_first=True, obstacle=_SENDER_LOST if lost else "")
