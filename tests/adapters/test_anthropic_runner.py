"""The SDK's tool runner, bare and governed."""

import pytest
from anthropic import beta_async_tool, beta_tool
from anthropic.lib.tools import ToolError

from onceward import NotSent
from onceward.adapters.anthropic import Dispatcher
from onceward.testing import CrashTestFailed, crash_test
from tests.adapters.anthropic_kit import REQUEST, Model, text, use, user

MODES = {
    "whole": {},
    "stream": {"stream": True},
    "eager": {"stream": True, "run_tools_eagerly": True},
}
modes = pytest.mark.parametrize("mode", MODES)


def runner_for(model, *tools, mode="whole", client=None):
    api = (client or model.client()).beta.messages
    return api.tool_runner(messages=[user("Go.")], tools=tools, **MODES[mode], **REQUEST)


def reply_of(item):
    return item.get_final_message() if hasattr(item, "get_final_message") else item


@pytest.fixture
def govern(proxy):
    return Dispatcher(proxy, run_id="r").govern


@pytest.fixture
def buy(effects):
    def buy(item: str = "cup") -> str:
        """Buy one."""
        effects.append(item)
        return f"{item} {len(effects)}"

    return buy


def add_a_reminder(runner):
    for item in runner:
        if results := runner.generate_tool_call_response():
            runner.append_messages(reply_of(item), results, user("Be brief."))


def go_back_once(runner):
    """Drop the first turn from the history once its tools have run."""
    for number, _ in enumerate(runner):
        if number == 0:
            runner.generate_tool_call_response()
            runner.set_messages_params(lambda params: params | {"messages": [user("Again.")]})
            runner.append_messages()


@pytest.mark.parametrize("mode", ["whole", "stream"])
@pytest.mark.parametrize(("loop", "turns", "bare"), [(add_a_reminder, 1, 2), (go_back_once, 2, 3)])
def test_editing_the_history_calls_a_tool_again_unless_governed(
    proxy, govern, buy, effects, mode, loop, turns, bare
):
    loop(runner_for(Model(*([use("buy")] for _ in range(turns))), beta_tool(buy), mode=mode))
    assert len(effects) == bare
    effects.clear()
    model = Model(*([use("buy")] for _ in range(turns)))
    loop(govern(runner_for(model, beta_tool(proxy.tool(repeat=True)(buy)), mode=mode)))
    assert effects == ["cup"] and model.read[-1]["content"].endswith("cup 1")


@modes
def test_every_call_counts_and_a_restart_replays_them(proxy, govern, buy, effects, mode):
    tool = beta_tool(proxy.tool(repeat=True)(buy))
    for _ in range(2):
        model = Model([use("buy"), use("buy")], [text("One more."), use("buy")])
        govern(runner_for(model, tool, mode=mode)).until_done()
    assert [each["content"].split("\n")[1] for each in model.read] == ["cup 1", "cup 2", "cup 3"]
    assert len(effects) == 3


@modes
async def test_the_async_runner(proxy, govern, effects, mode):
    @beta_async_tool
    @proxy.tool(key="order")
    async def refund(order: str, cents: int) -> str:
        effects.append(cents)
        return "refunded"

    for cents in (5, 5, 6):
        model = Model([use("refund", order="A1", cents=cents)])
        runner = govern(runner_for(model, refund, mode=mode, client=model.async_client()))
        async for item in runner:
            reply = item if mode == "whole" else await item.get_final_message()
            if results := await runner.generate_tool_call_response():
                runner.append_messages(reply, results)
    assert effects == [5] and model.read[0]["is_error"]
    assert model.read[0]["content"].startswith("Refused")


def test_a_call_that_the_model_reads_as_not_sent_stays_so(proxy, govern, effects):
    answers = [NotSent("busy")]

    @beta_tool
    @proxy.tool(repeat=True)
    def buy() -> str:
        if answers:
            raise answers.pop()
        effects.append("cup")
        return "cup"

    add_a_reminder(govern(runner_for(model := Model([use("buy")]), buy)))
    assert model.read[0]["content"].startswith("Not sent") and effects == []


@modes
def test_a_call_that_the_program_answers_is_not_run(proxy, govern, buy, effects, mode):
    tool, model = beta_tool(proxy.tool(buy)), Model([use("buy", "one"), text("There.")])
    runner = govern(runner_for(model, tool, mode=mode))
    for item in runner:
        if (reply := reply_of(item)).stop_reason == "tool_use":
            declined = {"type": "tool_result", "tool_use_id": "one", "content": "Declined."}
            runner.append_messages(reply, user([declined]))
    assert effects == [] and model.read == [declined]


def test_eager_calls_wait_for_the_whole_reply(proxy, govern, buy, effects):
    model = Model([use("buy", item="a"), use("buy", item="b")])
    runner = govern(runner_for(model, beta_tool(proxy.tool(repeat="auto")(buy)), mode="eager"))
    next(runner).until_done()
    assert effects == [] and len(runner.deferred_tool_calls) == 2
    runner.until_done()
    assert effects == ["a", "b"]


