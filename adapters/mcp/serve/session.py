"""A client's own session with the upstream: what is passed on, and to whom messages go back."""

from __future__ import annotations

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from mcp import MCPError, types
from mcp.server.subscriptions import ListenHandler
from mcp.shared.subscriptions import ResourceUpdated, ServerEvent, event_from_wire

from onceward.adapters.mcp.config.settings import UpstreamSettings
from onceward.adapters.mcp.listing import Json, table
from onceward.adapters.mcp.serve.clients import Audience, Caller, Channel, Context, without_tasks
from onceward.adapters.mcp.upstream.link import Extras, Undelivered
from onceward.adapters.mcp.upstream.session import Upstream

_ENVELOPE = (
    types.PROTOCOL_VERSION_META_KEY,
    types.CLIENT_INFO_META_KEY,
    types.CLIENT_CAPABILITIES_META_KEY,
    types.LOG_LEVEL_META_KEY,
)

# An HTTP upstream answers on the stream of the request, and the SDK keeps the sender's context.
_sent_for: ContextVar[Audience | None] = ContextVar("onceward_mcp_sent_for", default=None)


class Session:
    """Each client that shakes hands has one, and so has the client on stdio.

    The 2026 protocol has no sessions. Its clients over HTTP use one together, which is `shared`:
    each request says what its client can do, and the upstream cannot ask anybody a question.
    """

    def __init__(self, settings: UpstreamSettings, *, shared: bool) -> None:
        self.upstream = Upstream(settings, self)
        self.peer: Channel | None = None
        """The client's connection, once it has finished its handshake."""
        self.was_asked = asyncio.Event()
        """Set by the upstream's first question."""
        self.calls: set[asyncio.Task[Any]] = set()
        """The recorded calls that are running. They go on when their client has left."""
        self.streams = ListenHandler(self)
        self._shared = shared
        self._timeout_s = settings.timeout
        self._peer_listens = False
        self._left: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._changed = asyncio.Event()
        self._uris: set[str] = set()
        self._forwarded: dict[str, Audience] = {}
        """The requests that the upstream is working on, by the progress token that it was given."""
        self._listeners: set[Callable[[ServerEvent], None]] = set()

    def greeted(self, context: Context) -> None:
        """The client has finished its handshake."""
        self.peer = self.peer or Channel(context.session, None)
        if context.request is None:
            self.peer_listens(True)
        self._changed.set()

    def peer_listens(self, listens: bool) -> None:
        """Over HTTP a client hears nothing outside its requests unless it has a stream open."""
        self._peer_listens = listens
        self._changed.set()

    def client_left(self) -> None:
        """No question will be answered any more."""
        if not self._left.done():
            self._left.set_result(None)

    async def close(self) -> None:
        """End the session, but not before the upstream has answered the recorded calls."""
        self.client_left()
        try:
            while self.calls:
                await asyncio.wait(self.calls)
        finally:
            await self.upstream.close()

    async def forward(
        self,
        caller: Caller,
        params: Json,
        extras: Extras | None = None,
        audience: Audience | None = None,
    ) -> Json:
        """Send the caller's request upstream with these parameters. Raises as `Link.request`.

        audience: who hears of its progress. By default, the caller.
        """
        link = await self.upstream.link()
        token = secrets.token_hex(8)
        meta = {name: value for name, value in caller.meta.items() if name not in _ENVELOPE}
        if "progressToken" in meta:
            meta["progressToken"] = token
        if link.is_modern and caller.level:
            meta[types.LOG_LEVEL_META_KEY] = caller.level
        if link.is_modern and caller.is_modern:
            declared = table(caller.meta, types.CLIENT_CAPABILITIES_META_KEY)
            meta[types.CLIENT_CAPABILITIES_META_KEY] = without_tasks(declared)
            if info := caller.meta.get(types.CLIENT_INFO_META_KEY):
                meta[types.CLIENT_INFO_META_KEY] = info
        self._forwarded[token] = audience = audience or Audience(caller)
        self._changed.set()
        previous = _sent_for.set(audience)
        try:
            method = caller.context.method
            result = await self.upstream.request(method, params | {"_meta": meta}, extras)
        finally:
            _sent_for.reset(previous)
            del self._forwarded[token]
        rest = {k: v for k, v in table(result, "_meta").items() if k != types.SERVER_INFO_META_KEY}
        result.pop("_meta", None)
        return result | {"_meta": rest} if rest else result

    async def pass_on(self, method: str, params: Json) -> None:
        """Send a client's notification upstream."""
        with contextlib.suppress(Undelivered):
            link = await self.upstream.link()
            if not (link.is_modern and method == "notifications/roots/list_changed"):
                await link.notify(method, params)

    async def set_level(self, caller: Caller, params: Json) -> Json:
        if not (await self.upstream.link()).is_modern:
            await self.forward(caller, params)
        elif self.peer:
            self.peer.level = params["level"]
        self.upstream.log_level = params["level"]
        return {}

    async def subscribe_resource(self, caller: Caller, params: Json) -> Json:
        offered = table(self.upstream.capabilities, "resources").get("subscribe")
        if self.upstream.is_modern and not offered:
            raise MCPError(types.METHOD_NOT_FOUND, "Method not found", "resources/subscribe")
        if (uri := params["uri"]) not in self._uris:
            self._uris.add(uri)
            try:
                await self.upstream.watch(uri)
            except BaseException:
                await self.unsubscribe_resource(caller, params)
                raise
        return {}

    async def unsubscribe_resource(self, caller: Caller, params: Json) -> Json:
        if params["uri"] in self._uris:
            self._uris.remove(params["uri"])
            self.upstream.unwatch([params["uri"]])
        return {}

    async def listen(self, context: Context, params: types.SubscriptionsListenRequestParams) -> Any:
        """Serve a stream of changes to a client on the 2026 protocol."""
        watched = []
        try:
            with contextlib.suppress(Undelivered):
                await self.upstream.link()
            for uri in set(params.notifications.resource_subscriptions or ()):
                watched.append(uri)
                with contextlib.suppress(Undelivered, MCPError):
                    await self.upstream.watch(uri)
            return await self.streams(context, params)
        finally:
            self.upstream.unwatch(watched)

    # What the upstream sends of its own accord.

    def notified(self, method: str, params: Json) -> None:
        if method == "notifications/subscriptions/acknowledged":
            self.upstream.acknowledged(params)
        elif method == "notifications/progress":
            audience = self._forwarded.get(str(params.get("progressToken")))
            for caller in audience.waiting if audience else ():
                if "progressToken" in caller.meta:
                    caller.post(method, params | {"progressToken": caller.meta["progressToken"]})
        elif event := event_from_wire(method, params):
            self._announce(event, method, params)
        elif channel := self._addressee():
            channel.post(method, params)

    async def asked(self, method: str, params: Json) -> Json:
        if self._shared:
            raise MCPError(types.METHOD_NOT_FOUND, f"the client does not support {method}")
        self.was_asked.set()
        asking = asyncio.create_task(self._ask(method, params))
        try:
            either: list[asyncio.Future[Any]] = [asking, self._left]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not asking.done():
                raise MCPError(types.INTERNAL_ERROR, "the client has left")
            return asking.result()
        finally:
            asking.cancel()

    async def _ask(self, method: str, params: Json) -> Json:
        # Servers ask for roots as they start, which is before the client can hear of it.
        try:
            async with asyncio.timeout(self._timeout_s):
                while not (channel := self._addressee()):
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            raise MCPError(types.INTERNAL_ERROR, "the client is not listening") from None
        return await channel.ask(method, params)

    def _announce(self, event: ServerEvent, method: str, params: Json) -> None:
        if method == "notifications/tools/list_changed":
            self.upstream.tools_changed()
        for listener in list(self._listeners):
            listener(event)
        if self.upstream.is_modern:  # Its `_meta` names a stream of ours.
            params = {"uri": event.uri} if isinstance(event, ResourceUpdated) else {}
        if self.peer and (channel := self.peer if self._peer_listens else self._addressee()):
            channel.post(method, params)

    def _addressee(self) -> Channel | None:
        """Where a question or a log message goes, which is never to another session's client."""
        known = _sent_for.get()
        audiences = [known] if known else list(self._forwarded.values())
        if self._shared and len(audiences) > 1:
            return None  # An upstream on stdio does not say which request a message is about.
        callers = [each for one in audiences for each in one.waiting if each.peer is self.peer]
        if callers:
            return callers[-1]
        return self.peer if self._peer_listens else None

    # The SDK's `SubscriptionBus`, which `streams` reads.

    def subscribe(self, listener: Callable[[ServerEvent], None]) -> Callable[[], None]:
        self._listeners.add(listener)
        return lambda: self._listeners.discard(listener)

    async def publish(self, event: ServerEvent) -> None:
        for listener in list(self._listeners):
            listener(event)
