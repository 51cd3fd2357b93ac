"""From the outcome of a recorded call to the result that the client gets."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from mcp import MCPError

from onceward import Action, Outcome
from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.wording import replay_note
from onceward.adapters.mcp.config.identity import SERVER_KEY
from onceward.adapters.mcp.config.settings import CLIENT_KEY
from onceward.adapters.mcp.listing import Json, table
from onceward.adapters.mcp.serve.attempts import is_result, text_of

REPLAYED = "onceward/replayed"
REFUSED = "onceward/refused"
ACTION = "onceward/action"
APPROVAL = "onceward/approval"
UPSTREAM_ERROR = "onceward/error"

# What the gateway adds to a request and to a result, as the record's own messages quote them.
_OWN_MARKS = re.compile(
    rf"(, )?({SERVER_KEY}|{CLIENT_KEY})='[^']*'|'_meta': {{'{SERVER_KEY}': '[^']*'}}, "
)
_EARLIER_ERROR_NOTE = "This call was not run again. This is the error that it gave earlier."
_MISFIT_NOTE = (
    "The call succeeded, and must not be made again. This is marked as an error only because the "
    "recorded result does not fit the tool's output schema."
)
_UNDONE_NOTE = (
    " To make this call anew, first repeat that {tool} call exactly. It will not run twice, and "
    "its reply frees this call."
)


def success(
    outcome: Outcome[Any], output: Json | None, server_id: str, undone_by: Collection[str]
) -> Json:
    """Its value is a result of the upstream, or whatever an operator resolved the action with."""
    value = outcome.value
    result = value if is_result(value) else {"content": [_text(_as_text(value))]}
    result = _marked(result, outcome.replayed)
    if not outcome.replayed:
        return result
    later = outcome.later and readable(outcome.later, server_id)
    note = _text(replay_note([dataclasses.replace(outcome, later=later)]))
    if outcome.outdated and later and later.tool in undone_by:  # Its reply may not have been read.
        note["text"] += _UNDONE_NOTE.format(tool=later.tool)
    blocks = result["content"]
    result["content"] = [note, *blocks] if outcome.outdated else [*blocks, note]
    if output is None or result.get("isError"):
        return result
    # A client throws away a success that breaks the schema, and its model would then try again.
    for structured in _structured_forms(value, output):
        if Schema(output).fits(structured):
            return result | {"structuredContent": structured}
    result = unstructured(result)
    return result | {"content": [*result["content"], _text(_MISFIT_NOTE)], "isError": True}


def unstructured(result: Json) -> Json:
    """Without its structured content, which becomes a block of text unless one says the same."""
    rest = {k: v for k, v in result.items() if k != "structuredContent"}
    structured, blocks = result.get("structuredContent"), result.get("content") or []
    if structured is None or not isinstance(blocks, list):
        return rest
    texts = [each.get("text") for each in blocks if isinstance(each, dict)]
    if any(structured in (text, _from_json(text)) for text in texts):
        return rest
    return rest | {"content": [*blocks, _text(_as_text(structured))]}


def as_reported(reported: Json, *, replayed: bool) -> Json:
    """The upstream's error as it gave it. Raises MCPError if that is what it was."""
    if "error" in reported:
        raise MCPError(**reported["error"])
    result = _marked(reported["result"], replayed)
    if replayed:
        result["content"] = [*result["content"], _text(_EARLIER_ERROR_NOTE)]
    return result


def refusal(kind: str, text: str, reported: Json | None = None) -> Json:
    """The gateway's text, which quotes the upstream's, with all else that the upstream reported."""
    result = table(reported, "result")
    others = [block for block in result.get("content", ()) if block["type"] != "text"]
    meta = table(result, "_meta") | {REFUSED: kind}
    if error := table(reported, "error"):
        meta[UPSTREAM_ERROR] = error
    text = _OWN_MARKS.sub("", text)
    return result | {"content": [_text(text), *others], "isError": True, "_meta": meta}


def naming_action(reply: Json, action: str | None) -> Json:
    """The reply, with the id of the call's action or of the one that it was refused for."""
    return reply | {"_meta": table(reply, "_meta") | {ACTION: action}} if action else reply


def readable(action: Action, server_id: str) -> Action:
    """The action as a receipt should show it: the client's own arguments, and a result in words."""
    is_foreign = action.request.get(SERVER_KEY, server_id) != server_id
    return dataclasses.replace(
        action,
        tool=f"(on a server with other settings) {action.tool}" if is_foreign else action.tool,
        request={k: v for k, v in action.request.items() if k not in (SERVER_KEY, CLIENT_KEY)},
        result=text_of(action.result) if is_result(action.result) else action.result,
    )


def _marked(result: Json, replayed: bool) -> Json:
    meta = {k: v for k, v in table(result, "_meta").items() if k != SERVER_KEY}
    return result | {"_meta": meta | {REPLAYED: replayed}}


def _structured_forms(value: Any, output: Json) -> Iterator[Any]:
    """What the structured result could be, the likeliest first."""
    if is_result(value):
        if "structuredContent" in value:
            yield value["structuredContent"]
            return
        is_upstreams = SERVER_KEY in table(value, "_meta")
        value = text_of(value)
        if isinstance(parsed := _from_json(value), dict):
            yield parsed
        if is_upstreams:  # Only an operator's words are put in a field that they did not name.
            return
    fields = list(table(output, "properties"))
    required = output.get("required")
    sole = required if isinstance(required, list) and required else fields or ["result"]
    if not (isinstance(value, dict) and fields == ["result"] != list(value)):
        yield value
    if len(sole) == 1:
        yield {sole[0]: value}


def _from_json(text: Any) -> Any:
    try:
        return json.loads(text)
    except (TypeError, ValueError, RecursionError):
        return None


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _text(text: str) -> Json:
    return {"type": "text", "text": text}
