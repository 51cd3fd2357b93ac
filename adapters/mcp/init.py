"""`onceward-mcp init`: a commented TOML file for each server in a client's settings."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import re
import sys
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from onceward.adapters._shared.runs import needs_extra
from onceward.adapters.mcp.config import by_hints, client_settings, toml_file
from onceward.adapters.mcp.config.client_settings import (
    Server,
    filled,
    has_placeholder,
    may_be_secret,
)
from onceward.adapters.mcp.config.settings import UpstreamSettings
from onceward.adapters.mcp.listing import Json, Listed, table
from onceward.adapters.mcp.terminal import printable, tell
from onceward.files.text import BadFile

MAX_NAME_CHARACTERS = 60
SHOWN_DESCRIPTION_CHARACTERS = 96

_STORE_VARIABLE = "ONCEWARD_STORE"
_OPENING = """\
# Settings for onceward-mcp. `onceward-mcp THIS_FILE --check` shows how each tool is treated.

# The record of calls. Keep it out of the server's reach.
store = {store}

# A tool with no table below is treated as the server's own hints suggest.
trust_hints = true

[run]
# Calls are compared with the earlier ones of this run. Another id starts afresh.
id = {run}

[upstream]
# Values that may be secret are not in this file. The client's settings put them in the environment.
{upstream}
# Each tool has one of these, which follow what the server says of it:
#   effect = false      It only reads. Calls pass through, and are not recorded.
#   repeat = "always"   Running it twice does no harm. Every call is recorded and sent.
#   repeat = "auto"     A retry gets the first call's result, and a later equal call runs again.
# For what must happen only once, such as a refund, put key = "ARGUMENT" in place of repeat, and
# take out on_error = "answer", which lets a call that reported an error be sent again.
# With optional = true, the gateway still starts when the server no longer has the tool.
"""


class CannotStart(Exception):
    pass


@dataclass(frozen=True)
class Plan:
    """What the command line asks for."""

    folder: str
    store: str | None
    offline: bool
    must_start: bool
    """A server that does not start is an error, and not just one whose tools are not listed."""


@dataclass
class _Survey:
    """What a server said of itself."""

    name: str | None = None
    tools: Mapping[str, Listed] = field(default_factory=dict)
    problem: str | None = None
    needs_login: bool = False


async def convert(entries: Json, plan: Plan, *, rename: bool) -> bool:
    """Write the files, and point each entry at its own. False if a file could not be written.

    rename: name each entry as its server names itself.
    """
    servers = {name: client_settings.server_in(entry) for name, entry in entries.items()}
    surveys = await asyncio.gather(*(_survey(each, plan) for each in servers.values()))
    is_complete, taken = True, set[str]()
    for (name, server), survey in zip(servers.items(), surveys, strict=True):
        if survey.problem and plan.must_start:
            raise CannotStart(survey.problem)
        if server.why_left or survey.needs_login:
            why = server.why_left or "it wants a login, and the gateway can only send fixed headers"
            tell(f"{name}: left as it is, because {why}")
            continue
        if rename and survey.name:
            entries[survey.name] = entries.pop(name)
            name = survey.name
        stem = _stem(name, taken)
        path = os.path.abspath(os.path.join(os.path.expanduser(plan.folder), f"{stem}.toml"))
        variables: dict[str, str] = {}
        text = _file_text(stem, server, survey.tools, plan.store, variables)
        try:
            tell(f"{name}: {_write(path, text)}")
        except (OSError, BadFile) as error:
            tell(f"{name}: left as it is, because {error}")
            is_complete = False
            continue
        if survey.problem:
            tell(f"{name}: its tools are not listed there, and go by its hints: {survey.problem}")
        entries[name] = client_settings.started_with(entries[name], [*_gateway(), path], variables)
    return is_complete


async def _survey(server: Server, plan: Plan) -> _Survey:
    if plan.offline or server.why_left:
        return _Survey()
    with needs_extra("mcp"):
        from mcp import MCPError

        from onceward.adapters.mcp.serve.session import Session
        from onceward.adapters.mcp.upstream.link import TurnedAway, Undelivered
        from onceward.adapters.mcp.upstream.session import explained

    try:
        settings = UpstreamSettings.model_construct(
            command=list(map(filled, server.command)) or None,
            env={name: filled(value) for name, value in server.env.items()},
            cwd=server.cwd and os.path.expanduser(filled(server.cwd)),
            inherit=True,
            url=server.url and filled(server.url),
            headers={name: filled(value) for name, value in server.headers.items()},
            protocol="legacy",
        )
    except KeyError as missing:
        return _Survey(problem=f"only the client can fill in ${{{missing.args[0]}}}")
    upstream = Session(settings, shared=True).upstream
    try:
        await upstream.list_tools()
    except (Undelivered, MCPError) as error:
        is_401 = isinstance(error.__cause__, TurnedAway) and error.__cause__.status == 401
        return _Survey(problem=explained(error), needs_login=is_401 and not server.headers)
    finally:
        await upstream.close()
    name = table(upstream.introduction, "serverInfo").get("name")
    return _Survey(name if isinstance(name, str) else None, upstream.tools)


def _stem(name: str, taken: set[str]) -> str:
    """A file's name that is safe on every system, and that no earlier server has."""
    plain = re.sub(r"[^\w-]+", "-", unicodedata.normalize("NFC", name)).strip("-")
    stem = base = plain[:MAX_NAME_CHARACTERS] or "server"
    number = 1
    while stem.casefold() in taken:
        stem = f"{base}-{(number := number + 1)}"
    taken.add(stem.casefold())
    return stem


