"""Events as journal entries and back, with the hash chain checked on the way in."""

from __future__ import annotations

import hashlib
from collections.abc import AsyncIterator
from typing import Any, Literal

import orjson

from onceward.errors import OncewardError, StoreError
from onceward.model import fold
from onceward.model.record import Event, Record
from onceward.model.sharing.trimming import TRIM
from onceward.runtime import redaction
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import GENESIS, SHARED_PREFIX, Entry, Store, chain
from onceward.store.statements import FORMAT_VERSION

PAGE_ENTRIES = 2000


def _digest(payload: bytes) -> str:
    return hashlib.sha256(payload).hexdigest()[:32]


def last_hash(record: Record) -> bytes:
    return bytes.fromhex(record.digest) or GENESIS


def authorized_by(event: Event, position: int) -> str | None:
    """The entry's value in the store's second unique index, which holds all that lets a tool run.

    If damage hides an entry from one index, the other still keeps a new one from taking its place.
    """
    if event.kind in ("claim", "hold") and "checked_us" in event.body:
        return str(position)  # It takes a shared key, or an amount of a shared sum.
    if event.kind != "new":
        return None
    name: str = event.body["action"]
    # An action that was withdrawn may be authorized once more.
    return f"{name} again {event.body['again']}" if "again" in event.body else name


def seal(record: Record, previous: bytes, event: Event, time_us: int) -> Entry:
    """The entry for an event that was just applied.

    Moves the record's digest to it, and adds the payload's digest to the event's body.
    """
    kind, fields, payload = event.kind, event.body, event.payload
    if payload is not None:
        fields["payload"] = _digest(payload)
    body = orjson.dumps(fields)
    position, unsettled = record.position, len(record.unsettled)
    authorizes = authorized_by(event, position)
    digest = chain(previous, position, kind, time_us, authorizes, unsettled, body)
    record.digest = digest.hex()
    entry = position, kind, time_us, authorizes, unsettled, body, payload, digest
    return tuple.__new__(Entry, entry)


class Damaged(StoreError):
    """One run's journal cannot be trusted. The store's other runs may be sound."""

    state: Literal["damaged", "newer"] = "damaged"
    """What a listing calls such a run."""


class Newer(Damaged):
    """An intact journal that only a later release can read. It is left alone in the same way."""

    state = "newer"


def shown(journal: str) -> str:
    """A run's id, or a readable name for a journal that runs share."""
    return journal.replace(SHARED_PREFIX, "shared journal ", journal.startswith(SHARED_PREFIX))


def _called(run_id: str) -> str:
    return shown(run_id) if run_id.startswith(SHARED_PREFIX) else f"journal of run {run_id!r}"


def damaged(run_id: str, position: int, cause: str) -> StoreError:
    return Damaged(f"the {_called(run_id)} is damaged at entry {position}: {cause}")


def check_known(run_id: str, entry: Entry) -> None:
    """Raise `Newer` if a later release wrote the entry. Its hash must have been checked.

    Such an entry has a kind that this release lacks, or says in `format` that it needs a later one.
    """
    if entry.kind not in fold.KINDS:
        sign = f"is of the kind {entry.kind!r}"
    elif b'"format"' in entry.body and (needed := _format_of(entry)) > FORMAT_VERSION:
        sign = f"is in format {needed}"
    else:
        return
    raise Newer(
        f"the {_called(run_id)} was written by a newer version of onceward: its entry "
        f"{entry.position} {sign}, which this version cannot read. Upgrade onceward to use it"
    )


def _format_of(entry: Entry) -> int:
    try:
        needed = orjson.loads(entry.body).get("format")
    except (ValueError, AttributeError):
        return 0
    return needed if isinstance(needed, int) else 0


def follows(entry: Entry, position: int) -> bool:
    """Whether the entry can be the next after a position. A `trim` entry skips what it replaced."""
    return entry.position == position + 1 or (entry.kind == TRIM and entry.position > position > 0)


def resumes_at(entry: Entry, position: int, last: bytes) -> bool:
    """Whether the first entry that a read from `position` gave lets a record go on from there."""
    return entry.hash == last or (entry.kind == TRIM and entry.position > position)


def event_of(run_id: str, record: Record, entry: Entry) -> Event:
    """The event of the entry that follows `record`, once its place in the chain is checked."""
    if not follows(entry, record.position):
        raise damaged(run_id, record.position + 1, "the entry is missing")
    if not redaction.is_intact(last_hash(record), entry):
        raise damaged(run_id, entry.position, "its hash does not match")
    check_known(run_id, entry)
    return Event(entry.kind, body_of(run_id, entry), entry.payload)


def body_of(run_id: str, entry: Entry) -> dict[str, Any]:
    try:
        body = orjson.loads(entry.body)
    except ValueError:
        body = None
    if not isinstance(body, dict):
        raise damaged(run_id, entry.position, "its body is not a JSON object")
    return body


def absorb(run_id: str, record: Record, entry: Entry) -> None:
    """Fold a stored entry into the record."""
    event = event_of(run_id, record, entry)
    try:
        fold.apply(record, event.kind, event.body, entry.time_us)
    except (OncewardError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(run_id, entry.position, f"it does not apply ({error!r})") from error
    record.position, record.digest = entry.position, entry.hash.hex()


async def payload_of(
    waiter: Waiter, store: Store, run_id: str, entry: Entry, erased: int = 0
) -> bytes | None:
    """The entry's whole payload, checked against its digest. None if it has none, or no longer.

    `erased` is the position of the run's last `erase` entry, as far as the caller knows.
    """
    expected = body_of(run_id, entry).get("payload")
    if expected is None or (entry.position < erased):
        return None
    payload = entry.payload
    if payload is None:
        payload = await waiter.result(store.payload(run_id, entry.position))
    if payload is None and await last_erasure(waiter, store, run_id, entry):
        return None
    if not isinstance(payload, bytes) or _digest(payload) != expected:
        raise damaged(run_id, entry.position, "its payload does not match its digest")
    return payload


async def last_erasure(waiter: Waiter, store: Store, run_id: str, after: Entry) -> int:
    """The position of the run's last `erase` entry past this one, or 0."""
    later = pages(waiter, store, run_id, after.position + 1)
    found = [entry.position async for page in later for entry in page if entry.kind == "erase"]
    return max(found, default=0)


async def pages(
    waiter: Waiter, store: Store, run_id: str, start: int = 1
) -> AsyncIterator[list[Entry]]:
    """A run's journal from a position on, as it is stored."""
    while page := await waiter.result(store.read(run_id, start, PAGE_ENTRIES)):
        yield page
        if len(page) < PAGE_ENTRIES:
            return
        start = page[-1].position + 1
