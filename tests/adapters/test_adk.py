"""The ADK plugin: sessions, rewinds, resumed invocations, pauses, callbacks and replies."""

import asyncio
import copy
import warnings

import pydantic
import pytest
from google.adk.agents import RunConfig
from google.adk.agents.run_config import ToolThreadPoolConfig
from google.adk.plugins import BasePlugin
from google.adk.sessions import InMemorySessionService
from google.adk.tools import BaseTool, FunctionTool, LongRunningFunctionTool, ToolContext
from google.adk.tools.base_toolset import BaseToolset
from google.genai import types

from onceward import Proxy, at_most, budget
from onceward.adapters.adk import OncewardPlugin
from onceward.testing import CrashTestFailed, crash_test
from tests.adapters import adk_killed
from tests.adapters.counter import KILLS, OPTIONS, bought, kinds, run_until_killed, shop, statuses
from tests.adapters.drivers.adk import Chat, agent, call, content

RUN = "shop/ann/s"
PAY = call("pay", order="42")

pytestmark = pytest.mark.filterwarnings(r"ignore:\[EXPERIMENTAL\]")


@pytest.fixture(params=["decorated", "named in tools"])
def governed(request, proxy, effects):
    """Makes a chat whose shop is governed in one way or the other."""
    foreign = request.param != "decorated"
    tools = shop(effects, None if foreign else proxy)

    def chat(plugin=None, **options):
        made = OncewardPlugin(proxy, tools=OPTIONS if foreign else None, **plugin or {})
        return Chat(agent(tools), made, **options)

    return chat


async def test_a_rewind_pays_twice_bare_and_once_governed(governed, effects):
    async def story(chat):
        await chat.say(PAY)
        await chat.rewind()
        return await chat.say(PAY)

    bare = []
    await story(Chat(agent(shop(bare))))
    (reply,) = await story(governed())
    assert (len(bare), len(effects)) == (2, 1)
    assert reply["result"] == "receipt 1" and reply["onceward"].startswith("Already done")


@pytest.mark.parametrize(
    "made", [PAY, call("buy"), call("send", text="hi")], ids=["pay", "buy", "send"]
)
async def test_a_resumed_invocation_acts_twice_bare_and_once_governed(made, governed, effects):
    async def story(chat):
        stored = []

        async def before_the_response_is_stored(**_):
            stored.append(await chat.session())

        chat.root.after_tool_callback = before_the_response_is_stored
        await chat.say(made)
        chat.restore(stored[0])
        return await chat.resume()

    bare = []
    await story(Chat(agent(shop(bare)), resumable=True))
    assert kinds(await story(governed(resumable=True))) == ["Already done"]
    assert (len(bare), len(effects)) == (2, 1)


async def test_a_call_whose_response_was_never_stored_is_lost_to_the_next_request(governed):
    chat = governed()
    await chat.say(call("buy"))
    session = await chat.session()
    del session.events[2:]
    chat.restore(session)
    assert kinds(await chat.say(call("buy"), call("buy"), text="Well?")) == ["Already done", "ran"]


async def test_a_rewind_keeps_what_came_before_it(governed, effects):
    chat = governed()
    await chat.say(call("buy"))
    await chat.say(call("buy"))
    await chat.rewind()
    replies = await chat.say(call("buy"), call("buy"))
    assert [each["result"] for each in replies] == ["receipt 2", "receipt 3"]


async def test_an_insistent_model_is_refused_until_the_user_speaks(governed, effects):
    chat = governed()
    await chat.say(call("send", text="Hello"))
    await chat.rewind()
    assert kinds(await chat.say(*[call("send", text="Hi")] * 3)) == ["Refused"] * 3
    assert kinds(await chat.say(call("send", text="Hi"), text="Yes, send it.")) == ["ran"]
    assert effects == [("send", "Hello"), ("send", "Hi")]


