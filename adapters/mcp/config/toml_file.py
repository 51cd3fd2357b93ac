"""Reading a TOML file within limits, and saying where in it a fault is."""

from __future__ import annotations

import datetime
import re
import tomllib
import unicodedata
from typing import Any

from onceward.files.faults import Fault, Path, shown
from onceward.files.text import BadFile

MAX_FILE_CHARACTERS = 2**20
MAX_NESTING_LEVELS = 100
"""Of brackets, and of the parts of a dotted key, whose cost to the parser is quadratic."""
MAX_KEY_PARTS = 16
SHOWN_PATH_PARTS = 12

# A string that is not closed takes the rest of its line or file, so that no text is scanned twice.
_TOKEN = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+"
    r"|[\[\]{}.,=\n]",
    re.DOTALL,
)
_PLACE = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", re.DOTALL)
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]{1,60}")
_SHOWN_CAUSE_CHARACTERS = 200


def read(name: str, text: str) -> dict[str, Any]:
    """The top-level table of a gateway's file with this text. Raises BadFile."""
    table = parse(name, text)
    try:
        _check_values(table, ())
    except Fault as fault:
        raise located(name, fault) from None
    return table


def parse(name: str, text: str) -> dict[str, Any]:
    """The top-level table of any TOML file with this text. Raises BadFile."""
    if len(text) > MAX_FILE_CHARACTERS:
        raise BadFile(
            f"{name}: the file is too large; the limit is {MAX_FILE_CHARACTERS:,} characters"
        )
    _check_nesting(name, text)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise BadFile(f"{name}, {_syntax_fault(text, str(error))}") from None
    except ValueError:
        raise BadFile(f"{name}: a number has too many digits") from None
    if not table:
        raise BadFile(f"{name}: the file is empty but for comments")
    return table


def located(name: str, fault: Fault) -> BadFile:
    """A fault in a field, worded in TOML's terms."""
    parts = [
        f"[{part}]"
        if isinstance(part, int)
        else f".{part if _BARE_KEY.fullmatch(part) else shown(part)}"
        for part in fault.path
    ]
    if len(parts) > SHOWN_PATH_PARTS:
        parts[SHOWN_PATH_PARTS // 2 : -SHOWN_PATH_PARTS // 2] = [" ... "]
    cause = re.sub(r"\b(expected|not|or|is) an object( or null)?\b", r"\1 a table", fault.cause)
    return BadFile(f"{name}: {''.join(parts).removeprefix('.')}: {cause}")


def composed(value: Any, path: Path) -> Any:
    """With each accent joined to its letter, so that a name is one name however it was typed."""
    if isinstance(value, list):
        return [composed(item, (*path, n)) for n, item in enumerate(value)]
    if isinstance(value, dict):
        table = {composed(key, path): composed(item, (*path, key)) for key, item in value.items()}
        if len(table) < len(value):
            raise Fault("a name is here twice, with its accents written in two ways", path)
        return table
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def _check_nesting(name: str, text: str) -> None:
    depth = dots = 0
    for token in _TOKEN.finditer(text):
        mark = token[0][0]
        if mark in "\"'#":
            continue
        dots = dots + 1 if mark == "." else 0
        depth = max(0, depth + (mark in "[{") - (mark in "]}"))
        if depth > MAX_NESTING_LEVELS or dots >= MAX_KEY_PARTS:
            line = text.count("\n", 0, token.start()) + 1
            raise BadFile(
                f"{name}, line {line}: nested too deeply; the limits are {MAX_NESTING_LEVELS} "
                f"levels and {MAX_KEY_PARTS} parts in a key"
            )


def _syntax_fault(text: str, message: str) -> str:
    place = _PLACE.fullmatch(message)
    cause = (place[1] if place else message)[:_SHOWN_CAUSE_CHARACTERS]
    cause = cause[0].lower() + cause[1:]
    if not place or not place[2]:
        last = text.rstrip().count("\n") + 1
        return f"line {last}: the file is cut off, or its last setting is wrong: {cause}"
    line, column = int(place[2]), int(place[3])
    found = text.split("\n")[line - 1][column - 1 : column]
    if found.isalpha() and not found.isascii():
        cause += f"; a name with {shown(found)} in it goes in quotes"
    elif found and not found.isascii():
        cause += f"; the character there is U+{ord(found):04X}, so retype it"
    elif "\\" in cause or "hex value" in cause:
        cause += "; a path with backslashes goes in 'single quotes'"
    return f"line {line}, column {column}: invalid TOML: {cause}"


def _check_values(value: Any, path: Path) -> None:
    """No field takes a date, a NUL or a giant number, so later messages need not show one."""
    if len(path) > MAX_NESTING_LEVELS:
        raise Fault(f"nested too deeply; the limit is {MAX_NESTING_LEVELS} levels", path)
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check_values(key, (*path, key))
            _check_values(item, (*path, key))
    elif isinstance(value, datetime.date | datetime.time):
        raise Fault("no field takes a date or a time; text goes in quotes", path)
    elif isinstance(value, str) and "\0" in value:
        raise Fault("text cannot hold a NUL character", path)
    elif isinstance(value, int) and abs(value) >= 2**63:
        raise Fault("the number is too large", path)
