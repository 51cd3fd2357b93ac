"""Handles on a run. `Run` and `AsyncRun` have the same methods, without and with `await`."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Concatenate, Literal, ParamSpec, Self, TypeVar, overload

from onceward import edits
from onceward.api.turns import Exchange, Turn, call_tool
from onceward.decisions.place import Fork
from onceward.decisions.tool import ErrorTypes, error_types
from onceward.errors import Diverged
from onceward.model.consent import Consent
from onceward.model.declare import Clauses, Rule
from onceward.model.history import Item, Lane
from onceward.model.names import checked_name
from onceward.model.views import Action, Checkpoint, HistoryEntry, Outcome
from onceward.runtime import editing, reading, resolving
from onceward.runtime.conversing import FollowedTurn, Inherited
from onceward.runtime.flight import enclosing_flight
from onceward.runtime.handle import Handle, HandleView
from onceward.runtime.scope import Observer, enter, leave
from onceward.runtime.serving import ClientCall
from onceward.runtime.waiting import AWAITING, BLOCKING, Waiter, run_blocking

P = ParamSpec("P")
T = TypeVar("T")
B = TypeVar("B", bound="_Branch")


class _Branch(HandleView):
    """What needs no waiting, and so is the same on both kinds of handle."""

    _waiter: Waiter

    @property
    def id(self) -> str:
        """The run's id."""
        return self._handle.run_id

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id!r} at {self._handle.node}>"

    def __enter__(self) -> Self:
        enter(self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        leave(self._handle)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.__exit__()

    def as_sync(self) -> Run:
        """This same handle, with blocking methods."""
        return Run(self._handle)

    def as_async(self) -> AsyncRun:
        """This same handle, with methods to await."""
        return AsyncRun(self._handle)

    @contextmanager
    def observe(
        self,
        *,
        body: Callable[..., Any] | None = None,
        context: Callable[[inspect.Parameter], bool] | None = None,
        not_sent: ErrorTypes = (),
        seen: set[str] | None = None,
        ahead: Iterable[Mapping[str, Any]] = (),
        unseen: Collection[str] = (),
        tag: str | None = None,
        is_error: Callable[[Any], object] | None = None,
    ) -> Iterator[list[Outcome[Any]]]:
        """Enter the run, and collect the outcome of each governed call made in the block.

        This is the low-level hook for adapters. `turn` does the same, and also follows the
        conversation, which makes `seen`, `ahead`, `unseen` and `tag` unnecessary.

        A final failure is collected too, with the error as its value. Calls that a governed tool
        makes in its turn are not collected, and get only `context` and `not_sent`.

        Args:
            body: Runs in place of the tool's function.
            context: Picks out the parameters that a framework injects, to stay out of the request.
            not_sent: A framework's pause signals. They leave the action unsent, to be resumed.
            seen: The ids of the actions whose results the conversation has. A call to a tool with
                `repeat=True` is the first equal action that is not in this set, and leaves a mark
                in it, so blocks that share one set count their equal calls together.
            ahead: With `seen`, the calls that come first but cannot share the set, each as the
                keyword arguments in which it may differ. Each equal one is left its own action.
            unseen: The ids of actions that the conversation lacks although the branch has seen
                them. They too make a different request to a tool with no key `Diverged`.
            tag: Stored with each entry that the calls write, for `history` to give in `details`.
            is_error: Tells whether a returned value carries the framework's error flag, and may
                give the error's text. Such a result counts as a final failure. If it gives an
                exception instead, the action ends as if the tool had raised that, while the
                caller still gets the value.
        """
        if seen is not None and not isinstance(seen, set):
            raise TypeError(f"seen is a set that the calls add to, not a {type(seen).__name__}")
        observer = Observer(
            within=enclosing_flight(),
            body=body,
            context=context,
            not_sent=error_types(not_sent),
            seen=seen,
            ahead=ahead,
            unseen=unseen,
            tag=tag,
            is_error=is_error,
        )
        enter(self._handle, observer)
        try:
            yield observer.outcomes
        finally:
            leave(self._handle)

    def turn(
        self,
        history: Iterable[Item],
        *,
        name: str | None = None,
        consent: Consent = None,
        inherited: Inherited | None = None,
        lane: Lane | None = None,
    ) -> Turn:
        """For adapters: say that this model turn, after those, makes these calls.

            call = ToolCall("call_1", "refund", '{"order": "42"}')
            turn = run.turn([ModelTurn([call]), UserMessage("Refund order 42.")])
            reply = turn.answer(0, lambda: refund("42"))

        Nothing is read or stored until a governed call is made. If the history lacks calls that
        the run has made since, that call first asks for a restore to where they part.

        Args:
            history: The conversation, newest first, as the items of `onceward.turns`. It starts
                with the turn to answer. Only as much is read as it takes to place that turn, so
                give a generator.
            name: Names the request being served, as `turn=` does for `Proxy.run`.
            consent: Lets a rewind give up an unfinished workflow, as for `restore`.
            inherited: For a run with calls that were made through `observe(tag=...)`. It gets the
                run's `history()`, and gives the ids of the actions whose outcomes this
                conversation has had, and of those that a refusal quoted to it.
            lane: For a framework that can tell a rewind from a summary, or that runs several
                conversations in one run. It then decides which turn came before this one.

        Raises:
            TypeError: The history does not start with a `ModelTurn`.
        """
        request = None if name is None else checked_name(name, "a turn's name")
        return Turn(FollowedTurn(self._handle, history, request, consent, inherited, lane))

    def exchange(self, *, within: timedelta = timedelta(seconds=10)) -> Exchange:
        """For servers: begin one request from a client that shows no conversation.

        Args:
            within: For a tool with `repeat="auto"`, how long after a success an equal call is
                taken for a double, provided that nothing else has succeeded since.
        """
        if not isinstance(within, timedelta) or within < timedelta(0):
            raise ValueError("within takes a timedelta, not below zero")
        return Exchange(ClientCall(self._handle, within // timedelta(microseconds=1)))

    def _wrap(self, fork: Fork[Handle]) -> Fork[Self]:
        return Fork(fork.name, type(self)(fork.left), type(self)(fork.right))

    async def _fork(self, edit: edits.Edit) -> Fork[Self]:
        fork = await editing.perform(self._waiter, self._handle, edit)
        assert fork is not None
        return self._wrap(fork)


async def checkpoint(self: _Branch, name: str | None = None) -> Checkpoint:
    """Save where this branch stands, to restore it later. Your program's own state is not saved.

        start = run.checkpoint("start of payment")
        run.restore(start)

    Args:
        name: If the run has a checkpoint of this name, that one is given back and nothing changes.
            Name the checkpoints of a program that may be run again.

    Raises:
        InvalidEdit: The handle spans an open fork, or its branch was replaced.
    """
    return await editing.checkpoint(self._waiter, self._handle, name)


async def restore(
    self: _Branch,
    checkpoint: Checkpoint | str,
    *,
    rule: str | Rule | None = None,
    consent: Consent = None,
) -> None:
    """Take this branch back to a checkpoint. The actions since then stay in the record, as lost.

    Args:
        checkpoint: A `Checkpoint` or its name. "start" is the run's beginning.
        rule: A rule of the run, or its name, that says where such a restore may be made.
        consent: Needed to give up an unfinished workflow: True, or in a run with an authority,
            that `Authority` with its private key, or its signature.

    Raises:
        InvalidEdit: There is no such checkpoint, the handle spans a fork, or consent is missing.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    edit = edits.RestoreReplace(checkpoint, rule=rule, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def fork_choice(
    self: B, rule: str | Rule | None = None, *, name: str | None = None
) -> Fork[B]:
    """Split the branch into two alternatives. The first call picks one, and closes the other.

    Args:
        rule: A rule of the run, or its name, whose `left` and `right` steps are added to the arms.
        name: If the run has a fork of this name, that one is resumed.

    Raises:
        InvalidEdit: The handle spans an open fork, or the rule or the name does not fit.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    return await self._fork(edits.ForkChoice(rule, name=name))


async def fork_parallel(
    self: B, rule: str | Rule | None = None, *, name: str | None = None
) -> Fork[B]:
    """Split the branch into two that both go on. An equal call on both is one action.

        fork = run.fork_parallel(name="quotes")
        with fork.left:
            refund("42", 500)
        run.merge_join(fork)

    Args:
        rule: A rule of the run, or its name, whose `left` and `right` steps are added to the arms.
        name: If the run has a fork of this name, that one is resumed.

    Raises:
        InvalidEdit: The handle spans an open fork, or the rule or the name does not fit.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    return await self._fork(edits.ForkParallel(rule, name=name))


async def restore_live(
    self: B,
    checkpoint: Checkpoint | str,
    *,
    rule: str | Rule | None = None,
    name: str | None = None,
) -> Fork[B]:
    """Keep this branch as the fork's `.left`, and run a copy of a checkpoint as its `.right`.

    Args:
        checkpoint: A `Checkpoint` or its name.
        rule: A rule of the run, or its name, that says where such a restore may be made.
        name: If the run has a fork of this name, that one is resumed.

    Raises:
        InvalidEdit: There is no such checkpoint, or the handle spans an open fork.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    return await self._fork(edits.RestoreLive(checkpoint, rule=rule, name=name))


async def merge_select(
    self: _Branch,
    fork: Fork[HandleView] | str,
    winner: HandleView | Literal["left", "right"],
    rule: str | Rule | None = None,
    *,
    consent: Consent = None,
) -> None:
    """End a fork made by `fork_choice`, and continue on one arm.

    Args:
        fork: The `Fork` or its name.
        winner: `fork.left`, `fork.right`, "left" or "right".
        rule: A rule of the run, or its name, whose `then` steps follow the merge.
        consent: Needed in a run with a workflow or rules, to give up the other arm. As for
            `restore`.

    Raises:
        InvalidEdit: The other arm has already made a call, or consent is missing.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    edit = edits.MergeSelect(fork, winner, rule, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def merge_join(
    self: _Branch, fork: Fork[HandleView] | str, rule: str | Rule | None = None
) -> None:
    """End a parallel fork or a live restore, and continue with all that both arms have seen.

    Args:
        fork: The `Fork` or its name.
        rule: A rule of the run, or its name, whose `then` steps follow the merge.

    Raises:
        InvalidEdit: The fork is a choice, or is not this handle's to merge.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    await editing.perform(self._waiter, self._handle, edits.MergeJoin(fork, rule))


async def extend(
    self: _Branch,
    *,
    policy: Clauses = None,
    rules: Mapping[str, Rule] | None = None,
    consent: Consent = None,
) -> None:
    """Replace the policy by a wider one, or add rules. Repeating an extension changes nothing.

    Args:
        policy: The whole new policy. It must allow all that the current one does.
        rules: Further rules, by name.
        consent: Needed in a run with an authority. As for `restore`.

    Raises:
        InvalidEdit: The policy is narrower, a rule's name is taken, or consent is missing.
    """
    edit = edits.Extend(policy=policy, rules=rules, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def check(self: _Branch, edit: edits.Edit) -> edits.Answer:
    """Decide an edit without making it. The answer is `Accepted`, `Rejected` or `Invalid`.

    Args:
        edit: One of `onceward.edits`, such as `edits.ForkParallel()`.

    Raises:
        TooLarge: The checker ran out of its budget.
    """
    return await editing.check(self._waiter, self._handle, edit)


async def commit(self: B, answer: edits.Answer) -> Fork[B] | None:
    """Make an edit that was checked earlier. Gives the `Fork`, if the edit makes one.

    Args:
        answer: What `check` gave on this branch.

    Raises:
        Stale: The record has changed since the check.
        InvalidEdit, EditRejected: The answer was not `Accepted`.
    """
    fork = await editing.commit(self._waiter, self._handle, answer)
    return None if fork is None else self._wrap(fork)


async def consent_message(self: _Branch, edit: edits.Edit) -> bytes:
    """The JSON that an authority signs to allow an edit. Any change to the record voids it.

    Args:
        edit: One of `onceward.edits`.

    Raises:
        InvalidEdit: The edit does not apply, or takes nobody's signature.
    """
    return await editing.consent_message(self._waiter, self._handle, edit)


async def allowed(self: _Branch) -> list[str]:
    """The labels of the steps that may come next; with no workflow, those the policy allows."""
    return await reading.allowed(self._waiter, self._handle)


async def history(self: _Branch, *, after: int = 0, values: bool = True) -> list[HistoryEntry]:
    """The entries of the run's journal, oldest first.

    Args:
        after: Leaves out the entries up to this position.
        values: With False, no request or result is read, and each entry's `value` is None.
    """
    return await reading.history(self._waiter, self._handle, after, values)


async def actions(self: _Branch) -> list[Action]:
    """The run's actions, in the order of their authorization."""
    return await reading.actions(self._waiter, self._handle)


async def forks(self: B) -> dict[str, Fork[B]]:
    """The run's open forks, by name."""
    return {fork.name: self._wrap(fork) for fork in await editing.forks(self._waiter, self._handle)}


async def acknowledge(self: _Branch, diverged: Diverged | Iterable[Action | str]) -> None:
    """Say that these actions are known, so that a different request is no longer refused for them.

    Args:
        diverged: The `Diverged` that was raised, or a list of actions or of their ids.

    Raises:
        Denied: The run has no such action, or this handle's branch was replaced.
    """
    await resolving.acknowledge(self._waiter, self._handle, diverged)


async def resolve(
    self: _Branch, action: Action | str, outcome: Any, *, reason: str | None = None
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


async def release(self: _Branch, action: Action | str, *, reason: str) -> None:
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


def _blocking(
    method: Callable[Concatenate[B, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[B, P], T]:
    @functools.wraps(method)
    def blocking(self: B, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return run_blocking(method(self, *args, **kwargs))

    return blocking


class AsyncRun(_Branch):
    """A run, or one branch of it, from `async with proxy.run(...)`."""

    _waiter = AWAITING

    checkpoint = checkpoint
    restore = restore
    restore_live = restore_live
    fork_choice = fork_choice
    fork_parallel = fork_parallel
    merge_select = merge_select
    merge_join = merge_join
    extend = extend
    check = check
    commit = commit
    consent_message = consent_message
    allowed = allowed
    history = history
    actions = actions
    forks = forks
    acknowledge = acknowledge
    resolve = resolve
    release = release

    @overload
    async def call(
        self, tool: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> Outcome[T]: ...
    @overload
    async def call(
        self, tool: Callable[..., Any] | str, /, *args: Any, **kwargs: Any
    ) -> Outcome[Any]: ...
    async def call(self, tool: Any, /, *args: Any, **kwargs: Any) -> Outcome[Any]:
        """Call a tool from this branch, and learn whether it ran or was replayed.

        Args:
            tool: A decorated function of this proxy, or its name. The other arguments are its own.

        Raises:
            Denied, InDoubt: As for a direct call, which also raises the tool's own errors.
            ValueError: The proxy has no such tool.
        """
        return await call_tool(self._waiter, self._handle, tool, args, kwargs)


class Run(_Branch):
    """A run, or one branch of it, from `with proxy.run(...)`."""

    _waiter = BLOCKING

    checkpoint = _blocking(checkpoint)
    restore = _blocking(restore)
    restore_live = _blocking(restore_live)
    fork_choice = _blocking(fork_choice)
    fork_parallel = _blocking(fork_parallel)
    merge_select = _blocking(merge_select)
    merge_join = _blocking(merge_join)
    extend = _blocking(extend)
    check = _blocking(check)
    commit = _blocking(commit)
    consent_message = _blocking(consent_message)
    allowed = _blocking(allowed)
    history = _blocking(history)
    actions = _blocking(actions)
    forks = _blocking(forks)
    acknowledge = _blocking(acknowledge)
    resolve = _blocking(resolve)
    release = _blocking(release)

    def call(self, tool: Callable[..., Any] | str, /, *args: Any, **kwargs: Any) -> Outcome[Any]:
        """Call a tool from this branch, and learn whether it ran or was replayed.

        Args:
            tool: A decorated function of this proxy, or its name. The other arguments are its own.

        Raises:
            Denied, InDoubt: As for a direct call, which also raises the tool's own errors.
            ValueError: The proxy has no such tool.
        """
        return run_blocking(call_tool(self._waiter, self._handle, tool, args, kwargs))
