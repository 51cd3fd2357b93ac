"""Which of a key's actions a call stands for, when the key may have been freed and used again.

| a key is freed by | for |
|---|---|
| `release` | everyone |
| an undoing | a caller that has seen the undoing, or made it |
| its own `undo` | everyone but a caller that is running again up to the ending that queued it |
| `within`, or for a shared key another run's undoing | everyone who is going forward |

A request that comes again gets the answers that it had, so only a release frees its keys.
"""

from __future__ import annotations

from onceward.decisions.callers.caller import Sight
from onceward.decisions.sharing import expiry
from onceward.decisions.undoing import undoings
from onceward.model import identities
from onceward.model.identities import Identities
from onceward.model.record import Authorization, Record


def latest(record: Record, names: Identities) -> tuple[int, Authorization | None]:
    """How many actions have had the key, and the last of them."""
    number = max(record.generations.get(each, 1) for each in names)
    while number:
        if action := record.find(identities.generation(names, number)):
            return number, action
        number -= 1  # It was withdrawn.
    return 0, None


def generation(sight: Sight, names: Identities) -> int:
    """The number of the first action that still holds the key for this caller, or a new number.

    The search goes back from the latest, so a caller that is going forward looks at only one.
    """
    record = sight.record
    count, _ = latest(record, names)
    began = sight.owner_began()
    chosen, later = count + 1, None
    for number in range(count, 0, -1):
        action = record.find(identities.generation(names, number))
        if action is None or action.id in record.released:
            continue
        if record.plans.is_unclaimed(action.id) and _has_been_undone(sight, action):
            if sight.had_claim(action):
                chosen, later = number, action
            elif not _may_have_had_earlier(sight, action, began):
                break
            continue
        if not (sight.has_owner and sight.is_elsewhere(action)) or sight.is_repeating(action):
            if _is_free(sight, action, is_latest=number == count):
                break
            if later and (
                _has_left_behind(sight, action, later) or sight.comes_next(later, action)
            ):
                break
            chosen, later = number, action
            continue
        if number == count and not _is_free(sight, action, is_latest=True):
            chosen = number
        if action.is_final and action.outcome_at < began:
            break  # Those before it were over before the call's owner first asked for anything.
    return chosen


def _has_been_undone(sight: Sight, action: Authorization) -> bool:
    """For an action that nobody in this run claims. Another run may have been the last to."""
    if sight.is_undone(action):
        return True
    tool, is_shared = sight.ask.tool, action.id in sight.record.shares.stakes
    return is_shared and expiry.fate(sight.record, sight.facts, tool, action) == "undone"


def _may_have_had_earlier(sight: Sight, undone: Authorization, began: int) -> bool:
    """Whether a caller that is running again may be due an action from before this one."""
    ask = sight.ask
    if sight.has_owner:
        return began < undone.sent_at
    endings = sight.record.plans.dropped.get(undone.id, {}).values()
    has_passed = ask.memory.past.has_sent or not ask.place.opening.ended.isdisjoint(endings)
    return sight.is_program and sight.caller.collects and not has_passed


def _has_left_behind(sight: Sight, action: Authorization, later: Authorization) -> bool:
    """Whether a program is repeating work that began after the undoing, and acknowledged that."""
    ask, waived = sight.ask, sight.record.waived
    if not (waived and sight.is_program and ask.tool.undone_by and ask.is_equal(later)):
        return False
    found = undoings(sight, action)
    return any(each.id in waived and each.outcome_at <= ask.memory.met_at for each in found)


def _is_free(sight: Sight, action: Authorization, *, is_latest: bool) -> bool:
    tool = sight.ask.tool
    if not action.is_final:
        return False
    is_repeating = sight.is_repeating(action)
    is_lost = sight.has_owner and not sight.has_seen(action)
    if tool.undone_by and any(undoings(sight, action, known=not (is_repeating or is_lost))):
        return True
    if not (tool.undone_by or is_latest or is_repeating):
        return True
    ending = expiry.ending(sight.record, sight.facts, tool, action)
    if ending == "undone":  # An undoing in this run frees the key only by the rule above.
        return not (is_owed_old_answer(sight, action) or any(undoings(sight, action)))
    return ending == "released" or (ending == "expired" and not is_repeating)


def is_owed_old_answer(sight: Sight, action: Authorization) -> bool:
    """Whether what another run has done since the action makes no difference to this caller.

    A program that was given the action while it stood is going forward when it asks again.
    """
    undone = sight.ask.memory.past.undone
    if sight.has_no_messages and sight.has_seen(action) and action.id not in undone:
        return False
    return sight.is_catching_up(action)


def has_lost_key(record: Record, action: Authorization) -> bool:
    """Whether a later action has taken this one's key."""
    return record.find([identities.next_generation(action.id)]) is not None
