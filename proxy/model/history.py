"""A conversation's history, as an adapter states it to `Run.turn`."""

from __future__ import annotations

from collections.abc import Sequence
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
