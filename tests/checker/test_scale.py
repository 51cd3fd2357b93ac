"""Workflows far too large to list. The budgets here count steps, so they hold on any machine."""

import json
import random
from pathlib import Path

import orjson
import pytest

from onceward.checker.explain import explain
from onceward.checker.proof import prove
from onceward.checker.search import BUDGET_STEPS, QUICK_STEPS, Search
from onceward.checker.verify import verify
from tests.checker import families
from tests.checker.questions import ask, counter, one_of, par, seq, successors

STEPS = BUDGET_STEPS // 50
LINES = (Path(__file__).parent.parent / "scenarios" / "scale.jsonl").read_text().splitlines()


def decide(question, safe, steps=STEPS):
    search = Search()
    assert search.safe(question, steps) == safe
    if not safe:
        proof = orjson.dumps(prove(question))
        assert len(proof) < 30_000
        verify(question, orjson.loads(proof))
        assert len(explain(question, orjson.loads(proof))) < 500
    return search


@pytest.mark.parametrize("line", LINES, ids=lambda line: json.loads(line)["name"])
def test_the_start_of_each_scale_scenario(line):
    answer = json.loads(line)["steps"][0]["expect"]["answer"]
    decide(families.question(line), answer == "accepted")


@pytest.mark.parametrize("safe", [True, False])
@pytest.mark.parametrize("family", families.SIZES)
def test_each_family_at_twice_the_size_in_another_order(family, safe):
    scenario = families.shuffled(family(2 * families.SIZES[family], safe), seed=7)
    question = families.question(json.dumps(scenario))
    search = decide(question, safe)
    following = [then for _, then in successors(question) if then] if safe else []
    assert all(search.safe(then, QUICK_STEPS) for then in following)


@pytest.mark.parametrize("knot", [0, 17, 37])
@pytest.mark.parametrize("family", [families.one_order, families.releases])
def test_the_conflict_can_be_anywhere(family, knot):
    scenario = families.shuffled(family(40, False, knot), seed=knot)
    decide(families.question(json.dumps(scenario)), False)


@pytest.mark.parametrize("safe", [True, False])
def test_forked_copies_as_single_ones_move_on(safe):
    question = families.question(json.dumps(families.forked(60, safe)))
    decide(question, True)
    question, rng = question._replace(flow=par(*[question.flow] * 16)), random.Random(3)
    for _ in range(4):
        decide(question, safe, QUICK_STEPS)
        for _ in range(5):
            question = rng.choice([then for _, then in successors(question) if then])


@pytest.mark.parametrize("safe", [True, False])
def test_forked_copies_under_clauses_that_depend_on_order(safe):
    scenario = families.forked(15, safe)
    flow = par(*[families.question(json.dumps(scenario)).flow] * 8)
    count = counter(scenario["policy"]["at_most"], scenario["policy"]["of"])
    decide(ask(flow, count), safe, 3 * STEPS)
    decide(ask(flow, {"before": ["s2" if safe else "l9", "s13"]}), safe)


@pytest.mark.parametrize("safe", [True, False])
def test_copies_of_wider_choices_than_there_are_copies(safe):
    copy = seq(*(one_of(*(f"{arm}{i}" for arm in "abcdefgh")) for i in range(30)))
    clause = {"at_most": 120 - (not safe), "of": ["*"], "patterns": True}
    decide(ask(par(*[copy] * 4), clause), safe)


@pytest.mark.parametrize("safe", [True, False])
def test_calls_that_an_automaton_cannot_tell_apart(safe):
    names = [f"x{i}" for i in range(70)]
    decide(ask(par(*names), counter(70 - (not safe), names)), safe)


def test_independent_parts_inside_a_sequence():
    names = [f"{letter}{i}" for i in range(30) for letter in "xyz"]
    parts, clauses = [], []
    for i in range(30):
        x, y, z = names[3 * i : 3 * i + 3]
        others = [name for name in (*names, "start", "end") if name not in (x, y, z)]
        moves = {"0": {y: "y", z: "z"}, "y": {x: "y"}, "z": {x: "z"}}
        rows = {state: dict.fromkeys(others, state) | row for state, row in moves.items()}
        parts.append(par(one_of(y, z), x))
        clauses.append({"dfa": {"start": "0", "next": rows}})
    decide(ask(seq("start", par(*parts), "end"), *clauses), True)
