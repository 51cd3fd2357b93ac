"""The Agent Framework middleware: sessions, workflows, approvals, other middleware and replies."""

import asyncio
import datetime
import urllib.error
import warnings

import pydantic
import pytest
from agent_framework import (
    AgentSession,
    CompactionProvider,
    Content,
    FunctionInvocationContext,
    FunctionTool,
    InMemoryCheckpointStorage,
    InMemoryHistoryProvider,
    Message,
    SlidingWindowStrategy,
    ToolResultCompactionStrategy,
    WorkflowBuilder,
    agent_middleware,
    function_middleware,
    tool,
)
from agent_framework.exceptions import UserInputRequiredException

from onceward import Proxy, at_most, budget, http_rejected
from onceward.adapters.agent_framework import OncewardMiddleware
from onceward.testing import CrashTestFailed, crash_test
from tests.adapters import agent_framework_killed
from tests.adapters.counter import KILLS, OPTIONS, bought, kinds, run_until_killed, shop, statuses
from tests.adapters.drivers.agent_framework import (
    ModelDown,
    agent,
    brought_back,
    call,
    replies_in,
    respond,
    saved,
    say,
)

PAY, BUY = call("pay", order="42"), call("buy")
HOLDS = [None, "responses", "thread"]


@pytest.fixture
def session():
    return AgentSession(session_id="r")


@pytest.fixture(params=["decorated", "named in tools"])
def governed(request, proxy, effects):
    """Makes an agent whose shop is governed in one way or the other."""
    foreign = request.param != "decorated"
    functions = shop(effects, None if foreign else proxy)

    def clerk(*others, holds=None, name="clerk", made=lambda each: each, **options):
        ours = OncewardMiddleware(proxy, tools=OPTIONS if foreign else None, **options)
        return agent(map(made, functions), ours, *others, holds=holds, name=name)

    return clerk


def send(text):
    return call("send", text=text)


def chain(storage, *agents):
    builder = WorkflowBuilder(
        name="flow", start_executor=agents[0], checkpoint_storage=storage, output_from="all"
    )
    return (builder.add_chain(agents) if agents[1:] else builder).build()


@pytest.mark.parametrize("holds", HOLDS)
async def test_a_resumed_workflow_acts_twice_bare_and_once_governed(holds, governed, effects):
    async def story(make):
        storage, first, second = InMemoryCheckpointStorage(), make(), make()
        first.client.steps[:] = [PAY, BUY, send("hi"), ModelDown()]
        with pytest.raises(ModelDown):
            await chain(storage, first).run("Go.")
        latest = await storage.get_latest(workflow_name="flow")
        second.client.steps[:] = [PAY, BUY, send("hi")]
        result = await chain(storage, second).run(checkpoint_id=latest.checkpoint_id)
        return replies_in(result.get_outputs()[-1])

    bare = []
    await story(lambda: agent(shop(bare), holds=holds))
    assert kinds(await story(lambda: governed(holds=holds))) == ["Already done"] * 3
    assert (len(bare), len(effects)) == (6, 3)


@pytest.mark.parametrize("run_id", [None, "order-7"])
async def test_a_workflows_agents_lose_nothing_from_any_checkpoint(run_id, governed, effects):
    storage = InMemoryCheckpointStorage()

    def flow():
        team = [governed(name=name, run_id=run_id) for name in ("first", "second")]
        for each in team:
            each.client.steps[:] = [BUY, send(each.name)]
        return chain(storage, *team)

    await flow().run("Go.")
    assert effects == [("buy",), ("send", "first"), ("buy",), ("send", "second")]
    for checkpoint in await storage.list_checkpoints(workflow_name="flow"):
        await flow().run(checkpoint_id=checkpoint.checkpoint_id)
    assert len(effects) == 4


