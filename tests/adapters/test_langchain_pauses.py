"""Interrupts, approvals and retries run a tool from its top, and its effect once."""

import threading

import pytest
from langchain.agents.middleware import HumanInTheLoopMiddleware, ToolRetryMiddleware
from langchain_core.tools import (
    StructuredTool,
)
from langgraph.errors import ParentCommand
from langgraph.types import Command, interrupt
from pydantic import BaseModel, ValidationError

from onceward import idempotency_key
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import (
    ANN,
    KINDS,
    MODES,
    Agent,
    call,
    mailer,
    replay_of,
    replies,
    restores,
    statuses,
    with_parent,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:a model called")


def governed(proxy):
    return proxy.tool if proxy else lambda function: function


@KINDS
@MODES
def test_an_approval_ahead_of_the_effect(proxy, kind, mode):
    paid = []

    @proxy.tool
    def pay(cents: int) -> str:
        """Pay."""
        paid.append(interrupt("pay?"))
        return "paid"

    agent = Agent([pay], OncewardMiddleware(proxy), kind=kind, mode=mode)
    assert agent.run("go", call("pay", cents=5))["__interrupt__"][0].value == "pay?"
    assert statuses(proxy) == ["unsent"]
    paused = agent.before("tools")
    assert replies(agent.run(Command(resume="yes")))[0].content == "paid"
    assert restores(proxy) == 0
    assert replies(agent.run(Command(resume="yes"), config=paused))[0].content == replay_of("paid")
    assert paid == ["yes"]


def test_an_invalid_answer_leaves_the_call_paused(proxy):
    class Answer(BaseModel):
        approved: bool

    @proxy.tool
    def pay() -> bool:
        """Pay."""
        return interrupt("pay?", response_schema=Answer).approved

    agent = Agent([pay], OncewardMiddleware(proxy))
    agent.run("go", call("pay"))
    with pytest.raises(ValidationError):
        agent.run(Command(resume={"approved": "perhaps"}))
    assert statuses(proxy) == ["unsent"]
    assert replies(agent.run(Command(resume={"approved": True})))[0].content == "true"


@KINDS
@pytest.mark.parametrize("outer_is_governed", [False, True])
def test_an_effect_ahead_of_a_pause(proxy, kind, outer_is_governed):
    for governing, effects in ((None, 2), (proxy, 1)):
        email, sent = mailer(governing)

        def ask(email=email):
            return f"{email('ann')} {interrupt('go on?')}"

        @governed(governing if outer_is_governed else None)
        def notify(ask=ask) -> str:
            """Tell Ann, then wait."""
            return ask()

        notifying = StructuredTool.from_function(notify, args_schema={"properties": {}})
        agent = Agent([notifying], governing and OncewardMiddleware(proxy), kind=kind)
        agent.run("go", call("notify"))
        state = agent.run(Command(resume="yes"))
        assert len(sent) == effects
    assert replies(state)[0].content.endswith("receipt-1 yes")
    assert restores(proxy) == 0


@pytest.mark.parametrize(("kind", "bare_effects"), [("node", 2), ("agent", 1)])
def test_a_pause_in_a_parallel_sibling(proxy, kind, bare_effects):
    def ask() -> str:
        """Ask."""
        assert done.wait(10)
        return interrupt("go on?")

    def email(to: str) -> str:
        """Send an email."""
        receipt = send(to)
        done.set()
        return receipt

    for governing, effects in ((None, bare_effects), (proxy, 1)):
        (send, sent), done = mailer(governing, repeat=True), threading.Event()
        agent = Agent([email, ask], governing and OncewardMiddleware(proxy), kind=kind)
        agent.run("go", [ANN, call("ask")])
        agent.run(Command(resume="yes"))
        assert len(sent) == effects
    assert restores(proxy) == 0


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("interrupt_mode", [{}, {"interrupt_mode": "per_call"}])
def test_a_human_in_the_loop(proxy, order, interrupt_mode):
    email, sent = mailer(proxy)

    def fax(to: str) -> str:
        """Send a fax."""
        sent.append(to)
        return "faxed"

    review = HumanInTheLoopMiddleware({"email": True}, **interrupt_mode)
    guard = OncewardMiddleware(proxy, tools={"fax": {}})
    agent = Agent([email, fax], None, around=[guard, review][::order])

    def decide(kind, **more):
        decision = {"type": kind, **more}
        return agent.run(Command(resume=decision if interrupt_mode else {"decisions": [decision]}))

    agent.run("go", ANN)
    decide("reject")
    assert (sent, statuses(proxy)) == ([], [])
    # Only a review of the whole turn may pick another tool.
    edited = call("email" if interrupt_mode else "fax", to="bob")
    for _ in range(2):
        agent.run("go", ANN)
        decide("approve")
        agent.run("go", ANN)
        decide("edit", edited_action=edited)
    assert (sent, restores(proxy)) == (
        [("ann", "hello"), ("bob", "hello") if interrupt_mode else "bob"],
        0,
    )


def test_a_parent_command_is_no_pause(proxy):
    sent = []

    @proxy.tool
    def email(to: str) -> str:
        """Send an email."""
        sent.append(to)
        raise ParentCommand(Command(graph=Command.PARENT, goto="after"))

    parent = with_parent(Agent([email], OncewardMiddleware(proxy), saver=None))
    assert parent.run("go", ANN)["messages"][-1].content == "after"
    assert replies(parent.run("go", ANN))[0].content.startswith("Outcome unknown")
    assert (sent, statuses(proxy)) == (["ann"], ["in_doubt"])


def retrying(guard, order):
    return [each for each in [guard, ToolRetryMiddleware(initial_delay=0)][::order] if each]


@MODES
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("foreign", [False, True])
def test_a_retry_after_the_effect(proxy, mode, order, foreign):
    def email(to: str) -> str:
        """Send an email."""
        sent.append(to)
        raise TimeoutError

    guard = OncewardMiddleware(proxy, tools={"email": {}} if foreign else None)
    ours = email if foreign else proxy.tool(email)
    for function, middleware, effects in ((email, None, 3), (ours, guard, 1)):
        sent = []
        state = Agent([function], None, mode=mode, around=retrying(middleware, order)).run(
            "go", ANN
        )
        assert len(sent) == effects
    assert replies(state)[0].content.startswith("Outcome unknown")


@pytest.mark.parametrize("order", [1, -1])
def test_an_idempotent_tool_is_retried_with_one_key(proxy, order):
    keys = []

    @proxy.tool(idempotent=True, repeat=True)
    def email(to: str) -> str:
        """Send an email."""
        keys.append(idempotency_key())
        if len(keys) < 3:
            raise TimeoutError
        return "sent"

    agent = Agent([email], None, around=retrying(OncewardMiddleware(proxy), order))
    assert replies(agent.run("go", ANN))[0].content == "sent"
    assert (len(keys), len(set(keys))) == (3, 1)
