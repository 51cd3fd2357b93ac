"""Trying a server out, to learn what it offers and whether the gateway can talk to it."""

from __future__ import annotations

import contextlib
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
            did_not_start=is_local
            and (bool(upstream.introduction) or isinstance(cause, _DID_NOT_START)),
            wants_login=isinstance(cause, TurnedAway) and cause.status == 401,
        )
    finally:
        await upstream.close()
    name = table(upstream.introduction, "serverInfo").get("name")
    return Survey(name if isinstance(name, str) else None, upstream.tools)


async def offers_login(url: str) -> bool:
    """Whether the server announces OAuth. Some list their tools to anyone, and ask at a call."""
    parts = urlsplit(url)
    ends = dict.fromkeys([parts.path.rstrip("/"), ""])
    async with httpx2.AsyncClient(timeout=PROBE_SECONDS, follow_redirects=True) as http:
        for path in (f"/.well-known/{page}{end}" for page in _LOGIN_PAGES for end in ends):
            with contextlib.suppress(httpx2.HTTPError, ValueError):
                response = await http.get(parts._replace(path=path, query="").geturl())
                about = response.raise_for_status().json()
                if isinstance(about, dict) and any(map(about.get, _LOGIN_FIELDS)):
                    return True
    return False