@pytest.mark.parametrize("in_one_run", [False, True])
async def test_agents_side_by_side_lose_nothing_and_repeat_nothing(in_one_run, governed, effects):
    storage = InMemoryCheckpointStorage()
    options = {"run_id": "r", "turn": lambda context: context.agent.name} if in_one_run else {}

    def flow():
        first, *team = [governed(name=name, **options) for name in ("first", "left", "right")]
        for each in team:
            each.client.steps[:] = [send(each.name), BUY, BUY, send(f"{each.name} again")]
        builder = WorkflowBuilder(
            name="flow", start_executor=first, checkpoint_storage=storage, output_from="all"
        )
        return builder.add_fan_out_edges(first, team).build()

    await flow().run("Go.")
    assert len(effects) == 8
    for checkpoint in await storage.list_checkpoints(workflow_name="flow"):
        await flow().run(checkpoint_id=checkpoint.checkpoint_id)
    assert len(effects) == 8


@pytest.mark.parametrize("holds", HOLDS)
async def test_a_restored_session_keeps_what_came_before_it(holds, governed, session):
    clerk = governed(holds=holds)
    await say(clerk, session, BUY)
    earlier = saved(session)
    await say(clerk, session, BUY)
    replayed, new = await say(clerk, brought_back(earlier), BUY, BUY)
    assert replayed.startswith("Already done") and replayed.endswith("receipt 2")
    assert new == "receipt 3"


WINDOW = SlidingWindowStrategy(keep_last_groups=1)
COMPACTIONS = {
    "each request": {"compaction_strategy": WINDOW},
    "before a run": {"before_strategy": WINDOW},
    "after a run": {"after_strategy": ToolResultCompactionStrategy(keep_last_tool_call_groups=0)},
}


@pytest.mark.parametrize("stored_each_time", [False, True])
@pytest.mark.parametrize("when", COMPACTIONS)
async def test_compaction_loses_no_call(when, stored_each_time, proxy, effects, session):
    options = COMPACTIONS[when]
    if when != "each request":
        options = {"context_providers": [InMemoryHistoryProvider(), CompactionProvider(**options)]}
    *_, sends, buy = shop(effects, proxy)
    clerk = agent(
        [needs_approval(sends), buy],
        OncewardMiddleware(proxy),
        require_per_service_call_history_persistence=stored_each_time,
        **options,
    )

    async def serve(session, text):
        asked = await respond(clerk, session, BUY, BUY, send(text), text=text)
        await say(clerk, session, BUY, text=approval_of(asked))
        return len(effects)

    assert await serve(session, "one") == 4
    earlier = saved(session)
    assert await serve(session, "two") == 8
    assert await serve(brought_back(earlier), "two") == 8


async def test_a_run_that_is_retried_after_a_failure_repeats_nothing(governed, effects, session):
    @agent_middleware
    async def retry(context, call_next):
        try:
            await call_next()
        except ModelDown:
            await call_next()

    for place in 0, 1:
        clerk = governed()
        clerk.middleware.insert(place, retry)
        assert kinds(await say(clerk, session, BUY, ModelDown(), BUY)) == ["Already done"]
    assert len(effects) == 2


async def test_an_insistent_model_is_refused_until_the_user_speaks(governed, effects, session):
    clerk, start = governed(), saved(session)
    await say(clerk, session, send("Hello"))
    session = brought_back(start)
    assert kinds(await say(clerk, session, *[send("Hi")] * 3)) == ["Refused"] * 3
    assert kinds(await say(clerk, session, send("Hi"), text="Yes, send it.")) == ["ran"]
    assert effects == [("send", "Hello"), ("send", "Hi")]


@pytest.mark.parametrize("stream", [False, True])
async def test_open_close_reopen_runs_all_three_but_no_double(stream, governed, effects, session):
    opening, closing = (call("set_status", ticket=1, status=each) for each in ("open", "closed"))
    replies = await say(governed(), session, opening, [closing, closing], opening, stream=stream)
    assert sorted(kinds(replies)) == ["Already done", "ran", "ran", "ran"]
    assert [each[2] for each in effects] == ["open", "closed", "open"]


async def test_equal_calls_each_count_when_the_model_reuses_one_id(governed, effects, session):
    clerk, buy, start = governed(), call("buy", "always-the-same"), saved(session)
    await say(clerk, session, buy, buy)
    await say(clerk, session, buy)
    assert len(effects) == 3
    replies = await say(clerk, brought_back(start), *[buy] * 4)
    assert kinds(replies) == ["Already done"] * 3 + ["ran"]


