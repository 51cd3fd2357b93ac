"""Explanations, word for word."""

import pytest

from onceward.checker import literal
from onceward.checker.explain import explain, forbids
from onceward.checker.proof import prove
from onceward.checker.search import Search
from onceward.model.workflow.flow import call
from tests.checker.questions import ask, one_of, par, random_question, seq

LAPTOP = one_of(seq("pay:L", "ship"), seq("pay:R", call("ship#2", "ship")))


def why(flow, *clauses, log=()):
    question = ask(flow, *clauses, log=log, authorized=log)
    return explain(question, prove(question), log=log)


def test_the_laptop():
    assert why(LAPTOP, {"exclusive": ["pay:L", "pay:R"]}, log=["pay:R"]) == (
        "the result through pay:L can no longer finish: pay:R is already authorized, and "
        "exclusive(pay:L, pay:R) forbids both"
    )
    assert why(LAPTOP, {"at_most": 1, "of": ["pay:*"], "patterns": True}, log=["a", "pay:R"]) == (
        "the result through pay:L can no longer finish: pay:R is already authorized, and "
        "at_most(1, pay:*) allows no more"
    )


def test_a_result_that_breaks_a_count_by_itself():
    assert why(par(LAPTOP, LAPTOP), {"exclusive": ["pay:L", "pay:R"]}) == (
        "the result through pay:L and pay:R cannot finish: exclusive(pay:L, pay:R) forbids both"
    )
    assert why(seq("b", "c", "d"), {"at_most": 3, "of": list("abcd")}, log=["a"]) == (
        "the result through b, c and d can no longer finish: a is already authorized, it needs 3 "
        "more of the counted calls, and at_most(3, a, b, c, d) allows only 2 more"
    )


def test_the_papers_example_names_both_horns():
    question = ask(par("x", one_of("y", "z")), {"traces": [["x", "z"], ["y", "x"]]})
    expected = (
        "after x, the result through y cannot finish: traces([x, z], [y, x]) forbids y at that "
        "point; nor does it let z go ahead of x"
    )
    assert explain(question, prove(question)) == expected
    assert explain(question, literal.ordered_proof(question)) == expected


def test_the_choice_that_leads_to_the_dead_end_is_named():
    assert why(seq("open", one_of("approve", "waive"), "pay"), {"before": ["approve", "pay"]}) == (
        "after waive, the result through pay cannot finish: before(approve, pay) needs approve "
        "ahead of pay"
    )


def test_a_cycle_is_named_without_the_calls_that_only_wait_for_it():
    clauses = [{"before": pair} for pair in (["b", "a"], ["c", "b"], ["b", "c"])]
    assert why(par("a", "b", "c"), *clauses) == (
        "the result through b and c cannot finish: before(c, b) needs c ahead of b and "
        "before(b, c) needs b ahead of c"
    )


def test_labels_are_used_rather_than_the_names_of_calls():
    text = why(call("call-7", "action-7", "refund"), {"at_most": 0, "of": ["refund"]})
    assert text == "the result through refund cannot finish: at_most(0, refund) allows no such call"


def test_a_hostile_label_stays_short_and_on_one_line():
    label = "a\n\x1b[2J" + "b" * 10_000
    text = why(call(label), {"before": ["x", label]})
    assert text.isprintable()
    assert len(text) < 500


def test_every_rejection_names_a_clause():
    for question in map(random_question, range(400)):
        if not Search().safe(question):
            text = explain(question, prove(question))
            assert any(str(clause)[:40] in text for clause in question.policy.clauses)


@pytest.mark.parametrize(
    ("clause", "log", "reason"),
    [
        ({"before": ["a", "b"]}, [], "before(a, b) needs a ahead of b"),
        (
            {"exclusive": ["a", "b"]},
            ["a"],
            "a is already authorized, and exclusive(a, b) forbids both",
        ),
        (
            {"at_most": 2, "of": ["b"]},
            ["b", "c", "b"],
            "2 calls of b are already authorized, and at_most(2, b) allows no more",
        ),
        ({"traces": [["a", "a"]]}, ["a", "a"], "traces([a, a]) forbids b after a and a"),
    ],
)
def test_forbids(clause, log, reason):
    _, policy, state, _ = ask(call("b"), clause, log=log)
    assert forbids(policy, state, "b", log) == f"b is not allowed: {reason}"


def test_forbids_refuses_to_blame_an_allowed_label():
    _, policy, state, _ = ask(call("b"), {"before": ["a", "b"]})
    with pytest.raises(ValueError, match="allows a"):
        forbids(policy, state, "a")
