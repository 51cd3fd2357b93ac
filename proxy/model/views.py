"""Read-only values that the API hands out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

from onceward.model.printing import Printable

T = TypeVar("T")

Status = Literal["running", "in_doubt", "unsent", "succeeded", "failed", "held"]


@dataclass(frozen=True, repr=False)
class Action(Printable):
    """One authorized effect, as it stood when this value was made.

    Attributes:
        run_id: The run that it belongs to.
        id: Identifies it within the run. `resolve` and `release` take it.
        tool: The tool's name.
        label: What policies and workflows call it.
        status: "running", "in_doubt", "unsent", "succeeded" or "failed". A call that a plan holds
            is no action yet, and is shown as one with the status "held".
        request: The stored arguments, by name.
        result: The result if it succeeded, the `ToolFailed` if it failed, and otherwise None.
        idempotency_key: What `idempotency_key()` gives inside its tool.
        erased: Whether `onceward erase` has removed its request or its result.
    """

    run_id: str
    id: str
    tool: str
    label: str
    status: Status
    request: dict[str, Any]
    result: Any
    idempotency_key: str
    erased: bool = False

    def __hash__(self) -> int:
        return hash(self.idempotency_key or self.id)


@dataclass(frozen=True, repr=False)
class Outcome(Printable, Generic[T]):
    """What a call returned, and whether the tool ran. `Run.call` and `Run.observe` give these.

    Attributes:
        value: The tool's result.
        action: The action that the call stood for.
        resolution: "new" if the call authorized the action; "reuse" if it used an earlier action at
            a new place, as on another branch or after a restore; "retry" if it repeated a call at
            the same place.
        replayed: True if this call did not run the tool.
        later: For a replay, a later success that may have made the value stale: one of the same
            tool with another request, or of the tool that undoes it. Outside `observe`, a success
            with another key does not count.
        outdated: True if `later` acted on the same thing, and the caller has had this result before
            or is answering a newer message. The call was then probably meant to run again, so do
            not tell a model that it is done.
    """

    value: T
    action: Action
    resolution: Literal["new", "reuse", "retry"]
    replayed: bool
    later: Action | None = None
    outdated: bool = False


@dataclass(frozen=True, repr=False)
class Reply(Printable):
    """How one of a model's calls went. `Turn.answer` returns it.

    Attributes:
        value: What the tool returned, or None if it raised a refusal.
        refusal: The error that the model should read in place of a result, if there is one.
        outcomes: The outcomes of the governed calls that this reply passes on.
        not_restored: If the conversation was rewound and the run could not be restored with it, the
            reason. Otherwise empty.
        done: With a refusal, the governed calls that the tool, or an agent inside it, had carried
            out before it. Tell the model of them. They are replayed if the tool is called again.
        per_request: True if an action in `done`, or an unfinished one that the refusal quotes, is
            replayed only under the same `turn=` name. Another request would make its own. Also
            if `done` has steps of a tool with no key, which a later message cannot correct.
        to_release: If the refusal is a failure that asking again cannot get past, its action.
    """

    value: Any
    refusal: Exception | None
    outcomes: list[Outcome[Any]]
    not_restored: str
    done: Sequence[Outcome[Any]] = ()
    per_request: bool = False
    to_release: Action | None = None


@dataclass(frozen=True, repr=False)
class Briefing(Printable):
    """What a model should be told before it answers. `Turn.briefing` gives it.

    Attributes:
        actions: The latest few actions that its history lacks or shows falsely, oldest first.
        undone: The ids of those that have been undone, or are being undone.
        more: How many more there are.
        may_go_on: Whether the user has said something new since all of them. They then refuse no
            other request, although an equal call is still replayed.
    """

    actions: list[Action]
    undone: frozenset[str]
    more: int
    may_go_on: bool


@dataclass(frozen=True, repr=False)
class Approval(Printable):
    """A call that needs a person's approval, and has not been sent.

    Attributes:
        request_id: What `Proxy.approve` and `Proxy.reject` take.
        run_id, scope: The run that made the call, and its scope or None.
        tool, label: The tool's name, and the call's label.
        arguments: All the arguments that the tool does not ignore, by name.
        text: The whole call on one line, with control and invisible characters as escapes. A model
            wrote it, so escape it like any other text before you put it in HTML or Markdown.
        asked: When the call was first made.
        queued: From `approve`: whether the call is now owed.
        note: From `approve` with `send=True`: why no worker will send the call. Otherwise empty.
    """

    request_id: str
    run_id: str
    scope: str | None
    tool: str
    label: str
    arguments: dict[str, Any]
    text: str
    asked: datetime
    queued: bool = False
    note: str = ""

    def __hash__(self) -> int:
        return hash(self.request_id)


@dataclass(frozen=True, repr=False)
class Owed(Printable):
    """A call that the queue has yet to see through. `Proxy.owed` gives these.

    Attributes:
        id: What `Proxy.cancel` takes. For an approved call, its `request_id`.
        run_id, tool, label, arguments, text: The call, as in `Approval`.
        kind: "approved"; "held" for a kept plan's call; "undoing", which shows the arguments of
            the action that it undoes; or "doubt" for an action that its tool can recover.
        state: "due"; "running"; "delayed" after a try that came to nothing; "behind" another item;
            "in_doubt" until a person resolves it; or "needs_caller" if this process cannot run it.
        reason: Why it waits, in words.
        since: When it came to be owed.
        tries: How many tries have come to nothing.
        next_try: When it is due again, if a worker is waiting for that time.
    """

    id: str
    run_id: str
    tool: str
    label: str
    arguments: dict[str, Any]
    text: str
    kind: str
    state: str
    reason: str
    since: datetime
    tries: int
    next_try: datetime | None

    def __hash__(self) -> int:
        return hash(self.id)


@dataclass(frozen=True, repr=False)
class Finished(Printable):
    """What `on_finished` is called with. It never holds arguments or results.

    Attributes:
        id: The item's id, or the `request_id`. It is the same if the news comes twice.
        run_id, tool: The run and the tool's name.
        status: "succeeded" or "failed" if the call was made, and the equal call now gets that
            outcome. Otherwise "rejected", "lapsed", "revoked", "cancelled", "closed", "withdrawn"
            if it was corrected or is no longer wanted, or "unsent" for a doubt that turned out not
            to have left. With "needs_caller" it has not ended: it may be sent, but a worker cannot
            run it, so have the agent make the call again.
        action: The id of its action, if it had one.
    """

    id: str
    run_id: str
    tool: str
    status: str
    action: str | None


@dataclass(frozen=True, repr=False)
class Done(Printable):
    """What `Plans.keep`, `Plans.drop` or `Run.undo` has done, as lists of actions.

    Attributes:
        sent: The kept plan's held calls that have succeeded, with their results.
        failed: A held call that failed for good, and any undoing that did.
        undone: The actions that have been undone, newest first.
        owed: Those that are still to be sent or undone. `Proxy.owed` says why, and workers go on.
        standing: Those that were not undone: they have no `undo`, are a workflow's steps, or
            someone else relies on them or on a later action with their key.
        withdrawn: The held calls that will not be sent, as after one that failed.
    """

    sent: list[Action]
    failed: list[Action]
    undone: list[Action]
    owed: list[Action]
    standing: list[Action]
    withdrawn: list[Action]


@dataclass(frozen=True, repr=False)
class RunInfo(Printable):
    """Where a run stands. `Proxy.runs` gives these.

    Attributes:
        id: The run's id.
        state: "in_doubt", "running", "unfinished", "finished", "damaged", or "newer" if a later
            version of onceward wrote it.
        outstanding: What keeps it from being finished, in words.
        counts: How many of its actions have each status.
        scope: Its scope, or None.
        started, updated: When its first and its last entry were written.
    """

    id: str
    state: str
    outstanding: list[str]
    counts: dict[str, int]
    scope: str | None
    started: datetime
    updated: datetime

    def __hash__(self) -> int:
        return hash(self.id)


@dataclass(frozen=True)
class Checkpoint:
    """A saved place in a run. `Run.checkpoint` makes it, and `Run.restore` goes back to it.

    Attributes:
        run_id: The run that it belongs to.
        name: Identifies it within that run.
    """

    run_id: str
    name: str


@dataclass(frozen=True, repr=False)
class HistoryEntry(Printable):
    """One entry of a run's journal. `Run.history` gives these.

    Attributes:
        position: Its place in the journal, from 1.
        kind: What it records, such as "start", "new", "settle" or "checkpoint".
        time: When it was written.
        action, label: The id and the label of the action that it is about, or None.
        value: The request, result or failure that it stored, as plain values.
        details: Its other fields, which depend on its kind.
    """

    position: int
    kind: str
    time: datetime
    action: str | None
    label: str | None
    value: Any
    details: dict[str, Any]
