"""Where an adapter puts itself into a framework's objects: pickling them, and getting past it."""

import contextlib
import copy
import inspect
import pickle
from unittest import mock

import cloudpickle
import pytest
from agent_framework import AgentSession, FunctionTool, agent_middleware
from anthropic import beta_tool
from google.adk.agents import LiveRequestQueue
from google.adk.flows.llm_flows.tools import _caller
from google.adk.models import LlmResponse
from langchain.agents.middleware import wrap_tool_call
from langchain_core.tools import tool

from onceward.adapters import agent_framework as on_agent_framework
from onceward.adapters import anthropic, generic, langchain, openai
from onceward.adapters.adk import OncewardPlugin
from tests.adapters import langchain_kit as lc
from tests.adapters import scripted
from tests.adapters.anthropic_kit import REQUEST, Model, said, use, user
from tests.adapters.counter import kinds
from tests.adapters.drivers import adk, agent_framework
from tests.adapters.scripted import agents, call

NAMED = {"tools": {"pay": {"key": "order"}}, "run_id": "r"}
PAID = []
"""A copy of a tool would have its own copy of a fixture's list."""


def pay(order: str) -> str:
    """Pay."""
    PAID.append(order)
    return "paid"


@pytest.fixture(autouse=True)
def _nothing_paid():
    PAID.clear()


async def with_adk(held):
    return await adk.Chat(*held).say(adk.call("pay", order="1"))


async def with_agent_framework(held):
    clerk = agent_framework.agent([held[0]], held[1])
    return await agent_framework.say(clerk, AgentSession(), agent_framework.call("pay", order="1"))


async def with_langchain(guard):
    state = lc.Agent([pay], guard).run("go", lc.call("pay", order="1"))
    return [each.text for each in lc.replies(state)]


async def with_agents(agent):
    agent = agent.clone(model=scripted.agents_model(call("pay", order="1")))
    return scripted.agents_replies(await agents.Runner.run(agent, "Go."))


async def with_pydantic_ai(capability):
    talker = scripted.Pydantic([])
    talker.agent = scripted.pydantic_ai.Agent(tools=[pay], capabilities=[capability])
    return (await talker.say([], call("pay", order="1"))).replies


async def with_openai(dispatcher):
    return [dispatcher.dispatch(scripted.response([call("pay", order="1")]))[0]["output"]]


async def with_anthropic(dispatcher):
    (message,) = dispatcher.dispatch([user("Go."), said(use("pay", order="1"))])
    return [message["content"][0]["content"]]


async def with_generic(function):
    return [function("1")]


MADE = {
    with_adk: lambda p: (adk.agent([pay]), OncewardPlugin(p, **NAMED)),
    with_agent_framework: lambda p: (
        FunctionTool(name="pay", func=pay, input_model={"properties": {"order": {}}}),
        on_agent_framework.OncewardMiddleware(p, **NAMED),
    ),
    with_langchain: lambda p: langchain.OncewardMiddleware(p, **NAMED),
    with_agents: lambda p: agents.Agent("a", tools=scripted.OncewardTools(p, **NAMED).wrap([pay])),
    with_pydantic_ai: lambda p: scripted.Onceward(p, **NAMED),
    with_openai: lambda p: openai.Dispatcher(p, [pay], **NAMED),
    with_anthropic: lambda p: anthropic.Dispatcher(p, [pay], **NAMED),
    with_generic: lambda p: generic.OncewardTools(p, **NAMED).wrap(pay),
}
COPIES = {
    "cloudpickle": lambda each: pickle.loads(cloudpickle.dumps(each)),
    "deepcopy": copy.deepcopy,
}


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("ask", MADE)
async def test_a_copy_of_what_has_been_used_goes_on_with_the_record(ask, how, proxy):
    original = MADE[ask](proxy)
    assert kinds(await ask(original)) == ["ran"]
    assert kinds(await ask(COPIES[how](original))) == ["Already done"] and PAID == ["1"]


async def with_generic_object(tools):
    return [tools.wrap(pay)("1")]


# The Agents SDK's own tools need cloudpickle.
PLAIN = {ask: make for ask, make in MADE.items() if ask is not with_agents}
PLAIN[with_generic_object] = lambda p: generic.OncewardTools(p, **NAMED)


@pytest.mark.parametrize("ask", PLAIN)
async def test_an_adapter_with_tools_takes_a_plain_pickle(ask, proxy):
    original = PLAIN[ask](proxy)
    assert kinds(await ask(original)) == ["ran"]
    copied = pickle.loads(pickle.dumps(original))
    assert kinds(await ask(copied)) == ["Already done"] and PAID == ["1"]


@pytest.mark.parametrize("ask", [with_adk, with_agent_framework])
async def test_what_an_adapter_has_patched_still_takes_a_plain_pickle(ask, proxy):
    patched, adapter = MADE[ask](proxy)
    await ask((patched, adapter))
    copied = pickle.loads(pickle.dumps(patched))
    assert kinds(await ask((copied, adapter))) == ["Already done"]


async def look_up(order: str) -> str:
    return order


