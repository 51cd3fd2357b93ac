"""Which calls are the same action: requests, keys, labels, and divergence."""

import asyncio
import math
import time
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any
from uuid import UUID, uuid4

import pytest
from pydantic import BaseModel, Field, PrivateAttr, computed_field

from onceward import Conflict, Denied, Diverged, NotSent, ToolFailed, at_most, exclusive
from tests.admin.runs import answer
from tests.api.shop import PAY_ONCE, statuses


class Address(BaseModel):
    city: str
    floor: int = 0


class Office(BaseModel):
    city: str
    floor: int = 0


class Flat(Address):
    pass


HOME, OFFICE, FLAT = (kind(city="Oslo") for kind in (Address, Office, Flat))
PLAIN = HOME.model_dump()


def shipping(shop, hint, **options):
    def ship(order, to):
        return shop.act("ship")

    ship.__annotations__["to"] = hint
    return shop.tool(ship, **options)


async def test_a_restored_run_pays_once(stored):
    approve, pay, _ = stored.laptop()
    async with stored.run(policy=PAY_ONCE) as run:
        start = await run.checkpoint()
        await approve("42")
        receipt = await pay("42", "R", 999)
        await run.restore(start)
        assert await pay("42", "R", 999) == receipt
        with pytest.raises(Conflict, match=r"pay\(.*supplier='R'.*returned 'pay R 999 #2'") as no:
            await pay("42", "L", 950)
    assert no.value.request == {"order": "42", "supplier": "R", "cents": 999}
    assert no.value.result == receipt
    assert stored.effects == ["approve 42", "pay R 999"]


async def test_spellings_of_one_request_are_one_action(shop):
    received = []

    @shop.tool
    def ship(to: Address, kilos: float, tags: dict[str, int], express: bool = False) -> int:
        received.append(to)
        return len(received)

    mine = {"city": "Oslo"}
    async with shop.run():
        assert await ship(mine, 1, {"a": 1, "b": 2}) == 1
        assert await ship(tags={"b": 2, "a": 1}, kilos=1.0, to=Address(city="Oslo")) == 1
        assert await ship(Address(city="Oslo", floor=0), 1, {"a": 1, "b": 2}, False) == 1
    assert received[0] is mine


@pytest.mark.parametrize("key", [None, "order", "to"])
@pytest.mark.parametrize("hint", [Any, dict, BaseModel, Address | Office, Office | Address | str])
@pytest.mark.parametrize("values", [(HOME, PLAIN), (PLAIN, HOME)])
async def test_a_model_and_its_dict_are_one_action_under_any_hint(ashop, hint, key, values):
    ship = shipping(ashop, hint, key=key)
    async with ashop.run():
        assert await ship("1", values[0]) == await ship("1", values[1])
    assert ashop.effects == ["ship"]


@pytest.mark.parametrize("hint", [Any, BaseModel, Address, Address | None, Address | Office])
@pytest.mark.parametrize("values", [(HOME, OFFICE, FLAT), (FLAT, OFFICE, HOME)])
async def test_models_of_different_classes_are_different_actions(ashop, hint, values):
    ship, keyed = shipping(ashop, hint), shipping(ashop, hint, key="order", name="keyed")
    async with ashop.run():
        first = [await ship("1", value) for value in values]
        assert [await ship("1", value) for value in values] == first
        assert len(ashop.effects) == 3
        await keyed("1", values[0])
        for other in values[1:]:
            with pytest.raises(Conflict):
                await keyed("1", other)
    assert answer("audit", "--store", ashop.location)["findings"] == []


async def test_repeated_calls_with_models_are_replayed_for_their_dicts(ashop):
    ship = shipping(ashop, Any, repeat=True)
    async with ashop.run() as run:
        first = [await ship("1", [HOME]), await ship("1", [HOME])]
        await run.restore("start")
        assert [await ship("1", [PLAIN]), await ship("1", [PLAIN])] == first
    assert len(ashop.effects) == 2


async def test_every_dump_of_a_model_is_that_model(ashop):
    class Line(BaseModel):
        price: Decimal = Field(serialization_alias="unitPrice")
        count: int

        @computed_field(alias="sum")
        @property
        def total(self) -> Decimal:
            return self.price * self.count

    ship, line = shipping(ashop, list[Line]), Line(price="0.10", count=3)
    async with ashop.run():
        first = await ship("1", [line])
        for mode in ("python", "json"):
            for by_alias in (False, True):
                assert await ship("1", [line.model_dump(mode=mode, by_alias=by_alias)]) == first
        assert await ship("1", [line.model_dump() | {"total": 9}]) != first


async def test_values_that_only_look_alike_are_different_actions(shop):
    note = shop.tool(lambda value: shop.act("note"), name="note")
    values = [1, True, "1", None, math.nan, 2**80, 2**80 + 1]
    async with shop.run():
        first = [await note(value) for value in values]
        assert [await note(value) for value in values] == first
    assert len(shop.effects) == len(values)


