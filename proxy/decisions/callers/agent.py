"""A coding agent, which carries out its own calls and asks only whether it may.

It cannot be handed a result, and nobody stands by to resolve its doubts. So it has a table of its
own for `repeat="auto"`, in which every repeat is a refusal and every refusal can be lifted.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from onceward.decisions.callers import kinds
from onceward.decisions.callers.caller import Ask, Caller, Sight
from onceward.decisions.endings import INTERRUPTED
from onceward.decisions.verdicts import REWORDING, Refusal
from onceward.model.record import FAILED, IN_DOUBT, SENT, UNSENT, Authorization, Record

Repeat = Literal["doubled", "lost", "unproven"]


@dataclass(frozen=True, kw_only=True)
class Awareness:
    """What a coding agent knows of its run's actions, as it makes one call. `Handoff` takes it.

    An action that is neither `earlier` nor `lost` is of the current user turn.

    Attributes:
        earlier: The ids of the actions of its conversation's earlier user turns.
        lost: Those that a rewind dropped, or that another fork made.
        confirmed: Those that a refusal has shown it, with a message from the user since.
        checked: Those that a refusal has shown it, with another command run since.
        alike: Those that count as equal to the call, although their arguments differ.
        knows_request: False if the call's arguments may not say all that it would send. It then
            equals only an action in doubt.
        knows_key: False if they may not say what it acts on. It then shares no action's key.
    """

    earlier: Collection[str] = ()
    lost: Collection[str] = ()
    confirmed: Collection[str] = ()
    checked: Collection[str] = ()
    alike: Collection[str] = ()
    knows_request: bool = True
    knows_key: bool = True


class Agent(Caller):
    kind = kinds.AGENT
    can_name_requests = False

    def __init__(self, knows: Awareness | None, note: Mapping[str, Any]) -> None:
        """With no `knows`, no call is taken for a repeat. `note` goes into each entry."""
        self._knows, self._note = knows or Awareness(), dict(note)
        self._refuses = knows is not None
        self.table = self._table
        self.repeat: Repeat | None = None
        """The row that refused the call when it was last decided."""

    def _table(self, sight: Sight) -> Authorization | None:
        record, ask, knows, self.repeat = sight.record, sight.ask, self._knows, None
        subjects, unfinished = ask.things(), record.unfinished(ask.tool.name)
        related = {a.id: a for each in subjects for a in record.finished_since(each, 0)}
        related |= {a.id: a for a in unfinished if set(subjects) & set(record.subjects(a))}
        keyed = set(related)
        related |= {name: record.actions[name] for name in knows.alike if name in record.actions}
        rows: dict[Repeat, list[Authorization]] = {"doubled": [], "lost": [], "unproven": []}
        for action in related.values() if self._refuses else ():
            if action.status in (UNSENT, FAILED) or action.id in record.released:
                continue
            is_doubt = sight.facts.status(action) == IN_DOUBT
            is_equal = ask.is_equal(action) or action.id in knows.alike
            is_equal &= knows.knows_request or is_doubt
            has_key = knows.knows_key and action.id in keyed
            was_killed = action.status == SENT or action.cause == INTERRUPTED.cause
            if action.id in knows.lost:
                if (is_equal or has_key) and not self.is_excused(sight, action):
                    rows["lost"].append(action)
            elif is_doubt:
                is_lifted = action.id in knows.checked or self.is_excused(sight, action)
                if (is_equal or (was_killed and has_key)) and not is_lifted:
                    rows["unproven"].append(action)
            elif is_equal and action.id not in knows.earlier:
                rows["doubled"].append(action)
        # The user's answer about a lost action lifts a doubt too, if that was shown with it.
        rows["lost"] += rows["unproven"] if rows["lost"] else []
        for repeat, actions in rows.items():
            if actions:
                self.repeat = repeat
                in_order = sorted(actions, key=lambda each: each.order)
                raise Refusal(REWORDING, kind="diverged", actions=in_order, until_lifted=True)
        return next((a for a in unfinished if a.status == UNSENT and ask.is_equal(a)), None)

    def sign(self, record: Record, ask: Ask, body: dict[str, Any]) -> None:
        body["handoff"] = self._note

    def claims(self, ask: Ask) -> None:
        """Each call has a process of its own, so only the record knows of the others."""

    def was_given(self, sight: Sight, action: Authorization) -> bool:
        return action.id not in self._knows.lost

    def own(self, sight: Sight) -> Collection[str]:
        return [name for name in sight.record.unsettled if name not in self._knows.lost]

    def recent(self, sight: Sight) -> Collection[str]:
        return sight.record.actions.keys() - {*self._knows.earlier, *self._knows.lost}

    def is_excused(self, sight: Sight, action: Authorization) -> bool:
        return action.id in self._knows.confirmed or action.id in sight.record.waived

    def is_news(self, sight: Sight, other: Authorization, action: Authorization) -> bool:
        return other.sent_at > action.outcome_at

    def has_asked(self, sight: Sight, action: Authorization) -> bool:
        return self.was_given(sight, action)
