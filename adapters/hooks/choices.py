"""What chooses a command's repository and account, besides its own words.

A choice counts alike whether an earlier call made it or an earlier part of the line, so that a
retry which leaves that part out is the same request.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field

from onceward.adapters.hooks import catalog, shell, state
from onceward.adapters.hooks.commands import Command, Word, joined
from onceward.adapters.hooks.rules import HTTP_CLIENTS

MAX_SOURCED_BYTES = 2**16

_SELECTS = re.compile(
    r"(source|\.) (?!\S*activate$)|direnv |git remote (add|set-url|rename)"
    r"|(gh|glab) (repo set-default|auth (switch|login)|config set)"
)
_READ_BY = {
    "gh": r"GH_\w+|GITHUB_(ENTERPRISE_)?TOKEN|GIT_DIR|HOME|XDG_CONFIG_HOME",
    "glab": r"(GITLAB|GLAB|GL)_\w+|OAUTH_TOKEN|\w*REMOTE_\w+|GIT_DIR|HOME|XDG_CONFIG_HOME",
    **dict.fromkeys(HTTP_CLIENTS, r"HOME|CURL_HOME|WGETRC|NETRC"),
}
"""The variables that a program reads by itself. Any other program may read them all."""


@dataclass
class Choices:
    repository: str = ""
    """As `gh repo set-default` is given it."""
    account: str = ""
    unread: list[Command] = field(default_factory=list)
    """The commands that may choose either, with no way to tell beforehand what."""


def made_by(earlier: list[Command]) -> Choices:
    found = Choices()
    for each in earlier:
        given = catalog.arguments_of(each.words[1:])
        user = given.get("--user") or given.get("-u")
        match [each.program, *each.texts[1:]]:
            case ["gh", "repo", "set-default", "-v" | "--view"]:
                pass
            case ["gh", "repo", "set-default", name] if name[:1] != "-" and each.words[3].is_known:
                found.repository = name
            case ["gh", "auth", "switch", *_] if user and user.is_known:
                found.account = user.text
            case words if _SELECTS.match(" ".join(words)):
                found.unread.append(each)
    return found


def account_of_gh() -> str:
    """Who is logged in, which `gh auth switch` changes. Nothing else is taken from its file."""
    base = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    folder = os.environ.get("GH_CONFIG_DIR") or os.path.join(base, "gh")
    text = state.read(os.path.join(folder, "hosts.yml"))
    return " ".join(re.findall(r"(?m)^ +user: *(\S+)", text))


def as_export(command: Command, earlier: list[Command], later: list[Command]) -> Command:
    """`source FILE` as an `export` of what it changes for the `later` commands.

    It stays as it is unless the file is there already, and does nothing but give plain values.
    """
    if command.texts[:1] not in (["source"], ["."]) or len(command.words) != 2:
        return command
    path = command.path(command.texts[1])
    is_known = command.words[1].is_known and command.folder.is_known
    is_settled = all(c.program in ("", "cd", "set", "export") and not c.writes for c in earlier)
    if not (is_known and is_settled and os.path.isfile(path)):
        return command
    if os.path.getsize(path) > MAX_SOURCED_BYTES or not (text := state.read(path)):
        return command
    lines = shell.commands_in(text, command.folder.text)
    values = [value for each in lines for value in each.variables]
    is_plain = all(each.program in ("", "export", "set") for each in lines)
    if not is_plain or any(each.files for each in values):
        return command
    changes = [each for each in values if _matters(each, later)]
    if not all(each.is_known for each in changes):
        return command
    return Command([Word("export")], changes, folder=command.folder)


def _matters(assignment: Word, later: list[Command]) -> bool:
    name, _, value = assignment.text.partition("=")
    return os.environ.get(name) != value and any(
        re.fullmatch(_READ_BY.get(each.program, ".*"), name)
        or re.search(rf"\$\{{?{re.escape(name)}\b", joined(each.given, " ").text)
        for each in later
    )
