"""The program that wrote format-1-requests.db. That file is never written again.

It holds requests whose digests have been computed differently since format 1.
"""

import sys
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import IntEnum
from typing import Any, NamedTuple
from uuid import UUID, uuid4

from pydantic import BaseModel, Field

import onceward as ow


class Buy:
    class Params(BaseModel):
        qty: int


class Sell:
    class Params(BaseModel):
        qty: int


class Credit(NamedTuple):
    cents: int


class Debit(NamedTuple):
    cents: int


class Floor(IntEnum):
    FIRST = 1


class Gear(IntEnum):
    FIRST = 1


class Order(BaseModel):
    id: str
    created: datetime = Field(default_factory=lambda: datetime(2026, 1, 2, tzinfo=UTC))


class Parcel(BaseModel):
    to: str
    _rush: bool = False


@dataclass
class Letter:
    text: str
    id: UUID = field(default_factory=uuid4)


def rushed(to):
    parcel = Parcel(to=to)
    parcel._rush = True
    return parcel


CASES = {
    "number": (str, 42, "42"),
    "uuid": (str, UUID(int=7), str(UUID(int=7))),
    "namesakes": (Buy.Params | Sell.Params, Sell.Params(qty=5), Buy.Params(qty=5)),
    "nested": (Any, Sell.Params(qty=5), Buy.Params(qty=5)),
    "tuples": (Credit | Debit, Debit(5), Credit(5)),
    "enums": (Floor | Gear, Gear.FIRST, Floor.FIRST),
    "factory": (Order, Order(id="1"), Order(id="1").model_dump()),
    "private": (Parcel, rushed("Oslo"), Parcel(to="Oslo")),
    "dataclass": (Letter, Letter("hi", UUID(int=1)), Letter("hi", UUID(int=2))),
}
"""A hint, a value, and a second value that is now told from it, or joined to it, in a new way."""

KINDS = {"keyless": {}, "keyed": {"key": "what"}, "repeat": {"repeat": True}}


class Shop:
    """A tool for each case and kind. Each result is the number of its effect."""

    def __init__(self, store, **options):
        self.proxy = ow.Proxy(store)
        self.sent = []
        self.fault = None
        self.tools = {
            (case, kind): self._tool(f"{case}_{kind}", hint, KINDS[kind] | options)
            for case, (hint, *_) in CASES.items()
            for kind in KINDS
        }

    def _tool(self, name, hint, options):
        def send(what: hint, note: str = "note") -> str:
            self.sent.append((name, what))
            if self.fault:
                raise self.fault
            return f"{name} {sum(each == name for each, _ in self.sent)}"

        return self.proxy.tool(send, name=name, **options)


def write(shop):
    with shop.proxy.run("done") as run:
        for (case, kind), tool in shop.tools.items():
            for value in CASES[case][1:] if kind == "repeat" else CASES[case][1:2]:
                tool(value)
        run.checkpoint("end")
    shop.fault = TimeoutError()
    with shop.proxy.run("doubt"):
        for (case, _), tool in shop.tools.items():
            with suppress(TimeoutError):
                tool(CASES[case][1])
    shop.proxy.close()


if __name__ == "__main__":
    write(Shop(sys.argv[1]))
