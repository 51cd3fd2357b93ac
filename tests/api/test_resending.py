"""Which idempotency key an attempt has, what a resend proves, and waiting out a doubt."""

import contextlib
from datetime import timedelta

import pytest

from onceward import (
    Conflict,
    Denied,
    InDoubt,
    NotSent,
    Proxy,
    ToolFailed,
    budget,
    idempotency_key,
    one_of,
    seq,
)
from onceward.adapters.base import Adapter
from onceward.testing import movable_clock
from onceward.turns import ModelTurn, ToolCall


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as opened:
        yield opened


def payer(declare, *endings, **options):
    """A tool that raises these in turn and then succeeds, and the keys that it has sent."""
    left, keys = list(endings), []

    @declare(**{"key": "order"} | options)
    def pay(order: str, cents: int = 1) -> str:
        keys.append(idempotency_key())
        if left:
            raise left.pop(0)
        return "paid"

    return pay, keys


def pattern(keys):
    return [list(dict.fromkeys(keys)).index(each) for each in keys]


@pytest.mark.parametrize("shared", [False, True])
def test_only_a_correction_or_a_reopening_renews_the_key(proxy, shared):
    endings = NotSent(), NotSent(), ToolFailed("declined"), TimeoutError()
    pay, keys = payer(proxy.tool, *endings, idempotent=True, shared=shared)
    with proxy.run("r") as run:
        for cents, error in [(-1, NotSent), (-1, NotSent), (5, ToolFailed)]:
            with pytest.raises(error):
                pay("1", cents)
        run.resolve(run.actions()[0], NotSent())
        with pytest.raises(TimeoutError):
            pay("1", 5)
    proxy.close()
    assert proxy.recover() == []
    with proxy.run("r") as run:
        assert run.call(pay, "1", 5).action.idempotency_key == keys[-1]
        assert run.actions()[0].idempotency_key == keys[-1]
    assert pattern(keys) == [0, 0, 1, 2, 2]


def test_a_shared_failure_that_is_reopened_gets_a_new_key_in_any_run(proxy):
    pay, keys = payer(proxy.tool, ToolFailed("declined"), NotSent(), shared=True)
    with proxy.run("a") as run, pytest.raises(ToolFailed):
        pay("1")
    run.resolve(run.actions()[0], NotSent())
    for name in "bc":
        with proxy.run(name), contextlib.suppress(NotSent):
            pay("1")
    assert pattern(keys) == [0, 1, 1]


@pytest.mark.parametrize("workflow", [seq("pay:1"), one_of("pay:1", "pay:2")])
def test_a_steps_next_action_gets_a_new_key(proxy, workflow):
    pay, keys = payer(proxy.tool, NotSent(), label="pay:{cents}")
    with proxy.run("r", workflow=workflow):
        with pytest.raises(NotSent):
            pay("wrong order")
        pay("right order")
    assert pattern(keys) == [0, 1]


def test_releasing_a_failed_step_reopens_it(proxy):
    pay, keys = payer(proxy.tool, ToolFailed("declined"))
    ship = proxy.tool(lambda: "shipped", name="ship")
    with proxy.run("r", workflow=seq(pay, ship)) as run:
        with pytest.raises(ToolFailed):
            pay("1")
        run.release(run.actions()[0], reason="a new card")
        assert (pay("1"), ship(), pattern(keys)) == ("paid", "shipped", [0, 1])


@pytest.mark.parametrize("first", ["a", "b"])
def test_a_step_that_was_given_another_runs_failure_goes_on_once_that_is_reopened(proxy, first):
    pay, keys = payer(proxy.tool, ToolFailed("declined"), shared=True)
    ship = proxy.tool(lambda: "shipped", name="ship")
    runs = {"a": proxy.run("a"), "b": proxy.run("b", workflow=seq(pay, ship))}
    for each in runs.values():
        with each as run, pytest.raises(ToolFailed):
            pay("1")
    run.resolve(run.actions()[0], NotSent())
    with runs[first]:
        pay("1")
    with runs["b"]:
        assert (pay("1"), ship(), len(keys)) == ("paid", "shipped", 2)


def test_a_refused_resend_leaves_the_doubt_and_its_amount(proxy):
    frozen = [ToolFailed("the account is frozen")] * 2
    pay, _ = payer(proxy.tool, TimeoutError(), *frozen, idempotent=True)
    with proxy.run("r", policy=budget(5, "cents", pay)):
        with pytest.raises(TimeoutError):
            pay("1", 5)
        with pytest.raises(InDoubt, match="the account is frozen") as doubt:
            pay("1", 5)
        assert not doubt.value.recoverable
        with pytest.raises(Denied, match="0 left"):
            pay("2", 5)
    assert "frozen" in str(*proxy.recover())


