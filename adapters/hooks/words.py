"""The value of a shell word, as far as the line itself gives it."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from tree_sitter import Node

from onceward.adapters.hooks.commands import Word, joined, unescaped
from onceward.adapters.hooks.syntax import text_of

MAX_VALUE_CHARACTERS = 2**20

_CREDENTIAL = re.compile(r"\w*(TOKEN|SECRET|PASSWORD|API_?KEY|_SID|WEBHOOK)\w*")
_EXPANSIONS = ("simple_expansion", "expansion")


@dataclass
class Expander:
    line: str
    values: Mapping[str, Word]
    """The variables that the line has surely set by now."""
    run: Callable[[Node], Word]
    """Follows a substitution, and gives what it prints."""

    def words(self, node: Node) -> list[Word]:
        """An argument, which becomes several if it is a variable with no quotes."""
        node = node.children[0] if node.type == "command_name" else node
        if text_of(node) in ('"$@"', "$@") and (given := arguments_in(self.values)):
            return given
        is_bare = node.type in (*_EXPANSIONS, "command_substitution")
        word = self.value(node)
        if is_bare and word.is_literal and not _is_pattern(word.text):
            return [Word(each) for each in word.text.split()]
        parts = node.children if node.type == "concatenation" else [node]
        unquoted = "".join(re.sub(r"\\.", "_", text_of(n)) for n in parts if n.type == "word")
        put_in = "".join(self._variable(n).text for n in parts if n.type in _EXPANSIONS)
        is_one = not (re.search(r"\s", put_in) or _is_pattern(unquoted + put_in, word.text))
        return [word if is_one else word._replace(is_known=False)]

    def value(self, node: Node) -> Word:
        text, kind = text_of(node), node.type
        if kind == "raw_string":
            return Word(text[1:-1])
        if kind == "word":
            return Word(re.sub(r"(?s)\\(.)", r"\1", text))
        if kind == "ansi_c_string":
            return Word(unescaped(text[2:-1]))
        if kind == "string":
            return self._quoted(node)
        if kind in ("concatenation", "variable_assignment"):
            return joined(map(self.value, node.children))
        if kind == "command_substitution":
            return self.run(node)
        self.run_inside(node)
        return self._variable(node) if kind in _EXPANSIONS else Word(text, not node.children)

    def run_inside(self, node: Node) -> None:
        if node.type in ("command_substitution", "process_substitution"):
            self.run(node)
        else:
            for each in node.named_children:
                self.run_inside(each)

    def _quoted(self, node: Node) -> Word:
        data, parts, at = node.text or b"", [], 1
        expansions = (each for each in node.named_children if each.type != "string_content")
        for each in [*expansions, None]:
            own = (each.text or b"") if each else b""
            # The grammar may count the space before an expansion as a part of it.
            end = each.end_byte - node.start_byte - len(own.lstrip()) if each else len(data) - 1
            plain = data[at:end].decode(errors="replace")
            parts.append(Word(re.sub(r'\\([$`"\\])', r"\1", plain)))
            if each:
                parts.append(self.value(each))
                at = each.end_byte - node.start_byte
        return joined(parts)

    def _variable(self, node: Node) -> Word:
        text = text_of(node).lstrip()
        if text[1:2].isspace():
            return Word(text)
        name = re.sub(r":?(\?.*|-)$", "", text.strip("${}"))  # These give no other value.
        value = self.values.get(name)
        if value and value.is_known and len(value.text) <= MAX_VALUE_CHARACTERS:
            return value
        if value:
            return Word(text, False, (), (value.text + value.origin)[:MAX_VALUE_CHARACTERS])
        if any(mentions(self.line, each) for each in re.findall(r"\w+", name)[:1]):
            return Word(text, False, (), self.line)
        if name == "HOME":
            return Word(os.path.expanduser("~"))
        # A credential from the environment is taken to be the same in every command.
        return Word(text, bool(_CREDENTIAL.fullmatch(name)))


def arguments_in(values: Mapping[str, Word]) -> list[Word]:
    """`$1`, `$2` and so on. There are none unless their number is known."""
    count = values.get("#", Word("0"))
    return [values[str(n + 1)] for n in range(int(count.text) if count.is_known else 0)]


@functools.lru_cache
def mentions(text: str, name: str) -> bool:
    """Whether the text names the variable with no `$`, as anything that sets it must."""
    return bool(re.search(rf"(?<![${{\w]){re.escape(name)}(?!\w)", text))


def _is_pattern(unquoted: str, whole: str = "") -> bool:
    """In a URL or a field, as in `items[0]=a`, `?` and `[` fit no file and so stay as they are."""
    signs = r"\*" if re.search("=|://", whole or unquoted) else r"[*?]|\[.+\]"
    return bool(re.search(rf"{signs}|\{{.*(,|\.\.).*\}}", unquoted))
