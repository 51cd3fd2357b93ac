"""The transitions of a request for approval: it is asked, answered once, and spent once.

Requests belong to the run and not to a branch, so no fork or restore can copy an approval.
"""

from __future__ import annotations

import orjson

from onceward.model.record import Authorization, Record
from onceward.model.sharing.state import REQUESTS, ApprovalRequest, Body, Echo
from onceward.model.workflow.authority import is_signed

WAITING, APPROVED, REJECTED, SPENT, VOID = "waiting", "approved", "rejected", "spent", "void"

MESSAGE_FORMAT = "onceward approval 1"


def latest(record: Record, digest: str) -> ApprovalRequest | None:
    """The latest request for the call with this digest."""
    return record.shares.asked.get(record.shares.latest_asked.get(digest, ""))


def waiting(record: Record) -> list[ApprovalRequest]:
    return [each for each in record.shares.asked.values() if each.status == WAITING]


def message(record: Record, asked: ApprovalRequest, lapses_us: int) -> bytes:
    """What an authority signs. It fits no other run, request or time limit."""
    return orjson.dumps([MESSAGE_FORMAT, record.nonce, asked.id, asked.digest, lapses_us])


def _store(record: Record, *changed: ApprovalRequest) -> None:
    """Save the requests, and echo each to its own journal, where a search can find it."""
    for each in changed:
        record.writer.put(record.shares.asked, each.id, each)
    echoes = [Echo(REQUESTS + e.id, "notice", {"waiting": e.status == WAITING}) for e in changed]
    record.writer.assign(record.shares, echoes=(record.position, tuple(echoes)))


def ask(record: Record, body: Body, time_us: int) -> None:
    name, digest = body["request"], body["digest"]
    earlier = latest(record, digest)
    if name in record.shares.asked or (earlier and earlier.status == WAITING):
        raise ValueError("that approval has been asked for already")
    fields = body["tool"], body["label"], digest, record.position, body["complete"], time_us
    _store(record, ApprovalRequest(name, *fields, under=body.get("under", "")))
    record.writer.put(record.shares.latest_asked, digest, name)


def _answer(record: Record, body: Body, status: str) -> ApprovalRequest:
    asked = record.shares.asked[body["request"]]
    if asked.status != WAITING:
        raise ValueError(f"the request {asked.id} is not waiting for an answer")
    answered = asked._replace(
        status=status, by=body["by"], answer_at=record.position, lapses_us=body["lapses_us"]
    )
    _store(record, answered)
    return answered


def approve(record: Record, body: Body, time_us: int) -> None:
    """The signature is checked here, so that no reader of the journal takes it on trust."""
    asked = _answer(record, body, APPROVED)
    signed = message(record, asked, asked.lapses_us)
    signature = bytes.fromhex(body.get("signature", ""))
    if record.authority and not is_signed(record.authority, signed, signature):
        raise ValueError("the approval lacks a valid signature of the run's authority")


def reject(record: Record, body: Body, time_us: int) -> None:
    _answer(record, body, REJECTED)


def spend(record: Record, name: str, action: Authorization, checked_us: int) -> None:
    asked = record.shares.asked[name]
    if asked.status != APPROVED or checked_us >= asked.lapses_us:
        raise ValueError(f"the approval {name} was never given, has lapsed or is spent")
    if not action.has_request([asked.digest]):
        raise ValueError(f"the approval {name} is for another request")
    record.writer.put(record.shares.asked, name, asked._replace(status=SPENT, spent_by=action.id))


def void_waiting(record: Record) -> None:
    """Nobody can judge a request whose arguments were erased. The same call will ask anew."""
    _store(record, *(each._replace(status=VOID) for each in waiting(record)))
