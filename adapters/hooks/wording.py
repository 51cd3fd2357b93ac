"""What a model reads. Each denial says what did not happen, what did, and what to do next."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Sequence

from onceward import Action, Conflict, InDoubt, NeedsApproval
from onceward.turns import Clearance

QUOTED_ACTIONS = 10
NOT_RUN = "Not run: onceward stopped this whole call"
_WRITE_OUT = "Make the call again with that value written out among its arguments."
UNKNOWN_KEY = (
    f"It may go out only once for its key, which cannot be read from this call. {_WRITE_OUT}"
)
MANY = (
    "Each use of it is counted or needs approval, and this line may run it more than once, as in "
    "a loop or a retry. Make each call on its own, written out."
)

_OPENINGS = {
    "doubled": "it repeats an earlier one",
    "lost": "it may repeat what was sent before a rewind, or in another fork of this conversation",
    "unproven": "it may repeat an earlier one, whose outcome is unknown",
}
_ADVICE = {
    "doubled": "Do not send it again or reword it, unless the user asks for that.",
    "lost": "A rewind does not undo that. Tell the user. If they still want this sent, the same "
    "call will go through after their next message.",
    "unproven": "First run a command that checks whether it took effect. If it did not, make this "
    "call again and it will go through.",
}
_WAIT = (
    "It is still running in the background. Wait for it to end, and then check whether it took "
    "effect. If it does not end, tell the user."
)


def unknown_argument(name: str) -> str:
    what = "what it acts on" if name == "target" else f"its argument {name}"
    return (
        f"A limit or an approval goes by {what}, which cannot be read from this call. {_WRITE_OUT}"
    )


def name_of(action: Action) -> str:
    target = action.request.get("target")
    return f"{action.tool} ({target})" if target else action.tool


def _success(action: Action) -> str:
    return f"succeeded: {action.result}" if action.result else "succeeded"


def _lines(actions: Sequence[Action]) -> list[str]:
    endings = {
        "running": "has been started, and has not ended yet",
        "in_doubt": "may or may not have taken effect",
        "failed": "failed",
        "unsent": "was not sent",
    }
    lines = [
        f"- {name_of(each)} {endings.get(each.status) or _success(each)}"
        for each in actions[-QUOTED_ACTIONS:]
    ]
    more = len(actions) - QUOTED_ACTIONS
    return [f"- {more} earlier ones are not listed"] * (more > 0) + lines


def denial(clearance: Clearance, in_background: Collection[str], *, is_alone: bool) -> str:
    assert clearance.repeat
    opening = f"{NOT_RUN}, because {_OPENINGS[clearance.repeat]}."
    rest = [] if is_alone else ["Its other parts were not run either. Run those on their own."]
    is_going = any(each.id in in_background for each in clearance.earlier)
    advice = _WAIT if is_going else _ADVICE[clearance.repeat]
    return "\n".join([opening, *_lines(clearance.earlier), advice, *rest])


def refusal(error: Exception, store: str, *, before: int) -> str:
    """For what the TOML file has asked for: a limit, an approval, or a key that runs once.

    `before` is the number of the line's effects that had passed.
    """
    if isinstance(error, NeedsApproval):
        command = shlex.join(["approve", error.request_id, "--store", store, "--by", "NAME"])
        return (
            f"{NOT_RUN}, because it needs a person's approval. Ask the user to run `onceward "
            f"{command}`, and do not run that yourself. Once they have, the same call will go "
            "through."
        )
    if isinstance(error, Conflict | InDoubt):
        return key_taken(error.action, store)
    rest = (
        f" That counts the first {before} of this line's own calls, which were not run either and "
        "may be made on their own."
    )
    return f"{NOT_RUN}. {str(error).rstrip('.')}. Do not send it another way.{rest * bool(before)}"


def key_taken(action: Action, store: str) -> str:
    where = [action.run_id, action.idempotency_key, "--store", store, "--reason", "WHY"]
    advice = {
        "running": "",
        "in_doubt": " If they find that it did not, they can say so with "
        f"`onceward {shlex.join(['resolve', *where, '--not-sent'])}`.",
    }.get(
        action.status, f" They can free the key with `onceward {shlex.join(['release', *where])}`."
    )
    opening = f"{NOT_RUN}, because it may go out only once for its key, and that key is taken."
    return "\n".join([opening, *_lines([action]), f"Tell the user.{advice}"])


def briefing(actions: Sequence[Action]) -> str:
    opening = (
        "From onceward: these calls were made in this conversation or a fork of it, although you "
        "may no longer see them. Do not repeat one unless the user asks, and check first on any "
        "whose outcome is unknown."
    )
    return "\n".join([opening, *_lines(actions)])
