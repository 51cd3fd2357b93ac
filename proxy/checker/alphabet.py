"""Finitely many labels that stand for all labels, when policies are compared.

Two labels behave alike if the same names match them. Only `exclusive` tells such labels apart, and
two are enough to break it. So two labels from each such class stand for the whole class.
"""

from __future__ import annotations

import itertools
from collections import Counter, deque
from collections.abc import Sequence

from onceward.checker.work import WorkBudget
from onceward.model.policy.labels import Labels, Pieces
from onceward.model.policy.policy import Clause

_LABELS_PER_CLASS = 2

# How far a text has got in each template that it may still fit, as (template, position) pairs.
_Progress = frozenset[tuple[int, int]]


class Alphabet:
    def __init__(self, clauses: Sequence[Clause], budget: WorkBudget) -> None:
        self._budget = budget
        self._exact = {name for clause in clauses for name in clause.mentions.exact}
        self._prefixes = {prefix for clause in clauses for prefix in clause.mentions.prefixes}
        self._unnamed: dict[str, list[str]] = {}

    def of(self, clauses: Sequence[Clause]) -> list[str]:
        """Labels of every class that these clauses tell apart."""
        named = [clause.mentions for clause in clauses]
        exact = [
            name
            for labels in named
            for name in labels.names
            if isinstance(name, str) and name in labels.exact
        ]
        if any(labels.tools for labels in named):
            return [*dict.fromkeys(exact), *_samples(named, set(exact), self._budget)]
        # With prefixes alone, a label's class is its longest prefix, which needs no search.
        prefixes = [prefix for labels in named for prefix in labels.prefixes]
        unnamed = [label for prefix in (*prefixes, "") for label in self._under(prefix)]
        return list(dict.fromkeys([*exact, *unnamed, *(prefix + "*" for prefix in prefixes)]))

    def _under(self, prefix: str) -> list[str]:
        """Labels that no clause names, and whose longest prefix is this one."""
        if prefix not in self._unnamed:
            endings = itertools.chain(("other", "another"), map(chr, itertools.count(ord("A"))))
            unnamed = (
                prefix + ending
                for ending in endings
                if prefix + ending not in self._exact
                and all(prefix + ending[: n + 1] not in self._prefixes for n in range(len(ending)))
            )
            self._unnamed[prefix] = list(itertools.islice(unnamed, _LABELS_PER_CLASS))
        return self._unnamed[prefix]


def _samples(named: Sequence[Labels], exact: set[str], budget: WorkBudget) -> list[str]:
    """Short labels outside `exact`, for each combination of templates that one label can fit.

    This is a breadth-first search over texts, one character at a time. Two texts that have got
    equally far in every template have the same continuations, so only the first few are followed.
    """
    patterns = [pattern for labels in named for _, pattern in labels.wildcards]
    templates = {pieces for each in patterns for pieces in (each.pieces, *each.excluded)}
    spelled = [_spell(pieces) for pieces in sorted(templates | {(label,) for label in exact})]
    used = {character for template in spelled for character in template}
    fillers = (chr(code) for code in itertools.count(ord("0")) if chr(code) not in used)
    other_characters = list(itertools.islice(fillers, _LABELS_PER_CLASS))

    def at(places: list[tuple[int, int]]) -> _Progress:
        """A field may be empty, so whatever has reached one has also passed it."""
        past = [(t, n + 1) for t, n in places if spelled[t][n] == _FIELD]
        return frozenset(places + past)

    def after(progress: _Progress, character: str) -> _Progress:
        in_field = [(t, n) for t, n in progress if spelled[t][n] == _FIELD]
        return at(in_field + [(t, n + 1) for t, n in progress if spelled[t][n] == character])

    classes: dict[frozenset[int], list[str]] = {}
    visits = Counter[_Progress]()
    queue = deque([("", at([(template, 0) for template in range(len(spelled))]))])
    while queue:
        text, progress = queue.popleft()
        fitted = frozenset(t for t, n in progress if spelled[t][n] == _END)
        if text and text not in exact:
            classes.setdefault(fitted, []).append(text)
        expected = {spelled[t][n] for t, n in progress} - {_FIELD, _END}
        for character in (*other_characters, *sorted(expected)):
            budget.spend(4 + len(progress) // 2)
            following = after(progress, character)
            visits[following] += 1
            if visits[following] <= _LABELS_PER_CLASS:
                queue.append((text + character, following))
    return [label for labels in classes.values() for label in labels[:_LABELS_PER_CLASS]]


_FIELD, _END = "field", "end"


def _spell(pieces: Pieces) -> list[str]:
    """A template as its characters, with a marker for each field and one for its end."""
    return [*[each for piece in pieces for each in (*piece, _FIELD)][:-1], _END]
