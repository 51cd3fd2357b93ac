"""What each ending of a tool means, and the ways out of doubt."""

import asyncio
import re
import time
import warnings
from datetime import timedelta
from decimal import Decimal

import pytest
from pydantic import BaseModel

from onceward import (
    Conflict,
    Denied,
    InDoubt,
    NotSent,
    OncewardError,
    TooLarge,
    ToolFailed,
    at_most,
    idempotency_key,
)
from onceward.codec import wire
from tests.api.shop import kinds, statuses


class Receipt(BaseModel):
    total: Decimal


class Declined(ToolFailed):
    pass


async def test_a_replay_is_untouched_by_changes_to_earlier_results(shop):
    basket = shop.tool(lambda: ["tea"], name="basket")
    async with shop.run():
        for _ in range(3):
            items = await basket()
            assert items == ["tea"]
            items.append("cake")


async def test_a_failure_is_replayed_until_it_is_resolved_as_unsent(stored):
    pay = stored.simple("pay", idempotent=True)
    stored.then(Declined("no funds"))
    for _ in range(2):
        async with stored.run() as run:
            with pytest.raises(Declined, match="no funds"):
                await pay()
        await stored.restart()
    (action,) = await run.actions()
    with pytest.raises(Denied, match="only NotSent"):
        await run.resolve(action, "paid")
    await run.resolve(action, NotSent())
    assert (await run.call(pay)).value == "pay #1"


@pytest.mark.parametrize("refusal", [NotSent(), ConnectionRefusedError()])
async def test_an_unsent_call_keeps_its_authorization_and_may_be_corrected(shop, refusal):
    pay = shop.payer(not_sent=ConnectionError)
    shop.then(refusal, refusal)
    async with shop.run(policy=at_most(1, pay)) as run:
        for cents in 1, 2:
            with pytest.raises(type(refusal)) as raised:
                await pay("42", "R", cents)
            assert raised.value is refusal
        await pay("42", "R", 3)
        with pytest.raises(Conflict):
            await pay("42", "L", 3)
        with pytest.raises(Denied, match="at_most"):
            await pay("43", "R", 3)
        with pytest.raises(Conflict):
            await pay("42", "R", 1)
        assert [each.request["cents"] for each in await run.actions()] == [3]
    assert shop.effects == ["pay R 3"]


async def test_an_unsent_step_of_a_keyless_tool_may_be_corrected(shop):
    email = shop.simple("email")
    shop.then(NotSent())
    async with shop.run(workflow=email):
        with pytest.raises(NotSent):
            await email("bad")
        assert await email("good") == await email("good")
        with pytest.raises(Conflict):
            await email("bad")
    assert shop.effects == ["email good"]


@pytest.mark.parametrize("error", [ValueError("x"), KeyboardInterrupt(), SystemExit(1)])
async def test_any_other_error_reaches_the_caller_and_leaves_doubt(shop, error):
    pay = shop.simple("pay")
    shop.then(error)
    async with shop.run() as run:
        with pytest.raises(type(error)) as raised:
            await pay("42")
        assert raised.value is error
        await run.restore("start")
    await shop.restart()
    async with shop.run():
        with pytest.raises(InDoubt, match=f"it raised {type(error).__name__}.*resolve") as doubt:
            await pay("42")
    assert doubt.value.action.request == {"item": "42"}
    assert shop.effects == ["pay 42"]


async def test_a_pause_signal_passes_untouched_and_leaves_the_action_unsent(shop):
    pay = shop.simple("pay")
    shop.then(pause := ConnectionRefusedError())
    async with shop.run() as run:
        with run.observe(not_sent=type(pause)), pytest.raises(type(pause)) as raised:
            await pay()
        assert (raised.value, vars(pause)) == (pause, {})
        assert await pay() == "pay #1"


async def test_not_sent_on_a_resend_does_not_clear_the_doubt(shop):
    pay = shop.payer(idempotent=True)
    shop.then(TimeoutError(), NotSent())
    async with shop.run() as run:
        for error in TimeoutError, NotSent:
            with pytest.raises(error):
                await pay("42", "R")
            assert await statuses(run) == ["in_doubt"]
        with pytest.raises(Conflict):
            await pay("42", "R", 5)


