"""Strict JSON, and saying where in a text a fault is and what is wrong there."""

from __future__ import annotations

import difflib
import itertools
import json
import re
import typing
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from typing_extensions import is_typeddict

Path = tuple[str | int, ...]
"""The keys and indices that lead to a value."""

MAX_NESTING_LEVELS = 400
"""Of workflows and of policies. Each level is two in JSON, which Python parses by recursion."""

_M = TypeVar("_M", bound=BaseModel)
_SHOWN_CHARACTERS = 60
_SHOWN_PATH_PARTS = 12
_SEARCHED_TOKENS = 1_000_000
_TOKEN = re.compile(r'("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?|[\[\]{},]|[^\s\[\]{},"]+')
# Strings are matched too, so that nothing inside one is taken for a comment or a comma.
_STRING = r'"(?:[^"\\\n]|\\.)*+"?'
_COMMENT = re.compile(rf"{_STRING}|//[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)")
_TRAILING_COMMA = re.compile(rf"{_STRING}|,(?=\s*+[\]}}])")
_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "an object",
    "int_type": "a whole number",
    "list_type": "a list",
    "model_type": "an object",
    "string_type": "a string",
}
_CAUSES = {
    "greater_than_equal": "a count cannot be negative",
    "less_than": "the count is too large",
    "missing": "this field is required",
    "string_pattern_mismatch": "a name cannot hold a NUL character",
    "string_too_short": "a name cannot be empty",
    "string_unicode": "a name cannot hold a lone surrogate",
}


