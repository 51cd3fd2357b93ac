"""Pydantic AI. What its adapter shares with others is in test_turn.py."""

import asyncio
import dataclasses
import threading
from datetime import date

import pydantic
import pytest

from onceward.adapters._shared.wording import REPLAY_NOTE
from tests.adapters.scripted import (
    OPTIONS,
    Onceward,
    call,
    pydantic_model,
    pydantic_replies,
    pydantic_results,
    shop,
    statuses,
)
from tests.adapters.scripted import pydantic_ai as ai


def agent_of(function, settings=None, **more):
    tool = ai.Tool(function, **settings or {})
    return ai.Agent(tools=[tool], output_type=[str, ai.DeferredToolRequests], **more)


@pytest.fixture(params=["decorated", "foreign"])
def govern(request, proxy):
    """Makes an agent with one governed tool, whose run is its conversation."""

    def make(function, settings=None, options=None, **more):
        if request.param == "foreign":
            once = Onceward(proxy, tools={function.__name__: options or {}})
        else:
            once, function = Onceward(proxy), proxy.tool(**options or {})(function)
        return agent_of(function, settings, capabilities=[once], **more)

    return make


async def play(agent, *turns, **more):
    return await agent.run("go", model=pydantic_model(*turns), conversation_id="r", **more)


async def resume(agent, paused, *turns, approve=True):
    saved = ai.ModelMessagesTypeAdapter.validate_json(paused.all_messages_json())
    approvals = {each.tool_call_id: approve for each in paused.output.approvals}
    results = ai.DeferredToolResults(approvals=approvals)
    model = pydantic_model(*turns)
    return await agent.run(message_history=saved, deferred_tool_results=results, model=model)


async def test_a_deferred_approval_resumed_twice_pays_once(govern, proxy, effects):
    async def story(make):
        agent = make(shop(effects)[0], {"requires_approval": True})
        paused = await agent.run("go", model=pydantic_model(call("charge", order="A1", cents=5)))
        assert effects == []
        replies = [pydantic_replies(await resume(agent, paused)) for _ in range(2)]
        return replies, paused.all_messages()[-1].conversation_id

    await story(agent_of)
    assert len(effects) == 2
    effects.clear()
    replies, conversation = await story(govern)
    assert replies == [["receipt-1"], [f"{REPLAY_NOTE}\nreceipt-1"]]
    assert (len(effects), statuses(proxy, conversation)) == (1, ["succeeded"])


async def test_approval_required_is_a_pause_between_equal_purchases(govern, proxy, effects):
    def buy(ctx: ai.RunContext[None], item: str) -> str:
        if ctx.tool_call_id == "second" and not ctx.tool_call_approved:
            raise ai.ApprovalRequired
        effects.append(item)
        return "bought"

    agent = govern(buy, options={"repeat": True})
    paused = await play(
        agent, [call("buy", "first", item="tea"), call("buy", "second", item="tea")]
    )
    assert (len(effects), sorted(statuses(proxy))) == (1, ["succeeded", "unsent"])
    await resume(agent, paused, approve=False)
    assert len(effects) == 1
    for _ in range(2):
        assert (await resume(agent, paused)).output == "done"
        assert (len(effects), statuses(proxy)) == (2, ["succeeded"] * 2)
    with proxy.run("r") as run:
        assert run.actions()[0].request == {"item": "tea"}


async def test_call_deferred_is_a_pause(govern, proxy):
    async def ask(question: str) -> str:
        raise ai.CallDeferred({"queue": "desk"})

    agent = govern(ask)
    paused = await play(agent, call("ask", "c", question="Which?"))
    assert (paused.output.metadata, statuses(proxy)) == ({"c": {"queue": "desk"}}, ["unsent"])
    done = await agent.run(
        message_history=paused.all_messages(),
        deferred_tool_results=ai.DeferredToolResults(calls={"c": "That one."}),
        model=pydantic_model(),
    )
    assert pydantic_replies(done) == ["That one."]


