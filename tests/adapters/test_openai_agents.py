"""The Agents SDK. What its adapter shares with others is in test_turn.py."""

import asyncio
import gc
import json

import pytest

from onceward import ToolFailed
from onceward.adapters._shared.wording import REPLAY_NOTE
from tests.adapters.scripted import (
    OPTIONS,
    Call,
    OncewardTools,
    agents,
    agents_model,
    agents_replies,
    call,
    restores,
    shop,
    statuses,
)

Runner, function_tool = agents.Runner, agents.function_tool


@pytest.fixture(params=["decorated", "foreign"])
def govern(request, proxy):
    """Makes one governed tool, with the SDK's own settings."""

    def make(function, options=None, **settings):
        if request.param == "foreign":
            once = OncewardTools(proxy, run_id="r", tools={function.__name__: options or {}})
        else:
            once, function = OncewardTools(proxy, run_id="r"), proxy.tool(**options or {})(function)
        return once.wrap([function_tool(function, **settings)])

    return make


def agent_of(tools, *turns, **more):
    return agents.Agent("shop", tools=tools, model=agents_model(*turns), **more)


async def play(tools, *turns, **more):
    return agents_replies(await Runner.run(agent_of(tools, *turns), "go", **more))


async def paused(tools, *turns, **more):
    result = await Runner.run(agent_of(tools, *turns), "go", **more)
    assert result.interruptions
    return result.to_state().to_string()


async def resume(tools, saved, *turns, streamed=False, approve=True):
    agent = agent_of(tools, *turns)
    state = await agents.RunState.from_string(agent, saved)
    (state.approve if approve else state.reject)(state.get_interruptions()[0])
    if not streamed:
        return await Runner.run(agent, state)
    result = Runner.run_streamed(agent, state)
    async for _ in result.stream_events():
        pass
    return result


@pytest.mark.parametrize("streamed", [False, True])
async def test_a_saved_state_resumed_twice_pays_once(govern, effects, streamed):
    async def story(tools):
        saved = await paused(tools, call("charge", order="A1", cents=5))
        assert effects == []
        return [agents_replies(await resume(tools, saved, streamed=streamed)) for _ in range(2)]

    await story([function_tool(shop(effects)[0], needs_approval=True)])
    assert len(effects) == 2
    effects.clear()
    replies = await story(govern(shop(effects)[0], needs_approval=True))
    assert (replies, len(effects)) == ([["receipt-1"], [f"{REPLAY_NOTE}\nreceipt-1"]], 1)


async def test_two_resumes_at_the_same_moment_share_one_effect(govern, effects):
    tools = govern(shop(effects)[2], OPTIONS["buy"], needs_approval=True)
    saved = await paused(tools, call("buy", item="tea"))
    results = await asyncio.gather(resume(tools, saved), resume(tools, saved))
    assert all(agents_replies(each)[0].endswith("cup-1") for each in results)
    assert effects == ["buy tea"]


async def test_equal_calls_approved_one_by_one_are_separate_purchases(govern, effects):
    tools = govern(shop(effects)[2], OPTIONS["buy"], needs_approval=True)
    saved = await paused(tools, [call("buy", item="tea"), call("buy", item="tea")])
    for _ in range(2):
        half = await resume(tools, saved)
        await resume(tools, half.to_state().to_string())
        assert len(effects) == 2


async def test_a_state_keeps_its_position_and_its_run_in_a_new_adapter(proxy, effects):
    _, email, buy, _ = shop(effects, proxy)

    def tools():
        once = OncewardTools(proxy, run_id=lambda ctx: ctx.context["ticket"])
        return once.wrap([email, function_tool(buy, needs_approval=True)])

    turns = call("email", to="ann"), call("buy", item="tea")
    saved = await paused(tools(), *turns, context={"ticket": "T7"})
    assert agents_replies(await resume(tools(), saved, call("email", to="bo")))[-1] == "mail-3"
    refusal = agents_replies(await resume(tools(), saved, call("email", to="Bo")))[-1]
    assert "mail-3" in refusal and "mail-1" not in refusal
    assert (len(effects), restores(proxy, "T7")) == (3, 1)


async def test_a_rejected_call_is_no_action(govern, proxy, effects):
    tools = govern(shop(effects)[0], needs_approval=True)
    await resume(tools, await paused(tools, call("charge", order="A1", cents=5)), approve=False)
    assert (effects, statuses(proxy)) == ([], [])


async def test_arguments_that_validation_changes_still_need_approval(govern, effects):
    async def when_large(ctx, arguments, call_id):
        return isinstance(arguments["cents"], int) and arguments["cents"] > 100

    tools = govern(shop(effects)[0], OPTIONS["charge"], needs_approval=when_large)
    await paused(tools, call("charge", order="A1", cents="500"))
    await paused(tools, call("charge", order="A1", cents=500))
    assert effects == []
    assert await play(tools, call("charge", order="A1", cents=5)) == ["receipt-1"]


