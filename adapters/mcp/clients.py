"""The gateway's clients, and which of them gets what the upstream sends of its own accord."""

from __future__ import annotations

import asyncio
import contextlib
import secrets
import typing
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from mcp import MCPError, ServerSession, types
from mcp.server import ServerRequestContext
from mcp.shared.message import ServerMessageMetadata
from mcp.shared.subscriptions import ResourceUpdated, ServerEvent, event_from_wire
from mcp.types.version import MODERN_PROTOCOL_VERSIONS
from pydantic import BaseModel, ConfigDict

from onceward.adapters.mcp.link import Json, dumped, notification

MAX_BACKLOG_NOTIFICATIONS = 1000
"""For each client that reads too slowly. Past it, the oldest are dropped."""
HANDSHAKE_SECONDS = 10.0

LOG_LEVELS: tuple[str, ...] = typing.get_args(types.LoggingLevel)
TASKS_EXTENSION = "io.modelcontextprotocol/tasks"

Context = ServerRequestContext[Any, Any]

_NEEDS = {
    "sampling/createMessage": "sampling",
    "elicitation/create": "elicitation",
    "roots/list": "roots",
}
_ENVELOPE = (
    types.PROTOCOL_VERSION_META_KEY,
    types.CLIENT_INFO_META_KEY,
    types.CLIENT_CAPABILITIES_META_KEY,
    types.LOG_LEVEL_META_KEY,
)

# An HTTP upstream answers on the stream of the request, and the SDK keeps the sender's context.
_sender: ContextVar[Caller | None] = ContextVar("onceward_mcp_sender", default=None)


class _Answer(BaseModel):
    model_config = ConfigDict(extra="allow")


def without_tasks(capabilities: Json) -> Json:
    """A task's handle is no outcome, so neither side is told that the other has tasks."""
    kept = {name: value for name, value in capabilities.items() if name != "tasks"}
    if isinstance(extensions := kept.get("extensions"), dict):
        kept["extensions"] = {k: v for k, v in extensions.items() if k != TASKS_EXTENSION}
    return kept


class Channel:
    """A way to one client. Notifications leave in order, and never hold up the upstream."""

    def __init__(self, session: ServerSession, request_id: types.RequestId | None) -> None:
        self.session = session
        self.level: str | None = None
        """The least severe log message that is wanted, or None for none."""
        self._request_id = request_id
        self._backlog: deque[Any] = deque(maxlen=MAX_BACKLOG_NOTIFICATIONS)
        self._sending: asyncio.Task[None] | None = None

    def post(self, method: str, params: Json) -> None:
        if method == "notifications/message" and (
            self.level is None or LOG_LEVELS.index(params["level"]) < LOG_LEVELS.index(self.level)
        ):
            return
        self._backlog.append(notification(method, params))
        if self._sending is None or self._sending.done():
            self._sending = asyncio.create_task(self._send())

    async def flush(self) -> None:
        if self._sending:
            await asyncio.wait([self._sending])

    async def ask(self, method: str, params: Json) -> Json:
        if _NEEDS.get(method) not in dumped(self.session.client_capabilities):
            raise MCPError(types.INVALID_REQUEST, f"the client does not support {method}")
        request: Any = types.Request[Json | None, str](method=method, params=params or None)
        related = self._request_id if self.session.can_send_request else None
        metadata = ServerMessageMetadata(related_request_id=related)
        return dumped(await self.session.send_request(request, _Answer, metadata=metadata))

    async def _send(self) -> None:
        while self._backlog:
            await self.session.send_notification(self._backlog.popleft(), self._request_id)


class Peer(Channel):
    """The connection of a client that shook hands. On the 2026 protocol there are only requests."""

    def __init__(self, session: ServerSession) -> None:
        super().__init__(session, None)
        self.level = LOG_LEVELS[0]
        self.uris: set[str] = set()


