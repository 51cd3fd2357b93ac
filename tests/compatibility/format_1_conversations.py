"""The program that wrote format-1-conversations.db and .json. They are never written again.

It ran on the adapters of format 1. The JSON has the histories that an application would have kept.
"""

import asyncio
import json
import sys
import uuid
from pathlib import Path

from onceward import Proxy
from tests.adapters import scripted
from tests.adapters.scripted import OncewardTools, agents, agents_model, call, pydantic_ai, shop


class Linked(scripted.Chat):
    """With `previous_response_id`. A history is a list of the ids of its answers."""

    async def say(self, history, *turns):
        previous, replies = history[-1] if history else None, []
        for turn in [*turns, []]:
            response = scripted.response(scripted.calls_of(turn), previous)
            response["id"] = previous = f"resp_{uuid.uuid4().hex}"
            replies += (each["output"] for each in self.dispatcher.dispatch(response))
        return scripted.Talk([*history, previous], replies)


KINDS = {
    "chat": scripted.Chat,
    "responses": scripted.Responses,
    "linked": Linked,
    "agents": scripted.Agents,
    "pydantic": scripted.Pydantic,
}


def as_json(name, history):
    if name == "pydantic":
        return json.loads(pydantic_ai.ModelMessagesTypeAdapter.dump_json(history))
    return [
        each if isinstance(each, dict | str) else each.model_dump(exclude_unset=True)
        for each in history
    ]


def from_json(name, history):
    if name == "pydantic":
        return pydantic_ai.ModelMessagesTypeAdapter.validate_json(json.dumps(history))
    return history


def agent_of(name, proxy, effects):
    """`charge` is governed through `tools`, and the others are decorated."""
    charge, email, buy, look = shop(effects)
    functions = [charge, proxy.tool(email), proxy.tool(repeat=True, ignore="note")(buy), look]
    return KINDS[name](functions, proxy, run_id=name, tools={"charge": {"key": "order"}})


def buyer(proxy, effects, *turns):
    """An agent of the Agents SDK whose purchases wait for approval."""
    _, email, buy, _ = (proxy.tools.get(f.__name__) or f for f in shop(effects))
    tools = [email, agents.function_tool(buy, needs_approval=True)]
    wrapped = OncewardTools(proxy, run_id="paused").wrap(tools)
    return agents.Agent("shop", tools=wrapped, model=agents_model(*turns))


async def resumed(agent, saved):
    state = await agents.RunState.from_string(agent, saved)
    state.approve(state.get_interruptions()[0])
    return await agents.Runner.run(agent, state)


async def write(store):
    histories = {}
    for name in KINDS:
        with Proxy(store) as proxy:
            agent = agent_of(name, proxy, [])
            first = await agent.say(
                [],
                [call("look", "old_1", query="x"), call("charge", "old_2", order="A1", cents=5)],
                call("email", "old_3", to="ann"),
            )
            second = await agent.say(first.history, call("buy", "old_4", item="tea"))
            third = await agent.say(second.history, call("buy", "old_4", item="tea"))
            # A branch that the conversation then leaves, and is told of in a refusal.
            await agent.say(third.history, call("email", "old_5", to="bo"))
            told = await agent.say(third.history, call("email", "old_6", to="Bo"))
            assert told.replies[0].startswith("Refused")
            points = {"first": first, "third": third, "told": told}
            histories[name] = {k: as_json(name, talk.history) for k, talk in points.items()}

    with Proxy(store) as proxy:
        agent_of("agents", proxy, [])
        turns = call("email", "old_1", to="ann"), call("buy", "old_2", item="tea")
        saved = (await agents.Runner.run(buyer(proxy, [], *turns), "go")).to_state().to_string()
        await resumed(buyer(proxy, []), saved)
        histories["paused"] = saved
    Path(store).with_suffix(".json").write_text(json.dumps(histories) + "\n")


if __name__ == "__main__":
    asyncio.run(write(sys.argv[1]))
