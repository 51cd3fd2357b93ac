"""Four workers in different runs race over the same orders and one budget, and are killed.

Set ONCEWARD_KILLS for a longer run.
"""

import asyncio
import contextlib
import os
import secrets
from collections import Counter

from onceward import Denied, InDoubt, NeedsApproval, Proxy, budget, idempotency_key
from tests.fleet.kills import Fleet
from tests.fleet.shop import Service
from tests.sharing.desk import Desk

KILLS = int(os.environ.get("ONCEWARD_KILLS", 40))
ORDERS_A_BATCH = 3
ONE_BUDGET = budget(35, "cents", "refund", "credit", per="batch", shared=True)
"""A batch has six payments of 10 to race for, and room for three."""


class Shop:
    def __init__(self, location, service):
        self.proxy, self.service = Proxy(location), service
        self.worker = "last"
        self.on_step = lambda: None

        @self.proxy.tool(key="order", shared=True, idempotent=True)
        async def refund(order: str, batch: int, cents: int) -> str:
            return service.perform(order, "refund", idempotency_key())

        @self.proxy.tool(key="order", shared=True)
        async def credit(order: str, batch: int, cents: int) -> str:
            return service.perform(order, "credit", secrets.token_hex(8))

        @self.proxy.tool(repeat=True, approval=True)
        async def bonus(order: str) -> str:
            return service.perform(order, "bonus", secrets.token_hex(8))

    async def pay(self, order):
        batch = int(order.rpartition("-")[2] or 0) // ORDERS_A_BATCH if "-" in order else 0
        async with self.proxy.run(f"{order} by {self.worker}", policy=ONE_BUDGET) as run:
            for tool in "refund", "credit":
                self.on_step()
                with contextlib.suppress(InDoubt, Denied):
                    receipt = (await run.call(tool, order, batch, 10)).value
                    assert [receipt] == self.service.receipts(order, tool)
        # An approval belongs to one run, so here all the workers are in the same one.
        async with self.proxy.run(f"{order} bonus") as run:
            for _ in range(3):
                self.on_step()
                with contextlib.suppress(InDoubt, Denied):
                    await self._bonus(run, order)

    async def _bonus(self, run, order):
        """Only the run's first request is ever approved."""
        try:
            await run.call("bonus", order)
        except NeedsApproval:
            first = next(each for each in await run.history() if each.kind == "ask")
            await self.proxy.aapprove(first.details["request"], by=self.worker)


class Racers(Fleet):
    def __init__(self, location, folder):
        super().__init__(location, folder, racing=True)
        self.shop = Shop(location, Service(folder / "effects"))
        self._warm_up = Shop(folder / "warm-up.db", Service(folder / "warm-up"))
        self._pay = Shop.pay

    def _work(self, place, steps, recovers):
        self.shop.worker = str(place)
        super()._work(place, steps, recovers)


def test_no_order_is_paid_twice_no_limit_passed_and_no_approval_spent_twice(
    store_location, tmp_path
):
    fleet, desk = Racers(store_location, tmp_path), Desk(store_location)
    fleet.endure(kills=KILLS, seed=1)
    batches = max(fleet._begun) // ORDERS_A_BATCH + 1
    orders = [f"0-{number}" for number in range(batches * ORDERS_A_BATCH)]
    shop, paid, bonuses = fleet.shop, Counter(), 0
    with shop.proxy:
        for order in orders:
            asyncio.run(shop.pay(order))
        doubts = [doubt.action for doubt in shop.proxy.recover()]
    assert "refund" not in {each.tool for each in doubts}
    for number, order in enumerate(orders):
        unknown = {each.tool for each in doubts if each.request["order"] == order}
        for tool in "refund", "credit", "bonus":
            receipts = shop.service.receipts(order, tool)
            assert len(receipts) <= 1, (order, tool)
            if tool == "bonus":
                bonuses += bool(receipts or tool in unknown)
            else:
                paid[number // ORDERS_A_BATCH] += 10 * bool(receipts or tool in unknown)
    assert list(paid.values()) == [30] * batches
    assert bonuses == len(orders)
    desk.command("audit")
