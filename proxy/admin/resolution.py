"""Records an operator's decision about an action. None of it needs the agent's tools."""

from __future__ import annotations

from typing import Any

from onceward.admin import journals, reports, standing
from onceward.model.record import FAILED, Authorization
from onceward.runtime import opening, resolving
from onceward.runtime.engine import Site
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking
from onceward.store.interface import Store


def resolve(
    store: Store, run_id: str, name: str, outcome: Any, reason: str, force: bool = False
) -> reports.Report:
    """Record an outcome. Gives the action afterwards, and whether it `changed`.

    Raises `NotFound` for an unknown run or action, and `Denied` if the record forbids it.
    """
    handle, before = _find(store, run_id, name)
    # The operator has seen the outcome and the agent has not, so a rewording must still diverge.
    run_blocking(
        resolving.resolve(
            BLOCKING, handle, before.id, outcome, reason, mark_seen=False, force=force
        )
    )
    run = standing.read(store, handle.run_id)
    after = run.find(before.id)
    return reports.action(run, after) | {"changed": after != before}


def release(store: Store, run_id: str, name: str, reason: str) -> reports.Report:
    """Free a finished action's key. Gives the action afterwards, and whether it `changed`.

    Raises `NotFound` for an unknown run or action, and `Denied` if the action has not finished.
    """
    handle, action = _find(store, run_id, name)
    changed = action.id not in standing.read(store, handle.run_id).record.released
    run_blocking(resolving.release(BLOCKING, handle, action.id, reason))
    run = standing.read(store, handle.run_id)
    return reports.action(run, run.find(action.id)) | {"changed": changed}


def _find(store: Store, run_id: str, name: str) -> tuple[Handle, Authorization]:
    """The action, and the run that must record a decision about it.

    A shared action that failed is decided in the run that sent it, if that run still exists.
    """
    run = standing.read(store, run_id)
    action = run.find(name)
    site, stake = Site(lambda: store), run.record.shares.stakes.get(action.id)
    if stake and stake.origin and action.status == FAILED:
        sender = run_blocking(opening.open_existing(BLOCKING, site, stake.origin.run))
        if sender and sender.opening.nonce == stake.origin.nonce:
            return sender, standing.read(store, sender.run_id).find(stake.origin.action)
    handle = run_blocking(opening.open_existing(BLOCKING, site, run_id))
    if handle is None:
        raise journals.no_such_run(store, run_id)
    return handle, action
