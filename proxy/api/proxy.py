"""`Proxy`, the entry point. Its decorator is in `tools.py`, and approvals are in `approvals.py`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Self

from onceward.api.approvals import ApprovalMethods
from onceward.api.pickling import ProxySite
from onceward.api.run import Run
from onceward.api.run_context import RunContext
from onceward.api.tools import ToolMethods
from onceward.checker.registration import TransitionSystem
from onceward.decisions.definition import Definition
from onceward.errors import InDoubt
from onceward.model.authority import Authority
from onceward.model.declare import Clauses, Rule, Workflow
from onceward.model.names import checked_name
from onceward.runtime import resolving
from onceward.runtime.notices import OnEvent
from onceward.runtime.scope import innermost_entered
from onceward.runtime.waiting import AWAITING, BLOCKING, run_blocking
from onceward.store import locate, open_store
from onceward.store.journal import SHARED_PREFIX

MAX_RUN_ID_BYTES = 1000


class Proxy(ToolMethods, ApprovalMethods):
    """Governs tools, and keeps their record in a SQLite file or at a `postgresql://` URL.

    One proxy serves any number of threads and event loops. It opens its store on first use.
    It can be pickled, as can its tools; the copy is one more worker on the same store.

    Args:
        store: The file's path, or the URL.
        on_event: Called with a `Notice` when something needs a person, such as an action in doubt.
            It runs on a thread of its own, so one that fails or is slow changes no call.

    Raises:
        StoreError: The URL is not one that onceward takes.
        TypeError: `on_event` cannot be called.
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
        """Start or resume a run, in `with` or `async with`.

            with proxy.run("order-42", policy=[at_most(1, refund)]) as run:
                refund("42", 500)

        The workflow, policy, rules and authority are stored when the run starts. Later openings
        may leave them out, and get a warning if they give others.

        Args:
            id: Names the thing to protect, such as an order or a conversation. Every retry and
                restart of that work must use the same id.
            workflow: The calls that the run must be able to finish, built with `seq`, `par` and
                `one_of`.
            policy: Clauses that limit the run's calls, such as `at_most` and `before`.
            rules: By name, what a fork, restore or merge may add to the workflow.
            authority: Whose signature it takes to give up a required result or widen the policy.
                By default the program's own word is enough.
            turn: Names the request being served, such as a webhook's event id. With a new name,
                all earlier actions count as seen, so a tool with `repeat` may run again. With a
                known one, the calls that were made under it are replayed.
            scope: Names the runs that share keys and budgets, such as those of one tenant. Runs
                that start without one share with each other. A run keeps the first scope that it
                is given, and giving it another is a ValueError on entry.

        Raises:
            TypeError, ValueError: An argument is not valid.
            EditRejected: On entry, if the policy leaves the workflow no way to finish.
            StoreError: On entry, if the store cannot be used.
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
        """The run or branch of this proxy that the calling code is inside."""
        entered = innermost_entered(self._site)
        if entered is None:
            return None
        if entered.handle.opener:
            run_blocking(entered.handle.open(BLOCKING))
        return Run(entered.handle)

    def recover(self) -> list[InDoubt]:
        """Settle what `idempotent` and `reconcile` can, in all runs. Call it at start-up.

        Returns:
            An `InDoubt` for each action that stays in doubt.

        Raises:
            StoreError: The store cannot be used, or a run is damaged. The others are recovered.
        """
        self._site.adopt_tools()
        return run_blocking(resolving.recover(BLOCKING, self._site))

    async def arecover(self) -> list[InDoubt]:
        """The same as `recover`, to await."""
        self._site.adopt_tools()
        return await resolving.recover(AWAITING, self._site)

    def close(self) -> None:
        """Wait for running tools and release the store. A later call opens it again."""
        run_blocking(self._site.detach().close(BLOCKING))

    async def aclose(self) -> None:
        """The same as `close`, to await."""
        await self._site.detach().close(AWAITING)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
