"""Reduces the items of a history to the digests by which the record knows them."""

from __future__ import annotations

import functools
import hashlib
import json
from typing import Any, NamedTuple

from onceward.model.conversations.history import (
    After,
    Item,
    ModelTurn,
    Summary,
    ToolCall,
    UserMessage,
)

_DIGEST_BYTES = 10


def digest(*parts: object) -> str:
    return hashlib.blake2b(json.dumps(parts).encode(), digest_size=_DIGEST_BYTES).hexdigest()


def _text(value: Any) -> str:
    try:
        return json.dumps(value, sort_keys=True, default=str)
    except (ValueError, TypeError, RecursionError):
        return ascii(value)


def _call_text(call: ToolCall) -> str:
    try:
        text = isinstance(call.arguments, str)
        return _text((json.loads(call.arguments or "{}") if text else call.arguments) or {})
    except (ValueError, RecursionError):
        return ascii(call.arguments)


def _call_key(inside: tuple[str, str] | None, call: ToolCall) -> str:
    request = [call.fingerprint] if call.fingerprint else [str(call.name), _call_text(call)]
    return digest(inside, str(call.id), *request)


def _message_key(content: Any) -> str:
    return digest(_text(content))


# Each turn reads the last few before it again, so the digests of short texts are kept.
_KEPT_CHARACTERS = 2000
_kept_message_key = functools.lru_cache(1024)(_message_key)


@functools.lru_cache(1024)
def _kept_call_key(inside: tuple[str, str] | None, id: str, name: str, arguments: str) -> str:
    return _call_key(inside, ToolCall(id, name, arguments))


def _is_short(text: object) -> bool:
    return type(text) is str and len(text) <= _KEPT_CHARACTERS


class Heard(NamedTuple):
    """An item of a history, reduced to digests."""

    item: Item
    keys: tuple[str, ...]
    """One for each call, and then one for the response's id. For a user's message, its digest."""


def reduce(item: Item, inside: tuple[str, str] | None) -> Heard:
    """Reduce an item of a history to its digests.

    For an agent that runs `inside` another's tool call, the digests include that call. Two such
    agents are then told apart even if they use the same ids.
    """
    if isinstance(item, UserMessage):
        key_of = _kept_message_key if _is_short(item.content) else _message_key
        return Heard(item, () if item.content is None else (key_of(item.content),))
    if isinstance(item, After):
        return Heard(item, (digest(inside, item.id),))
    if isinstance(item, Summary):
        return Heard(item, (digest(inside, "summary", _text(item.content)),))
    if not isinstance(item, ModelTurn):
        raise TypeError(f"a history holds ModelTurn, UserMessage, After and Summary, not {item!r}")
    keys: list[str] = []
    counts: dict[str, int] = {}
    for call in item.calls:
        if _is_short(call.arguments) and not call.fingerprint:
            key = _kept_call_key(inside, str(call.id), str(call.name), call.arguments)
        else:
            key = _call_key(inside, call)
        counts[key] = counts.get(key, 0) + 1  # Some models give every call the same id.
        keys.append(key if counts[key] == 1 else f"{key}.{counts[key]}")
    return Heard(item, (*keys, digest(inside, item.id)) if item.id else tuple(keys))
