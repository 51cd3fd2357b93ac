"""One simple command of a shell line: what it is given, what it really runs, and what it prints."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

SHELLS = ("sh", "bash", "zsh", "dash")

_WRAPPERS = {
    **dict.fromkeys(("builtin", "command", "exec", "nohup", "setsid", "time"), ""),
    "env": "-u --unset -C --chdir",
    "nice": "-n",
    "stdbuf": "-i -o -e",
    "sudo": "-u -g --user --group",
    "timeout": "-s -k --signal --kill-after",
    "xargs": "-I -n -P -L -d -a -E -s",
    "parallel": "-j -I -a --jobs",
    "watch": "-n --interval",
    "find": "",
}
"""The programs that run the rest of their words, each with its options that take a value."""
_REPEATERS = ("xargs", "parallel", "watch", "find")
_GIVE_SECRETS = ("op", "doppler", "infisical", "dotenv", "aws-vault", "mise")
"""These run the words after a `--`."""
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", "'": "'", '"': '"'}
_ASSIGNMENT = re.compile(r"\w+=")


class Word(NamedTuple):
    text: str
    """With quotes removed. A part that cannot be known stays as it was typed."""
    is_known: bool = True
    files: tuple[str, ...] = ()
    """Those whose contents are part of it, as in `$(cat notes.md)`."""
    origin: str = ""
    """What the line says of where its unknown parts come from."""

    @property
    def is_literal(self) -> bool:
        """Whether its text is its value."""
        return self.is_known and not self.files


def joined(parts: Iterable[Word], between: str = "") -> Word:
    parts = list(parts)
    return Word(
        between.join(each.text for each in parts),
        all(each.is_known for each in parts),
        tuple(name for each in parts for name in each.files),
        "".join(dict.fromkeys(each.origin for each in parts)),
    )


@dataclass
class Command:
    words: list[Word] = field(default_factory=list)
    variables: list[Word] = field(default_factory=list)
    """What is assigned in front of it, or by it."""
    input: Word | None = None
    writes: dict[str, Word | None] = field(default_factory=dict)
    """By path, each file that it is redirected to, with all that is then in it if that is sure."""
    folder: Word = field(default=Word(""))
    is_piped: bool = False
    """Whether its input is another command's output."""
    is_diverted: bool = False
    """Whether what it prints goes into a file, a word or a program, and is not shown."""
    is_repeated: bool = False
    """Whether it may run any number of times."""
    query: str | None = ""
    """The GraphQL that it takes from a file or its input. None if that is yet to be read."""
    has_status: bool = False
    """Whether the line can exit with 0 only if this ran and exited with 0."""

    @property
    def texts(self) -> list[str]:
        return [each.text for each in self.words]

    @property
    def program(self) -> str:
        return os.path.basename(self.words[0].text) if self.words else ""

    @property
    def given(self) -> list[Word]:
        return [*self.words, self.input] if self.input else self.words

    def path(self, name: str) -> str:
        name = os.path.expanduser(name) if name.partition("/")[0] == "~" else name
        return os.path.normpath(os.path.join(self.folder.text, name))

    def folder_at(self, goal: Word) -> Word:
        is_known = goal.is_literal and (self.folder.is_known or os.path.isabs(goal.text))
        return Word(self.path(goal.text), is_known, (), self.folder.origin + goal.origin)


def unwrap(command: Command) -> None:
    """Take off `sudo`, `timeout 30`, `xargs` and the like."""
    if command.program in _GIVE_SECRETS and "--" in command.texts:
        at = command.texts.index("--")
        command.variables.append(joined(command.words[:at], " "))  # They may choose an account.
        command.words = command.words[at + 1 :]
    while (wrapper := command.program) in _WRAPPERS:
        words, holder = command.words[1:], "{}"
        if wrapper == "command" and command.texts[1:2] in (["-v"], ["-V"]):
            return
        if wrapper == "find":
            runs = [n for n, each in enumerate(words) if each.text in ("-exec", "-execdir")]
            if not runs:
                return
            words = words[runs[0] + 1 :]
        while words and (words[0].text.startswith("-") or _ASSIGNMENT.match(words[0].text)):
            first = words.pop(0)
            if _ASSIGNMENT.match(first.text):
                command.variables.append(first)
                continue
            name, text = re.findall(r"(?s)(--[^=]*|-.?)=?(.*)", first.text)[0]
            value = first._replace(text=text)
            if name in _WRAPPERS[wrapper].split() and not text and words:
                value = words.pop(0)
            if wrapper == "env" and name in ("-C", "--chdir"):
                command.folder = command.folder_at(value)
            holder = value.text if name == "-I" else holder
        words = words[wrapper == "timeout" :]
        if wrapper in ("watch", "parallel") and words and " " in words[0].text:
            words[:0] = [Word("sh"), Word("-c")]
        if wrapper in _REPEATERS:
            source = "".join(each.text + each.origin for each in command.given)
            if wrapper != "watch" and not any(holder in each.text for each in words):
                words.append(Word(holder))
            words = [Word(w.text, False, (), source) if holder in w.text else w for w in words]
            command.is_repeated, command.has_status = True, False
        command.words = words


def unescaped(text: str) -> str:
    """With the usual escapes, such as a backslash and `n`, carried out. Others stay as typed."""
    return re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[0]), text)


def output_of(command: Command) -> Word | None:
    """What it prints, if that is only its words, its input, files or its folder."""
    program, rest = command.program, command.words[1:]
    if command.texts == ["pwd"]:
        return joined([command.folder, Word("\n")])
    if command.texts == ["git", "rev-parse", "--show-toplevel"] and command.folder.is_known:
        here = Path(command.folder.text)
        roots = (each for each in (here, *here.parents) if os.path.exists(each / ".git"))
        return next((Word(f"{each}\n") for each in roots), None)
    if program == "cat":
        if any(each.text.startswith("-") for each in rest):
            return None
        named = [Word("", w.is_literal, (command.path(w.text),), w.text) for w in rest]
        return joined(named) if named else command.input
    if program == "echo":
        options = rest.pop(0).text if rest and re.fullmatch("-[neE]+", rest[0].text) else ""
        said = joined(rest, " ")
        text = unescaped(said.text) if "e" in options else said.text
        return said._replace(text=text + "\n" * ("n" not in options))
    if program != "printf" or not rest or not rest[0].is_literal:
        return None
    form = unescaped(rest[0].text).split("%s")
    if re.search(r"\A-|[%\\]", "".join(form)) or (len(form) == 1 and len(rest) > 1):
        return None
    values = rest[1:]
    parts: list[Word] = []
    while values or not parts:
        for text in form[:-1]:
            parts += [Word(text), values.pop(0) if values else Word("")]
        parts.append(Word(form[-1]))
    return joined(parts)
