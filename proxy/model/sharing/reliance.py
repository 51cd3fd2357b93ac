"""Which runs rely on the action that has a shared key, so that only the last of them undoes it.

A run tells the key's journal when its first claim begins and when its last one is dropped. Each
such entry repeats what its decision took for granted, and is refused if that has changed since.
"""

from __future__ import annotations

from collections.abc import Container

from onceward.model.queue import items
from onceward.model.record import Record
from onceward.model.sharing.state import UNDONE, AlreadyTaken, Body, Echo, Holder


def tag(nonce: str, action: str) -> str:
    """Names a run's action in a shared journal."""
    return f"{nonce} {action}"


def _tell(record: Record, action: str, fields: Body, alone: Container[str] = ()) -> None:
    if stake := record.shares.stakes.get(action):
        body = {"action": action, "idempotency_key": stake.idempotency_key} | fields
        items.echo(
            record, *(Echo(each, "rely", body | {"last": each in alone}) for each in stake.keys)
        )


def begin(record: Record, action: str) -> None:
    """A run that takes the key relies on its action from then on, with no further entry."""
    stake = record.shares.stakes.get(action)
    if stake and (stake.origin or record.actions[action].sent_at != record.position):
        _tell(record, action, {"relies": True})


def end(record: Record, action: str, alone: Container[str]) -> None:
    _tell(record, action, {"relies": False}, alone)


def note_undoing(record: Record, action: str, item: str, *, is_owed: bool) -> None:
    _tell(record, action, {"by": item, "owed": is_owed})


def rely(record: Record, body: Body, time_us: int) -> None:
    """The entry in the key's journal. It changes nothing once the key has passed to another."""
    if not record.nonce:  # The key has expired, and its journal was pruned.
        record.writer.assign(record, nonce=f"{body['nonce']}/{body['at']}")
    claim, name = record.shares.claim, tag(body["nonce"], body["action"])
    is_same = claim is not None and claim.idempotency_key == body["idempotency_key"]
    if claim is None or not is_same:
        if body.get("last") or body.get("owed"):
            raise AlreadyTaken("the key has passed to another action")
        return
    others = tuple([each for each in claim.users if each != name])
    if "by" in body:
        undoer = Holder(body["run"], body["nonce"], body["by"])
        if body["owed"] and (claim.users or claim.owed):
            raise AlreadyTaken("another run relies on the action, or is undoing it")
        if body["owed"] or claim.owed == undoer:
            claim = claim._replace(owed=undoer if body["owed"] else None)
    elif body["relies"]:
        if claim.owed or claim.status == UNDONE:
            raise AlreadyTaken("the action is being undone, or has been")
        claim = claim._replace(users=(*others, name))
    else:
        if body["last"] == bool(others):
            raise AlreadyTaken("another run has begun or ceased to rely on the action")
        claim = claim._replace(users=others)
    record.writer.assign(record.shares, claim=claim)
