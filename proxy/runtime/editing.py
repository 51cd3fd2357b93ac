"""The transactions behind a handle's edit methods."""

from __future__ import annotations

import functools

from onceward import edits
from onceward.decisions.callers.place import Fork
from onceward.decisions.workflow import dead_ends, judging, planning, rerun
from onceward.decisions.workflow.definition import Definition
from onceward.errors import EditRejected, InvalidEdit
from onceward.model import fold
from onceward.model.names import checked_name
from onceward.model.record import Event, Record
from onceward.model.views import Checkpoint
from onceward.model.workflow import consent
from onceward.runtime import updating
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.opening import warn_of_missing_tools, warn_of_typos
from onceward.runtime.waiting.waiter import Waiter


def _judged(
    handle: Handle, record: Record, facts: TransactionFacts, edit: edits.Edit
) -> planning.EditPlan[Handle]:
    if isinstance(edit, edits.Extend) and edit.rules:
        given = Definition.declared(rules=edit.rules).rules
        added = {name: rule for name, rule in given.items() if name not in record.rules}
        dead_ends.check_added_rules(record.workflow, added, list(handle.site.tools.values()))
    return planning.judged(handle, record, facts, edit)


async def perform(
    waiter: Waiter, handle: Handle, edit: edits.Edit, checked: edits.Answer | None = None
) -> Fork[Handle] | None:
    """Check the edit and put it into effect. With `checked`, only on the record checked then."""

    def decide(
        record: Record, facts: TransactionFacts
    ) -> tuple[Event | None, planning.EditPlan[Handle]]:
        if checked is not None:
            judging.check_unchanged(record, checked.digest)
            if checked.branch != handle.locate(record):
                raise InvalidEdit("the edit was checked on another branch; commit it from there")
        plan = _judged(handle, record, facts, edit)
        return plan.event, plan._replace(arrive=functools.cache(plan.arrive))

    kind = planning.kind_of(edit)
    if isinstance(edit, edits.Extend):
        added = Definition.declared(policy=edit.policy, rules=edit.rules)
        warn_of_missing_tools(handle.site, added)
        warn_of_typos(handle.site, added)
    update = handle.ledger.transact(waiter, decide, landed=lambda plan: plan.arrive())
    return (await updating.reported(waiter, handle.run_id, kind, update)).arrive()


async def commit(waiter: Waiter, handle: Handle, answer: edits.Answer) -> Fork[Handle] | None:
    if not isinstance(answer, edits.Answer):
        raise TypeError(f"commit takes what check returned, not {type(answer).__name__}")
    return await perform(waiter, handle, answer.edit, answer)


async def check(waiter: Waiter, handle: Handle, edit: edits.Edit) -> edits.Answer:
    where = ("", "")

    def look(record: Record, facts: TransactionFacts) -> None:
        nonlocal where
        where = (record.digest, handle.locate(record))
        _judged(handle, record, facts, edit)

    kind = f"check {planning.kind_of(edit)}"
    try:
        await updating.reported(waiter, handle.run_id, kind, handle.ledger.view(waiter, look))
    except InvalidEdit as error:
        return edits.Invalid(edit, *where, str(error))
    except EditRejected as error:
        return edits.Rejected(edit, *where, str(error), error.proof, error.question)
    return edits.Accepted(edit, *where)


async def consent_message(waiter: Waiter, handle: Handle, edit: edits.Edit) -> bytes:
    def look(record: Record, facts: TransactionFacts) -> bytes:
        event = planning.plan_for(handle, record, edit).event
        if event is not None:
            with fold.trial(record, event):
                pass
            if message := consent.request(handle.run_id, record, event).message:
                return message
        elif record.authorities:  # A program that is run again asks again.
            return consent.empty_message(handle.run_id, record)
        raise InvalidEdit("this edit takes no authority's signature")

    planning.kind_of(edit)
    return await handle.ledger.view(waiter, look)


async def checkpoint(waiter: Waiter, handle: Handle, name: str | None) -> Checkpoint:
    if name is not None:
        checked_name(name, "a checkpoint's name")

    ordinal = ""

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, str]:
        nonlocal ordinal
        node = handle.locate(record)
        own = name and planning.own_checkpoint(handle, record, name)
        if own in record.checkpoints:
            return None, own
        if name is None:
            ordinal = rerun.ordinal(handle, record, "checkpoint")
            if earlier := rerun.earlier_checkpoint(handle, record):
                return None, earlier
        chosen = own or f"checkpoint-{record.position + 1}"
        while chosen in record.checkpoints:
            chosen += "'"
        body = {
            "name": chosen,
            "branch": planning.only_branch(record, node),
            "counts": handle.memory.saved(),
        }
        if handle.opening.request:
            body["request"] = handle.opening.request
        return Event("checkpoint", body | {"turn": ordinal} if ordinal else body), chosen

    update = handle.ledger.transact(waiter, decide)
    chosen = await updating.reported(waiter, handle.run_id, "checkpoint", update)
    if ordinal:
        rerun.take(handle, ordinal)
    handle.opening.checkpoints[chosen] = ordinal or chosen
    return Checkpoint(handle.run_id, chosen)


async def forks(waiter: Waiter, handle: Handle) -> list[Fork[Handle]]:
    def look(record: Record, facts: TransactionFacts) -> list[planning.EditPlan[Handle]]:
        live = record.tree.is_current(handle.locate(record))
        return [
            planning.resume(handle, record, group)
            for group in planning.open_forks(record, record.tree.root)
            if live
        ]

    return [fork for plan in await handle.ledger.view(waiter, look) if (fork := plan.arrive())]
