"""Serving any number of clients over streamable HTTP."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import hmac
import logging
import socket
from typing import Any

import uvicorn
from mcp.server.transport_security import TransportSecurityMiddleware, TransportSecuritySettings
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from onceward.adapters.mcp.config.settings import ListenSettings
from onceward.adapters.mcp.serve.clients import Outbox
from onceward.adapters.mcp.serve.gateway import OUTBOX, Gateway
from onceward.adapters.mcp.serve.session import Session

MAX_REQUEST_BYTES = 32 * 2**20
LAST_WRITES_SECONDS = 0.3
"""How long a gateway that has answered its last request leaves its connections open."""
SLOW_READERS_SECONDS = 3
"""How long it then waits for clients that have not read all that was written."""

logger = logging.getLogger(__name__)


class CannotListen(Exception):
    pass


class _Server(uvicorn.Server):
    def capture_signals(self) -> Any:
        """Signals are the command's, which has calls to settle after the server has stopped."""
        return contextlib.nullcontext()


def _guarded(app: ASGIApp, token: str) -> ASGIApp:
    # Digests have one length, so the time taken says nothing of the token's.
    expected = hashlib.sha256(token.encode()).digest()

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            given = [value for name, value in scope["headers"] if name == b"authorization"]
            scheme, _, secret = (given[0] if len(given) == 1 else b"").partition(b" ")
            matches = hmac.compare_digest(hashlib.sha256(secret.strip()).digest(), expected)
            if not matches or scheme.lower() != b"bearer":
                headers = {"WWW-Authenticate": "Bearer"}
                refusal = PlainTextResponse("A valid bearer token is required.", 401, headers)
                return await refusal(scope, receive, send)
        return await app(scope, receive, send)

    return guard


def _in_url(address: str) -> str:
    return f"[{address}]" if ":" in address else address


def _security(listen: ListenSettings, port: int) -> TransportSecuritySettings:
    """A web page can reach loopback, by a name that it has rebound or with its own origin."""
    own = ["localhost", "127.0.0.1", "[::1]", _in_url(listen.address)] if listen.is_loopback else []
    hosts = [*own, *listen.allowed_hosts]
    # No page is served from the gateway's own port, so these origins let no other site in.
    origins = [f"http://{host}:{port}" for host in ("localhost", _in_url(listen.address)) if own]
    return TransportSecuritySettings(
        validate_host=bool(hosts),
        allowed_hosts=[*hosts, *(f"{host}:*" for host in hosts)],
        allowed_origins=[*origins, *listen.allowed_origins],
    )


def _for_browsers(app: ASGIApp, security: TransportSecuritySettings) -> ASGIApp:
    """Add CORS for exactly the requests that the checks on hosts and origins let through."""
    checks = TransportSecurityMiddleware(security)
    with_cors = CORSMiddleware(
        app,
        allow_origin_regex=".*",
        allow_methods=["GET", "POST", "DELETE"],
        allow_headers=["*"],
        expose_headers=["Mcp-Session-Id", "Mcp-Protocol-Version", "WWW-Authenticate"],
    )

    async def choose(scope: Scope, receive: Receive, send: Send) -> None:
        is_allowed = (
            scope["type"] == "http"
            and "origin" in (request := Request(scope)).headers
            and await checks.validate_request(request) is None
        )
        await (with_cors if is_allowed else app)(scope, receive, send)

    return choose


def _watched(app: ASGIApp, gateway: Gateway) -> ASGIApp:
    """Tell the gateway which replies reach their client, and which clients have a stream open."""

    async def watch(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        outbox = scope[OUTBOX] = Outbox()
        session_id = Request(scope).headers.get("mcp-session-id")
        listener: Session | None = None

        async def receiving() -> Message:
            message = await receive()
            if message["type"] == "http.disconnect":
                outbox.close()
            return message

        async def sending(message: Message) -> None:
            nonlocal listener
            await send(message)
            outbox.wrote(message.get("body", b""))
            opens_stream = scope["method"] == "GET" and message.get("status") == 200
            if opens_stream and (listener := gateway.sessions.get(session_id)):
                listener.peer_listens(True)

        try:
            return await app(scope, receiving, sending)
        finally:
            outbox.close()
            if listener:
                listener.peer_listens(False)

    return watch


def application(gateway: Gateway, listen: ListenSettings, port: int) -> ASGIApp:
    """The gateway with its guards, for a socket that is bound to that port."""
    security = _security(listen, port)
    app: ASGIApp = gateway.streamable_http_app(
        transport_security=security,
        max_request_body_size=MAX_REQUEST_BYTES,
        max_sessions=listen.max_sessions,
        session_idle_timeout=listen.idle_timeout,
    )
    app = _watched(app, gateway)
    if gateway.config.token:
        app = _guarded(app, gateway.config.token)
    return _for_browsers(app, security)


async def serve(gateway: Gateway, listen: ListenSettings) -> None:
    """Until it is cancelled. The calls that are open then are still answered."""
    async with gateway.started():
        host = _in_url(listen.address)
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            bound = socket.create_server((listen.address, listen.port), family=family)
        except (OSError, TypeError, UnicodeError) as error:
            raise CannotListen(f"cannot listen on {host}:{listen.port}: {error}") from None
        with bound:
            # Connections inherit it. asyncio sets it only on sockets that it has made itself.
            bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            port = bound.getsockname()[1]
            server = _Server(
                uvicorn.Config(
                    application(gateway, listen, port),
                    interface="asgi3",
                    ws="none",
                    log_config=None,
                    access_log=False,
                    timeout_graceful_shutdown=SLOW_READERS_SECONDS,
                )
            )
            logger.info("listening on http://%s:%d/mcp", host, port)
            serving = asyncio.create_task(server.serve([bound]))
            try:
                await asyncio.shield(serving)
            finally:
                await gateway.drain()
                gateway.common.streams.close()
                server.should_exit = True
                # A session's stream never ends by itself, and uvicorn would wait for it.
                await asyncio.wait([serving], timeout=LAST_WRITES_SECONDS)
                for connection in list(server.server_state.connections):
                    connection.transport.close()
                await serving
