"""One request for an effect, and what the upstream's reply to it proves."""

from __future__ import annotations

import json
import unicodedata
from collections.abc import Awaitable, Callable
from typing import Any

from mcp import ConnectionClosedError, MCPError, RequestTimeoutError, types

from onceward import NotSent, ToolFailed, idempotency_key
from onceward.adapters._shared.schema import Schema
from onceward.adapters.mcp.config import ToolSettings
from onceward.adapters.mcp.link import Exchange, Json, Undelivered
from onceward.adapters.mcp.upstream import Upstream

Send = Callable[[Json, Exchange], Awaitable[Json]]
"""Forwards a call, given its parameters."""

# The upstream asks for something before it will run the tool, or never dispatched the request.
_PRECONDITIONS = (
    types.URL_ELICITATION_REQUIRED,
    types.MISSING_REQUIRED_CLIENT_CAPABILITY,
    types.HEADER_MISMATCH,
)
_TRANSPORT_FAULTS = (types.PARSE_ERROR, types.CONNECTION_CLOSED, types.REQUEST_TIMEOUT)


class Paused(NotSent):
    """The client must supply something and call again. `reply` goes to it untouched."""

    def __init__(self, reply: Json | MCPError) -> None:
        self.reply = reply


class Unknown(Exception):
    """The request left, and what came of it is not known. The record keeps the class's name."""


class UpstreamError(Unknown):
    pass


class UpstreamLost(Unknown):
    pass


async def attempt(params: Json, settings: ToolSettings, schema: Schema, send: Send) -> Json:
    """The body of a tool. It ends in the terms of the record."""
    params, exchange = _with_key(params, settings)
    exchange.schema = schema
    try:
        result = await send(params, exchange)
    except Undelivered as error:
        raise NotSent(f"{error}.") from None
    except MCPError as error:
        lost = isinstance(error, ConnectionClosedError | RequestTimeoutError)
        if lost or error.code in _TRANSPORT_FAULTS:
            raise UpstreamLost(f"The upstream gave no answer: {error}.") from None
        if error.code in _PRECONDITIONS:
            raise Paused(error) from None
        raise _declared(error.message, settings) from None
    except ValueError:
        raise UpstreamLost("The upstream's answer is malformed.") from None
    if result.get("resultType") == "input_required":
        raise Paused(result)
    stored = _stored(result)
    if stored.get("isError"):
        raise _declared(_wording(stored), settings)
    return stored


def reconciler(name: str, settings: ToolSettings, upstream: Upstream) -> Callable[..., Any] | None:
    """The tool's `reconcile`, which asks another tool. Any error leaves the action in doubt."""
    if (lookup := settings.reconcile) is None:
        return None

    async def reconcile(**request: Any) -> Json:
        own, other = await upstream.schema(name), await upstream.schema(lookup.tool)
        if own is None or other is None:
            raise UpstreamLost
        whole = own.request(request, other.names)
        arguments = {each: whole[each] for each in other.names if each in whole}
        params, exchange = _with_key({"name": lookup.tool, "arguments": arguments}, settings)
        if settings.hidden and not other.declares(settings.hidden):
            del params["arguments"][settings.hidden]
        exchange.capabilities = {}
        result = _stored(await upstream.request("tools/call", params, exchange))
        if _begins(_wording(result), [lookup.absent]):
            raise NotSent
        if result.get("isError"):
            raise UpstreamError
        return result

    return reconcile


def is_result(value: Any) -> bool:
    content = value.get("content") if isinstance(value, dict) else None
    return isinstance(content, list) and all(
        isinstance(block, dict) and "type" in block for block in content
    )


def _with_key(params: Json, settings: ToolSettings) -> tuple[Json, Exchange]:
    exchange = Exchange()
    if place := settings.idempotency_key:
        key = idempotency_key()
        if place.argument:
            params = params | {"arguments": params["arguments"] | {place.argument: key}}
        elif place.meta:
            exchange.meta = {place.meta: key}
        elif place.header:
            exchange.headers = {place.header: key}
    return params, exchange


def _stored(result: Json) -> Json:
    """The result, less what belongs to one version of the protocol or poses as the gateway's."""
    if result.get("resultType", "complete") != "complete" or not is_result(result):
        raise UpstreamLost("The upstream's answer is not the result of a tool.")
    meta = {k: v for k, v in (result.get("_meta") or {}).items() if not k.startswith("onceward/")}
    kept = {name: value for name, value in result.items() if name not in ("resultType", "_meta")}
    return kept | {"_meta": meta} if meta else kept


def _wording(result: Json) -> str:
    texts = [block["text"] for block in result["content"] if block["type"] == "text"]
    return "\n".join(texts) or json.dumps(result.get("structuredContent"))


def _begins(message: str, beginnings: list[str]) -> bool:
    return unicodedata.normalize("NFC", message).startswith(tuple(beginnings))


def _declared(message: str, settings: ToolSettings) -> Exception:
    """An error does not show that nothing happened, unless the file says that it does."""
    if settings.on_error == "not_sent" or _begins(message, settings.not_sent):
        return NotSent(message)
    if settings.on_error == "failed":
        return ToolFailed(message)
    return UpstreamError(f"The upstream reported: {message}")
