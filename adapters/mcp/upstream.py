"""The upstream across its restarts: its connection, its tools and what is watched on it."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import logging
from collections import Counter
from collections.abc import Coroutine, Iterable
from typing import Any

from mcp import ConnectionClosedError, MCPError, types

from onceward.adapters._shared.schema import Schema
from onceward.adapters.mcp.config import UpstreamSettings
from onceward.adapters.mcp.link import Exchange, Json, Link, Listener, Undelivered, dumped

START_SECONDS = 60.0
CLOSE_SECONDS = 10.0
RELISTEN_SECONDS = 1.0
MAX_TOOL_PAGES = 1000

LISTS = ("tools", "prompts", "resources")

logger = logging.getLogger(__name__)


class Upstream:
    """Connects when it is needed, so an upstream that has died is started by the next request."""

    def __init__(self, settings: UpstreamSettings, listener: Listener) -> None:
        self._settings = settings
        self._listener = listener
        self._link: Link | None = None
        self._connecting: asyncio.Task[Link] | None = None
        self._links: set[Link] = set()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._watchers: Counter[str] = Counter()
        self._streams: dict[str | None, asyncio.Task[None]] = {}
        """On the 2026 protocol: the stream for each resource, and under None that for the lists."""
        self._acknowledged: dict[str | None, asyncio.Event] = {}
        self._listing = asyncio.Lock()
        self._stale = False
        self._closed = False
        self.prefers_handshake = settings.protocol == "legacy"
        self.hello: Json = {}
        """What a handshake says in place of the gateway's own parameters."""
        self.log_level: str | None = None
        self.schemas: dict[str, Schema] = {}
        self.capabilities: Json = {}

    async def link(self) -> Link:
        """Raises Undelivered."""
        if self._link and self._link.usable:
            return self._link
        if self._closed:
            raise Undelivered("the gateway is shutting down")
        if self._connecting is None or self._connecting.done():
            self._connecting = self._spawn(self._connect())
        return await asyncio.shield(self._connecting)

    async def request(self, method: str, params: Json, exchange: Exchange | None = None) -> Json:
        """Raises Undelivered, MCPError, or ValidationError for a malformed reply."""
        exchange, again = exchange or Exchange(), True
        while True:
            link = await self.link()
            if exchange.schema:
                now = await self.schema(params["name"])
                if now is None or now.source != exchange.schema.source:
                    raise Undelivered("the upstream has just changed or removed the tool")
            try:
                return await link.request(method, params, exchange, self._settings.timeout)
            except (Undelivered, ConnectionClosedError) as error:
                self._stale = True
                if not (again and isinstance(error, Undelivered) and not link.usable):
                    raise
            exchange.statuses, again = [], False

    async def schema(self, tool: str) -> Schema | None:
        """As last listed, so that replays go on while the upstream is down."""
        if self._stale or tool not in self.schemas:
            async with self._listing:
                link = self._link
                if link and (tool not in self.schemas or (self._stale and link.usable)):
                    try:
                        await self._list_tools(await self.link())
                    except (Undelivered, MCPError, ValueError):
                        self._stale = True
        return self.schemas.get(tool)

    def tools_changed(self) -> None:
        self._stale = True

    def acknowledged(self, params: Json) -> None:
        """The upstream has opened a stream of changes."""
        for uri in params.get("notifications", {}).get("resourceSubscriptions") or [None]:
            if event := self._acknowledged.get(uri):
                event.set()

    async def watch(self, uri: str) -> None:
        """Have the upstream report changes to a resource. Pair it with `unwatch`, even on error."""
        self._watchers[uri] += 1
        await self._subscribe(await self.link(), uri)

    def unwatch(self, uris: Iterable[str]) -> None:
        for uri in uris:
            self._watchers[uri] -= 1
            if self._watchers[uri] > 0:
                continue
            del self._watchers[uri]
            self._acknowledged.pop(uri, None)
            if stream := self._streams.pop(uri, None):
                stream.cancel()
            elif self._link and self._link.usable and not self._link.is_modern:
                self._spawn(self._ask(self._link, "resources/unsubscribe", {"uri": uri}))

    async def close(self) -> None:
        self._closed = True
        for task in self._tasks:
            task.cancel()
        for link in self._links:
            link.close()
        if pending := [*self._tasks, *(link.task for link in self._links)]:
            await asyncio.wait(pending, timeout=CLOSE_SECONDS)

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        def done(task: asyncio.Task[Any]) -> None:
            self._tasks.discard(task)
            if not task.cancelled():
                task.exception()  # Whoever needs it awaits the task.

        task = asyncio.create_task(work, context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(done)
        return task

    async def _ask(self, link: Link, method: str, params: Json) -> Json:
        return await link.request(method, params, Exchange(), START_SECONDS)

    async def _open(self, mode: str) -> Link:
        link = Link(self._settings, self._listener, mode, self.hello)
        self._links.add(link)
        link.task.add_done_callback(lambda _: self._links.discard(link))
        try:
            await link.opened()
            self.capabilities = dumped(link.session.server_capabilities)
            await self._resume(link)
        except BaseException:
            link.close()
            raise
        return link

    async def _connect(self) -> Link:
        try:
            async with asyncio.timeout(START_SECONDS):
                try:
                    link = await self._open("legacy" if self.prefers_handshake else "auto")
                except MCPError:
                    # A new server may refuse the handshake, and an old one may die of the probe.
                    link = await self._open("auto" if self.prefers_handshake else "legacy")
                    self.prefers_handshake = not link.is_modern
        except Exception as error:
            if self._link:
                logger.warning("the upstream cannot be reached: %s", cause_of(error))
            raise Undelivered("the upstream cannot be reached") from error
        restarted, self._link = self._link is not None, link
        if restarted:
            self._announce_changes()
        return link

    async def _resume(self, link: Link) -> None:
        """Set up a new connection as the last one was."""
        for stream in self._streams.values():
            stream.cancel()
        self._streams.clear()
        with contextlib.suppress(MCPError):
            if link.is_modern and self._changing_lists():
                await self._subscribe(link, None)
            elif not link.is_modern and self.log_level:
                await self._ask(link, "logging/setLevel", {"level": self.log_level})
        for uri in list(self._watchers):
            with contextlib.suppress(MCPError):
                await self._subscribe(link, uri)
        await self._list_tools(link)

    async def _list_tools(self, link: Link) -> None:
        self._stale = False
        tools: list[types.Tool] = []
        cursor = None
        try:
            for _ in range(MAX_TOOL_PAGES if "tools" in self.capabilities else 0):
                async with asyncio.timeout(START_SECONDS):
                    params = types.PaginatedRequestParams(cursor=cursor) if cursor else None
                    page = await link.session.list_tools(params=params)
                tools += page.tools
                if not (cursor := page.next_cursor):
                    break
        except BaseException as error:
            self._stale = True
            if isinstance(error, TimeoutError):
                raise Undelivered("it did not list its tools in time") from None
            raise
        self.schemas = {tool.name: Schema(tool.input_schema, tool.output_schema) for tool in tools}

    def _changing_lists(self) -> list[str]:
        return [name for name in LISTS if self.capabilities.get(name, {}).get("listChanged")]

    def _announce_changes(self) -> None:
        for name in self._changing_lists():
            self._listener.notified(f"notifications/{name}/list_changed", {})

    async def _subscribe(self, link: Link, uri: str | None) -> None:
        if not link.is_modern:
            await self._ask(link, "resources/subscribe", {"uri": uri})
            return
        if uri not in self._streams:
            self._acknowledged[uri] = asyncio.Event()
            self._streams[uri] = self._spawn(self._listen(link, uri, self._acknowledged[uri]))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._acknowledged[uri].wait(), CLOSE_SECONDS)

    async def _listen(self, link: Link, uri: str | None, settled: asyncio.Event) -> None:
        """Keep a stream open. Its events arrive as ordinary notifications."""
        wanted: Json = {f"{name}ListChanged": True for name in self._changing_lists()}
        params = {"notifications": wanted if uri is None else {"resourceSubscriptions": [uri]}}
        try:
            while link.usable:
                with contextlib.suppress(Undelivered, ConnectionClosedError):
                    await link.request("subscriptions/listen", params, Exchange(), None)
                self._stale = True
                settled.set()
                await asyncio.sleep(RELISTEN_SECONDS)
        finally:
            settled.set()


def cause_of(error: BaseException) -> str:
    """For the operator. It never quotes the URL, which may hold a secret."""
    while error.__cause__ is not None and isinstance(error, Undelivered | MCPError):
        error = error.__cause__
    if isinstance(error, TimeoutError):
        return f"it did not answer within {START_SECONDS:.0f} seconds"
    if isinstance(error, ConnectionClosedError):
        return "it ended before it had answered"
    return str(error) or type(error).__name__
