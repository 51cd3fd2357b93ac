"""One connection to the upstream, and what can be known of a request that failed on it."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import dataclasses
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import httpx2
from mcp import (
    Client,
    ClientSession,
    ConnectionClosedError,
    MCPError,
    SessionNotFoundError,
    StdioServerParameters,
    stdio_client,
    types,
)
from mcp.client import MCPMessage, NotificationFilter, SendNext
from mcp.client.streamable_http import streamable_http_client
from mcp.types.methods import MONOLITH_NOTIFICATIONS
from mcp.types.version import MODERN_PROTOCOL_VERSIONS
from pydantic import TypeAdapter

from onceward.adapters._shared.schema import Schema
from onceward.adapters.mcp.config import UpstreamSettings

CONNECT_SECONDS = 10.0
IDLE_CONNECTION_SECONDS = 1.0
"""Shorter than any server's, since a request on a connection that is closing ends in doubt."""
MAX_MESSAGE_BYTES = 128 * 2**20

Json = dict[str, Any]

_JSON: Any = TypeAdapter(Json)
_NEVER_CONNECTED = (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.PoolTimeout)
_TURNED_AWAY = ([401], [403], [413])


class Undelivered(Exception):
    """The request certainly did not reach the upstream's handler."""


class Listener(Protocol):
    """Takes what the upstream sends of its own accord."""

    def notified(self, method: str, params: Json) -> None: ...

    async def asked(self, method: str, params: Json) -> Json: ...


@dataclass
class Exchange:
    """What goes with one request, and the status of each HTTP request that it took (0: none)."""

    capabilities: Json | None = None
    meta: Json = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    schema: Schema | None = None
    """For a call: what its arguments were checked against, which must still hold as it leaves."""
    statuses: list[int] = field(default_factory=list)


# The SDK runs an HTTP request in the context of the task that sent the message.
_exchange: contextvars.ContextVar[Exchange | None] = contextvars.ContextVar(
    "onceward_mcp_exchange", default=None
)


def dumped(model: Any) -> Json:
    return model.model_dump(by_alias=True, mode="json", exclude_none=True) if model else {}


def notification(method: str, params: Json) -> Any:
    return types.Notification[Json | None, str](method=method, params=params or None)


