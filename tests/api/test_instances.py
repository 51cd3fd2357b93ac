"""Instances and closures that act on different things never share an action in silence."""

import functools
import threading
import time
from dataclasses import dataclass
from types import SimpleNamespace

import pytest

from onceward import Denied, Diverged, InDoubt, Proxy, at_most, before
from onceward.adapters.base import Adapter
from onceward.adapters.generic import NoResult, OncewardTools

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy:
        yield proxy


class Shop:
    def __init__(self, name, **more):
        self.name = name
        vars(self).update(more)
        self.calls, self.made, self.lock, self.log = 0, time.time(), threading.Lock(), []

    def refund(self, order: str) -> str:
        self.calls += 1
        self.log.append(order)
        return f"{self.name} {order}"


@pytest.fixture(params=["in the class", "bound", "wrapped"])
def declare(request, proxy):
    """Given options, makes a function from an instance to its governed `refund`."""

    def declare(**options):
        decorate = proxy.tool(**options)
        if request.param == "in the class":
            method = decorate(Shop.refund)
            return lambda shop: functools.partial(method, shop)
        if request.param == "bound":
            return lambda shop: decorate(shop.refund)
        return lambda shop: OncewardTools(proxy, tools={"refund": decorate}, for_code=True).wrap(
            shop.refund
        )

    return declare


def test_a_key_on_an_attribute_tells_instances_apart(proxy, declare):
    refund = declare(key=["self.name", "order"], label="refund:{self.name}")
    shops = [Shop(name, request=n) for n, name in enumerate(["eu", "us", "eu"])]
    with proxy.run("run") as run:
        assert [refund(shop)("1") for shop in shops] == ["eu 1", "us 1", "eu 1"]
        assert [shop.calls for shop in shops] == [1, 1, 0]
        first = run.actions()[0]
        assert (first.label, first.request) == ("refund:eu", {"self.name": "eu", "order": "1"})


def test_without_one_a_warning_names_the_attribute_and_no_value(proxy, declare):
    refund = declare(key="order")
    with proxy.run("run"):
        refund(Shop("eu-shop", api_key="k1"))("1")
        with pytest.warns(UserWarning, match=r"key=\['self.name', 'order'\]") as warned:
            refund(Shop("us-shop", api_key="k2"))("1")
    assert "-shop" not in str(warned[0].message)


def test_equal_instances_and_separate_actions_draw_no_warning(proxy, declare):
    refund, old, service = declare(key="order"), Shop("eu"), Shop("bank")
    old.service = service
    with proxy.run("run"):
        for shop in (old, old, Shop("eu", service=service)):
            assert [refund(shop)(order) for order in "123"] == ["eu 1", "eu 2", "eu 3"]
            service.calls += 1
        assert refund(Shop("us"))("4") == "us 4"
    with proxy.run("other"):
        assert refund(Shop("us"))("1") == "us 1"


def test_a_shared_key_is_watched_across_the_runs_of_its_scope(proxy, declare):
    refund = declare(key="order", shared=True)
    for name in ("eu", "us"):
        with proxy.run(name, scope=name):
            refund(Shop(name))("1")
    with proxy.run("third", scope="eu"), pytest.warns(UserWarning, match="self.name"):
        refund(Shop("us"))("1")


@pytest.mark.parametrize("ignored", ["self", "self.request"])
def test_an_attribute_can_be_ignored(proxy, declare, ignored):
    refund = declare(key="order", ignore=ignored)
    with proxy.run("run"):
        assert {refund(Shop("eu", request=n))("1") for n in range(2)} == {"eu 1"}


@dataclass(slots=True)
class Account:
    id: str


@pytest.mark.parametrize("holder", [Account, SimpleNamespace, dict])
def test_the_attribute_may_be_inside_another(proxy, holder):
    watched = proxy.tool(Shop.refund, key="order")
    keyed = proxy.tool(Shop.refund, key=["self.account.id", "order"], name="keyed")
    with proxy.run("run") as run:
        watched(Shop("", account=holder(id="a")), "1")
        with pytest.warns(UserWarning, match=r"self\.account\.id"):
            watched(Shop("", account=holder(id="b")), "1")
        outcomes = [run.call(keyed, Shop("", account=holder(id=id)), "1") for id in "aba"]
        assert [each.replayed for each in outcomes] == [False, False, True]
        with pytest.raises(Denied, match=r"reading 'self\.account\.id' raised AttributeError"):
            keyed(Shop(""), "1")


