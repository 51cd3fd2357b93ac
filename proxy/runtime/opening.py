"""Starts a run, or resumes it."""

from __future__ import annotations

import secrets
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from onceward.checker.registration import TransitionSystem
from onceward.decisions.counts import Counts
from onceward.decisions.labels import check_repeats, missing_clauses
from onceward.decisions.place import Opening
from onceward.errors import InvalidEdit, TooLarge
from onceward.model import declare, postfix
from onceward.model.authority import Authority
from onceward.model.declare import Clauses, Rule, Workflow
from onceward.model.edits import MAIN
from onceward.model.flow import Flow, calls
from onceward.model.names import checked_name
from onceward.model.policy import Clause, Policy
from onceward.model.record import Event, Record
from onceward.model.rules import RegisteredRule
from onceward.runtime import telemetry, updating
from onceward.runtime.engine import Site
from onceward.runtime.facts import Facts
from onceward.runtime.handle import Handle
from onceward.runtime.waiting import Waiter


def flow_of(workflow: Workflow | TransitionSystem) -> Flow:
    return declare.contract(
        workflow.workflow() if isinstance(workflow, TransitionSystem) else workflow
    )


class Definition(NamedTuple):
    """What a run starts with, or is extended by. None stands for a part that was not given."""

    workflow: Flow | None = None
    policy: Policy | None = None
    rules: Mapping[str, RegisteredRule] = {}
    authority: str = ""
    authorities: tuple[Authority, ...] = ()
    strict: bool = False
    """The paper's setting, for scenarios: no `start` checkpoint, and no renaming of added calls."""
    scope: str = ""

    @classmethod
    def declared(
        cls,
        workflow: Workflow | TransitionSystem | None = None,
        policy: Clauses = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
    ) -> Definition:
        rules = declare.by_name(rules)
        registered = {
            checked_name(name, "a rule's name"): declare.registered(rule, name)
            for name, rule in rules.items()
        }
        named = (authority, *(rule.authority for rule in rules.values()))
        return cls(
            None if workflow is None else flow_of(workflow),
            None if policy is None else declare.policy_of(policy),
            registered,
            declare.key_of(authority),
            tuple(each for each in named if each is not None),
        )

    def extension(self) -> Event:
        return Event("extend", self._registered())

    def start(self) -> Event:
        body = self._registered() | {
            "nonce": secrets.token_hex(16),
            "strict": self.strict,
            "workflow": self.workflow and postfix.encode(self.workflow),
            "policy": self.policy.encode() if self.policy else [],
            "authority": self.authority,
        }
        if self.scope:
            body["scope"] = self.scope
        return Event("start", body)

    def _registered(self) -> dict[str, Any]:
        return {
            "policy": self.policy and self.policy.encode(),
            "rules": {name: rule.encode() for name, rule in self.rules.items()},
            "authorities": {each.public_key.hex(): each.name for each in self.authorities},
        }


class _Opened(NamedTuple):
    nonce: str
    node: str
    differences: list[str]
    has_loose_clauses: bool = False


async def open_run(
    waiter: Waiter, site: Site, run_id: str, definition: Definition, request: str = ""
) -> Handle:
    telemetry.find_providers()
    ledger = site.engine.ledger(run_id)
    opened = await ledger.view(waiter, lambda record, _: _resume(record, definition))
    if opened is None:

        def decide(record: Record, facts: Facts) -> tuple[Event | None, _Opened]:
            if found := _resume(record, definition):
                return None, found
            check_repeats(definition.workflow, site.tools.values())
            event = definition.start()
            # With no result required and nobody to sign, there is nothing to judge.
            if definition.workflow is not None or definition.rules or definition.authorities:
                event = updating.judge(run_id, record, facts, event, definition.authorities)
            return event, _Opened(event.body["nonce"], MAIN, [])

        opened = await updating.reported(waiter, run_id, "start", ledger.transact(waiter, decide))
    if opened.differences:
        telemetry.warn(
            f"the run {run_id!r} exists, so its stored definition rules: it never held the given "
            f"{' and '.join(opened.differences)}. Use run.extend to widen a policy or add rules"
        )
    if opened.has_loose_clauses:
        await _correct_policy(waiter, site, run_id, definition)
    if definition.policy and not definition.strict:
        warn_of_typos(site, definition.policy)
    for label in () if definition.strict else _starred(definition):
        telemetry.warn(
            f"the step {label!r} is taken as it stands, since only a policy has patterns; "
            "give each label a step, in one_of(...) if they are alternatives"
        )
    return Handle(site, Opening(run_id, opened.nonce, request=request), opened.node, Counts())


