"""The effects that a call would have: for each, what it asks for and what it acts on."""

from __future__ import annotations

import functools
import hashlib
import json
import os
import re
import shlex
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from onceward.adapters.hooks import catalog, choices, files, redaction, shell, tables
from onceward.adapters.hooks.catalog import Kind
from onceward.adapters.hooks.commands import Command, Word, joined, output_of
from onceward.adapters.hooks.git import Git, may_move, verb_of
from onceward.adapters.hooks.rules import HTTP_CLIENTS, SHELL, Rules

SHOWN_TARGET_CHARACTERS = 150

_TARGET_ARGUMENTS = re.compile(
    r"owner|repo|project|channel|chat|to|recipients?|customer|charge|payment_?intent|order|team"
    r"|(issue|pull|pr|merge_?request|ticket|thread)",
    re.I,
)
_SAYS_HOW = re.compile(
    r"(\w+_)?(DEBUG|VERBOSE|TRACE|PAGER|(CLI)?COLOR|PROMPT|TTY|NOTIFIER|PROXY|TIMEOUT)(_\w+)?="
    r"|(TERM|LANG|LC_ALL|CI|PATH|GODEBUG)=",
    re.I,
)
"""Variables that change how a command runs, and not what it asks for."""
_STATUS = re.compile(r"\$\?|\$\{(\?|PIPESTATUS\[[\d@*]+\])\}")
_FILTERS = {"cat", "tail", "head", "tee", "grep", "jq", "tr", "cut"}
_SILENT = {"", "cd", "true", "export", "set", "sleep", "rm", "mkdir", "exit", "break", "continue"}
_SILENT |= {"return", "local", "unset", "read", "test", ":", "wait", "touch", "pwd", "date", "ls"}
_SILENT |= {"pushd", "popd", "declare", "shift", "trap"}
_QUIET_GIT = {"add", "commit", "push", "fetch", "switch", "checkout", "status", "branch", "pull"}
_QUIET_GIT |= {"tag", "stash", "rebase"}


class Proof(NamedTuple):
    """What would show that an effect succeeded."""

    by_status: bool
    receipt: str = ""
    """Names one of `catalog.RECEIPTS`, if the output can be trusted to hold no other."""
    place: int = 0
    among: int = 1
    """It is at this place among so many effects of the call that print such a receipt."""
    labels: Sequence[str] = ()
    """Digests of the texts that the line itself may print in front of a URL."""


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
    wording: str = ""
    """A digest of its words and its folder alone."""
    is_many: bool = False
    """Whether the call may send it more than once."""
    unknown_arguments: Collection[str] = ()
    is_by_branch: bool = False
    """Whether it acts on whichever branch is checked out."""
    follows_work: bool = False
    """Whether an earlier part of the line may change where git stands."""
    sequel: tuple[str, str, list[str], list[str]] | None = None
    """What `digest_now` needs once the call has ended. None if it could tell nothing."""


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def digest_now(folder: str, said: str, contents: list[str], paths: list[str]) -> str:
    """The digest that an effect has with no earlier part in its line, as things stand now.

    With `paths`, those files are read in place of `contents`.
    """
    git = Git(folder)
    try:
        contents = files.digests_now(paths) if paths else contents
    except OSError:
        return ""
    return _digest(said, contents, git.head, git.branch, [])


def label_of(text: str) -> str:
    return _digest(text.strip(' \t"'))[:12]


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
    for n, each in enumerate(commands):
        each.query = files.query_of(each, commands[:n], is_now)
    kinds = [(n, kind) for n, each in enumerate(commands) for kind in tables.kinds_of(each, rules)]
    places = {n for n, _ in kinds}
    for n in range(len(commands)) if is_now else ():
        later = [commands[place] for place in places if place > n]
        commands[n] = choices.as_export(commands[n], commands[:n], later)
    git_in = functools.cache(lambda folder: Git(folder if is_now else ""))
    effects = [_of_command(line, commands, n, kind, git_in, is_now) for n, kind in kinds]
    found: dict[tuple[str, str], Effect] = {}
    for effect in effects:
        first = found.setdefault((effect.name, effect.digest), effect)
        first.is_many |= first is not effect
    # A receipt is known by its place in the output, so each command must print at most its own.
    is_alone = len(found) == 1 and not any(each.is_many and each.unknown for each in effects)
    is_countable = is_alone or not any(commands[n].is_repeated for n in places)
    shown = {n: _captured(commands, n, places, is_alone) for n in range(len(commands))}
    others = [n for n in shown if n not in places]
    is_readable = is_countable and all(_is_quiet(commands[n], shown[n]) for n in others)
    labels = sorted({label for n in others for label in _labels(commands[n])})
    receipts = [_receipt(kind, commands[n + 1 : n + 2]) for n, kind in kinds]
    for number, (n, kind) in enumerate(kinds):
        alike = [m for m, other in enumerate(receipts) if other == receipts[number]]
        place, among = (0, 1) if is_alone else (alike.index(number), len(alike))
        by_status, receipt = commands[n].has_status and kind.has_status, receipts[number]
        effects[number].proof = Proof(by_status, receipt * is_readable, place, among, labels)
    return list(found.values())


