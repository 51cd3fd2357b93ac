"""The laws hold through a tool that calls others, as they do for direct calls."""

import asyncio
import contextlib
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from onceward import Conflict, InDoubt, NotSent, ToolFailed
from onceward.adapters.base import Adapter
from onceward.turns import ModelTurn, ToolCall, UserMessage, run_elsewhere
from tests.sharing.conftest import audited

REPEATS = pytest.mark.parametrize("repeat", ["auto", True])
_ids = itertools.count()


@pytest.fixture
def shop(tmp_path):
    yield from audited(str(tmp_path / "store.db"))


def sent(shop):
    return [order for _, order, _ in shop.effects]


@REPEATS
@pytest.mark.parametrize("is_hidden", [False, True])
async def test_a_reply_waits_for_the_calls_beside_the_one_that_raised(shop, repeat, is_hidden):
    faults, has_raised, history = [NotSent("429")], asyncio.Event(), [UserMessage("Mail them.")]

    @shop.proxy.tool(repeat=repeat)
    async def mail(to: str) -> None:
        if to == "cy" and faults:
            has_raised.set()
            raise faults.pop()
        await has_raised.wait()
        await asyncio.sleep(0.02)
        shop.effects.append(("mail", to, 0))

    async def batch():
        return await asyncio.gather(*map(mail, ["ann", "bob", "cy"]))

    notes = []
    async with shop.proxy.run("chat"):
        for _ in range(2):
            made = ToolCall(f"c{next(_ids)}", "batch", {})
            items = None if is_hidden else [ModelTurn([made]), *reversed(history)]
            history.append(ModelTurn([made._replace(replied=True)]))
            turn = Adapter(shop.proxy).turn(None, items)
            notes.append((await turn.aanswer(made if is_hidden else 0, batch)).note)
            await asyncio.sleep(0.05)
    assert "Partly done" in notes[0] and "Nothing happened" not in notes[0]
    assert sorted(sent(shop)) == ["ann", "bob", "cy"]


def test_sync_code_that_awaits_a_tool_cuts_off_no_call(shop):
    has_begun = threading.Event()

    @shop.proxy.once(key="to")
    async def mail(to: str) -> None:
        has_begun.set()
        await asyncio.sleep(0.02)

    async def leave_it_running():
        task = asyncio.create_task(mail("ann"))
        await asyncio.to_thread(has_begun.wait)
        task.cancel()

    with shop.proxy.run("chat") as run:
        run_elsewhere(leave_it_running())
        assert run.call(mail, "ann").replayed


@REPEATS
@pytest.mark.parametrize("turn", [None, "m1"])
@pytest.mark.parametrize("error", [NotSent, ToolFailed])
def test_a_corrected_batch_repeats_no_step(shop, repeat, turn, error):
    buy = shop.tool(repeat=repeat, key=None)

    @shop.proxy.tool(repeat=repeat)
    def batch(items: list[str]) -> None:
        for each in items:
            if each == "bad":
                raise error("no such item")
            buy(each)

    with shop.proxy.run("chat", turn=turn):
        with pytest.raises(error):
            batch(["tea", "milk", "bad"])
        batch(["cake", "tea"])
        batch(["tea"])
    assert sent(shop) == ["tea", "milk", "cake", "tea"]


@REPEATS
@pytest.mark.parametrize("first", ["direct", "caught"])
def test_no_call_inside_a_tool_passes_an_equal_doubt(shop, repeat, first):
    mail = shop.tool(repeat=repeat, key=None)

    @shop.proxy.every_time
    def notify(to: str) -> str:
        try:
            return mail(to)
        except (TimeoutError, InDoubt) as error:
            return type(error).__name__

    shop.script = [TimeoutError()]
    with shop.proxy.run("chat"):
        if first == "caught":
            assert notify("ann") == "TimeoutError"
        else:
            with pytest.raises(TimeoutError):
                mail("ann")
        assert notify("ann") == "InDoubt"
    assert len(shop.keys) == 1


