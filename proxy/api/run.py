"""Handles on a run. `Run` and `AsyncRun` have the same methods, without and with `await`."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, ParamSpec, TypeVar, overload

from onceward.api import run_actions, run_edits
from onceward.api.blocking import blocking
from onceward.api.plans import AsyncPlans, Plans
from onceward.api.run_base import RunBase
from onceward.api.turns import call_tool
from onceward.model.views import Outcome
from onceward.runtime.plans import ending
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking

P = ParamSpec("P")
T = TypeVar("T")


class _Convertible(RunBase):
    """Either kind of handle gives the other, for programs that mix sync and async code."""

    def as_sync(self) -> Run:
        """A handle on the same place, whose methods block."""
        return Run(self._own)

    def as_async(self) -> AsyncRun:
        """A handle on the same place, whose methods are awaited."""
        return AsyncRun(self._own)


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
    undo = run_actions.undo

    async def plans(self, count: int, *, name: str | None = None) -> AsyncPlans:
        """As `Run.plans`, which explains `count` and `name`."""
        found = await ending.open_plans(self._waiter, self._handle, count, name)
        return AsyncPlans(self._handle, *found)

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
        with self._calling():
            return await call_tool(self._waiter, self._handle, tool, args, kwargs)


class Run(_Convertible):
    """A handle on a run, or on one branch of it, from `with proxy.run(...)`.

    Calls made inside `with handle:` belong to that run or branch, which is also how a new thread
    joins a run. Any method that reads or writes the record raises `StoreError` if the store cannot
    be used.
    """

    _waiter = BLOCKING

    checkpoint = blocking(run_edits.checkpoint)
    restore = blocking(run_edits.restore)
    restore_live = blocking(run_edits.restore_live)
    fork_choice = blocking(run_edits.fork_choice)
    fork_parallel = blocking(run_edits.fork_parallel)
    merge_select = blocking(run_edits.merge_select)
    merge_join = blocking(run_edits.merge_join)
    extend = blocking(run_edits.extend)
    check = blocking(run_edits.check)
    commit = blocking(run_edits.commit)
    consent_message = blocking(run_edits.consent_message)
    allowed = blocking(run_actions.allowed)
    history = blocking(run_actions.history)
    actions = blocking(run_actions.actions)
    forks = blocking(run_edits.forks)
    acknowledge = blocking(run_actions.acknowledge)
    resolve = blocking(run_actions.resolve)
    release = blocking(run_actions.release)
    undo = blocking(run_actions.undo)

    def plans(self, count: int, *, name: str | None = None) -> Plans:
        """Begin several plans, to try them all and keep one.

        Inside a plan, a call whose tool has an `undo` is sent at once, and any other is held.
        Keeping a plan sends what it holds, and undoes what only the others did.

        Args:
            count: How many plans.
            name: Finds the plans again while they are open, in any process and under any `turn=`.
                A request that comes again finds its own even after they have ended.

        Returns:
            The plans, as a sequence. End them with `keep` or `drop`.

        Raises:
            InvalidEdit: This is inside a plan or covers an open fork, or the run has another
                number of plans with this name.

        Example:
            >>> @proxy.once(key="seat", undo=lambda seat: print("releasing", seat))
            ... def hold(seat: str) -> None:
            ...     print("holding", seat)
            >>> with proxy.run("trip-7") as run:
            ...     plans = run.plans(2, name="seats")
            ...     for plan, seat in zip(plans, ["1A", "9C"]):
            ...         with plan:
            ...             hold(seat)
            ...             held = plan.queue(refund, "7", 500)
            ...     done = plans.keep(plans[1])
            holding 1A
            holding 9C
            refunding 500 on order 7
            releasing 1A
        """
        found = run_blocking(ending.open_plans(self._waiter, self._handle, count, name))
        return Plans(self._handle, *found)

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
        with self._calling():
            return run_blocking(call_tool(self._waiter, self._handle, tool, args, kwargs))
