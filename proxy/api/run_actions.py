"""The methods of a run that read its actions, or record what a person has found out about them.

Each is written once, as a coroutine. `onceward.api.run` makes it a method of both kinds of handle.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from onceward.api.run_base import RunBase
from onceward.errors import Diverged
from onceward.model.views import Action, HistoryEntry
from onceward.runtime import reading, resolving


async def allowed(self: RunBase) -> list[str]:
    """The labels of the steps that may come next; with no workflow, those the policy allows."""
    return await reading.allowed(self._waiter, self._handle)


async def history(self: RunBase, *, after: int = 0, values: bool = True) -> list[HistoryEntry]:
    """The entries of the run's journal, oldest first.

    Args:
        after: Leaves out the entries up to this position.
        values: With False, no request or result is read, and each entry's `value` is None.
    """
    return await reading.history(self._waiter, self._handle, after, values)


async def actions(self: RunBase) -> list[Action]:
    """The run's actions, in the order of their authorization."""
    return await reading.actions(self._waiter, self._handle)


async def acknowledge(self: RunBase, diverged: Diverged | Iterable[Action | str]) -> None:
    """Say that these actions are known, so that a different request is no longer refused for them.

    Args:
        diverged: The `Diverged` that was raised, or a list of actions or of their ids.

    Raises:
        Denied: The run has no such action, or this handle's branch was replaced.
    """
    await resolving.acknowledge(self._waiter, self._handle, diverged)


async def resolve(
    self: RunBase, action: Action | str, outcome: Any, *, reason: str | None = None
) -> None:
    """Record what became of an action in doubt, once you have found out from the service.

    Args:
        action: An `Action` of this run, or its id.
        outcome: Its result; `NotSent()` if nothing happened, so that it may be sent again; or
            `ToolFailed(...)` if it was refused for good.
        reason: How you know, for whoever reads the record later.

    Raises:
        Denied: The action is still running, or already has a result.
        ValueError: The result cannot be stored.
    """
    await resolving.resolve(self._waiter, self._handle, action, outcome, reason)


async def release(self: RunBase, action: Action | str, *, reason: str) -> None:
    """Free a finished action's key for every caller, as when a success turns out to be none.

    The next call with that key is a new action. The old one stays in the record, and still counts
    for the policy.

    Args:
        action: An `Action` of this run, or its id.
        reason: Why, for whoever reads the record later.

    Raises:
        Denied: The run has no such action, or it has neither succeeded nor failed.
    """
    await resolving.release(self._waiter, self._handle, action, reason)
