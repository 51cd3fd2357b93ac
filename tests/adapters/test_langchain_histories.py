"""Summaries and trimming lose no wanted call, and a retry that looks like them repeats none."""

import pytest
from langchain.agents.middleware import SummarizationMiddleware, before_model
from langchain_core.messages import HumanMessage, RemoveMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.graph.message import REMOVE_ALL_MESSAGES
from langgraph.types import RetryPolicy, Send

from onceward import seq
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import (
    ANN,
    BOB,
    Agent,
    Scripted,
    call,
    fork,
    mailer,
    replies,
    restores,
)
from tests.admin.runs import answer

LOOK = call("look")


def look() -> str:
    """Look around."""
    return "nothing"


def summarising():
    model = Scripted(turns=[])
    return SummarizationMiddleware(model, trigger=("messages", 4), keep=("messages", 1))


def trimming():
    @before_model
    def keep_both_ends(state, runtime):
        first, *rest = state["messages"]
        return {"messages": [RemoveMessage(id=REMOVE_ALL_MESSAGES), first, *rest[-2:]]}

    return keep_both_ends


def shortened(proxy, shortener, repeat, **how):
    email, sent = mailer(proxy, repeat=repeat)
    agent = Agent([email, look], None, around=[shortener(), OncewardMiddleware(proxy)], **how)
    agent.model.fresh_ids = True
    return agent, sent


@pytest.mark.parametrize("repeat", [True, "auto"])
@pytest.mark.parametrize("shortener", [summarising, trimming])
@pytest.mark.parametrize("durability", [None, "exit", "async"])
def test_within_one_request(proxy, durability, shortener, repeat):
    agent, sent = shortened(proxy, shortener, repeat, saver=bool(durability) or None)
    turns = [each for order in (ANN, BOB, ANN, BOB) for each in (order, LOOK, LOOK)]
    agent.run("go", *turns, durability=durability)
    assert (len(sent), restores(proxy)) == (4, 0)


@pytest.mark.parametrize("repeat", [True, "auto"])
@pytest.mark.parametrize("durability", [None, "exit", "async"])
def test_over_many_requests(proxy, durability, repeat):
    agent, sent = shortened(proxy, summarising, repeat, saver=bool(durability) or None)
    kept = []
    for number in range(6):
        given = {"messages": [*kept, HumanMessage(f"request {number}")]}
        state = agent.run(given, *[LOOK] * (number % 3), ANN, LOOK, durability=durability)
        kept = [] if durability else state["messages"]
    assert (len(sent), restores(proxy)) == (6, 0)


@pytest.mark.parametrize("shortener", [summarising, trimming])
def test_a_double_is_still_a_double(proxy, shortener):
    agent, sent = shortened(proxy, shortener, "auto", saver=None)
    agent.run("go", ANN, LOOK, LOOK, ANN)
    assert len(sent) == 1


def test_a_request_that_is_tried_again_and_summarised_again(proxy):
    agent, sent = shortened(proxy, summarising, "auto", saver=None)
    earlier = [("user", "hello"), ("ai", "hello")] * 2
    for _ in range(2):
        agent.run({"messages": [*earlier, ("user", "write to Ann")]}, ANN)
    assert len(sent) == 1


@pytest.mark.parametrize("repeat", [True, "auto"])
def test_a_restart_that_looks_around_first_is_no_trimming(proxy, repeat):
    email, sent = mailer(proxy, repeat=repeat)
    agent = Agent([email, look], OncewardMiddleware(proxy), saver=None)
    agent.run("go", ANN)
    assert replies(agent.run("go", LOOK, LOOK, ANN))[-1].content.startswith("Already done")
    assert len(sent) == 1


@pytest.mark.parametrize("saved", [True, False])
def test_a_retried_subgraph_repeats_nothing_and_its_siblings_lose_nothing(proxy, saved):
    email, sent = mailer(proxy, repeat="auto")
    guard, failing = OncewardMiddleware(proxy), {"a"}

    def worker(name):
        order, agent = call("email", to=name), Agent([email, look], guard, saver=None)
        turns = [order, ConnectionError()] if name in failing else [LOOK, LOOK, order]
        failing.discard(name)
        agent.run(f"write to {name}", *turns, config=None)

    retry = RetryPolicy(initial_interval=0, jitter=False)
    graph = StateGraph(MessagesState).add_node("worker", worker, retry_policy=retry)
    graph.add_conditional_edges(START, lambda _: [Send("worker", name) for name in "abc"])
    parent = Agent([], None)
    parent.graph = graph.compile(checkpointer=InMemorySaver() if saved else None)
    parent.run("go")
    assert sorted(to for to, _ in sent) == ["a", "b", "c"]


def test_a_subgraph_that_is_retried_with_its_messages_buys_nothing_again(proxy):
    email, sent = mailer(proxy, repeat=True)
    agent = Agent([email], OncewardMiddleware(proxy), saver=None)
    retry = RetryPolicy(initial_interval=0, jitter=False)
    graph = StateGraph(MessagesState).add_node("agent", agent.graph, retry_policy=retry)
    agent.graph = graph.add_edge(START, "agent").compile(checkpointer=InMemorySaver())
    agent.run("go", ANN, ConnectionError(), ANN, ANN)
    assert len(sent) == 2


def test_a_node_that_asks_an_agent_twice_gets_two_calls(proxy):
    email, sent = mailer(proxy, repeat=True)
    agent = Agent([email], OncewardMiddleware(proxy), saver=None)

    def twice(state):
        for _ in range(2):
            agent.run("write to Ann", ANN, config=None)

    parent = Agent([], None)
    graph = StateGraph(MessagesState).add_node(twice).add_edge(START, "twice")
    parent.graph = graph.compile(checkpointer=InMemorySaver())
    parent.run("go")
    assert len(sent) == 2


@pytest.mark.parametrize("mode", ["invoke", "ainvoke"])
def test_equal_calls_inside_parallel_tools_all_count(proxy, mode):
    email, sent = mailer(proxy, repeat=True)

    def remind() -> str:
        """Remind Ann."""
        return email("ann")

    agent = Agent([remind], OncewardMiddleware(proxy), mode=mode)
    agent.run("go", [call("remind")] * 4)
    assert len(sent) == 4
    fork(agent, [call("remind")] * 4)
    assert len(sent) == 4


def test_time_travel_on_an_arm_takes_its_workflow_back(proxy, tmp_path):
    email, sent = mailer(proxy)
    proxy.tool(name="finish")(lambda: None)
    agent = Agent([email], OncewardMiddleware(proxy, consent=True))
    with proxy.run("order", workflow=seq("email", "finish")) as run, run.fork_choice().left as arm:
        agent.run("go", ANN)
        assert list(arm.allowed()) == ["finish"]
        for _ in range(2):
            assert replies(fork(agent, BOB))[0].status == "error"
            assert list(arm.allowed()) == ["email"]
            assert replies(fork(agent, ANN))[0].content.startswith("Already done")
    assert len(sent) == 1
    assert answer("audit", "--store", str(tmp_path / "store.db"))["findings"] == []
