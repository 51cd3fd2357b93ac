"""What a decision needs from outside the record: the checker's verdicts and senders' liveness.

A decision runs under its run's lock and never waits. When it needs something slow it raises
`FactNeeded`. The transaction gets it with the lock released, and then decides again from the top.
"""

from __future__ import annotations

import functools
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any, Literal, Protocol, TypeVar

from onceward.checker.question import Question
from onceward.checker.search import QUICK_STEPS
from onceward.errors import TooLarge
from onceward.model.record import IN_DOUBT, SENT, Authorization, Record
from onceward.runtime import clock, owners
from onceward.runtime.sender import Sender
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import Liveness

T = TypeVar("T")


class FactNeeded(Exception):
    def __init__(self, key: Hashable, fetch: Callable[[Waiter], Awaitable[object]]) -> None:
        self.key = key
        self.fetch = fetch


class _AskingLedger(Protocol):
    """What facts need of the ledger that asks for them."""

    run_id: str
    engine: Sender

    async def payload(self, waiter: Waiter, position: int) -> bytes | None: ...


class TransactionFacts:
    """What one transaction has learnt so far."""

    def __init__(self, ledger: _AskingLedger) -> None:
        self._ledger = ledger
        self._engine = ledger.engine
        self.known: dict[Hashable, Any] = {}
        self.orphans: list[Authorization] = []
        """The actions that the latest decision found to be sent by a sender that is gone."""

    def computed(self, key: Hashable, work: Callable[[], T]) -> T:
        if key not in self.known:
            raise FactNeeded(key, lambda waiter: waiter.compute(work))
        value: T = self.known[key]
        return value

    def safe(self, question: Question) -> bool:
        oracle = self._engine.oracle
        if question not in self.known:
            try:
                self.known[question] = oracle.safe(question, QUICK_STEPS)
            except TooLarge:
                return self.computed(question, functools.partial(oracle.safe, question))
        return bool(self.known[question])

    def payloads(self, positions: Sequence[int]) -> list[bytes | None]:
        known = self.known

        async def fetch(waiter: Waiter) -> None:
            for each in missing:
                known["payload", each] = await self._ledger.payload(waiter, each)

        if missing := [each for each in positions if ("payload", each) not in known]:
            raise FactNeeded("payloads", fetch)
        return [known["payload", each] for each in positions]

    def time_of(self, position: int) -> int:
        async def fetch(waiter: Waiter) -> int:
            found = await waiter.result(self._engine.store.read(self._ledger.run_id, position, 1))
            return found[0].time_us if found else self.now_us()  # It is still being committed.

        if (key := ("time", position)) not in self.known:
            raise FactNeeded(key, fetch)
        time_us: int = self.known[key]
        return time_us

    def shared(self, journal: str, look: Callable[[Record], T], fresh: bool) -> T:
        shared = self._engine.shared[journal]
        if fresh and self.known.get(shared.run_id) is not shared:
            raise shared.need_fresh()
        return shared.look(look)

    def read_shared(self, journals: Sequence[str]) -> None:
        async def fetch(waiter: Waiter) -> None:
            for each in stale:
                self.known[each.run_id] = await each.freshly_read(waiter)

        found = (self._engine.shared[name] for name in journals)
        if stale := [each for each in found if self.known.get(each.run_id) is not each]:
            raise FactNeeded("shared journals", fetch)

    def now_us(self) -> int:
        return clock.now_us()

    def sender(self, attempt: str) -> Literal["alive", "dead", "lost"]:
        return self.liveness(attempt).value

    def sent_here(self, action: Authorization) -> bool:
        """Whether this process made the latest attempt. If it did not, the request is durable."""
        return action.attempt.startswith(self._engine.store.sender)

    def liveness(self, attempt: str) -> Liveness:
        """Whether the attempt may still be running."""
        store = self._engine.store
        sender = attempt.rpartition("/")[0]
        if sender == store.sender:
            return Liveness.ALIVE if attempt in self._engine.flights else Liveness.DEAD
        key = ("liveness", sender)
        if sender.startswith(owners.PREFIX):
            return self.computed(key, functools.partial(owners.liveness, sender))
        if key not in self.known:
            raise FactNeeded(key, lambda waiter: waiter.result(store.liveness(sender)))
        liveness: Liveness = self.known[key]
        return liveness

    def status(self, action: Authorization) -> str:
        """The action's status, in which a request whose sender is gone is in doubt."""
        if action.status == SENT and self.liveness(action.attempt) is not Liveness.ALIVE:
            self.orphans.append(action)
            return IN_DOUBT
        return action.status

    def report_orphans(self) -> None:
        """Tell the host of the doubts that the decision found.

        Call this only once the record is known to be current. On an old record, an action that has
        long finished would look abandoned.
        """
        for action in self.orphans:
            where = self._ledger.run_id, action.tool, action.id, action.attempt
            self._engine.monitor.in_doubt(*where, "its sender is gone")
