"""Which of the TOML file's tables a command falls under, or else what the catalog makes of it."""

from __future__ import annotations

import dataclasses
import functools
import os
import shutil

from onceward.adapters.hooks import catalog, shell
from onceward.adapters.hooks.catalog import Kind
from onceward.adapters.hooks.commands import Command, Word
from onceward.adapters.hooks.rules import Rules


def kinds_of(command: Command, rules: Rules) -> list[Kind]:
    """The most exact table that fits comes before the catalog.

    If unknown words leave it open whether a more exact one fits, that one applies as well.
    """
    if command.program in ("source", ".") and command.words[1:]:
        script = command.words[1]._replace(text=os.path.join(".", command.texts[1]))
        command = dataclasses.replace(command, words=[script, *command.words[2:]])
    usual = catalog.kind_of(command)
    fits = {name: _fits(name, command) for name in rules.commands}
    fits |= {usual.name: True} if usual and usual.name in fits else {}
    names = []
    for name in sorted(fits, key=_exactness, reverse=True):
        if fits[name] or (fits[name] is None and rules.commands[name] is not False):
            names.append(name)
        if fits[name]:
            break
    found = [kind for name in names if (kind := _under(name, command, usual, rules))]
    return [*found, usual] if usual and not any(fits.values()) else found


@functools.cache
def words_of(name: str) -> list[str]:
    """A table's name is read as a command is, so that `bash ship.sh` is `./ship.sh`."""
    words = [word for each in shell.commands_in(name, "/") for word in each.words]
    return [each.text for each in words if each.is_known or each.text != "{}"] or name.split()


def parts_of(path: str) -> list[str]:
    """Those that a path must end in to fit this one. The first is empty if it is absolute."""
    parts = os.path.normpath(os.path.expanduser(path)).split("/")
    return [each for each in parts if each != ".."]


def _exactness(name: str) -> tuple[int, int]:
    return len(words_of(name)), sum(len(parts_of(each)) for each in words_of(name))


def program_of(command: Command) -> Word:
    """The path of the file that it runs."""
    first = command.words[0]
    if "/" in first.text:
        return command.folder_at(first)
    return Word(found, first.is_literal) if (found := shutil.which(first.text)) else first


def _fits(name: str, command: Command) -> bool | None:
    """Whether the command begins so. None if that cannot be known."""
    if not command.words or command.program != os.path.basename(words_of(name)[0]):
        return False
    is_sure = True
    for place, wanted in enumerate(words_of(name)):
        if place == len(command.words):
            return False
        word, parts = command.words[place], parts_of(wanted)
        if place and not word.is_literal:
            return (
                None if wanted.startswith(word.text.partition("$")[0].partition("`")[0]) else False
            )
        if place and "/" not in wanted + word.text:
            if word.text != wanted:
                return False
            continue
        path = command.folder_at(word) if place else program_of(command)
        spellings = (path.text, os.path.realpath(path.text)) if "/" in path.text else [path.text]
        if not any(each.split("/")[-len(parts) :] == parts for each in spellings):
            is_open = not (path.is_known and "/" in path.text)
            if not is_open or os.path.basename(path.text) != parts[-1]:
                return False
            is_sure = False
    return is_sure or None


def _under(name: str, command: Command, usual: Kind | None, rules: Rules) -> Kind | None:
    key, is_listed = rules.commands[name], name in catalog.NAMES
    is_written_out = all(each.is_literal for each in command.words[: len(words_of(name))])
    if key is False or (is_listed and not usual and is_written_out) or "--help" in command.texts:
        return None
    kind = (usual or Kind(name, (Word("", False),) * is_listed))._replace(name=name)
    if isinstance(key, list) and key != ["target"]:
        given = catalog.arguments_of(command.words[1:])
        absent = Word("", is_known=not given.keys().isdisjoint(key))
        kind = kind._replace(target=tuple(given.get(each, absent) for each in key))
    return kind
