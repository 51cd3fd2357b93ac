"""A thread that pauses for a person's approval, and the data on its replies."""

import pytest
from langchain_core.documents import Document
from langchain_core.messages import ToolMessage
from langchain_core.tools import tool
from langgraph.types import Command, interrupt

from onceward import Proxy
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import ANN, BOB, KINDS, MODES, Agent, mailer, replies


def paused_for(state):
    return [each.value["onceward"]["request_id"] for each in state.get("__interrupt__", ())]


def kinds(state):
    return [each.response_metadata["onceward"]["kind"] for each in replies(state)]


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy:
        yield proxy


@KINDS
@MODES
@pytest.mark.parametrize("repeat", [False, "auto", True])
@pytest.mark.parametrize("answer", ["sent", "replayed", "denied"])
def test_resuming_sends_the_call_or_reads_the_answer(proxy, kind, mode, repeat, answer):
    email, sent = mailer(proxy, approval=True, repeat=repeat)
    agent = Agent([email], OncewardMiddleware(proxy, on_approval="interrupt"), kind=kind, mode=mode)
    (request,) = paused_for(agent.run("go", ANN))
    assert paused_for(agent.run(Command(resume="approved"))) == [request] and sent == []
    if answer == "denied":
        proxy.reject(request, by="dana", reason="too late")
    else:
        assert proxy.approve(request, by="dana", send=True).queued
    if answer == "replayed":
        proxy.work()
    state = agent.run(None)
    assert (paused_for(state), kinds(state), len(sent)) == ([], [answer], answer != "denied")
    assert ("too late" if answer == "denied" else "receipt-1") in replies(state)[0].content


def test_two_calls_of_one_turn_are_approved_one_by_one(proxy):
    email, sent = mailer(proxy, approval=True, repeat="auto")
    agent = Agent([email], OncewardMiddleware(proxy, on_approval="interrupt"))
    state = agent.run("go", [ANN, BOB])
    for waiting in 2, 1:
        assert len(paused_for(state)) == waiting
        assert proxy.approve(paused_for(state)[0], by="dana", send=True).queued
        proxy.work()
        state = agent.run(None)
    assert (kinds(state), len(sent)) == (["replayed"] * 2, 2)


def test_without_a_pause_the_reply_has_the_request_and_a_later_turn_gets_the_result(proxy):
    email, sent = mailer(proxy, approval=True, repeat=True)
    agent = Agent([email], OncewardMiddleware(proxy))
    data = replies(agent.run("go", ANN))[0].response_metadata["onceward"]
    assert proxy.approve(data["request_id"], by="dana", send=True).queued
    proxy.work()
    state = agent.run("and now?", ANN)
    assert (kinds(state), len(sent)) == (["needs_approval", "replayed"], 1)
    with proxy.run("t") as run:
        assert replies(state)[1].response_metadata["onceward"]["action"] == run.actions()[0].id


def test_a_call_that_time_travel_left_behind_is_not_queued(proxy):
    email, _ = mailer(proxy, approval=lambda to: to == "ann")
    agent = Agent([email], OncewardMiddleware(proxy, on_approval="interrupt"))
    (request,) = paused_for(agent.run("go", ANN))
    agent.run(None, BOB, config=agent.before("model"))
    assert not proxy.approve(request, by="dana", send=True).queued


@pytest.mark.parametrize("mode", ["invoke", "ainvoke"])
@pytest.mark.parametrize("durability", ["async", "exit"])
@pytest.mark.parametrize("is_patched", [False, True])
def test_a_further_message_leaves_a_paused_call_wanted(proxy, mode, durability, is_patched):
    email, sent = mailer(proxy, approval=lambda to: to == "ann", repeat=True)
    agent = Agent([email], OncewardMiddleware(proxy, on_approval="interrupt"), mode=mode)
    (request,) = paused_for(agent.run("go", ANN, durability=durability))
    patch = [ToolMessage("It waits.", tool_call_id="call_0")] * is_patched
    agent.run({"messages": [*patch, ("user", "and bob")]}, BOB, durability=durability)
    assert proxy.approve(request, by="dana", send=True).queued
    proxy.work()
    state = agent.run("and now?", ANN, durability=durability)
    assert [to for to, _ in sent] == ["bob", "ann"] and "receipt-2" in replies(state)[-1].content


def test_a_result_that_was_dropped_beside_a_paused_call_is_lost(proxy):
    email, sent = mailer(proxy, approval=lambda to: to == "ann", repeat=True)
    agent = Agent([email], OncewardMiddleware(proxy, on_approval="interrupt"), kind="graph")
    agent.run("go", [BOB, ANN])
    patches = [ToolMessage("Cancelled.", tool_call_id=f"call_{n}") for n in range(2)]
    state = agent.run({"messages": [*patches, ("user", "only bob")]}, BOB)
    assert len(sent) == 1 and "receipt-1" in replies(state)[-1].content


def test_a_bad_option_is_refused(proxy):
    with pytest.raises(ValueError, match="on_approval"):
        OncewardMiddleware(proxy, on_approval="pause")


@pytest.mark.parametrize("by_worker", [False, True])
def test_an_artifact_is_the_same_whoever_sends_the_call(proxy, by_worker):
    @tool(response_format="content_and_artifact")
    @proxy.once(key="to", approval=True)
    def email(to: str):
        """Send an email."""
        return "sent", Document("receipt")

    agent = Agent([email], OncewardMiddleware(proxy, on_approval="interrupt"))
    proxy.approve(*paused_for(agent.run("go", ANN)), by="dana", send=by_worker)
    proxy.work()
    state = agent.run(None)
    assert kinds(state) == ["replayed" if by_worker else "sent"]
    assert replies(state)[0].artifact == Document("receipt")


@pytest.mark.parametrize("pauses", [False, True])
def test_the_host_hears_of_a_call_that_only_its_thread_can_send(proxy, pauses):
    sent, heard = [], []

    def email(to: str) -> str:
        """Send an email."""
        sent.append(interrupt("Sure?") if pauses else "yes")
        return "sent"

    declared = proxy.once(key="to", approval=True)
    tools = None if pauses else {"email": declared}
    guard = OncewardMiddleware(proxy, tools=tools, on_approval="interrupt")
    agent = Agent([declared(email) if pauses else email], guard)
    approval = proxy.approve(*paused_for(agent.run("go", ANN)), by="dana", send=True)
    assert bool(approval.note) != pauses
    for _ in range(2):
        proxy.work(heard.append)
    assert [(each.id, each.status) for each in heard] == [(approval.request_id, "needs_caller")]
    assert [each.state for each in proxy.owed()] == ["needs_caller"]
    agent.run(None)
    if pauses:
        agent.run(Command(resume="yes"))
    proxy.work(heard.append)
    assert (sent, heard[-1].status) == (["yes"], "succeeded")
