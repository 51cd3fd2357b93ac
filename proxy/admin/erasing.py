"""Removes a run's requests, results and reasons, and keeps all that protects it.

The `erase` entry is committed first, and the payloads are removed after it. So a payload is never
missing without that entry, and an erasure that was cut short is finished by erasing again.
"""

from __future__ import annotations

import hashlib
from typing import NamedTuple

from onceward.admin import journals, reports, standing
from onceward.errors import Denied
from onceward.model.record import IN_DOUBT, Event, Record
from onceward.runtime import entries, redaction
from onceward.runtime.engine import Engine
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking
from onceward.store.interface import GENESIS, Liveness, Store

MAX_TRIES = 5
"""How often an erasure starts over because its run has moved on, before it is refused."""


class Contents(NamedTuple):
    """What erasing a run would remove."""

    run: str
    values: int
    """Its stored requests, results, failures and reasons."""
    kept_because: str
    """Empty for a run that may be erased."""


def checksum(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest()[:32]


def new_bodies(store: Store, run_id: str, length: int, last: bytes) -> dict[int, bytes]:
    """By position, the bodies without reasons for the first `length` entries that have one."""
    bodies, previous = {}, GENESIS
    for entry in journals.chained(store, run_id, length, last):
        if body := redaction.redacted(previous, entry):
            bodies[entry.position] = body
        previous = entry.hash
    return bodies


def _obstacle(run: standing.RunOverview) -> str:
    if run.having(IN_DOUBT):
        return "an action is in doubt, and resolving it takes its request"
    if run.record.plans.open:
        return "plans are open, and ending them takes their requests. Keep one, or drop them"
    if run.owed():
        return "a call is owed, and sending it takes its request. Let it be sent, or cancel it"
    return "an action is running" if Liveness.ALIVE in run.attempts.values() else ""


def look(store: Store, run_id: str) -> Contents:
    run, values = standing.read(store, run_id), 0
    for entry in reports.journal(run):
        if entry.position > run.record.erased:
            body = entries.body_of(run_id, entry)
            values += ("payload" in body) + bool(body.get("reason"))
    return Contents(run_id, values, _obstacle(run))


def erase(store: Store, run_id: str) -> None:
    """Raises `Denied` if the run has a doubt or is in use. The caller scrubs the store after."""
    for _ in range(MAX_TRIES):
        run = standing.read(store, run_id)
        if obstacle := _obstacle(run):
            raise Denied(obstacle)
        record = run.record
        bodies = new_bodies(store, run_id, record.position, entries.last_hash(record))
        if record.erased == record.position or _announce(store, run, bodies):
            store.erase(run_id, record.position + len(record.queue.items), bodies).result()
            return
    raise Denied("the run keeps changing, so it is still in use")


def _announce(store: Store, run: standing.RunOverview, bodies: dict[int, bytes]) -> bool:
    """Append the `erase` entry, unless the run has moved on since it was read."""
    listed = {str(position): checksum(body) for position, body in bodies.items()}

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, bool]:
        if record.digest != run.record.digest:
            return None, False
        # Any item that is left has lost its approval, and no worker has recorded that yet.
        over = [{"request": name, "status": run.requests[name]} for name in record.queue.items]
        closings = tuple([Event("close", body) for body in over])
        return Event("erase", {"bodies": listed, "tells": True}, ahead=closings), True

    return run_blocking(Ledger(Engine(store, None), run.run_id).transact(BLOCKING, decide))
