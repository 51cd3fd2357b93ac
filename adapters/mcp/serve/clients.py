"""The ways to a client: its connection, its requests, and whether a reply has gone out."""

from __future__ import annotations

import asyncio
import json
import typing
from collections import deque
from collections.abc import Awaitable
from typing import Any

from mcp import MCPError, ServerSession, types
from mcp.server import ServerRequestContext
from mcp.shared.message import ServerMessageMetadata
from mcp.types.version import (
    HANDSHAKE_PROTOCOL_VERSIONS,
    LATEST_HANDSHAKE_VERSION,
    MODERN_PROTOCOL_VERSIONS,
)
from pydantic import BaseModel, ConfigDict

from onceward.adapters.mcp.listing import Json, table
from onceward.adapters.mcp.upstream.link import OWN_HELLO

MAX_BACKLOG_NOTIFICATIONS = 1000
"""For each client that reads too slowly. Past it, the oldest are dropped."""

SURELY_WAITED_SHARE = 0.8
"""Of a client's timeout. Its clock also runs while the request and the reply are on their way."""

LOG_LEVELS: tuple[str, ...] = typing.get_args(types.LoggingLevel)
TASKS_EXTENSION = "io.modelcontextprotocol/tasks"

Context = ServerRequestContext[Any, Any]

_CAPABILITY_FOR = {
    "sampling/createMessage": "sampling",
    "elicitation/create": "elicitation",
    "roots/list": "roots",
}


class _Answer(BaseModel):
    model_config = ConfigDict(extra="allow")


def without_tasks(capabilities: Json) -> Json:
    """A task's handle is no outcome, so neither side is told that the other has tasks."""
    kept = {name: value for name, value in capabilities.items() if name != "tasks"}
    if isinstance(extensions := kept.get("extensions"), dict):
        kept["extensions"] = {k: v for k, v in extensions.items() if k != TASKS_EXTENSION}
    return kept


def hello_of(method: str, params: Json) -> Json:
    """The parameters of `initialize` that describe the client whose first request this is."""
    if method != "initialize":
        meta = table(params, "_meta")
        params = {
            "capabilities": meta.get(types.CLIENT_CAPABILITIES_META_KEY),
            "clientInfo": meta.get(types.CLIENT_INFO_META_KEY),
        }
    version = params.get("protocolVersion")
    known = version in HANDSHAKE_PROTOCOL_VERSIONS
    return {
        "protocolVersion": version if known else LATEST_HANDSHAKE_VERSION,
        "capabilities": without_tasks(table(params, "capabilities")),
        "clientInfo": table(params, "clientInfo") or OWN_HELLO["clientInfo"],
    }


class Channel:
    """A way to one client. Notifications leave in order, and never hold up the upstream."""

    def __init__(self, session: ServerSession, request_id: types.RequestId | None) -> None:
        self.level: str | None = LOG_LEVELS[0]
        """The least severe log message that is wanted, or None for none."""
        self._session = session
        self._request_id = request_id
        self._backlog: deque[Any] = deque(maxlen=MAX_BACKLOG_NOTIFICATIONS)
        self._sending: asyncio.Task[None] | None = None

    def post(self, method: str, params: Json) -> None:
        if method == "notifications/message" and (
            self.level is None or params.get("level") in LOG_LEVELS[: LOG_LEVELS.index(self.level)]
        ):
            return
        message = types.Notification[Json | None, str](method=method, params=params or None)
        self._backlog.append(message)
        if self._sending is None or self._sending.done():
            self._sending = asyncio.create_task(self._send())

    async def flush(self) -> None:
        if self._sending:
            await asyncio.wait([self._sending])

    async def ask(self, method: str, params: Json) -> Json:
        """Put a request to the client. Raises MCPError."""
        needed = _CAPABILITY_FOR.get(method)
        if needed and getattr(self._session.client_capabilities, needed, None) is None:
            raise MCPError(types.METHOD_NOT_FOUND, f"the client does not support {method}")
        await self.flush()
        request: Any = types.Request[Json | None, str](method=method, params=params or None)
        related = self._request_id if self._session.can_send_request else None
        metadata = ServerMessageMetadata(related_request_id=related)
        return (await self._session.send_request(request, _Answer, metadata=metadata)).model_dump()

    async def _send(self) -> None:
        while self._backlog:
            await self._session.send_notification(self._backlog.popleft(), self._request_id)


