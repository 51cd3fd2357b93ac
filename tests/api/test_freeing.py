"""A key is freed by an undoing or a release, and an unsent action gives way to its correction."""

import pytest

from onceward import (
    Conflict,
    Denied,
    Diverged,
    NotSent,
    ToolFailed,
    at_most,
    before,
    exclusive,
    one_of,
    seq,
)
from tests.api.shop import kinds, statuses


@pytest.fixture
def hotel(shop):
    @shop.tool(key="room", undone_by="cancel")
    def book(room: int, nights: int = 1) -> str:
        return shop.act(f"book {room}")

    @shop.tool(key="number", undone_by=shop.proxy.tools["book"])
    def cancel(number: str) -> str:
        return shop.act(f"cancel {number}")

    return book, cancel


async def test_book_cancel_and_book_all_run_and_their_rerun_sends_nothing(shop, hotel):
    book, cancel = hotel
    for _ in range(2):
        await shop.restart()
        async with shop.run():
            results = [await book(7), await cancel("7"), await book(7, 2), await book(7, 2)]
            results += [await cancel("7"), await cancel("7"), await book(7)]
        assert [int(each[-1]) for each in results] == [1, 2, 3, 3, 4, 4, 5]


async def test_only_a_seen_undoing_with_the_same_key_frees_it(shop, hotel):
    book, cancel = hotel
    async with shop.run() as run:
        await book(7)
        await cancel("8")
        assert await book(7) == "book 7 #1"
        booked = await run.checkpoint()
        await cancel("7")
        await run.restore(booked)
        with pytest.raises(Conflict):
            await book(7, 2)
        await cancel("7")
        assert await book(7, 2) == "book 7 #4"


async def test_an_undoing_that_did_not_succeed_frees_nothing(shop, hotel):
    book, cancel = hotel
    async with shop.run():
        await book(7)
        await shop.doubt(cancel, "7")
        assert await book(7) == "book 7 #1"


async def test_an_earlier_undoing_that_is_resolved_late_frees_nothing(shop, hotel):
    book, cancel = hotel
    async with shop.run() as run:
        doubt = await shop.doubt(cancel, "7")
        await book(7)
        await run.resolve(doubt.action, "cancelled")
    async with shop.run():
        assert [await cancel("7"), await book(7)] == ["cancelled", "book 7 #2"]


@pytest.mark.parametrize("freed_by", ["release", "undoing"])
async def test_a_failure_whose_key_was_freed_is_not_reopened(shop, hotel, freed_by):
    book, cancel = hotel
    async with shop.run() as run:
        shop.then(ToolFailed("full"))
        with pytest.raises(ToolFailed):
            await book(7)
        (failed,) = await run.actions()
        await (cancel("7") if freed_by == "undoing" else run.release(failed, reason="try again"))
        booked = await book(7)
        with pytest.raises(Denied, match="not reopened"):
            await run.resolve(failed, NotSent())
        assert await book(7) == booked
        with pytest.raises(Conflict):
            await book(7, 2)
    assert shop.effects.count("book 7") == 1


async def test_named_requests_see_each_others_undoings_but_replay_their_own(shop, hotel):
    book, cancel = hotel
    for event in ["1", "2", "3", "4", "1", "3", "2"]:
        async with shop.run(turn=event):
            await (book(7) if int(event) % 2 else cancel("7"))
    assert shop.effects == ["book 7", "cancel 7"] * 2


async def test_an_undone_action_still_counts_for_the_policy(shop, hotel):
    book, cancel = hotel
    async with shop.run(policy=at_most(1, "book")):
        await book(7)
        await cancel("7")
        with pytest.raises(Denied, match="at_most"):
            await book(7)


@pytest.mark.parametrize(
    "options",
    [{}, {"key": "item", "repeat": True}, {"key": "item", "undone_by": "book"}],
)
def test_an_undoing_that_cannot_work_is_refused(ashop, options):
    with pytest.raises(ValueError, match="undone"):
        ashop.simple("book", **{"undone_by": "cancel"} | options)


@pytest.mark.parametrize("options", [{}, {"key": "item"}, {"repeat": "auto"}, {"repeat": True}])
async def test_a_release_frees_the_action_for_everyone_once(shop, options):
    send = shop.simple("send", **options)
    async with shop.run():
        await send("a")
    async with shop.other().run() as operator:
        (action,) = await operator.actions()
        for _ in range(2):
            await operator.release(action, reason="it bounced")
    for _ in range(2):
        async with shop.run() as run:
            assert await send("a") == "send a #2"
    assert (await kinds(run)).count("release") == 1
    assert await statuses(run) == ["succeeded"] * 2


