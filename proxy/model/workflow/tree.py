"""The shape of a run: its branches, joined by the forks and merges that are still in force.

The leaves of the tree are branches, and each inner node is a `Group` of two. Both are *nodes*, and
have names. The *heads* of a node are the branches under it that may act now.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from onceward.model.trail import Writer
from onceward.model.workflow import flow as flows
from onceward.model.workflow.flow import EMPTY, Flow

Waits = tuple[tuple[str, frozenset[str]], ...]
"""The actions that a branch has called and that may not have succeeded yet.

Each comes with the names of the remaining calls that need not wait for it, being parallel to it.
"""


class Branch(NamedTuple):
    flow: Flow
    """What remains to be called."""
    waits: Waits = ()
    authority: str = ""
    """Who required the branch's last steps, and must consent to dropping it once it is done."""


class Group(NamedTuple):
    """Two nodes, and how they relate.

    `choice` and `parallel` are open forks. `join` is a parallel fork that has been merged. `then`
    holds what was merged on its left, and on its right the merge's own branch, which takes over
    once the left has finished.
    """

    kind: Literal["choice", "parallel", "join", "then"]
    left: str
    right: str
    selected: str = ""
    """The arm of a choice that has made progress: `left`, `right` or empty."""

    def arm(self, side: str) -> str:
        return self.left if side == "left" else self.right

    def required(self) -> tuple[str, ...]:
        """The operands whose results count."""
        return (self.arm(self.selected),) if self.selected else (self.left, self.right)

    def current(self) -> tuple[str, ...]:
        """The operands that may act now. A `then` is dissolved once its left is complete."""
        return (self.left,) if self.kind == "then" else self.required()


class Tree:
    """Nodes by name. One that leaves the tree keeps its name, so names are never used twice."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self.root = ""
        self.branches: dict[str, Branch] = {}
        self.groups: dict[str, Group] = {}
        self.parents: dict[str, str] = {}
        """The group around each node of the tree; empty for the root."""
        self.successors: dict[str, str] = {}
        """Where a handle continues once a merge has dissolved its node."""
        self.replaced: dict[str, str] = {}
        """For a node that an edit has moved or taken out, the node that was put in its place."""

    def __contains__(self, node: str) -> bool:
        return node in self.branches or node in self.groups

    def _walk(self, node: str, operands: Callable[[Group], tuple[str, ...]]) -> Iterator[str]:
        stack = [node]
        while stack:
            node = stack.pop()
            yield node
            if group := self.groups.get(node):
                stack.extend(reversed(operands(group)))

    def current(self, node: str) -> list[str]:
        """The nodes from `node` down that may act now."""
        return list(self._walk(node, Group.current))

    def everything(self, node: str) -> list[str]:
        return list(self._walk(node, lambda group: (group.left, group.right)))

    def heads(self, node: str) -> list[str]:
        if node in self.branches:
            return [node]
        return [each for each in self._walk(node, Group.current) if each in self.branches]

    def ancestors(self, node: str) -> Iterator[tuple[str, str]]:
        """Each group around `node`, innermost first, with its operand that holds `node`."""
        while parent := self.parents.get(node):
            yield parent, node
            node = parent

    def is_current(self, node: str) -> bool:
        """Whether the node is in the tree and may act now, so that a call or edit may name it."""
        while parent := self.parents.get(node):
            if node not in self.groups[parent].current():
                return False
            node = parent
        return node == self.root

    def encloses(self, outer: str, node: str) -> bool:
        return outer == node or any(up == outer for up, _ in self.ancestors(node))

    def meeting(self, one: str, other: str) -> Group:
        """The innermost group around two different branches."""
        around = {up for up, _ in self.ancestors(one)}
        return next(self.groups[up] for up, _ in self.ancestors(other) if up in around)

    def entry(self, node: str) -> str:
        """The node on which to put a handle for `node`, looking past unfinished merges."""
        while (group := self.groups.get(node)) and group.kind == "then":
            node = group.left
        return node

    def follow(self, node: str) -> str:
        """Where a handle that was made for `node` stands now."""
        while node in self.successors:
            node = self.successors[node]
        return node

    def heir(self, node: str) -> str:
        """Like `follow`, but also past the restores and forks that have replaced the node."""
        while (node := self.follow(node)) not in self.parents and node in self.replaced:
            node = self.replaced[node]
        return node

    def flow(self, node: str) -> Flow:
        """All that remains to be called under the node, as one workflow."""
        done: dict[str, Flow] = {}
        for each in reversed(list(self._walk(node, Group.required))):
            group = self.groups.get(each)
            if group is None:
                done[each] = self.branches[each].flow
            else:
                done[each] = _COMBINE[group.kind]([done[part] for part in group.required()])
        return done[node]

    def is_complete(self, node: str) -> bool:
        below = self._walk(node, Group.required)
        return all(self.branches[each].flow is EMPTY for each in below if each in self.branches)

    def replace(self, old: str, new: str) -> None:
        """Put `new` where `old` stands, and leave `old` outside the tree."""
        parent = self.parents[old]
        self._writer.drop(self.parents, old)
        self._writer.put(self.parents, new, parent)
        self._writer.put(self.replaced, old, new)
        if not parent:
            self._writer.assign(self, root=new)
            return
        group = self.groups[parent]
        moved = group._replace(left=new) if group.left == old else group._replace(right=new)
        self._writer.put(self.groups, parent, moved)

    def graft(self, old: str, name: str, group: Group) -> None:
        """Put a new group where `old` stands. `old` may be one of its operands."""
        self.replace(old, name)
        self._writer.put(self.groups, name, group)
        self._writer.put(self.parents, group.left, name)
        self._writer.put(self.parents, group.right, name)


_COMBINE = {
    "choice": flows.choice,
    "parallel": flows.parallel,
    "join": flows.parallel,
    "then": flows.sequence,
}
