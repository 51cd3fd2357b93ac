"""The pipes or the HTTP client that lead to the upstream, and what was seen on them."""

from __future__ import annotations

import contextlib
import contextvars
import os
import sys
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Any

import httpx2
from mcp import StdioServerParameters, stdio_client, types
from mcp.client.stdio import get_default_environment
from mcp.client.streamable_http import streamable_http_client

from onceward.adapters.mcp.config.settings import OWN_PREFIX, UpstreamSettings
from onceward.adapters.mcp.upstream import framing

CONNECT_SECONDS = 10.0
IDLE_CONNECTION_SECONDS = 1.0
"""Shorter than any server's, since a request on a connection that is closing ends in doubt."""
MAX_MESSAGE_BYTES = 128 * 2**20

_FOLLOWED_REDIRECTS = (307, 308)


@dataclass
class Trace:
    """What happened to one MCP request on its way. The SDK reports none of it."""

    statuses: list[int] = field(default_factory=list)
    """One for each HTTP request that was begun, with 0 where no response came. A redirect that
    was followed is left out."""
    may_be_json_rpc: bool = False
    """False if the response is known to be something else, such as a proxy's error page."""
    errors: set[tuple[int, str]] = field(default_factory=set)
    """The codes and messages in the HTTP responses. The SDK has made up any other error."""
    retry_after: str | None = None
    was_unread: Callable[[], bool] = lambda: False
    """On stdio: whether the server has not read the request, and now never will."""

    @property
    def status(self) -> int:
        """The first. A later one is of an attempt to resume a broken stream, and proves nothing."""
        return self.statuses[0] if self.statuses else 0


current_trace: contextvars.ContextVar[Trace | None] = contextvars.ContextVar(
    "onceward_mcp_trace", default=None
)
"""The SDK sends a message in the context of the task that it came from."""


def opened(settings: UpstreamSettings) -> contextlib.AbstractAsyncContextManager[Any]:
    """Start or reach the upstream, and give the SDK's streams for reading and for writing."""
    if not settings.command:
        return _over_http(settings)
    command = list(map(str, settings.command))
    inherited = os.environ if settings.inherit else get_default_environment()
    env = {k: v for k, v in inherited.items() if not k.startswith(OWN_PREFIX)} | settings.env
    if sys.platform == "win32":
        server = {"command": command[0], "args": command[1:], "env": env, "cwd": settings.cwd}
        return stdio_client(StdioServerParameters(**server))
    from onceward.adapters.mcp.upstream import process

    return process.started(command, env, settings.cwd, _before_stdio)


def _before_stdio(was_unread: Callable[[], bool]) -> None:
    if trace := current_trace.get():
        trace.was_unread = was_unread


@contextlib.asynccontextmanager
async def _over_http(settings: UpstreamSettings) -> AsyncIterator[Any]:
    http = httpx2.AsyncClient(
        headers={"accept-encoding": "identity"},
        timeout=httpx2.Timeout(None, connect=CONNECT_SECONDS),
        limits=httpx2.Limits(keepalive_expiry=IDLE_CONNECTION_SECONDS),
        event_hooks={"request": [_before_http], "response": [_after_http]},
    )
    http.headers.update(settings.headers)
    async with (
        http,
        streamable_http_client(
            settings.url or "",
            http_client=http,
            max_sse_event_size=MAX_MESSAGE_BYTES,
            keep_open_on_network_error=True,
        ) as streams,
    ):
        yield streams


async def _before_http(request: httpx2.Request) -> None:
    if trace := current_trace.get():
        if trace.status in _FOLLOWED_REDIRECTS:
            trace.statuses.clear()
        trace.statuses.append(0)


async def _after_http(response: httpx2.Response) -> None:
    kind = response.headers.get("content-type", "").partition(";")[0].strip().lower()
    body = {"application/json": _Json, "text/event-stream": _Events}.get(kind)
    if (trace := current_trace.get()) and trace.statuses:
        trace.statuses[-1] = response.status_code
        trace.retry_after = response.headers.get("retry-after")
        trace.may_be_json_rpc = body is not None
    if body:
        response.stream = body(response, trace)
        response.headers.pop("content-encoding", None)
        response.headers["content-type"] = kind  # It is UTF-8, whatever charset it names.


class _Json(httpx2.AsyncByteStream):
    """A response's body, with its message written anew in a form that the SDK is sure to take."""

    def __init__(self, response: httpx2.Response, trace: Trace | None) -> None:
        self._original = httpx2.Response(
            response.status_code, headers=response.headers.raw, stream=response.stream
        )
        self._trace = trace

    async def __aiter__(self) -> AsyncIterator[bytes]:
        text = (await self._original.aread()).decode("utf-8-sig", "replace")
        if self._trace:
            self._trace.may_be_json_rpc = '"jsonrpc"' in text
        yield (self._messages(text) or [text])[-1].encode()

    async def aclose(self) -> None:
        await self._original.aclose()

    def _messages(self, text: str) -> list[str]:
        found = framing.messages_in(text)
        for each in found:
            if self._trace and isinstance(each, types.JSONRPCError):
                self._trace.errors.add((each.error.code, each.error.message))
        return list(map(framing.as_text, found))


class _Events(_Json):
    """The same for an event stream. Data that is no message, such as a heartbeat, is left out."""

    async def __aiter__(self) -> AsyncIterator[bytes]:
        lines = framing.Lines(return_ends_line=True)
        event: list[str] = []
        async for chunk in self._original.aiter_bytes():
            for line in lines.feed(chunk) if chunk else ():
                if line:
                    event.append(line)
                else:
                    yield self._rewritten(event, is_whole=True)
                    event = []
        yield self._rewritten([*event, *lines.feed(b"")], is_whole=False)

    def _rewritten(self, event: list[str], *, is_whole: bool) -> bytes:
        """The id of an event that was cut off is dropped, so that a resumed stream has it again."""
        data = "\n".join(line[5:] for line in event if line.startswith("data:"))
        kinds = [line[6:].strip() for line in event if line.startswith("event:")]
        messages = self._messages(data) if kinds[-1:] in ([], [""], ["message"]) else []
        marks = [f"{line}\n" for line in event if is_whole and line.startswith(("id:", "retry:"))]
        parts = [f"data: {each}\n\n" for each in messages or [""]]
        return "".join([*parts[:-1], *marks, parts[-1]]).encode()
