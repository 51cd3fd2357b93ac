"""A client of the gateway. It has seen an action once the reply has gone out."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from onceward.decisions.callers import kinds
from onceward.decisions.callers.caller import Ask, Caller, Sight
from onceward.decisions.callers.memory import Claims
from onceward.model.record import FAILED, FINAL, SENT, Authorization, Record


class Client(Caller):
    kind = kinds.CLIENT
    can_name_requests = False

    def __init__(self, window_us: int) -> None:
        """An equal call is taken for a double for this long after a success."""
        self._window_us = window_us
        self.calls = Claims()
        self.given: list[str] = []

    def claims(self, ask: Ask) -> Claims:
        return self.calls

    def sign(self, record: Record, ask: Ask, body: dict[str, Any]) -> None:
        super().sign(record, ask, body)
        body["client"] = True

    def answered(self, record: Record, ask: Ask, action: Authorization, sent: bool) -> None:
        self.given.append(action.id)

    def _is_on_its_way(self, sight: Sight, action: Authorization) -> bool:
        if sight.record.conversations.undelivered.get(action.id, True):
            return False
        if action.status not in FINAL:
            return sight.facts.status(action) == SENT
        return sight.facts.sent_here(action) or sight.facts.sender(action.attempt) == "alive"

    def was_given(self, sight: Sight, action: Authorization) -> bool:
        if action.status in FINAL and self._is_on_its_way(sight, action):
            return True
        return action.id not in sight.record.conversations.undelivered

    def unseen(self, sight: Sight, subject: str, since: int) -> Iterator[Authorization]:
        record = sight.record
        waiting = (record.actions[name] for name in record.conversations.undelivered)
        found = (each for each in waiting if each.is_final and subject in record.subjects(each))
        return (each for each in found if not self.was_given(sight, each))

    def own(self, sight: Sight) -> Collection[str]:
        running = map(sight.record.actions.__getitem__, sight.record.unsettled)
        return [each.id for each in running if self._is_on_its_way(sight, each)]

    def recent(self, sight: Sight) -> Collection[str]:
        name, since_us = sight.record.conversations.last_success or ("", 0)
        return [name] if name and sight.facts.now_us() - since_us < self._window_us else []

    def is_excused(self, sight: Sight, action: Authorization) -> bool:
        return action.status == FAILED or action.id in sight.record.waived

    def is_news(self, sight: Sight, other: Authorization, action: Authorization) -> bool:
        return other.sent_at > action.outcome_at or not other.is_final

    def has_asked(self, sight: Sight, action: Authorization) -> bool:
        """The clients of a run cannot be told apart."""
        return True
