"""The shortcut for a plain call writes the same journal as the full decision does."""

import contextlib
import random
from decimal import Decimal

import pytest

from onceward import NotSent, OncewardError, Proxy, ToolFailed, at_most, budget
from onceward.decisions import plain
from onceward.runtime import entries
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking

POLICIES = [None, None, at_most(4, "pay"), budget(900, "cents", "pay")]


def journal(path, seed):
    """Make seeded calls, releases and restores. Gives the effects, and each entry's body."""
    pick, effects = random.Random(seed).choice, []
    with Proxy(path) as proxy:

        @proxy.tool(key="order", ignore="note")
        def pay(order: str | dict, cents: Decimal | int = 100, note: str = "") -> None:
            if note:
                raise {"unsent": NotSent, "failed": ToolFailed}[note](note)
            effects.append((order, cents))

        @proxy.tool(repeat="auto")
        def ping() -> None:
            effects.append("ping")

        with proxy.run("r", policy=POLICIES[seed % len(POLICIES)]) as run:
            for _ in range(40):
                order = pick([*"abcdefgh", {"id": 1}])
                cents, note = pick([100, 200, Decimal("2.50")]), pick(["", "", "unsent", "failed"])
                done = [each for each in run.actions() if each.status == "succeeded"]
                with contextlib.suppress(OncewardError, NotSent, ToolFailed):
                    match pick(["pay"] * 8 + ["ping"] * 3 + ["release", "restore"]):
                        case "pay":
                            pay(order, cents, note)
                        case "ping":
                            ping()
                        case "release" if done:
                            run.release(pick(done), reason="it bounced")
                        case "restore":
                            run.restore("start")

        async def read():
            pages = entries.pages(BLOCKING, proxy._site.engine.store, "r")
            return [entry async for page in pages for entry in page]

        stored = run_blocking(read())[1:]
    by_chance = ("attempt", "stake")
    bodies = [entries.body_of("r", entry).items() for entry in stored]
    return effects, [[item for item in body if item[0] not in by_chance] for body in bodies]


@pytest.mark.parametrize("seed", range(12))
def test_the_shortcut_changes_no_decision(tmp_path, monkeypatch, seed):
    taken, decide = [], plain.decide
    monkeypatch.setattr(plain, "decide", lambda *given: taken.append(d := decide(*given)) or d)
    with_shortcut = journal(tmp_path / "a.db", seed)
    assert any(taken) == (POLICIES[seed % len(POLICIES)] is None)

    monkeypatch.setattr(plain, "applies", lambda *_: False)
    assert journal(tmp_path / "b.db", seed) == with_shortcut
