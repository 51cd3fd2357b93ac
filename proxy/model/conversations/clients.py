"""How the record follows callers with no conversation, such as the clients of a gateway.

All that is known of such a caller is whether a reply went out to it, so that is recorded after the
reply has gone. If the process dies before then, the action counts as lost. That is the safe side,
since a retry of a lost action is replayed.
"""

from __future__ import annotations

from typing import Any

from onceward.model.record import SUCCEEDED, UNSENT, Authorization, Record


def sent(record: Record, name: str) -> None:
    talk = record.conversations
    record.writer.put(talk.for_clients, name, True)
    record.writer.put(talk.undelivered, name, False)
    if talk.last_success is None:
        record.writer.assign(talk, last_success=("", 0))


def collected(record: Record, name: str) -> None:
    """A client's call has got what a worker sent. Until the reply has gone out, that is lost."""
    talk = record.conversations
    record.writer.put(talk.undelivered, name, True)
    if talk.last_success is None:
        record.writer.assign(talk, last_success=("", 0))


def moved(record: Record, action: Authorization, time_us: int) -> None:
    """An action's status has changed, in a run that has such callers."""
    talk, writer = record.conversations, record.writer
    if action.status == SUCCEEDED:
        writer.assign(talk, last_success=(action.id, time_us))
    if action.id not in talk.for_clients:
        return
    if action.status == UNSENT:
        writer.drop(talk.undelivered, action.id)
    elif action.id not in talk.undelivered:
        writer.put(talk.undelivered, action.id, True)
    if action.status == SUCCEEDED:
        writer.drop(talk.for_clients, action.id)


def delivery(record: Record, body: dict[str, Any], time_us: int) -> None:
    """A reply about these actions went out, or its client left without it."""
    talk, writer = record.conversations, record.writer
    for name in body["actions"]:
        if not body["delivered"]:
            writer.put(talk.undelivered, name, True)
            continue
        writer.drop(talk.undelivered, name)
        # An old result of a tool that runs once is no further success.
        is_news = name in record.numbered or name == (talk.last_success or ("",))[0]
        if record.actions[name].status == SUCCEEDED and is_news:
            writer.assign(talk, last_success=(name, time_us))
