"""A call does not look new merely because its tool's key or parameters have changed."""

import contextlib
import dataclasses

import pytest

from onceward import Conflict, NotSent, Proxy
from onceward.decisions import call as deciding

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


@pytest.fixture(params=["with forms", "without forms"])
def first_run(request, deploy, monkeypatch):
    """Makes one call in the run "r". Formats 1 and 2 noted no form in its entry."""

    def first_run(function, options, *args, **kwargs):
        proxy, refund = deploy(function, **options)
        with monkeypatch.context() as patch, proxy.run("r"):
            if request.param == "without forms":
                authorize = deciding._authorize
                patch.setattr(deciding, "_authorize", lambda *given: authorize(*given[:-1], {}))
            refund(*args, **kwargs)

    return first_run


def in_shop(shop, order, cents):
    SENT.append(order)


def in_shop_by_number(shop, number, cents):
    SENT.append(number)


def in_shop_in_full(shop, order):
    SENT.append(order)


class Shop:
    name = "eu"

    def refund(self, order, cents):
        SENT.append(order)


ORDER, BOTH = {"key": "order"}, {"key": ["shop", "order"]}
VALUES = {"shop": "eu", "cents": 5}


def arguments(function, order):
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return [VALUES.get(name, order) for name in names if name != "self"]


@pytest.mark.parametrize(
    ("old", "before", "new", "after"),
    [
        (by_order, ORDER, in_shop, BOTH),
        (by_order, ORDER, in_shop_in_full, BOTH),
        (by_order, ORDER, in_shop_by_number, {"key": ["shop", "number"]}),
        (by_order, ORDER, Shop().refund, {"key": ["self.name", "order"]}),
        (by_order, {}, Shop().refund, {"key": ["self.name", "order", "cents"]}),
        (by_order, {}, in_shop, {}),
        (in_shop, ORDER, in_shop, BOTH),
        (in_shop, BOTH, in_shop, ORDER),
        (in_shop, BOTH, by_order, ORDER),
        (in_shop, BOTH, in_shop, {}),
        (in_shop, BOTH, in_shop_by_number, {"key": ["shop", "number"]}),
    ],
)
def test_a_key_that_gains_or_loses_a_part_is_noticed(first_run, deploy, old, before, new, after):
    first_run(old, before, *arguments(old, "A"))
    proxy, refund = deploy(new, **after)
    with proxy.run("r"):
        for order in "BC":
            with pytest.raises(Conflict, match="key or parameters have changed"):
                refund(*arguments(new, "A"))
            refund(*arguments(new, order))
    assert SENT == ["A", "B", "C"]


def test_a_key_that_gains_a_default_tells_its_other_values_apart(first_run, deploy):
    first_run(by_order, ORDER, "A", 5)
    proxy, refund = deploy(with_a_note, key=["order", "note"])
    with proxy.run("r"):
        refund("A", 5), refund("A", 5, "late")
    assert SENT == ["A", "A"]


@pytest.mark.parametrize(
    "options",
    [{}, {"repeat": True}, {"repeat": "auto", "key": ["email", "sms"]}, {"key": ["email", "sms"]}],
)
def test_other_keywords_are_no_change(first_run, deploy, options):
    def update(**fields):
        SENT.append(fields)

    first_run(update, options, email=True)
    proxy, refund = deploy(update, **options)
    with proxy.run("r") as run:
        refund(email=True), refund(sms=True), refund(email=True, sms=True)
        assert not any("reformed" in each.details for each in run.history())
    assert len(SENT) == 3


def as_int(order: int, cents):
    SENT.append(order)


def as_text(order: str, cents):
    SENT.append(order)


@pytest.mark.parametrize(
    ("options", "run_id"), [({}, "r"), ({"key": "order"}, "r"), ({"key": "order"}, "another")]
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_changed_type_is_noticed(deploy, options, run_id, step):
    (before, old), (after, new) = [(as_int, 7), (as_text, "7")][::step]
    proxy, refund = deploy(before, shared=run_id != "r", **options)
    with proxy.run("r"):
        refund(old, 5)
    proxy, refund = deploy(after, shared=run_id != "r", **options)
    with proxy.run(run_id):
        with pytest.raises(Conflict):
            refund(new, 5)
        refund(new * 2, 5)
    assert [old, new * 2] == SENT


def test_both_deploys_find_a_shared_key_that_the_other_took_under_another_name(deploy):
    old, by_old_name = deploy(by_order, key="order", shared=True)
    new, by_new_name = deploy(by_number, key="number", shared=True)
    calls = [(old, by_old_name), (new, by_new_name)]
    for order, (proxy, refund), (other, again) in zip("AB", calls, calls[::-1], strict=True):
        with proxy.run(f"first {order}"):
            refund(order, 5)
        with other.run(f"second {order}"), pytest.raises(Conflict):
            again(order, 5)
    assert SENT == ["A", "B"]


@pytest.mark.parametrize("run_id", ["r", "another"])
def test_a_changed_type_inside_a_key_is_noticed(deploy, run_id):
    for kind, value, name in (int, 7, "r"), (str, "7", run_id):
        order = dataclasses.make_dataclass("Order", [("number", kind)])

        def function(order):
            SENT.append(order.number)

        function.__annotations__ = {"order": order}
        proxy, refund = deploy(function, key="order.number", shared=True)
        with proxy.run(name), contextlib.suppress(Conflict):
            refund(order(value))
    assert SENT == [7]


def test_a_key_that_moves_to_another_parameter_refuses_no_other_call(deploy):
    for key, name, call in ("order", "a", (7, 100)), ("cents", "b", (55, 7)):
        proxy, refund = deploy(by_order, key=key, shared=True)
        with proxy.run(name):
            refund(*call)
    assert SENT == [7, 55]


def test_an_undoing_frees_a_key_that_was_taken_under_its_former_name(deploy):
    for number, function in enumerate([by_order, by_number, by_order]):
        key = "order" if function is by_order else "number"
        proxy, book = deploy(function, key=key, shared=True, undone_by="cancel")
        cancel = proxy.tool(function, name="cancel", key=key, shared=True, undone_by="refund")
        with proxy.run(f"run {number}"):
            if number:
                cancel(7, 0)
            book(7, 0)
    assert SENT == [7] * 5
