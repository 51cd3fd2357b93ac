"""Diagrams, and hostile names in them."""

import re

import pytest

from onceward.checker.draw import draw_automaton, draw_workflow
from onceward.model.workflow.flow import EMPTY, Pomset, call, choice, family
from tests.checker.questions import ask, one_of, par, seq

HOSTILE = [
    'x"]; n0 -> n9 [URL="javascript:alert(1)',
    "<img src=x onerror=alert(1)>",
    "a\nclick n0 call f()\n%%{init: {}}%%",
    "`**bold**` $$x$$ fa:fa-ban #quot; &lt; |",
    "ends in a backslash\\",
    "\\N\x1b[2J\u202e\ud800",
    "direction TB",
    "",
]


def test_a_workflow_in_mermaid():
    assert draw_workflow(seq("a", one_of("b", "c")), "mermaid").splitlines() == [
        "flowchart LR",
        '    n0(("start"))',
        '    n1["a"]',
        '    n2["b"]',
        '    n3["c"]',
        '    n4{"one of"}',
        '    n5((("done")))',
        "    n4 --> n2",
        "    n4 --> n3",
        "    n1 --> n4",
        "    n0 --> n1",
        "    n2 --> n5",
        "    n3 --> n5",
    ]


def test_an_automaton_in_dot():
    assert draw_automaton(ask(seq("a", "b"), authorized=["a"]), "dot").splitlines() == [
        "digraph {",
        "    rankdir=LR;",
        '    n0 [shape=circle, label="0"];',
        '    n1 [shape=circle, label="1"];',
        '    n2 [shape=doublecircle, label="2"];',
        '    n0 -> n1 [label="a (reuse)"];',
        '    n1 -> n2 [label="b"];',
        "}",
    ]


def test_an_unsafe_question_draws_as_such():
    assert "no safe execution" in draw_automaton(ask(call("a"), {"traces": []}), "mermaid")


def edges(flow):
    text = draw_workflow(flow, "dot")
    names = dict(re.findall(r'(n\d+) \[shape=\w+, label="(.*)"', text))
    return {f"{names[a]}>{names[b]}" for a, b in re.findall(r"(n\d+) -> (n\d+)", text)}


def test_parallel_parts_and_listed_results():
    fan = {"start>all of", "all of>a", "all of>b", "b>join", "join>done"}
    assert edges(par("a", "b")) == fan | {"a>join"}
    member = Pomset((call("a"), call("b"), call("c")), frozenset({("a", "c")}))
    assert edges(family([member])) == fan | {"a>c", "c>join"}
    assert edges(EMPTY) == {"start>done"}


@pytest.mark.parametrize("name", HOSTILE, ids=ascii)
def test_names_stay_text(name):
    quoted = {"mermaid": r'"(?:[^\W_]| |#\d+;)+"', "dot": r'"(?:[^"\\&]|\\["\\]|&amp;)+"'}
    for format, string in quoted.items():
        for draw in (draw_workflow, lambda flow, format: draw_automaton(ask(flow), format)):
            hostile, plain = draw(call(name), format), draw(call("plain"), format)
            assert re.sub(string, "", hostile) == re.sub(string, "", plain)
            assert hostile.replace("\n", "").isprintable()
            assert format == "dot" or "direction " not in hostile


def test_bad_input():
    with pytest.raises(ValueError, match="'mermaid' or 'dot', not 'svg'"):
        draw_workflow(call("a"), "svg")
    with pytest.raises(ValueError, match="no arms"):
        draw_workflow(choice([]), "dot")


def test_a_deep_workflow():
    flow = call("z")
    for level in range(1100):
        flow = seq(f"a{level}", one_of(flow, f"b{level}"))
    assert draw_workflow(flow, "dot").count("shape=box") == 2201
