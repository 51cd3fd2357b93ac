"""What a model is told. Each text says what kind it is, since some APIs have no error flag."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any

from onceward import (
    Action,
    Conflict,
    Denied,
    Diverged,
    EditRejected,
    InDoubt,
    InvalidEdit,
    NotSent,
    Outcome,
    TooLarge,
    ToolFailed,
)

REPLAY_NOTE = "Already done: this call was not run again. This is the earlier result."

REFUSALS = (Denied, InDoubt, NotSent, ToolFailed, TooLarge, EditRejected, InvalidEdit)
"""The errors that go back to the model as a tool result. A `StoreError` is raised as it is."""

FINAL = ("succeeded", "failed")

QUOTED_LABELS = 20
QUOTED_VALUE_CHARACTERS = 300
QUOTED_VALUE_ITEMS = 12

_short = reprlib.Repr()
_short.maxstring = _short.maxother = QUOTED_VALUE_CHARACTERS
_short.maxdict = _short.maxlist = QUOTED_VALUE_ITEMS

_ASK_THE_USER = "Do not try to do it another way; tell the user."


class BadArguments(Exception):
    """A call cannot be made as the model wrote it, so it is no action. The message says why."""


def bad_call_text(tool: str, fault: BadArguments) -> str:
    return f"Error: {_short.repr(tool)} was not run: {str(fault).rstrip('.')}."


def refusal_text(error: Exception) -> str:
    """For one of `REFUSALS`."""
    if isinstance(error, ToolFailed):
        return f"Failed: {error} (This is final. Repeating the call gives the same answer.)"
    if isinstance(error, NotSent):
        return f"Not sent: {error} (Nothing happened. The call may be corrected or tried later.)"
    if isinstance(error, InDoubt):
        return f"Outcome unknown: {error} {_ASK_THE_USER}"
    if isinstance(error, Diverged):
        return _diverged_text(error.actions)
    return f"Refused: {error}"


def receipts_in(refusal: Exception | None) -> list[str]:
    """The finished actions that a model knows of once it has read this refusal."""
    if isinstance(refusal, Diverged):
        return [each.id for each in refusal.actions if each.status in FINAL]
    if isinstance(refusal, Conflict) and refusal.action.status in FINAL:
        return [refusal.action.id]
    return []


def _diverged_text(actions: Sequence[Action]) -> str:
    """The error's own message is for a program, which can acknowledge. It also quotes fewer."""
    if all(each.status in FINAL for each in actions):
        advice = (
            "If one of these is what you meant, use its result. If this is a further request, "
            "send it again now that you know of them."
        )
    else:
        advice = f"Only an exact repeat is accepted until that outcome is known. {_ASK_THE_USER}"
    opening = "Refused: this call was not sent, because it may be a rewording of an earlier one."
    return "\n".join([opening, *map(_receipt, actions), advice])


def _receipt(action: Action) -> str:
    arguments = ", ".join(f"{name}={_short.repr(value)}" for name, value in action.request.items())
    ending = {
        "succeeded": f"returned {_short.repr(action.result)}",
        "failed": f"failed with {_short.repr(action.result)}",
        "running": "is still running",
        "in_doubt": "is in doubt: it may or may not have taken effect",
        "unsent": "was not sent",
    }
    return f"Earlier: {action.tool}({arguments}) {ending[action.status]}."


def lost_reply_text(tool: str, cause: Exception, *, recoverable: bool) -> str:
    """For the attempt that has just left its action in doubt."""
    advice = (
        "Repeat exactly the same call to find out; it will not take effect twice."
        if recoverable
        else f"It is not sent again. {_ASK_THE_USER}"
    )
    return f"Outcome unknown: {tool} may or may not have taken effect. {advice} {cause}"


def maybe_resend_text(error: NotSent) -> str:
    """For an attempt that may have been a resend, which says nothing of the attempt before."""
    return f"Not sent this time: {error} (Try it again later.)"


def replay_note(outcomes: Sequence[Outcome[Any]]) -> str:
    """Empty if none of a tool's governed calls was a replay."""
    replayed = [each.action.label for each in outcomes if each.replayed]
    if len(replayed) == len(outcomes):
        return REPLAY_NOTE if replayed else ""
    return f"Already done, and not run again: {', '.join(replayed)}." if replayed else ""


def refused_restore_note(reason: str, standing: Sequence[str]) -> str:
    """`standing` has the labels of the calls that the conversation has lost."""
    done = ", ".join(list(dict.fromkeys(standing))[-QUOTED_LABELS:])
    return (
        "This conversation was rewound, but restoring the record was refused: "
        f"{reason.rstrip('.')}. No tool argument can change that; only the host program can. "
        f"Calls made before the rewind still stand{done and f' ({done})'}, so go on from there."
    )