async def test_errors_reach_the_model(governed, effects, session):
    clerk, replies = governed(), []
    for step in [
        *(call("pay", order=each) for each in ("offline", "declined", "slow", "slow")),
        call("pay", order="42", cents=-1),
        call("pay", order="42", cents="many"),
        call("pay", order="42", cents="100"),
        PAY,
    ]:
        replies += await say(clerk, session, step)
    expected = "Not sent, Failed, Error, Outcome unknown, Error, Error, ran, Already done"
    assert ", ".join(kinds(replies)) == expected and len(effects) == 2


async def test_with_no_session_a_governed_call_is_refused(governed, effects, caplog):
    (reply,) = await say(governed(), None, PAY)
    assert reply.startswith("Refused") and not effects
    assert "no run to record it in" in caplog.text


async def test_a_program_that_keeps_the_messages_needs_no_session(governed, effects):
    clerk, asked = governed(run_id="r"), [Message("user", ["A coffee."])]
    answered = (await respond(clerk, None, BUY, text=asked)).messages
    assert kinds(await say(clerk, None, BUY, text=[*asked, *answered, *asked])) == ["ran"]
    assert kinds(await say(clerk, None, BUY, text=asked)) == ["Already done"]


async def test_a_named_turn_tells_a_new_request_from_a_retry(governed, effects):
    clerk = governed(run_id="desk", turn=lambda context: context.messages[-1].text)
    for event in "first", "second", "second":
        await say(clerk, None, BUY, text=event)
    assert len(effects) == 2


async def test_an_enclosing_run_wins_and_its_policy_holds(governed, proxy, session):
    clerk = governed()
    async with proxy.run("outer", policy=[at_most(1, "buy")]):
        assert kinds(await say(clerk, session, BUY, BUY)) == ["ran", "Refused"]


async def test_an_agent_and_its_run_may_both_have_the_middleware(governed, effects, session):
    replies = await say(governed(), session, PAY, BUY, BUY, PAY, middleware=governed().middleware)
    assert kinds(replies) == ["ran", "ran", "ran", "Already done"] and len(effects) == 3


async def test_one_agent_serves_many_sessions_at_once(governed, effects):
    clerk = governed()
    clerk.client.steps[:] = [PAY] * 5
    await asyncio.gather(*(clerk.run("Pay.", session=clerk.create_session()) for _ in range(5)))
    assert len(effects) == 5


async def test_keys_budgets_and_approvals_reach_across_sessions(proxy, effects):
    @proxy.tool(key="order", shared=True, approval=lambda order, cents: cents > 500)
    def refund(order: str, cents: int) -> str:
        effects.append(order)
        return "refunded"

    def user(context):
        return context.session.session_id[:3]

    policy = [budget(1000, "cents", refund, shared=True)]
    clerk = agent([refund], OncewardMiddleware(proxy, scope=user, policy=policy))
    first, second, other = (AgentSession(session_id=each) for each in ("ann1", "ann2", "bob1"))
    large, small = call("refund", order="a", cents=800), call("refund", order="b", cents=300)
    assert kinds(await say(clerk, first, large)) == ["Refused"]
    (waiting,) = proxy.approvals()
    proxy.approve(waiting.request_id, by="manager")
    assert kinds(await say(clerk, first, large)) == ["ran"]
    assert kinds(await say(clerk, second, large, small)) == ["Already done", "Refused"]
    assert kinds(await say(clerk, other, small)) == ["ran"]
    assert effects == ["a", "b"]


def approval_of(response, approved=True):
    answers = [
        each.to_function_approval_response(approved) for each in response.user_input_requests
    ]
    assert answers
    return Message("user", answers)


def needs_approval(function):
    return tool(function, approval_mode="always_require")


