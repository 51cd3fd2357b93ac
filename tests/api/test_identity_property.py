"""Over generated types and values: one intent is one action, and two are never taken for one.

A seed gives a hint and some intents, each with several spellings. Calls are counted in the tool.
"""

import dataclasses
import enum
import itertools
import random
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID, uuid4

import pytest
from pydantic import BaseModel, ConfigDict, Field, create_model

from onceward import Conflict, Proxy

SEEDS = range(100)
NOON = datetime(2026, 1, 2, 12, tzinfo=UTC)


class Kind(NamedTuple):
    hint: Any
    intents: list[Callable[[random.Random], Any]]
    """Each makes a fresh value in one of its spellings."""
    refusable: bool = False
    """Whether two of the intents may differ in a way that is refused."""


class Private(BaseModel):
    _tag: int = 0


def spelled(*spellings):
    return lambda rng: rng.choice(spellings)


def scalars(rng):
    later = NOON.astimezone(timezone(timedelta(hours=1)))
    one = UUID(int=1)
    return rng.choice(
        [
            Kind(str, [spelled("42", 42, 42.0), spelled("042"), spelled(str(one), one)]),
            Kind(int, [spelled(1, "1", 1.0), spelled(True), spelled(2, Decimal(2))]),
            Kind(Decimal, [spelled(Decimal("0.10"), 0.1, "0.1"), spelled(1, Decimal("1.0"))]),
            Kind(UUID, [spelled(one, str(one), one.hex), spelled(UUID(int=2))]),
            Kind(datetime, [spelled(NOON, later, later.isoformat()), spelled(NOON.date())]),
            Kind(int | str, [spelled(1, 1.0), spelled("1")]),
            Kind(Any, [spelled(1, 1.0), spelled("1"), spelled(True), spelled(None)]),
        ]
    )


def lookalikes(rng):
    """Two classes whose instances hold the same data, under a hint that may name both."""
    make, value = rng.choice(
        [
            (lambda name: create_model(name, n=(int, ...)), lambda kind: kind(n=1)),
            (lambda name: dataclasses.make_dataclass(name, [("n", int)]), lambda kind: kind(1)),
            (lambda name: NamedTuple(name, [("n", int)]), lambda kind: kind(1)),
            (lambda name: enum.Enum(name, "A"), lambda kind: kind.A),
            (lambda name: enum.IntEnum(name, "A"), lambda kind: kind.A),
            (lambda name: enum.StrEnum(name, "A"), lambda kind: kind.A),
            (lambda name: type(name, (int,), {}), lambda kind: kind(1)),
            (lambda name: type(name, (dict,), {}), lambda kind: kind(n=1)),
        ]
    )
    apart_by = rng.choice(["name", "class", "module"])
    classes = [make(f"Params{n}" if apart_by == "name" else "Params") for n in range(2)]
    for n, kind in enumerate(classes):
        kind.__module__ = f"shop{n}" if apart_by == "module" else "shop"
        if apart_by == "class":
            kind.__qualname__ = f"Side{n}.Params"
    intents = [spelled(value(kind)) for kind in classes]
    if rng.random() < 0.5:
        return Kind(Any, intents, refusable=True)
    builtin = classes[0].__bases__ in [(int,), (dict,)]
    return Kind(classes[0] | classes[1], intents, refusable=builtin)


def stateful(rng):
    """A class whose instances differ in something that a dump leaves out."""
    excluded = create_model("Excluded", tag=(int, Field(0, exclude=True)))
    extra = create_model("Extra", __config__=ConfigDict(extra="allow"))
    kind, name, refusable = rng.choice(
        [
            (Private, "_tag", True),
            (excluded, "tag", False),
            (extra, "tag", False),
            (dataclasses.make_dataclass("Loose", []), "tag", True),
            *((type("Tagged", (base,), {}), "tag", True) for base in (str, int, list, dict)),
            (type("Slotted", (str,), {"__slots__": ["tag"]}), "tag", True),
        ]
    )

    def tagged(tag):
        value = kind()
        if tag:
            setattr(value, name, tag)
        return value

    intents = [lambda rng, tag=tag: tagged(tag) for tag in range(3)]
    return Kind(rng.choice([kind, Any]), intents, refusable)


def inside(rng, inner):
    """The intents of `inner`, as parts of something larger."""
    hint = inner.hint
    data = dataclasses.make_dataclass("Data", [("part", hint), ("n", int, 0)])
    clock = itertools.count()
    model = create_model(
        "Model",
        __config__=ConfigDict(arbitrary_types_allowed=True),
        part=(hint, ...),
        id=(UUID, Field(default_factory=uuid4)),
        at=(int, Field(default_factory=lambda: next(clock))),
    )
    hint, wraps = rng.choice(
        [
            (list[hint], [lambda v: [v], lambda v: (v,)]),
            (tuple[int, hint], [lambda v: (1, v), lambda v: ["1", v]]),
            (dict[str, hint], [lambda v: {"7": v, "a": v}, lambda v: {"a": v, 7: v}]),
            (data, [data, lambda v: data(v, 0), lambda v: {"part": v}]),
            (model, [lambda v: model.model_construct(part=v)]),
        ]
    )
    intents = [lambda rng, each=each: rng.choice(wraps)(each(rng)) for each in inner.intents]
    return Kind(hint, intents, inner.refusable)


def generated(rng):
    kind = rng.choice([scalars, lookalikes, stateful])(rng)
    for _ in range(rng.randrange(3)):
        kind = inside(rng, kind)
    return kind


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "a.db") as proxy:
        yield proxy


def play(proxy, seed, **options):
    """Gives the kind, a list of intents' numbers, a function that calls one, and the effects."""
    rng, effects, calling = random.Random(seed), [], []
    kind = generated(rng)

    def send(what: kind.hint, note: str = "") -> list[int]:
        effects.append(calling[-1])
        return [calling[-1], len(effects)]

    tool = proxy.tool(send, name=f"send{seed}", **options)

    def call(intent):
        calling.append(intent)
        return tool(kind.intents[intent](rng))

    return kind, rng.choices(range(len(kind.intents)), k=8), call, effects


@pytest.mark.parametrize("key", [None, "what"])
def test_each_intent_is_one_action_or_is_refused_by_name(proxy, key):
    for seed in SEEDS:
        kind, intents, call, effects = play(proxy, seed, key=key)
        refused = set()
        with proxy.run(f"run{seed}"):
            for intent in intents:
                try:
                    assert call(intent)[0] == intent, f"seed {seed}: another call's result"
                except Conflict as conflict:
                    assert kind.refusable and intent not in effects, f"seed {seed}: {conflict}"
                    assert "in 'what'" in str(conflict), f"seed {seed}"
                    refused.add(intent)
        assert sorted([*effects, *refused]) == sorted(set(intents)), f"seed {seed}"


def test_with_repeat_every_call_runs_and_a_rerun_in_other_spellings_sends_nothing(proxy):
    for seed in SEEDS:
        _, intents, call, effects = play(proxy, seed, repeat=True)
        results = []
        for _ in range(2):
            with proxy.run(f"run{seed}"):
                results.append([call(intent) for intent in intents])
        assert effects == intents, f"seed {seed}"
        assert results[0] == results[1], f"seed {seed}"
