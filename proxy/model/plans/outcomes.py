"""What follows for plans and claims when an action finishes, or an item leaves the queue."""

from __future__ import annotations

from onceward.model import removals
from onceward.model.queue import items
from onceward.model.queue.state import HELD, UNDOING, Item
from onceward.model.record import FAILED, SUCCEEDED, UNSENT, Record
from onceward.model.sharing import reliance, stakes
from onceward.model.trail import revert


def follow(record: Record, name: str) -> None:
    """After an entry about an action."""
    plans, action = record.plans, record.actions.get(name)
    status = action.status if action else UNSENT
    if status == SUCCEEDED:
        record.writer.drop(plans.follows, name)
        if name in plans.undoes:
            record.writer.put(plans.undone, plans.undoes[name], name)
    elif status in (FAILED, UNSENT) and (item := plans.item_that_undoes(name)):
        items.finish(record, item, record.queue.items[item].tool, items.WITHDRAWN)
    if action is None:
        for table in plans.claims, plans.dropped, plans.subjects, plans.made, plans.follows:
            record.writer.drop(table, name)  # type: ignore[misc]


def items_ended(record: Record, ended: tuple[Item, ...], time_us: int) -> None:
    """A held call that will not be sent gives up what it holds, and leaves the log if it can."""
    plans, writer = record.plans, record.writer
    can_withdraw = True
    for item in reversed(ended):
        action = record.actions.get(item.action)
        if item.kind == UNDOING:
            subject = plans.subjects.get(item.undoes, "")
            writer.drop(plans.owed.get(subject, {}), item.undoes)
            if not plans.owed.get(subject, True):
                writer.drop(plans.owed, subject)
            if item.undoes not in plans.undone:
                reliance.note_undoing(record, item.undoes, item.id, is_owed=False)
        elif item.kind == HELD and action:
            writer.drop(plans.reserved, action.id)
            if action.status == UNSENT:
                stakes.follow(record, "settle", {"action": action.id}, time_us)
                writer.drop(record.queue.sent, action.id)
                can_withdraw = can_withdraw and _withdraw(record, action.id, time_us)


def _withdraw(record: Record, name: str, time_us: int) -> bool:
    """False if the policy or the workflow has gone on from it. It then stays, unsent."""
    trail = record.writer.trail
    assert trail is not None
    before = len(trail)
    try:
        removals.withdraw(record, {"action": name}, time_us)
    except ValueError:
        revert(trail[before:])
        del trail[before:]
        return False
    record.writer.drop(record.shares.stakes, name)
    follow(record, name)
    return True
