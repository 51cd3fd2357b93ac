"""What a handle can see: actions, history, and the calls that are allowed now."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, cast

from onceward.checker.question import Question
from onceward.codec import decode_failure, quoting, show
from onceward.decisions.facts import question_of
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import Admission, Blocked, Refusal
from onceward.decisions.workflow import steps
from onceward.model.record import FAILED, SENT, SUCCEEDED, Authorization, Record
from onceward.model.sharing import stakes
from onceward.model.views import Action, HistoryEntry, Status
from onceward.model.workflow import stepping
from onceward.model.workflow.flow import WorkflowCall
from onceward.runtime import entries
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import Entry

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_READ_IN_BULK_ACTIONS = 64
_LAST_POSITION = 2**62
"""Beyond any journal, and within what a database takes for an integer."""


def moment(time_us: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time_us)


def decode_outcome(tool: Tool | None, action: Authorization, payload: bytes) -> Any:
    if action.status == FAILED:
        return decode_failure(payload)
    return tool.results.decode(payload) if tool else show(payload)


async def actions(waiter: Waiter, handle: Handle, ids: Iterable[str] | None = None) -> list[Action]:
    """The actions with these ids, or all of the run's, in the order of their authorization."""
    wanted = None if ids is None else list(ids)
    ledger = handle.ledger

    def look(record: Record, facts: TransactionFacts) -> list[tuple[Authorization, str, str]]:
        handle.locate(record)
        # One that was wanted may have been withdrawn since.
        found = filter(None, map(record.actions.get, record.actions if wanted is None else wanted))
        return [(a, facts.status(a), stakes.idempotency_key(record, a.id)) for a in found]

    listed = await ledger.view(waiter, look)
    store, erased = ledger.engine.store, ledger.peek(lambda record: record.erased)
    stored: dict[int, Entry] = {}
    if len(listed) > _READ_IN_BULK_ACTIONS:
        async for page in entries.pages(waiter, store, handle.run_id):
            stored |= {entry.position: entry for entry in page}

    async def payload(position: int) -> bytes | None:
        if position in stored:
            return await entries.payload_of(waiter, store, handle.run_id, stored[position], erased)
        return await ledger.payload(waiter, position)

    views = []
    for action, status, key in listed:
        request = await payload(action.request_at)
        outcome = await payload(action.outcome_at) if status in (SUCCEEDED, FAILED) else None
        tool = handle.site.tools.get(action.tool)
        views.append(
            Action(
                handle.run_id,
                action.id,
                action.tool,
                action.label,
                cast(Status, "running" if status == SENT else status),
                quoting.shown(request) if request else {},
                None if outcome is None else decode_outcome(tool, action, outcome),
                key,
                request is None or (action.is_final and outcome is None and not action.cause),
            )
        )
    return views


async def history(
    waiter: Waiter, handle: Handle, after: int = 0, values: bool = True
) -> list[HistoryEntry]:
    if type(after) is not int:
        raise TypeError(f"after is the position of an entry, not a {type(after).__name__}")
    if after < 0:
        raise ValueError(f"after is the position of an entry, or 0, and not {after}")
    store, run_id = handle.ledger.engine.store, handle.run_id
    pages = entries.pages(waiter, store, run_id, min(after, _LAST_POSITION) + 1)
    stored = [(entry, entries.body_of(run_id, entry)) async for page in pages for entry in page]

    def look(record: Record, facts: TransactionFacts) -> dict[str | None, str]:
        handle.locate(record)
        named = (record.actions.get(details.get("action", "")) for _, details in stored)
        return {action.id: action.label for action in named if action}

    labels = await handle.ledger.view(waiter, look)
    listed, erased = [], handle.ledger.peek(lambda record: record.erased)
    for entry, details in stored:
        payload = await entries.payload_of(waiter, store, run_id, entry, erased) if values else None
        details.pop("payload", None)
        action = details.pop("action", None)
        if entry.kind == "new":  # The record no longer has an action that was withdrawn.
            labels[action] = details.pop("label")
        value, when = None if payload is None else quoting.shown(payload), moment(entry.time_us)
        label = labels.get(action)
        listed.append(HistoryEntry(entry.position, entry.kind, when, action, label, value, details))
    return listed


def _is_open(record: Record, facts: TransactionFacts, option: Admission, label: str) -> bool:
    """Whether the policy and the order let the call through. One that would wait counts."""
    if steps.is_forbidden(record, option, label):
        return False
    try:
        steps.check_order(record, facts, option, label)
    except Refusal:
        return False
    except Blocked:
        pass
    return True


async def allowed_steps(
    waiter: Waiter, handle: Handle, *, whole_run: bool = False
) -> list[tuple[str, WorkflowCall]]:
    """The workflow calls that the handle's branches may make next, each with its branch."""

    def look(record: Record, facts: TransactionFacts) -> tuple[Question, list[str | None]]:
        tree = record.tree
        node = tree.root if whole_run else handle.locate(record)
        own = set(tree.heads(node) if tree.is_current(node) else ())

        def is_open(head: str, call: WorkflowCall) -> bool:
            option = steps.at_step(record, head, call)
            return head in own and _is_open(record, facts, option, call.label)

        enabled = steps.steps(record, tree.heads(tree.root))
        return question_of(record), [
            head if is_open(head, call) else None for head, call in enabled
        ]

    question, heads = await handle.ledger.view(waiter, look)
    safe = handle.ledger.engine.oracle.safe

    def decide() -> list[tuple[str, WorkflowCall]]:
        # The joined workflow has its enabled calls in the order of its branches.
        return [
            (head, move.call)
            for head, move in zip(heads, stepping.moves(question.flow), strict=True)
            if head is not None and (following := question.after(move)) and safe(following)
        ]

    return await waiter.compute(decide) if any(heads) else []


async def allowed(waiter: Waiter, handle: Handle) -> list[str]:
    def look(record: Record, facts: TransactionFacts) -> list[str] | None:
        if record.requires_results:
            return None
        if not record.tree.is_current(handle.locate(record)):
            return []
        labels = _candidate_labels(record, list(handle.site.tools.values()))
        return [each for each in labels if _is_open(record, facts, Admission("new", "", {}), each)]

    labels = await handle.ledger.view(waiter, look)
    if labels is None:
        places = await allowed_steps(waiter, handle)
        if len({head for head, _ in places}) < 2:
            return sorted({call.label for _, call in places})
        view = handle.ledger.view
        return sorted(await view(waiter, lambda record, _: steps.callable_labels(record, places)))
    return sorted(labels)


def _candidate_labels(record: Record, tools: Sequence[Tool]) -> set[str]:
    """Each tool's label or pattern, and the labels of its own that the policy tells apart."""
    named = {name for clause in record.policy.clauses for name in clause.mentions.exact}
    named.update(state for state in record.state if isinstance(state, str))
    labels = {tool.parameters.pattern for tool in tools}
    return labels | {name for name in named if any(tool.owns(name) for tool in tools)}
