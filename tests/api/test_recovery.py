"""Whose error settles an action, and the ways out of a doubt or a result that was not stored."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from onceward import Denied, InDoubt, NotSent, ToolFailed
from onceward.runtime.facts import TransactionFacts
from onceward.store.interface import Liveness
from onceward.testing import movable_clock
from tests.api.shop import statuses

MINUTE = timedelta(minutes=1)


def finds_nothing(item=""):
    raise NotSent


@pytest.mark.parametrize("way", ["directly", "on a thread", "from reconcile"])
def test_an_inner_tools_failure_does_not_speak_for_the_outer_action(ashop, way):
    @ashop.proxy.tool
    def look_up() -> str:
        raise ToolFailed("no read scope")

    @ashop.proxy.tool(reconcile=look_up)
    def pay() -> str:
        ashop.act("pay")
        if way == "on a thread":
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(run.call, look_up).result()
        if way == "directly":
            return look_up()
        raise TimeoutError

    with ashop.proxy.run("run") as run:
        for error in (ToolFailed, TimeoutError), InDoubt, InDoubt:
            with pytest.raises(error):
                pay()
        assert [each.status for each in run.actions()] == ["in_doubt", "failed"]
    assert ashop.effects == ["pay"]


def test_no_predicate_claims_a_wrapper_of_an_inner_tools_error(ashop):
    inner = ashop.proxy.tool(lambda: {}["busy"], name="inner", not_sent=KeyError)

    @ashop.proxy.tool(not_sent=lambda error: isinstance(error.__cause__, KeyError))
    def outer() -> None:
        try:
            inner()
        except KeyError as error:
            raise RuntimeError from error

    with ashop.proxy.run("run") as run:
        with pytest.raises(RuntimeError):
            outer()
        assert [each.status for each in run.actions()] == ["in_doubt", "unsent"]


@pytest.mark.parametrize(("not_sent", "status"), [((), "in_doubt"), (StopIteration, "unsent")])
def test_a_sync_tools_stop_iteration_reaches_its_caller(ashop, not_sent, status):
    first = ashop.proxy.tool(lambda: ashop.act("first"), name="first", not_sent=not_sent)
    ashop.then(stop := StopIteration())
    with ashop.proxy.run("run") as run:
        with pytest.raises(StopIteration) as raised:
            first()
        assert (raised.value, stop.__context__, run.actions()[0].status) == (stop, None, status)


async def test_resolve_supplies_a_result_that_could_not_be_stored_and_nothing_else(shop):
    pay = shop.tool(lambda: shop.act("pay"), name="pay")
    shop.then(threading.Lock())
    elsewhere = shop.other()
    pay_elsewhere = elsewhere.tool(lambda: shop.act("pay"), name="pay")
    async with shop.run() as run, elsewhere.run():
        with pytest.warns(UserWarning, match="cannot be replayed"):
            await pay()
        with pytest.raises(Denied, match="supply one"):
            await pay_elsewhere()
        (action,) = await run.actions()
        for outcome in NotSent(), ToolFailed("no"):
            with pytest.raises(Denied, match="only its result"):
                await run.resolve(action, outcome)
        await run.resolve(action, {"ref": "881"})
        assert await pay() == await pay_elsewhere() == {"ref": "881"}
        with pytest.raises(Denied, match="never overwritten"):
            await run.resolve(action, {"ref": "882"})
    assert shop.effects == ["pay"]


@pytest.mark.parametrize("found", ["ch_1", NotSent(), OSError()])
async def test_reconcile_is_asked_when_a_resend_fails_and_only_a_find_settles_it(shop, found):
    pay = shop.simple("pay", idempotent=True, reconcile=lambda item="": shop.act("ask"))
    shop.then(RuntimeError(500), RuntimeError(500), found)
    async with shop.run() as run:
        with pytest.raises(RuntimeError):
            await pay()
        if found == "ch_1":
            assert await pay() == await pay() == "ch_1"
        else:
            with pytest.raises(RuntimeError):
                await pay()
            assert await statuses(run) == ["in_doubt"]


async def test_finding_nothing_proves_nothing_until_the_latest_send_must_have_landed(shop):
    pay = shop.simple("pay", reconcile=finds_nothing, lands_within=3 * MINUTE)
    shop.then(TimeoutError(), TimeoutError())
    async with shop.run():
        with movable_clock() as clock:
            for sends in 1, 2:
                with pytest.raises(TimeoutError):
                    await pay()
                for _ in range(3):  # Asking does not start the wait again.
                    with pytest.raises(InDoubt, match="can still land"):
                        await pay()
                    await shop.restart()
                    clock.advance(MINUTE)
                assert len(shop.effects) == sends
            assert await pay() == "pay #3"


@pytest.mark.parametrize("lands_within", [None, MINUTE])
def test_a_lost_sender_is_taken_over_only_with_lands_within(ashop, gate, monkeypatch, lands_within):
    """The first sender stalls in `reconcile`, and must not send once it has been given up."""

    def stalls():
        stalled.set()
        gate.block()
        raise NotSent

    stalled, other = threading.Event(), ashop.other()
    for shop, reconcile in (ashop, stalls), (other, lambda: finds_nothing()):
        options = {"name": "pay", "reconcile": reconcile, "lands_within": lands_within}
        shop.proxy.tool(lambda: ashop.act("pay"), **options)
    ashop.then(ConnectionRefusedError())
    with ashop.proxy.run("run") as run, movable_clock() as clock, ThreadPoolExecutor(1) as pool:
        with pytest.raises(ConnectionRefusedError):
            run.call("pay")
        clock.advance(MINUTE)
        first = pool.submit(run.call, "pay")
        assert stalled.wait(20)
        with monkeypatch.context() as patch:
            patch.setattr(TransactionFacts, "liveness", lambda *_: Liveness.LOST)
            assert len(other.proxy.recover()) == (lands_within is None)
        gate.open()
        assert first.result().value == "pay #1"
    assert ashop.effects == ["pay"]


@pytest.mark.parametrize(("unfit", "error"), [(60, TypeError), (-MINUTE, ValueError)])
def test_lands_within_takes_a_length_of_time(ashop, unfit, error):
    with pytest.raises(error, match="lands_within"):
        ashop.simple("pay", lands_within=unfit)


def test_lands_within_with_nobody_to_ask_draws_a_warning(ashop):
    with pytest.warns(UserWarning, match="no effect without reconcile"):
        ashop.simple("pay", lands_within=MINUTE)
