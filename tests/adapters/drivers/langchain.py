"""LangChain and LangGraph, with a checkpointer and without one."""

import itertools

from langchain.agents.middleware import SummarizationMiddleware
from langchain_core.messages import HumanMessage, RemoveMessage
from langgraph.graph import END
from langgraph.graph.message import REMOVE_ALL_MESSAGES

from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import THREAD, Agent, Scripted, call, user


class _Model(Scripted):
    """Notes the replies as it reads them, since the graph's state may lose them."""

    read: list

    def _generate(self, messages, *args, **options):
        replies = itertools.takewhile(lambda each: each.type == "tool", reversed(messages))
        self.read += reversed([each.text for each in replies])
        return super()._generate(messages, *args, **options)


def _latest(messages, exchanges):
    starts = [index for index, each in enumerate(messages) if each.type == "human"]
    return messages[starts[-exchanges:][0] :]


class _Driver:
    kind, saver = "agent", True

    def __init__(self, functions, proxy, **options):
        self.model = _Model(turns=[], read=[], fresh_ids=True)
        guard = OncewardMiddleware(proxy, run_id="r", **options)
        how = {"kind": self.kind, "saver": self.saver, "around": [*self.others(), guard]}
        self.graph = Agent(functions, guard, model=self.model, **how).graph

    def others(self):
        return []

    async def run(self, given, config):
        return self.graph.invoke(given, config)

    async def play(self, given, config, turns):
        self.model.turns[:] = [[call(name, **given) for name, given in each] for each in turns]
        self.model.read.clear()
        return await self.run(given, config), list(self.model.read)


class Saved(_Driver):
    """An agent on one thread. A point is a checkpoint's config, so going back is time travel."""

    def __init__(self, functions, proxy, **options):
        super().__init__(functions, proxy, **options)
        self.start = self.graph.update_state(THREAD, None, END)

    async def say(self, point, text, turns):
        _, replies = await self.play(user(text), point or self.start, turns)
        return self.graph.get_state(THREAD).config, replies

    def replace(self, point, messages):
        update = {"messages": [RemoveMessage(id=REMOVE_ALL_MESSAGES), *messages]}
        return self.graph.update_state(point, update, "model")

    def trim(self, point, exchanges):
        messages = self.graph.get_state(point).values["messages"]
        return self.replace(point, _latest(messages, exchanges))


class Node(Saved):
    """A hand-built graph, run asynchronously."""

    kind = "node"

    async def run(self, given, config):
        return await self.graph.ainvoke(given, config)


class Summarised(Saved):
    """The program replaces the messages by a summary."""

    remembers = True
    hides_users = True  # A message may be summarised before any governed call has followed it.

    def summarise(self, point):
        return self.replace(point, [HumanMessage("A summary.")])


class Summarising(Summarised):
    """LangChain's own middleware also does so, before most model turns."""

    def others(self):
        model = Scripted(turns=[])
        return [SummarizationMiddleware(model, trigger=("messages", 4), keep=("messages", 1))]


class Listed(_Driver):
    """No checkpointer. A point is the list of messages that the program keeps."""

    saver, counts_anew = None, True

    async def say(self, point, text, turns):
        given = {"messages": [*(point or []), HumanMessage(text)]}
        state, replies = await self.play(given, {}, turns)
        return state["messages"], replies

    def trim(self, point, exchanges):
        return _latest(point, exchanges)

    def summarise(self, point):
        return [HumanMessage("A summary.")]