def test_a_request_that_comes_again_by_another_way_sends_no_message_twice(shop):
    mail = shop.tool(repeat="auto", key=None)
    notify = shop.proxy.when_meant(lambda to: mail(to), name="notify")
    for way in mail, notify:
        with shop.proxy.run("chat", turn="m1"):
            way("ann")
    assert sent(shop) == ["ann"]


@pytest.mark.parametrize("cancelled_in", ["chat", "other"])
def test_a_result_that_stands_on_an_undone_call_is_not_simply_handed_over(shop, cancelled_in):
    book, cancel = shop.tool("book", undone_by="cancel", shared=True), shop.tool("cancel")
    trip = shop.proxy.once(lambda room: book(room), name="trip", key="room")
    with shop.proxy.run("chat", turn="m1"):
        trip(7)
    shop.call(cancelled_in, cancel, 7)
    with shop.proxy.run("chat", turn="m1"):
        assert trip(7) == "book 7 #1"
    with shop.proxy.run("chat", turn="m2") as run:
        with pytest.raises(Conflict, match="has been undone") as conflict:
            trip(7)
        run.release(conflict.value.action, reason="it was cancelled")
        assert trip(7) == "book 7 #3"


def test_a_wrapped_setting_that_another_caller_has_changed_is_no_double(shop):
    status = shop.tool(repeat="auto")
    close = shop.proxy.when_meant(lambda ticket: status(ticket, 0), name="close")
    with shop.proxy.run("chat", turn="m1"):
        close("T")
        with shop.proxy.run("chat", turn="m2"):
            status("T", 1)
        close("T")
    assert [cents for _, _, cents in shop.effects] == [0, 1, 0]


def test_an_undoer_that_cannot_name_the_key_draws_a_warning(shop):
    book = shop.tool("book", undone_by="cancel")
    shop.proxy.tool(lambda booking: None, name="cancel")
    with pytest.warns(UserWarning, match="has no 'order'"):
        shop.call("chat", book, 7)


def test_a_correction_takes_over_no_step_that_was_taken_back(shop):
    mode = shop.tool("mode", repeat="auto")
    book, cancel = shop.tool("book", undone_by="cancel"), shop.tool("cancel", undone_by="book")

    @shop.proxy.when_meant
    def deploy(version: str) -> None:
        mode("site", 0), book("slot")
        cancel("slot"), mode("site", 1)
        if version == "v1":
            raise ToolFailed("broken")

    with shop.proxy.run("chat"):
        with pytest.raises(ToolFailed):
            deploy("v1")
        deploy("v2")
    assert [name for name, _, _ in shop.effects] == ["mode", "book", "cancel", "mode"] * 2


def test_a_correction_may_follow_another_batch_and_a_paused_call_is_corrected_by_none(shop):
    mail = shop.tool(repeat=True, key=None)

    @shop.proxy.every_time
    def batch(people: list[str]) -> None:
        for each in people:
            if each in ("bad", "pause"):
                raise NotSent(each) if each == "bad" else InterruptedError
            mail(each)

    with shop.proxy.run("chat") as run:
        with pytest.raises(NotSent):
            batch(["ann", "bad"])
        with run.observe(not_sent=InterruptedError), pytest.raises(InterruptedError):
            batch(["boss", "pause"])
        batch(["cy"]), batch(["ann", "boss"])
    assert sent(shop) == ["ann", "boss", "cy", "boss"]


def test_a_lock_that_a_tool_took_and_gave_back_never_outdates_it(shop):
    lock = shop.tool("lock", undone_by="unlock", shared=True)
    unlock = shop.tool("unlock", undone_by="lock", shared=True)
    pay = shop.proxy.once(lambda bill: [lock("a"), unlock("a")][0], name="pay", key="bill")
    first = shop.call("a", pay, "A", scope="s")
    shop.call("b", lock, "a", scope="s")
    for name in "a", "c":
        with shop.proxy.run(name, scope="s", turn="m2"):
            assert pay("A") == first


