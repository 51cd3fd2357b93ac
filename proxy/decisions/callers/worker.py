"""The callers of queued calls. They stand for nobody, so they have lost nothing."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from onceward.decisions.callers import kinds
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.callers.program import Recovery
from onceward.decisions.plans import undoings
from onceward.decisions.verdicts import Refusal
from onceward.model.plans.state import REQUEST
from onceward.model.queue import items
from onceward.model.queue.state import APPROVED_CALL, Item
from onceward.model.record import Authorization, Event, Record


class Overtaken(Refusal):
    """The item has ended, has got an action or must wait, since the worker looked at it."""


class _Impartial(Recovery):
    action = ""

    def __init__(self) -> None:
        super().__init__(kinds.PROGRAM)

    def was_given(self, sight: Sight, action: Authorization) -> bool:
        return True

    def is_beside(self, sight: Sight, action: Authorization) -> bool:
        return action.id != self.action

    def is_again(self, sight: Sight, action: Authorization) -> bool:
        return False

    def recent(self, sight: Sight) -> Collection[str]:
        return ()


class Worker(_Impartial):
    """Sends an owed item."""

    def __init__(self, item: Item, *, is_approved: bool) -> None:
        super().__init__()
        self._owed, self.item, self.action = item, item.id, item.action
        self.approval = item.id if is_approved else ""

    def entries_ahead(self, record: Record, ask: Ask) -> tuple[Event, ...]:
        """Every decision begins here, under the run's lock, so a stale item is never sent."""
        item = record.queue.items.get(self.item)
        if item is None or item.action != self.action or undoings.obstacle(record, item):
            raise Overtaken("someone else has seen to it")
        if items.has_lost_choice(record, item):
            raise Overtaken("another arm of its choice was taken")
        return ()

    def claimant(self, sight: Sight) -> str:
        asked = sight.record.shares.asked.get(self.item)
        return REQUEST + asked.under if asked and self._owed.kind == APPROVED_CALL else ""

    def sign(self, record: Record, ask: Ask, body: dict[str, Any]) -> None:
        body["item"] = self.item
        if self._owed.undoes and not self.action:
            body["undoes"] = self._owed.undoes


class Keeper(_Impartial):
    """Authorizes a held call of the plan that a request is keeping."""

    def __init__(self, plan: str, held: str, request: str) -> None:
        super().__init__()
        self.plan, self.item, self._request = plan, held, request

    def claimant(self, sight: Sight) -> str:
        return REQUEST + self._request

    def sign(self, record: Record, ask: Ask, body: dict[str, Any]) -> None:
        body["plan"], body["held"] = self.plan, self.item

    def records_replay(self, sight: Sight, action: Authorization) -> bool:
        return True
