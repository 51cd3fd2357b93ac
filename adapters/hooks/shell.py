"""Follows a shell line to the simple commands that it may run, without running anything.

Three rules keep it safe where it cannot tell. A value is known only where it has surely been
set. A command has the line's status only if nothing else can end the line with 0. And one in a
loop that cannot be written out is marked as repeated.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace

from tree_sitter import Node

from onceward.adapters.hooks.commands import SHELLS, Command, Word, joined, output_of, unwrap
from onceward.adapters.hooks.rules import HTTP_CLIENTS, MAILERS
from onceward.adapters.hooks.syntax import AS_TEXT, parse, text_of
from onceward.adapters.hooks.words import Expander, arguments_in, mentions

MAX_DEPTH = 4
"""Of shells inside each other."""
MAX_ROUNDS = 30
"""So many rounds of the line's loops are written out in all."""

MAX_CALLS = 200
"""After so many calls of the line's functions, each is followed once more, as repeated."""

_PIPES = ("|", "|&")
_JOINS = (*_PIPES, "&&", "||")
_SEQUENCES = ("program", "list", "pipeline", "redirected_statement")
_SIMPLE = ("command", "declaration_command", "unset_command", "variable_assignments")
_LOOPS = ("for_statement", "c_style_for_statement", "while_statement")
_BRANCHES = ("if_statement", "elif_clause", "else_clause", "case_statement", "case_item")
_SETTERS = ("read", "unset", "printf", "mapfile", "readarray", "getopts", "let", "local", "declare")
_SENDER = re.compile(rf"(grep -\w*q\w*|gh|glab|{'|'.join(MAILERS | HTTP_CLIENTS)}) ")
"""These do not pass on their input."""
_ENDERS = ("exit", "return", "exec")

Values = dict[str, Word]
"""The variables that the line has surely set. `PWD` is always among them."""


@dataclass
class _Step:
    """A command or a group, with its redirections and the operator that follows it."""

    node: Node
    redirects: list[Node] = field(default_factory=list)
    then: str = ";"


@dataclass(frozen=True)
class _Place:
    """What surrounds a part of the line."""

    has_status: bool = True
    is_sure: bool = True
    """Whether it runs, and is waited for, if all before it goes well."""
    is_repeated: bool = False
    is_diverted: bool = False
    input: Word | None = None
    variables: tuple[Word, ...] = ()
    depth: int = 0

    def maybe(self) -> _Place:
        return replace(self, has_status=False, is_sure=False)


def commands_in(line: str, folder: str) -> list[Command]:
    """In the order in which they would start."""
    reader = _Reader(line)
    reader.line(line, {"PWD": Word(os.path.normpath(folder))}, _Place())
    return reader.found


def _flatten(node: Node, steps: list[_Step]) -> list[_Step]:
    """The grammar nests lists and pipes wrongly around a redirection, so only order is used."""
    waiting = node.children[::-1]
    while waiting:
        child = waiting.pop()
        if child.type in _SEQUENCES:
            if child.children and child.children[0].type == "file_redirect":
                steps.append(_Step(child.children[0]))  # It has no command, as in `> log`.
            waiting += child.children[::-1]
        elif child.type in (*_JOINS, ";", "&") and steps:
            steps[-1].then = child.type
        elif child.type == "file_redirect" and steps:
            steps[-1].redirects.append(child)
        elif child.is_named and child.type != "comment":
            steps.append(_Step(child))
    return steps


def _split(steps: list[_Step], joins: tuple[str, ...]) -> list[list[_Step]]:
    """Into runs that only these operators join."""
    ends = [n + 1 for n, each in enumerate(steps[:-1]) if each.then not in joins]
    return [steps[a:b] for a, b in zip([0, *ends], [*ends, len(steps)], strict=True) if a < b]


def _keep_common(values: Values, other: Values) -> None:
    """After a part that may not have run, only what it left alone is known."""
    for name in values.keys() | other.keys():
        if values.get(name) != other.get(name):
            both = joined(each[name] for each in (values, other) if name in each)
            values[name] = Word(other.get(name, both).text, False, (), both.text + both.origin)


