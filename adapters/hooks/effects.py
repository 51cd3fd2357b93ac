"""The effects that a call would have: for each, what it asks for and what it acts on."""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import re
import shlex
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from onceward.adapters.hooks import catalog, choices, redaction, shell
from onceward.adapters.hooks.catalog import Kind
from onceward.adapters.hooks.git import Git
from onceward.adapters.hooks.rules import HTTP_CLIENTS, SHELL, Rules, pattern_of
from onceward.adapters.hooks.shell import Command, Word

MAX_HASHED_BYTES = 16 * 2**20
"""A larger file is known by its size and its time."""
SHOWN_TARGET_CHARACTERS = 150

_TARGET_ARGUMENTS = re.compile(
    r"owner|repo|project|channel|chat|to|recipients?|customer|charge|payment_?intent|order|team"
    r"|(issue|pull|pr|merge_?request|ticket|thread)",
    re.I,
)
_WRITES_NO_FILE = {"", "cd", "pushd", "echo", "printf", "cat", "export", "set", "sleep", "ls"}
_MOVES_HEAD = {"checkout", "switch", "commit", "merge", "rebase", "reset", "cherry-pick"}
_SAYS_HOW = re.compile(
    r"(\w+_)?(DEBUG|VERBOSE|TRACE|PAGER|(CLI)?COLOR|PROMPT|TTY|NOTIFIER|PROXY|TIMEOUT)(_\w+)?="
    r"|(TERM|LANG|LC_ALL|CI|PATH|GODEBUG)=",
    re.I,
)
"""Variables that change how a command runs, and not what it asks for."""
_FILE_OPTION = re.compile(r"-F|--input|--[\w-]+-file")
_STATUS = re.compile(r"\$\?|\$\{(\?|PIPESTATUS\[[\d@*]+\])\}")
_FILTERS = {"cat", "tail", "head", "tee", "grep", "jq"}
_SILENT = {"", "cd", "true", "export", "set", "sleep", "rm", "mkdir", "exit"}
_QUIET_GIT = {f"git {each}" for each in ("add", "commit", "push", "fetch", "switch", "checkout")}


class Proof(NamedTuple):
    """What would show that an effect succeeded."""

    by_status: bool
    receipt: str = ""
    """Names one of `catalog.RECEIPTS`, if the output can be trusted to hold no other."""
    place: int = 0
    among: int = 1
    """It is at this place among so many effects of the call that print such a receipt."""


@dataclass
class Effect:
    name: str
    target: str
    """Fit to be stored and quoted. Where that takes something out, a digest stands in for it."""
    digest: str
    """Of the whole request."""
    proof: Proof
    unknown: str = ""
    """Why the request cannot be known, if it cannot."""
    knows_target: bool = True
    arguments: dict[str, Any] = field(default_factory=dict)
    """By name, without secrets. Only those that a limit or an approval needs are stored."""
    text: str = ""
    """The whole of it without secrets, for a person who is asked to approve it."""


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _target(parts: list[str], shown: str) -> str:
    shown = shown[:SHOWN_TARGET_CHARACTERS]
    return shown if shown == " ".join(parts) else f"{shown} [{_digest(parts)[:8]}]"


def effects_of(
    tool: str, arguments: Any, folder: str, rules: Rules, *, is_now: bool = True
) -> list[Effect]:
    """Unless `is_now`, the call is an old one, so neither git nor any file can speak for it."""
    if not isinstance(arguments, dict) or not rules.may_govern(tool, arguments):
        return []
    if tool != SHELL:
        return [_of_tool(tool, arguments, rules)]
    line = str(arguments["command"])
    commands = shell.commands_in(line, folder)
    kinds = {n: kind for n, each in enumerate(commands) if (kind := _kind(each, rules))}
    for n in range(len(commands)) if is_now else ():
        later = [commands[place] for place in kinds if place > n]
        commands[n] = choices.as_export(commands[n], commands[:n], later)
    is_noisy = not all(_is_quiet(each) for n, each in enumerate(commands) if n not in kinds)
    found: dict[tuple[str, str], Effect] = {}
    for place, kind in kinds.items():
        command, alike = commands[place], [n for n in kinds if kinds[n].receipt == kind.receipt]
        by_status = command.has_status and kind.has_status
        proof = Proof(by_status, "" if is_noisy else kind.receipt, alike.index(place), len(alike))
        effect = _of_command(line, command, commands[:place], kind, proof, is_now)
        found.setdefault((effect.name, effect.digest), effect)
    return list(found.values())


