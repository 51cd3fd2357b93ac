"""Code parses a result, so its replay has no note, and an outdated one is a refusal."""

import asyncio
import functools
import json

import pytest
from agent_framework import MiddlewareTermination, function_middleware
from anthropic import beta_tool
from google.adk.tools.agent_tool import AgentTool
from langchain_core.messages import AIMessage
from langchain_core.tools import tool
from pydantic_ai import RunContext

from onceward.adapters import anthropic, langchain, openai
from onceward.adapters.adk import OncewardPlugin
from onceward.adapters.agent_framework import OncewardMiddleware
from tests.adapters import langchain_kit as lc
from tests.adapters import scripted
from tests.adapters.anthropic_kit import REQUEST, Model, said, use, user
from tests.adapters.drivers import adk, agent_framework
from tests.adapters.scripted import agents, call, parts

BY_CODE = {"caller": {"type": "code_execution_20260120", "tool_id": "s"}}
STATUSES = ["open", "open", "closed", "open"]


@pytest.fixture
def mark(proxy, effects):
    @proxy.tool
    def mark(status: str) -> str:
        """Set the status."""
        effects.append(status)
        return json.dumps({"status": status})

    return mark


def by_openai(mark, proxy):
    dispatch, items = openai.Dispatcher(proxy, [mark], run_id="r").dispatch, []
    for status in STATUSES:
        (made,) = scripted.response([call("mark", status=status)])["output"]
        items.append(made | {"caller": {"type": "program", "caller_id": "p"}})
        items += dispatch(items)
        yield items[-1]["output"]


def by_anthropic(mark, proxy):
    dispatch, messages = anthropic.Dispatcher(proxy, [mark], run_id="r").dispatch, [user("Go.")]
    for status in STATUSES:
        messages.append(said(use("mark", status=status) | BY_CODE))
        messages += dispatch(messages)
        yield messages[-1]["content"][0]["content"]


def by_anthropics_runner(mark, proxy):
    model = Model(*([use("mark", status=each) | BY_CODE] for each in STATUSES))
    api = model.client().beta.messages
    runner = api.tool_runner(messages=[user("Go.")], tools=[beta_tool(mark)], **REQUEST)
    anthropic.Dispatcher(proxy, run_id="r").govern(runner).until_done()
    return [each["content"] for each in model.read]


def by_langchain(mark, proxy):
    agent = lc.Agent([mark], langchain.OncewardMiddleware(proxy), kind="node")
    for status in STATUSES:
        block = use("mark", status=status) | BY_CODE
        made = AIMessage([block], tool_calls=[lc.call("mark", status=status) | {"id": block["id"]}])
        agent.graph.update_state(lc.THREAD, {"messages": [made]}, as_node="model")
        yield lc.replies(agent.run(None))[-1].text


def by_the_agents_sdks_final_output(mark, proxy):
    tools, history = scripted.OncewardTools(proxy, run_id="r").wrap([mark]), []
    for status in STATUSES:
        model = scripted.agents_model(call("mark", status=status))
        agent = agents.Agent("a", tools=tools, model=model, tool_use_behavior="stop_on_first_tool")
        result = agents.Runner.run_sync(agent, [*history, user(status)])
        history = result.to_input_list()
        yield result.final_output


def by_langchains_return_direct(mark, proxy):
    agent = lc.Agent([tool(return_direct=True)(mark)], langchain.OncewardMiddleware(proxy))
    for status in STATUSES:
        yield agent.run(status, lc.call("mark", status=status))["messages"][-1].text


def by_agent_frameworks_termination(mark, proxy):
    @function_middleware
    async def stop(context, call_next):
        await call_next()
        raise MiddlewareTermination

    clerk = agent_framework.agent([mark], stop, OncewardMiddleware(proxy))
    session = clerk.create_session()
    for status in STATUSES:
        step = agent_framework.call("mark", status=status)
        response = asyncio.run(agent_framework.respond(clerk, session, step, text=status))
        yield response.messages[-1].contents[-1].result


def by_adks_final_response(hook, mark, proxy):
    def skip(tool_context, **_):
        tool_context.actions.skip_summarization = True

    chat = adk.Chat(adk.agent([mark], **{hook: skip}), OncewardPlugin(proxy))
    for status in STATUSES:
        (reply,) = asyncio.run(chat.say(adk.call("mark", status=status), text=status))
        assert asyncio.run(chat.session()).events[-1].get_function_responses()[0].response == reply
        (value,) = reply.values()
        yield value


@pytest.mark.filterwarnings("ignore:a model called mark with an earlier request")
@pytest.mark.parametrize(
    "ask",
    [
        by_openai,
        by_anthropic,
        by_anthropics_runner,
        by_agent_frameworks_termination,
        by_langchain,
        by_langchains_return_direct,
        by_the_agents_sdks_final_output,
        functools.partial(by_adks_final_response, "before_tool_callback"),
        functools.partial(by_adks_final_response, "after_tool_callback"),
    ],
)
def test_code_gets_the_bare_result_unless_it_is_outdated(ask, mark, proxy, effects):
    *results, outdated = ask(mark, proxy)
    assert [json.loads(each)["status"] for each in results] == STATUSES[:3]
    assert outdated.startswith("Not run") and effects == ["open", "closed"]


def test_langchains_return_direct_keeps_its_note_if_the_model_goes_on(mark, proxy):
    tools = [tool(return_direct=True)(mark), lc.mailer()[0]]
    agent = lc.Agent(tools, langchain.OncewardMiddleware(proxy))
    agent.run("go", lc.call("mark", status="open"))
    state = agent.run("again", [lc.call("mark", status="open"), lc.ANN])
    assert lc.replies(state)[-2].text.startswith("Already done")


async def test_adks_agent_tool_that_skips_the_summary_does_so_in_a_replay(proxy):
    inner = AgentTool(adk.agent([], name="inner"), skip_summarization=True)
    chat = adk.Chat(adk.agent([inner]), OncewardPlugin(proxy, tools={"inner": {"key": "request"}}))
    for words in "go", "again":
        await chat.say(adk.call("inner", request="x"), text=words)
        assert chat.events[-1].get_function_responses()[0].response == {"result": "Done."}
    assert len(inner.agent.model.requests) == 1


async def test_pydantic_ais_dispatched_calls_are_replayed_when_the_code_is_rewritten(
    proxy, effects
):
    @proxy.tool(repeat=True)
    def buy() -> dict:
        effects.append("cup")
        return {"cup": len(effects)}

    async def run_code(ctx: RunContext, fails: bool) -> list:
        made = [parts.ToolCallPart("buy", {}, f"{ctx.tool_call_id}__{n}") for n in range(2)]
        cups = [(await ctx.tool_manager.handle_call(each))["cup"] for each in made]
        if fails:
            raise scripted.pydantic_ai.ModelRetry("Line 3 is wrong.")
        return cups

    script = [call("run_code", fails=each) for each in (True, False, False)]
    talk = await scripted.Pydantic([buy, run_code], proxy, run_id="r").say([], *script)
    assert talk.replies[1:] == ["[1, 2]", "[3, 4]"] and len(effects) == 4
