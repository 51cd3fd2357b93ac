import dataclasses
from functools import partial
from pathlib import Path

import pytest

from onceward.decisions.resend import SendPlan
from onceward.scenario.reader import parse_scenario, read_scenarios
from onceward.scenario.replay import replay, sweep
from onceward.scenario.schema import ScenarioStep
from onceward.store import open_store
from onceward.store.memory import MemoryStore

FOLDER = Path(__file__).parents[1] / "scenarios"


@pytest.mark.parametrize("name", ["paper", "random", "scale"])
def test_every_expectation_holds_in_memory(name):
    for scenario in read_scenarios(FOLDER / f"{name}.jsonl"):
        assert replay(scenario, MemoryStore().reopen).failures == [], scenario.name


def test_a_restart_after_every_step_changes_no_answer(store_location):
    for scenario in read_scenarios(FOLDER / "paper.jsonl")[:4]:
        steps = [each for step in scenario.steps for each in (step, ScenarioStep("restart"))]
        restarting = dataclasses.replace(scenario, steps=steps)
        assert replay(restarting, partial(open_store, store_location)).failures == []


def test_every_crash_point_of_the_random_scenarios():
    for scenario in read_scenarios(FOLDER / "random.jsonl")[:40]:
        assert sweep(scenario, MemoryStore().reopen)[1] == [], scenario.name


ONE_CALL = """{"workflow": "pay", "steps": [
    {"do": "start"}, {"do": "call", "branch": "main", "call": "pay", "crash": "%s"},
    {"do": "call", "branch": "main", "call": "pay"}]}"""


@pytest.mark.parametrize(
    ("point", "first", "second", "sent"),
    [
        ("before-commit:new", "crashed", "new", ["pay"]),
        ("after-commit:new", "crashed", "in_doubt", []),
        ("before-body", "crashed", "in_doubt", []),
        ("after-body", "crashed", "in_doubt", ["pay"]),
        ("before-commit:settle", "crashed", "in_doubt", ["pay"]),
        ("after-commit:settle", "crashed", "retry", ["pay"]),
        ("inside-update", "new", "retry", ["pay"]),
    ],
)
def test_a_step_crashes_at_the_point_that_it_names(tmp_path, point, first, second, sent):
    scenario = parse_scenario(ONE_CALL % point, "one")
    steps = replay(scenario, partial(open_store, tmp_path / "a.db")).steps
    assert ([step.answer for step in steps], steps[-1].sent) == (["accepted", first, second], sent)


def test_the_sweep_catches_a_runtime_that_resends_in_doubt(monkeypatch):
    scenario = parse_scenario(ONE_CALL % "before-body", "one")
    assert sweep(scenario, MemoryStore().reopen) == (9, [])
    monkeypatch.setattr(
        "onceward.decisions.call.plan_for_doubt", lambda *_: SendPlan(doubtful=True)
    )
    failures = sweep(scenario, MemoryStore().reopen)[1]
    assert any("after-body" in each and "sent again" in each for each in failures)
