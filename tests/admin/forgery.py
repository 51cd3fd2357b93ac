"""Journals that the runtime would never write, with every hash valid."""

import contextlib
import sqlite3

import orjson

from onceward.model import fold
from onceward.model.record import Event, Record
from onceward.runtime import entries
from onceward.store import open_store
from onceward.store.interface import chain


@contextlib.contextmanager
def writing(location):
    store = open_store(location)
    try:
        yield store
    finally:
        store.close().result()


def events_of(location, run_id):
    with writing(location) as store:
        stored = store.read(run_id, 1).result()
    found = [Event(entry.kind, orjson.loads(entry.body), entry.payload) for entry in stored]
    for event in found:
        event.body.pop("payload", None)
    return found


def forge(location, run_id, events, last=lambda entry: entry):
    """Store `events` as the whole run, with its last entry passed through `last`."""
    record, sealed = Record(), []
    for event in events:
        previous = entries.last_hash(record)
        try:
            fold.apply(record, event.kind, event.body, 1)
        except Exception:
            record.position += 1
        sealed.append(entries.seal(record, previous, event, 1))
    changed = last(sealed[-1])
    sealed[-1] = changed._replace(hash=chain(previous, *changed[:6]))
    with writing(location) as store:
        for run in store.runs(prefix=run_id, limit=1).result():
            assert run.id != run_id or store.delete(run_id, run.hash).result()
        assert store.append(run_id, bytes(32), sealed).result()
    return record


def call(label, step=None, action=None, branch="main", **more):
    body = {
        "action": action or (label if step else f"{label}:1"),
        "at": {branch: step},
        "tool": label,
        "label": label,
        "digests": "00",
        "complete": True,
        "attempt": "gone/1",
    }
    return Event("new", body | more, b"{}")


def settle(action, status="succeeded"):
    return Event("settle", {"action": action, "attempt": "gone/1", "status": status}, b"null")


def tamper(statement, *parameters, path="agent.db"):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        assert db.execute(statement, parameters).rowcount
