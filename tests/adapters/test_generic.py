"""The generic wrapper with no framework. Random requests are in test_conversations.py."""

import asyncio
import contextvars
import functools
import inspect
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

from onceward import (
    Conflict,
    InDoubt,
    NeedsApproval,
    NotSent,
    Proxy,
    ToolFailed,
    at_most,
    seq,
)
from onceward.adapters import generic
from onceward.adapters.base import Adapter
from onceward.adapters.generic import NoResult, OncewardTools
from onceward.testing import CrashTestFailed, crash_test
from onceward.turns import ModelTurn, ToolCall


@dataclass
class Receipt:
    cents: int


@pytest.fixture
def buy(proxy, effects):
    @proxy.tool(repeat=True)
    def buy(item: str = "cup") -> int:
        """Buy one."""
        effects.append(item)
        return len(effects)

    return buy


@pytest.fixture
def say(proxy, effects):
    return proxy.tool(name="say")(lambda words: effects.append(words) or words)


def in_a_thread(function, *args):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


def test_a_function_keeps_what_frameworks_read(proxy, buy):
    @proxy.tool
    async def pay(order: int, *, cents: int = 5) -> Receipt:
        """Pay."""

    for function in (buy, pay):
        wrapped = OncewardTools(proxy).wrap(function)
        assert (wrapped.__name__, wrapped.__doc__) == (function.__name__, function.__doc__)
        assert inspect.signature(wrapped) == inspect.signature(function)
        assert inspect.iscoroutinefunction(wrapped) == (function is pay)


def test_methods_partials_and_a_decorator_that_hides_a_coroutine(proxy, buy, effects):
    class Shop:
        @proxy.tool(key="order")
        def ship(self, order):
            effects.append(order)

    @proxy.tool
    async def ring():
        effects.append("ring")

    hidden = functools.wraps(ring)(lambda: ring())
    tools = OncewardTools(proxy)
    ship, tea = tools.wrap(Shop().ship), tools.wrap(functools.partial(buy, "tea"))
    for _ in range(2):
        with proxy.run("r"):
            ship("A1"), tea(), tools.wrap(hidden)()
    assert effects == ["A1", "tea", "ring"] and tea.__name__ == "buy"


def test_each_refusal_is_raised_with_its_cause(proxy, effects):
    endings = {"busy": NotSent("busy"), "no": ToolFailed("no"), "bug": KeyError("bug")}

    @proxy.tool(key="order", approval=lambda cents: cents > 500)
    def pay(order, cents=1):
        effects.append(order)
        raise endings[order]

    pay = OncewardTools(proxy, run_id="r").wrap(pay)
    with pytest.raises(KeyError):
        pay("bug")
    for arguments, opening, cause in [
        (["busy"], "Not sent", NotSent),
        (["no"], "Failed", ToolFailed),
        (["no"], "Failed", ToolFailed),
        (["no", 2], "Refused", Conflict),
        (["bug"], "Outcome unknown", InDoubt),
        (["big", 900], "Refused", NeedsApproval),
    ]:
        with pytest.raises(NoResult, match=f"^{opening}") as raised:
            pay(*arguments)
        assert isinstance(raised.value.__cause__, cause)
    assert effects == ["bug", "busy", "no"]


def test_an_inner_tools_error_does_not_hide_a_doubt(proxy):
    @proxy.tool
    def connect():
        raise NotSent("no route")

    pay = OncewardTools(proxy, run_id="r", on_refusal=str).wrap(
        proxy.tool(name="pay")(lambda: connect())
    )
    assert pay().startswith("Outcome unknown")


def test_code_gets_the_stored_value_unless_it_is_out_of_date(proxy, say, effects):
    notes = []
    say = OncewardTools(proxy, for_code=True, on_replay=notes.append).wrap(say)
    with proxy.run("r"):
        assert [say("open"), say("closed")] == ["open", "closed"] and notes == []
    with proxy.run("r"):
        assert [say("open"), say("closed")] == ["open", "closed"]
        assert notes[0].startswith("Already done") and "closed" in notes[0]
        with pytest.warns(UserWarning, match="meant"), pytest.raises(NoResult, match=r"^Not run"):
            say("open")
    assert effects == ["open", "closed"]


