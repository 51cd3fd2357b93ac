"""A call to a tool with an effect: its run, its request, and what the upstream's reply proves."""

from __future__ import annotations

import contextlib
import json
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from mcp import ConnectionClosedError, MCPError, RequestTimeoutError, types

from onceward import (
    Denied,
    InDoubt,
    NotSent,
    Outcome,
    Proxy,
    StoreError,
    ToolFailed,
    idempotency_key,
)
from onceward.adapters._shared import REFUSALS, REPLAY_NOTE, govern_foreign, refusal_text
from onceward.adapters.mcp import crosscheck
from onceward.adapters.mcp.arguments import BadArguments, Schema
from onceward.adapters.mcp.clients import Caller
from onceward.adapters.mcp.config import Config, KeyPlace, ToolSettings
from onceward.adapters.mcp.link import Json, Undelivered
from onceward.adapters.mcp.upstream import Upstream
from onceward.scenario.faults import Fault

CLIENT_KEY = "onceward/key"
REPLAYED = "onceward/replayed"
REFUSED = "onceward/refused"

Send = Callable[[Json, Json, dict[str, str]], Awaitable[Json]]
"""Forwards a call, given its parameters, further `_meta` and HTTP headers."""

logger = logging.getLogger(__name__)

# The upstream asks for something before it will run the tool, or never dispatched the request.
_PRECONDITIONS = (
    types.URL_ELICITATION_REQUIRED,
    types.MISSING_REQUIRED_CLIENT_CAPABILITY,
    types.HEADER_MISMATCH,
)


class _Paused(NotSent):
    """The client must supply something and call again. `reply` goes to it untouched."""

    def __init__(self, reply: Json | MCPError) -> None:
        self.reply = reply


class _Unknown(Exception):
    """The request left, and what came of it is not known. The record keeps the class's name."""


class UpstreamError(_Unknown):
    pass


class UpstreamLost(_Unknown):
    pass


class Effects:
    def __init__(self, config: Config, proxy: Proxy, upstream: Upstream) -> None:
        self._config = config
        self._proxy = proxy
        self._upstream = upstream

    def register(self) -> None:
        """Ahead of any run, which warns of a policy label that no known tool produces."""
        for name in (*self._upstream.schemas, *self._config.tools):
            if (settings := self._config.tool(name)).effect:
                with contextlib.suppress(ValueError):  # A call to such a tool is told the cause.
                    self._tool(name, settings)

    async def call(self, caller: Caller, params: Json, schema: Schema, send: Send) -> Json:
        name = params["name"]
        settings = self._config.tool(name)
        try:
            return self._reply(name, await self._govern(caller, params, settings, schema, send))
        except _Paused as pause:
            if isinstance(pause.reply, MCPError):
                raise pause.reply from None
            return pause.reply
        except _Unknown as error:
            advice = (
                "Repeat exactly the same call to find out; it will not take effect twice."
                if settings.idempotent
                else "It is not sent again. Do not try to do it another way; tell the user."
            )
            text = f"Outcome unknown: {name} may or may not have taken effect. {advice} {error}"
            return _refusal("in_doubt", text)
        except REFUSALS as error:
            if isinstance(error, NotSent) and settings.idempotent:
                # This may have been a resend, and then it says nothing of the attempt before.
                return _refusal("not_sent", f"Not sent this time: {error} (Try it again later.)")
            return _refusal(_kind(error), refusal_text(error))
        except StoreError as error:
            logger.error("%s", error)
            cause = "the gateway cannot use its record; repeat the call later"
            raise MCPError(types.INTERNAL_ERROR, cause) from None

    def _tool(self, name: str, settings: ToolSettings) -> Callable[..., Any]:
        return govern_foreign(self._proxy, {name: settings.options()})[name]

    async def _govern(
        self, caller: Caller, params: Json, settings: ToolSettings, schema: Schema, send: Send
    ) -> Outcome[Any]:
        name = params["name"]
        arguments = _arguments(name, params.get("arguments") or {}, settings, schema)
        wanted = self._config.run.argument
        request = schema.request(arguments, [*settings.identifying, *([wanted] if wanted else [])])
        run_id = self._run_id(name, caller, request)
        if settings.repeat:
            request[CLIENT_KEY] = _name(caller.meta.get(CLIENT_KEY)) or _no_client_key(name)

        async def body(**_: Any) -> Json:
            try:
                await self._upstream.link()
            except Undelivered as error:
                raise NotSent(f"{error}.") from None
            now = await self._upstream.schema(name)
            if now is None or now.source != schema.source:
                raise NotSent(f"the upstream has just changed or removed {name}.")
            return await _attempt(params | {"arguments": arguments}, settings, send)

        try:
            tool = self._tool(name, settings)
            opening = self._proxy.run(run_id, **self._config.run_options)
        except ValueError as error:
            raise Denied(f"{name} was not sent: {error}.") from None
        async with opening as run:
            with run.observe(body=body):
                return await run.call(tool, **request)

    def _run_id(self, tool: str, caller: Caller, request: Json) -> str:
        source = self._config.run
        found: Any = source.id
        where = ""
        if source.meta:
            found, where = caller.meta.get(source.meta), f"the _meta entry {source.meta!r}"
        elif source.argument:
            found, where = request.get(source.argument), f"the argument {source.argument!r}"
        elif source.header:
            http = caller.context.request
            values = http.headers.getlist(source.header) if http else []
            found, where = values[0] if len(values) == 1 else None, f"one {source.header} header"
        if not (name := _name(found)):
            raise Denied(
                f"{tool} was not sent, because there is no run to record it in: the call must "
                f"name one in {where}, as a string or a whole number."
            )
        return source.prefix + name

    def _reply(self, name: str, outcome: Outcome[Any]) -> Json:
        result: Json = outcome.value
        if not (isinstance(result, dict) and _is_content(result.get("content"))):
            result = _from_operator(result, self._upstream.output_schemas.get(name))
        result = result | {"_meta": {**result.get("_meta", {}), REPLAYED: outcome.replayed}}
        if outcome.replayed:
            result["content"] = [*result["content"], _text(REPLAY_NOTE)]
        return result


