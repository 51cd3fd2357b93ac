"""`once`, `when_meant` and `every_time`, and definitions that are run again."""

import functools
import inspect

import cloudpickle
import pytest

from onceward import Conflict, InDoubt, Proxy
from onceward.adapters.base import Adapter
from onceward.adapters.generic import OncewardTools


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy:
        yield proxy


@pytest.fixture
def sent():
    return []


@pytest.fixture
def send(sent):
    def send(to: str, text: str = "") -> int:
        """Send it."""
        sent.append(to)
        return len(sent)

    return send


DECORATORS = {
    "once": (lambda proxy: proxy.once(key="to"), "ab"),
    "when_meant": (lambda proxy: proxy.when_meant, "aba"),
    "when_meant()": (lambda proxy: proxy.when_meant(wait=1), "aba"),
    "every_time": (lambda proxy: proxy.every_time, "aaba"),
    "tool": (lambda proxy: proxy.tool(key="to"), "ab"),
}


@pytest.mark.parametrize("way", ["decorated", "wrapped", "foreign"])
@pytest.mark.parametrize("kind", DECORATORS)
def test_each_decorator_repeats_as_its_name_says(proxy, send, sent, kind, way):
    decorator, expected = DECORATORS[kind]
    tools = {"send": decorator(proxy)}
    for _ in range(2):
        with proxy.run("run"):
            for to in "aaba":
                if way == "decorated":
                    tools["send"](send)(to)
                elif way == "wrapped":
                    OncewardTools(proxy, tools=tools).wrap(send)(to)
                else:
                    turn = Adapter(proxy, tools=tools).turn(None, None)
                    turn.answer(None, functools.partial(send, to), foreign=("send", {"to": to}))
        assert "".join(sent) == expected


@pytest.mark.parametrize(("options", "times"), [({}, 1), ({"shared": False}, 2)])
def test_once_shares_its_key_unless_told_otherwise(proxy, send, sent, options, times):
    tool = proxy.once(send, key="to", **options)
    assert inspect.signature(tool) == inspect.signature(send) and tool.__doc__ == "Send it."
    for run in "12":
        with proxy.run(run, scope="acme"):
            tool("ana")
            with pytest.raises(Conflict):
                tool("ana", "reworded")
    assert len(sent) == times


@pytest.mark.parametrize(
    ("declare", "named"),
    [
        (lambda proxy: proxy.once(len), "key"),
        (lambda proxy: proxy.once(key=None), "needs a key"),
        (lambda proxy: proxy.once(key="to", repeat=True), "repeat"),
        (lambda proxy: proxy.when_meant(shared=True), "shared"),
        (lambda proxy: proxy.every_time(undone_by="cancel"), "undone_by"),
        (lambda proxy: Adapter(proxy, tools={"send": proxy.once}), "key"),
        (lambda proxy: Adapter(proxy, tools={"send": len}), "takes a decorator"),
    ],
)
def test_a_decorator_refuses_what_does_not_fit_it(proxy, declare, named):
    with pytest.raises(TypeError, match=named):
        declare(proxy)


def test_static_and_class_methods(proxy, sent):
    class Mail:
        @proxy.once(key="to")
        @staticmethod
        def welcome(to: str) -> None:
            sent.append(to)

        @proxy.every_time
        @classmethod
        def nudge(cls, to: str) -> None:
            sent.append(cls.__name__)

    with proxy.run("run"):
        for _ in range(2):
            Mail.welcome("ana"), Mail().nudge("ana")
    assert sent == ["ana", "Mail", "Mail"]


def test_a_pickled_tool_keeps_its_kind(proxy):
    for _ in range(2):
        tool = proxy.once(functools.partial(lambda a, to: to, 1), key="to", name="send")
    copy = cloudpickle.loads(cloudpickle.dumps(tool)).__onceward__
    assert copy.is_private and copy.waits_out_doubts and copy.shared and copy.is_personal
    assert not copy.parameters.request(("ana",), {}).complete
    copy.site.engine.store.close().result()


CELL = """
@proxy.tool(key="order", idempotent=True)
def pay(order: str) -> str:
    if failures:
        raise failures.pop()
    sent.append(order)
    return {!r}
"""


