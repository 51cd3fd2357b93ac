"""`crash_test`: one trial without a crash, and then one for each crash point.

A *trial* starts from empty stores, runs the agent up to the crash, and runs it again to its end.
"""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from onceward.runtime.clock import movable_clock
from onceward.testing import modes, verdict
from onceward.testing.life import EXIT, Agent, LifeReport
from onceward.testing.verdict import EffectCounts, Effects

CrashReport = dict[str, Literal["finished", "in doubt"]]

DEFAULT_TIMEOUT_SECONDS = 60.0
MAX_POINTS = 10_000

_one_at_a_time = threading.Lock()


class CrashTestFailed(AssertionError):
    """`crash_test` found an effect that was repeated or lost, or an agent that did not finish.

    Attributes:
        point: The crash point, to pass as `at`; or None if the fault showed without a crash. The
            `message` says what went wrong.
    """

    def __init__(self, message: str, point: str | None = None) -> None:
        super().__init__(message)
        self.point = point


def crash_test(
    agent: Agent,
    effects: Effects,
    *,
    kill: bool = False,
    reset: Callable[[], object] | None = None,
    at: str | None = None,
    timeout: float = DEFAULT_TIMEOUT_SECONDS,
) -> CrashReport:
    """Crash an agent at each point that it passes, run it again, and count its effects.

    Meanwhile every proxy in the process uses a scratch store. The tools are your real ones, and run
    about once for each point, so aim them at a fake or a sandbox.

    Args:
        agent: A sync or async function of no arguments, which opens its own run.
        effects: The effects so far, as the outside world saw them: a list, a mapping from effect to
            count, or a function that returns one of those or a number.
        kill: Run the agent in forked processes, and crash them with SIGKILL.
        reset: Called before each trial, to clear what the agent or a service remembers.
        at: The only crash point to try, such as "after-body:pay#1".
        timeout: The seconds that one run of the agent may take.

    Returns:
        For each crash point, how the restart ended: "finished" or "in doubt".

    Raises:
        CrashTestFailed: At the first point where an effect is repeated or lost, or the agent hangs
            or fails. Also if there was no crash point or no effect to check.
        TypeError, ValueError: An argument is not valid.
        RuntimeError: Another crash test is running in this process.

    Example:
        >>> outbox = []
        >>> @proxy.once(key="order")
        ... def confirm(order: str) -> None:
        ...     outbox.append(order)
        >>> def agent():
        ...     with proxy.run("order-7"):
        ...         confirm("7")
        >>> crash_test(agent, outbox)["after-body:confirm#1"]
        'in doubt'
    """
    __tracebackhide__ = True
    if not callable(agent):
        raise TypeError("the agent is a function of no arguments; pass it without calling it")
    if not 0 < timeout <= threading.TIMEOUT_MAX:
        raise ValueError("timeout takes a finite number of seconds above zero")
    if not _one_at_a_time.acquire(blocking=False):
        raise RuntimeError("another crash test is running in this process")
    try:
        return _Sweep(agent, effects, kill, reset, timeout).run(at)
    finally:
        _one_at_a_time.release()


@dataclass
class _Sweep:
    agent: Agent
    effects: Effects
    kill: bool
    reset: Callable[[], object] | None
    timeout_s: float

    def run(self, at: str | None) -> CrashReport:
        __tracebackhide__ = True
        clean, _, expected = self._trial(None)
        if fault := verdict.unfinished(clean, self.timeout_s) or self._vacuous(clean, expected):
            if clean.hung and self.kill:
                fault += "\nA forked process has none of the test's threads, nor its pools' workers"
            raise CrashTestFailed(f"with no crash, {fault}")
        report: CrashReport = {}
        points = list(clean.points) if at is None else [at]
        for point in points:
            if len(points) > MAX_POINTS:
                raise CrashTestFailed(f"the agent passes more than {MAX_POINTS} crash points")
            first, last, happened = self._trial(point)
            if fault := (
                verdict.repeated(expected, happened, last)
                or verdict.unfinished(last, self.timeout_s)
                or verdict.lost(expected, happened, last)
            ):
                raise self._failure(first.crashed, point, fault.rstrip())
            if first.crashed:
                report[first.crashed] = "in doubt" if last.doubts else "finished"
            if at is None:  # Concurrent calls may pass points that the first trial did not.
                known = set(points)
                points += [each for each in first.points if each not in known]
        if not report:
            raise CrashTestFailed(
                f"the agent never reached {at}; it passes {', '.join(clean.points)}"
            )
        return report

    def _trial(self, point: str | None) -> tuple[LifeReport, LifeReport, EffectCounts]:
        """How the agent's first and last runs ended, and the effects of the whole trial."""
        if self.reset is not None and inspect.iscoroutine(unstarted := self.reset()):
            unstarted.close()
            raise TypeError("reset takes a sync function")
        before = verdict.tally(self.effects)
        mode = modes.with_kills if self.kill else modes.in_process
        with mode(self.agent, self.timeout_s) as live:
            first = live(point)
            last = live(None) if first.crashed and not first.hung else first
            # The restart came too soon for `lands_within` to allow a resend. So move the clock
            # past that time, and restart once more.
            if waits := [each.lands_within for each in last.doubts if each.lands_within]:
                with movable_clock() as clock:
                    clock.advance(max(waits))
                    last = live(None) if first.crashed else last
        after = verdict.tally(self.effects)
        if before - after:
            raise CrashTestFailed(
                "an effect vanished while the agent ran. `effects` must give all that have "
                "happened, and only `reset` may clear them"
            )
        return first, last, after - before

    def _vacuous(self, clean: LifeReport, expected: EffectCounts) -> str | None:
        """Why the test would pass without checking anything, or None if it would not."""
        if all(point.startswith(EXIT) for point in clean.points):
            return "the agent passed no crash point: it opened no run on any proxy in its process"
        if expected:
            return None
        apart = (
            ". With kill=True, count in a file or a server, as the agent runs in another process"
        )
        return f"`effects` showed no effect, so there is nothing to check{apart * self.kill}"

    def _failure(self, crashed: str | None, point: str, fault: str) -> CrashTestFailed:
        when = (
            f"after a crash at {crashed}" if crashed else f"in a trial that never reached {point}"
        )
        point = crashed or point
        if point.startswith("after-tool:") and fault.startswith("an effect was repeated"):
            tool = point.removeprefix("after-tool:").rpartition("#")[0] or "that tool"
            fault += f".\nThe framework had just run {tool}. Is it missing its @proxy decorator?"
        return CrashTestFailed(f"{when}, {fault}\nReplay: crash_test(..., at={point!r})", point)