async def test_a_call_that_timed_out_is_not_sent_again(govern, effects):
    async def story(make):
        release = asyncio.Event()

        async def send(to: str) -> str:
            effects.append(to)
            await release.wait()
            return "sent"

        def timed_out(ctx, error):
            release.set()
            tools[0].timeout_seconds = None
            return "timed out"

        tools = make(send, timeout=0.3, timeout_error_function=timed_out)
        return await play(tools, call("send", to="ann"), call("send", to="ann"))

    await story(lambda function, **settings: [function_tool(function, **settings)])
    assert len(effects) == 2
    effects.clear()
    replies = await story(lambda function, **more: govern(function, {"repeat": True}, **more))
    assert (replies[0], replies[1][-4:], effects) == ("timed out", "sent", ["ann"])


async def test_the_context_reaches_the_tool_but_not_the_request(govern, proxy):
    def greet(ctx: agents.RunContextWrapper[dict], name: str, *, loud: bool = False) -> str:
        """Greet someone.

        Args:
            name: Whom to greet.
        """
        return f"{ctx.context['word']} {name}"

    bare = function_tool(greet)
    tools = govern(greet)
    assert tools[0].params_json_schema == bare.params_json_schema
    assert tools[0].description == bare.description
    for word in ("hello", "hi"):
        (reply,) = await play(tools, call("greet", name="ann"), context={"word": word})
        assert reply.endswith("hello ann")
    with proxy.run("r") as run:
        assert run.actions()[0].request == {"name": "ann", "loud": False}


async def test_an_error_that_the_sdk_turns_into_a_result_is_no_success(govern, proxy, effects):
    def wire(to: str) -> str:
        effects.append(to)
        raise ConnectionError

    tools = govern(wire, failure_error_function=lambda ctx, error: type(error).__name__)
    first, second = await play(tools, call("wire", to="ann"), call("wire", to="ann"))
    assert first == "ConnectionError" and second.startswith("Outcome unknown")
    assert (effects, statuses(proxy)) == (["ann"], ["in_doubt"])


async def test_a_refusal_does_not_abort_a_run_that_errors_would(govern):
    def pay(order: str) -> str:
        raise ToolFailed("declined")

    (reply,) = await play(govern(pay, failure_error_function=None), call("pay", order="A1"))
    assert reply.startswith("Failed: declined")


def built_by_hand(invoke):
    properties = {"cents": {"type": "integer"}, "currency": {"type": "string", "default": "EUR"}}
    schema = {"type": "object", "properties": properties, "required": ["cents"]}
    return agents.FunctionTool("pay", "Pay.", schema, invoke, strict_json_schema=False)


async def test_a_tool_with_its_own_invoker_is_normalised_by_its_schema(proxy, effects):
    async def invoke(ctx, text):
        effects.append(json.loads(text))
        return "paid"

    tools = OncewardTools(proxy, run_id="r", tools={"pay": {}}).wrap([built_by_hand(invoke)])
    bad = [call("pay", cents="many"), Call("pay", "{", "x"), Call("pay", "[]", "y")]
    replies = await play(tools, bad, call("pay", cents="5"), call("pay", cents=5, currency="EUR"))
    assert [each[:6] for each in replies[:3]] == ["Error:"] * 3
    assert replies[3:] == ["paid", f"{REPLAY_NOTE}\npaid"]
    assert (effects, statuses(proxy)) == ([{"cents": 5}], ["succeeded"])


async def test_an_error_behind_someone_elses_wrapper_is_no_success(proxy):
    @function_tool
    def pay(cents: int) -> str:
        raise ConnectionError

    async def logged(ctx, text):
        return await pay.on_invoke_tool(ctx, text)

    tools = OncewardTools(proxy, run_id="r", tools={"pay": {}}).wrap([built_by_hand(logged)])
    assert "error occurred" in (await play(tools, call("pay", cents=5)))[0]
    assert statuses(proxy) == ["in_doubt"]


async def test_an_error_that_a_function_passes_on_from_another_tool_is_no_success(govern, proxy):
    @function_tool
    def wire(cents: int) -> str:
        raise ConnectionError

    async def pay(ctx: agents.tool_context.ToolContext, cents: int) -> str:
        failure = await wire.on_invoke_tool(ctx, ctx.tool_arguments)
        return "paid by card" if cents == 1 else failure

    replies = await play(govern(pay), *(call("pay", cents=cents) for cents in (1, 5, 5)))
    assert "error occurred" in replies[1] and replies[2].startswith("Outcome unknown")
    assert statuses(proxy) == ["succeeded", "in_doubt"]


def test_decorators_in_the_wrong_order_are_an_error(proxy, effects):
    with pytest.raises(TypeError, match="FunctionTool"):
        proxy.tool(key="order")(function_tool(shop(effects)[0]))


