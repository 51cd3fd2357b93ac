"""A conversation's history, as an adapter states it to `Run.turn`."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class ToolCall(NamedTuple):
    """One call that a model made. A later history must give the same id, name and arguments."""

    id: str
    name: str
    arguments: Any
    """JSON text, or the data that it holds. Spacing and the order of keys make no difference."""
    replied: bool = False
    """Whether the history holds the tool's reply. One that the framework made up does not count."""
    fingerprint: str | None = None
    """Identifies the call in place of its name and arguments, where a history keeps only this."""


class ModelTurn(NamedTuple):
    """One message of the model. With no calls, it is an answer in words."""

    calls: Sequence[ToolCall] = ()
    id: str | None = None
    """Where a server holds the history, the id by which the next request names this response."""


class UserMessage(NamedTuple):
    """A message from the user. It begins a user turn if it follows an answer in words."""

    content: Any = None
    """Text or JSON data. None stands for a message that the adapter cannot see."""


class After(NamedTuple):
    """All the rest of a history that a server holds: it ends with the response of this id."""

    id: str
    latest: bool = False
    """The id is a whole conversation's, which the server only adds to. So it stands for the last
    turn that was kept under it."""


Item = ModelTurn | UserMessage | After


class Relation(enum.Enum):
    """How a recorded turn relates to the turn in hand."""

    SAME = "it is this turn: a parallel call, a retry or a resume"
    BEFORE = "the conversation went on from it"
    BEFORE_INPUT = "the conversation went on from it, and the user has spoken since"
    BESIDE = "it belongs to another conversation, or to a parallel part of this one"
    ABANDONED = "the conversation went back to before its results"


class Lane(NamedTuple):
    """Where a turn stands, for a framework that knows more than the history shows."""

    name: str
    """Differs between conversations that may go on side by side in one run. Not empty."""
    place: str
    """Recorded with the turn, for a later turn's `relation`. Keep it short, and free of secrets."""
    relation: Callable[[str], Relation]
    """Gets the places of recorded turns, newest first, until one is the same or before."""