class Caller(Channel):
    """A client's request."""

    def __init__(self, context: Context, peer: Peer | None) -> None:
        super().__init__(context.session, context.request_id)
        self.context = context
        self.peer = peer
        self.meta: Json = dict((context.params or {}).get("_meta") or {})
        self.is_modern = context.protocol_version in MODERN_PROTOCOL_VERSIONS
        self.capabilities = without_tasks(dumped(context.session.client_capabilities))
        level = self.meta.get(types.LOG_LEVEL_META_KEY)
        self.level = peer.level if peer else level if level in LOG_LEVELS else None


class Clients:
    def __init__(self, *, single: bool) -> None:
        self.single = single
        """On stdio there is one client, and so no question whom a message is for."""
        self._peers: dict[str, Peer] = {}
        self._arrived = asyncio.Event()
        self._waiting: dict[str, Caller] = {}
        """The requests that the upstream is working on, by the progress token that it was given."""
        self._listeners: set[Callable[[ServerEvent], None]] = set()

    def caller(self, context: Context) -> Caller:
        modern = context.protocol_version in MODERN_PROTOCOL_VERSIONS
        return Caller(context, None if modern else self._peers.get(_connection(context)))

    @contextlib.contextmanager
    def connected(self, context: Context) -> Iterator[Peer]:
        key, peer = _connection(context), Peer(context.session)
        self._peers[key] = peer
        self._arrived.set()
        try:
            yield peer
        finally:
            self._peers.pop(key, None)

    @contextlib.contextmanager
    def forwarding(self, caller: Caller, *, modern: bool) -> Iterator[Json]:
        """Gives the `_meta` for the upstream, and meanwhile routes its messages to the caller."""
        token = secrets.token_hex(8)
        meta = {name: value for name, value in caller.meta.items() if name not in _ENVELOPE}
        if "progressToken" in meta:
            meta["progressToken"] = token
        if modern and caller.level:
            meta[types.LOG_LEVEL_META_KEY] = caller.level
        self._waiting[token] = caller
        previous = _sender.set(caller)
        try:
            yield meta
        finally:
            _sender.reset(previous)
            del self._waiting[token]

    def notified(self, method: str, params: Json) -> None:
        if method == "notifications/progress":
            caller = self._waiting.get(params["progressToken"])
            if caller and "progressToken" in caller.meta:
                caller.post(method, params | {"progressToken": caller.meta["progressToken"]})
        elif event := event_from_wire(method, params):
            for listener in list(self._listeners):
                listener(event)
            for peer in self._peers.values():
                if not isinstance(event, ResourceUpdated):
                    peer.post(method, {})
                elif any(event.uri.startswith(uri) for uri in peer.uris):
                    peer.post(method, {"uri": event.uri})
        elif channel := self._addressee():
            channel.post(method, params)

    async def asked(self, method: str, params: Json) -> Json:
        if self.single and not self._waiting:
            # Servers ask for roots as they start, which is before the client's handshake ends.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._arrived.wait(), HANDSHAKE_SECONDS)
        if (channel := self._addressee()) is None:
            raise MCPError(types.INVALID_REQUEST, "the gateway cannot tell which client to ask")
        return await channel.ask(method, params)

    def _addressee(self) -> Channel | None:
        """On stdio the upstream does not say which request a message is about, so it is a
        client's only if no other client is waiting."""
        if caller := _sender.get():
            return caller
        callers = list(self._waiting.values())
        if callers and (self.single or len({each.peer or each for each in callers}) == 1):
            return callers[-1]
        return self._peers.get("") if self.single else None

    # The SDK's `SubscriptionBus`, for clients on the 2026 protocol.

    def subscribe(self, listener: Callable[[ServerEvent], None]) -> Callable[[], None]:
        self._listeners.add(listener)
        return lambda: self._listeners.discard(listener)

    async def publish(self, event: ServerEvent) -> None:
        for listener in list(self._listeners):
            listener(event)


def _connection(context: Context) -> str:
    return context.request.headers.get("mcp-session-id", "") if context.request else ""
