"""Async tools under trio, and under asyncio through the same anyio code."""

import functools
import threading

import anyio
import pytest

from onceward import InDoubt, NotSent, idempotency_key
from tests.api.shop import statuses
from tests.store.journals import held_back


@pytest.fixture(params=["trio", "asyncio"])
def play(request):
    return functools.partial(anyio.run, backend=request.param)


def slow_payer(shop, **options):
    """A tool that waits to be released, and the events that say it started and release it."""
    started, release = anyio.Event(), anyio.Event()

    @shop.proxy.tool(**options)
    async def pay() -> str:
        started.set()
        await release.wait()
        return shop.act("pay")

    return pay, started, release


def test_concurrent_calls_share_one_execution(stored, play):
    async def main():
        pay, started, release = slow_payer(stored)
        receipts = []

        async def call():
            receipts.append(await pay())

        async with stored.proxy, stored.run() as run, anyio.create_task_group() as group:
            for _ in range(10):
                group.start_soon(call)
            await started.wait()
            await run.checkpoint()
            release.set()
        return receipts

    assert (play(main), stored.effects) == (["pay #1"] * 10, ["pay"])


def test_a_cancelled_caller_leaves_at_once_and_the_outcome_is_stored(ashop, play):
    async def main():
        pay, started, release = slow_payer(ashop)
        async with ashop.run() as run:
            async with anyio.create_task_group() as group:
                group.start_soon(pay)
                await started.wait()
                group.cancel_scope.cancel()
            assert await statuses(run) == ["running"]
            release.set()
            await ashop.proxy.aclose()
            assert await pay() == "pay #1"

    play(main)
    assert ashop.effects == ["pay"]


def test_a_caller_cancelled_during_its_commit_sends_nothing(ashop, play):
    async def main():
        pay = ashop.simple("pay")
        async with ashop.run() as run:
            with held_back(ashop.proxy._site.engine.store), anyio.move_on_after(0.01):
                await pay()
            await ashop.proxy.aclose()
            assert (await statuses(run), ashop.effects) == (["unsent"], [])
            assert await pay() == "pay #1"

    play(main)


def test_a_wait_is_bounded_and_a_body_whose_loop_ends_is_in_doubt(ashop, play):
    async def main():
        pay, started, _ = slow_payer(ashop, wait=0.01)
        async with ashop.run(), anyio.create_task_group() as group:
            group.start_soon(pay)
            await started.wait()
            with pytest.raises(InDoubt, match="still running"):
                await pay()
            with pytest.raises(InDoubt, match="still running"):
                ashop.proxy.current_run().call(pay)  # Blocking here would stop the body too.
            group.cancel_scope.cancel()

    play(main)
    (doubt,) = ashop.proxy.recover()
    assert "it was interrupted" in str(doubt)


def test_errors_context_and_sync_tools_work_as_on_asyncio(ashop, play):
    keys = []

    async def find():
        keys.append(idempotency_key())
        await anyio.sleep(0)
        raise NotSent

    @ashop.proxy.tool(reconcile=find)
    def pay() -> str:
        keys.append(idempotency_key())
        ashop.act("pay")
        return threading.current_thread().name

    async def main():
        ashop.then(OSError())
        async with ashop.run() as run:
            with pytest.raises(OSError):
                await run.call(pay)
            assert await ashop.proxy.arecover() == []
            return (await run.call(pay)).value

    assert play(main).startswith("onceward-tool")
    assert keys == keys[:1] * 3


def test_a_timeout_inside_a_body_is_the_tools_own(ashop, play):
    @ashop.proxy.tool
    async def pay() -> str:
        with anyio.fail_after(0.001):
            await anyio.sleep_forever()

    async def main():
        async with ashop.run():
            for error in TimeoutError, InDoubt:
                with pytest.raises(error):
                    await pay()

    play(main)
