"""The part of a call's guards that waits: a person's approval, and another run's action."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Awaitable, Callable

from onceward.decisions import enclosed
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.facts import Facts
from onceward.decisions.sharing.asking import Unapproved, Vetoed
from onceward.decisions.sharing.guards import Finished, Guarded, HeldElsewhere, Withheld
from onceward.decisions.verdicts import FinishFirst, Refusal
from onceward.errors import Denied, TooLarge
from onceward.model.record import FAILED, SUCCEEDED, UNSENT, Authorization, Record
from onceward.model.sharing.state import OPEN, Claim, Stake
from onceward.model.views import Action
from onceward.runtime import opening, reading, refusals
from onceward.runtime.handle import Handle
from onceward.runtime.sharing import unapproved
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter

MAX_VISITS = 4
"""How often a call looks at the same state of another run's action before it gives up."""

Join = Callable[[Handle, str], Awaitable[None]]
"""Waits for an action of another run, or recovers it. Raises `InDoubt` if it stays unsettled."""


class Guarding:
    """Made for a call only if its tool or its run has something to guard."""

    def __init__(self, handle: Handle, ask: Ask) -> None:
        self._handle, self._ask = handle, ask
        self._tool = ask.tool
        self._visits: dict[object, int] = {}
        self.call = Guarded()

    async def test_approval(self, waiter: Waiter) -> None:
        """Ask the tool's `approval` function about the call.

        An error is kept and not raised. It refuses a call that would be sent, but not a replay.
        """
        if self._tool.approval is None or self._ask.arguments is None:
            return
        try:
            answer = self._tool.approval(*self._ask.arguments)
            if inspect.iscoroutine(pending := answer):
                answer = await waiter.invoke(lambda: pending)
            self.call.needs_approval = bool(answer)
        except Exception as error:
            self.call.needs_approval = error

    async def refused(self, waiter: Waiter, refusal: Refusal, join: Join) -> bool:
        """Raise the error for a guard's refusal. False if the call should be decided again."""
        if isinstance(refusal, HeldElsewhere):
            await self._visit(waiter, refusal.claim, join)
            return False
        if isinstance(refusal, Unapproved):
            if refusal.asked.id == self.call.asked:
                monitor = self._handle.ledger.engine.monitor
                monitor.approval_asked(self._handle.run_id, self._tool.name, refusal.asked.id)
            raise await unapproved.explain(waiter, self._handle, refusal.asked) from None
        if isinstance(refusal, Vetoed):
            raise await unapproved.vetoed(waiter, self._handle, self._ask, refusal.veto) from None
        if isinstance(refusal, Withheld):
            allowed = []
            with contextlib.suppress(TooLarge):  # The refusal stands without its details.
                allowed = await reading.allowed(waiter, self._handle)
            cause = self.call.needs_approval
            raise Denied(
                f"{self._ask.request.label} was not sent: {refusal.reason}.",
                allowed=[each for each in allowed if each != self._ask.request.label],
            ) from (cause if isinstance(cause, Exception) else None)
        return True

    async def _visit(self, waiter: Waiter, claim: Claim, join: Join) -> None:
        """Look at the action that has the key: refuse, wait for it, or take its outcome."""
        run_id, nonce, name = claim.holder
        owner = await opening.open_existing(waiter, self._handle.site, run_id)
        action = None
        if owner and owner.opening.nonce == nonce:
            action = await owner.ledger.view(waiter, lambda record, _: record.actions.get(name))
        else:
            self.call.pruned = claim
        visits = self._visits[claim.of_holder] = self._visits.get(claim.of_holder, 0) + 1
        if visits > MAX_VISITS:
            raise Denied(
                f"{self._ask.request.label} was not sent: its key belongs to an action of the run "
                f"{run_id!r}, and that run's record is gone or says otherwise. Someone must look "
                "into it with `onceward audit`."
            )
        if owner is None or action is None:
            return  # It may just have been withdrawn or pruned, and then the key is free.
        if claim.status != OPEN and action.status != claim.status:
            return  # The action has changed since the claim was read.
        # A kept plan's call holds its key from before it is sent.
        item = owner.ledger.peek(
            lambda r: r.queue.item_of[name] if name in r.plans.reserved else ""
        )
        is_free = action.status == UNSENT and not item
        if self._is_kept_from(owner):
            if is_free:
                return
            raise refusals.key_is_taken(self._tool.name, self._ask.request.label) from None
        if not is_free and not await self._is_same_request(waiter, owner, action):
            reason = "another run has used this key with different arguments"
            conflict = Refusal(reason, kind="conflict", actions=[action])
            raise await refusals.explain(waiter, owner, self._ask.request.label, conflict) from None
        if claim.status == OPEN:
            if item and action.status == UNSENT:
                owed, patience = FinishFirst(item, run_id), Patience(self._tool.wait_s)
                label = self._ask.request.label
                await refusals.finish_first(waiter, self._handle, label, owed, patience)
            elif action.status not in (SUCCEEDED, FAILED):
                await join(owner, name)
            return
        outcome = await owner.ledger.payload(waiter, action.outcome_at)
        self.call.finished = Finished(
            claim, outcome, action.cause, await self._steps(waiter, owner, action)
        )

    async def _steps(self, waiter: Waiter, owner: Handle, action: Authorization) -> list[list[str]]:
        """What the other run's result stands on. Refuses the call if some of that was undone."""

        def look(record: Record, facts: Facts) -> tuple[str, list[list[str]]]:
            sight = Sight(record, facts, self._ask)
            undone = (each.label for each in enclosed.changes(sight, action) if each.is_undone)
            return next(undone, ""), enclosed.supports(sight, action)

        if not owner.ledger.peek(lambda record: action.id in record.inner):
            return []
        label, found = await owner.ledger.view(waiter, look)
        if label and action.status == SUCCEEDED:
            refusal = enclosed.refusal(label, action)
            raise await refusals.explain(waiter, owner, self._ask.request.label, refusal) from None
        return found

    def _is_kept_from(self, owner: Handle) -> bool:
        """Runs with no scope may be for any customers, so one must not get another's receipt."""
        if not self._tool.is_private or owner.run_id == self._handle.run_id:
            return False
        return not self._handle.ledger.peek(lambda record: record.shares.scope)

    async def _is_same_request(self, waiter: Waiter, owner: Handle, action: Authorization) -> bool:
        request = self._ask.request
        if action.has_request(request.digests[:1]):
            return True
        if not action.has_request(request.digests + request.extra_digests.to_look_up):
            return False
        # It matches with its defaulted arguments left out, which would hide a changed default.
        stored = await owner.ledger.payload(waiter, action.request_at)
        return not self._tool.parameters.defaults_differ(request, stored or b"{}")


