"""An operator's word on an action, given without the agent's tools at hand."""

from __future__ import annotations

from typing import Any

from onceward.admin import journals, reports, standing
from onceward.model.record import FAILED
from onceward.runtime import opening, resolving
from onceward.runtime.engine import Site
from onceward.runtime.waiting import BLOCKING, run_blocking
from onceward.store.journal import Store


def resolve(store: Store, run_id: str, name: str, outcome: Any, reason: str) -> reports.Report:
    """The action afterwards, and whether it changed. Raises `Denied` if the record forbids it."""
    run = standing.read(store, run_id)
    before = run.find(name)
    stake = run.record.shares.stakes.get(before.id)
    if stake and stake.origin and before.status == FAILED:  # It is reopened where it was sent.
        return resolve(store, stake.origin.run, stake.origin.action, outcome, reason)
    handle = run_blocking(opening.open_existing(BLOCKING, Site(lambda: store), run_id))
    if handle is None:
        raise journals.no_such_run(store, run_id)
    # The operator has seen the outcome and the agent has not, so a rewording must still diverge.
    run_blocking(resolving.resolve(BLOCKING, handle, before.id, outcome, reason, mark_seen=False))
    run = standing.read(store, run_id)
    after = run.find(before.id)
    return reports.action(run, after) | {"changed": after != before}
