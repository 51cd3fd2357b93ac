"""A worker killed beside its effect is made good with nobody's help, on every store."""

import contextlib
import os
import signal
import time
from datetime import timedelta

import pytest

from onceward import InDoubt, Proxy
from tests.store.journals import eventually
from tests.store.processes import Child, in_child

LANDS_WITHIN = timedelta(seconds=0.7)


@pytest.mark.parametrize("through", ["a retry", "recover"])
@pytest.mark.parametrize("killed", ["before", "after"])
def test_a_killed_worker_is_made_good_once_its_request_can_no_longer_land(
    store_location, world, killed, through
):
    def worker(dies):
        proxy = Proxy(store_location)

        @proxy.tool(key="name", reconcile=world.look_up, lands_within=LANDS_WITHIN)
        def pay(name: str) -> str:
            if not dies or killed == "after":
                world.do_tagged(name)
            if dies:
                os.kill(os.getpid(), signal.SIGKILL)
            return name

        with proxy, proxy.run("order") as run:
            if dies or through == "a retry":
                with contextlib.suppress(InDoubt):
                    pay("42")
            else:
                proxy.recover()
            return [action.status for action in run.actions()]

    started = time.monotonic()
    with Child(worker, True) as first:
        first.process.join(30)
        assert first.process.exitcode == -signal.SIGKILL
    assert world.effects() == (["42"] if killed == "after" else [])

    # Each try is a new process. Those that come too early must not put the resend off.
    eventually(lambda: in_child(worker, False) == ["succeeded"])
    assert world.effects() == ["42"]
    if killed == "before" and "://" in store_location:
        assert time.monotonic() - started >= LANDS_WITHIN.total_seconds()
