"""Finding the requests that wait for a person's approval, and answering them."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from onceward.codec import quoting, scalars, wire
from onceward.errors import Denied
from onceward.model.names import checked_name
from onceward.model.policy.guards import microseconds
from onceward.model.record import Event, Record
from onceward.model.sharing import approvals
from onceward.model.sharing.state import REQUESTS, ApprovalRequest
from onceward.model.views import Approval
from onceward.model.workflow.authority import Authority
from onceward.runtime import entries
from onceward.runtime.engine import Engine
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.ledger import Ledger
from onceward.runtime.reading import moment
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter
from onceward.store.interface import SHARED_PREFIX

VALID_FOR = timedelta(days=1)
"""How long an answer stands, unless an approval says otherwise."""

REQUESTS_PER_PAGE = 500
MAX_REASON_CHARACTERS = 10_000

_JOURNALS = SHARED_PREFIX + REQUESTS
_REQUEST_ID = re.compile(r"[0-9a-f]{16}")


async def describe(waiter: Waiter, ledger: Ledger, scope: str, asked: ApprovalRequest) -> Approval:
    request = await ledger.payload(waiter, asked.request_at)
    arguments = quoting.shown(request) if request else {}
    return Approval(
        request_id=asked.id,
        run_id=ledger.run_id,
        scope=scope or None,
        tool=asked.tool,
        label=asked.label,
        arguments=arguments,
        text=_as_call(asked.tool, quoting.shown(request, names=True) if request else {}),
        asked=moment(asked.asked_us),
    )


def _as_call(name: str, arguments: dict[Any, Any]) -> str:
    def named(key: Any) -> str:
        return key if isinstance(key, str) and key.isidentifier() else _text(key)

    pairs = (f"{named(key)}={_text(value)}" for key, value in arguments.items())
    return f"{name}({', '.join(pairs)})"


def _text(value: Any) -> str:
    """A stored value for a person to read.

    A class is named wherever the tool's hints allow several, so that `Credit(cents=5)` does not
    read like `Debit(cents=5)`. `repr` escapes the invisible characters that could mislead.
    """
    if isinstance(value, wire.Named):
        if isinstance(value.state, dict):
            return _as_call(value.name, value.state)
        return f"{value.name}({_text(value.state)})"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_text(k)}: {_text(v)}' for k, v in value.items())}}}"
    if isinstance(value, set | frozenset) and value:
        return f"{{{', '.join(sorted(map(_text, value)))}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    return quoting.exact(value)


async def _run_of(waiter: Waiter, engine: Engine, journal: str) -> str | None:
    first = await waiter.result(engine.store.read(journal, 1, 1))
    run_id: str | None = (
        entries.event_of(journal, Record(), first[0]).body["run"] if first else None
    )
    return run_id


def _log(damage: entries.Damaged) -> None:
    reporting.decided("not listed", level=logging.WARNING, cause=str(damage))


async def waiting(
    waiter: Waiter,
    engine: Engine,
    prefix: str = "",
    on_damage: Callable[[entries.Damaged], None] = _log,
) -> list[Approval]:
    """Every request that waits in the runs with this prefix, oldest first.

    It reads only the runs that have one. One that is damaged does not hide the others.
    """
    runs: dict[str | None, None] = {}
    after = None
    while page := await waiter.result(
        engine.store.runs(after=after, limit=REQUESTS_PER_PAGE, prefix=_JOURNALS, unsettled=True)
    ):
        for listed in page:
            try:
                runs[await _run_of(waiter, engine, listed.id)] = None
            except entries.Damaged as damage:
                on_damage(damage)
        after = page[-1].id
    found = []
    for ledger in (engine.ledger(run) for run in runs if run and run.startswith(prefix)):
        try:
            scope, asked = await ledger.view(
                waiter, lambda r, _: (r.shares.scope, approvals.waiting(r))
            )
            for each in asked:
                found.append(await describe(waiter, ledger, scope, each))
        except entries.Damaged as damage:
            on_damage(damage)
    return sorted(found, key=lambda each: each.asked)


async def approve(
    waiter: Waiter, engine: Engine, request_id: str, by: str | Authority, valid_for: timedelta
) -> Approval:
    if valid_for is None:
        raise TypeError("valid_for takes a timedelta, not None")
    lasts_us = microseconds(valid_for, "valid_for")
    return await _answer(waiter, engine, request_id, "approve", by, lasts_us, None)


async def reject(
    waiter: Waiter, engine: Engine, request_id: str, by: str | Authority, reason: str
) -> Approval:
    if not isinstance(reason, str):
        raise TypeError(f"a reason is a str, not {type(reason).__name__}")
    if len(reason) > MAX_REASON_CHARACTERS:
        raise ValueError(f"a reason may have at most {MAX_REASON_CHARACTERS:,} characters")
    payload = wire.dump(scalars.write_text(reason)) if reason.strip() else None
    lasts_us = microseconds(VALID_FOR, "valid_for")
    return await _answer(waiter, engine, request_id, "reject", by, lasts_us, payload)


async def _answer(
    waiter: Waiter,
    engine: Engine,
    request_id: str,
    kind: str,
    by: str | Authority,
    lasts_us: int,
    payload: bytes | None,
) -> Approval:
    if not isinstance(request_id, str):
        raise TypeError(f"a request's id is a str, not {type(request_id).__name__}")
    name = by.name if isinstance(by, Authority) else checked_name(by, "by, the person's name,")
    unknown = Denied(f"the store {engine.store} has no request for approval {request_id[:40]!r}")
    well_formed = _REQUEST_ID.fullmatch(request_id)
    run_id = await _run_of(waiter, engine, _JOURNALS + request_id) if well_formed else None
    if run_id is None:
        raise unknown

    def decide(
        record: Record, facts: TransactionFacts
    ) -> tuple[Event, tuple[str, ApprovalRequest]]:
        asked = record.shares.asked.get(request_id)
        if asked is None:
            raise unknown
        if asked.status != approvals.WAITING:
            raise Denied(f"the request {request_id} is not waiting: {_ending(asked)}")
        lapses_us = facts.now_us() + lasts_us
        body: dict[str, Any] = {"request": request_id, "by": name, "lapses_us": lapses_us}
        if kind == "approve" and record.authority:
            signer = _signer(record, by)
            body["signature"] = signer.sign(approvals.message(record, asked, lapses_us)).hex()
        return Event(kind, body, payload), (record.shares.scope, asked)

    ledger = engine.ledger(run_id)
    return await describe(waiter, ledger, *await ledger.transact(waiter, decide))


def _signer(record: Record, by: str | Authority) -> Authority:
    if isinstance(by, Authority) and by.can_sign and by.public_key.hex() == record.authority:
        return by
    raise Denied(
        f"in this run an approval is a signature of the authority "
        f"{record.authorities[record.authority]!r}, so it takes that authority's private key"
    )


def _ending(asked: ApprovalRequest) -> str:
    if asked.status == approvals.VOID:
        return "its run was erased"
    return f"{asked.by} has {'rejected' if asked.status == approvals.REJECTED else 'approved'} it"
