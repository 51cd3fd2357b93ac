"""The life of a request for approval. `LIFE` has every move that it can make.

Requests belong to the run and not to a branch, so no fork or restore can copy an approval.
"""

from __future__ import annotations

from typing import Any

import orjson

from onceward.model.queue import items
from onceward.model.record import UNSENT, Authorization, Record
from onceward.model.sharing.state import (
    APPROVED,
    CANCELLED,
    CLOSED,
    LAPSED,
    REJECTED,
    REQUESTS,
    REVOKED,
    SPENT,
    VOID,
    WAITING,
    ApprovalRequest,
    Body,
    Echo,
)
from onceward.model.workflow.authority import is_signed

LIFE = {
    ("approve", WAITING): APPROVED,
    ("reject", WAITING): REJECTED,
    ("close", WAITING): CLOSED,
    ("erase", WAITING): VOID,
    ("overrule", REJECTED): APPROVED,
    ("spend", APPROVED): SPENT,
    ("revoke", APPROVED): REVOKED,
    ("cancel", APPROVED): CANCELLED,
    ("lapse", APPROVED): LAPSED,
    ("close", APPROVED): CLOSED,
    ("erase", APPROVED): VOID,
}
"""For a move and a status, the next status. `status_of` says which row a request is in."""

MESSAGE_FORMAT = "onceward approval 1"


def latest(record: Record, digest: str) -> ApprovalRequest | None:
    """The latest request for the call with this digest."""
    return record.shares.asked.get(record.shares.latest_asked.get(digest, ""))


def status_of(record: Record, asked: ApprovalRequest) -> str:
    """An approval that was spent on a call that did not leave is still good for another try."""
    action = record.actions.get(asked.spent_by) if asked.status == SPENT else None
    is_unused = action and action.status == UNSENT and action.has_request([asked.digest])
    return APPROVED if is_unused else asked.status


def spent_on(record: Record, action: Authorization) -> ApprovalRequest | None:
    """The approval under which the action's request was last sent."""
    spent = (e for e in record.shares.asked.values() if e.spent_by == action.id)
    found = (each for each in spent if action.has_request([each.digest]))
    return max(found, key=lambda each: each.answer_at, default=None)


def live(record: Record) -> list[ApprovalRequest]:
    """Those that no entry has ended. Time, or the use of a key, may have."""
    found = record.shares.asked.values()
    return [each for each in found if status_of(record, each) in (WAITING, APPROVED)]


def message(record: Record, asked: ApprovalRequest, lapses_us: int) -> bytes:
    """What an authority signs. It fits no other run, request or time limit."""
    return orjson.dumps([MESSAGE_FORMAT, record.nonce, asked.id, asked.digest, lapses_us])


def _move(record: Record, name: str, move: str, **changes: Any) -> ApprovalRequest:
    asked = record.shares.asked[name]
    if (status := LIFE.get((move, status_of(record, asked)))) is None:
        raise ValueError(f"the request {name} is {asked.status}, which rules out the move {move}")
    moved = asked._replace(status=status, **changes)
    record.writer.put(record.shares.asked, name, moved)
    if asked.status == WAITING:
        items.echo(record, Echo(REQUESTS + name, "notice", {"waiting": False}))
    return moved


def ask(record: Record, body: Body, time_us: int) -> None:
    """With `again`, the call has been repeated from another place, so it is still wanted."""
    name, digest, shares = body["request"], body["digest"], record.shares
    earlier, place = latest(record, digest), {key: body.get(key, "") for key in ("branch", "turn")}
    if body.get("again") and earlier and (earlier.id, earlier.status) == (name, WAITING):
        place["plan"] = body.get("plan", earlier.plan)
        record.writer.put(shares.asked, name, earlier._replace(**place))
        return
    if name in shares.asked or (earlier and earlier.status == WAITING):
        raise ValueError("that approval has been asked for already")
    fields = body["tool"], body["label"], digest, record.position, body["complete"], time_us
    optional = "under", "subject", "names", "keys", "veto", "route", "plan", "form", "sets"
    more = {key: body.get(key, "") for key in optional}
    record.writer.put(shares.asked, name, ApprovalRequest(name, *fields)._replace(**place, **more))
    record.writer.put(shares.latest_asked, digest, name)
    items.echo(record, Echo(REQUESTS + name, "notice", {"waiting": True}))


def _answer(record: Record, body: Body, move: str, **fields: Any) -> ApprovalRequest:
    fields |= {"by": body["by"], "answer_at": record.position, "lapses_us": body["lapses_us"]}
    return _move(record, body["request"], move, is_followed="followed" in body, **fields)


def approve(record: Record, body: Body, time_us: int) -> None:
    """The signature is checked here, so that no reader of the journal takes it on trust."""
    move = "overrule" if body.get("overrules") else "approve"
    asked = _answer(record, body, move, approved_us=time_us)
    signed = message(record, asked, asked.lapses_us)
    signature = bytes.fromhex(body.get("signature", ""))
    if record.authority and not is_signed(record.authority, signed, signature):
        raise ValueError("the approval lacks a valid signature of the run's authority")
    if body.get("lifts"):
        items.echo(record, Echo(asked.veto, "veto", {"request": asked.id, "lapses_us": 0}))
    items.drop_news(record, asked.id)


def reject(record: Record, body: Body, time_us: int) -> None:
    asked = _answer(record, body, "reject")
    if asked.veto:
        fields = {"request": asked.id, "lapses_us": asked.lapses_us, "by": asked.by}
        items.echo(record, Echo(asked.veto, "veto", fields))
    if asked.is_followed:
        items.finish(record, asked.id, asked.tool, REJECTED)


def revoke(record: Record, body: Body, time_us: int) -> None:
    asked = _move(
        record, body["request"], "cancel" if "cancels" in body else "revoke", by=body["by"]
    )
    items.finish(record, asked.id, asked.tool, asked.status)


def close(record: Record, body: Body, time_us: int) -> None:
    """Somebody has noticed that the request's time is over, or that its key has been used."""
    asked = _move(record, body["request"], "lapse" if body["status"] == LAPSED else "close")
    items.finish(record, asked.id, asked.tool, asked.status)


def spend(record: Record, name: str, action: Authorization, checked_us: int) -> None:
    asked = record.shares.asked[name]
    if checked_us >= asked.lapses_us:
        raise ValueError(f"the approval {name} was never given, or has lapsed")
    if not action.has_request([asked.digest]):
        raise ValueError(f"the approval {name} is for another request")
    _move(record, name, "spend", spent_by=action.id)
    if name in record.queue.items:
        items.bind(record, name, action.id)
    items.post(record, name)


def void(record: Record, *, tells: bool) -> None:
    """Nobody can judge a request whose arguments were erased. The same call will ask anew.

    An approval of format 2 outlived an erasure, and its journal may go on to spend it. Nor did
    that format's erasures leave news, which is what `tells` asks for.
    """
    for each in live(record):
        if each.status == WAITING or each.is_followed:
            _move(record, each.id, "erase")
            if tells:
                items.finish(record, each.id, each.tool, CLOSED)
            items.post(record, each.id)
