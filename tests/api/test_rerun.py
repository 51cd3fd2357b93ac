"""A program that stops after any of its steps is run again from the top, to the same end."""

import asyncio
import itertools
import os
import signal

import pytest

from onceward import Denied, InvalidEdit, Rule, seq
from tests.api.shop import ONE_SUPPLIER, Shop, kinds
from tests.store.processes import Child

RULES = {
    "suppliers": Rule(left="pay:L", right="pay:R"),
    "errands": Rule(left="a", right="b"),
    "ship": Rule(then="ship"),
}


async def choice(run, tools, name):
    yield await tools["approve"]()
    fork = await run.fork_choice("suppliers", name=name("which"))
    yield
    yield await fork.right.call(tools["pay"], "42", "R")
    yield await run.merge_select(fork, fork.right, "ship", consent=True)
    yield await tools["ship"]()


async def nested(run, tools, name):
    yield await tools["approve"]()
    outer = await run.fork_parallel("errands", name=name("outer"))
    yield
    yield await outer.left.call(tools["a"])
    inner = await outer.left.fork_choice("suppliers", name=name("inner"))
    yield
    yield await inner.left.call(tools["pay"], "42", "L")
    yield await outer.left.merge_select(inner, inner.left, consent=True)
    yield await run.merge_join(outer, "ship")
    yield await outer.right.call(tools["b"])
    yield await tools["ship"]()


async def one_after_another(run, tools, name):
    for side in "left", "right":
        fork = await run.fork_choice(name=name(side))
        yield
        yield await getattr(fork, side).call(tools["buy"])
        yield await run.merge_select(fork, side)
    fork = await run.fork_parallel(name=name("last"))
    yield await fork.left.call(tools["a"])
    yield await fork.right.call(tools["b"])
    yield await run.merge_join(fork)
    yield await tools["buy"]()


async def beside_a_checkpoint(run, tools, name):
    yield await tools["buy"]()
    saved = await run.checkpoint(name("saved"))
    yield await tools["buy"]()
    fork = await run.restore_live(saved, name=name("live"))
    yield
    yield await fork.right.call(tools["buy"])
    yield await fork.right.call(tools["a"])
    yield await run.merge_join(fork)
    yield await tools["buy"]()


async def with_restores(run, tools, name):
    saved = await run.checkpoint(name("saved"))
    yield await tools["buy"]()
    yield await tools["a"]()
    yield await run.restore(saved)
    outer = await run.fork_parallel(name=name("outer"))
    again = await outer.left.checkpoint(name("again"))
    yield await outer.left.call(tools["b"])
    yield await outer.left.restore(again)
    inner = await outer.left.fork_choice(name=name("inner"))
    yield
    yield await inner.right.call(tools["buy"])
    yield await run.merge_select(inner, inner.right)
    yield await run.merge_join(outer)
    last = await run.fork_choice(name=name("last"))
    yield
    yield await last.left.call(tools["ship"])
    yield await run.merge_select(last, last.left)


DECLARED = {"workflow": seq("approve"), "rules": RULES, "policy": ONE_SUPPLIER}
PROGRAMS = {
    choice: (DECLARED, ["approve", "pay R 100", "ship"]),
    nested: (DECLARED, ["approve", "a", "pay L 100", "b", "ship"]),
    one_after_another: ({}, ["buy", "buy", "a", "b", "buy"]),
    beside_a_checkpoint: ({}, ["buy", "buy", "a", "buy"]),
    with_restores: ({}, ["buy", "a", "b", "ship"]),
}


@pytest.mark.parametrize("named", [True, False], ids=["named", "unnamed"])
@pytest.mark.parametrize("program", PROGRAMS)
async def test_a_program_stopped_at_any_step_finishes_when_run_again(ashop, program, named):
    definition, expected = PROGRAMS[program]
    ashop.laptop(), ashop.several("a b"), ashop.simple("buy", repeat=True)

    async def attempt(run_id, steps=None):
        async with ashop.run(run_id, **definition) as run:
            running, made = program(run, ashop.proxy.tools, lambda n: n if named else None), 0
            async for _ in running:
                if (made := made + 1) == steps:
                    await running.aclose()
                    return False
            assert await run.forks() == {}
            assert not definition or await run.allowed() == []
            return True

    for steps in itertools.count(1):
        ashop.effects.clear()
        finished = await attempt(f"run {steps}", steps)
        await attempt(f"run {steps}", steps)
        assert await attempt(f"run {steps}")
        assert ashop.effects == expected, f"stopped after step {steps}"
        if finished:
            break


@pytest.mark.parametrize("named", [True, False], ids=["named", "unnamed"])
def test_a_process_killed_inside_nested_forks_is_finished_by_the_next(tmp_path, named):
    log = tmp_path / "effects"

    async def attempt(fatal):
        shop = Shop(tmp_path / "store.db")
        shop.laptop(), shop.several("a b")
        async with shop.run(**DECLARED) as run:
            async for _ in nested(run, shop.proxy.tools, lambda name: name if named else None):
                if fatal in shop.effects:
                    log.write_text("\n".join(shop.effects))
                    os.kill(os.getpid(), signal.SIGKILL)
            assert await run.allowed() == []
        shop.close()
        return shop.effects

    with Child(lambda: asyncio.run(attempt("pay L 100"))) as child:
        child.process.join(30)
    assert child.process.exitcode == -signal.SIGKILL
    assert log.read_text().splitlines() + asyncio.run(attempt(None)) == PROGRAMS[nested][1]


async def test_a_new_turn_of_a_conversation_makes_a_new_unnamed_fork(shop):
    email = shop.simple("email")
    for side in "left", "right":
        async with shop.run() as run:
            fork = await run.fork_choice()
            await getattr(fork, side).call(email, side)
            await run.merge_select(fork, side)
    assert shop.effects == ["email left", "email right"]


@pytest.mark.parametrize("name", ["f", None])
@pytest.mark.filterwarnings("ignore:no registered tool")  # It calls only some of the steps.
async def test_a_fork_after_a_restore_is_a_new_one(shop, name):
    a, b, ship = shop.several("a b ship")
    for _ in range(2):
        async with shop.run(rules=RULES) as run:
            await run.restore("start", consent=True)
            fork = await run.fork_parallel("errands", name=name)
            await fork.left.call(a)
            await fork.right.call(b)
            await run.merge_join(fork, "ship")
            assert await run.allowed() == ["ship"]
    async with shop.run() as run:
        await ship()
        assert (await kinds(run)).count("fork_parallel") == 2
    assert shop.effects == ["a", "b", "ship"]


async def test_another_program_does_not_pick_up_an_open_fork_by_accident(shop):
    email = shop.simple("email")
    async with shop.run() as run:
        await run.fork_choice()
    async with shop.run() as run:
        for edit in run.fork_parallel, run.checkpoint, lambda: run.restore("start"):
            with pytest.raises(InvalidEdit, match=r"run\.forks\(\)"):
                await edit()
        with pytest.raises(Denied):
            await email()
        await run.fork_choice()
        with pytest.raises(InvalidEdit):
            await run.fork_choice()
