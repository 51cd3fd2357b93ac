"""One server in a client's settings: how it is reached, and how the gateway takes its place."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from onceward.adapters.mcp.config import placeholders
from onceward.adapters.mcp.config.secrets import SECRET_NAME, command_without_named, without_named
from onceward.adapters.mcp.listing import Json, table
from onceward.files.faults import Fault, Path, shown

URL_FIELDS = ("httpUrl", "url", "serverUrl")
LONGEST_TIMEOUT_SECONDS = 3600
"""An unknown client's `timeout` above this is taken to be in milliseconds."""

_TRANSPORT_FIELDS = ("type", "transport", "transportType")
_HEADER_FIELDS = ("headers", "http_headers", "env_http_headers", "bearer_token_env_var")
_LOGIN_FIELD = re.compile(
    r"auth(?!or$)|scopes|helper|token|secret|api_?key|audience|account|cert|tls|ssl|verify|proxy"
    r"|request_?(init|options)",
    re.IGNORECASE,
)
"""Beside a URL, such a field has the client do more than send fixed headers."""
_NO_TOKEN = ("", "bearer", "basic", "token")
_GATEWAY = re.compile(r"(^|[/\\])onceward(-mcp(\.exe)?|\.adapters\.mcp)$")
_SHELL_SYNTAX = re.compile(r"^\w+=|[|&;<>()`*?]|\s~")
_WINDOWS_PATH = re.compile(r'[A-Za-z]:[^:"]*\\[^\\\s"]*')
_NETWORK_VARIABLE = re.compile(r"(https?|all|no)_proxy|ssl_cert_(file|dir)", re.IGNORECASE)


@dataclass(frozen=True)
class Client:
    """What the place of a list of servers shows of the client that reads it."""

    timeout_s: float | None = None
    """For how long it waits for a reply at the least, if that is known."""
    expands: bool = True
    """Whether it may fill in placeholders."""
    has_sse: bool = True
    """Whether it may reach a URL by the old SSE transport."""
    project: str | None = None
    """The folder for which it has these servers, and in which it starts them."""


