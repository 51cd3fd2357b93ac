"""Races between calls, edits and closing, on many tasks, threads and loops; and commit counts."""

import asyncio
import contextvars
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from onceward import (
    Conflict,
    Denied,
    EditRejected,
    InDoubt,
    InvalidEdit,
    NotSent,
    Rule,
    TooLarge,
    at_most,
    automaton,
    par,
    seq,
)
from onceward.checker.search import QUICK_STEPS
from onceward.runtime.oracle import Oracle
from tests.api.shop import LAPTOP, PAY_ONCE, kinds, program, statuses
from tests.store.journals import held_back


def in_threads(functions):
    """Each on a thread of its own, in this context, all released together."""
    barrier = threading.Barrier(len(functions))

    def released(function):
        barrier.wait()
        return function()

    with ThreadPoolExecutor(len(functions)) as pool:
        return [pool.submit(contextvars.copy_context().run, released, f) for f in functions]


async def test_fifty_tasks_and_fifty_threads_share_one_execution(stored):
    @stored.proxy.tool
    async def pay() -> str:
        await asyncio.sleep(0.02)
        return stored.act("pay")

    async with stored.run() as run:
        callers = [lambda: asyncio.run(pay()), lambda: run.as_sync().call(pay).value] * 25
        threads = asyncio.create_task(asyncio.to_thread(in_threads, callers))
        receipts = await asyncio.gather(*(pay() for _ in range(50)))
        receipts += [each.result() for each in await threads]
        assert await kinds(run) == ["start", "new", "settle"]
    assert (receipts, stored.effects) == (["pay #1"] * 100, ["pay"])


@pytest.mark.parametrize(("key", "refusal"), [(lambda n: "42", Conflict), (str, Denied)])
def test_of_rival_requests_through_two_proxies_one_wins(stored, key, refusal):
    shops = [stored, stored.other()]
    for shop in shops:
        shop.payer()

    def rival(number):
        with shops[number % 2].proxy.run("run", policy=at_most(1, "pay:*")) as run:
            return run.call("pay", key(number), "R", number)

    ended = in_threads([lambda n=n: rival(n) for n in range(12)])
    assert [type(each.exception()) for each in ended].count(refusal) == 11
    assert len(stored.effects) == 1


async def test_a_call_raced_against_an_edit_gives_one_whole_order(stored):
    approve, pay, _ = stored.laptop()
    editor, winners = stored.other(), set()
    for number in range(6):
        run_id = f"run {number}"
        async with stored.run(run_id, workflow=LAPTOP, policy=PAY_ONCE), editor.run(run_id) as run:
            await approve()
            await run.allowed()
            stored.effects.clear()
            racers = [pay("42", "R"), run.restore("start", consent=True)]
            tasks = []
            for index in (0, 1) if number % 2 else (1, 0):
                tasks.insert(index, asyncio.create_task(racers[index]))
                await asyncio.wait(tasks, timeout=None if number < 2 else 0)
            paid, restored = await asyncio.gather(*tasks, return_exceptions=True)
            if restored is None:
                assert isinstance(paid, Denied)
                assert ((await kinds(run))[3:], stored.effects) == (["restore_replace"], [])
            else:
                assert isinstance(restored, EditRejected | InvalidEdit)
                assert ((await kinds(run))[3:], stored.effects) == (
                    ["new", "settle"],
                    ["pay R 100"],
                )
            winners.add(restored is None)
    assert winners == {True, False}


async def test_a_call_that_overlaps_an_edit_by_its_own_handle_follows_the_handle(ashop):
    pay = ashop.payer()
    async with ashop.run() as run:
        with held_back(ashop.proxy._site.engine.store):
            both = asyncio.gather(run.restore("start"), pay("42", "R"))
            await asyncio.sleep(0)
        assert await both == [None, "pay R 100 #1"]


async def test_of_two_handles_that_restore_one_branch_one_is_closed(stored):
    async with stored.run() as one, stored.other().run() as other:
        racers = one.restore("start"), other.restore("start")
        ended = await asyncio.gather(*racers, return_exceptions=True)
    assert {type(each) for each in ended} == {type(None), InvalidEdit}


