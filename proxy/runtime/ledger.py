"""One run's record in memory, kept equal to its journal.

A decision is applied to the record at once and appended behind whatever is still in flight, so the
calls of one run share commits too. Nobody is answered before the entries that the answer rests on
are durable. If an append fails, it and all that followed it are taken back.
"""

from __future__ import annotations

import functools
import threading
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from onceward.decisions.verdicts import NotAdmitted
from onceward.errors import OncewardError
from onceward.model import fold, snapshot
from onceward.model.record import Event, Record
from onceward.model.sharing import stakes
from onceward.model.sharing.state import Echo
from onceward.model.trail import Trail, revert
from onceward.runtime import clock, entries
from onceward.runtime.facts import FactNeeded, TransactionFacts
from onceward.runtime.sender import Sender
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import INLINE_PAYLOAD_BYTES, Entry, Part, Snapshot
from onceward.store.promise import Promise

T = TypeVar("T")

Decide = Callable[[Record, TransactionFacts], tuple[Event | None, T]]
"""Reads the record, changes nothing, and gives the event to commit, if any, and an answer."""

SNAPSHOT_EVERY_ENTRIES = 2000
"""Or every twentieth of the journal if that is more, which keeps the cost per call constant."""
CACHED_PAYLOADS = 128
MAX_UNEXPLAINED_REFUSALS = 100
"""A lost race leaves the winner's entry to read. This many refusals that leave none are damage."""
MAX_RESTARTS_OF_A_READ = 10
"""How often one refresh may find that the journal is not the one that it has just read."""


_Pending = tuple[Promise[bool], Entry, Trail, Callable[[], object] | None]
"""An append in flight, how to take it back, and what to call once it is durable."""

Offer = tuple[Promise[bool], str, Snapshot | None]
"""An append that the store has been given, its kind, and the snapshot that falls due with it."""


