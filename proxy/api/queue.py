"""The methods of `Proxy` that carry out what is owed, and show what is stuck."""

from __future__ import annotations

import functools
from collections.abc import Callable
from datetime import timedelta

from onceward.api.pickling import ProxySite
from onceward.errors import InDoubt
from onceward.model.views import Finished, Owed, RunInfo
from onceward.runtime import resolving
from onceward.runtime.queue import agenda, listing
from onceward.runtime.queue.background import Working
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking

OnFinished = Callable[[Finished], object] | None


class QueueMethods:
    """The part of `Proxy` that workers and operators use."""

    _site: ProxySite

    def _with_tools(self, on_finished: OnFinished = None) -> ProxySite:
        if on_finished is not None and not callable(on_finished):
            raise TypeError("on_finished takes a function of one argument, the Finished")
        self._site.adopt_tools()
        return self._site

    def work(self, on_finished: OnFinished = None) -> None:
        """Carry out all that is owed and due, once, in all runs.

        That is each call that was approved with `send=True`, and each doubt that its tool can
        recover. An item that fails stays in `owed`, with the reason, and holds up no other.

        Args:
            on_finished: As for `working`.

        Raises:
            StoreError: The store cannot be used, or a run is damaged. In the second case the other
                runs have been seen to.

        Example:
            >>> @proxy.once(key="order", approval=True)
            ... def pay(order: str) -> None:
            ...     print("paying", order)
            >>> with proxy.run("order-9"):
            ...     try:
            ...         pay("9")
            ...     except NeedsApproval as need:
            ...         approval = proxy.approve(need.request_id, by="ana", send=True)
            >>> [item.text for item in proxy.owed()]
            ["pay(order='9')"]
            >>> proxy.work(lambda finished: print(finished.run_id, finished.status))
            paying 9
            order-9 succeeded
        """
        run_blocking(agenda.work(BLOCKING, self._with_tools(on_finished), on_finished))

    async def awork(self, on_finished: OnFinished = None) -> None:
        """`work`, without blocking the event loop. See it for `on_finished`."""
        await agenda.work(AWAITING, self._with_tools(on_finished), on_finished)

    def working(self, on_finished: OnFinished = None) -> Working:
        """Do `work` in the background, for as long as a `with` or `async with` block lasts.

        Any number of processes may. Leaving the block waits for the items that are running. Under
        `async with`, async tools and an async `on_finished` run on the block's event loop.

        Args:
            on_finished: Called with a `Finished` when an item ends, or a request for approval ends
                without its call being made, whichever process caused that. One of the workers that
                have such a function calls it, at least once: again if it raises or is killed.
                It is also called for an item that needs its caller.

        Raises:
            TypeError: `on_finished` cannot be called.
            StoreError: On entry, if the store cannot be used. Later faults are logged and outlived.

        Example:
            >>> with proxy.working(on_finished=print):
            ...     pass  # Serve requests here.
        """
        return Working(self._with_tools(on_finished), on_finished)

    def owed(self) -> list[Owed]:
        """What is owed in all runs, oldest first, and why each item waits. `work` has an example.

        A run whose journal is damaged is left out, with a warning in the log.

        Raises:
            StoreError: The store cannot be used.
        """
        return run_blocking(listing.owed(BLOCKING, self._with_tools()))

    async def aowed(self) -> list[Owed]:
        """`owed`, without blocking the event loop."""
        return await listing.owed(AWAITING, self._with_tools())

    def cancel(self, item: Owed | str, *, by: str) -> None:
        """Withdraw an owed item, so that it is not sent. Its approval is revoked with it.

        Args:
            item: From `owed`, or its id.
            by: The name of who cancels, for the record.

        Raises:
            Denied: No such item is owed, or it is running or in doubt.
            StoreError: The store cannot be used.
        """
        run_blocking(listing.cancel(BLOCKING, self._site, item, by))

    async def acancel(self, item: Owed | str, *, by: str) -> None:
        """`cancel`, for async code. See it for `item` and `by`."""
        await listing.cancel(AWAITING, self._site, item, by)

    def doubts(self) -> list[InDoubt]:
        """An `InDoubt` for each action in doubt, in all runs. Unlike `recover`, it sends nothing.

        A run whose journal is damaged is left out, with a warning in the log.

        Raises:
            StoreError: The store cannot be used.
        """
        return run_blocking(resolving.all_doubts(BLOCKING, self._with_tools()))

    async def adoubts(self) -> list[InDoubt]:
        """`doubts`, without blocking the event loop."""
        return await resolving.all_doubts(AWAITING, self._with_tools())

    def runs(
        self,
        *,
        prefix: str = "",
        state: str | None = None,
        older_than: timedelta | None = None,
        newer_than: timedelta | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[RunInfo]:
        """The store's runs, in the order of their ids.

        Args:
            prefix: Only runs whose id starts with this.
            state: Only runs in this state, as `RunInfo` has it.
            older_than, newer_than: Only runs whose last change is older, or newer, than this.
            after: Start past this id, for the next page.
            limit: At most this many. By default, all.

        Raises:
            TypeError, ValueError: An argument is not valid.
            StoreError: The store cannot be used.

        Example:
            >>> [(run.id, run.state) for run in proxy.runs(prefix="ticket-1")]
            [('ticket-1', 'finished')]
        """
        from onceward.admin import finding  # Most programs never need the operator's modules.

        store = self._site.engine.store
        return finding.runs(store, prefix, state, older_than, newer_than, after, limit)

    async def aruns(
        self,
        *,
        prefix: str = "",
        state: str | None = None,
        older_than: timedelta | None = None,
        newer_than: timedelta | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[RunInfo]:
        """`runs`, for async code.

        See it for `prefix`, `state`, `older_than`, `newer_than`, `after` and `limit`.
        """
        ages = {"older_than": older_than, "newer_than": newer_than}
        find = functools.partial(self.runs, prefix=prefix, state=state, after=after, limit=limit)
        return await AWAITING.compute(lambda: find(**ages))  # type: ignore[arg-type]