async def open_existing(waiter: Waiter, site: Site, run_id: str) -> Handle | None:
    """A handle on the whole run, or None if the store has no such run. Writes nothing."""
    ledger = site.engine.ledger(run_id)
    opened = await ledger.view(waiter, lambda record, _: _resume(record, Definition()))
    return opened and Handle(site, Opening(run_id, opened.nonce), opened.node, Counts())


def _resume(record: Record, given: Definition) -> _Opened | None:
    if not record.nonce:
        return None
    if given.scope not in ("", stored := record.shares.scope):
        # Going on would count this run's calls against other tenants' keys and budgets.
        had = f"the scope {stored!r}" if stored else "the default scope"
        raise ValueError(f"the run belongs to {had}, so it cannot be opened in {given.scope!r}")
    differences = {
        "workflow": given.workflow not in (None, record.workflow),
        "policy": given.policy is not None and not was_held(given.policy, record.policies),
        "rules": any(record.rules.get(name) != rule for name, rule in given.rules.items()),
        "authority": given.authority not in ("", record.authority),
    }
    node = record.tree.entry(record.tree.root)
    differing = [part for part, differs in differences.items() if differs]
    return _Opened(record.nonce, node, differing, bool(missing_clauses(record, given.policy)))


async def _correct_policy(waiter: Waiter, site: Site, run_id: str, given: Definition) -> None:
    """Add the exact clauses to the stored ones, so that nothing that was forbidden is allowed."""

    def decide(record: Record, facts: Facts) -> tuple[Event | None, Clause | None]:
        if not (exact := missing_clauses(record, given.policy)):
            return None, None
        event = Definition(policy=Policy([*record.policy.declared, *exact])).extension()
        try:
            return updating.judge(run_id, record, facts, event, given.authorities), None
        except (InvalidEdit, TooLarge, updating.Unsafe):
            return None, exact[0]

    if unenforced := await site.engine.ledger(run_id).transact(waiter, decide):
        telemetry.warn(
            f"the run {run_id!r} stored {unenforced} in a form that does not tell its tools from "
            "others with similar labels, so the clause may let too much through. The exact clause "
            "cannot be added: the run has already broken it, could not finish under it, or needs "
            "its authority's consent, which run.extend(policy=..., consent=...) can give"
        )


def _starred(definition: Definition) -> set[str]:
    steps = [call for rule in definition.rules.values() for call in rule.calls()]
    steps += calls(definition.workflow) if definition.workflow else ()
    return {step.label for step in steps if step.label.endswith("*")}


def was_held(policy: Policy, held: tuple[Policy, ...]) -> bool:
    return any(map(policy.restates, held))


def warn_of_typos(site: Site, policy: Policy) -> None:
    for label in _unproducible(site, policy):
        telemetry.warn(
            f"the policy names {label!r}, which no registered tool can produce; is it a typo?"
        )


def _unproducible(site: Site, policy: Policy) -> Iterator[str]:
    tools = [tool.parameters for tool in list(site.tools.values())]
    fixed = {tool.fixed_label for tool in tools}
    for name in policy.mentions.names:
        if not isinstance(name, str):
            if all(tool.pieces != name.pieces for tool in tools):
                yield str(name)
        elif name.endswith("*"):
            if not any(tool.can_label_prefix(name[:-1]) for tool in tools):
                yield name
        elif name not in fixed and not any(tool.can_label(name) for tool in tools):
            yield name
