"""What tools return to LangGraph: storing it, and rewriting the reply inside it."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Callable
from typing import Any

from langchain_core.messages import ToolMessage, convert_to_messages
from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer
from langgraph.constants import END
from langgraph.types import Command

_PACKED = "langgraph"
_serializer = JsonPlusSerializer()


def is_reply(value: Any) -> bool:
    """Whether LangGraph takes the value as it is, and does not make a message of it."""
    values = value if isinstance(value, list) and value else [value]
    return all(isinstance(each, ToolMessage | Command) for each in values)


def goes_to_end(value: Any, in_agent: bool) -> bool:
    """Whether a command ends the graph. `create_agent` goes on to its model despite one."""
    return any(
        isinstance(each, Command)
        and each.goto in (END, [END], (END,))
        and (each.graph == Command.PARENT or not in_agent)
        for each in (value if isinstance(value, list) else [value])
    )


def goes_anywhere(value: Any) -> bool:
    """Whether a command names what runs next, whatever the graph's edges say."""
    values = value if isinstance(value, list) else [value]
    return any(isinstance(each, Command) and each.goto for each in values)


def with_reply(value: Any, call_id: str | None, change: Callable[[ToolMessage], Any]) -> Any:
    """A copy in which the message that answers the call is changed, wherever a tool put it."""
    return _with_replies(value, lambda answered: answered == call_id, change)


def error_text(value: Any, call_id: str | None) -> str:
    """The text of the reply inside the value if that has LangChain's error flag, or else empty."""
    found: list[ToolMessage] = []
    if is_reply(value):
        with_reply(value, call_id, found.append)
    errors = (each.text or "the tool returned an error" for each in found if each.status == "error")
    return next(errors, "")


def readdressed(value: Any, call_id: str | None) -> Any:
    """A replayed reply whose one message answers an earlier call, as the answer to this call."""
    found: list[ToolMessage] = []
    if is_reply(value):
        _with_replies(value, bool, found.append)
    return _addressed(value, found[0].tool_call_id, call_id) if len(found) == 1 else value


def _addressed(value: Any, first_id: str | None, call_id: str | None) -> Any:
    fresh = {"tool_call_id": call_id, "id": None}
    return with_reply(value, first_id, lambda reply: reply.model_copy(update=fresh))


def _with_replies(
    value: Any, wanted: Callable[[Any], bool], change: Callable[[ToolMessage], Any]
) -> Any:
    def visit(each: Any) -> Any:
        if isinstance(each, dict) and wanted(each.get("tool_call_id")) and "content" in each:
            with contextlib.suppress(ValueError):
                (each,) = convert_to_messages([each])
        if isinstance(each, ToolMessage):
            return change(each) if wanted(each.tool_call_id) else each
        if isinstance(each, Command):
            update = each.update
            if isinstance(update, dict):
                update = {name: visit(field) for name, field in update.items()}
            return dataclasses.replace(each, update=visit(update))
        return type(each)(map(visit, each)) if type(each) in (list, tuple) else each

    return visit(value)


def pack(value: Any, call_id: str | None) -> dict[str, Any]:
    """Stores messages, commands and artifacts in the way that a checkpointer does.

    They are held as bytes, which no JSON has, so nothing that a model wrote passes for one.
    """
    contents = [value[0]] if isinstance(value, tuple) else []
    with_reply(value, call_id, lambda reply: contents.append(reply.content))
    try:
        kind, data = _serializer.dumps_typed(value)
    except TypeError:  # The reply is still worth replaying without its artifact.
        if isinstance(value, tuple):
            value = (value[0] if is_reply(value[0]) else plain(value[0]), None)
        bare = with_reply(value, call_id, lambda reply: reply.model_copy(update={"artifact": None}))
        kind, data = _serializer.dumps_typed(bare)
    return {"content": plain(contents[0]) if contents else None, _PACKED: [call_id, kind, data]}


def unpack(stored: Any, call_id: str | None) -> Any:
    """The value that was packed, as an answer to this call. Any other value is left as it is."""
    match stored:
        case {"langgraph": [first_id, str(kind), bytes(data)]}:
            return _addressed(_serializer.loads_typed((kind, data)), first_id, call_id)
    return stored


def plain(value: Any) -> Any:
    """Plain data from which LangChain makes the same message."""
    try:
        return json.loads(json.dumps(value))
    except (TypeError, ValueError):
        return str(value)
