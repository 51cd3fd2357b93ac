"""No altered, malformed or forged proof verifies."""

import copy
import itertools
import json
import random
from collections import Counter

import pytest

from onceward.checker import literal
from onceward.checker.proof import prove
from onceward.checker.sealing import sealed
from onceward.checker.search import Search
from onceward.checker.verify import split, verify
from onceward.checker.verify_listed import verify_automaton
from onceward.model.workflow import flow as flows
from onceward.model.workflow import stepping
from onceward.model.workflow.flow import call
from tests.checker.questions import ask, counter, one_of, par, random_question, seq, successors

PAPER = ask(par("x", one_of("y", "z")), {"traces": [["x", "z"], ["y", "x"]]})
COPY = seq("s", one_of("l", "r"))
COUNTED = ask(par(COPY, COPY, "t"), {"exclusive": ["l", "r"]})
EVERY_RULE = ask(seq("first", par(COPY, COPY, COPY), "last"), counter(1, "lr", ["first", "s"]))
PROOFS = {
    "count": (COUNTED, prove),
    "search": (EVERY_RULE, prove),
    "paper": (PAPER, prove),
    "ordered": (PAPER, literal.ordered_proof),
}
JUNK = [None, True, False, -1, 0, 1, 1.0, 10**30, "", "stuck", [], [[]], [0], {}, {"rule": []}]


def mutants(value):
    """`value` with any one part replaced, removed, repeated or added."""
    yield from (junk for junk in JUNK if json.dumps(junk) != json.dumps(value))
    if type(value) is int:
        yield from (value + 1, value - 1, float(value), str(value))
    elif type(value) is str:
        yield value[:-1] + "~"
    elif type(value) is list:
        yield [*value, 0]
        for at, item in enumerate(value):
            yield value[:at] + value[at + 1 :]
            yield value[: at + 1] + value[at:]
            yield from ([*value[:at], other, *value[at + 1 :]] for other in mutants(item))
    else:
        yield {**value, "extra": 0}
        for name, item in value.items():
            yield {key: each for key, each in value.items() if key != name}
            yield from ({**value, name: other} for other in mutants(item))


def resealed(question, proof):
    argument = {key: each for key, each in proof.items() if key not in ("question", "seal")}
    return sealed(question, **argument)


def fails(question, proof):
    try:
        verify(question, proof)
    except ValueError:
        return True
    return False


def test_the_examples_use_every_rule():
    assert {step["rule"] for step in prove(EVERY_RULE)["steps"]} == {"stuck", "skip", "drop"}


@pytest.mark.parametrize(("question", "prover"), PROOFS.values(), ids=PROOFS)
def test_every_change_to_a_proof_fails(question, prover):
    proof = json.loads(json.dumps(prover(question)))
    untouched = copy.deepcopy(proof)
    verify(question, proof)
    assert proof == untouched
    assert [mutant for mutant in mutants(proof) if not fails(question, mutant)] == []


@pytest.mark.parametrize("name", ["count", "paper", "ordered"])
def test_the_rules_catch_changes_without_the_seal(name):
    question, prover = PROOFS[name]
    proof = prover(question)
    argument = {key: each for key, each in proof.items() if key not in ("kind", "question", "seal")}
    changed = [each for each in mutants(argument) if type(each) is dict]
    assert [
        each for each in changed if not fails(question, sealed(question, proof["kind"], **each))
    ] == []


@pytest.mark.parametrize(("question", "prover"), PROOFS.values(), ids=PROOFS)
def test_a_proof_fails_for_any_other_question(question, prover):
    proof = prover(question)
    wider = ask(question.flow, *question.policy.encode(), {"before": ["p", "q"]})
    others = [question._replace(flow=seq(question.flow, "more")), wider]
    for other in [*others, question._replace(authorized=frozenset({"x", "s"}))]:
        with pytest.raises(ValueError, match="another question"):
            verify(other, proof)


def test_an_unused_step_fails():
    steps = prove(PAPER)["steps"]
    with pytest.raises(ValueError, match="no earlier step uses it"):
        verify(PAPER, sealed(PAPER, "search", steps=[*steps, steps[-1]]))


def test_deep_nesting_is_an_ordinary_failure():
    deep = []
    for _ in range(50_000):
        deep = [deep]
    for question, prover in PROOFS.values():
        proof = prover(question)
        assert all(fails(question, {**proof, field: deep}) for field in proof)


def test_a_safe_question_has_no_proof():
    for prover in (prove, literal.ordered_proof):
        with pytest.raises(ValueError, match="is safe"):
            prover(ask(seq("a", "b"), {"before": ["a", "b"]}))


def shifted(steps, by):
    steps = copy.deepcopy(steps)
    for step in steps:
        if "step" in step:
            step["step"] += by
        for row in step.get("lost", ()):
            row[1] += by
    return steps


def honest_steps(question):
    return None if Search().safe(question) else prove(question).get("steps")


def forgeries(question, rng):
    """Proofs in which only the first step can be wrong: what it rests on is really unsafe."""
    _, policy, state, _ = question
    forbidden, lost, tail = [], [], []
    for move, (first, then) in enumerate(successors(question)):
        if clause := policy.forbidding(state, first.label):
            forbidden.append([move, policy.clauses.index(clause)])
        elif steps := honest_steps(then):
            yield "skip", [{"rule": "skip", "move": move, "step": 1}, *shifted(steps, 1)]
            lost.append([move, 1 + len(tail)])
            tail += shifted(steps, 1 + len(tail))
    if forbidden or lost:
        yield "stuck", [{"rule": "stuck", "forbidden": forbidden, "lost": lost}, *tail]
    everything = [[move, 0] for move, _ in enumerate(stepping.moves(question.flow))]
    yield "lie", [{"rule": "stuck", "forbidden": everything, "lost": []}]
    for ends in rng.sample(list(itertools.combinations(range(5), 2)), 4):
        try:
            rest = split(question.flow, [list(ends)])[0]
        except ValueError:
            continue
        if steps := honest_steps(question._replace(flow=rest)):
            yield "drop", [{"rule": "drop", "keep": [list(ends)], "step": 1}, *shifted(steps, 1)]


