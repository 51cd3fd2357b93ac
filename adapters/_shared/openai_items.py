"""Reads a Chat Completions or Responses history, of SDK objects or dicts, from its end.

| the item | is |
|---|---|
| a function call, or an entry of `tool_calls` | a call of the model's turn |
| an assistant's message, or a generated image | its answer, if no tool's work follows or is open |
| reasoning that was cut off | an answer too, since the response ends there |
| a message with `phase="commentary"`, or the older `function_call` | a step, and no answer |
| any other item with a `call_id`, or whose type ends as a call's does | another tool's work |
| a user's message with text, a picture, a sound or a file | the user |
| `compaction` | a summary of what came before |
| anything else, such as reasoning, settings and a developer's message | passed over |
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from onceward.adapters._shared.briefing import is_briefing
from onceward.turns import Item, ModelTurn, Summary, ToolCall, UserMessage

_TOOL_WORK = ("_call", "_output", "_request", "_response")
_USER_PARTS = frozenset(
    f"{prefix}{kind}"
    for prefix in ("", "input_")
    for kind in ("text", "image", "image_url", "audio", "video", "file")
)


class Call(NamedTuple):
    """A call, with the item that holds it."""

    call: ToolCall
    item: Any
    chat: bool


def field(item: Any, name: str) -> Any:
    is_mapping = type(item) is dict or isinstance(item, Mapping)
    return item.get(name) if is_mapping else getattr(item, name, None)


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
    parts = [each for each in parts if not is_briefing(each)] or parts
    return "\n".join(parts) if all(isinstance(part, str) for part in parts) else parts


def _is_from_the_user(content: Any) -> bool:
    if not (content and isinstance(content, list | tuple)):
        return True
    return any((field(part, "type") or "text") in _USER_PARTS for part in content)


class _Ending:
    """Whether a turn is an answer, given its items from the last to the first."""

    def __init__(self) -> None:
        self.is_answer: bool | None = None
        self._answered: set[str] = set()

    def read(self, item: Any, role: str | None, kind: str) -> None:
        is_cut_off = kind == "reasoning" and field(item, "status") == "incomplete"
        if role == "assistant" or kind == "image_generation_call" or is_cut_off:
            is_step = field(item, "phase") == "commentary" or field(item, "function_call")
            self.is_answer = not is_step if self.is_answer is None else self.is_answer
            return
        id = field(item, "call_id")
        if id or role == "function" or kind.endswith(_TOOL_WORK):
            if kind.endswith(("_output", "_response")):
                self._answered.add(id or field(item, "approval_request_id") or field(item, "id"))
            elif kind.endswith("_request"):
                id = field(item, "id")
            # The program owes that tool's output, so the next request is not the user's.
            is_open = id and id not in self._answered
            self.is_answer = bool(self.is_answer) and not is_open


def is_answer(output: Sequence[Any], status: str | None) -> bool:
    """Whether the items of one response end the model's work, so that the user speaks next."""
    if status == "incomplete" and all(field(each, "type") == "reasoning" for each in output):
        return True
    if not output:
        return status in (None, "completed")
    ending = _Ending()
    for item in reversed(output):
        ending.read(item, field(item, "role"), field(item, "type") or "")
    return bool(ending.is_answer)


def read_back(newest_first: Iterable[Any]) -> Iterator[list[Call] | UserMessage | Summary]:
    """The model's turns and the user's messages, newest first. An answer has no calls.

    Responses spreads a turn over several items, which run from a user's message or a tool's reply
    to the next. A reply belongs to the latest call with its id, since ids may repeat between turns.
    A turn that neither answers nor calls a function is left out.
    """
    replies = Counter[str]()
    calls: list[Call] = []
    ending, summaries, is_retained = _Ending(), list[Summary](), False

    def turn() -> Iterator[list[Call] | Summary]:
        nonlocal calls, ending, summaries
        marked = []
        for (id, name, arguments, *_), item, chat in calls:
            replied = replies[id] > 0
            replies[id] -= replied
            marked.append(Call(ToolCall(id, name, arguments, replied), item, chat))
        if calls or (ending.is_answer and not is_retained):
            yield marked
        yield from summaries
        calls, ending, summaries = [], _Ending(), []

    newer = None
    for item in newest_first:
        role, kind = field(item, "role"), field(item, "type") or ""
        if role == "tool" or kind == "function_call_output":
            yield from turn()
            replies[field(item, "tool_call_id" if role == "tool" else "call_id")] += 1
        elif role == "user" and is_briefing(_words(field(item, "content"))):
            yield from turn()
            continue
        elif role == "user":
            yield from turn()
            if _is_from_the_user(content := field(item, "content")):
                yield UserMessage(_words(content))
        elif made := _calls_in(item):
            if made[0].chat and calls:
                yield from turn()
            calls = made + calls
        elif kind == "compaction":
            summaries.append(Summary(field(item, "encrypted_content")))
            # `responses.compact` puts it last, after a selection of the messages. An answer among
            # those would make the history look whole.
            is_retained = is_retained or newer == "user"
        else:
            ending.read(item, role, kind)
        newer = role if role in ("user", "assistant") or field(item, "call_id") else newer
    yield from turn()


def as_items(read: Iterable[list[Call] | UserMessage | Summary]) -> Iterator[Item]:
    for each in read:
        yield ModelTurn([made.call for made in each]) if isinstance(each, list) else each