@pytest.mark.parametrize("holds", HOLDS)
@pytest.mark.parametrize("step", [PAY, BUY, send("hi")], ids=lambda step: step[0])
async def test_an_approval_resumed_twice_acts_once(step, holds, governed, effects):
    async def story(clerk):
        session = AgentSession(session_id="r")
        declined = approval_of(await respond(clerk, session, step), False)
        await say(clerk, session, text=declined)
        approval, paused = approval_of(await respond(clerk, session, step)), saved(session)
        return [(await say(clerk, brought_back(paused), text=approval))[0] for _ in range(2)]

    bare = []
    await story(agent(map(needs_approval, shop(bare)), holds=holds))
    assert kinds(await story(governed(made=needs_approval, holds=holds))) == ["ran", "Already done"]
    assert (len(bare), len(effects)) == (2, 1)


@pytest.mark.parametrize("holds", HOLDS)
@pytest.mark.parametrize("stream", [False, True])
async def test_each_approved_call_counts(stream, holds, governed, effects, session):
    clerk = governed(made=needs_approval, holds=holds)
    for text in "abc":
        asked = await respond(clerk, session, [BUY, BUY, send(text)], text=text, stream=stream)
        asked = await respond(clerk, session, BUY, text=approval_of(asked), stream=stream)
        await respond(clerk, session, text=approval_of(asked), stream=stream)
    assert sorted(effects) == [("buy",)] * 9 + [("send", text) for text in "abc"]


async def test_a_workflows_approval_resumed_twice_acts_once(governed, effects):
    storage, clerk = InMemoryCheckpointStorage(), governed(made=needs_approval)
    clerk.client.steps[:] = [BUY]
    (asked,) = (await chain(storage, clerk).run("Go.")).get_request_info_events()
    paused = await storage.get_latest(workflow_name="flow")
    for _ in range(2):
        answers = {asked.request_id: asked.data.to_function_approval_response(True)}
        await chain(storage, clerk).run(checkpoint_id=paused.checkpoint_id, responses=answers)
        assert len(effects) == 1


@pytest.fixture(params=["decorated", "named in tools"])
def only(request, proxy):
    """Makes an agent with one governed function."""

    def clerk(function, *others, made=lambda each: each, **options):
        if request.param == "decorated":
            return agent(
                [made(proxy.tool(**options)(function))], OncewardMiddleware(proxy), *others
            )
        ours = OncewardMiddleware(proxy, tools={function.__name__: options})
        return agent([made(function)], ours, *others)

    return clerk


async def test_a_tool_that_asks_for_input_is_not_done_yet(only, proxy, effects, session):
    def pay(order: str, context: FunctionInvocationContext) -> str:
        if not context.session.state.get("signed in"):
            link = Content.from_oauth_consent_request("http://127.0.0.1/consent")
            raise UserInputRequiredException(contents=[link])
        effects.append(order)
        return "paid"

    clerk = only(pay, key="order")
    assert (await respond(clerk, session, PAY)).user_input_requests
    assert statuses(proxy, "r") == ["unsent"]
    session.state["signed in"] = True
    assert kinds(await say(clerk, session, PAY, PAY)) == ["ran", "Already done"]


async def test_an_error_result_is_never_a_success(only, proxy, session):
    def pay(order: str):
        return {"retry": True} if order == "busy" else Content.from_error(message="no funds")

    clerk = only(pay, key="order", not_sent_result=lambda result: result == {"retry": True})
    replies = await say(clerk, session, call("pay", order="busy"), PAY, PAY)
    assert replies[0] == '{"retry": true}' and replies[2].startswith("Failed: no funds")
    assert statuses(proxy, "r") == ["unsent", "failed"]


async def test_a_replay_keeps_pictures(proxy, effects, session):
    def draw(day: datetime.date) -> list[Content]:
        effects.append(day)
        return [Content.from_text("A chart."), Content.from_data(b"PNG", "image/png")]

    step = call("draw", day="2024-05-01")
    clerk = agent([draw], OncewardMiddleware(proxy, tools={"draw": {}}))
    response = await respond(clerk, session, step, step)
    first, again = (each.contents[0].items for each in response.messages if each.role == "tool")
    assert again[0].text.startswith("Already done") and again[1:] == first and len(effects) == 1


