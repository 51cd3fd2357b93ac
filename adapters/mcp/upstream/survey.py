"""Trying a server out, to learn what it offers and whether the gateway can talk to it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import httpx2
from mcp import MCPError, types

from onceward.adapters.mcp.config.settings import UpstreamSettings
from onceward.adapters.mcp.listing import Json, Listed, table
from onceward.adapters.mcp.upstream.link import PROBE_SECONDS, NoAnswer, TurnedAway, Undelivered
from onceward.adapters.mcp.upstream.session import Upstream, explained

_DID_NOT_START = (FileNotFoundError, NotADirectoryError, PermissionError, NoAnswer)
_LOGIN_PAGES = ("oauth-protected-resource", "oauth-authorization-server", "openid-configuration")
"""Under `/.well-known`. A client that does not find the first looks for the others."""
_LOGIN_FIELDS = ("authorization_servers", "authorization_endpoint", "token_endpoint")


@dataclass
class Survey:
    name: str | None = None
    tools: Mapping[str, Listed] = field(default_factory=dict)
    problem: str | None = None
    did_not_start: bool = False
    """The problem may be one of this shell, such as its PATH, and none for the client."""
    wants_login: bool = False


class _Nobody:
    def notified(self, method: str, params: Json) -> None:
        """There is no client to tell."""

    async def asked(self, method: str, params: Json) -> Json:
        raise MCPError(types.METHOD_NOT_FOUND, f"the client does not support {method}")


async def survey(settings: UpstreamSettings) -> Survey:
    upstream = Upstream(settings.model_copy(update={"protocol": "legacy"}), _Nobody())
    try:
        await upstream.list_tools()
    except (Undelivered, MCPError) as error:
        cause = error if isinstance(error, TurnedAway) else error.__cause__
        is_local = not settings.url
        return Survey(
            problem=explained(error),
            did_not_start=is_local and isinstance(cause, _DID_NOT_START),
            wants_login=isinstance(cause, TurnedAway) and cause.status == 401,
        )
    finally:
        await upstream.close()
    name = table(upstream.introduction, "serverInfo").get("name")
    return Survey(name if isinstance(name, str) else None, upstream.tools)


async def offers_login(url: str, headers: Mapping[str, str]) -> bool | None:
    """Whether the server announces OAuth. Some list their tools to anyone, and ask at a call.

    None if a page that might announce it could not be read.
    """
    parts = urlsplit(url)
    steps = parts.path.rstrip("/").split("/")
    folders = ["/".join(steps[:n]) for n in range(len(steps), 0, -1)]
    paths = dict.fromkeys(
        path
        for page in _LOGIN_PAGES
        for folder in folders
        for path in (f"/.well-known/{page}{folder}", f"{folder}/.well-known/{page}")
    )
    async with httpx2.AsyncClient(timeout=PROBE_SECONDS) as http:
        for path in paths:
            page = parts._replace(path=path, query="").geturl()
            try:
                if await _announces_login(http, page, headers):
                    return True
            except (httpx2.HTTPError, httpx2.InvalidURL):
                return None
    return False


async def _announces_login(http: httpx2.AsyncClient, url: str, headers: Mapping[str, str]) -> bool:
    """Raises `HTTPError` if the server might answer otherwise the next time."""
    # A server may answer any GET with a stream that never ends, so the body is read only if needed.
    response = await http.send(http.build_request("GET", url, headers=headers), stream=True)
    if response.next_request:  # The headers may be secret, and this may be another host.
        await response.aclose()
        request = http.build_request("GET", response.next_request.url)
        response = await http.send(request, stream=True, follow_redirects=True)
    try:
        if response.is_server_error or response.status_code in (408, 429):
            response.raise_for_status()
        if "resource_metadata" in response.headers.get("www-authenticate", ""):
            return True
        if not response.is_success or "event-stream" in response.headers.get("content-type", ""):
            return False
        about = json.loads(await response.aread())
    except ValueError:
        return False
    finally:
        await response.aclose()
    return isinstance(about, dict) and any(map(about.get, _LOGIN_FIELDS))