def _write(path: str, text: str) -> str:
    """Says what was done. Raises OSError, or BadFile if another file has the name."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with contextlib.suppress(FileExistsError), open(path, "x", encoding="utf-8") as file:
        file.write(text)
        return f"wrote {path}"
    with contextlib.suppress(BadFile):
        theirs, ours = table(toml_file.read(path), "upstream"), tomllib.loads(text)["upstream"]
        if all(theirs.get(each) == ours.get(each) for each in ("command", "url")):
            return f"kept {path}, which exists already"
    raise BadFile(f"{path} exists, and is not for this server")


def _gateway() -> list[str]:
    """A full path, since a client that is started from a desktop has a short PATH."""
    script = os.path.join(os.path.dirname(sys.executable), "onceward-mcp")
    return [script] if os.path.isfile(script) else [sys.executable, "-m", "onceward.adapters.mcp"]


def _file_text(
    stem: str,
    server: Server,
    tools: Mapping[str, Listed],
    store: str | None,
    variables: dict[str, str],
) -> str:
    """What must stay out of the file is put in `variables`, for the client's settings."""
    if store and "://" in store:
        variables[_STORE_VARIABLE], store = store, f"${{{_STORE_VARIABLE}}}"
    elif store:
        store = os.path.abspath(os.path.expanduser(store))
    upstream = "".join(f"{line}\n" for line in _upstream_lines(stem, server, variables))
    text = _OPENING.format(
        store=_quoted(store or "record.db"), run=_quoted(stem), upstream=upstream
    )
    # A name with a star would be read as a pattern. `trust_hints` covers such a tool.
    named = (each for each in tools.values() if each.name.isprintable() and "*" not in each.name)
    return text + "".join(_tool_text(each) for each in named if each.name and not each.needs_task)


def _upstream_lines(stem: str, server: Server, variables: dict[str, str]) -> Iterator[str]:
    def moved(what: str, value: str) -> str:
        name = re.sub(r"[^A-Z0-9]+", "_", f"ONCEWARD_{stem}_{what}".upper())
        while name in variables or name in server.env:
            name += "_"
        variables[name] = value
        return name

    def reference(name: str) -> str:
        return _quoted(f"${{{name}}}")

    known = [value for name, value in server.env.items() if value and may_be_secret(f"{name}=")]

    def must_move(word: str, before: str = "") -> bool:
        is_known = any(value in word for value in known)
        return bool(word) and (is_known or has_placeholder(word) or may_be_secret(word, before))

    if url := server.url:
        yield f"url = {reference(moved('url', url)) if must_move(url) else _quoted(url)}"
        for name, value in server.headers.items():
            shown = reference(moved(name, value.strip())) if value.strip() else '""'
            yield f"headers.{_key(name)} = {shown}"
        return
    words = (
        f"{{ env = {_quoted(moved(f'arg_{n}', word))} }}"
        if must_move(word, before)
        else _quoted(word)
        for n, (before, word) in enumerate(zip(["", *server.command], server.command, strict=False))
    )
    yield f"command = [{', '.join(words)}]"
    if server.cwd and os.path.isabs(server.cwd) and not has_placeholder(server.cwd):
        yield f"cwd = {_quoted(server.cwd)}"
    yield "# The server gets the gateway's whole environment and, with no cwd, its working folder."
    yield "inherit = true"
    for name, value in server.env.items():
        # The rest are inherited too. These are named so that the lack of one is an error.
        if value and not has_placeholder(value) and name.isascii() and name.isidentifier():
            yield f"env.{name} = {reference(name)}"


def _tool_text(tool: Listed) -> str:
    about = " ".join(str(tool.entry.get("description") or "").split()).partition(". ")[0]
    if len(about) > SHOWN_DESCRIPTION_CHARACTERS:
        about = f"{about[: SHOWN_DESCRIPTION_CHARACTERS - 3]}..."
    chosen = by_hints(tool).model_dump(exclude_defaults=True) | {"optional": True}
    lines = [f"# {printable(about)}"] if about else []
    lines += [f"[tools.{_key(tool.name)}]", *(f"{k} = {json.dumps(v)}" for k, v in chosen.items())]
    return "".join(f"\n{line}" for line in lines) + "\n"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    """JSON's escapes are also TOML's, which wants one more."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
