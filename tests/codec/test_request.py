"""Binding a call to a signature, and the options `key`, `ignore` and `label`."""

from __future__ import annotations

import dataclasses
import functools
import gc
import inspect
import itertools
import typing
import weakref
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated

import pytest

from onceward.codec import Parameters, show
from onceward.errors import Denied, TooLarge
from tests.codec.samples import Cat, Derived, Item, Page, Speed, parameters

if TYPE_CHECKING:
    from sqlite3 import Connection


def pay(order: str, supplier: str, cents: int = 100, memo: str = ""): ...


def stub(**arguments): ...


def shown(tool, /, *args, **kwargs):
    return show(tool.request(args, kwargs).payload)


def equal(first, second):
    return not set(first.digests).isdisjoint(second.digests)


def test_position_keyword_order_and_defaults_make_no_difference():
    tool = parameters(pay)
    request = tool.request(("42", "R"), {})
    assert request.payload == b'{"cents":100,"memo":"","order":"42","supplier":"R"}'
    assert request == tool.request((), {"cents": "100", "supplier": "R", "order": "42"})
    assert request.identities == request.digests
    assert (request.label, request.complete, tool.keyed) == ("tool", True, False)
    assert not equal(request, tool.request(("42", "R", 101), {}))
    assert len(tool.request(("42", "R", 1, "m"), {}).digests) == 1


def test_adding_or_changing_a_default_keeps_old_actions_old():
    old = parameters(lambda a, b=1: None).request((0,), {})
    added = parameters(lambda a, b=1, c=2: None)
    assert equal(old, added.request((0,), {}))
    assert not equal(old, added.request((0,), {"c": 3}))
    assert added.arguments(old.payload) == ((), {"a": 0, "b": 1})
    changed = parameters(lambda a, b=5: None)
    assert equal(old, changed.request((0,), {}))
    assert equal(old, changed.request((0, 1), {}))
    assert not equal(old, changed.request((0, 2), {}))
    assert len(parameters(lambda b=1: None).request((True,), {}).digests) == 1


def test_the_key_alone_gives_the_identity():
    tool = parameters(pay, key=["order", "cents"])
    first, reworded = tool.request(("42", "R"), {}), tool.request(("42", "L"), {"memo": "m"})
    assert first.identities == reworded.identities
    assert not equal(first, reworded)
    assert set(first.identities).isdisjoint(tool.request(("42", "R", 1), {}).identities)
    assert parameters(pay, key="order").request(("42", "R"), {}).identities[0] in first.identities


def test_ignored_arguments_are_not_stored():
    tool = parameters(pay, ignore="memo")
    passed, left = tool.request(("42", "R"), {"memo": object()}), tool.request(("42", "R"), {})
    assert passed.payload == left.payload == b'{"cents":100,"order":"42","supplier":"R"}'
    assert (passed.complete, left.complete) == (False, True)


def test_a_default_with_no_encoding_is_left_out():
    client = object()
    tool = parameters(lambda a, client=client: None)
    assert shown(tool, 1) == shown(tool, 1, client) == {"a": 1}
    with pytest.raises(Denied, match="'client'"):
        shown(tool, 1, object())


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"key": "ordr"}, ValueError, "did you mean 'order'"),
        ({"ignore": ["memo", "nope"]}, ValueError, "ignore names 'nope'"),
        ({"label": "pay:{who}"}, ValueError, "label names 'who'"),
        ({"key": "order", "ignore": "order"}, ValueError, "ignored"),
        ({"label": "{memo}", "ignore": "memo"}, ValueError, "ignored"),
        ({"key": []}, ValueError, "empty"),
        ({"key": ""}, ValueError, "not one of its parameters"),
        ({"key": 3}, TypeError, "name"),
        ({"key": len}, TypeError, "name"),
        ({"label": 3}, TypeError, "string"),
        *(
            ({"label": label}, ValueError, "not valid")
            for label in ("", "{", "{}", "{0}", "{order!r}", "{order:{cents}}", "x" * 501, "\0")
        ),
    ],
)
def test_bad_options_fail_at_decoration(options, error, cause):
    with pytest.raises(error, match=cause):
        parameters(pay, **options)