def _is_quiet(command: Command) -> bool:
    """Whether it surely prints nothing of its own that could be taken for a receipt."""
    if command.program in ("echo", "printf"):
        said = [(w.is_known, _STATUS.sub("", w.text)) for w in command.words]
        return not any(
            re.search(r"://|^ok$|{", text) or (not is_known and re.search(r"[$`*(]", text))
            for is_known, text in said
        )
    if command.program in _FILTERS:
        return bool(command.is_fed or command.input or command.writes)
    return command.program in _SILENT or " ".join(command.texts[:2]) in _QUIET_GIT


def _of_tool(tool: str, arguments: dict[str, Any], rules: Rules) -> Effect:
    key = rules.tools.get(rules.table_for(tool) or "")
    if not isinstance(key, list):
        stems = {name: re.sub(r"(?i)_?(i?id|number|key|name)$", "", name) for name in arguments}
        key = sorted(name for name, stem in stems.items() if _TARGET_ARGUMENTS.fullmatch(stem))
    safe = redaction.masked_value(arguments)
    parts, shown = ([f"{n}={value_at(each, n)}" for n in key] for each in (arguments, safe))
    target, text = _target(parts, " ".join(shown)), json.dumps(safe, ensure_ascii=False)
    has_key = not key or any(value_at(arguments, name) is not None for name in key)
    return Effect(tool, target, _digest(arguments), Proof(True), "", has_key, safe, text)


def value_at(arguments: dict[str, Any], path: str) -> Any:
    value: Any = arguments
    for part in [path] if path in arguments else path.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def _kind(command: Command, rules: Rules) -> Kind | None:
    """The longest of the user's patterns that the command begins with comes before the catalog."""
    usual, texts = catalog.kind_of(command), [command.program, *command.texts[1:]]
    patterns = {name: pattern_of(name).split() for name in rules.commands}
    fitting = [name for name, words in patterns.items() if texts[: len(words)] == words]
    fitting += [usual.name] if usual and usual.name in rules.commands else []
    if not fitting:
        return usual
    name = max(fitting, key=lambda each: len(patterns[each]))
    key = rules.commands[name]
    if key is False or (name in catalog.NAMES and not usual) or "--help" in texts:
        return None
    kind = (usual or Kind(name))._replace(name=name)
    if isinstance(key, list) and key != ["target"]:
        given = catalog.arguments_of(command.words[1:])
        absent = Word("", is_known=not given.keys().isdisjoint(key))
        kind = kind._replace(target=tuple(given.get(each, absent) for each in key))
    return kind


def _of_command(
    line: str, command: Command, earlier: list[Command], kind: Kind, proof: Proof, is_now: bool
) -> Effect:
    folder, credentials = command.folder, redaction.credentials_in(command.texts)
    # A credential is part of the request, as it may name the account. How it is fetched is not.
    fixed = credentials if command.program in HTTP_CLIENTS else ()
    words = [Word(w.text) if n in fixed else w for n, w in enumerate(command.words)]
    exported = [v for each in earlier if each.program == "export" for v in each.variables]
    variables = [Word(v.text) if _is_secret(v) else v for v in exported + command.variables]
    variables = [each for each in variables if not _SAYS_HOW.match(each.text)]
    parts = [folder, *variables, *words[1:], *command.input]
    git = Git(folder.text if is_now else "")
    moves = _moves(earlier, git, folder, by_branch=catalog.BRANCH in kind.target)
    made = choices.made_by(earlier)
    chosen: list[Any] = [
        (c.texts, _files(c.words[1:], c.folder.text, [], is_now)) for c in made.unread
    ]
    repository = []
    if kind.repository is not None:
        named = [Word(v.text[8:], v.is_known) for v in variables if v.text.startswith("GH_REPO=")]
        own = folder._replace(text=git.repository(command.program, made.repository) or folder.text)
        repository = [next((each for each in (kind.repository, *named[::-1]) if each.text), own)]
    if not made.unread:  # Otherwise these may be about to change.
        is_gh = command.program == "gh"
        chosen = [repository, is_gh and (made.account or (is_now and choices.account_of_gh()))]

    contents, unknown = _files(parts[1:], folder.text, earlier, is_now)
    if not all(each.is_known for each in parts):
        unknown = "it has a variable, a pattern or another command's output in it"
    elif command.is_fed:
        unknown = "its input comes from another command"
    spelt = [piece for each in parts for piece in _spellings(each.text)]
    request = [line] if unknown else [contents, moves, chosen, git.head, git.branch]

    aims = [Word(git.branch, not moves) if w is catalog.BRANCH else w for w in kind.target]
    aims = repository + aims
    aimed = [each.text for each in aims if each.text]
    hidden = [words[n].text for n in credentials if n < len(words)]
    given = {name: word.text for name, word in catalog.arguments_of(words[1:]).items()}
    shown = [redaction.HIDDEN if n in credentials else w.text for n, w in enumerate(words)]
    return Effect(
        kind.name,
        _target(aimed, redaction.masked(" ".join(aimed), hidden)),
        _digest(spelt, request),
        proof,
        unknown,
        knows_target=all(each.is_known and "{}" not in each.text for each in aims),
        arguments={
            name: redaction.masked_value(_number(text), "secret" if text in hidden else name)
            for name, text in given.items()
        },
        text=redaction.masked(shlex.join([*shown, *(each.text for each in command.input)])),
    )