def _receipt(kind: Kind, following: list[Command]) -> str:
    filters = [
        t for each in following if each.is_piped and each.program == "jq" for t in each.texts
    ]
    return "forge" if kind.name.endswith(" api") and catalog.picks_url(filters) else kind.receipt


def _labels(command: Command) -> list[str]:
    """What it prints in front of a variable, or leaves on a line that it does not end."""
    said = None if command.is_diverted else output_of(command)
    lines = said.text.split("\n") if said else [""]
    found = [each.partition("$")[0] for each in lines if "$" in each]
    return [label_of(each) for each in [*found, *filter(None, lines[-1:])]]


def _captured(commands: list[Command], at: int, places: set[int], is_alone: bool) -> Command | None:
    """The effect whose output the command `at` this place may show from a variable.

    Among several effects, each may be shown only once, and before the next one starts.
    """
    if is_alone:
        return commands[min(places)]
    latest = max((n for n in places if n < at), default=None)
    if latest is None:
        return None
    since = commands[latest + 1 : at + 1]
    assigned = [each.text.partition("=")[0] for command in since for each in command.variables]
    said = [
        re.findall(r"\$\{?(\w+)", _STATUS.sub("", joined(each.given, " ").text))
        for each in since
        if each.program in ("echo", "printf", "cat")
    ]
    is_once = len(assigned) == 1 and [name for each in said for name in each] == assigned
    return commands[latest] if is_once else None


def _is_quiet(command: Command, captured: Command | None) -> bool:
    """Whether it surely shows nothing of its own that could be taken for a receipt.

    What the `captured` effect has printed may be kept in a variable, and shown from there.
    """
    program = command.program
    if command.is_diverted:
        return True
    if program in _FILTERS and command.is_piped:
        named = map(command.path, command.texts[1:])
        return program == "tee" or not any(map(os.path.isfile, named))
    if program in ("echo", "printf", "cat"):
        said = [output_of(command) or Word("$", False)] if program == "cat" else command.words
        return not any(_may_show(word, captured) for word in said)
    return program in _SILENT or not _QUIET_GIT.isdisjoint(verb_of(command)[:1])


def _may_show(word: Word, captured: Command | None) -> bool:
    text = _STATUS.sub("", word.text)
    if word.is_literal:
        return bool(re.search(r"(?m)://|^ok$|{", text))
    is_own = captured and word.origin.lstrip("$(` ").startswith(" ".join(captured.texts[:3]))
    is_capture = is_own and text.count("$") == 1
    return bool(word.files or "://" in text or (re.search(r"[$`*(]", text) and not is_capture))


def _is_bystander(command: Command) -> bool:
    """Whether it surely leaves git where it stands."""
    is_known = command.program in (*_SILENT, *_FILTERS, "gh", "glab") or catalog.kind_of(command)
    return bool(is_known or files.is_inert(command)) and not may_move(command)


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


