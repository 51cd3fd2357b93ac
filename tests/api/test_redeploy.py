"""A later process meets what an earlier one recorded: by `recover`, or with a changed tool."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel

from onceward import Conflict, InDoubt, seq

DAWN = datetime(2026, 1, 1, 5, tzinfo=timezone(timedelta(hours=9)))


class Line(BaseModel):
    price: Decimal
    due: datetime


@dataclass
class Box:
    size: tuple[float, float]


SPELLED = [
    (datetime, DAWN),
    (datetime, DAWN.replace(tzinfo=ZoneInfo("Asia/Tokyo"))),
    (Decimal, Decimal("100.00")),
    (int | float, 2.0),
    (Any, 2.0),
    (Any, -0.0),
    (Any, frozenset([1])),
    (dict, {"a": (1, Decimal("0.50")), "b": [2.0, "x\ny"]}),
    (list[Line], [Line(price=Decimal("10.50"), due=DAWN)]),
    (Box, Box((1.0, 2.5))),
]


@pytest.mark.parametrize(("hint", "value"), SPELLED, ids=repr)
async def test_recover_passes_arguments_as_the_caller_spelled_them(ashop, hint, value):
    @ashop.tool(idempotent=True)
    def book(what: hint, *more, **extra) -> str:
        return ashop.act(repr(what))

    async with ashop.run() as run:
        ashop.then(TimeoutError())
        with pytest.raises(TimeoutError):
            await book(value)
        await ashop.restart()
        assert await ashop.recover() == []
        assert [action.status for action in await run.actions()] == ["succeeded"]
    assert ashop.effects == [repr(value)] * 2


async def test_so_it_does_for_variadic_arguments_and_one_that_equals_its_default(ashop):
    @ashop.tool(idempotent=True)
    def book(fee: Decimal = Decimal(0), *more, **extra) -> str:
        return ashop.act(repr((fee, more, extra)))

    async with ashop.run():
        ashop.then(TimeoutError())
        with pytest.raises(TimeoutError):
            await book(Decimal("0.00"), 1.0, when=DAWN)
    assert await ashop.recover() == []
    assert ashop.effects == [repr((Decimal("0.00"), (1.0,), {"when": DAWN}))] * 2


async def test_a_spelling_is_stored_on_a_second_line_and_is_no_part_of_the_request(ashop):
    @ashop.tool
    def pay(order: str, amount: Decimal) -> str:
        return ashop.act("pay")

    async with ashop.run() as run:
        assert await pay("1", Decimal("10.50")) == await pay("1", Decimal("10.5"))
        (action,) = await run.actions()
    assert action.request == {"order": "1", "amount": Decimal("10.5")}
    assert ashop.proxy._site.engine.store.payload("run", 2).result() == (
        b'{"amount":{"$decimal":"10.5"},"order":"1"}\n{"amount":{"$decimal":"10.50"}}'
    )


def payer(shop, default, **options):
    def pay(order: str, cents: int, currency: str = default) -> str:
        return shop.act(f"pay {currency}")

    return shop.tool(pay, **options)


@pytest.mark.parametrize("options", [{}, {"key": "order"}, {"key": "order", "idempotent": True}])
async def test_a_new_default_is_another_request(shop, options):
    async with shop.run():
        paid = await payer(shop, "USD", **options)("1", 5)
    later = shop.other()
    pay = payer(later, "EUR", **options)
    async with later.run():
        for arguments in [(), ("EUR",)]:
            with pytest.raises(Conflict):
                await pay("1", 5, *arguments)
        assert await pay("1", 5, "USD") == paid
    assert shop.effects == ["pay USD"]


async def test_a_tool_that_gains_a_key_keeps_its_old_actions(shop):
    pay = payer(shop, "USD")
    async with shop.run():
        paid = await pay("1", 5)
        await shop.doubt(pay, "2", 5)
    later = shop.other()
    pay = payer(later, "USD", key="order")
    async with later.run():
        assert await pay("1", 5) == paid
        with pytest.raises(InDoubt):
            await pay("2", 5)
    assert len(shop.effects) == 2


@pytest.mark.parametrize("reconcile", [lambda: 0, lambda order: 0, lambda a, b, c, d: 0])
def test_a_reconcile_that_no_call_fits_is_refused_at_once(ashop, reconcile):
    with pytest.raises(TypeError, match="reconcile must take the same arguments"):
        payer(ashop, "USD", reconcile=reconcile)


async def test_a_step_that_looks_like_a_pattern_draws_a_warning(ashop):
    with pytest.warns(UserWarning, match="only a policy has patterns"):
        async with ashop.run(workflow=seq("pay:*")):
            pass


async def test_recover_never_sends_a_call_without_its_ignored_part(ashop):
    @ashop.tool(key="payment.order", ignore="payment.token", idempotent=True)
    def pay(payment: dict) -> str:
        return ashop.act(f"pay {payment.get('token')}")

    async with ashop.run():
        ashop.then(TimeoutError())
        with pytest.raises(TimeoutError):
            await pay({"order": "1", "token": "a"})
        (doubt,) = await ashop.recover()
        assert doubt.action.request == {"payment": {"order": "1"}}
        await pay({"order": "1", "token": "b"})
        with pytest.raises(Conflict):
            await pay({"order": "1", "token": "b", "cents": 5})
    assert ashop.effects == ["pay a", "pay b"]