@pytest.mark.parametrize("signal", [ai.ModelRetry, ai.ToolFailed])
async def test_model_retry_is_not_a_pause(govern, proxy, effects, signal):
    def wire(to: str) -> str:
        effects.append(to)
        raise signal("no reply")

    turns = call("wire", to="ann"), call("wire", to="ann")
    await play(agent_of(wire, {"max_retries": 2}), *turns)
    assert len(effects) == 2
    effects.clear()
    first, second = pydantic_results((await play(govern(wire), *turns)).new_messages())
    assert "no reply" in first.content
    assert (second.outcome, second.content[:15]) == ("failed", "Outcome unknown")
    assert (effects, statuses(proxy)) == (["ann"], ["in_doubt"])


async def test_a_tool_may_declare_that_its_model_retry_follows_no_effect(govern, effects):
    def wire(to: str) -> str:
        if "@" not in to:
            raise ai.ModelRetry("give an address")
        effects.append(to)
        return "sent"

    agent = govern(wire, options={"not_sent": ai.ModelRetry})
    await play(agent, call("wire", to="ann"), call("wire", to="ann@example.com"))
    assert effects == ["ann@example.com"]


@pytest.mark.parametrize(
    ("kind", "level"), [("sync", "tool"), ("async", "tool"), ("sync", "agent")]
)
async def test_a_call_that_timed_out_is_not_sent_again(govern, proxy, effects, kind, level):
    async def story(make, **options):
        release = threading.Event()

        def send(to: str) -> str:
            effects.append(to)
            assert release.wait(10)
            return "sent"

        async def asend(to: str) -> str:
            return await asyncio.to_thread(send, to)

        def patient_later(ctx, definition):
            return dataclasses.replace(definition, timeout=60) if ctx.run_step > 1 else definition

        def turns():
            yield call(function.__name__, to="ann")
            release.set()
            yield call(function.__name__, to="ann")

        function = send if kind == "sync" else asend
        settings = {"prepare": patient_later, "timeout": 0.25 if level == "tool" else None}
        agent = make(function, settings, tool_timeout=0.25 if level == "agent" else 60, **options)
        result = await agent.run("go", model=pydantic_model(script=turns()), conversation_id="r")
        return pydantic_replies(result)

    await story(agent_of)
    assert len(effects) == 2
    effects.clear()
    first, second = await story(govern, options={"repeat": True})
    assert "Timed out after 0.25 seconds" in first and second.endswith("sent")
    assert (effects, statuses(proxy)) == (["ann"], ["succeeded"])


async def test_one_capability_covers_every_way_to_give_an_agent_tools(proxy, effects):
    charge, email, buy, _ = shop(effects)
    agent = ai.Agent(
        toolsets=[ai.FunctionToolset([email]).prefixed("crm")],
        capabilities=[Onceward(proxy, tools={"crm_email": {}})],
    )
    agent.tool_plain(proxy.tool(charge))
    for_this_run = [ai.FunctionToolset([proxy.tool(buy)])]
    for _ in range(2):
        turn = [
            call("charge", order="A", cents=5),
            call("crm_email", to="a"),
            call("buy", item="b"),
        ]
        result = await play(agent, turn, toolsets=for_this_run)
    assert all(each.startswith(REPLAY_NOTE) for each in pydantic_replies(result))
    assert len(effects) == 3


WRAPPERS = {
    "plain": lambda toolset: toolset,
    "prefixed": lambda toolset: ai.CombinedToolset([toolset]).prefixed("crm"),
    "renamed": lambda toolset: toolset.renamed({"crm_send": "send"}),
    "dynamic": lambda toolset: lambda ctx: toolset.prefixed("crm"),
}


