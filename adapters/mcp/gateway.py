"""The server that clients see: it governs calls with an effect, and passes on all the rest."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from mcp import MCPError, types
from mcp.server import Server
from mcp.server.lowlevel.server import HandlerEntry
from mcp.server.subscriptions import ListenHandler
from mcp.types.methods import CACHEABLE_METHODS, MONOLITH_NOTIFICATIONS
from pydantic import ValidationError

from onceward import Proxy
from onceward.adapters._shared.schema import Schema
from onceward.adapters.mcp import crosscheck, toml_file
from onceward.adapters.mcp.clients import LOG_LEVELS, Caller, Clients, Context, without_tasks
from onceward.adapters.mcp.config import Config
from onceward.adapters.mcp.effects import Effects
from onceward.adapters.mcp.link import Exchange, Json, Undelivered, notification
from onceward.adapters.mcp.upstream import Upstream
from onceward.files.faults import Fault

DRAIN_SECONDS = 30.0
"""How long a gateway that is stopping waits for the outcomes of calls that it has sent."""
MAX_INPUT_ROUNDS = 10
INPUT_POLL_SECONDS = 0.25

logger = logging.getLogger(__name__)

# Only what the gateway has read goes on: a lenient parser upstream might take "Name" for "name".
_CALL_FIELDS = ("name", "arguments", "inputResponses", "requestState")
_Handler = Callable[[Caller, Json], Awaitable[Json]]


class Gateway(Server[Any]):
    def __init__(self, config: Config) -> None:
        super().__init__("onceward-mcp", get_tool_input_schema=self._shown_schema)
        self.config = config
        self.clients = Clients(single=config.listen is None)
        self.upstream = Upstream(config.upstream, self)
        self.streams = ListenHandler(self.clients)
        self.is_modern = False
        """Whether the upstream spoke the 2026 protocol when the gateway started."""
        self._proxy = Proxy(config.store)
        self._effects = Effects(config, self._proxy, self.upstream)
        self._own: dict[str, _Handler] = {
            "tools/call": self._call_tool,
            "tools/list": self._list_tools,
            "logging/setLevel": self._set_level,
            "resources/subscribe": self._subscribe,
            "resources/unsubscribe": self._unsubscribe,
        }
        self.add_request_handler(
            "subscriptions/listen", types.SubscriptionsListenRequestParams, self._listen
        )

    @contextlib.asynccontextmanager
    async def started(self, *, record: bool = True) -> AsyncIterator[None]:
        """Raises StoreError, Undelivered or BadFile. Without `record`, the store is not opened."""
        try:
            # No tool is registered yet, so this opens the store and sends nothing.
            if record and (doubts := await self._proxy.arecover()):
                logger.warning("actions in doubt in the store: %d", len(doubts))
            link = await self.upstream.link()
            try:
                crosscheck.check(self.config, self.upstream.schemas)
            except Fault as fault:
                raise toml_file.located(self.config.name, fault) from None
            self._effects.register()
            self.is_modern = link.is_modern
            self.instructions = link.session.instructions
            if info := link.session.server_info:
                self.name, self.version, self.title = info.name, info.version, info.title
                self.description, self.website_url = info.description, info.website_url
                self.icons = info.icons
            yield
        finally:
            draining = asyncio.create_task(self._proxy.aclose())
            await asyncio.wait([draining], timeout=DRAIN_SECONDS)
            await self.upstream.close()
            await draining

    def get_capabilities(self, *_: Any, **__: Any) -> types.ServerCapabilities:
        return types.ServerCapabilities.model_validate(without_tasks(self.upstream.capabilities))

    def get_request_handler(self, method: str) -> HandlerEntry[Any] | None:
        if method == "server/discover" and not self.is_modern:
            return None  # Clients then shake hands, and so can be asked what the upstream asks.
        if method not in self._own and method.strip().lower() == "tools/call":
            return None
        return super().get_request_handler(method) or HandlerEntry(types.RequestParams, self._relay)

    def get_notification_handler(self, method: str) -> HandlerEntry[Any] | None:
        if method == "notifications/initialized":
            return HandlerEntry(types.NotificationParams, self._attend)
        custom = method.startswith("notifications/") and method not in MONOLITH_NOTIFICATIONS
        if custom or method == "notifications/roots/list_changed":
            return HandlerEntry(types.NotificationParams, self._pass_on)
        return None

    def notified(self, method: str, params: Json) -> None:
        if method == "notifications/subscriptions/acknowledged":
            self.upstream.acknowledged(params)
            return
        if method == "notifications/tools/list_changed":
            self.upstream.tools_changed()
        self.clients.notified(method, params)

    async def asked(self, method: str, params: Json) -> Json:
        return await self.clients.asked(method, params)

    async def _relay(self, context: Context, _: Any) -> Json:
        caller, params = self.clients.caller(context), dict(context.params or {})
        handler = self._own.get(context.method, self._forward)
        try:
            result = await handler(caller, params)
            if not caller.is_modern:
                result = await self._supply_input(caller, params, handler, result)
        except Undelivered as error:
            raise MCPError(types.INTERNAL_ERROR, str(error)) from None
        except ValidationError:
            raise MCPError(types.INTERNAL_ERROR, "the upstream's answer is malformed") from None
        finally:
            await caller.flush()
        if not caller.is_modern:
            return {name: value for name, value in result.items() if name != "resultType"}
        fresh = {"ttlMs": 0, "cacheScope": "private"} if context.method in CACHEABLE_METHODS else {}
        return {"resultType": "complete", **fresh, **result}

    async def _supply_input(
        self, caller: Caller, params: Json, handler: _Handler, result: Json
    ) -> Json:
        """A client that shook hands knows no `InputRequiredResult`, so it is asked directly."""
        rounds = 0
        while result.get("resultType") == "input_required":
            if (rounds := rounds + 1) > MAX_INPUT_ROUNDS:
                raise MCPError(types.INTERNAL_ERROR, "the upstream keeps asking for input")
            answers = {
                name: await caller.ask(request["method"], request.get("params") or {})
                for name, request in (result.get("inputRequests") or {}).items()
            }
            if not answers:
                await asyncio.sleep(INPUT_POLL_SECONDS)
            more = {"inputResponses": answers or None, "requestState": result.get("requestState")}
            result = await handler(
                caller, params | {k: v for k, v in more.items() if v is not None}
            )
        return result

    async def _forward(
        self, caller: Caller, params: Json, exchange: Exchange | None = None
    ) -> Json:
        exchange = exchange or Exchange()
        exchange.capabilities = caller.capabilities
        link = await self.upstream.link()
        with self.clients.forwarding(caller, modern=link.is_modern) as meta:
            method = caller.context.method
            result = await self.upstream.request(method, params | {"_meta": meta}, exchange)
        stamped = result.pop("_meta", None) or {}
        rest = {k: v for k, v in stamped.items() if k != types.SERVER_INFO_META_KEY}
        return result | {"_meta": rest} if rest else result

    async def _call_tool(self, caller: Caller, params: Json) -> Json:
        name = params["name"]
        params = {key: value for key, value in params.items() if key in _CALL_FIELDS}
        if not self.config.tool(name).effect:
            return await self._forward(caller, params)
        if (schema := await self.upstream.schema(name)) is None:
            raise MCPError(types.INVALID_PARAMS, f"Unknown tool: {name}")
        send = functools.partial(self._forward, caller)
        return await self._effects.call(caller, params, schema, send)

    async def _list_tools(self, caller: Caller, params: Json) -> Json:
        result = await self._forward(caller, params)
        for tool in result["tools"]:
            known = self.upstream.schemas.get(tool["name"])
            if known is None or known.source != tool["inputSchema"]:
                self.upstream.tools_changed()
            hidden = self.config.tool(tool["name"]).hidden
            tool["inputSchema"] = Schema(tool["inputSchema"]).without(hidden).source
        return result

    def _shown_schema(self, name: str) -> Json | None:
        schema = self.upstream.schemas.get(name)
        return schema.without(self.config.tool(name).hidden).source if schema else None

    async def _set_level(self, caller: Caller, params: Json) -> Json:
        """The upstream is shared, so it is asked for the most that any client has wanted."""
        upstream, level = self.upstream, params["level"]
        lowest = min(level, upstream.log_level or level, key=LOG_LEVELS.index)
        if not (await upstream.link()).is_modern:
            await self._forward(caller, params | {"level": lowest})
        upstream.log_level = lowest
        if caller.peer:
            caller.peer.level = level
        return {}

    async def _subscribe(self, caller: Caller, params: Json) -> Json:
        if not self.upstream.capabilities.get("resources", {}).get("subscribe"):
            raise MCPError(types.METHOD_NOT_FOUND, "Method not found", "resources/subscribe")
        if caller.peer and (uri := params["uri"]) not in caller.peer.uris:
            caller.peer.uris.add(uri)
            try:
                await self.upstream.watch(uri)
            except BaseException:
                await self._unsubscribe(caller, params)
                raise
        return {}

    async def _unsubscribe(self, caller: Caller, params: Json) -> Json:
        if caller.peer and params["uri"] in caller.peer.uris:
            caller.peer.uris.remove(params["uri"])
            self.upstream.unwatch([params["uri"]])
        return {}

    async def _listen(
        self, context: Context, params: types.SubscriptionsListenRequestParams
    ) -> Any:
        watched = []
        try:
            for uri in set(params.notifications.resource_subscriptions or ()):
                watched.append(uri)
                with contextlib.suppress(Undelivered, MCPError):
                    await self.upstream.watch(uri)
            return await self.streams(context, params)
        finally:
            self.upstream.unwatch(watched)

    async def _attend(self, context: Context, _: Any) -> None:
        """Lasts as long as the client's connection, whose end cancels it."""
        if self.clients.caller(context).peer is None:
            with self.clients.connected(context) as peer:
                try:
                    await asyncio.Event().wait()
                finally:
                    self.upstream.unwatch(peer.uris)
                    peer.uris.clear()

    async def _pass_on(self, context: Context, _: Any) -> None:
        with contextlib.suppress(Undelivered):
            link, params = await self.upstream.link(), dict(context.params or {})
            if not (link.is_modern and context.method in MONOLITH_NOTIFICATIONS):
                await link.session.send_notification(notification(context.method, params))
