"""What a client may fill in before it starts a server. Clients differ, and a file names no client.

    ${NAME}, ${NAME:-default}     Claude Code, Gemini CLI
    ${env:NAME}, ${input:id}      VS Code, Cursor
    $NAME                         Gemini CLI
    ~ at the start of a word      VS Code, in the command and its arguments but not in `env`
    %NAME%, {env:NAME}            a Windows shell, and others

So no such value is ever filled in for good. It stays in the client's settings, where the client
does with it what it did before. `Guess` is only for trying a server out.
"""

from __future__ import annotations

import os
import re

_BRACED = re.compile(r"\$\{(?:env:)?([^}]*?)(?::-([^}]*))?\}")
_BARE = r"\$(?P<bare>[A-Za-z_]\w*)"
_OTHER = re.compile(rf"{_BARE}|(?<!\$)\{{(?:env:|file:|\{{)")
_OF_A_SHELL = re.compile(r"^~|%[A-Za-z_][\w()]*%")
_KNOWN = re.compile(f"{_BRACED.pattern}|{_BARE}")


def has_variable(text: str) -> bool:
    return "${" in text or bool(_OTHER.search(text))


def depends_on_its_field(word: str) -> bool:
    """Whether some client reads this one way among a command's arguments and another in `env`."""
    return bool(_OTHER.search(word) or _OF_A_SHELL.search(word))


def may_change(word: str) -> bool:
    return has_variable(word) or depends_on_its_field(word)


class Guess:
    """Fills values as a client probably would, from this process's environment."""

    def __init__(self, *, expands: bool = True) -> None:
        """expands: false for a client that is known to fill in nothing."""
        self._expands = expands
        self.unknown: list[str] = []
        """The placeholders that were met and that only the client can fill. They stay as text."""

    def text(self, text: str) -> str:
        return _KNOWN.sub(self._value, text) if self._expands else text

    def word(self, word: str) -> str:
        return os.path.expanduser(self.text(word)) if self._expands else word

    def _value(self, found: re.Match[str]) -> str:
        name, default, bare = found.groups()
        if bare:
            return os.environ.get(bare, found[0])
        if name == "userHome":
            return os.path.expanduser("~")
        if default is not None:
            return os.environ.get(name) or default
        if name not in os.environ:
            self.unknown.append(found[0])
        return os.environ.get(name, found[0])
