"""A scripted model, and graphs of both kinds that run in every mode."""

import asyncio
import os

os.environ["LANGSMITH_TRACING"] = "false"

import pytest
from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition

from onceward.adapters._shared.wording import REPLAY_NOTE
from onceward.adapters.langchain import OncewardMiddleware

THREAD = {"configurable": {"thread_id": "t"}}
KINDS = pytest.mark.parametrize("kind", ["agent", "node"])
MODES = pytest.mark.parametrize("mode", ["invoke", "ainvoke"])


def call(tool, /, **args):
    return {"name": tool, "args": args}


ANN = call("email", to="ann")
REWORDED = call("email", to="ann", text="hi")
BOB = call("email", to="bob")


def user(text="go"):
    return {"messages": [{"role": "user", "content": text}]}


class Scripted(BaseChatModel):
    """Each turn is a call, a list of calls, or an error. Call ids repeat unless `fresh_ids`."""

    turns: list
    fresh_ids: bool = False
    asked: int = 0

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        self.asked += 1
        turn = self.turns.pop(0) if self.turns else []
        if isinstance(turn, Exception):
            raise turn
        prefix = f"call{self.asked}" if self.fresh_ids else "call"
        calls = [turn] if isinstance(turn, dict) else turn
        calls = [{**each, "id": f"{prefix}_{index}"} for index, each in enumerate(calls)]
        message = AIMessage("" if calls else "done", tool_calls=calls)
        return ChatResult(generations=[ChatGeneration(message=message)])


def hand_built(model, node):
    graph = StateGraph(MessagesState)
    graph.add_node("model", lambda state: {"messages": [model.invoke(state["messages"])]})
    graph.add_node("tools", node)
    graph.add_edge(START, "model")
    graph.add_conditional_edges("model", tools_condition)
    graph.add_edge("tools", "model")
    return graph


class Agent:
    """With `guard=None` it is the bare framework."""

    def __init__(
        self, tools, guard, *, kind="agent", mode="invoke", saver=True, around=None, model=None
    ):
        self.model = model or Scripted(turns=[])
        self.mode = mode
        saver = InMemorySaver() if saver is True else saver
        if kind == "agent":
            middleware = around or ([guard] if guard else [])
            self.graph = create_agent(self.model, tools, middleware=middleware, checkpointer=saver)
        else:
            node = guard.tool_node(tools) if guard else ToolNode(tools)
            self.graph = hand_built(self.model, node).compile(checkpointer=saver)

    def run(self, given, *turns, config=THREAD, **options):
        """The last state, once the model has played these turns."""
        self.model.turns[:] = turns
        given = user(given) if isinstance(given, str) else given
        if self.mode == "invoke":
            return self.graph.invoke(given, config, **options)
        if self.mode == "ainvoke":
            return asyncio.run(self.graph.ainvoke(given, config, **options))
        if self.mode == "stream":
            return list(self.graph.stream(given, config, stream_mode="values", **options))[-1]

        async def streamed():
            states = self.graph.astream(given, config, stream_mode="values", **options)
            return [state async for state in states][-1]

        return asyncio.run(streamed())

    def before(self, node, nth=0):
        """The config of the nth checkpoint, oldest first, at which this node was next."""
        history = reversed(list(self.graph.get_state_history(THREAD)))
        return [state.config for state in history if node in state.next][nth]


def replies(state):
    return [each for each in state["messages"] if isinstance(each, ToolMessage)]


def restores(proxy, run_id="t"):
    with proxy.run(run_id) as run:
        return sum(entry.kind == "restore_replace" for entry in run.history())


def statuses(proxy, run_id="t"):
    with proxy.run(run_id) as run:
        return [action.status for action in run.actions()]


def mailer(proxy=None, **options):
    """A keyless tool, governed if there is a proxy, and the list of its effects."""
    sent = []

    def email(to: str, text: str = "hello") -> str:
        """Send an email."""
        sent.append((to, text))
        return f"receipt-{len(sent)}"

    return (proxy.tool(**options)(email) if proxy else email), sent


def replay_of(text):
    return f"{REPLAY_NOTE}\n{text}"


def with_parent(agent):
    graph = StateGraph(MessagesState).add_node("agent", agent.graph).add_edge(START, "agent")
    graph.add_node("after", lambda _: {"messages": [("ai", "after")]})
    agent.graph = graph.compile(checkpointer=InMemorySaver())
    return agent


def mail_agent(proxy, options=None, **how):
    email, sent = mailer(proxy)
    return Agent([email], proxy and OncewardMiddleware(proxy, **options or {}), **how), sent


def fork(agent, *turns, **options):
    return agent.run(None, *turns, config=agent.before("model"), **options)
