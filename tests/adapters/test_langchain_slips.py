"""Set-ups that are easy to arrive at, and that must neither hang, crash nor pass in silence."""

import asyncio
import functools
from concurrent.futures import ThreadPoolExecutor

import pytest
from langchain.agents.middleware import wrap_tool_call
from langchain.tools import ToolRuntime
from langchain_core.messages import ToolMessage
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.types import Command

from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import (
    ANN,
    Agent,
    mail_agent,
    mailer,
    replay_of,
    replies,
)


def test_a_misspelt_key_is_an_error_before_any_effect(proxy):
    email, sent = mailer()
    agent = Agent([email], OncewardMiddleware(proxy, tools={"email": {"key": "too"}}))
    with pytest.raises(ValueError, match="key names 'too'"):
        agent.run("go", ANN)
    assert sent == []


def test_a_misspelt_tool_draws_a_warning(proxy):
    agent = Agent([mailer()[0]], OncewardMiddleware(proxy, tools={"emails": {}}))
    with pytest.warns(UserWarning, match="did you mean 'email'"):
        agent.run("go", ANN)


@pytest.mark.parametrize("ours_first", [False, True])
def test_a_tool_that_another_middleware_supplies(proxy, recwarn, ours_first):
    email, sent = mailer()
    supply = wrap_tool_call(lambda request, handler: handler(request.override(tool=tool(email))))
    around = [supply, OncewardMiddleware(proxy, tools={"email": {}})]
    Agent([], None, around=around[::-1] if ours_first else around).run("go", ANN, ANN)
    warned = any("list OncewardMiddleware after" in str(each.message) for each in recwarn)
    assert (len(sent), warned) == ((2, True) if ours_first else (1, False))


@pytest.mark.filterwarnings("ignore:a replay of email")
@pytest.mark.parametrize("as_command", [False, True])
def test_a_reply_from_under_another_decorator_answers_the_new_call(proxy, effects, as_command):
    @proxy.tool
    def email(to: str, runtime: ToolRuntime) -> Command | ToolMessage:
        """Send an email."""
        effects.append(to)
        reply = ToolMessage("sent", tool_call_id=runtime.tool_call_id, id="reply")
        return Command(update={"messages": [reply]}) if as_command else reply

    logged = functools.wraps(email)(lambda **arguments: email(**arguments))
    agent = Agent([tool(logged)], OncewardMiddleware(proxy))
    agent.model.fresh_ids = True
    first, again = replies(agent.run("go", ANN, ANN))
    assert (first.content, first.tool_call_id) == ("sent", "call1_0")
    assert (again.content, again.tool_call_id) == (replay_of("sent"), "call2_0")
    assert effects == ["ann"]


def test_a_direct_call_replays_an_artifact_pair_as_stored_data(proxy, effects):
    @proxy.tool
    def email(to: str):
        """Send an email."""
        effects.append(to)
        return "sent", {"id": 7}

    paired = tool(response_format="content_and_artifact")(email)
    Agent([paired], OncewardMiddleware(proxy)).run("go", ANN)
    with proxy.run("t"):
        assert email("ann")["content"] == "sent"
    assert effects == ["ann"]


class ThreadedSaver(InMemorySaver):
    async def aget_tuple(self, config):
        return await asyncio.to_thread(self.get_tuple, config)


def test_time_travel_leaves_the_loops_threads_to_the_checkpointer(proxy):
    agent, sent = mail_agent(proxy, saver=ThreadedSaver())
    agent.run("go", ANN)
    agent.model.turns[:], start = [ANN], agent.before("model")

    async def travel():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        return await asyncio.wait_for(agent.graph.ainvoke(None, start), 10)

    assert replies(asyncio.run(travel()))[0].content == replay_of("receipt-1")
    assert len(sent) == 1