@pytest.mark.parametrize("decorator", ["tool", "once", "when_meant", "every_time"])
def test_after_a_refused_resend_only_resolve_sends_again(proxy, decorator):
    endings = TimeoutError(), ToolFailed("expired")
    pay, keys = payer(getattr(proxy, decorator), *endings, idempotent=True)
    with proxy.run("r") as run:
        with pytest.raises(TimeoutError):
            pay("1")
        for _ in range(2):
            with pytest.raises(InDoubt, match=r"expired.*not sent again") as doubt:
                pay("1")
            assert not doubt.value.recoverable and not proxy.recover()[0].recoverable
        with pytest.raises(Denied, match="resolve") as refusal:
            pay("1", 2)
        assert "Repeat" not in str(refusal.value) and len(keys) == 2
        run.resolve(doubt.value.action, NotSent())
        assert pay("1") == "paid"


def test_a_refused_resend_is_recoverable_while_reconcile_cannot_tell(proxy):
    answers = ["found"]

    def look(order, cents=1):
        if len(keys) < 3:
            raise ConnectionError
        return answers.pop()

    endings = TimeoutError(), ToolFailed("expired"), ToolFailed("expired")
    pay, keys = payer(proxy.once, *endings, idempotent=True, reconcile=look)
    with proxy.run("r"):
        with pytest.raises(TimeoutError):
            pay("1")
        with pytest.raises(InDoubt, match=r"expired.*Repeat the call") as doubt:
            pay("1")
        assert doubt.value.recoverable and pay("1") == "found"


@pytest.mark.parametrize(("found", "status"), [("paid", "succeeded"), (NotSent(), "failed")])
def test_reconcile_decides_after_a_refused_resend(proxy, found, status):
    def look(order, cents=1):
        if isinstance(found, Exception):
            raise found
        return found

    endings = TimeoutError(), ToolFailed("frozen")
    pay, _ = payer(proxy.tool, *endings, idempotent=True, reconcile=look)
    with proxy.run("r") as run:
        for _ in range(2):
            with contextlib.suppress(TimeoutError, ToolFailed):
                pay("1")
        assert run.actions()[0].status == status


def test_a_keys_window_starts_when_a_request_first_leaves(proxy):
    pay, _ = payer(proxy.tool, NotSent(), TimeoutError(), idempotent=timedelta(days=1))
    with movable_clock() as clock, proxy.run("r"):
        with pytest.raises(NotSent):
            pay("1")
        clock.advance(timedelta(days=2))
        with pytest.raises(TimeoutError):
            pay("1")
        assert pay("1") == "paid"


def finds_nothing(order, cents=1):
    raise NotSent


@pytest.mark.parametrize("decorator", ["once", "when_meant", "every_time"])
def test_a_doubt_that_only_needs_time_is_waited_out(proxy, decorator):
    options = {"reconcile": finds_nothing, "lands_within": timedelta(milliseconds=200)}
    pay, keys = payer(getattr(proxy, decorator), TimeoutError(), **options)
    with proxy.run("r"):
        with pytest.raises(TimeoutError):
            pay("1")
        assert (pay("1"), pattern(keys)) == ("paid", [0, 0])


@pytest.mark.parametrize(("decorator", "wait"), [("once", 60), ("tool", 7200)])
def test_otherwise_the_caller_is_told_when_to_come_back(proxy, decorator, wait):
    options = {"reconcile": finds_nothing, "lands_within": timedelta(hours=1), "wait": wait}
    pay, _ = payer(getattr(proxy, decorator), TimeoutError(), **options)
    with movable_clock() as clock, proxy.run("r"):
        with pytest.raises(TimeoutError):
            pay("1")
        turn = Adapter(proxy).turn(None, [ModelTurn([ToolCall("a", "pay", {})])])
        answer = turn.answer(0, lambda: pay("1"))
        assert timedelta(minutes=59) < answer.error.retry_after <= timedelta(hours=1)
        assert "Repeat the call in" in answer.note and "tell the user" not in answer.note
        clock.advance(answer.error.retry_after)
        assert pay("1") == "paid"


@pytest.mark.parametrize(("idempotent", "advice"), [(True, "Repeat that"), (False, "resolve it")])
def test_a_reworded_retry_is_told_the_way_out_that_works(proxy, idempotent, advice):
    pay, _ = payer(proxy.tool, TimeoutError(), idempotent=idempotent)
    with proxy.run("r"):
        with pytest.raises(TimeoutError):
            pay("1", 5)
        with pytest.raises(Conflict, match=advice):
            pay("1", 6)
