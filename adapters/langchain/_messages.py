"""The messages in a graph's state, as the history that the engine reads.

| the message | is |
|---|---|
| an `AIMessage` with `tool_calls` | a turn, and then an answer if its tools end the agent's work |
| one with none | an answer, unless it ends in a tool's work or a tool's message replies to it |
| a `ToolMessage` | a call's reply, unless a middleware made it up |
| a `HumanMessage` | the user, unless it is a briefing, or marked as a notification or a summary |
| a `ChatMessage` with the user's or the assistant's role | the same as those |
| anything else, such as a system message | passed over |
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from langchain_core import messages as lc

from onceward.adapters._shared.briefing import is_briefing
from onceward.adapters._shared.delivery import is_made_by_code
from onceward.turns import Item, ModelTurn, ToolCall, UserMessage

MARK = "onceward"
"""A key in a reply's `response_metadata`, which a model neither reads nor writes.

It says that the reply is the tool's own, or a refusal, and not one that something else made up.
"""

_FINAL = "onceward_final"
"""Another such key, on the reply with which LangChain has accepted a structured answer."""

ENDED = "onceward_ended"
"""Another, for whether the run ended on this reply. Without it, `return_direct` has to tell."""

BY_EDGE = "by_edge"
"""A value of `ENDED`: the run ends, unless another tool of the turn sends it elsewhere."""

NEXT_CALL = lc.ToolCall(name="", args={}, id="onceward next call")
"""Stands for whatever the model will call, before it has been asked."""

_SAID = ("text", "text-plain", "refusal", "image", "image_url", "audio", "video", "file")
_ROLES: dict[type, str] = {
    lc.HumanMessage: "user",
    lc.AIMessage: "assistant",
    lc.ToolMessage: "tool",
    lc.FunctionMessage: "function",
}
_ASIDES = ("reasoning", "thinking", "redacted_thinking", "compaction")


def _fields(state: Any) -> Mapping[str, Any]:
    return state if isinstance(state, Mapping) else getattr(state, "__dict__", {})


def _message_lists(state: Any) -> Iterator[Sequence[Any]]:
    """A `ToolNode` does not tell its hooks its `messages_key`, so any list may be the one."""
    if isinstance(state, list):
        yield state
        return
    fields = _fields(state)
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

    def __init__(self, state: Any, call: lc.ToolCall, direct: Collection[str]) -> None:
        """`direct` names the tools with `return_direct`, whose result is the agent's answer."""
        self._direct = direct
        # One such call ends `create_react_agent`, whose state must have this field.
        is_older_agent = "remaining_steps" in _fields(state)
        self._needs = any if is_older_agent else all
        self.all, self.position = _find(state, call)
        self.has_turn = self.position < len(self.all)
        """False if the graph sent the call to its tool node with no message that makes it."""
        self.is_ahead = call is NEXT_CALL
        self.turn: lc.AIMessage = (
            self.all[self.position] if self.has_turn else lc.AIMessage("", tool_calls=[call])
        )
        calls = self.turn.tool_calls
        own = [index for index, each in enumerate(calls) if each["id"] == call["id"]]
        self.index = next((each for each in own if calls[each]["args"] == call["args"]), own[0])
        """The call's place in its turn. Some models give every call the same id."""
        blocks = (each for each in self.turn.content if isinstance(each, dict))
        is_output = call["name"] in direct and self._ends_directly(calls)
        self.ending = is_older_agent if is_output else None
        """For a `return_direct` result, whether it is sure to end the run. `ToolNode` goes on."""
        self.goes_to_code = is_output or any(
            is_made_by_code(each) or is_made_by_code(each.get("extras"))
            for each in blocks
            if call["id"] in (each.get("id"), each.get("call_id"))
        )

    def _ends_directly(self, calls: Sequence[lc.ToolCall]) -> bool:
        return self._needs(call["name"] in self._direct for call in calls)

    def _has_ended(self, turn: lc.AIMessage, replies: Sequence[lc.ToolMessage | None]) -> bool:
        marks = {each.response_metadata.get(ENDED) for each in replies if each}
        if marks <= {None}:
            return self._ends_directly(turn.tool_calls)
        return True in marks or marks == {BY_EDGE}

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
            elif lc.HumanMessage in kinds and not is_briefing(message.content):
                yield position, message, []

    def history(self, has_ended_on: Callable[[lc.ToolMessage, int], bool]) -> Iterator[Item]:
        """`has_ended_on` is asked about a reply that the user follows, if no mark tells."""
        unanswered = [None] * len(self.turn.tool_calls)
        yield ModelTurn() if self.is_ahead else _model_turn(self.turn, unanswered)
        replies: dict[str | None, lc.ToolMessage] = {}
        is_replied_to = user_follows = False
        before_user: tuple[lc.ToolMessage, int] | None = None
        for position in reversed(range(self.position)):
            message = self.all[position]
            role = _role(message)
            if role == "user" and _is_from_the_user(message):
                yield UserMessage(message.text)
                user_follows = True
            elif role == "assistant" and getattr(message, "tool_calls", None):
                own = [replies.get(call["id"]) for call in message.tool_calls]
                replies = {}
                structured = [_is_structured_answer(reply) for reply in own]
                is_marked = any(structured) or self._has_ended(message, own)
                if all(own) and (is_marked or (before_user and has_ended_on(*before_user))):
                    yield ModelTurn()
                before_user = None
                if not all(structured):
                    yield _model_turn(message, own)
            elif role == "assistant" and not is_replied_to and _is_answer(message):
                yield ModelTurn()
            elif role == "tool":
                replies[message.tool_call_id] = message
                before_user = (message, position) if user_follows else before_user
            user_follows = user_follows and role in ("user", "")
            is_replied_to = role in ("tool", "function")


