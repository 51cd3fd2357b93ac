"""A call that could be any of several steps goes ahead, and keeps all of them open."""

import asyncio
import itertools
import random

import pytest

from onceward import (
    Denied,
    InvalidEdit,
    Rule,
    ToolFailed,
    TransitionSystem,
    at_most,
    one_of,
    par,
    results,
    seq,
    step,
    traces,
)
from tests.compatibility.test_format_1 import onceward

QUOTED = one_of(seq("quote", "pay"), seq("quote", "decline"))


@pytest.mark.parametrize("ending", ["pay", "decline"])
async def test_a_shared_first_step_keeps_both_arms_open(stored, ending):
    quote, *_ = stored.several("quote pay decline")
    async with stored.run(workflow=QUOTED) as run:
        assert await run.allowed() == ["quote"]
        await quote()
        await run.checkpoint("quoted")
    await stored.restart()
    async with stored.run(workflow=QUOTED) as run:
        await quote()
        assert await run.allowed() == ["decline", "pay"]
        await run.call(ending)
        assert await run.allowed() == []
        await run.restore("quoted")
        assert await run.allowed() == ["decline", "pay"]
        await run.restore("start", consent=True)
        await quote()
        assert await run.allowed() == ["decline", "pay"]
    assert stored.effects == ["quote", ending]
    onceward("audit", "-s", stored.location)


async def test_a_rule_recognises_what_remains_and_a_join_advances_both_copies(ashop):
    quote, pay, _, ship = ashop.several("quote pay decline ship")
    rules = {"r": Rule(source=seq(one_of("pay", "decline"), ship))}
    async with ashop.run(workflow=seq(QUOTED, ship), rules=rules) as run:
        await quote()
        await run.fork_choice("r")
    async with ashop.run("joined", workflow=QUOTED) as run:
        fork = await run.fork_parallel()
        assert (await run.allowed(), await fork.left.allowed()) == ([], ["quote"])
        await run.merge_join(fork)
        for tool, allowed in (quote, ["decline", "pay"]), (pay, []):
            await tool()
            assert await run.allowed() == allowed
    assert ashop.effects == ["quote", "quote", "pay"]


async def test_each_arm_keeps_its_own_order(ashop):
    email, a, b = ashop.several("email a b")
    async with ashop.run(workflow=par(seq(step(email, "1"), a), seq(step(email, "2"), b))) as run:
        ashop.then(ToolFailed())
        with pytest.raises(ToolFailed):
            await email("bounces")
        assert await run.allowed() == ["email"]
        await email("arrives")
        assert await run.allowed() == ["a", "b"]
        await b()
        with pytest.raises(Denied, match="must follow email, which failed"):
            await a()
    assert ashop.effects == ["email arrives", "b"]


async def test_an_arm_that_would_strand_a_result_is_dropped_alone(ashop):
    q, x, y, z = ashop.several("q x y z")
    workflow = par(x, one_of(seq(q, y), seq(q, z)))
    async with ashop.run(workflow=workflow, policy=traces([q, x, y], [x, q, z], [x, q, y])) as run:
        await q()
        assert await run.allowed() == ["x"]
        await x()
        assert await run.allowed() == ["y"]


@pytest.mark.parametrize("named", [False, True])
async def test_many_parallel_parts_that_begin_alike_all_finish(ashop, named):
    login = ashop.simple("login")
    tasks = [ashop.simple(f"task{number}") for number in range(12)]
    parts = (seq(step(login, str(n) if named else None), task) for n, task in enumerate(tasks))
    async with ashop.run(workflow=par(*parts), policy=at_most(12, login)) as run:
        await asyncio.gather(*(login(str(n) if named else "") for n in range(12)))
        for task in reversed(tasks):
            await task()
        assert await run.allowed() == []
    assert len(ashop.effects) == 12 + (12 if named else 1)


async def test_a_workflow_that_replays_a_tool_whose_every_call_counts_starts_no_run(ashop):
    buy, look = ashop.simple("buy", repeat=True), ashop.simple("look")
    graph = TransitionSystem(0, [(0, buy, 1), (1, buy, 2)], {2: "bought"})
    for workflow in seq(buy, look, buy), par(buy, one_of(look, buy)), graph:
        with pytest.raises(InvalidEdit, match=r"could never finish.*step\('buy', 'second'\)"):
            async with ashop.run(workflow=workflow):
                pass
    twice = seq(one_of(seq(buy, look), buy), step(buy, "second"))
    async with ashop.run(workflow=twice) as run:
        await buy()
        await buy()
        assert await run.allowed() == []
    assert ashop.effects == ["buy", "buy"]


def shuffles(one, other):
    if not one or not other:
        return {one + other}
    ours = {one[0] + rest for rest in shuffles(one[1:], other)}
    return ours | {other[0] + rest for rest in shuffles(one, other[1:])}


def invent(rng, size, names):
    """A workflow with `size` steps, and its words. With `names`, each step is an action."""
    if size == 1:
        label = rng.choice("abc")
        return step(label, names and str(next(names))), {label}
    if size == 3 and not names and rng.random() < 0.2:
        x, y, z = rng.sample("abc", 3)
        return results([(x, y)], [x, z]), {x + y, x + z, z + x}
    cut = rng.randrange(1, size)
    (left, lefts), (right, rights) = invent(rng, cut, names), invent(rng, size - cut, names)
    pairs = list(itertools.product(lefts, rights))
    combine, words = rng.choice(
        [
            (seq, {one + other for one, other in pairs}),
            (par, {word for pair in pairs for word in shuffles(*pair)}),
            (one_of, lefts | rights),
        ]
    )
    return combine(left, right), words


@pytest.mark.parametrize("named", [False, True])
async def test_a_run_follows_exactly_the_words_of_its_workflow(ashop, named):
    ashop.several("a b c")
    for seed in range(120):
        rng = random.Random(seed)
        workflow, words = invent(rng, rng.randint(2, 7), itertools.count() if named else None)
        word = rng.choice(sorted(words))
        ashop.effects.clear()
        async with ashop.run(f"seed {seed}", workflow=workflow) as run:
            start = 0
            saved = rng.randrange(len(word))
            for _ in range(2):  # The second time, after a restore, sends nothing.
                for done in range(start, len(word) + 1):
                    following = {w[done:][:1] for w in words if w.startswith(word[:done])} - {""}
                    assert await run.allowed() == sorted(following), (workflow, word[:done])
                    if done == saved:
                        await run.checkpoint("saved")
                    if done < len(word):
                        await run.call(word[done], str(done) if named else "")
                await run.restore("saved", consent=True)
                start = saved
        sent = [f"{label} {n}" for n, label in enumerate(word)] if named else dict.fromkeys(word)
        assert ashop.effects == list(sent), (workflow, word)
    onceward("audit", "-s", ashop.location)
