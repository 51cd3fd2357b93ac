"""What a caller is told of a call that its plan holds, or refuses."""

from __future__ import annotations

from dataclasses import replace

from onceward.codec import quoting
from onceward.decisions.callers.caller import Ask
from onceward.decisions.plans import holding
from onceward.errors import Conflict, Denied, Diverged, Held, NeedsApproval, NotSent
from onceward.model.plans.state import HeldCall
from onceward.model.views import Action
from onceward.runtime import refusals
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting.waiter import Waiter

_REMEMBERED = Conflict, Diverged, NeedsApproval, Denied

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


async def note_refusal(waiter: Waiter, ledger: Ledger, ask: Ask, error: Exception) -> None:
    kind = next((each.__name__ for each in _REMEMBERED if isinstance(error, each)), "")
    if kind:
        asked = error.request_id if isinstance(error, NeedsApproval) else ""
        await ledger.transact(
            waiter, lambda r, _: (holding.note_refusal(r, ask, kind, asked), None)
        )


def _after_the_end(ask: Ask, refusal: holding.Ended) -> Denied | NotSent:
    """A program that is run again must go the way that it went after the first try."""
    label, (kind, asked) = ask.request.label, refusal.refused_as or ("", "")
    message = f"{label} was not sent: {refusal.reason}."
    call = Action(ask.place.run_id, "", ask.tool.name, label, "unsent", {}, None, "")
    if kind == Conflict.__name__:
        return Conflict(message, action=call)
    if kind == Diverged.__name__:
        return Diverged(message, actions=[])
    if kind == NeedsApproval.__name__:
        return NeedsApproval(message, request_id=asked)
    if refusal.was_unsent:
        return NotSent(message)
    if refusal.is_held and not kind:
        call = replace(call, status="held", request=quoting.shown(ask.request.payload))
        return Held(f"{label} was not sent. {_AFTERWARDS['dropped']}.", action=call)
    return Denied(message)


async def explain(
    waiter: Waiter, ledger: Ledger, ask: Ask, refusal: holding.Ended | holding.BesideHeld
) -> Denied | NotSent:
    label = ask.request.label
    if isinstance(refusal, holding.Ended):
        return _after_the_end(ask, refusal)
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