class Fault(Exception):
    """What is wrong, and where: at a `path`, at an `offset` into the text, or both."""

    def __init__(self, cause: str, path: Path = (), offset: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.path = path
        self.offset = offset

    def describe(self, text: str, first_line: int) -> str:
        """The fault in `text`, which begins on `first_line` of its file."""
        offset = _offset_of(self.path, text) if self.offset is None else self.offset
        line = first_line + text.count("\n", 0, offset)
        if self.path:
            return f"line {line}: {_spell(self.path)}: {self.cause}"
        if self.offset is None:
            return f"line {line}: {self.cause}"
        column = offset - text.rfind("\n", 0, offset)
        return f"line {line}, column {column}: {self.cause}"


def too_deep(path: Path = ()) -> Fault:
    return Fault(f"nested too deeply; the limit is {MAX_NESTING_LEVELS} levels", path)


def shown(value: Any) -> str:
    """A value for a message: short, on one line, and with no control characters."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    if isinstance(value, str):
        return json.dumps(value[:_SHOWN_CHARACTERS], ensure_ascii=not value.isprintable()) + (
            "..." if len(value) > _SHOWN_CHARACTERS else ""
        )
    return json.dumps(value)[:_SHOWN_CHARACTERS]


def suggestion(word: Any, known: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    choices = list(known)
    close = isinstance(word, str) and difflib.get_close_matches(
        word[:_SHOWN_CHARACTERS].lower(), choices, n=1
    )
    return f"did you mean {shown(close[0])}?" if close else f"expected one of {', '.join(choices)}"


def _spell(path: Path) -> str:
    def part(step: str | int) -> str:
        if isinstance(step, str) and step.isidentifier() and len(step) <= _SHOWN_CHARACTERS:
            return f".{step}"
        return f"[{shown(step)}]"

    parts = list(map(part, path))
    if len(parts) > _SHOWN_PATH_PARTS:
        parts[_SHOWN_PATH_PARTS // 2 : -_SHOWN_PATH_PARTS // 2] = [" ... "]
    return "".join(parts).removeprefix(".")


def _places(text: str) -> Iterator[tuple[list[str | int], int, bool]]:
    """The path and offset of each key and list item, and whether a key is there a second time."""
    path: list[str | int] = []
    keys: list[set[str] | None] = []
    for token in itertools.islice(_TOKEN.finditer(text), _SEARCHED_TOKENS):
        mark, seen = token[0], keys[-1] if keys else None
        if token[2] and seen is not None:
            path[-1] = key = json.loads(token[1])
            yield path, token.start(), key in seen
            seen.add(key)
        elif mark in ("]", "}"):
            del path[-1:], keys[-1:]
        elif mark == ",":
            if path and isinstance(path[-1], int):
                path[-1] += 1
        else:
            if seen is None:
                yield path, token.start(), False
            if mark in ("[", "{"):
                path.append(0 if mark == "[" else "")
                keys.append(None if mark == "[" else set())


def _offset_of(path: Path, text: str) -> int:
    """Where the value at `path` is, or else the nearest value around it."""
    start = len(text) - len(text.lstrip())
    if not path or "\n" not in text.strip():
        return start
    depth, wanted = 0, list(path)
    for place, offset, _ in _places(text):
        if len(place) == depth + 1 and place == wanted[: depth + 1]:
            start, depth = offset, depth + 1
            if depth == len(path):
                break
    return start


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    made = dict(pairs)
    if len(made) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise Fault(f"duplicate key {shown(key)}")
            seen.add(key)
    return made


_DECODER = json.JSONDecoder(object_pairs_hook=_object)


def without_comments(text: str) -> str:
    """JSON with its comments and trailing commas made spaces, so that all else keeps its place."""

    def blanked(found: re.Match[str]) -> str:
        return found[0] if found[0].startswith('"') else re.sub(r"[^\n]", " ", found[0])

    return _TRAILING_COMMA.sub(blanked, _COMMENT.sub(blanked, text))


def parse_json(text: str, if_more: str = "more follows the end of the JSON") -> Any:
    """The one JSON value in `text`. orjson is of no use here: it lets a repeated key win.

    if_more: the cause of the Fault if something follows the value.
    """
    try:
        return _DECODER.decode(text)
    except Fault:
        for path, offset, repeated in _places(text):
            if repeated:
                raise Fault(f"duplicate key {shown(path[-1])}", tuple(path), offset) from None
        raise
    except RecursionError:
        raise too_deep() from None
    except json.JSONDecodeError as error:
        end = len(text.rstrip())
        if error.pos >= end or error.msg.startswith("Unterminated"):
            cause = "the JSON is cut off"
        elif error.msg == "Extra data":
            cause = if_more
        else:
            cause = f"invalid JSON: {error.msg[0].lower()}{error.msg[1:].removesuffix(' at')}"
        raise Fault(cause, offset=min(error.pos, end)) from None
    except ValueError:
        raise Fault("a number has too many digits") from None


def validate(form: type[_M], value: Any, path: Path) -> _M:
    """The value as a `form`. Raises Fault."""
    try:
        return form.model_validate(value)
    except ValidationError as error:
        problems = error.errors(include_url=False)
    # A misspelt field is also a missing one, and the spelling is what to report.
    problem = next((each for each in problems if each["type"] == "extra_forbidden"), problems[0])
    kind, place, given = problem["type"], problem["loc"], problem["input"]
    context = problem.get("ctx", {})
    if kind == "extra_forbidden":
        cause = f"unknown field; {suggestion(place[-1], _fields_at(form, place[:-1]))}"
    elif kind in _EXPECTED:
        cause = f"expected {_EXPECTED[kind]}, not {shown(given)}"
    elif kind == "literal_error":
        options = re.findall(r"'(\w+)'", context["expected"])
        cause = f"unknown value {shown(given)}; {suggestion(given, options)}"
    elif kind in ("too_short", "too_long"):
        pair = context.get("min_length") != 1
        cause = f"expected two names, not {len(given)}" if pair else "the list cannot be empty"
    else:
        cause = _CAUSES.get(kind) or str(context.get("error", problem["msg"]))
    raise Fault(cause, (*path, *(part for part in place if part != "[key]")))


def _fields_at(hint: Any, place: Path) -> list[str]:
    """The fields of the object that `place` leads to."""
    while not (isinstance(hint, type) and issubclass(hint, BaseModel)):
        if is_typeddict(hint):
            return list(hint.__annotations__)
        container = typing.get_origin(hint) in (list, dict)
        hint = typing.get_args(hint)[-1 if container else 0]
        place = place[1:] if container else place
    fields = {info.alias or name: info for name, info in hint.model_fields.items()}
    return _fields_at(fields[str(place[0])].annotation, place[1:]) if place else list(fields)
