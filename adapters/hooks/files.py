"""What is in the files that a command names, at the time when it will start."""

from __future__ import annotations

import hashlib
import itertools
import os
import re
from typing import NamedTuple

from onceward.adapters.hooks import git, state
from onceward.adapters.hooks.commands import Command, Word
from onceward.adapters.hooks.rules import HTTP_CLIENTS, MAILERS

MAX_HASHED_BYTES = 16 * 2**20
"""A larger file is known by its size and its time."""

_WRITES_NO_FILE = {"", "cd", "pushd", "echo", "printf", "cat", "export", "set", "sleep", "ls"}
_WRITES_NO_FILE |= {"mkdir", "pwd", "test", "true", "wc", "head", "tail", "grep", "date", "exit"}
_WRITES_NO_FILE |= {"popd", "local", "unset", "read", "shift", "break", "continue", "return", ":"}
_WRITES_NO_FILE |= {"false", "jq", "tr", "cut", "diff", "stat", "which", *MAILERS}
_GIT_WRITES_NO_FILE = {"push", "add", "status", "fetch", "log", "diff", "rev-parse", "commit"}
_GIT_WRITES_NO_FILE |= {"branch", "tag", "remote", "show", "describe", "rev-list", "ls-files"}
_FORGE_WRITES_NO_FILE = re.compile(
    r"(api|search|status|browse)\b|(auth|issue|pr|mr|release|gist|label|repo|run|workflow|ci) "
    r"(comment|note|review|approve|create|new|view|list|status|checks|diff|token|ready|close"
    r"|reopen|edit|update|upload|watch|run|rerun|set-default|switch)\b"
)
_MAY_SAVE = {
    **dict.fromkeys(
        HTTP_CLIENTS, r"-[A-Za-z]*[oOcDK].*|--(output|remote-|dump|cookie-jar|trace).*"
    ),
    **dict.fromkeys(("http", "https", "xh"), r"-[A-Za-z]*[od].*|--(output|download|session).*"),
    **dict.fromkeys(("gh", "glab"), r"--(clone|delete-branch)|-d"),
    "git": r"--output.*",
    "wget": r".*",
}
"""The words with which a program that otherwise writes no file may write one."""
_FILE_OPTION = re.compile(r"-F|-T|--input|--[\w-]+-file")
_TEXT_OPTION = re.compile(r"-[tbm]|--(title|body|notes|message|description|raw-field|jq)")
_FIELD = re.compile(r"(-[fF]|--(raw-)?field=)?\w[\w.\[\]-]*=[^@<]*")


class Contents(NamedTuple):
    digests: list[str]
    unknown: str = ""
    """Why the digests say nothing, if they do not."""
    paths: tuple[str, ...] = ()
    """The files that it names, with any that the line is yet to make."""


def is_inert(command: Command) -> bool:
    """Whether it changes no file, besides those that it is redirected to. Git's hooks may."""
    program, texts = command.program, command.texts[1:]
    if program in _MAY_SAVE and any(re.fullmatch(_MAY_SAVE[program], each) for each in texts):
        # Only to `gh pr close` does a `-d` mean that the branch is left and deleted.
        return program in ("gh", "glab") and texts[1:2] == ["create"] and texts[0] != "repo"
    if program in ("gh", "glab"):
        words = texts[2:] if texts[:1] in (["-R"], ["--repo"]) else texts
        return bool(_FORGE_WRITES_NO_FILE.match(" ".join(words[:2])))
    is_git = not _GIT_WRITES_NO_FILE.isdisjoint(git.verb_of(command)[:1])
    return is_git or program in _WRITES_NO_FILE or program in HTTP_CLIENTS


def spellings(text: str) -> list[str]:
    """`--body=x` is `--body x`."""
    return text.split("=", 1) if re.match(r"--[\w-]+=", text) else [text]


def _names_in(text: str) -> list[str]:
    """Each part of a word that may be a file's name, as in `-Fa.md` or `file=@a.png;type=x`."""
    if "\n" in text or "\0" in text:
        return []
    parts = [text, text[2:] * text.startswith("-"), *re.split(r'[=@<;#,"]', text)]
    return [each for each in dict.fromkeys([*parts, re.split("[=@]", text)[-1]]) if each]


