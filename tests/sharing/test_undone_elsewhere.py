"""No caller that is going forward is handed a booking, or a cancellation, that no longer holds."""

import contextlib
import uuid

import pytest

from onceward import (
    Conflict,
    Denied,
    Diverged,
    InDoubt,
    NotSent,
    Proxy,
    ToolFailed,
    idempotency_key,
    seq,
)
from onceward.runtime.callers import tracking
from tests.admin.runs import answer


class Hotel:
    def __init__(self, proxy, *, mutual=True, shared=True, **options):
        self.proxy, self.effects, self.before, self.after = proxy, [], [], []
        self._keys = {}

        @proxy.once(key="room", undone_by="cancel", shared=shared, **options)
        def book(room: int, guest: str = "ann") -> str:
            return self._act(f"book {room}")

        @proxy.once(key="room", undone_by=book if mutual else (), shared=shared, **options)
        def cancel(room: int) -> str:
            return self._act(f"cancel {room}")

        @proxy.once(key="trip")
        def fly(trip: int) -> str:
            return self._act("fly")

        self.book, self.cancel, self.fly = book, cancel, fly

    def _act(self, effect):
        if self.before:
            raise self.before.pop()
        if idempotency_key() not in self._keys:
            self.effects.append(effect)
            self._keys[idempotency_key()] = f"{effect} #{len(self.effects)}"
        if self.after:
            raise self.after.pop()
        return self._keys[idempotency_key()]

    def run(self, name="a", turn=None, **options):
        return self.proxy.run(name, scope="hotel", turn=turn, **options)

    def times_out(self, tool):
        self.after.append(TimeoutError())
        with pytest.raises(TimeoutError):
            tool(7)


@pytest.fixture
def proxy(store_location, monkeypatch):
    monkeypatch.setattr(tracking, "AHEAD_WAIT_SECONDS", 0.1)
    with Proxy(store_location) as proxy:
        yield proxy
    assert not answer("audit", "--store", store_location)["findings"]


def test_a_booking_in_doubt_is_recovered_before_its_own_cancellation(proxy):
    hotel = Hotel(proxy, idempotent=True)
    with hotel.run(turn="m1"):
        hotel.times_out(hotel.book)
        hotel.cancel(7)
    with hotel.run(turn="m2"):
        assert hotel.book(7) == "book 7 #3"


def test_a_booking_is_not_given_while_its_own_cancellation_is_in_doubt(proxy):
    hotel = Hotel(proxy)
    with hotel.run():
        hotel.book(7)
        hotel.times_out(hotel.cancel)
        with pytest.raises(InDoubt, match="cancel"):
            hotel.book(7)


def test_nor_while_another_runs_is(proxy):
    hotel = Hotel(proxy, mutual=False)
    with hotel.run("a", "m1"):
        hotel.book(7)
    with hotel.run("b"):
        hotel.times_out(hotel.cancel)
    for name in "ac":
        with hotel.run(name, "m2"), pytest.raises(Denied, match="in doubt in another run"):
            hotel.book(7)


@pytest.mark.parametrize(("wrong", "again"), [(0, "book"), (1, "cancel")])
def test_two_that_overlapped_are_refused_until_one_is_released(proxy, wrong, again):
    hotel = Hotel(proxy)
    with hotel.run(turn="m1") as run:
        hotel.times_out(hotel.book)
        hotel.cancel(7)
        run.resolve(run.actions()[0], "booked")
    with hotel.run(turn="m2") as run:
        for tool in (hotel.book, hotel.cancel):
            with pytest.raises(Conflict, match="either may have come last"):
                tool(7)
        run.release(run.actions()[wrong], reason="it does not hold")
        assert getattr(hotel, again)(7) == f"{again} 7 #3"


def test_a_cancellation_is_not_given_after_another_run_has_booked_again(proxy):
    hotel = Hotel(proxy, mutual=False)
    with hotel.run("a", "m1") as run:
        hotel.book(7), hotel.cancel(7)
        cancelled = run.actions()[1]
    with hotel.run("b"):
        hotel.book(7)
    for name in "abc":
        with hotel.run(name, "m2"), pytest.raises(Denied, match="done again since"):
            hotel.cancel(7)
    with hotel.run("a", "m1") as run:
        assert (hotel.book(7), hotel.cancel(7)) == ("book 7 #1", "cancel 7 #2")
        run.release(cancelled, reason="there is a new booking")
    with hotel.run("c", "m2"):
        assert hotel.cancel(7) == "cancel 7 #4"


def test_a_program_that_was_given_a_standing_booking_books_again(proxy):
    hotel = Hotel(proxy)
    with hotel.run("a"):
        hotel.book(7)
    with hotel.run("a"):
        assert hotel.book(7) == "book 7 #1"
        with hotel.run("b"):
            hotel.cancel(7)
        assert hotel.book(7) == "book 7 #3"


