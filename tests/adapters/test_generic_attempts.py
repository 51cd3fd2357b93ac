"""`OncewardTools.new_attempt`, with no framework. The real ones are in tests/recipes."""

import contextlib
import contextvars
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from onceward.adapters.base import Adapter
from onceward.adapters.generic import OncewardTools
from onceward.turns import ModelTurn, ToolCall

pytestmark = pytest.mark.filterwarnings("ignore:a call to .* was refused as a rewording")


def in_a_thread(function, *args, **options):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args, **options).result()


def tool(proxy, effects, name="send", **options):
    return proxy.tool(name=name, **options)(lambda words: effects.append(words) or "sent")


@pytest.fixture
def buy(proxy, effects):
    return tool(proxy, effects, "buy", repeat=True)


class Model:
    """Reaches its run in one of the ways that the wrapper offers."""

    WAYS = ("block", "named block", "adapter's turn", "carried", "run_id", "run_id function")

    def __init__(self, proxy, way, stack):
        chat = contextvars.ContextVar("chat", default="r")
        options = {
            "adapter's turn": {"turn": lambda call: "m1"},
            "run_id": {"run_id": "r"},
            "run_id function": {"run_id": lambda call: chat.get(), "turn": lambda call: "m1"},
        }
        self.tools = OncewardTools(proxy, on_refusal=str, **options.get(way, {}))
        if not way.startswith("run_id"):
            stack.enter_context(proxy.run("r", turn="m1" if way == "named block" else None))
        if way == "carried":
            stack.enter_context(self.tools.carry())
        self._do = in_a_thread if way == "carried" else lambda work, *a, **k: work(*a, **k)

    def call(self, function, *args):
        return self._do(self.tools.wrap(function), *args).split(":")[0]

    def again(self, **options):
        self._do(self.tools.new_attempt, **options)


@pytest.fixture(params=Model.WAYS)
def model(proxy, request):
    with contextlib.ExitStack() as stack:
        yield Model(proxy, request.param, stack)


def test_equal_calls_are_replayed_and_further_ones_run(model, buy, effects):
    model.again()
    assert [model.call(buy, "cup") for _ in range(2)] == ["sent"] * 2
    for _ in range(2):
        model.again()
        assert model.call(buy, "cup") == "Already done"
    assert [model.call(buy, "cup") for _ in range(2)] == ["Already done", "sent"]
    assert len(effects) == 3


def test_a_series_of_settings_is_replayed_in_order(model, proxy, effects):
    status = tool(proxy, effects, repeat="auto")
    for expected in ("sent", "Already done", "Already done"):
        assert [model.call(status, to) for to in ("on", "off", "on")] == [expected] * 3
        model.again()
    assert effects == ["on", "off", "on"]


@pytest.mark.parametrize("repeat", [False, "auto"])
def test_each_attempt_has_its_rewording_refused(model, proxy, effects, repeat):
    send = tool(proxy, effects, repeat=repeat)
    model.call(send, "Hello")
    for words in ("Hi", "Hey"):
        model.again()
        assert model.call(send, words) == "Refused"
    assert [model.call(send, "Hello"), model.call(send, "Bye")] == ["Already done", "sent"]
    assert effects == ["Hello", "Bye"]


def test_an_accepted_task_stays_seen(model, proxy, buy, effects):
    send = tool(proxy, effects, repeat="auto")
    model.call(buy, "cup"), model.call(send, "first")
    model.again(keep=True)
    model.again()
    for expected in ("sent", "Already done"):
        assert [model.call(buy, "cup"), model.call(send, "second")] == [expected] * 2
        model.again()
    assert effects == ["cup", "first", "cup", "second"]


def test_a_double_of_an_accepted_call_is_still_one_in_the_retry(model, proxy, buy, effects):
    send = tool(proxy, effects, repeat="auto")
    model.call(send, "Hello")
    model.again(keep=True)
    for _ in range(2):
        assert model.call(send, "Hello") == "Already done"
        model.call(buy, "cup")
        model.again()
    assert effects == ["Hello", "cup"]


def test_the_calls_inside_a_plain_tool_are_replayed(model, buy, effects):
    def two():
        return buy("cup") + model.tools.wrap(buy)("cup")

    for _ in range(2):
        model.call(two)
        model.again()
    assert effects == ["cup", "cup"]


def test_the_program_keeps_what_it_was_given_itself(proxy, buy, effects):
    tools = OncewardTools(proxy)
    with proxy.run("r"):
        buy("cup"), tools.wrap(buy)("cup"), buy("tea")
        tools.new_attempt()
        tools.wrap(buy)("cup"), buy("tea")
    assert effects == ["cup", "cup", "tea", "tea"]