def _next_snapshot(position: int) -> int:
    return position + max(SNAPSHOT_EVERY_ENTRIES, position // 20)


class Ledger:
    def __init__(self, engine: Sender, run_id: str) -> None:
        self.engine = engine
        self.run_id = run_id
        self._lock = threading.RLock()
        self._pending: deque[_Pending] = deque()
        self._lost: tuple[str, int] | None = None
        """The nonce and position of an entry that the store once held, and no longer does."""
        self._refused_after, self._refusals = b"", 0
        self._shared_ends = b""
        """The hashes that the first append in flight follows in shared journals, if any."""
        self._in_use: list[object] = []
        """The shared journals of the latest commit that had any, until a commit has landed."""
        self._install(Record())

    def _install(self, record: Record) -> None:
        self._record = record
        self._durable = record.position
        self._durable_hash = entries.last_hash(record)
        self._installed_at = record.position
        self._snapshot_due = _next_snapshot(record.position)
        self._payloads: dict[int, bytes] = {}
        self._behind = True

    async def transact(
        self,
        waiter: Waiter,
        decide: Decide[T],
        landed: Callable[[T], object] | None = None,
    ) -> T:
        """Decide on the current record and commit the decision, or lose the race and decide again.

        `landed` gets the answer as soon as its event is known to be durable, even if the caller
        was cancelled meanwhile.
        """
        facts = TransactionFacts(self)
        while True:
            answer, offer = await self.propose(waiter, decide, facts, landed=landed)
            if offer is None:
                return answer
            await waiter.wait(offer[0])
            if self.accepted(offer):
                return answer

    async def propose(
        self,
        waiter: Waiter,
        decide: Decide[T],
        facts: TransactionFacts,
        landed: Callable[[T], object] | None = None,
        fresh: bool = False,
    ) -> tuple[T, Offer | None]:
        """Decide, and start the commit if there is one. The answer holds once that is `accepted`.

        An answer that commits nothing is given only after a fresh look at the store. Even a success
        may have been released since. `fresh` says that the caller has just had that look.
        """
        pending = self._pending
        while True:
            if self._behind:
                await self.refresh(waiter)
                fresh = True
            refusal: Exception | None = None
            try:
                with self._lock:
                    if pending:
                        self._reap()
                    if self._behind:
                        continue
                    event = None
                    facts.orphans.clear()
                    try:
                        event, answer = decide(self._record, facts)
                    except (OncewardError, NotAdmitted) as error:
                        refusal = error
                    if event is not None:
                        then = landed and functools.partial(landed, answer)
                        return answer, self._append(event, then)
                    last = pending[-1][0] if pending else None
            except FactNeeded as need:
                facts.known[need.key] = await need.fetch(waiter)
                fresh = False
                continue
            if not fresh:
                await self.refresh(waiter)
                fresh = True
                continue
            if last is not None:
                await waiter.wait(last)
                with self._lock:
                    self._reap()
                if not last.value:
                    self._behind = True
                    continue
            facts.report_orphans()
            if refusal is not None:
                raise refusal
            return answer, None

    def offer(self, decide: Callable[[Record], Event | None]) -> Offer | None:
        """Start a commit without waiting, or give None if the decision takes `transact`."""
        with self._lock:
            if self._pending:
                self._reap()
            event = None if self._behind else decide(self._record)
            try:
                return None if event is None else self._append(event, None)
            except FactNeeded:  # A shared journal must be read first.
                return None

    def accepted(self, offer: Offer) -> bool:
        """End a commit whose promise is done. False if it lost a race and was taken back."""
        promise, kind, saved = offer
        with self._lock:
            self._reap()
        if not promise.value:
            promise.result()  # Raises if the store failed, rather than refused.
            self._behind = True
            if self._refusals >= MAX_UNEXPLAINED_REFUSALS:
                self._refusals = 0
                cause = "the store refuses this entry, yet shows no other in its place"
                raise entries.damaged(self.run_id, self._durable + 1, cause)
            return False
        engine, self._in_use = self.engine, []
        if saved is not None:
            engine.store.save_snapshot(self.run_id, saved)
        if engine.hook:
            engine.reach("after-commit", kind)
        return True

    async def view(self, waiter: Waiter, look: Callable[[Record, TransactionFacts], T]) -> T:
        """Answer from the committed record, as it stands now."""
        await self.refresh(waiter)
        answer, _ = await self.propose(
            waiter, lambda r, facts: (None, look(r, facts)), TransactionFacts(self), fresh=True
        )
        return answer

    @property
    def position(self) -> int:
        """That of the record in memory."""
        return self._record.position

    def peek(self, look: Callable[[Record], T]) -> T:
        """Look at the record in memory, which may be behind the store or ahead of it."""
        with self._lock:
            return look(self._record)

    def _append(self, event: Event, then: Callable[[], object] | None) -> Offer:
        engine, record, pending = self.engine, self._record, self._pending
        now_us = clock.now_us()
        if engine.hook:
            engine.reach("before-commit", event.kind)
        previous = pending[-1][1].hash if pending else self._durable_hash
        trails: list[Trail] = []
        sealed: list[Entry] = []
        echoes: list[Echo] = []
        last = previous
        try:
            for each in (*event.ahead, event) if event.ahead else (event,):
                trails.append(fold.apply(record, each.kind, each.body, now_us))
                sealed.append(entry := entries.seal(record, last, each, now_us))
                last = entry.hash
                if record.shares.echoes[0] == record.position:
                    echoes += stakes.echoes(record, self.run_id)
            if engine.hook and event.kind in fold.RULE_UPDATES:
                engine.reach("inside-update", event.kind)
            if echoes:
                own = Part(self.run_id, previous, sealed)
                promise, shared_ends = engine.shared.append(own, echoes, now_us, self._in_use)
            else:
                promise, shared_ends = engine.store.append(self.run_id, previous, sealed), b""
            if not pending:
                self._shared_ends = shared_ends
        except BaseException:
            for trail in reversed(trails):
                revert(trail)
            raise
        if event.ahead:
            for earlier, trail in zip(sealed[:-1], trails, strict=False):
                pending.append((promise, earlier, trail, None))
        pending.append((promise, entry, trails[-1], then))
        if record.position < self._snapshot_due:
            return promise, event.kind, None
        self._snapshot_due = _next_snapshot(record.position)
        return promise, event.kind, Snapshot(record.position, snapshot.dump(record))

    def _reap(self) -> None:
        pending = self._pending
        while pending and ((promise := pending[0][0]).value or promise.done()):
            if promise.value:
                self._confirm()
            else:
                if promise.exception() is None:
                    after = self._durable_hash + self._shared_ends
                    self._refusals = self._refusals + 1 if self._refused_after == after else 1
                    self._refused_after = after
                self._take_back()

    def _confirm(self) -> None:
        _, entry, _, then = self._pending[0]
        position, kind, _, _, _, _, payload, digest = entry
        self._durable, self._durable_hash = position, digest
        del self._pending[0]
        if kind == "settle" and payload is not None:
            self._remember(position, payload)
        if then:
            then()

    def _take_back(self) -> None:
        while self._pending:
            _, _, trail, _ = self._pending.pop()
            revert(trail)
            self._behind = True

    def _remember(self, position: int, payload: bytes) -> None:
        if len(payload) <= INLINE_PAYLOAD_BYTES:
            self._payloads[position] = payload
            if len(self._payloads) > CACHED_PAYLOADS:
                del self._payloads[next(iter(self._payloads))]

    async def refresh(self, waiter: Waiter) -> None:
        """Catch up with what other writers have committed."""
        store, try_snapshot, restarts = self.engine.store, True, 0
        while True:
            with self._lock:
                self._reap()
                if self._record.position != self._durable + len(self._pending):
                    # A KeyboardInterrupt cut a change short, so only the journal can be trusted.
                    self._pending.clear()
                    self._install(Record())
                record, anchor, anchor_hash = self._record, self._durable, self._durable_hash
            page = await waiter.result(store.read(self.run_id, anchor or 1, entries.PAGE_ENTRIES))
            more = len(page) == entries.PAGE_ENTRIES
            if more and not anchor and try_snapshot:
                try_snapshot = False
                if await self._load_snapshot(waiter):
                    continue
            with self._lock:
                self._reap()
                if record is not self._record:
                    continue
                if anchor and not (page and entries.resumes_at(page[0], anchor, anchor_hash)):
                    # The run was deleted, or the snapshot belongs to another history.
                    if anchor > self._installed_at and self._lost_in(record) is None:
                        self._lost = record.nonce, anchor
                    self._take_back()
                    self._install(Record())
                    if (restarts := restarts + 1) > MAX_RESTARTS_OF_A_READ:
                        raise entries.damaged(self.run_id, anchor, "two reads of it disagree")
                    continue
                self._absorb(page)
                if position := self._lost_in(self._record):
                    cause = "it was there earlier, so the store has been cut or rolled back"
                    raise entries.damaged(self.run_id, position, cause)
                if not more:
                    self._behind = False
                    return

    def _lost_in(self, record: Record) -> int | None:
        """A run that was deleted and started again has another nonce, and has lost nothing."""
        return self._lost[1] if self._lost and self._lost[0] == record.nonce else None

    def _absorb(self, page: list[Entry]) -> None:
        for entry in page:
            if entry.position <= self._durable:
                continue
            if self._pending and self._pending[0][1].hash == entry.hash:
                self._confirm()
                continue
            self._take_back()
            entries.absorb(self.run_id, self._record, entry)
            self._durable, self._durable_hash = entry.position, entry.hash

    async def _load_snapshot(self, waiter: Waiter) -> bool:
        saved = await waiter.result(self.engine.store.snapshot(self.run_id))
        if saved is None:
            return False
        record = await waiter.compute(lambda: snapshot.load(saved.state))
        with self._lock:
            if not record or self._pending or record.position <= self._durable:
                return False
            self._install(record)
            return True

    async def payload(self, waiter: Waiter, position: int) -> bytes | None:
        """The payload of a durable entry, or None if it has none or was erased."""
        if position < self._record.erased:
            return None
        payload = self._payloads.get(position)
        if payload is None:
            store = self.engine.store
            page = await waiter.result(store.read(self.run_id, position, 1))
            if not page or page[0].position != position:
                raise entries.damaged(self.run_id, position, "the entry is missing")
            payload = await entries.payload_of(waiter, store, self.run_id, page[0])
            if payload is not None:
                with self._lock:
                    self._remember(position, payload)
        return payload
