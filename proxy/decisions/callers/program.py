"""The callers that are known by what an opening of the run, or a tool's body, has been given."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from onceward.decisions.callers import kinds
from onceward.decisions.callers.caller import Ask, Caller, Sight
from onceward.decisions.callers.kinds import Kind
from onceward.decisions.callers.memory import Claims
from onceward.model.record import SUCCEEDED, Authorization, Record


class Program(Caller):
    """Its state is the `Memory` of the place that a call is made from, so one object serves all."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind

    def claims(self, ask: Ask) -> Claims | None:
        """Most calls of a plain program are answered alike whatever it has seen."""
        is_followed = ask.tool.needs_sight or self.kind.guards_keyless or ask.outer
        return ask.memory.claims if is_followed else None

    def was_given(self, sight: Sight, action: Authorization) -> bool:
        return sight.ask.memory.has_seen(action)

    def was_told(self, sight: Sight, action: Authorization) -> bool:
        return action.id in sight.ask.memory.told

    def unseen(self, sight: Sight, subject: str, since: int) -> Iterator[Authorization]:
        memory, is_all_given = sight.ask.memory, not since
        since = max(since, memory.given_until(sight.ask.tool.name, subject))
        for action in sight.record.finished_since(subject, since):
            if is_all_given := is_all_given and memory.has_seen(action):
                memory.passed[subject] = action.outcome_at
            elif not sight.has_seen(action):
                yield action

    def own(self, sight: Sight) -> Collection[str]:
        return sight.ask.memory.claims.of_others(sight.ask)

    def retried(self, sight: Sight) -> Sequence[str]:
        claimed = sight.ask.memory.claims.under_way.get(sight.ask)
        return [claimed] if claimed else []

    def recent(self, sight: Sight) -> Collection[str]:
        return sight.ask.memory.recent()

    def is_excused(self, sight: Sight, action: Authorization) -> bool:
        if action.id in sight.record.doubted and action.id in sight.ask.memory.asked:
            return True
        return action.id in sight.record.waived and sight.is_on_branch(action)

    def is_news(self, sight: Sight, other: Authorization, action: Authorization) -> bool:
        """A program that is run again meets old actions as news, in the order of its calls."""
        memory = sight.ask.memory
        handed = memory.past.handed
        order, position = handed.get(action.id, (0, action.outcome_at))
        if (other.outcome_at if other.is_final else other.sent_at) > position:
            return True
        if other.is_final and other.outcome_at <= memory.last_success:
            return False
        calls = sight.record.with_outer(other.id)
        return any(name in handed and handed[name][0] > order for name in calls)

    def has_asked(self, sight: Sight, action: Authorization) -> bool:
        """An arm of a fork may overlap with the other arm, so that one counts as someone else."""
        memory = sight.ask.memory
        calls = memory.asked if sight.ask.place.arm else memory.past.handed
        return any(name in calls for name in sight.record.with_outer(action.id))

    def is_again(self, sight: Sight, action: Authorization) -> bool:
        past = sight.ask.memory.past
        if sight.has_owner:
            asked_at = sight.answered_at(action)
            return asked_at is not None and asked_at <= past.began
        is_past_it = past.has_sent and sight.has_seen(action)
        return action.sent_at <= past.began and not is_past_it

    def is_doubling_again(self, sight: Sight, action: Authorization) -> bool:
        return sight.ask.memory.is_doubling_again(action)

    def answered(self, record: Record, ask: Ask, action: Authorization, sent: bool) -> None:
        memory, tool = ask.memory, ask.tool
        memory.past.has_sent |= sent
        if self.claims(ask) or action.id in record.inner:
            may_double = tool.repeat == "auto" or bool(tool.undone_by)
            memory.give(record, action, may_double=may_double, sent=sent)
        elif action.status == SUCCEEDED and memory.awaits_success:
            memory.succeeded(record, action)

    def abandoned(self, record: Record, ask: Ask, action: str) -> None:
        if action:
            ask.memory.missed(record, action)


PROGRAM = Program(kinds.PROGRAM)
NAMED = Program(kinds.NAMED)


class Recovery(Program):
    """Settles a doubt for whoever is due its outcome, and so claims it for nobody."""

    collects = False

    def claims(self, ask: Ask) -> None:
        return None

    def request(self, ask: Ask) -> str:
        return ""

    def claimant(self, sight: Sight) -> str:
        return ""

    def sign(self, record: Record, ask: Ask, body: dict[str, Any]) -> None:
        pass

    def answered(self, record: Record, ask: Ask, action: Authorization, sent: bool) -> None:
        pass

    def abandoned(self, record: Record, ask: Ask, action: str) -> None:
        pass


RECOVERY = Recovery(kinds.PROGRAM)
WORKERS_RECOVERY = Recovery(kinds.PROGRAM)
"""Nobody has asked for this one, so it sends nothing once the action's approval has lapsed."""
RECOVERIES = RECOVERY, WORKERS_RECOVERY
