"""What a worker has sent belongs to no caller, until the first equal call collects it."""

from __future__ import annotations

from onceward.decisions.callers.caller import Sight
from onceward.model.record import SUCCEEDED, Authorization


def uncollected(sight: Sight) -> Authorization | None:
    """For a call to a tool with `repeat`. Any other finds the action by its key."""
    record, ask = sight.record, sight.ask
    if not sight.caller.collects:
        return None
    taken = sight.own() if ask.tool.repeat is True else ()
    for name, is_uncollected in record.queue.sent.items():
        action = record.actions[name]
        is_free = is_uncollected and name not in taken and name not in record.released
        if is_free and ask.is_equal(action) and not _is_outdated(sight, action):
            return action
    return None


def _is_outdated(sight: Sight, action: Authorization) -> bool:
    """Whether a caller has set the same thing otherwise since, so that the call must run anew."""
    record, ask = sight.record, sight.ask
    if ask.tool.repeat is True or not ask.tool.parameters.keyed or not action.is_final:
        return False
    if sight.has_owner and sight.answered_at(action) is not None:
        return False  # The request that asked for it is coming again, and gets its own answer.
    later = (
        each for name in ask.things() for each in record.finished_since(name, action.outcome_at)
    )
    return any(each.status == SUCCEEDED and each.id not in record.queue.sent for each in later)
