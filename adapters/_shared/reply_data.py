"""What a reply says, for programs, so that none has to read the words that a model gets."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from onceward import Conflict, Diverged, Held, InDoubt, NeedsApproval, NotSent, Outcome, ToolFailed

KEY = "onceward"
"""Where the data goes, in whatever place a framework has for it."""

MAX_HELD = 10_000

_KINDS = {
    NeedsApproval: "needs_approval",
    Conflict: "conflict",
    Diverged: "diverged",
    Held: "held",
    InDoubt: "in_doubt",
    NotSent: "not_sent",
    ToolFailed: "failed",
}


def data_of(error: Exception | None, outcomes: Sequence[Outcome[Any]] = ()) -> dict[str, str]:
    """`Answer.data`. A tool that made several governed calls is named by the last."""
    data = {"action": outcomes[-1].action.id} if outcomes else {}
    if error is None:
        kind = "replayed"
        for each in outcomes:
            if each.outdated:
                return data | {"kind": "outdated"}
            kind = kind if each.replayed else "sent"
        if outcomes and (status := outcomes[-1].action.status) != "succeeded":
            kind = "not_sent" if status == "unsent" else status
        return data and data | {"kind": kind}
    kind = next((kind for each, kind in _KINDS.items() if isinstance(error, each)), "denied")
    if isinstance(error, Conflict | Held | InDoubt):
        data = {"action": error.action.id} if error.action.id else {}
    elif isinstance(error, Diverged):
        data = {"action": error.actions[-1].id} if error.actions else {}
    elif not isinstance(error, ToolFailed):
        data = {"request_id": error.request_id} if isinstance(error, NeedsApproval) else {}
    return data | {"kind": kind}


class Waiting:
    """Keeps a call's data until its framework has built the reply, which it may never do."""

    def __init__(self) -> None:
        self._data: dict[Hashable, dict[str, str]] = {}

    def put(self, call: Hashable, data: Mapping[str, str]) -> None:
        if data:
            self._data[call] = dict(data)
        if len(self._data) > MAX_HELD:
            self._data = dict(list(self._data.items())[-MAX_HELD // 2 :])

    def take(self, call: Hashable) -> dict[str, str] | None:
        return self._data.pop(call, None)
