"""An upstream on standard input and output, on a POSIX system.

The SDK's transport hides its pipes. With our own we can tell which requests a server that has died
never read, and those are unsent where they would otherwise be in doubt.
"""

from __future__ import annotations

import array
import asyncio
import contextlib
import fcntl
import math
import os
import select
import termios
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Any, Self

import anyio
from anyio.abc import Process
from mcp import types
from mcp.os.posix.utilities import terminate_posix_process_tree
from mcp.shared.message import SessionMessage

from onceward.adapters.mcp.upstream import framing

EXIT_SECONDS = 2.0
"""How long a server has to exit when its input ends, and again after SIGTERM."""
CLOSING_SECONDS = 0.25
"""How long after its output has ended a dying server may still have its input open."""
POLL_SECONDS = 0.01
CHUNK_BYTES = 2**16

WasUnread = Callable[[], bool]
"""Whether the server has not read a request, and now never will."""


class _Input:
    """The server's standard input, as the stream to which the SDK writes."""

    def __init__(self, fd: int, on_request: Callable[[WasUnread], None]) -> None:
        self._fd = fd
        self._on_request = on_request
        self._loop = asyncio.get_running_loop()
        self._waiting = bytearray()
        self._offered = self._written = 0
        self._readable: int | None = None
        """Once it is closed: the most bytes that the server has read, or still can."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def send(self, item: SessionMessage) -> None:
        data = framing.as_text(item.message).encode()
        end = self._offered + len(data)  # A server may act on a last line that has no newline.
        self._offered = end + 1
        if isinstance(item.message, types.JSONRPCRequest):
            self._on_request(lambda: self._readable is not None and self._readable < end)
        if self._readable is None:
            self._waiting += data + b"\n"
            self._write()
        if self._readable is not None:
            raise anyio.BrokenResourceError

    def has_reader(self) -> bool:
        """Whether some process may yet read what we write."""
        if self._readable is not None:
            return False
        poll = select.poll()
        poll.register(self._fd, select.POLLOUT)
        return not any(events & (select.POLLERR | select.POLLHUP) for _, events in poll.poll(0))

    def close(self) -> None:
        if self._readable is not None:
            return
        left_in_pipe = array.array("i", [0])
        if not self.has_reader():
            with contextlib.suppress(OSError):  # Only Linux is sure to tell the writer.
                fcntl.ioctl(self._fd, termios.FIONREAD, left_in_pipe)
        self._readable = self._written - left_in_pipe[0]
        self._loop.remove_writer(self._fd)
        os.close(self._fd)

    def _write(self) -> None:
        try:
            with contextlib.suppress(BlockingIOError):
                count = os.write(self._fd, self._waiting)
                self._written += count
                del self._waiting[:count]
        except OSError:
            self.close()
            return
        if self._waiting:
            self._loop.add_writer(self._fd, self._write)
        else:
            self._loop.remove_writer(self._fd)


class _Output:
    """The server's standard output. It is read to the last, so that the server never blocks."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._loop = asyncio.get_running_loop()
        self._lines = framing.Lines(return_ends_line=False)
        self._sink, self.messages = anyio.create_memory_object_stream[SessionMessage](math.inf)
        self.has_ended = asyncio.Event()
        self._loop.add_reader(fd, self.read)

    def read(self) -> bool:
        """Take one chunk. False if there is none now."""
        try:
            chunk = os.read(self._fd, CHUNK_BYTES)
        except BlockingIOError:
            return False
        if not chunk:
            self._loop.remove_reader(self._fd)
            self.has_ended.set()
        with contextlib.suppress(anyio.BrokenResourceError, anyio.ClosedResourceError):
            for line in self._lines.feed(chunk):
                for message in framing.messages_on_line(line):
                    self._sink.send_nowait(SessionMessage(message))
        return bool(chunk)

    def end_messages(self) -> None:
        self._sink.close()

    def close(self) -> None:
        self._loop.remove_reader(self._fd)
        os.close(self._fd)
        self._sink.close()
        self.messages.close()


@contextlib.asynccontextmanager
async def started(
    command: Sequence[str],
    env: Mapping[str, str],
    cwd: str | None,
    on_request: Callable[[WasUnread], None],
) -> AsyncIterator[tuple[Any, Any]]:
    """Run the server, and give the streams for reading and for writing. Raises OSError.

    on_request: is called for each request that is written, in the context of its sender.
    """
    (their_input, our_input), (our_output, their_output) = os.pipe(), os.pipe()
    os.set_blocking(our_input, False)
    os.set_blocking(our_output, False)
    input, output = _Input(our_input, on_request), _Output(our_output)
    with contextlib.closing(input), contextlib.closing(output):
        try:
            # In a session of its own, it does not get the Ctrl-C that is meant for the gateway.
            process = await anyio.open_process(
                command,
                stdin=their_input,
                stdout=their_output,
                stderr=None,
                env=env,
                cwd=cwd,
                start_new_session=True,
            )
        finally:
            os.close(their_input)
            os.close(their_output)
        watching = asyncio.create_task(_watch(process, input, output))
        try:
            yield output.messages, input
        finally:
            watching.cancel()
            input.close()
            await _stop(process)


async def _watch(process: Process, input: _Input, output: _Output) -> None:
    """End the messages once no more can come.

    Neither sign is enough alone. A child of a dead server may hold its output open, and a launcher
    may exit and leave the real server running.
    """
    while process.returncode is None or input.has_reader():
        with anyio.move_on_after(CLOSING_SECONDS):
            await output.has_ended.wait()
            break
    with anyio.move_on_after(CLOSING_SECONDS):
        while output.read() or input.has_reader():
            await asyncio.sleep(POLL_SECONDS)
    input.close()
    output.end_messages()


async def _stop(process: Process) -> None:
    try:
        with anyio.CancelScope(shield=True):
            with anyio.move_on_after(EXIT_SECONDS):
                await process.wait()
                return
            await terminate_posix_process_tree(process, EXIT_SECONDS)
            with anyio.move_on_after(EXIT_SECONDS):
                await process.wait()
    finally:
        if process.returncode is None:
            with contextlib.suppress(OSError):
                process.kill()
