"""A queued call that others have overtaken is never sent, whenever a worker looks."""

from datetime import timedelta

import pytest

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
