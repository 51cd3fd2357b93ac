"""The methods that `Run` and `AsyncRun` share as they are, because they never wait."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import Context
from datetime import timedelta
from typing import Any, Self

from onceward import edits
from onceward.api.handoff import Handoff
from onceward.api.turns import Exchange, Turn
from onceward.compat.listed import Listed
from onceward.decisions.callers.place import Fork
from onceward.decisions.tool import ErrorTypes, error_types
from onceward.model.conversations.history import Item, Lane
from onceward.model.names import checked_name
from onceward.model.views import Outcome
from onceward.model.workflow.consent import Consent
from onceward.runtime import editing
from onceward.runtime.attempt import Flight, enclosing_flight, part, rejoin
from onceward.runtime.callers.client import ClientCall
from onceward.runtime.callers.conversation import FollowedTurn, Inherited
from onceward.runtime.callers.hidden_history import HiddenTurn
from onceward.runtime.context import Block, Observer, carrying, enter, leave, plan_around
from onceward.runtime.handle import Handle, HandleView
from onceward.runtime.waiting.waiter import Waiter


class RunBase(HandleView):
    """A handle on a run or a branch. Calls made inside `with handle:` belong to that place."""

    _waiter: Waiter
    _taken_in: tuple[Flight, Observer | None] | None = None
    """The tool whose body got this handle from `current_run`, and may lend it to its threads."""

    @property
    def _handle(self) -> Handle:
        """Inside a plan of the run, every handle on the run stands for that plan."""
        return plan_around(self._own) or self._own

    @property
    def id(self) -> str:
        """The run's id."""
        return self._handle.run_id

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id!r} at {self._handle.node}>"

    def __enter__(self) -> Self:
        flight, observer = self._taken_in or (None, None)
        has_rejoined = flight is not None and rejoin(flight)
        enter(self._handle, observer if has_rejoined else None, self._own).rejoined = has_rejoined
        return self

    def __exit__(self, *_: object) -> None:
        if (entered := leave(self._own)) and entered.rejoined:
            part()

    def _calling(self) -> AbstractContextManager[object]:
        return self if self._taken_in else nullcontext()

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.__exit__()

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
        """For adapters: enter the run, and collect the outcome of each governed call in the block.

        This is the low-level hook. Prefer `turn`, which also follows the conversation, and so needs
        none of `seen`, `ahead`, `unseen` and `tag`.

        A final failure is collected too, with the error as its value. If a governed tool calls
        other tools, those calls are not collected, and only `context` and `not_sent` apply to them.

        Args:
            body: A function to run in place of the tool's own, with the same arguments.
            context: Tells whether a parameter is one that the framework injects. Such parameters
                are left out of the request.
            not_sent: The exceptions by which the framework pauses a tool. They leave the action
                unsent, so that it can be resumed.
            seen: The ids of the actions whose results the conversation has. A call to a tool with
                `every_time` replays the first equal action that is not in this set, or else is
                new. Calls add to the set, so blocks that share it count their equal calls together.
            ahead: For use with `seen`: the keyword arguments of calls that come before this block's
                but cannot share its set. One action is left for each that equals this block's call.
            unseen: The ids of actions that the branch has seen and the conversation has not. While
                there is one, a different request to the same tool raises `Diverged`, if the tool
                has no key.
            tag: Text to store with each entry that the calls write. `history` gives it in
                `details`.
            is_error: Tells whether a returned value carries the framework's error flag. If it
                returns true, or the error's text, the action has failed for good. If it returns an
                exception, the action ends as if the tool had raised that. The caller gets the value
                either way.

        Yields:
            A list, which grows by one `Outcome` as each call ends.

        Raises:
            TypeError: An argument has the wrong type.
        """
        if seen is not None and not isinstance(seen, set):
            raise TypeError(f"seen is a set that the calls add to, not a {type(seen).__name__}")
        observer = Observer(
            within=enclosing_flight(),
            body=body,
            context=context,
            not_sent=error_types(not_sent),
            block=None if seen is None else Block(Listed(seen, ahead, context), None),
            unseen=unseen,
            tag=tag,
            is_error=is_error,
        )
        enter(self._handle, observer, self._own)
        try:
            yield observer.outcomes
        finally:
            leave(self._own)

    def carried(self) -> Callable[[], Context | None]:
        """For adapters: lend the calling code's context to threads that are started without it.

        Returns:
            A function that gives the context for such a thread: this one, or that of the plan
            which this thread has entered since. It gives None if several plans are entered, or
            another thread's, since the asking thread does not show whose it is.
        """
        return carrying(self._handle)

    def turn(
        self,
        history: Iterable[Item] | None,
        *,
        name: str | None = None,
        consent: Consent = None,
        inherited: Inherited | None = None,
        lane: Lane | None = None,
    ) -> Turn:
        """For adapters: say which calls the model has just made, and what came before them.

        Nothing is read or stored until one of the calls reaches a governed tool. If the history
        shows that the conversation was rewound, the run is then restored to the point where the two
        part.

        Args:
            history: The conversation, newest first, as the items of `onceward.turns`. The first is
                the `ModelTurn` to answer. It is read only as far as a turn that the run knows, so a
                generator saves converting the rest. Give None if the framework hides the history.
                The caller is then this opening of the run, and the `Turn` serves any number of
                calls, each named by a `ToolCall`.
            name: Names the request being served, as `turn=` does for `Proxy.run`.
            consent: Lets a rewind give up an unfinished workflow, as for `restore`.
            inherited: For a run whose earlier calls were made through `observe(tag=...)`. This
                function gets the run's `history()`. It returns two collections of action ids: those
                whose outcomes this conversation was given, and those that a refusal quoted to it.
            lane: For a framework that can tell a rewind from a summary, or that runs several
                conversations in one run. The `Lane` then says which turn came before this one.

        Returns:
            A `Turn`. Run each of the model's calls through its `answer`.

        Raises:
            TypeError: The history does not start with a `ModelTurn` of `ToolCall`s.

        Example:
            >>> call = ToolCall("call_1", "refund", '{"order": "7", "cents": 500}')
            >>> with proxy.run("chat-7") as run:
            ...     turn = run.turn([ModelTurn([call]), UserMessage("Refund order 7.")])
            ...     turn.answer(0, lambda: refund("7", 500)).value
            refunding 500 on order 7
            'receipt 7'
        """
        request = None if name is None else checked_name(name, "a turn's name")
        if history is None:
            return Turn(HiddenTurn(self._handle, request))
        return Turn(FollowedTurn(self._handle, history, request, consent, inherited, lane))

    def exchange(self, *, within: timedelta = timedelta(seconds=10)) -> Exchange:
        """For servers: begin one request from a client whose conversation you cannot see.

        Args:
            within: For a `when_meant` tool: an equal call that comes within this time of a
                success is a duplicate and is replayed, unless another call has succeeded in
                between.

        Returns:
            An `Exchange`, through which to make the call and to report whether its reply went out.

        Raises:
            ValueError: `within` is not a timedelta, or is negative.
        """
        if not isinstance(within, timedelta) or within < timedelta(0):
            raise ValueError("within takes a timedelta of zero or more")
        return Exchange(ClientCall(self._handle, within // timedelta(microseconds=1)))

    def handoff(self, call: str) -> Handoff:
        """For hooks: govern a call that another process carries out.

        Args:
            call: Its id, by which any process can report on it later.

        Returns:
            A `Handoff`, through which to start the call and to report how it ended.

        Raises:
            TypeError, ValueError: `call` is not a name.
        """
        return Handoff(self._handle, checked_name(call, "a call's id"))

    def _wrap(self, fork: Fork[Handle]) -> Fork[Self]:
        return Fork(fork.name, type(self)(fork.left), type(self)(fork.right))

    async def _fork(self, edit: edits.Edit) -> Fork[Self]:
        fork = await editing.perform(self._waiter, self._handle, edit)
        assert fork is not None
        return self._wrap(fork)
