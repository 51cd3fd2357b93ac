"""What each agent's events and transcripts are translated into."""

from __future__ import annotations

import json
from typing import Any, Literal, NamedTuple


class Call(NamedTuple):
    id: str
    tool: str
    """As the hooks are given it."""
    arguments: Any
    folder: str = ""


class Ending(NamedTuple):
    id: str
    """The call's, or that of the task which it became in the background."""
    how: Literal["ok", "declined", "error", "background", "unclear", "interrupted"]
    """In the order of how much they say. "ok" is an exit status of 0, or a result with no error."""
    output: str = ""
    task: str = ""
    """In the background, the id under which its end is told, if that is not the call's."""
    log: str = ""
    """In the background, the file that gets its output and its exit status."""


class Link(NamedTuple):
    """A line's place, in a transcript that is a tree."""

    name: str
    parent: str | None
    may_jump: bool
    """Whether a parent other than the latest lines would mean that the user has gone back."""


class Base(NamedTuple):
    """The transcript goes on from a point in another file."""

    path: str
    end: int


class Mark(NamedTuple):
    """Any other line that matters."""

    kind: Literal["prompt", "automatic", "answer", "message", "compaction", "session", "folder"]
    """A "prompt" is a person's, and an "automatic" one is the agent's own. An "answer" is a
    person's, to a question that the model asked through a tool."""
    id: str = ""
    """A compaction's is the same in each copy, and its first word is in the line as it stands."""


Item = Call | Ending | Link | Base | Mark


def text_of(value: Any) -> str:
    """The text in a tool's result, in any of the forms that the agents give it."""
    if isinstance(value, list):
        return "\n".join(map(text_of, value))
    if isinstance(value, dict):
        found = [value[n] for n in ("stdout", "stderr", "text", "content") if n in value]
        return text_of(found) if found else json.dumps(value)
    return "" if value is None else str(value)