def test_another_run_is_not_handed_a_result_that_stands_on_an_undone_call(shop):
    book, cancel = shop.tool("book", undone_by="cancel", shared=True), shop.tool("cancel")
    trip = shop.proxy.once(lambda room: book(room), name="trip", key="room")
    for name in "a", "early":
        shop.call(name, trip, 7, scope="s")
    shop.call("a", cancel, 7, scope="s")
    for name in "early", "late":
        with shop.proxy.run(name, scope="s", turn="m2"), pytest.raises(Conflict, match="undone"):
            trip(7)
    shop.call("b", book, 7, scope="s")
    assert shop.call("late", trip, 7, scope="s") == "book 7 #1"


def test_a_request_that_undid_a_step_itself_gets_its_conflict_again(shop):
    book, cancel = shop.tool("book", undone_by="cancel"), shop.tool("cancel")
    trip = shop.proxy.once(lambda room: book(room), name="trip", key="room")
    for _ in range(2):
        with shop.proxy.run("chat", turn="m1"):
            trip(7), cancel(7)
            with pytest.raises(Conflict):
                trip(7)


async def test_a_call_that_starts_after_its_tool_has_raised_is_still_that_tools(shop):
    mail, gate, tasks = shop.tool(repeat=True), asyncio.Event(), []

    async def late():
        await gate.wait()
        await asyncio.to_thread(mail, "dan")

    @shop.proxy.once(key="name", idempotent=True)
    async def batch(name: str) -> None:
        tasks.append(asyncio.create_task(late()))
        if len(tasks) == 1:
            raise TimeoutError
        await tasks[-1]

    async with shop.proxy.run("chat", turn="m1"):
        with pytest.raises(TimeoutError):
            await batch("all")
        gate.set()
        await tasks[0]
        await batch("all")
    assert sent(shop) == ["dan"]


@pytest.mark.parametrize("repeat", ["auto", True, False])
def test_a_batch_that_went_on_after_a_refusal_is_finished_when_it_comes_again(shop, repeat):
    welcome = shop.tool(repeat=repeat, key=None)
    shop.script = [NotSent("429")]
    for _ in range(3):
        with shop.proxy.run("chat", turn="m1"):
            for each in "ann", "bob":
                with contextlib.suppress(NotSent):
                    welcome(each)
    assert sent(shop) == ["bob", "ann"]


@pytest.mark.parametrize("error", [NotSent, TimeoutError])
@pytest.mark.parametrize("cancelled_in", ["chat", "other"])
@pytest.mark.parametrize("turn", ["m1", "m2"])
def test_a_tool_that_is_sent_again_redoes_an_undone_step_for_a_new_request(
    shop, error, cancelled_in, turn
):
    book, cancel = shop.tool("book", undone_by="cancel", shared=True), shop.tool("cancel")
    faults = [error()]

    @shop.proxy.once(key="room", idempotent=True)
    def trip(room: int) -> None:
        book(room)
        if faults:
            raise faults.pop()

    with shop.proxy.run("chat", turn="m1"), pytest.raises(error):
        trip(7)
    shop.call(cancelled_in, cancel, 7)
    with shop.proxy.run("chat", turn=turn):
        trip(7)
    assert [tool for tool, _, _ in shop.effects] == ["book", "cancel", "book"][: 2 + (turn == "m2")]


@pytest.mark.parametrize("error", [NotSent, ToolFailed])
def test_a_batch_and_its_correction_that_come_again_send_nothing(shop, error):
    buy, stock = shop.tool(repeat=True, key=None), {"tea", "cake"}

    @shop.proxy.every_time
    def batch(items: list[str]) -> None:
        for each in items:
            if each not in stock:
                raise error("sold out")
            buy(each)

    for _ in range(2):
        with shop.proxy.run("chat", turn="m1"):
            with pytest.raises(error):
                batch(["tea", "milk"])
            batch(["tea", "cake"])
    assert sent(shop) == ["tea", "cake"]


