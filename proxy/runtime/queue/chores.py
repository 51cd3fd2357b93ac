"""The three things that a worker does: send an item, queue a run's doubts, and tell the host.

Each reads the record afresh and commits through the ledger, so any number of workers may try the
same chore, and be killed at any point of it. Each gives the time at which it is worth doing again.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
from collections.abc import Callable
from typing import Any

from onceward.codec import scalars, wire
from onceward.decisions.callers.place import Opening
from onceward.decisions.callers.program import WORKERS_RECOVERY
from onceward.decisions.callers.worker import Worker
from onceward.decisions.queue import due, telling
from onceward.decisions.sharing import requests
from onceward.errors import Conflict, Denied, InDoubt, StoreError
from onceward.model.plans.state import UNDO_SUFFIX
from onceward.model.queue import items
from onceward.model.queue.state import APPROVED_CALL, DOUBT, HELD, Item, News
from onceward.model.record import FINAL, Event, Record
from onceward.model.views import Finished
from onceward.runtime import clock, opening
from onceward.runtime.call import GovernedCall, rebuilt
from onceward.runtime.engine import Site
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting import loops
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import BLOCKING, Waiter

OnFinished = Callable[[Finished], object]

SOON_US = 500_000
"""How long to leave what another process is busy with, since that may be killed."""
LATER_US = 30 * 10**6
"""How long to leave what only a person, a caller or a new deployment can move."""
STUCK_AFTER_TRIES = 3
MAX_REASON_CHARACTERS = 2000


def _text(reason: str) -> bytes:
    return wire.dump(scalars.write_text(reason[:MAX_REASON_CHARACTERS]))


def _stops_worker(waiter: Waiter, error: BaseException) -> bool:
    """Whether the error is meant for the worker, and did not just escape the code that it ran."""
    if not isinstance(error, asyncio.CancelledError):
        return isinstance(error, KeyboardInterrupt | GeneratorExit) or loops.is_cancellation(error)
    with contextlib.suppress(RuntimeError):  # The loop is not asyncio's.
        task = None if waiter is BLOCKING else asyncio.current_task()
        return bool(task and task.cancelling())
    return False


async def queue_doubts(waiter: Waiter, site: Site, run_id: str) -> int:
    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, bool]:
        doubts = due.recoverable_doubts(record, facts, site.tools)
        found = [each for each in doubts if not due.is_left_to_client(record, each, facts.now_us())]
        if not found:
            is_running = any(record.actions[each].status == "sent" for each in record.unsettled)
            return None, is_running or bool(doubts)
        *ahead, last = (Event("owe", {"item": e.id, "kind": DOUBT, "of": e.action}) for e in found)
        last.ahead = tuple(ahead)
        return last, True

    ledger = site.engine.ledger(run_id)
    await ledger.refresh(waiter)
    return clock.now_us() + (4 * SOON_US if await ledger.transact(waiter, decide) else LATER_US)


async def carry_out(waiter: Waiter, site: Site, run_id: str, name: str) -> int:
    """Send the item with this id if it is due. Close its request for approval if that is over."""

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, Item | int]:
        item, asked = record.queue.items.get(name), record.shares.asked.get(name)
        now_us = facts.now_us()
        if ending := due.ending(record, facts, name):
            return ending, now_us
        later_us = now_us + LATER_US
        if asked and now_us < requests.ends_at(asked):
            later_us = min(later_us, requests.ends_at(asked))
        if item is None:
            return None, later_us
        verdict = due.verdict(record, facts, item, site.tools.get(item.tool))
        if verdict.state == "due":
            return None, item
        summons_us = due.summons_at(record, item) if verdict.state == "needs_caller" else None
        if summons_us is not None:
            return (None, summons_us) if now_us < summons_us else (due.summons(item), now_us)
        if verdict.state in ("running", "behind", "in_doubt"):
            return None, now_us + SOON_US * (4 if verdict.state == "in_doubt" else 1)
        return None, min(verdict.due_us or later_us, later_us)

    ledger = site.engine.ledger(run_id)
    await ledger.refresh(waiter)
    item = await ledger.transact(waiter, decide)
    if isinstance(item, int):
        return item
    await try_once(waiter, site, ledger, item, None)
    return clock.now_us()


async def try_once(
    waiter: Waiter, site: Site, ledger: Ledger, item: Item, own: Opening | None
) -> str:
    """Make the item's call, and record what came of that. Gives why it is still owed, if known.

    `own` is the opening of a caller that waits for the item, and may have what a worker lacks.
    """
    handle = await opening.open_existing(waiter, site, ledger.run_id)
    if handle is None:
        return "its run is gone"
    ending: dict[str, Any] = {}
    summons: Event | None = None
    try:
        call = await _call_for(waiter, handle, item, own)
    except _NeedsCaller as obstacle:
        return str(obstacle)
    except ValueError as error:
        reason = (
            str(error) if item.undoes else f"{error}, so it waits for the equal call in its run"
        )
        summons = None if item.is_summoned else due.summons(item)
    else:
        ending, reason = await _send(waiter, call, item, by_caller=own is not None)
        if call.has_paused:
            reason, summons = "its tool paused for its framework", due.summons(item, for_good=True)
    if summons and item.kind in (APPROVED_CALL, HELD):
        await ledger.transact(
            waiter, lambda r, _: (summons if r.queue.items.get(item.id) else None, None)
        )
    await _note(waiter, ledger, item, ending, reason)
    return reason


class _NeedsCaller(Exception):
    """This process cannot make the call. Another may, so that is no failed try."""


async def _call_for(
    waiter: Waiter, handle: Handle, item: Item, own: Opening | None
) -> GovernedCall:
    ledger, tool = handle.ledger, handle.site.tools.get(item.tool)
    if own and (made := own.jobs.get(item.held)):
        stored = await ledger.payload(waiter, item.request_at) if item.complete else None
        call: GovernedCall = made.call(handle, stored)
        return call
    called = own.tools.get(item.tool.removesuffix(UNDO_SUFFIX)) if own and item.undoes else None
    if called:
        tool = called.undoing
    elif obstacle := due.why_no_worker_can(item, tool):
        raise _NeedsCaller(obstacle)
    assert tool is not None
    return await rebuilt(
        waiter, handle, tool, item.request_at, item.undoes, item.route, by_worker=True
    )


async def _send(
    waiter: Waiter, call: GovernedCall, item: Item, *, by_caller: bool
) -> tuple[dict[str, Any], str]:
    """Gives how to end the item if it is still owed, or else why it waits."""
    handle, ledger, tool = call.handle, call.handle.ledger, call.tool

    def place(record: Record) -> None:
        if item.branch and record.tree.is_current(branch := record.tree.heir(item.branch)):
            handle.node = branch
        worker = Worker(item, is_approved=item.id in record.shares.asked)
        call.stand_for(WORKERS_RECOVERY if item.kind == DOUBT else worker, item.action)

    ledger.peek(place)
    call.patience = Patience(0)
    try:
        await call.run(waiter)
        reason = "its tool returned a value that is no proof of success"
    except StoreError:
        raise
    except Conflict as conflict:
        if item.kind == HELD and conflict.action.run_id == handle.run_id:
            return {}, str(conflict)  # A dropped plan's call has failed, and can be released.
        if ledger.peek(lambda record: not record.shares.scope) and tool.is_private:
            return {"status": "refused"}, ""  # The key is another run's, whose result is not shown.
        reason = "its key is held by another call"
    except InDoubt as doubt:
        reason = "" if doubt.action.status == "running" else str(doubt)
    except Denied as denial:
        reason = "" if call.was_overtaken else str(denial)
    except BaseException as error:  # Its message may quote a secret.
        if _stops_worker(waiter, error) or (by_caller and isinstance(error, SystemExit)):
            raise
        source = "its tool" if call.status else "preparing its call"
        reason = f"{source} raised {type(error).__name__}"
        reason = "its tool was cancelled" if loops.is_cancellation(error) else reason
    return {"status": call.status, "of": call.action} if call.status in FINAL else {}, reason


async def _note(
    waiter: Waiter, ledger: Ledger, item: Item, ending: dict[str, Any], reason: str
) -> None:
    """Record what a try has left of an item that its action's outcome did not end."""

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, int]:
        if (current := record.queue.items.get(item.id)) is None:
            return None, 0
        if not ending and (over := due.ending(record, facts, item.id)):
            return over, 0
        if ending and not items.is_in_flight(record, current):
            closing = Event("close", {"request": item.id, "status": "closed"})
            is_approved = item.id in record.shares.asked and "of" not in ending
            return closing if is_approved else Event("end", {"item": item.id} | ending), 0
        if not reason:
            return None, 0
        delay = record.queue.delays.get(item.id)
        event = due.deferral(record, item.id, facts.now_us(), _text(reason))
        return event, delay.tries + 1 if delay else 1

    if ledger.peek(lambda record: item.id in record.queue.items):
        if await ledger.transact(waiter, decide) == STUCK_AFTER_TRIES:
            ledger.engine.monitor.stuck(ledger.run_id, item.tool, item.id, "it keeps failing")
        elif not (ending or reason):
            await waiter.sleep(0.01)  # Another sender has it, and is about to say how it ended.


