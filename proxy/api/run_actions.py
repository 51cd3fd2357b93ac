"""The methods of a run that read its actions, or record what a person has found out about them.

Each is written once, as a coroutine. `onceward.api.run` makes it a method of both kinds of handle.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from onceward.api.run_base import RunBase
from onceward.errors import Diverged
from onceward.model.views import Action, Checkpoint, Done, HistoryEntry
from onceward.runtime import reading, resolving
from onceward.runtime.plans import ending


async def allowed(self: RunBase) -> list[str]:
    """The labels of the calls that may come next, sorted.

    With a workflow or rules, these are the next steps. Otherwise they are the labels of the proxy's
    tools that the policy allows, with `*` for each field.

    Clauses that depend on a call's arguments, the time or other runs are not considered, so one of
    them may still refuse the call. Those are `budget`, and any clause with `per`, `within`,
    `shared` or `same`.

    Raises:
        TooLarge: The check would take more work than its limit allows.
    """
    return await reading.allowed(self._waiter, self._handle)


async def history(self: RunBase, *, after: int = 0, values: bool = True) -> list[HistoryEntry]:
    """The entries of the run's journal, oldest first.

    Args:
        after: Leave out the entries up to and including this position.
        values: With False, no request or result is read, and each entry's `value` is None.

    Raises:
        TypeError, ValueError: `after` is not an int of zero or more.
    """
    return await reading.history(self._waiter, self._handle, after, values)


async def actions(self: RunBase) -> list[Action]:
    """Every action of the run, on all branches, in the order in which they were authorized."""
    return await reading.actions(self._waiter, self._handle)


async def acknowledge(self: RunBase, diverged: Diverged | Iterable[Action | str]) -> None:
    """Say that you know of these actions, so that they no longer cause `Diverged`.

    Args:
        diverged: The `Diverged` that was raised, or a list of actions or of their ids.

    Raises:
        Denied: The run has no such action, or this handle's branch was replaced.

    Example:
        >>> @proxy.when_meant
        ... def email(text: str) -> None:
        ...     print("sending", text)
        >>> with proxy.run("ticket-7"):
        ...     email("Refunded.")
        sending Refunded.
        >>> with proxy.run("ticket-7") as run:  # After a restart, this may be a rewording.
        ...     try:
        ...         email("One more thing.")
        ...     except Diverged as diverged:
        ...         run.acknowledge(diverged)
        ...         email("One more thing.")
        sending One more thing.
    """
    await resolving.acknowledge(self._waiter, self._handle, diverged)


async def resolve(
    self: RunBase,
    action: Action | str,
    outcome: Any,
    *,
    reason: str | None = None,
    force: bool = False,
) -> None:
    """Record what became of an action in doubt, once you have found out from the service.

    It also supplies a result that could not be stored, and with `NotSent()` reopens an action that
    failed.

    Args:
        action: An `Action` of this run, or its id.
        outcome: The result, if it succeeded; `NotSent()` if nothing happened, so that it may be
            sent again; or `ToolFailed(...)` if the service refused it for good.
        reason: How you know, for whoever reads the record later.
        force: Take `NotSent()` although the tool's `lands_within` has not passed.

    Raises:
        Denied: The run has no such action, or it is still running, or it already has a result.
            `NotSent()` is also refused while the request can still land.
        ValueError: The result cannot be stored.

    Example:
        >>> @proxy.once(key="order")
        ... def charge(order: str) -> str:
        ...     raise TimeoutError
        >>> with proxy.run("order-7") as run:
        ...     try:
        ...         charge("7")
        ...     except TimeoutError:
        ...         run.resolve(run.actions()[-1], "ch_1", reason="found in the dashboard")
        ...     charge("7")
        'ch_1'
    """
    await resolving.resolve(self._waiter, self._handle, action, outcome, reason, force=force)


async def release(self: RunBase, action: Action | str, *, reason: str) -> None:
    """Free a finished action's key for every caller, as when a reported success did nothing.

    The next call with that key is a new action. The old one stays in the record, and still counts
    for the policy. A workflow's step that failed is reopened instead, so that it can be made again.

    Args:
        action: An `Action` of this run, or its id.
        reason: Why, for whoever reads the record later.

    Raises:
        Denied: The run has no such action, or it has neither succeeded nor failed.
        TypeError: The reason is empty, or is not text.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     first = run.call(refund, "7", 500)
        ...     run.release(first.action, reason="the bank sent it back")
        ...     run.call(refund, "7", 500).replayed
        refunding 500 on order 7
        refunding 500 on order 7
        False
    """
    await resolving.release(self._waiter, self._handle, action, reason)


async def undo(self: RunBase, *, since: Checkpoint | str) -> Done:
    """Undo what this branch has done since a checkpoint, as when a task fails or a user goes back.

    Each action whose tool has an `undo` is undone, newest first, unless someone else relies on it.
    A workflow's steps are left alone. A program that is run again comes to this same undo, and
    only finishes it.

    Args:
        since: A `Checkpoint` or its name. "start" is the run's beginning.

    Returns:
        What was undone, what is left to the workers, and what stands.

    Raises:
        InvalidEdit: There is no such checkpoint, or this is inside a plan.

    Example:
        >>> @proxy.once(key="room", undo=lambda room: print("cancelling", room))
        ... def book(room: int) -> None:
        ...     print("booking", room)
        >>> with proxy.run("trip-7") as run:
        ...     saved = run.checkpoint("before booking")
        ...     book(12)
        ...     [action.request for action in run.undo(since=saved).undone]
        booking 12
        cancelling 12
        [{'room': 12}]
    """
    return await ending.undo(self._waiter, self._handle, since)