async def test_an_ignored_field_may_be_left_out(proxy, effects, session):
    class Payment(pydantic.BaseModel):
        order: str
        attempt: str = pydantic.Field(default_factory=str)

    def pay(payment: Payment) -> None:
        effects.append(payment)

    options = {"key": "payment.order", "ignore": "payment.attempt"}
    clerk = agent([pay], OncewardMiddleware(proxy, tools={"pay": options}))
    steps = (call("pay", payment={"order": "42", **each}) for each in ({}, {"attempt": "2"}))
    assert kinds(await say(clerk, session, *steps)) == ["ran", "Already done"]


async def test_a_result_parser_that_fails_leaves_the_effect_done(only, proxy, effects, session):
    pay, *_ = shop(effects)
    clerk = only(pay, key="order", made=lambda each: tool(each, result_parser=int))
    assert kinds(await say(clerk, session, PAY, PAY))[0] == "Error"
    assert statuses(proxy, "r") == ["succeeded"] and len(effects) == 1


async def test_a_tool_that_the_framework_will_not_run_is_in_no_doubt(only, proxy, effects, session):
    pay, *_ = shop(effects)
    clerk = only(pay, key="order", made=lambda each: tool(each, max_invocations=1))
    assert kinds(await say(clerk, session, PAY, call("pay", order="43"))) == ["ran", "Error"]
    assert "in_doubt" not in statuses(proxy, "r")


async def test_a_tool_with_only_a_schema_has_its_spellings_mended(proxy, effects, session):
    properties = {"order": {"type": "integer"}, "cents": {"type": "integer", "default": 1}}
    remote = FunctionTool(
        name="pay",
        func=lambda **arguments: effects.append(arguments),
        input_model={"type": "object", "properties": properties},
    )
    clerk = agent([remote], OncewardMiddleware(proxy, tools={"pay": {"key": "order"}}))
    steps = call("pay", order=42), call("pay", order="42", cents=1), call("pay", order=42, cents=2)
    assert kinds(await say(clerk, session, *steps)) == ["ran", "Already done", "Refused"]
    await say(
        agent([remote]), session, steps[0]
    )  # It is unchanged for an agent with no middleware.
    assert len(effects) == 2


@pytest.mark.parametrize("place", [0, 1])
async def test_other_middleware_still_guards_changes_and_retries(place, governed, effects, session):
    @function_middleware
    async def guard(context, call_next):
        context.arguments["order"] = context.arguments["order"].lstrip("#")
        if context.arguments["order"] == "stolen":
            context.result = "Error: forbidden"
            return
        try:
            await call_next()
        except TimeoutError:
            await call_next()

    clerk = governed()
    clerk.middleware.insert(place, guard)
    steps = (call("pay", order=each) for each in ("stolen", "#42", "42", "slow"))
    replies = await say(clerk, session, *steps)
    assert kinds(replies) == ["Error", "ran", "Already done", "Outcome unknown"]
    assert effects == [("pay", "42", 100), ("pay", "slow", 100)]


@pytest.mark.parametrize("holds", HOLDS)
@pytest.mark.parametrize("shares", [False, True])
async def test_an_agent_inside_a_tool_is_in_the_outer_run(shares, holds, proxy, effects, session):
    tools, ours = shop(effects, proxy), OncewardMiddleware(proxy)
    inner = agent(tools, ours, name="inner", holds=holds)
    outer = agent([inner.as_tool(propagate_session=shares), *tools], ours, holds=holds)

    async def delegate(session, text):
        inner.client.steps[:] = [BUY, BUY, send(text)]
        await say(outer, session, call("inner", task="Go."), BUY, text=text)
        return len(effects)

    assert await delegate(session, "one") == 4
    earlier = saved(session)
    assert await delegate(session, "two") == 8
    assert await delegate(brought_back(earlier), "two") == 8


async def test_slips_in_the_options_are_not_passed_over_in_silence(proxy, effects, session):
    pay, *_ = shop(effects)
    with pytest.warns(UserWarning, match="'pya'.*did you mean 'pay'"):
        await say(agent([pay], OncewardMiddleware(proxy, tools={"pya": {}})), session, PAY)
    with pytest.raises(ValueError, match="key names 'ordr'"):
        await say(agent([pay], OncewardMiddleware(proxy, tools={"pay": {"key": "ordr"}})), session)
    with pytest.raises(TypeError, match="expected a Proxy"):
        OncewardMiddleware("agent.db")


