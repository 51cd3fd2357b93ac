"""The caller of `Run.observe(seen=)`, which keeps its own set of the actions that it has seen."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from onceward.decisions.callers import kinds
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.callers.program import Program
from onceward.decisions.identity import as_recorded
from onceward.errors import Denied, TooLarge
from onceward.model.identities import Identities, within
from onceward.model.record import FAILED, FINAL, SUCCEEDED, Authorization, Record


class Listed(Program):
    """Such a set shows no user turns, and may be shared by blocks in several openings."""

    def __init__(self, seen: set[str], ahead: Iterable[Mapping[str, Any]], context: Any) -> None:
        super().__init__(kinds.LISTED)
        self._seen, self._ahead, self._context = seen, list(ahead), context
        self._taken: dict[Ask, tuple[int, str]] = {}
        """Each call's number, and the name that holds its place in the set."""

    def was_given(self, sight: Sight, action: Authorization) -> bool:
        is_listed = action.id in self._seen and action.status in FINAL and not sight.outer
        return is_listed or super().was_given(sight, action)

    def recent(self, sight: Sight) -> Collection[str]:
        if sight.outer:
            return super().recent(sight)
        actions = list(filter(None, map(sight.record.actions.get, self._seen.copy())))
        last = max((each.outcome_at for each in actions if each.status == SUCCEEDED), default=0)
        since = (each for each in actions if each.status == FAILED or each.outcome_at == last)
        return [each.id for each in since if each.is_final and each.outcome_at >= last]

    def is_news(self, sight: Sight, other: Authorization, action: Authorization) -> bool:
        """The set does not say when an action was seen, so only this opening's calls tell."""
        is_known = action.id in sight.ask.memory.past.handed or not other.is_final
        return is_known and super().is_news(sight, other, action)

    def number(self, sight: Sight, own: Identities, wanted: Identities) -> int | None:
        """The first number that is not in the set, after one for each equal call `ahead`."""
        if sight.request:
            return None  # Some of the numbers are other requests'.
        ask, seen, inside = sight.ask, self._seen, within(sight.ask.outer)
        if ask not in self._taken:
            number, mark, to_pass = 0, "", self._equal_ahead(sight) + 1
            while to_pass:
                number += 1
                known = sight.record.find(f"{each}{inside}#{number}" for each in wanted)
                mark = f"{own[-1]}{inside}#{number}"
                to_pass -= mark not in seen and not (known and known.id in seen)
            seen.add(mark)
            self._taken[ask] = number, mark
        return self._taken[ask][0]

    def _equal_ahead(self, sight: Sight) -> int:
        ask, equal = sight.ask, 0
        args, kwargs = ask.arguments or ((), {})
        for changed in self._ahead:
            with contextlib.suppress(TypeError, Denied, TooLarge):  # That call is no action.
                other = ask.tool.parameters.request(args, {**kwargs, **changed}, self._context)
                other = as_recorded(sight.record, ask.tool, other, ask.outer)
                equal += other.identities[-1] == ask.request.identities[-1]
        return equal

    def answered(self, record: Record, ask: Ask, action: Authorization, sent: bool) -> None:
        if self._taken.pop(ask, None) is None:
            self._seen.update(record.with_inner(action.id, passed_on=True))
        super().answered(record, ask, action, sent)

    def abandoned(self, record: Record, ask: Ask, action: str) -> None:
        if taken := self._taken.pop(ask, None):
            self._seen.discard(taken[1])
        super().abandoned(record, ask, action)
