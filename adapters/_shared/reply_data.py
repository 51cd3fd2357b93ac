"""What a reply says, for programs, so that none has to read the words that a model gets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from onceward import Conflict, Diverged, InDoubt, NeedsApproval, NotSent, Outcome, ToolFailed

_KINDS = {
    NeedsApproval: "needs_approval",
    Conflict: "conflict",
    Diverged: "diverged",
    InDoubt: "in_doubt",
    NotSent: "not_sent",
    ToolFailed: "failed",
}


def data_of(error: Exception | None, outcomes: Sequence[Outcome[Any]] = ()) -> dict[str, str]:
    """`Answer.data`. A tool that made several governed calls is named by the last."""
    data = {"action": outcomes[-1].action.id} if outcomes else {}
    if error is None:
        if any(each.outdated for each in outcomes):
            return data | {"kind": "outdated"}
        if outcomes and outcomes[-1].action.status != "succeeded":
            status = outcomes[-1].action.status
            return data | {"kind": "not_sent" if status == "unsent" else status}
        return data and data | {"kind": "replayed" if all(o.replayed for o in outcomes) else "sent"}
    kind = next((kind for each, kind in _KINDS.items() if isinstance(error, each)), "denied")
    if isinstance(error, Conflict | InDoubt):
        data = {"action": error.action.id} if error.action.id else {}
    elif isinstance(error, Diverged):
        data = {"action": error.actions[-1].id} if error.actions else {}
    elif not isinstance(error, ToolFailed):
        data = {"request_id": error.request_id} if isinstance(error, NeedsApproval) else {}
    return data | {"kind": kind}
