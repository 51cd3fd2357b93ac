"""A place in a run from which calls and edits are made."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Awaitable, Callable
from typing import Self

from onceward.decisions.callers.memory import Memory, Past
from onceward.decisions.callers.place import Opening, Place, PlaceView
from onceward.decisions.callers.program import NAMED, PROGRAM
from onceward.model.plans.state import request_in
from onceward.runtime.engine import Site
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting.waiter import Waiter

_serving_lock = threading.Lock()


class Handle(Place):
    """A place, with the means to read and write its run."""

    def __init__(
        self,
        site: Site,
        opening: Opening,
        node: str,
        memory: Memory | None = None,
        arm: tuple[str, str] | None = None,
    ) -> None:
        """With no `memory`, the handle starts afresh: it has been given nothing."""
        self.site = site
        self._ledger = site.engine.ledger(opening.run_id)
        super().__init__(opening, node, memory or Memory(Past(self._ledger.position)), arm)
        self.caller = NAMED if opening.request else PROGRAM

    opener: Callable[[Waiter], Awaitable[Handle]] | None = None
    """Set on a handle whose run is opened only once it is needed, as an adapter's is."""

    async def open(self, waiter: Waiter) -> None:
        if opener := self.opener:
            opened = await opener(waiter)
            # Another call may have opened it meanwhile, and moved it on.
            if self.opener is not None:
                self.memory.past.began = opened.memory.past.began
                self.opening, self.node, self.opener = opened.opening, opened.node, None

    _serving: Handle | None = None

    def serving(self, request: str | None) -> Handle:
        """This place, as if the run had been opened with that `turn=`.

        The same handle is given until the name changes or this one moves, as in a restore.
        """
        request = self.request_named(request)
        if request == self.opening.request:
            return self
        with _serving_lock:
            last = self._serving
            if last is None or (last.opening.request, last.node) != (request, self.node):
                opening = dataclasses.replace(self.opening, request=request)
                last = self._serving = Handle(self.site, opening, self.node, None, self.arm)
                last.restored, last.finished = self.restored, self.finished
                last.left_request, last.plan = self.restored, self.plan
                if self.plan:
                    last.memory.past.let_go = self.memory.past.let_go
            return last

    def request_named(self, name: str | None) -> str:
        """The request that is served from here under this `turn=` name, or with none."""
        if name is None:
            return self.opening.request
        return request_in(self.plan, name) if self.plan else name

    def in_plan(self, plan: str) -> Handle:
        """A handle on one of the plans that were made here. Each opening has one for each plan."""
        request = request_in(plan, self.opening.request)
        found = self.opening.plans.get(request)
        if not isinstance(found, Handle):
            opening = dataclasses.replace(self.opening, request=request)
            found = self.opening.plans[request] = Handle(self.site, opening, "", None, self.arm)
            found.plan = plan
        found.node, found.finished = self.node, self.finished
        found.memory.past.let_go = self.memory.past.let_go  # A plan is given the program's results.
        return found

    def take_over(self, plan: str) -> None:
        """The plan has been kept, so its handle stands for this place from now on."""
        kept = self.in_plan(plan)
        kept.opening, kept.memory, kept.caller = self.opening, self.memory, self.caller
        kept.plan, kept._serving = "", None

    def memories(self) -> list[Memory]:
        """Its own, and that of the request that it is serving."""
        return [each.memory for each in (self, self._serving) if each]

    def sibling(self, node: str, memory: Memory, arm: tuple[str, str]) -> Self:
        return type(self)(self.site, self.opening, node, memory, arm)

    @property
    def ledger(self) -> Ledger:
        engine = self.site.engine
        if self._ledger.engine is not engine:
            self._ledger = engine.ledger(self.run_id)
        return self._ledger


class HandleView(PlaceView):
    """The base of the public handles."""

    _own: Handle

    def __init__(self, handle: Handle) -> None:
        self._own = handle
