"""The literal algorithm on the paper's own examples."""

import pytest

from onceward.checker import literal
from onceward.checker.sealing import sealed
from onceward.checker.verify import verify
from onceward.errors import TooLarge
from onceward.model.workflow.flow import EMPTY, call
from tests.checker.questions import ask, one_of, par, seq


def test_pruning_takes_two_rounds_on_the_papers_example():
    question = ask(par("x", one_of("y", "z")), {"traces": [["x", "z"], ["y", "x"]]})
    proof = literal.ordered_proof(question)
    x, y, z = range(3)
    assert proof["executions"] == [[0, [y, x]], [1, [x, z]]]
    # xz goes first, as it strands the result through y after x; then yx, at the start.
    assert proof["rounds"] == [[[1, 1, 0]], [[0, 0, 1]]]
    assert not literal.safe(question)
    assert literal.allowed(question) == []
    assert literal.automaton(question) == {"states": 0, "complete": [], "moves": []}


def test_the_automaton_merges_states_with_one_future_and_marks_reuse():
    flow = seq(one_of("l", "r"), "ship", call("ship again", "ship"))
    assert literal.automaton(ask(flow)) == {
        "states": 4,
        "complete": [3],
        "moves": [[0, 0, "new", 1], [0, 1, "new", 1], [1, 2, "new", 2], [2, 3, "reuse", 3]],
    }


def test_the_empty_workflow_is_complete():
    assert literal.safe(ask(EMPTY))
    assert literal.automaton(ask(EMPTY)) == {"states": 1, "complete": [0], "moves": []}


@pytest.mark.parametrize(
    "flow",
    [
        par(*(f"x{i}" for i in range(200))),
        seq(*(f"x{i}" for i in range(5000))),
        seq(*(one_of(f"l{i}", f"r{i}") for i in range(64))),
    ],
    ids=["wide", "long", "branching"],
)
def test_what_cannot_be_listed_is_too_large(flow):
    question = ask(flow)
    with pytest.raises(TooLarge, match="too large to list"):
        literal.safe(question)
    with pytest.raises(ValueError, match="cannot be checked"):
        verify(question, sealed(question, "ordered", executions=[], rounds=[]))