async def holder_of(
    waiter: Waiter, handle: Handle, action: Action | str
) -> tuple[Handle, Action | str]:
    """The run in which to record a `resolve` or a `release`, and the action in that run.

    A shared action belongs to the run that sent it, but any run of its scope may resolve or
    release it.
    """

    def stake_of(run: Handle, name: str) -> Awaitable[tuple[str, Stake | None]]:
        return run.ledger.view(waiter, lambda r, _: (r.shares.scope, r.shares.stakes.get(name)))

    if isinstance(action, Action) and not action.run_id:
        raise Denied(
            f"this refusal does not say which action has the key of {action.label}, since another "
            "run may be another customer's. Open the run that sent it, and use the action there"
        )
    name = action.id if isinstance(action, Action) else action
    if not isinstance(name, str):
        return handle, action
    scope, stake = await stake_of(handle, name)
    if isinstance(action, Action) and action.run_id != handle.run_id:
        other = await opening.open_existing(waiter, handle.site, action.run_id)
        theirs, stake = await stake_of(other, name) if other else ("", None)
        if other and stake and stake.keys and theirs == scope:
            return await holder_of(waiter, other, action)
    elif stake and stake.origin and stake.status == FAILED:
        owner = await opening.open_existing(waiter, handle.site, stake.origin.run)
        if owner and owner.opening.nonce == stake.origin.nonce:
            return owner, stake.origin.action
    return handle, action