@modes
def test_a_call_that_was_cut_off_is_not_run(proxy, govern, buy, effects, mode):
    model = Model(([use("buy", item="tea"), use("buy")], "max_tokens"))
    runner = govern(runner_for(model, beta_tool(proxy.tool(buy)), mode=mode))
    next(runner)
    assert "cut off" in runner.generate_tool_call_response()["content"][1]["content"]
    assert effects == ["tea"]


@modes
def test_a_compacted_conversation_is_no_restart(proxy, govern, buy, effects, mode):
    summary = [{"type": "compaction", "content": "One cup so far."}], "compaction"
    model = Model([use("buy")], summary, [use("buy")], summary, [use("buy")])
    runner = govern(runner_for(model, beta_tool(proxy.tool(repeat=True)(buy)), mode=mode))
    for item in runner:
        if reply_of(item).stop_reason == "tool_use" and len(effects) < 2:
            runner.compact_before_next_turn()
    assert [each["content"] for each in model.read] == ["cup 1", "cup 2", "cup 3"]


def test_a_tool_that_is_not_decorated(proxy, effects):
    @beta_tool
    def pay(order: int) -> str:
        if order == 0:
            raise ToolError("no such order")
        effects.append(order)
        return "paid"

    options = {"pay": {"key": "order", "not_sent": ToolError}}
    model = Model(*([use("pay", order=each)] for each in (0, "x", 1, "1")))
    Dispatcher(proxy, tools=options, run_id="r").govern(runner_for(model, pay)).until_done()
    openings = [each["content"][:7] for each in model.read]
    assert openings == ["no such", "Error: ", "paid", "Already"] and effects == [1]


def test_an_exception_leaves_a_doubt(proxy, govern, effects):
    @beta_tool
    @proxy.tool
    def pay() -> str:
        effects.append("paid")
        raise TimeoutError

    govern(runner_for(model := Model([use("pay")], [use("pay")]), pay)).until_done()
    assert model.read[1]["content"].startswith("Outcome unknown") and effects == ["paid"]


def test_a_runner_inside_a_tool(proxy, govern, buy, effects):
    inner = beta_tool(proxy.tool(repeat=True)(buy))

    @beta_tool
    def delegate() -> str:
        govern(runner_for(Model([use("buy")]), inner)).until_done()
        return "done"

    for _ in range(2):
        govern(runner_for(Model([use("delegate")], [use("delegate")]), delegate)).until_done()
    assert len(effects) == 2


def test_slips_are_not_silent(proxy, govern, buy, effects):
    governed = proxy.tool(buy)
    runner_for(model := Model([use("buy")]), beta_tool(governed)).until_done()
    assert "outside any run" in model.read[0]["content"] and effects == []
    with pytest.warns(UserWarning, match="buy runs ungoverned"):
        govern(runner_for(Model([use("buy")]), beta_tool(buy))).until_done()
    dispatcher = Dispatcher(proxy, tools={"pay": {}})
    with pytest.warns(UserWarning, match="did you mean 'pays'"):
        dispatcher.govern(runner_for(Model(), beta_tool(buy, name="pays"))).until_done()
    with pytest.raises(ValueError, match="governed already"):
        govern(govern(runner_for(Model())))
    with pytest.raises(TypeError, match="tool_runner"):
        govern(Model().client())


def test_the_crash_kit_passes_a_governed_tool_and_finds_a_forgotten_decorator(
    proxy, govern, buy, effects
):
    def email() -> str:
        effects.append("email")
        return "sent"

    def agent(*functions):
        model = Model(*([use(each.__name__)] for each in functions))
        govern(runner_for(model, *map(beta_tool, set(functions)))).until_done()

    governed = proxy.tool(repeat=True)(buy)
    report = crash_test(lambda: agent(governed, governed), effects)
    assert (report["after-body:buy#2"], report["after-tool:buy#2"]) == ("in doubt", "finished")
    with pytest.raises(CrashTestFailed, match="missing its @proxy"):
        crash_test(lambda: agent(governed, email), effects)


@pytest.mark.parametrize("resumable", [True, False])
def test_dispatch_runs_the_calls_around_a_fallback_that_the_runner_does(
    proxy, buy, effects, resumable
):
    hop = {"type": "fallback", "from": {"model": "a"}, "to": {"model": "b"}}
    blocks = [use("buy", item="declined"), hop, use("buy", item="kept")]

    def model():
        made = Model(blocks)
        made.fields = {"incomplete_content": []} if resumable else {}
        return made

    runner_for(model(), beta_tool(buy)).until_done()
    by_runner = effects[:]
    reply = model().client().beta.messages.create(messages=[user("Go.")], **REQUEST)
    dispatcher = Dispatcher(proxy, [proxy.tool(repeat=True)(buy)], run_id="r")
    (results,) = dispatcher.dispatch([user("Go."), reply])
    assert effects == by_runner * 2 and len(results["content"]) == len(by_runner)
    assert ("declined" in effects) != resumable
