"""What git says of the folder that a command runs in."""

from __future__ import annotations

import functools
import re
import subprocess

GIT_SECONDS = 5

_USUAL_REMOTES = ("upstream", "github", "gitlab", "origin")
"""In the order in which `gh` and `glab` try them."""


class Git:
    """Each answer is empty outside a repository, or with no folder."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self.head = self._ask("rev-parse", "--verify", "--quiet", "HEAD")
        self.branch = self._ask("branch", "--show-current")

    def foresee(self, branch: str) -> bool:
        """Answer as after a switch to this branch. False if there is none."""
        if head := self._ask("rev-parse", "--verify", "--quiet", f"refs/heads/{branch}"):
            self.head, self.branch = head, branch
        return bool(head)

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