@pytest.mark.parametrize("how", WRAPPERS)
async def test_a_wrapped_toolset_keeps_its_types_and_its_timeout(proxy, effects, how):
    name, release = "send" if how == "plain" else "crm_send", threading.Event()

    def send(day: date) -> str:
        effects.append(day)
        assert release.wait(10)
        return "sent"

    def turns():
        yield call(name, day="2030-01-02")
        toolset.timeout = None
        release.set()
        yield call(name, day="2030-01-02")

    toolset = ai.FunctionToolset([send], timeout=0.25)
    once = Onceward(proxy, run_id="r", tools={name: {}})
    agent = ai.Agent(toolsets=[WRAPPERS[how](toolset)], capabilities=[once])
    first, second = pydantic_replies(await agent.run("go", model=pydantic_model(script=turns())))
    assert "Timed out" in first and second.endswith("sent")
    assert (effects, statuses(proxy)) == ([date(2030, 1, 2)], ["succeeded"])


@pytest.mark.parametrize("how", WRAPPERS)
async def test_decorators_in_the_wrong_order_draw_a_warning(proxy, how):
    toolset = ai.FunctionToolset()

    @proxy.tool
    @toolset.tool_plain
    def send() -> None: ...

    agent = ai.Agent(toolsets=[WRAPPERS[how](toolset)], capabilities=[Onceward(proxy)])
    with pytest.warns(UserWarning, match="send runs ungoverned"):
        await play(agent, call("send" if how == "plain" else "crm_send"))


async def test_a_tool_with_no_function_is_governed_and_its_error_is_no_success(proxy, effects):
    class Remote(ai.WrapperToolset):
        """Like an MCP toolset, it has only schemas, and raises for an error result."""

        async def call_tool(self, name, tool_args, ctx, tool):
            effects.append(tool_args["order"])
            if tool_args["order"] == "B":
                raise ai.ToolFailed("the server's error")
            return "refunded"

        async def get_tools(self, ctx):
            tools = await super().get_tools(ctx)
            return {
                name: dataclasses.replace(
                    each, tool_def=dataclasses.replace(each.tool_def, kind="function")
                )
                for name, each in tools.items()
            }

    schema = {"type": "object", "properties": {"order": {"type": "string"}}}
    listed = ai.ExternalToolset([ai.ToolDefinition(name="refund", parameters_json_schema=schema)])
    once = Onceward(proxy, tools={"refund": {"key": "order"}})
    agent = ai.Agent(toolsets=[Remote(listed)], capabilities=[once])
    await play(agent, *(call("refund", order=order) for order in "AABB"))
    assert (effects, statuses(proxy)) == (["A", "B"], ["succeeded", "in_doubt"])


async def test_the_schema_is_kept(govern, effects):
    offered = []

    def respond(messages, info):
        offered.append(info.function_tools)
        return ai.ModelResponse([ai.TextPart("done")])

    for make in (agent_of, govern):
        await make(shop(effects)[1]).run("go", model=ai.models.function.FunctionModel(respond))
    assert offered[0] == offered[1] != []


def test_sync_and_streamed_runs_are_one_conversation(govern, effects):
    agent = govern(shop(effects)[2], options=OPTIONS["buy"])

    def model():
        return pydantic_model([call("buy", item="tea"), call("buy", item="tea")])

    async def streamed(history):
        async with agent.run_stream(
            "go", model=model(), conversation_id="r", message_history=history
        ) as result:
            assert await result.get_output() == "done"

    first = agent.run_sync("go", model=model(), conversation_id="r")
    asyncio.get_event_loop().close()
    asyncio.run(streamed([]))
    assert len(effects) == 2
    asyncio.run(streamed(first.all_messages()))
    assert len(effects) == 4


async def test_a_replay_gives_back_content_files_and_metadata(govern):
    image = ai.BinaryContent(b"\x89PNG\xff", media_type="image/png")

    def snap() -> ai.ToolReturn:
        return ai.ToolReturn({"size": 5}, content=["Look:", image], metadata={"lens": 50})

    result = await play(govern(snap), call("snap"), call("snap"))
    first, again = pydantic_results(result.new_messages())
    assert (first.content, first.metadata) == ({"size": 5}, {"lens": 50})
    assert again.content == {"note": REPLAY_NOTE, "result": {"size": 5}}
    assert again.metadata == first.metadata
    shown = [m.parts[-1].content for m in result.new_messages()[2::2]]
    assert [each[-1].data for each in shown] == [image.data] * 2


