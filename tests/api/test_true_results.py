"""No caller that is going forward is handed a result that the record shows to be out of date."""

import contextlib
import sys

import pytest

from onceward import Denied, Diverged, InDoubt, NotSent, Proxy, ToolFailed
from tests.api.shop import statuses


@pytest.fixture
def status(shop):
    return shop.simple("set", repeat="auto", idempotent=True)


@pytest.fixture
def hotel(shop):
    book = shop.simple("book", key="item", undone_by="cancel", idempotent=True)
    return book, shop.simple("cancel", key="item", undone_by="book", idempotent=True)


@pytest.mark.parametrize("turn", [None, "m1"])
@pytest.mark.parametrize("tool", ["set", "edit"])
async def test_a_success_that_was_recovered_ends_a_double(shop, status, tool, turn):
    other = status if tool == "set" else shop.simple("edit", key="item", idempotent=True)
    async with shop.run(turn=turn):
        await status("open")
        shop.then(TimeoutError())
        with pytest.raises(TimeoutError):
            await other("closed")
        assert await shop.recover() == []
        await status("open")
    assert shop.effects[-1] == "set open" and shop.effects.count("set open") == 2


async def test_a_success_that_a_restore_dropped_refuses_the_earlier_call(shop, status):
    for _ in range(2):
        async with shop.run() as run:
            await status("open")
            saved = await run.checkpoint()
            await status("closed")
            await run.restore(saved)
            with pytest.raises(Diverged):
                await status("open")
    assert shop.effects == ["set open", "set closed"]


async def test_code_that_doubled_a_call_can_be_restored_and_run_again(shop, status):
    async with shop.run() as run:
        await status("open")
        saved = await run.checkpoint()
        for _ in range(2):
            assert [await status("open"), await status("closed")] == [
                "set open #1",
                "set closed #2",
            ]
            await run.restore(saved)


async def test_a_success_on_an_arm_ends_a_double_for_the_other_arm(shop, status):
    async with shop.run() as run:
        await status("open")
        fork = await run.fork_parallel()
        await fork.left.call(status, "closed")
        for handle in fork.right, run:
            with pytest.raises(Diverged):
                await handle.call(status, "open")


async def test_another_request_ends_a_double_only_with_the_same_key(shop):
    status = shop.tool(lambda n, to: shop.act(to), name="set", key="n", repeat="auto")
    async with shop.run(turn="m1"):
        await status(1, "open")
        for ticket, effects in [(2, 2), (1, 4)]:
            async with shop.run(turn=f"about {ticket}"):
                await status(ticket, "closed")
            await status(1, "open")
            assert len(shop.effects) == effects


async def test_a_booking_whose_undoing_was_lost_is_refused_or_marked(shop, hotel):
    book, cancel = hotel
    async with shop.run() as run:
        await book("7")
        saved = await run.checkpoint()
        await cancel("7")
        await run.restore(saved)
        with pytest.raises(Diverged, match="undone") as refusal:
            await book("7")
        outcome = await run.call(book, "7")
        assert outcome.outdated and outcome.later.tool == "cancel"
        await run.acknowledge(refusal.value)
        assert await book("7") == "book 7 #3"


async def test_an_undoing_that_was_recovered_frees_the_key(shop, hotel):
    book, cancel = hotel
    async with shop.run():
        await book("7")
        shop.then(TimeoutError())
        with pytest.raises(TimeoutError):
            await cancel("7")
        await shop.recover()
        await book("7")
    assert shop.effects.count("book 7") == 2


async def test_a_booking_that_is_sent_after_its_cancellation_can_be_cancelled(shop, hotel):
    book, cancel = hotel
    async with shop.run() as run:
        shop.then(TimeoutError())
        with pytest.raises(TimeoutError):
            await book("7")
        await run.resolve((await run.actions())[0], NotSent())
        await cancel("7"), await book("7"), await cancel("7")
    assert shop.effects[1:] == ["cancel 7", "book 7", "cancel 7"]


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as opened:
        yield opened


@pytest.mark.parametrize("repeat", ["auto", True])
@pytest.mark.parametrize(("ending", "wanted"), [(None, 2), (ToolFailed, 1), (TimeoutError, 1)])
def test_an_inner_call_is_seen_only_if_the_outer_one_succeeds(proxy, repeat, ending, wanted):
    sent = []
    send = proxy.tool(sent.append, name="send", repeat=repeat)

    @proxy.tool(key="order")
    def refund(order: str) -> None:
        send("refunded")
        if ending:
            raise ending

    with proxy.run("r"):
        with contextlib.suppress(ToolFailed, TimeoutError):
            refund("1")
        send("refunded")
    assert len(sent) == wanted


def test_a_tool_that_failed_and_is_tried_anew_repeats_no_inner_call(proxy):
    bought, endings = [], [ToolFailed("no trays"), None, None]
    buy = proxy.tool(bought.append, name="buy", repeat=True)

    @proxy.tool(repeat=True)
    def order_round() -> None:
        buy("tea")
        if ending := endings.pop(0):
            raise ending

    with proxy.run("r"):
        with pytest.raises(ToolFailed):
            order_round()
        order_round()
        assert bought == ["tea"]
        order_round(), buy("tea")
    assert bought == ["tea"] * 3


def test_a_stream_is_done_once_it_has_been_read(proxy):
    deployed = []

    def progress(service):
        yield "starting"
        deployed.append(service)

    deploy = proxy.tool(lambda service: progress(service), name="deploy", repeat=True)
    with proxy.run("r") as run, pytest.warns(UserWarning, match="generator"):
        assert [*deploy("api"), *deploy("api")] == ["starting"] * 2
        deploy("web").close()
        with pytest.raises(InDoubt, match="stream"):
            deploy("web")
        assert [each.status for each in run.actions()] == ["succeeded", "succeeded", "in_doubt"]
    with proxy.run("r"), pytest.raises(Denied, match="already succeeded"):
        deploy("api")
    assert deployed == ["api", "api"]


async def test_so_is_an_async_stream(ashop):
    async def progress():
        yield "starting"

    deploy = ashop.tool(lambda: progress(), name="deploy")
    async with ashop.run() as run:
        with pytest.warns(UserWarning, match="generator"):
            stream = await deploy()
        assert await statuses(run) == ["running"]
        assert [each async for each in stream] == ["starting"]
        assert await statuses(run) == ["succeeded"]


def test_a_failure_is_doubled_for_a_caller_that_lists_what_it_has_seen(proxy):
    tries, seen = [], set()

    @proxy.when_meant
    def post() -> None:
        tries.append(None)
        raise ToolFailed("half of the list")

    for _ in range(2):
        with proxy.run("r") as run, run.observe(seen=seen), pytest.raises(ToolFailed):
            post()
    assert len(tries) == 1


@pytest.mark.parametrize("turn", [None, "m1"])
@pytest.mark.parametrize("shared", [False, True])
def test_a_key_that_is_freed_often_takes_no_more_work(proxy, turn, shared):
    book = proxy.tool(lambda room: None, name="book", key="room", undone_by="cancel", shared=shared)
    cancel = proxy.tool(lambda room: None, name="cancel", key="room", undone_by=book, shared=shared)
    calls = []
    with proxy.run("r", turn=turn) as run:
        for cycle in range(60):
            calls.append(0)

            def count(frame, event, _):
                calls[-1] += event == "call" and "decisions" in frame.f_code.co_filename

            sys.setprofile(count if cycle in (9, 59) else None)
            try:
                book(7)
            finally:
                sys.setprofile(None)
            cancel(7)
        assert len(run.actions()) == 120
    assert 0 < calls[59] <= calls[9]
