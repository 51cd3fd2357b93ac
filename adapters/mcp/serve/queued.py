"""Sends a call that was approved with `--send`, when no client is there to make it again."""

from __future__ import annotations

import json
from typing import Any

from onceward import NotSent
from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.wording import BadArguments
from onceward.adapters.mcp.config.identity import SERVER_KEY
from onceward.adapters.mcp.config.settings import CLIENT_KEY, ToolSettings
from onceward.adapters.mcp.listing import Json
from onceward.adapters.mcp.serve import attempts
from onceward.adapters.mcp.upstream.link import Extras
from onceward.adapters.mcp.upstream.session import Upstream

AS_GIVEN = "onceward/arguments"
"""Stored beside a request: the client's own arguments as JSON text, if they differ from it."""


def as_given(arguments: Json, request: Json) -> Json:
    """What to add to the request. It leaves out some defaults, and fills in others."""
    if AS_GIVEN in arguments:
        raise BadArguments(f"the name {AS_GIVEN!r} is the gateway's own")
    return {} if arguments == _arguments_in(request) else {AS_GIVEN: json.dumps(arguments)}


def _arguments_in(request: Json) -> Json:
    return {k: v for k, v in request.items() if k not in (SERVER_KEY, CLIENT_KEY)}


def _to_send(request: Json, schema: Schema) -> Json:
    if AS_GIVEN in request:
        return dict(json.loads(request[AS_GIVEN]))
    # A request of an earlier release lacks even the defaults that the upstream requires.
    arguments = _arguments_in(request)
    required = [each for each in schema.source.get("required", ()) if isinstance(each, str)]
    return schema.request(arguments, required) | arguments


class Queued:
    """Runs one tool of the upstream from its stored request."""

    def __init__(
        self, name: str, settings: ToolSettings, server_id: str, upstream: Upstream
    ) -> None:
        self._name, self._settings = name, settings
        self._server_id, self._upstream = server_id, upstream

    async def __call__(self, /, **request: Any) -> Json:
        if (listed := await self._upstream.tool(self._name)) is None:
            raise NotSent("the upstream does not list the tool.")
        params = {"name": self._name, "arguments": _to_send(request, listed.schema)}
        return await attempts.attempt(params, self._settings, listed, self._server_id, self._send)

    async def _send(self, params: Json, extras: Extras) -> Json:
        return await self._upstream.request("tools/call", params, extras)
