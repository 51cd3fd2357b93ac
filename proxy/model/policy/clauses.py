"""What a user writes to declare a policy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from typing import Any

from onceward.model.names import checked_name
from onceward.model.policy import amounts
from onceward.model.policy.guards import Cap, Guard, Same, microseconds
from onceward.model.policy.labels import Labels, Name, name_for
from onceward.model.policy.policy import (
    AtMost,
    Automaton,
    Before,
    Clause,
    Exclusive,
    Policy,
    Traces,
)
from onceward.model.workflow.declare import Label, step_label, tool_of

Clauses = Clause | Guard | Sequence["Clauses"] | None


def _name(label: Label) -> Name:
    """What a clause holds for a label, for a prefix such as `pay:*`, or for a tool."""
    if not isinstance(label, str):
        tool = tool_of(label)
        return name_for(tool.parameters.pieces, tool.templates())
    name = step_label(label)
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
    credit: bool = False,
) -> Guard:
    """A policy clause that limits the sum of one argument over the actions with these labels.

    An action counts while it is running or in doubt, and once it has succeeded, until its `undo`
    does. A call is refused if its amount is missing, negative or not a finite number.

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
        credit: Give an action's whole amount back when its `undone_by` tool succeeds.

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
    if not isinstance(credit, bool):
        raise TypeError("credit takes True or False")
    return replace(_cap(exact, argument, labels, per, within, shared), credit=credit)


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
    for tool in (tool_of(label) for label in labels if not isinstance(label, str)):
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
    if are_tools and first == then and tool_of(a) is not tool_of(b):
        raise ValueError(
            f"{tool_of(a).name} and {tool_of(b).name} have the same labels ({first}), so before() "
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