@pytest.mark.parametrize("turn", [None, "m1"])
def test_a_batch_that_is_ordered_again_after_its_correction_is_bought_whole(shop, turn):
    buy, stock = shop.tool(repeat=True, key=None), {"tea", "cake"}

    @shop.proxy.every_time
    def batch(items: list[str]) -> None:
        for each in items:
            if each not in stock:
                raise NotSent("sold out")
            buy(each)

    with shop.proxy.run("chat", turn=turn):
        with pytest.raises(NotSent):
            batch(["tea", "milk"])
        batch(["tea", "cake"])
        stock.add("milk")
        batch(["tea", "milk"])
    assert sent(shop) == ["tea", "cake", "tea", "milk"]


@pytest.mark.parametrize("repeat", [False, "auto", True])
def test_a_corrected_batch_repeats_no_step_of_a_step(shop, repeat):
    charge = shop.tool(repeat=True, key=None)

    @shop.proxy.every_time
    def ship(who: str, address: str) -> None:
        charge(who)
        if not address:
            raise NotSent("no address")

    @shop.proxy.tool(key=None if repeat is True else "batch", repeat=repeat)
    def ship_all(batch: int, addresses: dict[str, str]) -> None:
        try:
            list(itertools.starmap(ship, addresses.items()))
        except NotSent as error:
            raise NotSent(str(error)) from None

    with shop.proxy.run("chat", turn="m1"):
        with pytest.raises(NotSent):
            ship_all(1, {"ann": "Oslo", "bob": ""})
        ship_all(1, {"ann": "Oslo", "bob": "Rome"})
    assert sent(shop) == ["ann", "bob"]


def test_a_tool_takes_over_no_setting_that_was_changed_since(shop):
    status = shop.tool(repeat="auto")
    close = shop.proxy.when_meant(lambda order: status(order, 0), name="close", key="order")
    with shop.proxy.run("chat", turn="m1"):
        status("A", 0), status("A", 1)
    with shop.proxy.run("chat", turn="m1"):
        close("A")
    assert [cents for _, _, cents in shop.effects] == [0, 1, 0]


@pytest.mark.parametrize("where", ["chat", "other"])
@pytest.mark.parametrize("fault", [NotSent, ToolFailed, TimeoutError, "in the undoing"])
def test_no_fault_hides_that_a_step_was_undone(shop, where, fault):
    book = shop.tool("book", undone_by="cancel", shared=True)
    cancel = shop.tool("cancel", idempotent=True)
    trip = shop.proxy.once(lambda room: book(room), name="trip", key="room")
    with shop.proxy.run("chat", turn="m1"):
        trip(7)
    with shop.proxy.run(where, turn="m2"), pytest.raises((NotSent, ToolFailed, TimeoutError)):
        shop.script = [TimeoutError()] * isinstance(fault, str)
        cancel(7)
        shop.script = [fault("no")]
        book(7)
    with shop.proxy.run("chat", turn="m3"), pytest.raises(Conflict, match="has been undone"):
        trip(7)


def test_a_tool_that_has_cleaned_up_starts_afresh_under_a_new_name(shop):
    book, cancel = shop.tool("book", undone_by="cancel"), shop.tool("cancel", undone_by="book")
    charge, faults = shop.tool("charge"), [NotSent("429"), NotSent("429")]

    @shop.proxy.once(key="room")
    def trip(room: int) -> None:
        book(room)
        if faults:
            cancel(room)
            raise faults.pop()
        charge(room)

    for turn in "m1", "m2", "m3", "m3":
        with shop.proxy.run("chat", turn=turn), contextlib.suppress(NotSent):
            trip(7)
    assert [tool for tool, _, _ in shop.effects] == ["book", "cancel"] * 2 + ["book", "charge"]


