"""The in-process crash that the kit and the scenario player share."""

import pytest

from onceward import InDoubt, Proxy
from onceward.runtime.crashing import Crash, CrashAt, restart

POINTS = ["before-commit:new", "before-body:a", "before-body:b:c", "before-body:a"]


@pytest.mark.parametrize(
    ("target", "crashed"),
    [
        (None, None),
        (1, "before-commit:new#1"),
        (4, "before-body:a#2"),
        (5, None),
        ("before-body", "before-body:a#1"),
        ("before-body#2", "before-body:b:c#1"),
        ("before-body:b:c", "before-body:b:c#1"),
        ("before-body:b", None),
        ("before-body:a#2", "before-body:a#2"),
    ],
)
def test_the_hook_raises_from_its_target_on(target, crashed):
    hook, raised = CrashAt(target), []
    for point in POINTS:
        try:
            hook(point)
        except Crash as crash:
            raised.append(crash.point)
    assert hook.crashed == crashed
    assert raised == ([crashed] * (len(POINTS) + 1 - len(hook.points)) if crashed else [])


@pytest.mark.parametrize("target", [0, -1, ""])
def test_a_target_that_can_name_nothing_is_refused(target):
    with pytest.raises(ValueError, match="names no crash point"):
        CrashAt(target)


def test_a_restart_loses_the_outcome_and_releases_the_sender(tmp_path):
    sent = []
    with Proxy(tmp_path / "store.db") as proxy:
        pay = proxy.tool(lambda: sent.append("pay"), name="pay", wait=0)
        restart(proxy._site, CrashAt("after-body"))
        with pytest.raises(Crash), proxy.run("order"):
            pay()
        restart(proxy._site)
        with proxy.run("order") as run:
            with pytest.raises(InDoubt):
                pay()
            assert [entry.kind for entry in run.history()] == ["start", "new"]
            run.resolve(run.actions()[0], None)
    assert sent == ["pay"]
