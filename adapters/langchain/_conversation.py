"""What the messages in a graph's state say about the calls that the model has made."""

from __future__ import annotations

import hashlib
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, ToolCall, ToolMessage

MARK_KEY = "onceward"
DIGEST_BYTES = 6


def digest(*parts: object) -> str:
    return hashlib.blake2b(ascii(parts).encode(), digest_size=DIGEST_BYTES).hexdigest()


class Mark(NamedTuple):
    """Kept in a reply's `response_metadata`, which a model neither reads nor writes."""

    run: str
    visit: str
    had: Sequence[str]
    """The actions whose outcome the reply is."""
    shown: Sequence[str]
    """The finished actions that a refusal quoted."""


def _mark_of(message: ToolMessage) -> Mark | None:
    try:
        return Mark._make(_mark_fields(message.response_metadata[MARK_KEY]))
    except (KeyError, TypeError):
        return None


_mark_fields = operator.itemgetter(*Mark._fields)


def _turn_key(message: AIMessage, index: int) -> str:
    return digest(message.id or index, [(call["id"], call["name"]) for call in message.tool_calls])


def _message_lists(state: Any) -> Iterator[Sequence[Any]]:
    """A `ToolNode` does not tell its hooks its `messages_key`, so any list may be the one."""
    if isinstance(state, list):
        yield state
        return
    fields = state if isinstance(state, Mapping) else getattr(state, "__dict__", {})
    for value in (fields.get("messages", getattr(state, "messages", None)), *fields.values()):
        if isinstance(value, list | tuple):
            yield value


def _find(state: Any, call: ToolCall) -> tuple[list[BaseMessage], int]:
    """The messages, and the index of the one that made the call, or their count if none did."""
    first: list[BaseMessage] = []
    for values in _message_lists(state):
        messages = [each for each in values if isinstance(each, BaseMessage)]
        for index in reversed(range(len(messages))):
            message = messages[index]
            if isinstance(message, AIMessage) and any(
                each["id"] == call["id"] for each in message.tool_calls
            ):
                return messages, index
        first = first or messages
    return first, len(first)


class Conversation:
    """The messages around one tool call. A turn is one message of the model, with its calls."""

    def __init__(self, state: Any, call: ToolCall) -> None:
        messages, index = _find(state, call)
        earlier, asking = messages[:index], next(iter(messages[index:]), None)
        self.turn = _turn_key(asking, index) if isinstance(asking, AIMessage) else ""
        self.ahead = _ahead(asking.tool_calls, call) if isinstance(asking, AIMessage) else []
        """The turn's earlier calls to the same tool."""
        self.opening = messages[0].id if messages else None
        self.prompts: list[Any] = []
        self.read: list[Mark] = []
        """The marks of the replies that the model had read when it made this call."""
        self.answered: set[str] = set()
        """The earlier turns in which every call has a reply."""
        self.unheard: set[str] = set()
        """The earlier turns with a call whose outcome may never have reached the model."""
        self._read_turns(earlier)
        later = (_mark_of(each) for each in messages[index:] if isinstance(each, ToolMessage))
        self.marks = [*self.read, *filter(None, later)]

    def _read_turns(self, messages: Sequence[BaseMessage]) -> None:
        heard: dict[str | None, bool] = {}
        for index in reversed(range(len(messages))):
            message = messages[index]
            kinds = type(message).__mro__  # Several times quicker than pydantic's isinstance.
            if ToolMessage in kinds:
                reply = cast(ToolMessage, message)
                if mark := _mark_of(reply):
                    self.read.append(mark)
                heard[reply.tool_call_id] = bool(mark) or reply.status != "error"
            elif HumanMessage in kinds:
                self.prompts.append(message.content)
            elif AIMessage in kinds and (turn := cast(AIMessage, message)).tool_calls:
                key = _turn_key(turn, index)
                found = [heard.get(call["id"]) for call in turn.tool_calls]
                if None not in found:
                    self.answered.add(key)
                if not all(found):
                    self.unheard.add(key)
                heard = {}
        self.read.reverse()
        self.prompts.reverse()


def _ahead(calls: Sequence[ToolCall], call: ToolCall) -> list[ToolCall]:
    own = [index for index, each in enumerate(calls) if each["id"] == call["id"]]
    index = next((each for each in own if calls[each]["args"] == call["args"]), own[0])
    return [each for each in calls[:index] if each["name"] == call["name"]]
