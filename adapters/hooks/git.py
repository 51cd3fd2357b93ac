"""What git says of the folder that a command runs in, and what the line changes there first."""

from __future__ import annotations

import functools
import re
import subprocess
from typing import NamedTuple

from onceward.adapters.hooks.commands import Command, Word

GIT_SECONDS = 5

_USUAL_REMOTES = ("upstream", "github", "gitlab", "origin")
"""In the order in which `gh` and `glab` try them."""


_STAYS = """add apply blame branch cat-file check-ignore clean clone config describe diff
    diff-index fetch for-each-ref format-patch gc grep help init log ls-files ls-remote ls-tree
    merge-base mv notes push reflog remote restore rev-list rev-parse rm shortlog show show-ref
    stash status submodule tag worktree"""
_KEEPS_BRANCH = "am cherry-pick commit merge reset revert"
_OTHER_FRONTS = ("gt", "jj", "hub", "sl")


class Position(NamedTuple):
    """Where git will stand when a command starts."""

    head: str = ""
    branch: Word = Word("")
    """If it is not known, its origin has the commands that choose it."""
    is_known: bool = True
    """False after a command that may make a commit, so that no two such lines are alike."""


def verb_of(command: Command) -> list[str]:
    """For a `git` command, its words from the verb on."""
    rest = command.texts[1:] if command.program == "git" else []
    while rest and rest[0].startswith("-"):
        del rest[: 2 if rest[0] in ("-C", "-c") else 1]
    return [each for each in rest if each not in ("-q", "--quiet")]


def may_move(command: Command) -> bool:
    """Whether it is there to change `HEAD` or the branch. An unknown verb of git's may be.

    A pull often changes neither, and a retry leaves it out, so it does not count.
    """
    if command.program in ("gh", "glab"):
        return bool({"checkout", "co", "develop", "--checkout"} & {*command.texts[1:3]})
    match verb_of(command):
        case []:
            return command.program in _OTHER_FRONTS
        case ["branch", "-m" | "-M" | "--move", *_] | ["stash", "branch", *_]:
            return True
        case ["checkout", *rest] if "--" in rest:
            return False
        case words:
            return words[0] not in (*_STAYS.split(), "pull")


class Git:
    """Each answer is empty outside a repository, or with no folder."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self.head = self._ask("rev-parse", "--verify", "--quiet", "HEAD")
        self.branch = self._ask("branch", "--show-current")

    def after(self, earlier: list[Command], *, by_branch: bool) -> Position:
        """With `by_branch`, a forge's merge counts too, since it may delete the branch."""
        now = Position(self.head, Word(self.branch))
        for each in earlier:
            is_merge = each.program in ("gh", "glab") and each.texts[2:3] == ["merge"]
            if may_move(each) or (by_branch and is_merge):
                now = self._moved(now, each)
        return now

    def _moved(self, now: Position, command: Command) -> Position:
        is_literal = all(each.is_literal for each in command.words)
        is_plain = is_literal and command.folder.text == self._folder and "-C" not in command.texts
        match verb_of(command):
            case [verb, *_] if verb in _KEEPS_BRANCH.split():
                return now._replace(is_known=False)
            case ["rebase", *rest] if sum(not each.startswith("-") for each in rest) < 2:
                return now._replace(is_known=False)
            case ["checkout" | "switch", "-b" | "-B" | "-c", name, *base] if is_plain:
                return Position(now.head, Word(name), now.is_known and not base)
            case ["checkout" | "switch", name] if is_plain:
                if head := self._ask("rev-parse", "--verify", "--quiet", f"refs/heads/{name}"):
                    return Position(head, Word(name), now.is_known)
        typed = " ".join(each.text + each.origin for each in command.words)
        if is_literal and command.program in ("gh", "glab") and "checkout" in command.texts:
            return Position("", Word("", False, (), typed), now.is_known)
        return Position("", Word("", False, (), now.branch.origin + typed), False)

    def repository(self, program: str, chosen: str = "") -> str:
        """The one that `gh` or `glab` acts on here, or would with `chosen` as its default."""
        remotes = self._remotes
        for name in remotes if not chosen else ():
            if default := remotes[name].get(f"{program}-resolved"):
                chosen = name if default in ("base", "head") else default.removeprefix("base:")
                break
        chosen = chosen or next(
            (name for name in (*_USUAL_REMOTES, *remotes) if name in remotes), ""
        )
        address = remotes.get(chosen, {}).get("url", chosen)
        found = re.search(r"([^/:]+/[^/]+?)(\.git)?/?$", address)
        return found[1] if found else address or self._ask("rev-parse", "--show-toplevel")

    @functools.cached_property
    def _remotes(self) -> dict[str, dict[str, str]]:
        found: dict[str, dict[str, str]] = {}
        listed = self._ask("config", "--get-regexp", r"^remote\.")
        for name, setting, value in re.findall(r"(?m)^remote\.(\S+)\.(\S+) (.*)", listed):
            found.setdefault(name, {})[setting] = value
        return found

    def _ask(self, *words: str) -> str:
        if not self._folder:
            return ""
        try:
            command = ["git", "-C", self._folder, *words]
            done = subprocess.run(command, capture_output=True, timeout=GIT_SECONDS)
        except (OSError, ValueError, subprocess.TimeoutExpired):
            return ""
        return done.stdout.decode(errors="replace").strip()
