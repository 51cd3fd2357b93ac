"""An action belongs to the request that asked for it, and a request keeps its answers."""

import contextlib
from datetime import timedelta

import pytest

from onceward import Diverged, InDoubt, NotSent, idempotency_key
from onceward.testing import movable_clock
from tests.api.shop import kinds


def keyed_by_service(shop, name, **options):
    """A tool whose service acts once for each idempotency key."""
    receipts = {}

    def body(item: str = "", text: str = "") -> str:
        if (key := idempotency_key()) not in receipts:
            receipts[key] = f"receipt {len(receipts) + 1}"
            shop.act(f"{name} {item} {text}".strip())
        return receipts[key]

    return shop.tool(body, name=name, idempotent=True, **options)


@pytest.mark.parametrize("repeat", [True, "auto"])
async def test_another_request_recovers_a_doubt_and_then_runs_its_own(shop, repeat):
    charge = keyed_by_service(shop, "charge", repeat=repeat)
    shop.then(TimeoutError())
    async with shop.run(turn="january"):
        with pytest.raises(TimeoutError):
            await charge()
    for month, receipt in [("february", 2), ("january", 1), ("february", 2)]:
        async with shop.run(turn=month):
            assert await charge() == f"receipt {receipt}"
    assert len(shop.effects) == 2


async def test_a_doubt_with_the_key_and_other_arguments_is_recovered_from_the_record(shop):
    set_status = keyed_by_service(shop, "set", key="item", repeat="auto")
    shop.then(TimeoutError())
    async with shop.run(turn="m1"):
        with pytest.raises(TimeoutError):
            await set_status("7", "open")
    async with shop.run(turn="m2") as run:
        await set_status("7", "closed")
        assert [each.status for each in await run.actions()] == ["succeeded"] * 2
    assert shop.effects == ["set 7 open", "set 7 closed"]


@pytest.mark.parametrize("repeat", [True, "auto"])
async def test_a_doubt_that_cannot_be_recovered_holds_the_other_request_up(shop, repeat):
    send = shop.simple("send", repeat=repeat)
    async with shop.run(turn="m1"):
        doubt = await shop.doubt(send, "a")
    async with shop.run(turn="m2") as run:
        with pytest.raises(InDoubt, match="send was not sent: an earlier call must be settled"):
            await send("a")
        await run.resolve(doubt.action, "found")
        assert await send("a") == "send a #2"
    async with shop.run(turn="m1"):
        assert await send("a") == "found"


@pytest.mark.parametrize("repeat", [True, "auto"])
@pytest.mark.parametrize("other", ["m2", None])
async def test_nobody_else_sends_what_a_request_left_unsent(shop, repeat, other):
    send = shop.simple("send", repeat=repeat)
    shop.then(NotSent())
    for name in ("m1", other, "m1"):
        async with shop.run(turn=name):
            with contextlib.suppress(NotSent):
                await send("a")
    assert shop.effects == ["send a"] * 2


async def test_a_request_that_was_only_given_replays_gets_them_again(shop):
    book = shop.simple("book", key="item", undone_by="cancel")
    cancel = shop.simple("cancel", key="item", undone_by="book")
    messages = {"m1": [book, book], "m2": [book], "m3": [cancel]}
    for name in ["m1", "m2", "m3", "m2", "m1"]:
        async with shop.run(turn=name) as run:
            for tool in messages[name]:
                await tool("7")
    assert shop.effects == ["book 7", "cancel 7"]
    assert (await kinds(run)).count("replay") == 1


async def test_a_request_that_comes_again_after_its_key_has_expired_sends_nothing(shop):
    remind = shop.simple("remind", key="item", within=timedelta(days=1))
    with movable_clock() as clock:
        for name, sent in [("m1", 1), ("m1", 1), ("m2", 2), ("m1", 2)]:
            async with shop.run(turn=name):
                await remind("ana")
            assert len(shop.effects) == sent
            clock.advance(timedelta(days=2))


async def test_a_double_stays_one_although_the_request_later_left_a_doubt(shop):
    send = keyed_by_service(shop, "send", repeat="auto")
    shop.then(None, TimeoutError())
    for _ in range(2):
        async with shop.run(turn="m1"):
            with contextlib.suppress(TimeoutError):
                told = [await send(each) for each in "aab"]
    assert told == ["receipt 1", "receipt 1", "receipt 2"]


@pytest.mark.parametrize("options", [{"repeat": True}, {"repeat": "auto"}, {}])
async def test_a_checkpoints_name_is_each_requests_own(shop, options):
    send = shop.simple("send", **options)
    for name in ["m1", "m2", "m2", "m1"]:
        async with shop.run(turn=name) as run:
            await send(f"{name} first")
            await run.checkpoint("halfway")
            await run.restore("halfway")
            await send(f"{name} second")
    assert len(shop.effects) == 4


async def test_a_named_fork_that_was_merged_is_made_anew_for_another_request(shop):
    buy = shop.simple("buy", repeat=True)
    for name in ["m1", "m2", "m1", "m2"]:
        async with shop.run(turn=name) as run:
            fork = await run.fork_parallel(name="both")
            await fork.left.call(buy)
            await run.merge_join(fork)
    assert (len(shop.effects), (await kinds(run)).count("fork_parallel")) == (2, 2)


async def test_another_requests_purchase_is_its_own_after_a_restore(shop):
    buy = shop.simple("buy", repeat=True)
    async with shop.run(turn="m1"):
        await buy()
    async with shop.run(turn="m2") as run:
        await run.restore("start")
        assert await buy() == "buy #2"


async def test_going_back_past_another_request_still_guards_a_tool_that_runs_once(shop):
    email = shop.simple("email")
    async with shop.run(turn="m1"):
        await email("hello")
    async with shop.run(turn="m2") as run:
        await run.restore("start")
        with pytest.raises(Diverged):
            await email("hello!")


@pytest.mark.parametrize("options", [{}, {"repeat": True}])
async def test_acknowledging_clears_the_way_under_a_name(shop, options):
    send = shop.simple("send", **options)
    async with shop.run(turn="m1"):
        await send("a")
    async with shop.run(turn="m1") as run:
        with pytest.raises(Diverged, match="acknowledge") as refusal:
            await send("b")
        await run.acknowledge(refusal.value)
        assert await send("b") == "send b #2"


async def test_an_acknowledged_action_still_answers_its_own_request(shop):
    send = shop.simple("send", repeat="auto")
    async with shop.run(turn="m1") as run:
        first = await send("a")
        await run.acknowledge(await run.actions())
    async with shop.run(turn="m2"):
        await send("b")
    async with shop.run(turn="m1"):
        assert await send("a") == first