def _of_command(
    line: str,
    commands: list[Command],
    place: int,
    kind: Kind,
    git_in: Callable[[str], Git],
    is_now: bool,
) -> Effect:
    command, earlier = commands[place], commands[:place]
    folder, credentials = command.folder, redaction.credentials_in(command.texts)
    # A credential is part of the request, as it may name the account. How it is fetched is not.
    fixed = credentials if command.program in HTTP_CLIENTS else ()
    words = [Word(w.text) if n in fixed else w for n, w in enumerate(command.words)]
    exported = [v for each in earlier if each.program == "export" for v in each.variables]
    variables = [Word(v.text) if _is_secret(v) else v for v in exported + command.variables]
    variables = [each for each in variables if not _SAYS_HOW.match(each.text)]
    given = [*variables, *words[1:], *filter(None, [command.input])]
    # The catalog's programs are the same wherever they are, and a script is not.
    program = [] if catalog.kind_of(command) else [tables.program_of(command)]
    parts = [folder, *program, *given]

    git, by_branch = git_in(folder.text), any(each is catalog.BRANCH for each in kind.target)
    position, made = git.after(earlier, by_branch=by_branch), choices.made_by(earlier)
    chosen: list[Any] = [
        (c.texts, files.contents(c, c.words[1:], [], is_now)[:2]) for c in made.unread
    ]
    repository = []
    if kind.repository is not None:
        named = [Word(v.text[8:], v.is_known) for v in variables if v.text.startswith("GH_REPO=")]
        own = folder._replace(text=git.repository(command.program, made.repository) or folder.text)
        repository = [next((each for each in (kind.repository, *named[::-1]) if each.text), own)]
    if not made.unread:  # Otherwise these may be about to change.
        is_gh = command.program == "gh"
        account = is_gh and (made.account or (is_now and choices.account_of_gh()))
        chosen = [[each.text for each in repository], account]
    aims = repository + [position.branch if w is catalog.BRANCH else w for w in kind.target]

    contents, unknown, paths = files.contents(command, given, earlier, is_now)
    has_words = all(each.is_known for each in parts)
    if not has_words:
        unknown = "it has a variable, a pattern or another command's output in it"
    spelt = [piece for each in parts for piece in files.spellings(each.text)]
    origins = [each.origin for each in [*parts, *aims] if not each.is_known]
    unnamed = [each.text for each in given if each.text and not each.is_known]
    if any(path.endswith(name) for each in earlier for path in each.writes for name in unnamed):
        origins.append(line)  # As for a temporary file, which no later call can name.
    wording = _digest(spelt, origins, [each.text for each in aims])
    said = _digest(spelt, chosen)
    to_read = list(paths) if paths and files.are_kept(paths, commands, place) else []
    is_last = has_words and bool(to_read or not unknown)
    is_last &= all(map(_is_bystander, commands[place + 1 :]))
    if is_now and not (unknown or position.is_known):
        unknown = "an earlier part of the command may change git's HEAD"
    stands = position.head, position.branch.text or position.branch.origin
    digest = _digest(
        said, contents, *(stands if is_now else ("", "")), _scripts(earlier, by_branch)
    )

    aimed = [each.text for each in aims if each.text]
    hidden = [words[n].text for n in credentials if n < len(words)]
    assigned = (each.text.partition("=") for c in commands[: place + 1] for each in c.variables)
    secrets = [value for name, _, value in assigned if redaction.SECRET_VARIABLE.search(name)]
    arguments = catalog.arguments_of(words[1:])
    shown = [redaction.HIDDEN if n in credentials else w.text for n, w in enumerate(command.given)]
    return Effect(
        kind.name,
        _target(aimed, redaction.masked(" ".join(aimed), hidden + secrets)),
        _digest(wording, line) if unknown else digest,
        Proof(False),
        unknown,
        knows_target=all(each.is_literal for each in aims),
        arguments={
            name: redaction.masked_value(
                _number(w.text),
                "secret" if w.text in hidden or any(s and s in w.text for s in secrets) else name,
            )
            for name, w in arguments.items()
        },
        text=redaction.masked(shlex.join(redaction.masked(each, secrets) for each in shown)),
        wording=wording,
        is_many=command.is_repeated,
        unknown_arguments=[name for name, word in arguments.items() if not word.is_literal],
        is_by_branch=by_branch,
        follows_work=any(may_move(each) or not files.is_inert(each) for each in earlier),
        sequel=(folder.text, said, contents, to_read) if is_last else None,
    )


def _scripts(earlier: list[Command], by_branch: bool) -> list[list[str]]:
    """The other programs that may have made a commit to push, or chosen the branch to act on."""
    pushes = [n for n, each in enumerate(earlier) if verb_of(each)[:1] == ["push"]]
    others = earlier if by_branch else earlier[: max(pushes, default=0)]
    known = ("git", "gh", "glab", "source", ".")
    return [each.texts for each in others if not (files.is_inert(each) or each.program in known)]


def _is_secret(assignment: Word) -> bool:
    return bool(redaction.SECRET_NAME.search(assignment.text.partition("=")[0]))


def _number(text: str) -> Any:
    return json.loads(text) if re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d{1,9})?", text) else text