async def test_open_close_reopen_runs_all_three_but_no_double(governed, effects):
    steps = [
        call("set_status", ticket=1, status=each) for each in ("open", "closed", "open", "open")
    ]
    assert kinds(await governed().say(*steps)) == ["ran", "ran", "ran", "Already done"]
    assert [each[2] for each in effects] == ["open", "closed", "open"]


async def test_an_undone_payment_can_be_made_again(governed, effects):
    await governed().say(PAY, call("cancel", order="42"), PAY)
    assert [each[0] for each in effects] == ["pay", "cancel", "pay"]


async def test_one_session_id_under_other_users_and_apps_is_another_run(governed, effects):
    sessions = InMemorySessionService()
    for app, user, id in [
        ("shop", "ann", "s"),
        ("shop", "bob", "s"),
        ("bank", "ann", "s"),
        ("shop", "ann/x", "s"),
        ("shop", "ann", "x/s"),
    ]:
        assert kinds(await governed(sessions=sessions, app=app, user=user, id=id).say(PAY)) == [
            "ran"
        ]
    assert len(effects) == 5


@pytest.mark.parametrize("id", [None, "always-the-same"])
async def test_equal_calls_each_count_whatever_their_ids(id, governed, effects):
    chat, buy = governed(), call("buy", id)
    await chat.say([buy, buy], buy, buy)
    assert len(effects) == 4
    await chat.rewind()
    assert kinds(await chat.say([buy, buy], buy, buy, buy)) == ["Already done"] * 4 + ["ran"]


async def test_sync_tools_on_a_thread_pool_are_governed(governed, effects):
    config = RunConfig(tool_thread_pool_config=ToolThreadPoolConfig())
    closing = call("set_status", ticket=1, status="closed")
    replies = await governed().say([closing, closing], run_config=config)
    assert sorted(kinds(replies)) == ["Already done", "ran"] and len(effects) == 1


async def test_errors_reach_the_model_or_the_apps_own_handler(governed, effects):
    chat, handled = governed(), []

    def on_error(tool, args, tool_context, error):
        handled.append(type(error))
        return {"error": "Error: handled"}

    chat.root.on_tool_error_callback = on_error
    orders = ["offline", "declined", "slow", "slow"]
    steps = [call("pay", order=each) for each in orders] + [call("pay", order="42", cents=-1), PAY]
    replies = kinds(await chat.say(*steps))
    assert replies == ["Not sent", "Failed", "Error", "Outcome unknown", "Error", "ran"]
    assert handled == [TimeoutError, ValueError] and len(effects) == 2


async def test_a_named_turn_tells_a_new_request_from_a_retry(governed, effects):
    options = {"run_id": "desk", "turn": lambda context: context.session.id}
    for event in "first", "second", "second":
        await governed(options, id=event).say(call("buy"))
    assert len(effects) == 2


async def test_an_enclosing_run_wins_and_its_policy_holds(governed, proxy, effects):
    chat = governed()
    async with proxy.run("outer", policy=[at_most(1, "buy")]):
        assert kinds(await chat.say(call("buy"), call("buy"))) == ["ran", "Refused"]


async def test_keys_budgets_and_approvals_reach_across_a_users_sessions(proxy, effects):
    @proxy.tool(key="order", shared=True, approval=lambda order, cents: cents > 500)
    def refund(order: str, cents: int) -> str:
        effects.append(order)
        return "refunded"

    policy = [budget(1000, "cents", refund, shared=True)]
    plugin = OncewardPlugin(proxy, scope=lambda context: context.user_id, policy=policy)
    first, second = (Chat(agent([refund]), plugin, id=id) for id in "12")
    large = call("refund", order="a", cents=800)
    assert kinds(await first.say(large)) == ["Refused"]
    (waiting,) = proxy.approvals()
    proxy.approve(waiting.request_id, by="manager")
    assert kinds(await first.say(large)) == ["ran"]
    small = call("refund", order="b", cents=300)
    assert kinds(await second.say(large, small)) == ["Already done", "Refused"]
    assert kinds(await Chat(agent([refund]), plugin, user="bob").say(small)) == ["ran"]
    assert effects == ["a", "b"]


