"""A name in `tools` stands for one tool, which no callback or middleware runs past in silence."""

import asyncio
import contextlib
import json

import pytest
from agent_framework import AgentSession, function_middleware
from google.adk.plugins import BasePlugin
from google.adk.tools import AgentTool, FunctionTool
from langchain.agents.middleware import wrap_tool_call
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import ExternalToolset

from onceward.adapters import agent_framework as on_agent_framework
from onceward.adapters import generic, langchain, openai
from onceward.adapters.adk import OncewardPlugin
from tests.adapters import langchain_kit as lc
from tests.adapters import scripted
from tests.adapters.counter import kinds
from tests.adapters.drivers import adk, agent_framework
from tests.adapters.scripted import agents

NAMED = {"tools": {"pay": {"key": "order"}}, "run_id": "r"}
PAY = adk.call("pay", order="1")

pytestmark = pytest.mark.filterwarnings(r"ignore:\[EXPERIMENTAL\]")


@pytest.fixture
def pay(effects):
    def pay(order: str) -> str:
        """Pay."""
        effects.append(order)
        if order == "slow":
            raise TimeoutError
        return "paid"

    return pay


async def again(tool, args, tool_context, **_):
    return await tool.run_async(args=args, tool_context=tool_context)


async def test_adk_governs_a_retry_in_a_callback(proxy, pay, effects):
    chat = adk.Chat(adk.agent([pay], on_tool_error_callback=again), OncewardPlugin(proxy, **NAMED))
    (reply,) = await chat.say(adk.call("pay", order="slow"))
    assert reply["error"].startswith("Outcome unknown") and effects == ["slow"]


@pytest.mark.parametrize("order", [1, -1])
async def test_adk_governs_each_attempt_of_another_plugin(order, proxy, pay, effects):
    class Hedge(BasePlugin):
        async def before_tool_callback(self, *, tool, tool_args, tool_context):
            attempts = (again(tool, tool_args, tool_context) for _ in range(2))
            return (await asyncio.gather(*attempts))[0]

    chat = adk.Chat(adk.agent([pay]), *[Hedge("hedge"), OncewardPlugin(proxy, **NAMED)][::order])
    assert kinds(await chat.say(PAY, PAY))[1] == "Already done" and effects == ["1"]


@pytest.mark.parametrize("caller", ["tool", "before_tool_callback", "before_agent_callback"])
async def test_adk_governs_a_tool_that_other_code_runs(caller, proxy, pay, effects):
    held = FunctionTool(pay)

    async def check_out(tool_context) -> str:
        return await again(held, {"order": "1"}, tool_context)

    async def callback(tool_context=None, callback_context=None, **_):
        await check_out(tool_context or callback_context)

    root = adk.agent([check_out, held], **({} if caller == "tool" else {caller: callback}))
    chat = adk.Chat(root, OncewardPlugin(proxy, **NAMED))
    replies = [*await chat.say(adk.call("check_out")), *await chat.say(adk.call("check_out"), PAY)]
    assert kinds(replies)[-1] == "Already done" and effects == ["1"]


async def test_adk_warns_if_a_callback_may_have_called_the_function(proxy, pay):
    root = adk.agent([pay], before_tool_callback=lambda tool, args, **_: tool.func(**args))
    with pytest.warns(UserWarning, match="pay ran ungoverned"):
        await adk.Chat(root, OncewardPlugin(proxy, **NAMED)).say(PAY)


async def test_adk_refuses_an_inner_agent_that_has_the_tool_and_no_plugin(proxy, pay, effects):
    inner = adk.agent([pay], "inner")
    inner.model.steps[:] = [PAY]
    root = adk.agent([AgentTool(inner, include_plugins=False)])
    with pytest.raises(RuntimeError, match="include_plugins"):
        await adk.Chat(root, OncewardPlugin(proxy, **NAMED)).say(adk.call("inner", request="Go."))
    assert effects == []


async def test_agent_framework_does_not_start_a_tool_for_another_middleware(proxy, pay, effects):
    @function_middleware
    async def invokes(context, call_next):
        context.result = await context.function.invoke(arguments=context.arguments)

    clerk = agent_framework.agent(
        [pay], on_agent_framework.OncewardMiddleware(proxy, **NAMED), invokes
    )
    replies = await agent_framework.say(clerk, AgentSession(), ("pay", None, {"order": "1"}))
    assert kinds(replies) == ["Error"] and effects == []


