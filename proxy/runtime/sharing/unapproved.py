"""Words the refusal of a call that lacks a person's approval."""

from __future__ import annotations

from onceward.codec import show
from onceward.decisions.callers.caller import Ask
from onceward.decisions.sharing import requests
from onceward.errors import Denied, NeedsApproval
from onceward.model.record import Record
from onceward.model.sharing import approvals
from onceward.model.sharing.state import REJECTED, WAITING, ApprovalRequest, Veto
from onceward.runtime import clock
from onceward.runtime.handle import Handle
from onceward.runtime.ledger import Ledger
from onceward.runtime.sharing.approvals import text_of
from onceward.runtime.waiting.waiter import Waiter

QUOTED_REQUESTS = 3
MAX_QUOTED_CHARACTERS = 4000


async def explain(waiter: Waiter, handle: Handle, asked: ApprovalRequest) -> Denied:
    ledger = handle.ledger
    if asked.status == REJECTED:
        why = await _reason(waiter, ledger, asked)
        return Denied(
            f"{asked.label} was not sent: it needs approval, and {asked.by} rejected it{why}."
        )

    def with_its_key(record: Record) -> list[tuple[ApprovalRequest, bool]]:
        others = (each for each in approvals.live(record) if each.id != asked.id)
        return [
            (each, each.id in record.queue.items)
            for each in (others if asked.subject else ())
            if each.subject == asked.subject and clock.now_us() < requests.ends_at(each)
        ]

    quotes = ""
    others = sorted(ledger.peek(with_its_key), key=lambda each: each[0].status == WAITING)
    for other, is_queued in others[:QUOTED_REQUESTS]:
        text = text_of(other.tool, await ledger.payload(waiter, other.request_at))
        state = "is waiting too" if other.status == WAITING else "is approved"
        quotes += (
            f" An earlier call with this key {state}{' and queued' * is_queued}: "
            f"{text[:MAX_QUOTED_CHARACTERS]}. If that is what you mean, repeat it exactly instead."
        )
    return NeedsApproval(
        f"{asked.label} was not sent: it needs approval, and a person has been asked (request "
        f"{asked.id}). Wait for their answer, and then repeat this call exactly. Nothing is done "
        f"until then, and a changed call would need an approval of its own.{quotes}",
        request_id=asked.id,
    )


async def vetoed(waiter: Waiter, handle: Handle, ask: Ask, veto: Veto) -> Denied:
    """Runs with no scope may be for any customers, so `once` keeps the other's reason back."""
    why, ledger = "", handle.site.engine.ledger(veto.run)
    if not ask.tool.is_private or handle.ledger.peek(lambda record: record.shares.scope):
        asked = await ledger.view(waiter, lambda record, _: record.shares.asked.get(veto.request))
        why = await _reason(waiter, ledger, asked) if asked else ""
    return Denied(
        f"{ask.request.label} was not sent: it needs approval, and {veto.by} rejected it when "
        f"another run asked{why}."
    )


async def _reason(waiter: Waiter, ledger: Ledger, asked: ApprovalRequest) -> str:
    reason = await ledger.payload(waiter, asked.answer_at)
    words = f": {show(reason)!r}" if reason else ""
    return f"{words}. That holds for a day, unless a person overrules it"
