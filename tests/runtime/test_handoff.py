"""An attempt that outlives the proxy that recorded it."""

import os
import socket

import pytest

from onceward import Denied, NotSent, Proxy
from onceward.turns import Awareness


def declare(proxy):
    @proxy.when_meant(key="to")
    def say(to: str, text: str) -> str:
        raise AssertionError("the body is never run")

    return say


def start(location, call, text="Hello."):
    with Proxy(location) as proxy, proxy.run("chat") as run:
        arguments = {"to": "ana", "text": text}
        return run.handoff(call).start(
            declare(proxy), arguments, process=os.getpid(), knows=Awareness()
        )


def report(location, call, action, outcome):
    with Proxy(location) as proxy, proxy.run("chat") as run:
        run.handoff(call).report(action, outcome)
        return run.actions()[0].status


def test_it_runs_until_its_own_call_is_reported_on(store_location):
    action = start(store_location, "first").action
    assert report(store_location, "another", action, "sent") == "running"
    with Proxy(store_location) as proxy, proxy.run("chat") as run:
        assert proxy.recover() == []
        with pytest.raises(Denied, match="still running"):
            run.resolve(action, NotSent())
    assert report(store_location, "first", action, NotSent()) == "unsent"
    assert start(store_location, "second").action == action
    assert report(store_location, "first", action, "sent") == "running"
    assert report(store_location, "second", action, TimeoutError("no reply")) == "in_doubt"
    assert report(store_location, "second", action, NotSent()) == "in_doubt"
    assert report(store_location, "second", action, "sent") == "succeeded"
    clearance = start(store_location, "third")
    assert (clearance.repeat, clearance.earlier[0].result) == ("doubled", "sent")


def test_another_machine_cannot_tell_that_it_is_running(tmp_path, monkeypatch):
    start(tmp_path / "store.db", "first")
    monkeypatch.setattr(socket, "gethostname", lambda: "another")
    assert start(tmp_path / "store.db", "second", "Hi.").repeat == "unproven"


def test_a_tool_that_would_be_resent_cannot_be_handed_off(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy, proxy.run("chat") as run:
        pay = proxy.once(key="order", name="pay", idempotent=True)(lambda order: None)
        with pytest.raises(ValueError, match="cannot be handed off"):
            run.handoff("first").start(pay, {"order": 1}, process=os.getpid(), knows=None)
        assert run.actions() == []
