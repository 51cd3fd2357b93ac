"""What a user writes to declare a workflow and its edit rules."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from onceward.errors import InvalidEdit
from onceward.model.names import checked_name
from onceward.model.workflow import flow as flows
from onceward.model.workflow.authority import Authority
from onceward.model.workflow.flow import EMPTY, Flow, Pomset, WorkflowCall
from onceward.model.workflow.rules import RegisteredRule

Label = str | Callable[..., Any]
"""A label, or a tool that stands for the labels it produces."""
Workflow = Flow | Label

TOOL_ATTRIBUTE = "__onceward__"


def tool_of(value: object) -> Any:
    tool = getattr(value, TOOL_ATTRIBUTE, None)
    if tool is None:
        raise TypeError(f"expected a label or a decorated tool, not {type(value).__name__}")
    return tool


def step_label(value: Label) -> str:
    if isinstance(value, str):
        return checked_name(value, "a label", limit_bytes=500)
    tool = tool_of(value)
    if tool.parameters.fixed_label is None:
        raise ValueError(
            f"the label of {tool.name} depends on its arguments ({tool.parameters.label}), "
            "so a step must spell out the label, with the fields filled in"
        )
    return str(tool.parameters.fixed_label)


def step(label: Label, name: str | None = None) -> Flow:
    """One call in a workflow.

    A label or a tool is already a step, so you need this only to give a `name`. Steps with the same
    label and name are one action: the first sends it, and a later one replays it.

    Args:
        label: A label, or a decorated tool whose label has no fields.
        name: Makes this step a separate action from other steps with its label.

    Raises:
        TypeError: `label` is neither a string nor a decorated tool.
        ValueError: The tool's label has fields, or a label or name is empty or too long.

    Example:
        >>> two_refunds = seq(step(refund, "first"), step(refund, "second"))
        >>> with proxy.run("ticket-7", workflow=two_refunds) as run:
        ...     receipts = refund("7", 500), refund("8", 200)
        ...     run.allowed()
        refunding 500 on order 7
        refunding 200 on order 8
        []
    """
    text = step_label(label)
    action = text if name is None else f"{text}#{checked_name(name, 'the name of a step')}"
    return flows.call(action, action, text)


def _flow(part: Workflow) -> Flow:
    return part if isinstance(part, Flow) else step(part)


def seq(*parts: Workflow) -> Flow:
    """A workflow in which the parts come one after another.

    A call waits for the calls before it, and is refused if one of them did not succeed.

    Args:
        *parts: Labels, decorated tools or other workflows.

    Raises:
        TypeError: A part is none of those.
        ValueError: A tool's label has fields. Give the label with its fields filled in.

    Example:
        >>> check(seq("approve", refund)).allowed()
        ['approve']
    """
    return flows.sequence(map(_flow, parts))


def par(*parts: Workflow) -> Flow:
    """A workflow in which all the parts happen, in any order or at the same time.

    Args:
        *parts: Labels, decorated tools or other workflows. Each keeps its own order.

    Raises:
        TypeError: A part is none of those.
        ValueError: A tool's label has fields. Give the label with its fields filled in.

    Example:
        >>> check(par(seq("pack", "ship"), "invoice")).allowed()
        ['invoice', 'pack']
    """
    return flows.parallel(map(_flow, parts))


def one_of(*parts: Workflow) -> Flow:
    """A workflow in which exactly one of the parts happens.

    Until a call picks a part, every part must stay possible under the policy. If several parts
    begin with the same call, that call keeps all of them open.

    Args:
        *parts: Labels, decorated tools or other workflows. If there are none, or only some are
            empty, `proxy.run` raises `InvalidEdit`.

    Raises:
        TypeError: A part is none of those.
        ValueError: A tool's label has fields. Give the label with its fields filled in.

    Example:
        >>> check(one_of(refund, "replace")).allowed()
        ['refund', 'replace']
    """
    return flows.choice(map(_flow, parts))


def results(*listed: Iterable[Workflow | tuple[Workflow, ...]]) -> Flow:
    """A workflow that lists each way to finish, for orders that `seq` and `par` cannot express.

    A step that several results share keeps all of them open.

    Args:
        *listed: The results. Each is a list of steps, which may come in any order, and of tuples,
            whose steps must come in the tuple's order. If an order is cyclic, or one result is the
            beginning of another, `proxy.run` raises `InvalidEdit`.

    Raises:
        TypeError: A result is not a list, or holds something other than single steps.

    Example:
        Either pack and then ship, with an invoice at any time; or pack and then cancel.

        >>> check(results([("pack", "ship"), "invoice"], [("pack", "cancel")])).allowed()
        ['invoice', 'pack']
    """
    members = []
    for result in listed:
        if isinstance(result, str) or not isinstance(result, Iterable):
            raise TypeError("each result is a list of steps and of tuples of steps")
        items = (item if isinstance(item, tuple) else (item,) for item in result)
        chains = [[single_step(each, "a listed result") for each in item] for item in items]
        order = {(a.name, b.name) for c in chains for a, b in pairwise(c)}
        calls = dict.fromkeys(call for chain in chains for call in chain)
        members.append(Pomset(tuple(calls), frozenset(order)))
    return flows.family(members)


def single_step(part: Workflow, where: str) -> WorkflowCall:
    """A label, a tool or a `step` as a call. `where` is what an error calls the list it is in."""
    term = _flow(part)
    if not isinstance(term, WorkflowCall):
        raise TypeError(f"{where} holds single steps, not {term}")
    return term


def contract(workflow: Workflow, what: str = "the workflow") -> Flow:
    """The workflow as a run stores it, in which no two calls have the same name.

    The journal names calls, so a second `pay` becomes `pay~2`. Raises `InvalidEdit` if the workflow
    is ill-formed.
    """
    flow = _flow(workflow)
    if flow.flaw:
        raise InvalidEdit(f"{what} is ill-formed: {flow.flaw}")
    names = [call.name for call in flows.calls(flow)]
    taken = set(names)
    if len(taken) == len(names):
        return flow
    uses: Counter[str] = Counter()

    def numbered(call: WorkflowCall) -> WorkflowCall:
        uses[call.name] += 1
        if uses[call.name] == 1:
            return call
        while (name := f"{call.name}~{uses[call.name]}") in taken:
            uses[call.name] += 1
        return flows.call(name, call.action, call.label)

    return flows.replace_calls(flow, numbered)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Steps that a fork or a merge adds to the workflow.

    Register a rule with `proxy.run(rules={name: rule})` or `run.extend`, and name it in the edit.

    Attributes:
        left: The steps that a fork adds to the end of its left arm.
        right: The steps that a fork adds to the end of its right arm.
        then: The steps that must follow a merge.
        source: If given, the edit is invalid unless exactly this workflow remains on its branch.
        checkpoint: If given, a restore is invalid unless exactly this workflow remained at its
            checkpoint.
        authority: Who must consent to giving up the added steps. By default, the run's authority.

    Example:
        >>> with proxy.run("ticket-7", rules={"settle": Rule(then=refund)}) as run:
        ...     run.merge_join(run.fork_parallel(), "settle")
        ...     run.allowed()
        ['refund']
    """

    left: Workflow | None = None
    right: Workflow | None = None
    then: Workflow | None = None
    source: Workflow | None = None
    checkpoint: Workflow | None = None
    authority: Authority | None = None


def by_name(rules: Mapping[str, Rule] | None) -> Mapping[str, Rule]:
    """The `rules` argument of a run or an extension, checked for its type."""
    if rules is not None and not isinstance(rules, Mapping):
        raise TypeError(f"rules takes a dict of names and rules, not {type(rules).__name__}")
    return rules or {}


def registered(rule: Rule, name: str) -> RegisteredRule:
    """The rule as a run stores it."""
    if not isinstance(rule, Rule):
        raise TypeError(f"the rule {name!r} must be a Rule, not {type(rule).__name__}")

    def part(workflow: Workflow | None) -> Flow | None:
        return None if workflow is None else contract(workflow, f"the rule {name!r}")

    return RegisteredRule(
        part(rule.left) or EMPTY,
        part(rule.right) or EMPTY,
        part(rule.then) or EMPTY,
        part(rule.source),
        part(rule.checkpoint),
        key_of(rule.authority),
    )


def key_of(authority: Authority | None) -> str:
    """The public key in hex, or the empty string for no authority."""
    if authority is not None and not isinstance(authority, Authority):
        raise TypeError(f"authority must be an Authority, not {type(authority).__name__}")
    return "" if authority is None else authority.public_key.hex()