async def test_the_idempotent_window_runs_from_the_first_send(shop, monkeypatch):
    pay = shop.simple("pay", idempotent=timedelta(hours=12))
    shop.then(TimeoutError(), TimeoutError())
    now_ns = time.time_ns()
    async with shop.run():
        for hours, error in (0, TimeoutError), (11, TimeoutError), (13, InDoubt):
            monkeypatch.setattr(time, "time_ns", lambda h=hours: now_ns + h * 3600 * 10**9)
            with pytest.raises(error):
                await pay()
    assert len(shop.effects) == 2


async def test_the_idempotency_key_names_one_action(shop, tmp_path):
    def pay(order: str) -> str:
        return idempotency_key()

    keys = []
    for each in shop, shop.other(tmp_path / "other.db"):
        tool = each.tool(pay)
        for run_id in "one", "two":
            async with each.run(run_id) as run:
                made = [await tool("1"), await tool("2")]
                assert [action.idempotency_key for action in await run.actions()] == made
                keys += made
    assert len(set(keys)) == 8
    assert all(re.fullmatch(r"[0-9a-f-]{36}", key) for key in keys)
    with pytest.raises(OncewardError, match="only inside a tool"):
        idempotency_key()


async def look_up(item):
    await asyncio.sleep(0)
    return f"found {item} {idempotency_key()}"


@pytest.mark.parametrize(
    "reconcile",
    [look_up, lambda item: look_up(item), lambda item: f"found {item} {idempotency_key()}"],
    ids=["async", "returns a coroutine", "sync"],
)
async def test_reconcile_finds_the_result_without_a_resend(shop, reconcile):
    pay = shop.simple("pay", reconcile=reconcile)
    shop.then(TimeoutError())
    async with shop.run() as run:
        with pytest.raises(TimeoutError):
            await pay("42")
        found = await run.call(pay, "42")
        assert found.replayed
        assert found.value == await pay("42") == f"found 42 {found.action.idempotency_key}"
    assert shop.effects == ["pay 42"]


@pytest.mark.parametrize(
    ("answer", "error", "status"),
    [
        (NotSent(), None, "succeeded"),
        (Declined(), Declined, "failed"),
        (OSError(), InDoubt, "in_doubt"),
        (ConnectionRefusedError(), InDoubt, "in_doubt"),
    ],
)
async def test_only_not_sent_from_reconcile_causes_a_resend(shop, answer, error, status):
    def reconcile(item=""):
        raise answer

    pay = shop.simple("pay", reconcile=reconcile, not_sent=ConnectionRefusedError)
    shop.then(TimeoutError())
    async with shop.run() as run:
        with pytest.raises(TimeoutError):
            await pay()
        (got,) = await asyncio.gather(pay(), return_exceptions=True)
        assert isinstance(got, error or str)
        assert await statuses(run) == [status]
    assert len(shop.effects) == (1 if error else 2)


@pytest.mark.parametrize("result", [Receipt(total=Decimal("1.5")), {"total": "1.5"}])
async def test_a_resolved_result_is_replayed_as_its_type_and_never_overwritten(shop, result):
    @shop.tool
    def pay() -> Receipt:
        return shop.act("pay")

    async with shop.run() as run:
        action = (await shop.doubt(pay)).action
        await run.resolve(action, result, reason="seen on the statement")
        for outcome in result, NotSent(), ToolFailed("no"):
            with pytest.raises(Denied, match="never overwritten"):
                await run.resolve(action.id, outcome)
        assert await pay() == Receipt(total=Decimal("1.5"))
        assert (await run.history())[-1].details["reason"] == "seen on the statement"
    assert shop.effects == ["pay"]


async def test_resolve_refuses_what_is_no_outcome_or_no_action_of_the_run(shop):
    pay = shop.simple("pay")
    async with shop.run("other") as other, shop.run() as run:
        action = (await shop.doubt(pay)).action
        for attempt, error in [
            (run.resolve(action, OSError()), TypeError),
            (run.resolve(action, object()), ValueError),
            (run.resolve("nothing", "paid"), Denied),
            (other.resolve(action, "paid"), Denied),
        ]:
            with pytest.raises(error):
                await attempt
        await run.resolve(action, Declined("stolen card"))
        with pytest.raises(Declined, match="stolen card"):
            await pay()


