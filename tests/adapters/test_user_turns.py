"""Only the user's own message, after the model's answer, lets an equal `repeat="auto"` call run.

Each test has the model send one message twice, with something in between.
"""

import contextlib

import pydantic_ai
import pytest
from agent_framework import (
    AgentLoopMiddleware,
    AgentSession,
    Content,
    ContextProvider,
    Message,
    MiddlewareTermination,
    function_middleware,
)
from google.adk.events import Event
from google.adk.models import LlmResponse
from google.genai import types
from langchain.agents import create_agent
from langchain.agents.structured_output import ToolStrategy
from langchain_core import messages as lc_messages
from langchain_core.tools import tool
from langgraph.prebuilt import create_react_agent
from pydantic import BaseModel

from onceward.adapters import agent_framework as on_agent_framework
from onceward.adapters import anthropic, langchain, openai
from onceward.adapters.adk import OncewardPlugin
from tests.adapters import langchain_kit as lc
from tests.adapters import scripted
from tests.adapters.anthropic_kit import said, text, use, user
from tests.adapters.counter import shop
from tests.adapters.drivers import adk, agent_framework
from tests.adapters.scripted import call, parts

DOUBLED, MEANT = 1, 2
UNKNOWN = {"type": "from_the_future"}


@pytest.fixture
def tools(proxy, effects):
    return shop(effects, proxy)


def cases(**named):
    return pytest.mark.parametrize(("between", "sent"), named.values(), ids=named)


WORDS = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Ok"}]}
SHELL = {"type": "shell_call", "call_id": "s"}
SHELL_OUTPUT = {"type": "shell_call_output", "call_id": "s"}
SEARCH = {"type": "web_search_call", "id": "w"}


@pytest.mark.parametrize("held", ["list", "previous_response_id", "conversation"])
@cases(
    words=([WORDS], MEANT),
    search_then_words=([SEARCH, WORDS, {"type": "reasoning"}], MEANT),
    hosted_shell_then_words=([SHELL, SHELL_OUTPUT, WORDS], MEANT),
    picture=([{"type": "image_generation_call", "id": "i"}], MEANT),
    shell=([SHELL], DOUBLED),
    words_then_patch=([WORDS, {"type": "apply_patch_call", "call_id": "p"}], DOUBLED),
    custom_then_words=([{"type": "custom_tool_call", "call_id": "c"}, WORDS], DOUBLED),
    approval=([{"type": "mcp_approval_request", "id": "a"}, WORDS], DOUBLED),
    commentary=([WORDS | {"phase": "commentary"}], DOUBLED),
    reasoning=([{"type": "reasoning"}], DOUBLED),
    cut_off_reasoning=([{"type": "reasoning", "status": "incomplete"}], MEANT),
    refusal=([WORDS | {"content": [{"type": "refusal", "refusal": "No."}]}], MEANT),
    unknown=([UNKNOWN], DOUBLED),
)
def test_openai(between, sent, held, tools, proxy, effects):
    dispatch, items = openai.Dispatcher(proxy, tools, run_id="r").dispatch, []
    first, second = (scripted.response([call("send", text="hi")])["output"] for _ in range(2))
    for number, output in enumerate([first, between, second]):
        link = {held: "c" if held == "conversation" else number and f"resp_{number - 1}"}
        items += output
        reply = {"id": f"resp_{number}", "output": output, **link}
        items += dispatch(items if held == "list" else reply) or [user("Go on.")]
    assert len(effects) == sent


@pytest.mark.parametrize("output", [[], [{"type": "reasoning"}]])
@pytest.mark.parametrize(("status", "sent"), [("incomplete", MEANT), ("failed", DOUBLED)])
def test_openais_response_with_no_words(output, status, sent, tools, proxy, effects):
    dispatch = openai.Dispatcher(proxy, tools, run_id="r").dispatch
    dispatch(first := scripted.response([call("send", text="hi")]))
    dispatch({"id": "b", "previous_response_id": first["id"], "output": output, "status": status})
    dispatch(scripted.response([call("send", text="hi")], "b"))
    assert len(effects) == sent


THINKING = {"type": "thinking", "thinking": "Hm.", "signature": "s"}
SERVER_USE = {"type": "server_tool_use", "id": "s", "name": "web_search", "input": {}}
HOP = {"type": "fallback", "from": {"model": "a"}, "to": {"model": "b"}}