def test_a_rerun_gets_its_old_answers_until_it_has_gone_on(proxy):
    hotel = Hotel(proxy)
    with hotel.run("a"):
        hotel.book(7), hotel.book(7)
    with hotel.run("b"):
        hotel.cancel(7)
    with hotel.run("a"):
        assert [hotel.book(7), hotel.book(7)] == ["book 7 #1"] * 2
        with pytest.raises(Conflict, match="no longer stands"):
            hotel.book(7, "bob")
    with hotel.run("a"):
        hotel.fly(1)
        with pytest.raises(Conflict, match="no longer stands"):
            hotel.book(7)
    assert hotel.effects == ["book 7", "cancel 7", "fly"]


def test_a_finished_workflow_does_not_give_a_new_request_an_undone_step(proxy):
    hotel = Hotel(proxy)
    with hotel.run("a", "m1", workflow=seq(hotel.book)):
        hotel.book(7)
    with hotel.run("b"):
        hotel.cancel(7)
    with hotel.run("a", "m2"), pytest.raises(Conflict, match="no step left"):
        hotel.book(7)


def test_a_release_reaches_a_run_that_was_given_the_result(proxy):
    hotel = Hotel(proxy)
    for name in "ab":
        with hotel.run(name):
            hotel.book(7)
    with hotel.run("a") as run:
        run.release(run.actions()[0], reason="it was no booking")
        hotel.book(7)
    with hotel.run("b"):
        assert hotel.book(7) == "book 7 #2"


def test_so_does_the_reopening_of_a_failure(proxy):
    hotel = Hotel(proxy)
    hotel.before.append(ToolFailed("declined"))
    for name in "ab":
        with hotel.run(name), pytest.raises(ToolFailed):
            hotel.book(7)
    with hotel.run("a") as run:
        run.resolve(run.actions()[0], NotSent())
        hotel.book(7)
    with hotel.run("b"):
        assert hotel.book(7) == "book 7 #1"


@pytest.mark.parametrize("way_out", ["release", "acknowledge", "a new name"])
def test_a_request_does_not_go_on_from_a_booking_that_it_has_cancelled(proxy, way_out):
    hotel = Hotel(proxy)

    def deliver(turn="m1", *faults):
        with hotel.run(turn=turn):
            hotel.book(7)
            hotel.before += faults
            try:
                hotel.fly(1)
            except NotSent:
                hotel.cancel(7)

    deliver("m1", NotSent("429"))
    with pytest.raises(Diverged, match="has undone") as refused:
        deliver()
    assert hotel.effects == ["book 7", "cancel 7"]
    with hotel.run() as run:
        if way_out == "release":
            run.release(refused.value.actions[0], reason="start afresh")
        elif way_out == "acknowledge":
            run.acknowledge(refused.value)
    turn = "m2" if way_out == "a new name" else "m1"
    if way_out != "acknowledge":
        deliver(turn, NotSent("429"))
        assert hotel.effects == ["book 7", "cancel 7"] * 2
    else:
        deliver(turn)
        assert hotel.effects == ["book 7", "cancel 7", "fly"]


@pytest.mark.parametrize("shared", [True, False])
def test_a_request_that_went_another_way_gets_its_conflict_again(proxy, shared):
    hotel = Hotel(proxy, shared=shared)
    other = "b" if shared else "a"

    def deliver():
        with hotel.run(turn="bob"):
            with contextlib.suppress(Conflict):
                return hotel.book(7, "bob")
            return hotel.book(8, "bob")

    with hotel.run(other, "ann"):
        hotel.book(7)
    assert deliver() == "book 8 #2"
    with hotel.run(other, "desk"):
        hotel.cancel(7)
    assert deliver() == "book 8 #2"
    with hotel.run(turn="bob, later"):
        assert hotel.book(7, "bob") == "book 7 #4"


def test_after_a_release_any_request_takes_over_what_a_failed_tool_did(proxy):
    shipped, faults = [], [ToolFailed("no tax id")]

    @proxy.every_time
    def ship(order: str) -> None:
        shipped.append(order)

    @proxy.once(key="order")
    def check_out(order: str) -> str:
        ship(order)
        if faults:
            raise faults.pop()
        return "done"

    with proxy.run("a", turn="m1") as run:
        with pytest.raises(ToolFailed):
            check_out("1")
        run.release(run.actions()[0], reason="the tax id was added")
    with proxy.run("a", turn="m2"):
        assert check_out("1") == "done"
    assert shipped == ["1"]


@pytest.mark.parametrize("fallback", ["in doubt", "failed", "a replay", "inside a tool"])
def test_it_gets_its_conflict_again_whatever_became_of_the_other_way(proxy, fallback):
    hotel = Hotel(proxy, idempotent=True)

    def first_free():
        with contextlib.suppress(Conflict):
            return hotel.book(7, "bob")
        return hotel.book(8, "bob")

    @proxy.once(key="guest", idempotent=True)
    def trip(guest: str) -> None:
        first_free()
        raise TimeoutError

    def deliver():
        with hotel.run(turn="bob"), contextlib.suppress(TimeoutError, ToolFailed):
            trip("bob") if fallback == "inside a tool" else first_free()

    with hotel.run("b", "ann"):
        hotel.book(7)
    if fallback == "a replay":
        with hotel.run(turn="earlier"):
            hotel.book(8, "bob")
    hotel.after += [TimeoutError()] * (fallback == "in doubt")
    hotel.before += [ToolFailed("full")] * (fallback == "failed")
    deliver()
    with hotel.run("b", "desk"):
        hotel.cancel(7)
    deliver()
    assert hotel.effects.count("book 7") == 1


