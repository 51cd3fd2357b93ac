import pickle

import pytest

from onceward import (
    Proxy,
    Rule,
    at_most,
    before,
    exclusive,
    one_of,
    par,
    results,
    seq,
    step,
    traces,
)


@pytest.fixture
def proxy(tmp_path):
    return Proxy(tmp_path / "store.db")


def test_a_tool_stands_for_its_label_or_in_a_policy_for_its_pattern(proxy):
    ship = proxy.tool(lambda: None, name="ship", label="send")
    pay = proxy.tool(lambda to: None, name="pay", label="pay:{to}")
    assert seq(ship, "pay:L") == seq("send", step("pay:L"))
    assert before(ship, pay) == before("send", "pay:*")
    with pytest.raises(ValueError, match="must spell out the label"):
        seq(pay)


@pytest.mark.parametrize(
    ("declare", "why"),
    [
        (lambda _: seq(len), "a label or a decorated tool"),
        (lambda _: seq(["a", "b"]), "not list"),
        (lambda _: step(""), "a label must be"),
        (lambda _: results("ab"), "each result is a list"),
        (lambda _: traces("ab"), "each trace is a list"),
        (lambda _: at_most("a", 1), "a count first"),
        (lambda _: at_most(-1, "a"), "between 0"),
        (lambda _: exclusive(), "at least one label"),
        (lambda _: before("a*b", "c"), "may only end a label"),
        (lambda proxy: proxy.run("r", policy="a"), "a policy is a clause"),
        (lambda proxy: proxy.run("r", rules={"r": "a"}), "must be a Rule"),
        (lambda proxy: proxy.run("r", rules=[Rule()]), "rules"),
        (lambda proxy: proxy.run("r", authority="school"), "must be an Authority"),
    ],
)
def test_a_mistaken_declaration_says_what_was_expected(proxy, declare, why):
    with pytest.raises((TypeError, ValueError), match=why):
        declare(proxy)


def test_a_workflow_is_pickled_as_the_same_term():
    for workflow in step("a"), seq(), seq("a", one_of("b", par("c", "d"))), results(["a"], ["b"]):
        assert pickle.loads(pickle.dumps(workflow)) is workflow
