"""Policies: prefix-closed regular languages over the labels of new authorizations."""

from __future__ import annotations

import abc
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

PolicyState = tuple[Hashable, ...]
"""One state for each clause of a policy."""

_REMEMBERED_LABELS = 4096


@dataclass(frozen=True)
class Labels:
    """A set of labels. With `patterns`, a name that ends in `*` matches by prefix."""

    names: tuple[str, ...]
    patterns: bool

    @cached_property
    def prefixes(self) -> tuple[str, ...]:
        return tuple(name[:-1] for name in self.names if self.patterns and name.endswith("*"))

    @cached_property
    def exact(self) -> frozenset[str]:
        return frozenset(self.names).difference(prefix + "*" for prefix in self.prefixes)

    def __contains__(self, label: str) -> bool:
        return label in self.exact or label.startswith(self.prefixes)

    def names_for(self, label: str) -> list[str]:
        """The names that could stand for `label` in this set, the most specific first."""
        if not self.prefixes:
            return [label]
        prefixes = sorted((p for p in self.prefixes if label.startswith(p)), key=len, reverse=True)
        return [label, *(prefix + "*" for prefix in prefixes)]

    def __str__(self) -> str:
        return _shorten(self.names)


_EVERYTHING = Labels(("*",), patterns=True)


def _shorten(items: Sequence[str]) -> str:
    if len(items) > 8:
        items = [*items[:5], f"... {len(items) - 6} more", items[-1]]
    return ", ".join(items)


class Clause(abc.ABC):
    """One deterministic automaton of a policy. All of its states accept."""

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
        """Any other label is allowed in every state and changes none."""
        return self.mentions

    def watches(self, label: str) -> bool:
        return label in self.watched

    @abc.abstractmethod
    def encode(self) -> dict[str, Any]:
        """The clause as a scenario file writes it."""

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
        return {"at_most": self.limit, "of": list(self.of.names)}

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
        return {"before": list(self.mentions.names)}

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
        return {"exclusive": list(self.of.names)}

    def __str__(self) -> str:
        return f"exclusive({self.of})"


@dataclass(frozen=True, repr=False)
class Traces(Clause):
    """The state is the trie nodes that the labels so far reach: one, unless patterns overlap."""

    traces: tuple[tuple[str, ...], ...]
    patterns: bool
    start = (0,)

    @cached_property
    def trie(self) -> list[dict[str, int]]:
        nodes: list[dict[str, int]] = [{}]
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
        return {"traces": [list(trace) for trace in self.traces]}

    def __str__(self) -> str:
        return f"traces({_shorten([f'[{_shorten(trace)}]' for trace in self.traces])})"


@dataclass(frozen=True, repr=False)
class Automaton(Clause):
    """The state is the user's own. An exact label wins over a pattern, a longer over a shorter."""

    start: str
    moves: tuple[tuple[str, str, str], ...]
    """Sorted (state, label, next state) triples."""
    patterns: bool

    @cached_property
    def table(self) -> dict[str, dict[str, str]]:
        table: dict[str, dict[str, str]] = {}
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
        return {"dfa": {"start": self.start, "next": self.table}}

    def __str__(self) -> str:
        return f"automaton(starting at {self.start})"


class Policy:
    """The conjunction of clauses. With none, it allows anything."""

    def __init__(self, clauses: Iterable[Clause] = ()) -> None:
        self.clauses = tuple(dict.fromkeys(clauses))
        self.start: PolicyState = tuple(clause.start for clause in self.clauses)
        self._hash = hash(self.clauses)
        self._watchers: dict[str, tuple[int, ...]] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Policy) and self.clauses == other.clauses)

    def __repr__(self) -> str:
        return f"[{', '.join(map(str, self.clauses))}]"

    @cached_property
    def _index(self) -> tuple[dict[str, tuple[int, ...]], dict[str, list[int]], set[int]]:
        """The clauses by the labels and prefixes that they watch, and those prefixes' lengths."""
        by_name: dict[str, tuple[int, ...]] = {}
        by_prefix: dict[str, list[int]] = {}
        for index, clause in enumerate(self.clauses):
            watched = clause.watched
            for name in watched.exact:
                by_name[name] = (*by_name.get(name, ()), index)
            for prefix in watched.prefixes:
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
                found = tuple(sorted(set(found).union(*matches)))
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
            for clause in self.clauses
        ]

    @classmethod
    def decode(cls, clauses: Iterable[Mapping[str, Any]]) -> Policy:
        """The inverse of `encode`. A `*` is literal in a clause that does not set `patterns`."""
        decoded = [_decode(clause, clause.get("patterns", False)) for clause in clauses]
        return cls(decoded) if decoded else ANYTHING_GOES


ANYTHING_GOES = Policy()


def _decode(clause: Mapping[str, Any], patterns: bool) -> Clause:
    if "at_most" in clause:
        return AtMost(clause["at_most"], Labels(tuple(clause["of"]), patterns))
    if "before" in clause:
        first, then = clause["before"]
        return Before(Labels((first,), patterns), Labels((then,), patterns))
    if "exclusive" in clause:
        return Exclusive(Labels(tuple(clause["exclusive"]), patterns))
    if "traces" in clause:
        return Traces(tuple(map(tuple, clause["traces"])), patterns)
    rows = clause["dfa"]["next"].items()
    moves = sorted((state, name, target) for state, row in rows for name, target in row.items())
    return Automaton(clause["dfa"]["start"], tuple(moves), patterns)
