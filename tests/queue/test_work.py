"""What `work` sends, what it leaves, and who gets the results."""

import asyncio
import enum
import threading
from datetime import datetime, timedelta, timezone

import pytest

from onceward import Denied, InDoubt, NeedsApproval, NotSent, ToolFailed, at_most, seq
from onceward.adapters.base import Adapter
from onceward.model import snapshot
from onceward.turns import ModelTurn, ToolCall, UserMessage
from tests.queue.kit import ask, news, queue, states, until
from tests.sharing.desk import Desk

KINDS = {
    "once": {},
    "shared": {"shared": True},
    "keyless": {"key": None},
    "when meant": {"repeat": "auto"},
    "when meant, keyless": {"repeat": "auto", "key": None},
    "every time": {"repeat": True, "key": None},
}
HOUR = timedelta(hours=1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("turn", [None, "m1", "m2"])
def test_what_a_worker_sent_refuses_nothing_and_answers_the_equal_call(desk, kind, turn):
    refund = desk.tool(approval=lambda order: order == "A", **KINDS[kind])
    queue(desk, refund, "A", turn=turn and "m1")
    worker = desk.another()
    worker.tool(approval=True, **KINDS[kind])
    assert news(worker) == ["succeeded"]
    for _ in range(2):
        with desk.proxy.run("chat", turn=turn):
            assert [refund("B"), refund("A")] == ["refund B #2", "refund A #1"]
    assert (desk.proxy.owed(), news(desk), len(desk.effects)) == ([], [], 2)
    assert [run.state for run in desk.proxy.runs()] == ["finished"]


def test_only_the_first_equal_call_collects_and_the_asking_request_keeps_its_answer(desk):
    brew = desk.tool(approval=True, **KINDS["every time"])
    queue(desk, brew, "tea", turn="m1")
    desk.proxy.work()
    with desk.proxy.run("chat", turn="m2"):
        assert brew("tea") == "refund tea #1"
    ask(desk, brew, "tea", turn="m3")
    with desk.proxy.run("chat", turn="m1"):
        assert brew("tea") == "refund tea #1"


def test_a_setters_calls_go_in_order_and_an_outdated_one_is_not_handed_out(desk):
    limit = desk.tool(approval=lambda cents: cents > 1, repeat="auto")
    queue(desk, limit, "A", 2), queue(desk, limit, "A", 3)
    desk.script = [NotSent()]
    desk.proxy.work()
    assert states(desk) == ["due", "behind"]
    desk.proxy.work()
    desk.call("chat", limit, "A", 1)
    assert [cents for _, _, cents in desk.effects] == [2, 3, 1]
    ask(desk, limit, "A", 3, turn="later")


def test_the_agents_own_call_ends_the_item(stored):
    refund = stored.tool(approval=True)
    queue(stored, refund, "A")
    stored.call("chat", refund, "A")
    assert (news(stored), len(stored.effects)) == (["succeeded"], 1)


def test_two_chats_that_queue_one_shared_call_send_it_once(stored):
    refund = stored.tool(approval=True, shared=True)
    queue(stored, refund, "A"), queue(stored, refund, "A", run="second")
    queue(stored, refund, "A", 5, run="third")
    assert sorted(news(stored)) == ["closed", "succeeded", "succeeded"]
    assert stored.call("second", refund, "A") == "refund A #1"


def test_limits_are_checked_when_it_is_sent(desk, clock):
    refund = desk.tool(approval=True)
    for order in "AB":
        queue(desk, refund, order, policy=at_most(1, refund, within=HOUR))
    assert news(desk) == ["succeeded"]
    assert "has 0 left" in desk.proxy.owed()[0].reason
    clock.advance(HOUR)
    assert news(desk) == ["succeeded"]


def test_a_failing_item_backs_off_is_reported_once_and_holds_up_no_other(tmp_path, clock):
    notices = []
    desk = Desk(str(tmp_path / "store.db"), on_event=notices.append)
    down, refund = desk.tool("down", approval=True), desk.tool(approval=True)
    item = queue(desk, down, "A")
    queue(desk, refund, "B")
    desk.script = [NotSent(), None, *[NotSent()] * 4]
    for _ in range(5):
        desk.proxy.work()
    (owed,) = desk.proxy.owed()
    assert owed.state == "delayed" and "NotSent" in owed.reason and len(desk.effects) == 1
    assert owed.tries < 4
    for _ in range(4):
        clock.advance(HOUR)
        desk.proxy.work()
    desk.close()
    assert len(desk.effects) == 2
    assert [each.request_id for each in notices if each.kind == "stuck"] == [item]


def test_a_final_failure_ends_the_item(desk):
    refund = desk.tool(approval=True)
    queue(desk, refund, "A")
    desk.script = [ToolFailed("declined")]
    assert news(desk) == ["failed"]
    with pytest.raises(ToolFailed, match="declined"):
        desk.call("chat", refund, "A")


def test_an_item_in_doubt_waits_for_a_person(desk):
    item = queue(desk, desk.tool(approval=True), "A")
    desk.script = [TimeoutError()]
    assert news(desk) == news(desk) == []
    assert states(desk) == ["in_doubt"]
    with pytest.raises(Denied, match="in doubt"):
        desk.proxy.cancel(item, by="lee")
    (doubt,) = desk.proxy.doubts()
    with desk.proxy.run("chat") as run:
        run.resolve(doubt.action, NotSent())
    assert (news(desk), len(desk.effects)) == (["succeeded"], 1)


@pytest.mark.parametrize("kind", KINDS)
def test_an_item_in_doubt_holds_up_no_other(desk, kind):
    refund = desk.tool(approval=True, **KINDS[kind])
    queue(desk, refund, "A"), queue(desk, refund, "B")
    desk.script = [TimeoutError()]
    assert (news(desk), states(desk)) == (["succeeded"], ["in_doubt"])
    assert desk.call("chat", refund, "B") == "refund B #1"


def test_a_doubt_that_recovery_keeps_failing_on_is_shown_as_one(desk):
    queue(desk, desk.tool(approval=True, reconcile=lambda order: 1 / 0), "A")
    desk.script = [TimeoutError()]
    assert news(desk) == news(desk) == []
    (item,) = desk.proxy.owed()
    assert item.state == "in_doubt" and "reconcile raised" in item.reason and item.next_try


def test_a_doubt_is_not_resent_once_its_approval_has_lapsed(desk, clock):
    refund = desk.tool(approval=True, idempotent=True)
    queue(desk, refund, "A")
    desk.script = [TimeoutError()]
    desk.proxy.work()
    clock.advance(24 * HOUR)
    assert (news(desk), states(desk), len(desk.proxy.recover())) == ([], ["in_doubt"], 1)
    with pytest.raises(InDoubt) as doubt:
        desk.call("chat", refund, "A")
    assert not doubt.value.recoverable and desk.effects == []


def test_a_doubt_that_its_tool_can_recover_is_owed(stored):
    tools = stored.tool(idempotent=True), stored.tool("plain")
    for tool in tools:
        stored.script = [TimeoutError()]
        with pytest.raises(TimeoutError):
            stored.call("chat", tool, "A")
    assert [(each.kind, each.tool) for each in stored.proxy.owed()] == [("doubt", "refund")]
    assert news(stored) == ["succeeded"]
    assert [each.action.tool for each in stored.proxy.doubts()] == ["plain"]
    assert stored.keys[0] == stored.keys[2]


def test_an_item_that_no_worker_can_run_says_so_and_waits_for_the_equal_call(desk):
    class Shop:
        @desk.proxy.tool(key="order", approval=True)
        def method(self, order):
            return "done"

    def closure(owner):
        return desk.proxy.tool(lambda order: owner, name="closure", key="order", approval=True)

    closure("ann")
    tools = Shop().method, closure("bob"), desk.tool(approval=True, ignore="cents")
    for tool, arguments in zip(tools, ["A", "A", ("A", 5)], strict=True):
        queue(desk, tool, *arguments)
    assert (news(desk), news(desk)) == (["needs_caller"] * 3, [])
    reasons = [each.reason for each in desk.proxy.owed()]
    assert ["instance" in reasons[0], "more than once" in reasons[1], "ignored" in reasons[2]] == [
        True
    ] * 3
    assert "no tool named" in desk.another().proxy.owed()[0].reason
    assert desk.call("chat", tools[1], "A") == "bob"
    assert news(desk) == ["succeeded"]


def test_a_worker_passes_the_arguments_as_they_were_given(desk):
    @desk.proxy.once(key="at", approval=True)
    def book(at: datetime) -> str:
        return at.isoformat()

    at = datetime(2030, 1, 1, 9, tzinfo=timezone(2 * HOUR))
    queue(desk, book, at)
    assert news(desk) == ["succeeded"]
    assert desk.call("chat", book, at) == "2030-01-01T09:00:00+02:00"


def test_cancelling_takes_the_approval_with_it(stored):
    refund = stored.tool(approval=True)
    queue(stored, refund, "A")
    (item,) = stored.proxy.owed()
    stored.proxy.cancel(item, by="lee")
    for bad in item.id, "nothing":
        with pytest.raises(Denied):
            stored.proxy.cancel(bad, by="lee")
    assert (news(stored), stored.effects) == (["cancelled"], [])
    ask(stored, refund, "A")


def test_a_conversation_that_went_back_is_not_sent_for(desk):
    refund, adapter = desk.tool(approval=lambda cents: cents > 1), Adapter(desk.proxy, run_id="r")

    def say(text, order, cents):
        history = [UserMessage(text), ModelTurn([ToolCall(text, "refund", {"order": order})])]
        return adapter.turn(None, reversed(history)).answer(0, lambda: refund(order, cents))

    asked = say("Refund A.", "A", 5)
    assert isinstance(asked.error, NeedsApproval) and asked.data["kind"] == "needs_approval"
    assert say("No, B.", "B", 1).data["kind"] == "sent"
    assert not desk.proxy.approve(asked.data["request_id"], by="dana", send=True).queued


def test_the_host_hears_again_if_it_failed_and_a_worker_without_a_callback_takes_no_news(desk):
    queue(desk, desk.tool(approval=True), "A")
    desk.proxy.work()
    desk.proxy.work(lambda finished: 1 / 0)
    assert (news(desk), news(desk)) == (["succeeded"], [])


def test_the_queue_survives_a_snapshot(desk):
    refund = desk.tool(approval=True)
    queue(desk, refund, "A"), queue(desk, refund, "B")
    desk.script = [NotSent()]
    desk.proxy.work()
    desk.script = [TimeoutError()]
    with desk.proxy.run("chat") as run, run.observe(not_sent=KeyError), pytest.raises(TimeoutError):
        desk.tool("pay", idempotent=True)("C")
    record = desk.proxy._site.engine.ledger("chat").peek(lambda record: record)
    assert all(vars(record.queue).values())
    assert snapshot.load(snapshot.dump(record)).queue == record.queue


def test_a_slow_item_holds_up_no_other_and_leaving_the_block_waits_for_it(stored):
    refund, release, heard = stored.tool(approval=True), threading.Event(), []
    stored.script = [release.wait]
    with stored.proxy.working(heard.append):
        queue(stored, refund, "slow")
        until(lambda: not stored.script)
        item = queue(stored, refund, "fast")
        until(lambda: heard)
        assert (heard[0].id, heard[0].run_id, heard[0].tool) == (item, "chat", "refund")
        assert "process" in stored.proxy.owed()[0].reason
        threading.Timer(0.1, release.set).start()
    assert [order for _, order, _ in stored.effects] == ["fast", "slow"]


async def test_async_tools_and_callbacks_run_on_the_blocks_loop(desk):
    proxy, heard, loop = desk.proxy, asyncio.Queue(), asyncio.get_running_loop()

    @proxy.once(key="order", approval=True)
    async def refund(order: str) -> bool:
        return asyncio.get_running_loop() is loop

    with pytest.raises(KeyError):
        async with proxy.working(heard.put), proxy.run("chat"):
            with pytest.raises(NeedsApproval) as need:
                await refund("A")
            await proxy.aapprove(need.value.request_id, by="dana", send=True)
            assert (await heard.get()).status == "succeeded"
            assert await refund("A") is True
            raise KeyError
    await proxy.awork()
    assert (
        await proxy.aowed() == await proxy.adoubts() == await proxy.aruns(state="unfinished") == []
    )


async def test_a_tool_that_is_cancelled_from_within_does_not_end_the_worker(desk):
    proxy, heard = desk.proxy, asyncio.Queue()

    @proxy.once(key="order", approval=True)
    async def refund(order: str) -> None:
        if order == "A":
            raise asyncio.CancelledError

    async with proxy.working(heard.put), proxy.run("chat"):
        for order in "AB":
            with pytest.raises(NeedsApproval) as need:
                await refund(order)
            await proxy.aapprove(need.value.request_id, by="dana", send=True)
            while not await proxy.adoubts():
                await asyncio.sleep(0.01)
        assert (await heard.get()).id == need.value.request_id
    assert "cancelled" in (await proxy.aowed())[0].reason


def test_a_workflows_step_is_sent_on_the_arm_that_asked(desk):
    verify, refund = desk.tool("verify"), desk.tool(approval=True)
    with desk.proxy.run("chat", workflow=seq(verify, refund)) as run:
        verify("A")
        fork = run.fork_choice()
        with fork.right, pytest.raises(NeedsApproval) as need:
            refund("A")
        desk.proxy.approve(need.value.request_id, by="dana", send=True)
        assert news(desk) == ["succeeded"]
        with fork.right:
            assert refund("A") == "refund A #2"
        assert run.allowed() == []


def test_it_works_behind_pgbouncer(pooled_url):
    desk = Desk(pooled_url)
    heard = []
    with desk.proxy, desk.proxy.working(heard.append):
        queue(desk, desk.tool(approval=True, shared=True), "A")
        until(lambda: heard)
    assert len(desk.effects) == 1


@pytest.mark.parametrize("row", [{"to": {"z": 1, "a": 2}, "cents": 9}, {2: "b", 1: "a"}])
def test_a_worker_keeps_the_order_of_a_dicts_keys(desk, row):
    @desk.proxy.once(key="row", approval=True)
    def append(row: dict) -> None:
        desk.effects.append(repr(row))

    queue(desk, append, row)
    desk.proxy.work()
    desk.call("chat", append, dict(reversed(row.items())))
    assert desk.effects == [repr(row)]


def test_an_item_whose_arguments_cannot_be_rebuilt_is_listed_as_needing_its_caller(desk):
    queue(desk, desk.tool(approval=True), "A", enum.Enum("Size", "LARGE").LARGE)
    assert states(desk) == ["needs_caller"]
    assert news(desk) == states(desk) == ["needs_caller"]
