"""What an agent does inside a tool, or in an attempt that is retried, is seen only if delivered."""

import contextlib

import pytest
from agent_framework import AgentSession, Content
from google.adk.events import RequestInput
from google.adk.models import LlmResponse
from google.adk.tools import ToolContext
from google.adk.tools.agent_tool import AgentTool
from google.adk.workflow import START, RetryConfig, Workflow, node
from google.genai import types
from langchain.agents.middleware import ToolRetryMiddleware
from langchain_core.messages import ToolMessage
from langgraph.prebuilt import ToolRuntime
from langgraph.types import Command, interrupt

from onceward.adapters import agent_framework as on_agent_framework
from onceward.adapters import langchain as on_langchain
from onceward.adapters.adk import OncewardPlugin
from tests.adapters import langchain_kit as lc
from tests.adapters import scripted
from tests.adapters.counter import kinds, shop
from tests.adapters.drivers import adk, agent_framework

pytestmark = pytest.mark.filterwarnings(r"ignore:\[EXPERIMENTAL\]", "ignore::DeprecationWarning")

AT_ONCE = RetryConfig(max_attempts=3, initial_delay=0.001, jitter=0)
ONCE_EACH = [("buy",), ("send", "hi")]


@pytest.fixture
def tools(proxy, effects):
    return shop(effects, proxy)


def two_attempts(call, failure):
    """The second words its message differently."""
    first, second = (call("send", text=text) for text in ("hi", "hello"))
    return [call("buy"), first, failure, call("buy"), second]


class Blocked(adk.Scripted):
    """Answers with an error in place of raising one."""

    async def generate_content_async(self, llm_request, stream=False):
        try:
            async for response in super().generate_content_async(llm_request, stream):
                yield response
        except adk.ModelDown:
            yield LlmResponse(error_code="SAFETY", error_message="The reply was blocked.")


@pytest.mark.parametrize("model", [adk.Scripted, Blocked])
@pytest.mark.parametrize("way", ["AgentTool", "single_turn"])
async def test_adk_a_sub_agent_that_failed_is_asked_again(way, model, tools, proxy, effects):
    inner = adk.agent(tools, "inner", mode=way if way == "single_turn" else None)
    inner.model = model(steps=two_attempts(adk.call, adk.ModelDown()))
    held = {"sub_agents": [inner]} if way == "single_turn" else {}
    listed = [] if held else [AgentTool(inner)]
    root = adk.agent(listed, on_tool_error_callback=lambda **_: {"error": "It failed."}, **held)
    await adk.Chat(root, OncewardPlugin(proxy)).say(*[adk.call("inner", request="Go.")] * 2)
    assert effects == ONCE_EACH and not inner.model.steps


@pytest.mark.parametrize("again", ["retry_config", "a new message", "its parent's retry"])
async def test_adk_a_workflows_agent_starts_over(again, tools, proxy, effects):
    clerk = adk.agent(tools, retry_config=AT_ONCE if again == "retry_config" else None)
    clerk.model.steps[:] = two_attempts(adk.call, adk.ModelDown())

    @node(retry_config=AT_ONCE, rerun_on_resume=True)
    async def parent(ctx):
        return await ctx.run_node(clerk, "Go.")

    first = parent if again == "its parent's retry" else clerk
    chat = adk.Chat(Workflow(name="flow", edges=[(START, first)]), OncewardPlugin(proxy))
    if again == "a new message":
        with pytest.raises(adk.ModelDown):
            await chat.say()
    assert kinds(await chat.say(text="Try."))[-2:] == ["Already done", "Refused"]
    assert effects == ONCE_EACH


async def test_adk_a_node_is_retried_after_its_agent_has_finished(tools, proxy, effects):
    clerk, failures = adk.agent(tools), [ValueError()]
    clerk.model.steps[:] = two_attempts(adk.call, "Done.")

    @node(retry_config=AT_ONCE, rerun_on_resume=True)
    async def parent(ctx):
        said = await ctx.run_node(clerk, "Go.")
        if failures:
            raise failures.pop()
        return said

    await adk.Chat(Workflow(name="flow", edges=[(START, parent)]), OncewardPlugin(proxy)).say()
    assert effects == ONCE_EACH and not failures


