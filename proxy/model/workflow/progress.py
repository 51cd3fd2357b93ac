"""How branches advance, close and learn of actions. Calls and edits both build on this."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

from onceward.model.record import SUCCEEDED, Authorization, Record, SavedCheckpoint, Unseen
from onceward.model.workflow.alternatives import after_any
from onceward.model.workflow.flow import EMPTY
from onceward.model.workflow.tree import Waits

V = TypeVar("V")


def close(record: Record, node: str) -> None:
    """The node and all below it can no longer act, so they see nothing from now on."""
    for each in record.tree.everything(node):
        if each not in record.authorized_at_close:
            record.writer.put(record.authorized_at_close, each, record.authorized)


def select(record: Record, branch: str) -> None:
    """A call on a branch picks that branch's arm in every open choice around it."""
    tree = record.tree
    for name, child in tree.ancestors(branch):
        group = tree.groups[name]
        if group.kind == "choice" and not group.selected:
            side, other = ("left", group.right) if child == group.left else ("right", group.left)
            record.writer.put(tree.groups, name, group._replace(selected=side))
            close(record, other)


def has_lost_choice(record: Record, node: str) -> bool:
    """Whether the node stands, or once stood, in an arm of a choice whose other arm was taken."""
    tree = record.tree
    for name, child in tree.ancestors(tree.heir(node)):
        group = tree.groups[name]
        # A merge moves its winner out of the group, so whatever is still inside has lost.
        if group.kind == "choice" and (child not in group.current() or record.forks[name].merged):
            return True
    return False


def advance(record: Record, name: str, step: str | list[str], action: str) -> None:
    """Move the branch past an enabled step, or past any one of several that the call could be."""
    branch = record.tree.branches[name]
    steps = [step] if isinstance(step, str) else step
    flow, waits = after_any(branch.flow, pending(record, branch.waits), steps, action)
    moved = branch._replace(flow=flow, waits=pending(record, waits))
    record.writer.put(record.tree.branches, name, moved)
    add(record, record.processed, name, steps[0], action)


def pending(record: Record, waits: Iterable[tuple[str, frozenset[str]]]) -> Waits:
    return tuple(wait for wait in waits if record.actions[wait[0]].status != SUCCEEDED)


def release_barriers(record: Record, node: str) -> None:
    """Finish each merge around `node` whose arms have no steps left.

    The merge's own branch then replaces the arms. It has seen what any of them saw, and its steps
    wait for their actions that have not succeeded yet.
    """
    tree = record.tree
    for name, _ in list(tree.ancestors(node)):
        group = tree.groups[name]
        if group.kind != "then":
            continue
        child = group.left
        if not tree.is_complete(child):
            return
        heads, successor = tree.heads(child), group.right
        waited = dict.fromkeys(action for head in heads for action, _ in tree.branches[head].waits)
        waits = pending(record, ((action, frozenset()) for action in waited))
        branch = tree.branches[successor]._replace(waits=waits)
        if branch.flow is EMPTY:
            branch = branch._replace(authority=tree.branches[heads[0]].authority)
        record.writer.put(tree.branches, successor, branch)
        record.writer.put(record.unseen, successor, unseen_by_all(record, heads))
        for each in tree.current(child):
            record.writer.put(tree.successors, each, successor)
        close(record, child)
        tree.replace(name, successor)


def add(record: Record, table: dict[str, dict[str, V]], key: str, member: str, value: V) -> None:
    if key not in table:
        record.writer.put(table, key, {})
    record.writer.put(table[key], member, value)


def hide(record: Record, action: Authorization, witnesses: Iterable[str]) -> None:
    """Mark a new action as unseen on every branch but the `witnesses`, which made the call."""
    for head in record.tree.heads(record.tree.root):
        if head not in witnesses:
            add(record, record.unseen[head], action.tool, action.id, True)


def reveal(record: Record, action_id: str, branches: Iterable[str]) -> None:
    """The branches have now seen the action, and with it whatever its tool called."""
    for action in map(record.actions.__getitem__, record.with_inner(action_id)):
        for branch in branches:
            record.writer.drop(record.unseen[branch].get(action.tool, {}), action.id)


def after_turn(turn: str) -> str:
    """The name of the checkpoint that holds the run as a conversation's turn left it."""
    return f"after turn {turn}" if turn else "before the first turn"


def save_turn(record: Record, counts: dict[str, int]) -> None:
    """Take that checkpoint. Once the program has forked the run, no one branch holds it."""
    if record.forks:
        return
    head, root = record.conversations.head, record.tree.root
    unseen = copy(record.unseen[root])
    earlier = head and record.checkpoints.get(after_turn(record.conversations.turns[head].parent))
    if earlier and earlier.unseen == unseen:
        unseen = earlier.unseen  # Most turns change none of it, so they share one copy.
    branch, at = record.tree.branches[root], record.position - 1
    saved = SavedCheckpoint(branch, unseen, record.authorized, counts, head=head, at=at)
    record.writer.put(record.checkpoints, after_turn(head), saved)


def before_turn(turn: str) -> str:
    """In a forked run, the name of the checkpoint that holds a branch as a turn found it."""
    return f"before turn {turn}"


def save_branch(record: Record, turn: str, branch: str, counts: dict[str, int]) -> None:
    """Take that checkpoint."""
    unseen, head = copy(record.unseen[branch]), record.conversations.head
    saved = SavedCheckpoint(
        record.tree.branches[branch],
        unseen,
        record.authorized,
        counts,
        head=head,
        at=record.position,
    )
    record.writer.put(record.checkpoints, before_turn(turn), saved)


def copy(unseen: Unseen) -> Unseen:
    return {tool: dict(actions) for tool, actions in unseen.items() if actions}


def unseen_by_all(record: Record, heads: Sequence[str]) -> Unseen:
    first, *others = (record.unseen[head] for head in heads)
    return {
        tool: {a: True for a in actions if all(a in other.get(tool, ()) for other in others)}
        for tool, actions in first.items()
    }