class Outbox:
    """Tells whether replies were written to a client. The SDK drops them silently if it is gone."""

    def __init__(self) -> None:
        self._expected: dict[Any, asyncio.Future[bool]] = {}
        self._closed = False

    def expect(self, request_id: types.RequestId | None) -> asyncio.Future[bool]:
        """Becomes true once the reply to this request is written, or false if it cannot be."""
        written = self._expected.setdefault(request_id, asyncio.get_running_loop().create_future())
        if self._closed:
            self.close()
        return written

    def wrote(self, data: bytes) -> None:
        """The transport has written this: at most one message, in whatever frame."""
        if self._expected and (start := data.find(b"{")) >= 0:
            message = json.loads(data[start:])
            if "method" not in message:
                self.settle(message.get("id"), True)

    def settle(self, request_id: types.RequestId | None, was_written: bool) -> None:
        if written := self._expected.pop(request_id, None):
            written.set_result(was_written)

    def close(self) -> None:
        """The client has gone."""
        self._closed = True
        while self._expected:
            self._expected.popitem()[1].set_result(False)


class Caller(Channel):
    """A client's request."""

    def __init__(self, context: Context, peer: Channel | None, outbox: Outbox | None) -> None:
        """`peer` is there if the client shook hands, and `outbox` unless it is in this process."""
        super().__init__(context.session, context.request_id)
        self.context = context
        self.peer = peer
        self.meta = table(context.params, "_meta")
        self.is_modern = context.protocol_version in MODERN_PROTOCOL_VERSIONS
        self.is_waiting = True
        """False once the request has been answered or cancelled."""
        self.was_answered = False
        self._arrived = asyncio.get_running_loop().time()
        self._outbox = outbox
        self._got_reply: asyncio.Future[bool] | None = None
        level = self.meta.get(types.LOG_LEVEL_META_KEY)
        self.level = peer.level if peer else level if level in LOG_LEVELS else None

    def watch_reply(self, client_timeout_s: float) -> Awaitable[bool]:
        """Gives true once the reply is written, and false once the client may not read it.

        That is when it cancels or goes, or when its timeout is near. Some clients then stop waiting
        without a word, and throw away the reply that comes later.
        """
        if self._got_reply is None:
            outbox, loop = self._outbox, asyncio.get_running_loop()
            self._got_reply = outbox.expect(self._request_id) if outbox else loop.create_future()
        return _true_by(self._got_reply, self._arrived + client_timeout_s * SURELY_WAITED_SHARE)

    def ended(self, *, was_cancelled: bool) -> None:
        """The handler is done, and unless it was cancelled the SDK now sends its reply."""
        self.is_waiting, self.was_answered = False, not was_cancelled
        if self._got_reply is None or self._got_reply.done():
            return
        if self._outbox is None:
            self._got_reply.set_result(not was_cancelled)
        elif was_cancelled:
            self._outbox.settle(self._request_id, False)


async def _true_by(answer: asyncio.Future[bool], deadline: float) -> bool:
    left_s = deadline - asyncio.get_running_loop().time()
    if left_s <= 0:
        return False
    await asyncio.wait([answer], timeout=left_s)
    return answer.done() and answer.result()


class Audience:
    """The requests that wait for one answer of the upstream: the first, and its retries."""

    def __init__(self, *callers: Caller) -> None:
        self._callers = list(callers)

    def join(self, caller: Caller) -> None:
        self._callers = [*self.waiting, caller]

    @property
    def waiting(self) -> list[Caller]:
        return [each for each in self._callers if each.is_waiting]
