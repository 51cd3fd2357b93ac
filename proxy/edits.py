"""The edits as values, for `run.check`, and its three answers, for `run.commit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from onceward.checker.question import Question
from onceward.decisions.place import Fork, PlaceView
from onceward.model.consent import Consent
from onceward.model.declare import Clauses, Rule
from onceward.model.views import Checkpoint

__all__ = [
    "Accepted",
    "Answer",
    "Edit",
    "Extend",
    "ForkChoice",
    "ForkParallel",
    "Invalid",
    "MergeJoin",
    "MergeSelect",
    "Rejected",
    "RestoreLive",
    "RestoreReplace",
]


@dataclass(frozen=True)
class ForkChoice:
    """Replace the branch by two copies, of which the first to make a call is taken."""

    rule: str | Rule | None = None
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class ForkParallel:
    """Replace the branch by two copies that must both finish."""

    rule: str | Rule | None = None
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class RestoreReplace:
    """Replace the branch by a copy of the checkpoint."""

    checkpoint: Checkpoint | str
    _: KW_ONLY
    rule: str | Rule | None = None
    consent: Consent = None


@dataclass(frozen=True)
class RestoreLive:
    """Keep the branch, and run a copy of the checkpoint beside it."""

    checkpoint: Checkpoint | str
    _: KW_ONLY
    rule: str | Rule | None = None
    name: str | None = None


@dataclass(frozen=True)
class MergeSelect:
    """End a choice: keep the winner, and drop the other arm."""

    fork: Fork[PlaceView] | str
    winner: PlaceView | Literal["left", "right"]
    rule: str | Rule | None = None
    _: KW_ONLY
    consent: Consent = None


@dataclass(frozen=True)
class MergeJoin:
    """End a parallel fork. The rule's `then` waits until both arms have finished."""

    fork: Fork[PlaceView] | str
    rule: str | Rule | None = None


@dataclass(frozen=True, kw_only=True)
class Extend:
    """Put a wider policy in place of the current one, add rules, or both."""

    policy: Clauses = None
    rules: Mapping[str, Rule] | None = None
    consent: Consent = None


Edit = ForkChoice | ForkParallel | RestoreReplace | RestoreLive | MergeSelect | MergeJoin | Extend


@dataclass(frozen=True)
class _CheckedEdit:
    edit: Edit
    digest: str
    """The digest of the record that was checked. The answer holds for no other."""
    branch: str
    """Where the handle that checked the edit stood."""


@dataclass(frozen=True)
class Accepted(_CheckedEdit):
    """The edit is safe. This is the only answer that is true in an `if`."""


@dataclass(frozen=True)
class _Refused(_CheckedEdit):
    reason: str

    def __bool__(self) -> bool:
        return False


@dataclass(frozen=True)
class Rejected(_Refused):
    """The edit would strand a required result."""

    proof: dict[str, Any] = field(repr=False, compare=False)
    question: Question = field(repr=False, compare=False)
    """For `onceward.verify(question, proof)`."""


@dataclass(frozen=True)
class Invalid(_Refused):
    """The edit does not apply to the record."""


Answer = Accepted | Rejected | Invalid
