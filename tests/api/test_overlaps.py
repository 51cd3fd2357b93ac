"""Calls beside one that was given up on, and requests that reverse their own work in a fork."""

import asyncio
import contextlib

import pytest

from onceward import Diverged, Proxy


class Desk:
    def __init__(self, proxy):
        self.proxy, self.sent, self.slow = proxy, [], set()

        @proxy.once(key="room", undone_by="cancel")
        async def book(room: int) -> str:
            return await self._act("book")

        @proxy.once(key="room", undone_by=book)
        async def cancel(room: int) -> str:
            return await self._act("cancel")

        @proxy.when_meant(key="room")
        async def mark(room: int, state: str) -> str:
            return await self._act(state)

        @proxy.once(key="n")
        async def note(n: int) -> str:
            return await self._act("note")

        self.note = note
        self.calls = {"book": lambda: book(7), "cancel": lambda: cancel(7)}
        self.calls |= {state: lambda state=state: mark(7, state) for state in ("open", "closed")}

    async def _act(self, effect):
        self.sent.append(effect)
        answer = f"{effect} #{len(self.sent)}"
        if effect in self.slow:
            self.slow.remove(effect)
            self.caller.cancel()
            await asyncio.sleep(0.1)
        return answer

    async def give_up(self, name):
        self.slow.add(name)
        self.caller = asyncio.ensure_future(self.calls[name]())
        with contextlib.suppress(asyncio.CancelledError):
            await self.caller

    async def insist(self, run, name):
        try:
            return await self.calls[name]()
        except Diverged as diverged:
            await run.acknowledge(diverged)
            return await self.calls[name]()


@pytest.fixture
async def desk(tmp_path):
    async with Proxy(tmp_path / "store.db") as proxy:
        yield Desk(proxy)


PAIRS = pytest.mark.parametrize(("do", "undo"), [("book", "cancel"), ("open", "closed")])


@PAIRS
async def test_an_old_result_is_not_given_while_its_reversal_is_running(desk, do, undo):
    async with desk.proxy.run("a", scope="hotel", turn="m1") as run:
        await desk.calls[do]()
        await desk.give_up(undo)
        assert await desk.insist(run, do) == f"{do} #3"


async def test_a_cancellation_waits_for_a_shared_booking_that_was_given_up_on(desk):
    async with desk.proxy.run("a", scope="hotel", turn="m1"):
        await desk.give_up("book")
        await desk.calls["cancel"]()
    async with desk.proxy.run("b", scope="hotel", turn="m1"):
        assert await desk.calls["book"]() == "book #3"


@PAIRS
@pytest.mark.parametrize("crashes", [True, False])
@pytest.mark.parametrize("edit", ["fork", "restore"])
async def test_a_request_that_reverses_its_own_work_ends_alike_when_it_comes_again(
    desk, do, undo, crashes, edit
):
    async def deliver(crash):
        async with desk.proxy.run("a", scope="hotel", turn="m1") as run:
            await desk.calls[do]()
            if crash:
                return None
            if edit == "restore":
                point = await run.checkpoint("done")
                await desk.calls[undo]()
                await run.restore(point)
                return await desk.insist(run, do)
            fork = await run.fork_parallel(name="both")
            async with fork.left:
                await desk.calls[undo]()
            async with fork.right:
                return await desk.insist(fork.right, do)

    await deliver(crashes)
    assert await deliver(False) == f"{do} #3"
    assert desk.sent == [do, undo, do]


async def test_a_runs_own_undoing_is_not_blamed_on_another_run(desk):
    async with desk.proxy.run("a", scope="hotel") as run:
        await desk.calls["book"]()
        fork = await run.fork_parallel()
        async with fork.left:
            await desk.calls["cancel"]()
            await desk.calls["book"]()
        async with fork.right:
            assert await desk.insist(fork.right, "book") == "book #3"
    assert desk.sent == ["book", "cancel", "book"]


@PAIRS
async def test_a_request_that_had_to_ask_twice_gets_both_answers_again(desk, do, undo):
    async def deliver():
        async with desk.proxy.run("a", scope="hotel", turn="m1"):
            first = await desk.calls[do]()
            async with desk.proxy.run("b" if do == "book" else "a", scope="hotel", turn="m2"):
                await desk.calls[undo]()
            return first, await desk.calls[do]()

    assert await deliver() == await deliver() == (f"{do} #1", f"{do} #3")


async def test_an_acknowledged_action_gives_way_to_the_requests_own_later_one(desk):
    async def deliver():
        async with desk.proxy.run("a", turn="m1") as run:
            start = await run.checkpoint("start")
            await desk.calls["open"]()
            await run.restore(start)
            await desk.insist(run, "closed")
            return await desk.calls["open"]()

    assert await deliver() == await deliver() == "open #3"


async def test_a_restored_program_can_repeat_all_its_calls(desk):
    async def work():
        return [await desk.calls["book"](), await desk.calls["cancel"](), await desk.note(1)]

    async with desk.proxy.run("a", scope="hotel") as run:
        start = await run.checkpoint()
        answers = await work()
        await run.restore(start)
        assert await work() == answers


async def test_later_work_gets_the_booking_that_stands_however_often_it_runs(desk):
    async with desk.proxy.run("a", scope="hotel"):
        await desk.calls["book"](), await desk.calls["cancel"]()
    for number in (1, 1, 2):
        async with desk.proxy.run("a", scope="hotel") as run:
            await desk.note(number)
            assert await desk.insist(run, "book") == "book #4"


async def test_a_rerun_in_another_order_gets_its_own_answers(desk):
    async def cycle():
        return [await desk.calls[name]() for name in ("book", "cancel", "book")]

    async with desk.proxy.run("a", scope="hotel"):
        answers = await cycle()
        await desk.note(1)
    async with desk.proxy.run("a", scope="hotel"):
        await desk.note(1)
        assert await cycle() == answers


async def test_a_request_is_not_refused_for_what_became_of_a_later_booking(desk):
    steps = [("a", "m1", "book"), ("a", "m2", "cancel"), ("a", "m3", "book"), ("b", "m4", "cancel")]
    for run, turn, name in [*steps, steps[0]]:
        async with desk.proxy.run(run, scope="hotel", turn=turn):
            answer = await desk.calls[name]()
    assert answer == "book #1"
