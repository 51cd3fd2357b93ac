"""Reads the tool calls in a Chat Completions or Responses history, from SDK objects or dicts."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from onceward.adapters._turns.position import digest

_MAPPINGS = (dict, Mapping)
"""`dict` is there for speed: every turn reads the whole history."""


class ToolCall(NamedTuple):
    id: str
    name: str
    arguments: Any
    item: Any
    chat: bool

    def fingerprint(self) -> str:
        """The same however the arguments are spaced or ordered."""
        try:
            text = self.arguments
            parsed = json.loads(text) if isinstance(text, str) else text
            return digest(self.id, self.name, json.dumps(parsed, sort_keys=True))
        except (ValueError, TypeError, RecursionError):
            return digest(self.id, self.name, str(self.arguments))


def field(item: Any, name: str) -> Any:
    return item.get(name) if isinstance(item, _MAPPINGS) else getattr(item, name, None)


def _made(item: Any) -> list[ToolCall]:
    if field(item, "type") == "function_call":
        parts = [(field(item, "call_id"), item, item, False)]
    else:
        parts = [
            (field(call, "id"), field(call, "function") or field(call, "custom"), call, True)
            for call in field(item, "tool_calls") or ()
        ]
    return [
        ToolCall(id or "", field(function, "name") or "", field(function, "arguments"), call, chat)
        for id, function, call, chat in parts
    ]


def read_calls(history: Iterable[Any]) -> tuple[list[ToolCall], list[ToolCall]]:
    """The calls that have a reply, and those of the last model turn that have none.

    A reply belongs to the latest turn that waits for its id, since ids may repeat between turns.
    """
    calls: list[ToolCall] = []
    waiting: dict[str, list[tuple[int, int]]] = {}
    """By id: where the call's turn starts in `calls`, and where the call is."""
    answered: set[int] = set()
    start, turn_is_over = 0, False
    for item in history:
        role, kind = field(item, "role"), field(item, "type")
        if role == "tool" or kind == "function_call_output":
            turn_is_over = True
            if found := waiting.get(field(item, "tool_call_id" if role == "tool" else "call_id")):
                nearest = next(each for each in found if each[0] == found[-1][0])
                found.remove(nearest)
                answered.add(nearest[1])
        elif role == "user":
            start = len(calls)
        elif made := _made(item):
            if turn_is_over or made[0].chat:
                start, turn_is_over = len(calls), False
            for call in made:
                waiting.setdefault(call.id, []).append((start, len(calls)))
                calls.append(call)
    pending = [calls[index] for index in range(start, len(calls)) if index not in answered]
    return [calls[index] for index in sorted(answered)], pending