@pytest.mark.parametrize("held", ["list", "thread"])
@cases(
    words=(([SERVER_USE, text("Ok")], "Again."), MEANT),
    picture=(([text("Ok")], [{"type": "image", "source": {"url": "x"}}]), MEANT),
    declined_call=(([use("buy"), HOP, text("Ok")], "Again."), MEANT),
    declined_by_both=(([use("buy"), HOP], "Again."), MEANT),
    empty=(([], "Again."), MEANT),
    cut_off_thinking=(([THINKING], "Again."), MEANT),
    compacted=(([{"type": "compaction", "content": "Hi."}, text("Ok")], "Again."), MEANT),
    only_compacted=(([{"type": "compaction", "content": "Hi."}], "Be brief."), DOUBLED),
    paused=(([text("Ok"), SERVER_USE], "Be brief."), DOUBLED),
    unknown_from_the_model=(([UNKNOWN], "Be brief."), DOUBLED),
    unknown_from_the_user=(([text("Ok")], [UNKNOWN]), DOUBLED),
    new_tool=(([text("Ok")], [{"type": "tool_addition"}]), DOUBLED),
)
def test_anthropic(between, sent, held, tools, proxy, effects):
    dispatch, whole, new = anthropic.Dispatcher(proxy, tools, run_id="r").dispatch, [], [user("Go")]
    thread = {"type": "create"}
    for number, blocks in enumerate(
        [[use("send", text="hi")], between[0], [use("send", text="hi")]]
    ):
        new = [*new, said(*blocks) | {"id": f"msg_{number}"}]
        whole += new
        new = dispatch(whole) if held == "list" else dispatch(new, thread=thread)
        new = new or [user(between[1])]
        thread = {"type": "continue", "previous_message_id": f"msg_{number}"}
    assert len(effects) == sent


def test_anthropics_thread_with_a_fallback_is_dispatched_again(tools, proxy, effects):
    dispatch = anthropic.Dispatcher(proxy, tools, run_id="r").dispatch
    new, thread = [user("Two.")], {"type": "create"}
    for number in range(2):
        reply = said(use("send", text="hi"), HOP, use("buy")) | {"id": f"msg_{number}"}
        new, again = (dispatch([*new, reply], thread=thread) for _ in range(2))
        assert len(new[0]["content"]) == 1 and "Already done" in str(again)
        thread = {"type": "continue", "previous_message_id": reply["id"]}
        assert len(effects) == number + 1


def test_anthropic_warns_of_a_thread_that_it_is_not_told_of(tools, proxy):
    dispatch = anthropic.Dispatcher(proxy, tools, run_id="r").dispatch
    results = dispatch([user("Two."), said(use("buy"))])
    with pytest.warns(UserWarning, match="thread="):
        dispatch([*results, said(use("buy"))])
    with pytest.raises(TypeError, match="the reply"):
        dispatch([user("One."), said(use("buy"))], thread={"type": "create"})


def heard(*said, **options):
    return parts.ModelResponse(list(said), **options)


OK, AGAIN = parts.TextPart("Ok"), parts.UserPromptPart("Again.")
SPEECH = [parts.SpeechPart(speaker=each, transcript="Hm.") for each in ("assistant", "user")]


@cases(
    words=((heard(OK), AGAIN), MEANT),
    speech=((heard(SPEECH[0]), SPEECH[1]), MEANT),
    thinking=((heard(parts.ThinkingPart("Hm.")), AGAIN), DOUBLED),
    native_tool=((heard(OK, parts.NativeToolCallPart("web_search", {})), AGAIN), DOUBLED),
    cut_off_thinking=((heard(parts.ThinkingPart("Hm."), finish_reason="length"), AGAIN), MEANT),
    summary=((heard(OK), parts.CompactionPart(content="A summary.")), DOUBLED),
)
async def test_pydantic_ai(between, sent, tools, proxy, effects):
    talker = scripted.Pydantic(tools, proxy, run_id="r")
    history = (await talker.say([], call("send", text="hi"))).history[:-1]
    history += [between[0], parts.ModelRequest([between[1]])]
    model = scripted.pydantic_model(call("send", text="hi"))
    await talker.agent.run(message_history=history, model=model)
    assert len(effects) == sent