@pytest.mark.parametrize("data", [{"kind": "tool-return"}, {"kind": "binary"}, [1, None], 2**80])
async def test_plain_data_is_replayed_as_it_was(govern, data):
    def fetch():
        return data

    result = await play(govern(fetch), call("fetch"), call("fetch"))
    first, again = pydantic_results(result.new_messages())
    assert first.content == again.content["result"] == data


async def test_a_file_is_replayed_as_a_file(govern):
    def snap() -> ai.BinaryContent:
        return ai.BinaryContent(b"\x89PNG\xff", media_type="image/png")

    result = await play(govern(snap), call("snap"), call("snap"))
    first, again = pydantic_results(result.new_messages())
    assert (again.content[0], again.files[0].data) == (REPLAY_NOTE, first.content.data)


async def test_a_foreign_tool_that_has_only_a_json_schema(proxy, effects):
    properties = {"cents": {"type": "integer"}, "currency": {"type": "string", "default": "EUR"}}
    schema = {"type": "object", "properties": properties, "required": ["cents"]}
    tool = ai.Tool.from_schema(lambda **given: effects.append(given), "pay", "Pay.", schema)
    agent = ai.Agent(tools=[tool], capabilities=[Onceward(proxy, tools={"pay": {}})])
    turns = call("pay", cents="many"), call("pay", cents="5"), call("pay", cents=5, currency="EUR")
    bad, _, again = pydantic_replies(await play(agent, *turns))
    assert "was not run" in bad and REPLAY_NOTE in again
    assert (effects, statuses(proxy)) == ([{"cents": 5}], ["succeeded"])


async def test_a_foreign_tools_key_names_a_field_that_the_model_sees(proxy, effects):
    class Order(pydantic.BaseModel):
        number: str
        cents: int

    def pay(order: Order) -> None:
        effects.append(order.number)

    agent = agent_of(pay, capabilities=[Onceward(proxy, tools={"pay": {"key": "number"}})])
    await play(agent, *(call("pay", number=n, cents=c) for n, c in (("A", 1), ("A", 2), ("B", 2))))
    assert effects == ["A", "B"]


async def test_conversations_are_separate_runs_unless_the_program_says_otherwise(proxy, effects):
    functions = shop(effects, proxy)
    for run_id, total in ((None, 2), (lambda ctx: ctx.deps, 3)):
        agent = ai.Agent(tools=functions, capabilities=[Onceward(proxy, run_id=run_id)])
        for _ in range(2):
            await agent.run("go", model=pydantic_model(call("email", to="ann")), deps="T7")
        assert len(effects) == total


async def test_a_call_that_needs_approval_is_deferred_until_it_has_that(proxy, effects):
    charge = proxy.once(shop(effects)[0], key="order", approval=True)
    agent = agent_of(charge, capabilities=[Onceward(proxy, on_approval="interrupt")])
    paused = await resume(agent, await play(agent, call("charge", order="A1", cents=5)))
    (waiting,) = paused.output.metadata.values()
    assert effects == []
    assert (await proxy.aapprove(waiting["onceward"]["request_id"], by="dana", send=True)).queued
    await proxy.awork()
    parts = [part for each in (await resume(agent, paused)).new_messages() for part in each.parts]
    assert (parts[0].metadata["onceward"]["kind"], len(effects)) == ("replayed", 1)


async def test_a_reply_beside_a_deferred_call_has_its_data(proxy, effects):
    charge = proxy.once(shop(effects)[0], key="order", approval=lambda cents: cents > 1)
    agent = agent_of(charge, capabilities=[Onceward(proxy, on_approval="interrupt")])
    paused = await play(agent, [call("charge", order=str(n), cents=n) for n in (1, 2)])
    (reply,) = paused.all_messages()[-1].parts
    assert reply.metadata["onceward"]["kind"] == "sent"
