"""`budget`, the options of `at_most`, and `same=`."""

import asyncio
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from uuid import UUID

import pytest

from onceward import Denied, InvalidEdit, NotSent, ToolFailed, at_most, before, budget
from onceward.runtime import ledger
from onceward.runtime.sharing import journals

DAY = timedelta(days=1)
both = pytest.mark.parametrize("shared", [False, True])


@both
def test_the_sum_stays_within_the_limit_and_a_replay_spends_nothing(stored, shared):
    refund = stored.tool()
    with stored.proxy.run("chat", policy=budget(100, "cents", refund, shared=shared)) as run:
        refund("A", 60)
        run.restore("start")
        refund("A", 60)
        with pytest.raises(Denied, match="has 40 left, and this call needs 41"):
            refund("B", 41)
        refund("B", 40)
    assert [cents for *_, cents in stored.effects] == [60, 40]


def test_a_shared_budget_is_one_for_each_scope_and_value(stored):
    other = stored.another()
    refund, theirs = stored.tool(), other.tool()
    policy = budget(100, "cents", "refund", per="customer", shared=True)
    stored.call("1", refund, "A", 50, policy=policy)
    other.call("2", theirs, "B", 30, policy=policy)
    with pytest.raises(Denied, match="has 20 left for customer='ann'"):
        stored.call("3", refund, "C", 30, policy=policy)
    stored.call("3", refund, "C", 30, "bob")
    stored.call("4", refund, "D", 100, policy=policy, scope="elsewhere")
    raised = budget(130, "cents", "refund", per="customer", shared=True)
    with pytest.raises(Denied, match="has 50 left"):
        stored.call("5", refund, "E", 51, policy=raised)


@both
def test_a_doubt_holds_its_amount_and_what_did_nothing_does_not(desk, clock, shared):
    refund = desk.tool()
    with desk.proxy.run("c", policy=budget(100, "cents", refund, within=DAY, shared=shared)) as run:
        for order, error in ("A", NotSent), ("B", ToolFailed), ("C", TimeoutError):
            desk.script = [error()]
            with pytest.raises(error):
                refund(order, 100)
        clock.advance(3 * DAY)
        with pytest.raises(Denied, match=r"has 0 left.*in doubt"):
            refund("A", 100)
        run.resolve(run.actions()[-1], NotSent())
        refund("A", 70)
        with pytest.raises(Denied, match="has 30 left"):
            refund("C", 100)
        run.resolve(next(each for each in run.actions() if each.request["order"] == "C"), "found")
        with pytest.raises(Denied, match="has 0 left"):
            refund("D", 1)


@both
def test_the_window_slides_and_the_refusal_says_when(desk, clock, shared):
    email = desk.tool("email")
    with desk.proxy.run("c", policy=at_most(2, email, per="customer", within=DAY, shared=shared)):
        email(1)
        clock.advance(DAY / 2)
        email(2)
        email(3, customer="bob")
        with pytest.raises(Denied, match="free again in 12 hours"):
            email(4)
        clock.advance(DAY / 2)
        email(4)
        with pytest.raises(Denied):
            email(5)


def test_amounts_are_exact(desk):
    refund = desk.tool()
    with desk.proxy.run("c", policy=budget(Decimal(10**40) + 0, "cents", refund)):
        refund(1, 10**40 - 1)
        for order, amount in enumerate([0.1, 0.2, Decimal("0.7"), 0], 2):
            refund(order, amount)
        with pytest.raises(Denied, match="has 0 left"):
            refund(9, 1e-300)


@pytest.mark.parametrize(
    "amount", [-1, -0.01, float("nan"), float("inf"), Decimal("1e999999"), None, True, "5", [5]]
)
def test_what_is_no_amount_is_refused(desk, amount):
    refund = desk.tool()
    with pytest.raises(Denied, match="adds up 'cents', which"):
        desk.call("c", refund, "A", amount, policy=budget(100, "cents", refund))
    assert not desk.effects


def test_a_tool_that_matches_but_lacks_the_argument_is_refused(desk):
    @dataclass
    class Payment:
        cents: int

    @desk.proxy.tool(label="pay:card")
    def card(payment: Payment): ...

    @desk.proxy.tool(label="pay:cash")
    def cash(euros: int): ...

    with desk.proxy.run("c", policy=budget(5, "payment.cents", "pay:*")):
        card(Payment(5))
        with pytest.raises(Denied, match="has 0 left"):
            card(Payment(1))
        with pytest.raises(Denied, match=r"needs the argument 'payment\.cents'"):
            cash(0)