def test_subclasses_differ_in_their_class_attributes(proxy):
    class Base:
        @proxy.tool
        def ping(self) -> None: ...

    eu, us = (type("Shop", (Base,), {"region": region}) for region in ("eu", "us"))
    with proxy.run("run"):
        eu().ping()
        with pytest.warns(UserWarning, match="self.region"):
            us().ping()


def closure(tenant):
    def refund(order: str) -> str:
        return tenant

    return refund


def refund_for(tenant, order: str) -> str:
    return tenant


@pytest.mark.parametrize("make", [closure, lambda tenant: functools.partial(refund_for, tenant)])
def test_closures_and_partials_are_watched_too(proxy, make):
    with proxy.run("run"):
        for _ in range(2):
            proxy.tool(make("a"))("1")
        with pytest.warns(UserWarning, match="differ in tenant"):
            proxy.tool(make("b"))("1")


def test_clauses_count_by_an_attribute(proxy):
    key = ["self.name", "order"]
    check, refund = (proxy.tool(Shop.refund, key=key, name=name) for name in ("check", "refund"))
    policy = [at_most(1, refund, per="self.name"), before(check, refund, same="self.name")]
    with proxy.run("run", policy=policy):
        for name in ("eu", "us"):
            with pytest.raises(Denied):
                refund(Shop(name), "1")
            check(Shop(name), "1"), refund(Shop(name), "1")
            with pytest.raises(Denied):
                refund(Shop(name), "2")


def test_a_bound_method_is_recovered_only_by_the_same_instance(tmp_path):
    def serve(shop):
        proxy = Proxy(tmp_path / "store.db")
        return proxy, proxy.once(shop.refund, key=["self.name", "order"], idempotent=True)

    broken = Shop("eu")
    broken.log = None
    proxy, refund = serve(broken)
    with proxy, proxy.run("run"), pytest.raises(AttributeError):
        refund("1")
    for shop, left, sent in (Shop("us"), 1, []), (Shop("eu"), 0, ["1"]):
        with serve(shop)[0] as proxy:
            assert len(proxy.recover()) == left and shop.log == sent


def leave_in_doubt(proxy, refund_of):
    broken = Shop("eu")
    broken.log = None
    with proxy.run("run", turn="m1"), pytest.raises(AttributeError):
        refund_of(broken)("1")


@pytest.mark.parametrize("repeat", ["auto", True])
def test_an_instance_that_the_key_names_recovers_another_requests_doubt(proxy, declare, repeat):
    refund_of = declare(key=["self.name", "order"], repeat=repeat, idempotent=True)
    leave_in_doubt(proxy, refund_of)
    with proxy.run("run", turn="m2") as run:
        assert refund_of(Shop("eu"))("1") == "eu 1"
        assert [each.status for each in run.actions()] == ["succeeded"] * 2


@pytest.mark.parametrize("repeat", ["auto", True])
def test_any_other_instance_is_not_told_to_repeat_the_call(proxy, declare, repeat):
    refund_of, shop = declare(repeat=repeat, idempotent=True), Shop("us")
    leave_in_doubt(proxy, refund_of)
    with proxy.run("run", turn="m2"), pytest.raises((InDoubt, NoResult), match="resolve") as got:
        refund_of(shop)("1")
    doubt = got.value.__cause__ or got.value
    assert "Repeat" not in str(got.value) and not doubt.recoverable and not shop.log


def test_nor_is_another_closure_with_the_same_key(proxy):
    def for_tenant(tenant):
        @proxy.when_meant(key="ticket", idempotent=True)
        def set_status(ticket: int, status: str) -> None:
            raise TimeoutError(tenant)

        return set_status

    with proxy.run("run", turn="m1"), pytest.raises(TimeoutError):
        for_tenant("a")(1, "open")
    with proxy.run("run", turn="m2"), pytest.raises(Diverged, match="resolve") as refusal:
        for_tenant("b")(1, "closed")
    assert "Repeat" not in str(refusal.value) and not refusal.value.recoverable


def test_adapters_know_an_earlier_version_by_its_tools_name(proxy):
    old, _ = (proxy.tool(closure("a"), name="pay") for _ in range(2))
    assert OncewardTools(proxy).wrap(old).__onceward__ is old.__onceward__
    with pytest.warns(UserWarning, match="runs ungoverned"):
        Adapter(proxy).check_function("pay", proxy.tools["pay"].__wrapped__)
    with proxy.run("run"):
        old("1")
        assert "Already done" in OncewardTools(proxy).wrap(old)("1")