async def test_an_edit_that_loses_a_race_checks_again(stored):
    async with stored.run() as run, stored.other().run() as other:
        await other.checkpoint()
        await run.fork_parallel()
        assert await kinds(other) == ["start", "checkpoint", "fork_parallel"]


@pytest.mark.parametrize(("ending", "later"), [(NotSent(), str), (OSError(), InDoubt)])
async def test_callers_that_waited_act_on_how_the_attempt_ended(ashop, ending, later):
    pay = ashop.simple("pay")
    ashop.then(ending)
    async with ashop.run():
        first, *others = await asyncio.gather(*(pay() for _ in range(10)), return_exceptions=True)
    assert (first, {type(each) for each in others}) == (ending, {later})
    assert ashop.effects == ["pay"]


async def test_bodies_start_in_order_and_overlap(ashop, gate):
    @ashop.proxy.tool
    async def send(number: int) -> None:
        ashop.act(number)
        await gate.hold()

    blocking = ashop.proxy.tool(lambda number: gate.block(), name="blocking")
    async with ashop.run() as run:
        calls = [send(n) for n in range(10)] + [run.call(blocking, n) for n in range(40)]
        everything = asyncio.gather(*calls)
        await gate.reached(50)
        gate.open()
        await everything
    assert ashop.effects == list(range(10))


async def test_wait_bounds_the_waiting_for_a_call_and_for_its_turn(stored, gate):
    def declare(shop):
        @shop.proxy.tool(wait=0.02)
        async def a() -> str:
            await gate.hold()
            return shop.act("a")

        return a, shop.simple("b", wait=0.02)

    other = stored.other()
    here, there = declare(stored), declare(other)
    async with stored.run(workflow=seq("a", "b")), other.run():
        running = asyncio.create_task(here[0]())
        await gate.reached()
        for a, b in here, there:
            with pytest.raises(InDoubt, match="still running"):
                await a()
            with pytest.raises(Denied, match="still running"):
                await b()
        gate.open()
        assert await running == await there[0]()
    assert stored.effects == ["a"]


async def test_a_sync_call_on_a_loop_never_waits_for_that_loop(ashop, gate):
    pay = ashop.proxy.tool(gate.hold, name="pay")
    email = ashop.proxy.tool(lambda: threading.current_thread().name, name="email")
    async with ashop.run() as run:
        running = asyncio.create_task(pay())
        await gate.reached()
        assert email() == threading.current_thread().name
        with pytest.raises(InDoubt, match="still running"):
            run.as_sync().call(pay)
        gate.open()
        await running


def test_threads_with_their_own_loops_keep_their_own_runs(ashop):
    pay = ashop.simple("pay")

    async def agent(number):
        async with ashop.run(f"run {number}") as run:
            await asyncio.gather(*(pay(str(item % 5)) for item in range(10)))
            return await statuses(run)

    ended = in_threads([lambda n=n: asyncio.run(agent(n)) for n in range(6)])
    assert [each.result() for each in ended] == [["succeeded"] * 5] * 6
    assert len(ashop.effects) == 30


async def test_two_proxies_keep_to_their_own_runs_and_stores(shop, tmp_path):
    other = shop.other(tmp_path / "other.db")
    here, there = shop.simple("pay"), other.simple("pay")
    async with shop.run():
        with pytest.raises(Denied, match="outside any run"):
            await there()
        async with other.run():
            assert [await tool() for tool in (here, there) * 2] == ["pay #1", "pay #2"] * 2


async def test_close_waits_for_a_running_tool_and_its_waiters_get_the_result(ashop, gate):
    @ashop.proxy.tool
    async def export() -> str:
        await gate.hold()
        return ashop.act("export") * 1000

    async with ashop.run():
        both = asyncio.gather(export(), export())
        await gate.reached()
        closing = asyncio.create_task(ashop.proxy.aclose())
        await asyncio.sleep(0.01)
        assert not closing.done()
        gate.open()
        await closing
        assert await both == ["export #1" * 1000] * 2


async def test_close_waits_for_a_call_whose_authorization_loses_a_race(ashop):
    @ashop.proxy.tool
    async def pay() -> str:
        await asyncio.sleep(0.01)
        return ashop.act("pay")

    async with ashop.run(), ashop.other().run() as other:
        await other.checkpoint()
        paying = asyncio.create_task(pay())
        await asyncio.sleep(0)
        await ashop.proxy.aclose()
        assert [action.result for action in await other.actions()] == ["pay #1"]
        assert await paying == "pay #1"


