"""A caller is cancelled at every await, or its event loop ends."""

import asyncio
import contextlib
import itertools
import threading

import anyio
import pytest

from onceward import InDoubt, NotSent
from tests.api.shop import kinds, statuses, until
from tests.store.journals import eventually, held_back


class Interrupted:
    """Awaits `work`, and cancels its own task at the nth time that `work` suspends."""

    def __init__(self, work, nth):
        self._steps, self._nth = work.__await__(), nth

    def __await__(self):
        resume = self._steps.__next__
        for number in itertools.count(1):
            try:
                waiting = resume()
            except StopIteration as stop:
                return stop.value
            if number == self._nth:
                asyncio.current_task().cancel()
            try:
                yield waiting
            except asyncio.CancelledError as error:
                resume = lambda error=error: self._steps.throw(error)  # noqa: E731


async def was_cancelled(work, nth):
    task = asyncio.ensure_future(Interrupted(work, nth))
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
    return task.cancelled()


def store_of(shop):
    return shop.proxy._site.engine.store


@pytest.mark.parametrize("repeat", [False, True])
async def test_a_call_cancelled_at_any_await_runs_once_when_retried(stored, repeat):
    pay = stored.simple("pay", repeat=repeat)
    for nth in itertools.count(1):
        async with stored.run(f"run {nth}") as run:
            await stored.restart()
            cancelled = await was_cancelled(pay(), nth)
            if not cancelled:
                break
            assert await pay() == f"pay #{nth}"
            assert await statuses(run) == ["succeeded"]
    assert len(stored.effects) == nth > 2


async def test_a_call_cancelled_at_any_turn_after_its_commit_runs_once_when_retried(ashop):
    pay, left = ashop.simple("pay"), []
    for turns in range(6):
        async with ashop.run(f"run {turns}") as run:
            task = asyncio.ensure_future(pay())
            await asyncio.sleep(0)
            store_of(ashop)._engine.after_queued_work(lambda: None).result()  # Holds up the loop.
            for _ in range(turns):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])
            await ashop.restart()
            left += await statuses(run)
            assert len(ashop.effects) == turns + (left[-1] == "succeeded")
            assert await pay() == f"pay #{turns + 1}"
    assert set(left) == {"unsent", "succeeded"}


async def test_a_cancelled_reconcile_or_resend_never_clears_the_doubt(ashop):
    pay = ashop.simple("pay", idempotent=True)
    async with ashop.run() as run:
        ashop.then(OSError())
        with pytest.raises(OSError):
            await pay()
        with held_back(store_of(ashop)):
            assert await was_cancelled(pay(), 1)
        await ashop.restart()
        assert await statuses(run) == ["in_doubt"]
    assert ashop.effects == ["pay"]


async def test_a_call_cancelled_during_its_commit_is_left_unsent(ashop):
    pay = ashop.simple("pay")
    async with ashop.run() as run:
        with held_back(store_of(ashop)):
            assert await was_cancelled(pay(), 1)
        await ashop.restart()
        assert (await statuses(run), ashop.effects) == (["unsent"], [])


@pytest.mark.parametrize("moment", ["body", "settle"])
async def test_the_outcome_of_a_sent_request_is_stored_without_its_caller(ashop, gate, moment):
    @ashop.proxy.tool
    async def pay() -> str:
        await gate.hold()
        return ashop.act("pay")

    async def caller():
        with scope:
            await pay()

    scope = anyio.CancelScope()
    async with ashop.run() as run:
        task = asyncio.create_task(caller())
        await gate.reached()
        with held_back(store_of(ashop)):
            if moment == "settle":
                gate.open()
                await until(lambda: ashop.effects)
            scope.cancel()
            await task
        gate.open()
        await ashop.restart()
        assert [each.result for each in await run.actions()] == ["pay #1"]
    assert scope.cancelled_caught


async def test_cancelling_some_callers_leaves_the_others_their_result(ashop, gate):
    @ashop.proxy.tool
    async def pay() -> str:
        await gate.hold()
        return ashop.act("pay")

    async with ashop.run():
        first, second, third = [asyncio.create_task(pay()) for _ in range(3)]
        await gate.reached()
        first.cancel(), second.cancel()
        gate.open()
        assert await third == "pay #1"


async def test_a_handle_moves_with_an_edit_that_lands_after_its_caller_is_cancelled(ashop):
    pay = ashop.payer()
    async with ashop.run() as run:
        with held_back(store_of(ashop)):
            assert await was_cancelled(run.restore("start"), 1)
        await pay("42", "R")
        assert await kinds(run) == ["start", "restore_replace", "new", "settle"]


