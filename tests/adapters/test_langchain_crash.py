"""A real SIGKILL after the effect, with `SqliteSaver`, and a resume in another process."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from onceward.adapters._shared.wording import REPLAY_NOTE
from tests.adapters.langchain_killed import build
from tests.adapters.langchain_kit import call, replies, restores


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    command = [sys.executable, "-m", "tests.adapters.langchain_killed", str(folder)]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], timeout=120)
    assert ended.returncode == -signal.SIGKILL
    return folder


@pytest.mark.parametrize(
    ("case", "effects", "reply"),
    [("bare", 2, "paid"), ("inside", 1, "Outcome unknown"), ("after", 1, f"{REPLAY_NOTE}\npaid")],
)
def test_a_resume_after_a_kill(folder, case, effects, reply):
    agent, proxy = build(folder, case)
    with proxy, agent.graph.checkpointer.conn:
        assert replies(agent.run(None))[0].content.startswith(reply)
        assert restores(proxy) == 0
        if case != "bare":
            state = agent.run(None, call("pay", cents=6), config=agent.before("model"))
            assert replies(state)[0].content.startswith("Refused")
            assert restores(proxy) == (case == "after")
    agent.graph.checkpointer.conn.close()
    assert (folder / f"{case}.effects").read_text().split() == ["5"] * effects