async def test_a_release_reaches_a_process_that_has_replayed_the_action(shop):
    pay = shop.payer()
    async with shop.run() as run:
        assert await pay("42", "R") == await pay("42", "R")
        async with shop.other().run() as operator:
            await operator.release((await run.actions())[0], reason="it bounced")
        assert await pay("42", "R") == "pay R 100 #2"


async def test_only_a_finished_action_is_released(shop):
    async with shop.run() as run:
        doubt = await shop.doubt(shop.payer(), "42", "R")
        with pytest.raises(Denied, match="resolve"):
            await run.release(doubt.action, reason="why not")
        with pytest.raises(TypeError, match="reason"):
            await run.release(doubt.action, reason=" ")


@pytest.mark.parametrize(
    ("definition", "wrong"),
    [
        ({}, ("42", "L")),
        ({"policy": at_most(1, "pay:*")}, ("41", "R")),
        ({"policy": exclusive("pay:*")}, ("41", "L")),
        ({"workflow": one_of("pay:L", "pay:R")}, ("42", "L")),
        ({"workflow": seq(one_of("pay:L", "pay:R"), "ship")}, ("41", "L")),
        ({"workflow": "pay:R"}, ("41", "R")),
    ],
)
async def test_an_unsent_action_gives_way_to_its_correction(shop, definition, wrong):
    pay = shop.payer()
    shop.simple("ship")
    shop.then(NotSent())
    async with shop.run(**definition) as run:
        with pytest.raises(NotSent):
            await pay(*wrong)
        await run.checkpoint("after")
        await pay("42", "R")
        with pytest.raises(Denied):
            await pay(*wrong)
        await run.restore("after", consent=True)
        await pay("42", "R")
    await shop.restart()
    async with shop.run() as run:
        assert await pay("42", "R") == "pay R 100 #1"
        assert await statuses(run) == ["succeeded"]
        assert (await kinds(run))[3:6] == ["checkpoint", "withdraw", "new"]


async def test_a_withdrawn_request_is_authorized_anew(stored):
    pay = stored.payer()
    stored.then(NotSent(), NotSent(), NotSent())
    async with stored.run(policy=at_most(1, "pay:*")) as run:
        for order in "1", "2", "1":
            with pytest.raises(NotSent):
                await pay(order, "R")
        await pay("2", "R")
        assert (await kinds(run)).count("withdraw") == 3
    assert stored.effects == ["pay R 100"]


async def test_nothing_is_withdrawn_for_a_call_that_is_refused_anyway(shop):
    pay = shop.payer()
    shop.simple("approve")
    shop.then(NotSent())
    async with shop.run(policy=[before("approve", "pay:L")]) as run:
        with pytest.raises(NotSent):
            await pay("42", "R")
        with pytest.raises(Denied):
            await pay("42", "L")
        assert await statuses(run) == ["unsent"]


async def test_an_action_that_a_framework_has_paused_stays(shop):
    class Pause(Exception):
        pass

    @shop.tool(key="order")
    def pay(order: str) -> str:
        raise Pause

    async with shop.run(policy=at_most(1, "pay")) as run:
        with run.observe(not_sent=Pause), pytest.raises(Pause):
            await pay("41")
        with pytest.raises(Denied, match="at_most"):
            await pay("42")


async def test_sending_an_unsent_action_is_checked_for_a_rewording(shop):
    email = shop.simple("email")
    shop.then(NotSent())
    async with shop.run() as run:
        with pytest.raises(NotSent):
            await email("first")
        await email("second")
        await run.restore("start")
        with pytest.raises(Diverged):
            await email("first")
    assert shop.effects == ["email second"]


async def test_an_undoer_that_is_no_tool_draws_a_warning(shop):
    book = shop.simple("book", key="item", undone_by="cancle")
    async with shop.run():
        with pytest.warns(UserWarning, match="undone by 'cancle'"):
            await book("a")


async def test_a_conflict_names_the_undoing_that_the_caller_has_not_seen(shop, hotel):
    book, cancel = hotel
    async with shop.run():
        await book(7), await cancel("7")
    async with shop.run():
        with pytest.raises(Conflict, match=r"cancel\(number='7'\).*undid") as refused:
            await book(7, 2)
    assert refused.value.request == {"room": 7, "nights": 1}