def _arguments(name: str, given: Json, settings: ToolSettings, schema: Schema) -> Json:
    try:
        crosscheck.check_arguments(name, settings, schema)
        given = {key: value for key, value in given.items() if key != settings.hidden}
        return schema.without(settings.hidden).checked(given)
    except Fault as fault:
        raise Denied(
            f"{name} was not sent: the upstream has changed it, and the gateway's settings no "
            f"longer fit ({fault.cause}). Tell the user."
        ) from None
    except BadArguments as error:
        raise NotSent(f"the arguments of {name} are not valid: {error}.") from None


def _name(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if type(value) in (str, int) and str(value).strip() else ""


def _no_client_key(tool: str) -> str:
    raise Denied(
        f"{tool} was not sent: it may run again with equal arguments, so only the client can tell "
        f"a new call from a retry. It must send the _meta entry {CLIENT_KEY!r}, with a value "
        "that is new for each call and the same for each retry."
    )


async def _attempt(params: Json, settings: ToolSettings, send: Send) -> Json:
    """The body of the tool: one request, and how it ended, in the terms of the record."""
    place, key = settings.idempotency_key or KeyPlace.model_construct(), idempotency_key()
    if place.argument:
        params = params | {"arguments": params["arguments"] | {place.argument: key}}
    try:
        result = await send(
            params,
            {place.meta: key} if place.meta else {},
            {place.header: key} if place.header else {},
        )
    except Undelivered as error:
        raise NotSent(f"{error}.") from None
    except (ConnectionClosedError, RequestTimeoutError) as error:
        raise UpstreamLost(f"The upstream gave no answer: {error}.") from None
    except MCPError as error:
        if error.code in _PRECONDITIONS:
            raise _Paused(error) from None
        if error.code in (types.PARSE_ERROR, types.CONNECTION_CLOSED, types.REQUEST_TIMEOUT):
            raise UpstreamLost(f"The upstream's answer was lost: {error}.") from None
        raise _declared(error.message, settings) from None
    except ValueError:
        raise UpstreamLost("The upstream's answer is malformed.") from None

    kind = result.get("resultType", "complete")
    if kind == "input_required":
        raise _Paused(result)
    if kind != "complete" or not _is_content(result.get("content")):
        raise UpstreamLost("The upstream's answer is not the result of a tool.")
    if result.get("isError"):
        texts = [block["text"] for block in result["content"] if block["type"] == "text"]
        raise _declared("\n".join(texts) or json.dumps(result.get("structuredContent")), settings)
    meta = {
        name: value
        for name, value in (result.get("_meta") or {}).items()
        if not name.startswith("onceward/")
    }
    kept = {name: value for name, value in result.items() if name not in ("resultType", "_meta")}
    return kept | {"_meta": meta} if meta else kept


def _declared(message: str, settings: ToolSettings) -> Exception:
    """An error does not show that nothing happened, unless the file says that it does."""
    if settings.on_error == "not_sent" or message.startswith(tuple(settings.not_sent)):
        return NotSent(message)
    if settings.on_error == "failed":
        return ToolFailed(message)
    return UpstreamError(f"The upstream reported: {message}")


def _is_content(content: Any) -> bool:
    return isinstance(content, list) and all(
        isinstance(block, dict) and "type" in block for block in content
    )


def _from_operator(value: Any, output_schema: Json | None) -> Json:
    """A result for the plain value with which someone has resolved an action."""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    result: Json = {"content": [_text(text)]}
    if output_schema is not None:
        wrapped = list(output_schema.get("properties", ())) == ["result"]
        plain = isinstance(value, dict) and not (wrapped and list(value) != ["result"])
        result["structuredContent"] = value if plain else {"result": value}
    return result


def _kind(error: Exception) -> str:
    kinds = {NotSent: "not_sent", ToolFailed: "failed", InDoubt: "in_doubt"}
    return next((kind for each, kind in kinds.items() if isinstance(error, each)), "denied")


def _text(text: str) -> Json:
    return {"type": "text", "text": text}


def _refusal(kind: str, text: str) -> Json:
    return {"content": [_text(text)], "isError": True, "_meta": {REFUSED: kind}}