async def test_decorators_in_the_wrong_order_draw_a_warning(proxy, effects, session):
    pay, cancel, *_ = shop(effects)
    ours, early = OncewardMiddleware(proxy), tool(pay)
    proxy.tool(pay)
    with pytest.warns(UserWarning, match="pay runs ungoverned"):
        await say(agent([early], ours), session, PAY)
    with pytest.raises(TypeError, match="nearest the function"):
        proxy.tool(needs_approval(cancel))
    with warnings.catch_warnings(action="error", category=UserWarning):
        await say(agent([tool(proxy.tool(shop(effects)[-1]))], ours), session, BUY)


def test_the_crash_kit_passes_an_agent_and_finds_a_forgotten_decorator(proxy, effects):
    pay, *_, buy = shop(effects, proxy)

    def life(*tools):
        clerk = agent(tools, OncewardMiddleware(proxy))
        return lambda: say(clerk, AgentSession(session_id="r"), PAY, BUY)

    assert (
        crash_test(life(pay, buy), effects, reset=effects.clear)["after-tool:buy#1"] == "finished"
    )
    with pytest.raises(CrashTestFailed, match=r"just run buy\. Is it missing its @proxy"):
        crash_test(life(pay, shop(effects)[-1]), effects, reset=effects.clear)


async def test_a_workflow_is_resumed_after_a_real_kill(tmp_path):
    run_until_killed(agent_framework_killed, tmp_path)
    for case, effects, reply in KILLS:
        async with Proxy(tmp_path / f"{case}.db") as proxy:
            flow, storage = agent_framework_killed.build(tmp_path, case, proxy)
            latest = await storage.get_latest(workflow_name="flow")
            (response,) = (await flow.run(checkpoint_id=latest.checkpoint_id)).get_outputs()
        assert (bought(tmp_path, case), kinds(replies_in(response))) == (effects, [reply])


async def test_the_framework_hides_no_rejected_request(proxy, effects):
    def pay() -> str:
        effects.append("try")
        raise urllib.error.HTTPError("/pay", 429, "Too Many Requests", {}, None)

    tools = {"pay": {"not_sent": http_rejected}}
    clerk = agent([pay], OncewardMiddleware(proxy, run_id="r", tools=tools))
    await say(clerk, None, call("pay"), call("pay"))
    assert len(effects) == 2


async def test_a_reply_has_data_for_programs(proxy, session):
    @proxy.once(key="order", approval=True)
    def pay(order: str) -> str:
        return "paid"

    async def data():
        response = await respond(clerk, session, PAY)
        (reply,) = [c for m in response.messages for c in m.contents if c.type == "function_result"]
        return reply.items[0].additional_properties.get("onceward", {})

    clerk = agent([pay], OncewardMiddleware(proxy))
    await proxy.aapprove((await data())["request_id"], by="dana")
    assert [(await data()).get("kind") for _ in range(2)] == [None, "replayed"]


@pytest.mark.parametrize("holds", HOLDS)
@pytest.mark.parametrize("status", ["succeeded", "failed"])
async def test_a_run_pauses_for_an_approval_and_a_worker_reads_errors(
    proxy, effects, session, status, holds
):
    @proxy.once(key="order", approval=True)
    def pay(order: str):
        effects.append(order)
        return "paid" if status == "succeeded" else Content.from_error(message="declined")

    clerk, heard = agent([pay], OncewardMiddleware(proxy, on_approval="interrupt"), holds=holds), []
    asked = await respond(clerk, session, PAY)
    asked = await respond(clerk, session, text=approval_of(asked))  # That approves nothing.
    (request,) = asked.user_input_requests
    data = request.additional_properties["onceward"]
    await proxy.aapprove(data["request_id"], by="dana", send=True)
    await proxy.awork(heard.append)
    (reply,) = await say(clerk, session, text=approval_of(asked))
    assert ("paid" if status == "succeeded" else "declined") in reply
    assert ([each.status for each in heard], effects) == ([status], ["42"])
