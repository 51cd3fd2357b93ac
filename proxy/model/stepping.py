"""Stepping through a workflow term: which calls are enabled, and what remains after one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from onceward.model.flow import EMPTY, Call, Choice, Flow, Par, Pomset, Results, Seq, calls, splice

# The path from a part up to the root: (the rest of the path, the enclosing term, the part's index).
_Path = tuple["_Path", Flow, int] | None


class Move(NamedTuple):
    """One occurrence of an enabled call. `leaf` is the call, or the listed family that has it."""

    call: Call
    leaf: Flow
    path: _Path

    def rest(self) -> Flow:
        """What remains once the call is processed: the paper's C/x."""
        first, leaf, path = self
        rest = EMPTY
        if isinstance(leaf, Results):
            rest = leaf.without(first)
        while path is not None:
            path, term, index = path
            if not isinstance(term, Choice):
                rest = splice(term, index, rest)
        return rest


def moves(flow: Flow) -> Iterator[Move]:
    """The enabled calls, left to right. Unlike a name, a move tells one copy from another."""
    stack: list[tuple[Flow, _Path]] = [(flow, None)]
    while stack:
        term, path = stack.pop()
        if isinstance(term, Call):
            yield Move(term, term, path)
        elif isinstance(term, Results):
            for each in dict.fromkeys(c for member in term.members for c in member.first()):
                yield Move(each, term, path)
        else:
            open_parts = term.parts[:1] if isinstance(term, Seq) else term.parts
            stack.extend((open_parts[i], (path, term, i)) for i in reversed(range(len(open_parts))))


def enabled(flow: Flow) -> list[Call]:
    """The calls that come first in some result."""
    return [move.call for move in moves(flow)]


def _locate(flow: Flow, first: Call) -> Move:
    for move in moves(flow):
        if move.call is first:
            return move
    raise LookupError(f"{first.name} is not enabled")


def after(flow: Flow, first: Call) -> Flow:
    """What remains once the enabled call `first` is processed: the paper's C/x."""
    return _locate(flow, first).rest()


def beside(flow: Flow, first: Call) -> frozenset[str]:
    """The calls that remain after the enabled call `first` and that no result orders after it."""
    _, leaf, path = _locate(flow, first)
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


def _descendants(member: Pomset, name: str) -> set[str]:
    found, level = set[str](), {name}
    while level:
        level = {later for earlier, later in member.order if earlier in level} - found
        found |= level
    return found
