"""One session with the upstream across its restarts: the connection, the tools, what is watched."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import dataclasses
import http
import logging
from collections import Counter
from collections.abc import Coroutine, Iterable
from typing import Any

from mcp import ConnectionClosedError, MCPError, types

from onceward.adapters.mcp.config.settings import UpstreamSettings
from onceward.adapters.mcp.listing import Json, Listed, table, tools_in
from onceward.adapters.mcp.upstream.link import (
    OWN_HELLO,
    Extras,
    Link,
    Listener,
    NoAnswer,
    TurnedAway,
    Undelivered,
    mirrored_headers,
)

CLOSE_SECONDS = 10.0
RECONNECT_SECONDS = 10.0
"""How long a call waits for an upstream that is down, before it looks for a replay."""
RELISTEN_SECONDS = 1.0
MAX_TOOL_PAGES = 1000

LISTS = ("tools", "prompts", "resources")

logger = logging.getLogger(__name__)


class Upstream:
    """Connects when it is needed, so an upstream that has died is started by the next request."""

    def __init__(self, settings: UpstreamSettings, listener: Listener) -> None:
        self._settings = settings
        self._start_s = settings.start_timeout
        """For connecting, and for each request that the gateway makes of its own accord."""
        self._listener = listener
        self._link: Link | None = None
        self._connecting: asyncio.Task[Link] | None = None
        self._links: set[Link] = set()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._watchers: Counter[str] = Counter()
        self._streams: dict[str | None, asyncio.Task[None]] = {}
        """On the 2026 protocol: the stream for each resource, and under None that for the lists."""
        self._acknowledged: dict[str | None, asyncio.Event] = {}
        self._listed_to_clients: dict[str, Listed] = {}
        """Our list may lack these. On the 2026 protocol a list can depend on who asks, and some
        servers do not declare that they have tools."""
        self._listing = asyncio.Lock()
        self._stale = True
        self._closed = False
        self._prefers_handshake = settings.protocol == "legacy"
        self._hello = OWN_HELLO
        self.log_level: str | None = None
        self.tools: dict[str, Listed] = {}
        self.introduction: Json = {}
        """See `Link.introduction`. Like `tools`, it outlasts the connection that gave it."""

    @property
    def capabilities(self) -> Json:
        return table(self.introduction, "capabilities")

    @property
    def is_modern(self) -> bool:
        return bool(self._link and self._link.is_modern)

    async def speak_for(self, hello: Json, *, handshake: bool) -> None:
        """Meet the upstream as a client would that has these parameters for `initialize`.

        handshake: the client shakes hands. The upstream is then met in the same way if it can be,
            since only a handshake lets it ask questions in the middle of a call.
        """
        prefers = self._settings.protocol == "legacy" or (
            handshake and self._settings.protocol == "auto"
        )
        if hello != self._hello or (prefers and not self._prefers_handshake and self.is_modern):
            await self.disconnect()
        self._hello, self._prefers_handshake = hello, prefers

    async def link(self) -> Link:
        """Raises Undelivered."""
        if self._link and self._link.usable:
            return self._link
        if self._closed:
            raise Undelivered("the session is ending")
        if self._connecting is None or self._connecting.done():
            self._connecting = self._spawn(self._connect())
        connecting = self._connecting
        await asyncio.wait([connecting])
        if connecting.cancelled():
            raise Undelivered("the session is ending")
        return connecting.result()

    async def reconnect(self) -> None:
        """Try to have a connection, for a short while."""
        with contextlib.suppress(Undelivered, TimeoutError):
            async with asyncio.timeout(RECONNECT_SECONDS):
                await self.link()

    async def request(self, method: str, params: Json, extras: Extras | None = None) -> Json:
        """Raises as `Link.request` does. What a restart turned away is sent once more."""
        extras, may_resend = extras or Extras(), True
        while True:
            link, sent_with = await self.link(), extras
            if method == "tools/call" and (extras.tool or (link.is_modern and self._settings.url)):
                now = await self.tool(params["name"])
                if extras.tool and not (now and now.schema.source == extras.tool.schema.source):
                    raise Undelivered("the upstream has just changed or removed the tool")
                sent_with = dataclasses.replace(extras, tool=now)
            try:
                return await link.request(method, params, self._settings.timeout, sent_with)
            except (Undelivered, NoAnswer) as error:
                self._stale = True
                if not (may_resend and isinstance(error, Undelivered) and not link.usable):
                    raise
            except MCPError as error:
                if link.is_modern and await self._had_old_headers(error, params, sent_with.tool):
                    raise TurnedAway(http.HTTPStatus.BAD_REQUEST, error, None) from error
                raise
            may_resend = False

    async def _had_old_headers(self, error: MCPError, params: Json, tool: Listed | None) -> bool:
        """Whether the call was turned away because its tool now wants other headers.

        The error alone does not show it, since a tool may pass it on from another server.
        """
        if not (tool and self._settings.url and error.code == types.HEADER_MISMATCH):
            return False
        self._stale = True
        now = await self.tool(tool.name) or tool
        return not mirrored_headers(now, params).items() <= mirrored_headers(tool, params).items()

    async def tool(self, name: str) -> Listed | None:
        """As last listed, so that replays go on while the upstream is down."""
        async with self._listing:
            is_down = self._link and not self._link.usable
            if name not in self.tools or (self._stale and not is_down):
                with contextlib.suppress(Undelivered, MCPError):
                    await self.list_tools()
        return self.tools.get(name) or self._listed_to_clients.get(name)

    async def list_tools(self) -> None:
        """Read every page into `tools`. Raises as `Link.request` does."""
        link = await self.link()
        self._stale = False
        tools: dict[str, Listed] = {}
        params: Json = {}
        cursors: set[str] = set()
        try:
            for _ in range(MAX_TOOL_PAGES if "tools" in self.capabilities else 0):
                page = await link.request("tools/list", params, self._start_s)
                tools |= {tool.name: tool for tool in tools_in(page)}
                # An empty cursor is a cursor like any other. One that comes again is the end.
                if not isinstance(cursor := page.get("nextCursor"), str) or cursor in cursors:
                    break
                cursors.add(cursor)
                params = {"cursor": cursor}
        except BaseException as error:
            # Some servers end their list with an empty cursor, and reject it when it comes back.
            if params != {"cursor": ""} or type(error) not in (MCPError, TurnedAway):
                self._stale = True
                raise
        self.tools = tools

    def tools_changed(self) -> None:
        self._stale = True
        self._listed_to_clients.clear()

    def client_was_shown(self, tool: Listed) -> None:
        known = self.tools.get(tool.name)
        self._stale |= known is None or known.entry != tool.entry
        if self.is_modern or "tools" not in self.capabilities:
            self._listed_to_clients[tool.name] = tool

    def acknowledged(self, params: Json) -> None:
        """The upstream has opened a stream of changes."""
        for uri in table(params, "notifications").get("resourceSubscriptions") or [None]:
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
            elif (link := self._link) and link.usable and not link.is_modern:
                self._spawn(link.request("resources/unsubscribe", {"uri": uri}, self._start_s))

    async def disconnect(self) -> None:
        """End the connection, and with it a process on stdio. The next request makes another."""
        self._link = None
        for task in self._tasks:
            task.cancel()
        for link in self._links:
            link.close()
        if pending := [*self._tasks, *(link.task for link in self._links)]:
            await asyncio.wait(pending, timeout=CLOSE_SECONDS)

    async def close(self) -> None:
        self._closed = True
        await self.disconnect()

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        def done(task: asyncio.Task[Any]) -> None:
            self._tasks.discard(task)
            if not task.cancelled():
                task.exception()  # Whoever needs it awaits the task.

        task = asyncio.create_task(work, context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(done)
        return task

    async def _open(self, *, handshake: bool) -> Link:
        link = Link(self._settings, self._listener, self._hello, handshake=handshake)
        self._links.add(link)
        link.task.add_done_callback(lambda _: self._links.discard(link))
        try:
            await link.opened()
            self.introduction = link.introduction
            await self._resume(link)
        except BaseException:
            link.close()
            raise
        return link

    async def _connect(self) -> Link:
        try:
            async with asyncio.timeout(self._start_s):
                try:
                    link = await self._open(handshake=self._prefers_handshake)
                except (MCPError, TurnedAway):
                    # A new server may refuse the handshake, and an old one may die of the probe.
                    link = await self._open(handshake=not self._prefers_handshake)
                    self._prefers_handshake = not link.is_modern
        except Exception as error:
            status = f" (HTTP {error.status})" if isinstance(error, TurnedAway) else ""
            failure = Undelivered(f"the upstream cannot be reached{status}")
            failure.__cause__ = error
            if self.introduction:
                logger.warning("%s", explained(failure))
            raise failure from error
        restarted, self._link = self._link is not None, link
        self.tools_changed()
        for name in self._changing_lists() if restarted else ():
            self._listener.notified(f"notifications/{name}/list_changed", {})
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
                await link.request("logging/setLevel", {"level": self.log_level}, self._start_s)
        for uri in list(self._watchers):
            with contextlib.suppress(MCPError):
                await self._subscribe(link, uri)

    def _changing_lists(self) -> list[str]:
        return [name for name in LISTS if table(self.capabilities, name).get("listChanged")]

    async def _subscribe(self, link: Link, uri: str | None) -> None:
        if not link.is_modern:
            await link.request("resources/subscribe", {"uri": uri}, self._start_s)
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
                try:
                    await link.request("subscriptions/listen", params, None)
                except TurnedAway as refusal:
                    if refusal.error:
                        return
                except (Undelivered, NoAnswer):
                    pass
                self._stale = True
                settled.set()
                await asyncio.sleep(RELISTEN_SECONDS)
        finally:
            settled.set()


def explained(error: BaseException) -> str:
    """An error with its cause, for the operator. It never quotes the URL, which may be secret."""
    cause = error
    while cause.__cause__ is not None and isinstance(cause, Undelivered | MCPError):
        if isinstance(cause, TurnedAway | NoAnswer) and cause.__cause__.__cause__ is None:
            break
        cause = cause.__cause__
    said = str(cause) or type(cause).__name__
    if isinstance(cause, TimeoutError):
        said = "it did not answer within upstream.start_timeout"
    elif isinstance(cause, NoAnswer) and isinstance(cause.__cause__, ConnectionClosedError):
        said = "it ended before it had answered"
    elif isinstance(cause, TurnedAway) and cause.status in (401, 403):
        said += "; check the token in its headers"
    return said if cause is error else f"{error}: {said}"
