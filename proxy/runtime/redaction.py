"""Taking the reason out of an entry that keeps it in the body, which the entry's hash covers.

The entry must keep its hash, since later entries and signatures rest on it. So the new body carries
a checksum of its own, which shows damage as the hash did. The `erase` entry lists each new body,
and that puts it back under the chain.
"""

from __future__ import annotations

from typing import Any

import orjson

from onceward.store.interface import Entry, chain

WITH_REASON = ("resolve", "release")


def _body(previous: bytes, entry: Entry, fields: dict[str, Any]) -> bytes:
    kept = {name: value for name, value in fields.items() if name != "erased"} | {"reason": None}
    checksum = chain(previous + entry.hash, *entry[:5], orjson.dumps(kept))
    return orjson.dumps(kept | {"erased": checksum.hex()})


def redacted(previous: bytes, entry: Entry) -> bytes | None:
    """The body of a sound entry without its reason, or None if it never had one."""
    if entry.kind not in WITH_REASON:
        return None
    fields = orjson.loads(entry.body)
    return _body(previous, entry, fields) if fields.get("reason") or "erased" in fields else None


def is_intact(previous: bytes, entry: Entry) -> bool:
    """Whether the entry follows the hash `previous`, as it was written or as `erase` left it."""
    try:
        return chain(previous, *entry[:6]) == entry.hash or redacted(previous, entry) == entry.body
    except (AttributeError, TypeError, ValueError):
        return False
