"""Finds the steps that no call of the proxy's tools could ever fill.

The checker knows only labels, so it takes every step to be possible. What a tool declares can rule
one out, and then the run would list the step as allowed and never get past it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from onceward.decisions.tool import Tool
from onceward.decisions.workflow.definition import Definition
from onceward.errors import InvalidEdit
from onceward.model.workflow import flow as flows
from onceward.model.workflow.flow import EMPTY, Choice, Flow, Results, WorkflowCall


def check_steps(definition: Definition, tools: Collection[Tool]) -> None:
    """Raise `InvalidEdit` if the workflow, alone or with what one rule adds, could never finish."""
    workflow = definition.workflow or EMPTY
    _check(workflow, "the workflow", tools)
    for name, rule in definition.rules.items():
        for part in {rule.left, rule.right, rule.then} - {EMPTY}:
            _check(flows.sequence([workflow, part]), f"the workflow with the rule {name!r}", tools)


def _check(flow: Flow, what: str, tools: Collection[Tool]) -> None:
    # A second step of one action can only be a replay, but these tools take that call for new.
    for call in flows.repeated_calls(flow):
        owners = [tool for tool in tools if tool.owns(call.label)]
        if owners and all(tool.repeat for tool in owners):
            raise InvalidEdit(
                f"{what} could never finish: its steps {call.action!r} are one action, but a later "
                f"call of {owners[0].name} is a new one, as it has repeat={owners[0].repeat!r}. "
                f"Give each step a name of its own, as in step({call.label!r}, 'second')"
            )
    # The reverse: a second action needs a second request, and the label leaves room for only one.
    for label in _labels_of_several_actions(flow):
        owners = [tool for tool in tools if tool.owns(label)]
        if len(owners) == 1 and _has_one_action_per_label(owners[0]):
            raise InvalidEdit(
                f"{what} could never finish: it needs several actions with the label {label!r}, "
                f"but to {owners[0].name} all calls with that label are one action. Give the tool "
                "repeat=True, or a key that tells the calls apart"
            )


def _has_one_action_per_label(tool: Tool) -> bool:
    may_run_again = tool.repeat or tool.within_us or tool.undone_by
    return not may_run_again and tool.parameters.label_decides_identity


def _labels_of_several_actions(flow: Flow) -> list[str]:
    """The labels that two different actions of one result have."""
    found: dict[str, None] = {}

    def together(parts: Iterable[dict[str, set[str]]], one_result: bool) -> dict[str, set[str]]:
        # The largest table is reused, so that a deep workflow is not copied at each level.
        actions, *others = sorted(parts, key=len, reverse=True) or [{}]
        for part in others:
            for label, more in part.items():
                if one_result and label in actions and len(actions[label] | more) > 1:
                    found[label] = None
                actions.setdefault(label, set()).update(more)
        return actions

    def combine(term: Flow, parts: list[dict[str, set[str]]]) -> dict[str, set[str]]:
        if isinstance(term, WorkflowCall):
            return {term.label: {term.action}}
        if isinstance(term, Results):
            parts = [together((combine(c, []) for c in each.calls), True) for each in term.members]
        return together(parts, not isinstance(term, Choice | Results))

    flows.fold(flow, combine)
    return list(found)


def labels_without_a_tool(definition: Definition, tools: Collection[Tool]) -> list[str]:
    """The steps' labels that none of these tools can produce, as after a typo.

    This is no reason to refuse the run, since the tool may be in another process or be declared
    later. A process with no tools at all is only looking at the run, or signing for it.
    """
    calls = [call for rule in definition.rules.values() for call in rule.calls()]
    calls += flows.calls(definition.workflow or EMPTY)
    fixed = {tool.parameters.fixed_label for tool in tools}
    templated = [tool.parameters for tool in tools if tool.parameters.fixed_label is None]
    return [
        label
        for label in dict.fromkeys(call.label for call in calls if tools)
        if label not in fixed and not any(each.can_label(label) for each in templated)
    ]
