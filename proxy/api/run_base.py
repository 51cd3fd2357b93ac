"""The methods that `Run` and `AsyncRun` share as they are, because they never wait."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Self

from onceward import edits
from onceward.api.turns import Exchange, Turn
from onceward.decisions.place import Fork
from onceward.decisions.tool import ErrorTypes, error_types
from onceward.model.consent import Consent
from onceward.model.history import Item, Lane
from onceward.model.names import checked_name
from onceward.model.views import Outcome
from onceward.runtime import editing
from onceward.runtime.conversing import FollowedTurn, Inherited
from onceward.runtime.flight import enclosing_flight
from onceward.runtime.handle import Handle, HandleView
from onceward.runtime.scope import Observer, enter, leave
from onceward.runtime.serving import ClientCall
from onceward.runtime.waiting import Waiter


class RunBase(HandleView):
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
