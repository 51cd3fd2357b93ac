"""Where a program stands in a run, as far as decisions need to know."""

from __future__ import annotations

from collections import defaultdict
from contextvars import Context
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

from onceward.decisions.callers.memory import Memory
from onceward.decisions.tool import Tool
from onceward.errors import StoreError
from onceward.model.record import Record

R = TypeVar("R", covariant=True)


@dataclass
class Opening:
    """What the handles that come from one `proxy.run` share."""

    run_id: str
    nonce: str
    forks: dict[str, dict[str, Memory]] = field(default_factory=dict)
    """The memories of both arms of each open fork that this opening has made or resumed."""
    merged: set[str] = field(default_factory=set)
    ordinals: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """How many unnamed forks and checkpoints each handle has made or resumed."""
    restores: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """How many times this opening has restored each checkpoint."""
    request: str = ""
    """The name that the program gave as `turn=`, if it gave one. A plan has one of its own."""
    ended: set[str] = field(default_factory=set)
    """The endings that this opening has made, or has come to again."""
    checkpoints: dict[str, str] = field(default_factory=dict)
    """Those that it has taken, or come to again, each with the mark that a rerun knows it by."""
    plans: dict[str, Place] = field(default_factory=dict)
    """Its handles on plans, by the name of their request."""
    entered: dict[tuple[int, int], Context] = field(default_factory=dict)
    """For each block of a plan that has not been left, its context, by its thread and its id."""
    jobs: dict[str, Any] = field(default_factory=dict)
    """The calls that it has held, by id. No worker may be able to make one from its request."""
    tools: dict[str, Tool] = field(default_factory=dict)
    """The version of each tool with an `undo` that it has called, for the same reason."""

    def has_met(self, group: str) -> bool:
        return group in self.forks or group in self.merged


class Place:
    """A node of the run's tree. Once that node is replaced, calls made from here are refused."""

    def __init__(
        self, opening: Opening, node: str, memory: Memory, arm: tuple[str, str] | None = None
    ) -> None:
        self.opening = opening
        self.run_id = opening.run_id
        self.node = node
        self.memory = memory
        self.arm = arm
        """The fork and the side that the handle was made for."""
        self.restored = False
        """Whether this handle, or one that it was forked from, has made a restore."""
        self.left_request = False
        """Whether such a restore went back to a checkpoint from outside its named request."""
        self.finished: frozenset[str] = frozenset()
        """The forks around this handle that were already merged when it was made."""

    plan = ""
    """The plan that calls from here belong to, if any."""

    def sibling(self, node: str, memory: Memory, arm: tuple[str, str]) -> Self:
        """A place of the same kind and opening, on one arm of a fork."""
        return type(self)(self.opening, node, memory, arm)

    def locate(self, record: Record) -> str:
        if record.nonce != self.opening.nonce:
            raise StoreError(
                f"the run {self.run_id!r} was deleted from the store after it was opened"
            )
        return record.tree.follow(self.node)


@dataclass(frozen=True)
class Fork(Generic[R]):
    """The two branches that a fork or a live restore made.

    Attributes:
        name: Identifies the fork within its run.
        left, right: A handle on each branch. Calls inside `with fork.left:` belong to that branch.
    """

    name: str
    left: R
    right: R


class PlaceView:
    """What a program holds of a place: a `Run` or an `AsyncRun`."""

    _own: Place
