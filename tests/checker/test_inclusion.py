"""Policy inclusion against a plain product search, and on wide policies."""

import itertools
import random

import pytest

from onceward.checker import inclusion
from onceward.checker.inclusion import narrowing
from onceward.errors import TooLarge
from onceward.model.policy.labels import name_for
from onceward.model.policy.policy import Policy
from tests.checker.questions import EVERY_KIND, random_clause

NAMED = ["a", "b", "p:1"]
EVERY_SORT = [*NAMED, "p:2", "p:3", "p:4", "q", "r", "s", "p:*", "*"]


def policy(*clauses):
    return Policy.decode([clause | {"patterns": True} for clause in clauses])


def compare(old, new):
    """Whether `new` allows all that `old` does. A witness is checked on the way."""
    witness = narrowing(old, new)
    if witness is not None:
        assert old.after(witness) is not None
        assert new.after(witness) is None
    return witness is None


def includes(old, new, labels=EVERY_SORT):
    seen, stack = set(), [(old.start, new.start)]
    while stack:
        ours, theirs = stack.pop()
        for label in labels:
            pair = old.step(ours, label), new.step(theirs, label)
            if pair[0] is not None and pair[1] is None:
                return False
            if pair[0] is not None and pair not in seen:
                seen.add(pair)
                stack.append(pair)
    return True


def random_pair(seed):
    rng = random.Random(seed)
    kinds = rng.choice([EVERY_KIND, ["at_most", "exclusive"], ["before"], ["before", "at_most"]])
    old = [random_clause(rng, NAMED, kinds) for _ in range(rng.randint(0, 4))]
    new = [*old[: rng.randint(0, 1)], random_clause(rng, NAMED, rng.choice([kinds, EVERY_KIND]))]
    return Policy.decode(old), Policy.decode(new)


def test_it_agrees_with_the_product_of_the_automata():
    pairs = list(map(random_pair, range(1500)))
    answers = [compare(*pair) for pair in pairs]
    assert answers == [includes(*pair) for pair in pairs]
    assert 300 < sum(answers) < 1200


def test_it_agrees_on_the_labels_of_tools_that_overlap():
    templates = [("a", ""), ("a", "b"), ("", "b"), ("", "a", ""), ("ab",), ("", "")]
    tools = [name_for(each, templates) for each in templates]
    names = [*tools, "b*", "ba"]
    texts = ["".join(each) for n in range(1, 5) for each in itertools.product("abx", repeat=n)]
    answers = []
    for seed in range(150):
        rng = random.Random(seed)
        rename = dict(zip(EVERY_SORT, rng.choices(names, k=len(EVERY_SORT)), strict=True)).get
        old, new = (
            Policy(
                clause.renamed(lambda name: rename(name, name))  # noqa: B023
                for clause in policy(*each.encode()).clauses
            )
            for each in random_pair(seed)
        )
        assert Policy.decode(old.encode()) == old
        if not new.corrections(old):
            answers.append(compare(old, new))
            assert answers[-1] == includes(old, new, texts), seed
    assert 20 < sum(answers) < 120


def test_labels_that_neither_policy_names():
    assert compare(policy({"exclusive": ["*"]}), policy({"exclusive": ["pay:*"]}))
    assert not compare(policy({"exclusive": ["pay:L", "pay:R"]}), policy({"exclusive": ["pay:*"]}))
    assert narrowing(policy(), policy({"traces": [["other"]]})) == ["another"]
    taken = policy({"at_most": 0, "of": ["o*", "a*", "A"]})
    assert not compare(taken, policy({"at_most": 0, "of": ["*"]}))


def test_a_star_is_literal_without_patterns():
    literal = Policy.decode([{"at_most": 0, "of": ["a*"]}])
    assert compare(policy({"at_most": 0, "of": ["a*"]}), literal)
    assert not compare(literal, policy({"at_most": 0, "of": ["a*"]}))


@pytest.fixture
def quickly(monkeypatch):
    monkeypatch.setattr(inclusion, "BUDGET_STEPS", inclusion.BUDGET_STEPS // 5)


def limit(count, *labels):
    return {"at_most": count, "of": list(labels)}


CHAIN = [{"before": [f"x{i}", f"x{i + 1}"]} for i in range(300)]


@pytest.mark.usefixtures("quickly")
def test_huge_counts_are_not_counted_out():
    assert compare(policy(limit(10**6, "p*"), *CHAIN), policy(limit(10**9, "p*"), *CHAIN))
    halves = limit(10**9, "a"), limit(10**9, "b")
    assert compare(policy(*halves), policy(limit(2 * 10**9, "a", "b")))
    assert compare(policy(*halves, {"exclusive": ["a", "b"]}), policy(limit(10**9, "a", "b")))
    assert narrowing(policy(limit(10**6, "a")), policy(limit(10**5, "a"))) == ["a"] * (10**5 + 1)


@pytest.mark.usefixtures("quickly")
def test_hundreds_of_clauses():
    assert compare(
        policy(*(limit(10**6, f"x{i}") for i in range(500))),
        policy(*(limit(10**7, f"x{i}") for i in range(500))),
    )
    assert compare(policy(*CHAIN), policy(*CHAIN[::2], {"before": ["x0", "x300"]}))
    assert not compare(policy(*CHAIN), policy(*CHAIN, limit(0, "x300")))
    fan = [{"before": [f"y{i}", "z"]} for i in range(100)]
    assert compare(policy(*fan, {"before": ["a", "y50"]}), policy({"before": ["a", "z"]}))


def test_a_witness_too_long_to_write_is_too_large():
    with pytest.raises(TooLarge, match=r"at_most\(1000000000, a\)"):
        narrowing(policy(), policy(limit(10**9, "a")))
