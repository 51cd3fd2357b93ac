"""The history item `Summary`: where a conversation stands once its calls were compacted away."""

import itertools

import pytest

from onceward.adapters.base import Adapter
from onceward.turns import ModelTurn, Summary, ToolCall, UserMessage
from tests.adapters.counter import kinds

ANSWER = ModelTurn()


@pytest.fixture(params=[True, "auto"])
def repeat(request):
    return request.param


@pytest.fixture
def order(proxy, effects, repeat):
    """The model orders a coffee after this history. Gives how the reply begins, and the turn."""
    buy, ids = proxy.tool(name="buy", repeat=repeat)(lambda: effects.append(1)), itertools.count()

    def order(*history, name=None):
        made = ToolCall(str(next(ids)), "buy", {})
        adapter = Adapter(proxy, run_id="r", turn=name)
        answer = adapter.turn(None, [ModelTurn([made]), *reversed(history)]).answer(0, buy)
        order.turn = ModelTurn([made._replace(replied=True)])
        return kinds([answer.note])[0]

    return order


def test_each_new_summary_goes_on_from_the_latest_turn(order, effects):
    order(UserMessage("One."))
    assert [order(Summary(n), UserMessage(f"More {n}.")) for n in range(3)] == ["ran"] * 3
    assert len(effects) == 4


@pytest.mark.parametrize("again", ["the same summary", "in other words"])
def test_a_retry_after_a_summary_repeats_nothing(order, effects, again):
    order(UserMessage("One."))
    assert order(Summary("the same summary"), UserMessage("Another.")) == "ran"
    assert order(Summary(again), UserMessage("Another.")) == "Already done"
    assert len(effects) == 2


def test_an_older_message_said_again_is_no_retry(order):
    order(UserMessage("One."))
    said = ["Yes.", "Another.", "Yes."]
    assert [order(Summary(n), UserMessage(text)) for n, text in enumerate(said)] == ["ran"] * 3


def test_a_summary_within_a_user_turn_begins_none(order, repeat):
    order(UserMessage("Two."))
    assert order(Summary("s")) == ("ran" if repeat is True else "Already done")


def test_a_turn_that_the_history_still_has_counts_for_more(order, effects):
    order(UserMessage("One."))
    first = [order.turn, ANSWER]
    order(*first, UserMessage("Another."))
    assert order(Summary("s"), *first, UserMessage("Edited.")) == "Already done"
    assert order(*first, Summary("t"), UserMessage("Edited again.")) == "Already done"
    assert len(effects) == 2


def test_a_summary_beside_its_turns_stands_for_them_once_they_are_dropped(order, effects):
    order(UserMessage("One."))
    assert order(order.turn, ANSWER, Summary("s"), UserMessage("Another.")) == "ran"
    assert order(Summary("s"), UserMessage("Edited.")) == "Already done"
    assert len(effects) == 2


def test_a_summary_in_a_whole_history_hides_no_restart(order):
    order(UserMessage("Hello."), ANSWER, UserMessage("One."))
    assert order(UserMessage("Hello."), ANSWER, UserMessage("One."), Summary("s")) == "Already done"


def test_a_named_request_that_comes_again_is_replayed(order, effects):
    assert order(Summary("s"), UserMessage("One."), name="m1") == "ran"
    assert order(Summary("t"), UserMessage("One."), name="m1") == "Already done"
    assert order(Summary("t"), UserMessage("One."), name="m2") == "ran"
