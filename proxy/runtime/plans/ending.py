"""Opening plans, and the three endings: each commits, carries out what it queued, and reports."""

from __future__ import annotations

from collections.abc import Iterable

from onceward.decisions.facts import Facts
from onceward.decisions.plans import dropping, finding, undoings
from onceward.decisions.tool import DEFAULT_WAIT_SECONDS
from onceward.decisions.workflow import planning, rerun
from onceward.errors import InvalidEdit
from onceward.model.names import checked_name
from onceward.model.plans.state import REQUEST, HeldCall, plan_id
from onceward.model.record import FAILED, SUCCEEDED, Event, Record
from onceward.model.views import Action, Checkpoint, Done
from onceward.runtime import reading, updating
from onceward.runtime.attempt import enclosing_flight
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.plans import held
from onceward.runtime.plans.carrying import Carrier
from onceward.runtime.plans.keeping import Keeping
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter

MAX_PLANS = 10_000


async def open_plans(
    waiter: Waiter, handle: Handle, count: int, name: str | None
) -> tuple[str, list[Handle]]:
    """Gives the id of the plans, and a handle on each."""
    if type(count) is not int:
        raise TypeError(f"plans takes the number of plans, not {type(count).__name__}")
    if not 0 < count <= MAX_PLANS:
        raise ValueError(f"there can be 1 to {MAX_PLANS:,} plans, and not {count}")
    _check_place(handle, "making plans")
    if name is None:
        name = handle.ledger.peek(lambda record: rerun.ordinal(handle, record, "plans"))
        rerun.take(handle, name)
        name += f" of {handle.opening.request}" if handle.opening.request else ""
    else:
        checked_name(name, "the name of plans")
    await handle.ledger.refresh(waiter)
    update = handle.ledger.transact(waiter, lambda r, _: finding.find(r, handle, name, count))
    found = await updating.reported(waiter, handle.run_id, "plans", update)
    return found, [handle.in_plan(plan_id(found, index)) for index in range(count)]


def _check_place(handle: Handle, what: str) -> None:
    """A tool may be sent again, and its result relies on its calls. An ending knows of neither."""
    planning.check_outside_plans(handle, what)
    if (flight := enclosing_flight()) and flight.is_around(handle):
        raise InvalidEdit(
            f"{what} cannot be done inside a governed tool of the same run; do it in the code that "
            "calls the tools, or open another run for it, with an id made from idempotency_key()"
        )


async def keep(waiter: Waiter, handle: Handle, name: str, kept: int | None) -> Done:
    update = Keeping(waiter, handle, name, kept).commit()
    is_new = await updating.reported(waiter, handle.run_id, "keep", update)
    if kept is not None:
        handle.take_over(plan_id(name, kept))
    return await _carry_out(waiter, handle, name, is_new)


async def undo(waiter: Waiter, handle: Handle, since: Checkpoint | str) -> Done:
    _check_place(handle, "run.undo")

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, tuple[str, bool]]:
        node, checkpoint = handle.locate(record), planning.checkpoint_name(handle, record, since)
        if checkpoint not in record.checkpoints:
            raise InvalidEdit(f"there is no checkpoint {checkpoint!r} to undo to")
        done = dropping.Since(record, handle, checkpoint)
        if name := done.recorded():
            return None, (name, False)
        planning.check_live(record, node)
        name, event = done.event(facts)
        return event, (name, True)

    await handle.ledger.refresh(waiter)
    update = handle.ledger.transact(waiter, decide)
    name, is_new = await updating.reported(waiter, handle.run_id, "undo", update)
    return await _carry_out(waiter, handle, name, is_new)


def _held(record: Record, name: str) -> list[HeldCall]:
    return list(record.plans.held.get(record.plans.kept(name), {}).values())


