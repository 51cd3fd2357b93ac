"""Finds the steps that no call of the proxy's tools could ever fill.

The checker knows only labels, so it takes every step to be possible. What a tool declares can rule
one out, and then the run would list the step as allowed and never get past it.
"""

from __future__ import annotations

import functools
import graphlib
from collections.abc import Collection, Iterable, Mapping

from onceward.decisions.tool import Tool
from onceward.decisions.workflow.definition import Definition
from onceward.errors import InvalidEdit
from onceward.model.workflow import flow as flows
from onceward.model.workflow.flow import EMPTY, Choice, Flow, Pomset, Results, Seq, WorkflowCall
from onceward.model.workflow.rules import RegisteredRule


def check_steps(definition: Definition, tools: Collection[Tool]) -> None:
    """Raise `InvalidEdit` if the workflow, alone or with what one rule adds, could never finish."""
    workflow = definition.workflow or EMPTY
    _check(workflow, "the workflow", tools)
    _check_rules(workflow, definition.rules, tools)


def check_added_rules(
    workflow: Flow | None, rules: Mapping[str, RegisteredRule], tools: Collection[Tool]
) -> None:
    """The same for rules that are added to a run. They are not blamed for its workflow's faults."""
    try:
        _check(workflow or EMPTY, "the workflow", tools)
    except InvalidEdit:
        workflow = None
    _check_rules(workflow or EMPTY, rules, tools)


def _check_rules(
    workflow: Flow, rules: Mapping[str, RegisteredRule], tools: Collection[Tool]
) -> None:
    for name, rule in rules.items():
        for part in {rule.left, rule.right, rule.then} - {EMPTY}:
            _check(flows.sequence([workflow, part]), f"the workflow with the rule {name!r}", tools)


def _check(flow: Flow, what: str, tools: Collection[Tool]) -> None:
    # A second step of one action can only be a replay, but these tools take that call for new.
    for call in flows.repeated_calls(flow):
        owners = [tool for tool in tools if tool.owns(call.label)]
        if owners and all(tool.repeat for tool in owners):
            raise InvalidEdit(
                f"{what} could never finish: its steps {call.action!r} are one action, but a later "
                f"call of {owners[0].name} is a new one, as that tool may run again. "
                f"Give each step a name of its own, as in step({call.label!r}, 'second')"
            )
        if len(owners) == 1 and (undoing := _undoing_between(flow, call, owners[0])):
            raise InvalidEdit(
                f"{what} could never finish: its steps {call.action!r} are one action, but "
                f"{undoing.label!r} between them undoes it, so the later call of {owners[0].name} "
                f"is a new one. Give that step a name of its own, as in step({call.label!r}, "
                "'again')"
            )
    # The reverse: a second action needs a second request, and the label leaves room for only one.
    for label in _labels_of_several_actions(flow):
        owners = [tool for tool in tools if tool.owns(label)]
        if len(owners) == 1 and _has_one_action_per_label(owners[0]):
            raise InvalidEdit(
                f"{what} could never finish: it needs several actions with the label {label!r}, "
                f"but to {owners[0].name} all calls with that label are one action. Declare it "
                "with @proxy.every_time, or with a key that tells the calls apart"
            )


Moves = frozenset[tuple[str, str]]
"""How a part of a workflow can take an action from one stage of its life to another."""

_STAGES = ("new", "done", "undone", "done again", "safe")


def _moves(changes: Mapping[str, str]) -> Moves:
    return frozenset((stage, changes.get(stage, stage)) for stage in _STAGES)


_NOTHING = _moves({})
_DOING = _moves({"new": "done", "undone": "done again"})
_UNDOING = _moves({"done": "undone", "new": "safe"})
"""An undoing that comes first is only replayed at its later steps, and so frees nothing."""


def _then(first: Moves, second: Moves) -> Moves:
    return frozenset((a, d) for a, b in first for c, d in second if b == c)


def _any_of(parts: Iterable[Moves]) -> Moves:
    """For parts with no order between them: each one's own order is all that is forced."""
    return frozenset().union(*(part for part in parts if part != _NOTHING)) or _NOTHING


def _undoing_between(flow: Flow, repeated: WorkflowCall, tool: Tool) -> WorkflowCall | None:
    """A step that undoes the action, and that some result puts between two steps of it."""
    steps = {call.action: call for call in flows.calls(flow)} if tool.undone_by else {}
    for undoing in steps.values():
        if _may_undo(undoing.label, tool, repeated.label):
            moves = {repeated.action: _DOING, undoing.action: _UNDOING}
            if ("new", "done again") in flows.fold(flow, functools.partial(_moves_of, moves)):
                return undoing
    return None


def _moves_of(by_action: Mapping[str, Moves], term: Flow, parts: list[Moves]) -> Moves:
    if isinstance(term, WorkflowCall):
        return by_action.get(term.action, _NOTHING)
    if isinstance(term, Seq):
        return functools.reduce(_then, parts, _NOTHING)
    if isinstance(term, Results):
        return frozenset().union(*(_along_order(by_action, each) for each in term.members))
    return frozenset().union(*parts) if isinstance(term, Choice) else _any_of(parts)


def _along_order(by_action: Mapping[str, Moves], result: Pomset) -> Moves:
    actions = {call.name: call.action for call in result.calls}
    before: dict[str, list[str]] = {name: [] for name in actions}
    for earlier, later in result.order:
        before[later].append(earlier)
    up_to: dict[str, Moves] = {}
    for name in graphlib.TopologicalSorter(before).static_order():
        so_far = _any_of(up_to[each] for each in before[name])
        up_to[name] = _then(so_far, by_action.get(actions[name], _NOTHING))
    followed = {earlier for earlier, _ in result.order}
    return _any_of(up_to[name] for name in actions.keys() - followed)


def _may_undo(label: str, tool: Tool, undone_label: str) -> bool:
    """Whether the label is of a tool that undoes this one, and shows no other key."""
    ours = tool.parameters.key_shown_by(undone_label)
    for name in tool.undone_by:
        undoer = tool.peers.get(name)
        if undoer.owns(label) if undoer else label == name:
            theirs = undoer.parameters.key_shown_by(label) if undoer else {}
            by_place = len(theirs) == len(ours) and theirs.keys() != ours.keys()
            others = theirs.values() if by_place else map(theirs.get, ours)
            pairs = zip(ours.values(), others, strict=True)
            return all(None in pair or pair[0] == pair[1] for pair in pairs)
    return False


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