async def test_adk_a_retried_agent_that_is_shown_its_history_goes_on(tools, proxy, effects):
    clerk = adk.agent(tools, retry_config=AT_ONCE, include_contents="default")
    clerk.model.steps[:] = two_attempts(adk.call, adk.ModelDown())
    chat = adk.Chat(Workflow(name="flow", edges=[(START, clerk)]), OncewardPlugin(proxy))
    assert kinds(await chat.say()) == ["ran"] * 4


async def test_adk_what_a_retry_has_replayed_is_seen_afterwards(tools, proxy, effects):
    clerk, buy = adk.agent(tools, retry_config=AT_ONCE), adk.call("buy")
    clerk.model.steps[:] = [buy, adk.ModelDown(), buy, buy, "Done.", buy]
    chat = adk.Chat(Workflow(name="flow", edges=[(START, clerk)]), OncewardPlugin(proxy))
    replies = await chat.say() + await chat.say(text="More.")
    assert kinds(replies) == ["ran", "Already done", "ran", "ran"]


async def answer_the_request(chat):
    asked = [each for event in chat.events for each in event.get_function_calls()][-1]
    answer = types.FunctionResponse(id=asked.id, name=asked.name, response={"result": "yes"})
    return await chat.run(new_message=adk.content("user", types.Part(function_response=answer)))


@pytest.mark.parametrize("how", ["named", "decorated"])
async def test_adk_a_tool_that_asks_for_input_runs_once_it_is_answered(how, proxy, effects):
    async def ship(order: str, tool_context: ToolContext):
        if not tool_context.resume_inputs:
            yield RequestInput(interrupt_id="q", message="Sure?")
            return
        effects.append(order)
        yield {"shipped": order}

    @node(rerun_on_resume=True)
    async def question(ctx):
        yield ctx.resume_inputs.get("q") or RequestInput(interrupt_id="q", message="Sure?")

    async def ship_after_a_node(order: str, tool_context: ToolContext):
        await tool_context.run_node(question, run_id="asked")
        effects.append(order)
        return {"shipped": order}

    if how == "named":
        tool, plugin = ship, OncewardPlugin(proxy, tools={"ship": {"key": "order"}})
    else:
        tool, plugin = proxy.tool(key="order")(ship_after_a_node), OncewardPlugin(proxy)
    chat = adk.Chat(adk.agent([tool]), plugin, resumable=True)
    await chat.say(adk.call(tool.__name__, order="1"))
    assert effects == []
    assert await answer_the_request(chat) == [{"shipped": "1"}] and effects == ["1"]


async def test_adk_a_pause_inside_a_tool_loses_nothing(tools, proxy, effects):
    async def order(tool_context: ToolContext):
        if not tool_context.resume_inputs:
            tools[-1]()
            yield RequestInput(interrupt_id="q", message="Milk?")
            return
        yield {"ordered": True}

    chat = adk.Chat(adk.agent([order, *tools]), OncewardPlugin(proxy), resumable=True)
    await chat.say(adk.call("order"), adk.call("buy"))
    assert kinds(await answer_the_request(chat)) == ["ran", "ran"] and len(effects) == 2


async def test_adk_a_plain_tool_that_returns_an_error_has_delivered_nothing(tools, proxy, effects):
    def order() -> dict:
        tools[-1]()
        return {"status": "error", "error_message": "The till is stuck."}

    chat = adk.Chat(adk.agent([order]), OncewardPlugin(proxy))
    replies = await chat.say(adk.call("order"), adk.call("order"))
    assert [each["status"] for each in replies] == ["error"] * 2 and len(effects) == 1