def _role(message: Any) -> str:
    kinds = type(message).__mro__
    if lc.ChatMessage in kinds:
        return {"user": "user", "human": "user", "assistant": "assistant"}.get(message.role, "")
    return next((_ROLES[each] for each in kinds if each in _ROLES), "")


def _kinds(message: Any) -> list[str]:
    blocks = [message.content] if isinstance(message.content, str) else message.content
    return ["text" if isinstance(each, str) else each.get("type", "text") for each in blocks]


def _is_from_the_user(message: Any) -> bool:
    kinds = [each.removeprefix("input_") for each in _kinds(message)]
    is_said = not kinds or any(each in (*_SAID, "document", "media") for each in kinds)
    return is_said and not _is_notification(message)


def _is_answer(message: Any) -> bool:
    if getattr(message, "invalid_tool_calls", None) or "function_call" in message.additional_kwargs:
        return False
    kinds = _kinds(message)
    if message.response_metadata.get("stop_reason") == "pause_turn" or kinds == ["compaction"]:
        return False
    # The agent also ends on a message that is empty, or was cut off while the model thought.
    last = next((each for each in reversed(kinds) if each not in _ASIDES), "text")
    return last in (*_SAID, "output_text", "image_generation_call")


def _is_notification(message: Any) -> bool:
    """Whether the agent's harness wrote it, as `add_notification_metadata` marks, or we did."""
    return "lc_source" in message.additional_kwargs or is_briefing(message.content)


def is_summary(message: Any) -> bool:
    """Whether `SummarizationMiddleware` wrote it, in place of earlier messages."""
    return getattr(message, "additional_kwargs", {}).get("lc_source") == "summarization"


def is_heard(reply: lc.ToolMessage | None) -> bool:
    """With no mark, an error or a notification may stand for a result that came too late."""
    if reply is None:
        return False
    return bool(mark_of(reply)) or not (reply.status == "error" or _is_notification(reply))


def _is_structured_answer(reply: lc.ToolMessage | None) -> bool:
    """An agent with a `response_format` ends by calling a tool that LangChain answers itself."""
    if reply is None or mark_of(reply):
        return False
    # A history that was stored as plain text has only LangChain's usual words to show it.
    is_usual = str(reply.content).startswith("Returning structured response:")
    return is_usual or _FINAL in reply.response_metadata


def mark_structured_answer(messages: Sequence[lc.BaseMessage]) -> None:
    """These come from one step of the model, which has given a valid structured answer."""
    for each in messages:
        if isinstance(each, lc.ToolMessage) and each.status != "error":
            each.response_metadata[_FINAL] = True


def with_ending(reply: lc.ToolMessage, has_ended: bool | str = True) -> lc.ToolMessage:
    metadata = {**reply.response_metadata, ENDED: has_ended}
    return reply.model_copy(update={"response_metadata": metadata})


def is_last_word(state: Any, reply: lc.ToolMessage, position: int) -> bool | None:
    """Whether the reply ends the messages of a saved state. None if it is not among them."""
    for values in _message_lists(state):
        for at in reversed(range(len(values))):
            each = values[at]
            is_alike = _role(each) == "tool" and each.tool_call_id == reply.tool_call_id
            if is_alike and (each.id == reply.id if reply.id else at == position):
                return not any(_role(m) and not _is_notification(m) for m in values[at + 1 :])
    return None


def mark_ending(state: Any) -> dict[str, Any] | None:
    """The update for an agent that has finished, if its last word is a tool's reply."""
    said = (m for m in reversed(state["messages"]) if _role(m) and not _is_notification(m))
    last = next(said, None)
    # The copy takes the place of the message with its id.
    if isinstance(last, lc.ToolMessage) and last.id and not _is_structured_answer(last):
        return {"messages": [with_ending(last)]}
    return None


def _model_turn(message: lc.AIMessage, replies: Sequence[lc.ToolMessage | None]) -> ModelTurn:
    return ModelTurn(
        [
            ToolCall(call["id"] or "", call["name"], call["args"], is_heard(reply))
            for call, reply in zip(message.tool_calls, replies, strict=True)
        ]
    )
