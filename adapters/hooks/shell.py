"""Reads a shell line into the simple commands that it may run, without running anything."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import tree_sitter
import tree_sitter_bash
from tree_sitter import Node

MAX_NESTED_SHELLS = 4

_GRAMMAR = tree_sitter.Language(tree_sitter_bash.language())
_PIPES = ("|", "|&")
_OPERATORS = (*_PIPES, "&&", "||", ";", "&")
_SEQUENCES = ("program", "list", "pipeline", "redirected_statement")
_GROUPS = ("subshell", "compound_statement")
_SIMPLE = ("command", "declaration_command", "variable_assignment", "variable_assignments")
_SHELLS = ("sh", "bash", "zsh", "dash")
_WRAPPERS = {
    "command": (),
    "env": ("-u",),
    "exec": (),
    "nice": ("-n",),
    "nohup": (),
    "sudo": ("-u", "-g"),
    "time": (),
    "timeout": ("-s", "-k"),
    "xargs": ("-I", "-n", "-P", "-L", "-d"),
}
"""The programs that run the rest of their words, each with its options that take a value."""
_ASSIGNMENT = re.compile(r"\w+=")
_CREDENTIAL = re.compile(r"\w*(TOKEN|SECRET|PASSWORD|API_?KEY|_SID|WEBHOOK)\w*")


class Word(NamedTuple):
    text: str
    """With quotes removed. A part that cannot be known stays as it was typed."""
    is_known: bool = True
    files: tuple[str, ...] = ()
    """Those whose contents are part of it, as in `$(cat notes.md)`."""


@dataclass
class Command:
    words: list[Word] = field(default_factory=list)
    variables: list[Word] = field(default_factory=list)
    """What is assigned in front of it, or by it."""
    input: list[Word] = field(default_factory=list)
    writes: list[str] = field(default_factory=list)
    folder: Word = field(default=Word(""))
    is_fed: bool = False
    """Whether another command gives it input or words."""
    has_status: bool = False
    """Whether the line can exit with 0 only if this ran and exited with 0."""

    @property
    def texts(self) -> list[str]:
        return [each.text for each in self.words]

    @property
    def program(self) -> str:
        return os.path.basename(self.words[0].text) if self.words else ""


def commands_in(line: str, folder: str) -> list[Command]:
    """In the order in which they would start."""
    reader = _Reader(line)
    reader.line(line, Word(os.path.normpath(folder)), has_status=True, depth=0)
    return reader.found


def _text(node: Node) -> str:
    return (node.text or b"").decode(errors="replace")


def _joined(parts: list[Word]) -> Word:
    files = tuple(name for each in parts for name in each.files)
    return Word("".join(each.text for each in parts), all(each.is_known for each in parts), files)


@dataclass
class _Step:
    """A command or a group, with its redirections and the operator that follows it."""

    node: Node
    redirects: list[Node] = field(default_factory=list)
    then: str = ";"


def _flatten(node: Node, steps: list[_Step]) -> list[_Step]:
    """The grammar nests lists and pipes wrongly around a redirection, so only order is used."""
    for child in node.children:
        if child.type in _SEQUENCES:
            _flatten(child, steps)
        elif child.type in _OPERATORS and steps:
            steps[-1].then = child.type
        elif child.type.endswith("_redirect") and steps:
            steps[-1].redirects.append(child)
            if child.type == "heredoc_redirect":  # The rest of its line is inside it.
                _flatten(child, steps)
        elif child.is_named and not child.type.startswith(("heredoc_", "comment", "file_desc")):
            steps.append(_Step(child))
    return steps


class _Reader:
    def __init__(self, whole: str) -> None:
        self.found: list[Command] = []
        self._whole, self._pipefail = whole, False

    def line(self, text: str, folder: Word, has_status: bool, depth: int) -> Word:
        tree = tree_sitter.Parser(_GRAMMAR).parse(text.encode(errors="replace"))
        is_sound = not tree.root_node.has_error
        return self._sequence(tree.root_node, folder, has_status and is_sound, depth)

    def _sequence(self, node: Node, folder: Word, has_status: bool, depth: int) -> Word:
        """Gives the folder in which it ends."""
        steps, before_pipeline = _flatten(node, []), ";"
        last_break = max(
            (n for n, s in enumerate(steps[:-1]) if s.then not in ("&&", *_PIPES)), default=-1
        )
        for number, step in enumerate(steps):
            before = steps[number - 1].then if number else ";"
            before_pipeline = before_pipeline if before in _PIPES else before
            counts = has_status and number > last_break and steps[-1].then != "&"
            counts &= before_pipeline != "||" and (self._pipefail or step.then not in _PIPES)
            first = len(self.found)
            if step.node.type in _SIMPLE:
                folder = self._simple(step, folder, counts, depth)
            elif not self._is_only_defined(step.node):
                inner = self._sequence(
                    step.node, folder, counts and step.node.type in _GROUPS, depth
                )
                folder = folder if step.node.type in ("subshell", "command_substitution") else inner
                around = Command()
                for redirect in step.redirects:
                    self._redirect(redirect, around)
                self._pass_on(around, first)
            for each in self.found[first:]:
                each.is_fed |= before in _PIPES
        return folder

    def _pass_on(self, outer: Command, first: int) -> None:
        """What is given to a group or a shell is given to the commands found in it."""
        for each in self.found[first:]:
            each.is_fed |= outer.is_fed or bool(outer.input)
            each.variables += outer.variables
            each.writes += outer.writes

    def _is_only_defined(self, node: Node) -> bool:
        name = node.child_by_field_name("name") if node.type == "function_definition" else None
        return name is not None and self._whole.count(_text(name)) == 1

    def _simple(self, step: _Step, folder: Word, has_status: bool, depth: int) -> Word:
        command, node = Command(folder=folder, has_status=has_status), step.node
        parts = [node] if node.type == "variable_assignment" else node.children
        for part in [*parts, *step.redirects]:
            for inner in _substitutions(part):
                self._sequence(inner, folder, False, depth)
            if part.type.endswith("_redirect"):
                self._redirect(part, command)
            elif part.type == "variable_assignment":
                command.variables.append(self._word(part))
            else:
                command.words.append(self._word(part))
        _unwrap(command)
        program, rest = command.program, command.words[1:]
        script = next((n for n, w in enumerate(rest) if re.fullmatch("-[a-z]*c", w.text)), None)
        if program == "eval" or (program in _SHELLS and script is not None):
            inner_words = rest if script is None else rest[script + 1 : script + 2]
            first = len(self.found)
            if depth < MAX_NESTED_SHELLS:
                self.line(" ".join(w.text for w in inner_words), folder, has_status, depth + 1)
            self._pass_on(command, first)
            return folder
        self.found.append(command)
        if program == "set" and "pipefail" in command.texts:
            self._pipefail = "+o" not in command.texts
        if program not in ("cd", "pushd", "popd"):
            return folder
        goal = rest[-1] if rest else Word("~", program == "cd")
        path = os.path.normpath(os.path.join(folder.text, os.path.expanduser(goal.text)))
        return Word(path, folder.is_known and goal.is_known and goal.text != "-")

    def _redirect(self, node: Node, command: Command) -> None:
        if node.type == "heredoc_redirect":
            parts = {each.type: each for each in node.children}
            is_quoted = bool(set(_text(parts.get("heredoc_start", node))) & set("'\"\\"))
            body = _text(parts["heredoc_body"]) if "heredoc_body" in parts else ""
            expands = not is_quoted and re.search(r"(?<!\\)(`|\$[\w({])", body)
            command.input.append(Word(body, not expands))
            return
        words = [self._word(n) for n in node.named_children if n.type != "file_descriptor"]
        if not words:
            return
        signs = {each.type for each in node.children if not each.is_named}
        if node.type == "herestring_redirect":
            command.input.append(words[0])
        elif "<" in signs:
            command.input.append(Word("", words[0].is_known, (words[0].text,)))
        elif ">&" not in signs and words[0].text != "/dev/null":
            command.writes.append(words[0].text)
        command.words += words[1:]

    def _word(self, node: Node) -> Word:
        text, kind = _text(node), node.type
        if kind == "raw_string":
            return Word(text[1:-1])
        if kind == "word":
            is_pattern = re.search(r"(?<!\\)\*", text)
            return Word(re.sub(r"(?s)\\\n|\\(.)", r"\1", text), not is_pattern)
        if kind in ("simple_expansion", "expansion"):
            name = re.sub(r":?(\?.*|-)$", "", text.strip("${}"))  # These give no other value.
            return Word(text, text[1:2].isspace() or self._is_credential(name))
        if kind == "command_substitution":
            return self._substitution(node)
        if kind == "string":
            return self._quoted(node)
        if kind in ("concatenation", "command_name", "variable_assignment"):
            return _joined([self._word(each) for each in node.children])
        return Word(text, not node.children)

    def _quoted(self, node: Node) -> Word:
        data, parts, at = node.text or b"", [], 1
        expansions = (each for each in node.named_children if each.type != "string_content")
        for each in [*expansions, None]:
            end = each.start_byte - node.start_byte if each else len(data) - 1
            plain = data[at:end].decode(errors="replace")
            parts.append(Word(re.sub(r'\\\n|\\([$`"\\])', r"\1", plain)))
            if each:
                parts.append(self._word(each))
                at = each.end_byte - node.start_byte
        return _joined(parts)

    def _is_credential(self, name: str) -> bool:
        """One that comes from the environment is taken to be the same in every command."""
        if not _CREDENTIAL.fullmatch(name):
            return False
        return not re.search(rf"(?<![${{\w]){name}\b", self._whole)

    def _substitution(self, node: Node) -> Word:
        """Known if it is only `cat` of files or of a here-document, as agents write a long text."""
        inner = _Reader(self._whole)
        inner._sequence(node, Word(""), False, MAX_NESTED_SHELLS)
        if len(inner.found) != 1 or inner.found[0].program != "cat":
            return Word(_text(node), False)
        named = [Word("", each.is_known, (each.text,)) for each in inner.found[0].words[1:]]
        whole = _joined(named + inner.found[0].input)
        return whole._replace(text=whole.text.rstrip("\n") or _text(node))


def _substitutions(node: Node) -> Iterator[Node]:
    if node.type in ("command_substitution", "process_substitution"):
        yield node
    elif node.type not in (*_SEQUENCES, *_SIMPLE[:2]):  # Those follow a here-document on its line.
        for each in node.named_children:
            yield from _substitutions(each)


def _unwrap(command: Command) -> None:
    """Take off `sudo`, `timeout 30` and the like."""
    while (wrapper := command.program) in _WRAPPERS:
        words = command.words[1:]
        if wrapper == "command" and words and words[0].text in ("-v", "-V"):
            return
        while words and (words[0].text.startswith("-") or _ASSIGNMENT.match(words[0].text)):
            first = words.pop(0)
            if first.text in _WRAPPERS[wrapper]:
                del words[:1]
            elif _ASSIGNMENT.match(first.text):
                command.variables.append(first)
        command.words = words[wrapper == "timeout" :]
        command.is_fed |= wrapper == "xargs"
