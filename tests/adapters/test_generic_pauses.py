"""`OncewardTools(pauses=)`, with no framework. Strands itself is in tests/recipes."""

import dataclasses
import uuid

import pytest

from onceward import InDoubt
from onceward.adapters.generic import NoResult, OncewardTools


class Pause(Exception):
    pass


class Human:
    """Each question pauses its tool the first time that it is asked."""

    def __init__(self):
        self.asked = set()

    def __call__(self, question):
        if question not in self.asked:
            self.asked.add(question)
            raise Pause


@pytest.fixture
def ask():
    return Human()


@pytest.fixture(params=[None, "m1"])
def tools(proxy, request):
    return OncewardTools(proxy, run_id="r", turn=request.param, pauses=Pause)


def tool(proxy, effects, name="send", **options):
    return proxy.tool(name=name, **options)(lambda words: effects.append(words) or len(effects))


def paused(function, *args):
    with pytest.raises(Pause):
        function(*args)


def statuses(proxy):
    with proxy.run("r") as run:
        return [each.status for each in run.actions()]


@pytest.mark.parametrize("options", [{}, {"key": "order"}, {"repeat": True}, {"repeat": "auto"}])
def test_a_governed_tool_is_unsent_until_it_is_resumed(proxy, tools, ask, effects, options):
    @tools.wrap
    @proxy.tool(**options)
    def refund(order):
        ask("Really?")
        effects.append(order)
        return "refunded"

    paused(refund, "A1")
    assert statuses(proxy) == ["unsent"]
    assert refund("A1") == "refunded" and effects == ["A1"]


def test_an_undeclared_pause_is_a_doubt(proxy, ask):
    refund = OncewardTools(proxy, run_id="r").wrap(proxy.tool(name="refund")(lambda: ask("?")))
    paused(refund)
    with pytest.raises(NoResult) as raised:
        refund()
    assert isinstance(raised.value.__cause__, InDoubt)


async def test_an_async_tool(proxy, tools, ask, effects):
    @proxy.tool(repeat=True)
    async def buy():
        ask(len(effects))
        effects.append("cup")
        return len(effects)

    @tools.wrap
    async def two():
        return [await buy(), await buy()]

    for _ in range(2):
        with pytest.raises(Pause):
            await two()
    assert await two() == [1, 2]


@pytest.mark.parametrize("outer", ["plain", "governed", "plain, around wrapped calls"])
@pytest.mark.parametrize("repeat", [False, True, "auto"])
def test_what_a_tool_did_before_each_pause_is_done_once(proxy, tools, ask, effects, repeat, outer):
    send = tool(proxy, effects, repeat=repeat)
    send = tools.wrap(send) if "wrapped" in outer else send
    script = ["on", "off", "on" if repeat else "idle"]

    def work(context):
        got = [send(each) for each in script]
        ask("first")
        got.append(send("more"))
        ask("second")
        return [*got, send("last")]

    work = tools.wrap(proxy.tool(work, ignore="context") if outer == "governed" else work)
    paused(work, object()), paused(work, object())
    assert work(object()) == [1, 2, 3, 4, 5] and effects == [*script, "more", "last"]


def test_the_models_calls_before_and_after_are_its_own(proxy, tools, ask, effects):
    buy = tool(proxy, effects, repeat=True)
    order = tools.wrap(lambda: (buy("cup"), ask("?"))[0])
    assert tools.wrap(buy)("cup") == 1
    paused(order)
    assert tools.wrap(buy)("cup") == 3
    assert [order(), order(), tools.wrap(buy)("cup")] == [2, 4, 5]


@pytest.mark.parametrize("repeat", [False, True, "auto"])
def test_calls_beside_a_paused_one_are_not_refused(proxy, tools, ask, effects, repeat):
    send = tool(proxy, effects, repeat=repeat)
    notify = tools.wrap(lambda who: (send("all" if repeat is True else who), ask(who))[0])
    paused(notify, "ann"), paused(notify, "bob")
    assert tools.wrap(send)("cat") == 3
    assert [notify("bob"), notify("ann")] == [2, 1] and len(effects) == 3