@pytest.mark.parametrize("ends", ["before the retry's calls", "after them"])
def test_a_tool_that_the_framework_stopped_waiting_for(proxy, effects, ends):
    started, go = threading.Event(), threading.Event()

    @proxy.tool(repeat=True, wait=0)
    def buy():
        effects.append("cup")
        if len(effects) == 2:
            started.set()
            go.wait(30)

    tools = OncewardTools(proxy, run_id="r", on_refusal=str)
    three = tools.wrap(lambda: [buy(), buy(), buy()])
    with ThreadPoolExecutor(1) as pool:
        late = pool.submit(three)
        started.wait(30)
        tools.new_attempt()
        if ends == "after them":
            assert isinstance(three(), str) and len(effects) == 2
        go.set()
        assert "has begun a new attempt" in late.result()
    three()
    assert len(effects) == 3


@pytest.mark.parametrize("outer", ["plain", "governed", "followed"])
def test_an_agent_inside_a_tool_starts_again_alone(proxy, buy, effects, outer):
    tools = OncewardTools(proxy)
    wrapped = tools.wrap(buy)

    def agent():
        buy("tea")  # The tool's own call is no part of its agent's attempts.
        for _ in range(2):
            tools.new_attempt()
            wrapped("cup")
        buy("tea")

    with proxy.run("r"):
        if outer == "followed":
            history = []
            for id, work in enumerate([lambda: buy("cup"), agent, lambda: buy("cup")]):
                call = ToolCall(str(id), "ask", {})
                Adapter(proxy).turn(None, [ModelTurn([call]), *history]).answer(0, work)
                history.insert(0, ModelTurn([call._replace(replied=True)]))
        else:
            ask = tools.wrap(proxy.tool(agent) if outer == "governed" else agent)
            for _ in range(2):
                wrapped("cup"), ask(), wrapped("cup")
                tools.new_attempt()
    assert effects == ["cup", "tea", "cup", "tea", "cup"]


def test_each_arm_of_a_fork_has_its_own_attempts(proxy, buy, effects):
    tools = OncewardTools(proxy)
    buy, brew = tools.wrap(buy), tools.wrap(tool(proxy, effects, "brew", repeat=True))
    with proxy.run("r") as run:
        fork = run.fork_parallel()
        for _ in range(2):
            for arm, function, item in [(fork.left, buy, "cup"), (fork.right, brew, "tea")]:
                with arm:
                    tools.new_attempt()
                    function(item)
        run.merge_join(fork)
        tools.new_attempt()
        buy("cup"), brew("tea")
    assert effects == ["cup", "tea"]


def test_another_conversation_is_never_touched(proxy, buy, effects):
    chat = contextvars.ContextVar("chat")
    by_variable = OncewardTools(proxy, run_id=lambda call: chat.get())
    for _ in range(2):
        for name in "ab":
            chat.set(name)
            by_variable.wrap(buy)(name)
        by_variable.new_attempt()
    assert effects == [*"aba"]

    by_argument = OncewardTools(proxy, run_id=lambda call: call.arguments.get("words", "c"))
    with proxy.run("c"), by_argument.carry():
        for _ in range(2):
            for name in "cde":
                in_a_thread(by_argument.wrap(buy), name)
            with pytest.raises(RuntimeError, match="reads the call"):
                in_a_thread(by_argument.new_attempt)
            in_a_thread(by_argument.new_attempt, run_id="d")
    assert effects[3:] == [*"cdece"]


def test_an_attempt_is_never_chosen_by_guess(proxy, buy, effects):
    tools, chat = OncewardTools(proxy), contextvars.ContextVar("chat")
    for lost in (tools, OncewardTools(proxy, run_id=lambda call: chat.get())):
        with pytest.raises(RuntimeError, match="whose attempt is meant: there is no run"):
            lost.new_attempt()
    with proxy.run("a"), pytest.raises(RuntimeError, match="cannot reach the run 'a'"):
        in_a_thread(tools.new_attempt, run_id="a")
    with proxy.run("a") as a, tools.carry(), proxy.run("b") as b, tools.carry():
        for _ in range(2):
            for run in (a, b):
                with run:
                    tools.wrap(buy)(run.id)
            with pytest.raises(RuntimeError, match="several blocks"):
                in_a_thread(tools.new_attempt)
            with pytest.raises(ValueError, match="'a' inside the run 'b'"):
                tools.new_attempt(run_id="a")
            in_a_thread(tools.new_attempt, run_id="a")
    assert effects == [*"abb"]


def test_an_adapters_turn_starts_again_only_if_its_history_is_hidden(proxy, buy, effects):
    adapter, call = Adapter(proxy, run_id="r"), ToolCall("1", "buy", {})
    hidden = adapter.turn(None, None)
    for keep in (False, True, False):
        hidden.answer(call, lambda: buy("cup"))
        hidden.new_attempt(keep=keep)
    assert effects == ["cup", "cup"]
    with pytest.raises(TypeError, match="no history"):
        adapter.turn(None, [ModelTurn([call])]).new_attempt()
