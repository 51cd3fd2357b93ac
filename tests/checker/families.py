"""The families of tests/scenarios/scale.jsonl at any size, as scenario objects."""

import json
import random

from onceward.checker.question import Question
from onceward.scenario.reader import parse_scenario


def question(text):
    """The question that a scenario's start asks."""
    scenario = parse_scenario(text, "family.json")
    return Question(scenario.workflow, scenario.policy, scenario.policy.start, frozenset())


def shuffled(scenario, seed):
    """The same scenario with its operands and clauses in another order."""
    rng = random.Random(seed)

    def shuffle(value):
        for key in ("par", "choice", "results", "calls", "all", "traces", "of"):
            if key in value:
                rng.shuffle(value[key])
        return value

    return json.loads(json.dumps(scenario), object_hook=shuffle)


def _names(prefix, size):
    return [f"{prefix}{i}" for i in range(size)]


def _counted(workflow, names, safe):
    return {"workflow": workflow, "policy": {"at_most": len(names) - (not safe), "of": names}}


def shared_prefix(size, safe):
    ends = _names("y", size)
    results = [{"calls": ["x", y], "order": [["x", y]] if safe else []} for y in ends]
    traces = [["x", y] for y in ends]
    if not safe:
        traces[0].reverse()
    return {"workflow": {"results": results}, "policy": {"traces": traces}}


def unordered(size, safe):
    return _counted({"par": _names("x", size)}, _names("x", size), safe)


def chain(size, safe):
    return _counted({"seq": _names("x", size)}, _names("x", size), safe)


def _choices(size):
    return [{"choice": [f"l{i}", f"r{i}"]} for i in range(size)]


def seq_choices(size, safe):
    return _counted({"seq": _choices(size)}, _names("r", size), safe)


def par_choices(size, safe):
    return _counted({"par": _choices(size)}, _names("r", size), safe)


def one_order(size, safe, knot=0):
    clauses = [{"before": [f"x{i + 1}", f"x{i}"]} for i in range(size - 1)]
    if not safe:
        clauses.append({"before": [f"x{knot}", f"x{knot + 2}"]})
    return {"workflow": {"par": _names("x", size)}, "policy": {"all": clauses}}


def releases(size, safe, knot=-1):
    parts = [{"par": [f"x{i}", {"choice": [f"y{i}", f"z{i}"]}]} for i in range(size)]
    clauses = [{"before": [f"x{i}", f"z{i}"]} for i in range(size)]
    if not safe:
        x, y, z = (f"{letter}{knot % size}" for letter in "xyz")
        others = [name for letter in "xyz" for name in _names(letter, size)]
        others = [name for name in others if name not in (x, y, z)]
        moves = {"0": {x: "x", y: "y"}, "x": {z: "end"}, "y": {x: "end"}, "end": {}}
        rows = {state: dict.fromkeys(others, state) | row for state, row in moves.items()}
        clauses.append({"dfa": {"start": "0", "next": rows}})
    return {"workflow": {"par": parts}, "policy": {"all": clauses}}


def forked(size, safe):
    """The workflow of the fork family. One copy is always safe; two or more are as `safe` says."""
    stages = [{"choice": [f"l{i}", f"r{i}"]} if i % 3 == 0 else f"s{i}" for i in range(size)]
    names = [n for stage in stages for n in ([stage] if type(stage) is str else stage["choice"])]
    return _counted({"seq": stages}, names, safe)


SIZES = {
    shared_prefix: 128,
    unordered: 200,
    seq_choices: 64,
    par_choices: 32,
    chain: 1000,
    one_order: 60,
    releases: 20,
}
