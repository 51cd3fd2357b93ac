"""Policies: which sequences of labels a run may authorize.

Each clause is a small automaton that reads the label of every new action. A replay is not a new
action, so it moves no clause.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from onceward.model.policy import guards
from onceward.model.policy.guards import Guard
from onceward.model.policy.labels import (
    Labels,
    Name,
    as_prefix,
    decode_name,
    encode_name,
    shortened,
    without_exclusions,
)

PolicyState = tuple[Hashable, ...]
"""One state for each clause of a policy."""

_REMEMBERED_LABELS = 4096


_EVERYTHING = Labels(("*",), patterns=True)


class Clause(abc.ABC):
    """One part of a policy, as a state machine that reads labels. A run may stop in any state."""

    start: Hashable

    @abc.abstractmethod
    def step(self, state: Any, label: str) -> Hashable | None:
        """The state after `label`, or None if the clause forbids it."""

    @property
    @abc.abstractmethod
    def mentions(self) -> Labels:
        """The labels that the clause names."""

    @property
    def watched(self) -> Labels:
        """The labels that matter to the clause. Any other is allowed, and changes no state."""
        return self.mentions

    def watches(self, label: str) -> bool:
        return label in self.watched

    @abc.abstractmethod
    def encode(self) -> dict[str, Any]:
        """The clause as JSON. A scenario file writes it the same way."""

    def renamed(self, rename: Callable[[Name], Name]) -> Clause:
        """The same clause about other names."""
        return self

    def restates(self, stored: Clause) -> bool:
        """Whether this clause and `stored` come from the same line of the user's program.

        They can differ although that line has not changed. Format 1 kept only the text before a
        tool's first field, and a tool's labels shrink when a tool with a more specific template is
        added.
        """
        return self._alone == stored._alone or self._by_prefix == stored

    @cached_property
    def _alone(self) -> Clause:
        return self.renamed(without_exclusions)

    @cached_property
    def _by_prefix(self) -> Clause:
        return self.renamed(as_prefix)

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, repr=False)
class AtMost(Clause):
    """The state is the count so far."""

    limit: int
    of: Labels
    start = 0

    def step(self, state: int, label: str) -> int | None:
        if label not in self.of:
            return state
        return state + 1 if state < self.limit else None

    @property
    def mentions(self) -> Labels:
        return self.of

    def encode(self) -> dict[str, Any]:
        return {"at_most": self.limit, "of": self.of.encode()}

    def renamed(self, rename: Callable[[Name], Name]) -> Clause:
        return AtMost(self.limit, self.of.renamed(rename))

    def __str__(self) -> str:
        return f"at_most({self.limit}, {self.of})"


@dataclass(frozen=True, repr=False)
class Before(Clause):
    """The state is whether a `first` has occurred. A label in both sets counts as a `first`."""

    first: Labels
    then: Labels
    start = False

    def step(self, state: bool, label: str) -> bool | None:
        if state or label in self.first:
            return True
        return None if label in self.then else False

    @cached_property
    def mentions(self) -> Labels:
        return Labels(self.first.names + self.then.names, self.first.patterns)

    def encode(self) -> dict[str, Any]:
        return {"before": self.mentions.encode()}

    def renamed(self, rename: Callable[[Name], Name]) -> Clause:
        return Before(self.first.renamed(rename), self.then.renamed(rename))

    def __str__(self) -> str:
        return f"before({self.first}, {self.then})"


@dataclass(frozen=True, repr=False)
class Exclusive(Clause):
    """The state is the label that has occurred, or 0 while none has."""

    of: Labels
    start = 0

    def step(self, state: str | int, label: str) -> str | int | None:
        if label not in self.of:
            return state
        return label if state in (0, label) else None

    @property
    def mentions(self) -> Labels:
        return self.of

    def encode(self) -> dict[str, Any]:
        return {"exclusive": self.of.encode()}

    def renamed(self, rename: Callable[[Name], Name]) -> Clause:
        return Exclusive(self.of.renamed(rename))

    def __str__(self) -> str:
        return f"exclusive({self.of})"


@dataclass(frozen=True, repr=False)
class Traces(Clause):
    """The sequences form a tree of shared beginnings, `trie`.

    The state is the nodes that the labels so far can have reached. There are several only if two
    patterns match one label.
    """

    traces: tuple[tuple[Name, ...], ...]
    patterns: bool
    start = (0,)

    @cached_property
    def trie(self) -> list[dict[Name, int]]:
        nodes: list[dict[Name, int]] = [{}]
        for trace in self.traces:
            node = 0
            for name in trace:
                row = nodes[node]
                if name not in row:
                    row[name] = len(nodes)
                    nodes.append({})
                node = row[name]
        return nodes

    def step(self, state: tuple[int, ...], label: str) -> tuple[int, ...] | None:
        trie = self.trie
        if not self.patterns:
            target = trie[state[0]].get(label)
            return None if target is None else (target,)
        names = self.mentions.names_for(label)
        reached = {trie[node][name] for node in state for name in names if name in trie[node]}
        return tuple(sorted(reached)) or None

    @cached_property
    def mentions(self) -> Labels:
        names = dict.fromkeys(name for trace in self.traces for name in trace)
        return Labels(tuple(names), self.patterns)

    @property
    def watched(self) -> Labels:
        return _EVERYTHING

    def encode(self) -> dict[str, Any]:
        return {"traces": [list(map(encode_name, trace)) for trace in self.traces]}

    def renamed(self, rename: Callable[[Name], Name]) -> Clause:
        return Traces(tuple(tuple(map(rename, trace)) for trace in self.traces), self.patterns)

    def __str__(self) -> str:
        return f"traces({shortened([f'[{shortened(trace)}]' for trace in self.traces])})"


@dataclass(frozen=True, repr=False)
class Automaton(Clause):
    """The states are the user's own. Where several moves match, the most specific is taken."""

    start: str
    moves: tuple[tuple[str, Name, str], ...]
    """Sorted (state, label, next state) triples."""
    patterns: bool

    @classmethod
    def of(cls, start: str, moves: Iterable[tuple[str, Name, str]], patterns: bool) -> Automaton:
        def order(move: tuple[str, Name, str]) -> tuple[str, ...]:
            return move[0], str(move[1]), repr(move[1]), move[2]

        return cls(start, tuple(sorted(set(moves), key=order)), patterns)

    @cached_property
    def table(self) -> dict[str, dict[Name, str]]:
        table: dict[str, dict[Name, str]] = {}
        for state, name, target in self.moves:
            table.setdefault(state, {})[name] = target
        return table

    def step(self, state: str, label: str) -> str | None:
        row = self.table.get(state, {})
        if not self.patterns:
            return row.get(label)
        return next((row[name] for name in self.mentions.names_for(label) if name in row), None)

    @cached_property
    def mentions(self) -> Labels:
        return Labels(tuple(dict.fromkeys(name for _, name, _ in self.moves)), self.patterns)

    @property
    def watched(self) -> Labels:
        return _EVERYTHING

    def encode(self) -> dict[str, Any]:
        if not self.mentions.tools:
            return {"dfa": {"start": self.start, "next": self.table}}
        # A pattern cannot be the key of a JSON object.
        moves = [[state, encode_name(name), target] for state, name, target in self.moves]
        return {"dfa": {"start": self.start, "moves": moves}}

    def renamed(self, rename: Callable[[Name], Name]) -> Automaton:
        moves = ((state, rename(name), target) for state, name, target in self.moves)
        return Automaton.of(self.start, moves, self.patterns)

    def restates(self, stored: Clause) -> bool:
        if super().restates(stored):
            return True
        # Where two tools had one prefix, format 1 kept just one of their moves from a state.
        old = self._by_prefix
        assert isinstance(old, Automaton)
        return (
            isinstance(stored, Automaton)
            and stored.start == self.start
            and set(stored.moves) <= set(old.moves)
            and {move[:2] for move in stored.moves} == {move[:2] for move in old.moves}
        )

    def __str__(self) -> str:
        return f"automaton(starting at {self.start})"


