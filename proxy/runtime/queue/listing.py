"""What is owed, as a person sees it, and withdrawing an item."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

from onceward.codec import quoting, show
from onceward.decisions.queue import due
from onceward.decisions.sharing import requests
from onceward.errors import Denied
from onceward.model.names import checked_name
from onceward.model.queue import items
from onceward.model.queue.state import APPROVED_CALL, OWED, Delay, Item
from onceward.model.record import Event, Record
from onceward.model.views import Owed
from onceward.runtime.engine import Site
from onceward.runtime.entries import Damaged
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.ledger import Ledger
from onceward.runtime.queue import boards
from onceward.runtime.reading import moment
from onceward.runtime.sharing.approvals import text_of
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter

_Found = tuple[Item, due.Verdict, Delay | None]


async def owed(
    waiter: Waiter,
    site: Site,
    prefix: str = "",
    on_damage: Callable[[Damaged], None] = reporting.not_listed,
    *,
    has_tools: bool = True,
) -> list[Owed]:
    """Every item in the runs with this prefix, oldest first. A damaged run hides no other.

    A command has no tools, so it cannot tell which items a worker could run.
    """
    engine, found = site.engine, dict[Owed, int]()
    for listed in await boards.unsettled(waiter, engine, OWED):
        try:
            run_id = await boards.run_of(waiter, engine, OWED, name := boards.id_in(listed))
            if run_id and run_id.startswith(prefix):
                look = functools.partial(_look, site, name, has_tools)
                if seen := await engine.ledger(run_id).view(waiter, look):
                    found[await _describe(waiter, site, engine.ledger(run_id), seen)] = seen[0].at
        except Damaged as damage:
            on_damage(damage)
    for listed in await boards.unsettled(waiter, engine) if has_tools else ():
        if not listed.id.startswith(prefix):
            continue
        ledger = engine.ledger(listed.id)
        try:
            for each in await ledger.view(waiter, functools.partial(_doubts, site)):
                found[await _describe(waiter, site, ledger, each)] = 0
        except Damaged as damage:
            on_damage(damage)
    return sorted(found, key=lambda each: (each.since, found[each]))


def _look(
    site: Site, name: str, has_tools: bool, record: Record, facts: TransactionFacts
) -> _Found | None:
    item, asked = record.queue.items.get(name), record.shares.asked.get(name)
    if item is None or (asked and due.ending(record, facts, name)):
        return None
    verdict = due.verdict(record, facts, item, site.tools.get(item.tool))
    delay = record.queue.delays.get(name)
    if not has_tools and verdict.state == "in_doubt" and not delay:
        verdict = verdict._replace(reason=f"{verdict.reason}, unless its tool can recover it")
    if not has_tools and verdict.state == "needs_caller":
        verdict = due.Verdict("due", f"it waits for a worker that has the tool {item.tool!r}")
        if due.no_worker_can(item.complete, item.route):
            why = "only its framework can run its tool"
            why = why if item.complete else "its arguments were not all stored"
            reason = f"{why}, so it waits for the equal call in its run"
            verdict = due.Verdict("needs_caller", reason)
        elif delay and facts.now_us() < delay.due_us:
            verdict = due.Verdict("delayed", "its last try came to nothing", delay.due_us)
    return item, verdict, delay


def _doubts(site: Site, record: Record, facts: TransactionFacts) -> list[_Found]:
    found = due.recoverable_doubts(record, facts, site.tools)
    return [(each, due.verdict(record, facts, each, site.tools[each.tool]), None) for each in found]


def _misfit(site: Site, item: Item, verdict: due.Verdict, request: bytes | None) -> str:
    """Why a worker here could not rebuild the arguments of a call that it would otherwise try."""
    tool = site.tools.get(item.tool)
    if tool and request and not item.undoes and verdict.state in ("due", "delayed"):
        try:
            tool.parameters.arguments(request, whole_records=True)
        except ValueError as error:
            return str(error)
    return ""


async def _describe(waiter: Waiter, site: Site, ledger: Ledger, found: _Found) -> Owed:
    item, verdict, delay = found
    request, reason = await ledger.payload(waiter, item.request_at), verdict.reason
    if misfit := _misfit(site, item, verdict, request):
        reason = f"{misfit}, so it waits for the equal call in its run"
        verdict = due.Verdict("needs_caller", reason)
    elif delay and verdict.state != "running":
        said = await ledger.payload(waiter, delay.reason_at)
        reason += f". Last try: {show(said)}" if said else ""
    return Owed(
        id=item.id,
        run_id=ledger.run_id,
        tool=item.tool,
        label=item.label,
        arguments=quoting.shown(request) if request else {},
        text=text_of(item.tool, request),
        kind=item.kind,
        state=verdict.state,
        reason=reason,
        since=moment(item.queued_us),
        tries=delay.tries if delay else 0,
        next_try=moment(verdict.due_us) if verdict.due_us else None,
    )


async def cancel(waiter: Waiter, site: Site, item: Owed | str, by: str) -> None:
    if not isinstance(item, Owed | str):
        raise TypeError(f"cancel takes an item of owed(), or its id, not {type(item).__name__}")
    name = item if isinstance(item, str) else item.id
    by = checked_name(by, "by, the person's name,")
    unsettled = f"the item {name} is running or in doubt, so it may have taken effect"
    if (run_id := await boards.run_of(waiter, site.engine, OWED, name)) is None:
        if await _names_a_doubt(waiter, site, name):
            raise Denied(f"{unsettled}. Find out, and resolve it")
        raise Denied(f"the store {site.engine.store} has no queued item {name[:40]!r}")

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event, None]:
        if (found := record.queue.items.get(name)) is None:
            asked = record.shares.asked.get(name)
            why = requests.standing(record, facts, asked).why if asked else "it has ended"
            raise Denied(f"the item {name} is not owed: {why}")
        if items.is_in_flight(record, found):
            raise Denied(f"{unsettled}. Wait for its outcome, or resolve it")
        if found.kind == APPROVED_CALL:  # Or the equal call would still send it.
            return Event("revoke", {"request": name, "by": by, "cancels": True}), None
        return Event("end", {"item": name, "status": "cancelled", "by": by}), None

    await site.engine.ledger(run_id).transact(waiter, decide)
    reporting.decided("cancel", run=run_id, item=name)


async def _names_a_doubt(waiter: Waiter, site: Site, name: str) -> bool:
    """`owed` lists a doubt under its item's id before any worker has queued it."""

    def look(record: Record, _: object) -> bool:
        actions = map(record.actions.__getitem__, record.unsettled)
        return any(due.item_for_doubt(record, each).id == name for each in actions)

    for listed in await boards.unsettled(waiter, site.engine):
        with contextlib.suppress(Damaged):
            if await site.engine.ledger(listed.id).view(waiter, look):
                return True
    return False
