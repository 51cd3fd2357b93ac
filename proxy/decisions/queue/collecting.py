"""What a worker has sent belongs to no caller, until the first equal call collects it."""

from __future__ import annotations

from onceward.decisions.callers.caller import Sight
from onceward.decisions.queue import due
from onceward.model.record import SUCCEEDED, Authorization
from onceward.model.sharing import approvals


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
            if ask.tool.repeat is True and name in record.plans.made and not _needs_us(sight, name):
                continue  # Nobody was told to repeat a held call, so this one is a further call.
            return action
    return None


def _needs_us(sight: Sight, action: str) -> bool:
    queue = sight.record.queue
    item = queue.items.get(queue.item_of.get(action, ""))
    return item is not None and bool(due.why_no_worker_can(item, sight.ask.tool))


def _is_outdated(sight: Sight, action: Authorization) -> bool:
    """Whether the same thing may have been set otherwise since, so that the call is a new one."""
    record, ask = sight.record, sight.ask
    if sight.is_let_go(action):
        return True
    if ask.tool.repeat is True or not action.is_final:
        return False
    if sight.has_owner and sight.answered_at(action) is not None:
        return False  # The request that asked for it is coming again, and gets its own answer.
    later = (
        each for name in ask.things() for each in record.finished_since(name, action.outcome_at)
    )
    return any(each.status == SUCCEEDED and _outdates(sight, each, action) for each in later)


def _outdates(sight: Sight, later: Authorization, action: Authorization) -> bool:
    """Calls that waited side by side are each still due their result, as two messages are.

    With no key, only what one named request did outdates anything, and only for another.
    """
    record, ask = sight.record, sight.ask
    asked = approvals.spent_on(record, later) if later.id in record.queue.sent else None
    if asked and (asked.request_at < action.outcome_at or ask.is_equal(later)):
        return False
    return bool(ask.tool.parameters.keyed) or (sight.has_owner and sight.answered_at(later) is None)
