"""A call that goes on in the background is followed to its end, in a subtask too."""

import json
import os
import subprocess
import sys

import pytest

from onceward.adapters.hooks import governing
from tests.hooks.stand_ins import Claude
from tests.hooks.test_table import COMMENT, SEND, URL, statuses

pytestmark = pytest.mark.parametrize("subtask", [None, "helper"])


def moved(agent, subtask, what=COMMENT, **arguments):
    agent.subtask = subtask
    call, _ = agent.begin(what, **arguments)
    agent.background(call)
    for _ in range(2):
        assert "still running" in agent.run(what, **arguments)
        agent.run("gh issue view 7")
    return call


def test_no_check_lifts_it_until_it_has_failed(agent, subtask):
    agent.complete(moved(agent, subtask), status=1)
    assert not agent.run(COMMENT)


def test_its_success_is_recorded(agent, store, subtask):
    agent.complete(moved(agent, subtask), URL)
    agent.subtask = None
    agent.hook("Stop")
    assert statuses(agent, store) == ["succeeded"]
    assert f"succeeded: {URL}" in agent.run(COMMENT)


def test_a_command_that_was_stopped_has_ended(subtask):
    moved(agent := Claude(), subtask)
    agent.log.write_text("\n[killed]\n")
    agent.subtask = None
    assert not agent.run(COMMENT)


def test_a_notice_is_enough_when_the_log_is_gone(subtask):
    agent = Claude()
    agent.complete(moved(agent, subtask))
    agent.log.unlink()
    assert "succeeded: it exited with status 0" in agent.run(COMMENT)


def test_an_mcp_call_is_no_success_until_it_ends(subtask):
    agent = Claude()
    agent.complete(moved(agent, subtask, SEND, text="Hello."), "sent as m-1")
    assert "succeeded: sent as m-1" in agent.run(SEND, text="Hello.")
    moved(agent, subtask, SEND, text="Bye.")
    reply = json.dumps({"message": f"Successfully stopped task: {agent.task}"}, separators=",:")
    agent.result({"tool_use_id": "stop"}, reply, False)
    assert not agent.run(SEND, text="Bye.")


def test_it_outlasts_the_user_turn_but_not_the_agent(agent, subtask, monkeypatch):
    monkeypatch.setattr(governing, "_agent_process", os.getpid)
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as child:
        agent.subtask = subtask
        agent.background(agent.begin(COMMENT)[0])
        agent.subtask = None
        agent.hook("Stop")
        agent.say()
        assert "still running" in agent.run(COMMENT)
        monkeypatch.setattr(governing, "_agent_process", lambda: child.pid)  # It has no child.
        assert "First run a command" in agent.run(COMMENT)
        child.kill()
