"""Sends a call that was approved with `--send`, when no client is there to make it again."""

from __future__ import annotations

from typing import Any

from onceward import NotSent
from onceward.adapters.mcp.config.identity import SERVER_KEY
from onceward.adapters.mcp.config.settings import CLIENT_KEY, ToolSettings
from onceward.adapters.mcp.listing import Json
from onceward.adapters.mcp.serve import attempts
from onceward.adapters.mcp.upstream.link import Extras
from onceward.adapters.mcp.upstream.session import Upstream


class Queued:
    """Runs one tool of the upstream from its stored request."""

    def __init__(
        self, name: str, settings: ToolSettings, server_id: str, upstream: Upstream
    ) -> None:
        self._name, self._settings = name, settings
        self._server_id, self._upstream = server_id, upstream

    async def __call__(self, /, **request: Any) -> Json:
        arguments = {k: v for k, v in request.items() if k not in (SERVER_KEY, CLIENT_KEY)}
        if (listed := await self._upstream.tool(self._name)) is None:
            raise NotSent("the upstream does not list the tool.")
        # The stored request leaves defaults out, and the upstream may require them all the same.
        required = [
            each for each in listed.schema.source.get("required", ()) if isinstance(each, str)
        ]
        params = {
            "name": self._name,
            "arguments": listed.schema.request(arguments, required) | arguments,
        }
        return await attempts.attempt(params, self._settings, listed, self._server_id, self._send)

    async def _send(self, params: Json, extras: Extras) -> Json:
        return await self._upstream.request("tools/call", params, extras)
