"""A worker that sends an owed item. It stands for no caller, so it has lost nothing."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from onceward.decisions.callers import kinds
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.callers.program import Recovery
from onceward.decisions.verdicts import Refusal
from onceward.model.queue.state import Item
from onceward.model.record import Authorization, Event, Record


class Overtaken(Refusal):
    """The item has ended, or has got an action, since the worker looked at it."""


class Worker(Recovery):
    def __init__(self, item: Item) -> None:
        super().__init__(kinds.PROGRAM)
        self.item, self.action = item.id, item.action

    def entries_ahead(self, record: Record, ask: Ask) -> tuple[Event, ...]:
        """Every decision begins here, under the run's lock, so a stale item is never sent."""
        item = record.queue.items.get(self.item)
        if item is None or item.action != self.action:
            raise Overtaken("someone else has seen to it")
        return ()

    def sign(self, record: Record, ask: Ask, body: dict[str, Any]) -> None:
        body["item"] = self.item

    def was_given(self, sight: Sight, action: Authorization) -> bool:
        return True

    def is_beside(self, sight: Sight, action: Authorization) -> bool:
        return action.id != self.action

    def is_again(self, sight: Sight, action: Authorization) -> bool:
        return False

    def recent(self, sight: Sight) -> Collection[str]:
        return ()
