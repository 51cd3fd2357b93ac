"""The search against the paper's literal algorithm, and its budget and memory."""

import random
from collections import Counter

import pytest
from hypothesis import HealthCheck, given, settings

from onceward.checker import literal
from onceward.checker import search as searching
from onceward.checker.counting import Counting
from onceward.checker.frontier import Frontier
from onceward.checker.ordering import Ordering
from onceward.checker.proof import prove
from onceward.checker.search import QUICK_STEPS, Search
from onceward.checker.verify import verify
from onceward.errors import TooLarge
from onceward.model.workflow import flow as flows
from onceward.model.workflow.flow import call
from tests.checker.questions import allowed, ask, counter, one_of, par, questions, seq, successors

REDUCTIONS = {
    "count, greedy",
    "count, searched and broken",
    "count, searched and kept",
    "pieces",
    "unseen stages",
    "fewer copies",
    "twins",
    "skip",
    "drop",
    "stuck",
    "listed",
    "authorized",
    "moved policy",
}


def watch_reductions(patch, reached):
    def spy(owner, name, notice):
        original = getattr(owner, name)

        def wrapper(*args):
            return notice(original, *args)

        patch.setattr(owner, name, wrapper)

    def exceed(original, *args):
        searched = reached["most"]
        picks = original(*args)
        outcome = "searched and kept" if picks is None else "searched and broken"
        reached["count, " + (outcome if reached["most"] > searched else "greedy")] += 1
        return picks

    def most(original, *args):
        reached["most"] += 1
        return original(*args)

    def pieces(original, *args):
        found = original(*args)
        if found:
            reached["pieces" if len(found) > 1 else "unseen stages"] += 1
        return found

    def copies(original, *args):
        for each in original(*args):
            reached["fewer copies"] += 1
            yield each

    def twins(original, frontier, identity):
        size = sum(len(spot.below) for spot in frontier._groups)
        original(frontier, identity)
        reached["twins"] += sum(len(spot.below) for spot in frontier._groups) < size

    spy(Counting, "_exceed", exceed)
    spy(Counting, "_most", most)
    spy(Ordering, "_pieces", pieces)
    spy(Ordering, "_fewer_copies", copies)
    spy(Frontier, "merge_twins", twins)


def test_verdicts_and_allowed_calls_match_the_literal_algorithm(monkeypatch):
    reached, search = Counter(), Search()
    watch_reductions(monkeypatch, reached)

    @settings(
        max_examples=3000,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(questions)
    def agree(question):
        expected = literal.allowed(question)
        assert search.safe(question) == bool(expected)
        if expected:
            assert Counter(allowed(search, question)) == Counter(expected)
        else:
            proof = prove(question)
            verify(question, proof)
            reached.update(step["rule"] for step in proof.get("steps", ()))
        reached["listed"] += "results" in repr(question.flow)
        reached["authorized"] += bool(question.authorized)
        reached["moved policy"] += question.state != question.policy.start

    agree()
    assert {name for name in REDUCTIONS if reached[name] < 5} == set()


def test_results_that_are_each_possible_can_be_unsafe_together():
    policy = {"traces": [["x", "z"], ["y", "x"]]}
    assert Search().safe(ask(par("x", "y"), policy))
    assert Search().safe(ask(par("x", "z"), policy))
    assert not Search().safe(ask(par("x", one_of("y", "z")), policy))


def test_a_call_that_the_policy_allows_is_withheld_if_it_strands_a_result():
    question = ask(par("x", one_of("y", "z")), {"traces": [["x", "z"], ["y", "x"], ["z", "x"]]})
    assert [each.name for each in allowed(Search(), question)] == ["y", "z"]


def test_the_empty_workflow_is_safe():
    assert Search().safe(ask(flows.EMPTY, {"traces": []}))


def test_copies_with_one_name_are_calls_of_their_own():
    flow = one_of(seq("a", "b"), seq("a", "c"))
    assert not Search().safe(ask(par(flow, flow), {"exclusive": ["b", "c"]}))
    assert Search().safe(ask(one_of(flow, flow), {"exclusive": ["b", "c"]}))


def test_one_search_serves_questions_that_give_an_action_other_labels():
    search, policy = Search(), [{"before": ["a", "b"]}, {"at_most": 0, "of": ["c"]}]
    for label, safe in [("a", True), ("b", False), ("c", False), ("d", True)]:
        assert search.safe(ask(call("x", "x", label), *policy)) == safe


def tangled(width):
    """An automaton for which nearly every order of the calls matters."""
    rng, names = random.Random(1), [f"x{i}" for i in range(width)]
    rows = {str(state): {name: str(rng.randrange(9)) for name in names} for state in range(9)}
    return ask(seq(par(*names), "end"), {"dfa": {"start": "0", "next": rows}})


def test_too_large_says_what_made_it_so():
    with pytest.raises(TooLarge, match=r"50,000 steps.*40 calls at once.*automaton\(starting at 0"):
        Search().safe(tangled(40), 50_000)
    rng, names = random.Random(1), [f"x{i}" for i in range(90)]
    choices = [one_of(*(seq(*rng.sample(names, 3)) for _ in range(3))) for _ in range(30)]
    with pytest.raises(TooLarge, match=r"30 choices share the actions that at_most\(80"):
        Search().safe(ask(seq(*choices), {"at_most": 80, "of": names}), 50_000)


def test_a_search_that_ran_out_anywhere_still_answers_rightly():
    copy = seq(one_of("l", "r"), flows.family([flows.Pomset((call("s"),), frozenset())]), "t")
    for limit in (3, 4):
        clauses = counter(limit, "lrst"), {"at_most": 4, "of": list("lrst")}, {"before": ["s", "t"]}
        question = ask(par(copy, copy), *clauses)
        for budget in range(0, 400, 3):
            search = Search()
            with pytest.raises(TooLarge):
                search.safe(question, budget)
            assert search.safe(question) == (limit == 4)


def test_memory_is_given_up_past_its_limit(monkeypatch):
    monkeypatch.setattr(searching, "REMEMBERED_STEPS", 1000)
    search = Search()
    for limit in range(200):
        assert search.safe(ask(seq("a", "b"), {"at_most": limit, "of": ["a", "b"]})) == (limit > 1)
        assert len(search._by_policy) < 100


@pytest.mark.parametrize("kind", ["at_most", "traces", "before"])
def test_every_question_along_a_long_run_fits_the_quick_budget(kind):
    names = [f"x{i}" for i in range(1000)]
    clauses = {
        "at_most": [{"at_most": 1000, "of": names}],
        "traces": [{"traces": [names]}],
        "before": [{"before": names[i : i + 2]} for i in range(999)],
    }
    question, search = ask(seq(*names), *clauses[kind]), Search()
    assert search.safe(question)
    for _ in range(50):
        [(_, question)] = successors(question)
        assert search.safe(question, QUICK_STEPS // 4)


def test_depth_is_not_limited_by_the_interpreter():
    flow = call("z")
    for level in range(1100):
        flow = seq(f"a{level}", one_of(flow, f"b{level}"))
    for clause in ({"before": ["b0", "z"]}, {"at_most": 1100, "of": ["*"], "patterns": True}):
        question = ask(flow, clause)
        assert not Search().safe(question)
        verify(question, prove(question))
    assert Search().safe(ask(flow, {"before": ["a1099", "z"]}))
