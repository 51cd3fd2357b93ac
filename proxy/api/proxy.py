"""`Proxy`, the entry point. Its other methods are in `tools.py`, `approvals.py` and `queue.py`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Self

from onceward.api.approvals import ApprovalMethods
from onceward.api.pickling import ProxySite
from onceward.api.queue import QueueMethods
from onceward.api.run import Run
from onceward.api.run_context import RunContext
from onceward.api.tools import ToolMethods
from onceward.checker.registration import TransitionSystem
from onceward.decisions.workflow.definition import Definition
from onceward.errors import InDoubt
from onceward.model.names import checked_name
from onceward.model.policy.clauses import Clauses
from onceward.model.workflow.authority import Authority
from onceward.model.workflow.declare import Rule, Workflow
from onceward.runtime import resolving
from onceward.runtime.attempt import enclosing_flight
from onceward.runtime.context import innermost_entered
from onceward.runtime.telemetry.notices import OnEvent
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking
from onceward.store import locate, open_store
from onceward.store.interface import SHARED_PREFIX

MAX_RUN_ID_BYTES = 1000


class Proxy(ToolMethods, ApprovalMethods, QueueMethods):
    """Runs tools so that a retry, a restart or a rewind does not repeat their effects.

    Declare tools with `tool`, and call them inside `run`. The proxy keeps its record in a SQLite
    file or in Postgres, which it opens on first use. One proxy serves any number of threads and
    event loops. It can be pickled, as can its tools; the copy is one more worker on the same store.

    Args:
        store: The path of a SQLite file, which is created if need be, or a `postgresql://` URL.
        on_event: Called with a `Notice` when something needs a person, such as an action in doubt.
            It runs on a thread of its own, so a slow or failing callback affects no call.

    Raises:
        StoreError: The URL is not one that onceward takes.
        TypeError: `store` is not a path or a URL, or `on_event` cannot be called.

    Example:
        >>> with Proxy("mail.db") as mailer:
        ...     @mailer.once(key="to")
        ...     def welcome(to: str) -> None:
        ...         print("welcoming", to)
        ...     for attempt in range(2):
        ...         with mailer.run("signup-7"):
        ...             welcome("ana@example.com")
        welcoming ana@example.com
    """

    def __init__(self, store: str | os.PathLike[str], *, on_event: OnEvent | None = None) -> None:
        if on_event is not None and not callable(on_event):
            raise TypeError("on_event takes a function of one argument, the Notice")
        opened = open_store(store)  # This checks the location, and touches nothing yet.
        self._site = ProxySite(locate(store), on_event, opened)

    def __deepcopy__(self, memo: object) -> Self:
        """Frameworks copy their settings. A copy would be the same in all but its connections."""
        return self

    def __repr__(self) -> str:
        return f"Proxy({str(self._site.engine.store)!r})"

    def run(
        self,
        id: str,
        *,
        workflow: Workflow | TransitionSystem | None = None,
        policy: Clauses = None,
        rules: Mapping[str, Rule] | None = None,
        authority: Authority | None = None,
        turn: str | None = None,
        scope: str | None = None,
    ) -> RunContext:
        """Start or resume a run, for use in `with` or `async with`.

        A run is one piece of work. Calls are compared with the earlier calls of the same run,
        however often it is opened and by whichever process.

        The workflow, policy, rules and authority are stored when the run first starts. Later
        openings may leave them out. If they give different ones, they get a warning and the stored
        ones apply.

        Args:
            id: Names the work, such as an order or a conversation. Every retry and restart of that
                work must use the same id.
            workflow: The calls that the run must be able to finish, built with `seq`, `par` and
                `one_of`.
            policy: A clause, or a list of clauses, that limits the run's calls, such as `at_most`
                and `before`.
            rules: By name, the steps that a fork or a merge may add to the workflow. See `Rule`.
            authority: Whose signature it takes to give up a required result or to widen the policy.
                With none, the program consents by passing `consent=True`.
            turn: Names the request being served, such as a webhook's event id. Under a new name, a
                tool with `repeat` may run again. Under a name that the run knows, the calls that
                were made under it are replayed.
            scope: Names the group of runs that share keys and budgets, such as one tenant's. All
                runs with no scope form one group. A run keeps the first scope that it is given.

        Returns:
            A context manager. `with` gives a `Run`, and `async with` an `AsyncRun`.

        Raises:
            TypeError, ValueError: An argument is not valid, or on entry, the run has another scope.
            InvalidEdit: The workflow is ill-formed, or on entry, its tools could never finish it.
            EditRejected: On entry, if the policy leaves some result of the workflow no way to
                finish.
            StoreError: On entry, if the store cannot be used.

        Example:
            >>> with proxy.run("ticket-7", policy=at_most(1, refund)) as run:
            ...     refund("7", 500)
            ...     [action.status for action in run.actions()]
            refunding 500 on order 7
            'receipt 7'
            ['succeeded']
        """
        run_id = checked_name(id, "a run's id", MAX_RUN_ID_BYTES)
        definition = Definition.declared(workflow, policy, rules, authority)
        if run_id.startswith(SHARED_PREFIX):
            raise ValueError(f"a run's id cannot begin with {SHARED_PREFIX!r}")
        if scope is not None:
            definition = definition._replace(scope=checked_name(scope, "a scope"))
        request = "" if turn is None else checked_name(turn, "a turn's name")
        self._site.adopt_tools()
        return RunContext(self._site, run_id, definition, request)

    def current_run(self) -> Run | None:
        """The run, or branch, of this proxy that the calling code is inside. None outside any."""
        entered = innermost_entered(self._site)
        if entered is None:
            return None
        if entered.handle.opener:
            run_blocking(entered.handle.open(BLOCKING))
        run, flight = Run(entered.handle), enclosing_flight()
        run._taken_in = (flight, entered.observer) if flight else None
        return run

    def recover(self) -> list[InDoubt]:
        """Settle the actions in doubt, in all runs, whose tools have `idempotent` or `reconcile`.

        Call it at start-up, after the tools are declared. It may run those tools. It leaves alone
        an action whose arguments were not all stored, as with `ignore`.

        Returns:
            An `InDoubt` for each action that stays in doubt. Settle those with `Run.resolve`.

        Raises:
            StoreError: The store cannot be used, or a run is damaged. In the second case the other
                runs have been recovered.

        Example:
            >>> for doubt in proxy.recover():
            ...     print("needs a person:", doubt.action.run_id, doubt.action.label)
        """
        self._site.adopt_tools()
        return run_blocking(resolving.recover(BLOCKING, self._site))

    async def arecover(self) -> list[InDoubt]:
        """`recover`, without blocking the event loop."""
        self._site.adopt_tools()
        return await resolving.recover(AWAITING, self._site)

    def close(self) -> None:
        """Wait for running tools and release the store. A later call opens it again."""
        run_blocking(self._site.detach().close(BLOCKING))

    async def aclose(self) -> None:
        """`close`, without blocking the event loop."""
        await self._site.detach().close(AWAITING)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