def test_a_double_before_the_pause_is_one_after_it_too(proxy, tools, ask, effects):
    send, buy = tool(proxy, effects, repeat="auto"), tool(proxy, effects, "buy", repeat=True)
    work = tools.wrap(lambda: (send("Hello"), buy("cup"), ask("?")))
    tools.wrap(send)("Hello")
    paused(work)
    work()
    assert effects == ["Hello", "cup"]


def test_a_tool_that_rewords_its_call_on_resuming_is_refused(proxy, tools, ask, effects):
    send = tool(proxy, effects)
    work = tools.wrap(lambda: (send(f"Hello {len(effects)}"), ask("?")))
    paused(work)
    with pytest.raises(NoResult, match="rewording"):
        work()
    assert effects == ["Hello 0"]


def test_a_new_attempt_gives_up_the_pause(proxy, tools, ask, effects):
    buy = tool(proxy, effects, repeat=True)
    paused(tools.wrap(lambda: (buy("cup"), ask("?"))))
    tools.new_attempt()
    assert tools.wrap(buy)("cup").startswith("Already done") and effects == ["cup"]


@pytest.mark.parametrize("way", ["the same handle", "a checkpoint"])
def test_resuming_after_the_block_has_ended(proxy, ask, effects, way):
    tools, buy = OncewardTools(proxy, pauses=[Pause]), tool(proxy, effects, repeat=True)
    order = tools.wrap(lambda: (buy("cup"), ask("?")))
    with proxy.run("r", turn="m1") as run:
        tools.wrap(buy)("cup")
        paused(order)
        run.checkpoint("paused")
    with run if way == "the same handle" else proxy.run("r", turn="m1") as run:
        if way == "a checkpoint":
            run.restore("paused")
        order()
        assert len(effects) == 2 and tools.wrap(buy)("cup") == 3


def test_an_inner_tools_pause_does_not_speak_for_a_governed_outer_one(proxy, tools, ask, effects):
    pay = proxy.tool(name="pay")(lambda: (ask("?"), effects.append("paid"))[1])
    trip = tools.wrap(proxy.tool(name="trip", idempotent=True)(lambda: pay()))
    paused(trip)
    assert statuses(proxy) == ["in_doubt", "unsent"]
    trip()
    assert effects == ["paid"] and statuses(proxy) == ["succeeded"] * 2


def test_pauses_are_the_frameworks_exception_classes(proxy):
    for bad in (Pause(), "Pause", [int], None):
        with pytest.raises(TypeError, match="pauses takes an exception class"):
            OncewardTools(proxy, pauses=bad)
    for broad in (Exception, [Pause, BaseException]):
        with pytest.raises(ValueError, match="would be sent again"):
            OncewardTools(proxy, pauses=broad)


@dataclasses.dataclass
class Order:
    id: str
    made: uuid.UUID = dataclasses.field(default_factory=uuid.uuid4)


@pytest.mark.parametrize("make", [lambda id: {"id": [id]}, lambda id: [id], str.encode, Order])
def test_paused_calls_are_told_apart_by_any_plain_data(make, proxy, tools, effects):
    label, approved = tool(proxy, effects, repeat=True), []

    @tools.wrap
    def ship(order, context):
        number = label("a label")
        if not approved:
            raise Pause
        return number

    for id in "AB":
        paused(ship, make(id), {"agent": object(), "step": 1})
    approved.append(True)
    assert [ship(make(id), {"agent": object(), "step": 2}) for id in "BA"] == [2, 1]


def test_a_tool_that_changed_its_argument_is_resumed(proxy, tools, effects, ask):
    label, order = tool(proxy, effects, repeat=True), {"id": "A"}

    @tools.wrap
    def ship(order):
        order["label"] = label("a label")
        ask("Ship it?")

    paused(ship, order)
    ship(order)
    assert len(effects) == 1
