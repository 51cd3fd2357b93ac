"""What a run is declared to be, and how that compares with a run that exists."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from onceward.checker.registration import TransitionSystem
from onceward.decisions.tool import Tool
from onceward.decisions.workflow.labels import missing_clauses
from onceward.model.names import checked_name
from onceward.model.policy import guards
from onceward.model.policy.clauses import Clauses, policy_of
from onceward.model.policy.policy import Policy
from onceward.model.record import Event, Record
from onceward.model.sharing import stakes
from onceward.model.workflow import declare, postfix
from onceward.model.workflow.authority import Authority
from onceward.model.workflow.declare import Rule, Workflow
from onceward.model.workflow.flow import Flow, calls
from onceward.model.workflow.rules import RegisteredRule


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
            None if policy is None else policy_of(policy),
            registered,
            declare.key_of(authority),
            tuple(each for each in named if each is not None),
        )

    def extension(self) -> Event:
        return Event("extend", self._registered())

    def start(self, nonce: str) -> Event:
        body = self._registered() | {
            "nonce": nonce,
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


class Resumed(NamedTuple):
    """Where an opening stands, and which given parts differ from those that are stored."""

    nonce: str
    node: str
    differences: list[str]
    has_loose_clauses: bool = False


def resume(record: Record, given: Definition) -> Resumed | None:
    """None if the run has not started."""
    if not record.nonce:
        return None
    differences = {
        "workflow": given.workflow not in (None, record.workflow),
        "policy": given.policy is not None and not was_held(given.policy, record.policies),
        "rules": any(record.rules.get(name) != rule for name, rule in given.rules.items()),
        "authority": given.authority not in ("", record.authority),
    }
    node = record.tree.entry(record.tree.root)
    differing = [part for part, differs in differences.items() if differs]
    return Resumed(record.nonce, node, differing, bool(missing_clauses(record, given.policy)))


def not_in_force(record: Record, given: Definition) -> list[str]:
    """The given parts that a started run does not hold. It may hold more than was given."""
    found = resume(record, given)
    parts = found.differences if found else []
    if given.policy is not None and "policy" in parts and _covers(record.policy, given.policy):
        parts.remove("policy")
    return [*parts, "scope"] if given.scope not in ("", record.shares.scope) else parts


def _covers(held: Policy, given: Policy) -> bool:
    has_clauses = all(any(map(clause.restates, held.clauses)) for clause in given.clauses)
    return has_clauses and guards.narrowing(held.guards, given.guards) is None


def starred_steps(definition: Definition) -> set[str]:
    steps = [call for rule in definition.rules.values() for call in rule.calls()]
    steps += calls(definition.workflow) if definition.workflow else ()
    return {step.label for step in steps if step.label.endswith("*")}


def was_held(policy: Policy, held: tuple[Policy, ...]) -> bool:
    return any(map(policy.restates, held))


def unproducible(policy: Policy, registered: Iterable[Tool]) -> Iterator[str]:
    """The labels in the policy that no tool can produce, which are probably misspelt."""
    tools = [tool.parameters for tool in registered]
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


def scope_entry(record: Record, given: Definition) -> Event | None:
    """The entry that puts the run in the given scope, unless it is there already.

    A run that is in another scope is an error and not a warning, because its calls would count
    against the wrong tenant's keys.
    """
    if record.shares.scope == given.scope or not record.nonce:
        return None
    if refusal := stakes.why_scope_is_fixed(record):
        raise ValueError(f"{refusal}, so it cannot be opened in the scope {given.scope!r}")
    return Event("scope", {"scope": given.scope})