class Done(BaseModel):
    ok: bool


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        ([parts.ThinkingPart("Hm.")], {"output_type": str | None}),
        ([OK, parts.NativeToolCallPart("web_search", {})], {}),
        ([parts.ToolCallPart("finish", {})], {"output_type": Done}),
        (
            [parts.TextPart('{"ok": true}'), parts.ToolCallPart("finish", {})],
            {"output_type": pydantic_ai.PromptedOutput(Done), "end_strategy": "early"},
        ),
    ],
)
async def test_pydantic_ais_run_that_has_its_output(ending, options, tools, proxy, effects):
    async def finish(ctx: pydantic_ai.RunContext) -> None:
        await ctx.submit_output("final_result", {"ok": True})

    def model(messages, _):
        is_asked = messages[-1].parts[-1].part_kind == "user-prompt"
        return heard(*([parts.ToolCallPart("send", {"text": "hi"})] if is_asked else ending))

    options = options | {"capabilities": [scripted.Onceward(proxy, run_id="r")]}
    agent = pydantic_ai.Agent(scripted.FunctionModel(model), tools=[*tools, finish], **options)
    history = []
    for count in 1, 2:
        stored = (await agent.run(str(count), message_history=history)).all_messages_json()
        history = parts.ModelMessagesTypeAdapter.validate_json(stored)
        assert len(effects) == count


@pytest.mark.parametrize(("is_streamed", "sent"), [(True, MEANT), (False, DOUBLED)])
async def test_pydantic_ais_text_ahead_of_a_call(is_streamed, sent, tools, proxy, effects):
    async def stream(*_):
        yield "Ok"
        yield {1: scripted.DeltaToolCall("send", '{"text": "hi"}')}

    def respond(messages, _):
        if messages[-1].parts[-1].part_kind != "user-prompt":
            raise scripted.ModelDown
        return heard(OK, parts.ToolCallPart("send", {"text": "hi"}))

    agent, history = scripted.Pydantic(tools, proxy, run_id="r").agent, []
    model = scripted.FunctionModel(respond, stream_function=stream)
    for words in "Go.", "Again.":
        if is_streamed:
            async with agent.run_stream(words, message_history=history, model=model) as result:
                await result.get_output()
                history = parts.ModelMessagesTypeAdapter.validate_json(result.all_messages_json())
            continue
        with pydantic_ai.capture_run_messages() as captured, pytest.raises(scripted.ModelDown):
            await agent.run(words, message_history=history, model=model)
        history = captured
    assert len(effects) == sent


@pytest.mark.parametrize(
    ("own", "closers", "steps", "sent"),
    [
        ({"stop_at_tool_names": ["bye"]}, "run_llm_again", ["bye"], MEANT),
        ({"stop_at_tool_names": ["bye"]}, "run_llm_again", [], DOUBLED),
        ("run_llm_again", "stop_on_first_tool", ["transfer_to_closer", "bye"], MEANT),
        ("run_llm_again", "stop_on_first_tool", ["bye"], DOUBLED),
        ("run_llm_again", "stop_on_first_tool", ["transfer_to_closer"], DOUBLED),
    ],
)
async def test_the_agents_sdks_run_ends_by_its_last_agent_and_tool(
    own, closers, steps, sent, tools, proxy, effects
):
    def bye() -> str:
        return "Bye."

    offered, sdk = scripted.Agents([*tools, bye], proxy, run_id="r").tools, scripted.agents
    session = sdk.SQLiteSession("r")
    for words in "Go.", "Again.":
        model = scripted.agents_model(call("send", text="hi"), *map(call, steps))
        closer = sdk.Agent("closer", tools=offered, model=model, tool_use_behavior=closers)
        first = closer.clone(name="first", tool_use_behavior=own, handoffs=[closer])
        with contextlib.suppress(sdk.MaxTurnsExceeded):
            await sdk.Runner.run(first, words, session=session, max_turns=1 + len(steps))
    session.close()
    assert len(effects) == sent


CODE = types.Part.from_executable_code(code="1", language="PYTHON")
RESULT = types.Part.from_code_execution_result(outcome="OUTCOME_OK", output="1")
PICTURE = types.Part.from_bytes(data=b"1", mime_type="image/png")


