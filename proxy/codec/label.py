"""Label templates such as "pay:{supplier}": filling them in, and what they can produce."""

from __future__ import annotations

import re
import string
from collections.abc import Mapping
from datetime import date, time
from typing import Any, NamedTuple

from onceward.codec import scalars, wire
from onceward.errors import Denied, TooLarge
from onceward.model.policy.labels import Pieces, fits

MAX_LABEL_BYTES = 500

_FIELD = re.compile(r"([^.\[\]]+)((?:\.[^.\[\]]+|\[[^\[\]]+\])*)")
_PATH_PART = re.compile(r"\.([^.\[\]]+)|\[([^\[\]]+)\]")


class _TemplateField(NamedTuple):
    argument: str
    path: tuple[str, ...]
    spec: str


class Template:
    """Literal text around fields. A field names an argument, or a part such as `{order.id}`."""

    def __init__(self, text: str, tool: str, receiver: str = "") -> None:
        """A path into the `receiver`, such as `{self.shop}`, is an argument of that name."""
        self._tool = tool
        self._literals = [""]
        self._fields: list[_TemplateField] = []
        try:
            for literal, field, spec, conversion in string.Formatter().parse(text):
                self._literals[-1] += literal
                if field is not None:
                    self._fields.append(_parse_field(field, spec or "", conversion, receiver))
                    self._literals.append("")
            if not text:
                raise ValueError("it is empty")
            literal = "".join(self._literals)
            if not _is_text(literal):
                raise ValueError("it holds a NUL or a lone surrogate")
            if len(literal.encode()) > MAX_LABEL_BYTES:
                raise ValueError(f"it is longer than {MAX_LABEL_BYTES} bytes")
        except ValueError as error:
            raise ValueError(f"{tool}: the label {text[:80]!r} is not valid: {error}") from None
        self.arguments = tuple(dict.fromkeys(field.argument for field in self._fields))
        self.fixed = None if self._fields else self._literals[0]
        # Fields with nothing between them fit the same labels as one field does.
        first, *rest = self._literals
        self.pieces: Pieces = (first, *filter(None, rest[:-1]), *rest[-1:])
        self.pattern = "*".join(self.pieces)

    def spelled_out(self) -> set[str]:
        """The argument or dotted path whose value can be read back from a label, if there is one.

        With two fields the text could be split in several ways, and a format may round.
        """
        if len(set(self._fields)) != 1 or self._fields[0].spec:
            return set()
        return {".".join((self._fields[0].argument, *self._fields[0].path))}

    def render(self, trees: Mapping[str, Any]) -> str:
        """The label for these arguments, given in their canonical JSON form."""
        label = self._literals[0]
        for field, literal in zip(self._fields, self._literals[1:], strict=True):
            tree = trees.get(field.argument)
            text = tree if type(tree) is str and field[1:] == ((), "") else self._text(field, trees)
            label += text + literal
            if len(label) > MAX_LABEL_BYTES or not label.isascii() or "\0" in label:
                self._check(label, field)
        return label

    def _check(self, label: str, field: _TemplateField) -> None:
        if len(label) <= MAX_LABEL_BYTES and not _is_text(label):
            raise self._refusal(field, "holds a NUL or a lone surrogate")
        if len(label) > MAX_LABEL_BYTES or len(label.encode()) > MAX_LABEL_BYTES:
            raise TooLarge(
                f"{self._tool} was not called: the argument '{field.argument}' makes its label "
                f"longer than the limit of {MAX_LABEL_BYTES} bytes"
            )

    def _text(self, field: _TemplateField, trees: Mapping[str, Any]) -> str:
        if field.argument not in trees:
            raise self._refusal(field, "was not given")
        value = wire.show(wire.dump(trees[field.argument]))
        try:
            for step in field.path:
                by_name = isinstance(value, dict) and (step in value or not step.isdecimal())
                value = value[step if by_name else int(step)]
        except (LookupError, TypeError, ValueError):
            raise self._refusal(field, f"has no part {'.'.join(field.path)}") from None
        if isinstance(value, dict | list | set | bytes):
            value = wire.TreeEncoder(canonical=True).encode(value).decode()
        elif isinstance(value, date | time) and not field.spec:
            value = value.isoformat()
        try:
            return format(value, field.spec)
        except (TypeError, ValueError, OverflowError):
            raise self._refusal(field, f"does not fit the format {{:{field.spec}}}") from None

    def _refusal(self, field: _TemplateField, fault: str) -> Denied:
        return Denied(
            f"{self._tool} was not called: its label needs the argument '{field.argument}', "
            f"which {fault}"
        )

    def matches(self, label: str) -> bool:
        """Whether some arguments give this label, taking any field to hold any text."""
        if self.fixed is not None:
            return label == self.fixed
        if len(label.encode(errors="replace")) > MAX_LABEL_BYTES:
            return False
        if not fits(self.pieces, label):
            return False
        return len(set(self._fields)) == len(self._fields) or bool(self._match(label))

    def texts(self, label: str) -> dict[str, str]:
        """What the label shows of each argument or dotted path that has a field with no format."""
        match = self._match(label)
        return {
            ".".join((field.argument, *field.path)): match[f"f{self._fields.index(field)}"]
            for field in self._fields
            if match and not field.spec
        }

    def _match(self, label: str) -> re.Match[str] | None:
        pattern = re.escape(self._literals[0])
        for index, field in enumerate(self._fields):
            first = self._fields.index(field)
            pattern += f"(?P<f{index}>.*)" if first == index else f"(?P=f{first})"
            pattern += re.escape(self._literals[index + 1])
        return re.fullmatch(pattern, label, re.DOTALL)

    def matches_prefix(self, prefix: str) -> bool:
        first = self._literals[0]
        return first.startswith(prefix) or (self.fixed is None and prefix.startswith(first))


def _is_text(label: str) -> bool:
    return "\0" not in label and scalars.is_unicode(label)


def _parse_field(field: str, spec: str, conversion: str | None, receiver: str) -> _TemplateField:
    match = _FIELD.fullmatch(field)
    if match is None or match[1].isdecimal():
        raise ValueError("each field must name a parameter, as in {supplier}")
    if conversion not in (None, "s") or "{" in spec:
        raise ValueError("a field can have neither a conversion nor a field inside it")
    path = tuple(a or b for a, b in _PATH_PART.findall(match[2]))
    if match[1] == receiver:
        return _TemplateField(".".join((receiver, *path)), (), spec)
    return _TemplateField(match[1], path, spec)
