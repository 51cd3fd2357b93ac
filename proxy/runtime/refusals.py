"""Words a refusal for a person or a model: what happened, and what can be done next."""

from __future__ import annotations

import contextlib

from onceward.checker.explain import explain as explain_proof
from onceward.checker.explain import forbids
from onceward.checker.proof import prove
from onceward.codec import quoting
from onceward.decisions.verdicts import Grounds, Refusal
from onceward.errors import Conflict, Denied, Diverged, InDoubt, TooLarge
from onceward.model.record import Authorization
from onceward.model.views import Action
from onceward.runtime import reading
from onceward.runtime.handle import Handle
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

_AFTER_CONFLICT = {
    "succeeded": "It is already done: use that result",
    "failed": "That failure is final",
    "running": "Repeat that request exactly to get its result",
    "in_doubt": "Someone must find out whether it took effect, and resolve it",
}


def _call(action: Action) -> str:
    arguments = ", ".join(f"{name}={_short.repr(value)}" for name, value in action.request.items())
    return f"{action.tool}({arguments})"


def _receipt(action: Action) -> str:
    if action.erased and action.status in ("succeeded", "failed"):
        return f"{action.label} {action.status} earlier, and its details were erased"
    if action.status == "succeeded":
        return f"{_call(action)} returned {_short.repr(action.result)}"
    if action.status == "failed":
        return f"{_call(action)} failed with {_short.repr(action.result)}"
    return f"{_call(action)} {_ENDINGS[action.status]}"


async def explain(waiter: Waiter, handle: Handle, label: str, refusal: Refusal) -> Denied:
    opening = f"{label} was not sent: {refusal.reason}"
    named = [each.id for each in refusal.actions]
    if refusal.kind != "denied" and (earlier := await reading.actions(waiter, handle, named)):
        done = "; ".join(map(_receipt, earlier[-QUOTED_ACTIONS:]))
        if len(earlier) > QUOTED_ACTIONS:
            done += f"; and {len(earlier) - QUOTED_ACTIONS} more before these"
        if refusal.kind == "conflict":
            advice = _AFTER_CONFLICT.get(earlier[0].status, "Repeat that request exactly")
            if earlier[0].erased and earlier[0].status == "succeeded":
                advice = "It is already done"
            return Conflict(f"{opening}. {done}. {refusal.advice or advice}.", action=earlier[0])
        advice = "Repeat that request exactly, or acknowledge it if this call is really another one"
        return Diverged(
            f"{opening}. {done}. {refusal.advice or advice}.",
            actions=earlier,
            until_lifted=refusal.until_lifted,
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


async def in_doubt(
    waiter: Waiter, handle: Handle, action: Authorization, cause: str | None = None
) -> InDoubt:
    (view,) = await reading.actions(waiter, handle, [action.id])
    return doubt_about(view, cause or action.cause)


def doubt_about(action: Action, cause: str = "") -> InDoubt:
    if action.status == "running":
        return InDoubt(
            f"{_call(action)} is still running, and was not sent again. "
            "Repeat the call later to get its result.",
            action=action,
        )
    return InDoubt(
        f"{_call(action)} may or may not have taken effect ({cause or 'its sender is gone'}), "
        "so it is not sent again. Someone must check with the service, then resolve the action "
        f"{action.id!r} of the run {action.run_id!r}. "
        f"Its idempotency key is {action.idempotency_key}.",
        action=action,
    )
