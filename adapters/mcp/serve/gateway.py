"""The server that clients see: it records calls with an effect, and passes on all the rest."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from mcp import MCPError, types
from mcp.server import Server
from mcp.server.connection import Connection
from mcp.server.context import CallNext
from mcp.server.lowlevel.server import HandlerEntry
from mcp.types.methods import CACHEABLE_METHODS, MONOLITH_NOTIFICATIONS
from pydantic import ValidationError

from onceward import Proxy
from onceward.adapters.mcp.config import Config, crosscheck, toml_file
from onceward.adapters.mcp.listing import Json, table
from onceward.adapters.mcp.serve import tools
from onceward.adapters.mcp.serve.clients import Caller, Context, Outbox, hello_of, without_tasks
from onceward.adapters.mcp.serve.effects import Effects
from onceward.adapters.mcp.serve.session import Session
from onceward.adapters.mcp.upstream.link import TurnedAway, Undelivered
from onceward.files.faults import Fault
from onceward.files.text import BadFile

DRAIN_SECONDS = 30.0
"""How long a gateway that is stopping waits for the answers to requests that it has sent."""
LAST_RECORDS_SECONDS = 2.0
"""How long it then waits for the record to learn of those that got none."""
FIRST_LIST_SECONDS = 0.5
"""How long it waits for the first list of tools once the upstream has asked a question."""
DRAIN_POLL_SECONDS = 0.05
MAX_INPUT_ROUNDS = 10
INPUT_POLL_SECONDS = 0.25

OUTBOX = "onceward.outbox"
"""Where an HTTP request's ASGI scope has its `Outbox`."""

logger = logging.getLogger(__name__)

_SESSION = "onceward.session"
_Handler = Callable[[Caller, Json], Awaitable[Json]]


class _Relayed(Exception):
    """Carries a result past the SDK, which would drop every field that its models lack."""

    def __init__(self, result: Json) -> None:
        self.result = result


