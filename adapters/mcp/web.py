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
from mcp.server.transport_security import TransportSecuritySettings
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from onceward.adapters.mcp.config import ListenSettings
from onceward.adapters.mcp.gateway import Gateway

MAX_REQUEST_BYTES = 32 * 2**20
REPLY_SECONDS = 3
"""How long a gateway that is stopping keeps connections open for the replies that are due."""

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


def _security(listen: ListenSettings) -> TransportSecuritySettings:
    """A web page can reach loopback, by a name that it has rebound or with its own origin."""
    own = ["localhost", "127.0.0.1", "[::1]", _in_url(listen.address)] if listen.is_loopback else []
    hosts = [*own, *listen.allowed_hosts]
    return TransportSecuritySettings(
        validate_host=bool(hosts),
        allowed_hosts=[*hosts, *(f"{host}:*" for host in hosts)],
        allowed_origins=listen.allowed_origins,
    )


async def serve(gateway: Gateway, listen: ListenSettings) -> None:
    """Until it is cancelled."""
    async with gateway.started():
        app: ASGIApp = gateway.streamable_http_app(
            transport_security=_security(listen), max_request_body_size=MAX_REQUEST_BYTES
        )
        if gateway.config.token:
            app = _guarded(app, gateway.config.token)
        server = _Server(
            uvicorn.Config(
                app,
                interface="asgi3",
                ws="none",
                log_config=None,
                access_log=False,
                timeout_graceful_shutdown=REPLY_SECONDS,
            )
        )
        host = _in_url(listen.address)
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            bound = socket.create_server((listen.address, listen.port), family=family)
        except (OSError, TypeError, UnicodeError) as error:
            raise CannotListen(f"cannot listen on {host}:{listen.port}: {error}") from None
        with bound:
            # Connections inherit it. asyncio sets it only on sockets that it has made itself.
            bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            logger.info("listening on http://%s:%d/mcp", host, bound.getsockname()[1])
            serving = asyncio.create_task(server.serve([bound]))
            try:
                await asyncio.shield(serving)
            finally:
                gateway.streams.close()
                server.should_exit = True
                await serving
