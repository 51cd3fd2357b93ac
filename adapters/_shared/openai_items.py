"""Reads a Chat Completions or Responses history, of SDK objects or dicts, from its end."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from onceward.turns import Item, ModelTurn, ToolCall, UserMessage


class Call(NamedTuple):
    """A call, with the item that holds it."""

    call: ToolCall
    item: Any
    chat: bool


def field(item: Any, name: str) -> Any:
    return item.get(name) if isinstance(item, dict | Mapping) else getattr(item, name, None)


def _calls_in(item: Any) -> list[Call]:
    if field(item, "type") == "function_call":
        parts = [(field(item, "call_id"), item, item, False)]
    else:
        parts = [
            (field(call, "id"), field(call, "function") or field(call, "custom"), call, True)
            for call in field(item, "tool_calls") or ()
        ]
    return [
        Call(ToolCall(id or "", field(made, "name") or "", field(made, "arguments")), call, chat)
        for id, made, call, chat in parts
    ]


def _words(content: Any) -> Any:
    """A message's text, however it is wrapped, so that a stored copy reads the same."""
    if not isinstance(content, list | tuple):
        return content or ""
    parts = [field(part, "text") or part for part in content]
    return "\n".join(parts) if all(isinstance(part, str) for part in parts) else parts


def read_back(newest_first: Iterable[Any]) -> Iterator[list[Call] | UserMessage]:
    """The model's turns and the user's messages, newest first. An answer in words has no calls.

    Responses spreads a turn over several items, which run from a user's message or a tool's reply
    to the next. A reply belongs to the latest call with its id, since ids may repeat between turns.
    """
    replies = Counter[str]()
    calls: list[Call] = []
    spoke = False

    def turn() -> Iterator[list[Call]]:
        nonlocal calls, spoke
        marked = []
        for each in calls:
            replied = replies[each.call.id] > 0
            replies[each.call.id] -= replied
            marked.append(each._replace(call=each.call._replace(replied=replied)))
        if calls or spoke:
            calls, spoke = [], False
            yield marked

    for item in newest_first:
        role, kind = field(item, "role"), field(item, "type")
        if role == "tool" or kind == "function_call_output":
            yield from turn()
            replies[field(item, "tool_call_id" if role == "tool" else "call_id")] += 1
        elif role == "user":
            yield from turn()
            yield UserMessage(_words(field(item, "content")))
        elif made := _calls_in(item):
            if made[0].chat and calls:
                yield from turn()
            calls = made + calls
        elif role == "assistant":
            spoke = True
    yield from turn()


def as_items(read: Iterable[list[Call] | UserMessage]) -> Iterator[Item]:
    for each in read:
        yield each if isinstance(each, UserMessage) else ModelTurn([made.call for made in each])
