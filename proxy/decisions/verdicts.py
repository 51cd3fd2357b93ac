"""What admission is asked, and the answers that it can give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from onceward.checker.question import Question
from onceward.model.record import (
    Authorization,
)

Resolution = Literal["new", "reuse", "retry"]
Places = dict[str, str | list[str] | None]
"""The branches that a call is made on, each with its step or steps, or None if it has none."""


@dataclass(slots=True)
class Intent:
    """A call, reduced to what decides it."""

    tool: str
    label: str
    identities: tuple[str, ...]
    digests: tuple[str, ...]
    keyed: bool
    declared: bool
    node: str
    step: str | None
    """Set by a caller that names its workflow call, as scenarios do. `node` is then a branch."""
    check_rewording: Callable[[list[str]], None]
    """Refuses a call that is about to be sent on these branches, if it may be a rewording."""
    difference: str | None = None
    """How the request differs from its key's, if the two would look alike."""


@dataclass(slots=True)
class Admission:
    resolution: Resolution
    action: str
    at: Places


class NotAdmitted(Exception):
    """A decision's answer that commits nothing and is not yet worded for the caller."""


class Grounds(NamedTuple):
    """What explaining a refusal by the policy takes."""

    question: Question
    stranded: bool
    """True if `question` follows the call and is unsafe; False if its policy forbids the call."""
    log: list[str]


class Refusal(NotAdmitted):
    """The call is denied. `refusals.explain` words it."""

    def __init__(
        self,
        reason: str,
        *,
        kind: Literal["denied", "conflict", "diverged"] = "denied",
        actions: Sequence[Authorization] = (),
        grounds: Grounds | None = None,
        until_lifted: bool = False,
        advice: str = "",
    ) -> None:
        self.advice = advice
        self.until_lifted = until_lifted
        self.reason = reason
        self.kind = kind
        self.actions = actions
        self.grounds = grounds


class Ambiguous(Refusal):
    """The call could belong to any of several branches."""


class LeftUnsent(Refusal):
    """A request that comes again had left this call unsent, and made another in its place."""


class TooEarly(Refusal):
    """Another of the caller's calls, if one is about to be made beside this one, would lift it."""


class Blocked(NotAdmitted):
    """The call must come after `action`, which is running."""

    def __init__(self, action: Authorization) -> None:
        self.action = action


class RecoverFirst(NotAdmitted):
    """An earlier action is in doubt, and should be settled before this call is decided."""

    def __init__(self, action: str, run_id: str = "") -> None:
        """`run_id` is empty for the call's own run."""
        self.action, self.run_id = action, run_id


class FinishFirst(NotAdmitted):
    """An owed item must end before this call is decided, such as the undoing that frees its key."""

    def __init__(self, item: str, run_id: str = "") -> None:
        """`run_id` is empty for the call's own run."""
        self.item, self.run_id = item, run_id


class BehindDoubt(Refusal):
    """That action is still in doubt, and holds this call up."""

    def __init__(self, action: Authorization) -> None:
        super().__init__("an earlier call must be settled first", actions=[action])


REWORDING = "it may be a rewording of an earlier call"
CLOSED = (
    "its branch was replaced or dropped by an edit, or another arm of its choice was taken, so it "
    "can only fetch its earlier results"
)