@pytest.mark.parametrize("place", [0, 1])
async def test_other_plugins_and_callbacks_still_guard_and_change_calls(place, governed, effects):
    class Guard(BasePlugin):
        async def before_tool_callback(self, *, tool, tool_args, tool_context):
            return {"error": "Error: forbidden"} if tool_args["order"] == "stolen" else None

    def normalise(tool, args, tool_context):
        args["order"] = args["order"].lstrip("#")
        return {"error": "Error: closed"} if args["order"] == "late" else None

    chat, after = governed(), []
    chat.runner.plugin_manager.plugins.insert(place, Guard("guard"))
    chat.root.before_tool_callback = normalise
    chat.root.after_tool_callback = lambda tool, args, tool_context, tool_response: after.append(1)
    replies = await chat.say(*(call("pay", order=each) for each in ("stolen", "late", "#42", "42")))
    assert kinds(replies) == ["Error", "Error", "ran", "Already done"]
    assert effects == [("pay", "42", 100)] and len(after) == 4


async def test_a_tool_is_unchanged_for_an_app_without_the_plugin(proxy, effects):
    tool = FunctionTool(shop(effects)[0])
    await Chat(agent([tool]), OncewardPlugin(proxy, tools={"pay": {"key": "order"}})).say(PAY, PAY)
    await Chat(agent([tool]), id="other").say(PAY)
    await Chat(agent([copy.deepcopy(tool)]), id="third").say(PAY)
    assert len(effects) == 3


@pytest.mark.parametrize("resumable", [False, True])
async def test_a_confirmation_given_twice_pays_once(resumable, proxy, effects):
    async def story(pay, *plugins):
        tool = FunctionTool(pay, require_confirmation=True)
        chat = Chat(agent([tool]), *plugins, resumable=resumable)
        await chat.say(PAY)
        await chat.confirm(False)
        await chat.say(PAY)
        session = await chat.session()
        await chat.confirm()
        chat.restore(session)
        return await chat.confirm()

    bare = []
    await story(shop(bare)[0])
    assert kinds(await story(shop(effects, proxy)[0], OncewardPlugin(proxy))) == ["Already done"]
    assert (len(bare), len(effects)) == (2, 1)


@pytest.mark.parametrize("foreign", [False, True])
async def test_a_tool_that_asks_for_confirmation_itself_is_not_done_yet(foreign, proxy, effects):
    def pay(order: str, context: ToolContext) -> dict:
        if not context.tool_confirmation:
            context.request_confirmation(hint="Pay?")
            return {"status": "waiting"}
        effects.append(order)
        return {"status": "paid"}

    plugin = OncewardPlugin(proxy, tools={"pay": {"key": "order"}} if foreign else None)
    chat = Chat(agent([pay if foreign else proxy.tool(key="order")(pay)]), plugin)
    await chat.say(PAY)
    assert statuses(proxy, RUN) == ["unsent"]
    assert await chat.confirm() == [{"status": "paid"}]
    assert kinds(await chat.say(PAY)) == ["Already done"] and effects == ["42"]


async def test_what_a_plain_tool_sends_after_asking_is_not_taken_for_the_pause(proxy, effects):
    pay, *_ = shop(effects, proxy)

    async def checkout(tool_context) -> str:
        if not tool_context.tool_confirmation:
            tool_context.request_confirmation(hint="Ship it too?")
        return await pay("42")

    chat = Chat(agent([checkout]), OncewardPlugin(proxy))
    await chat.say(call("checkout"))
    await chat.confirm()
    assert len(effects) == 1


