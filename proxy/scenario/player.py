"""Plays a scenario through the runtime that decorated tools use, on any store."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from onceward.checker.question import Question
from onceward.decisions.facts import question_of
from onceward.decisions.tool import Tool
from onceward.decisions.workflow import judging
from onceward.decisions.workflow.definition import Definition
from onceward.errors import Denied, InDoubt, InvalidEdit, Stale, TooLarge
from onceward.model.record import Event, Record
from onceward.model.workflow.rules import RegisteredRule
from onceward.runtime import reading
from onceward.runtime.call import GovernedCall
from onceward.runtime.crashing import Crash, CrashAt, restart
from onceward.runtime.engine import Site
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.opening import new_nonce, open_existing
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking
from onceward.scenario.schema import RuleFlows, Scenario, ScenarioStep
from onceward.store.interface import Store

T = TypeVar("T")

_REFUSALS: dict[type[Exception], str] = {
    Denied: "denied",
    InDoubt: "in_doubt",
    InvalidEdit: "invalid",
    Stale: "stale",
    TooLarge: "too_large",
}


@dataclass(frozen=True)
class Played:
    """The answer to one step."""

    answer: str
    reason: str = ""
    unsafe: judging.Unsafe | None = None
    """For a rejection: the question, from which a proof and an explanation can be built."""


class Player:
    """Plays one scenario on a fresh run, with one tool that stands for all of its calls.

    `sent` lists the actions for which that tool really ran.
    """

    def __init__(self, scenario: Scenario, connect: Callable[[], Store]) -> None:
        self.scenario = scenario
        self.site = Site(connect)
        self.run_id = f"scenario/{scenario.name[:100]}/{secrets.token_hex(8)}"
        self.sent: list[str] = []
        self._held: dict[str, tuple[ScenarioStep, str | None]] = {}
        self._handle: Handle | None = None

        def perform(action: str, label: str) -> str:
            self.sent.append(action)
            return action

        self._tool = self.site.tools["perform"] = Tool(perform, key="action", label="{label}")

    def close(self) -> None:
        """Drop all that is in memory. The next step opens the store again."""
        self._handle = None
        run_blocking(self.site.detach().close(BLOCKING))

    def play(self, step: ScenarioStep) -> Played:
        """Take one step. If it reaches the crash point that it names, restart."""
        return self.play_until(step, CrashAt(step.crash))

    def play_until(self, step: ScenarioStep, hook: CrashAt) -> Played:
        """Take one step, crashing where `hook` says. A refusal is an answer, not an error."""
        engine = self.site.engine
        engine.hook = hook
        try:
            return Played(self._answer(step))
        except Crash as crash:
            self._handle = None
            restart(self.site)
            return Played("crashed", f"the process died at {crash.point}")
        except judging.Unsafe as unsafe:
            return Played("rejected", unsafe=unsafe)
        except tuple(_REFUSALS) as error:
            answer = next(name for kind, name in _REFUSALS.items() if isinstance(error, kind))
            return Played(answer, str(error))
        finally:
            if hook.crashed is None:
                engine.hook = None

    def allowed(self) -> dict[str, list[str]]:
        """The calls that each branch may make next."""
        handle = self.opened()
        found: dict[str, list[str]] = {}
        if handle is not None:
            for branch, call in run_blocking(
                reading.allowed_steps(BLOCKING, handle, whole_run=True)
            ):
                found.setdefault(branch, []).append(call.name)
        return {branch: sorted(found[branch]) for branch in sorted(found)}

    def question(self) -> Question:
        """The current workflow, with the policy's state."""
        return self.look(question_of)

    def question_after(self, step: ScenarioStep) -> Question:
        """What the checker would be asked about an edit. May raise `InvalidEdit`."""
        if step.do in ("call", "checkpoint", "commit", "restart"):
            raise InvalidEdit(f"a {step.do} step is never rejected")
        return self.look(
            lambda record: judging.derive(
                self.run_id, record, self._event(record, step), (step.consent,)
            )[1]
        )

    def look(self, at: Callable[[Record], T]) -> T:
        ledger = self.site.engine.ledger(self.run_id)
        return run_blocking(ledger.view(BLOCKING, lambda record, _: at(record)))

    def opened(self) -> Handle | None:
        if self._handle is None:
            self._handle = run_blocking(open_existing(BLOCKING, self.site, self.run_id))
        return self._handle

    def _answer(self, step: ScenarioStep) -> str:
        if step.do == "restart":
            self.close()
        elif step.do == "call":
            return self._call(step.branch or "", step.call or "")
        elif step.do == "commit":
            edit, digest = self._held[step.held or ""]
            if digest is None:
                raise Stale("the held answer was not an acceptance")
            self._update(edit, digest=digest)
        elif step.hold is not None:
            self._held[step.hold] = (step, None)
            self._held[step.hold] = (step, self._update(step, commit=False))
        else:
            self._update(step)
        return "accepted"

    def _call(self, branch: str, name: str) -> str:
        handle = self.opened()
        if handle is None:
            raise Denied("the run has not started")
        action = self.scenario.actions.get(name, name)
        call = GovernedCall(
            handle, self._tool, (action, self.scenario.labels.get(action, action)), {}
        )
        call.place = (branch, name)
        run_blocking(call.run(BLOCKING))
        return call.resolution

    def _update(self, step: ScenarioStep, *, commit: bool = True, digest: str | None = None) -> str:
        def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, str]:
            if digest is not None:
                judging.check_unchanged(record, digest)
            event = self._event(record, step)
            if step.do != "checkpoint":
                event = judging.judge(self.run_id, record, facts, event, (step.consent,))
            return event if commit else None, record.digest

        return run_blocking(self.site.engine.ledger(self.run_id).transact(BLOCKING, decide))

    def _event(self, record: Record, step: ScenarioStep) -> Event:
        scenario = self.scenario
        if step.do == "start":
            rules = _registered(scenario.rules)
            return Definition(scenario.workflow, scenario.policy, rules, strict=True).start(
                new_nonce()
            )
        if not record.nonce:
            raise InvalidEdit("the run has not started")
        if step.do == "extend":
            return Definition(policy=step.policy, rules=_registered(step.rules)).extension()
        if step.do == "checkpoint":
            return Event(step.do, {"branch": step.branch, "name": step.names[0], "counts": {}})
        given = {
            "branch": step.branch,
            "checkpoint": step.checkpoint,
            "group": step.group,
            "winner": step.winner,
        }
        body: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        body |= zip(_CREATES[step.do.partition("_")[0]], step.names, strict=True)
        if step.do in ("fork_choice", "fork_parallel", "restore_live"):
            body["name"] = step.group
        return Event(step.do, body | {"rule": step.rule})


# For each kind of edit, the fields of its journal entry that the names in the step's `as` fill.
_CREATES = {"fork": ("left", "right"), "restore": ("restored",), "merge": ("merged",)}


def _registered(rules: dict[str, RuleFlows]) -> dict[str, RegisteredRule]:
    return {name: RegisteredRule(**vars(rule)) for name, rule in rules.items()}
