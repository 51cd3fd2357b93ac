"""The transaction that keeps or drops plans, and the waiting that its refusals take."""

from __future__ import annotations

import contextlib
import functools

from onceward.decisions.callers.caller import Ask
from onceward.decisions.callers.memory import Memory, Past
from onceward.decisions.callers.worker import Keeper
from onceward.decisions.plans import holding, keeping
from onceward.decisions.plans.keeping import Candidate, Outcome, Stopped
from onceward.decisions.verdicts import Blocked, FinishFirst, RecoverFirst, Refusal
from onceward.decisions.workflow import planning
from onceward.errors import Denied, InDoubt, InvalidEdit, NeedsApproval
from onceward.model.plans.state import HeldCall, plan_id
from onceward.model.record import SENT, Authorization, Event, Record
from onceward.runtime import opening, refusals
from onceward.runtime.call import recovery
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.sender import Attempt
from onceward.runtime.sharing.guards import Guarding
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter

_UNCHANGED = "The plans are still open, and nothing has changed."


class Keeping:
    def __init__(self, waiter: Waiter, handle: Handle, name: str, kept: int | None) -> None:
        self._waiter, self._handle, self._name, self._kept = waiter, handle, name, kept
        self._plan = "" if kept is None else plan_id(name, kept)
        self._candidates: dict[str, tuple[Candidate, Guarding]] = {}
        self._patience: dict[str, Patience] = {}

    async def commit(self) -> bool:
        """False if an earlier run of the program has made this ending."""
        while True:
            try:
                outcome = await self._handle.ledger.transact(self._waiter, self._decide)
            except Stopped as stopped:
                try:
                    await self._get_past(stopped)
                except (Denied, InDoubt) as refusal:
                    refusal.args = (f"The plan was not kept. {refusal} {_UNCHANGED}",)
                    raise refusal from None
                continue
            if isinstance(outcome, list):
                for held in outcome:
                    self._candidates[held.id] = await self._candidate(held)
            elif outcome and outcome.unapproved:
                raise self._unapproved(outcome)
            else:
                return outcome is not None

    def _decide(
        self, record: Record, facts: TransactionFacts
    ) -> tuple[Event | None, Outcome | list[HeldCall] | None]:
        """Gives a list of the held calls that must be read first, if there are any."""
        plans, node = record.plans, self._handle.locate(record)
        if ending := plans.endings.get(self._name):
            if ending.kept != self._kept:
                done = "all were dropped" if ending.kept is None else f"plan {ending.kept} was kept"
                raise InvalidEdit(f"the plans {plans.sets[self._name].name!r} have ended: {done}")
            return None, None
        held = plans.held.get(self._plan, {})
        if held:
            planning.only_branch(record, node)
        if unread := [each for each in held.values() if each.id not in self._candidates]:
            return None, unread
        candidates = [self._candidates[name][0] for name in held]
        request = self._handle.opening.request
        outcome = keeping.end(record, facts, self._name, self._kept, request, candidates)
        return outcome.event, outcome

    async def _candidate(self, held: HeldCall) -> tuple[Candidate, Guarding]:
        handle = self._handle
        job = handle.opening.jobs.get(held.id)
        tool = job.tool if job else handle.site.tools.get(held.tool)
        if tool is None:
            raise Denied(
                f"The plan was not kept: it holds a call to {held.tool!r}, which is not a tool of "
                f"this proxy. Declare that tool first. {_UNCHANGED}"
            )
        stored = await handle.ledger.payload(self._waiter, held.at) or b"{}"
        arguments = None
        with contextlib.suppress(ValueError):
            arguments = tool.parameters.arguments(stored) if held.details["complete"] else None
        caller = Keeper(self._plan, held.id, handle.opening.request)
        request = holding.request_of(held, stored)
        past = Past(0)
        past.let_go = handle.memory.past.let_go
        ask = Ask(caller, handle, Memory(past), tool, request, arguments, "")
        guarding = Guarding(handle, ask)
        if arguments:
            await guarding.test_approval(self._waiter)
        elif tool.approval:  # Its function cannot be asked again, so its first answer counts.
            guarding.call.needs_approval = held.details["needs_approval"] is not False
        return Candidate(held, ask, guarding.call, stored), guarding

    async def _get_past(self, stopped: Stopped) -> None:
        """Raises the refusal, unless it is worth deciding again."""
        waiter, handle, cause = self._waiter, self._handle, stopped.cause
        held, ask = stopped.candidate[:2]
        patience = self._patience.setdefault(held.id, Patience(ask.tool.wait_s))
        if isinstance(cause, Blocked):
            if not await patience.wait_for(waiter, _flight(handle, cause.action)):
                raise refusals.still_running(held.label, cause.action)
        elif isinstance(cause, FinishFirst):
            await refusals.finish_first(waiter, handle, held.label, cause, patience)
        elif isinstance(cause, RecoverFirst):
            owner = await opening.open_existing(waiter, handle.site, cause.run_id or handle.run_id)
            had_a_way = await self._settle(patience, owner or handle, cause.action)
            if had_a_way is not None:
                ask.recovered = (ask.recovered or {}) | {cause.run_id + cause.action: had_a_way}
        else:
            assert isinstance(cause, Refusal)
            join = functools.partial(self._join, patience)
            if await self._candidates[held.id][1].refused(waiter, cause, join):
                raise await refusals.explain(waiter, handle, held.label, cause, ask.recovered)

    async def _settle(self, patience: Patience, owner: Handle, name: str) -> bool | None:
        """Wait for the action, which gives None, or else say whether it could be recovered."""

        def look(record: Record, facts: TransactionFacts) -> tuple[Authorization | None, bool]:
            found = record.actions.get(name)
            return found, found is not None and facts.status(found) == SENT

        action, is_running = await owner.ledger.view(self._waiter, look)
        if action and is_running and await patience.wait_for(self._waiter, _flight(owner, action)):
            return None
        call = action and not action.is_final and await recovery(self._waiter, owner, action)
        if call:
            call.patience = patience
            await call.settle(self._waiter)
        return bool(call)

    async def _join(self, patience: Patience, owner: Handle, name: str) -> None:
        while await self._settle(patience, owner, name) is None:
            pass
        found = await owner.ledger.view(self._waiter, lambda r, _: r.actions.get(name))
        if found and owner.ledger.peek(lambda record: name in record.unsettled):
            raise await refusals.in_doubt(self._waiter, owner, found)

    def _unapproved(self, outcome: Outcome) -> NeedsApproval:
        ledger, (first, *others) = self._handle.ledger, outcome.unapproved
        for event in (*outcome.event.ahead, outcome.event) if outcome.event else ():
            if event.kind == "ask" and "again" not in event.body:
                asked = event.body["tool"], event.body["request"]
                ledger.engine.monitor.approval_asked(ledger.run_id, *asked)
        calls = f"{len(others) + 1} of its calls need" if others else "one of its calls needs"
        return NeedsApproval(
            f"The plan was not kept: {calls} approval, and a person has been asked (request "
            f"{', '.join(outcome.unapproved)}). Keep it again once they have answered. The plans "
            "are still open, and nothing has been sent.",
            request_id=first,
        )


def _flight(handle: Handle, action: Authorization) -> Attempt | None:
    return handle.ledger.engine.flights.get(action.attempt)