async def test_calls_that_race_never_pass_the_limit(stored):
    workers, paid = [stored, stored.another()], []

    async def pay(order: int, cents: int) -> None:
        paid.append(cents)

    tools = [each.proxy.tool(pay, key="order") for each in workers]
    policy = [budget(100, "cents", "pay", shared=True), at_most(50, "pay", shared=True)]

    async def chat(n):
        async with workers[n % 2].proxy.run(f"chat-{n}", policy=policy):
            calls = (tools[n % 2](order, 7) for order in range(4))
            return await asyncio.gather(*calls, return_exceptions=True)

    ends = [end for chat in await asyncio.gather(*map(chat, range(8))) for end in chat]
    assert (sum(paid), sum(isinstance(end, Denied) for end in ends)) == (98, 18)


@both
def test_a_sum_survives_a_snapshot(desk, clock, monkeypatch, shared):
    monkeypatch.setattr(ledger, "SNAPSHOT_EVERY_ENTRIES", 5)
    monkeypatch.setattr(journals, "SNAPSHOT_EVERY_ENTRIES", 5)
    monkeypatch.setattr(ledger.entries, "PAGE_ENTRIES", 4)
    refund = desk.tool(shared=True)
    policy = budget(10, "cents", refund, within=10 * DAY, shared=shared)
    for order in range(14):
        desk.call("c", refund, order, 1, policy=policy)
        clock.advance(DAY)
    desk.proxy.close()
    with pytest.raises(Denied, match="has 1 left"):
        desk.call("c", refund, "last", 2)


def test_a_guard_may_only_widen(desk):
    refund = desk.tool()
    with desk.proxy.run("c", policy=budget(10, "cents", refund)) as run:
        refund("A", 10)
        for narrower in budget(9, "cents", refund), budget(99, "cents", refund, per="customer"):
            with pytest.raises(InvalidEdit, match="only widen"):
                run.extend(policy=narrower)
        run.extend(policy=budget(15, "cents", refund))
        with pytest.raises(Denied, match="has 5 left"):
            refund("B", 6)


def test_same_takes_a_success_with_that_value(desk):
    verify, refund = desk.tool("verify", key="customer"), desk.tool()
    with desk.proxy.run("c", policy=before(verify, refund, same="customer")):
        verify(0, customer="bob")
        desk.script = [ToolFailed()]
        with pytest.raises(ToolFailed):
            verify(0)
        with pytest.raises(Denied, match="verify to succeed first with customer='ann'"):
            refund("A")
        refund("A", customer="bob")


@pytest.mark.parametrize("customer", [42, Decimal("42.0"), UUID(int=42)])
def test_tools_that_type_a_value_differently_share_its_sum(desk, customer):
    @desk.proxy.tool
    def credit(customer: str, cents: int): ...

    verify, refund = desk.tool("verify"), desk.tool()
    policy = [
        budget(100, "cents", refund, credit, per="customer", shared=True),
        before(verify, credit, same="customer"),
    ]
    with desk.proxy.run("c", policy=policy):
        verify(0, customer=customer)
        refund("A", 60, customer)
        credit(customer, 30)  # The audit must find this call counted rightly, too.
        with pytest.raises(Denied, match="has 10 left"):
            credit(str(customer).removesuffix(".0"), 11)
        refund("B", 100, "042")


async def test_same_waits_for_its_running_first(desk):
    done = []

    @desk.proxy.tool
    async def verify(customer: int):
        await asyncio.sleep(0.02)
        done.append("verify")

    @desk.proxy.tool
    async def refund(customer: int):
        done.append("refund")

    async with desk.proxy.run("c", policy=before(verify, refund, same="customer")):
        await asyncio.gather(verify(7), refund("7"))
    assert done == ["verify", "refund"]


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda tool: budget(5, "cent", tool), "did you mean 'cents'"),
        (lambda tool: budget(5, "cents", tool, per="client"), "'client'"),
        (lambda tool: at_most(5, tool, per="client"), "'client'"),
        (lambda tool: before("verify", tool, same="client"), "'client'"),
        (lambda tool: budget(-5, "cents", tool), "negative"),
        (lambda tool: budget("5", "cents", tool), "not a number"),
        (lambda tool: budget(5, tool), "name of an argument"),
        (lambda tool: budget(5, "cents"), "at least one label"),
        (lambda tool: at_most(5, tool, within=5), "timedelta"),
        (lambda tool: at_most(5, tool, shared="tenant"), "True or False"),
        (lambda tool: at_most(5, tool, per=[]), "per"),
    ],
)
def test_a_clause_that_cannot_work_fails_when_it_is_declared(desk, declare, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        declare(desk.tool())