@pytest.mark.parametrize("key", [None, "order"])
async def test_a_new_defaulted_parameter_keeps_old_actions(ashop, key):
    old = ashop.tool(lambda order: ashop.act("old"), name="pay", key=key)
    later = ashop.other()
    new = later.tool(lambda order, currency="EUR": later.act("new"), name="pay", key=key)
    async with ashop.run(), later.run():
        assert await old("42") == await new("42") == await new("42", "EUR")
    assert ashop.effects == ["old"]


async def test_identity_holds_within_one_tool_and_one_run(shop):
    pay, refund = shop.several("pay refund")
    for run_id in "one", "two", "one":
        async with shop.run(run_id):
            await pay("42")
            await refund("42")
    assert shop.effects == ["pay 42", "refund 42"] * 2


async def test_key_and_ignore_take_several_names(shop):
    @shop.tool(key=["order", "line"], ignore=("trace", "client"))
    def pay(order: str, line: int, cents: int, trace: str = "", client=None) -> str:
        return shop.act(f"{order} {line} {trace}")

    async with shop.run():
        await pay("42", 1, 100, "first", object())
        await pay("42", 1, 100, "second", object())
        await pay("42", 2, 100, "third")
        with pytest.raises(Conflict):
            await pay("42", 2, 101)
    assert shop.effects == ["42 1 first", "42 2 third"]


@pytest.mark.parametrize(
    ("ending", "status"), [(ToolFailed("no"), "failed"), (OSError(), "in_doubt")]
)
async def test_a_key_stays_bound_when_its_call_does_not_succeed(shop, ending, status):
    pay = shop.payer(idempotent=True)
    shop.then(ending)
    async with shop.run():
        with pytest.raises(type(ending)):
            await pay("42", "R", 1)
        with pytest.raises(Conflict) as conflict:
            await pay("42", "R", 2)
    assert conflict.value.action.status == status
    assert "pay R 2" not in shop.effects


async def test_the_policy_sees_labels_and_counts_actions_not_calls(shop):
    pay = shop.payer()
    async with shop.run(policy=[exclusive("pay:*"), at_most(2, pay)]) as run:
        for order in "1", "1", "1":
            await pay(order, "R")
        with pytest.raises(Denied, match=r"pay:L was not sent.*exclusive\(pay:\*\)") as denied:
            await pay("2", "L")
        assert denied.value.allowed == await run.allowed() == ["pay:R"]
        await pay("2", "R")
        with pytest.raises(Denied, match="at_most"):
            await pay("3", "R")
    assert shop.effects == ["pay R 100"] * 2


async def test_call_reports_how_it_was_resolved(shop):
    pay = shop.payer()
    async with shop.run() as run:
        outcomes = [await run.call(pay, "42", "R"), await run.call("pay", "42", supplier="R")]
        await run.restore("start")
        outcomes.append(await run.call(pay, "42", "R"))
        assert {each.action for each in outcomes} == set(await run.actions())
        with pytest.raises(ValueError, match="not a tool of this proxy"):
            await run.call(shop.other().payer(), "42", "R")
    how = [(each.resolution, each.replayed) for each in outcomes]
    assert how == [("new", False), ("retry", True), ("reuse", True)]


@pytest.mark.parametrize("way", ["reuse", "acknowledge"])
async def test_a_rewording_after_a_restore_diverges_until_the_action_is_seen(shop, way):
    email, other = shop.several("email other")
    async with shop.run() as run:
        await email("hello")
        await run.restore("start")
        await other()
    await shop.restart()
    async with shop.run() as run:
        with pytest.raises(Diverged, match="returned 'email hello #1'") as diverged:
            await email("hi")
        assert [each.request for each in diverged.value.actions] == [{"item": "hello"}]
        await (email("hello") if way == "reuse" else run.acknowledge(diverged.value))
        await email("hi")
    assert shop.effects == ["email hello", "other", "email hi"]


@pytest.mark.parametrize("way", ["resolve", "acknowledge"])
async def test_a_rewording_diverges_while_the_tool_has_an_action_in_doubt(shop, way):
    email = shop.simple("email")
    async with shop.run() as run:
        doubt = await shop.doubt(email, "hello")
        with pytest.raises(Diverged, match="is in doubt") as diverged:
            await email("hi")
        if way == "resolve":
            await run.resolve(doubt.action, "sent")
        else:
            await run.acknowledge(diverged.value)
        await email("hi")
    assert shop.effects == ["email hello", "email hi"]


async def test_only_what_was_done_after_the_checkpoint_is_unseen(shop):
    email = shop.simple("email")
    async with shop.run() as run:
        await email("a")
        saved = await run.checkpoint()
        await email("b")
        await email("c")
        await run.restore(saved)
        await email("b")
        with pytest.raises(Diverged) as diverged:
            await email("d")
    assert [each.request["item"] for each in diverged.value.actions] == ["c"]


