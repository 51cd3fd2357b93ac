"""What may name a run, tool, step, rule, fork or checkpoint, and what names an action outside."""

from __future__ import annotations

import hashlib
import uuid

MAX_NAME_BYTES = 400


def checked_name(name: object, what: str, limit_bytes: int = MAX_NAME_BYTES) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be a str, not {type(name).__name__}")
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise ValueError(f"{what} is not valid Unicode") from None
    if not 0 < size <= limit_bytes or "\0" in name:
        raise ValueError(f"{what} must be 1 to {limit_bytes} bytes long, with no NUL")
    return str.__str__(name)


def idempotency_key_for(nonce: str, action: str) -> str:
    """The UUID under which a service sees an action of the run with this nonce."""
    digest = hashlib.sha256(f"{nonce} {action}".encode()).digest()
    return str(uuid.UUID(bytes=digest[:16], version=4))
