"""Whole scenarios through the runtime, against an oracle that shares no code with it."""

import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onceward.scenario.reader import parse_scenario
from onceward.scenario.replay import replay
from onceward.store import open_store
from onceward.store.memory import MemoryStore
from tests.scenario.inventing import invent
from tests.scenario.oracle import Oracle, TooMany

SAMPLES = Path(__file__).parents[1] / "scenarios"
EXECUTIONS = 200
scenarios = st.randoms(use_true_random=True).map(lambda random: invent(random, 40, EXECUTIONS))


def assert_agrees(scenario, connect):
    played = replay(parse_scenario(json.dumps(scenario), "invented"), connect)
    for number, (step, got) in enumerate(zip(scenario["steps"], played.steps, strict=True), 1):
        assert got._asdict() == step["expect"], f"step {number} of {json.dumps(scenario)}"


@pytest.mark.parametrize("name", ["paper", "random"])
def test_the_oracle_gives_the_published_answers(name):
    compared = total = 0
    for line in (SAMPLES / f"{name}.jsonl").read_text().splitlines():
        scenario = json.loads(line)
        oracle = Oracle(scenario, 2 * EXECUTIONS)
        total += len(scenario["steps"])
        for step in scenario["steps"]:
            try:
                assert oracle.play(step) == step["expect"], scenario["name"]
            except TooMany:
                break
            compared += 1
    assert compared > 0.85 * total


@settings(max_examples=70, derandomize=True, deadline=None, database=None)
@given(scenarios)
def test_the_runtime_answers_as_the_oracle_does(scenario):
    assert_agrees(scenario, MemoryStore().reopen)


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(scenarios)
def test_it_does_so_on_sqlite(scenario):
    with tempfile.TemporaryDirectory() as folder:
        assert_agrees(scenario, lambda: open_store(Path(folder) / "runs.db"))
