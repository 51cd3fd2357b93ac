"""The crash kit, at every point of an agent that shares a key, has a budget and is approved."""

import contextlib
from datetime import timedelta

import pytest

from onceward import Denied, NeedsApproval, Proxy, budget
from onceward.testing import crash_test
from tests.testing.world import World


@pytest.mark.parametrize("kill", [False, True], ids=["in process", "killed"])
def test_no_crash_repeats_or_loses_an_effect(tmp_path, kill):
    proxy, world = Proxy(tmp_path / "unused.db"), World(tmp_path / "world")

    @proxy.tool(key="order", shared=True, idempotent=True, approval=lambda cents: cents > 50)
    def refund(order: str, cents: int) -> str:
        return world.do_once(order)

    policy = budget(100, "cents", refund, within=timedelta(days=1), shared=True)

    def agent():
        for chat, order, cents in ("1", "A", 30), ("2", "A", 30), ("2", "B", 70), ("3", "C", 1):
            with proxy.run(chat, policy=policy), contextlib.suppress(Denied):
                try:
                    refund(order, cents)
                except NeedsApproval as need:
                    proxy.approve(need.request_id, by="dana")
                    refund(order, cents)

    report = crash_test(agent, world.effects, kill=kill)
    assert set(report.values()) == {"finished"}
    assert {"before-commit:ask#1", "after-commit:approve#1"} <= set(report)
    assert set(world.effects()) == {"A", "B"}
