"""The entry that says that a run's payloads are gone on purpose."""

from __future__ import annotations

from typing import Any

from onceward.model.record import Record
from onceward.model.sharing import approvals


def erase(record: Record, body: dict[str, Any], time_us: int) -> None:
    """Every payload before this entry counts as erased, whether or not it is removed yet."""
    if record.unsettled:
        raise ValueError("an action is running or in doubt, and its request is still needed")
    approvals.void_waiting(record)
    record.writer.assign(record, erased=record.position)