class Gateway(Server[Any]):
    def __init__(self, config: Config) -> None:
        super().__init__("onceward-mcp", get_tool_input_schema=self._shown_schema)
        self.config = config
        self.common = Session(config.upstream, shared=config.listen is not None)
        """The first session, which the file is checked against. On stdio it is the only one."""
        self.sessions: dict[str | None, Session] = {}
        """Of the clients that shook hands, by their `Mcp-Session-Id`."""
        self.outbox: Outbox | None = None
        """On stdio."""
        self.is_modern = False
        """Whether the upstream spoke the 2026 protocol when the gateway started."""
        self._proxy = Proxy(config.store)
        self._effects = Effects(config, self._proxy, self.common.upstream)
        self._open_requests = 0
        self._ending: dict[Session, asyncio.Task[None]] = {}
        self._late_check: asyncio.Task[None] | None = None
        self._drain_deadline: float | None = None
        self.middleware.append(self._around)
        self.add_request_handler(
            "subscriptions/listen", types.SubscriptionsListenRequestParams, self.common.listen
        )

    @contextlib.asynccontextmanager
    async def started(self, *, record: bool = True) -> AsyncIterator[None]:
        """Raises StoreError, Undelivered or BadFile. Without `record`, the store is not opened."""
        upstream, stopping, worker = self.common.upstream, asyncio.Event(), None
        try:
            # No tool is registered yet, so this opens the store and sends nothing.
            if record and (doubts := await self._proxy.arecover()):
                logger.warning("actions in doubt in the store: %d", len(doubts))
            self.is_modern = (await upstream.link()).is_modern
            self._introduce(upstream.introduction)
            await self._check_unless_asked()
            if self.config.listen:  # Some servers cannot run twice, so the first must make room.
                await upstream.disconnect()
            if record:
                worker = asyncio.create_task(self._effects.send_queued(stopping))
            yield
        finally:
            stopping.set()
            await self.drain()
            if worker:
                await asyncio.wait([worker], timeout=DRAIN_SECONDS)
            sessions = {self.common, *self.sessions.values(), *self._ending}
            await asyncio.gather(*(each.upstream.close() for each in sessions))
            if pending := [*self._effects.running, *self._ending.values()]:
                await asyncio.wait(pending, timeout=LAST_RECORDS_SECONDS)
            await self._proxy.aclose()

    async def drain(self, *, refuse_calls: bool = True) -> None:
        """Wait for the requests that are open, as the gateway stops."""
        self._effects.is_stopping |= refuse_calls
        clock = asyncio.get_running_loop().time
        self._drain_deadline = self._drain_deadline or clock() + DRAIN_SECONDS
        # Two looks in a row, since a request may still be on its way in, or a reply on its way out.
        was_busy = not refuse_calls
        while clock() < self._drain_deadline:
            is_busy = bool(self._effects.running or self._open_requests)
            if not (is_busy or was_busy):
                break
            was_busy = is_busy
            await asyncio.sleep(DRAIN_POLL_SECONDS)

    def get_capabilities(self, *_: Any, **__: Any) -> types.ServerCapabilities:
        offered = without_tasks(self.common.upstream.capabilities)
        return types.ServerCapabilities.model_validate(offered)

    def get_request_handler(self, method: str) -> HandlerEntry[Any] | None:
        if method == "server/discover" and not self.is_modern:
            return None  # Clients then shake hands, and so can be asked what the upstream asks.
        if method != "tools/call" and method.strip().lower() == "tools/call":
            return None
        return super().get_request_handler(method) or HandlerEntry(types.RequestParams, self._relay)

    def get_notification_handler(self, method: str) -> HandlerEntry[Any] | None:
        custom = method.startswith("notifications/") and method not in MONOLITH_NOTIFICATIONS
        if custom or method in ("notifications/initialized", "notifications/roots/list_changed"):
            return HandlerEntry(types.NotificationParams, self._notified)
        return None

    def _introduce(self, introduction: Json) -> None:
        """For clients on the 2026 protocol, the SDK says who the server is."""
        self.instructions = introduction.get("instructions")
        with contextlib.suppress(ValidationError):
            info = types.Implementation.model_validate(introduction.get("serverInfo"))
            self.name, self.version, self.title = info.name, info.version, info.title
            self.description, self.website_url = info.description, info.website_url
            self.icons = info.icons

    async def _check(self) -> None:
        upstream = self.common.upstream
        try:
            await upstream.list_tools()
            crosscheck.check(self.config, upstream.tools)
        except MCPError as error:
            if crosscheck.has_names(self.config):
                raise Undelivered("the upstream did not list its tools") from error
        except Fault as fault:
            raise toml_file.located(self.config.name, fault) from None
        self._effects.register(upstream.tools)

    async def _check_unless_asked(self) -> None:
        """A server may want the client's roots before it lists its tools, and the client cannot
        be asked before it is served. A fault that is found after that stops all effects."""

        def report(_: object) -> None:
            if not checking.cancelled() and (error := checking.exception()):
                logger.error("%s", error)

        checking = asyncio.create_task(self._check())
        asked = asyncio.create_task(self.common.was_asked.wait())
        try:
            await asyncio.wait([checking, asked], return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait([checking], timeout=FIRST_LIST_SECONDS)
        finally:
            asked.cancel()
        if checking.done():
            checking.result()
        else:
            checking.add_done_callback(report)
            self._late_check = checking

    async def _around(self, ctx: Context, call_next: CallNext) -> Any:
        try:
            result: Any = await call_next(ctx)
        except _Relayed as relayed:
            return relayed.result
        return await self._welcome(ctx, result) if ctx.method == "initialize" else result

    async def _welcome(self, context: Context, own_answer: Json) -> Json:
        """Open the client's session, and answer its handshake as the upstream does."""
        connection = _connection(context)
        session: Session | None = connection.state.get(_SESSION)
        if session is None:
            session = self.common
            if context.request is not None:
                session = self._new_session(connection)
            connection.state[_SESSION] = session
        hello = hello_of(context.method, dict(context.params or {}))
        self._open_requests += 1
        try:
            await session.upstream.speak_for(hello, handshake=True)
            with contextlib.suppress(Undelivered):  # Replays work while the upstream is down.
                await session.upstream.link()
        finally:
            self._open_requests -= 1
        said = {k: v for k, v in session.upstream.introduction.items() if v is not None}
        return own_answer | said | {"capabilities": without_tasks(session.upstream.capabilities)}

    def _new_session(self, connection: Connection) -> Session:
        session = self.sessions[connection.session_id] = Session(self.config.upstream, shared=False)
        session.upstream.tools = self.common.upstream.tools
        session.upstream.introduction = self.common.upstream.introduction

        def end() -> None:
            del self.sessions[connection.session_id]
            self._ending[session] = asyncio.create_task(session.close())
            self._ending[session].add_done_callback(lambda _: self._ending.pop(session))

        connection.exit_stack.callback(end)
        return session

    def _session(self, context: Context) -> Session:
        session: Session | None = _connection(context).state.get(_SESSION)
        if session:
            session.greeted(context)
        return session or self.common

    async def _notified(self, context: Context, _: Any) -> None:
        session = self._session(context)
        if context.method != "notifications/initialized":
            await session.pass_on(context.method, dict(context.params or {}))

    async def _relay(self, context: Context, _: Any) -> Json:
        session = self._session(context)
        outbox = context.request.scope.get(OUTBOX) if context.request else self.outbox
        caller = Caller(context, session.peer, outbox)
        self._open_requests += 1
        was_cancelled = False
        try:
            try:
                result = await self._answer(session, caller)
            finally:
                await caller.flush()
        except asyncio.CancelledError:
            was_cancelled = True
            raise
        finally:
            self._open_requests -= 1
            caller.ended(was_cancelled=was_cancelled)
        raise _Relayed(self._in_callers_version(caller, result, session.upstream.is_modern))

    async def _answer(self, session: Session, caller: Caller) -> Json:
        handlers: dict[str, _Handler] = {
            "tools/call": functools.partial(self._call_tool, session),
            "tools/list": functools.partial(tools.listing, self.config, session),
            "logging/setLevel": session.set_level,
            "resources/subscribe": session.subscribe_resource,
            "resources/unsubscribe": session.unsubscribe_resource,
        }
        handler = handlers.get(caller.context.method, session.forward)
        params = dict(caller.context.params or {})
        try:
            result = await handler(caller, params)
            return (
                result if caller.is_modern else await _supply_input(caller, params, handler, result)
            )
        except Undelivered as error:
            if isinstance(error, TurnedAway) and error.error:
                raise error.error from None
            raise MCPError(types.INTERNAL_ERROR, str(error)) from None

    async def _call_tool(self, session: Session, caller: Caller, params: Json) -> Json:
        if check := self._late_check:
            await asyncio.wait([check])
            if isinstance(fault := check.exception(), BadFile):
                raise MCPError(types.INTERNAL_ERROR, f"the gateway's file is wrong: {fault}")
        return await tools.call(self.config, self._effects, session, caller, params)

    def _in_callers_version(self, caller: Caller, result: Json, from_modern: bool) -> Json:
        method = caller.context.method
        if caller.is_modern:
            fresh = {"ttlMs": 0, "cacheScope": "private"} if method in CACHEABLE_METHODS else {}
            kind = result.get("resultType") or "complete"
            meta = table(result, "_meta") | {types.SERVER_INFO_META_KEY: self.server_info_stamp}
            return (
                (fresh if kind == "complete" else {}) | result | {"resultType": kind, "_meta": meta}
            )
        if not from_modern:
            return result
        hints = ("ttlMs", "cacheScope") if method in CACHEABLE_METHODS else ()
        kept = {k: v for k, v in result.items() if k not in ("resultType", *hints)}
        return tools.before_2026(method, kept)

    def _shown_schema(self, name: str) -> Json | None:
        listed = self.common.upstream.tools.get(name)
        return tools.shown(self.config, listed).get("inputSchema") if listed else None


def _connection(context: Context) -> Connection:
    """The SDK has no public way from a request to its connection, or to that connection's end."""
    return context.session._connection


async def _supply_input(caller: Caller, params: Json, handler: _Handler, result: Json) -> Json:
    """A client that shook hands knows no `InputRequiredResult`, so it is asked directly."""
    rounds = 0
    while result.get("resultType") == "input_required":
        if (rounds := rounds + 1) > MAX_INPUT_ROUNDS:
            raise MCPError(types.INTERNAL_ERROR, "the upstream keeps asking for input")
        answers = {
            name: await caller.ask(request["method"], table(request, "params"))
            for name, request in table(result, "inputRequests").items()
        }
        if not answers:
            await asyncio.sleep(INPUT_POLL_SECONDS)
        more = {"inputResponses": answers or None, "requestState": result.get("requestState")}
        result = await handler(caller, params | {k: v for k, v in more.items() if v is not None})
    return result
