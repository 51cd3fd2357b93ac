"""How entries change the claims on an action, and queue its undoing. `state.py` has the terms."""

from __future__ import annotations

from collections.abc import Iterable

from onceward.model.plans.state import TOOL, UNDO_SUFFIX, Ending, set_of
from onceward.model.queue import items
from onceward.model.queue.state import UNDOING, Item
from onceward.model.record import Record
from onceward.model.sharing import reliance
from onceward.model.sharing.state import Body
from onceward.model.workflow import progress


def add(record: Record, action: str, claimant: str) -> None:
    plans = record.plans
    if plans.item_that_undoes(action) or action in plans.undone:
        raise ValueError(f"{action} is being undone, or has been, so nobody can claim it")
    if claimant not in plans.claims.get(action, ()):
        if not plans.claims.get(action):
            reliance.begin(record, action)
        progress.add(record, plans.claims, action, claimant, record.position)


def drop(record: Record, action: str, claimants: Iterable[str], ending: str) -> None:
    for claimant in claimants:
        if claimant not in record.plans.claims[action]:
            raise ValueError(f"{claimant} has no claim on {action}")
        record.writer.drop(record.plans.claims[action], claimant)
        if not claimant.startswith(TOOL):
            progress.add(record, record.plans.dropped, action, claimant, ending)


def drop_listed(record: Record, body: Body, ending: str) -> None:
    """`alone` has, by action, the journals of its shared key if no other run relied on it."""
    alone = body.get("alone", {})
    for action, claimants in body["drops"].items():
        drop(record, action, claimants, ending)
        if not record.plans.claims[action]:
            reliance.end(record, action, alone.get(action, ()))


def undo(record: Record, body: Body, time_us: int) -> None:
    """`run.undo`. `left` has the actions that stand because another arm of a fork has them."""
    plans, name = record.plans, f"undo@{record.position}"
    ending = Ending(record.position, body["request"], body["actions"], None, body["since"])
    record.writer.put(plans.endings, name, ending._replace(is_rerun_known_by=body["rerun"]))
    for action in body.get("left", ()):
        for branch in body["branches"]:
            record.writer.append(plans.left_by, action, branch)
    drop_listed(record, body, name)


def owe_undoing(record: Record, body: Body, time_us: int) -> None:
    """The undoing of the action `of` joins the queue. It becomes an action when it is sent."""
    plans, action, name = record.plans, record.actions[body["of"]], body["item"]
    is_over = action.id in plans.undone or action.id in plans.reversed
    if not plans.is_unclaimed(action.id) or is_over or plans.item_that_undoes(action.id):
        raise ValueError(f"{action.id} is claimed, is undone already, or cannot be undone")
    tool = action.tool + UNDO_SUFFIX
    item = Item(name, UNDOING, tool, tool, "", action.request_at, True, time_us, undoes=action.id)
    items.add(record, item._replace(after=body.get("after", ""), ending=body["ending"]))
    progress.add(record, plans.owed, plans.subjects[action.id], action.id, name)
    reliance.note_undoing(record, action.id, name, is_owed=True)


def follow(record: Record, kind: str, body: Body) -> None:
    """After an entry by which a call stands for an action: note for whom."""
    plans, writer, name = record.plans, record.writer, body["action"]
    is_sent_afresh = record.actions[name].sent_at == record.position
    if "undoes" in body:
        _begin_undoing(record, body)
    elif is_sent_afresh and name not in record.queue.item_of:
        # Whoever left it unsent was given nothing.
        writer.drop(plans.made, name)
        for own in plans.own.values() if kind == "send" else ():
            writer.drop(own, name)
        if name in plans.claims:
            writer.put(plans.claims, name, {})
        if "plan" in body or body.get("outer") in plans.made:
            made_by = set_of(body["plan"]) if "plan" in body else plans.made[body["outer"]]
            writer.put(plans.made, name, made_by)
    if "collects" in body and "plan" not in body and name in record.numbered:
        writer.drop(plans.made, name)
    if "plan" in body and name not in plans.own.get(body["plan"], ()):
        progress.add(record, plans.own, body["plan"], name, True)
    # An action from before its tool had an `undo` has claimants that nobody knows of.
    if "claim" in body and (is_sent_afresh or name in plans.claims):
        if name not in plans.subjects:
            writer.put(plans.subjects, name, body["subject"])
        writer.drop(plans.left_by, name)
        add(record, name, body["claim"])


def _begin_undoing(record: Record, body: Body) -> None:
    name, item = body["action"], record.queue.items[body["item"]]
    if item.kind != UNDOING or item.undoes != body["undoes"]:
        raise ValueError(f"nobody is owed the undoing of {body['undoes']}")
    items.bind(record, item.id, name)
    record.writer.put(record.plans.undoes, name, item.undoes)
    record.writer.put(record.plans.made, name, item.ending)