async def _carry_out(waiter: Waiter, handle: Handle, name: str, is_new: bool) -> Done:
    def arrive(record: Record) -> list[tuple[str, str]]:
        ending, own = record.plans.endings[name], handle.opening
        own.ended.add(name)
        if is_new:
            handle.memory.past.has_sent = True
        if is_new and ending.since:  # It has gone past whatever an earlier run undid here.
            alike = (ending.since, ending.request)
            endings = record.plans.endings.items()
            own.ended.update(n for n, each in endings if (each.since, each.request) == alike)
        actions = {each.action for each in _held(record, name)}.union(ending.actions)
        owed = record.queue.items.values()
        return [(e.id, e.tool) for e in owed if e.action in actions or e.undoes in actions]

    if not is_new:
        await handle.ledger.transact(
            waiter, lambda r, facts: (dropping.again(r, facts, name), None)
        )
    carrier = Carrier(waiter, handle.site, handle.run_id, handle.opening)
    for item, tool in handle.ledger.peek(arrive):
        found = handle.site.tools.get(tool)
        await carrier.see_through(item, Patience(found.wait_s if found else DEFAULT_WAIT_SECONDS))
    return await _report(waiter, handle, name)


async def _report(waiter: Waiter, handle: Handle, name: str) -> Done:
    def look(record: Record, facts: Facts) -> tuple[dict[str, list[str]], list[HeldCall]]:
        plans, ending = record.plans, record.plans.endings[name]
        left = (e for e in ending.actions if plans.is_unclaimed(e) and e not in plans.undone)
        by_others = undoings.undone_by_other_runs(record, facts, list(left))
        lists: dict[str, list[str]] = {
            e: [] for e in ("sent", "failed", "undone", "owed", "standing")
        }
        withdrawn = []
        for call in _held(record, name):
            action = record.actions.get(call.action)
            if action and action.is_final:
                lists["sent" if action.status == SUCCEEDED else "failed"].append(action.id)
            elif action and (action.id in record.queue.item_of or action.id in record.unsettled):
                lists["owed"].append(action.id)
            else:
                withdrawn.append(call)
        last_try = {undone: undoing for undoing, undone in plans.undoes.items()}
        for action in filter(None, map(record.actions.get, ending.actions)):
            undoing = record.actions.get(last_try.get(action.id, ""))
            if any(action.id in each for each in (plans.undone, plans.reversed, by_others)):
                lists["undone"].append(action.id)
            elif plans.item_that_undoes(action.id):
                lists["owed"].append(action.id)
            elif action.status == SUCCEEDED or action.id in record.unsettled:
                lists["standing"].append(action.id)
                lists["failed"] += [undoing.id] if undoing and undoing.status == FAILED else []
        kept = plans.own.get(plans.kept(name), ())
        _learn(record, handle, [*kept, *(plans.undone.get(each, "") for each in lists["undone"])])
        return lists, withdrawn

    lists, withdrawn = await handle.ledger.view(waiter, look)
    names = dict.fromkeys(each for found in lists.values() for each in found)
    views = {each.id: each for each in await reading.actions(waiter, handle, names)}
    return Done(
        **{kind: [views[e] for e in found if e in views] for kind, found in lists.items()},
        withdrawn=[await held.view(waiter, handle.ledger, each) for each in withdrawn],
    )


def _learn(record: Record, handle: Handle, names: Iterable[str]) -> None:
    """The program has been told of these, so a call from before them is no double any more."""
    plans = record.plans
    actions = (each for each in map(record.actions.get, names) if each and each.is_final)
    for action in sorted(actions, key=lambda each: each.outcome_at):
        if action.id in record.queue.sent and not record.queue.sent[action.id]:
            continue  # An equal call has collected it, and on a rerun must get it again.
        handle.memory.give(record, action, may_double=False, sent=False)
        ending = plans.dropped.get(action.id, {}).get(REQUEST + handle.opening.request)
        if ending and (action.id in plans.undone or plans.item_that_undoes(action.id)):
            handle.memory.past.let_go[action.id] = ending  # A rerun must not build on it.


async def own_actions(waiter: Waiter, handle: Handle, plan: str) -> list[Action]:
    def look(record: Record, _: object) -> list[str]:
        names = (n for each in record.plans.own.get(plan, ()) for n in record.with_inner(each))
        found = filter(None, map(record.actions.get, dict.fromkeys(names)))
        return [each.id for each in sorted(found, key=lambda each: each.order)]

    return await reading.actions(waiter, handle, await handle.ledger.view(waiter, look))


async def held_calls(waiter: Waiter, handle: Handle, plan: str) -> list[Action]:
    found = await handle.ledger.view(waiter, lambda r, _: [*r.plans.held.get(plan, {}).values()])
    return [await held.view(waiter, handle.ledger, each) for each in found if not each.action]
