"""The crash kit, at every point of three plans, of their `keep`, and of an undo."""

import pytest

from onceward import Held, Proxy
from onceward.testing import crash_test
from tests.testing.world import World

MODES = pytest.mark.parametrize("kill", [False, True], ids=["in process", "killed"])


def tools(proxy, world):
    def declare(name, **options):
        def body(thing: str, cents: int = 1) -> str:
            return world.do_tagged(f"{name} {thing} {cents}")

        def look_up(thing, cents=1):
            return world.look_up(f"{name} {thing} {cents}")

        return proxy.once(body, name=name, key="thing", reconcile=look_up, **options)

    return declare("hold", undo=declare("release")), declare("charge")


@MODES
def test_no_crash_changes_what_three_plans_come_to(tmp_path, kill):
    proxy, world = Proxy(tmp_path / "unused.db"), World(tmp_path / "world")
    hold, charge = tools(proxy, world)

    def program():
        with proxy.run("trip") as run:
            plans = run.plans(3, name="trip")
            for plan, seat in zip(plans, ["1A", "2B", "3C"], strict=True):
                with plan:
                    hold(seat)
                    plan.queue(charge, seat)
            with plans[1], pytest.raises(Held):
                hold("1A", 2)
            done = plans.keep(plans[1])
            assert (len(done.sent), len(done.undone), done.owed) == (2, 2, [])

    report = crash_test(program, world.effects, kill=kill, reset=world.clear)
    assert set(report.values()) == {"finished"}
    assert {"after-commit:owe_undoing#1", "after-body:hold.undo#2"} <= set(report)
    assert world.effects() == [
        *("hold 1A 1", "hold 2B 1", "hold 3C 1", "release 1A 1"),
        *("charge 2B 1", "hold 1A 2", "release 3C 1"),
    ]


@MODES
def test_no_crash_changes_what_an_undo_comes_to(tmp_path, kill):
    proxy, world = Proxy(tmp_path / "unused.db"), World(tmp_path / "world")
    hold, charge = tools(proxy, world)

    def program():
        with proxy.run("trip") as run:
            saved = run.checkpoint()
            hold("1A"), hold("2B")
            assert len(run.undo(since=saved).undone) == 2
            hold("1A", 2), charge("1A")

    report = crash_test(program, world.effects, kill=kill, reset=world.clear)
    assert set(report.values()) == {"finished"}
    assert len(world.effects()) == 6