def enabling(rng):
    """A question in which some calls open the way for others, so that dropping them matters."""
    one, two, three, four = (call(rng.choice("abcd")) for _ in range(4))
    flow = rng.choice([seq(par(one, two), three, four), par(one, seq(two, three), four)])
    rows = {state: {name: rng.choice("01") for name in rng.sample("abcd", 3)} for state in "01"}
    clauses = [{"before": rng.sample("abcd", 2)}, {"dfa": {"start": "0", "next": rows}}]
    return ask(flow, rng.choice(clauses))


def test_no_forgery_verifies_for_a_safe_question():
    tried, rng = Counter(), random.Random(0)
    candidates = [*map(random_question, range(1200)), *(enabling(rng) for _ in range(500))]
    for question in filter(Search().safe, candidates):
        for rule, steps in forgeries(question, rng):
            assert fails(question, sealed(question, "search", steps=steps))
            tried[rule] += 1
        for clause, size in itertools.product(range(len(question.state)), range(3)):
            arms = [rng.randrange(2) for _ in range(size)]
            assert fails(question, sealed(question, "count", clause=clause, arms=arms))
    assert min(tried[rule] for rule in ("skip", "stuck", "drop", "lie")) >= 20


def test_no_proof_carries_over_to_a_safe_neighbour():
    tried = 0
    for seed, question in enumerate(map(random_question, range(300))):
        if Search().safe(question):
            continue
        proofs = [prove(question), literal.ordered_proof(question)]
        verify(question, proofs[1])
        other = random_question(seed + 1)
        neighbours = [other, other._replace(flow=question.flow, authorized=frozenset())]
        neighbours += [
            question._replace(authorized=question.authorized | {each.action})
            for each in flows.calls(question.flow)
        ]
        for neighbour in filter(Search().safe, neighbours):
            assert all(fails(neighbour, resealed(neighbour, proof)) for proof in proofs)
            tried += 1
    assert tried > 100


A2, B2 = call("a2", "a2", "a"), call("b2", "b2", "b")
LOOKALIKES = {
    "shared action": (par("a", A2, seq("g", "a", "q")), [["a", "g", "q", "a"]]),
    "order": (par(seq("a", "b"), seq(B2, A2)), [["a", "b", "b", "a"]]),
    "operator": (par(seq("a", "b"), one_of(A2, B2)), [["a", "b", "a"], ["a", "b", "b"]]),
}


@pytest.mark.parametrize(("flow", "traces"), LOOKALIKES.values(), ids=LOOKALIKES)
def test_parts_that_only_look_alike_are_not_twins(flow, traces):
    question = ask(flow, {"traces": traces})
    assert literal.safe(question)
    steps = dict(forgeries(question, random.Random(0)))["stuck"]
    with pytest.raises(ValueError, match="step 0: every result has a move"):
        verify(question, sealed(question, "search", steps=steps))


@pytest.mark.parametrize(
    ("flow", "traces", "lost"),
    [
        (par("a", "b"), [["a"], ["b", "a"]], [[[0, 1], [1, 1]]]),
        (
            seq(par("a", "b"), "c"),
            [["a", "b"], ["b", "a", "c"]],
            [[[0, 1], [1, 2]], [[0, 3]], [[0, 3]]],
        ),
        (seq(one_of(A2, "a"), "a"), [["a"]], [[[0, 1], [1, 1]]]),
    ],
    ids=["workflow", "policy state", "authorizations"],
)
def test_one_step_cannot_stand_for_two_states(flow, traces, lost):
    question = ask(flow, {"traces": traces})
    steps = [{"rule": "stuck", "forbidden": [], "lost": each} for each in lost]
    steps.append({"rule": "stuck", "forbidden": [[0, 0]], "lost": []})
    with pytest.raises(ValueError, match="two different states"):
        verify(question, sealed(question, "search", steps=steps))


def test_a_call_that_opens_the_way_cannot_be_dropped():
    question = ask(seq("a", "b", "a", "c"), {"before": ["b", "c"]})
    steps = [
        {"rule": "drop", "keep": [[3, 4]], "step": 1},
        {"rule": "stuck", "forbidden": [[0, 0]], "lost": []},
    ]
    with pytest.raises(ValueError, match="neither a copy nor unseen"):
        verify(question, sealed(question, "search", steps=steps))


def test_the_automaton_verifies_and_no_change_to_it_does():
    for question in map(random_question, range(100)):
        verify_automaton(question, literal.automaton(question))
    question = ask(seq(par("a", "b"), one_of("c", "a")), {"before": ["a", "c"]})
    for mutant in mutants(literal.automaton(question)):
        with pytest.raises(ValueError, match=r"\w"):
            verify_automaton(question, mutant)


def test_an_automaton_with_the_right_language_must_also_be_minimal():
    moves = [[0, 0, "new", 1], [0, 1, "new", 2]]
    with pytest.raises(ValueError, match="not minimal"):
        verify_automaton(ask(one_of("a", "b")), {"states": 3, "complete": [1, 2], "moves": moves})
