"""Stepping through a workflow term: which calls are enabled, and what remains after one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from onceward.model.workflow.flow import (
    EMPTY,
    Choice,
    Flow,
    Par,
    Pomset,
    Results,
    Seq,
    WorkflowCall,
    calls,
    splice,
)

# The path from a part up to the root: (the rest of the path, the enclosing term, the part's index).
_Path = tuple["_Path", Flow, int] | None


class Move(NamedTuple):
    """One occurrence of an enabled call, with the way to it from the root.

    `leaf` is the call itself, or the `Results` that holds it.
    """

    call: WorkflowCall
    leaf: Flow
    path: _Path

    def rest(self) -> Flow:
        """What remains of the whole workflow once this call is made."""
        first, leaf, path = self
        rest = EMPTY
        if isinstance(leaf, Results):
            rest = leaf.without(first)
        while path is not None:
            path, term, index = path
            if not isinstance(term, Choice):
                rest = splice(term, index, rest)
        return rest

    def beside(self) -> frozenset[str]:
        """The names of the calls that remain after this one and need not follow it."""
        first, leaf, path = self
        names: set[str] = set()
        if isinstance(leaf, Results):
            later = {first.name}
            for member in leaf.members:
                if first in member.first():
                    names.update(each.name for each in member.calls)
                    later |= _descendants(member, first.name)
            names -= later
        while path is not None:
            path, term, index = path
            if isinstance(term, Par):
                for part in (*term.parts[:index], *term.parts[index + 1 :]):
                    names.update(each.name for each in calls(part))
        return frozenset(names)


def moves(flow: Flow) -> Iterator[Move]:
    """The calls that may come next, left to right.

    A fork's copies of a call have the same name, and each gives a move of its own.
    """
    stack: list[tuple[Flow, _Path]] = [(flow, None)]
    while stack:
        term, path = stack.pop()
        if isinstance(term, WorkflowCall):
            yield Move(term, term, path)
        elif isinstance(term, Results):
            for each in dict.fromkeys(c for member in term.members for c in member.first()):
                yield Move(each, term, path)
        else:
            open_parts = term.parts[:1] if isinstance(term, Seq) else term.parts
            stack.extend((open_parts[i], (path, term, i)) for i in reversed(range(len(open_parts))))


def enabled(flow: Flow) -> list[WorkflowCall]:
    """The calls that come first in some result."""
    return [move.call for move in moves(flow)]


def _descendants(member: Pomset, name: str) -> set[str]:
    found, level = set[str](), {name}
    while level:
        level = {later for earlier, later in member.order if earlier in level} - found
        found |= level
    return found
