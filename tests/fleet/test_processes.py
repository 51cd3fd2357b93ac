"""Several processes on one store and one run, through the public API."""

import asyncio
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from onceward import Denied, InDoubt, NotSent, Proxy, at_most, idempotency_key
from tests.store.journals import eventually
from tests.store.processes import FORK, Child, in_child, together


@pytest.fixture
def proxy(store_location):
    with Proxy(store_location) as proxy:
        yield proxy


def call(proxy, tool, *arguments):
    with proxy.run("order") as run:
        return run.call(tool, *arguments)


def test_an_extension_in_one_process_is_seen_by_the_next_call_in_another(proxy, world):
    pay = proxy.tool(world.do, name="pay", key="name")

    def extend():
        with proxy.run("order") as run:
            run.extend(policy=at_most(2, "pay"))

    with proxy.run("order", policy=at_most(1, "pay")):
        pay("a")
        with pytest.raises(Denied):
            pay("b")
        in_child(extend)
        pay("b")
    assert world.effects() == ["a", "b"]


def test_a_restore_in_one_process_closes_the_handle_of_another(proxy, world):
    pay = proxy.tool(world.do, name="pay", key="name")

    def restore():
        with proxy.run("order") as run:
            run.restore("start")

    with proxy.run("order"):
        pay("a")
        in_child(restore)
        with pytest.raises(Denied):
            pay("b")
        assert pay("a") == "a"
    assert world.effects() == ["a"]
    assert call(proxy, pay, "b").value == "b"


def test_processes_that_call_one_action_share_one_execution(proxy, world):
    @proxy.tool
    def pay() -> int:
        world.do("pay")
        time.sleep(0.1)
        return os.getpid()

    outcomes = together(3, lambda _: (os.getpid(), call(proxy, pay)))
    (sender,) = [pid for pid, outcome in outcomes if not outcome.replayed]
    assert [outcome.value for _, outcome in outcomes] == [sender] * 3
    assert world.effects() == ["pay"]


def test_processes_cannot_race_past_a_policy(proxy, world):
    pay = proxy.tool(world.do, name="pay", key="name")

    def attempt(n):
        with proxy.run("order", policy=at_most(1, "pay")):
            try:
                return pay(f"supplier{n}")
            except Denied:
                return None

    (paid,) = filter(None, together(4, attempt))
    assert world.effects() == [paid]


class Withdrawal:
    """A tool that has its effect, and stays in its body until it is let go."""

    def __init__(self, proxy, world, **options):
        self._inside, self._free = FORK.Semaphore(0), FORK.Semaphore(0)

        def withdraw(account: str) -> str:
            world.do(account, idempotency_key())
            self._inside.release()
            self._free.acquire(timeout=30)
            return "receipt"

        self.tool = proxy.tool(withdraw, **options)
        self._proxy = proxy

    def call(self):
        return call(self._proxy, self.tool, "X")

    def in_another_process(self):
        child = Child(self.call)
        assert self._inside.acquire(timeout=30)
        return child

    def let_go(self):
        self._free.release()


@pytest.mark.parametrize("options", [{}, {"idempotent": True}], ids=["plain", "idempotent"])
def test_a_slow_sender_is_waited_for_and_cannot_be_resolved(proxy, world, options):
    withdrawal = Withdrawal(proxy, world, **options)
    with withdrawal.in_another_process() as sender, ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(withdrawal.call)
        with proxy.run("order") as run:
            (action,) = run.actions()
            assert action.status == "running"
            for outcome in NotSent(), "guess":
                with pytest.raises(Denied, match="still running"):
                    run.resolve(action, outcome)
        assert proxy.recover() == []
        with pytest.raises(TimeoutError):
            waiting.result(0.1)
        withdrawal.let_go()
        assert (waiting.result().value, waiting.result().replayed) == ("receipt", True)
        assert sender.result().value == "receipt"
    assert world.effects() == ["X"]