def test_calls_that_race_with_close_lose_nothing(ashop):
    pay = ashop.proxy.tool(ashop.act, name="pay")

    def calls(first):
        return [pay(str(number)) for number in range(first, first + 20)]

    with ashop.proxy.run("run") as run:
        closes = [lambda: [ashop.proxy.close() or run.actions() for _ in range(5)]]
        ended = in_threads([lambda n=n: calls(n) for n in (0, 20, 40)] + closes)
        assert [each.exception() for each in ended] == [None] * 4
        assert [each.status for each in run.actions()] == ["succeeded"] * 60
    assert sorted(map(int, ashop.effects)) == list(range(60))


def test_a_tool_left_running_on_a_daemon_thread_does_not_hold_up_the_exit(ashop, tmp_path):
    source = """
        import threading
        from onceward import Proxy

        proxy, started = Proxy("store.db"), threading.Event()

        @proxy.tool
        def pay() -> None:
            started.set()
            threading.Event().wait()

        with proxy.run("run") as run:
            threading.Thread(target=run.call, args=[pay], daemon=True).start()
            started.wait()
        """
    done = program(tmp_path, source)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert [each.action.tool for each in ashop.proxy.recover()] == ["pay"]


@pytest.mark.parametrize(
    ("caller_seconds", "shared"), [(0, 50), (60, 25)], ids=["slow disk", "slow callers"]
)
async def test_a_new_call_costs_two_commits_a_retry_none_and_a_crowd_shares(
    ashop, monkeypatch, caller_seconds, shared
):
    monkeypatch.setattr("onceward.store.lane.CALLER_SECONDS", caller_seconds)
    pay, store = ashop.simple("pay"), ashop.proxy._site.engine.store
    commits, prepare = [], store._engine.backend.prepare
    monkeypatch.setattr(
        store._engine.backend, "prepare", lambda batch: commits.append(len(batch)) or prepare(batch)
    )
    async with ashop.run():
        commits.clear()
        await pay()
        assert commits == [1, 1]
        async with ashop.run():
            await pay()
        assert commits == [1, 1]
        with held_back(store, paced=True):
            crowd = asyncio.gather(*(pay(str(number)) for number in range(50)))
            await asyncio.sleep(0)
        await crowd
    assert (commits[2], sum(commits)) == (shared, 102)


@pytest.mark.filterwarnings("ignore:no registered tool can produce")
async def test_a_long_check_leaves_the_loop_turning_and_too_large_changes_nothing(
    ashop, gate, monkeypatch
):
    rng, names = random.Random(1), [f"x{number}" for number in range(40)]
    moves = {str(state): {name: str(rng.randrange(9)) for name in names} for state in range(9)}
    ashop.tool(lambda number: None, name="x", label="x{number}")
    safe = Oracle.safe

    def watched(self, question, budget=50_000):
        if budget > QUICK_STEPS:
            gate.block()  # Only a loop that still turns can open it.
        return safe(self, question, budget)

    monkeypatch.setattr(Oracle, "safe", watched)
    rules = {"wide": Rule(left=seq(par(*names), "end"))}
    async with ashop.run(rules=rules, policy=automaton("0", moves)) as run:
        fork = asyncio.create_task(run.fork_parallel("wide"))
        await gate.reached()
        assert (await kinds(run), fork.done()) == (["start"], False)
        gate.open()
        with pytest.raises(TooLarge):
            await fork
        assert await kinds(run) == ["start"]


async def test_callers_that_give_up_waiting_leave_nothing_with_the_attempt(ashop):
    proxy, started, release = ashop.proxy, asyncio.Event(), asyncio.Event()

    @proxy.tool(wait=0)
    async def slow() -> str:
        started.set()
        await release.wait()
        return "done"

    async with proxy.run("run"):
        first = asyncio.ensure_future(slow())
        await started.wait()
        for _ in range(5):
            with pytest.raises(InDoubt):
                await slow()
        (flight,) = proxy._site.engine.flights.values()
        assert flight._waiting == []
        release.set()
        assert await first == "done"
