"""The entry that stands for the old part of a shared journal, once `prune` has trimmed that away.

A sum or a key that is always in use is never deleted, so its journal would grow for ever. A `trim`
entry holds the state that the entries up to its position had led to. Folding it gives that state,
whatever part of those entries the record has seen, so a trim changes no answer to any call.
"""

from __future__ import annotations

import orjson

from onceward.model.record import Record
from onceward.model.sharing.state import Body, Claim, Tally

TRIM = "trim"


def state_of(record: Record) -> Body:
    """The fields of a `trim` entry for a key's or a sum's record. This is a stored format."""
    claim, tally = record.shares.claim, record.shares.tallies.get("")
    return {
        "nonce": record.nonce,
        "claim": orjson.loads(orjson.dumps(claim, default=tuple)),
        "tally": tally and tally.dump(),
    }


def trim(record: Record, body: Body, time_us: int) -> None:
    if "/" not in record.nonce:
        raise ValueError("this kind of entry follows the first of a shared journal")
    record.writer.assign(record, nonce=body["nonce"])
    record.writer.assign(
        record.shares,
        claim=body["claim"] and Claim.load(body["claim"]),
        tallies={"": Tally.load(body["tally"])} if body["tally"] else {},
    )