@pytest.mark.parametrize("turn", [None, "m1"])
def test_a_bare_tools_rewording_is_refused_until_the_model_has_read_why(proxy, say, effects, turn):
    say = OncewardTools(proxy, on_refusal=str).wrap(say)
    with proxy.run("r", turn=turn):
        say("Hello"), say("Bye")
    with proxy.run("r", turn=turn):
        assert "returned 'Hello'" in say("Hi") and len(effects) == 2
        assert say("Hi") == "Hi"


def test_the_block_is_the_caller_whoever_wraps_the_function(proxy, buy, effects):
    for _ in range(2):
        with proxy.run("r"):
            buy(), OncewardTools(proxy).wrap(buy)(), OncewardTools(proxy).wrap(buy)()
    assert len(effects) == 3


@pytest.mark.parametrize("turn", [None, "m1"])
def test_restores_and_forks(proxy, buy, effects, turn):
    tools = OncewardTools(proxy, for_code=True)
    buy = tools.wrap(buy)
    with proxy.run("r", turn=turn) as run:
        start = run.checkpoint()
        with tools.carry():
            assert [in_a_thread(buy), buy()] == [1, 2]
            run.restore(start)
            assert [in_a_thread(buy), buy(), buy()] == [1, 2, 3]
        fork = run.fork_choice()
        with fork.left, tools.carry():
            in_a_thread(buy, "tea")
        with fork.right, tools.carry(), pytest.raises(NoResult):
            in_a_thread(buy, "cake")
    assert effects == ["cup", "cup", "cup", "tea"]


def test_turn_names_the_requests_within_one_block(proxy, buy, effects):
    request = contextvars.ContextVar("request")
    tools = OncewardTools(proxy, run_id=lambda call: request.get(), turn=lambda c: request.get())
    with proxy.run("r") as run:
        for name in ("m1", "m2", "m1"):
            request.set(name)
            with tools.carry():
                in_a_thread(tools.wrap(buy)), in_a_thread(tools.wrap(buy))
        run.restore("start")
        assert tools.wrap(buy)().startswith("Already done")
    assert len(effects) == 4


def test_a_refusal_that_only_a_named_request_can_lift_says_so(proxy, effects):
    send = proxy.tool(name="send", repeat="auto")(lambda words: effects.append(words))
    send = OncewardTools(proxy, on_refusal=str).wrap(send)
    with proxy.run("r"):
        send("Hello")
    with proxy.run("r"), pytest.warns(UserWarning, match="name each request with turn="):
        assert send("Bye").startswith("Refused") and send("Bye").startswith("Refused")
    with proxy.run("r", turn="m2"):
        send("Bye")
    assert effects == ["Hello", "Bye"]


def test_a_thread_is_never_given_a_run_by_guess(proxy, effects):
    where = proxy.tool(name="where", repeat=True)(lambda chat: proxy.current_run().id)
    named = OncewardTools(proxy, run_id=lambda call: call.arguments["chat"])
    fixed, plain = OncewardTools(proxy, run_id="c"), OncewardTools(proxy)

    def refused(tools):
        with pytest.warns(UserWarning, match="carry"), pytest.raises(NoResult, match="which run"):
            in_a_thread(tools.wrap(where), "a")

    with proxy.run("a"):
        refused(plain)
        with named.carry(), fixed.carry(), plain.carry():
            assert in_a_thread(fixed.wrap(where), "") == "a"
            with proxy.run("b"), named.carry(), fixed.carry():
                assert [in_a_thread(named.wrap(where), each) for each in "abz"] == [*"abz"]
                refused(fixed)
        refused(plain)


def test_a_pools_thread_does_not_keep_the_run(proxy, buy):
    tools = OncewardTools(proxy)
    with ThreadPoolExecutor(1) as pool, proxy.run("r"), tools.carry():
        pool.submit(tools.wrap(buy)).result()
        assert pool.submit(proxy.current_run).result() is None