def _root_cause(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


class Link:
    """It lives in a task of its own, so no caller's cancellation can break it."""

    session: ClientSession

    def __init__(
        self, settings: UpstreamSettings, listener: Listener, mode: str, hello: Json
    ) -> None:
        self._settings = settings
        self._listener = listener
        self._hello = hello
        self._requests = 0
        self._settled = asyncio.Event()
        self._ending = asyncio.Event()
        self._error: BaseException | None = None
        self.usable = False
        self.task = asyncio.create_task(self._live(mode), context=contextvars.Context())

    @property
    def is_modern(self) -> bool:
        return self.session.protocol_version in MODERN_PROTOCOL_VERSIONS

    async def opened(self) -> None:
        await self._settled.wait()
        if not self.usable:
            raise self._error or ConnectionError("the connection closed")

    def close(self) -> None:
        if not self._settled.is_set():
            self.task.cancel()
        self._ended()

    async def request(
        self, method: str, params: Json, exchange: Exchange, timeout_s: float | None
    ) -> Json:
        """Raises Undelivered if that is certain. After any other error, anything may have run."""
        if not self.usable:
            raise Undelivered("the connection to the upstream is closed")
        if exchange.meta:
            params = params | {"_meta": params.get("_meta", {}) | exchange.meta}
        request = types.Request[Json, str](method=method, params=params)
        token = _exchange.set(exchange)
        self._requests += 1
        try:
            result: Json = await self.session.send_request(request, _JSON, timeout_s)
            return result
        except MCPError as error:
            statuses = exchange.statuses
            lost = isinstance(error, SessionNotFoundError)
            if lost or error.code == types.UNSUPPORTED_PROTOCOL_VERSION:
                self.usable = False
                raise Undelivered("the upstream has been restarted") from error
            # Failing to connect proves nothing if it was an attempt to resume a broken stream.
            if statuses == [0] and isinstance(error.__cause__, _NEVER_CONNECTED):
                raise Undelivered("the upstream cannot be reached") from error
            if statuses in _TURNED_AWAY:
                raise Undelivered(f"the upstream answered HTTP {statuses[0]}") from error
            status = statuses[0] if statuses else 0
            if status >= 500 or (status >= 400 and error.code == types.INTERNAL_ERROR):
                # A proxy may have written this, so it is not the tool's own error.
                cause = f"HTTP status {status}"
                raise ConnectionClosedError(error.code, cause) from error
            raise
        finally:
            _exchange.reset(token)
            self._requests -= 1
            if not self.usable and not self._requests:
                self._ending.set()

    def _ended(self) -> None:
        self.usable = False
        self._ending.set()

    async def _live(self, mode: str) -> None:
        try:
            async with Client(
                self._transport(),
                mode=mode,
                cache=None,
                client_info=types.Implementation(name="onceward-mcp", version="1"),
                message_handler=self._notified,
                sampling_callback=self._sample,
                elicitation_callback=self._elicit,
                list_roots_callback=self._list_roots,
                middleware=[self._speak_for_client, NotificationFilter(self._catch_custom)],
            ) as client:
                self.session, self.usable = client.session, not self._ending.is_set()
                self._settled.set()
                await self._ending.wait()
        except Exception as error:
            self._error = _root_cause(error)
        finally:
            self._ended()
            self._settled.set()

    @contextlib.asynccontextmanager
    async def _transport(self) -> AsyncIterator[Any]:
        settings = self._settings
        async with contextlib.AsyncExitStack() as stack:
            if settings.command:
                program, *args = settings.command
                server = StdioServerParameters(
                    command=program, args=args, env=settings.env, cwd=settings.cwd
                )
                transport = stdio_client(server)
            else:
                http = httpx2.AsyncClient(
                    headers=settings.headers,
                    timeout=httpx2.Timeout(None, connect=CONNECT_SECONDS),
                    limits=httpx2.Limits(keepalive_expiry=IDLE_CONNECTION_SECONDS),
                    event_hooks={"request": [_before_http], "response": [_after_http]},
                )
                transport = streamable_http_client(
                    settings.url or "",
                    http_client=await stack.enter_async_context(http),
                    max_sse_event_size=MAX_MESSAGE_BYTES,
                    keep_open_on_network_error=True,
                )
            read, write = await stack.enter_async_context(transport)
            yield _Watched(read, self._ended), write

    async def _speak_for_client(self, message: MCPMessage[Any], call_next: SendNext) -> Json:
        """The upstream should see what the client can do, and not what the gateway can."""
        exchange = _exchange.get()
        if message.method == "initialize":
            message = dataclasses.replace(message, params={**message.params, **self._hello})
        elif exchange and exchange.capabilities is not None and self.is_modern:
            message = message.with_meta({types.CLIENT_CAPABILITIES_META_KEY: exchange.capabilities})
        return await call_next(message)

    def _catch_custom(self, message: MCPMessage[Any]) -> MCPMessage[Any]:
        if message.method not in MONOLITH_NOTIFICATIONS:
            self._listener.notified(message.method, dict(message.params))
        return message

    async def _notified(self, message: Any) -> None:
        if not isinstance(message, Exception):
            self._listener.notified(message.method, dumped(message.params))

    async def _sample(self, context: Any, params: types.CreateMessageRequestParams) -> Any:
        answer = await self._listener.asked("sampling/createMessage", dumped(params))
        plain = params.tools is None and params.tool_choice is None
        kind = types.CreateMessageResult if plain else types.CreateMessageResultWithTools
        return kind.model_validate(answer)

    async def _elicit(self, context: Any, params: types.ElicitRequestParams) -> types.ElicitResult:
        answer = await self._listener.asked("elicitation/create", dumped(params))
        return types.ElicitResult.model_validate(answer)

    async def _list_roots(self, context: Any) -> types.ListRootsResult:
        return types.ListRootsResult.model_validate(await self._listener.asked("roots/list", {}))


async def _before_http(request: httpx2.Request) -> None:
    if exchange := _exchange.get():
        request.headers.update(exchange.headers)
        exchange.statuses.append(0)


async def _after_http(response: httpx2.Response) -> None:
    if (exchange := _exchange.get()) and exchange.statuses:
        exchange.statuses[-1] = response.status_code


class _Watched:
    """A read stream that reports its end, which the SDK's client keeps to itself."""

    def __init__(self, stream: Any, ended: Callable[[], None]) -> None:
        self._stream = stream
        self._ended = ended

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def __aiter__(self) -> Any:
        return aiter(self._stream)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._ended()
        await self._stream.aclose()
