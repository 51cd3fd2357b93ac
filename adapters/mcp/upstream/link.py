"""One connection to the upstream, and what can be known of a request that failed on it.

It uses the SDK's JSON-RPC layer and not its client, which checks each message against its own
models: that drops the fields that it does not know, and rejects answers that other clients take.
"""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import http
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import anyio
import httpx2
from mcp import ConnectionClosedError, MCPError, RequestTimeoutError, SessionNotFoundError, types
from mcp.shared import inbound
from mcp.shared.dispatcher import CallOptions
from mcp.shared.jsonrpc_dispatcher import JSONRPCDispatcher
from mcp.types.version import (
    HANDSHAKE_PROTOCOL_VERSIONS,
    LATEST_HANDSHAKE_VERSION,
    LATEST_MODERN_VERSION,
    MODERN_PROTOCOL_VERSIONS,
)

from onceward.adapters.mcp.config.settings import UpstreamSettings
from onceward.adapters.mcp.listing import Json, Listed, table
from onceward.adapters.mcp.upstream import framing, transport

PROBE_SECONDS = 10.0
"""For a question that an older server may leave unanswered."""

OWN_HELLO: Json = {
    "protocolVersion": LATEST_HANDSHAKE_VERSION,
    "capabilities": {},
    "clientInfo": {"name": "onceward-mcp", "version": "1"},
}
"""The parameters of `initialize` on a connection that belongs to no one client."""

_NEVER_SENT = (
    httpx2.ConnectError,
    httpx2.ConnectTimeout,
    httpx2.PoolTimeout,
    httpx2.ProxyError,
    httpx2.LocalProtocolError,
)
_NO_SUCH_SESSION = (400, 404, 410)
"""The specification says 404 for a session that a restart has lost, but many servers differ."""
# With these a server, or a proxy before it, declines to handle a request. 303, 402, 408, 409 and
# 5xx may come after the work was done.
_TURNED_AWAY = {301, 302, 307, 308, *_NO_SUCH_SESSION, 401, 403, 405, 406, 407}
_TURNED_AWAY |= {411, 412, 413, 414, 415, 417, 421, 422, 426, 428, 429, 431, 451}
_ALSO_FROM_HANDLERS = (400, 404)
"""The 2026 protocol picks the status by the JSON-RPC error's code, even if a tool raised it."""


class Undelivered(Exception):
    """The request certainly did not reach the upstream's handler."""


class TurnedAway(Undelivered):
    """By an HTTP status. `error` is the JSON-RPC error that came with it, if one did."""

    def __init__(self, status: int, error: MCPError | None, retry_after: str | None) -> None:
        said = f": {error.message}" if error else ""
        said += f"; Retry-After: {retry_after}" if retry_after else ""
        super().__init__(
            f"the upstream answered HTTP {status} ({http.HTTPStatus(status).phrase}){said}"
        )
        self.status = status
        self.error = error


class NoAnswer(MCPError):
    """The request left, and no answer of the upstream's own came back. It may have run."""

    def __init__(self, cause: str, code: int = types.INTERNAL_ERROR) -> None:
        super().__init__(code, f"The upstream gave no answer: {cause}.")


class Listener(Protocol):
    """Takes what the upstream sends of its own accord."""

    def notified(self, method: str, params: Json) -> None: ...

    async def asked(self, method: str, params: Json) -> Json: ...


@dataclass
class Extras:
    """What goes with one request, beside its parameters."""

    meta: Json = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    tool: Listed | None = None
    """For a call: the tool as it was listed when the arguments were checked."""


def mirrored_headers(tool: Listed, params: Json) -> dict[str, str]:
    """On the 2026 protocol, a tool's schema can ask for some arguments as headers too."""
    mirrored = inbound.x_mcp_header_map(tool.schema.source)
    return inbound.mcp_param_headers(mirrored, table(params, "arguments"))


