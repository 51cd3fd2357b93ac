"""The context manager that `Proxy.run` returns."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from onceward.api.run import AsyncRun, Run
from onceward.api.turns import Turn
from onceward.decisions.callers.place import Opening
from onceward.decisions.workflow.definition import Definition, not_in_force
from onceward.model.conversations.history import Item, Lane
from onceward.model.workflow.consent import Consent
from onceward.runtime.callers.conversation import Inherited
from onceward.runtime.context import enter, leave, plan_around
from onceward.runtime.engine import Site
from onceward.runtime.handle import Handle
from onceward.runtime.opening import open_run
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking


class RunContext:
    """What `Proxy.run` returns. It opens the run each time it is entered, so it can be reused."""

    def __init__(self, site: Site, run_id: str, definition: Definition, request: str = "") -> None:
        self._open = functools.partial(
            open_run, site=site, run_id=run_id, definition=definition, request=request
        )
        self._site, self._run_id, self._request = site, run_id, request
        self._definition = definition

    def turn(
        self,
        history: Iterable[Item] | None,
        *,
        name: str | None = None,
        consent: Consent = None,
        inherited: Inherited | None = None,
        lane: Lane | None = None,
    ) -> Turn:
        """Like `Run.turn`, but the run is opened only if the turn calls a governed tool.

        See `Run.turn` for `history`, `name`, `consent`, `inherited` and `lane`.
        """
        handle = Handle(self._site, Opening(self._run_id, "", request=self._request), "")
        handle.opener = self._open
        return Run(handle).turn(history, name=name, consent=consent, inherited=inherited, lane=lane)

    def missing_from(self, run: Run | AsyncRun) -> list[str]:
        """For adapters: which of the options given to `Proxy.run` an open `run` does not hold.

        The names are "workflow", "policy", "rules", "authority" and "scope". It reads only what
        this process has in memory, so it never waits.
        """
        return run._handle.ledger.peek(lambda record: not_in_force(record, self._definition))

    def __enter__(self) -> Run:
        return Run(self._enter(run_blocking(self._open(BLOCKING))))

    def _enter(self, handle: Handle) -> Handle:
        """Code that opens its run again inside a plan stays in that plan."""
        if plan := plan_around(handle):
            handle = plan.serving(self._request or None)
        enter(handle, opener=self)
        return handle

    def __exit__(self, *_: object) -> None:
        leave(self)

    async def __aenter__(self) -> AsyncRun:
        return AsyncRun(self._enter(await self._open(AWAITING)))

    async def __aexit__(self, *_: object) -> None:
        leave(self)