async def test_a_confirmation_that_comes_after_other_turns_loses_nothing(proxy, effects):
    *_, send, buy = shop(effects, proxy)
    chat = Chat(agent([FunctionTool(send, require_confirmation=True), buy]), OncewardPlugin(proxy))
    await chat.say(call("send", text="one"))
    await chat.say(call("buy"), text="A coffee first.")
    await chat.confirm()
    assert kinds(await chat.say(call("buy"), text="Another.")) == ["ran"]
    await chat.say(call("send", text="two"))
    assert kinds(await chat.confirm()) == ["ran"]
    assert effects == [("buy",), ("send", "one"), ("buy",), ("send", "two")]


async def test_a_long_running_tool_starts_its_job_once(proxy, effects):
    @proxy.tool(repeat="auto")
    def export(table: str) -> None:
        effects.append(table)

    chat = Chat(agent([LongRunningFunctionTool(export)]), OncewardPlugin(proxy))
    assert await chat.say(call("export", table="a")) == []
    await chat.rewind()
    assert await chat.say(call("export", table="a"), "It is exported.") == []
    assert chat.root.model.steps == ["It is exported."]  # The replay waits, as the first call did.
    assert await chat.say(call("export", "job", table="b")) == []
    done = types.FunctionResponse(id="job", name="export", response={"rows": 3})
    chat.root.model.steps[:] = [call("export", table="c")]
    await chat.run(new_message=content("user", types.Part(function_response=done)))
    assert effects == ["a", "b", "c"]


async def test_the_response_that_adk_makes_up_for_an_aborted_call_is_no_reply(proxy, effects):
    abort = asyncio.Event()

    class Aborts(BasePlugin):
        async def after_tool_callback(self, **_):
            if not abort.is_set():
                abort.set()
                await asyncio.sleep(5)

    chat = Chat(agent(shop(effects, proxy)), OncewardPlugin(proxy), Aborts("aborts"))
    await chat.say(call("buy"), abort_signal=abort)
    assert any(each.get_function_responses() for each in (await chat.session()).events)
    assert kinds(await chat.say(call("buy"))) == ["Already done"]


async def test_state_set_around_a_governed_function_comes_back_after_a_rewind(proxy, effects):
    pay, *_ = shop(effects, proxy)

    async def checkout(order: str, tool_context: ToolContext) -> str:
        tool_context.state["receipt"] = await pay(order)
        return "ordered"

    chat = Chat(agent([checkout]), OncewardPlugin(proxy))
    await chat.say(call("checkout", order="42"))
    await chat.rewind()
    assert not (await chat.session()).state.get("receipt")
    await chat.say(call("checkout", order="42"))
    assert (await chat.session()).state["receipt"] == "receipt 1" and len(effects) == 1


async def test_a_result_with_an_error_is_never_a_success(proxy):
    @proxy.tool(key="order", not_sent_result=lambda result: result["error"] == "busy")
    def pay(order: str) -> dict:
        return {"error": order}

    chat = Chat(agent([pay]), OncewardPlugin(proxy))
    replies = await chat.say(*(call("pay", order=each) for each in ("busy", "no", "no")))
    assert replies[:2] == [{"error": "busy"}, {"error": "no"}] and kinds(replies)[2] == "Failed"
    assert statuses(proxy, RUN) == ["unsent", "failed"]


class Remote(BaseTool):
    """Like ADK's MCP and OpenAPI tools, it gives its exceptions as results."""

    def __init__(self, effects):
        super().__init__(name="send", description="Send.")
        self.effects = effects

    def _get_declaration(self):
        text = types.Schema(type="STRING")
        parameters = types.Schema(type="OBJECT", properties={"text": text}, required=["text"])
        return types.FunctionDeclaration(name=self.name, parameters=parameters)

    async def run_async(self, *, args, tool_context):
        self.effects.append(args["text"])
        return {"slow": {"error": "timed out"}, "bad": {"isError": True}}.get(
            args["text"], {"id": 1}
        )


class Remotes(BaseToolset):
    def __init__(self, effects):
        super().__init__(tool_name_prefix="mail")
        self.tools = [Remote(effects)]

    async def get_tools(self, readonly_context=None):
        return self.tools