def _root_cause(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


class Link:
    """It lives in a task of its own, so no caller's cancellation can break it."""

    _rpc: JSONRPCDispatcher[Any]

    def __init__(
        self, settings: UpstreamSettings, listener: Listener, hello: Json, *, handshake: bool
    ) -> None:
        """With `handshake` false, the 2026 protocol is tried before the handshake."""
        self._settings = settings
        self._listener = listener
        self._hello = hello
        self._requests = 0
        self._settled = asyncio.Event()
        self._ending = asyncio.Event()
        self._error: BaseException | None = None
        self._version: str | None = None
        self.introduction: Json = {}
        """The upstream's capabilities, name and instructions, as in an answer to `initialize`."""
        self.usable = False
        self.task = asyncio.create_task(self._live(handshake), context=contextvars.Context())

    @property
    def is_modern(self) -> bool:
        """Whether it speaks the 2026 protocol, which has no handshake."""
        return self._version in MODERN_PROTOCOL_VERSIONS

    async def opened(self) -> None:
        await self._settled.wait()
        if not self.usable:
            raise self._error or NoAnswer("the connection closed")

    def close(self) -> None:
        if not self._settled.is_set():
            self.task.cancel()
        self._ended()

    async def request(
        self, method: str, params: Json, timeout_s: float | None, extras: Extras | None = None
    ) -> Json:
        """Raises Undelivered, NoAnswer, or the upstream's own MCPError."""
        if not self.usable:
            raise Undelivered("the connection to the upstream is closed")
        self._requests += 1
        trace = transport.Trace()
        try:
            return await self._exchange(method, params, timeout_s, extras or Extras(), trace)
        except TurnedAway as refusal:
            if refusal.status in _NO_SUCH_SESSION and await self._is_forgotten():
                self.usable = False
            raise
        except MCPError as error:
            may_be_refusal = (
                trace.status in _ALSO_FROM_HANDLERS
                or error.code == types.UNSUPPORTED_PROTOCOL_VERSION
            )
            if self.is_modern and may_be_refusal and await self._refuses_everything(error):
                self.usable = False
                raise Undelivered("the upstream has been restarted") from error
            raise
        finally:
            self._requests -= 1
            if not self.usable and not self._requests:
                self._ending.set()

    async def notify(self, method: str, params: Json) -> None:
        params, options = self._addressed(method, params, Extras())
        await self._rpc.notify(method, params or None, options)

    async def _is_forgotten(self) -> bool:
        try:
            probe = "server/discover" if self.is_modern else "ping"
            await self._exchange(probe, {}, PROBE_SECONDS, Extras())
        except TurnedAway as refusal:
            return refusal.status in _NO_SUCH_SESSION
        except (Undelivered, MCPError):
            pass
        return False

    async def _refuses_everything(self, error: MCPError) -> bool:
        """Whether a request that reaches no tool gets the same error, which is then no tool's."""
        try:
            await self._exchange("server/discover", {}, PROBE_SECONDS, Extras())
        except MCPError as again:
            return (again.code, again.message) == (error.code, error.message)
        except Undelivered:
            pass
        return False

    async def _exchange(
        self,
        method: str,
        params: Json,
        timeout_s: float | None,
        extras: Extras,
        trace: transport.Trace | None = None,
    ) -> Json:
        params, options = self._addressed(method, params, extras)
        if timeout_s is not None:
            options["timeout"] = timeout_s
        trace = trace or transport.Trace()
        token = transport.current_trace.set(trace)
        try:
            return await self._rpc.send_raw_request(method, params, options)
        except MCPError as error:
            meaning = self._meaning(error, trace)
            if meaning is error:
                raise
            raise meaning from error
        finally:
            transport.current_trace.reset(token)

    def _addressed(self, method: str, params: Json, extras: Extras) -> tuple[Json, CallOptions]:
        """With the `_meta` entries and the headers that this version of the protocol wants."""
        meta, headers = table(params, "_meta") | extras.meta, dict(extras.headers)
        if self._version:
            headers[inbound.MCP_PROTOCOL_VERSION_HEADER] = self._version
        if self._version and self.is_modern:
            meta = {
                types.CLIENT_INFO_META_KEY: self._hello["clientInfo"],
                types.CLIENT_CAPABILITIES_META_KEY: self._hello["capabilities"],
                **meta,
                types.PROTOCOL_VERSION_META_KEY: self._version,
            }
            headers[inbound.MCP_METHOD_HEADER] = method
            if isinstance(name := params.get(inbound.NAME_BEARING_METHODS.get(method, "")), str):
                headers[inbound.MCP_NAME_HEADER] = inbound.encode_header_value(name)
            if extras.tool and self._settings.url:
                headers |= mirrored_headers(extras.tool, params)
        cancellable = method not in ("initialize", "server/discover")
        options = CallOptions(headers=headers, cancel_on_abandon=cancellable)
        return params | {"_meta": meta} if meta else params, options

    def _meaning(self, error: MCPError, trace: transport.Trace) -> Exception:
        """Tell the upstream's own errors from those of the way to it, which the SDK mixes."""
        status, is_own = trace.status, self._is_own(error, trace)
        if self._settled.is_set() and trace.was_unread():
            self.usable = False
            return Undelivered("the upstream ended before it had read the request")
        if self._settled.is_set() and isinstance(error, SessionNotFoundError):
            self.usable = False
            return Undelivered("the upstream has been restarted")
        if trace.statuses == [0] and isinstance(error.__cause__, _NEVER_SENT):
            return Undelivered("the upstream cannot be reached")
        may_be_handlers = self.is_modern and status in _ALSO_FROM_HANDLERS and trace.may_be_json_rpc
        if status in _TURNED_AWAY and not may_be_handlers:
            return TurnedAway(status, error if is_own else None, trace.retry_after)
        if isinstance(error, RequestTimeoutError):
            return NoAnswer("it took too long", error.code)
        if status >= 500 or (status >= 400 and error.code == types.INTERNAL_ERROR):
            # A proxy may have written this, so it is not the tool's own error.
            return NoAnswer(f"HTTP status {status}" + (f", {error.message}" if is_own else ""))
        return error if is_own else NoAnswer(error.message)

    def _is_own(self, error: MCPError, trace: transport.Trace) -> bool:
        if isinstance(error, ConnectionClosedError) or error.message == framing.UNREADABLE:
            return False
        if self._settings.url:
            return (error.code, error.message) in trace.errors
        # On Windows the SDK reads the pipe, and reports what it cannot decode as a parse error.
        return sys.platform != "win32" or error.code != types.PARSE_ERROR

    def _ended(self) -> None:
        self.usable = False
        self._ending.set()

    async def _live(self, handshake: bool) -> None:
        try:
            async with (
                transport.opened(self._settings) as (read, write),
                anyio.create_task_group() as tasks,
            ):
                watched: Any = _Watched(read, self._ended)
                self._rpc = JSONRPCDispatcher(watched, write)
                await tasks.start(self._rpc.run, self._asked, self._notified)
                try:
                    if handshake or not await self._discover():
                        await self._shake_hands()
                except (Undelivered, MCPError, ValueError) as error:
                    self._error = error
                else:
                    self.usable = not self._ending.is_set()
                    self._settled.set()
                    await self._ending.wait()
                tasks.cancel_scope.cancel()
        except Exception as error:
            self._error = self._error or _root_cause(error)
        finally:
            self._ended()
            self._settled.set()

    async def _discover(self, timeout_s: float | None = PROBE_SECONDS) -> bool:
        self._version = LATEST_MODERN_VERSION
        answer: Json = {}
        with contextlib.suppress(MCPError, TurnedAway):
            answer = await self._exchange("server/discover", {}, timeout_s, Extras())
        offered = answer.get("supportedVersions")
        if not isinstance(offered, list) or self._version not in offered:
            self._version = None
            return False
        self.introduction = {
            "capabilities": table(answer, "capabilities"),
            "serverInfo": table(answer, "_meta").get(types.SERVER_INFO_META_KEY),
            "instructions": answer.get("instructions"),
        }
        return True

    async def _shake_hands(self) -> None:
        try:
            answer = await self._exchange("initialize", self._hello, None, Extras())
        except MCPError as error:
            # It has only the 2026 protocol, or it started slowly and took the probe after all.
            if error.code == types.UNSUPPORTED_PROTOCOL_VERSION and await self._discover(None):
                return
            raise
        version = answer.pop("protocolVersion", None)
        if version not in HANDSHAKE_PROTOCOL_VERSIONS:
            raise ValueError(f"it speaks an unknown version of the protocol, {version!r}")
        self._version, self.introduction = version, answer
        await self.notify("notifications/initialized", {})

    async def _asked(self, _: Any, method: str, params: Mapping[str, Any] | None) -> Json:
        return {} if method == "ping" else await self._listener.asked(method, dict(params or {}))

    async def _notified(self, _: Any, method: str, params: Mapping[str, Any] | None) -> None:
        if method != "notifications/cancelled":  # The SDK has acted on it, and its id is ours.
            self._listener.notified(method, dict(params or {}))


class _Watched:
    """A read stream that reports its end before the SDK fails the requests that were waiting."""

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
