"""Guards: the clauses of a policy that look at a call's arguments, the clock or other runs.

The checker cannot know future amounts, times or runs. So a guard is no automaton over labels: it
is tested at each call, and takes no part in the question of whether a workflow can finish.
"""

from __future__ import annotations

import abc
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import Decimal
from functools import cached_property
from typing import Any

import orjson

from onceward.model.policy import amounts
from onceward.model.policy.labels import Labels

_UNITS = (("day", 86_400 * 10**6), ("hour", 3600 * 10**6), ("minute", 60 * 10**6))
_LONGEST = timedelta(days=365_000)


def digest(*parts: object) -> str:
    """A short name for plain values, which does not spell them out."""
    return hashlib.blake2b(orjson.dumps(parts), digest_size=16).hexdigest()


def microseconds(span: timedelta | None, option: str) -> int:
    """A length of time that a user gave, or 0 for None."""
    if span is None:
        return 0
    if not isinstance(span, timedelta):
        raise TypeError(f"{option} takes a timedelta, not {type(span).__name__}")
    if not timedelta(0) < span <= _LONGEST:
        raise ValueError(f"{option} must be more than zero, and at most a thousand years")
    return span // timedelta(microseconds=1)


def duration(time_us: int) -> str:
    """A length of time in words, in the largest unit that divides it."""
    unit, size = next((each for each in _UNITS if time_us % each[1] == 0), ("second", 10**6))
    return f"{amounts.text(Decimal(time_us) / size)} {unit}{'' if time_us == size else 's'}"


def _spelled(labels: Labels) -> list[str]:
    """Text for a set of labels that stays the same when other tools are registered."""
    return sorted(map(str, labels.names))


class Guard(abc.ABC):
    """A policy keeps these apart from its other clauses, so the checker never meets one."""

    def __repr__(self) -> str:
        return str(self)

    @property
    @abc.abstractmethod
    def mentions(self) -> Labels:
        """The labels that the guard names."""

    @abc.abstractmethod
    def encode(self) -> dict[str, Any]: ...

    @property
    @abc.abstractmethod
    def id(self) -> str:
        """The name under which the journal keeps this guard's sums or conditions."""

    @abc.abstractmethod
    def implies(self, other: Guard) -> bool:
        """Whether `other` allows every call that this guard allows."""


@dataclass(frozen=True, repr=False)
class Cap(Guard):
    """A limit on the sum of an argument, or with no argument on the number of actions."""

    limit: Decimal
    argument: str | None
    of: Labels
    per: tuple[str, ...] = ()
    within_us: int = 0
    """The length of the sliding window, or 0 for all time."""
    shared: bool = False
    credit: bool = False
    """Whether the success of an `undone_by` tool gives the amount back, as an undoing does."""

    @cached_property
    def id(self) -> str:
        """The limit is left out, so that runs with a changed limit go on with the same sum."""
        names, per = _spelled(self.of), sorted(self.per)
        return digest(self.argument, names, per, self.within_us, self.shared)[:16]

    @property
    def mentions(self) -> Labels:
        return self.of

    def implies(self, other: Guard) -> bool:
        if not isinstance(other, Cap) or other.id != self.id:
            return False
        return other.limit >= self.limit and other.credit >= self.credit

    def encode(self) -> dict[str, Any]:
        return {
            "cap": amounts.text(self.limit),
            "argument": self.argument,
            "of": self.of.encode(),
            "per": list(self.per),
            "within_us": self.within_us,
            "shared": self.shared,
        } | ({"credit": True} if self.credit else {})

    def __str__(self) -> str:
        parts = [amounts.text(self.limit), self.argument, str(self.of)]
        parts.append(f"per={'+'.join(self.per)}" if self.per else None)
        parts.append(f"within={duration(self.within_us)}" if self.within_us else None)
        parts += "shared" if self.shared else None, "credit" if self.credit else None
        return f"{'budget' if self.argument else 'at_most'}({', '.join(filter(None, parts))})"


@dataclass(frozen=True, repr=False)
class Same(Guard):
    """No call in `then` until one in `first` has succeeded with the same values of `arguments`.

    A label that is in both counts as one of `first`.
    """

    first: Labels
    then: Labels
    arguments: tuple[str, ...]

    @cached_property
    def id(self) -> str:
        return digest(_spelled(self.first), sorted(self.arguments))[:16]

    @cached_property
    def mentions(self) -> Labels:
        return replace(self.first, names=self.first.names + self.then.names)

    def implies(self, other: Guard) -> bool:
        if not isinstance(other, Same):
            return False
        return other.id == self.id and _spelled(other.then) == _spelled(self.then)

    def encode(self) -> dict[str, Any]:
        return {
            "same": list(self.arguments),
            "first": self.first.encode(),
            "then": self.then.encode(),
        }

    def __str__(self) -> str:
        return f"before({self.first}, {self.then}, same={'+'.join(self.arguments)})"


def decode(fields: Mapping[str, Any]) -> Guard:
    """The inverse of a guard's `encode`."""
    if "same" in fields:
        first, then = Labels.decode(fields["first"]), Labels.decode(fields["then"])
        return Same(first, then, tuple(fields["same"]))
    limit, of, per = Decimal(fields["cap"]), Labels.decode(fields["of"]), tuple(fields["per"])
    rest = fields["within_us"], fields["shared"], fields.get("credit", False)
    return Cap(limit, fields["argument"], of, per, *rest)


def narrowing(old: Iterable[Guard], new: Iterable[Guard]) -> Guard | None:
    """A new guard that may refuse a call which the old ones allow."""
    held = list(old)
    return next((guard for guard in new if not any(each.implies(guard) for each in held)), None)


def are_alike(ours: Iterable[Guard], theirs: Iterable[Guard]) -> bool:
    """Whether two lists of guards allow the same calls."""
    ours, theirs = list(ours), list(theirs)
    return narrowing(ours, theirs) is None and narrowing(theirs, ours) is None