class Policy:
    """Clauses that must all allow a call. With none, anything is allowed."""

    def __init__(self, clauses: Iterable[Clause | Guard] = ()) -> None:
        self.declared = tuple(dict.fromkeys(clauses))
        self.clauses = tuple(each for each in self.declared if isinstance(each, Clause))
        """The automata, which are all that the checker knows of."""
        self.guards = tuple(each for each in self.declared if isinstance(each, Guard))
        self.start: PolicyState = tuple(clause.start for clause in self.clauses)
        self._hash = hash(self.clauses)
        self._watchers: dict[str, tuple[int, ...]] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Policy) and self.declared == other.declared)

    def __repr__(self) -> str:
        return f"[{', '.join(map(str, self.declared))}]"

    @cached_property
    def mentions(self) -> Labels:
        """The names in all the clauses."""
        named = [clause.mentions for clause in self.declared]
        names = dict.fromkeys(name for labels in named for name in labels.names)
        return Labels(tuple(names), any(labels.patterns for labels in named))

    def restates(self, stored: Policy) -> bool:
        """Whether the two policies come from one declaration. See `Clause.restates`."""
        if not guards.are_alike(self.guards, stored.guards):
            return False
        if set(self.clauses) == set(stored.clauses):
            return True
        pairs = [(a, b) for a in self.clauses for b in stored.clauses if a.restates(b)]
        ours, theirs = {a for a, _ in pairs}, {b for _, b in pairs}
        return len(ours) == len(self.clauses) and len(theirs) == len(stored.clauses)

    def corrections(self, stored: Policy) -> list[Clause]:
        """The clauses that restate one in `stored`, but now match other labels."""
        if not (self.mentions.tools or stored.mentions.tools):
            return []
        held = set(stored.clauses)
        return [each for each in self.clauses if each not in held and any(map(each.restates, held))]

    @cached_property
    def _index(self) -> tuple[dict[str, tuple[int, ...]], dict[str, list[int]], set[int]]:
        """Finds the clauses for a label without asking each of them.

        It gives the clauses by exact label, the clauses by prefix, and the lengths of those
        prefixes.
        """
        by_name: dict[str, tuple[int, ...]] = {}
        by_prefix: dict[str, list[int]] = {}
        for index, clause in enumerate(self.clauses):
            watched = clause.watched
            for name in watched.exact:
                by_name[name] = (*by_name.get(name, ()), index)
            for prefix in (*watched.prefixes, *(tool.pieces[0] for tool in watched.tools)):
                by_prefix.setdefault(prefix, []).append(index)
        return by_name, by_prefix, set(map(len, by_prefix))

    def watchers(self, label: str) -> tuple[int, ...]:
        """The indices of the clauses that `label` may move or that may forbid it."""
        found = self._watchers.get(label)
        if found is None:
            by_name, by_prefix, lengths = self._index
            found = by_name.get(label, ())
            if lengths:
                matches = (by_prefix.get(label[:length], ()) for length in lengths)
                candidates = sorted(set(found).union(*matches))
                found = tuple(index for index in candidates if self.clauses[index].watches(label))
            if len(self._watchers) < _REMEMBERED_LABELS:
                self._watchers[label] = found
        return found

    def step(self, state: PolicyState, label: str) -> PolicyState | None:
        """The state after authorizing `label`, or None if some clause forbids it."""
        watchers = self.clauses and self.watchers(label)
        if not watchers:
            return state
        moved = list(state)
        for index in watchers:
            moved[index] = self.clauses[index].step(state[index], label)
            if moved[index] is None:
                return None
        return tuple(moved)

    def forbidding(self, state: PolicyState, label: str) -> Clause | None:
        """The first clause that forbids `label` in `state`."""
        for index in self.watchers(label):
            if self.clauses[index].step(state[index], label) is None:
                return self.clauses[index]
        return None

    def after(self, labels: Iterable[str]) -> PolicyState | None:
        """The state after a whole sequence of labels, or None if it is not allowed."""
        state: PolicyState | None = self.start
        for label in labels:
            if state is None:
                break
            state = self.step(state, label)
        return state

    def encode(self) -> list[dict[str, Any]]:
        return [
            clause.encode() | ({"patterns": True} if clause.mentions.patterns else {})
            for clause in self.declared
        ]

    @classmethod
    def decode(cls, clauses: Iterable[Mapping[str, Any]]) -> Policy:
        """The inverse of `encode`. A `*` is literal in a clause that does not set `patterns`."""
        decoded = [_decode(clause, clause.get("patterns", False)) for clause in clauses]
        return cls(decoded) if decoded else ANYTHING_GOES


ANYTHING_GOES = Policy()


def _decode(clause: Mapping[str, Any], patterns: bool) -> Clause | Guard:
    if "cap" in clause or "same" in clause:
        return guards.decode(clause)
    if "at_most" in clause:
        return AtMost(clause["at_most"], Labels.decode(clause["of"], patterns))
    if "before" in clause:
        first, then = clause["before"]
        return Before(Labels.decode([first], patterns), Labels.decode([then], patterns))
    if "exclusive" in clause:
        return Exclusive(Labels.decode(clause["exclusive"], patterns))
    if "traces" in clause:
        return Traces(tuple(tuple(map(decode_name, each)) for each in clause["traces"]), patterns)
    dfa = clause["dfa"]
    moves = [(state, decode_name(name), target) for state, name, target in dfa.get("moves", ())]
    for state, row in dfa.get("next", {}).items():
        moves += [(state, name, target) for name, target in row.items()]
    return Automaton.of(dfa["start"], moves, patterns)
