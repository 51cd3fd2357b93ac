"""Runs, steps, undeclared calls, order, and the warnings about a definition."""

import asyncio
import warnings

import pytest

from onceward import (
    Conflict,
    Denied,
    EditRejected,
    InvalidEdit,
    NotSent,
    Rule,
    ToolFailed,
    at_most,
    automaton,
    before,
    one_of,
    par,
    results,
    seq,
    step,
    traces,
)
from tests.api.shop import LAPTOP, PAY_ONCE, kinds


async def test_a_call_outside_any_run_is_denied(shop):
    pay = shop.simple("pay")
    async with shop.run():
        pass
    with pytest.raises(Denied, match="outside any run"):
        await pay()
    assert shop.proxy.current_run() is None
    assert shop.effects == []


async def test_the_innermost_run_gets_the_call(shop):
    pay = shop.simple("pay")
    async with shop.run("outer") as outer:
        async with shop.run("inner"):
            await pay()
        assert shop.proxy.current_run().id == "outer"
        assert await outer.actions() == []


@pytest.mark.parametrize("id", ["", "a\0b", "\ud800", "x" * 1001, 42, None])
def test_a_bad_run_id_is_refused(ashop, id):
    with pytest.raises((TypeError, ValueError), match="a run's id"):
        ashop.proxy.run(id)


async def test_a_workflow_is_followed_and_resumed(stored):
    approve, pay, ship = stored.laptop()
    async with stored.run(workflow=LAPTOP, policy=PAY_ONCE) as run:
        with pytest.raises(Denied, match=r"not a next step. Allowed now: approve") as denied:
            await ship()
        assert denied.value.allowed == ["approve"]
        await approve()
        assert await run.allowed() == ["pay:L", "pay:R"]
        with pytest.raises(Denied, match="no such step"):
            await pay("42", "X")
        await pay("42", "R")
    await stored.restart()
    async with stored.run() as run:
        await approve()
        with pytest.raises(Denied):
            await pay("43", "L")
        await pay("42", "R")
        await ship()
        assert await run.allowed() == []
        assert await kinds(run) == ["start", *["new", "settle"] * 3]
    assert stored.effects == ["approve", "pay R 100", "ship"]


async def test_the_first_call_binds_a_step_and_one_label_is_one_action(shop):
    a, b, ship = shop.several("a b ship")
    async with shop.run(workflow=one_of(seq(a, ship), seq(b, ship))) as run:
        await a()
        receipt = await ship("home")
        with pytest.raises(Conflict, match="step was already taken"):
            await ship("office")
        await run.restore("start")
        await b()
        assert await ship("home") == receipt
    assert shop.effects == ["a", "ship home", "b"]


@pytest.mark.parametrize("combine", [seq, par])
async def test_an_equal_request_never_binds_a_second_step(shop, combine):
    email = shop.simple("email")
    async with shop.run(workflow=combine(step(email, "one"), step(email, "two"))) as run:
        assert await email("a") == await email("a")
        assert await run.allowed() == ["email"]
        await email("b")
        assert await run.allowed() == []
    assert shop.effects == ["email a", "email b"]


async def test_a_step_shared_by_explicit_results_picks_neither(shop):
    a, b, c = shop.several("a b c")
    async with shop.run(workflow=results([(a, b)], [(a, c)])) as run:
        await a()
        assert await run.allowed() == ["b", "c"]


async def test_an_undeclared_call_must_leave_every_result_possible(shop):
    _, tip, look = shop.several("pay tip look")
    async with shop.run(workflow="pay", policy=at_most(2, "pay", "tip")):
        await look()
        await tip("one")
        with pytest.raises(Denied, match=r"tip was not sent: if it were.*pay.*at_most") as denied:
            await tip("two")
    assert denied.value.allowed == ["pay"]
    assert shop.effects == ["look", "tip one"]


async def test_a_declared_call_must_leave_every_result_possible(shop):
    a, b = shop.several("a b")
    async with shop.run(workflow=par(a, b), policy=traces([b, a])) as run:
        assert await run.allowed() == ["b"]
    loose = automaton("0", {"0": {a: "stuck", b: "1"}, "1": {a: "2"}})
    async with shop.run("other", workflow=par(a, b), policy=loose):
        with pytest.raises(Denied, match="if it were"):
            await a()
    assert shop.effects == []


async def test_a_tool_that_a_rule_mentions_is_never_undeclared(shop):
    pay = shop.payer()
    async with shop.run(rules={"r": Rule(left="pay:L", right="pay:R")}):
        for supplier in "LX":
            with pytest.raises(Denied):
                await pay("42", supplier)
    assert shop.effects == []