def _forget(values: Values, text: str) -> None:
    """Give up each value that this text may change."""
    for name, value in values.items():
        is_argument = name.isdigit() or name == "#"
        setter = "shift|set" if is_argument else "cd|pushd|popd" if name == "PWD" else ""
        if re.search(rf"\b({setter})\b", text) if setter else mentions(text, name):
            values[name] = Word(value.text, False, (), text)


def _surely_fails(step: _Step, is_alone: bool = True) -> bool:
    """Whether it ends its shell with an error, when it follows a `||`."""
    if step.node.type == "compound_statement":
        last = _split(_flatten(step.node, []), _JOINS)[-1:]
        is_only_end = len(re.findall(r"\b(exit|return|exec)\b", text_of(step.node))) == 1
        return is_only_end and [len(e) for e in last] == [1] and _surely_fails(last[0][0], False)
    status = r"( +(1?[1-9]?[1-9]|[1-9]0))" + r"?( +\$\?)?" * is_alone
    return bool(re.fullmatch(f"exit{status}", text_of(step.node)))


class _Reader:
    def __init__(self, whole: str) -> None:
        self.found: list[Command] = []
        self._whole, self._rounds, self._calls = whole, 0, 0
        self._functions: dict[str, Node] = {}
        self._may_have_ended = False
        """Whether an earlier command may have ended the line with 0."""

    def line(self, text: str, values: Values, place: _Place) -> Word | None:
        root = parse(text)
        return self._sequence(root, values, place.maybe() if root.has_error else place)

    def _sequence(self, node: Node, values: Values, place: _Place) -> Word | None:
        """Gives what it prints, if the line says so. So do the other methods that follow a part."""
        chains, printed = _split(_flatten(node, []), _JOINS), []
        for chain in chains:
            if chain[-1].then == "&":
                printed.append(self._chain(chain, dict(values), place.maybe(), is_last=False))
            else:
                printed.append(self._chain(chain, values, place, is_last=chain is chains[-1]))
        return None if None in printed else joined(filter(None, printed))

    def _chain(self, chain: list[_Step], values: Values, at: _Place, is_last: bool) -> Word | None:
        """Pipelines that are joined by `&&` and `||`."""
        pipelines = _split(chain, _PIPES)
        joins = [";", *(each[-1].then for each in pipelines[:-1])]
        is_guarded = joins[-1] == "||" and len(pipelines[-1]) == 1 and _surely_fails(chain[-1])
        count = len(pipelines) - is_guarded
        ends: list[Values] = []
        later = len(self.found)
        for number, pipeline in enumerate(pipelines[:count]):
            place = at.maybe() if "||" in joins[: number + 1] else at
            counts = at.has_status and (is_last or is_guarded) and "||" not in joins[number:count]
            for each in ends if joins[number] == "||" else ():
                _keep_common(values, each)
            before, later = dict(values), later if ends else len(self.found)
            printed = self._pipeline(pipeline, values, replace(place, has_status=counts))
            if joins[number] == "||":
                _keep_common(values, before)
            # The chain may stop here, except after what is taken to succeed.
            if not re.match(r"(cd|mkdir|export|set) |\w+=[^`(]*\Z", text_of(pipeline[-1].node)):
                ends, later = [*ends, dict(values)], later if ends else len(self.found)
        if is_guarded:
            had_ended = self._may_have_ended
            self._step(chain[-1], dict(values), at.maybe())
            self._may_have_ended = had_ended
        elif ends:
            for each in ends:
                _keep_common(values, each)
            for command in () if is_last else self.found[later:]:
                command.writes = dict.fromkeys(command.writes)
        return printed if len(pipelines) == 1 else None

    def _pipeline(self, steps: list[_Step], values: Values, place: _Place) -> Word | None:
        if len(steps) == 1:
            return self._step(steps[0], values, place)
        given, printed, typed = place.input, None, ""
        for step in steps:
            is_last, first = step is steps[-1], len(self.found)
            is_sent = not is_last and bool(_SENDER.match(text_of(steps[-1].node)))
            counts = place.has_status and (is_last or values.get("pipefail") == Word("on"))
            own = replace(
                place, has_status=counts, input=given, is_diverted=place.is_diverted or is_sent
            )
            printed = self._step(step, dict(values), own)
            for each in self.found[first:] if typed else ():
                each.is_piped = True
            typed += " ".join(map(text_of, [step.node, *step.redirects]))
            given = printed or Word("", False, (), typed)
        return printed

    def _step(self, step: _Step, values: Values, place: _Place) -> Word | None:
        node, command = step.node, Command(folder=values["PWD"], input=place.input)
        is_simple = node.type in (*_SIMPLE, "variable_assignment", "file_redirect")
        parts = [node] if node.type in ("variable_assignment", "file_redirect") else node.children
        parts = [*parts, *step.redirects] if is_simple else step.redirects
        # A command that only assigns has the status of its last substitution.
        is_bare = all(each.type == "variable_assignment" for each in parts)
        counts = place.has_status and is_bare
        inner, statuses = replace(place, has_status=counts, is_diverted=True), len(self.found)

        def run(substitution: Node) -> Word:
            for each in self.found[statuses:]:
                each.has_status = False
            return self._substitution(substitution, values, inner)

        expander, outputs = Expander(self._whole, values, run), []
        for part in parts:
            if part.type == "file_redirect":
                outputs += self._redirect(part, command, expander)
            elif part.type == "variable_assignment":
                command.variables.append(expander.value(part))
            else:
                command.words += expander.words(part)
        for part in parts:
            _forget(
                values,
                " ".join(re.findall(r"\$\(\(.*\)\)|\$\{\w+:?=", text_of(part))).replace("${", ""),
            )
        place = replace(place, input=command.input, is_diverted=place.is_diverted or bool(outputs))
        if is_simple:
            printed = self._simple(command, values, place)
        else:
            printed = self._compound(node, values, place)
            if command.writes:
                self.found.append(command)
        for path, is_whole in outputs:
            if is_whole and place.is_sure and printed and printed.is_literal:
                command.writes[path] = printed
        for name, value in values.items():
            if not command.writes.keys().isdisjoint(value.files):
                values[name] = value._replace(is_known=False)
        return Word("") if outputs else printed

    def _redirect(self, node: Node, command: Command, expander: Expander) -> list[tuple[str, bool]]:
        """Gives the file that takes the command's output, and whether that replaces its text."""
        nodes = [each for each in node.named_children if each.type != "file_descriptor"]
        if not nodes:
            return []
        sign, word = re.findall(r"\d*[<>&|]*", text_of(node))[0], expander.value(nodes[0])
        command.words += [each for rest in nodes[1:] for each in expander.words(rest)]
        if word.text.startswith(AS_TEXT):
            command.input = word._replace(text=word.text.removeprefix(AS_TEXT) + "\n")
        elif sign in ("<", "0<"):
            command.input = Word("", word.is_literal, (command.path(word.text),), word.text)
        elif ">" in sign and not sign.endswith("&"):
            if word.text != "/dev/null":
                command.writes[command.path(word.text)] = None
            if sign[0] in ">&1" and word.text not in ("/dev/stdout", "/dev/stderr"):
                is_whole = ">>" not in sign and word.is_literal and word.text != "/dev/null"
                return [(command.path(word.text), is_whole)]
        return []

    def _substitution(self, node: Node, values: Values, place: _Place) -> Word:
        printed, typed = self._sequence(node, dict(values), place), text_of(node).lstrip()
        if node.type != "command_substitution" or not printed or not printed.is_known:
            return Word(typed, False, (), printed.origin if printed else "")
        return printed._replace(text=printed.text.rstrip("\n") or typed * bool(printed.files))

    def _compound(self, node: Node, values: Values, place: _Place) -> Word | None:
        kind, text = node.type, text_of(node)
        if kind == "subshell":
            return self._sequence(node, dict(values), place)
        if kind == "compound_statement" and text.startswith("{"):
            return self._sequence(node, values, place)
        if kind == "function_definition":
            self._functions[text_of(node.named_children[0])] = node.named_children[-1]
        elif kind in _LOOPS:
            self._loop(node, values, place.maybe())
        elif kind in _BRANCHES:
            # Each other branch begins where this one did.
            before, own = dict(values), dict(values)
            for chain in _split(_flatten(node, []), _JOINS):
                if chain[0].node.type in ("elif_clause", "else_clause", "case_item"):
                    _keep_common(own, before)
                self._chain(chain, own, place.maybe(), is_last=False)
            _keep_common(values, own)
        elif kind in ("negated_command", "do_group", "ERROR"):
            self._sequence(node, values, place.maybe())
        else:
            self._expander(values, place).run_inside(node)
            if text.startswith("(("):
                _forget(values, text)
        return None

    def _expander(self, values: Values, place: _Place) -> Expander:
        inner = replace(place, has_status=False, is_diverted=True)
        return Expander(self._whole, values, lambda node: self._substitution(node, values, inner))

    def _loop(self, node: Node, values: Values, place: _Place) -> None:
        name, body = node.child_by_field_name("variable"), node.child_by_field_name("body")
        expander = self._expander(values, place)
        items = [w for each in node.children_by_field_name("value") for w in expander.words(each)]
        is_listed = bool(items) and all(each.is_literal for each in items)
        is_listed &= node.children[0].type == "for" and self._rounds + len(items) <= MAX_ROUNDS
        if is_listed and name and body:
            self._rounds += len(items)
            for item in items:
                values[text_of(name)] = item
                before = dict(values)
                self._sequence(body, values, place)
                if re.search(r"\b(break|continue)\b", text_of(body)):
                    _keep_common(values, before)
        else:
            _forget(values, text_of(node))
            inner = body if body and node.type != "while_statement" else node
            self._sequence(inner, values, replace(place, is_repeated=True))
        _forget(values, text_of(node))

    def _simple(self, command: Command, values: Values, place: _Place) -> Word | None:
        command.has_status = place.has_status and not self._may_have_ended
        command.is_repeated, command.is_diverted = place.is_repeated, place.is_diverted
        own, first = list(command.variables), command.program
        function = self._functions.get(command.texts[0]) if command.words else None
        if not function:
            unwrap(command)
        command.variables[:0] = place.variables
        place = replace(
            place,
            has_status=command.has_status,
            is_repeated=command.is_repeated,
            variables=tuple(command.variables),
            depth=place.depth + (not function),
        )
        if function:
            printed = self._call(function, command, values, place)
        elif (script := _script_of(command)) is not None:
            printed = self._script(script, command, values, place)
        else:
            self.found.append(command)
            _apply(command, own, values)
            is_failure = re.fullmatch(r"exit [1-9]\d?", " ".join(command.texts))
            self._may_have_ended |= first in _ENDERS and bool(command.words) and not is_failure
            return output_of(command) if command.words or own else command.input
        self.found.append(Command(writes=command.writes, folder=command.folder))
        return printed

    def _call(self, body: Node, command: Command, values: Values, place: _Place) -> Word | None:
        name, text = command.texts[0], text_of(body)
        _drop_arguments(inner := dict(values))
        inner |= _arguments(command.words[1:])
        self._calls += 1
        calls_itself = re.search(rf"(?m)(^|[;&|{{(]|then|else|do)\s*{re.escape(name)}\b(?!-)", text)
        if calls_itself or self._calls > MAX_CALLS:
            place = replace(place.maybe(), is_repeated=True)
            _forget(inner, f"{text} shift")
        _forget(inner, " ".join(each.text.partition("=")[0] for each in command.variables))
        del self._functions[name]
        printed = self._compound(body, inner, place)
        if self._calls <= MAX_CALLS or not place.is_repeated:
            self._functions[name] = body
        _forget(values, text)
        return printed

    def _script(self, words: list[Word], by: Command, values: Values, place: _Place) -> Word | None:
        """The first word is the script, and any others are its `$0` and its arguments."""
        script, first = words[0], len(self.found)
        inner = values if by.program == "eval" else {"PWD": by.folder} | _arguments(words[2:])
        if by.program == "trap" or not script.is_literal:
            place = place.maybe()
        if by.program in SHELLS and any(each.endswith("pipefail") for each in by.texts[1:4]):
            inner["pipefail"] = Word("on")
        if script is by.input:
            place = replace(place, input=None)
        printed = self.line(script.text, inner, place) if place.depth <= MAX_DEPTH else None
        if script.is_literal:
            return printed
        _forget(inner, " ".join(inner.keys() - {"PWD"}))

        def doubted(word: Word) -> Word:
            is_plain = not re.search(r"[$`%]|\{\}", word.text)
            return word if is_plain else Word(word.text, False, (), script.origin)

        for each in self.found[first:]:  # What the outer shell puts in cannot be known.
            each.words, each.input = (
                list(map(doubted, each.words)),
                each.input and doubted(each.input),
            )
        return None


