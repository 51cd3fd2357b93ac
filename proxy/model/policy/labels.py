"""Sets of labels: what a name in a policy matches, and which tool a label belongs to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

Pieces = tuple[str, ...]
"""The literal text of a label template, cut at its fields.

`order:{id}:pay` is `("order:", ":pay")`, and a fixed label is one piece. A field stands for any
text, the empty text included.
"""


def fits(pieces: Pieces, label: str) -> bool:
    """Whether some text in the fields gives `label`."""
    if len(pieces) == 1:
        return label == pieces[0]
    if not label.startswith(pieces[0]):
        return False
    position = len(pieces[0])
    for piece in pieces[1:-1]:
        position = label.find(piece, position)
        if position < 0:
            return False
        position += len(piece)
    return label.endswith(pieces[-1], position)


def specificity(pieces: Pieces) -> tuple[Any, ...]:
    """A sort key for templates. A label that fits several belongs to the one with the highest.

    The template that spells out more of the label wins, so `order:7:pay` belongs to
    `order:{id}:pay` and not to `order:{id}`. The other parts only break ties.
    """
    return sum(map(len, pieces)), -len(pieces), len(pieces[0]), pieces


def owner(label: str, templates: Iterable[Pieces]) -> Pieces | None:
    """The template that `label` belongs to, or None if it fits none."""
    return max((each for each in templates if fits(each, label)), key=specificity, default=None)


def _overlap(one: Pieces, other: Pieces) -> bool:
    """Whether some label fits both templates. Fields hold any text, so only the ends matter."""
    if len(one) == 1 or len(other) == 1:
        return fits(other, one[0]) if len(one) == 1 else fits(one, other[0])
    starts = one[0].startswith(other[0]) or other[0].startswith(one[0])
    return starts and (one[-1].endswith(other[-1]) or other[-1].endswith(one[-1]))


@dataclass(frozen=True)
class Pattern:
    """The labels of one tool: those that fit its template and belong to no other tool."""

    pieces: Pieces
    excluded: tuple[Pieces, ...] = ()
    """The more specific templates that share some label with this one."""

    def __contains__(self, label: str) -> bool:
        return fits(self.pieces, label) and not any(fits(each, label) for each in self.excluded)

    def __str__(self) -> str:
        return "*".join(self.pieces)


Name = str | Pattern
"""What a clause names: one label, a prefix that is written with a final `*`, or a `Pattern`."""


def name_for(pieces: Pieces, templates: Iterable[Pieces] = ()) -> Name:
    """What a clause holds to match exactly one tool's labels, given all the tools' `templates`.

    It is a plain string wherever that means the same, so `pay:{supplier}` usually gives `pay:*`.
    """
    rank = specificity(pieces)
    rivals = {each for each in templates if specificity(each) > rank and _overlap(pieces, each)}
    if not rivals and (pieces[1:] == ("",) or (len(pieces) == 1 and not pieces[0].endswith("*"))):
        return "*".join(pieces)
    return Pattern(pieces, tuple(sorted(rivals)))


def without_exclusions(name: Name) -> Name:
    """The name that the same tool would have if it were the only one."""
    return name if isinstance(name, str) else name_for(name.pieces)


def as_prefix(name: Name) -> str:
    """What a store of format 1 holds for the same tool: the text before its first field."""
    if isinstance(name, str):
        return name
    return name.pieces[0] + ("*" if len(name.pieces) > 1 else "")


def encode_name(name: Name) -> str | dict[str, Any]:
    if isinstance(name, str):
        return name
    return {"pieces": list(name.pieces), "excluded": list(map(list, name.excluded))}


def decode_name(stored: str | Mapping[str, Any]) -> Name:
    if isinstance(stored, str):
        return stored
    return Pattern(tuple(stored["pieces"]), tuple(map(tuple, stored["excluded"])))


@dataclass(frozen=True)
class Labels:
    """A set of labels. Ask it with `label in labels`."""

    names: tuple[Name, ...]
    patterns: bool
    """Whether a final `*` makes a string a prefix. In a scenario file it does not."""

    @cached_property
    def prefixes(self) -> tuple[str, ...]:
        texts = (name for name in self.names if isinstance(name, str))
        return tuple(text[:-1] for text in texts if self.patterns and text.endswith("*"))

    @cached_property
    def exact(self) -> frozenset[str]:
        texts = frozenset(name for name in self.names if isinstance(name, str))
        return texts.difference(prefix + "*" for prefix in self.prefixes)

    @cached_property
    def tools(self) -> tuple[Pattern, ...]:
        """The names that are neither one label nor a prefix."""
        return tuple(name for name in self.names if isinstance(name, Pattern))

    @cached_property
    def wildcards(self) -> list[tuple[Name, Pattern]]:
        """The prefixes and tools, each with what it matches, the most specific first."""
        found: list[tuple[Name, Pattern]] = [(tool, tool) for tool in self.tools]
        found += [(prefix + "*", Pattern((prefix, ""))) for prefix in self.prefixes]
        return sorted(found, key=lambda pair: specificity(pair[1].pieces), reverse=True)

    @cached_property
    def templates(self) -> frozenset[Pieces]:
        """The templates of the tools in this set, and of the other tools that they exclude."""
        return frozenset(each for tool in self.tools for each in (tool.pieces, *tool.excluded))

    def __contains__(self, label: str) -> bool:
        if label in self.exact or label.startswith(self.prefixes):
            return True
        return bool(self.tools) and any(label in tool for tool in self.tools)

    def names_for(self, label: str) -> list[Name]:
        """The names in this set that match `label`, the most specific first."""
        matching = [
            name
            for name, pattern in self.wildcards
            if label.startswith(pattern.pieces[0]) and (isinstance(name, str) or label in pattern)
        ]
        return [label, *matching] if label in self.exact else matching

    def renamed(self, rename: Callable[[Name], Name]) -> Labels:
        return Labels(tuple(dict.fromkeys(map(rename, self.names))), self.patterns)

    def encode(self) -> list[Any]:
        return list(map(encode_name, self.names))

    @classmethod
    def decode(cls, stored: Iterable[Any], patterns: bool = True) -> Labels:
        return cls(tuple(map(decode_name, stored)), patterns)

    def __str__(self) -> str:
        return shortened(self.names)


def shortened(items: Sequence[object]) -> str:
    """The items with commas between them, leaving out the middle of a long list."""
    if len(items) > 8:
        items = [*items[:5], f"... {len(items) - 6} more", items[-1]]
    return ", ".join(map(str, items))