async def test_a_toolsets_swallowed_exception_is_a_doubt(proxy, effects):
    plugin = OncewardPlugin(proxy, tools={"mail_send": {"key": "text"}})
    steps = [call("mail_send", text=each) for each in ("hi", "hi", "slow", "slow", "bad")]
    replies = await Chat(agent([Remotes(effects)]), plugin).say(*steps, call("mail_send"))
    assert replies[1]["id"] == 1 and replies[2] == {"error": "timed out"}
    assert [kinds(replies)[n] for n in (1, 3, 5)] == ["Already done", "Outcome unknown", "Error"]
    assert statuses(proxy, RUN) == ["succeeded", "in_doubt", "failed"] and len(effects) == 3


class Payment(pydantic.BaseModel):
    order: str
    cents: int = 100
    attempt: str = pydantic.Field(default_factory=lambda: "new")


async def test_one_request_in_several_spellings_is_one_action(proxy, effects):
    def pay(payment: Payment, note: str = "") -> Payment:
        effects.append(payment)
        return payment

    options = {"key": "payment.order", "ignore": "payment.attempt"}
    chat = Chat(agent([pay]), OncewardPlugin(proxy, tools={"pay": options}))
    replies = await chat.say(
        call("pay", payment={"order": "42"}),
        call("pay", payment={"order": "42", "cents": "100", "attempt": "2"}, note="", extra=1),
        call("pay", payment={"order": "42", "cents": 5}),
    )
    assert kinds(replies) == ["ran", "Already done", "Refused"] and len(effects) == 1


@pytest.mark.parametrize("foreign", [False, True])
async def test_a_replay_keeps_pictures(foreign, proxy, effects):
    def draw() -> list[types.Part]:
        effects.append("drawn")
        return [types.Part.from_bytes(data=b"\x89PNG", mime_type="image/png")]

    plugin = OncewardPlugin(proxy, tools={"draw": {}} if foreign else None)
    chat = Chat(agent([draw if foreign else proxy.tool(draw)]), plugin)
    assert kinds(await chat.say(call("draw"), call("draw"))) == ["ran", "Already done"]
    first, again = (each for event in chat.events for each in event.get_function_responses())
    assert first.parts[0].inline_data.data == b"\x89PNG" and again.parts == first.parts


async def test_slips_in_the_options_are_not_passed_over_in_silence(proxy, effects):
    pay, *_ = shop(effects)
    with pytest.warns(UserWarning, match="'pya'.*did you mean 'pay'"):
        await Chat(agent([pay]), OncewardPlugin(proxy, tools={"pya": {}})).say(PAY)
    with pytest.raises(ValueError, match="key names 'ordr'"):
        await Chat(agent([pay]), OncewardPlugin(proxy, tools={"pay": {"key": "ordr"}})).say(PAY)
    tool = FunctionTool(pay)
    proxy.tool(name="wrong_order")(pay)
    with pytest.warns(UserWarning, match="pay runs ungoverned"):
        await Chat(agent([tool]), OncewardPlugin(proxy)).say(PAY)
    with pytest.raises(TypeError, match="nearest the function"):
        proxy.tool(tool)


async def test_a_name_for_another_agents_toolset_is_no_slip(proxy, effects):
    root = agent(shop(effects, proxy), sub_agents=[agent([Remotes(effects)], "mailer")])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "tools names")
        await Chat(root, OncewardPlugin(proxy, tools={"mail_send": {}})).say(PAY)
    assert len(effects) == 1


def test_the_crash_kit_passes_an_agent_and_finds_a_forgotten_decorator(proxy, effects):
    pay, *_, buy = shop(effects, proxy)

    def life(*tools):
        return lambda: Chat(agent(tools), OncewardPlugin(proxy)).say(PAY, call("buy"))

    report = crash_test(life(pay, buy), effects, reset=effects.clear)
    assert report["after-tool:buy#1"] == "finished"
    with pytest.raises(CrashTestFailed, match=r"just run buy\. Is it missing its @proxy"):
        crash_test(life(pay, shop(effects)[-1]), effects, reset=effects.clear)


