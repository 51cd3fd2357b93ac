"""Subgraphs, shared runs, forks, and graphs whose checkpoints are missing."""

import asyncio
import threading

import pytest
from langchain.agents.middleware import wrap_tool_call
from langchain_core.messages import HumanMessage, ToolMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import Command, Send, interrupt

from onceward import at_most
from onceward.adapters._shared.wording import REPLAY_NOTE
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import (
    ANN,
    BOB,
    REWORDED,
    THREAD,
    Agent,
    call,
    fork,
    mail_agent,
    mailer,
    replies,
    restores,
    user,
)


@pytest.mark.parametrize("enclosed", [False, True])
def test_an_agent_that_starts_over_with_no_checkpointer(proxy, enclosed):
    def attempt(agent, *turns, text="go"):
        if not enclosed:
            return agent.run(text, *turns)
        with proxy.run("t"):
            return agent.run(text, *turns, config={})

    for governing, effects in ((None, 3), (proxy, 1)):
        agent, sent = mail_agent(governing, saver=None)
        agent.model.fresh_ids = True
        with pytest.raises(ConnectionError):
            attempt(agent, ANN, ConnectionError())
        reworded, again = attempt(agent, REWORDED), attempt(agent, ANN)
        assert len(sent) == effects
    assert replies(again)[0].content == f"{REPLAY_NOTE}\nreceipt-1"
    assert "receipt-1" in replies(reworded)[0].content
    assert replies(attempt(agent, BOB, text="now write to Bob"))[0].content == "receipt-2"


def test_a_history_that_the_program_keeps(proxy):
    agent, sent = mail_agent(proxy, saver=None)
    first = agent.run("go", ANN)["messages"]
    agent.run({"messages": [*first, HumanMessage("more")]}, BOB)
    assert (len(sent), restores(proxy)) == (2, 0)
    agent.run({"messages": [*first, HumanMessage("edited")]}, call("email", to="bob", text="hi"))
    assert (len(sent), restores(proxy)) == (2, 1)


def test_threads_that_share_a_run_do_not_rewind_each_other(proxy):
    agent, sent = mail_agent(proxy, {"run_id": "order", "policy": [at_most(3, "email")]})
    other = {"configurable": {"thread_id": "u"}}
    agent.run("write to Ann", ANN)
    agent.run("write to Bob", BOB, config=other)
    agent.run("more", call("email", to="cy"))
    state = agent.run("more", call("email", to="di"), config=other)
    assert "at_most" in replies(state)[-1].content
    assert (len(sent), restores(proxy, "order")) == (3, 0)


def test_the_hosts_own_restore_is_not_repeated(proxy):
    agent, sent = mail_agent(proxy)
    with proxy.run("order") as run:
        agent.run("go", ANN)
        run.restore("start")
        fork(agent, REWORDED)
    assert (len(sent), restores(proxy, "order")) == (1, 1)


async def test_agents_on_the_arms_of_a_fork(proxy):
    agent, sent = mail_agent(proxy)

    async def play(arm, given, config, *turns):
        agent.model.turns[:] = turns
        async with arm:
            return replies(await agent.graph.ainvoke(given, config))

    async with proxy.run("order") as run:
        arms = await run.fork_parallel()
        await play(arms.left, user(), THREAD, ANN)
        (shared,) = await play(arms.right, user(), {"configurable": {"thread_id": "u"}}, ANN)
        assert shared.content.startswith(REPLAY_NOTE)
        assert restores(proxy, "order") == 0
        (refused,) = await play(arms.left, None, agent.before("model"), REWORDED)
        assert refused.status == "error"
        await run.merge_join(arms)
        await play(run, user("more"), THREAD, BOB)
    assert (sent, restores(proxy, "order")) == ([("ann", "hello"), ("bob", "hello")], 1)


def with_subgraph(agent):
    """The agent's messages are private: the parent never holds them."""

    def delegate(state):
        agent.graph.invoke(user(state["messages"][-1].content))
        interrupt("go on?")

    parent = StateGraph(MessagesState).add_node("delegate", delegate).add_edge(START, "delegate")
    outer = Agent([], None)
    outer.model, outer.graph = agent.model, parent.compile(checkpointer=InMemorySaver())
    return outer


def test_time_travel_enters_a_subgraph_again(proxy):
    for governing, effects in ((None, 3), (proxy, 1)):
        agent, sent = mail_agent(governing, saver=None)
        parent = with_subgraph(agent)
        assert "__interrupt__" in parent.run("go", ANN)
        parent.run(None, ANN, config=parent.before("delegate"))
        parent.run("say it kindly", REWORDED, config=parent.before("delegate"))
        assert len(sent) == effects
    assert restores(proxy) == 2


def test_a_subgraph_that_runs_again_later_is_no_rewind(proxy):
    agent, sent = mail_agent(proxy, saver=None)
    parent = with_subgraph(agent)
    for order in (ANN, BOB):
        parent.run("go", order)
        parent.run(Command(resume=True))
    assert (len(sent), restores(proxy)) == (2, 0)


def test_parallel_subgraphs_restore_once(proxy):
    email, sent = mailer(proxy)
    guard = OncewardMiddleware(proxy)

    def worker(name):
        agent = Agent([email], guard, saver=None)
        agent.run("go", call("email", to=name), call("email", to=name * 2), config=None)

    parent = Agent([], None)
    graph = StateGraph(MessagesState).add_node("worker", worker)
    graph.add_conditional_edges(START, lambda _: [Send("worker", name) for name in "abc"])
    parent.graph = graph.compile(checkpointer=InMemorySaver())
    parent.run("go")
    assert (len(sent), restores(proxy)) == (6, 0)
    parent.run(None, config=parent.before("worker"))
    assert (len(sent), restores(proxy)) == (6, 1)


