"""What a crash test passes, and what it catches, in both modes."""

import asyncio
import os
import threading
import uuid
from collections import Counter
from datetime import timedelta

import pytest

from onceward import InDoubt, NotSent, Proxy
from onceward.testing import CrashTestFailed, crash_test

ONE_CALL = [
    "before-commit:start#1",
    "inside-update:start#1",
    "after-commit:start#1",
    "before-commit:new#1",
    "after-commit:new#1",
    "before-body:pay#1",
    "after-body:pay#1",
    "before-commit:settle#1",
    "after-commit:settle#1",
    "before-exit#1",
]


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "real.db") as proxy:
        yield proxy
    assert not list(tmp_path.glob("real.db*"))


def paying(proxy, body, **options):
    pay = proxy.tool(body, name="pay", **options)

    def agent():
        with proxy.run("order"):
            pay("pay")

    return agent


def failure_of(*args, **options):
    with pytest.raises(CrashTestFailed) as failure:
        crash_test(*args, **options)
    return failure.value


def test_a_plain_tool_is_in_doubt_between_its_two_commits(proxy, world, kill):
    report = crash_test(paying(proxy, world.do), world.effects, kill=kill)
    assert list(report) == ONE_CALL
    assert [point for point in report if report[point] == "in doubt"] == ONE_CALL[4:8]


@pytest.mark.parametrize("kind", ["idempotent", "reconcile"])
def test_a_tool_that_can_recover_always_finishes(proxy, world, kill, kind):
    if kind == "idempotent":
        agent = paying(proxy, world.do_once, idempotent=True)
    else:
        agent = paying(proxy, world.do_tagged, reconcile=world.look_up)
    assert crash_test(agent, world.effects, kill=kill) == dict.fromkeys(ONE_CALL, "finished")
    assert len(world.effects()) == 1 + len(ONE_CALL)


def test_an_expired_key_may_stay_in_doubt(proxy, world):
    agent = paying(proxy, world.do_once, idempotent=timedelta(0))
    assert crash_test(agent, world.effects)["after-body:pay#1"] == "in doubt"


def test_a_tool_wrongly_declared_idempotent_is_caught_and_replayed(proxy, world, kill):
    agent = paying(proxy, world.do, idempotent=True)
    failure = failure_of(agent, world.effects, kill=kill)
    assert failure.point == "after-body:pay#1"
    assert "the count of 'pay' is 2, against 1" in str(failure)
    assert str(failure).endswith("\nReplay: crash_test(..., at='after-body:pay#1')")
    world.clear()
    assert str(failure_of(agent, world.effects, kill=kill, at=failure.point)) == str(failure)
    assert len(world.effects()) == 3


@pytest.mark.parametrize(("place", "point"), [("first", ONE_CALL[0]), ("last", ONE_CALL[-1])])
def test_an_effect_outside_the_proxy_is_caught(proxy, world, kill, place, point):
    pay = paying(proxy, world.do)

    def agent():
        for step in (lambda: world.do("email"), pay)[:: 1 if place == "first" else -1]:
            step()

    failure = failure_of(agent, world.effects, kill=kill)
    assert failure.point == point
    assert "repeated: the count of 'email' is 2" in str(failure)


def never_sent(name):
    raise NotSent


@pytest.mark.parametrize(
    ("reconcile", "point", "fault"),
    [
        (never_sent, "after-body:pay#1", "was repeated"),
        (lambda name: name, "after-commit:new#1", "was lost"),
        (lambda name: 1 / 0, "after-commit:new#1", "(?s)pay is left in doubt.*ZeroDivisionError"),
    ],
)
def test_a_wrong_reconcile_is_caught(proxy, world, kill, reconcile, point, fault):
    agent = paying(proxy, world.do, reconcile=reconcile)
    with pytest.raises(CrashTestFailed, match=fault) as failure:
        crash_test(agent, world.effects, kill=kill)
    assert failure.value.point == point


def test_a_run_id_that_changes_with_a_restart_is_caught(proxy, world):
    pay = proxy.tool(world.do)

    def agent():
        with proxy.run(uuid.uuid4().hex):
            pay("pay")

    assert failure_of(agent, world.effects).point == "after-body:do#1"


def test_an_agent_that_notes_its_progress_too_early_loses_an_effect(proxy, world, kill, tmp_path):
    pay, note = paying(proxy, world.do), tmp_path / "paid"

    def agent():
        if not note.exists():
            note.touch()
            pay()

    failure = failure_of(
        agent, world.effects, kill=kill, reset=lambda: note.unlink(missing_ok=True)
    )
    assert (failure.point, "was lost" in str(failure)) == (ONE_CALL[0], True)


def test_a_doubt_may_be_wrapped_or_lead_to_an_alert_but_not_be_hidden_by_another_error(
    proxy, world
):
    pay, alert = paying(proxy, world.do), proxy.tool(world.do, name="alert")

    def agent(wrap):
        try:
            return pay()
        except InDoubt as doubt:
            with proxy.run("order"):
                alert("alert")
            if wrap:
                raise ExceptionGroup("steps failed", [doubt]) from None
        raise KeyError("receipt")

    assert crash_test(lambda: agent(True), world.effects)["after-body:pay#1"] == "in doubt"
    assert "KeyError: 'receipt'" in str(failure_of(lambda: agent(False), world.effects))