def test_a_stopped_sender_is_slow_however_long_the_wait(proxy, world):
    withdrawal = Withdrawal(proxy, world, idempotent=True, wait=0.05)
    with withdrawal.in_another_process() as sender:
        os.kill(sender.process.pid, signal.SIGSTOP)
        with pytest.raises(InDoubt, match="still running"):
            withdrawal.call()
        os.kill(sender.process.pid, signal.SIGCONT)
        withdrawal.let_go()
        assert sender.result().value == withdrawal.call().value == "receipt"
    assert world.effects() == ["X"]


@pytest.mark.parametrize("idempotent", [False, timedelta(hours=12)], ids=["plain", "12 hours"])
def test_a_killed_sender_leaves_a_doubt_that_a_day_does_not_clear(
    proxy, world, monkeypatch, idempotent
):
    withdrawal = Withdrawal(proxy, world, idempotent=idempotent)
    with withdrawal.in_another_process():
        pass
    now = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: now() + 24 * 3600 * 10**9)
    with pytest.raises(InDoubt, match="may or may not") as doubt:
        withdrawal.call()
    assert [each.action for each in proxy.recover()] == [doubt.value.action]
    with proxy.run("order") as run:
        run.resolve(doubt.value.action, "found by hand")
    assert withdrawal.call().value == "found by hand"
    assert world.effects() == ["X"]


def test_a_waiting_call_notices_its_senders_death(proxy, world):
    withdrawal = Withdrawal(proxy, world)
    with ThreadPoolExecutor(1) as pool:
        with withdrawal.in_another_process():
            waiting = pool.submit(withdrawal.call)
            with pytest.raises(TimeoutError):
                waiting.result(0.1)
        with pytest.raises(InDoubt, match="may or may not"):
            waiting.result(30)
    assert world.effects() == ["X"]


def test_a_child_does_not_keep_its_dead_parent_alive(proxy):
    inside, free = FORK.Semaphore(0), FORK.Semaphore(0)

    @proxy.tool(wait=0)
    def fork_and_die() -> None:
        if os.fork() == 0:
            inside.release()
            free.acquire(timeout=30)
            os._exit(0)
        os.kill(os.getpid(), signal.SIGKILL)

    with Child(call, proxy, fork_and_die):
        try:
            assert inside.acquire(timeout=30)
            eventually(proxy.recover)
        finally:
            free.release()


def test_children_forked_outside_a_run_work_beside_their_parent(proxy, world):
    pay = proxy.tool(world.do, name="pay", key="name")
    call(proxy, pay, "before")

    def child(n):
        with proxy:
            return call(proxy, pay, "before").replayed, call(proxy, pay, f"child{n}").replayed

    assert together(2, child) == [(True, False)] * 2
    assert call(proxy, pay, "child1").replayed
    call(proxy, pay, "after")
    assert sorted(world.effects()) == ["after", "before", "child0", "child1"]


def test_a_child_forked_inside_a_run_goes_on_in_it(proxy, world):
    @proxy.tool(key="name")
    async def comment(name: str) -> str:
        return world.do(name)

    async def child(run):
        await run.checkpoint("in the child")
        return await comment("before"), await comment("both")

    with proxy.run("order") as run:
        asyncio.run(comment("before"))
        with Child(lambda: asyncio.run(child(run.as_async()))) as forked:
            assert asyncio.run(comment("both")) == "both"
            assert forked.result() == ("before", "both")
        run.restore("in the child")
        asyncio.run(comment("after"))
    assert world.effects() == ["before", "both", "after"]


def test_a_child_forked_during_a_call_waits_for_its_parent(proxy, world):
    withdrawal = Withdrawal(proxy, world, idempotent=True)
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(withdrawal.call)
        eventually(world.effects)
        with Child(withdrawal.call) as child:
            time.sleep(0.1)
            withdrawal.let_go()
            assert (child.result().value, sending.result().value) == ("receipt", "receipt")
    assert world.effects() == ["X"]
