"""Reads a Messages API history, of SDK objects or dicts, and writes the content of a result.

| the block | is |
|---|---|
| `tool_use` | a call, unless its model then declined, as a later `fallback` block shows |
| the model's `text` | its answer, if only thinking and markers follow |
| nothing else from the model | an answer too, unless the server has paused |
| `tool_result` | a call's reply, unless it is a made-up error or says `running` |
| a user's text, picture, document, search result or upload | the user, if no result is beside it |
| `compaction` with content | a summary of what came before |
| anything else, such as a server tool's work | neither an answer nor the user |
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from onceward.adapters._shared.briefing import is_briefing
from onceward.adapters._shared.delivery import for_code, is_made_by_code
from onceward.adapters._shared.dispatching import as_content
from onceward.adapters._shared.openai_items import field
from onceward.adapters._shared.signatures import plain
from onceward.adapters.base import Answer
from onceward.turns import Item, ModelTurn, Summary, ToolCall, UserMessage

# The API wants a result for every call, so a program that was interrupted makes one up, with
# `is_error`. The model has then not learnt what became of the call. Only one of onceward's own
# refusals has told it something. A program may open with the same word, so the rest must fit too.
_OWN_REFUSAL = re.compile(
    r"Refused: [^\n]+ (was not sent[:,]|is not sent again[.,]) "
    r"|Held: .* was not sent now: "
    r"|Failed: .* \(This is final[.,] "
    r"|Not sent: .* The call may be corrected or tried later\.\)"
    r"|Outcome unknown: .* Do not try to do it another way[.;]"
    r"|Not run: .* was not run, because an equal call was made earlier\."
    r"|This conversation was rewound, but restoring the record was refused: "
    r"|.*\nPartly done: that is about one step of this tool\.",
    re.DOTALL,
)

_CUT_SHORT = ("max_tokens", "model_context_window_exceeded", "server_timeout")
_WHOLE = (None, "tool_use", "end_turn", "stop_sequence")
"""After any stop reason but these and those above, such as `refusal`, the SDK runs no call."""

PAUSED = ("pause_turn", "compaction")
"""Such a reply is sent back as it is, for the server to go on with."""

_USER_BLOCKS = ("text", "image", "document", "search_result", "container_upload")
_ASIDES = ("thinking", "redacted_thinking", "compaction", "fallback", "mcp_tool_listing")

_RESULT_BLOCKS = {
    "text": "text",
    "image": "source",
    "document": "source",
    "search_result": "source",
    "tool_reference": "tool_name",
    "browser_state": "tabs",
}
"""The types of block that a result may hold, each with a field that tells it from mere data."""


class Use(NamedTuple):
    """A call, with its `tool_use` block."""

    call: ToolCall
    block: Any
    is_over: bool
    """Whether it has a result, or needs none."""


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
        return field(result, "status") in (None, "completed")
    return any(_OWN_REFUSAL.match(str(field(b, "text"))) for b in blocks_of(result))


def _declined(blocks: list[Any], last: Any) -> int:
    """How many of a turn's blocks, of which `last` is the last message, came from a model that then
    declined. As in the SDK, that is none for a reply which shows that it lacks the resumption beta.
    """
    if field(last, "stop_reason") and field(last, "incomplete_content") is None:
        return 0
    return max((n for n, each in enumerate(blocks) if field(each, "type") == "fallback"), default=0)


def _is_answer(blocks: list[Any], last: Any) -> bool:
    """Whether a turn ends the model's work, by its last message and the blocks not declined."""
    if field(last, "stop_reason") in PAUSED:
        return False
    kinds = [field(each, "type") for each in blocks]
    if said := [each for each in kinds if each not in _ASIDES]:
        return said[-1] == "text" and "tool_use" not in said
    return kinds[-1:] != ["compaction"]


def _summaries(blocks: list[Any]) -> Iterator[Summary]:
    for each in reversed(blocks):
        said = [field(each, "content"), field(each, "encrypted_content")]
        if field(each, "type") == "compaction" and said[0]:  # One with no content has failed.
            yield Summary([*said, field(each, "signature")])


class _Said(NamedTuple):
    """One turn of the model."""

    uses: list[Use]
    is_answer: bool