def _arguments(words: list[Word]) -> Values:
    return {str(n + 1): each for n, each in enumerate(words)} | {"#": Word(str(len(words)))}


def _drop_arguments(values: Values) -> None:
    for name in [each for each in values if each.isdigit() or each == "#"]:
        del values[name]


def _script_of(command: Command) -> list[Word] | None:
    """The text that it runs as a line, and the words after that. `bash FILE` becomes `./FILE`."""
    program, rest = command.program, command.words[1:]
    if program in ("eval", "trap"):
        return [joined(rest if program == "eval" else rest[:1], " ")]
    if program not in SHELLS:
        return None
    letters = ""
    while rest and rest[0].text.startswith(("-", "+")):
        option = rest.pop(0).text
        letters += "" if option.startswith("--") else option
        del rest[: bool(re.fullmatch(r"[-+]\w*[oO]", option))]
    if "n" in letters:  # It only checks the syntax.
        return [Word("")]
    if "c" in letters:
        return rest or None
    if rest and "s" not in letters:
        command.words = [rest[0]._replace(text=os.path.join(".", rest[0].text)), *rest[1:]]
        return None
    return [command.input, Word(program), *rest] if command.input and command.input.text else None


def _apply(command: Command, assigned: list[Word], values: Values) -> None:
    """Note what the command does to the shell's variables and folder."""
    program, rest = command.program, command.words[1:]
    if program in ("source", "."):
        _forget(values, " ".join(values.keys() - {"PWD", "pipefail"}))
    elif program in _SETTERS and (program != "printf" or "-v" in command.texts):
        _forget(values, " ".join(command.texts))
    elif command.texts in (["shift"], ["shift", "1"], ["shift", "2"]) and arguments_in(values):
        left = arguments_in(values)[int(rest[0].text) if rest else 1 :]
        _drop_arguments(values)
        values |= _arguments(left)
    elif program in ("shift", "set") and not (rest and re.match(r"[-+]\w", rest[0].text)):
        _drop_arguments(values)
    elif program == "set" and "pipefail" in command.texts:
        values["pipefail"] = Word("off" if "+o" in command.texts else "on")
    elif program in ("cd", "pushd", "popd"):
        goal = rest[-1] if rest else Word("~", program == "cd")
        values["PWD"] = command.folder_at(
            goal._replace(is_known=goal.is_known and goal.text != "-")
        )
    for each in assigned if program in ("", "export", "local", "declare", "readonly") else ():
        name, _, text = each.text.partition("=")
        is_plain = name.isidentifier() and not any(w.text.startswith("-") for w in rest)
        if (name := re.split(r"\W", name)[0]) != "PWD":
            values[name] = each._replace(text=text, is_known=each.is_known and is_plain)
