import pickle

import pytest

from onceward import (
    EditRejected,
    InvalidEdit,
    Proxy,
    TransitionSystem,
    at_most,
    before,
    check,
    exclusive,
    one_of,
    par,
    results,
    seq,
    traces,
    verify,
)

LAPTOP = seq("approve", one_of(seq("pay:L", "ship"), seq("pay:R", "ship")))
RELEASE = par("x", one_of("y", "z"))


def test_a_call_that_the_policy_allows_is_withheld_if_it_strands_a_result():
    verdict = check(RELEASE, traces(["y", "x"], ["x", "z"], ["z", "x"]))
    assert (bool(verdict), verdict.allowed(), verdict.proof) == (True, ["y", "z"], None)


def test_earlier_authorizations_are_reused_or_stand_in_the_way():
    assert check(LAPTOP, [exclusive("pay:*"), at_most(1, "approve")], after=["approve"])
    verdict = check(LAPTOP, exclusive("pay:*"), after=["approve", "pay:R"])
    assert (verdict.answer, verdict.allowed()) == ("rejected", [])
    assert "pay:L can no longer finish: pay:R is already authorized" in verdict.reason
    assert check(LAPTOP, before("approve", "pay:*"), after=["pay:R"]).answer == "invalid"


def test_both_kinds_of_proof_hold_for_their_own_question_only():
    rejected = check(RELEASE, traces(["y", "x"], ["x", "z"]))
    for proof in rejected.proof, rejected.ordered_proof():
        assert verify(rejected.question, proof)
        assert not verify(check(RELEASE).question, proof)
        assert not verify(rejected.question, proof | {"kind": "count"})


def test_an_ill_formed_workflow_is_invalid_and_cannot_be_drawn():
    verdict = check(one_of(seq(), "a"))
    assert (verdict.answer, verify(verdict.question, {})) == ("invalid", False)
    with pytest.raises(InvalidEdit, match="one arm of a choice is empty"):
        verdict.draw_workflow()
    assert check(LAPTOP).draw_workflow().startswith("flowchart")
    assert check(LAPTOP).draw_automaton("dot").startswith("digraph")


@pytest.mark.filterwarnings("ignore:the policy names")
def test_a_runs_rejection_carries_a_proof_that_survives_pickling(tmp_path):
    with Proxy(tmp_path / "a.db") as proxy, pytest.raises(EditRejected) as caught:
        proxy.run("r", workflow=LAPTOP, policy=at_most(0, "pay:R")).__enter__()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert verify(copy.question, copy.proof)


@pytest.mark.filterwarnings("ignore:no registered tool")  # It calls only some of the steps.
def test_a_run_registers_straight_from_a_transition_system(tmp_path):
    proxy = Proxy(tmp_path / "a.db")

    @proxy.tool
    def approve() -> None: ...

    moves = [
        (0, approve, 1),
        (1, None, 1),
        (1, "pay:L", 2),
        (1, "pay:R", 3),
        (2, "ship", 4),
        (3, "ship", 5),
    ]
    system = TransitionSystem(0, moves, {4: "left", 5: "right"})
    with proxy, proxy.run("r", workflow=system) as run:
        approve()
        assert run.allowed() == ["pay:L", "pay:R"]
    shared = results([("approve", "pay:L", "ship")], [("approve", "pay:R", "ship")])
    system.check(shared)
    system.check(LAPTOP)
    with pytest.raises(InvalidEdit) as mismatch:
        system.check(seq(approve, "pay:L", "ship"))
    assert mismatch.value.trace == ["approve", "pay:R", "ship"]
