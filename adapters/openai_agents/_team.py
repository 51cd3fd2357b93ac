"""The agents that a run can reach, and which of their tools' results end a run."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from agents import Agent, Handoff

from onceward.turns import Item, ModelTurn, ToolCall, UserMessage

_WORDS_LAST = "run_llm_again"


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


def with_endings(newest_first: Iterable[Item], first: Any) -> Iterator[Item]:
    """Adds an answer wherever a run ended on a tool's result. `first` began the present run."""
    team, items = in_reach(first), iter(newest_first)
    if all(each.tool_use_behavior == _WORDS_LAST for each in team):
        yield from items
        return
    handoffs = {
        Handoff.default_tool_name(each) if isinstance(each, Agent) else each.tool_name: _target(
            each
        )
        for agent in team
        for each in agent.handoffs
    }
    user_follows = False
    for is_user, group in itertools.groupby(items, lambda each: isinstance(each, UserMessage)):
        said: Iterable[Item] = group
        if user_follows and isinstance(last := (said := list(said))[0], ModelTurn) and last.calls:
            names = (c.name for each in said if isinstance(each, ModelTurn) for c in each.calls)
            speaker = next((handoffs[name] for name in names if name in handoffs), None)
            is_over = all(each.replied and each.name not in handoffs for each in last.calls)
            agents = [speaker] if speaker else _callers(team, last.calls)
            if is_over and all(_stops_at(each, last.calls) for each in agents):
                yield ModelTurn()
        yield from said
        user_follows = is_user


def _callers(team: list[Any], calls: Sequence[ToolCall]) -> list[Any]:
    """Who may have made these calls, if no handoff shows it. The first is the likeliest."""
    names = {each.name for each in calls}
    owners = [each for each in team if any(names & _names(tool) for tool in each.tools)]
    return owners if owners and owners[0] is not team[0] else team[:1]


def _names(tool: Any) -> set[str]:
    return {getattr(tool, each, "") for each in ("name", "qualified_name")}


def _stops_at(agent: Any, calls: Sequence[ToolCall]) -> bool:
    behavior = agent.tool_use_behavior
    if not isinstance(behavior, dict):
        return bool(behavior != _WORDS_LAST)  # What a function decided is not in the history.
    stops = set(behavior.get("stop_at_tool_names", ()))
    stops = stops.union(*(names for names in map(_names, agent.tools) if names & stops))
    return any(each.name in stops for each in calls)