async def test_a_running_action_is_neither_resolved_nor_recovered(stored, gate):
    @stored.proxy.tool(idempotent=True, wait=0)
    async def pay() -> str:
        await gate.hold()
        return stored.act("pay")

    operator = stored.other()
    async with stored.run() as run, operator.run() as elsewhere:
        running = asyncio.create_task(pay())
        await gate.reached()
        with pytest.raises(InDoubt, match="still running") as doubt:
            await pay()
        for handle, shop in (run, stored), (elsewhere, operator):
            with pytest.raises(Denied, match="still running"):
                await handle.resolve(doubt.value.action, NotSent())
            assert await shop.recover() == []
        gate.open()
        assert await running == "pay #1"


async def test_recover_settles_what_it_can_and_returns_the_rest(shop):
    def with_token(token: str) -> str:
        return shop.act("secret")

    tools = [
        shop.simple("resent", idempotent=True, repeat=True),
        shop.simple("asked", reconcile=lambda item: "found"),
        shop.simple("plain"),
        shop.tool(with_token, idempotent=True, ignore="token"),
        shop.simple("unsent", idempotent=True),
    ]
    for tool, ending in zip(tools, [OSError()] * 4 + [NotSent()], strict=True):
        shop.then(ending)
        async with shop.run(tool.__wrapped__.__name__ + str(len(shop.effects))):
            with pytest.raises(type(ending)):
                await tool("x")
    shop.effects.clear()
    assert len(await shop.other().recover()) == 4
    await shop.restart()
    for _ in range(2):
        assert [each.action.tool for each in await shop.recover()] == ["plain", "with_token"]
    assert shop.effects == ["resent x"]


async def test_recover_gives_a_tool_its_typed_arguments(stored):
    @stored.tool(idempotent=True)
    def pay(receipt: Receipt, /, *tags: str, due: timedelta) -> str:
        return stored.act(repr((receipt, tags, due)))

    stored.then(OSError(), OSError())
    async with stored.run(), stored.run():
        with pytest.raises(OSError):
            await pay(Receipt(total=Decimal("1.5")), "a", due=timedelta(days=1))
    assert len(await stored.recover()) == 1
    assert await stored.recover() == []
    assert stored.effects == stored.effects[:1] * 3


async def test_an_unstorable_result_reaches_its_first_caller_and_is_not_resent(shop):
    connect = shop.simple("connect", idempotent=True)
    shop.then(connection := object())
    async with shop.run() as run:
        with pytest.warns(UserWarning, match="cannot be replayed"):
            assert await connect() is connection
        with pytest.raises(Denied, match=r"already succeeded.*could not be stored"):
            await connect()
        assert await statuses(run) == ["succeeded"]
    assert shop.effects == ["connect"]


async def test_a_result_that_would_come_back_changed_draws_a_warning_at_the_call(ashop):
    async def later():
        return 1, 2

    awaited, blocking = ashop.proxy.tool(later), ashop.proxy.tool(lambda: (1, 2), name="now")
    async with ashop.run():
        with pytest.warns(UserWarning, match="tuple comes back as list") as caught:
            assert await awaited() == blocking() == (1, 2)
        assert [each.filename for each in caught] == [__file__] * 2
        with warnings.catch_warnings(action="error"):
            assert await awaited() == [1, 2]


async def test_a_result_of_16_megabytes_is_replayed(stored):
    @stored.tool
    def export() -> str:
        return stored.act("export").ljust(16 * 2**20, "x")

    async with stored.run():
        first = await export()
    await stored.restart()
    async with stored.run():
        assert (await export() == first) is True
    assert stored.effects == ["export"]


async def test_past_the_limits_an_argument_is_refused_and_a_result_is_not_kept(ashop, monkeypatch):
    monkeypatch.setattr(wire, "MAX_BYTES", 100_000)
    deep = []
    for _ in range(5000):
        deep = [deep]
    send = ashop.tool(lambda data: ashop.act("send"), name="send")
    async with ashop.run() as run:
        for excess in deep, "x" * 200_000:
            with pytest.raises(TooLarge, match="'data'"):
                await send(excess)
        assert await kinds(run) == ["start"]
        for number, excess in enumerate([deep, "x" * 200_000]):
            ashop.then(excess)
            with pytest.warns(UserWarning, match="cannot be replayed"):
                assert await send(number) is excess
