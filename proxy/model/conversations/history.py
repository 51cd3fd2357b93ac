"""The items in which an adapter describes a conversation to `Run.turn`."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class ToolCall(NamedTuple):
    """One call that a model made. Later histories must give it the same id, name and arguments.

    Attributes:
        id: The id that the model or the framework gave the call.
        name: The tool's name, as the model knows it.
        arguments: JSON text, or the data that it holds. Spacing and the order of keys do not
            matter.
        replied: Whether the history holds the tool's reply. One that the framework made up does not
            count.
        fingerprint: Identifies the call in place of its name and arguments, for a history that no
            longer has those.
    """

    id: str
    name: str
    arguments: Any
    replied: bool = False
    fingerprint: str | None = None


class ModelTurn(NamedTuple):
    """One message of the model.

    Attributes:
        calls: Its tool calls, in order. With none, the message is an answer in words.
        id: If a server holds the history, the id by which the next request will name this response.
    """

    calls: Sequence[ToolCall] = ()
    id: str | None = None


class UserMessage(NamedTuple):
    """A message from the user. It begins a user turn if it follows the model's answer in words.

    Attributes:
        content: Text or JSON data. None stands for a message that the adapter cannot see.
    """

    content: Any = None


class After(NamedTuple):
    """Stands for the whole older part of a history, when a server holds that part.

    Further on in a history, it stands for an answer if one was kept under its id, or else for none.

    Attributes:
        id: The `id` of the `ModelTurn` with which that part ends. That turn must have been recorded
            with `Turn.keep`.
        latest: True if the id names a whole conversation that the server only adds to. It then
            stands for the last turn that was kept under that id. The calls of such turns must have
            ids that never repeat.
    """

    id: str
    latest: bool = False


class Summary(NamedTuple):
    """Stands for an older part of a history, which the framework's own compaction has replaced.

    It decides only if no model turn comes before it, and none that the run knows comes after. The
    conversation then goes on from where it did when this summary was first met, or else from the
    run's latest turn. If the user's latest message follows a new summary again, it is a retry.

    Attributes:
        content: Text or JSON data that tells this summary from the conversation's others.
    """

    content: Any


Item = ModelTurn | UserMessage | After | Summary


class Relation(enum.Enum):
    """How a turn that the run has recorded relates to the turn being answered. See `Lane`.

    Attributes:
        SAME: It is this very turn, met again by a parallel call, a retry or a resume.
        BEFORE: The conversation went on from it.
        BEFORE_INPUT: The conversation went on from it, and the user has spoken since.
        UNANSWERED: It paused, and the conversation went on without any of its results.
        BESIDE: It belongs to another conversation, or to a parallel part of this one.
        ABANDONED: The conversation was rewound to before its results.
    """

    SAME = "it is this turn: a parallel call, a retry or a resume"
    BEFORE = "the conversation went on from it"
    BEFORE_INPUT = "the conversation went on from it, and the user has spoken since"
    UNANSWERED = "it paused, and the conversation went on without its results"
    BESIDE = "it belongs to another conversation, or to a parallel part of this one"
    ABANDONED = "the conversation went back to before its results"


class Lane(NamedTuple):
    """Where a turn stands, for a framework that knows more than its messages show.

    Attributes:
        name: Tells apart the histories that may go on side by side in one run. It must not be
            empty.
        place: The framework's own name for where this turn is, such as a checkpoint's id. It is
            recorded, so keep it short and free of secrets.
        relation: A function that gets the `place` of a recorded turn, and says how that turn
            relates to this one. It is asked about the newest first, until one is the same or comes
            before.
        conversation: Shared by lanes that are parts of one whole, such as a graph's subgraphs. For
            a tool with `repeat="auto"`, what another conversation did is lost, since this one may
            be a restart of it in other words.
        task: Shared by lanes that may be attempts at one task. For such a tool they are one lane.
    """

    name: str
    place: str
    relation: Callable[[str], Relation]
    conversation: str = ""
    task: str = ""
