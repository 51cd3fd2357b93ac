"""One call as its caller asks it: what it is decided with, and what the caller learns from it."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from onceward.codec import Request
from onceward.decisions import calls
from onceward.decisions.calls import Ask, Decision
from onceward.decisions.facts import Facts
from onceward.decisions.repeats import Counted, Counts, FirstUnseen
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import Refusal
from onceward.errors import Denied, TooLarge
from onceward.model.record import UNSENT, Record
from onceward.model.views import Action
from onceward.runtime.handle import Handle
from onceward.runtime.scope import Observer
from onceward.runtime.waiting import Waiter


class Asking:
    """A call goes through `prepare`, then `decide` as often as it takes, then one ending.

    The ending is `answered` if the caller gets a final outcome, and otherwise `abandoned`.
    """

    def __init__(
        self,
        handle: Handle,
        tool: Tool,
        request: Request,
        arguments: tuple[tuple[Any, ...], Mapping[str, Any]],
        observer: Observer | None,
        outer: tuple[str, Counts] | None,
        step: tuple[str, str] | None,
    ) -> None:
        """`outer` has the action and the counts of the tool whose body makes this call."""
        self._handle = handle
        self._arguments = arguments
        self._observer = observer
        self._counts = outer[1] if outer else handle.counts
        self._ask = Ask(handle, tool, request, outer[0] if outer else "", step)
        if observer:
            self._ask.unseen, self._ask.tag = observer.unseen, observer.tag
        self.later: Action | None = None
        """After a replay, the later success that may have outdated its result."""

    async def prepare(self, waiter: Waiter) -> None:
        """Not for recovery, which knows its action already."""
        ask, observer, counts = self._ask, self._observer, self._counts
        if not ask.tool.repeat:
            return
        if observer and observer.seen is not None:
            ask.occurrence = FirstUnseen(ask.outer, observer.seen, self._equal_ahead(observer))
            return
        identity = f"{ask.tool.name}:{ask.request.identities[-1]}"
        if failed := counts.failed.get(identity):
            for number in await self._reopened(waiter, dict(failed)):
                if failed.pop(number, None):
                    counts.give_back(identity, number)
        ask.occurrence = Counted(ask.outer, counts, identity)

    def decide(self, record: Record, facts: Facts, action: str, only_doubt: bool) -> Decision:
        """`action` is empty until the call has been admitted."""
        return calls.decide(record, facts, self._ask, action, only_doubt)

    async def refused(self, waiter: Waiter, refusal: Refusal) -> bool:
        """The decision was a refusal. False if the call should be decided again instead."""
        return True

    async def answered(self, waiter: Waiter, action: str, *, failed: bool, replayed: bool) -> None:
        """The caller is about to get the action's result, or its final failure."""
        if failed and self._ask.occurrence:
            self._ask.occurrence.failed(action)

    def abandoned(self, action: str) -> None:
        """The caller gets no final outcome. `action` is empty if the call was never admitted."""
        if self._ask.occurrence:
            self._ask.occurrence.give_back()

    async def _reopened(self, waiter: Waiter, failed: dict[int, str]) -> list[int]:
        def look(record: Record, facts: Facts) -> list[int]:
            self._handle.locate(record)
            return [n for n, name in failed.items() if record.actions[name].status == UNSENT]

        return await self._handle.ledger.view(waiter, look)

    def _equal_ahead(self, observer: Observer) -> int:
        (args, kwargs), ask, equal = self._arguments, self._ask, 0
        for changed in observer.ahead:
            with contextlib.suppress(TypeError, Denied, TooLarge):  # That call is no action.
                other = ask.tool.parameters.request(args, {**kwargs, **changed}, observer.context)
                equal += other.identities[-1] == ask.request.identities[-1]
        return equal
