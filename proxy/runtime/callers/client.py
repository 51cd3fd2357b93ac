"""A call from a client with no conversation, and the report of whether its reply reached it."""

from __future__ import annotations

from collections.abc import Iterable

from onceward.decisions.callers.client import Client
from onceward.decisions.facts import Facts
from onceward.model.record import UNSENT, Event, Record
from onceward.model.views import Action
from onceward.runtime.context import Block
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.waiter import Waiter


class ClientCall(Block):
    caller: Client

    def __init__(self, handle: Handle, window_us: int) -> None:
        super().__init__(Client(window_us), handle.run_id)
        self.handle = handle
        self._unfinished: list[str] = []

    def abandoned(self, action: str) -> None:
        self._unfinished.append(action)

    async def report(self, waiter: Waiter, delivered: bool, quoted: Iterable[Action]) -> None:
        """`quoted` are the actions whose receipts the reply gave, if it was a refusal."""
        answered = [*self.caller.given, *self.caller.calls.under_way.copy().values()]
        receipts = {each.id: each.status for each in quoted}

        def decide(record: Record, facts: Facts) -> tuple[Event | None, None]:
            self.handle.locate(record)
            waiting, actions = record.conversations.undelivered, record.actions
            if delivered:
                # A reply says nothing of an outcome that came after it was written.
                told = [*self._unfinished, *receipts]
                still = [
                    n
                    for n in told
                    if n in actions
                    and (not actions[n].is_final or receipts.get(n) == actions[n].status)
                ]
                names = [name for name in answered + still if name in waiting]
            else:
                mine = [actions[name] for name in answered + self._unfinished if name in actions]
                names = [a.id for a in mine if a.status != UNSENT and not waiting.get(a.id)]
            body = {"actions": list(dict.fromkeys(names)), "delivered": delivered}
            return Event("delivery", body) if names else None, None

        await self.handle.ledger.transact(waiter, decide)
