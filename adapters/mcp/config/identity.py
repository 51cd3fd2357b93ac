"""Which server an upstream is, so that two that share a record never answer for each other.

What a server calls itself proves nothing: two accounts, or two folders, are served under one name.
So it is known by how it is reached. That can also change for one and the same server, and therefore
a changed id never makes an old action new. It only keeps its result from being passed off as ours.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Mapping
from urllib.parse import parse_qsl, urlsplit

from onceward.adapters.mcp.config.secrets import SECRET_NAME, command_without_named, without_named
from onceward.adapters.mcp.config.settings import UpstreamSettings

SERVER_KEY = "onceward/server"
"""Holds the id in a stored result's `_meta`, and with `repeat = "auto"` in the request too."""

INCIDENTAL_VARIABLE = re.compile(
    r"_|PATH|PWD|OLDPWD|SHLVL|TMPDIR|TEMP|TMP|LANG|LINES|COLUMNS|DISPLAY|XAUTHORITY|STY"
    r"|INVOCATION_ID|JOURNAL_STREAM|TRACEPARENT|TRACESTATE|.*(PID|SESSION_?ID|WINDOW_?ID|_TTY|_SOCK)"
    r"|(LC_|XDG_|SSH_|DBUS_|GNOME_|KONSOLE_|WAYLAND_|XPC_|__CF|WT_|I?TERM|COLORTERM|TMUX|KITTY_"
    r"|VSCODE_|CURSOR_|CLAUDE_?CODE|ELECTRON_|GIO_|npm_).*"
)
"""These differ between two starts of one client, and say nothing of what a server works on."""


def server_id(upstream: UpstreamSettings, store: str, file: str) -> str:
    """It stays the same when a secret is renewed, or the folder is moved along with its store.

    Two accounts may differ in nothing but their secrets, so the file's name stands in for those,
    along with `upstream.account`.
    """
    url = urlsplit(upstream.url or "")
    names = [*upstream.env, *upstream.headers, *dict(parse_qsl(url.query))]
    has_secret = bool(url.password or upstream.secrets or any(map(SECRET_NAME.search, names)))
    if "account" in upstream.model_fields_set:  # Older files have none, and keep their ids.
        blanked = {
            "command": upstream.command and command_without_named(upstream.command),
            "env": {name: without_named(value) for name, value in upstream.env.items()},
            "headers": {name: without_named(value) for name, value in upstream.headers.items()},
        }
        given, upstream = upstream, upstream.model_copy(update=blanked)
        has_secret = has_secret or upstream != given
    account = ""
    if file and has_secret:
        account = os.path.basename(file) if "://" in store else _seen_from(store, file)
    if upstream.account:
        account = _digest(account, upstream.account)
    if upstream.url:
        return _digest(_address(upstream.url), _without_secrets(upstream.headers), account)
    cwd = _seen_from(store, upstream.cwd or "")
    return _digest(upstream.command, cwd, _without_secrets(upstream.env), account)


def with_environment(known_id: str, upstream: UpstreamSettings) -> str:
    """With no file, the environment is where a client's settings name the account or the data."""
    if upstream.url:
        return _digest(known_id, upstream.url, upstream.headers)
    kept = {k: v for k, v in os.environ.items() if not INCIDENTAL_VARIABLE.fullmatch(k)}
    return _digest(known_id, kept)


def account_for(credentials: object) -> str:
    """A name for whoever has these now. It is noted once, and so outlasts their renewal."""
    return _digest("account", credentials)


def default_run(upstream: UpstreamSettings) -> str:
    """A run for this command or URL alone, which is the same at every start."""
    return f"mcp-{_digest(_address(upstream.url) if upstream.url else upstream.command)}"


def _seen_from(store: str, path: str) -> str:
    path = os.path.realpath(path)
    if "://" in store:
        return path
    try:
        return os.path.relpath(path, os.path.dirname(os.path.realpath(store)))
    except ValueError:  # On Windows, they are on different drives.
        return os.path.normcase(path)


def _address(url: str) -> object:
    parts = urlsplit(url)
    query = _without_secrets(dict(parse_qsl(parts.query)))
    return parts.username, parts.hostname, parts.port, parts.path.rstrip("/"), query


def _without_secrets(values: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in values.items() if not SECRET_NAME.search(name)}


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]