@pytest.mark.parametrize("words", [{}, {"failure_error_function": lambda *_: "It failed."}])
async def test_agents_sdk_an_agent_that_failed_is_asked_again(words, tools, proxy, effects):
    wrap = scripted.OncewardTools(proxy, run_id="r").wrap
    model = scripted.agents_model(*two_attempts(scripted.call, scripted.ModelDown))
    inner = scripted.agents.Agent("inner", tools=wrap(tools), model=model)
    asks = scripted.agents_model(*(scripted.call("inner", input="Go.") for _ in range(2)))
    outer = scripted.agents.Agent(
        "o", tools=wrap([inner.as_tool("inner", "", **words)]), model=asks
    )
    result = await scripted.agents.Runner.run(outer, "Go.")
    assert scripted.agents_replies(result)[1] == "done" and effects == ONCE_EACH


async def test_pydantic_ai_an_agent_that_failed_is_asked_again(tools, proxy, effects):
    model = scripted.pydantic_model(*two_attempts(scripted.call, scripted.ModelDown))
    inner = scripted.Pydantic(tools, proxy).agent

    async def delegate() -> str:
        with contextlib.suppress(scripted.ModelDown):
            return (await inner.run("Go.", model=model)).output
        raise scripted.pydantic_ai.ModelRetry("It failed.")

    outer = scripted.Pydantic([delegate], proxy, run_id="r")
    talk = await outer.say([], scripted.call("delegate"), scripted.call("delegate"))
    assert talk.replies[1] == "done" and effects == ONCE_EACH


@pytest.mark.parametrize("how", ["raises", "returns an error"])
async def test_agent_framework_an_agent_that_failed_is_asked_again(how, tools, proxy, effects):
    middleware = on_agent_framework.OncewardMiddleware(proxy)
    clerk = agent_framework.agent(tools, middleware)
    clerk.client.steps[:] = two_attempts(agent_framework.call, agent_framework.ModelDown())

    async def inner(task: str):
        try:
            return (await clerk.run(task)).text
        except agent_framework.ModelDown:
            return Content.from_error(message="It failed.")

    tool = clerk.as_tool(name="inner") if how == "raises" else inner
    outer, ask = agent_framework.agent([tool], middleware), agent_framework.call("inner", task="Go")
    replies = await agent_framework.say(outer, AgentSession(session_id="r"), ask, ask)
    assert replies[1] == "Done." and effects == ONCE_EACH


@lc.MODES
@pytest.mark.parametrize(
    "how",
    [
        "returns an error",
        "is retried inside",
        "is retried outside",
    ],
)
def test_langchain_an_agent_that_failed_is_asked_again(how, mode, proxy):
    email, sent = lc.mailer(proxy, repeat="auto")
    guard = on_langchain.OncewardMiddleware(proxy)
    inner = lc.Agent([email], guard, saver=None)
    inner.model.turns[:] = [lc.ANN, ValueError(), lc.REWORDED]

    def delegate(runtime: ToolRuntime) -> str:
        """Ask the mailer."""
        try:
            return inner.graph.invoke(lc.user())["messages"][-1].text
        except ValueError:
            if how != "returns an error":
                raise
            return ToolMessage("It failed.", tool_call_id=runtime.tool_call_id, status="error")

    around = [guard, ToolRetryMiddleware(initial_delay=0)][:: -1 if "outside" in how else 1]
    outer = lc.Agent([delegate], guard, mode=mode, around=around)
    state = outer.run("go", *[lc.call("delegate")] * (2 if how == "returns an error" else 1))
    assert lc.replies(state)[-1].text == "done" and len(sent) == 1 and not inner.model.turns


@lc.MODES
def test_langchain_a_pause_inside_an_agent_loses_nothing(mode, proxy):
    email, sent = lc.mailer(proxy, repeat=True)
    guard = on_langchain.OncewardMiddleware(proxy)

    def ask() -> str:
        """Ask the user."""
        return interrupt("Go on?")

    inner = lc.Agent([email, ask], guard, saver=None)
    inner.model.turns[:] = [lc.ANN, lc.call("ask")]

    def delegate() -> str:
        """Ask the mailer."""
        return inner.graph.invoke(lc.user())["messages"][-1].text

    outer = lc.Agent([delegate, email], guard, mode=mode)
    outer.run("go", lc.call("delegate"))
    state = outer.run(Command(resume="yes"), lc.ANN)
    assert [each.text for each in lc.replies(state)] == ["done", "receipt-2"] and len(sent) == 2
