"""The crash kit, at every point from an approval to the news of its call."""

import pytest

from onceward import NeedsApproval, Proxy
from onceward.testing import crash_test
from tests.testing.world import World


@pytest.mark.parametrize("kill", [False, True], ids=["in process", "killed"])
def test_no_crash_repeats_or_loses_a_queued_call_or_its_news(tmp_path, kill):
    proxy, world = Proxy(tmp_path / "unused.db"), World(tmp_path / "world")

    @proxy.once(key="order", reconcile=lambda order: world.look_up(order), approval=True)
    def refund(order: str) -> str:
        return world.do_tagged(order)

    def tell(finished):
        if finished.status not in world.effects():
            world.do(finished.status)

    def service():
        if not world.effects() and not proxy.owed():
            with proxy.run("chat"), pytest.raises(NeedsApproval) as need:
                refund("A")
            proxy.approve(need.value.request_id, by="dana", send=True)
        proxy.work(tell)

    report = crash_test(service, world.effects, kill=kill, reset=world.clear)
    assert set(report.values()) == {"finished"}
    assert {"after-commit:owe#1", "after-body:refund#1", "before-commit:told#1"} <= set(report)
    assert world.effects() == ["A", "succeeded"]