async def test_a_call_that_was_cancelled_is_lost_and_first_calls_share_an_opening(proxy, effects):
    started, go = asyncio.Event(), asyncio.Event()

    @proxy.tool(repeat=True)
    async def buy():
        effects.append("cup")
        started.set()
        await go.wait()

    buy = OncewardTools(proxy, run_id="r", on_refusal=str).wrap(buy)
    go.set()
    await asyncio.gather(buy(), buy(), buy())
    await buy()
    assert len(effects) == 4
    started.clear(), go.clear()
    waiting = asyncio.ensure_future(buy())
    await started.wait()
    waiting.cancel()
    await asyncio.wait([waiting])
    go.set()
    assert await buy() is not None and len(effects) == 5


def test_an_opening_that_is_gone_counts_as_a_restart(proxy, buy, effects, monkeypatch):
    monkeypatch.setattr(generic, "KEPT_RUNS", 1)
    buy = OncewardTools(proxy, run_id=lambda call: call.arguments["item"]).wrap(buy)
    buy("a"), buy("b")
    assert buy("a").startswith("Already done")
    proxy.close()
    assert buy("a").startswith("Already done")
    with proxy.run("a") as run:
        run.restore("start")
    assert buy("a").startswith("Already done") and buy("a") == 3


def test_an_agent_inside_another_adapters_tool(proxy, buy, effects):
    buy, adapter = OncewardTools(proxy).wrap(buy), Adapter(proxy, run_id="r")
    for ids in ("ab", "cd"):
        history = []
        for id in ids:
            turn = adapter.turn(None, [ModelTurn([ToolCall(id, "ask", {})]), *history])
            turn.answer(0, lambda: (buy(), buy()))
            history.append(ModelTurn([ToolCall(id, "ask", {}, replied=True)]))
    assert len(effects) == 4


def test_such_an_agent_reads_true_refusals(proxy, say, effects):
    @proxy.tool
    def connect():
        raise NotSent("no route")

    tools, adapter = OncewardTools(proxy, on_refusal=str), Adapter(proxy, run_id="r")
    say, pay = tools.wrap(say), tools.wrap(proxy.tool(name="pay")(lambda: connect()))

    def ask(id, agent, *earlier):
        history = [ModelTurn([ToolCall(each, "ask", {}, each != id)]) for each in (id, *earlier)]
        return adapter.turn(None, history).answer(0, agent).value

    ask("a", lambda: say("Hello"))
    assert ask("b", lambda: say("Hi")).startswith("Refused")  # The conversation has started over.
    sent, doubt = ask("c", lambda: (say("Hi"), pay()), "b")
    assert effects == ["Hello", sent] and doubt.startswith("Outcome unknown")


def test_an_agent_inside_a_governed_tool(proxy, buy, effects):
    tools = OncewardTools(proxy)

    @proxy.tool(key="order", idempotent=True)
    def serve(order):
        with tools.carry():
            in_a_thread(tools.wrap(buy)), in_a_thread(tools.wrap(buy))

    def agent():
        with proxy.run("r"):
            tools.wrap(serve)("A1"), tools.wrap(serve)("A2")

    agent()
    assert len(effects) == 4 and crash_test(agent, effects)["after-tool:buy#3"] == "finished"


def test_a_function_that_is_not_decorated_keeps_its_types(proxy, effects):
    def for_chat(chat):
        def pay(order: int, cents: int) -> Receipt:
            effects.append((chat, order))
            return Receipt(cents)

        options = {"pay": {"key": "order"}}
        return OncewardTools(proxy, run_id=chat, tools=options, for_code=True).wrap(pay)

    assert for_chat("a")(1, 5) == for_chat("a")("1", cents=5) == for_chat("b")(1, 5) == Receipt(5)
    assert effects == [("a", 1), ("b", 1)]


def test_a_policy_a_workflow_and_a_scope(proxy, buy, effects):
    pay = proxy.tool(name="pay", key="order", shared=True)(lambda order: effects.append(order))
    options = {"policy": [at_most(1, buy)], "workflow": seq(pay, buy), "on_refusal": str}
    for chat, scope in [("a", "x"), ("a", "x"), ("b", "x"), ("c", "y")]:
        tools = OncewardTools(proxy, run_id=chat, scope=scope, **options)
        tools.wrap(pay)("A1"), tools.wrap(buy)()
        assert tools.wrap(buy)("tea").startswith("Refused")
    assert effects == ["A1", "cup", "cup", "A1", "cup"]


