"""Reads an agent's messages as a conversation's turns.

Parts go by their `part_kind`, since the older versions that we support lack some of the classes.

| the part | is |
|---|---|
| a `ToolCallPart` | a call of the model's turn |
| the model's text, file or speech | its answer, if only thinking follows and it has not paused |
| any response on which a run ended with an output | an answer, whatever its parts |
| a `ToolReturnPart` | a call's reply, unless the framework made it up or asks for a retry |
| a user's prompt or speech | the user |
| a `CompactionPart` | a summary of what came before |
| anything else, such as a native tool's work or a capability's words | passed over |
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from pydantic_ai.messages import ModelMessage, ModelResponse, ToolCallPart, ToolReturnPart

from onceward import HistoryEntry
from onceward.adapters._shared import format1
from onceward.adapters._shared.briefing import is_briefing
from onceward.adapters._shared.signatures import plain
from onceward.turns import ModelTurn, Summary, ToolCall, UserMessage

_ANSWERS = ("text", "file", "speech")
_ASIDES = ("thinking", "compaction")
_RETRIES = ("retry-feedback", "retry-prompt")
_TOOLS_OWN = ("success", "failed", "denied")
"""With any other outcome, the reply has taken the place of whatever the tool returned."""
_ENDED = "onceward_ended_run"
"""In a response's metadata. Nothing else tells some endings from a run that broke off there."""


def mark_ending(messages: Sequence[ModelMessage]) -> None:
    """Call this when a run has its output."""
    place = _last_response(messages)
    later = (part.part_kind for each in messages[place + 1 :] for part in each.parts)
    if place >= 0 and "user-prompt" not in later:
        response: Any = messages[place]
        if response.state != "suspended" and (response.tool_calls or not _is_answer(response)):
            response.metadata = {**(response.metadata or {}), _ENDED: True}


class History:
    """Follows one run of an agent, and keeps what its messages do not."""

    def __init__(self) -> None:
        self._shown: Sequence[ModelMessage] = ()
        """The messages as they last were."""
        self._replaced: list[ModelMessage] = []
        self._stand_ins = 0
        """What compaction has replaced in this run, and how many messages now stand for it."""
        self._made_by_code: dict[datetime, list[ToolCall]] = {}
        """By a response's time, the calls that its tools dispatched, as in code mode."""

    def note(self, messages: Sequence[ModelMessage]) -> None:
        """Call this before each request to the model, which is when compaction happens."""
        was, now = _last_response(self._shown), _last_response(messages)
        has_replied = now >= 0 and (was < 0 or messages[now] != self._shown[was])
        has_moved = was >= 0 and list(messages[was : was + 1]) != [self._shown[was]]
        if has_replied and has_moved and _markers(messages):
            whole = self._whole()
            # Compaction keeps the request that was being answered.
            self._replaced, self._stand_ins = whole[: _last_response(whole) + 1], max(now - 1, 0)
        elif has_moved:
            self._replaced, self._stand_ins = [], 0
        self._shown = list(messages)

    def ahead_of(self, messages: Sequence[ModelMessage]) -> History:
        """A copy, as it will be once the model has responded to these messages."""
        ahead = copy.copy(self)
        ahead.note([*messages, ModelResponse([])])
        return ahead

    def note_call_by_code(self, response: ModelResponse, call: ToolCall) -> None:
        self._made_by_code.setdefault(response.timestamp, []).append(call)

    def _whole(self) -> list[ModelMessage]:
        return [*self._replaced, *self._shown[self._stand_ins :]]

    def read_back(self) -> Iterator[ModelTurn | UserMessage | Summary]:
        """Newest first. A reply belongs to the model's last message before it."""
        messages, compacted = self._whole(), len(self._replaced)
        markers = _markers(self._shown[: self._stand_ins])
        replies: dict[str, ToolReturnPart] = {}
        after: list[Any] = []
        for place in reversed(range(len(messages))):
            message = messages[place]
            if place == compacted - 1:
                yield from reversed(markers)
            if isinstance(message, ModelResponse):
                yield from self._turns(message, replies, after)
                yield from reversed(_markers([message]))
                replies, after = {}, []
                continue
            after += message.parts
            part: Any
            for part in reversed(message.parts):
                if part.part_kind == "user-prompt":
                    yield UserMessage(_words(part.content))
                elif part.part_kind == "speech":
                    yield UserMessage(part.transcript)
                elif part.part_kind == "compaction":
                    yield _summary(part, message)
                elif isinstance(part, ToolReturnPart) and part.outcome in _TOOLS_OWN:
                    replies[part.tool_call_id] = part

    def _turns(
        self, response: ModelResponse, replies: dict[str, ToolReturnPart], after: list[Any]
    ) -> Iterator[ModelTurn]:
        calls = [
            ToolCall(each.tool_call_id, each.tool_name, each.args, each.tool_call_id in replies)
            for each in response.parts
            if isinstance(each, ToolCallPart)
        ]
        is_rejected = any(each.part_kind in _RETRIES for each in after)
        if (
            (response.metadata or {}).get(_ENDED)
            or any(map(_shows_final_output, after))
            or (not calls and not is_rejected and _is_answer(response))
        ):
            yield ModelTurn()
        if calls:
            # Code that stopped halfway has not told the model what it had done by then.
            ended = all(c.replied and replies[c.id].outcome == "success" for c in calls)
            by_code = self._made_by_code.get(response.timestamp, ())
            yield ModelTurn([*calls, *(each._replace(replied=ended) for each in by_code)])

    def inherited(self, entries: list[HistoryEntry]) -> tuple[set[str], set[str]]:
        """What the conversation was shown by the adapter of format 1, which counted retries."""
        waiting: dict[str, ToolCallPart] = {}
        answered = []
        part: Any
        for part in (part for message in self._whole() for part in message.parts):
            if isinstance(part, ToolCallPart):
                waiting[part.tool_call_id] = part
            elif part.part_kind in ("tool-return", "retry-prompt"):
                call = waiting.pop(part.tool_call_id, None)
                if call and getattr(part, "outcome", "") not in ("interrupted", "skipped"):
                    stated = call.tool_call_id, call.tool_name, call.args or {}
                    answered.append(format1.fingerprint(*stated))
        return format1.shown(entries, answered)


