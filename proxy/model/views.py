"""Read-only values that the API hands out."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

T = TypeVar("T")

Status = Literal["running", "in_doubt", "unsent", "succeeded", "failed"]


@dataclass(frozen=True)
class Action:
    """One authorized effect, as it stood when this value was made."""

    run_id: str
    id: str
    tool: str
    label: str
    status: Status
    request: dict[str, Any]
    """The stored arguments, by name."""
    result: Any
    """The result if it succeeded, the `ToolFailed` if it failed, and otherwise None."""
    idempotency_key: str
    erased: bool = False
    """Whether `onceward erase` has removed its request or its result."""

    def __hash__(self) -> int:
        return hash(self.idempotency_key)


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """What a call gave, and how."""

    value: T
    action: Action
    resolution: Literal["new", "reuse", "retry"]
    """Whether the call authorized the action, reused it at a new place, or repeated a call."""
    replayed: bool
    """True when this call did not run the tool."""
    later: Action | None = None
    """For a replay, a success since that may have outdated it: of the same tool with another
    request, or of the tool that undoes it."""
    outdated: bool = False
    """True if the caller has had this result before, and `later` acted on the same thing. Such a
    call was probably meant to run again, so do not tell a model that it is done."""


@dataclass(frozen=True)
class Reply:
    """How one of a model's calls went."""

    value: Any
    """What the tool returned, or None if it raised a refusal."""
    refusal: Exception | None
    """The error that the model should read in place of a result."""
    outcomes: list[Outcome[Any]]
    """The governed calls whose outcomes the reply passes on."""
    not_restored: str
    """Why the record could not go back with a conversation that was rewound. Usually empty."""


@dataclass(frozen=True)
class Approval:
    """A call that waits for a person. Nothing has been sent."""

    request_id: str
    """What `Proxy.approve` and `Proxy.reject` take."""
    run_id: str
    scope: str | None
    tool: str
    label: str
    arguments: dict[str, Any]
    """All the arguments that the tool does not ignore, by name."""
    text: str
    """The whole call on one line, with control and invisible characters as escapes.

    A model wrote it, so escape it like any other text before you put it in HTML or Markdown.
    """
    asked: datetime

    def __hash__(self) -> int:
        return hash(self.request_id)


@dataclass(frozen=True)
class Checkpoint:
    run_id: str
    name: str


@dataclass(frozen=True)
class HistoryEntry:
    """One entry of a run's journal."""

    position: int
    kind: str
    time: datetime
    action: str | None
    """The id of the action that it is about."""
    label: str | None
    value: Any
    """The request, result or failure that it stored, as plain values."""
    details: dict[str, Any]
