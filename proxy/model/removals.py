"""The entries that take something away: an unsent action, for its correction, or all payloads."""

from __future__ import annotations

from typing import Any

from onceward.model.record import UNSENT, Record
from onceward.model.sharing import approvals
from onceward.model.workflow.tree import Branch


def withdraw(record: Record, body: dict[str, Any], time_us: int) -> None:
    """Raises `ValueError` if the log cannot do without the action."""
    writer, action = record.writer, record.actions[body["action"]]
    name = action.id
    if action.status != UNSENT or name in record.paused:
        raise ValueError(f"{name} was sent, or is paused, so it cannot be withdrawn")
    _step_back(record, name)
    # Build new dicts. Undoing a deletion would put the action last, and their order matters.
    writer.assign(
        record,
        actions={each: kept for each, kept in record.actions.items() if each != name},
        identities={each: to for each, to in record.identities.items() if to != name},
    )
    state = record.policy.after(record.log())
    if state is None:
        raise ValueError(f"the policy does not accept the log without {name}")
    writer.assign(record, state=state, withdrawals=record.withdrawals + 1)
    writer.put(record.withdrawn, name, record.withdrawn.get(name, 0) + 1)
    writer.put(record.withdrawn_requests, name, action.digests)
    talk = record.conversations
    tables: list[dict[str, Any]] = [record.unsent[action.tool], record.numbered, record.stepped]
    tables += record.doubted, record.waived, talk.made, talk.made_under, talk.for_clients
    tables += record.outer, *record.inner.values()
    tables += (unseen.get(action.tool, {}) for unseen in record.unseen.values())
    for table in tables:
        writer.drop(table, name)


def _step_back(record: Record, name: str) -> None:
    """Put back the workflow step that the action took, in the branches and in the checkpoints."""
    writer, tree = record.writer, record.tree
    earlier = {after: before for before, after in record.stepped.get(name, ())}

    def without(branch: Branch) -> Branch:
        if all(waited != name for waited, _ in branch.waits):
            return branch
        if branch not in earlier:
            raise ValueError(f"the workflow has gone on from {name}")
        return earlier[branch]

    for head in tree.heads(tree.root):
        if (branch := without(tree.branches[head])) is not tree.branches[head]:
            writer.put(tree.branches, head, branch)
    for checkpoint, saved in list(record.checkpoints.items()):
        if (branch := without(saved.branch)) is not saved.branch:
            writer.put(record.checkpoints, checkpoint, saved._replace(branch=branch))
    for steps in record.processed.values():
        for step in [step for step, action in steps.items() if action == name]:
            writer.drop(steps, step)


def erase(record: Record, body: dict[str, Any], time_us: int) -> None:
    """Every payload before this entry counts as erased, whether or not it is removed yet."""
    if record.unsettled:
        raise ValueError("an action is running or in doubt, and its request is still needed")
    if record.queue.items:
        raise ValueError("a call is owed, and its request is still needed")
    if record.plans.open:
        raise ValueError("plans are open, and their requests are still needed")
    approvals.void(record, tells="tells" in body)
    record.writer.assign(record, erased=record.position)
