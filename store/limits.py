"""What every store accepts, and how long it waits."""

from __future__ import annotations

from collections.abc import Sequence

from onceward.store.interface import GENESIS, SHARED_PREFIX, Entry, Part

from .errors import StoreError

MAX_NAME_BYTES = 1000
"""The longest run id or action, in UTF-8."""

MAX_PAYLOAD_BYTES = 256 * 2**20
"""The largest body, payload or snapshot."""

MAX_APPEND_BYTES = 768 * 2**20
"""All the bodies and payloads of one append. Postgres takes no message of 1 GiB."""

MAX_INTEGER = 2**63 - 1

WAIT_SECONDS = 10.0
"""How long an operation waits for a lock, or for a server to come back, before it fails."""

_HASH_BYTES = len(GENESIS)


def check_name(name: str, what: str = "a run id") -> None:
    """Refuse text that some store could not keep exactly."""
    if not isinstance(name, str) or not name or "\0" in name:
        raise StoreError(f"{what} must be a non-empty string without NUL characters")
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise StoreError(f"{what} must be valid Unicode, without lone surrogates") from None
    if size > MAX_NAME_BYTES:
        raise StoreError(f"{what} of {size:,} bytes is over the limit of {MAX_NAME_BYTES:,}")


def check_size(data: bytes, what: str) -> None:
    size = len(data)
    if size > MAX_PAYLOAD_BYTES:
        raise StoreError(f"{what} of {size:,} bytes is over the limit of {MAX_PAYLOAD_BYTES:,}")


def check_append(run: str, previous: bytes, entries: Sequence[Entry]) -> int:
    """Refuse a malformed or oversize append, and return its size in bytes."""
    check_name(run)
    if not entries:
        raise StoreError("an append needs at least one entry")
    size, expected = 0, entries[0].position
    for position, _, _, authorizes, _, body, payload, digest in entries:
        if not 0 < position == expected:
            raise StoreError("an append's positions must be consecutive and at least 1")
        if not len(digest) == len(previous) == _HASH_BYTES:
            raise StoreError(f"an entry's hash must be {_HASH_BYTES} bytes long")
        if authorizes is not None:
            check_name(authorizes, "an action")
        size += len(body) + len(payload) if payload else len(body)
        if size > MAX_PAYLOAD_BYTES:
            check_size(body, "an entry")
            check_size(payload or b"", "a payload")
        expected += 1
    if size > MAX_APPEND_BYTES:
        raise StoreError(f"an append of {size:,} bytes is over the limit of {MAX_APPEND_BYTES:,}")
    return size


def check_parts(parts: Sequence[Part]) -> int:
    """`check_append` for an append to one or more journals."""
    if len(parts) == 1:
        return check_append(*parts[0])
    size = sum([check_append(*part) for part in parts])
    if not parts or len({part.run for part in parts}) < len(parts):
        raise StoreError("an append needs at least one journal, and may name each only once")
    if size > MAX_APPEND_BYTES:
        raise StoreError(f"an append of {size:,} bytes is over the limit of {MAX_APPEND_BYTES:,}")
    return size


def check_summary(run: str, summary: Entry) -> None:
    """Refuse an entry that `Store.trim` cannot put in."""
    check_append(run, GENESIS, [summary])
    if summary.position < 2 or summary.authorizes is not None or summary.payload is not None:
        raise StoreError("a summary follows the first entry, authorizes nothing and has no payload")


def id_range(after: str | None, prefix: str) -> tuple[str, str]:
    """Inclusive bounds on the run ids that start with `prefix` and come after `after`."""
    if prefix:
        check_name(prefix, "a prefix")
    if after:
        check_name(after)
    past_every_id = "\U0010ffff" * (MAX_NAME_BYTES // 4)
    past_shared_journals = SHARED_PREFIX[:-1] + "\x02"
    return max(
        prefix or past_shared_journals, after + "\x01" if after else ""
    ), prefix + past_every_id


def clamp(bound: int | None) -> int:
    """A limit, position or time as a number that every database reads in the same way."""
    return MAX_INTEGER if bound is None else max(0, min(bound, MAX_INTEGER))
