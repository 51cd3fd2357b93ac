"""Words a refusal for a person or a model: what happened, and what can be done next."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping

from onceward.checker.explain import explain as explain_proof
from onceward.checker.explain import forbids
from onceward.checker.proof import prove
from onceward.codec import decode_failure, quoting
from onceward.decisions import resend
from onceward.decisions.endings import RESEND_FAILED
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import BehindDoubt, FinishFirst, Grounds, Refusal
from onceward.errors import Conflict, Denied, Diverged, InDoubt, TooLarge
from onceward.model.identities import whereabouts
from onceward.model.record import Authorization
from onceward.model.views import Action
from onceward.runtime import clock, reading
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter

QUOTED_ACTIONS = 5
QUOTED_LABELS = 20

_short = quoting.Short(300)
_short.maxdict = _short.maxlist = 12

_ENDINGS = {
    "running": "is running",
    "in_doubt": "is in doubt",
    "unsent": "was not sent",
}

_TO_RECOVER = "Repeat that request exactly to settle it; it will not take effect twice"
_TO_RESOLVE = "Someone must find out whether the call in doubt took effect, and resolve it"

_PER_REQUEST = (
    ", but only for the request that made it. Under another turn= name, as in the user's next "
    "message, an equal call is a further action. So from there, have the host deliver that request "
    "again, or call proxy.recover()"
)


def _if_per_request(handle: Handle, *actions: Authorization) -> str:
    """What must follow a promise that repeating a call only finishes these actions."""
    names = [each.id for each in actions if not each.is_final]
    return _PER_REQUEST if handle.ledger.peek(lambda r: any(map(r.is_per_request, names))) else ""


def as_call(action: Action) -> str:
    arguments = ", ".join(f"{name}={_short.repr(value)}" for name, value in action.request.items())
    return f"{action.tool}({arguments})"


def _receipt(action: Action) -> str:
    if action.erased and action.status in ("succeeded", "failed"):
        return f"{action.label} {action.status} earlier, and its details were erased"
    if action.status == "succeeded":
        return f"{as_call(action)} returned {_short.repr(action.result)}"
    if action.status == "failed":
        return f"{as_call(action)} failed with {_short.repr(action.result)}"
    return f"{as_call(action)} {_ENDINGS[action.status]}"


def _after_conflict(handle: Handle, earlier: Action, recoverable: bool) -> str:
    if earlier.status == "in_doubt":
        return _TO_RECOVER if recoverable else _TO_RESOLVE
    if earlier.status not in ("succeeded", "failed"):
        return "Repeat that request exactly to get its result"
    tool = handle.site.tools.get(earlier.tool)
    first = "someone must release that action"
    if earlier.status == "failed":
        return f"That failure is final. To try with other arguments, {first} first"
    if tool and tool.undone_by:
        first = f"call {' or '.join(tool.undone_by)}"
    use_it = "" if earlier.erased else " If that is what was meant, use its result."
    stands = "That stands, and what this call asks for was not done."
    return f"{stands}{use_it} To replace it, {first} first"


def _after_divergence(handle: Handle, earlier: list[Action], recoverable: bool, only: str) -> str:
    if recoverable:
        return f"{_TO_RECOVER}{only}. Once it is settled, make this call again if it is another one"
    tool = handle.site.tools.get(earlier[0].tool)
    otherwise = "or acknowledge it if this call is really another one"
    if all(each.status != "in_doubt" for each in earlier):
        return f"Repeat that request exactly, {otherwise}"
    if tool and tool.parameters.keyed:
        return _TO_RESOLVE  # Acknowledging a key's doubt lifts nothing.
    return f"{_TO_RESOLVE}, {otherwise}"


def _can_recover(handle: Handle, action: Authorization, tool: Tool | None = None) -> bool:
    tool = tool or handle.site.tools.get(action.tool)
    return tool is not None and handle.ledger.peek(
        lambda record: resend.can_recover(tool, action, clock.now_us(), record)
    )


def _is_barred(handle: Handle, action: Authorization, tried: Mapping[str, bool] | None) -> bool:
    """Whether the doubt is another request's, and no call of this caller's can recover it."""
    tool = handle.site.tools.get(action.tool)
    had_no_way = tried is not None and tried.get(action.id) is False
    return bool(had_no_way and tool and tool.repeat and not resend.may_stand_in(tool))


async def explain(
    waiter: Waiter,
    handle: Handle,
    label: str,
    refusal: Refusal,
    tried: Mapping[str, bool] | None = None,
) -> Denied | InDoubt:
    """`tried` says of each doubt that the call set out to recover whether it had a way to."""
    barred = any(_is_barred(handle, each, tried) for each in refusal.actions)
    opening = f"{label} was not sent: {refusal.reason}"
    if isinstance(refusal, BehindDoubt):
        doubt = await in_doubt(waiter, handle, refusal.actions[0], barred=barred)
        doubt.args = (f"{opening}. {doubt}",)
        return doubt
    if refusal.kind == "conflict" and not refusal.actions:
        return Conflict(f"{opening}. {refusal.advice}.", action=_undisclosed("", label))
    named = [each.id for each in refusal.actions]
    if refusal.kind != "denied" and (earlier := await reading.actions(waiter, handle, named)):
        done = "; ".join(map(_receipt, earlier[-QUOTED_ACTIONS:]))
        if len(earlier) > QUOTED_ACTIONS:
            done += f"; and {len(earlier) - QUOTED_ACTIONS} more before these"
        in_doubt_now = {each.id for each in earlier if each.status == "in_doubt"}
        ways = [_can_recover(handle, each) for each in refusal.actions if each.id in in_doubt_now]
        recoverable = bool(ways) and all(ways) and not barred
        only = _if_per_request(handle, *refusal.actions)
        if refusal.kind == "conflict":
            advice = refusal.advice or _after_conflict(handle, earlier[0], recoverable)
            only = only if recoverable or earlier[0].status == "running" else ""
            return Conflict(f"{opening}. {done}. {advice}{only}.", action=earlier[0])
        advice = refusal.advice or _after_divergence(handle, earlier, recoverable, only)
        return Diverged(
            f"{opening}. {done}. {advice}.",
            actions=earlier,
            until_lifted=refusal.until_lifted,
            recoverable=recoverable,
        )

    allowed: list[str] = []
    with contextlib.suppress(TooLarge):  # The refusal stands without its details.
        if refusal.grounds:
            opening = f"{label} was not sent: {await _cause(waiter, label, refusal.grounds)}"
        allowed = await reading.allowed(waiter, handle)
    more = f" and {len(allowed) - QUOTED_LABELS} more" if len(allowed) > QUOTED_LABELS else ""
    listing = f" Allowed now: {', '.join(allowed[:QUOTED_LABELS])}{more}." if allowed else ""
    return Denied(f"{opening.rstrip('.')}.{listing}", allowed=allowed)


async def _cause(waiter: Waiter, label: str, grounds: Grounds) -> str:
    question, stranded, log = grounds
    if not stranded:
        return forbids(question.policy, question.state, label, log)
    text = await waiter.compute(lambda: explain_proof(question, prove(question), log=log))
    return f"if it were, {text}"


def still_running(label: str, earlier: Authorization) -> Denied:
    return Denied(
        f"{label} was not sent: it must follow {earlier.label}, which is still running and cannot "
        "be waited for any longer. Call again when it has finished."
    )


async def finish_first(
    waiter: Waiter, handle: Handle, label: str, owed: FinishFirst, patience: Patience
) -> None:
    """See the item through, or else refuse the call that waits for it."""
    is_own = owed.run_id in ("", handle.run_id)
    run_id, own = owed.run_id or handle.run_id, handle.opening if is_own else None
    if reason := await handle.site.see_through(waiter, run_id, owed.item, own, patience):
        cause = f" ({reason.rstrip('.')})" if is_own else ""  # Another run may be anyone's.
        raise Denied(
            f"{label} was not sent: it must follow a queued call or undoing that has not ended"
            f"{cause}. Call again later. If it stays so, someone must see to the item {owed.item}, "
            "which `onceward owed` lists."
        )


def key_is_taken(tool: str, label: str) -> Conflict:
    """For a key that another run holds, when nothing of that run may be shown."""
    return Conflict(
        f"{label} was not sent: this key is already taken, by a call in another run. Check the "
        "key. If it is right, a person must look into it; sending the call again will not help.",
        action=_undisclosed(tool, label),
    )


def _undisclosed(tool: str, label: str) -> Action:
    return Action("", "", tool, label, "in_doubt", {}, None, "", erased=True)


async def in_doubt(
    waiter: Waiter,
    handle: Handle,
    action: Authorization,
    cause: str | None = None,
    tool: Tool | None = None,
    barred: bool = False,
) -> InDoubt:
    """`cause` and `tool` are those of an attempt that has just ended, if one has."""
    (view,) = await reading.actions(waiter, handle, [action.id])
    return await _doubt(waiter, handle, action, view, cause or action.cause, tool, barred)


async def in_doubts(waiter: Waiter, handle: Handle, actions: list[Authorization]) -> list[InDoubt]:
    by_id = {each.id: each for each in actions}
    views = await reading.actions(waiter, handle, by_id) if by_id else []
    return [await _doubt(waiter, handle, by_id[v.id], v, by_id[v.id].cause, None) for v in views]


async def _doubt(
    waiter: Waiter,
    handle: Handle,
    action: Authorization,
    view: Action,
    cause: str,
    tool: Tool | None,
    barred: bool = False,
) -> InDoubt:
    only = _if_per_request(handle, action)
    if view.status == "running":
        return InDoubt(
            f"{as_call(view)} is still running{whereabouts(action.attempt)}, and was not sent "
            f"again. Repeat the call later to get its result{only}.",
            action=view,
            recoverable=True,
        )
    if action.cause == RESEND_FAILED and (
        said := await handle.ledger.payload(waiter, action.outcome_at)
    ):
        cause = f"{RESEND_FAILED}: {_short.repr(decode_failure(said))}"
    cause = cause or f"its sender is gone{whereabouts(action.attempt, '; it ran')}"
    opening = f"{as_call(view)} may or may not have taken effect ({cause})"
    tool, now_us = tool or handle.site.tools.get(action.tool), clock.now_us()
    left = tool and resend.time_to_land(tool, action, now_us)
    would_resend = tool and tool.may_resend(now_us - action.first_sent_us)
    if left and not barred and (not would_resend or action.cause == RESEND_FAILED):
        advice = (
            f"Repeat the call in {math.ceil(left.total_seconds())} s; it will not take effect twice"
        )
        return InDoubt(
            f"{opening}. {advice}{only}.", action=view, recoverable=True, retry_after=left
        )
    resolve = f"resolve the action {view.id!r} of the run {view.run_id!r}"
    key = f"Its idempotency key is {view.idempotency_key}."
    if (can_recover := _can_recover(handle, action, tool)) and not barred:
        return InDoubt(
            f"{opening}. Repeat the call to find out; it will not take effect twice{only}. "
            f"If that keeps failing, a person can check with the service and {resolve}. {key}",
            action=view,
            recoverable=True,
        )
    by_whom = " except by the request that made it" if barred and can_recover else ""
    return InDoubt(
        f"{opening}, so it is not sent again{by_whom}. Someone must check with the service, then "
        f"{resolve}. {key}",
        action=view,
    )
