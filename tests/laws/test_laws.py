"""The three laws of docs/repeats.md, on random programs, for every kind of caller."""

import os
import re
from pathlib import Path

import pytest

from onceward.decisions import replays
from onceward.decisions.callers import kinds
from onceward.decisions.callers.caller import Sight
from onceward.decisions.callers.memory import Memory
from onceward.decisions.plans import claiming
from onceward.decisions.queue import collecting
from onceward.model.sharing import reliance
from tests.laws import callers, plans
from tests.laws.cases import play

SEEDS = range(int(os.environ.get("ONCEWARD_LAWS", "10")))

pytestmark = pytest.mark.filterwarnings("ignore:a model called", "ignore:a call to")


@pytest.mark.parametrize("kind", callers.KINDS)
def test_the_laws_hold(kind, tmp_path):
    for seed in SEEDS:
        play(tmp_path / "store.db", kind, seed)


@pytest.mark.parametrize(("kind", "seed"), [(callers.Chat, 124), (callers.Unnamed, 197)])
def test_rare_programs(kind, seed, tmp_path):
    """A double before a lost doubt, and a rewording of a call inside a replayed tool."""
    play(tmp_path / "store.db", kind, seed)


@pytest.mark.parametrize("kind", callers.KINDS)
def test_they_hold_for_calls_that_a_worker_sends(kind, tmp_path):
    for seed in SEEDS[::2]:
        play(tmp_path / f"{seed}.db", kind, seed, queued=True)


@pytest.mark.parametrize("kind", [callers.Program, callers.Unnamed, callers.Hidden])
def test_they_hold_for_plans_and_undoings(kind, tmp_path):
    for seed in SEEDS:
        plans.play(tmp_path / f"{seed}.db", kind, seed)


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [(Sight, "had_claim", ""), (claiming, "is_unrecorded", False), (reliance, "begin", None)],
)
def test_a_broken_rule_of_claims_is_caught(owner, name, broken, tmp_path, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *_: broken)
    with pytest.raises(AssertionError):
        for seed in range(50):
            plans.play(tmp_path / f"{seed}.db", callers.Program, seed)


def test_a_workers_action_that_nobody_collects_is_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(collecting, "uncollected", lambda sight: None)
    with pytest.raises(AssertionError):
        for seed in range(50):
            play(tmp_path / f"{seed}.db", callers.Unnamed, seed, queued=True)


def test_they_hold_on_postgres(postgres_url):
    for seed, kind in enumerate([callers.Program, callers.Followed]):
        play(postgres_url, kind, seed)


@pytest.mark.parametrize(
    ("owner", "name", "broken", "kind", "seeds"),
    [
        (Sight, "is_anothers", False, callers.Program, range(10, 60)),
        (Sight, "is_repeating", False, callers.Program, range(50)),
        (replays, "must_be_kept", False, callers.Program, range(18, 70)),
        (Memory, "forget", None, callers.Hidden, range(25, 99)),
    ],
)
def test_a_broken_rule_is_caught(owner, name, broken, kind, seeds, tmp_path, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *_: broken)
    with pytest.raises(AssertionError):
        for seed in seeds:
            play(tmp_path / "store.db", kind, seed)


def test_the_manual_prints_the_table_of_callers():
    page = (Path(__file__).parents[2] / "docs" / "repeats.md").read_text()
    rows = re.findall(r"^\| (.+?) \| .+? \|((?: (?:yes|no) \|)+)$", page, re.M)
    printed = [
        (name, *(each == "yes" for each in re.findall(r"\w+", rules))) for name, rules in rows
    ]
    assert printed == list(kinds.KINDS)