@pytest.mark.parametrize(
    "fn",
    [
        lambda a, b=1: None,
        lambda a, /, b, *, c=1: None,
        lambda a, *rest, c: None,
        lambda a, /, *rest, **extra: None,
        lambda *, a=1, **extra: None,
    ],
)
def test_a_call_fits_exactly_when_python_says_so(fn):
    tool, seen = parameters(fn), {}
    for count, size in itertools.product(range(4), range(3)):
        for names in itertools.combinations(
            ["a", "b", "c", "rest", "extra", "**a", "$x", ""], size
        ):
            args, kwargs = tuple(range(10, 10 + count)), dict.fromkeys(names, "v")
            try:
                fn(*args, **kwargs)
            except TypeError:
                with pytest.raises(TypeError, match=r"tool\(\)"):
                    tool.request(args, kwargs)
                continue
            request = tool.request(args, kwargs)
            assert tool.request(*tool.arguments(request.payload)) == request
            assert seen.setdefault(request.digests, (args, kwargs)) == (args, kwargs)
    assert seen


def test_extra_keywords_are_top_level_arguments():
    tool = parameters(stub, key="order", ignore="token", label="pay:{to}")
    request = tool.request((), {"order": 1, "to": "R", "token": "t", "arguments": 2})
    assert show(request.payload) == {"order": 1, "to": "R", "arguments": 2}
    assert request.identities == tool.request((), {"order": 1.0, "to": "L"}).identities
    assert request.label == "pay:R"
    with pytest.raises(Denied, match="'to', which was not given"):
        tool.request((), {"order": 1})
    assert shown(parameters(stub), **{"$int": "1"}) == {"$int": "1"}
    assert shown(parameters(stub), **{"\ud800": 1}) == {"\ud800": 1}


def test_variadic_arguments_follow_their_hints():
    def tool(*counts: int, **prices: Decimal): ...

    assert shown(parameters(tool), "1", 2, tea=0.1) == {"counts": [1, 2], "tea": Decimal("0.1")}


def test_every_kind_of_callable():
    class Bank:
        def send(self, cents: int): ...
        def __call__(self, cents: int): ...
        @classmethod
        def open(cls, cents: int): ...
        @staticmethod
        def quote(cents: int): ...
        @staticmethod
        def seat(cls: str): ...

    bank, wrapped = Bank(), functools.wraps(Bank.send)(lambda *args: None)
    for fn, receiver in [
        (Bank.send, [bank]),
        (wrapped, [bank]),
        (vars(Bank)["open"], [Bank]),
        (vars(Bank)["open"].__func__, [Bank]),
        (bank.send, []),
        (bank, []),
        (Bank.open, []),
        (Bank.quote, []),
        (vars(Bank)["quote"], []),
        (functools.partial(Bank.send, bank), []),
    ]:
        request = parameters(fn).request((*receiver, "5"), {})
        assert (request.payload, request.complete) == (b'{"cents":5}', not receiver)
    assert shown(parameters(Bank.seat), "first") == {"cls": "first"}
    assert shown(parameters(lambda self: None), 1) == {"self": 1}
    with pytest.raises(ValueError, match="ignored"):
        parameters(Bank.send, key="self")


def test_one_unresolvable_hint_spoils_nothing_else():
    def tool(a: Connection, b: int, c: dict[int, Connection], d: 1 / 0): ...

    expected = {"a": "1", "b": 1, "c": {1: "1"}, "d": "1"}
    assert shown(parameters(tool), "1", "1", {"1": "1"}, "1") == expected


def test_hints_are_resolved_at_the_first_call(monkeypatch):
    def tool(a: Connection): ...

    decorated = parameters(tool)
    monkeypatch.setitem(globals(), "Connection", int)
    assert shown(decorated, "1") == {"a": 1}


def test_local_classes_are_found_and_other_locals_are_let_go():
    def build():
        @dataclasses.dataclass
        class Inner:
            count: int = 2

        @dataclasses.dataclass
        class Outer:
            inner: Inner

        bulky = Cat(name="bulky")

        class Shop:
            def buy(self, order: list[Outer]): ...

            tool = parameters(buy)

        return Shop.tool, weakref.ref(bulky)

    tool, bulky = build()
    gc.collect()
    assert bulky() is None
    assert shown(tool, None, [{"inner": {}}]) == {"order": [{"inner": {"count": 2}}]}


