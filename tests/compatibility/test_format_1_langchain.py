"""A conversation that the LangChain adapter of format 1 stored goes on, with nothing sent again."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
from langchain_core.messages import HumanMessage, messages_from_dict
from langgraph.types import Command

from onceward import Proxy
from tests.adapters.langchain_kit import call, replies
from tests.admin.runs import answer
from tests.compatibility.format_1_langchain import CHARGE, TEA, agent_of, config, saver_beside

STORED = Path(__file__).parent / "format-1-langchain.db"
POINTS = json.loads(STORED.with_suffix(".json").read_text())
each_kind = pytest.mark.parametrize("kind", ["saved", "listed"])
pytestmark = pytest.mark.filterwarnings("ignore:a model called")


@pytest.fixture
def effects():
    return []


@pytest.fixture
def agent(tmp_path, kind, effects):
    location = str(shutil.copy(STORED, tmp_path / "old.db"))
    shutil.copy(STORED.with_suffix(".graph"), tmp_path / "old.graph")
    with Proxy(location) as proxy, saver_beside(location) as saver:
        yield agent_of(proxy, effects, saver if kind == "saved" else None)
    assert answer("audit", "--store", location)["findings"] == []


@pytest.fixture
def say(agent, kind):
    """Goes on from a stored point, or from where the last `say` ended. Gives the new replies."""
    messages = []

    def say(point, text, *turns):
        if kind == "saved":
            state = agent.run(text, *turns, config=config(kind, POINTS[kind].get(point)))
        else:
            earlier = messages_from_dict(POINTS[kind][point]) if point else messages
            given = {"messages": [*earlier, HumanMessage(text)]}
            state = agent.run(given, *turns, config=config(kind))
        messages[:] = state["messages"]
        return [each.content for each in replies(state)][-len(turns) :]

    return say


def openings(texts):
    return [each.split()[0] for each in texts]


def test_the_store_is_frozen():
    assert hashlib.sha256(STORED.read_bytes()).hexdigest()[:16] == "a6999d78e23aba85"


@each_kind
def test_it_goes_on_with_what_it_had_seen_and_been_told(say, effects):
    old = CHARGE, call("email", to="ann"), call("email", to="bo")
    texts = say("told", "more", call("email", to="cy"), TEA, *old)
    assert openings(texts) == ["mail-1", "cup-2", "Already", "Not", "Already"]
    say(None, "and more", call("email", to="di"), TEA)
    assert effects == ["email cy", "buy tea", "email di", "buy tea"]


@each_kind
def test_what_lies_on_another_branch_is_still_lost(say, effects):
    refusal, _ = say("third", "tell Bo", call("email", to="BO"), TEA)
    assert refusal.startswith("Refused") and "'bo'" in refusal and "'ann'" not in refusal
    assert effects == ["buy tea"]


@each_kind
def test_an_older_point_gets_the_old_results(say, effects):
    texts = say("first", "three teas", TEA, TEA, TEA)
    assert [each.split()[-1] for each in texts] == ["cup-3", "cup-4", "cup-1"]
    assert effects == ["buy tea"]


@each_kind
def test_going_back_after_the_upgrade_loses_old_and_new_alike(say, effects):
    say("told", "a third tea", TEA)
    texts = say("first", "four teas", TEA, TEA, TEA, TEA)
    assert [each.split()[-1] for each in texts] == ["cup-3", "cup-4", "cup-1", "cup-2"]
    assert effects == ["buy tea"] * 2


@each_kind
def test_a_restart_sends_nothing(agent, kind, effects):
    turns = CHARGE, TEA, call("email", to="Ann")
    if kind == "saved":
        start = list(agent.graph.get_state_history(config(kind)))[-2]
        state = agent.run(None, *turns, config=start.config)
    else:
        state = agent.run("hello", *turns, config=config(kind))
    assert openings(each.content for each in replies(state)) == ["Already", "Already", "Refused:"]
    assert effects == []


@pytest.mark.parametrize("kind", ["saved"])
def test_a_turn_that_was_paused_half_done_is_finished(agent, effects):
    state = agent.run(Command(resume=True), TEA, config=config("paused"))
    assert [each.content for each in replies(state)] == ["cup-1", "cup-2", "cup-1", "cup-2"]
    assert effects == ["buy wine", "buy tea"]


@pytest.mark.parametrize("kind", ["saved"])
def test_a_pause_that_was_resumed_before_buys_nothing_again(agent, effects):
    agent.run(None, config=config("resumed", POINTS["resumed"]))
    state = agent.run(Command(resume="a table"), TEA, config=config("resumed"))
    assert replies(state)[-1].content.startswith("Already done") and effects == []
