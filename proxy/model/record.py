"""The record of one run: all that follows from its journal's entries."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from onceward.model import identities
from onceward.model.conversations.state import Conversations
from onceward.model.plans.state import Plans
from onceward.model.policy.policy import ANYTHING_GOES, Before, Policy, PolicyState
from onceward.model.queue.state import Queue
from onceward.model.sharing.state import Shares
from onceward.model.trail import Writer
from onceward.model.workflow import flow as flows
from onceward.model.workflow.flow import EMPTY, Flow
from onceward.model.workflow.rules import RegisteredRule
from onceward.model.workflow.tree import Branch, Tree

SENT = "sent"
IN_DOUBT = "in_doubt"
UNSENT = "unsent"
SUCCEEDED = "succeeded"
FAILED = "failed"
FINAL = (SUCCEEDED, FAILED)

Unseen = dict[str, dict[str, bool]]
"""Actions by tool. The inner dicts serve as ordered sets."""


@dataclass(slots=True)
class Event:
    """A change to the record, as one journal entry holds it."""

    kind: str
    body: dict[str, Any]
    payload: bytes | None = None
    ahead: tuple[Event, ...] = ()
    """Events that go before this one in the same commit."""


class Authorization(NamedTuple):
    """One action as the record holds it: its request, its latest attempt and its status."""

    id: str
    order: int
    tool: str
    label: str
    digests: str
    """The canonical request's digests, separated by spaces."""
    request_at: int
    """The position of the entry whose payload is the request."""
    complete: bool
    """Whether the stored request is enough to call the tool again."""
    first_sent_us: int
    attempt: str
    """The latest send, as `sender/number`."""
    status: str = SENT
    outcome_at: int = 0
    """The position of the entry whose payload is the result or the failure."""
    cause: str = ""
    """Why the action is in doubt, or why its result was not stored."""
    attempts_maybe_running: str = ""
    """Earlier attempts, separated by spaces, whose sender lost its lock and has not reported."""
    acknowledged: bool = False
    last_sent_us: int = 0
    """The latest time at which a request may have left, or 0 if that is `first_sent_us`."""
    resent_at: int = 0
    """The position of the latest entry that sent it after it had been unsent."""

    @property
    def sent_at(self) -> int:
        """The position of the first send that may have taken effect."""
        return max(self.request_at, self.resent_at)

    @property
    def lacks_result(self) -> bool:
        """Whether it succeeded with a result that could not be stored, which `resolve` may give."""
        return self.status == SUCCEEDED and bool(self.cause)

    @property
    def is_final(self) -> bool:
        return self.status in FINAL

    def has_request(self, digests: Iterable[str]) -> bool:
        return any(digest in self.digests for digest in digests)

    def settled(self, status: str, outcome_at: int, cause: str) -> Authorization:
        """`_replace` for the one change that every call makes, at a third of the cost."""
        fields = [*self]
        fields[_OUTCOME] = status, outcome_at, cause
        return tuple.__new__(Authorization, fields)


_OUTCOME = slice(Authorization._fields.index("status"), Authorization._fields.index("cause") + 1)


class SavedCheckpoint(NamedTuple):
    """What a restore needs to put a branch back."""

    branch: Branch
    unseen: Unseen
    authorized: int
    """How many actions were authorized when it was taken."""
    counts: dict[str, int]
    """What the program had been given, as `decisions.callers.memory` saves it."""
    ordinal: str = ""
    """With no name, its place in the program that took it. See `decisions.workflow.rerun`."""
    restores: int = 0
    """How many times it has replaced a branch."""
    head: str = ""
    """The conversation's turn that the run was serving."""
    request: str = ""
    """The `turn=` name under which it was taken."""
    at: int = 0
    """The position of the entry that took it."""


class RecordedFork(NamedTuple):
    """A fork or live restore, whose key is its group's name."""

    kind: str
    name: str
    rule: str | None
    left: str
    right: str
    checkpoint: str | None = None
    merged: str = ""
    """`left`, `right` or `both`, once merged."""
    ordinal: str = ""
    """With no name, its place in the program that made it."""
    request: str = ""
    """The `turn=` name under which it was made."""