def _last_response(messages: Sequence[ModelMessage]) -> int:
    places = reversed(range(len(messages)))
    return next((each for each in places if isinstance(messages[each], ModelResponse)), -1)


def _markers(messages: Sequence[ModelMessage]) -> list[Summary]:
    return [_summary(p, m) for m in messages for p in m.parts if p.part_kind == "compaction"]


def _summary(part: Any, message: ModelMessage) -> Summary:
    """A truncation's note is always the same, so the message's time and run go with it."""
    hidden = getattr(part, "encrypted_content", None)
    return Summary([part.content, part.id, hidden, str(message.timestamp), message.run_id])


def _is_answer(response: ModelResponse) -> bool:
    kinds = (each.part_kind for each in reversed(response.parts))
    last = next((each for each in kinds if each not in _ASIDES), None)
    is_cut_off = last is None and response.finish_reason in ("length", "content_filter")
    return response.state != "suspended" and (last in _ANSWERS or is_cut_off or not response.parts)


def _shows_final_output(reply: Any) -> bool:
    """A structured answer is a call to an output tool. Only its name or its reply shows that.

    A call is skipped only because the run already has its output.
    """
    if not isinstance(reply, ToolReturnPart) or reply.outcome != "success":
        return getattr(reply, "outcome", None) == "skipped"
    return str(reply.tool_name).startswith("final_result") or (
        isinstance(reply.content, str) and reply.content == "Final result processed."
    )


def _words(content: Any) -> Any:
    """A prompt's text, with the identifier of each file in its place."""
    if isinstance(content, str):
        return content
    parts = [getattr(each, "identifier", None) or plain(each) for each in content]
    said = [each for each in parts if not is_briefing(each)]
    # A prompt in plain text has to become a list to take a briefing beside it.
    return said[0] if len(parts) > len(said) == 1 else parts
