"""The life of a request for approval."""

from datetime import timedelta

import pytest

from onceward import Denied, NeedsApproval, NotSent
from tests.queue.kit import ask, news, queue

DAY = timedelta(days=1)


@pytest.mark.parametrize("send", [False, True])
def test_a_revoked_call_is_not_sent_and_asks_anew(stored, send):
    refund = stored.tool(approval=True)
    request = ask(stored, refund, "A")
    with pytest.raises(Denied, match="nobody has answered"):
        stored.proxy.revoke(request, by="lee")
    stored.proxy.approve(request, by="dana", send=send)
    stored.proxy.revoke(request, by="lee")
    assert news(stored) == ["revoked"]
    assert ask(stored, refund, "A") != request
    assert stored.effects == []
    with pytest.raises(Denied, match="lee has revoked"):
        stored.proxy.approve(request, by="dana", overrule=True)


def test_an_approval_can_be_revoked_until_its_call_may_have_left(desk):
    refund = desk.tool(approval=True)
    unsent, sent = queue(desk, refund, "A"), queue(desk, refund, "B")
    desk.script = [NotSent()]
    desk.proxy.work()
    desk.proxy.revoke(unsent, by="lee")
    with pytest.raises(Denied, match="the call has been made"):
        desk.proxy.revoke(sent, by="lee")
    assert sorted(news(desk)) == ["revoked", "succeeded"]
    ask(desk, refund, "A")
    assert desk.effects == [("refund", "B", 100)]


def test_a_rejection_of_a_shared_key_holds_in_its_scope_until_it_is_overruled(stored):
    refund = stored.tool(approval=True, shared=True)
    first = ask(stored, refund, "A", scope="shop")
    queue(stored, refund, "A", run="queued", scope="shop")
    stored.proxy.reject(first, by="dana", reason="not eligible")
    with pytest.raises(Denied, match=r"dana rejected it.*not eligible"):
        stored.call("later", refund, "A", scope="shop")
    assert sorted(news(stored)) == ["closed", "rejected"]
    assert stored.proxy.approvals() == stored.effects == []
    ask(stored, refund, "A", run="elsewhere", scope="another shop")
    with pytest.raises(Denied, match="overrule=True"):
        stored.proxy.approve(first, by="lee")
    stored.proxy.approve(first, by="lee", overrule=True, send=True)
    assert news(stored) == ["succeeded"]
    assert stored.call("later", refund, "A", scope="shop") == "refund A #1"


def test_a_worker_whose_tool_needs_no_approval_still_heeds_a_rejection(desk):
    desk.proxy.reject(ask(desk, desk.tool(approval=True), "A"), by="dana")
    older = desk.another()
    with pytest.raises(Denied, match="rejected"):
        older.call("chat", older.tool(), "A")


@pytest.mark.parametrize("run", ["chat", "another chat"])
def test_a_request_closes_when_another_call_uses_its_key(desk, run):
    refund = desk.tool(approval=lambda cents: cents > 50, shared=run != "chat")
    request = ask(desk, refund, "A", 900)
    desk.call(run, refund, "A", 9)
    assert desk.proxy.approvals() == desk.proxy.runs(state="unfinished") == []
    with pytest.raises(Denied, match="used its key"):
        desk.proxy.approve(request, by="dana")
    assert news(desk) == ["closed"]


def test_a_request_closes_after_thirty_days(desk, clock):
    refund = desk.tool(approval=True)
    request = ask(desk, refund, "A")
    clock.advance(29 * DAY)
    assert len(desk.proxy.approvals()) == 1
    clock.advance(DAY)
    assert desk.proxy.approvals() == []
    assert ask(desk, refund, "A") != request
    assert news(desk) == ["closed"]


@pytest.mark.parametrize("send", [False, True])
def test_an_approval_keeps_its_run_unfinished_until_it_lapses(desk, clock, send):
    desk.proxy.approve(ask(desk, desk.tool(approval=True), "A"), by="dana", send=send)
    assert [run.state for run in desk.proxy.runs()] == ["unfinished"]
    clock.advance(DAY)
    assert [run.state for run in desk.proxy.runs()] == ["finished"]
    assert desk.proxy.owed() == []
    assert (news(desk), news(desk), desk.effects) == (["lapsed"], [], [])


def test_a_call_that_its_run_has_gone_back_on_is_only_approved_unless_it_was_made_again(desk):
    refund = desk.tool(approval=True)
    dropped, repeated = ask(desk, refund, "A"), ask(desk, refund, "B")
    with desk.proxy.run("chat") as run:
        run.restore("start")
    assert ask(desk, refund, "B") == repeated
    answer = desk.proxy.approve(dropped, by="dana", send=True)
    assert not answer.queued and "gone back" in answer.note
    assert desk.proxy.approve(repeated, by="dana", send=True).queued
    desk.proxy.work()
    assert desk.effects == [("refund", "B", 100)]
    assert desk.call("chat", refund, "A") == "refund A #2"


def test_a_reworded_call_is_shown_the_approved_one(desk):
    refund = desk.tool(approval=True)
    desk.proxy.approve(ask(desk, refund, "A", 700), by="dana")
    with pytest.raises(NeedsApproval, match=r"is approved: refund\(cents=700"):
        desk.call("chat", refund, "A", 701)
    with pytest.raises(NeedsApproval) as other_key:
        desk.call("chat", refund, "B", 701)
    assert "cents=700" not in str(other_key.value)