def test_the_crash_kit_restarts_an_object_that_outlives_the_crash(proxy, buy, effects):
    tools = OncewardTools(proxy, run_id="r")
    buy, email = tools.wrap(buy), tools.wrap(lambda: effects.append("email"))
    assert crash_test(lambda: (buy(), buy()), effects)["after-tool:buy#2"] == "finished"
    with pytest.raises(CrashTestFailed, match="missing its @proxy"):
        crash_test(lambda: (buy(), email()), effects)


def test_real_kills(proxy, tmp_path):
    (log := tmp_path / "cups").touch()

    @proxy.tool(repeat=True)
    def buy():
        log.write_text(log.read_text() + "cup\n")

    buy = OncewardTools(proxy, run_id="r").wrap(buy)
    report = crash_test(
        lambda: (in_a_thread(buy), in_a_thread(buy)), lambda: log.read_text().split(), kill=True
    )
    assert (report["after-body:buy#2"], report["after-tool:buy#2"]) == ("in doubt", "finished")


def test_slips_are_not_silent(proxy, buy, effects, tmp_path):
    tools = OncewardTools(proxy, run_id="r", tools={"buys": {}})
    with pytest.warns(UserWarning, match="buy runs ungoverned"):
        tools.wrap(buy.__wrapped__)
    with pytest.warns(UserWarning, match="did you mean 'buy'"):
        tools.wrap(buy)()
    with pytest.raises(TypeError, match="buy was not run"):
        tools.wrap(buy)(colour="red")
    for bad in ("buy", Receipt, lambda: (yield)):
        with pytest.raises(TypeError, match=r"function|generator"):
            tools.wrap(bad)
    with pytest.raises(ValueError, match="for_code"):
        OncewardTools(proxy, for_code=True, on_refusal=str)
    with pytest.raises(RuntimeError, match="no run to carry"), tools.carry():
        pass
    Adapter(proxy, tools={"<lambda>": {}})
    with pytest.raises(ValueError, match="another tool named"):
        OncewardTools(proxy, tools={"<lambda>": {}}).wrap(lambda order: None)
    with Proxy(tmp_path / "other.db") as other, pytest.raises(NoResult, match="outside any run"):
        OncewardTools(other, run_id="r").wrap(buy)()
    assert effects == ["cup"]


def test_a_scope_that_changes_within_an_attempt_is_not_dropped(proxy, buy, effects):
    pay = proxy.tool(name="pay", key="order", shared=True)(lambda order: effects.append(order))
    with proxy.run("earlier", scope="x"):
        pay("A1")
    shop = contextvars.ContextVar("shop", default=None)
    tools = OncewardTools(proxy, run_id="r", scope=lambda call: shop.get())
    tools.wrap(buy)()
    shop.set("x")
    assert tools.wrap(pay)("A1").startswith("Already done")
    shop.set("y")
    with pytest.raises(ValueError, match="scope"):
        tools.wrap(pay)("A2")
    shop.set("x")
    tools.wrap(buy)()
    assert effects == ["A1", "cup", "cup"]


def test_a_wrong_scope_at_the_first_call_can_be_corrected(proxy, say, effects):
    with proxy.run("r", scope="x"):
        pass
    say = OncewardTools(proxy, run_id="r", scope=lambda call: call.arguments["words"]).wrap(say)
    with pytest.raises(ValueError, match="scope"):
        say("y")
    assert say("x") == "x" and effects == ["x"]


def test_a_giant_number_is_quoted(proxy):
    double = proxy.tool(name="double")(lambda number: 2 * number)
    double = OncewardTools(proxy, on_refusal=str).wrap(double)
    with proxy.run("r"):
        double(10**5000)
    with proxy.run("r"):
        assert "Earlier: double(number=0x" in double(1)
        assert double(10**5000).startswith("Already done")
