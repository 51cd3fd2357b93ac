from functools import partial
from pathlib import Path

import pytest

from onceward.scenario.player import Player
from onceward.scenario.reader import read_scenarios
from onceward.store import open_store
from onceward.store.memory import MemoryStore

FOLDER = Path(__file__).parents[1] / "scenarios"


def play(scenario, connect, restart=False):
    player = Player(scenario, connect)
    for number, step in enumerate(scenario.steps):
        where = f"{scenario.name}, step {number}: {step.do}"
        played = player.play(step)
        assert played.answer == step.expect.answer, f"{where}: {played.reason}"
        if restart:
            player.close()
        if step.expect.allowed is not None:
            assert player.allowed() == step.expect.allowed, where
        if step.expect.sent is not None:
            assert player.sent == step.expect.sent, where
    player.close()


@pytest.mark.parametrize("name", ["paper", "random", "scale"])
def test_every_expectation_holds_in_memory(name):
    for scenario in read_scenarios(FOLDER / f"{name}.jsonl"):
        play(scenario, MemoryStore().reopen)


def test_a_restart_after_every_step_changes_no_answer(store_location):
    for scenario in read_scenarios(FOLDER / "paper.jsonl")[:4]:
        play(scenario, partial(open_store, store_location), restart=True)
