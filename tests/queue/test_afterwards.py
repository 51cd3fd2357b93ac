"""How a worker's calls fit in with the calls before, beside and after them."""

import asyncio
import time
from datetime import timedelta

import pytest

from onceward import Denied, NeedsApproval, NotSent
from tests.queue.kit import ask, news, queue, states, until


@pytest.mark.parametrize("is_owed", [False, True])
def test_only_a_caller_resends_a_doubt_whose_approval_has_lapsed(desk, clock, is_owed):
    refund = desk.tool(approval=True, idempotent=True)
    desk.proxy.approve(ask(desk, refund, "A"), by="dana", valid_for=timedelta(minutes=5))
    desk.script = [TimeoutError()] * (1 + is_owed)
    with pytest.raises(TimeoutError):
        desk.call("chat", refund, "A")
    if is_owed:
        desk.proxy.work()
    clock.advance(timedelta(hours=1))
    assert (news(desk), desk.effects, len(desk.proxy.doubts())) == ([], [], 1)
    assert desk.call("chat", refund, "A") == "refund A #1"


@pytest.mark.parametrize("key", ["order", None])
@pytest.mark.parametrize("by_worker", [False, True])
def test_a_setting_that_was_changed_since_needs_a_new_approval(desk, key, by_worker):
    limit = desk.tool(approval=lambda cents: cents > 1, repeat="auto", key=key)
    queue(desk, limit, "A", 2, turn="1")
    desk.proxy.work()
    if by_worker:
        queue(desk, limit, "A", 3, turn="2")
        desk.proxy.work()
    else:
        with desk.proxy.run("chat", turn="2"):
            limit("A", 1)
    ask(desk, limit, "A", 2, turn="3")


@pytest.mark.parametrize("key", ["order", None])
@pytest.mark.parametrize("turn", [None, "1", "2"])
@pytest.mark.parametrize("order", [(1, 2), (2, 1)])
def test_messages_that_waited_side_by_side_are_each_collected(desk, key, turn, order):
    mail = desk.tool("mail", approval=True, repeat="auto", key=key)
    for text in 1, 2:
        queue(desk, mail, "ann", text, turn=turn and "1")
    desk.proxy.work(), desk.proxy.work()
    sent = [text for _, _, text in desk.effects]
    with desk.proxy.run("chat", turn=turn):
        for text in order:
            assert mail("ann", text) == f"mail ann #{sent.index(text) + 1}"
    assert len(desk.effects) == 2


def test_a_tool_that_exits_holds_up_no_other(desk):
    refund = desk.tool(approval=True)
    queue(desk, refund, "A"), queue(desk, refund, "B")
    desk.script = [SystemExit(1)]
    assert (news(desk), states(desk)) == (["succeeded"], ["in_doubt"])


def test_the_asking_request_keeps_its_answer_after_an_undoing(desk):
    book = desk.tool("book", approval=True, undone_by="cancel")
    cancel = desk.tool("cancel", undone_by=book)
    queue(desk, book, "A", turn="1", scope="hotel")
    desk.proxy.work()
    with desk.proxy.run("chat", turn="2"):
        cancel("A")
    with desk.proxy.run("chat", turn="1"):
        assert book("A") == "book A #1"
    ask(desk, book, "A", turn="3")


@pytest.mark.parametrize("options", [{"repeat": "auto"}, {"key": None}])
def test_what_a_workers_tool_called_refuses_nothing(desk, options):
    mail, refund = desk.tool("mail", **options), desk.tool(approval=True)
    queue(desk, refund, "A", turn="1")
    desk.script = [lambda: mail("ann", 1)]
    with desk.proxy.run("chat", turn="1"):
        desk.proxy.work()
        assert mail("ann", 2) == "mail ann #3"


def test_a_runs_news_is_told_one_at_a_time(stored):
    refund, steps = stored.tool(approval=True), []
    for order in "ABC":
        queue(stored, refund, order)
    stored.proxy.work()

    def resume(finished):
        steps.append("in")
        time.sleep(0.05)
        steps.append("out")

    with stored.proxy.working(resume), stored.another().proxy.working(resume):
        until(lambda: len(steps) == 6)
    assert steps == ["in", "out"] * 3


def test_order_outlives_a_cancelled_item_and_binds_a_caller(desk):
    limit = desk.tool(approval=True, repeat="auto")
    items = [queue(desk, limit, "A", cents) for cents in (1, 2, 3)]
    desk.proxy.cancel(items[1], by="dana")
    desk.script = [NotSent()]
    desk.proxy.work()
    assert states(desk) == ["due", "behind"]
    with pytest.raises(Denied, match=items[0]):
        desk.call("chat", limit, "A", 3)
    desk.proxy.work(), desk.proxy.work()
    assert [cents for _, _, cents in desk.effects] == [1, 3]


def test_a_lapsed_item_holds_up_no_caller(desk, clock):
    limit = desk.tool(approval=True, repeat="auto")
    desk.proxy.approve(
        ask(desk, limit, "A", 1), by="dana", send=True, valid_for=timedelta(minutes=1)
    )
    queue(desk, limit, "A", 2)
    clock.advance(timedelta(minutes=2))
    assert desk.call("chat", limit, "A", 2) == "refund A #1"


@pytest.mark.parametrize("edit", [None, "restore", "fork"])
@pytest.mark.parametrize("choice", ["open", "lost", "lost and merged", "dropped", "won"])
def test_a_call_in_a_choices_losing_arm_is_withdrawn(desk, choice, edit):
    refund, voucher = desk.tool(approval=True), desk.tool("voucher")
    with desk.proxy.run("chat") as run:
        fork = run.fork_choice()
        with fork.left, pytest.raises(NeedsApproval) as need:
            refund("A")
        assert desk.proxy.approve(need.value.request_id, by="dana", send=True).queued
        if edit == "restore":
            fork.left.restore("start")
        elif edit == "fork":
            fork.left.fork_parallel()
        if "lost" in choice:
            with fork.right:
                voucher("A")
        if choice in ("lost and merged", "dropped", "won"):
            run.merge_select(fork, fork.left if choice == "won" else fork.right)
    is_wanted = choice in ("open", "won")
    assert news(desk) == ["succeeded" if is_wanted else "withdrawn"]
    assert (("refund", "A", 100) in desk.effects, states(desk)) == (is_wanted, [])


@pytest.mark.parametrize("is_async", [False, True])
def test_on_finished_is_outside_the_run_around_the_worker(desk, is_async):
    queue(desk, desk.tool(approval=True), "A")
    inside = []

    def resume(finished):
        inside.append(desk.proxy.current_run())

    with desk.proxy.run("office"):
        asyncio.run(desk.proxy.awork(resume)) if is_async else desk.proxy.work(resume)
        assert (inside, desk.proxy.current_run().id) == ([None], "office")


@pytest.mark.parametrize("is_approved", [False, True])
def test_the_host_hears_of_a_request_that_erasing_has_closed(desk, is_approved):
    request = ask(desk, desk.tool(approval=True), "A")
    if is_approved:
        desk.proxy.approve(request, by="dana")
    desk.command("erase", "chat", "--yes")
    assert (news(desk), news(desk)) == (["closed"], [])


def test_revoking_does_not_say_that_a_doubtful_call_was_made(desk):
    request = queue(desk, desk.tool(approval=True), "A")
    desk.script = [TimeoutError()]
    desk.proxy.work()
    with pytest.raises(Denied, match="in doubt"):
        desk.proxy.revoke(request, by="dana")
