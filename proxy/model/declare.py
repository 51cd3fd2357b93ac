"""What a user writes to declare a workflow, its edit rules and its policy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Any

from onceward.errors import InvalidEdit
from onceward.model import amounts
from onceward.model import flow as flows
from onceward.model.authority import Authority
from onceward.model.flow import EMPTY, Flow, Pomset, WorkflowCall
from onceward.model.guards import Cap, Guard, Same, microseconds
from onceward.model.labels import Labels, Name, name_for
from onceward.model.names import checked_name
from onceward.model.policy import AtMost, Automaton, Before, Clause, Exclusive, Policy, Traces
from onceward.model.rules import RegisteredRule

Label = str | Callable[..., Any]
"""A label, or a tool that stands for the labels it produces."""
Workflow = Flow | Label
Clauses = Clause | Guard | Sequence["Clauses"] | None

TOOL_ATTRIBUTE = "__onceward__"


def _tool(value: object) -> Any:
    tool = getattr(value, TOOL_ATTRIBUTE, None)
    if tool is None:
        raise TypeError(f"expected a label or a decorated tool, not {type(value).__name__}")
    return tool


def _step_label(value: Label) -> str:
    if isinstance(value, str):
        return checked_name(value, "a label", limit_bytes=500)
    tool = _tool(value)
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
    text = _step_label(label)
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


def _name(label: Label) -> Name:
    """What a clause holds for a label, for a prefix such as `pay:*`, or for a tool."""
    if not isinstance(label, str):
        tool = _tool(label)
        return name_for(tool.parameters.pieces, tool.templates())
    name = _step_label(label)
    if "*" in name[:-1]:
        raise ValueError(
            f"a * may only end a label, so {name!r} is not a pattern. "
            "To name all the labels of a tool, pass the tool itself"
        )
    return name


def _labels(*labels: Label) -> Labels:
    if not labels:
        raise ValueError("a policy clause needs at least one label")
    return Labels(tuple(dict.fromkeys(map(_name, labels))), patterns=True)


def at_most(
    n: int,
    *labels: Label,
    per: str | Sequence[str] | None = None,
    within: timedelta | None = None,
    shared: bool = False,
) -> Clause | Guard:
    """A policy clause that allows no more than `n` actions with these labels.

    A replay does not count, and a restore does not take the count back.

    With `per`, `within` or `shared`, this is a `budget` in which every call costs 1. Actions that
    failed or were not sent then do not count, and the checker and `allowed()` do not consider the
    clause.

    Args:
        n: The limit for all the labels together.
        *labels: Labels, prefixes such as `"pay:*"`, or decorated tools. A tool stands for its own
            labels.
        per: The name of an argument, or a list of names. Each value is counted separately.
        within: Count only over a sliding window of this length.
        shared: Count over all the runs in the scope that have this clause.

    Raises:
        TypeError: `n` is not an int, or a label is neither a string nor a decorated tool.
        ValueError: `n` is negative, there is no label, a `*` is not at the end of its string, or a
            given tool lacks the argument in `per`.

    Example:
        >>> with proxy.run("ticket-7", policy=at_most(1, refund)):
        ...     receipts = refund("7", 500), refund("8", 200)
        Traceback (most recent call last):
        onceward.errors.Denied: refund was not sent: ...at_most(1, refund) allows no more...
    """
    if not isinstance(n, int) or isinstance(n, bool):
        raise TypeError(f"at_most takes a count first, not {type(n).__name__}")
    if not 0 <= n < 2**63:
        raise ValueError("the count of at_most must be between 0 and 2**63")
    if per is None and within is None and shared is False:
        return AtMost(n, _labels(*labels))
    return _cap(Decimal(n), None, labels, per, within, shared)


def budget(
    limit: int | float | Decimal,
    argument: str,
    *labels: Label,
    per: str | Sequence[str] | None = None,
    within: timedelta | None = None,
    shared: bool = False,
) -> Guard:
    """A policy clause that limits the sum of one argument over the actions with these labels.

    An action counts while it is running or in doubt, and once it has succeeded. A call is refused
    if its amount is missing, negative or not a finite number.

    A budget is tested at each call. The checker cannot know future amounts, so it may accept a
    workflow that the budget later stops.

    Args:
        limit: The most that the sum may reach. Sums are exact: the float 0.1 counts as one tenth.
        argument: The name or dotted path of the amount, such as "cents" or "request.total".
        *labels: Labels, prefixes such as `"pay:*"`, or decorated tools. A tool stands for its own
            labels.
        per: The name of an argument, or a list of names. Each value has a sum of its own.
        within: A success stops counting this long after it finished.
        shared: Add up over all the runs in the scope that have this clause.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: The limit is negative, there is no label, or a given tool lacks `argument` or
            `per`.

    Example:
        >>> with proxy.run("ticket-7", policy=budget(600, "cents", refund)):
        ...     receipts = refund("7", 500), refund("8", 200)
        Traceback (most recent call last):
        onceward.errors.Denied: refund was not sent: budget(600, cents, refund) has 100 left...
    """
    try:
        exact = amounts.exact(limit)
    except (TypeError, ValueError) as fault:
        raise type(fault)(f"the limit of a budget {fault}") from None
    if not isinstance(argument, str):
        raise TypeError("budget takes the name of an argument after its limit, and then the tools")
    _arguments("budget", argument, labels)
    return _cap(exact, argument, labels, per, within, shared)


def _cap(
    limit: Decimal,
    argument: str | None,
    labels: Sequence[Label],
    per: str | Sequence[str] | None,
    within: timedelta | None,
    shared: bool,
) -> Cap:
    if not isinstance(shared, bool):
        raise TypeError("shared takes True or False; the runs that share are set by scope=")
    of, groups = _labels(*labels), () if per is None else _arguments("per", per, labels)
    return Cap(limit, argument, of, groups, microseconds(within, "within"), shared)


def _arguments(option: str, given: str | Sequence[str], labels: Sequence[Label]) -> tuple[str, ...]:
    """The names that an option gives. Each tool among `labels` must have them all."""
    paths = tuple(given) if isinstance(given, list | tuple) else (given,)
    names = tuple(checked_name(path, f"an argument's name in {option}") for path in paths)
    if not names:
        raise ValueError(f"{option} needs the name of at least one argument")
    for tool in (_tool(label) for label in labels if not isinstance(label, str)):
        for name in names:
            tool.parameters.check(option, name)
    return tuple(dict.fromkeys(names))


def before(a: Label, b: Label, *, same: str | Sequence[str] | None = None) -> Clause | Guard:
    """A policy clause that allows no `b` until an `a` has succeeded.

    If an `a` is still running, a `b` waits for it.

    Args:
        a: What must come first: a label, a prefix such as `"approve:*"`, or a decorated tool.
        b: What must wait, given in the same way. A label that matches both counts as an `a`.
        same: The name of an argument, or a list of names. The `a` must have had the same value as
            the `b`. The checker and `allowed()` do not consider a clause with this option.

    Raises:
        TypeError: `a` or `b` is neither a string nor a decorated tool.
        ValueError: They are two tools with the same labels, a `*` is not at the end of its string,
            or a tool lacks the argument in `same`.

    Example:
        >>> @proxy.tool(key="order")
        ... def inspect_return(order: str) -> None: ...
        >>> with proxy.run("ticket-7", policy=before(inspect_return, refund, same="order")):
        ...     inspect_return("7")
        ...     refund("8", 200)
        Traceback (most recent call last):
        onceward.errors.Denied: ...needs inspect_return to succeed first with order='8'...
    """
    if same is None:
        return Before(*_ordered(a, b))
    return Same(*_ordered(a, b), _arguments("same", same, (a, b)))


def _ordered(a: Label, b: Label) -> tuple[Labels, Labels]:
    """The two sides of a `before`."""
    first, then = _labels(a), _labels(b)
    are_tools = not isinstance(a, str) and not isinstance(b, str)
    if are_tools and first == then and _tool(a) is not _tool(b):
        raise ValueError(
            f"{_tool(a).name} and {_tool(b).name} have the same labels ({first}), so before() "
            "could never hold a call back. Give them labels that differ outside their fields"
        )
    return first, then


def exclusive(*labels: Label) -> Clause:
    """A policy clause that lets a run use only one of these labels, any number of times.

    `exclusive("pay:*")` allows any number of payments to one supplier, and none to a second.

    Args:
        *labels: Labels, prefixes such as `"pay:*"`, or decorated tools. A tool stands for its own
            labels.

    Raises:
        TypeError: A label is neither a string nor a decorated tool.
        ValueError: There is no label, or a `*` is not at the end of its string.

    Example:
        >>> check(seq("pay:L", "pay:R"), exclusive("pay:*")).answer
        'rejected'
    """
    return Exclusive(_labels(*labels))


def traces(*allowed: Sequence[Label]) -> Clause:
    """A policy clause under which the run's actions must follow one of these sequences.

    The run may stop part of the way through. The clause sees every new action, so a tool that no
    sequence names is refused.

    Args:
        *allowed: Lists of labels, prefixes such as `"pay:*"`, or decorated tools.

    Raises:
        TypeError: A sequence is not a list, or holds something that is no label or tool.
        ValueError: A `*` is not at the end of its string.

    Example:
        >>> check(par("pay", "ship"), traces(["pay", "ship"])).allowed()
        ['pay']
    """
    if any(isinstance(trace, str) or not isinstance(trace, Iterable) for trace in allowed):
        raise TypeError("each trace is a list of labels")
    return Traces(tuple(tuple(map(_name, trace)) for trace in allowed), patterns=True)


def automaton(start: str, moves: Mapping[str, Mapping[Any, str]]) -> Clause:
    """A policy clause that allows an action only if a state machine has a move for its label.

    The clause sees every new action of the run. A move for the label `"*"` covers all that have no
    move of their own, since the most specific match is taken. A run may stop in any state.

    Args:
        start: The first state.
        moves: `moves[state][label]` is the next state. A label may be a prefix such as `"pay:*"`,
            or a decorated tool.

    Raises:
        TypeError: `moves` is not a dict of dicts, a state is not a string, or a label is neither a
            string nor a decorated tool.
        ValueError: A state is empty or too long, or a `*` is not at the end of its label.

    Example:
        >>> door = automaton("shut", {"shut": {"unlock": "open"}, "open": {"*": "open"}})
        >>> check(par("enter", "unlock"), door).allowed()
        ['unlock']
    """
    if not isinstance(moves, Mapping) or not all(isinstance(r, Mapping) for r in moves.values()):
        raise TypeError("moves takes a dict of dicts, as in {state: {label: next_state}}")

    def state(name: str) -> str:
        return checked_name(name, "a state of an automaton")

    table = {
        (state(source), _name(label)): state(target)
        for source, row in moves.items()
        for label, target in row.items()
    }
    return Automaton.of(state(start), ((*key, to) for key, to in table.items()), patterns=True)


def policy_of(clauses: Clauses) -> Policy:
    """The policy for a `policy=` argument: a clause, nested lists of clauses, or None."""
    found: list[Clause | Guard] = []
    stack = [[] if clauses is None else clauses]
    while stack:
        item = stack.pop()
        if isinstance(item, Clause | Guard):
            found.append(item)
        elif isinstance(item, list | tuple):
            stack.extend(reversed(item))
        else:
            raise TypeError(
                "a policy is a clause such as at_most(...), or a list of clauses, "
                f"not {type(item).__name__}"
            )
    return Policy(found)
