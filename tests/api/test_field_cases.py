"""Failures that are reported from the field. Those that need a framework are with the adapters."""

import asyncio
import io
import os
import signal
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from pydantic import BaseModel

from onceward import Conflict, Denied, InDoubt, NotSent, Proxy, ToolFailed, idempotency_key
from tests.api.shop import program
from tests.store.processes import Child, in_child, together


class World:
    """Effects in a file, which outlives the processes that cause them."""

    def __init__(self, folder):
        self.store, self._path = folder / "store.db", folder / "effects"
        self._path.touch()

    def act(self, effect):
        with self._path.open("a") as file:
            file.write(effect + "\n")
        return f"{effect} by {os.getpid()}"

    @property
    def effects(self):
        return self._path.read_text().splitlines()


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def killed(function, *arguments):
    with Child(function, *arguments) as child:
        child.process.join(30)
        assert child.process.exitcode == -signal.SIGKILL


async def test_1_an_agent_that_starts_over_gets_the_same_receipt(shop):
    charge = shop.simple("charge")
    async with shop.run():
        receipt = await charge("A1")
    await shop.restart()
    async with shop.run():
        assert await charge("A1") == receipt
    assert shop.effects == ["charge A1"]


async def test_3_a_lost_reply_is_in_doubt(stored):
    pay = stored.simple("pay")
    async with stored.run():
        assert (await stored.doubt(pay)).action.status == "in_doubt"
    assert stored.effects == ["pay"]


async def test_3_a_lost_reply_is_resent_with_the_same_key_if_idempotent(stored):
    payments = {}

    @stored.tool(idempotent=True)
    def pay(cents: int) -> int:
        payments.setdefault(idempotency_key(), cents)
        stored.act("request")
        return len(payments)

    stored.then(OSError("HTTP 500"))
    async with stored.run():
        with pytest.raises(OSError, match="500"):
            await pay(500)
        assert await pay(500) == await pay(500) == 1
    assert len(stored.effects) == 2


@pytest.mark.parametrize("idempotent", [False, timedelta(hours=12)])
def test_4_a_call_killed_a_day_ago_does_not_run(world, monkeypatch, idempotent):
    def agent(then):
        with Proxy(world.store) as proxy, proxy.run("run"):

            @proxy.tool(idempotent=idempotent)
            def withdraw(account: str, amount: int) -> None:
                world.act("withdraw")
                then()

            withdraw("X", 900)

    killed(agent, die)
    tomorrow_ns = time.time_ns() + 24 * 3600 * 10**9
    monkeypatch.setattr(time, "time_ns", lambda: tomorrow_ns)
    with pytest.raises(InDoubt, match="its sender is gone"):
        agent(lambda: None)
    assert world.effects == ["withdraw"]


async def test_5_a_call_proved_not_to_have_happened_runs_once(shop):
    pay = shop.simple("pay")
    async with shop.run() as run:
        doubt = await shop.doubt(pay)
        shop.effects.clear()
        await run.resolve(doubt.action, NotSent())
        assert await pay() == await pay()
    assert shop.effects == ["pay"]


@pytest.mark.parametrize("ignore", [None, "memo"])
async def test_6_a_respelt_amount_is_equal_and_a_reworded_memo_conflicts(shop, ignore):
    @shop.tool(key="id", ignore=ignore)
    def transfer(id: str, amount: Decimal, rate: float, memo: str) -> str:
        return shop.act("transfer")

    async with shop.run():
        first = await transfer("t", Decimal("0.1"), 1, "rent")
        assert await transfer("t", Decimal("0.10"), 1.0, "rent") == first
        if ignore:
            assert await transfer("t", Decimal("0.1"), 1, "the rent") == first
        else:
            with pytest.raises(Conflict):
                await transfer("t", Decimal("0.1"), 1, "the rent")
    assert shop.effects == ["transfer"]


async def test_7_two_coffees_stay_two_after_a_restore(stored):
    buy = stored.simple("buy", repeat=True)
    async with stored.run() as run:
        first = [await buy("coffee"), await buy("coffee")]
        await run.restore("start")
        assert [await buy("coffee"), await buy("coffee")] == first
    assert first == ["buy coffee #1", "buy coffee #2"]
    assert len(stored.effects) == 2


