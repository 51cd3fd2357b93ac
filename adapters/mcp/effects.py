"""A call to a tool with an effect: its run, its request, and the reply that the client gets."""

from __future__ import annotations

import contextlib
import json
import logging
from collections.abc import Callable
from typing import Any

from mcp import MCPError, types

from onceward import (
    Denied,
    InDoubt,
    NotSent,
    Outcome,
    Proxy,
    StoreError,
    ToolFailed,
)
from onceward.adapters._shared.runs import govern_foreign
from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.wording import (
    REFUSALS,
    REPLAY_NOTE,
    BadArguments,
    bad_call_text,
    lost_reply_text,
    maybe_resend_text,
    refusal_text,
)
from onceward.adapters.mcp import crosscheck
from onceward.adapters.mcp.attempts import Paused, Send, Unknown, attempt, is_result, reconciler
from onceward.adapters.mcp.clients import Caller
from onceward.adapters.mcp.config import Config, ToolSettings
from onceward.adapters.mcp.link import Json
from onceward.adapters.mcp.upstream import Upstream
from onceward.files.faults import Fault

CLIENT_KEY = "onceward/key"
REPLAYED = "onceward/replayed"
REFUSED = "onceward/refused"

logger = logging.getLogger(__name__)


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
            return _reply(await self._govern(caller, params, settings, schema, send), schema)
        except Paused as pause:
            if isinstance(pause.reply, MCPError):
                raise pause.reply from None
            return pause.reply
        except Unknown as error:
            recoverable = bool(settings.idempotent or settings.reconcile)
            return _refusal("in_doubt", lost_reply_text(name, error, recoverable=recoverable))
        except BadArguments as fault:
            return _refusal("not_sent", bad_call_text(name, fault))
        except REFUSALS as error:
            if isinstance(error, NotSent) and settings.idempotent:
                return _refusal("not_sent", maybe_resend_text(error))
            return _refusal(_kind(error), refusal_text(error))
        except StoreError as error:
            logger.error("%s", error)
            cause = "the gateway cannot use its record; repeat the call later"
            raise MCPError(types.INTERNAL_ERROR, cause) from None

    def _tool(self, name: str, settings: ToolSettings) -> Callable[..., Any]:
        if name not in self._proxy.tools:
            options = settings.options() | {"reconcile": reconciler(name, settings, self._upstream)}
            govern_foreign(self._proxy, {name: options})
        return self._proxy.tools[name]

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
            return await attempt(params | {"arguments": arguments}, settings, schema, send)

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


def _reply(outcome: Outcome[Any], schema: Schema) -> Json:
    result: Json = outcome.value
    if not is_result(result):
        result = _from_operator(result, schema.output)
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