@pytest.mark.parametrize("hint", [str, object])
@pytest.mark.parametrize(
    ("booked", "cancelled"), [(7, 7), ("7", 7), (7, "7"), (uuid.UUID(int=5), uuid.UUID(int=5))]
)
def test_keys_are_compared_as_text_between_runs_too(proxy, hint, booked, cancelled):
    sent = []

    @proxy.once(key="slot", undone_by="cancel")
    def book(slot: hint) -> None:
        sent.append("book")

    @proxy.once(key="slot", undone_by=book)
    def cancel(slot: hint) -> None:
        sent.append("cancel")

    for n, (run, tool, slot) in enumerate(
        [("a", book, booked), ("b", cancel, cancelled), ("a", book, booked)]
    ):
        with proxy.run(run, scope="hotel", turn=f"m{n}"):
            tool(slot)
    assert sent == ["book", "cancel", "book"]


@pytest.mark.parametrize(("error", "books"), [(TimeoutError(), 2), (NotSent(), 1)])
def test_an_undoing_needs_no_shared_key_to_be_settled_first(proxy, error, books):
    sent, errors = [], [error]

    @proxy.once(key="room", undone_by="cancel")
    def book(room: int) -> None:
        sent.append("book")

    @proxy.when_meant(key="room", idempotent=True)
    def cancel(room: int) -> None:
        if errors:
            raise errors.pop()

    for n, (run, tool) in enumerate([("a", book), ("b", cancel), ("a", book)]):
        with proxy.run(run, scope="hotel", turn=f"m{n}"), contextlib.suppress(type(error)):
            tool(7)
    assert len(sent) == books


def test_an_undone_booking_does_not_hold_up_a_changed_key(proxy, store_location):
    hotel = Hotel(proxy)
    with hotel.run(turn="m1"):
        hotel.book(7), hotel.cancel(7)
    with Proxy(store_location) as deployed:

        @deployed.once(key=["room", "night"])
        def book(room: int, night: str) -> str:
            return night

        with deployed.run("a", turn="m2"):
            assert book(7, "monday") == "monday"


@pytest.mark.parametrize("goes_back_by", ["restart", "restore"])
def test_a_program_that_has_begun_new_work_is_not_given_an_undone_booking(proxy, goes_back_by):
    hotel = Hotel(proxy)
    with contextlib.ExitStack() as blocks:
        run = blocks.enter_context(hotel.run())
        start = run.checkpoint()
        hotel.book(7), hotel.cancel(7)
        if goes_back_by == "restore":
            run.restore(start)
        else:
            run = blocks.enter_context(hotel.run())
        hotel.fly(1)
        with pytest.raises(Diverged, match="has been undone") as refused:
            hotel.book(7)
        run.acknowledge(refused.value)
        assert hotel.book(7) == "book 7 #4"


def test_an_equal_call_after_a_finished_workflow_is_not_said_to_differ(proxy):
    hotel = Hotel(proxy)
    with hotel.run(turn="m1", workflow=seq(hotel.book, hotel.cancel)):
        hotel.book(7), hotel.cancel(7)
    with hotel.run(turn="m2"), pytest.raises(Conflict, match="a further action"):
        hotel.book(7)


def test_an_action_that_a_refusal_hides_cannot_be_released(proxy):
    hotel = Hotel(proxy)
    with proxy.run("a"):
        hotel.book(7)
    with proxy.run("b") as run:
        with pytest.raises(Conflict) as refused:
            hotel.book(7)
        with pytest.raises(Denied, match="Open the run that sent it"):
            run.release(refused.value.action, reason="it bounced")


@pytest.mark.parametrize("is_cancel_shared", [True, False])
def test_a_first_booking_waits_for_a_cancel_that_another_process_is_sending(desk, is_cancel_shared):
    other, refusals = desk.another(), []
    options = {"undone_by": "cancel", "shared": True, "wait": 0}
    _, book = desk.tool("book", **options), other.tool("book", **options)
    cancel = desk.tool("cancel", shared=is_cancel_shared)
    other.tool("cancel", shared=is_cancel_shared)

    def book_meanwhile():
        with pytest.raises(Denied, match="does the opposite") as refusal:
            other.call("b", book, 7)
        refusals.append(refusal)

    desk.script = [book_meanwhile]
    desk.call("a", cancel, 7)
    other.call("b", book, 7)
    assert len(refusals) == 1 and [name for name, _, _ in desk.effects] == ["cancel", "book"]