def test_9_the_finished_payment_is_replayed_and_the_other_runs(world):
    async def agent(before_the_second):
        async with Proxy(world.store) as proxy, proxy.run("run"):

            @proxy.tool
            async def pay(to: str) -> str:
                return world.act(to)

            async def second():
                await before_the_second(first)
                return await pay("b")

            first = asyncio.create_task(pay("a"))
            return await asyncio.gather(first, second())

    async def die_after(first):
        await first
        die()

    killed(lambda: asyncio.run(agent(die_after)))
    a, b = asyncio.run(agent(lambda _: asyncio.sleep(0)))
    assert a != f"a by {os.getpid()}"
    assert b == f"b by {os.getpid()}"
    assert world.effects == ["a", "b"]


async def test_10_a_parent_and_its_fork_post_one_comment(stored):
    post = stored.simple("post")
    async with stored.run() as run:
        fork = await run.restore_live("start")
        both = await asyncio.gather(fork.left.call(post, "hi"), fork.right.call(post, "hi"))
    assert [each.value for each in both] == ["post hi #1"] * 2
    assert stored.effects == ["post hi"]


def test_10_two_processes_resume_one_payment(world, store_location):
    def agent(_):
        with Proxy(store_location) as proxy, proxy.run("run"):

            @proxy.tool
            def pay() -> str:
                time.sleep(0.05)
                return world.act("pay")

            return pay()

    one, other = together(2, agent)
    assert one == other
    assert world.effects == ["pay"]


def test_11_another_process_replays_a_failure_of_a_class_that_it_lacks(world):
    def first():
        class CardDeclined(ToolFailed):
            def __init__(self, *, code):
                super().__init__(f"declined with {code}")

        with Proxy(world.store) as proxy, proxy.run("run"), pytest.raises(CardDeclined):

            @proxy.tool
            def charge() -> str:
                raise CardDeclined(code=51)

            charge()

    in_child(first)
    with Proxy(world.store) as proxy, proxy.run("run"), pytest.raises(ToolFailed) as failure:
        proxy.tool(lambda: world.act("charge"), name="charge")()
    assert type(failure.value).__name__ == "CardDeclined"
    assert str(failure.value) == "declined with 51"
    assert world.effects == []


async def test_12_a_call_refused_as_too_early_runs_when_due(shop):
    release = shop.simple("release")
    shop.then(NotSent("too early"))
    async with shop.run():
        with pytest.raises(NotSent, match="too early"):
            await release("E1")
        assert await release("E1") == "release E1 #1"


class Booking(BaseModel):
    at: datetime


async def test_13_a_replay_has_the_types_of_the_first_result(stored):
    @stored.tool
    def quote() -> tuple[Decimal, dict[int, str]]:
        return Decimal("1.50"), {1: stored.act("quote")}

    @stored.tool
    def book() -> Booking:
        return Booking(at=datetime.now(UTC))

    async with stored.run():
        first = await quote(), await book()
    await stored.restart()
    async with stored.run():
        again = await quote(), await book()
    assert again == first
    assert repr(again[0]) == "(Decimal('1.50'), {1: 'quote #1'})"


async def test_14_a_caller_that_timed_out_gets_the_result_next_time(stored, gate):
    @stored.proxy.tool
    async def email(to: str) -> str:
        await gate.hold()
        return stored.act("email")

    async with stored.run():
        first = asyncio.create_task(email("ann"))
        await gate.reached()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(first, 0)
        second = asyncio.create_task(email("ann"))
        gate.open()
        assert await second == "email #1"
    assert stored.effects == ["email"]


def test_16_eight_processes_open_a_new_store_together(world):
    def agent(number):
        with Proxy(world.store) as proxy, proxy.run("run"):
            proxy.tool(world.act)(str(number))

    together(8, agent)
    assert sorted(world.effects) == list("01234567")


def test_17_a_script_that_closes_nothing_exits_with_its_record_on_disk(tmp_path):
    done = program(
        tmp_path,
        """
        import asyncio
        from onceward import Proxy

        proxy = Proxy("store.db")

        @proxy.tool
        async def pay() -> str:
            return "paid"

        proxy.run("run").__enter__()
        asyncio.run(pay())
        """,
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    with Proxy(tmp_path / "store.db") as proxy, proxy.run("run") as run:
        assert [action.result for action in run.actions()] == ["paid"]


async def test_18_a_stream_is_refused_by_name_before_any_effect(shop):
    @shop.tool
    def send_file(body) -> str:
        return shop.act("send")

    async with shop.run():
        for content in b"one", b"two":
            stream = io.BytesIO(content)
            with pytest.raises(Denied, match="'body'"):
                await send_file(stream)
            assert stream.read() == content
    assert shop.effects == []
