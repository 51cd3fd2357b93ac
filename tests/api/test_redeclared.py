"""A call does not look new merely because its tool's key or parameters have changed."""

import pytest

from onceward import Conflict, NotSent, Proxy

SENT = []


def by_order(order, cents):
    SENT.append(order)
    if cents < 0:
        raise TimeoutError


def by_number(number, cents):
    SENT.append(number)


def by_dict(payment):
    SENT.append(payment["order"])


def with_a_note(order, cents, note=""):
    SENT.append(order)


@pytest.fixture
def deploy(tmp_path):
    SENT.clear()
    proxies = []

    def deploy(function, **options):
        proxies.append(Proxy(tmp_path / "store.db"))
        return proxies[-1], proxies[-1].tool(function, name="refund", **options)

    yield deploy
    for each in proxies:
        each.close()


@pytest.mark.parametrize(
    ("before", "function", "after"),
    [
        ({"key": "order"}, by_number, {"key": "number"}),
        ({"key": "order", "shared": True}, by_number, {"key": "number", "shared": True}),
        ({}, by_number, {}),
        ({"key": "order"}, by_order, {"key": ["order", "cents"]}),
        ({"key": "order"}, by_order, {}),
        ({"key": "order"}, by_order, {"repeat": True}),
        ({"repeat": True}, by_order, {"key": "order"}),
        ({"repeat": "auto"}, by_order, {"key": "order", "repeat": "auto"}),
        ({"key": "order"}, by_dict, {"key": "payment.order"}),
    ],
)
def test_an_old_action_is_noticed_and_can_be_released(deploy, before, function, after):
    proxy, refund = deploy(by_order, **before)
    with proxy.run("r"):
        refund("A", 5)
    proxy, refund = deploy(function, **after)

    def call(order):
        return refund({"order": order, "cents": 5}) if function is by_dict else refund(order, 5)

    with proxy.run("r") as run:
        call("B")
        with pytest.raises(Conflict, match="key or parameters have changed") as refusal:
            call("A")
        assert SENT == ["A", "B"]
        run.release(refusal.value.action, reason="it is another refund")
        call("A")
    assert SENT == ["A", "B", "A"]


def test_a_doubt_is_noticed_until_it_is_resolved_as_not_sent(deploy):
    proxy, refund = deploy(by_order, key="order")
    with proxy.run("r"), pytest.raises(TimeoutError):
        refund("A", -1)
    proxy, refund = deploy(by_number, key="number")
    with proxy.run("r") as run:
        with pytest.raises(Conflict, match="in doubt") as refusal:
            refund("A", -1)
        run.resolve(refusal.value.action, NotSent())
        refund("A", -1)
    assert SENT == ["A", "A"]


@pytest.mark.parametrize("options", [{}, {"key": "order"}, {"repeat": True}])
def test_a_parameter_with_a_default_is_no_change(deploy, options):
    proxy, refund = deploy(by_order, **options)
    with proxy.run("r"):
        refund("A", 5)
    proxy, refund = deploy(with_a_note, **options)
    with proxy.run("r") as run:
        refund("A", 5), refund("B", 5, "late")
        assert not any("reformed" in each.details for each in run.history())
    assert SENT == ["A", "B"]
