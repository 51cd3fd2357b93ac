"""Whose consent an edit needs, what they sign, and whether they have given it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import orjson

from onceward.errors import InvalidEdit
from onceward.model.record import Event, Record
from onceward.model.workflow import edits, postfix
from onceward.model.workflow.authority import Authority, is_signed
from onceward.model.workflow.flow import Flow

Consent = bool | bytes | Authority | Sequence[bool | bytes | Authority] | None
GivenConsent = tuple[bool | bytes | Authority, ...]

HOST = ""
"""Stands for the host program, the authority of a run that names none."""

MESSAGE_FORMAT = "onceward consent 1"


class ConsentRequest(NamedTuple):
    """Who must sign one event, and the message that they sign."""

    required: frozenset[str]
    invited: frozenset[str]
    """Authorities that the event registers. They sign only if their private key is at hand."""
    message: bytes
    purpose: str


def given(consent: Consent) -> GivenConsent:
    """Check the argument's type. Text never counts, because a model can write text."""
    items = list(consent) if isinstance(consent, list | tuple) else [consent]
    for item in items:
        if not (item is None or isinstance(item, bool | bytes | Authority)):
            raise TypeError(
                "consent takes True, an Authority, a signature as bytes, or a list of them, "
                f"not {type(item).__name__}"
            )
    return tuple(item for item in items if isinstance(item, bool | bytes | Authority) and item)


def request(run_id: str, record: Record, event: Event) -> ConsentRequest:
    """The consent that an event needs. The event must be valid, and not yet applied to `record`."""
    removed, required = edits.removal(record, event.kind, event.body)
    invited = frozenset(event.body.get("authorities", ()))
    purpose = "removing a required result"
    if event.kind == "extend" and record.authority:
        required, purpose = {record.authority}, "extending the run"
    if not required - {HOST} and not invited:
        return ConsentRequest(frozenset(required), invited, b"", purpose)
    signers = required - {HOST} | invited
    message = _message(run_id, record, event, removed if required else None, signers)
    return ConsentRequest(frozenset(required), invited, message, purpose)


def empty_message(run_id: str, record: Record) -> bytes:
    """What `consent_message` gives a program that is run again, when its edit is already made.

    The program can sign it as before, and the signature allows nothing.
    """
    return _message(run_id, record, Event("nothing", {}), None, record.authorities)


def _message(
    run_id: str, record: Record, event: Event, removed: Flow | None, signers: Iterable[str]
) -> bytes:
    """It names the run and the record's digest, so a signature cannot be used anywhere else."""
    fields = {
        "format": MESSAGE_FORMAT,
        "run": run_id,
        "record": record.digest,
        "edit": event.kind,
        "details": {name: value for name, value in event.body.items() if name != "consent"},
        "removes": None if removed is None else postfix.encode(removed),
        "authorities": sorted(signers),
    }
    return orjson.dumps(fields, option=orjson.OPT_SORT_KEYS)


def collect(record: Record, asked: ConsentRequest, consents: GivenConsent) -> dict[str, str]:
    """The signatures to journal, by public key; or `InvalidEdit` if a required one is missing."""
    signatures = {}
    for key in sorted(asked.required | asked.invited):
        signature = _signature(key, asked.message, consents)
        if signature is not None:
            signatures[key] = signature.hex()
        elif key == HOST:
            raise InvalidEdit(f"{asked.purpose} takes consent: pass consent=True")
        elif key in asked.required:
            raise InvalidEdit(
                f"{asked.purpose} takes the consent of the authority {record.authorities[key]!r}: "
                "pass it with its private key, or its signature over run.consent_message(edit). "
                "A signature is void for any other run or edit, and once the record has changed"
            )
    return signatures


def _signature(key: str, message: bytes, consents: GivenConsent) -> bytes | None:
    if key == HOST:
        return b"" if any(item is True for item in consents) else None
    for item in consents:
        if isinstance(item, Authority) and item.can_sign and item.public_key.hex() == key:
            return item.sign(message)
        if isinstance(item, bytes) and is_signed(key, message, item):
            return item
    return None


def recorded(event: Event) -> GivenConsent:
    """The consent that a journalled event carries, for checking it again."""
    signatures = event.body.get("consent", {})
    return tuple(key == HOST or bytes.fromhex(text) for key, text in signatures.items())
