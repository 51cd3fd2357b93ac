"""A client's settings file, and how each server in it is reached."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from onceward.adapters.mcp.config.identity import SECRET_NAME
from onceward.adapters.mcp.listing import Json, table
from onceward.files.faults import Fault, Path, parse_json, shown, without_comments
from onceward.files.text import BadFile, read_text

# Where Claude, Cursor and most others keep their servers; then VS Code, in its two kinds of file.
_PLACES = (("mcpServers",), ("servers",), ("mcp", "servers"), ("mcp.servers",))
_URL_FIELDS = ("url", "serverUrl", "httpUrl")
_TRANSPORT_FIELDS = ("type", "transport", "transportType")

_PLACEHOLDER = re.compile(r"\$\{(?:env:)?([^}:]*)(?::-([^}]*))?[^}]*\}")
_NAMED_VALUE = re.compile(r"([\w-]{1,100})[\"']?\s*[:=]")
_URL_WITH_MORE = re.compile(r"://[^/?#\s]*@|://[^?\s]*\?.")
_TOKEN_SHAPE = re.compile(
    r"\b(?:sk|pk|rk|gh[a-z]|github_pat|glpat|xox[a-z]|hf|ntn)[-_][\w-]{8}|\bBearer\s"
    r"|\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-|(?=[A-Za-z]{0,30}[0-9])[A-Za-z0-9]{20}"
)
_PATH = re.compile(r"[/.~\\]|[A-Za-z]:[/\\]")


@dataclass
class Settings:
    whole: Json
    servers: Json
    """The part of `whole` that has an entry for each server, by name."""


@dataclass
class Server:
    """One entry. Its values may hold placeholders such as `${env:HOME}`, which the client fills."""

    command: list[str]
    env: dict[str, str]
    cwd: str | None
    url: str | None
    headers: dict[str, str]
    why_left: str | None
    """Why the gateway is not put in front of it, if it is not."""


def read(name: str) -> Settings:
    """Read JSON as editors allow it, with comments and trailing commas. Raises BadFile."""
    text = without_comments(read_text(name))
    if text.lstrip().startswith(
        '"'
    ):  # Instructions often show the entry without its file's braces.
        text = without_comments(f"{{{text}}}")
    try:
        whole = parse_json(text)
        path, servers = _servers_in(whole)
        for key, entry in servers.items():
            server_in(entry, (*path, key))
    except Fault as fault:
        raise BadFile(f"{name}, {fault.describe(text, 1)}") from None
    return Settings(whole, servers)


def passed_over(settings: Settings) -> Iterator[str]:
    """The names of the servers that the file has for single projects, or in a second place."""
    projects = table(settings.whole, "projects")
    for part in (settings.whole, *(table(projects, each) for each in projects)):
        for field in ("mcpServers", "servers"):
            if (servers := table(part, field)) is not settings.servers:
                yield from servers


def for_command(words: Sequence[str], name: str | None) -> Settings:
    """The settings that would start this command in the current folder."""
    entry = {"command": words[0], "args": list(words[1:]), "cwd": os.getcwd()}
    servers = {name or os.path.basename(words[0]): entry}
    return Settings({"mcpServers": servers}, servers)


def server_in(entry: Any, path: Path = ()) -> Server:
    """Raises Fault."""
    if isinstance(entry, str):  # JSON has no comments, so people write "_note": "...".
        return Server([], {}, None, None, {}, "it is text, and not a server")
    if not isinstance(entry, dict):
        raise Fault(f"expected an object with a command or a url, not {shown(entry)}", path)
    url_field = next((each for each in _URL_FIELDS if entry.get(each)), None)
    command = _command(entry, path)
    url = _text(entry[url_field], (*path, url_field)) if url_field and not command else None
    cwd = _text(entry["cwd"], (*path, "cwd")) if entry.get("cwd") else None
    transport = next((entry[each] for each in _TRANSPORT_FIELDS if each in entry), None)
    why_left = None
    if not command and not url:
        why_left = "it has no command and no url"
    elif entry.get("disabled") is True or entry.get("enabled") is False:
        why_left = "it is disabled"
    elif any(
        re.search(r"(^|[/\\])onceward(-mcp(\.exe)?|\.adapters\.mcp)$", each) for each in command
    ):
        why_left = "it is behind the gateway already"
    elif url and (transport == "sse" or (not transport and url.rstrip("/").endswith("/sse"))):
        why_left = "it uses the SSE transport, and the gateway speaks only streamable HTTP"
    elif url and not url.startswith(("http://", "https://", "${")):
        why_left = "its url is not http:// or https://"
    env, headers = _texts(entry, "env", path), _texts(entry, "headers", path)
    return Server(command, env, cwd, url, headers, why_left)


def started_with(entry: Json, command: Sequence[str], more_env: dict[str, str]) -> Json:
    """The entry with another command. What only the client reads, such as approvals, stays."""
    kept = {k: v for k, v in entry.items() if k not in (*_URL_FIELDS, "headers", "command", "args")}
    kept |= {each: "stdio" for each in _TRANSPORT_FIELDS if each in entry}
    if more_env:
        kept["env"] = (entry.get("env") or {}) | more_env
    return {"command": command[0], "args": list(command[1:]), **kept}


def has_placeholder(text: str) -> bool:
    return "${" in text


def filled(text: str) -> str:
    """With its placeholders taken from the environment. Raises KeyError for any other."""

    def value(found: re.Match[str]) -> str:
        return os.environ[found[1]] if found[2] is None else os.environ.get(found[1]) or found[2]

    return _PLACEHOLDER.sub(value, text)


def may_be_secret(word: str, before: str = "") -> bool:
    """Whether a URL, or a word of a command that follows `before`, looks as if it holds one."""
    is_option = before.startswith("-") and "=" not in before and not word.startswith("--")
    return bool(
        (is_option and SECRET_NAME.search(before))
        or any(SECRET_NAME.search(name) for name in _NAMED_VALUE.findall(word))
        or _URL_WITH_MORE.search(word)
        or (not _PATH.match(word) and _TOKEN_SHAPE.search(word))
    )


def _servers_in(whole: Any) -> tuple[Path, Json]:
    for place in _PLACES:
        found = whole
        for key in place:
            found = found.get(key) if isinstance(found, dict) else None
        if found is None:
            continue
        if not isinstance(found, dict):
            raise Fault(
                f"expected an object with a server for each name, not {shown(found)}", place
            )
        if not found:
            raise Fault("there are no servers here", place)
        return place, found
    entries = list(whole.values()) if isinstance(whole, dict) else []
    if entries and all(
        isinstance(e, dict) and e.keys() & {"command", *_URL_FIELDS} for e in entries
    ):
        return (), whole
    raise Fault('expected a client\'s settings, with its servers under "mcpServers"')


def _command(entry: Json, path: Path) -> list[str]:
    def words(field: str) -> list[str]:
        value = entry.get(field) or []
        if not isinstance(value, list):
            raise Fault(f"expected a list, not {shown(value)}", (*path, field))
        return [_text(each, (*path, field, n)) for n, each in enumerate(value)]

    program = entry.get("command")
    if not isinstance(program, str):
        return [*words("command"), *words("args")] if program else []
    program = _text(program, (*path, "command")).strip()
    # Some clients take a whole command line here. A path may have spaces in it too.
    if (
        " " in program
        and not entry.get("args")
        and "\\" not in program
        and not os.path.exists(program)
    ):
        try:
            return shlex.split(program)
        except ValueError as error:
            raise Fault(str(error).lower(), (*path, "command")) from None
    return [program, *words("args")] if program else []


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