class Record:
    """The state of a run.

    Only `onceward.model.fold.apply` changes it, and only through `writer`, so that any change can
    be undone. A dict whose values are all True serves as an ordered set.
    """

    def __init__(self) -> None:
        self.writer = Writer()
        self.position = 0
        self.digest = ""

        self.nonce = ""
        """Random, so that equal runs in two stores share no digest and no idempotency key."""
        self.strict = False
        self.workflow: Flow | None = None
        self.rules: dict[str, RegisteredRule] = {}
        self.labels: frozenset[str] = frozenset()
        """The labels that the workflow and the rules declare."""
        self.authority = ""
        """The run's public key, or empty when the host program is the authority."""
        self.authorities: dict[str, str] = {}
        """Names by public key."""
        self.policy = ANYTHING_GOES
        self.policies: tuple[Policy, ...] = (ANYTHING_GOES,)
        """Every policy that the run has held, ending with the one in force."""
        self.state: PolicyState = ()
        self.satisfied: frozenset[int] = frozenset()
        """The `before` clauses whose first label has succeeded."""

        self.tree = Tree(self.writer)
        self.checkpoints: dict[str, SavedCheckpoint] = {}
        self.forks: dict[str, RecordedFork] = {}
        self.processed: dict[str, dict[str, str]] = {}
        """For each branch, the action of each workflow call that it has processed."""
        self.unseen: dict[str, Unseen] = {}
        """For each branch, the actions that were authorized out of its sight."""
        self.authorized_at_close: dict[str, int] = {}
        """For each node that can no longer act, how many actions were authorized by then.

        It has seen none of the later ones, which saves adding each of them to `unseen`.
        """

        self.actions: dict[str, Authorization] = {}
        self.withdrawals = 0
        self.identities: dict[str, str] = {}
        """The action for each identity that is not itself an action's id."""
        self.unsettled: dict[str, bool] = {}
        """The actions that are sent or in doubt."""
        self.inner: dict[str, dict[str, int]] = {}
        """The actions that each action's tool called, each with the position of that call."""
        self.outer: dict[str, str] = {}
        """For an action that a tool's body authorized, that tool's action."""
        self.forms: dict[str, str] = {}
        """For each tool with an action, the `Tool.form` of its latest. Empty before format 3."""
        self.reformed: dict[str, int] = {}
        """By tool: the actions sent before this position were identified in another way."""
        self.finished: dict[str, list[str]] = {}
        """The actions that succeeded or failed, in that order, under each of their `subjects`."""
        self.unsent: dict[str, dict[str, bool]] = {}
        """By tool."""
        self.numbered: dict[str, list[str]] = {}
        """The identities of each action of a tool with `repeat`."""
        self.numbers: dict[str, int] = {}
        """For such an identity without its number, the highest number that an action has taken."""
        self.generations: dict[str, int] = {}
        """For an identity that was freed and used again, the highest `@` number so far."""
        self.idempotency_keys: dict[str, str] = {}
        """For the actions whose key is no longer the one that follows from their id."""
        self.reopened: dict[str, bool] = {}
        """The failed actions that were made unsent, and have not been sent since."""
        self.doubted: dict[str, bool] = {}
        """The actions that are, or ever were, in doubt."""
        self.waived: dict[str, bool] = {}
        """The actions that the host has acknowledged, on behalf of every caller."""
        self.released: dict[str, int] = {}
        """The actions whose key a person has freed, each with the position of that entry."""
        self.paused: dict[str, bool] = {}
        """The unsent actions that a framework will resume."""
        self.stepped: dict[str, list[tuple[Branch, Branch]]] = {}
        """For an action that may yet be withdrawn, each branch before and after its step."""
        self.withdrawn: dict[str, int] = {}
        """How often an action with each id was withdrawn."""
        self.corrected: dict[str, str] = {}
        """For an action, the digests of the unsent requests that its present one has replaced."""
        self.withdrawn_requests: dict[str, str] = {}
        """The digests that it had when it was last withdrawn."""
        self.conversations = Conversations()
        self.shares = Shares()
        self.queue = Queue()
        self.plans = Plans()
        self.lands_within_us: dict[str, int] = {}
        """By tool, as its latest send declared it. A command has no tools to ask."""
        self.erased = 0
        """The position of the last `erase` entry. No entry before it has its payload."""

    @property
    def authorized(self) -> int:
        """How many authorizations there have been, those since withdrawn included."""
        return len(self.actions) + self.withdrawals

    @property
    def requires_results(self) -> bool:
        return self.workflow is not None or bool(self.rules)

    def is_unconstrained(self, node: str) -> bool:
        """Whether the node is the run's only branch, with no workflow, rule or clause to check.

        The policy may still have guards, which are tested separately.
        """
        alone = node == self.tree.root and node in self.tree.branches
        return alone and not (self.workflow is not None or self.rules or self.policy.clauses)

    def remaining(self) -> Flow:
        return self.tree.flow(self.tree.root) if self.requires_results else EMPTY

    def authorized_in(self, flow: Flow) -> frozenset[str]:
        return frozenset(c.action for c in flows.calls(flow) if c.action in self.actions)

    def log(self) -> list[str]:
        """The labels of the authorizations, in order. No policy applies to an undoing."""
        return [each.label for each in self.actions.values() if each.id not in self.plans.undoes]

    def find(self, identities: Iterable[str]) -> Authorization | None:
        for identity in identities:
            if found := self.actions.get(self.identities.get(identity, identity)):
                return found
        return None

    def subjects(self, action: Authorization) -> list[str]:
        """The names that the action is filed under: its tool, and with `repeat` its identity."""
        if action.id not in self.numbered:
            return [identities.whole_tool(action.tool)]
        parts = map(identities.split, self.numbered[action.id])
        return [identities.whole_tool(action.tool), *{each[0]: True for each in parts if each}]

    def finished_since(self, subject: str, position: int) -> Iterator[Authorization]:
        """The subject's actions that finished after this position of the journal, in order."""
        names, actions = self.finished.get(subject, []), self.actions
        first = bisect.bisect_right(names, position, key=lambda name: actions[name].outcome_at)
        return (actions[names[index]] for index in range(first, len(names)))

    def unfinished(self, tool: str) -> list[Authorization]:
        """The tool's actions that are running, in doubt or unsent."""
        names = (*self.unsettled, *self.unsent.get(tool, ()))
        return [action for name in names if (action := self.actions[name]).tool == tool]

    def successes_since(self, position: int) -> Iterator[Authorization]:
        """The actions of all tools that succeeded after this position, tool by tool."""
        for tool in self.forms:
            for action in self.finished_since(identities.whole_tool(tool), position):
                if action.status == SUCCEEDED:
                    yield action

    def with_inner(self, name: str, *, passed_on: bool = False) -> list[str]:
        """The action, and all that its tool called, directly or not.

        With `passed_on`, only what a caller learns of by getting the action's outcome. A tool that
        did not succeed tells its caller nothing of the calls that it made.
        """
        found = [name]
        if name not in self.inner:
            return found
        met = {name}
        for each in found:
            action = self.actions.get(each)
            if each in self.inner and (not passed_on or (action and action.status == SUCCEEDED)):
                found += [inner for inner in self.inner[each] if inner not in met]
                met.update(self.inner[each])
        return found

    def with_outer(self, name: str) -> Iterator[str]:
        """The action, the one whose tool authorized it, and so on outwards."""
        while name in self.actions:
            yield name
            name = self.outer.get(name, "")

    def is_per_request(self, name: str) -> bool:
        """Whether an equal call under another `turn=` name would be a further action."""
        *_, top = "", *self.with_outer(name)
        return top in self.numbered and top in self.conversations.made_under

    def has_seen(self, node: str, action: Authorization) -> bool:
        if action.order >= self.authorized_at_close.get(node, action.order + 1):
            return False
        return action.id not in self.unseen.get(node, {}).get(action.tool, ())

    def satisfied_by(self, label: str) -> set[int]:
        """The `before` clauses that a success with this label satisfies."""
        clauses = self.policy.clauses
        return {
            index
            for index in self.policy.watchers(label)
            if isinstance(clause := clauses[index], Before) and label in clause.first
        }
