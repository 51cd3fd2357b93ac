"""Checks that a run's workflow and policy mean for its tools what their author meant."""

from __future__ import annotations

from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import Refusal
from onceward.model.policy.labels import Pattern, owner
from onceward.model.policy.policy import Automaton, Before, Clause, Policy, Traces
from onceward.model.record import Record


def check_own_label(record: Record, tool: Tool, label: str) -> None:
    """Refuse a new action whose label belongs to another tool, if the run would be misled.

    Steps and clauses see only labels. With `order:{id}` and `order:{id}:pay`, calling the first
    with the id `7:pay` would take the second's step, and escape the clauses about the first.
    """
    own = tool.parameters.pieces
    if len(own) == 1 or not (record.labels or record.policy.declared):
        return
    named = record.policy.mentions
    # The run may have been started by a process that has tools which this one lacks.
    other = owner(label, [*tool.templates(), *named.templates])
    if other is None or other == own:
        return
    mistaken = (
        label not in pattern if pattern.pieces == own else pattern.pieces == other
        for _, pattern in named.wildcards
    )
    if label in record.labels or label in named.exact or any(mistaken):
        raise Refusal(
            f"the arguments give {tool.name} a label that belongs to another tool, whose labels "
            f"are {Pattern(other)}. Check the arguments in its label, {tool.parameters.label}"
        )


def missing_clauses(record: Record, given: Policy | None) -> list[Clause]:
    """The given clauses about order whose stored form takes one tool's labels for another's.

    Format 1 holds `before(order:*, order:*)` for two tools whose labels begin alike, and that lets
    everything through. A count over too many labels only refuses more, so it can stay as it is.
    """
    clauses = given.corrections(record.policy) if given else []
    return [each for each in clauses if isinstance(each, Before | Traces | Automaton)]


def is_correction(record: Record, given: Policy) -> bool:
    """Whether `given` is the policy in force with its missing clauses, none of them broken yet."""
    if not missing_clauses(record, given) or not given.restates(record.policy):
        return False
    return given.after(record.log()) is not None
