"""A wrong argument is named in an error before any tool runs."""

import pytest

from onceward import (
    Authority,
    Denied,
    Proxy,
    TransitionSystem,
    at_most,
    automaton,
    check,
    results,
    seq,
    step,
    traces,
    verify,
)
from onceward.testing import movable_clock
from onceward.turns import ModelTurn, ToolCall

TURN = [ModelTurn([ToolCall("1", "pay", "{}")])]


def observed(run, pay, **options):
    with run.observe(**options):
        pay()


def advance(by):
    with movable_clock() as clock:
        clock.advance(by)


MISUSES = {
    "acknowledge takes": lambda run, pay: run.acknowledge(None),
    "advance takes a timedelta": lambda run, pay: advance(60),
    "after takes a list": lambda run, pay: check("a", after=None),
    "after holds single steps": lambda run, pay: check("a", after=[seq("a", "b")]),
    "expected a label": lambda run, pay: check("a", after=[7]),
    "body takes a function": lambda run, pay: observed(run, pay, body="pay"),
    "context takes a function": lambda run, pay: observed(run, pay, context=["ctx"]),
    "is_error takes a function": lambda run, pay: run.turn(TURN).answer(0, pay, is_error=True),
    "each result is a list": lambda run, pay: results(pay),
    "each trace is a list": lambda run, pay: traces(pay),
    "index takes an int": lambda run, pay: run.turn(TURN).answer("1", pay),
    "list of ToolCall": lambda run, pay: run.turn([ModelTurn(TURN[0].calls[0])]),
    "moves takes a dict of dicts": lambda run, pay: automaton("s", {"s": ["pay"]}),
    "results takes a dict": lambda run, pay: TransitionSystem(0, [(0, pay, 1)], ["done"]),
    "sign takes the bytes": lambda run, pay: Authority.generate("a").sign("text"),
    r"verify takes the \.question": lambda run, pay: verify(check("a", at_most(0, "a")), {}),
}


@pytest.fixture
def run_and_pay(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy, proxy.run("run") as run:
        yield run, proxy.tool(lambda: None, name="pay")
        assert run.actions() == []


@pytest.mark.parametrize("message", MISUSES)
def test_a_wrong_type_is_named(run_and_pay, message):
    with pytest.raises(TypeError, match=message):
        MISUSES[message](*run_and_pay)


@pytest.mark.parametrize("index", [-1, 1])
def test_a_call_that_the_turn_does_not_make_is_not_run(run_and_pay, index):
    run, pay = run_and_pay
    with pytest.raises(IndexError, match=f"no call at index {index}"):
        run.turn(TURN).answer(index, pay)


def test_a_tool_of_another_proxy_is_told_which_run_it_lacks(run_and_pay, tmp_path):
    with pytest.raises(Denied, match="outside any run of its proxy"):
        Proxy(tmp_path / "other.db").tool(lambda: None, name="ship")()


def test_check_counts_a_tool_or_a_named_step_that_came_before(run_and_pay):
    _, pay = run_and_pay
    once = at_most(1, pay, "refund")
    assert check("refund", once, after=[pay]).answer == "rejected"
    assert check(step(pay, "deposit"), once, after=[step(pay, "deposit")]).answer == "accepted"
    assert check(step(pay, "deposit"), once, after=[step(pay, "rest")]).answer == "rejected"
