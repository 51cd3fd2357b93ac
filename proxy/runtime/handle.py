"""A place in a run from which calls and edits are made."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Self

from onceward.decisions.counts import Counts
from onceward.decisions.place import Opening, Place, PlaceView
from onceward.runtime.engine import Site
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting import Waiter


class Handle(Place):
    """A place, with the means to read and write its run."""

    def __init__(
        self,
        site: Site,
        opening: Opening,
        node: str,
        counts: Counts,
        arm: tuple[str, str] | None = None,
    ) -> None:
        super().__init__(opening, node, counts, arm)
        self.site = site
        self._ledger = site.engine.ledger(self.run_id)

    opener: Callable[[Waiter], Awaitable[Handle]] | None = None
    """Set on a handle whose run is opened only once it is needed, as an adapter's is."""

    async def open(self, waiter: Waiter) -> None:
        if opener := self.opener:
            opened = await opener(waiter)
            # Another call may have opened it meanwhile, and moved it on.
            if self.opener is not None:
                self.opening, self.node, self.opener = opened.opening, opened.node, None

    def sibling(self, node: str, counts: Counts, arm: tuple[str, str]) -> Self:
        return type(self)(self.site, self.opening, node, counts, arm)

    @property
    def ledger(self) -> Ledger:
        engine = self.site.engine
        if self._ledger.engine is not engine:
            self._ledger = engine.ledger(self.run_id)
        return self._ledger


class HandleView(PlaceView):
    """The base of the public handles."""

    _handle: Handle

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
