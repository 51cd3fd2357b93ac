"""The program that wrote format-1-langchain.db and its two companions, which never change.

It ran on the LangChain adapter of format 1. The file `.graph` is LangGraph's `SqliteSaver`, and the
JSON has ids of its checkpoints, and the messages of a conversation that had no checkpointer.
"""

import contextlib
import json
import sqlite3
import sys
from pathlib import Path

from langchain_core.messages import HumanMessage, messages_to_dict
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.types import Command, interrupt

from onceward import Proxy
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import Agent, call, replies

CHARGE, TEA = call("charge", order="A1", cents=5), call("buy", item="tea")


def config(thread, checkpoint=None):
    at = {"checkpoint_ns": "", "checkpoint_id": checkpoint} if checkpoint else {}
    return {"configurable": {"thread_id": thread, **at}}


@contextlib.contextmanager
def saver_beside(store):
    path = Path(store).with_suffix(".graph")
    with contextlib.closing(sqlite3.connect(path, check_same_thread=False)) as connection:
        yield SqliteSaver(connection)


def agent_of(proxy, effects, saver):
    """`charge` is governed through `tools`, and `look` is not governed."""

    def charge(order: str, cents: int) -> str:
        """Charge for an order."""
        effects.append(f"charge {order}")
        return f"charge-{len(effects)}"

    @proxy.tool
    def email(to: str) -> str:
        """Send an email."""
        effects.append(f"email {to}")
        return f"mail-{len(effects)}"

    @proxy.tool(repeat=True)
    def buy(item: str) -> str:
        """Buy a drink. Wine takes an approval."""
        if item == "wine":
            interrupt("wine?")
        effects.append(f"buy {item}")
        return f"cup-{len(effects)}"

    def look() -> str:
        """Ask what to look for."""
        return interrupt("what for?")

    guard = OncewardMiddleware(proxy, tools={"charge": {"key": "order"}})
    return Agent([charge, email, buy, look], guard, saver=saver)


def converse(say):
    """`say(point, text, *turns)` gives the next point, and the state."""
    first, _ = say(None, "hello", CHARGE, call("email", to="ann"))
    second, _ = say(first, "a tea", TEA)
    third, _ = say(second, "another", TEA)
    # A branch that the conversation then leaves, and is told of in a refusal.
    say(third, "tell Bo", call("email", to="bo"))
    told, state = say(third, "tell Bo", call("email", to="Bo"))
    assert replies(state)[-1].content.startswith("Refused")
    return {"first": first, "third": third, "told": told}


def write(store):
    with Proxy(store) as proxy, saver_beside(store) as saver:
        effects = []
        agent = agent_of(proxy, effects, saver)

        def saved(point, text, *turns):
            state = agent.run(text, *turns, config=config("saved", point))
            latest = agent.graph.get_state(config("saved")).config
            return latest["configurable"]["checkpoint_id"], state

        def listed(point, text, *turns):
            given = {"messages": [*(point or []), HumanMessage(text)]}
            state = agent.run(given, *turns, config=config("listed"))
            return state["messages"], state

        points = {"saved": converse(saved)}
        effects.clear()
        agent.run("go", TEA, [TEA, call("buy", item="wine")], config=config("paused"))
        effects.clear()
        agent.run("go", TEA, call("look"), config=config("resumed"))
        paused = agent.graph.get_state(config("resumed")).config["configurable"]
        points["resumed"] = paused["checkpoint_id"]
        agent.run(Command(resume="a seat"), TEA, config=config("resumed"))

    with Proxy(store) as proxy:
        agent = agent_of(proxy, [], None)
        points["listed"] = {name: messages_to_dict(m) for name, m in converse(listed).items()}
    Path(store).with_suffix(".json").write_text(json.dumps(points) + "\n")


if __name__ == "__main__":
    write(sys.argv[1])