def test_a_wrapped_function_passes_for_a_function_and_keeps_its_changes(proxy):
    original = generic.OncewardTools(proxy).wrap(look_up)
    original.__doc__, original.tag = "Find it.", 1
    for each in original, pickle.loads(pickle.dumps(original)), copy.deepcopy(original):
        assert inspect.isfunction(each) and inspect.iscoroutinefunction(each)
        assert inspect.signature(each) == inspect.signature(look_up)
        assert (each.__name__, each.__doc__, each.tag) == ("look_up", "Find it.", 1)
    assert inspect.ismethod(type("Holder", (), {"method": original})().method)


def test_a_function_that_wrap_has_decorated_is_pickled_by_its_name(proxy, monkeypatch):
    monkeypatch.setitem(globals(), "look_up", generic.OncewardTools(proxy).wrap(look_up))
    assert pickle.loads(pickle.dumps(look_up)) is look_up


def test_anthropics_runner_raises_if_a_tool_runs_past_it(proxy, monkeypatch):
    api = Model([use("pay", order="1")]).client().beta.messages
    runner = api.tool_runner(messages=[user("Go.")], tools=[beta_tool(pay)], **REQUEST)
    anthropic.Dispatcher(proxy, **NAMED).govern(runner)
    monkeypatch.delattr(runner, "_run_tool")
    with pytest.raises(RuntimeError, match="past onceward"):
        runner.until_done()


def test_anthropics_runner_raises_if_it_is_governed_late(proxy):
    api = Model([use("pay", order="1")]).client().beta.messages
    runner = api.tool_runner(messages=[user("Go.")], tools=[beta_tool(pay)], **REQUEST)
    next(runner)
    with pytest.raises(RuntimeError, match="before it starts"):
        anthropic.Dispatcher(proxy, **NAMED).govern(runner).until_done()
    assert PAID == []


async def test_adk_raises_if_a_tool_runs_past_it(proxy, monkeypatch):
    async def directly(tool, args, tool_context):
        return await type(tool).run_async(tool, args=args, tool_context=tool_context)

    monkeypatch.setattr(_caller, "_call_tool_async", directly)
    with pytest.raises(RuntimeError, match="pay ran ungoverned"):
        await with_adk(MADE[with_adk](proxy))


async def test_the_agents_sdk_warns_if_its_runner_is_passed_over(proxy):
    agent = MADE[with_agents](proxy).clone(model=scripted.agents_model(call("pay", order="1")))
    with pytest.warns(UserWarning, match="does not follow"):
        await agents.run.AgentRunner().run(agent, "Go.")


def test_langchain_warns_if_a_middleware_replaces_the_tool(proxy):
    @wrap_tool_call
    def replaces(request, handler):
        return handler(request.override(tool=tool(pay)))

    agent = lc.Agent([pay], None, around=[MADE[with_langchain](proxy), replaces])
    with pytest.warns(UserWarning, match="pay ran ungoverned"):
        agent.run("go", lc.call("pay", order="1"))


@pytest.mark.parametrize("stream", [False, True])
async def test_agent_framework_warns_if_its_middleware_is_dropped(stream, proxy):
    @agent_middleware
    async def drops(context, call_next):
        context.client_kwargs = {}
        await call_next()

    clerk = agent_framework.agent([pay], MADE[with_agent_framework](proxy)[1], drops)
    with pytest.warns(UserWarning, match="ran ungoverned"):
        await agent_framework.say(
            clerk, None, agent_framework.call("pay", order="1"), stream=stream
        )


async def test_agent_framework_governs_a_tool_that_skips_its_function(proxy):
    class Remote(FunctionTool):
        async def invoke(self, *, arguments=None, **_):
            return self.parse_result(pay(**arguments))

    held = Remote(name="pay", func=pay), MADE[with_agent_framework](proxy)[1]
    replies = await with_agent_framework(held) + await with_agent_framework(held)
    assert kinds(replies) == ["ran", "Already done"] and PAID == ["1"]


def test_langchain_warns_if_langgraph_has_moved_the_checkpointer(proxy, monkeypatch):
    monkeypatch.setattr("onceward.adapters.langchain._checkpoints._CHECKPOINTER", "__gone")
    with pytest.warns(UserWarning, match="cannot find the checkpointer"):
        lc.Agent([pay], MADE[with_langchain](proxy)).run("go", lc.call("pay", order="1"))


async def test_adk_refuses_to_govern_a_stream_that_starts_after_its_call(proxy, caplog):
    async def watch(order: str):
        yield pay(order)

    class Live(adk.Scripted):
        @contextlib.asynccontextmanager
        async def connect(self, llm_request):
            async def receive():
                yield LlmResponse(content=adk.content("model", adk.call("watch", order="1")))

            yield mock.AsyncMock(receive=receive)

    root = adk.agent([watch])
    root.model = Live()
    chat = adk.Chat(root, OncewardPlugin(proxy, tools={"watch": {"key": "order"}}))
    events = chat.runner.run_live(**chat.ids, live_request_queue=LiveRequestQueue())
    async with contextlib.aclosing(events):
        reply = await anext(r async for event in events for r in event.get_function_responses())
    assert "error" in reply.response and "watch cannot be governed" in caplog.text
    assert PAID == []
