"""What is in the files that a command names, at the time when it will start."""

from __future__ import annotations

import hashlib
import itertools
import os
import re

from onceward.adapters.hooks import git
from onceward.adapters.hooks.commands import Command, Word

MAX_HASHED_BYTES = 16 * 2**20
"""A larger file is known by its size and its time."""

_WRITES_NO_FILE = {"", "cd", "pushd", "echo", "printf", "cat", "export", "set", "sleep", "ls"}
_WRITES_NO_FILE |= {"mkdir", "pwd", "test", "true", "wc", "head", "tail", "grep", "date", "exit"}
_GIT_WRITES_NO_FILE = {"push", "add", "status", "fetch", "log", "diff", "rev-parse"}
_FILE_OPTION = re.compile(r"-F|-T|--input|--[\w-]+-file")


def is_inert(command: Command) -> bool:
    """Whether it surely changes no file, besides those that it is redirected to."""
    verb = git.verb_of(command)[:1]
    return command.program in _WRITES_NO_FILE or not _GIT_WRITES_NO_FILE.isdisjoint(verb)


def spellings(text: str) -> list[str]:
    """`--body=x` is `--body x`."""
    return text.split("=", 1) if re.match(r"--[\w-]+=", text) else [text]


def _names_in(text: str) -> list[str]:
    """Each part of a word that may be a file's name, as in `-Fa.md` or `file=@a.png;type=x`."""
    if "\n" in text or "\0" in text:
        return []
    parts = [text, text[2:] * text.startswith("-"), *re.split(r'[=@<;#,"]', text)]
    return [each for each in dict.fromkeys([*parts, re.split("[=@]", text)[-1]]) if each]


def contents(
    command: Command, words: list[Word], earlier: list[Command], is_now: bool
) -> tuple[list[str], str]:
    """Digests of the files that the words name, and why they say nothing, if they do not."""
    sure = [name for word in words for name in word.files if name != os.devnull]
    maybe = [name for word in words for name in _names_in(word.text)]
    paths = list(dict.fromkeys(sure + [command.path(name) for name in maybe]))
    written: dict[str, Word | None] = {}
    for each in earlier:
        written = (written if is_inert(each) else dict.fromkeys(written)) | each.writes
    if any(written.get(path, True) is None for path in paths):
        return [], "it names a file that the same command writes"
    foreseen = {path: word.text for path, word in written.items() if word and path in paths}
    if not is_now:
        is_named = {*sure, *map(command.path, filter(_looks_like_file, maybe))} - foreseen.keys()
        return [_hash(each) for each in foreseen.values()], "it names a file" if is_named else ""
    present = [path for path in paths if path in foreseen or os.path.isfile(path)]
    # A file that is not there yet is known by its option, or by its `@`.
    spelt = [piece for word in words for piece in spellings(word.text)]
    is_awaited = any(
        (_FILE_OPTION.fullmatch(option) and text != "-" and "=" not in text)
        or re.match(r"(\w+=)?@\S+\.\w+", text)
        for option, text in itertools.pairwise(spelt)
    )
    is_open = {*present, *sure} - foreseen.keys() or (is_awaited and not foreseen)
    if is_open and not all(map(is_inert, earlier)):
        return [], "it names a file that an earlier part of the command may change"
    try:
        return [_hash(foreseen[p]) if p in foreseen else _hash_of_file(p) for p in present], ""
    except OSError:
        return [], "it names a file that cannot be read"


def _looks_like_file(name: str) -> bool:
    endings = "md txt json html log csv pdf png jpg gif svg zip gz eml py diff patch"
    return name.rpartition(".")[2] in endings.split() and not re.search(
        r"\s|://|\.(com|net)/", name
    )


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _hash_of_file(path: str) -> str:
    if (found := os.stat(path)).st_size > MAX_HASHED_BYTES:
        return f"{found.st_size} {found.st_mtime_ns}"
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
