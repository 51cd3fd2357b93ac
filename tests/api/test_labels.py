"""A tool stands for exactly its own labels, whatever a model puts in their fields."""

import contextlib
import itertools
import warnings

import pytest

from onceward import (
    Authority,
    Denied,
    InvalidEdit,
    at_most,
    automaton,
    before,
    budget,
    check,
    exclusive,
    seq,
    traces,
)
from tests.compatibility.test_format_1 import onceward

PAIRS = [
    ("order:{item}:approve", "order:{item}:pay"),
    ("order:{item}", "order:{item}:pay"),
    ("order:{item}:approve", "order:{item}"),
    ("{item}:approve", "{item}:pay"),
    ("{item}:approve:{item}", "{item}:pay:{item}"),
    ("approve:{item}", "{item}:pay"),
    ("approve", "{item}"),
    ("{item}", "pay"),
    ("order*", "order{item}"),
    ("or*der:{item}", "or{item}"),
]
FIELDS = ["7", "", "*", ":", "approve", "pay", "7:approve", "7:pay", "7:approve:7", "approve:7"]
FIELDS += ["order:7:approve", "*der:7", "\n", "{item}"]
ORDERS = {
    "before": before,
    "traces": lambda approve, pay: traces([approve, pay]),
    "automaton": lambda approve, pay: automaton("0", {"0": {approve: "1"}, "1": {pay: "2"}}),
}


def two_tools(shop, labels=PAIRS[0]):
    return shop.simple("approve", label=labels[0]), shop.simple("pay", label=labels[1])


@pytest.mark.parametrize("labels", PAIRS, ids=" ".join)
async def test_no_field_lets_a_call_skip_an_order_or_a_count(ashop, labels):
    approve, pay = two_tools(ashop, labels)
    for name, order in ORDERS.items():
        async with ashop.run(name, policy=order(approve, pay)):
            for field in FIELDS:
                with pytest.raises(Denied):
                    await pay(field)
            await approve("7")
            await pay("7")
    assert ashop.effects == ["approve 7", "pay 7"] * 3

    for number, clause in enumerate([at_most(1, pay), exclusive(pay)] * ("{" in labels[1])):
        ashop.effects.clear()
        async with ashop.run(f"count {number}", policy=clause):
            await approve("7")
            await approve("8")
            await pay("9")
            for field in FIELDS:
                with pytest.raises(Denied):
                    await pay(field)
        assert ashop.effects == ["approve 7", "approve 8", "pay 9"]


@pytest.mark.parametrize("labels", PAIRS, ids=" ".join)
async def test_a_third_tool_neither_satisfies_nor_spends_a_clause(ashop, labels):
    approve, other = two_tools(ashop, labels)
    ship = ashop.simple("ship")
    async with ashop.run(policy=[before(approve, ship), at_most(1, approve)]):
        await other("8")
        for field in FIELDS:
            with contextlib.suppress(Denied):
                await other(field)
        with pytest.raises(Denied):
            await ship()
        await approve("7")
        await ship()
    assert ashop.effects[-2:] == ["approve 7", "ship"]


async def test_awkward_fields_go_through_where_they_mislead_nobody(stored):
    approve, pay = two_tools(stored)
    note = stored.simple("note", label="{item}")
    async with stored.run(policy=before(approve, pay)) as run:
        assert await run.allowed() == ["*", "order:*:approve"]
        for tool, field in itertools.product((approve, pay), FIELDS):
            await tool(field)
        with pytest.raises(Denied, match=r"belongs to another tool.*order:\*:approve"):
            await note("order:7:approve")
    await stored.restart()
    async with stored.run(), stored.run("another", policy=at_most(5, "*")):
        await note("order:7:approve")
    assert len(stored.effects) == 2 * len(FIELDS) + 1


async def test_a_step_belongs_to_the_tool_whose_label_it_is(shop):
    order, pay = two_tools(shop, ("order:{item}", "order:{item}:pay"))
    ship = shop.simple("ship")
    async with shop.run(workflow=seq("order:7:pay", ship)) as run:
        await order("7")
        with pytest.raises(Denied, match="another tool"):
            await order("7:pay")
        assert await run.allowed() == ["order:7:pay"]
        await pay("7")
        await ship()
    assert shop.effects == ["approve 7", "pay 7", "ship"]


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize("labels", PAIRS[:6], ids=" ".join)
def test_the_checker_tells_the_tools_apart(ashop, labels, order):
    approve, pay = two_tools(ashop, labels)
    first, then = (label.format(item="7") for label in labels)
    assert check(seq(first, then), [order(approve, pay), at_most(1, approve), at_most(1, pay)])
    assert check(seq(then, first), order(approve, pay)).answer == "rejected"


