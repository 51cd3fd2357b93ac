"""The part of a record that describes its plans and undoings.

Whoever is given an action that has an `undo` gets a *claim* on it: a plan, a request, or the tool
that called it. `keep`, `drop` and `run.undo` are *endings*. An ending drops claims, and an action
that has none left is undone by an action of its own, its *undoing*.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

PLAN, REQUEST, TOOL = "\0plan ", "request ", "tool "
"""How a claimant's name begins. A request with no `turn=` name is just `REQUEST`."""

HELD_PREFIX = "held "
UNDO_SUFFIX = ".undo"
"""Makes a tool's name into that of the tool which sends its undoings."""


def plan_id(plans: str, index: int) -> str:
    return f"{plans}/{index}"


def request_in(plan: str, request: str) -> str:
    """A plan's calls are made as a named request, with a name that no program can give."""
    return f"{PLAN}{plan} {request}"


def set_of(plan: str) -> str:
    return plan.rpartition("/")[0]


def index_of(plan: str) -> int:
    return int(plan.rpartition("/")[2])


class PlanSet(NamedTuple):
    """The plans that one call of `run.plans` made. Its ending has the same id."""

    name: str
    size: int
    at: int
    """The position of the entry that made it."""
    requests: tuple[str, ...]
    """The `turn=` names that have made, found or ended it."""


class HeldCall(NamedTuple):
    """A call that is recorded, and is authorized only if its plan is kept."""

    id: str
    tool: str
    label: str
    digests: str
    key: str
    """A digest of the key's values, which compares with those of other tools. Empty with none."""
    at: int
    """The position of the entry whose payload is its request."""
    request: str
    """The name under which the plan's call was made."""
    details: dict[str, Any]
    """What `keep` needs to decide the call in a process that never had its arguments."""
    askers: tuple[tuple[str, str], ...] = ()
    """The turns of conversations, each with its call, that were told that it is held."""
    action: str = ""
    """Once its plan is kept."""


class Ending(NamedTuple):
    at: int
    request: str
    actions: list[str]
    """Those that it set out to undo, in the order of their undoing."""
    kept: int | None = None
    since: str = ""
    """For `run.undo`, how a rerun knows the checkpoint."""
    is_rerun_known_by: str = ""
    """How to tell that a program with no `turn=` is running again up to this ending.

    "checkpoint" if it has passed the checkpoint. "calls" if any equal call shows that. Empty if
    the program that made this ending had made none of the calls.
    """


@dataclass
class Plans:
    sets: dict[str, PlanSet] = field(default_factory=dict)
    open: dict[str, str] = field(default_factory=dict)
    """The id of each set that has no ending, by its name."""
    endings: dict[str, Ending] = field(default_factory=dict)
    held: dict[str, dict[str, HeldCall]] = field(default_factory=dict)
    """By plan, and then by id."""
    refused: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    """By plan, and then by the call's digest: the error's class, and any request for approval."""
    own: dict[str, dict[str, bool]] = field(default_factory=dict)
    """By plan, the actions that its outermost calls stood for."""
    made: dict[str, str] = field(default_factory=dict)
    """The actions that a plan or an ending sent, at any depth, each with the id of that ending.

    They are lost to nobody else. One leaves this table when an equal call collects it.
    """
    follows: dict[str, str] = field(default_factory=dict)
    """For a held call's action that has not succeeded, the one that must succeed before it."""
    reserved: dict[str, bool] = field(default_factory=dict)
    """The owed actions that hold their keys and amounts although they are unsent."""

    claims: dict[str, dict[str, int]] = field(default_factory=dict)
    """For every action that can be undone: its claimants, each with the position of the claim."""
    dropped: dict[str, dict[str, str]] = field(default_factory=dict)
    """For such an action, each former claimant with the ending that dropped its claim."""
    left_by: dict[str, list[str]] = field(default_factory=dict)
    """For such an action, the arms of open forks that no longer rely on it."""
    subjects: dict[str, str] = field(default_factory=dict)
    """For such an action, its key. Empty for a `repeat` tool that has none."""
    owed: dict[str, dict[str, str]] = field(default_factory=dict)
    """By subject: the actions whose undoing is owed, each with that item."""
    undoes: dict[str, str] = field(default_factory=dict)
    """For an undoing, the action that it undoes."""
    undone: dict[str, str] = field(default_factory=dict)
    """For an action that has been undone, its undoing."""
    reversed: dict[str, str] = field(default_factory=dict)
    """The same for an `undone_by` tool's action, if the first has an `undo` or gives an amount.

    The value is empty if that was another run's action.
    """

    def is_open(self, plan: str) -> bool:
        return set_of(plan) not in self.endings

    def kept(self, ending: str) -> str:
        """The plan that this ending kept. Empty if it kept none."""
        index = self.endings[ending].kept
        return "" if index is None else plan_id(ending, index)

    def is_unclaimed(self, action: str) -> bool:
        return action in self.claims and not self.claims[action]

    def item_that_undoes(self, action: str) -> str:
        """Empty unless the action's undoing is owed."""
        subject = self.subjects.get(action)
        return "" if subject is None else self.owed.get(subject, {}).get(action, "")

    def dump(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def load(cls, state: dict[str, Any]) -> Plans:
        plans = cls(**state)
        for name, fields in state["sets"].items():
            found = PlanSet(*fields)
            plans.sets[name] = found._replace(requests=tuple(found.requests))
        plans.endings = {name: Ending(*each) for name, each in state["endings"].items()}
        for calls in plans.held.values():
            for name, fields in calls.items():
                call = HeldCall(*fields)
                calls[name] = call._replace(askers=tuple([(t, key) for t, key in call.askers]))
        return plans
