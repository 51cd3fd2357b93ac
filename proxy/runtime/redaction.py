"""Replacing the body of an entry, which the entry's hash covers.

The entry must keep its hash, since later entries and signatures rest on it. So the new body carries
a checksum of its own, which shows damage as the hash did. There are two cases:

- `erase` takes out a reason. The `erase` entry lists each new body, and that puts it back under the
  chain.
- `prune` turns an entry of a shared journal into a `trim` entry, and deletes those before it.
"""

from __future__ import annotations

from typing import Any

import orjson

from onceward.model.sharing.trimming import TRIM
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


def summary_at(entry: Entry, fields: dict[str, Any]) -> Entry:
    """The `trim` entry with these fields that takes the place of `entry`."""
    summary = entry._replace(kind=TRIM, authorizes=None, payload=None)
    kept = {name: value for name, value in fields.items() if name != "checksum"}
    checksum = chain(entry.hash, *summary[:5], orjson.dumps(kept))
    return summary._replace(body=orjson.dumps(kept | {"checksum": checksum.hex()}))


def is_intact(previous: bytes, entry: Entry) -> bool:
    """Whether the entry follows the hash `previous`, as it was written or as it was replaced."""
    try:
        if entry.kind == TRIM:
            return summary_at(entry, orjson.loads(entry.body)) == entry
        return chain(previous, *entry[:6]) == entry.hash or redacted(previous, entry) == entry.body
    except (AttributeError, TypeError, ValueError):
        return False