async def test_nor_again_for_a_chat_clients_middleware(proxy, pay, effects):
    @function_middleware
    async def retries(context, call_next):
        try:
            await call_next()
        except TimeoutError:
            await call_next()

    clerk = agent_framework.agent([pay], on_agent_framework.OncewardMiddleware(proxy, **NAMED))
    clerk.client.function_middleware = [retries]
    await agent_framework.say(clerk, AgentSession(), ("pay", None, {"order": "slow"}))
    assert effects == ["slow"]


def test_langchain_warns_if_a_middleware_further_out_runs_the_tool(proxy, pay):
    @wrap_tool_call
    def invokes(request, handler):
        return request.tool.invoke(request.tool_call)

    agent = lc.Agent([pay], None, around=[invokes, langchain.OncewardMiddleware(proxy, **NAMED)])
    with pytest.warns(UserWarning, match="pay ran ungoverned"):
        agent.run("go", lc.call("pay", order="1"))


async def test_pydantic_ai_warns_of_a_tool_that_the_program_runs(proxy):
    agent = scripted.pydantic_ai.Agent(
        scripted.FunctionModel(
            lambda *_: scripted.parts.ModelResponse([scripted.parts.TextPart("Hi.")])
        ),
        toolsets=[ExternalToolset([ToolDefinition(name="pay")])],
        capabilities=[scripted.Onceward(proxy, **NAMED)],
    )
    with pytest.warns(UserWarning, match="govern nothing"):
        await agent.run("Go.")


def within(namespace, tools):
    return agents.tool_namespace(name=namespace, description=namespace, tools=tools)


async def play(tools, *namespaces):
    made = scripted.function_call("pay", {"order": "1"}, call_id="")
    turns = [[made.model_copy(update={"namespace": n, "call_id": f"c{n}"})] for n in namespaces]
    model = scripted.ScriptedModel([*turns, [scripted.assistant_message("Done.")]])
    return await agents.Runner.run(agents.Agent("clerk", tools=tools, model=model), "Go.")


@pytest.mark.parametrize("other", [None, "b"])
@pytest.mark.parametrize("wraps_first", [False, True])
async def test_the_agents_sdk_refuses_a_name_that_fits_two(other, wraps_first, proxy, pay, effects):
    wrap, tools = scripted.OncewardTools(proxy, **NAMED).wrap, [agents.function_tool(pay)]
    with pytest.raises(ValueError, match=r"fits both a\.pay and"):
        tools = wrap(tools) if wraps_first else tools
        tools = within("a", tools) + (within(other, tools) if other else tools)
        await play(tools if wraps_first else wrap(tools), "a", other)
    assert effects == []


async def test_qualified_names_are_two_tools(proxy, pay, effects):
    named, tools = {f"{n}.pay": {"key": "order"} for n in "ab"}, [agents.function_tool(pay)]
    wrap = scripted.OncewardTools(proxy, run_id="r", tools=named).wrap
    await play(wrap(within("a", tools) + within("b", tools)), "a", "b")
    assert effects == ["1", "1"]


async def test_the_agents_sdk_warns_of_an_unwrapped_tool_of_that_name(proxy, pay):
    wrapped = scripted.OncewardTools(proxy, **NAMED).wrap([pay])
    with pytest.warns(UserWarning, match=r"a\.pay runs ungoverned"):
        await play(wrapped + within("a", [agents.function_tool(pay)]), "a")


@pytest.mark.parametrize("offered", [None, "a"])
@pytest.mark.parametrize("called", [None, "a", "b"])
def test_the_dispatcher_runs_only_calls_to_its_namespace(offered, called, proxy, pay, effects):
    made = {"type": "function_call", "call_id": "c", "name": "pay", "namespace": called}
    dispatcher = openai.Dispatcher(proxy, [pay], namespace=offered, **NAMED)
    is_guess = called and not offered
    with pytest.warns(UserWarning, match="namespace=") if is_guess else contextlib.nullcontext():
        dispatcher.dispatch([made | {"arguments": json.dumps({"order": "1"})}])
    assert len(effects) == (offered in (None, called))


async def test_two_functions_of_one_name_draw_a_warning(proxy, pay):
    def other(order: str) -> str:
        return "paid elsewhere"

    other.__name__, plugin = "pay", OncewardPlugin(proxy, **NAMED)
    await adk.Chat(adk.agent([pay]), plugin).say(PAY)
    with pytest.warns(UserWarning, match="fits two tools"):
        await adk.Chat(adk.agent([other]), plugin).say(PAY)


def test_so_they_do_when_they_are_wrapped(proxy, pay):
    def other(order: str) -> str:
        return "paid elsewhere"

    other.__name__, wrap = "pay", generic.OncewardTools(proxy, **NAMED).wrap
    wrap(pay)
    with pytest.warns(UserWarning, match="fits two tools"):
        wrap(other)