def test_a_cell_that_is_run_again_keeps_its_actions_and_is_recovered(proxy, sent):
    notebook = {"proxy": proxy, "sent": sent, "failures": [], "__name__": "notebook"}
    exec(CELL.format("old"), notebook)
    old = notebook["pay"]
    exec(CELL.format("new"), notebook)
    assert proxy.tools["pay"] is notebook["pay"] is not old
    with proxy.run("run") as run:
        assert [old("1"), run.call(old, "2").value, run.call("pay", "3").value] == [
            "old",
            "old",
            "new",
        ]
        assert notebook["pay"]("1") == "old"
        notebook["failures"].append(TimeoutError())
        with pytest.raises(TimeoutError):
            old("4")
    assert proxy.recover() == [] and sent == list("1234")


class Account:
    def __init__(self, act):
        self.act = act

    def refund(self, order: str) -> None:
        self.act(order)


def refund(act, order: str) -> None:
    act(order)


def closure(act):
    def refund(order: str) -> None:
        act(order)

    return refund


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("unlucky", "ab")
@pytest.mark.parametrize(
    "make", [closure, lambda act: Account(act).refund, lambda act: functools.partial(refund, act)]
)
def test_recovery_never_uses_another_tenants_function(proxy, sent, make, unlucky, wrapped):
    failures, tools = {unlucky}, {}

    def act(tenant, order):
        if tenant in failures:
            failures.clear()
            raise TimeoutError
        sent.append((tenant, order))

    for tenant in "ab":
        function = make(functools.partial(act, tenant))
        declared = proxy.tool(key="order", idempotent=True)
        wrapper = OncewardTools(proxy, tools={"refund": declared})
        tools[tenant] = wrapper.wrap(function) if wrapped else declared(function)
        with proxy.run(tenant):
            try:
                tools[tenant](tenant)
            except TimeoutError:
                assert tenant == unlucky
    assert [type(each) for each in proxy.recover()] == [InDoubt]
    with proxy.run(unlucky):
        tools[unlucky](unlucky)
    assert sorted(sent) == [("a", "a"), ("b", "b")]


def test_one_function_that_is_wrapped_for_each_conversation_is_still_recovered(proxy, sent):
    failures = [TimeoutError()]

    def act(order):
        if failures:
            raise failures.pop()
        sent.append(order)

    account = Account(act)
    for _ in range(2):
        options = {"refund": proxy.once(key="order", idempotent=True)}
        tool = OncewardTools(proxy, tools=options).wrap(account.refund)
    with proxy.run("run"), pytest.raises(TimeoutError):
        tool("1")
    assert proxy.recover() == [] and sent == ["1"]


def test_an_earlier_version_of_an_undoer_still_frees_the_key(proxy, sent):
    cancels = [proxy.tool(closure(sent.append), key="order", name="cancel") for _ in range(2)]
    book = proxy.tool(closure(sent.append), key="order", name="book", undone_by="cancel")
    with proxy.run("run"):
        book("7"), cancels[0]("7"), book("7")
    assert len(sent) == 3 and all(each.__onceward__.undoes for each in cancels)


def unwrapped(function):
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (refund, closure(print)),
        (lambda a: len(a), lambda a: str(a)),
        (unwrapped(refund), unwrapped(closure)),
    ],
)
def test_another_function_cannot_take_the_name(proxy, first, second):
    tool = proxy.tool(first, name="pay")
    with pytest.raises(ValueError, match="keep the name and remove one definition"):
        proxy.tool(second, name="pay")
    with pytest.raises(ValueError, match="this function is that tool"):
        proxy.tool(tool, name="pay")
    assert proxy.tools["pay"] is tool


def test_two_adapters_must_declare_a_tool_alike(proxy):
    for _ in range(2):
        Adapter(proxy, tools={"pay": proxy.once(key="order", not_sent_result=lambda r: not r)})
    with pytest.raises(ValueError, match="another key="):
        Adapter(proxy, tools={"pay": proxy.once(key="id", not_sent_result=lambda r: not r)})