def test_before_refuses_two_tools_that_it_cannot_tell_apart(ashop):
    with pytest.raises(ValueError, match="have the same labels"):
        before(*two_tools(ashop, ("order:{item}", "order:{item}")))


async def test_tools_with_one_template_share_its_labels(ashop):
    card, bank = two_tools(ashop, ("pay:{item}:now", "pay:{item}:now"))
    async with ashop.run(policy=at_most(1, card)):
        await bank("7")
        with pytest.raises(Denied):
            await card("8")


async def test_a_policy_over_tools_may_only_widen(ashop):
    approve, pay = two_tools(ashop)
    async with ashop.run(policy=at_most(1, pay)) as run:
        for narrower in at_most(2, "order:*"), at_most(2, approve), before(approve, pay):
            with pytest.raises(InvalidEdit, match="only widen"):
                await run.extend(policy=narrower)
        await run.extend(policy=at_most(2, pay))


async def test_a_new_tool_with_a_more_specific_label_changes_no_definition(ashop):
    order, ship = ashop.simple("order", label="order:{item}"), ashop.simple("ship")
    async with ashop.run(policy=before(order, ship)):
        pass
    cancel = ashop.simple("cancel", label="order:{item}:cancel")
    with warnings.catch_warnings(action="error"):
        async with ashop.run(policy=before(order, ship)):
            await cancel("7")
            with pytest.raises(Denied):
                await ship()


# Format 1 held a tool as the text before its first field, just as these strings are held.
BY_PREFIX = {
    "before": before("order:*", "order:*"),
    "traces": traces(["order:*", "order:*"]),
    "automaton": automaton("0", {"0": {"order:*": "1"}, "1": {"order:*": "2"}}),
}


@pytest.mark.parametrize("kind", ORDERS)
async def test_a_run_stored_by_prefix_opens_quietly_and_gains_the_exact_clause(ashop, kind):
    approve, pay = two_tools(ashop)
    async with ashop.run(policy=[BY_PREFIX[kind], at_most(2, "order:*")]):
        pass
    policy = [ORDERS[kind](approve, pay), at_most(2, pay)]
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            async with ashop.run(policy=policy) as run:
                with pytest.raises(Denied):
                    await pay("7")
        assert [entry.kind for entry in await run.history()] == ["start", "extend"]
    async with ashop.run() as run:
        await approve("7")
        await pay("7")
        with pytest.raises(Denied):
            await pay("8")
        await run.extend(policy=at_most(2, pay))
        await pay("8")
    onceward("audit", "-s", ashop.location)


async def test_a_run_that_cannot_gain_the_exact_clause_says_so(ashop):
    approve, pay = two_tools(ashop)
    async with ashop.run("broken", policy=BY_PREFIX["before"]):
        await pay("7")
    school = Authority.generate("school")
    async with ashop.run("signed", policy=BY_PREFIX["before"], authority=school):
        pass
    for name in "broken", "signed":
        with pytest.warns(UserWarning, match="may let too much through"):
            async with ashop.run(name, policy=before(approve, pay)) as run:
                pass
    await run.extend(policy=before(approve, pay), consent=school)
    with pytest.raises(Denied):
        await run.call(pay, "7")


GUARDS = {
    "budget": lambda pay, verify: budget(0, "cents", pay),
    "per": lambda pay, verify: at_most(0, pay, per="cents"),
    "shared": lambda pay, verify: at_most(0, pay, shared=True),
    "same": lambda pay, verify: before(verify, pay, same="cents"),
}


@pytest.mark.parametrize("key", [None, "item"])
@pytest.mark.parametrize("guard", GUARDS)
async def test_no_field_lets_a_call_escape_a_clause_about_arguments(ashop, guard, key):
    def body(item: str, cents: int = 100) -> str:
        return ashop.act(item)

    pay = ashop.tool(body, name="pay", key=key, label="order:{item}")
    verify = ashop.tool(body, name="verify", key=key, label="order:{item}:verify")
    async with ashop.run(policy=GUARDS[guard](pay, verify)):
        with pytest.raises(Denied, match="belongs to another tool"):
            await pay("7:verify")
        with pytest.raises(Denied):
            await pay("7")
        await verify("8")
    assert ashop.effects == ["8"]
