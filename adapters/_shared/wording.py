"""What a model is told. Each text says what kind it is, since some APIs have no error flag."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from onceward import Action, Diverged, Held, InDoubt, NotSent, Outcome, ToolFailed
from onceward.turns import REFUSALS as REFUSALS
from onceward.turns import Reply, ShortRepr

REPLAY_NOTE = "Already done: this call was not run again. This is the earlier result."

EARLIER_FAILURE_NOTE = "This call was not run again. That is how it failed earlier."

NO_RUN = (
    "the call was not sent, because there is no run to record it in: the program must give the "
    "adapter a run_id, or enter proxy.run"
)

FINAL = ("succeeded", "failed")

QUOTED_RECEIPTS = 5
QUOTED_VALUE_CHARACTERS = 300
QUOTED_VALUE_ITEMS = 12

_short = ShortRepr(QUOTED_VALUE_CHARACTERS)
_short.maxdict = _short.maxlist = QUOTED_VALUE_ITEMS

_NO_OTHER_WAY = "Do not try to do it another way."
_ASK_THE_USER = "Do not try to do it another way; tell the user."
_THIS_MESSAGE = ", but only while you are answering this message"


class BadArguments(Exception):
    """A call cannot be made as the model wrote it, so it is no action. The message says why."""


def bad_call_text(tool: str, fault: BadArguments) -> str:
    return f"Error: {_short.repr(tool)} was not run: {str(fault).rstrip('.')}."


def reply_note(reply: Reply) -> str:
    """All that a model is told of a call, but for the tool's result."""
    refusal = ""
    if reply.refusal:
        refusal = refusal_text(
            reply.refusal,
            is_all=not reply.done,
            per_request=reply.per_request,
            to_release=reply.to_release,
        )
    notes = [
        reply.not_restored and refused_restore_note(reply.not_restored),
        refusal,
        _partly_done_note(reply.done, reply.per_request) if reply.done else "",
        replay_note(reply.outcomes),
    ]
    return "\n".join(filter(None, notes))


def _partly_done_note(done: Sequence[Outcome[Any]], per_request: bool) -> str:
    receipts = [_receipt(each.action) for each in done[-QUOTED_RECEIPTS:]]
    if len(done) > len(receipts):
        receipts.append(f"There are {len(done) - len(receipts)} more such calls.")
    opening = (
        "Partly done: that is about one step of this tool. Its steps before that one did happen, "
        "and calling it again with the same arguments will not repeat them"
    )
    if per_request:
        opening += (
            f"{_THIS_MESSAGE}. After the user's next message it may do them again, so then make "
            "only the calls that are left, or say that the host must deliver this message again"
        )
    now = " at once" if per_request else ""
    kept = f"If you correct the call{now}, leave in the parts that were done, exactly as they were."
    return "\n".join([f"{opening}. {kept}", *receipts])


def refusal_text(
    error: Exception,
    reader: Literal["model", "client"] = "model",
    *,
    is_all: bool = True,
    per_request: bool = False,
    to_release: Action | None = None,
) -> str:
    """For one of `REFUSALS`. A client has no conversation, so no user can speak for it.

    `is_all` is False if the tool had carried out other governed calls before this error. `Reply`
    explains the other two.
    """
    if isinstance(error, ToolFailed) and to_release:
        return (
            f"Failed: {error} (This is final, and calling again does not send it, whoever asks. "
            "Tell the user. For another try, an operator must first release the action "
            f"{to_release.id!r} of the run {to_release.run_id!r}.)"
        )
    if isinstance(error, ToolFailed):
        return f"Failed: {error} (This is final. Do not try it again unless the user asks.)"
    if isinstance(error, Held):
        return f"Held: {error}"
    if isinstance(error, NotSent):
        happened = "Nothing happened" if is_all else "That step did not happen"
        return f"Not sent: {error} ({happened}. The call may be corrected or tried later.)"
    if isinstance(error, InDoubt):
        return f"Outcome unknown: {error} {_NO_OTHER_WAY if error.recoverable else _ASK_THE_USER}"
    if isinstance(error, Diverged):
        return _diverged_text(error, reader, per_request)
    return f"Refused: {error}"


