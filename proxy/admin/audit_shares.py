"""The part of an audit that concerns caps, `same=`, and the journals that runs share.

The fold itself refuses an entry that passes a limit, takes a key that is held, or spends an
approval that is not there to spend. What is left to check is that an entry took all that its
policy asks for, and that each run and each shared journal have the other's entries.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import orjson

from onceward.admin import journals, shared
from onceward.admin.tombstones import Tombstones
from onceward.codec import quoting
from onceward.decisions.sharing.guards import group_of
from onceward.model.policy import amounts
from onceward.model.policy.guards import Cap, Same
from onceward.model.record import UNSENT, Event, Record
from onceward.model.sharing import stakes
from onceward.model.sharing.state import Body
from onceward.model.sharing.trimming import TRIM
from onceward.runtime import redaction
from onceward.store.interface import SHARED_PREFIX, Entry, Store

_REMEMBERED_JOURNALS = 4096


def faults_in_stake(record: Record, event: Event, request: bytes | None) -> Iterator[str]:
    """For an entry that is not applied yet. `request` is its payload, unless that was erased."""
    body = event.body
    if event.kind == "new":
        label = body["label"]
    elif event.kind == "send" and record.actions[body["action"]].status == UNSENT:
        label = record.actions[body["action"]].label
    else:
        return
    plans, terms = record.plans, body.get("stake", {})
    if "undoes" in body or body["action"] in plans.undoes or body["action"] in plans.reserved:
        return  # No guard applies to an undoing, and a held call's were checked when it was kept.
    takes_sums = "origin" not in terms and not body.get("deferred")
    if "origin" in terms and body["attempt"]:
        yield f"{label} was sent, although another run's action has its key"
    for guard in record.policy.guards:
        if isinstance(guard, Cap) and label in guard.of and takes_sums:
            taken = {n: v for n, v in terms.get("sums", {}).items() if n.startswith(guard.id)}
            if not taken:
                yield f"{label} was not counted by {guard}"
            elif request and taken != (_share(guard, quoting.shown(request)) or taken):
                yield f"{label} was counted by {guard} with other values than its request has"
        elif isinstance(guard, Same) and label in guard.then and label not in guard.first:
            needs = [each for each in terms.get("needs", ()) if each.startswith(guard.id)]
            values = _values(quoting.shown(request), guard.arguments) if request else None
            if not needs or (values and group_of(guard, values) not in needs):
                yield f"{label} was not held to {guard}"


def _values(arguments: Any, paths: tuple[str, ...]) -> list[Any] | None:
    """None if only the tool's hints could lead to one of them."""
    found = []
    for path in sorted(paths):
        value = arguments
        for step in path.split("."):
            if not isinstance(value, dict) or step not in value:
                return None
            value = value[step]
        found.append(value)
    return found


def _share(cap: Cap, arguments: Any) -> dict[str, str] | None:
    group = _values(arguments, cap.per)
    amount = _values(arguments, (cap.argument,)) if cap.argument else [1]
    if group is None or amount is None:
        return None
    return {group_of(cap, group): amounts.text(amounts.exact(amount[0]))}


@dataclass
class _Read:
    """What has been read of a shared journal."""

    length: int = 0
    bodies: set[int] = field(default_factory=set)
    """The hashes of its entries' bodies."""
    trimmed: dict[shared.Author, int] = field(default_factory=dict)
    """For each run, the position up to which its entries' echoes were trimmed away."""

    def has(self, echo: Body) -> bool:
        is_trimmed = echo["at"] <= self.trimmed.get(shared.Author(echo["run"], echo["nonce"]), 0)
        return is_trimmed or hash(orjson.dumps(echo)) in self.bodies


class CrossCheck:
    """Compares runs with shared journals. Each pair of entries was committed together."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._seen: dict[str, _Read] = {}

    def faults_in_run(self, run_id: str, record: Record, entry: Entry) -> Iterator[str]:
        """For the entry that the record has just taken."""
        for journal, _, body in stakes.echoes(record, run_id):
            if not self._has(SHARED_PREFIX + journal, body) and not self._was_pruned(body, entry):
                yield f"the shared journal {journal} lacks the entry that goes with this one"

    def _has(self, journal: str, echo: Body) -> bool:
        read = self._seen.pop(journal, None) or _Read()
        if not read.has(echo):
            for entry in journals.stored(self._store, journal, read.length + 1):
                read.length = entry.position
                read.bodies.add(hash(entry.body))
                if entry.kind == TRIM and redaction.is_intact(b"", entry):
                    read.trimmed |= shared.authors_in(entry, orjson.loads(entry.body))
        self._seen[journal] = read
        if len(self._seen) > _REMEMBERED_JOURNALS:
            del self._seen[next(iter(self._seen))]
        return read.has(echo)

    def faults_in_shared(self, entry: Entry, body: Body) -> Iterator[str]:
        """A run that was pruned, and perhaps begun again, has nothing to compare."""
        if "run" in body and shared.Author(body["run"], body["nonce"]).start_in(self._store):
            source = journals.entry_at(self._store, body["run"], body["at"])
            is_matched = source is not None and source.time_us == entry.time_us
            if not is_matched and not self._was_pruned(body, entry):
                yield f"the run {body['run']!r} lacks the entry that goes with this one"

    def _was_pruned(self, echo: Body, entry: Entry) -> bool:
        """A backup keeps a run that its source has pruned, while its shared journals move on."""
        start = shared.Author(echo["run"], echo["nonce"]).start_in(self._store)
        return start is None or self._tombstones.cover(echo["run"], start.time_us, entry.time_us)

    @functools.cached_property
    def _tombstones(self) -> Tombstones:
        return Tombstones(self._store)
