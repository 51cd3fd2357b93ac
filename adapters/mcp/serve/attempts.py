"""One request for an effect, and what the upstream's reply to it proves."""

from __future__ import annotations

import json
import unicodedata
from collections.abc import Awaitable, Callable, Iterable
from contextvars import ContextVar
from typing import Any

from mcp import MCPError, types

from onceward import NotSent, ToolFailed, idempotency_key
from onceward.adapters.mcp.config.identity import SERVER_KEY
from onceward.adapters.mcp.config.settings import ToolSettings
from onceward.adapters.mcp.listing import Json, Listed, table
from onceward.adapters.mcp.upstream.link import Extras, NoAnswer, TurnedAway, Undelivered
from onceward.adapters.mcp.upstream.session import Upstream

Send = Callable[[Json, Extras], Awaitable[Json]]
"""Forwards a call, given its parameters."""

callers_upstream: ContextVar[Upstream] = ContextVar("onceward_mcp_upstream")
"""The session in which `reconcile` asks. A tool is registered once, for all sessions."""

# The upstream asks for something before it will run the tool. Older servers use these codes for
# errors of their own, so each is known by what its data must hold.
_PRECONDITIONS = {
    types.URL_ELICITATION_REQUIRED: "elicitations",
    types.MISSING_REQUIRED_CLIENT_CAPABILITY: "requiredCapabilities",
}


class Declined(NotSent):
    """The upstream has done nothing, and its `reply` goes to the client untouched."""

    def __init__(self, reply: Json | MCPError) -> None:
        self.reply = reply


class NeedsClient(Declined):
    """The upstream asks for something that only a client can give, so no worker tries again."""


class UpstreamFailed(ToolFailed):
    """It is stored with the upstream's whole error result, which may hold a screenshot."""

    _attribute_bytes = 64 * 2**20


class Unknown(Exception):
    """The request left, and what came of it is not known. The record keeps the class's name."""


class UpstreamError(Unknown):
    pass


class UpstreamLost(Unknown):
    pass


async def attempt(
    params: Json, settings: ToolSettings, tool: Listed | None, server_id: str, send: Send
) -> Json:
    """The body of a tool. It gives the result to store, or raises in the terms of the record.

    An error that the upstream reported is kept on the exception: see `error_in`.
    """
    params, extras = _with_key(params, settings)
    extras.tool = tool
    try:
        result = await send(params, extras)
    except Undelivered as error:
        said = error.error if isinstance(error, TurnedAway) else None
        if said and said.code in _PRECONDITIONS:
            raise NeedsClient(said) from None
        if said and said.code == types.HEADER_MISMATCH:
            raise Declined(said) from None
        unsent = NotSent(f"{str(error).rstrip('.')}.")
        vars(unsent)["reported"] = _reported(said, server_id) if said else {}
        raise unsent from None
    except NoAnswer as error:
        raise UpstreamLost(error.message) from None
    except MCPError as error:
        if isinstance(error.data, dict) and _PRECONDITIONS.get(error.code) in error.data:
            raise NeedsClient(error) from None
        raise _declared(error.message, error.code, _reported(error, server_id), settings) from None
    if result.get("resultType") == "input_required":
        raise NeedsClient(result)
    stored = _stored(result)
    if stored.get("isError"):
        raise _declared(text_of(stored), None, {"result": stored, SERVER_KEY: server_id}, settings)
    if settings.not_sent_result and _begins(text_of(stored), settings.not_sent_result):
        raise Declined(stored)
    return _stamped(stored, server_id)


def error_in(error: BaseException) -> Json:
    """What the upstream reported: its `result` or its JSON-RPC `error`, and which server it was.

    It is stored with a `ToolFailed`, and so is there in a replay too. Empty if there is none.
    """
    return table(vars(error), "reported")


def server_of(outcome: Any) -> str | None:
    """The id of the server that gave this stored result or error, if it names one."""
    if isinstance(outcome, BaseException):
        return error_in(outcome).get(SERVER_KEY)
    return table(outcome, "_meta").get(SERVER_KEY) if is_result(outcome) else None