def _diverged_text(error: Diverged, reader: str, per_request: bool) -> str:
    """The error's own message is for a program, which can acknowledge."""
    actions = error.actions
    if any(each.status == "held" for each in actions):
        return f"Refused: {error}"
    use_it = "If one of these is what you meant, use its result."
    only = f"{_THIS_MESSAGE}; after that, leave it to the host" if per_request else ""
    if any(each.status == "running" for each in actions):
        advice = f"Repeat that request exactly to wait for its result{only}."
    elif error.recoverable:
        advice = (
            "Repeat the call that is in doubt exactly, to settle it; it will not take effect "
            f"twice{only}. Then send this one again if it is a further request."
        )
    elif not error.until_lifted and any(each.status not in FINAL for each in actions):
        advice = f"Only an exact repeat is accepted until that outcome is known. {_ASK_THE_USER}"
    elif error.until_lifted and reader == "model":
        advice = (
            f"{use_it} Sending this call again will not help. Tell the user what has already been "
            "done and ask whether to go on; after their answer it can be sent."
        )
    else:
        advice = f"{use_it} If this is a further request, send it again now that you know of them."
    # The ones in doubt matter most, and then the latest.
    chosen = sorted(actions, key=lambda each: each.status not in FINAL)[-QUOTED_RECEIPTS:]
    lines = [_receipt(each) for each in actions if each in chosen]
    if len(actions) > len(chosen):
        lines.append(f"There are {len(actions) - len(chosen)} more such calls.")
    opening = "Refused: this call was not sent, because it may be a rewording of an earlier one."
    return "\n".join([opening, *lines, advice])


def call_text(action: Action) -> str:
    arguments = ", ".join(f"{name}={_short.repr(value)}" for name, value in action.request.items())
    return f"{action.tool}({arguments})"


def _receipt(action: Action) -> str:
    if action.erased:
        return f"Earlier: a call of {action.tool} {action.status}; its details have been erased."
    return f"Earlier: {call_text(action)} {ending_text(action)}."


def ending_text(action: Action) -> str:
    ending = {
        "succeeded": f"returned {_short.repr(action.result)}",
        "failed": f"failed with {_short.repr(action.result)}",
        "running": "is still running",
        "in_doubt": "is in doubt: it may or may not have taken effect",
        "unsent": "was not sent",
    }
    return ending[action.status]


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
    replayed = [each for each in outcomes if each.replayed]
    if replayed and all(each.action.status == "failed" for each in replayed):
        return EARLIER_FAILURE_NOTE
    replayed = [each for each in replayed if each.action.status != "failed"]
    since = ", ".join(dict.fromkeys(call_text(each.later) for each in replayed if each.later))
    labels = ", ".join(each.action.label for each in replayed)
    if any(each.outdated for each in replayed):
        which = "this call" if len(replayed) == len(outcomes) else labels
        return (
            f"Not run: {which} was not run, because an equal call was made earlier. Since then "
            f"{since} has succeeded, and that still stands. Do not report this call as done. What "
            "follows is the earlier call's result, which is out of date."
        )
    if not replayed:
        return ""
    note = (
        REPLAY_NOTE
        if len(replayed) == len(outcomes)
        else f"Already done, and not run again: {labels}."
    )
    return (
        f"{note} Since that call, {since} has succeeded, which may have changed things."
        if since
        else note
    )


def refused_restore_note(reason: str) -> str:
    return (
        "This conversation was rewound, but restoring the record was refused: "
        f"{reason.rstrip('.')}. No tool argument can change that; only the host program can. "
        "Calls made before the rewind still stand, so go on from there."
    )