@pytest.mark.parametrize("saver", [True, None])
@pytest.mark.parametrize("own_thread", [False, True])
def test_an_agent_used_as_a_tool(proxy, saver, own_thread):
    inner, sent = mail_agent(proxy, saver=own_thread or None)

    def secretary(to: str, text: str = "hello") -> str:
        """Have an email written."""
        config = {"configurable": {"thread_id": f"{to} {text}"}} if own_thread else None
        state = inner.run("write it", call("email", to=to, text=text), config=config)
        return replies(state)[0].content

    agent = Agent([secretary], OncewardMiddleware(proxy), saver=saver)
    agent.run("go", call("secretary", to="ann"), call("secretary", to="bob"))
    assert (len(sent), restores(proxy)) == (2, 0)
    reworded = call("secretary", to="ann", text="hi")
    state = fork(agent, reworded) if saver else agent.run("go", reworded)
    assert "receipt-1" in replies(state)[0].content
    assert (len(sent), restores(proxy)) == (2, 1)


async def test_one_middleware_serves_many_threads_at_once(proxy):
    email, sent = mailer(proxy)
    guard = OncewardMiddleware(proxy)

    async def converse(thread):
        agent = Agent([email], guard)
        agent.model.turns += [ANN, ANN]
        return await agent.graph.ainvoke(user(), {"configurable": {"thread_id": thread}})

    await asyncio.gather(*map(converse, range(5)))
    assert len(sent) == 5


def test_a_call_belongs_to_its_own_thread_while_another_runs_beside_it(proxy):
    email, sent = mailer(proxy)

    def look() -> str:
        """Look around."""
        return "nothing"

    guard = OncewardMiddleware(proxy, run_id="order")

    @wrap_tool_call
    def meanwhile(request, handler):
        other = threading.Thread(
            target=Agent([look], guard).run,
            args=("look", call("look")),
            kwargs={"config": {"configurable": {"thread_id": "u"}}},
        )
        other.start()
        other.join()
        return handler(request)

    agent = Agent([email], None, around=[guard, meanwhile])
    agent.run("go", ANN)
    fork(agent, REWORDED)
    assert (len(sent), restores(proxy, "order")) == (1, 1)


def test_a_resume_after_the_last_checkpoint_was_lost(proxy):
    email, sent = mailer(proxy, repeat=True)
    crashes = [ConnectionError()]

    @wrap_tool_call
    def crash(request, handler):
        reply = handler(request)
        if crashes:
            raise crashes.pop()
        return reply

    agent = Agent([email], None, around=[crash, OncewardMiddleware(proxy)])
    with pytest.raises(ConnectionError):
        agent.run("go", ANN)
    lost = agent.before("tools")["configurable"]["checkpoint_id"]
    del agent.graph.checkpointer.storage["t"][""][lost]
    assert replies(agent.run(None))[0].content == f"{REPLAY_NOTE}\nreceipt-1"
    assert (len(sent), restores(proxy)) == (1, 0)


def test_a_reply_that_another_middleware_replaced_by_an_error_was_not_seen(proxy):
    email, sent = mailer(proxy, repeat=True)
    timeouts = [ToolMessage("timed out", tool_call_id="call_0", status="error")]

    @wrap_tool_call
    def impatient(request, handler):
        reply = handler(request)
        return timeouts.pop() if timeouts else reply

    agent = Agent([email], None, around=[impatient, OncewardMiddleware(proxy)])
    _, reworded, again = replies(agent.run("go", ANN, REWORDED, ANN))
    assert reworded.status == "error" and again.content.startswith(REPLAY_NOTE)
    assert (len(sent), restores(proxy)) == (1, 0)


@pytest.mark.parametrize("how", ["fork", "update"])
def test_time_travel_to_a_checkpoint_inside_a_subgraph(proxy, how):
    email, sent = mailer(proxy)

    def ask() -> str:
        """Ask."""
        return interrupt("go on?")

    agent = Agent([email, ask], OncewardMiddleware(proxy), saver=None)
    parent = StateGraph(MessagesState).add_node("agent", agent.graph).add_edge(START, "agent")
    agent.graph = parent.compile(checkpointer=InMemorySaver())
    agent.run("go", ANN, BOB, call("ask"))
    inside = agent.graph.get_state(THREAD, subgraphs=True).tasks[0].state.config["configurable"]
    history = agent.graph.get_state_history({"configurable": inside | {"checkpoint_id": None}})
    second = [state.config for state in history if state.next == ("model",)][-2]
    reworded = call("email", to="bob", text="hi")
    if how == "update":
        agent.graph.update_state(second, user("be brief"), as_node="tools")
    state = agent.run(None, reworded, config=THREAD if how == "update" else second)
    *kept, refusal = replies(state)
    assert "receipt-2" in refusal.content and ("receipt-1" in refusal.content) == (not kept)
    assert (len(sent), restores(proxy)) == (2, 1)


def test_a_refusal_quotes_a_few_receipts_and_counts_the_rest(proxy):
    agent, sent = mail_agent(proxy)
    agent.run("go", [call("email", to=f"user{index}") for index in range(7)])
    refusal, other = replies(fork(agent, REWORDED, BOB))
    assert refusal.content.count("receipt-") == 5 and "2 more such calls" in refusal.content
    assert (other.content, len(sent)) == ("receipt-8", 8)