async def test_an_arm_has_not_seen_the_other_until_they_join(shop):
    email = shop.simple("email")
    async with shop.run() as run:
        fork = await run.fork_parallel()
        await fork.left.call(email, "a")
        with pytest.raises(Diverged):
            await fork.right.call(email, "b")
        await run.merge_join(fork)
        await email("b")
    assert shop.effects == ["email a", "email b"]


async def test_keyed_unsent_and_concurrent_calls_do_not_diverge(shop):
    pay, email = shop.payer(), shop.simple("email")
    async with shop.run() as run:
        await pay("1", "R")
        shop.then(NotSent())
        with pytest.raises(NotSent):
            await email("bad address")
        await run.restore("start")
        await pay("2", "R")
        await asyncio.gather(email("a"), email("b"))
        assert await statuses(run) == ["succeeded", "unsent", *["succeeded"] * 3]


class Order(BaseModel):
    item: str
    id: UUID = Field(default_factory=uuid4)
    _rush: bool = False
    _made: int = PrivateAttr(default_factory=time.monotonic_ns)


@dataclass
class Letter:
    text: str
    id: UUID = field(default_factory=uuid4)


@dataclass
class Stamped:
    cents: int

    def __post_init__(self):
        self.dollars, self.nonce = self.cents / 100, uuid4()

    @cached_property
    def text(self):
        return f"${self.dollars}"


@pytest.mark.parametrize("hint", [Order, Any])
@pytest.mark.parametrize("key", [None, "order", "to"])
async def test_a_field_left_to_its_factory_is_no_difference_and_nor_is_its_dump(ashop, hint, key):
    ship, order = shipping(ashop, hint, key=key), Order(item="tea")
    spellings = [order, Order(item="tea"), order.model_dump(), Order(**order.model_dump())]
    async with ashop.run():
        assert len({await ship("1", each) for each in spellings}) == 1


async def test_a_key_on_a_generated_field_uses_its_value(ashop):
    ship, order = shipping(ashop, Order, key="to.id"), Order(item="tea")
    async with ashop.run():
        for each in (order, order, Order(item="tea")):
            await ship("1", each)
    assert len(ashop.effects) == 2


async def test_a_dataclass_that_differs_only_in_a_generated_field_is_refused(ashop):
    ship = shipping(ashop, Letter)
    once = shipping(ashop, Letter, ignore="to.id", name="once")
    each = shipping(ashop, Letter, key="to.id", name="each")
    async with ashop.run():
        await ship("1", Letter("hi"))
        with pytest.raises(Conflict, match="a field that has a default factory in 'to'"):
            await ship("1", Letter("hi"))
        assert await once("1", Letter("hi")) == await once("1", Letter("hi"))
        assert await each("1", Letter("hi")) != await each("1", Letter("hi"))
    assert len(ashop.effects) == 4


async def test_a_private_attribute_is_named_in_the_refusal_and_can_be_ignored(ashop):
    ship, lax = shipping(ashop, Order), shipping(ashop, Order, ignore="to._rush", name="lax")
    rushed = Order(item="tea")
    rushed._rush = True
    async with ashop.run():
        await ship("1", Order(item="tea"))
        with pytest.raises(Conflict, match=r"Order\._rush in 'to'") as conflict:
            await ship("1", rushed)
        assert "already done" not in str(conflict.value)
        assert await lax("1", Order(item="tea")) == await lax("1", rushed)
    assert len(ashop.effects) == 2


async def test_attributes_that_follow_from_the_fields_are_no_difference(ashop):
    ship, used = shipping(ashop, Stamped), Stamped(250)
    assert used.text == "$2.5"
    async with ashop.run():
        assert len({await ship("1", each) for each in (Stamped(250), used, {"cents": 250})}) == 1


@pytest.mark.parametrize("values", [(HOME, PLAIN, HOME, OFFICE), (PLAIN, HOME, OFFICE, PLAIN)])
async def test_with_repeat_a_model_and_its_dict_both_count(ashop, values):
    def ship(to, express=False):
        return ashop.act("ship")

    ship, results = ashop.tool(ship, repeat=True), []
    for _ in range(2):
        async with ashop.run():
            results.append([await ship(value) for value in values])
    assert results[0] == results[1] == [f"ship #{n}" for n in (1, 2, 3, 4)]


async def test_with_repeat_reloaded_models_are_the_ones_that_were_sent(ashop):
    ship, orders = shipping(ashop, Order, repeat=True), [Order(item="tea"), Order(item="tea")]
    async with ashop.run() as run:
        first = [await ship("1", each) for each in orders]
        await run.restore("start")
        assert [await ship("1", each.model_dump(mode="json")) for each in orders] == first
    assert len(ashop.effects) == 2
