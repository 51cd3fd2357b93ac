"""From the bytes that the upstream sends to JSON-RPC messages.

The SDK's parser rejects some valid JSON-RPC, and the outcome of a call would then be lost. So each
message is read here first.
"""

from __future__ import annotations

import codecs
import json
import logging
import re
from typing import Any

from mcp import types

UNREADABLE = "its reply cannot be read as JSON-RPC"
"""The message of the error that stands in for such a reply, so that its request need not wait."""
LOGGED_CHARACTERS = 200

logger = logging.getLogger(__name__)

# Every escape is matched, so that the "u" after an escaped backslash is not taken for one.
_ESCAPE = re.compile(
    r"\\(?:ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|(?P<lone>ud[89a-f][0-9a-f]{2})|.)", re.IGNORECASE
)


class Lines:
    """Cuts a stream of UTF-8 into lines. Bytes that are not UTF-8 become U+FFFD."""

    def __init__(self, *, return_ends_line: bool) -> None:
        """return_ends_line: as it does in an event stream. In JSON it is only white space."""
        self._utf8 = codecs.getincrementaldecoder("utf-8-sig")("replace")
        self._ending = re.compile(r"\r\n?|\n" if return_ends_line else r"\n")
        self._return_ends_line = return_ends_line
        self._after_return = False
        self._unfinished: list[str] = []

    def feed(self, chunk: bytes) -> list[str]:
        """The lines that this chunk completes. An empty chunk is the end of the stream."""
        text = self._utf8.decode(chunk, final=not chunk)
        fresh = text.removeprefix("\n") if self._after_return else text
        self._after_return = self._return_ends_line and text.endswith("\r")
        *lines, rest = self._ending.split(fresh if chunk else f"{fresh}\n")
        if lines:
            lines[0], self._unfinished = "".join([*self._unfinished, lines[0]]), []
        self._unfinished.append(rest)
        return lines


def messages_in(text: str) -> list[types.JSONRPCMessage]:
    """The message in this piece of JSON, or those of a batch. Empty if it is anything else."""
    try:
        return [_parsed(text)]
    except ValueError:
        # A server in JavaScript that cuts a string inside an emoji sends half of a surrogate pair.
        text = _ESCAPE.sub(lambda found: "\\ufffd" if found["lone"] else found[0], text)
    try:
        value = json.loads(text, strict=False)
    except (ValueError, RecursionError):
        return []
    found = map(_mended, value if isinstance(value, list) else [value])
    return [each for each in found if each]


def messages_on_line(line: str) -> list[types.JSONRPCMessage]:
    """For standard output, where some servers also print banners and progress bars."""
    if found := messages_in(line):
        return found
    for part in filter(str.strip, line.split("\r")):
        if more := messages_in(part):
            found += more
        else:
            logger.warning("the upstream printed %r", part[:LOGGED_CHARACTERS])
    return found


def as_text(message: types.JSONRPCMessage) -> str:
    return message.model_dump_json(by_alias=True, exclude_unset=True)


def _parsed(text: str) -> types.JSONRPCMessage:
    return types.jsonrpc_message_adapter.validate_json(text, by_name=False)


def _mended(value: Any) -> types.JSONRPCMessage | None:
    if not isinstance(value, dict) or "jsonrpc" not in value:
        return None
    if isinstance(value.get("id"), float) and value["id"].is_integer():
        value["id"] = int(value["id"])
    if isinstance(value.get("error"), dict):
        value["error"].setdefault("message", "")
    try:
        return _parsed(json.dumps(value))
    except (ValueError, RecursionError):
        if "method" in value or type(value.get("id")) not in (int, str):
            return None
    error = types.ErrorData(code=types.PARSE_ERROR, message=UNREADABLE)
    return types.JSONRPCError(jsonrpc="2.0", id=value["id"], error=error)
