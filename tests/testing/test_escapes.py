"""Nothing of an agent gets past an in-process crash."""

import asyncio
import contextlib
import contextvars
import functools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from onceward import Proxy
from onceward.runtime.crashing import Crash
from onceward.testing import CrashTestFailed, crash_test, life

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["a", "b", "c"]


def swallowing(proxy, send):
    with contextlib.suppress(BaseException), proxy.run("order"):
        for name in NAMES:
            with contextlib.suppress(BaseException):
                send(name)


def retrying_for_ever(proxy, send):
    for name in NAMES:
        while True:
            with contextlib.suppress(BaseException), proxy.run("order"):
                send(name)
                break


async def gathering(proxy, send):
    async with proxy.run("order") as run:
        await asyncio.gather(*(run.call(send, name) for name in NAMES), return_exceptions=True)


async def waiting_on_its_tasks(proxy, send):
    done = asyncio.Queue()

    async def work(name):
        done.put_nowait(await asyncio.to_thread(send, name))

    async with proxy.run("order"):
        tasks = [asyncio.create_task(work(name)) for name in NAMES]
        for _ in tasks:
            await done.get()


def in_own_run(proxy, send, name):
    with proxy.run("order"):
        send(name)


def leaving_threads(proxy, send):
    for name in NAMES:
        threading.Thread(target=in_own_run, args=(proxy, send, name)).start()


@functools.cache
def pool_of(proxy):
    return ThreadPoolExecutor(2)


def sharing_a_pool(proxy, send):
    for job in [pool_of(proxy).submit(in_own_run, proxy, send, name) for name in NAMES]:
        job.result()


STYLES = [
    swallowing,
    retrying_for_ever,
    gathering,
    waiting_on_its_tasks,
    leaving_threads,
    sharing_a_pool,
]


@pytest.fixture
def proxy(tmp_path, monkeypatch):
    monkeypatch.setattr(life, "MAX_REFUSALS", 50)
    yield Proxy(tmp_path / "real.db")
    assert not list(tmp_path.glob("real.db*"))


def slowly(body):
    def send(name: str) -> str:
        time.sleep(0.002)
        return body(name)

    return send


@pytest.mark.parametrize("style", STYLES)
def test_a_sound_agent_passes(proxy, world, style):
    send = proxy.tool(slowly(world.do_once), key="name", idempotent=True)
    report = crash_test(lambda: style(proxy, send), world.effects, reset=world.clear)
    assert set(report.values()) == {"finished"}
    assert {f"after-body:send#{n}" for n in (1, 2, 3)} <= set(report)


@pytest.mark.parametrize("style", STYLES)
def test_a_repeat_is_caught(proxy, world, style, kill):
    send = proxy.tool(slowly(world.do_tagged), key="name", idempotent=True)
    with pytest.raises(CrashTestFailed, match="repeated"):
        crash_test(lambda: style(proxy, send), world.effects, kill=kill, at="after-body")


@pytest.mark.parametrize("style", STYLES)
def test_no_tool_starts_after_the_crash(proxy, style):
    lives, started = [], []
    send = proxy.tool(lambda name: started.append(len(lives)), name="send", key="name")

    def agent():
        lives.append(None)
        return style(proxy, send)

    crash_test(agent, lambda: len(started), at="before-commit:new")
    assert started == [1, 1, 1, 3, 3, 3]


def test_a_slow_tool_is_waited_for_before_the_restart(proxy, world, monkeypatch):
    monkeypatch.setattr(life, "LINGER_SECONDS", 0.01)
    inside = threading.Semaphore(0)

    def slow(name):
        inside.release()
        time.sleep(0.1)
        world.do_tagged(name)

    def look_up(name):
        inside.release()
        world.look_up(name)

    send = proxy.tool(slow, reconcile=look_up)
    other = proxy.tool(world.do)

    def agent():
        thread = threading.Thread(target=in_own_run, args=(proxy, send, "slow"))
        thread.start()
        assert inside.acquire(timeout=30)
        in_own_run(proxy, other, "other")
        thread.join()

    crash_test(agent, world.effects, at="before-commit:new#2", reset=world.clear)
    assert sorted(world.effects()) == ["other", "slow"]


@pytest.mark.parametrize("context", [False, True])
def test_a_thread_that_outlives_the_test_cannot_reach_the_real_store(
    proxy, world, monkeypatch, context
):
    monkeypatch.setattr(life, "LINGER_SECONDS", 0.01)
    send = proxy.tool(world.do)
    wake, sleepers, met = threading.Event(), [], []

    def late():
        wake.wait()
        try:
            in_own_run(proxy, send, "late")
        except Crash as crash:
            met.append(crash)

    def agent():
        run = contextvars.copy_context().run if context else lambda work: work()
        sleepers.append(threading.Thread(target=run, args=(late,)))
        sleepers[-1].start()
        in_own_run(proxy, send, "pay")

    crash_test(agent, world.effects, at="after-body")
    wake.set()
    for sleeper in sleepers:
        sleeper.join()
    assert (len(met), world.effects()) == (3, ["pay", "pay"])
