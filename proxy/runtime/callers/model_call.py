"""One tool call of a model: running the framework's tool, and working out what the reply shows."""

from __future__ import annotations

import abc
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from onceward.errors import REFUSALS, Conflict, Diverged, InDoubt
from onceward.model.record import IN_DOUBT, Record
from onceward.model.views import Action, Reply
from onceward.runtime import reading, refusals
from onceward.runtime.context import Caller, Observer, enter, leave
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.waiter import Waiter


def receipts_in(refusal: BaseException | None) -> list[Action]:
    """The actions that a caller learns of by reading this refusal."""
    if isinstance(refusal, Diverged):
        return refusal.actions
    return [refusal.action] if isinstance(refusal, Conflict | InDoubt) else []


class ModelCall(Caller, abc.ABC):
    """A subclass says where to note what the model has read."""

    def __init__(self, handle: Handle) -> None:
        super().__init__(handle.run_id)
        self.handle = handle
        self._unanswered: list[str] = []

    @abc.abstractmethod
    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        """The model is about to read a refusal that quotes these actions."""

    def abandoned(self, action: str) -> None:
        """The model will not read this action's outcome, or with no action, anything at all."""
        if action:
            self._unanswered.append(action)

    async def run(
        self,
        waiter: Waiter,
        name: str | None,
        work: Callable[[], Awaitable[Any]],
        observer: Observer,
    ) -> Reply:
        """Run the framework's tool of that name, between its two crash points if it has a name."""
        engine = self.handle.ledger.engine
        value, refusal = None, None
        enter(self.handle, observer, opener=self)
        try:
            if name is not None:
                engine.reach("before-tool", name)
            try:
                value = await work()
            except REFUSALS as error:
                refusal = error
            if name is not None:
                engine.reach("after-tool", name)
            shown = [each for each in observer.outcomes if refusal is None or each.value is refusal]
            for each in observer.outcomes if refusal else ():
                if each.value is not refusal:  # The refusal has taken this result's place.
                    self.abandoned(each.action.id)
            receipts = receipts_in(refusal)
            if (
                refusal
                and not isinstance(refusal, InDoubt)
                and (doubt := await self._doubt(waiter))
            ):
                refusal = InDoubt(f"{doubt} It ended with: {refusal}", action=doubt.action)
            await self.refused(waiter, receipts)
        except BaseException:
            self.abandoned("")
            raise
        finally:
            leave(self)
        return Reply(value, refusal, shown, "")

    async def _doubt(self, waiter: Waiter) -> InDoubt | None:
        """An action that this call has left in doubt, whatever the error that it raised says.

        "Nothing was sent" may come from a tool that the action's tool called, or from a resend.
        """

        def look(record: Record) -> dict[str, str]:
            actions = filter(None, map(record.actions.get, self._unanswered))
            return {each.id: each.cause for each in actions if each.status == IN_DOUBT}

        causes = self.handle.ledger.peek(look)
        views = await reading.actions(waiter, self.handle, causes) if causes else []
        return refusals.doubt_about(views[0], causes[views[0].id]) if views else None