def _without_text(command: Command, words: list[Word]) -> list[str]:
    """The words that may name a file. A title or a field such as `path=a.md` is sent as it is."""
    spelt = [piece for word in words for piece in spellings(word.text)]
    is_forge = command.program in ("gh", "glab")
    is_api = is_forge and "api" in command.texts[1:2]
    fields = command.texts if is_api or command.program in HTTP_CLIENTS else ()
    fields = [piece for each in fields for piece in spellings(each) if _FIELD.fullmatch(piece)]

    def is_text(option: str, text: str) -> bool:
        is_value = (is_forge and _TEXT_OPTION.fullmatch(option)) or (is_api and option == "-f")
        return bool(is_value) or text in fields

    return ["=" if is_text(*pair) else pair[1] for pair in itertools.pairwise(["", *spelt])]


def _written_by(earlier: list[Command]) -> dict[str, Word | None]:
    written: dict[str, Word | None] = {}
    for each in earlier:
        written = (written if is_inert(each) else dict.fromkeys(written)) | each.writes
    return written


def contents(command: Command, words: list[Word], earlier: list[Command], is_now: bool) -> Contents:
    """Of the files that the words name."""
    spelt, written = _without_text(command, words), _written_by(earlier)
    sure = [name for word in words for name in word.files if name != os.devnull]
    maybe = [name for text in spelt for name in _names_in(text)]
    paths = list(dict.fromkeys(sure + [command.path(name) for name in maybe]))
    # A file that is not there yet is known by its option, or by its `@`.
    awaited = [
        command.path(re.split("[@;]", text)[1] if is_marked else text)
        for option, text in itertools.pairwise(spelt)
        if (is_marked := re.match(r"(\w+=)?@\S+\.\w+", text))
        or (_FILE_OPTION.fullmatch(option) and text != "-" and "=" not in text)
    ]
    expected = {*sure, *awaited, *written}
    named = tuple(p for p in paths if p in expected or os.path.isfile(p)) if is_now else ()
    if any(written.get(path, True) is None for path in paths):
        return Contents([], "it names a file that the same command writes", named)
    foreseen = {path: word.text for path, word in written.items() if word and path in paths}
    if not is_now:
        is_named = {*sure, *awaited, *map(command.path, filter(_looks_like_file, maybe))}
        unknown = "it names a file" if is_named - foreseen.keys() else ""
        return Contents([_hash(each) for each in foreseen.values()], unknown)
    present = [path for path in paths if path in foreseen or os.path.isfile(path)]
    is_open = {*present, *sure, *awaited} - foreseen.keys()
    if is_open and not all(map(is_inert, earlier)):
        cause = "it names a file that an earlier part of the command may change"
        return Contents([], cause, named)
    try:
        digests = [_hash(foreseen[p]) if p in foreseen else _hash_of_file(p) for p in present]
    except OSError:
        return Contents([], "it names a file that cannot be read")
    return Contents(digests, "", named)


def digests_now(paths: list[str]) -> list[str]:
    """Raises OSError."""
    return [_hash_of_file(each) for each in paths if os.path.isfile(each)]


def are_kept(paths: tuple[str, ...], commands: list[Command], place: int) -> bool:
    """Whether the line leaves these files as they were when it read them for this command."""
    # As in `BODY=$(cat a.md)`, that may be long before the command starts.
    quoted = {
        name for each in commands[place].given + commands[place].variables for name in each.files
    }
    for n, each in enumerate(commands[:place] if quoted else ()):
        read = [*map(each.path, each.texts[1:]), *(name for w in each.given for name in w.files)]
        if not quoted.isdisjoint(read):
            place = n
            break
    return all(
        is_inert(each) and not each.is_repeated and each.writes.keys().isdisjoint(paths)
        for each in commands[place:]
    )


def query_of(command: Command, earlier: list[Command], is_now: bool) -> str | None:
    """What `Command.query` holds. Unless `is_now`, a missing file may be in another folder."""
    if command.program not in ("gh", "glab") or "graphql" not in command.texts:
        return ""
    texts: list[str] = []
    paths: list[str] = []
    spelt = [word._replace(text=piece) for word in command.words for piece in spellings(word.text)]
    for option, word in itertools.pairwise(spelt):
        field = re.match(r"(?s)(?:-[fF])?query=(?:@(.+))?", word.text)
        name = word.text if option.text == "--input" else field and field[1]
        if name in ("-", "/dev/stdin"):
            given = command.input or Word("")
            texts += [given.text, given.origin]
            paths += given.files
        elif name or field:
            paths += [command.path(name)] if name else word.files
    written = {path: word for each in earlier for path, word in each.writes.items() if word}
    for path in paths:
        if path in written:
            texts.append(written[path].text)
        elif os.path.isfile(path) and os.path.getsize(path) <= MAX_HASHED_BYTES:
            texts.append(state.read(path))
        elif not is_now:
            return None
    return re.sub(r"(?m)^\s*#.*", "", "\n".join(texts))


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
