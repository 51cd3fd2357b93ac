"""Errors that did nothing: predicates on an exception or a result, and framework signals."""

import dataclasses

import pytest

from onceward import InDoubt, NotSent, Proxy, ToolFailed
from onceward.runtime.context import innermost_entered


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy:
        yield proxy


def scripted(proxy, *endings, **options):
    """A tool that ends in each of these ways in turn, and the list of those that are left."""
    left = list(endings)

    @proxy.tool(**options)
    def pay(order="42"):
        if isinstance(ending := left.pop(0), BaseException):
            raise ending
        return ending

    return pay, left


def flag_errors(proxy, is_error):
    scope = innermost_entered(proxy._site)
    scope.observer = dataclasses.replace(scope.observer, is_error=is_error)


def test_classes_and_predicates_mix_in_not_sent(proxy):
    errors = KeyError(), ValueError("429"), ValueError("500")
    pay, _ = scripted(proxy, *errors, not_sent=[KeyError, lambda error: "429" in str(error)])
    with proxy.run("r"):
        for error in (*map(type, errors), InDoubt):
            with pytest.raises(error):
                pay()


def test_no_predicate_is_asked_about_an_interrupt(proxy):
    pay, _ = scripted(proxy, KeyboardInterrupt(), not_sent=lambda error: True)
    with proxy.run("r"):
        for error in KeyboardInterrupt, InDoubt:
            with pytest.raises(error):
                pay()


@pytest.mark.parametrize("repeat", [False, True])
def test_a_claimed_result_reaches_the_caller_and_leaves_the_action_unsent(proxy, repeat):
    pay, _ = scripted(proxy, "Error", "paid", repeat=repeat, not_sent_result="Error".__eq__)
    with proxy.run("r") as run:
        first, second = run.call(pay), run.call(pay)
    assert (first.value, first.action.status, first.action.result) == ("Error", "unsent", None)
    assert (second.value, second.action.status, second.replayed) == ("paid", "succeeded", False)
    assert first.action.id == second.action.id


def test_a_claimed_result_of_a_resend_does_not_clear_the_doubt(proxy):
    pay, _ = scripted(proxy, OSError(), "Error", idempotent=True, not_sent_result="Error".__eq__)
    with proxy.run("r") as run:
        with pytest.raises(OSError):
            pay()
        assert run.call(pay).action.status == run.actions()[0].status == "in_doubt"


async def _yes(_):
    return True


@pytest.mark.parametrize("broken", [lambda each: each.missing, lambda each: _yes(each)])
def test_a_broken_predicate_proves_nothing_and_loses_no_result(proxy, broken):
    pay, left = scripted(
        proxy, "paid", OSError(), key="order", not_sent=broken, not_sent_result=broken
    )
    with proxy.run("r"):
        assert [pay("1"), pay("1")] == ["paid", "paid"]
        for error in OSError, InDoubt:
            with pytest.raises(error):
                pay("2")
    assert not left


@pytest.mark.parametrize("option", ["not_sent", "not_sent_result"])
@pytest.mark.parametrize("unfit", ["429", 429, int, _yes, lambda: True, lambda a, b: True])
def test_an_unfit_predicate_is_refused_at_once(proxy, option, unfit):
    with pytest.raises(TypeError, match=option):
        scripted(proxy, **{option: unfit})


def test_only_a_pause_is_marked_as_one(proxy):
    pay, _ = scripted(proxy, NotSent(), EOFError())
    with proxy.run("r") as run, run.observe(not_sent=EOFError):
        for error in NotSent, EOFError:
            with pytest.raises(error):
                pay()
        settled = [each.details for each in run.history() if each.kind == "settle"]
    assert [each.get("paused") for each in settled] == [None, True]


def test_a_result_that_stands_for_an_exception_ends_as_that_would(proxy):
    pay, _ = scripted(proxy, "waiting", "timed out")
    stands_for = {"waiting": KeyError(), "timed out": TimeoutError()}
    with proxy.run("r") as run, run.observe(not_sent=KeyError, is_error=stands_for.get) as outcomes:
        assert [pay(), pay()] == ["waiting", "timed out"]
        with pytest.raises(InDoubt):
            pay()
    assert [each.action.status for each in outcomes] == ["unsent", "in_doubt"]


def test_a_flagged_result_is_a_final_failure_unless_it_is_claimed(proxy):
    pay, _ = scripted(proxy, "busy", "declined", not_sent_result="busy".__eq__)
    with proxy.run("r") as run, run.observe() as outcomes:
        flag_errors(proxy, lambda value: True)
        assert [pay(), pay()] == ["busy", "declined"]
        with pytest.raises(ToolFailed, match="declined"):
            pay()
    assert [each.action.status for each in outcomes] == ["unsent", "failed", "failed"]