def test_context_parameters_are_dropped():
    def tool(a: int, state: Annotated[dict, "injected"], page: Page[Connection] = None): ...

    asked = []

    def context(parameter: inspect.Parameter):
        asked.append(parameter.name)
        hint = parameter.annotation
        return "injected" in typing.get_args(hint) or issubclass(hint, Page)

    decorated = parameters(tool)
    for _ in range(2):
        request = decorated.request((1, object()), {}, context)
        assert (request.payload, request.complete) == (b'{"a":1}', False)
    assert asked == ["a", "state", "page"]
    assert shown(decorated, 1, {}) == {"a": 1, "state": {}, "page": None}
    with pytest.raises(Denied, match="'state' is the framework's context"):
        parameters(tool, key="state").request((1, {}), {}, context)


def test_labels_come_from_normal_values():
    def tool(price: Decimal, speed: Speed, item: Item, day: date, n: int): ...

    decorated = parameters(tool, label="{{{price}}}:{speed}:{item.sku}:{day}:{n:03d}")
    for args in [
        (Decimal("0.10"), Speed.FAST, Item(sku="a"), date(2026, 1, 2), 7),
        (0.1, "fast", {"sku": "a"}, "2026-01-02", "7"),
    ]:
        assert decorated.request(args, {}).label == "{0.1}:fast:a:2026-01-02:007"
    with pytest.raises(Denied, match="'n', which does not fit"):
        decorated.request((*args[:4], "seven"), {})
    with pytest.raises(Denied, match="'item', which has no part sku"):
        decorated.request((1, "fast", None, None, 1), {})


def test_a_label_is_limited_and_is_text():
    tool = parameters(pay, label="pay:{supplier}")
    assert len(tool.request(("1", "é" * 248), {}).label.encode()) == 500
    for supplier in ("é" * 249, "x" * 100_000):
        with pytest.raises(TooLarge, match="'supplier'"):
            tool.request(("1", supplier), {})
    for supplier in ("\0", "\ud800"):
        with pytest.raises(Denied, match="'supplier'"):
            tool.request(("1", supplier), {})


def test_what_a_template_can_produce():
    tool = parameters(pay, label="pay:{supplier}:{order}:")
    assert (tool.fixed_label, tool.pattern) == (None, "pay:*:*:")
    assert all(map(tool.can_label, ["pay:R:1:", "pay:::", "pay:a:b:\n:"]))
    assert not any(map(tool.can_label, ["pay::", "pay:R:1", "buy:R:1:", f"pay:{'x' * 500}::"]))
    assert all(map(tool.can_label_prefix, ["", "pa", "pay:", "pay:R"]))
    assert not tool.can_label_prefix("pays")
    twice = parameters(pay, label="{order}-{order}")
    assert twice.can_label("a-a") and not twice.can_label("a-b")

    fixed = Parameters(pay, name="pay{x}", key=None, ignore=None, label=None)
    assert fixed.fixed_label == fixed.pattern == fixed.request(("1", "R"), {}).label == "pay{x}"
    assert fixed.can_label("pay{x}") and not fixed.can_label("pay1")
    assert fixed.can_label_prefix("pay") and not fixed.can_label_prefix("pay{x}:")


def test_rebuilt_arguments_are_typed_and_initialised():
    def tool(amount: Derived, rate: float, /): ...

    decorated = parameters(tool)
    (amount, rate), _ = decorated.arguments(decorated.request((Derived(250), 2.0), {}).payload)
    assert (amount.dollars, type(rate)) == (2.5, float)


def test_arguments_that_cannot_be_rebuilt_are_an_error():
    untyped = parameters(lambda body: None)
    secretive = parameters(pay, ignore="supplier")
    for tool, payload in [
        (untyped, untyped.request((Cat(name="a"),), {}).payload),
        (untyped, b'{"renamed":1}'),
        (untyped, b"[1]"),
        (untyped, b"{"),
        (secretive, secretive.request(("1", "R"), {}).payload),
        (parameters(pay), b'{"cents":"5","order":"1","supplier":"R"}'),
    ]:
        with pytest.raises(ValueError):
            tool.arguments(payload)
