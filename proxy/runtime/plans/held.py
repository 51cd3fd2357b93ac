"""What a caller is told of a call that its plan holds, or refuses."""

from __future__ import annotations

from onceward.codec import quoting
from onceward.decisions.plans import holding
from onceward.errors import Conflict, Denied, Diverged, Held, NotSent
from onceward.model.plans.state import HeldCall
from onceward.model.views import Action
from onceward.runtime import refusals
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting.waiter import Waiter

_AFTERWARDS = {
    "": "It will be sent if this plan is kept, so do not make it again, and do not report it as "
    "done. Go on with the rest of the plan",
    "kept": "The plan has been kept since, which sends it. Do not make it again",
    "dropped": "The plan has been dropped since, so it will not be sent",
}


async def view(waiter: Waiter, ledger: Ledger, held: HeldCall) -> Action:
    request = await ledger.payload(waiter, held.at)
    arguments = quoting.shown(request) if request else {}
    call = ledger.run_id, held.id, held.tool, held.label
    return Action(*call, "held", arguments, None, "", erased=request is None)


async def notice(waiter: Waiter, ledger: Ledger, plan: str, name: str) -> Held:
    held, called, ended = ledger.peek(
        lambda r: (r.plans.held[plan][name], holding.called(r, plan), holding.how_it_ended(r, plan))
    )
    action = await view(waiter, ledger, held)
    message = f"{refusals.as_call(action)} was not sent now: {called} holds it."
    return Held(f"{message} {_AFTERWARDS[ended]}.", action=action)


async def explain(
    waiter: Waiter, ledger: Ledger, label: str, refusal: holding.Ended | holding.BesideHeld
) -> Denied | NotSent:
    if isinstance(refusal, holding.Ended):
        # A program that is run again must go the way that it went after the first try.
        kind = NotSent if refusal.was_unsent else Denied
        return kind(f"{label} was not sent: {refusal.reason}.")
    action = await view(waiter, ledger, refusal.held)
    holds = f"The plan holds {refusals.as_call(action)}, and sends it if the plan is kept"
    if refusal.kind == "conflict":
        return Conflict(
            f"{label} was not held: a call with its key and different arguments is held already. "
            f"{holds}. If that call is wrong, make this one in another plan, and keep that plan.",
            action=action,
        )
    return Diverged(
        f"{label} was not held: it may be a rewording of a call from before a restart. {holds}. "
        "If this call is a further one, first repeat that one exactly, which holds nothing new.",
        actions=[action],
    )