async def test_an_opening_cancelled_at_any_await_can_be_repeated(ashop):
    async def visit(run_id):
        async with ashop.run(run_id) as run:
            assert await kinds(run) == ["start"]

    for nth in range(1, 4):
        await was_cancelled(visit(str(nth)), nth)
        await visit(str(nth))


def abandon(ending, started):
    """Run `started` on a loop, then end the loop with tasks still pending."""
    if ending == "asyncio.run":
        return asyncio.run(started)
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        return loop.run_until_complete(started)


@pytest.mark.parametrize("ending", ["asyncio.run", "loop.close"])
def test_a_body_whose_loop_ends_is_in_doubt(ashop, gate, ending):
    @ashop.proxy.tool
    async def pay() -> str:
        ashop.act("pay")
        await gate.hold()

    async def start():
        task = asyncio.create_task(pay())
        await gate.reached()
        return task

    with ashop.proxy.run("run") as run:
        abandon(ending, start())
        assert [each.action.status for each in ashop.proxy.recover()] == ["in_doubt"]
        with pytest.raises(InDoubt, match="interrupted"):
            run.call(pay)
    assert ashop.effects == ["pay"]


@pytest.mark.parametrize("overtaken", [False, True], ids=["alone", "overtaken"])
@pytest.mark.parametrize("ending", ["returns", "cancelled", "asyncio.run", "loop.close"])
def test_an_outcome_on_its_way_to_the_store_lands_once(ashop, monkeypatch, ending, overtaken):
    other, holding = ashop.other().proxy, contextlib.ExitStack()
    if ending == "returns":  # The outcome is durable by then, with no help from the background.
        monkeypatch.setattr("onceward.runtime.engine.Engine.store_later", lambda *_: None)

    @ashop.proxy.tool
    async def pay() -> str:
        holding.enter_context(held_back(store_of(ashop)))
        if overtaken:
            elsewhere.checkpoint("takes the outcome's position")
        return ashop.act("pay")

    def results():
        return [each.result for each in elsewhere.actions()]

    async def start():
        task = asyncio.create_task(pay())
        await until(lambda: ashop.effects)
        assert not task.done()
        if ending == "returns":
            holding.close()
            assert [await task] == results()
        elif ending == "cancelled":
            task.cancel()
            await asyncio.wait([task])
        return task

    with other.run("run") as elsewhere, ashop.proxy.run("run") as run:
        with holding:
            abandon(ending, start())
        if ending == "loop.close":  # Nothing tells the proxy, so it notices at its next use.
            assert run.call(pay).value == "pay #1"
        eventually(lambda: results() == ["pay #1"])
        ashop.proxy.close()
        written = [entry.kind for entry in elsewhere.history()]
    assert written == ["start", "new", *["checkpoint"] * overtaken, "settle"]
    assert ashop.effects == ["pay"]


def test_a_sync_body_outlives_the_loop_that_started_it(ashop, gate):
    def never_happened():
        raise NotSent

    @ashop.proxy.tool(reconcile=never_happened, wait=0)
    def pay() -> str:
        gate.block()
        return ashop.act("pay")

    async def start():
        task = asyncio.create_task(run.as_async().call(pay))
        await gate.reached()
        return task

    async def again():
        return await run.as_async().call(pay)

    with ashop.proxy.run("closed") as run:
        abandon("loop.close", start())
        with pytest.raises(InDoubt, match="still running"):
            asyncio.run(again())
    gate.arrived.clear()
    with ashop.proxy.run("shut down") as run:
        opener = threading.Timer(0.05, gate.open)

        async def start_and_open_later():
            task = await start()
            opener.start()
            return task

        abandon("asyncio.run", start_and_open_later())
        assert run.call(pay).replayed


async def test_a_body_whose_task_starts_after_its_caller_was_cancelled_never_runs(ashop):
    """By then the action is unsent, so running the body would let a retry repeat the effect."""
    pay, loop = ashop.simple("pay"), asyncio.get_running_loop()
    late_tasks, start = [], asyncio.Event()

    async def once_started(work):
        await start.wait()
        await work

    def delaying(loop, work, **options):
        late_tasks.append(asyncio.Task(once_started(work), loop=loop, **options))
        return late_tasks[-1]

    async with ashop.run() as run:
        caller = asyncio.create_task(pay())
        loop.set_task_factory(delaying)
        await until(lambda: late_tasks)
        loop.set_task_factory(None)
        caller.cancel()
        await asyncio.wait([caller])
        await ashop.restart()
        start.set()
        await asyncio.wait(late_tasks)
        assert (await statuses(run), ashop.effects) == (["unsent"], [])
        assert await pay() == "pay #1"
