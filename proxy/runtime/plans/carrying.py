"""Sees owed items through for a caller that is waiting for them, as a worker would."""

from __future__ import annotations

from onceward.decisions.callers.place import Opening
from onceward.decisions.plans import undoings
from onceward.decisions.plans.undoings import Obstacle
from onceward.decisions.queue import due
from onceward.model.queue.state import Item
from onceward.model.record import SENT, Authorization, Event, Record
from onceward.runtime import opening
from onceward.runtime.call import recovery
from onceward.runtime.engine import Site
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.queue import chores
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter

_Look = tuple[Item, Obstacle | None, Authorization | None] | None
"""An owed item, what it must wait for, and any action of those two that is running."""


class Carrier:
    """It tries each item once, whatever the item's back-off. The rest is left to the workers."""

    def __init__(self, waiter: Waiter, site: Site, run_id: str, own: Opening | None) -> None:
        """`own` is the caller's opening, if the items are of its run."""
        self._waiter, self._site, self._own = waiter, site, own
        self._ledger = site.engine.ledger(run_id)
        self._left: dict[str, str] = {}
        """The items that it has given up, each with the reason."""
        self._recovered: set[str] = set()

    async def see_through(self, name: str, patience: Patience) -> str:
        """Gives why the item is still owed, or the empty string once it has ended."""
        waiting, tried = [name], dict[str, str]()
        while waiting and name not in self._left:
            if (found := await self._look(waiting[-1])) is None:
                waiting.pop()
                continue
            item, obstacle, running = found
            reason = ""
            if running:
                flight = self._ledger.engine.flights.get(running.attempt)
                if not await patience.wait_for(self._waiter, flight):
                    reason = f"{running.label} is still running"
            elif obstacle and obstacle.item in self._left:
                reason = self._left[obstacle.item]
            elif obstacle and obstacle.item:
                waiting.append(obstacle.item)
            elif obstacle:
                reason = "" if await self._recover(obstacle.action) else obstacle.reason
            elif not (reason := tried.get(item.id, "")):
                tried[item.id] = await chores.try_once(
                    self._waiter, self._site, self._ledger, item, self._own
                )
                if not tried[item.id] and patience.left_s() <= 0:
                    tried[item.id] = "another process is busy with it"
            if reason:
                self._left[waiting.pop()] = reason
        return self._left.get(name, "")

    async def _look(self, name: str) -> _Look:
        def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, _Look]:
            if (item := record.queue.items.get(name)) is None:
                return None, None
            if ending := due.ending(record, facts, name):
                return ending, None
            obstacle = undoings.obstacle(record, item)
            action = record.actions.get(obstacle.action if obstacle else item.action)
            is_running = action is not None and facts.status(action) == SENT
            return None, (item, obstacle, action if is_running else None)

        return await self._ledger.transact(self._waiter, decide)

    async def _recover(self, name: str) -> bool:
        """Whether the doubt was worth a try."""
        if name in self._recovered:
            return False
        self._recovered.add(name)
        handle = await opening.open_existing(self._waiter, self._site, self._ledger.run_id)
        action = self._ledger.peek(lambda record: record.actions.get(name))
        if handle and action and (call := await recovery(self._waiter, handle, action)):
            await call.settle(self._waiter)
        return True
