"""The program that wrote format-1.db. That file is never written again."""

import os
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from uuid import UUID

from pydantic import BaseModel

import onceward as ow

WHEN = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)


class Receipt(BaseModel):
    amount: Decimal
    at: datetime
    lines: dict[int, str]


@dataclass
class Address:
    street: str
    floor: int = 0


class Speed(Enum):
    FAST = "fast"


class Declined(ow.ToolFailed):
    def __init__(self, *, code):
        super().__init__(f"declined: {code}")
        self.code = code


RECEIPT = Receipt(amount=Decimal("0.10"), at=WHEN, lines={1: "laptop"})
VALUES = [
    *(None, True, 1, 1.5, 2**80, float("inf"), "é \U0001f4bb", b"\xff", Decimal("0.10")),
    *(WHEN, date(2026, 1, 2), timedelta(1), UUID(int=7), Speed.FAST, Address("Main"), RECEIPT),
    *([1, "1"], {"b": 1, "a": [None]}, {1: "x"}, {"x", "y"}, "long " * 1000),
]
LAPTOP = ow.seq("approve", ow.one_of(ow.seq("pay:L", "ship"), ow.seq("pay:R", "ship")))
POLICY = [
    ow.before("approve", "pay:*"),
    ow.exclusive("pay:*"),
    ow.at_most(1, "ship"),
    ow.traces(["approve", "pay:*", "ship"]),
    ow.automaton("q", {"q": {"*": "q"}}),
]


class Shop:
    def __init__(self, store):
        self.proxy = proxy = ow.Proxy(store)
        self.sent = sent = Counter()
        self.fault = None

        def act(name, result):
            if self.fault == "die":
                os._exit(0)
            if self.fault:
                raise self.fault
            sent[name] += 1
            return result

        @proxy.tool(key="order")
        def approve(order: str, note: str = "") -> str:
            return act("approve", "approved")

        @proxy.tool(key="order", label="pay:{supplier}", ignore="token")
        def pay(order: str, supplier: str, amount: Decimal, token: str = "") -> Receipt:
            return act("pay", RECEIPT)

        @proxy.tool
        def ship(to: Address, speed: Speed = Speed.FAST) -> tuple[int, bytes]:
            return act("ship", (1, b"\xff"))

        @proxy.tool(repeat=True)
        def buy(item: str) -> int:
            return act("buy", sent["buy"] + 1)

        @proxy.tool
        def bundle(item: str) -> list[int]:
            return [buy(item), buy(item)]

        @proxy.tool
        def note(value) -> int:
            return act("note", sent["note"])

        self.approve, self.pay, self.ship = approve, pay, ship
        self.buy, self.bundle, self.note = buy, bundle, note

    def failing(self, fault, order):
        self.fault = fault
        with suppress(type(fault)):
            self.approve(order)
        self.fault = None


def write(shop):
    proxy, school = shop.proxy, ow.Authority.generate("school")
    with proxy.run("laptop", workflow=LAPTOP, policy=POLICY, authority=school) as run:
        run.checkpoint("k")
        shop.approve("42")
        run.restore("k", consent=school)
        shop.approve("42")
        fork = run.fork_choice(name="suppliers")
        with fork.right:
            shop.pay("42", "R", Decimal("0.10"), token="secret")
        run.merge_select(fork, fork.right, consent=school)
        rule = ow.Rule(then=ow.results([("ship", "approve")]))
        run.extend(policy=POLICY[:3], rules={"again": rule}, consent=school)
    with proxy.run("coffee") as run:
        shop.buy("coffee")
        saved = run.checkpoint()
        shop.buy("coffee")
        shop.bundle("tea")
        shop.ship(Address("Main"))
        run.merge_join(run.restore_live(saved))
        run.restore(saved)
        run.acknowledge(run.actions())
        run.fork_parallel(name="open")
    with proxy.run("values"):
        for value in VALUES:
            shop.note(value)
    with proxy.run("faults") as run:
        shop.failing(Declined(code=51), "failed")
        shop.failing(ow.NotSent(), "unsent")
        shop.failing(ow.NotSent(), "corrected")
        shop.approve("corrected", note="now")
        shop.failing(TimeoutError(), "resolved")
        run.resolve(run.actions()[-1], "by hand", reason="seen in the books")
        shop.failing(TimeoutError(), "timeout")
        proxy.close()
        shop.fault = "die"
        shop.approve("killed")


if __name__ == "__main__":
    write(Shop(sys.argv[1]))