@cases(
    words=((["Ok", types.Part(thought_signature=b"1")], "Again."), MEANT),
    pictures=(([PICTURE], PICTURE), MEANT),
    code=((["Ok", CODE], "Be brief."), DOUBLED),
    result_from_the_user=((["Ok"], RESULT), DOUBLED),
)
async def test_adk(between, sent, tools, proxy, effects):
    chat = adk.Chat(adk.agent(tools), OncewardPlugin(proxy))
    with pytest.raises(adk.ModelDown):
        await chat.say(adk.call("send", text="hi"), adk.ModelDown())
    event = Event(author="clerk", invocation_id="i", content=adk.content("model", *between[0]))
    await chat.runner.session_service.append_event(await chat.session(), event)
    await chat.say(adk.call("send", text="hi"), text=between[1])
    assert len(effects) == sent


@cases(
    empty=(([""], "MODEL_RETURNED_NO_CONTENT"), MEANT),
    no_candidates=(([], None), MEANT),
    cut_off=((["I have"], "MAX_TOKENS"), MEANT),
    cut_off_thinking=(([types.Part(text="Hm.", thought=True)], "MAX_TOKENS"), MEANT),
    blocked=((None, "SAFETY"), MEANT),
    cut_off_code=(([CODE], "MAX_TOKENS"), DOUBLED),
    malformed_call=((["I will"], "MALFORMED_FUNCTION_CALL"), DOUBLED),
    outage=((None, "UNAVAILABLE"), DOUBLED),
)
async def test_adks_last_response(between, sent, tools, proxy, effects):
    chat, (made, code) = adk.Chat(adk.agent(tools), OncewardPlugin(proxy)), between
    last = LlmResponse(
        content=None if made is None else adk.content("model", *made), error_code=code
    )
    await chat.say(adk.call("send", text="hi"), last)
    await chat.say(adk.call("send", text="hi"), text="Again.")
    assert len(effects) == sent


SHELL_RESULT = Content("shell_tool_result", call_id="s")


@cases(
    words=((["Ok"], "Again."), MEANT),
    picture=(([Content.from_data(b"1", "image/png")], "Again."), MEANT),
    empty=(([], "Again."), MEANT),
    cut_off_reasoning=(([Content.from_text_reasoning(text="Hm.")], "Again."), MEANT),
    shell=((["Ok", Content("shell_tool_call", call_id="s")], "Be brief."), DOUBLED),
    result_from_the_user=((["Ok"], SHELL_RESULT), DOUBLED),
)
async def test_agent_framework(between, sent, tools, proxy, effects):
    clerk = agent_framework.agent(tools, on_agent_framework.OncewardMiddleware(proxy, run_id="r"))
    send = agent_framework.call("send", text="hi")
    earlier = (await agent_framework.respond(clerk, None, send)).messages[:-1]
    history = [*earlier, Message("assistant", between[0]), Message("user", [between[1]])]
    await agent_framework.say(clerk, None, send, text=history)
    assert len(effects) == sent


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("holds", [None, "responses", "thread"])
async def test_agent_frameworks_empty_answer(holds, stream, tools, proxy, effects):
    clerk = agent_framework.agent(tools, on_agent_framework.OncewardMiddleware(proxy), holds=holds)
    send, session = agent_framework.call("send", text="hi"), AgentSession(session_id="r")
    for count in 1, 2:
        await agent_framework.say(clerk, session, send, send, [], text=str(count), stream=stream)
        assert len(effects) == count


async def test_agent_frameworks_run_that_a_middleware_ends(tools, proxy, effects):
    @function_middleware
    async def stop(context, call_next):
        await call_next()
        raise MiddlewareTermination(result=context.result)

    clerk = agent_framework.agent(tools, stop, on_agent_framework.OncewardMiddleware(proxy))
    send, point = agent_framework.call("send", text="hi"), AgentSession(session_id="r")
    for count in 1, 2, 3:
        for _ in range(2):  # The request is tried again.
            session = agent_framework.brought_back(agent_framework.saved(point))
            await agent_framework.say(clerk, session, send, text=str(count))
            assert len(effects) == count
        point = session


class Reminds(ContextProvider):
    async def before_run(self, *, context, **_):
        context.extend_messages(self, [Message("user", ["You have things to do."])])


