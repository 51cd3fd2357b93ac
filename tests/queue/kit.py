"""Steps that most tests of the queue begin with."""

import time

import pytest

from onceward import NeedsApproval


def ask(desk, tool, *args, run="chat", turn=None, **options):
    """Make a call that needs approval, and give its request's id."""
    with desk.proxy.run(run, turn=turn, **options), pytest.raises(NeedsApproval) as need:
        tool(*args)
    return need.value.request_id


def queue(desk, tool, *args, **options):
    request = ask(desk, tool, *args, **options)
    assert desk.proxy.approve(request, by="dana", send=True).queued
    return request


def news(desk):
    """Work once, and give how each item that the host has not heard of ended."""
    heard = []
    desk.proxy.work(heard.append)
    return [each.status for each in heard]


def states(desk):
    return [each.state for each in desk.proxy.owed()]


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