async def test_a_workflow_that_cannot_finish_or_is_ill_formed_starts_no_run(shop):
    a, b = shop.several("a b")
    with pytest.raises(EditRejected, match=r"the workflow is rejected.*at_most"):
        async with shop.run(workflow=seq(a, b), policy=at_most(1, a, b)):
            pass
    with pytest.raises(InvalidEdit, match="ill-formed"):
        shop.proxy.run("run", workflow=one_of(a, seq()))
    async with shop.run(workflow=b) as run:
        assert await run.allowed() == ["b"]


ORDERS = pytest.mark.parametrize(
    "order", [{"workflow": seq("a", "b")}, {"policy": before("a", "b")}], ids=["seq", "before"]
)


@ORDERS
@pytest.mark.parametrize(
    ("ending", "why"),
    [(ToolFailed("no"), "a failed"), (NotSent(), "a was not sent"), (OSError(), "a is in doubt")],
)
async def test_order_means_success(ashop, order, ending, why):
    a, b = ashop.several("a b")
    ashop.then(ending)
    async with ashop.run(**order) as run:
        with pytest.raises(type(ending)):
            await a()
        with pytest.raises(Denied, match=why.replace(" ", "(, which)? ", 1)):
            await b()
        assert "b" not in await run.allowed()
        await run.resolve((await run.actions())[0], NotSent())
        await a()
        await b()
    assert ashop.effects[-2:] == ["a", "b"]
    assert ashop.effects.count("b") == 1


@ORDERS
@pytest.mark.parametrize("fails", [False, True])
async def test_a_later_step_waits_for_one_in_flight(ashop, gate, order, fails):
    @ashop.proxy.tool
    async def a() -> str:
        await gate.hold()
        return ashop.act("a")

    b = ashop.simple("b")
    ashop.then(ToolFailed() if fails else None)
    async with ashop.run(**order):
        both = asyncio.gather(a(), b(), return_exceptions=True)
        await gate.reached()
        await asyncio.sleep(0.01)
        assert ashop.effects == []
        gate.open()
        _, second = await both
    assert isinstance(second, Denied) == fails
    assert ashop.effects == ([] if fails else ["a", "b"])


async def test_order_holds_across_forks_merges_and_restores_but_not_in_parallel(shop):
    a, b, c, d = shop.several("a b c d")
    shop.then(ToolFailed())
    rules = {"split": Rule(left=c), "last": Rule(then=d)}
    async with shop.run(workflow=par(a, b), rules=rules) as run:
        with pytest.raises(ToolFailed):
            await a()
        await b()
        await run.restore(await run.checkpoint())
        fork = await run.fork_parallel("split")
        with pytest.raises(Denied, match="must follow a"):
            await fork.left.call(c)
    async with shop.run("merged", rules={"split": Rule(left=a), "last": Rule(then=d)}) as run:
        fork = await run.fork_parallel("split")
        shop.then(ToolFailed())
        with pytest.raises(ToolFailed):
            await fork.left.call(a)
        await run.merge_join(fork, "last")
        with pytest.raises(Denied, match="must follow a"):
            await d()
    assert shop.effects == ["b"]


@pytest.mark.parametrize(
    "given", [{"workflow": "b"}, {"policy": at_most(9, "a")}, {"rules": {"r": Rule(then="b")}}]
)
async def test_the_stored_definition_rules_and_another_draws_a_warning(ashop, given):
    a, _ = ashop.several("a b")
    async with ashop.proxy.run("run", workflow=a, policy=at_most(1, a)):
        pass
    with pytest.warns(UserWarning, match=f"given {next(iter(given))}.*extend") as caught:
        async with ashop.proxy.run("run", **given) as run:
            assert await run.allowed() == ["a"]
        with ashop.proxy.run("run", **given):
            pass
    assert [each.filename for each in caught] == [__file__] * 2


async def test_a_definition_that_the_run_has_held_draws_no_warning(shop):
    shop.laptop()
    with warnings.catch_warnings(action="error"):
        for policy in PAY_ONCE, PAY_ONCE[::-1], at_most(2, "pay:*"), None:
            async with shop.run(workflow=LAPTOP, policy=policy) as run:
                await run.extend(policy=at_most(2, "pay:*"))


@pytest.mark.parametrize("typo", ["aprove", "pya:*", "pay"])
async def test_a_label_that_no_tool_can_produce_draws_a_warning(ashop, typo):
    ashop.laptop()
    for limit in 1, 2:
        with pytest.warns(UserWarning, match="typo") as caught:
            async with ashop.run(policy=at_most(1, typo) if limit == 1 else None) as run:
                if limit == 2:
                    await run.extend(policy=at_most(2, typo))
        assert [repr(typo) in str(each.message) for each in caught] == [True]