class Entry:
    """Its values are as they were written, and may hold placeholders that the client fills."""

    def __init__(self, servers: Json, name: str, path: Path, client: Client) -> None:
        """Raises Fault."""
        self.name, self.client = name, client
        self._servers, path = servers, (*path, name)
        fields = servers[name]
        if isinstance(fields, str):  # JSON has no comments, so people write "_note": "...".
            fields = {}
        if not isinstance(fields, dict):
            raise Fault(f"expected an object with a command or a url, not {shown(fields)}", path)
        self._fields: Json = fields
        # Zed used to have the command's parts in an object of their own.
        is_nested = isinstance(fields.get("command"), dict)
        self._start: Json = fields["command"] if is_nested else fields
        self._program = "path" if is_nested else "command"
        start_path = (*path, "command") if is_nested else path
        self.transport = next(
            (str(fields[e]).lower() for e in _TRANSPORT_FIELDS if e in fields), ""
        )
        self.cwd = _text(fields["cwd"], (*path, "cwd")) if fields.get("cwd") else None
        self.env = _texts(self._start, "env", start_path)
        self.forwarded = _names(fields.get("env_vars"))
        """The variables that Codex passes on from its own environment."""
        self._is_unclear = False
        self.command = self._command(start_path)
        field = next((each for each in URL_FIELDS if fields.get(each)), None)
        self.url = _text(fields[field], (*path, field)).strip() if field else None
        if self.transport in ("stdio", "local") and self.command:
            self.url = None
        elif self.transport and self.url:
            self.command = []
        self.headers = _texts(fields, "headers", path) | _texts(fields, "http_headers", path)
        self.header_variables = _texts(fields, "env_http_headers", path)
        """Codex takes these headers from variables, and leaves out those that are not set."""
        token = fields.get("bearer_token_env_var")
        self.token_variable = _text(token, (*path, "bearer_token_env_var")) if token else None

    @property
    def title(self) -> str:
        return f"{self.name} in {self.client.project}" if self.client.project else self.name

    @property
    def timeout_s(self) -> float | None:
        """How long the client waits for a reply, if the entry or its place says."""
        given = self._fields.get("tool_timeout_sec", self._fields.get("timeout"))
        if not isinstance(given, int | float) or not 0 < given < 10**9:
            return self.client.timeout_s
        is_seconds = "tool_timeout_sec" in self._fields or given <= LONGEST_TIMEOUT_SECONDS
        return given if is_seconds else given / 1000

    @property
    def start_s(self) -> float:
        """How long the client waits for the server to start, as far as the entry says, or 0."""
        for field, per_second in ("startup_timeout_sec", 1), ("startup_timeout_ms", 1000):
            given = self._fields.get(field)
            if isinstance(given, int | float) and 0 < given < 10**9:
                return given / per_second
        return 0

    @property
    def has_authorization(self) -> bool:
        """Whether it fills the header that a login would fill, so that its client makes none.

        No other header or parameter shows that, whatever its name: a key may be a project's.
        """
        guess = placeholders.Guess(expands=self.client.expands)
        values = {name: guess.text(value) for name, value in self.headers.items()}
        values |= {name: os.environ.get(v, "") for name, v in self.header_variables.items()}
        given = (v.strip() for name, v in values.items() if name.lower() == "authorization")
        return bool(self.token_variable) or any(v.lower() not in _NO_TOKEN for v in given)

    @property
    def _may_name_account(self) -> bool:
        url = self.url or ""
        names = [*self.headers, *self.header_variables, *re.findall(r"[?&]([^=&]+)=", url)]
        has_user = re.match(r"\w+://[^/?#]*@", url)
        return bool(self.token_variable or has_user or any(map(SECRET_NAME.search, names)))

    @property
    def credentials(self) -> list[object]:
        """What it has, as written, that may choose an account and is no part of a server's id."""
        if self.url:
            given = [self.url, self.headers, self.header_variables, self.token_variable]
            has_named = any(without_named(each) != each for each in self.headers.values())
            return [*given] if self._may_name_account or has_named else []
        values = dict.fromkeys(self.forwarded, "") | self.env
        secrets = [
            (k, v) for k, v in values.items() if SECRET_NAME.search(k) or without_named(v) != v
        ]
        pairs = zip(self.command, command_without_named(self.command), strict=True)
        words = [word for word, blanked in pairs if word != blanked]
        return [*sorted(secrets), *words, *filter(None, [self._fields.get("envFile")])]

    @property
    def may_be_sse(self) -> bool:
        """Whether only the server can tell which transport its URL has."""
        is_stated = "http" in self.transport or "httpUrl" in self._fields
        return self.client.has_sse and not is_stated

    @property
    def may_configure_python(self) -> bool:
        """Whether it may set a variable such as PYTHONPATH, which the gateway would obey too."""
        names = [*self.env, *self.forwarded]
        return "envFile" in self._fields or any("PYTHON" in each.upper() for each in names)

    def why_left(self) -> str | None:
        """Why the gateway cannot stand in front of it, as far as the entry shows."""
        fields = self._fields
        if not self.command and not self.url:
            return "it has no command and no url"
        if fields.get("disabled") is True or fields.get("enabled") is False:
            return "it is disabled"
        if self.command and self.url:
            return "it has both a command and a url, and clients differ in which they take"
        if self.url:
            return self._why_url_is_left()
        if any(map(_GATEWAY.search, self.command)):
            return "it is behind the gateway already"
        if self._is_unclear:
            return (
                "its command is a line for a shell, or a path that is not here; split it into args"
            )
        place = fields.get("environment_id", fields.get("experimental_environment", "local"))
        if fields.get("remote") is True or place != "local":
            return "the client may start it on another machine"
        if fields.get("sandboxEnabled") is True:
            return "the client starts it in a sandbox, where the gateway cannot keep its record"
        if table(fields, "dev").get("debug"):
            return "the client starts it in a debugger"
        return None

    def start_with(self, command: Sequence[str], more_env: Mapping[str, str], name: str) -> None:
        """Change the settings. What only the client reads, such as approvals, stays."""
        start: Json = {self._program: command[0], "args": list(command[1:])}
        if isinstance(self._start.get(self._program), list) and "args" not in self._start:
            start = {self._program: list(command)}
        replaced = (*URL_FIELDS, *_HEADER_FIELDS, *start)
        start |= {k: v for k, v in self._start.items() if k not in replaced}
        if more_env:
            start["env"] = table(start, "env") | dict(more_env)
        fields = start if self._start is self._fields else self._fields | {"command": start}
        if self.url:
            fields |= {each: "stdio" for each in _TRANSPORT_FIELDS if each in fields}
            if forwarded := self._forwarded_variables():
                fields["env_vars"] = forwarded
        if name != self.name:
            del self._servers[self.name]
        self._servers[name] = fields

    def _forwarded_variables(self) -> list[str]:
        """Codex gives a command only the variables that its entry names, and a few basic ones."""
        names = [*filter(None, [self.token_variable]), *self.header_variables.values()]
        if not self.client.expands:
            names += sorted(filter(_NETWORK_VARIABLE.fullmatch, os.environ))
        return list(dict.fromkeys(names))

    def _url_path(self) -> list[str]:
        url = placeholders.Guess().text(self.url or "").lower()
        return re.split(r"[?#]", url)[0].rstrip("/").split("/")[3:]

    def _why_url_is_left(self) -> str | None:
        url = placeholders.Guess().text(self.url or "").lower()
        looks_so = "sse" in (path := self._url_path()) and path[-1] != "mcp"
        if self.transport == "sse" or (self.may_be_sse and looks_so):
            return "it uses the SSE transport, and the gateway speaks only streamable HTTP"
        if not url.startswith(("http://", "https://", "$")):
            return "its url is not http:// or https://"
        for field, value in self._fields.items():
            is_false = value is False or table(self._fields, field).get("enabled") is False
            # Any other switch, such as `verify`, may ask for something by being false.
            is_off = value in (None, "") or (is_false and field.lower() in ("auth", "oauth"))
            if field not in _HEADER_FIELDS and _LOGIN_FIELD.search(field) and not is_off:
                return f"it has {shown(field)}, and the gateway can only send fixed headers"
        names = [*self.headers, *self.header_variables]
        names += ["authorization"] if self.token_variable else []
        if len({each.lower() for each in names}) < len(names):
            return "it gives one header in two ways"
        if self.token_variable and not re.fullmatch(r"[A-Za-z_]\w*", self.token_variable, re.ASCII):
            return "its token's variable has a name that a gateway's file cannot refer to"
        return None

    def _command(self, path: Path) -> list[str]:
        def words(field: str) -> list[str]:
            value = self._start.get(field) or []
            if not isinstance(value, list):
                raise Fault(f"expected a list, not {shown(value)}", (*path, field))
            return [_text(each, (*path, field, n)) for n, each in enumerate(value)]

        program = self._start.get(self._program)
        if not isinstance(program, str):
            return [*words(self._program), *words("args")] if program else []
        program = _text(program, (*path, self._program)).strip()
        return [*self._split(program, path), *words("args")] if program else []

    def _split(self, program: str, path: Path) -> list[str]:
        """Some clients take a whole command line for the program. A path may have spaces too."""

        def exists(word: str) -> bool:
            guess = placeholders.Guess()
            folder = guess.word(self.cwd or self.client.project or "")
            return os.path.exists(os.path.join(folder, guess.word(word)))

        if " " not in program or exists(program) or _WINDOWS_PATH.fullmatch(program):
            return [program]
        try:
            words = shlex.split(program)
        except ValueError as error:
            raise Fault(str(error).lower(), (*path, self._program)) from None
        is_path = "/" in words[0] and not exists(words[0])
        if is_path and self._start.get("args"):
            return [program]
        needs_shell = _SHELL_SYNTAX.search(program) or placeholders.may_change(program)
        self._is_unclear = bool(is_path or needs_shell or "\\" in program)
        return words


def _names(listed: Any) -> list[str]:
    """Each is a name, or a table that has one."""
    items = listed if isinstance(listed, list) else ()
    names = (each.get("name") if isinstance(each, dict) else each for each in items)
    return [each for each in names if each and isinstance(each, str)]


def _texts(entry: Json, field: str, path: Path) -> dict[str, str]:
    values = entry.get(field) or {}
    if not isinstance(values, dict):
        raise Fault(f"expected an object, not {shown(values)}", (*path, field))
    return {k: _text(v, (*path, field, k)) for k, v in values.items() if v is not None}


def _text(value: Any, path: Path) -> str:
    """Clients take a port or a flag that was not put in quotes."""
    if isinstance(value, bool | int | float):
        return shown(value)
    if not isinstance(value, str):
        raise Fault(f"expected a string, not {shown(value)}", path)
    if re.search("[\0\ud800-\udfff]", value):
        raise Fault("text cannot hold a NUL character or a lone surrogate", path)
    return value
