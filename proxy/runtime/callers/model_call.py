"""One tool call of a model: running the framework's tool, and working out what the reply shows."""

from __future__ import annotations

import abc
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

from onceward.decisions.callers.caller import Caller
from onceward.decisions.callers.memory import Attempt
from onceward.errors import REFUSALS, Conflict, Diverged, Held, InDoubt, NotSent
from onceward.model.record import FINAL, IN_DOUBT, SUCCEEDED, Authorization, Record
from onceward.model.views import Action, Outcome, Reply
from onceward.runtime import refusals
from onceward.runtime.attempt import enclosing_flight
from onceward.runtime.context import Block, Observer, enter, innermost_entered, leave
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter

_STOPPED_THERE = "If the tool that you called had more to do after that, it has not done it."


def receipts_in(refusal: BaseException | None) -> list[Action]:
    """The actions that a caller learns of by reading this refusal."""
    if isinstance(refusal, Diverged):
        return refusal.actions
    return [refusal.action] if isinstance(refusal, Conflict | InDoubt) else []


def call_around(handle: Handle) -> ModelCall | None:
    """The model's call, in this run, whose tool is running now. A governed body hides it."""
    entered = innermost_entered(handle.site)
    if not (entered and entered.observer) or entered.observer.within is not enclosing_flight():
        return None
    call = entered.observer.block
    return call if isinstance(call, ModelCall) and call.run_id == handle.run_id else None


async def _wait_for_the_rest(waiter: Waiter, observer: Observer) -> None:
    """One of several overlapping calls has raised. The reply must say how the others ended.

    If none has, the framework has stopped waiting, as at its timeout, and that must take effect.
    """
    if observer.under_way and observer.raised:
        patience = Patience(max(observer.under_way.copy().values(), default=0))
        while observer.under_way and await patience.wait_for(waiter, None):
            pass


class ModelCall(Block, abc.ABC):
    """A subclass says where to note what the model has read."""

    def __init__(self, caller: Caller, handle: Handle) -> None:
        super().__init__(caller, handle.run_id)
        self.handle = handle
        self.around = call_around(handle)
        self.unanswered: list[str] = []
        self.got: list[str] = []
        """The actions whose outcomes the tool has got, itself or through an agent inside it."""
        self.attempt = Attempt()
        """That of an agent inside the tool, if its history is hidden."""

    @abc.abstractmethod
    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        """The model is about to read a refusal that quotes these actions."""

    def answered(self, action: Authorization) -> None:
        self.got.append(action.id)
        if self.around:
            self.around.answered(action)

    def lose(self, names: Sequence[str]) -> None:
        """The model of an agent inside this call's tool has lost these outcomes."""
        self.got = [each for each in self.got if each not in names]
        if self.around:
            self.around.lose(names)

    def abandoned(self, action: str) -> None:
        self.unanswered.append(action)

    @abc.abstractmethod
    def failed(self, lost: Sequence[str], is_silent: bool) -> None:
        """The tool got these outcomes and then ended with no result, so the model has lost them.

        `is_silent` is False if the model reads a refusal, and True if it reads nothing of ours.
        """

    def has_ended(self) -> None:
        """The tool has raised, so whatever it has left running reaches no model."""

    def succeeded(self) -> None:
        """The tool has returned."""

    async def run(
        self,
        waiter: Waiter,
        name: str | None,
        work: Callable[[], Awaitable[Any]],
        observer: Observer,
    ) -> Reply:
        """Run the framework's tool of that name, between its two crash points if it has a name."""
        engine = self.handle.ledger.engine
        value, refusal, outside = None, None, innermost_entered(self.handle.site)
        enter(self.handle, observer, opener=self)
        try:
            if name is not None:
                engine.reach("before-tool", name)
            try:
                value = await work()
            except Exception as error:
                await _wait_for_the_rest(waiter, observer)
                if not isinstance(error, REFUSALS):
                    raise
                refusal = error
            if name is not None:
                engine.reach("after-tool", name)
            shown = [each for each in observer.outcomes if refusal is None or each.value is refusal]
            before = [each for each in observer.outcomes if refusal and each.value is not refusal]
            if refusal:  # It has taken the place of the results that the tool had got.
                lost = dict.fromkeys([*self.got, *(each.action.id for each in before)])
                self.failed([n for n in lost if all(n != e.action.id for e in shown)], False)
                self.has_ended()
            if isinstance(refusal, Held) and name not in (None, "", refusal.action.tool):
                refusal.args = (f"{refusal} {_STOPPED_THERE}",)
            receipts = receipts_in(refusal)
            deeper = observer.steps if isinstance(refusal, NotSent) else []
            if (
                refusal
                and not isinstance(refusal, InDoubt)
                and (doubt := await self._doubt(waiter, self._ids(e.action for e in deeper)))
            ):
                doubt.args = (f"{doubt} It ended with: {refusal}",)
                refusal = doubt
            await self.refused(waiter, receipts)
        except BaseException:
            self.has_ended()
            self.failed([*self.got, *(each.action.id for each in observer.outcomes)], True)
            raise
        finally:
            leave(self)
            if outside and outside.observer:
                outside.observer.steps.extend(observer.steps)
        if refusal is None:
            self.succeeded()
            return Reply(value, None, shown, "", [])
        steps = {(each.action.run_id, each.action.id): each for each in observer.steps}
        done = [each for each in steps.values() if each.action.status == SUCCEEDED]
        quoted = self._ids(each.action for each in done)
        quoted += self._ids(each for each in receipts if each.status not in FINAL)
        per_request = self.handle.ledger.peek(lambda r: any(map(r.is_per_request, quoted)))
        per_request |= self.handle.ledger.peek(lambda r: _is_of_keyless_tool(self.handle, done, r))
        failure = shown[-1].action if shown else None
        to_release = failure if failure and not self._may_ask_again(failure) else None
        return Reply(None, refusal, shown, "", done, per_request, to_release)

    def still_running(self) -> list[str]:
        """The actions that the tool has sent, or is waiting for, and that have not finished."""
        return []

    def _ids(self, actions: Iterable[Action]) -> list[str]:
        return [each.id for each in actions if each.run_id == self.run_id]

    def _may_ask_again(self, failed: Action) -> bool:
        """Whether the equal call is sent once the user has asked for it."""
        if tool := self.handle.site.tools.get(failed.tool):
            is_new = self.caller.kind.hears_user or bool(self.handle.opening.request)
            return tool.repeat is True or (tool.repeat == "auto" and is_new)
        return self.handle.ledger.peek(lambda record: failed.id in record.numbered)

    async def _doubt(self, waiter: Waiter, deeper: list[str]) -> InDoubt | None:
        """An action that this call has left in doubt, whatever the error that it raised says.

        "Nothing was sent" may come from a tool that the action's tool called, or from a resend.
        """

        def look(record: Record) -> list[Authorization]:
            actions = filter(None, map(record.actions.get, [*self.unanswered, *deeper]))
            running = filter(None, map(record.actions.get, self.still_running()))
            return [*(each for each in actions if each.status == IN_DOUBT), *running][:1]

        found = await refusals.in_doubts(waiter, self.handle, self.handle.ledger.peek(look))
        return found[0] if found else None


def _is_of_keyless_tool(handle: Handle, steps: Sequence[Outcome[Any]], record: Record) -> bool:
    """Whether a later message cannot correct the call that made these steps, for want of a key."""
    for step in steps:
        _, *outer = list(record.with_outer(step.action.id)) or [""]
        tool = handle.site.tools.get(record.actions[outer[-1]].tool) if outer else None
        if tool and tool.repeat and not tool.parameters.keyed:
            return True
    return False
