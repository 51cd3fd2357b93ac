"""Whether an owed undoing may be sent now, and what its success frees and gives back."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from onceward.decisions.facts import Facts
from onceward.decisions.sharing import expiry
from onceward.model import identities
from onceward.model.policy.guards import Cap
from onceward.model.queue.state import Item
from onceward.model.record import SUCCEEDED, Authorization, Event, Record
from onceward.model.sharing import reliance
from onceward.model.sharing.state import ON_EITHER, ON_UNDO, OPEN, Claim, Share

FOR_AN_EARLIER_ONE = (
    "it is made by an undoing, and its key was used before the action that is being undone, so "
    "that result undoes nothing now. Give its tool as undo= itself, which runs once for each action"
)


class Obstacle(NamedTuple):
    """What an item must wait for: an owed item, or else an action that is running or in doubt."""

    reason: str
    item: str = ""
    action: str = ""


def later_with_key(record: Record, action: Authorization) -> Iterator[Authorization]:
    """The actions with its key that came after it, and that stand or may yet."""
    plans, found = record.plans, list[Authorization]()
    if action.id not in record.numbered:
        name = action.id
        while later := record.find([name := identities.next_generation(name)]):
            found.append(later)
    elif subject := plans.subjects[action.id]:
        running = (record.actions[name] for name in record.unsettled)
        found += (each for each in running if subject in record.subjects(each))
        found += record.finished_since(subject, action.sent_at)
    for each in found:
        is_live = each.status == SUCCEEDED or each.id in record.unsettled
        is_undone = each.id in plans.undone or each.id in plans.reversed
        if is_live and each.sent_at > action.sent_at and not is_undone:
            yield each


def obstacle(record: Record, item: Item) -> Obstacle | None:
    """For any item. Unlike `after`, these hold however long it takes."""
    for name in item.needs:
        if name in record.queue.items:
            return Obstacle(f"it follows the item {name}", item=name)
    if not item.undoes or item.action in record.unsettled:
        return None
    action = record.actions[item.undoes]
    waited = list(record.with_outer(action.id))
    for later in later_with_key(record, action):
        if name := record.plans.item_that_undoes(later.id):
            return Obstacle(f"it follows the item {name}", item=name)
        waited.append(later.id)
    for name in record.unsettled:
        stake = record.shares.stakes.get(name)
        if stake and any(each["action"] == action.id for each in stake.reverses.values()):
            waited.append(name)
    for name in waited:
        if name in record.unsettled:
            label = record.actions[name].label
            return Obstacle(f"it waits for {label}, which is running or in doubt", action=name)
    return None


def is_moot(record: Record, facts: Facts, action: Authorization) -> bool:
    """Whether the action must not be undone: it has been, or that would undo a later one too."""
    plans = record.plans
    if action.id in record.released or action.id in plans.reversed or action.id in plans.undone:
        return True
    if action.request_at < record.erased:
        return True
    stake = record.shares.stakes.get(action.id)
    claims = expiry.claims_about(record, facts, action)
    if stake and len(claims) < len(stake.keys):
        return True
    if any(each.status not in (SUCCEEDED, OPEN) for each in claims.values()):
        return True
    later = (each for each in later_with_key(record, action) if each.status == SUCCEEDED)
    return any(not plans.item_that_undoes(each.id) for each in later)


def terms(record: Record, facts: Facts, name: str) -> dict[str, Any]:
    """The stake of the undoing of this action."""
    action, stake = record.actions[name], record.shares.stakes.get(name)
    claims = expiry.claims_about(record, facts, action)
    frees = {journal: [*each.holder, each.idempotency_key] for journal, each in claims.items()}
    sums = dict(stake.sums) if stake else {}
    found = reversal(record, name, sums, next(iter(claims.values()), None), ON_UNDO)
    return {"frees": frees, "reverses": found}


def reversal(
    record: Record, action: str, sums: dict[str, Share], claim: Claim | None, least: int
) -> dict[str, Any]:
    """An entry of `Stake.reverses`. `sums` are those that the run's own action holds."""
    holder = reliance.tag(*claim.holder[1:]) if claim else reliance.tag(record.nonce, action)
    if claim and claim.status == SUCCEEDED and not claim.undoers:
        sums = sums | (claim.sums or {})
    back = {name: list(share) for name, share in sums.items() if share.returns >= least}
    return {holder: {"action": action, "sums": back}}


def credit(record: Record, facts: Facts, cap: Cap) -> Event | None:
    """The entry that gives a run's own budget back the amounts which other runs have undone.

    Those runs cannot write to this one, so it looks when its budget would refuse a call.
    """
    plans, stakes, taken = record.plans, record.shares.stakes, list[str]()
    for name, stake in stakes.items() if cap.argument and not cap.shared else ():
        is_known = name in plans.undone or name in plans.reversed
        shares = (share for each, share in stake.sums.items() if each.startswith(cap.id))
        least = ON_UNDO if plans.is_unclaimed(name) else ON_EITHER
        if stake.status == SUCCEEDED and not is_known and any(e.returns >= least for e in shares):
            taken.append(name)
    undone = undone_by_other_runs(record, facts, taken)
    return Event("credit", {"actions": undone}) if undone else None


def undone_by_other_runs(record: Record, facts: Facts, actions: list[str]) -> list[str]:
    stakes = {name: stake for name in actions if (stake := record.shares.stakes.get(name))}
    facts.read_shared([journal for stake in stakes.values() for journal in stake.keys])
    return [
        name
        for name, stake in stakes.items()
        for journal in stake.keys[:1]
        if (claim := expiry.claim_on(facts, journal, True))
        if stake.idempotency_key in claim.undone.split()
    ]


def proves(record: Record, fact: str) -> bool:
    """Whether a `same=` condition is met by a success that is neither undone nor owed that."""
    plans, stakes = record.plans, record.shares.stakes
    if fact not in record.shares.proven:
        return False
    gone = {*plans.undone, *(name for each in plans.owed.values() for name in each)}
    if not any(name in stakes and fact in stakes[name].proves for name in gone):
        return True
    standing = (stake for name, stake in stakes.items() if name not in gone)
    return any(each.status == SUCCEEDED and fact in each.proves for each in standing)


def undone_around(record: Record, outer: str) -> Authorization | None:
    """For a call inside an undoing, at any depth: the action that is being undone."""
    found = (record.plans.undoes.get(name, "") for name in record.with_outer(outer))
    return next(filter(None, map(record.actions.get, found)), None)
