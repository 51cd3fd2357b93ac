"""A place in a run from which calls and edits are made."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from onceward.decisions.counts import Counts
from onceward.decisions.place import Opening, Place
from onceward.runtime.engine import Site
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting import Waiter

R = TypeVar("R", covariant=True)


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
            if (
                self.opener is not None
            ):  # Another call may have opened it meanwhile, and moved it on.
                self.opening, self.node, self.opener = opened.opening, opened.node, None

    @property
    def ledger(self) -> Ledger:
        engine = self.site.engine
        if self._ledger.engine is not engine:
            self._ledger = engine.ledger(self.run_id)
        return self._ledger


@dataclass(frozen=True)
class Fork(Generic[R]):
    """Two branches. Calls inside `with fork.left:` belong to that branch."""

    name: str
    left: R
    right: R


class HandleView:
    """The base of the public handles."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
