"""Serving one client on standard input and output."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import threading
from collections.abc import Awaitable, Callable
from typing import Any, Self

import anyio
from mcp import stdio_server
from mcp.server.runner import serve_loop

from onceward.adapters.mcp.listing import Json
from onceward.adapters.mcp.serve.clients import Outbox, hello_of
from onceward.adapters.mcp.serve.gateway import Gateway

FIRST_MESSAGE_SECONDS = 0.5
LAST_WRITE_SECONDS = 1.0
"""How long after the end of the input a write that had begun still counts as delivered."""


class _Lines:
    """Standard input. Unlike the SDK's reader, it can be peeked at, and never holds up an exit."""

    def __init__(self, at_end: Callable[[], Awaitable[None]]) -> None:
        self._at_end = at_end
        self._loop = asyncio.get_running_loop()
        self._queue: asyncio.Queue[str] = asyncio.Queue()
        self._room = threading.Semaphore()
        self._peeked: str | None = None
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            with contextlib.suppress(OSError), open(os.dup(0), "rb") as stream:
                for line in stream:
                    # The SDK then rejects a line that is not UTF-8, which a guess would change.
                    for text in _unbatched(line.decode("utf-8-sig", "surrogateescape") or "\n"):
                        self._room.acquire()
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
            await self._at_end()
            raise StopAsyncIteration
        return line


def _unbatched(line: str) -> list[str]:
    """One version of the protocol allows batches, to which the SDK would never reply."""
    if line.lstrip().startswith("["):
        with contextlib.suppress(ValueError, RecursionError):
            return [json.dumps(each) for each in json.loads(line)]
    return [line]


class _Output:
    """Standard output. A broken pipe does not end the gateway, which has calls to settle."""

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._is_idle = asyncio.Event()
        self._is_idle.set()

    async def write(self, text: str) -> None:
        data = text.encode()
        self._is_idle.clear()
        try:
            await anyio.to_thread.run_sync(_write_all, data, abandon_on_cancel=True)
        except OSError:
            self._outbox.close()
        else:
            self._outbox.wrote(data)
        finally:
            self._is_idle.set()

    async def finish_write(self) -> None:
        """A client can read a reply and leave before the thread that wrote it has said so."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LAST_WRITE_SECONDS):
                await self._is_idle.wait()

    async def flush(self) -> None:
        """Nothing is buffered."""


def _write_all(data: bytes) -> None:
    with open(1, "wb", closefd=False) as stream:
        stream.write(data)


def _opening(line: str) -> tuple[str | None, Json]:
    """The method and the parameters of a client's first message."""
    with contextlib.suppress(ValueError, RecursionError):
        match json.loads(line):
            case {"method": str(method), "params": dict(params)}:
                return method, params
    return None, {}


async def serve(gateway: Gateway) -> None:
    """Until the input ends, or this is cancelled. Either way, open calls are settled first.

    The upstream is met as the client would have met it: in its protocol, with its capabilities.
    """
    outbox = gateway.outbox = Outbox()

    async def input_ended() -> None:
        # The client is leaving. It is still answered, but may not be there to read it.
        await output.finish_write()
        outbox.close()
        gateway.common.client_left()
        await gateway.drain(refuse_calls=False)

    lines: Any = _Lines(input_ended)
    output: Any = _Output(outbox)
    method, params = _opening(await lines.peek())
    if method:
        hello = hello_of(method, params)
        await gateway.common.upstream.speak_for(hello, handshake=method == "initialize")

    async def run() -> None:
        async with stdio_server(stdin=lines, stdout=output) as (read, write):
            if gateway.is_modern or method not in (None, "server/discover"):
                await gateway.run(read, write, gateway.create_initialization_options())
            else:
                # `run` would hold a client that has probed to the 2026 protocol.
                await serve_loop(gateway, read, write, lifespan_state={})

    async with gateway.started():
        serving = asyncio.create_task(run())
        try:
            await asyncio.shield(serving)
        finally:
            await gateway.drain()
            outbox.close()
            serving.cancel()
            await asyncio.wait([serving])