def _read_back(messages: Sequence[Any]) -> Iterator[_Said | UserMessage | Summary]:
    """The model's turns and the user's messages, newest first.

    Messages that follow each other with one role are one turn, as they are for the API. A result
    belongs to the latest call with its id.
    """
    results, replies = Counter[str](), Counter[str]()
    opening: list[Summary] = []
    spoken = (m for m in reversed(messages) if _role(m) != "system")
    for role, group in itertools.groupby(spoken, _role):
        newest_first = list(group)
        blocks = [block for message in reversed(newest_first) for block in blocks_of(message)]
        if role == "user":
            blocks = [each for each in blocks if not is_briefing(field(each, "text"))]
            answers = [each for each in blocks if field(each, "type") == "tool_result"]
            results.update(field(each, "tool_use_id") for each in answers)
            replies.update(field(b, "tool_use_id") for b in answers if _is_from_the_tool(b))
            # Text beside results is a reminder.
            if not answers and any(field(each, "type") in _USER_BLOCKS for each in blocks):
                yield UserMessage(_words([b for b in blocks if field(b, "type") != "compaction"]))
            yield from _summaries(blocks)
            continue
        uses, declined = [], _declined(blocks, newest_first[0])
        for place, block in enumerate(blocks):
            if field(block, "type") != "tool_use":
                continue
            id = field(block, "id") or ""
            # A toolset's member may have the same name as a function.
            name = ".".join(filter(None, [field(block, "toolset_name"), field(block, "name")]))
            replied, has_result = replies[id] > 0, results[id] > 0
            replies[id] -= replied
            results[id] -= has_result
            is_declined = place < declined and not has_result
            call = ToolCall(id, name, field(block, "input"), replied or is_declined)
            uses.append(Use(call, block, has_result or is_declined))
        yield _Said(uses, _is_answer(blocks[declined:], newest_first[0]))
        if (found := list(_summaries(blocks))) and newest_first[-1] is _first_reply(messages):
            # It stands for what came before the user's message, which shows a retry for one.
            opening = found
        else:
            yield from found
    yield from opening


def _role(message: Any) -> str:
    role: str = field(message, "role")
    if role not in ("user", "assistant", "system"):
        raise ValueError(f"a message's role is 'user', 'assistant' or 'system', not {role!r}")
    return role


def _opening(messages: Sequence[Any]) -> list[tuple[str, list[Any]]]:
    """The first three turns, each with its role."""
    turns = itertools.groupby((each for each in messages if _role(each) != "system"), _role)
    return [(role, list(group)) for role, group in itertools.islice(turns, 3)]


def _first_reply(messages: Sequence[Any]) -> Any:
    """The model's first message, if the history begins with the user."""
    (role, _), *later = _opening(messages)
    return later[0][1][0] if later and role == "user" else None


def _as_items(read: Iterator[_Said | UserMessage | Summary]) -> Iterator[Item]:
    for each in read:
        if not isinstance(each, _Said):
            yield each
            continue
        if each.is_answer:
            yield ModelTurn()
        if each.uses:
            yield ModelTurn([use.call for use in each.uses])


def read(messages: Sequence[Any]) -> tuple[list[Use], bool, Iterator[Item]]:
    """The calls of the last model turn, whether it is an answer, and the history before it."""
    earlier = _read_back(messages)
    last = next(earlier, None)
    return *(last if isinstance(last, _Said) else _Said([], False)), _as_items(earlier)


def read_all(messages: Sequence[Any]) -> Iterator[Item]:
    """The history, newest first, for a turn that is still to come."""
    return _as_items(_read_back(messages))


def lacks_its_start(messages: Sequence[Any]) -> bool:
    """Whether the history is only results and the reply to them, as when a server has the rest."""
    first = _opening(messages)
    if len(first) != 2 or any(any(_summaries(blocks_of(each))) for each in messages):
        return False
    return any(blocks_of(each, "tool_result") for each in first[0][1])


def fault_of(use: Use, reply: Any, stop_reason: str | None) -> str:
    """Why a call of this reply must not be made, or nothing if it may be."""
    if stop_reason not in _WHOLE + _CUT_SHORT:
        return f"the reply that made the call was stopped ({stop_reason})"
    # A reply with `incomplete_content` has already left out the block that was cut off.
    if stop_reason in _CUT_SHORT and field(reply, "incomplete_content") is None:
        last = blocks_of(reply)[-1:]
        if last and last[0] is use.block:
            return "the call was cut off. Make it again"
    return ""


def for_its_caller(answer: Answer, use: Any) -> Answer:
    """Code that the model wrote may have made the call of this `tool_use` block."""
    return for_code(answer) if is_made_by_code(use) else answer


def is_error(answer: Answer, use: Any) -> bool:
    """A held call is none, except to code, which would take the note for its result."""
    return answer.refused and (is_made_by_code(use) or not answer.held)


def content_of(answer: Answer) -> Any:
    """The content of a `tool_result`. The API rejects an error with none."""
    if answer.refused:
        return answer.note or "The tool failed."
    return as_content(answer, _is_block, "text")


def _is_block(part: Any) -> bool:
    return isinstance(part, dict) and _RESULT_BLOCKS.get(str(part.get("type")), "") in part
