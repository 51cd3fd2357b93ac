"""Keys, and signatures that are given for nothing but a consent message."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import orjson

from onceward.errors import OncewardError
from onceward.model.workflow import flow as flows
from onceward.model.workflow import postfix
from onceward.model.workflow.authority import Authority
from onceward.model.workflow.consent import MESSAGE_FORMAT

_FIELDS: dict[str, type | tuple[type, ...]] = {
    "format": str,
    "run": str,
    "record": str,
    "edit": str,
    "details": dict,
    "removes": (list, type(None)),
    "authorities": list,
}


class NotSigned(OncewardError):
    """The bytes are not a consent message that asks for this key."""


def make_key(name: str, private: Path, public: Path) -> Authority:
    """Write both halves or neither. Raises FileExistsError rather than replace a file."""
    authority = Authority.generate(name)
    authority.public().save(public)
    try:
        authority.save(private)
    except BaseException:
        public.unlink()
        raise
    os.chmod(public, 0o644)
    return authority


def sign(authority: Authority, message: bytes) -> dict[str, Any]:
    """The signature, with all that it covers. White space around the message is ignored."""
    message = message.strip()
    fields = _fields(message)
    if authority.public_key.hex() not in fields["authorities"]:
        raise NotSigned(f"the message does not ask for the consent of this key, {authority.name!r}")
    try:
        removed = flows.EMPTY if fields["removes"] is None else postfix.decode(fields["removes"])
        removes = None if removed is flows.EMPTY else flows.describe(removed)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise NotSigned("this is not a consent message: what it removes is no workflow") from None
    return {
        "authority": authority.name,
        **{name: fields[name] for name in ("run", "record", "edit", "details")},
        "removes": removes,
        "signature": authority.sign(message).hex(),
    }


def _fields(message: bytes) -> dict[str, Any]:
    try:
        fields = orjson.loads(message)
        # Another spelling, such as a repeated key, could show one thing and sign another.
        exact = orjson.dumps(fields, option=orjson.OPT_SORT_KEYS) == message
    except (TypeError, ValueError):
        fields, exact = None, False
    if not (
        isinstance(fields, dict)
        and fields.keys() == _FIELDS.keys()
        and fields["format"] == MESSAGE_FORMAT
        and all(isinstance(fields[name], kind) for name, kind in _FIELDS.items())
    ):
        raise NotSigned(
            "this is not a consent message: give the bytes of run.consent_message(edit)"
        )
    if not exact:
        raise NotSigned("the consent message was reformatted: give its bytes unchanged")
    return fields
