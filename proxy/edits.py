"""Edits as values, which `Run.check` and `Run.consent_message` take, and the answers of `check`.

Each edit has the arguments of the `Run` method that makes it directly.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from onceward.checker.question import Question
from onceward.decisions.callers.place import Fork, PlaceView
from onceward.model.policy.clauses import Clauses
from onceward.model.views import Checkpoint
from onceward.model.workflow.consent import Consent
from onceward.model.workflow.declare import Rule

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
    """Split the branch into two alternatives. See `Run.fork_choice` for `rule` and `name`."""

    rule: str | Rule | None = None
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class ForkParallel:
    """Split the branch into two that both go on. See `Run.fork_parallel` for `rule` and `name`."""

    rule: str | Rule | None = None
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class RestoreReplace:
    """Go back to `checkpoint`. See `Run.restore` for it, `rule` and `consent`."""

    checkpoint: Checkpoint | str
    _: KW_ONLY
    rule: str | Rule | None = None
    consent: Consent = None


@dataclass(frozen=True)
class RestoreLive:
    """Start a second branch from `checkpoint`. See `Run.restore_live` for it, `rule` and `name`."""

    checkpoint: Checkpoint | str
    _: KW_ONLY
    rule: str | Rule | None = None
    name: str | None = None


@dataclass(frozen=True)
class MergeSelect:
    """End the choice `fork`, and keep `winner`. See `Run.merge_select` for `rule` and `consent`."""

    fork: Fork[PlaceView] | str
    winner: PlaceView | Literal["left", "right"]
    rule: str | Rule | None = None
    _: KW_ONLY
    consent: Consent = None


@dataclass(frozen=True)
class MergeJoin:
    """End the parallel `fork`, and keep both arms. See `Run.merge_join` for `rule`."""

    fork: Fork[PlaceView] | str
    rule: str | Rule | None = None


@dataclass(frozen=True, kw_only=True)
class Extend:
    """Widen the `policy`, add `rules`, or both. See `Run.extend` for those and `consent`."""

    policy: Clauses = None
    rules: Mapping[str, Rule] | None = None
    consent: Consent = None


Edit = ForkChoice | ForkParallel | RestoreReplace | RestoreLive | MergeSelect | MergeJoin | Extend


@dataclass(frozen=True)
class _CheckedEdit:
    edit: Edit
    digest: str
    branch: str


@dataclass(frozen=True)
class Accepted(_CheckedEdit):
    """The edit is safe, and `Run.commit` can make it. Only this answer is true in an `if`.

    Attributes:
        edit: What was checked.
        digest: Identifies the state of the record that was checked. The answer holds for no other.
        branch: The branch of the handle that checked it.
    """


@dataclass(frozen=True)
class _Refused(_CheckedEdit):
    reason: str

    def __bool__(self) -> bool:
        return False


@dataclass(frozen=True)
class Rejected(_Refused):
    """After the edit, some result that the workflow requires could no longer finish.

    Attributes:
        edit, digest, branch: As for `Accepted`.
        reason: Which result, and why, in words.
        proof, question: The evidence, which `onceward.verify(question, proof)` checks.
    """

    proof: dict[str, Any] = field(repr=False, compare=False)
    question: Question = field(repr=False, compare=False)


@dataclass(frozen=True)
class Invalid(_Refused):
    """The edit is ill-formed, names something that the run lacks, or needs consent.

    Attributes:
        edit, digest, branch: As for `Accepted`.
        reason: What is wrong, in words.
    """


Answer = Accepted | Rejected | Invalid
