"""The agents that a run can reach."""

from __future__ import annotations

from typing import Any

from agents import Agent


def in_reach(first: Any) -> list[Any]:
    """This agent, and all that it can hand off to."""
    agents, pending = dict[int, Any](), [first]
    while pending:
        agent = _target(pending.pop())
        if agent is not None and id(agent) not in agents:
            agents[id(agent)] = agent
            pending += agent.handoffs
    return list(agents.values())


def _target(handoff: Any) -> Any:
    """A handoff knows its agent if `handoff` made it."""
    if isinstance(handoff, Agent):
        return handoff
    return (getattr(handoff, "_agent_ref", None) or (lambda: None))()
