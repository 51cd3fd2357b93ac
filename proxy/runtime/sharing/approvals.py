"""Finding the requests that wait for a person's approval, and answering them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from onceward.codec import quoting, scalars, wire
from onceward.decisions.queue import due
from onceward.decisions.sharing import requests
from onceward.errors import Denied
from onceward.model.names import checked_name
from onceward.model.policy.guards import microseconds
from onceward.model.record import Event, Record
from onceward.model.sharing import approvals
from onceward.model.sharing.state import (
    APPROVED,
    REJECTED,
    REQUESTS,
    WAITING,
    ApprovalRequest,
    Body,
)
from onceward.model.views import Approval
from onceward.model.workflow.authority import Authority
from onceward.runtime import entries
from onceward.runtime.engine import Engine
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.ledger import Ledger
from onceward.runtime.queue import boards
from onceward.runtime.reading import moment
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter

VALID_FOR = timedelta(days=1)
"""How long an answer stands, unless an approval says otherwise."""

MAX_REASON_CHARACTERS = 10_000


async def describe(waiter: Waiter, ledger: Ledger, asked: ApprovalRequest) -> Approval:
    request = await ledger.payload(waiter, asked.request_at)
    arguments = quoting.shown(request) if request else {}
    return Approval(
        request_id=asked.id,
        run_id=ledger.run_id,
        scope=ledger.peek(lambda record: record.shares.scope) or None,
        tool=asked.tool,
        label=asked.label,
        arguments=arguments,
        text=text_of(asked.tool, request),
        asked=moment(asked.asked_us),
    )


def text_of(tool: str, request: bytes | None) -> str:
    return _as_call(tool, quoting.shown(request, names=True) if request else {})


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


async def waiting(
    waiter: Waiter,
    engine: Engine,
    prefix: str = "",
    on_damage: Callable[[entries.Damaged], None] = reporting.not_listed,
) -> list[Approval]:
    """Every request that waits in the runs with this prefix, oldest first.

    It reads only the runs that have one. One that is damaged does not hide the others.
    """

    def look(name: str, record: Record, facts: TransactionFacts) -> ApprovalRequest | None:
        asked = record.shares.asked.get(name)
        return asked if asked and requests.standing(record, facts, asked)[0] == WAITING else None

    found, damaged = [], set()
    for name in map(boards.id_in, await boards.unsettled(waiter, engine, REQUESTS)):
        try:
            run_id = await boards.run_of(waiter, engine, REQUESTS, name)
            if run_id and run_id.startswith(prefix):
                ledger = engine.ledger(run_id)
                if asked := await ledger.view(waiter, functools.partial(look, name)):
                    found.append(await describe(waiter, ledger, asked))
        except entries.Damaged as damage:
            if str(damage) not in damaged:
                on_damage(damage)
            damaged.add(str(damage))
    return sorted(found, key=lambda each: each.asked)


async def approve(
    waiter: Waiter,
    engine: Engine,
    request_id: str,
    by: str | Authority,
    valid_for: timedelta,
    send: bool = False,
    overrule: bool = False,
) -> Approval:
    if valid_for is None:
        raise TypeError("valid_for takes a timedelta, not None")
    if not (isinstance(send, bool) and isinstance(overrule, bool)):
        raise TypeError("send and overrule take True or False")
    lasts_us = microseconds(valid_for, "valid_for")

    def decide(
        record: Record, facts: TransactionFacts, asked: ApprovalRequest, body: Body
    ) -> Event:
        _require(WAITING, requests.standing(record, facts, asked, overrule=overrule), asked)
        body |= {"lapses_us": facts.now_us() + lasts_us, "followed": True}
        if asked.status == REJECTED:
            body["overrules"] = True
        if overrule and requests.veto_on(facts, asked.veto):
            body["lifts"] = True
        if record.authority:
            signed = approvals.message(record, asked, body["lapses_us"])
            body["signature"] = _signer(record, by).sign(signed).hex()
        approval = Event("approve", body)
        queueing = due.queueing(record, asked.id) if send else None
        return dataclasses.replace(queueing, ahead=(approval,)) if queueing else approval

    found, kind = await _answer(waiter, engine, request_id, by, decide)
    note, asked = "", engine.ledger(found.run_id).peek(lambda r: r.shares.asked.get(request_id))
    if send and asked and kind != "owe":
        note = _A_PLANS if asked.plan else _ONLY_APPROVED
    elif send and asked and due.no_worker_can(asked.complete, asked.route):
        note = _NEEDS_CALLER
    return dataclasses.replace(found, queued=kind == "owe", note=note)


_NEEDS_CALLER = (
    "it is approved and queued, but no worker can run it. It is sent when the agent makes the same "
    "call again, and on_finished is told so with the status 'needs_caller'"
)
_A_PLANS = (
    "it is approved but not queued, since it belongs to a plan. It is sent only if the program "
    "goes on with that plan"
)
_ONLY_APPROVED = (
    "it is approved but not queued, since its run has gone back to before the call. It is sent "
    "only if the agent makes the same call again"
)


async def reject(
    waiter: Waiter, engine: Engine, request_id: str, by: str | Authority, reason: str
) -> Approval:
    if not isinstance(reason, str):
        raise TypeError(f"a reason is a str, not {type(reason).__name__}")
    if len(reason) > MAX_REASON_CHARACTERS:
        raise ValueError(f"a reason may have at most {MAX_REASON_CHARACTERS:,} characters")
    payload = wire.dump(scalars.write_text(reason)) if reason.strip() else None

    def decide(
        record: Record, facts: TransactionFacts, asked: ApprovalRequest, body: Body
    ) -> Event:
        _require(WAITING, requests.standing(record, facts, asked), asked)
        lapses_us = facts.now_us() + microseconds(VALID_FOR, "valid_for")
        return Event("reject", body | {"lapses_us": lapses_us, "followed": True}, payload)

    return (await _answer(waiter, engine, request_id, by, decide))[0]


async def revoke(waiter: Waiter, engine: Engine, request_id: str, by: str | Authority) -> Approval:
    def decide(
        record: Record, facts: TransactionFacts, asked: ApprovalRequest, body: Body
    ) -> Event:
        if approvals.status_of(record, asked) != APPROVED or facts.now_us() >= asked.lapses_us:
            why = requests.standing(record, facts, asked).why
            raise Denied(f"the request {asked.id} has no approval to take back: {why}")
        return Event("revoke", body)

    return (await _answer(waiter, engine, request_id, by, decide))[0]


def _require(status: str, standing: requests.Standing, asked: ApprovalRequest) -> None:
    if standing.status != status:
        way = ". To lift that, approve it with overrule=True" * (standing.status == REJECTED)
        raise Denied(f"the request {asked.id} is not {status}: {standing.why}{way}")


async def _answer(
    waiter: Waiter,
    engine: Engine,
    request_id: str,
    by: str | Authority,
    answer: Callable[[Record, TransactionFacts, ApprovalRequest, Body], Event],
) -> tuple[Approval, str]:
    """Commit a person's word on a request. Gives the call, and the kind of the last entry."""
    if not isinstance(request_id, str):
        raise TypeError(f"a request's id is a str, not {type(request_id).__name__}")
    name = by.name if isinstance(by, Authority) else checked_name(by, "by, the person's name,")
    unknown = Denied(f"the store {engine.store} has no request for approval {request_id[:40]!r}")
    if (run_id := await boards.run_of(waiter, engine, REQUESTS, request_id)) is None:
        raise unknown

    def decide(
        record: Record, facts: TransactionFacts
    ) -> tuple[Event, tuple[ApprovalRequest, str]]:
        if (asked := record.shares.asked.get(request_id)) is None:
            raise unknown
        event = answer(record, facts, asked, {"request": request_id, "by": name})
        return event, (asked, event.kind)

    ledger = engine.ledger(run_id)
    asked, kind = await ledger.transact(waiter, decide)
    return await describe(waiter, ledger, asked), kind


def _signer(record: Record, by: str | Authority) -> Authority:
    if isinstance(by, Authority) and by.can_sign and by.public_key.hex() == record.authority:
        return by
    raise Denied(
        f"in this run an approval is a signature of the authority "
        f"{record.authorities[record.authority]!r}, so it takes that authority's private key"
    )
