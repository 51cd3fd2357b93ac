"""The pipes or the HTTP client that lead to the upstream, and what was seen on them."""

from __future__ import annotations

import codecs
import contextlib
import contextvars
import logging
import os
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any

import httpx2
from mcp import StdioServerParameters, stdio_client
from mcp.client.streamable_http import streamable_http_client

from onceward.adapters.mcp.settings import UpstreamSettings

CONNECT_SECONDS = 10.0
IDLE_CONNECTION_SECONDS = 1.0
"""Shorter than any server's, since a request on a connection that is closing ends in doubt."""
MAX_MESSAGE_BYTES = 128 * 2**20
LOGGED_LINE_CHARACTERS = 200

logger = logging.getLogger(__name__)

_STDIO_ENCODING = "onceward_mcp_lines"
# Every escape is matched, so that the "u" after an escaped backslash is not taken for one.
_ESCAPE = re.compile(
    r"\\(?:ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|(?P<lone>ud[89a-f][0-9a-f]{2})|.)", re.IGNORECASE
)
_ERROR_CODE = re.compile(r'"code"\s*:\s*(-?\d{1,20})')


@dataclass
class HttpTrace:
    """What happened over HTTP to one MCP request. The SDK reports none of it."""

    statuses: list[int] = field(default_factory=list)
    """One for each HTTP request that was begun, with 0 where no response came."""
    error_codes: set[int] = field(default_factory=set)
    """The codes that stood in the responses. An error with any other was made up by the SDK."""


current_trace: contextvars.ContextVar[HttpTrace | None] = contextvars.ContextVar(
    "onceward_mcp_trace", default=None
)
"""The SDK makes an HTTP request in the context of the task that sent the message."""


@contextlib.asynccontextmanager
async def opened(settings: UpstreamSettings) -> AsyncIterator[Any]:
    """Start or reach the upstream, and give the SDK's streams for reading and for writing."""
    if settings.command:
        program, *args = map(str, settings.command)
        server = StdioServerParameters(
            command=program,
            args=args,
            env=(dict(os.environ) if settings.inherit else {}) | settings.env,
            cwd=settings.cwd,
            encoding=_STDIO_ENCODING,
        )
        async with stdio_client(server) as streams:
            yield streams
        return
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


class _Lines(codecs.IncrementalDecoder):
    """Decodes whole lines of JSON, and puts U+FFFD where they hold something that is not text.

    A server in JavaScript that cuts a string inside an emoji sends half of a surrogate pair. That
    is valid JSON, but the SDK's parser rejects it, and the outcome of the call would be lost.
    """

    def __init__(self, errors: str = "replace") -> None:
        self._utf8 = codecs.getincrementaldecoder("utf-8-sig")("replace")
        self._unfinished: list[str] = []

    def decode(self, input: Any, final: bool = False) -> str:
        text = self._utf8.decode(input, final)
        end = len(text) if final else max(text.rfind("\n"), text.rfind("\r")) + 1
        if not end and not final:
            self._unfinished.append(text)
            return ""
        lines, self._unfinished = "".join([*self._unfinished, text[:end]]), [text[end:]]
        if "\\ud" not in lines and "\\uD" not in lines:
            return lines
        return _ESCAPE.sub(lambda found: "\\ufffd" if found["lone"] else found[0], lines)


class _Messages(_Lines):
    """Standard output, less the banners that some servers print there."""

    def decode(self, input: Any, final: bool = False) -> str:
        messages = []
        for line in re.split("[\r\n]", super().decode(input, final)):
            if line.lstrip().startswith("{"):
                messages.append(line + "\n")
            elif line.strip():
                logger.warning("the upstream printed %r", line[:LOGGED_LINE_CHARACTERS])
        return "".join(messages)


def _find_codec(name: str) -> codecs.CodecInfo | None:
    """An encoding is the SDK's only way to let us see a line before it parses it."""
    if name != _STDIO_ENCODING:
        return None
    utf8 = codecs.lookup("utf-8")
    return codecs.CodecInfo(utf8.encode, utf8.decode, incrementaldecoder=_Messages, name=name)


codecs.register(_find_codec)


class _Body(httpx2.AsyncByteStream):
    def __init__(self, stream: Any, trace: HttpTrace | None) -> None:
        self._stream = stream
        self._trace = trace

    async def __aiter__(self) -> AsyncIterator[bytes]:
        lines = _Lines()
        async for chunk in self._stream:
            yield self._noted(lines.decode(chunk))
        yield self._noted(lines.decode(b"", final=True))

    async def aclose(self) -> None:
        await self._stream.aclose()

    def _noted(self, text: str) -> bytes:
        if self._trace:
            self._trace.error_codes.update(map(int, _ERROR_CODE.findall(text)))
        return text.encode()


async def _before_http(request: httpx2.Request) -> None:
    if trace := current_trace.get():
        trace.statuses.append(0)


async def _after_http(response: httpx2.Response) -> None:
    if (trace := current_trace.get()) and trace.statuses:
        trace.statuses[-1] = response.status_code
    if response.headers.get("content-encoding", "identity") == "identity":
        response.stream = _Body(response.stream, trace)