def _moves(earlier: list[Command], git: Git, folder: Word, by_branch: bool) -> list[list[str]]:
    """The commands that give it another `HEAD` or branch, unless `git` can be told which.

    A pull or a forge's merge often changes neither, and a retry leaves it out.
    """
    moves: list[list[str]] = []
    for each in earlier:
        verbs = {"git": _MOVES_HEAD, "gh": {"checkout", *["merge"] * by_branch}}.get(each.program)
        if verbs and verbs.intersection(each.texts):
            match [text for text in each.texts[1:] if text not in ("-q", "--quiet")]:
                case ["checkout" | "switch", name] if each.folder == folder and not moves:
                    if git.foresee(name):
                        continue
            moves.append(each.texts)
    return moves


def _is_secret(assignment: Word) -> bool:
    return bool(redaction.SECRET_NAME.search(assignment.text.partition("=")[0]))


def _spellings(text: str) -> list[str]:
    """`--body=x` is `--body x`."""
    return text.split("=", 1) if re.match(r"--[\w-]+=", text) else [text]


def _number(text: str) -> Any:
    return json.loads(text) if re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d{1,9})?", text) else text


def _files(
    words: list[Word], folder: str, earlier: list[Command], is_now: bool
) -> tuple[list[str], str]:
    """Digests of the files that the words name, and why they say nothing, if they do not."""
    sure = [name for word in words for name in word.files]
    maybe = [re.split(r"[=@]", word.text)[-1] for word in words]
    written = {_path(c.folder.text, name) for c in earlier for name in c.writes}
    paths = [_path(folder, name) for name in sure + maybe if name and "\0" not in name]
    if written.intersection(paths):
        return [], "it names a file that the same command writes"
    if not is_now:
        is_named = sure or any(re.fullmatch(r"\S+\.(md|txt|json|html)", each) for each in maybe)
        return [], "it names a file" if is_named else ""
    present = list(filter(os.path.isfile, paths))
    may_write = (
        c.program not in _WRITES_NO_FILE and c.texts[:2] != ["git", "push"] for c in earlier
    )
    # A file that is not there yet is known by its option, or by its `@`.
    spelt = [piece for word in words for piece in _spellings(word.text)]
    is_awaited = any(
        (_FILE_OPTION.fullmatch(option) and text != "-" and "=" not in text)
        or re.fullmatch(r"(\w+=)?@\S+\.\w+", text)
        for option, text in itertools.pairwise(spelt)
    )
    if (present or sure or is_awaited) and any(may_write):
        return [], "it names a file that an earlier part of the command may change"
    try:
        return list(map(_contents, present)), ""
    except OSError:
        return [], "it names a file that cannot be read"


def _path(folder: str, name: str) -> str:
    name = os.path.expanduser(name) if name.startswith("~/") else name
    return os.path.normpath(os.path.join(folder, name))


def _contents(path: str) -> str:
    if (found := os.stat(path)).st_size > MAX_HASHED_BYTES:
        return f"{found.st_size} {found.st_mtime_ns}"
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
