"""Parses a shell line, and makes up for what the grammar gets wrong.

The grammar ends a here-document too early, loses the words after its marker, and can join two
lines into one command. So it is never shown a here-document, and joined lines are parted.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import tree_sitter
import tree_sitter_bash
from tree_sitter import Node

AS_TEXT = "onceward:text:"
"""A here-document or a here-string is given as a `<` from a word that begins with this."""

_GRAMMAR = tree_sitter.Language(tree_sitter_bash.language())
_BALANCED = r"""(?:[^()'"\\]|\\.|'[^']*'|"(?:[^"\\]|\\.)*"|\({}\))*+"""
_IN_PARENTHESES = _BALANCED.format(_BALANCED.format(_BALANCED.format("[^()]*")))
_IN_STRING = re.compile(r'\\.|\$\(\([^\n]*?\)\)|\$\(|"|[^\\$"]+|.', re.S)
_IN_CODE = re.compile(
    r"""\\.|'[^']*'|\$'(?:\\.|[^'\\])*'|(?P<comment>(?<![^\s;&|(])#[^\n]*)"""
    r"""|\(\([^\n]*?\)\)|\$\{[^{}"\n]*\}|\$#|\$\{#"""
    r"""|(?:(?<!\S)0)?(?:(?P<string><<<[ \t]*)|<<(?P<tabs>-?)[ \t]*"""
    r"""(?P<marker>(?:'[^'\n]*'|"[^"\n]*"|\\.|[^\s;&|<>()'"`])+))|\w+|.""",
    re.S,
)
_IN_DOCUMENT = re.compile(
    rf"\\[\n$`\\]|(\$\({_IN_PARENTHESES}\)|`[^`]*`|\$\{{[^}}]*\}}|\$[\w?@*#$!])", re.S
)


def text_of(node: Node) -> str:
    return (node.text or b"").decode(errors="replace")


def parse(line: str) -> Node:
    parser, data = tree_sitter.Parser(_GRAMMAR), _plain(line).encode(errors="replace")
    while True:
        root = parser.parse(data).root_node
        if (at := min(_missed_ends(root, data), default=None)) is None:
            return root
        data = data[:at] + b";" + data[at + 1 :]


def _missed_ends(root: Node, data: bytes) -> Iterator[int]:
    """The places of line ends between the words of what was taken for one command."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        waiting += node.children
        if node.type in ("command", "file_redirect", "redirected_statement", "declaration_command"):
            for left, right in zip(node.children, node.children[1:], strict=False):
                if (at := data.find(b"\n", left.end_byte, right.start_byte + 1)) >= 0:
                    yield at


def _plain(line: str) -> str:
    """The same line with no here-documents, here-strings, comments or continued lines."""
    pieces: list[str] = []
    opened: list[str] = []
    awaited: list[tuple[int, re.Match[str]]] = []
    at = 0
    while found := (_IN_STRING if opened[-1:] == ['"'] else _IN_CODE).match(line, at):
        piece, at, is_code = found[0], found.end(), found.re is _IN_CODE
        if piece == "\\\n" or (is_code and found["comment"]):
            continue
        if (piece == '"' and not is_code) or (piece == ")" and is_code):
            del opened[-1:]
        elif piece in ('"', "$(") or (piece == "(" and is_code):
            opened.append(piece)
        elif is_code and piece == "#":
            piece = r"\#"
        elif is_code and found["string"]:
            piece = f" <{AS_TEXT}"
        elif is_code and found["marker"]:
            awaited.append((len(pieces), found))
        elif is_code and piece == "\n":
            for place, start in awaited:
                word, at = _document(line, at, start, is_enclosed=bool(opened))
                pieces[place] = f" <{AS_TEXT}{word} "
            awaited = []
        pieces.append(piece)
    for place, _ in awaited:
        pieces[place] = f" <{AS_TEXT} "
    return "".join(pieces)


def _document(line: str, at: int, start: re.Match[str], is_enclosed: bool) -> tuple[str, int]:
    """The here-document that begins `at`, as one word with no last line end, and where it ends."""
    marker = re.sub(r"""['"\\]""", "", start["marker"])
    indent, end = r"\t*" * bool(start["tabs"]), r"(\n|\Z|(?=\)))" if is_enclosed else r"(\n|\Z)"
    last = re.compile(rf"(?m)^{indent}{re.escape(marker)}{end}").search(line, at)
    body = line[at : last.start() if last else None].removesuffix("\n")
    body, parts, done = re.sub(f"(?m)^{indent}", "", body), [], 0
    for found in _IN_DOCUMENT.finditer(body) if marker == start["marker"] else ():
        own = f'"{_plain(found[1])}"' if found[1] else _quoted(found[0][1].strip("\n"))
        parts += [_quoted(body[done : found.start()]), own]
        done = found.end()
    return "".join([*parts, _quoted(body[done:])]), last.end() if last else len(line)


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "'\"'\"'") + "'"
