"""Reads the framework's messages as a conversation's turns.

| the content | is |
|---|---|
| `function_call` | a call of the model's turn |
| the model's text, picture or file | its answer, if no tool's work follows or is left to us |
| nothing from the model, or only reasoning | an answer too, since the agent ends there |
| `function_result` | a call's reply, unless the framework wrote it for an exception |
| the user's text, picture or file | the user |
| a message that compaction wrote | a summary, if the messages that it stands for are gone |
| anything else, such as reasoning, an approval or a hosted tool's work | passed over |
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

from agent_framework import (
    GROUP_ANNOTATION_KEY,
    SUMMARY_OF_MESSAGE_IDS_KEY,
    Content,
    Message,
)

from onceward.turns import Item, ModelTurn, Summary, ToolCall, UserMessage

_SAID = ("text", "data", "uri", "hosted_file", "hosted_vector_store")
_ANSWERS = (*_SAID, "image_generation_tool_result")
_ASIDES = ("text_reasoning", "usage")


def calls_in(messages: Iterable[Message]) -> list[Content]:
    contents = (each for message in messages for each in message.contents)
    return [each for each in contents if each.type == "function_call"]


def stated(call: Content, replied: bool = False) -> ToolCall:
    return ToolCall(call.call_id or "", call.name or "", call.arguments, replied)


def is_answer(messages: Iterable[Message]) -> bool:
    """Whether these messages of the model end its work, so that the user speaks next."""
    contents = [c for message in messages for c in message.contents if c.type not in _ASIDES]
    is_open = any(
        each.user_input_request
        or (each.type == "function_call" and not (each.informational_only or each.hosted))
        for each in contents
    )
    return not contents or (contents[-1].type in _ANSWERS and not is_open)


def last_result(messages: Iterable[Message]) -> list[str | None] | None:
    """The ids of the result with which these messages end, unless they wait for an input."""
    contents = [c for message in messages for c in message.contents if c.type != "usage"]
    if not contents or any(each.user_input_request for each in contents):
        return None
    last = contents[-1]
    return [last.id, last.call_id] if last.type == "function_result" else None


def with_ending(messages: list[Message], result: list[str | None] | None) -> list[Message]:
    """The messages, with an empty answer after the result on which a run ended."""
    for place in reversed(range(1, len(messages))) if result else ():
        if (
            messages[place].role in ("user", "system")
            and last_result([messages[place - 1]]) == result
        ):
            return [*messages[:place], Message("assistant", []), *messages[place:]]
    return messages


def _summarised(message: Message) -> list[str] | None:
    """The ids of the messages that this one stands for, if compaction wrote it."""
    group = message.additional_properties.get(GROUP_ANNOTATION_KEY) or {}
    ids: list[str] | None = group.get(SUMMARY_OF_MESSAGE_IDS_KEY)
    return ids


def made_whole(sent: list[Message], stored: list[Message]) -> list[Message]:
    """The messages, with any stored calls that compaction has kept from the model."""

    def ids(messages: Iterable[Message]) -> set[tuple[str, str | None, str | None]]:
        contents = (each for message in messages for each in message.contents)
        kinds = "function_call", "function_result"
        return {(each.type, each.id, each.call_id) for each in contents if each.type in kinds}

    known = ids(stored)
    if known <= ids(sent) and not (stored and any(map(_summarised, sent))):
        return sent
    return [*stored, *itertools.dropwhile(lambda message: ids([message]) <= known, sent)]


def read_back(messages: Sequence[Message]) -> Iterator[tuple[Item, list[Content]]]:
    """Newest first, each item with the calls that it states."""
    replies: set[str | None] = set()

    def role_of(message: Message) -> str:
        return message.role if _summarised(message) is None else "summary"

    for role, neighbours in itertools.groupby(reversed(messages), role_of):
        group = list(neighbours)
        contents = [each for message in group for each in message.contents]
        # The framework writes a result with an exception itself, for a call that gave none.
        replies |= {c.call_id for c in contents if c.type == "function_result" and not c.exception}
        if role == "assistant":
            if is_answer(reversed(group)):
                yield ModelTurn(), []
            if made := calls_in(reversed(group)):
                yield ModelTurn([stated(each, each.call_id in replies) for each in made]), made
            replies -= {each.call_id for each in made}
        elif role == "user":
            for message in group:
                if any(each.type in _SAID for each in message.contents):
                    yield UserMessage(message.text), []
        elif role == "summary":
            present = {each.message_id for each in messages}
            for message in group:
                if present.isdisjoint(replaced := _summarised(message) or ()):
                    yield Summary([message.text, replaced]), []
