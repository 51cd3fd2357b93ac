"""Handles on a run. `Run` and `AsyncRun` have the same methods, without and with `await`."""

from __future__ import annotations

import functools
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar, overload

from onceward.api import run_actions, run_edits
from onceward.api.run_base import RunBase
from onceward.api.turns import call_tool
from onceward.model.views import Outcome
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking

P = ParamSpec("P")
T = TypeVar("T")
B = TypeVar("B", bound=RunBase)


def _blocking(
    method: Callable[Concatenate[B, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[B, P], T]:
    """The sync form of a method. With the blocking waiter its coroutine never suspends."""

    @functools.wraps(method)
    def blocking(self: B, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return run_blocking(method(self, *args, **kwargs))

    return blocking


class _Convertible(RunBase):
    """Either kind of handle gives the other, for programs that mix sync and async code."""

    def as_sync(self) -> Run:
        """A handle on the same place, whose methods block."""
        return Run(self._handle)

    def as_async(self) -> AsyncRun:
        """A handle on the same place, whose methods are awaited."""
        return AsyncRun(self._handle)


class AsyncRun(_Convertible):
    """A handle on a run, or on one branch of it, from `async with proxy.run(...)`.

    It has the methods of `Run`. Await them all, except `as_sync`, `as_async`, `observe`, `turn`,
    `exchange` and `handoff`. Their examples show the sync form.
    """

    _waiter = AWAITING

    checkpoint = run_edits.checkpoint
    restore = run_edits.restore
    restore_live = run_edits.restore_live
    fork_choice = run_edits.fork_choice
    fork_parallel = run_edits.fork_parallel
    merge_select = run_edits.merge_select
    merge_join = run_edits.merge_join
    extend = run_edits.extend
    check = run_edits.check
    commit = run_edits.commit
    consent_message = run_edits.consent_message
    allowed = run_actions.allowed
    history = run_actions.history
    actions = run_actions.actions
    forks = run_edits.forks
    acknowledge = run_actions.acknowledge
    resolve = run_actions.resolve
    release = run_actions.release

    @overload
    async def call(
        self, tool: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> Outcome[T]: ...
    @overload
    async def call(
        self, tool: Callable[..., Any] | str, /, *args: Any, **kwargs: Any
    ) -> Outcome[Any]: ...
    async def call(self, tool: Any, /, *args: Any, **kwargs: Any) -> Outcome[Any]:
        """Call a tool on this branch, and learn whether it ran or was replayed.

        Args:
            tool: A decorated function of this proxy, or its name.
            *args, **kwargs: The tool's own arguments.

        Raises:
            Denied, InDoubt: As for a direct call. The tool's own errors are raised too.
            ValueError: The proxy has no such tool.
        """
        return await call_tool(self._waiter, self._handle, tool, args, kwargs)


class Run(_Convertible):
    """A handle on a run, or on one branch of it, from `with proxy.run(...)`.

    Calls made inside `with handle:` belong to that run or branch, which is also how a new thread
    joins a run. Any method that reads or writes the record raises `StoreError` if the store cannot
    be used.
    """

    _waiter = BLOCKING

    checkpoint = _blocking(run_edits.checkpoint)
    restore = _blocking(run_edits.restore)
    restore_live = _blocking(run_edits.restore_live)
    fork_choice = _blocking(run_edits.fork_choice)
    fork_parallel = _blocking(run_edits.fork_parallel)
    merge_select = _blocking(run_edits.merge_select)
    merge_join = _blocking(run_edits.merge_join)
    extend = _blocking(run_edits.extend)
    check = _blocking(run_edits.check)
    commit = _blocking(run_edits.commit)
    consent_message = _blocking(run_edits.consent_message)
    allowed = _blocking(run_actions.allowed)
    history = _blocking(run_actions.history)
    actions = _blocking(run_actions.actions)
    forks = _blocking(run_edits.forks)
    acknowledge = _blocking(run_actions.acknowledge)
    resolve = _blocking(run_actions.resolve)
    release = _blocking(run_actions.release)

    def call(self, tool: Callable[..., Any] | str, /, *args: Any, **kwargs: Any) -> Outcome[Any]:
        """Call a tool on this branch, and learn whether it ran or was replayed.

        Args:
            tool: A decorated function of this proxy, or its name.
            *args, **kwargs: The tool's own arguments.

        Raises:
            Denied, InDoubt: As for a direct call. The tool's own errors are raised too.
            ValueError: The proxy has no such tool.

        Example:
            >>> with proxy.run("ticket-1") as run:
            ...     outcome = run.call(refund, "42", cents=500)
            >>> outcome.value, outcome.replayed
            ('receipt 42', True)
        """
        return run_blocking(call_tool(self._waiter, self._handle, tool, args, kwargs))