async def tell(waiter: Waiter, site: Site, run_id: str, name: str, on_finished: OnFinished) -> int:
    """Call `on_finished`, and only then record that. A run's news is told one at a time."""
    engine = site.engine
    ledger, sender = engine.ledger(run_id), engine.store.sender

    def claim(record: Record, facts: TransactionFacts) -> tuple[Event | None, News | int]:
        news, delay, now_us = (
            record.queue.news.get(name),
            record.queue.delays.get(name),
            facts.now_us(),
        )
        if news is None:
            return None, now_us + LATER_US
        if delay and now_us < delay.due_us:
            return None, delay.due_us
        event, claimed = telling.claim(record, facts, name, sender)
        return event, claimed or now_us + SOON_US

    def note(news: News, fault: str, record: Record, _: object) -> tuple[Event | None, int]:
        current, delay = record.queue.news.get(name), record.queue.delays.get(name)
        if current is None or current.at != news.at:
            return None, 0
        if not fault:
            return Event("told", {"item": name}), 0
        event = due.deferral(record, name, clock.now_us(), _text(fault))
        return event, delay.tries + 1 if delay else 1

    mine = object()
    if engine.telling.setdefault(run_id, mine) is not mine:
        return clock.now_us()
    try:
        await ledger.refresh(waiter)
        news = await ledger.transact(waiter, claim)
        if isinstance(news, int):
            return news
        about, fault = news.about or name, ""
        finished = Finished(about, run_id, news.tool, news.status, news.action or None)
        try:
            await waiter.invoke(functools.partial(on_finished, finished))
        except BaseException as error:
            if _stops_worker(waiter, error):
                raise
            fault = f"on_finished raised {type(error).__name__}"
        if await ledger.transact(waiter, functools.partial(note, news, fault)) == 1:
            engine.monitor.stuck(run_id, news.tool, about, fault)
        return clock.now_us()
    finally:
        del engine.telling[run_id]
