"""A conversation that the adapters of format 1 stored goes on, and nothing is sent again."""

import hashlib
import json
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.version import Version

from onceward import Proxy
from tests.adapters.scripted import agents_replies, call
from tests.admin.runs import answer
from tests.compatibility.format_1_conversations import KINDS, agent_of, buyer, from_json, resumed

STORED = Path(__file__).parent / "format-1-conversations.db"
HISTORIES = json.loads(STORED.with_suffix(".json").read_text())
each_adapter = pytest.mark.parametrize("name", KINDS)
pytestmark = pytest.mark.filterwarnings("ignore:a model called")


@pytest.fixture
def proxy(tmp_path):
    location = str(shutil.copy(STORED, tmp_path / "old.db"))
    with Proxy(location) as opened:
        yield opened
    assert answer("audit", "--store", location)["findings"] == []


@pytest.fixture
def effects():
    return []


@pytest.fixture
def agent(name, proxy, effects):
    return agent_of(name, proxy, effects)


def history(name, point):
    return from_json(name, HISTORIES[name][point])


def openings(replies):
    return [each.split()[0] for each in replies]


def test_the_store_is_frozen():
    assert hashlib.sha256(STORED.read_bytes()).hexdigest()[:16] == "e3b5e9253c441bf4"


@each_adapter
async def test_it_goes_on_with_what_it_had_seen_and_been_told(name, agent, effects):
    new = call("email", to="cy"), call("buy", item="tea")
    old = call("charge", order="A1", cents=5), call("email", to="ann"), call("email", to="bo")
    talk = await agent.say(history(name, "told"), *new, *old)
    assert openings(talk.replies) == ["mail-1", "cup-2", "Already", "Not", "Already"]
    await agent.say(talk.history, call("email", to="di"), call("buy", item="tea"))
    assert effects == ["email cy hi", "buy tea", "email di hi", "buy tea"]


@each_adapter
async def test_an_answer_in_words_keeps_its_place(name, agent, effects):
    talk = await agent.say(history(name, "told"))
    await agent.say(talk.history, call("email", to="cy"), call("buy", item="tea"))
    assert effects == ["email cy hi", "buy tea"]


@each_adapter
async def test_what_lies_on_another_branch_is_still_lost(name, agent, effects):
    talk = await agent.say(history(name, "third"), call("email", to="BO"), call("buy", item="tea"))
    refusal = talk.replies[0]
    assert refusal.startswith("Refused") and "'bo'" in refusal and "'ann'" not in refusal
    assert effects == ["buy tea"]


@each_adapter
async def test_an_older_history_gets_the_old_results(name, agent, effects):
    talk = await agent.say(history(name, "first"), *(call("buy", item="tea") for _ in range(3)))
    assert [each.split()[-1] for each in talk.replies] == ["cup-4", "cup-5", "cup-1"]
    assert effects == ["buy tea"]


@each_adapter
async def test_a_restart_sends_nothing(agent, effects):
    turns = call("charge", order="A1", cents=5), call("buy", item="tea"), call("email", to="Ann")
    assert openings((await agent.say([], *turns)).replies) == ["Already", "Already", "Refused:"]
    assert effects == []


@pytest.mark.skipif(
    Version(version("openai-agents")) < Version("0.28"), reason="0.28 saved the state"
)
@pytest.mark.parametrize("name", ["agents"])
async def test_a_saved_state_that_was_resumed_before_pays_nothing(agent, proxy, effects):
    result = await resumed(buyer(proxy, effects, call("email", to="bo")), HISTORIES["paused"])
    assert openings(agents_replies(result)[-2:]) == ["Already", "mail-1"]
    assert effects == ["email bo hi"]
