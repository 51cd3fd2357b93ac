"""Starts a run, or resumes it."""

from __future__ import annotations

import secrets

from onceward.decisions.callers.place import Opening
from onceward.decisions.workflow import dead_ends, judging
from onceward.decisions.workflow.definition import (
    Definition,
    Resumed,
    resume,
    scope_entry,
    starred_steps,
    unproducible,
)
from onceward.decisions.workflow.labels import missing_clauses
from onceward.errors import InvalidEdit, TooLarge
from onceward.model.policy.labels import shortened
from onceward.model.policy.policy import Clause, Policy
from onceward.model.record import Event, Record
from onceward.model.workflow.edits import MAIN
from onceward.runtime import updating
from onceward.runtime.engine import Site
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter


def new_nonce() -> str:
    return secrets.token_hex(16)


async def open_run(
    waiter: Waiter, site: Site, run_id: str, definition: Definition, request: str = ""
) -> Handle:
    reporting.find_providers()
    reporting.start_counters(site.tools)
    ledger = site.engine.ledger(run_id)
    opened = await ledger.view(waiter, lambda record, _: resume(record, definition))
    if opened is None:
        has_steps = definition.workflow is not None or bool(definition.rules)
        tools = list(site.tools.values())

        def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, Resumed]:
            if found := resume(record, definition):
                return None, found
            if has_steps:
                dead_ends.check_steps(definition, tools)
            event = definition.start(new_nonce())
            # With no result required and nobody to sign, there is nothing to judge.
            if has_steps or definition.authorities:
                event = judging.judge(run_id, record, facts, event, definition.authorities)
            return event, Resumed(event.body["nonce"], MAIN, [])

        opened = await updating.reported(waiter, run_id, "start", ledger.transact(waiter, decide))
        if has_steps:
            warn_of_missing_tools(site, definition)
    if definition.scope and ledger.peek(lambda record: record.shares.scope) != definition.scope:
        await ledger.transact(waiter, lambda record, _: (scope_entry(record, definition), None))
    if opened.differences:
        reporting.warn(
            f"the run {run_id!r} exists, so its stored definition rules: it never held the given "
            f"{' and '.join(opened.differences)}. Use run.extend to widen a policy or add rules"
        )
    if opened.has_loose_clauses:
        await _correct_policy(waiter, site, run_id, definition)
    if not definition.strict:
        warn_of_typos(site, definition)
    return Handle(site, Opening(run_id, opened.nonce, request=request), opened.node)


async def open_existing(waiter: Waiter, site: Site, run_id: str) -> Handle | None:
    """A handle on the whole run, or None if the store has no such run. Writes nothing."""
    ledger = site.engine.ledger(run_id)
    opened = await ledger.view(waiter, lambda record, _: resume(record, Definition()))
    return opened and Handle(site, Opening(run_id, opened.nonce), opened.node)


async def _correct_policy(waiter: Waiter, site: Site, run_id: str, given: Definition) -> None:
    """Add clauses that a format-1 run stored too loosely; see `labels.missing_clauses`.

    The stored clauses stay, so nothing that was forbidden becomes allowed.
    """

    def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, Clause | None]:
        if not (exact := missing_clauses(record, given.policy)):
            return None, None
        event = Definition(policy=Policy([*record.policy.declared, *exact])).extension()
        try:
            return judging.judge(run_id, record, facts, event, given.authorities), None
        except (InvalidEdit, TooLarge, judging.Unsafe):
            return None, exact[0]

    if unenforced := await site.engine.ledger(run_id).transact(waiter, decide):
        reporting.warn(
            f"the run {run_id!r} stored {unenforced} in a form that does not tell its tools from "
            "others with similar labels, so the clause may let too much through. The exact clause "
            "cannot be added: the run has already broken it, could not finish under it, or needs "
            "its authority's consent, which run.extend(policy=..., consent=...) can give"
        )


def warn_of_missing_tools(site: Site, definition: Definition) -> None:
    if missing := dead_ends.labels_without_a_tool(definition, list(site.tools.values())):
        reporting.warn(
            f"no registered tool can produce the label of these steps, so the run may never "
            f"get past them: {shortened([repr(label) for label in missing])}. Is it a typo, or "
            "a tool's name where the tool has another label?"
        )


def warn_of_typos(site: Site, definition: Definition) -> None:
    policy = definition.policy
    for label in unproducible(policy, list(site.tools.values())) if policy else ():
        reporting.warn(
            f"the policy names {label!r}, which no registered tool can produce; is it a typo?"
        )
    for label in starred_steps(definition):
        reporting.warn(
            f"the step {label!r} is taken as it stands, since only a policy has patterns; "
            "give each label a step, in one_of(...) if they are alternatives"
        )
