"""A queued call that others have overtaken is never sent, whenever a worker looks."""

from datetime import timedelta

import pytest

from onceward import InDoubt, NeedsApproval
from onceward.testing import movable_clock
from tests.queue.kit import ask, news, queue, states

HOUR = timedelta(hours=1)


@pytest.mark.parametrize("run", ["chat", "another chat"])
@pytest.mark.parametrize("freed_by", ["release", "time"])
def test_freeing_a_used_key_revives_no_request(desk, run, freed_by):
    refund = desk.tool(approval=lambda cents: cents > 50, shared=run != "chat", within=HOUR)
    with movable_clock() as clock:
        first = queue(desk, refund, "A", 900)
        desk.call(run, refund, "A", 9)
        if freed_by == "time":
            clock.advance(2 * HOUR)
        else:
            with desk.proxy.run(run) as opened:
                opened.release(opened.actions()[0], reason="bounced")
        assert states(desk) == []
        assert queue(desk, refund, "A", 900) != first
        assert sorted(news(desk)) == ["closed", "succeeded"]
    assert desk.effects == [("refund", "A", 9), ("refund", "A", 900)]


@pytest.mark.parametrize("ended_by", ["overrule", "time"])
def test_the_end_of_a_rejection_revives_no_request(desk, ended_by):
    refund = desk.tool(approval=True, shared=True)
    with movable_clock() as clock:
        rejected, queued = ask(desk, refund, "A", run="other"), ask(desk, refund, "A")
        desk.proxy.approve(queued, by="dana", send=True, valid_for=100 * HOUR)
        desk.proxy.reject(rejected, by="lee")
        if ended_by == "time":
            clock.advance(25 * HOUR)
        else:
            desk.proxy.approve(rejected, by="lee", overrule=True)
        assert states(desk) == []
        assert ask(desk, refund, "A") != queued
        assert "closed" in news(desk)
    assert desk.effects == []


def setter(desk):
    return desk.tool(repeat="auto", approval=lambda cents: cents > 50)


def test_a_queued_setting_waits_for_a_newer_one_that_is_running(desk):
    limit, other, seen = setter(desk), desk.another(), []
    setter(other)
    queue(desk, limit, "A", 900)

    def look():
        other.proxy.work()
        seen.extend(states(other))

    desk.script = [look]
    desk.call("chat", limit, "A", 9)
    assert seen == ["behind"]
    assert news(desk) == ["closed"]
    assert desk.effects == [("refund", "A", 9)]


def test_a_queued_setting_waits_for_a_newer_one_in_doubt(desk):
    limit = setter(desk)
    queue(desk, limit, "A", 900, turn="1")
    desk.script = [TimeoutError()]
    with desk.proxy.run("chat", turn="2"), pytest.raises((TimeoutError, InDoubt)):
        limit("A", 9)
    assert (news(desk), states(desk), desk.effects) == ([], ["behind"], [])


def test_setting_the_earlier_value_again_closes_a_queued_setting(desk):
    limit = setter(desk)
    with desk.proxy.run("chat"):
        limit("A", 9)
        with pytest.raises(NeedsApproval) as need:
            limit("A", 900)
        desk.proxy.approve(need.value.request_id, by="dana", send=True)
        assert limit("A", 9) == limit("A", 9) == "refund A #2"
    assert news(desk) == ["closed"]
    assert desk.effects == [("refund", "A", 9)] * 2


def test_a_request_that_comes_again_closes_no_later_setting(desk):
    limit = setter(desk)
    for delivery in range(2):
        with desk.proxy.run("chat", turn="1"):
            assert limit("A", 9) == limit("A", 9) == "refund A #1"
        if not delivery:
            queue(desk, limit, "A", 900, turn="2")
    assert news(desk) == ["succeeded"]