def test_a_function_from_below_its_decorator_draws_a_warning(proxy, effects):
    tool = function_tool(charge := shop(effects)[0])
    proxy.tool(key="order")(charge)
    with pytest.warns(UserWarning, match="charge runs ungoverned"):
        OncewardTools(proxy, run_id="r").wrap([tool])


@pytest.mark.parametrize("others", [0, 1])
async def test_a_name_that_no_wrapped_tool_has_draws_a_warning(proxy, effects, others):
    """An MCP server's tools never pass through `wrap`."""
    once = OncewardTools(proxy, run_id="r", tools={"refund": {"key": "order"}})
    with pytest.warns(UserWarning, match="tools names 'refund'.*onceward-mcp"):
        await play(once.wrap(shop(effects)[:others]))


async def test_images_stay_images_in_a_replay(govern):
    def snap() -> agents.ToolOutputImage:
        return agents.ToolOutputImage(file_id="file_1")

    first, again = await play(govern(snap), call("snap"), call("snap"))
    assert first == [{"type": "input_image", "file_id": "file_1"}]
    assert again == [{"type": "input_text", "text": REPLAY_NOTE}, *first]


async def test_a_tool_with_an_output_schema_can_be_replayed_and_refused(govern):
    def pay(order: str, cents: int) -> dict[str, int]:
        return {"paid": cents}

    schema = {"type": "object", "properties": {"paid": {"type": "integer"}}}
    tools = govern(pay, {"key": "order"}, output_json_schema=schema)
    replies = await play(tools, *(call("pay", order="A1", cents=n) for n in (5, 5, 6)))
    assert json.loads(replies[0]) == {"paid": 5}
    assert replies[1].startswith(REPLAY_NOTE) and replies[2].startswith("Refused")


async def test_a_session_and_a_handoff_carry_the_position(proxy, effects):
    tools = OncewardTools(proxy, run_id="r").wrap(shop(effects, proxy))
    session = agents.SQLiteSession("s")
    await play(tools, call("email", "call_0", to="ann"), call("buy", item="tea"), session=session)
    turns = call("email", to="cy"), call("buy", item="tea")
    second = agents.Agent("second", tools=tools, model=agents_model(*turns))
    turns = call("email", "call_0", to="bo"), call("transfer_to_second")
    await Runner.run(agent_of(tools, *turns, handoffs=[second]), "go", session=session)
    await play(tools, call("email", to="di"), call("buy", item="tea"), session=session)
    session.close()
    assert (len(effects), restores(proxy)) == (7, 0)


async def test_an_approval_inside_an_agent_tool_resumed_twice_pays_once(proxy, effects):
    once = OncewardTools(proxy, run_id="r")
    inner_tools = once.wrap([function_tool(shop(effects, proxy)[2], needs_approval=True)])

    def tools(*turns):
        inner = agents.Agent("buyer", tools=inner_tools, model=agents_model(*turns))
        return once.wrap([inner.as_tool("buyer", "Buys.")])

    saved = await paused(tools(call("buy", item="tea")), call("buyer", input="tea"))
    for _ in range(2):
        assert (await resume(tools(), saved)).final_output == "done"
    assert effects == ["buy tea"]
    with pytest.raises(ValueError, match="is an agent"):
        OncewardTools(proxy, tools={"buyer": {}}).wrap(tools())


async def test_wrapping_changes_no_original_and_may_be_repeated(proxy, effects):
    original, hosted = function_tool(shop(effects)[2]), agents.WebSearchTool()
    once = OncewardTools(proxy, run_id="r", tools={"buy": OPTIONS["buy"]})
    twice = once.wrap(once.wrap([original, hosted]))
    assert twice[1] is hosted
    assert await play(twice[:1], call("buy", item="tea")) == ["cup-1"]
    with pytest.warns(UserWarning, match="buy runs ungoverned: the agent has the original"):
        assert await play([original], call("buy", item="tea")) == ["cup-2"]
    assert statuses(proxy) == ["succeeded"]


async def test_nothing_is_kept_of_a_finished_run(proxy, effects):
    once = OncewardTools(proxy, run_id="r")
    await play(once.wrap(shop(effects, proxy)), call("email", to="ann"))
    await asyncio.sleep(0)
    gc.collect()
    assert not once._turns.in_hand


async def test_a_reply_has_data_beside_the_tools_own(govern, proxy, effects):
    tools = govern(shop(effects)[0], {"approval": True}, custom_data_extractor=lambda _: {"a": 1})

    async def data():
        result = await Runner.run(agent_of(tools, call("charge", order="A1", cents=5)), "go")
        return next(e.custom_data for e in result.new_items if e.type == "tool_call_output_item")

    await proxy.aapprove((await data())["onceward"]["request_id"], by="dana")
    sent = await data()
    assert (sent["a"], sent["onceward"]["kind"]) == (1, "sent")
