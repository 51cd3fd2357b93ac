"""Replays a scenario against its expectations, and crashes it at every point in turn."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from onceward.errors import NotSent, TooLarge
from onceward.runtime import resolving
from onceward.runtime.crashing import CrashAt
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking
from onceward.scenario.player import Player
from onceward.scenario.schema import Scenario, ScenarioStep
from onceward.store.interface import Store

Connect = Callable[[], Store]


class Observed(NamedTuple):
    """What a step gave. `allowed` is None if it was not asked for, or is too large to decide."""

    answer: str
    allowed: dict[str, list[str]] | None
    sent: list[str]


class Replay(NamedTuple):
    steps: list[Observed]
    failures: list[str]


def _observe(player: Player, answer: str, with_allowed: bool = True) -> Observed:
    allowed = None
    with contextlib.suppress(TooLarge):
        allowed = player.allowed() if with_allowed else None
    return Observed(answer, allowed, list(player.sent))


def _differences(expected: dict[str, Any], got: Observed) -> Iterator[str]:
    for field, value in expected.items():
        if field == "allowed" and value is not None:
            value = {branch: sorted(calls) for branch, calls in sorted(value.items()) if calls}
        if value is not None and value != getattr(got, field):
            wanted, found = (
                json.dumps(v, ensure_ascii=False) for v in (value, getattr(got, field))
            )
            yield f"expected {field} {wanted}, got {found}"


def replay(scenario: Scenario, connect: Connect, *, with_allowed: bool = True) -> Replay:
    """Play every step, and list where its answer differs from what the file expects."""
    steps, failures = [], []
    with contextlib.closing(Player(scenario, connect)) as player:
        for number, step in enumerate(scenario.steps, 1):
            played = player.play(step)
            got = _observe(player, played.answer, with_allowed or step.expect.allowed is not None)
            steps.append(got)
            if found := "; ".join(_differences(dataclasses.asdict(step.expect), got)):
                why = f" ({played.reason})" if played.reason else ""
                failures.append(f"step {number} ({step.do}): {found}{why}")
    return Replay(steps, failures)


def sweep(scenario: Scenario, connect: Connect) -> tuple[int, list[str]]:
    """Crash at every point of every step. Gives the number of crashes, and what went wrong.

    The scenario is played once without a crash, and then again and again. Pass n crashes each step
    at its nth crash point, restarts, and finishes the step as an operator and the agent would. A
    crash must leave the step either wholly recorded or not at all, and the step must then end as it
    did without a crash. The file's own `crash` fields and expectations are not used.
    """
    steps = [dataclasses.replace(step, crash=None) for step in scenario.steps]
    clean = replay(dataclasses.replace(scenario, steps=steps), connect).steps
    crashes, failures = 0, []
    for nth in itertools.count(1):
        before, earlier_crashes = Observed("", {}, []), crashes
        with contextlib.closing(Player(scenario, connect)) as player:
            for number, (step, expected) in enumerate(zip(steps, clean, strict=True), 1):
                hook = CrashAt(nth)
                found = list(_crash_step(player, step, hook, before, expected))
                crashes += hook.crashed is not None
                if found:
                    point = f', "crash": "{hook.crashed}"' if hook.crashed else ""
                    failures.append(f"step {number} ({step.do}{point}): {'; '.join(found)}")
                    break
                before = expected
        if crashes == earlier_crashes:
            break
    return crashes, failures


def _crash_step(
    player: Player, step: ScenarioStep, hook: CrashAt, before: Observed, expected: Observed
) -> Iterator[str]:
    digest = player.look(lambda record: record.digest)
    answer = player.play_until(step, hook).answer
    if hook.crashed and digest == player.look(lambda record: record.digest):
        yield from _differences(before._asdict() | {"answer": None}, _observe(player, answer))
        answer = player.play(step).answer
    elif hook.crashed:
        answer = expected.answer
        if step.do == "call":
            yield from _finish_call(player, step)
    yield from _differences(expected._asdict(), _observe(player, answer))


def _finish_call(player: Player, step: ScenarioStep) -> Iterator[str]:
    """Repeat a call that crashed after it was recorded, and resolve it truthfully if in doubt."""
    sent = list(player.sent)
    answer = player.play(step).answer
    if player.sent != sent:
        yield "the call was sent again after the crash"
    handle = player.opened()
    if answer == "in_doubt" and handle is not None:
        action = player.scenario.actions.get(step.call or "", step.call or "")
        outcome = action if action in sent else NotSent()
        run_blocking(resolving.resolve(BLOCKING, handle, action, outcome, "crash sweep"))
        answer = player.play(step).answer
    if answer != "retry":
        yield f"repeating the call after the crash gave {answer}"