@pytest.mark.filterwarnings(r"ignore:\[")
@pytest.mark.parametrize("order", [1, -1])
async def test_agent_frameworks_loop_and_providers_are_not_the_user(order, tools, proxy, effects):
    loop = AgentLoopMiddleware(lambda **_: True, max_iterations=2)
    middleware = [loop, on_agent_framework.OncewardMiddleware(proxy)][::order]
    clerk = agent_framework.agent(tools, *middleware, context_providers=[Reminds("todo")])
    send, session = agent_framework.call("send", text="hi"), AgentSession(session_id="r")
    await agent_framework.say(clerk, session, send, "Ok", send)
    assert len(effects) == 1 and not clerk.client.steps
    await agent_framework.say(clerk, session, send, text="Again.")
    assert len(effects) == 2


AI, Human = lc_messages.AIMessage, lc_messages.HumanMessage
NOTICE = lc_messages.add_notification_metadata(Human("Task 4 has ended."), source="background")


@cases(
    words=([AI("Ok"), Human("Again.")], MEANT),
    chat_message=([AI("Ok"), lc_messages.ChatMessage("Again.", role="user")], MEANT),
    empty=([AI(""), Human("Again.")], MEANT),
    cut_off_thinking=([AI([THINKING]), Human("Again.")], MEANT),
    paused=([AI("Ok", response_metadata={"stop_reason": "pause_turn"}), Human("Hm.")], DOUBLED),
    notification=([AI("Ok"), NOTICE], DOUBLED),
    unknown_from_the_user=([AI("Ok"), Human([UNKNOWN])], DOUBLED),
    server_tool=([AI(["Ok", SERVER_USE]), Human("Be brief.")], DOUBLED),
    other_tool=([AI("Ok"), lc_messages.ToolMessage("", tool_call_id="c"), Human("Hm.")], DOUBLED),
)
def test_langchain(between, sent, proxy):
    email, emails = lc.mailer(proxy, repeat="auto")
    agent = lc.Agent([email], langchain.OncewardMiddleware(proxy))
    with pytest.raises(ValueError):
        agent.run("go", lc.ANN, ValueError())
    agent.run({"messages": between}, lc.ANN)
    assert len(emails) == sent


def test_langchains_return_direct_is_an_answer(proxy):
    email, emails = lc.mailer(proxy, repeat="auto")
    agent = lc.Agent([tool(return_direct=True)(email)], langchain.OncewardMiddleware(proxy))
    agent.run("go", lc.ANN)
    agent.run("again", lc.ANN)
    assert len(emails) == 2


@tool(return_direct=True)
def show() -> str:
    """Show the outbox."""
    return "outbox"


@pytest.mark.filterwarnings("ignore:create_react_agent has been moved")
def test_langchains_older_agent_ends_on_return_direct_beside_a_call(proxy):
    email, emails = lc.mailer(proxy, repeat="auto")
    node = langchain.OncewardMiddleware(proxy).tool_node([email, show])
    agent = lc.Agent([], None)
    agent.graph = create_react_agent(agent.model, node, checkpointer=lc.InMemorySaver())
    for words in "go", "again":
        agent.run(words, [lc.ANN, lc.call("show")])
    assert len(emails) == MEANT


class Done(BaseModel):
    ok: bool


DONE = lc.call("Done", ok=True)


@lc.MODES
@pytest.mark.parametrize("words", [None, "Noted."])
@cases(
    alone=([lc.ANN, DONE], MEANT),
    beside_a_call=([[lc.ANN, DONE]], MEANT),
    invalid=([lc.ANN, lc.call("Done"), ValueError()], DOUBLED),
    return_direct_beside_a_call=([[lc.ANN, lc.call("show")], ValueError()], DOUBLED),
)
def test_langchains_structured_answer(between, sent, words, mode, proxy):
    email, emails = lc.mailer(proxy, repeat="auto")
    agent = lc.Agent([], None, mode=mode)
    agent.graph = create_agent(
        agent.model,
        [email, show],
        middleware=[langchain.OncewardMiddleware(proxy)],
        response_format=ToolStrategy(Done, tool_message_content=words, handle_errors="Mend it."),
        checkpointer=lc.InMemorySaver(),
    )
    with pytest.raises(ValueError) if sent == DOUBLED else contextlib.nullcontext():
        agent.run("go", *between)
    agent.run("again", lc.ANN, DONE)
    assert len(emails) == sent