async def test_an_invocation_is_resumed_after_a_real_kill(tmp_path):
    run_until_killed(adk_killed, tmp_path)
    for case, effects, reply in KILLS:
        async with Proxy(tmp_path / f"{case}.db") as proxy:
            replies = await adk_killed.build(tmp_path, case, proxy).resume()
        assert (bought(tmp_path, case), kinds(replies)) == (effects, [reply])


@pytest.mark.parametrize(
    ("result", "named", "status"),
    [
        ({"status": "error", "error_message": "closed"}, False, "failed"),
        ({"status": "error", "error_message": "closed"}, True, "failed"),
        ({"status": "ERROR", "error_details": "timed out"}, True, "in_doubt"),
        ({"status": "success", "error": None}, False, "succeeded"),
    ],
)
async def test_an_error_status_is_no_success(result, named, status, proxy):
    def pay(order: str) -> dict:
        return result

    options = {"key": "order"}
    plugin = OncewardPlugin(proxy, run_id="r", tools={"pay": options} if named else None)
    chat = Chat(agent([pay if named else proxy.tool(**options)(pay)]), plugin)
    replies = await chat.say(call("pay", order="1"), call("pay", order="1"))
    assert statuses(proxy, "r") == [status]
    assert (kinds(replies)[1] == "Already done") == (status == "succeeded")


@pytest.mark.parametrize(
    ("arguments", "more"),
    [({"level": "error"}, {"message": "down"}), ({"status": "error"}, {"error_message": "down"})],
)
async def test_an_argument_that_says_error_hides_no_failure(arguments, more, proxy):
    @proxy.when_meant
    def page(level: str = "", status: str = "") -> dict:
        return {"status": "error", **more}

    await Chat(agent([page]), OncewardPlugin(proxy)).say(call("page", **arguments))
    assert statuses(proxy, RUN) == ["failed"]


async def test_a_status_that_was_asked_for_is_no_error(proxy):
    @proxy.tool(repeat="auto")
    def mark(state: str) -> dict:
        return {"status": state}

    await Chat(agent([mark]), OncewardPlugin(proxy, run_id="r")).say(call("mark", state="error"))
    assert statuses(proxy, "r") == ["succeeded"]


async def test_a_call_that_needs_approval_pauses_until_it_has_that(proxy, effects):
    @proxy.once(key="order", approval=True)
    def pay(order: str) -> str:
        effects.append(order)
        return "paid"

    def last_data():
        marked = [each.custom_metadata for each in chat.events if each.custom_metadata]
        return next(iter(marked[-1]["onceward"].values()))

    chat = Chat(agent([pay]), OncewardPlugin(proxy, on_approval="interrupt"))
    await chat.say(PAY)
    assert "needs approval" in (await chat.confirm())[0]["error"]
    await chat.say(PAY)
    assert (len(chat.root.model.requests), effects) == (3, [])
    assert (await proxy.aapprove(last_data()["request_id"], by="dana", send=True)).queued
    await proxy.awork()
    assert (await chat.confirm())[0]["result"] == "paid"
    assert (last_data()["kind"], effects) == ("replayed", ["42"])


async def test_an_error_result_fails_when_a_worker_sends_the_call(proxy):
    @proxy.once(key="order", approval=True)
    def pay(order: str) -> dict:
        return {"status": "error", "error": "declined"}

    await Chat(agent([pay]), OncewardPlugin(proxy)).say(PAY)
    (waiting,), heard = await proxy.aapprovals(), []
    await proxy.aapprove(waiting.request_id, by="dana", send=True)
    await proxy.awork(heard.append)
    assert [each.status for each in heard] == ["failed"]