def reconciler(name: str, settings: ToolSettings, server_id: str) -> Callable[..., Any] | None:
    """The tool's `reconcile`, which asks another tool. Any error leaves the action in doubt."""
    if (lookup := settings.reconcile) is None:
        return None

    async def reconcile(**request: Any) -> Json:
        upstream = callers_upstream.get()
        own, other = await upstream.tool(name), await upstream.tool(lookup.tool)
        if own is None or other is None:
            raise UpstreamLost
        whole = own.schema.request(request, other.schema.names)
        arguments = {each: whole[each] for each in other.schema.names if each in whole}
        params, extras = _with_key({"name": lookup.tool, "arguments": arguments}, settings)
        if settings.hidden and not other.schema.declares(settings.hidden):
            del params["arguments"][settings.hidden]
        if upstream.is_modern:  # Nobody could answer a question.
            extras.meta[types.CLIENT_CAPABILITIES_META_KEY] = {}
        result = _stored(await upstream.request("tools/call", params, extras))
        if _begins(text_of(result), [lookup.absent]):
            raise NotSent
        if result.get("isError"):
            raise UpstreamError
        return _stamped(result, server_id)

    return reconcile


def is_result(value: Any) -> bool:
    content = value.get("content") if isinstance(value, dict) else None
    return isinstance(content, list) and all(
        isinstance(block, dict) and "type" in block for block in content
    )


def _reported(error: MCPError, server_id: str) -> Json:
    return {"error": error.error.model_dump(exclude_unset=True), SERVER_KEY: server_id}


def _with_key(params: Json, settings: ToolSettings) -> tuple[Json, Extras]:
    extras = Extras()
    if place := settings.idempotency_key:
        key = idempotency_key()
        if place.argument:
            params = params | {"arguments": params["arguments"] | {place.argument: key}}
        elif place.meta:
            extras.meta = {place.meta: key}
        elif place.header:
            extras.headers = {place.header: key}
    return params, extras


def _stored(result: Json) -> Json:
    """The result, less what belongs to one version of the protocol or poses as the gateway's."""
    kept = {name: value for name, value in result.items() if name not in ("resultType", "_meta")}
    if kept.get("content") is None:  # Servers with a structured result, or none, leave it out.
        kept["content"] = []
    is_handle = "taskId" in table(kept, "task") and not kept["content"]
    if result.get("resultType") not in (None, "complete") or is_handle or not is_result(kept):
        raise UpstreamLost("The upstream's answer is not the result of a tool.")
    meta = {k: v for k, v in table(result, "_meta").items() if not k.startswith("onceward/")}
    return kept | {"_meta": meta} if meta else kept


def _stamped(result: Json, server_id: str) -> Json:
    return result | {"_meta": table(result, "_meta") | {SERVER_KEY: server_id}}


def text_of(result: Json) -> str:
    """What a tool result says in words."""
    texts = [str(block.get("text")) for block in result["content"] if block["type"] == "text"]
    structured = result.get("structuredContent")
    return "\n".join(texts) or (
        "" if structured is None else json.dumps(structured, ensure_ascii=False)
    )


def _begins(message: str, signs: Iterable[str | int]) -> bool:
    beginnings = tuple(each for each in signs if isinstance(each, str))
    return unicodedata.normalize("NFC", message).startswith(beginnings)


def _declared(message: str, code: int | None, reported: Json, settings: ToolSettings) -> Exception:
    """An error does not show that nothing happened, unless the file says that it does."""
    error: Exception
    signs = settings.not_sent
    if settings.on_error == "not_sent" or code in signs or _begins(message, signs):
        error = NotSent(message)
    elif settings.on_error in ("failed", "answer"):
        error = UpstreamFailed(message)
    else:
        error = UpstreamError(f"The upstream reported: {message}")
    vars(error)["reported"] = reported
    return error