@pytest.mark.parametrize("repeat", [False, "auto", True])
@pytest.mark.parametrize("key", ["user", None])
def test_a_request_that_fell_back_can_come_again(shop, repeat, key):
    faults, finished = [TimeoutError()], []

    @shop.proxy.tool(repeat=repeat, key=key, idempotent=True)
    def notify(user: str, way: str) -> None:
        if way == "push":
            raise NotSent("no device")
        if faults:
            raise faults.pop()
        shop.effects.append(("notify", way, 0))

    for delivery in range(3):
        with shop.proxy.run("chat", turn="m1"), contextlib.suppress(TimeoutError):
            with pytest.raises(NotSent):
                notify("ann", "push")
            notify("ann", "email")
            finished.append(delivery)
    assert (sent(shop), finished) == (["email"], [1, 2])


@pytest.mark.parametrize("way", ["with", "call"])
def test_a_tools_threads_make_steps_of_that_tool(shop, way):
    mail, faults = shop.tool(repeat=True, key=None), [NotSent("429")]

    @shop.proxy.once(key="event")
    def invite(event: int) -> None:
        run = shop.proxy.current_run()

        def send(to):
            with run if way == "with" else contextlib.nullcontext():
                return mail(to) if way == "with" else run.call(mail, to)

        with ThreadPoolExecutor(1) as pool:
            list(pool.map(send, ["ann", "bob"]))
        if faults:
            raise faults.pop()

    with shop.proxy.run("chat"):
        with pytest.raises(NotSent):
            invite(1)
        invite(1)
    assert sent(shop) == ["ann", "bob"]


@pytest.mark.parametrize(("before", "is_outdated"), [(None, True), (5, True), (2, False)])
def test_a_tools_last_setting_counts_unless_it_only_put_the_key_back(shop, before, is_outdated):
    status = shop.tool(repeat="auto")
    finish = shop.proxy.tool(lambda order: [status(order, 1), status(order, 2)], name="finish")
    with shop.proxy.run("chat") as run:
        if before:
            status("A", before)
        finish("A")
        status("A", 3)
        assert run.call(finish, "A").outdated == is_outdated


def test_a_step_from_another_run_brings_along_what_it_stands_on(shop):
    book, cancel = shop.tool("book", undone_by="cancel", shared=True), shop.tool("cancel")
    trip = shop.proxy.once(lambda room: book(room), name="trip", key="room")
    tour = shop.proxy.once(lambda room: trip(room), name="tour", key="room")
    for run, tool in ("a", trip), ("b", tour), ("c", cancel):
        with shop.proxy.run(run, scope="s", turn="m1"):
            tool(7)
    for run in "bd":
        with shop.proxy.run(run, scope="s", turn="m2"), pytest.raises(Conflict, match="undone"):
            tour(7)


@pytest.mark.parametrize("key", ["party", None])
def test_a_batch_is_corrected_in_a_later_message_or_the_model_is_warned(shop, key):
    mail, history = shop.tool(repeat="auto", key=None), [UserMessage("Invite them.")]

    @shop.proxy.when_meant(key=key)
    def invite(party: int, guests: list[str]) -> None:
        for each in guests:
            if not each:
                raise NotSent("no address")
            mail(each)

    def ask(guests):
        made = ToolCall(f"c{next(_ids)}", "invite", {"guests": guests})
        turn = Adapter(shop.proxy, run_id="chat").turn(None, [ModelTurn([made]), *history[::-1]])
        history.extend([ModelTurn([made._replace(replied=True)]), ModelTurn(), UserMessage("Bob.")])
        return turn.answer(0, lambda: invite(1, guests))

    is_warned = "make only the calls that are left" in ask(["ann", ""]).note
    ask(["bob"] if is_warned else ["ann", "bob"])
    assert (sent(shop), is_warned) == (["ann", "bob"], not key)
