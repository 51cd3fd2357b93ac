"""Reads a Messages API history, of SDK objects or dicts, and writes the content of a result."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from onceward.adapters._shared.dispatching import as_content
from onceward.adapters._shared.openai_items import field
from onceward.adapters._shared.signatures import plain
from onceward.adapters.base import Answer
from onceward.turns import Item, ModelTurn, ToolCall, UserMessage

# The API wants a result for every call, so a program that was interrupted makes one up, with
# `is_error`. The model has then not learnt what became of the call. Only an error that begins as
# one of onceward's refusals does has told it something.
_REFUSAL_OPENINGS = ("Refused", "Failed", "Not sent", "Outcome unknown", "This conversation was")

_CUT_SHORT = ("max_tokens", "model_context_window_exceeded", "server_timeout")
_WITHDRAWN = ("refusal", "schema_enforcement_failed")

_RESULT_BLOCKS = {
    "text": "text",
    "image": "source",
    "document": "source",
    "search_result": "source",
    "tool_reference": "tool_name",
}
"""The types of block that a result may hold, each with a field that tells it from mere data."""


class Use(NamedTuple):
    """A call, with its `tool_use` block."""

    call: ToolCall
    block: Any
    has_result: bool


def blocks_of(message: Any, kind: str | None = None) -> list[Any]:
    content = field(message, "content") or []
    blocks = [{"type": "text", "text": content}] if isinstance(content, str) else content
    if not isinstance(blocks, list | tuple):
        raise TypeError(f"a message's content is text or a list, not a {type(blocks).__name__}")
    return [each for each in blocks if kind in (None, field(each, "type"))]


def is_summary(message: Any) -> bool:
    """Whether the API wrote the message to stand for a history that it has compacted."""
    return {field(each, "type") for each in blocks_of(message)} == {"compaction"}


def _words(blocks: list[Any]) -> Any:
    """What the user said, without the cache marks that a program moves from turn to turn."""
    parts: list[Any] = [
        field(each, "text") or [field(each, "type"), plain(field(each, "source"))]
        for each in blocks
    ]
    return "\n".join(parts) if all(isinstance(part, str) for part in parts) else parts


def _is_from_the_tool(result: Any) -> bool:
    if not (field(result, "is_error") or field(result, "status") == "failed"):
        return True
    return any(str(field(b, "text")).startswith(_REFUSAL_OPENINGS) for b in blocks_of(result))


def _read_back(messages: Sequence[Any]) -> Iterator[list[Use] | UserMessage]:
    """The model's turns and the user's messages, newest first. An answer in words has no calls.

    Messages that follow each other with one role are one turn, as they are for the API. A result
    belongs to the latest call with its id.
    """
    results, replies = Counter[str](), Counter[str]()
    spoken = (m for m in reversed(messages) if _role(m) != "system" and not is_summary(m))
    for role, group in itertools.groupby(spoken, _role):
        blocks = [block for message in reversed(list(group)) for block in blocks_of(message)]
        if role == "user":
            answers = [each for each in blocks if field(each, "type") == "tool_result"]
            results.update(field(each, "tool_use_id") for each in answers)
            replies.update(field(b, "tool_use_id") for b in answers if _is_from_the_tool(b))
            if not answers:  # Text beside results is a reminder.
                yield UserMessage(_words(blocks))
            continue
        uses = []
        for block in (each for each in blocks if field(each, "type") == "tool_use"):
            id = field(block, "id") or ""
            # A toolset's member may have the same name as a function.
            name = ".".join(filter(None, [field(block, "toolset_name"), field(block, "name")]))
            call = ToolCall(id, name, field(block, "input"), replied=replies[id] > 0)
            uses.append(Use(call, block, has_result=results[id] > 0))
            replies[id] -= call.replied
            results[id] -= uses[-1].has_result
        yield uses


def _role(message: Any) -> str:
    role: str = field(message, "role")
    if role not in ("user", "assistant", "system"):
        raise ValueError(f"a message's role is 'user', 'assistant' or 'system', not {role!r}")
    return role


def read(messages: Sequence[Any]) -> tuple[list[Use], Iterator[Item]]:
    """The calls of the last model turn, and the whole history from that turn back."""
    earlier = _read_back(messages)
    last = next(earlier, [])
    uses = [] if isinstance(last, UserMessage) else last
    return uses, (
        each if isinstance(each, UserMessage) else ModelTurn([use.call for use in each])
        for each in itertools.chain([uses], earlier)
    )


def fault_of(use: Use, reply: Any, stop_reason: str | None) -> str:
    """Why a call of this reply must not be made, or nothing if it may be."""
    if stop_reason in _WITHDRAWN:
        return f"the reply that made the call was stopped ({stop_reason})"
    # A reply with `incomplete_content` has already left out the block that was cut off.
    if stop_reason in _CUT_SHORT and field(reply, "incomplete_content") is None:
        last = blocks_of(reply)[-1:]
        if last and last[0] is use.block:
            return "the call was cut off. Make it again"
    return ""


def content_of(answer: Answer) -> Any:
    """The content of a `tool_result`. The API rejects an error with none."""
    if answer.refused:
        return answer.note or "The tool failed."
    return as_content(answer, _is_block, "text")


def _is_block(part: Any) -> bool:
    return isinstance(part, dict) and _RESULT_BLOCKS.get(str(part.get("type")), "") in part
