"""The messages in a graph's state, as the history that the engine reads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from langchain_core import messages as lc

from onceward.turns import Item, ModelTurn, ToolCall, UserMessage

MARK = "onceward"
"""A key in a reply's `response_metadata`, which a model neither reads nor writes.

It says that the reply is the tool's own, or a refusal, and not one that something else made up.
"""


def _message_lists(state: Any) -> Iterator[Sequence[Any]]:
    """A `ToolNode` does not tell its hooks its `messages_key`, so any list may be the one."""
    if isinstance(state, list):
        yield state
        return
    fields = state if isinstance(state, Mapping) else getattr(state, "__dict__", {})
    for value in (fields.get("messages", getattr(state, "messages", None)), *fields.values()):
        if isinstance(value, list | tuple):
            yield value


def _find(state: Any, call: lc.ToolCall) -> tuple[Sequence[Any], int]:
    """The messages, and the position of the one that made the call, or their count if none did."""
    first: Sequence[Any] = ()
    for values in _message_lists(state):
        for position in reversed(range(len(values))):
            message = values[position]
            if isinstance(message, lc.AIMessage) and any(
                each["id"] == call["id"] for each in message.tool_calls
            ):
                return values, position
        first = first or [each for each in values if isinstance(each, lc.BaseMessage)]
    return first, len(first)


def mark_of(reply: lc.ToolMessage | None) -> Mapping[str, Any]:
    mark = reply.response_metadata.get(MARK) if reply else None
    return mark if isinstance(mark, Mapping) else {}


class Messages:
    """The messages around one tool call."""

    def __init__(self, state: Any, call: lc.ToolCall) -> None:
        self.all, self.position = _find(state, call)
        self.has_turn = self.position < len(self.all)
        """False if the graph sent the call to its tool node with no message that makes it."""
        self.turn: lc.AIMessage = (
            self.all[self.position] if self.has_turn else lc.AIMessage("", tool_calls=[call])
        )
        calls = self.turn.tool_calls
        own = [index for index, each in enumerate(calls) if each["id"] == call["id"]]
        self.index = next((each for each in own if calls[each]["args"] == call["args"]), own[0])
        """The call's place in its turn. Some models give every call the same id."""

    def earlier(self) -> Iterator[tuple[int, Any, list[lc.ToolMessage | None]]]:
        """Newest first: each position and message, and for a model's, the reply to each call."""
        replies: dict[str | None, lc.ToolMessage] = {}
        for position in reversed(range(self.position)):
            message = self.all[position]
            kinds = type(message).__mro__  # Several times quicker than pydantic's isinstance.
            if lc.ToolMessage in kinds:
                replies[message.tool_call_id] = message
            elif lc.AIMessage in kinds:
                yield position, message, [replies.get(call["id"]) for call in message.tool_calls]
                replies = {} if message.tool_calls else replies
            elif lc.HumanMessage in kinds:
                yield position, message, []

    def history(self) -> Iterator[Item]:
        yield _model_turn(self.turn, [None] * len(self.turn.tool_calls))
        for _, message, replies in self.earlier():
            if message.type in ("human", "HumanMessageChunk"):
                yield UserMessage(None if is_summary(message) else message.text)
            elif replies or not message.invalid_tool_calls:
                is_answer = bool(replies) and all(map(_is_structured_answer, replies))
                yield ModelTurn() if is_answer else _model_turn(message, replies)


def is_summary(message: Any) -> bool:
    """Whether `SummarizationMiddleware` wrote it, in place of earlier messages."""
    return getattr(message, "additional_kwargs", {}).get("lc_source") == "summarization"


def is_heard(reply: lc.ToolMessage | None) -> bool:
    """An error with no mark may be a middleware's, in place of a result that came too late."""
    return reply is not None and (reply.status != "error" or bool(mark_of(reply)))


def _is_structured_answer(reply: lc.ToolMessage | None) -> bool:
    """An agent with a `response_format` ends by calling a tool that LangChain answers itself."""
    if reply is None or mark_of(reply) or not isinstance(reply.content, str):
        return False
    return reply.content.startswith("Returning structured response:")


def _model_turn(message: lc.AIMessage, replies: Sequence[lc.ToolMessage | None]) -> ModelTurn:
    return ModelTurn(
        [
            ToolCall(call["id"] or "", call["name"], call["args"], is_heard(reply))
            for call, reply in zip(message.tool_calls, replies, strict=True)
        ]
    )
