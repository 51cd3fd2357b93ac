"""Shared keys that an undoing frees, and what `once` keeps from other runs."""

import contextlib

import pytest

from onceward import Conflict, Proxy
from tests.admin.runs import answer


@pytest.fixture
def hotel(store_location):
    with Proxy(store_location) as proxy:
        proxy.effects, proxy.errors = [], []

        def act(effect):
            proxy.effects.append(effect)
            if proxy.errors:
                raise proxy.errors.pop()
            return f"{effect} #{len(proxy.effects)}"

        @proxy.once(key="room", undone_by="cancel", reconcile=lambda room, card="": "found")
        def book(room: int, card: str = "") -> str:
            return act("book")

        @proxy.once(key="number", undone_by=book)
        def cancel(number: str) -> str:
            return act("cancel")

        yield proxy
    assert not answer("audit", "--store", store_location)["findings"]


def call(proxy, run, tool, turn=None, scope="hotel"):
    with proxy.run(run, turn=turn, scope=scope):
        return proxy.tools[tool](7 if tool == "book" else "7")


def test_an_undoing_in_any_run_frees_the_key_for_all(hotel):
    steps = [("a", "book"), ("b", "book"), ("c", "cancel"), ("b", "cancel"), ("b", "book")]
    told = [call(hotel, run, tool, f"m{n}") for n, (run, tool) in enumerate(steps)]
    assert told == ["book #1", "book #1", "cancel #2", "cancel #2", "book #3"]
    assert call(hotel, "a", "book", "a later message") == "book #3"
    assert [call(hotel, run, tool, f"m{n}") for n, (run, tool) in enumerate(steps)] == told


def test_a_program_that_is_run_again_does_not_book_again(hotel):
    call(hotel, "a", "book"), call(hotel, "b", "cancel")
    assert call(hotel, "a", "book") == "book #1"


def test_a_program_that_goes_on_books_again(hotel):
    with hotel.run("a", scope="hotel"):
        hotel.tools["book"](7)
        call(hotel, "b", "cancel")
        assert hotel.tools["book"](7) == "book #3"


def test_another_runs_doubt_is_settled_before_it_is_undone(hotel):
    hotel.errors.append(TimeoutError())
    with contextlib.suppress(TimeoutError):
        call(hotel, "a", "book")
    call(hotel, "b", "cancel")
    assert call(hotel, "c", "book") == "book #3"


def test_an_undoing_that_was_not_sent_frees_nothing(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy:
        log = []
        cancel = proxy.tool(
            lambda room: log.append("cancel"), name="cancel", key="room", shared=True
        )
        book = proxy.tool(
            lambda room: log.append("book"), name="book", key="room", undone_by=cancel
        )
        for run in "ab":
            with proxy.run(run):
                book(7), cancel(7), book(7)
    assert log == ["book", "cancel", "book", "book"]


@pytest.mark.parametrize("card", ["4242", "1111"])
@pytest.mark.parametrize("error", [None, TimeoutError()])
def test_runs_with_no_scope_learn_only_that_the_key_is_taken(hotel, card, error):
    hotel.errors += filter(None, [error])
    with hotel.run("ana's chat"), contextlib.suppress(TimeoutError):
        hotel.tools["book"](7, "4242")
    with hotel.run("bo's chat") as run:
        with pytest.raises(Conflict, match="already taken") as refusal:
            hotel.tools["book"](7, card)
        assert run.actions() == []
    shown = f"{refusal.value} {vars(refusal.value)}"
    assert not any(secret in shown for secret in ("4242", "ana", "#1"))
    assert hotel.effects == ["book"]
