"""Checked registration of a transition system."""

import pickle

import pytest

from onceward.checker import literal, registration
from onceward.checker.executions import Executions
from onceward.checker.registration import TransitionSystem
from onceward.checker.search import Search
from onceward.errors import InvalidEdit, TooLarge
from onceward.model.workflow import flow as flows
from onceward.model.workflow.flow import call
from tests.checker.questions import ask, one_of, par, random_question, seq

EDGES = [
    ("new", "approve", "thinking"),
    ("thinking", None, "musing"),
    ("musing", None, "thinking"),
    ("thinking", "pay:L", "paid L"),
    ("musing", "pay:R", "paid R"),
    ("paid L", "ship", "L"),
    ("paid R", "ship", "R"),
]
RESULTS = {"L": "left", "R": "right"}
LAPTOP = seq("approve", one_of(seq("pay:L", "ship"), seq("pay:R", call("ship#2", "ship"))))


def refusal(action):
    with pytest.raises(InvalidEdit) as caught:
        action()
    return caught.value


def test_a_system_with_an_internal_cycle_matches_its_workflow():
    system = TransitionSystem("new", EDGES, RESULTS)
    system.check(LAPTOP)
    system.check(system.workflow())
    assert repr(system.workflow()) == "results({approve, pay:L, ship}, {approve, pay:R, ship})"
    assert Search().safe(ask(system.workflow(), {"exclusive": ["pay:L", "pay:R"]}))


def test_a_productive_cycle_with_a_tool_call_is_refused():
    system = TransitionSystem("new", [*EDGES, ("paid L", "refund", "thinking")], RESULTS)
    for action in (system.workflow, lambda: system.check(LAPTOP)):
        error = refusal(action)
        assert "in a cycle" in str(error)
        assert error.trace == ["approve", "pay:L", "refund"]
    assert pickle.loads(pickle.dumps(error)).trace == error.trace


def test_cycles_that_cannot_finish_or_cannot_be_reached_do_not_count():
    extra = [("new", "spin", "lost"), ("lost", "spin", "lost"), ("x", "a", "x"), ("x", None, "L")]
    TransitionSystem("new", EDGES + extra, RESULTS).check(LAPTOP)


def test_a_trace_on_one_side_only_is_the_counter_example():
    system = TransitionSystem("new", [*EDGES, ("new", None, "paid L")], RESULTS)
    error = refusal(lambda: system.check(LAPTOP))
    assert str(error) == "the system can finish by [ship], but the workflow cannot"
    error = refusal(lambda: TransitionSystem("new", EDGES, {"L": "left"}).check(LAPTOP))
    assert error.trace == ["approve", "pay:R", "ship"]
    assert str(error).startswith("the workflow can finish by")


def test_results_must_match_one_to_one():
    merged = TransitionSystem("new", EDGES, {"L": "done", "R": "done"})
    assert "one result of the system has both" in str(refusal(lambda: merged.check(LAPTOP)))
    assert "a result name of its own" in str(refusal(merged.workflow))
    edges = [(0, "a", 1), (1, "b", 2), (0, "b", 3), (3, "a", 4)]
    TransitionSystem(0, edges, {2: "both", 4: "both"}).check(par("a", "b"))
    apart = TransitionSystem(0, edges, {2: "one", 4: "other"})
    error = refusal(lambda: apart.check(par("a", "b")))
    assert "one result of the workflow has both [a, b] and [b, a]" in str(error)
    twice = TransitionSystem(0, [(0, "a", 1), (0, "a", 2)], {1: "one", 2: "other"})
    assert "2 results of the system but 1" in str(refusal(lambda: twice.check(call("a"))))


def test_steps_are_compared_by_action():
    second = call("second", "second", "mail")
    system = TransitionSystem(0, [(0, "mail", 1), (1, second, 2), (2, "mail", 3)], {3: "sent"})
    system.check(seq("mail", second, call("mail#2", "mail")))
    assert [each.name for each in flows.calls(system.workflow())] == ["mail", "second", "mail#2"]
    refusal(lambda: system.check(seq("mail", call("mail#2", "mail"), call("mail#3", "mail"))))


@pytest.mark.parametrize(
    ("edges", "results", "cause"),
    [
        ([(0, "a", 1)], {}, "no result"),
        ([(0, "a", 1)], {2: "typo"}, "'typo' cannot be reached"),
        ([(0, "a", 1), (1, "b", 2)], {1: "early", 2: "late"}, "no step may leave it"),
        ([(0, "a", 1), (0, "a", 2), (2, "b", 3)], {1: "short", 3: "long"}, "also the beginning"),
        ([(0, "a", 1), (1, call("x", "a", "b"), 2)], {2: "done"}, "two labels"),
    ],
)
def test_ill_formed_systems(edges, results, cause):
    assert cause in str(refusal(lambda: TransitionSystem(0, edges, results).workflow()))


@pytest.mark.parametrize("edge", [(0, 1), (0, 5, 1), (0, seq("a", "b"), 1), "abc"])
def test_what_is_not_a_transition(edge):
    with pytest.raises(TypeError):
        TransitionSystem(0, [edge], {1: "done"})


def test_a_workflow_survives_the_trip_through_its_own_traces():
    tried = 0
    for question in map(random_question, range(150)):
        calls = list(flows.calls(question.flow))
        if len({each.action for each in calls}) < len(calls):
            continue
        edges, results = [], {}
        for result, word in Executions(ask(question.flow)).candidates:
            edges += [(word[:at], calls[place], word[: at + 1]) for at, place in enumerate(word)]
            edges.append((word, None, (result, word)))
            results[result, word] = str(result)
        system = TransitionSystem((), edges, results)
        system.check(question.flow)
        assert literal.safe(question._replace(flow=system.workflow())) == literal.safe(question)
        tried += 1
    assert tried > 30


def test_long_and_wide_systems_are_not_listed(monkeypatch):
    names = [f"x{i}" for i in range(1100)]
    chain = TransitionSystem(0, [(i, name, i + 1) for i, name in enumerate(names)], {1100: "done"})
    chain.check(seq(*names))
    edges = [(done, names[i], done | 1 << i) for done in range(1024) for i in range(10)]
    cube = TransitionSystem(0, [edge for edge in edges if edge[0] != edge[2]], {1023: "done"})
    cube.check(par(*names[:10]))
    assert cube.workflow().members[0].order == frozenset()
    monkeypatch.setattr(registration, "BUDGET_STEPS", 1000)
    with pytest.raises(TooLarge, match="too many states"):
        cube.workflow()
