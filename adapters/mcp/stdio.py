"""Serving one client on standard input and output."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import threading
from typing import Any, Self

from mcp import stdio_server, types
from mcp.server.runner import serve_loop
from mcp.types.version import HANDSHAKE_PROTOCOL_VERSIONS

from onceward.adapters.mcp.clients import without_tasks
from onceward.adapters.mcp.gateway import Gateway
from onceward.adapters.mcp.link import Json

FIRST_MESSAGE_SECONDS = 0.5


class _Lines:
    """Standard input. Unlike the SDK's reader, it can be peeked at, and never holds up an exit."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._queue: asyncio.Queue[str] = asyncio.Queue()
        self._room = threading.Semaphore()
        self._peeked: str | None = None
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            with contextlib.suppress(OSError), open(os.dup(0), "rb") as stream:
                for line in stream:
                    self._room.acquire()
                    text = line.decode(errors="replace")
                    self._loop.call_soon_threadsafe(self._queue.put_nowait, text)
            self._loop.call_soon_threadsafe(self._queue.put_nowait, "")

    async def peek(self) -> str:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FIRST_MESSAGE_SECONDS):
                self._peeked = await self._queue.get()
        return self._peeked or ""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> str:
        line = await self._queue.get() if self._peeked is None else self._peeked
        self._peeked = None
        self._room.release()
        if not line:
            raise StopAsyncIteration
        return line


def _opening(line: str) -> tuple[Any, Json]:
    """The method of a client's first message, and what a handshake should say for that client."""
    with contextlib.suppress(ValueError, RecursionError):
        match json.loads(line):
            case {"method": "initialize", "params": {"capabilities": dict() as declared} as params}:
                hello = {"capabilities": without_tasks(declared)}
                if params.get("protocolVersion") in HANDSHAKE_PROTOCOL_VERSIONS:
                    hello["protocolVersion"] = params["protocolVersion"]
                return "initialize", hello
            case {
                "method": method,
                "params": {"_meta": {types.CLIENT_CAPABILITIES_META_KEY: dict() as declared}},
            }:
                return method, {"capabilities": without_tasks(declared)}
    return None, {}


async def serve(gateway: Gateway) -> None:
    """The upstream is met as the client would have met it: in its protocol, with its abilities."""
    lines: Any = _Lines()
    method, gateway.upstream.hello = _opening(await lines.peek())
    gateway.upstream.prefers_handshake |= method == "initialize"
    async with gateway.started(), stdio_server(stdin=lines) as (read, write):
        if gateway.is_modern or method not in (None, "server/discover"):
            await gateway.run(read, write, gateway.create_initialization_options())
        else:
            # `run` would hold a client that has probed to the 2026 protocol.
            await serve_loop(gateway, read, write, lifespan_state={})
