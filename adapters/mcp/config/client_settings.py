"""A client's settings file: where it has its servers, and its text once they have changed."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from onceward.adapters._shared.runs import needs_extra
from onceward.adapters.mcp.config import toml_file
from onceward.adapters.mcp.config.client_entry import URL_FIELDS, Client, Entry
from onceward.adapters.mcp.listing import Json, table
from onceward.files.faults import Fault, Path, parse_json, shown, without_comments
from onceward.files.text import BadFile, read_text

_ANY = Client()
_CLAUDE_CODE = Client(timeout_s=60)
_CODEX = Client(timeout_s=60, expands=False, has_sse=False)
_ZED = Client(timeout_s=60, has_sse=False)
_PLACES: dict[Path, Client] = {
    ("mcpServers",): _ANY,  # Claude, Cursor, Gemini CLI and most others.
    ("servers",): _ANY,  # VS Code, in its own file and then in two spellings of its settings.
    ("mcp", "servers"): _ANY,
    ("mcp.servers",): _ANY,
    ("context_servers",): _ZED,
    ("mcp_servers",): _CODEX,
}
_CODEX_TABLE = re.compile(r"^[ \t]*(\[[ \t]*[\"']?)?mcp_servers\b", re.MULTILINE)


@dataclass
class Settings:
    whole: Json
    entries: list[Entry]
    """Changing one changes `whole`."""
    toml: str | None = None
    """The file's text, if it is TOML."""

    def text(self) -> str:
        if self.toml is None:
            return json.dumps(self.whole, indent=2) + "\n"
        return _edited(self.toml, self.whole)


def read(name: str) -> Settings:
    """Read TOML, or JSON as editors allow it, with comments and trailing commas. Raises BadFile."""
    text = read_text(name)
    if name.lower().endswith(".toml") or _CODEX_TABLE.search(text):
        whole = toml_file.parse(name, text)
        try:
            return Settings(whole, _entries(whole, "mcp_servers"), text)
        except Fault as fault:
            raise toml_file.located(name, fault) from None
    text = without_comments(text)
    if text.lstrip().startswith('"'):  # Instructions often show an entry without its file's braces.
        text = without_comments(f"{{{text}}}")
    try:
        whole = parse_json(text)
        return Settings(whole, _entries(whole, "mcpServers"))
    except Fault as fault:
        raise BadFile(f"{name}, {fault.describe(text, 1)}") from None


def for_command(words: Sequence[str], name: str | None) -> Settings:
    """The settings that would start this command in the current folder. Raises BadFile."""
    name = name or os.path.basename(words[0])
    servers = {name: {"command": words[0], "args": list(words[1:]), "cwd": os.getcwd()}}
    try:
        return Settings({"mcpServers": servers}, [Entry(servers, name, (), Client(expands=False))])
    except Fault as fault:
        raise BadFile(f"COMMAND: {fault.cause}") from None


def _entries(whole: Any, usual_place: str) -> list[Entry]:
    lists = list(_lists(whole)) if isinstance(whole, dict) else []
    entries = [
        Entry(servers, name, path, client)
        for path, servers, client in lists
        if isinstance(servers, dict)
        for name in servers
    ]
    if entries:
        return entries
    for path, servers, _ in lists:
        if not isinstance(servers, dict):
            cause = f"expected an object with a server for each name, not {shown(servers)}"
            raise Fault(cause, path)
    if lists:
        raise Fault("there are no servers here", lists[0][0])
    values = list(whole.values()) if isinstance(whole, dict) else []
    if values and all(isinstance(e, dict) and e.keys() & {"command", *URL_FIELDS} for e in values):
        return [Entry(whole, name, (), _ANY) for name in whole]
    raise Fault(f'expected a client\'s settings, with its servers under "{usual_place}"')


def _lists(whole: Json) -> Iterator[tuple[Path, Any, Client]]:
    """Each place that should hold servers, with what it does hold."""
    places = dict(_PLACES)
    for folder in table(whole, "projects"):
        if "mcpServers" in table(whole["projects"], folder):
            places["mcpServers",] = _CLAUDE_CODE
            places["projects", folder, "mcpServers"] = replace(_CLAUDE_CODE, project=folder)
    if type(seconds := whole.get("context_server_timeout")) is int and seconds > 0:
        places["context_servers",] = replace(_ZED, timeout_s=seconds)
    for path, client in places.items():
        found: Any = whole
        for key in path:
            found = found.get(key) if isinstance(found, dict) else None
        if found is not None:
            yield path, found, client


def _edited(text: str, wanted: Json) -> str:
    """TOML text with these values. It keeps its comments, unless its layout stands in the way."""
    with needs_extra("mcp"):
        import tomlkit
        from tomlkit.exceptions import TOMLKitError

    def update(part: Any, old: Json, new: Json) -> None:
        for key, value in new.items():
            if isinstance(value, dict) and isinstance(old.get(key), dict):
                update(part[key], old[key], value)
            elif key not in old or old[key] != value:
                part[key] = value
        for key in old.keys() - new.keys():
            del part[key]

    try:
        document = tomlkit.parse(text)
        update(document, tomllib.loads(text), wanted)
        edited = tomlkit.dumps(document)
        if tomllib.loads(edited) == wanted:
            return edited
    except (TOMLKitError, ValueError):
        pass
    return tomlkit.dumps(wanted)
