"""An answer as the result that ADK takes: with its note for a model, and bare for code."""

from __future__ import annotations

from typing import Any

from google.adk.events import Event
from google.adk.tools.base_tool import BaseTool
from google.adk.tools.tool_context import ToolContext

from onceward import Denied
from onceward.adapters._shared.delivery import for_code
from onceward.adapters.base import Answer

_KEY = "onceward"


class _Note(str):
    """Tells our note from a tool's own value under the same key."""


class _OutdatedNote(_Note):
    pass


class _HeldNote(_Note):
    pass


def for_node(answer: Answer) -> Any:
    """A workflow hands the result to its next node, which reads no notes."""
    answer = for_code(answer)
    if answer.refused:
        raise Denied(answer.note)
    return answer.value


def reply(answer: Answer, tool: BaseTool, context: ToolContext) -> Any:
    """The result of a model's call. With `skip_summarization` it goes to the program."""
    # An `AgentTool` or a `LangchainTool` sets the flag as it runs, which a replay may skip.
    is_direct = any(getattr(tool, name, 0) for name in ("skip_summarization", "_return_direct"))
    if is_direct and answer.note and not answer.refused:
        context.actions.skip_summarization = True
    if context.actions.skip_summarization:
        answer = for_code(answer)
    elif answer.held:
        return {_KEY: _HeldNote(answer.note)}
    if answer.refused:
        return {"error": answer.note}
    # With an empty result, ADK waits for the outside answer. A note would be taken for that.
    is_waiting = tool.is_long_running and not answer.value and not answer.outdated
    if is_waiting or not answer.note:
        return answer.value
    result = answer.value if isinstance(answer.value, dict) else {"result": answer.value}
    return {_KEY: (_OutdatedNote if answer.outdated else _Note)(answer.note)} | result


def strip_final(event: Event) -> None:
    """A callback may set `skip_summarization` once the note is there. So does ADK, to pause."""
    actions = event.actions
    is_paused = actions.requested_tool_confirmations or actions.requested_auth_configs
    if is_paused or not actions.skip_summarization:
        return
    for each in event.get_function_responses():
        result = dict(each.response or {})
        if isinstance(note := result.pop(_KEY, None), _Note):
            is_held, outdated = isinstance(note, _HeldNote), isinstance(note, _OutdatedNote)
            answer = for_code(Answer(result, str(note), refused=is_held, outdated=outdated))
            each.response = {"error": answer.note} if answer.refused else result