async def test_edits_nested_tools_and_a_proxy_built_by_the_agent(world, tmp_path):
    async def agent():
        async with Proxy(tmp_path / "missing" / "real.db") as proxy:
            pay = proxy.tool(world.do_once, name="pay", idempotent=True)

            @proxy.tool(idempotent=True)
            async def order() -> str:
                return pay("pay")

            async with proxy.run("order") as run:
                await order()
                await run.restore("start")
                await order()

    killed = crash_test(agent, world.effects, kill=True, at="inside-update#2")
    report = crash_test(agent, world.effects)
    assert set(report.values()) == {"finished"}
    assert killed.items() < report.items()
    assert {"before-body:pay#1", "after-commit:settle#2"} <= set(report)
    assert sum(point.startswith("inside-update") for point in report) == 2


def test_a_store_in_use_is_neither_read_nor_changed(world, kill, tmp_path):
    with Proxy(tmp_path / "used.db") as used, Proxy(tmp_path / "other.db") as other:
        first, second = paying(used, world.do), paying(other, world.do)
        first()
        with used.run("order") as run:
            history = run.history()
            crash_test(lambda: (first(), second()), world.effects, kill=kill, at="before-exit")
            assert run.history() == history
        assert len(world.effects()) == 1 + 2 + 2
        first()
        assert len(world.effects()) == 5
    assert not list(tmp_path.glob("other.db*"))


def test_a_kill_runs_no_handler(proxy, world, tmp_path):
    pay, handled = paying(proxy, world.do_once, idempotent=True), tmp_path / "handled"

    def agent():
        try:
            pay()
        finally:
            with handled.open("a") as file:
                file.write(f"{os.getpid()}\n")

    crash_test(agent, world.effects, kill=True, at="after-body")
    processes = handled.read_text().split()
    assert len(processes) == len(set(processes) - {str(os.getpid())}) == 2


@pytest.mark.parametrize(
    "count",
    [
        lambda sent: sent,
        lambda sent: lambda: len(sent),
        lambda sent: lambda: Counter(sent),
        lambda sent: lambda: ({"to": [each]} for each in sent),
    ],
)
def test_each_way_to_count(proxy, count):
    sent = []
    agent = paying(proxy, lambda name: sent.append(name), idempotent=True)
    assert failure_of(agent, count(sent)).point == "after-body:pay#1"


@pytest.mark.parametrize(
    "effects", [3, None, lambda: "pay\n", set, lambda: {"id": "pay"}, lambda: asyncio.sleep(0)]
)
def test_what_cannot_show_a_repeat_is_refused(effects):
    with pytest.raises(TypeError, match="effects takes"):
        crash_test(lambda: None, effects)


def test_a_sweep_that_checks_nothing_fails(proxy, world, kill):
    agent = paying(proxy, world.do)
    assert "no crash point" in str(failure_of(lambda: world.do("x"), world.effects, kill=kill))
    assert "no effect" in str(failure_of(agent, [], kill=kill))
    missed = str(failure_of(agent, world.effects, kill=kill, at="after-body:ship"))
    assert "never reached after-body:ship; it passes before-commit:start#1" in missed
    assert "ZeroDivisionError" in str(failure_of(lambda: 1 / 0, world.effects, kill=kill))
    assert "generator" in str(failure_of(lambda: (yield), world.effects, kill=kill))


def test_effects_counted_in_memory_are_explained_with_kills(proxy):
    sent = []
    agent = paying(proxy, lambda name: sent.append(name))
    assert "count in a file or a server" in str(failure_of(agent, sent, kill=True))


def test_effects_that_differ_between_runs_or_vanish_are_explained(proxy, world):
    sent = []
    agent = paying(proxy, lambda name: sent.append(uuid.uuid4()))
    assert "ids or times" in str(failure_of(agent, sent))
    assert "vanished" in str(failure_of(lambda: (sent.clear(), agent()), sent))


def test_an_agent_that_hangs_or_dies_is_reported(world, kill):
    released = threading.Event()

    def stuck_here():
        released.wait()

    assert "stuck_here" in str(failure_of(stuck_here, world.effects, kill=kill, timeout=0.1))
    released.set()
    if kill:
        assert "code 7" in str(failure_of(lambda: os._exit(7), world.effects, kill=True))


def test_misuse_is_refused(world):
    with pytest.raises(TypeError, match="without calling it"):
        crash_test(None, world.effects)
    with pytest.raises(TypeError, match="reset takes"):
        crash_test(print, world.effects, reset=lambda: asyncio.sleep(0))
    with pytest.raises(ValueError, match="timeout"):
        crash_test(print, world.effects, timeout=0)
    assert "another crash test" in str(failure_of(lambda: crash_test(print, []), world.effects))


@pytest.mark.parametrize("kill", [False, True])
def test_a_restart_waits_out_lands_within(proxy, world, kill):
    hour = timedelta(hours=1)
    agent = paying(proxy, world.do_tagged, reconcile=world.look_up, lands_within=hour)
    report = crash_test(agent, world.effects, kill=kill, at="before-body")
    assert report == {"before-body:pay#1": "finished"}
