"""What plans and undoings mean for an ordinary call: what it claims, and what it must wait for."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.sharing import expiry, requests
from onceward.decisions.verdicts import FinishFirst, Refusal
from onceward.model.plans.state import request_in, set_of
from onceward.model.queue.state import HELD
from onceward.model.record import SUCCEEDED, UNSENT, Authorization, Event
from onceward.model.sharing.state import UNDONE

_OWED = (
    "A plan was kept with that call, so it will be sent. To send this one instead, someone must "
    "first cancel it, with the id that `onceward owed` lists"
)


def subject_of(ask: Ask) -> str:
    """What the call acts on. Equal calls to a `repeat` tool with no key act on different things."""
    return ask.subjects()[0] if ask.tool.parameters.keyed or not ask.tool.repeat else ""


def fields(sight: Sight, name: str) -> dict[str, Any]:
    """What an entry says of the plan and the claimant whose call stands for this action."""
    record, ask = sight.record, sight.ask
    plans, action = record.plans, record.actions.get(name)
    if ask.plan and not plans.is_open(ask.plan):
        return {}
    found: dict[str, Any] = {"plan": ask.plan} if ask.plan else {}
    claimant = sight.claimant if ask.tool.undo else ""
    if claimant and (action is None or action.status == UNSENT or _may_claim(sight, action)):
        found |= {"claim": claimant, "subject": subject_of(ask)}
    return found


def _may_claim(sight: Sight, action: Authorization) -> bool:
    record, plans = sight.record, sight.record.plans
    if action.id not in plans.claims or sight.had_claim(action):
        return False
    if plans.claims[action.id]:
        return True
    if action.id in plans.undone or plans.item_that_undoes(action.id):
        return False
    for claim in expiry.claims_about(record, sight.facts, action).values():
        if claim.owed:
            raise FinishFirst(claim.owed.action, claim.owed.run)
        if claim.status == UNDONE:
            return False
    return True


def is_unrecorded(sight: Sight, action: Authorization) -> bool:
    """Whether a call that sends nothing needs an entry all the same, for those fields."""
    plans, found = sight.record.plans, fields(sight, action.id)
    if "plan" in found and action.id not in plans.own.get(found["plan"], ()):
        return True
    if "plan" in found and action.is_final and sight.answered_at(action) is None:
        return True
    is_claimed = found.get("claim") in plans.claims.get(action.id, ())
    return "claim" in found and (not is_claimed or action.id in plans.left_by)


def wait_for_undoing(sight: Sight) -> None:
    """A call waits for the owed undoings of actions with its key, and then runs anew."""
    record = sight.record
    if sight.caller.item or not (subject := subject_of(sight.ask)):
        return
    owed = record.plans.owed.get(subject, {})
    if owed and not any(sight.had_claim(record.actions[name]) for name in owed):
        raise FinishFirst(next(iter(owed.values())))


def check_owed(sight: Sight, known: Authorization | None) -> Event | None:
    """A call may send a kept plan's action itself, but neither correct it nor overtake it.

    Gives the entry that ends the action, if its approval is over.
    """
    record, ask, queue = sight.record, sight.ask, sight.record.queue
    item = queue.items.get(queue.item_of.get(known.id, "")) if known else None
    if known is None or known.status != UNSENT:
        for other in record.unfinished(ask.tool.name) if ask.tool.repeat and not known else ():
            found = queue.items.get(queue.item_of.get(other.id, ""))
            if found and found.kind == HELD and subject_of(ask) in record.subjects(other):
                raise FinishFirst(found.id)
    elif item and item.kind == HELD:
        if not ask.is_equal(known):
            reason = "this key is taken by a call with different arguments"
            raise Refusal(reason, kind="conflict", actions=[known], advice=_OWED)
        asked = record.shares.asked.get(item.id)
        if asked and (closing := requests.closing(record, sight.facts, asked)):
            return closing
        for name in item.needs if sight.caller.collects or sight.caller.item == item.id else [""]:
            if not name or name in queue.items:
                raise FinishFirst(name or item.id)
    else:
        earlier = record.actions.get(record.plans.follows.get(known.id, ""))
        if earlier and earlier.status != SUCCEEDED:
            raise Refusal(f"it must follow {earlier.label}, which has not succeeded")
    return None


def check_clean_up(sight: Sight) -> None:
    """For a call that is about to be sent, by a program that may rely on an undone result."""
    record, ask = sight.record, sight.ask
    for name, ending in ask.memory.past.let_go.copy().items():
        is_over = name in record.waived or name in record.released
        if ending not in ask.place.opening.ended and not is_over:
            raise Refusal(
                "it follows a result that run.undo has undone since this work was first tried",
                kind="diverged",
                actions=[record.actions[name]],
                advice="To start afresh, name a new request with turn=, or release that action and "
                "try again. If this call is right without that result, acknowledge it",
            )


def of_open_plans(sight: Sight) -> Iterator[Authorization]:
    """For a `repeat` tool: the actions with the call's key, or request, since its plans began."""
    record, ask = sight.record, sight.ask
    since, subjects = record.plans.sets[set_of(ask.plan)].at, ask.subjects()
    found = [a for each in subjects for a in record.finished_since(each, since)]
    running = (record.actions[name] for name in record.unsettled)
    found += (a for a in running if any(each in subjects for each in record.subjects(a)))
    live = {a.id: a for a in found if a.id not in record.released and not sight.is_let_go(a)}
    return iter(sorted(live.values(), key=lambda each: each.order))


def equal_in_sibling(sight: Sight) -> Authorization | None:
    """For a `repeat` tool: another plan's equal action, which this plan has not been given."""
    record, ask, taken = sight.record, sight.ask, sight.own()
    found = None
    for action in of_open_plans(sight):
        if not ask.is_equal(action):
            found = None  # It has set the key otherwise.
        elif not found and record.plans.made.get(action.id) == set_of(ask.plan):
            under = record.conversations.made_under.get(action.id, ())
            is_ours = any(each.startswith(request_in(ask.plan, "")) for each in under)
            found = None if is_ours or action.id in taken or action.id in record.outer else action
    return found
