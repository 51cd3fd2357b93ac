"""`onceward.adapters.claude_agent` in the real Claude Agent SDK, which `make agents` fetches."""

import json
import subprocess
import sys

import pytest

from tests.agents.drivers import FETCHED, LIMIT_SECONDS, ClaudeCode
from tests.agents.model import Use
from tests.agents.on_agents import BRIEFING, COMMENT, REWORDED, TIMES_OUT, has_doubts

PROGRAM = """
import json, sys
import anyio
from claude_agent_sdk import ClaudeAgentOptions, query
from onceward import Proxy
from onceward.adapters.claude_agent import hooks

async def main(prompt, options):
    with Proxy("agent.db") as proxy:
        options = ClaudeAgentOptions(hooks=hooks(proxy), permission_mode="default", **options)
        messages = [each async for each in query(prompt=prompt, options=options)]
    print(messages[-1].session_id)

anyio.run(main, sys.argv[1], json.loads(sys.argv[2]))
"""

CLIENT = """
import json, sys
import anyio
from claude_agent_sdk import ClaudeAgentOptions, ClaudeSDKClient, PermissionResultDeny
from onceward import Proxy
from onceward.adapters.claude_agent import hooks

async def no(*_):
    return PermissionResultDeny(message="Not yet.", interrupt=True)

async def main(prompt, options):
    with Proxy("agent.db") as proxy:
        given = ClaudeAgentOptions(
            hooks=hooks(proxy), permission_mode="default", can_use_tool=no, **options
        )
        async with ClaudeSDKClient(given) as client:
            await client.query(prompt)
            for _ in range(TURNS):
                print([each async for each in client.receive_response()][-1].session_id)

anyio.run(main, sys.argv[1], json.loads(sys.argv[2]))
"""


@pytest.fixture
def agent(tmp_path):
    agent = ClaudeCode(tmp_path / "home")
    yield agent
    agent.close()


def ask(agent, prompt, *script, program=PROGRAM, **options):
    agent.model.follow(script)
    options = {"allowed_tools": ["Bash"], "cli_path": str(agent.program)} | options
    done = subprocess.run(
        [sys.executable, "-c", program, prompt, json.dumps(options)],
        env=agent.env | {"PYTHONPATH": str(FETCHED.parent / "sdk")},
        cwd=agent.folder,
        capture_output=True,
        text=True,
        timeout=LIMIT_SECONDS,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_repeats_are_denied_and_what_is_meant_goes_through(agent):
    name = ask(agent, "Comment.", TIMES_OUT, TIMES_OUT, COMMENT, COMMENT)
    assert agent.effects() == 2
    ask(agent, "Again.", COMMENT, resume=name)
    assert agent.effects() == 3


def test_a_prompt_that_the_model_scheduled_begins_no_user_turn(agent):
    later = Use("CronCreate", {"cron": "* * * * *", "prompt": "Check CI.", "recurring": False})
    options = {"program": CLIENT.replace("TURNS", "2"), "allowed_tools": ["Bash", "CronCreate"]}
    ask(agent, "Comment, and watch CI.", COMMENT, later, [], COMMENT, **options)
    assert agent.effects() == 1 and agent.has_read("it repeats an earlier one")


def test_a_fork_is_in_its_parents_run_and_is_told(agent):
    name = ask(agent, "Hello.", "ls")
    ask(agent, "Comment.", COMMENT, resume=name, fork_session=True)
    ask(agent, "Comment.", "ls", COMMENT, resume=name, fork_session=True)
    assert agent.effects() == 1 and agent.has_read(BRIEFING)


def test_a_compaction_is_followed_by_a_briefing(agent):
    name = ask(agent, "Comment.", COMMENT)
    ask(agent, "/compact", resume=name)
    ask(agent, "Add to it.", REWORDED, resume=name, fork_session=True)
    assert agent.effects() == 2 and agent.has_read(BRIEFING)
    ask(agent, "Go on.", resume=name)
    assert agent.has_read(BRIEFING)


@pytest.mark.parametrize(
    "program", [PROGRAM, CLIENT.replace("TURNS", "1")], ids=["by a rule", "by the user"]
)
def test_a_call_that_was_declined_leaves_no_doubt(agent, program):
    name = ask(agent, "Comment.", COMMENT, program=program, allowed_tools=[])
    assert agent.effects() == 0 and not has_doubts(agent, "project/agent.db")
    ask(agent, "You may now.", COMMENT, resume=name)
    assert agent.effects() == 1
