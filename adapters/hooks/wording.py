"""What a model reads. Each denial says what did not happen, what did, and what to do next."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from onceward import Action, Conflict, InDoubt, NeedsApproval
from onceward.turns import Clearance

QUOTED_ACTIONS = 10
NOT_RUN = "Not run: onceward stopped this whole call"
_WRITE_OUT = "Make the call again with that value written out among its arguments."
UNKNOWN_KEY = (
    f"It may go out only once for its key, which cannot be read from this call. {_WRITE_OUT}"
)
SAME_KEY = (
    "It may go out only once for its key, and this line has more than one call with that key, as "
    "in an `else` or after a `||`. Choose one, and make it on its own, written out."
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
    "lost": "A rewind does not undo that. Tell the user. If they still want this sent, {it} will "
    "go through after their next message.",
    "unproven": "First run a command that checks whether it took effect. If it did not, make "
    "{it} again and it will go through.",
}
_CHECK_EACH = (
    "First run a command that checks whether each took effect. Then make {it} again, without any "
    "that did, and it will go through."
)
_REST = "Its other parts were not run either. Run on their own those that are not done already."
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


@dataclass
class Obstacles:
    """All that stands in the way of one call's effects."""

    repeats: list[Clearance] = field(default_factory=list)
    taken: list[Action] = field(default_factory=list)
    """The actions that hold keys which run once."""
    approvals: list[str] = field(default_factory=list)
    """The ids of the requests that wait for a person."""
    limits: dict[str, str] = field(default_factory=dict)
    """By the name of a command or tool, why no more of it may go out."""

    def add_refusal(self, error: Exception, name: str, *, before: int) -> None:
        """`before` is the number of the line's effects that had passed."""
        if isinstance(error, NeedsApproval):
            self.approvals.append(error.request_id)
        elif isinstance(error, Conflict | InDoubt):
            self.taken.append(error.action)
        else:
            rest = (
                f" That counts the first {before} of this line's own calls, which were not run "
                "either and may be made on their own."
            )
            cause = f"{str(error).rstrip('.')}. Do not send it another way.{rest * bool(before)}"
            self.limits.setdefault(name, cause)


def denial(found: Obstacles, store: str, in_background: Collection[str], *, is_alone: bool) -> str:
    """One paragraph for each kind of obstacle. Empty if there is none."""
    groups: dict[tuple[str, bool], list[Clearance]] = {}
    for each in found.repeats:
        is_going = any(action.id in in_background for action in each.earlier)
        groups.setdefault((str(each.repeat), is_going), []).append(each)
    # With obstacles of several kinds, lifting one lets only its own part through.
    is_mixed = len(groups) + bool(found.approvals) > 1 or found.taken or found.limits
    it = "a call with only that part" if is_mixed else "the same call"
    parts = [_repeated(*kind, clearances, it) for kind, clearances in groups.items()]
    parts += [_key_taken(action, store) for action in found.taken]
    parts += [_unapproved(found.approvals, store, it)] if found.approvals else []
    parts += [f". {cause}" for cause in found.limits.values()]
    rest = f"\n{_REST}" * bool(groups and not is_alone)
    return NOT_RUN + "\nAnother part of it is stopped too".join(parts) + rest if parts else ""


def _repeated(repeat: str, is_going: bool, clearances: list[Clearance], it: str) -> str:
    lines, listed = [], set[str]()
    for each in clearances:
        lines += _lines([action for action in each.earlier if action.id not in listed])
        listed |= {action.id for action in each.earlier}
    advice = _CHECK_EACH if repeat == "unproven" and len(clearances) > 1 else _ADVICE[repeat]
    advice = _WAIT if is_going else advice.format(it=it)
    return "\n".join([f", because {_OPENINGS[repeat]}.", *lines, advice])


def _unapproved(requests: list[str], store: str, it: str) -> str:
    commands = " and ".join(
        f"`{shlex.join(['onceward', 'approve', each, '--store', store, '--by', 'NAME'])}`"
        for each in requests
    )
    return (
        f", because it needs a person's approval. Ask the user to run {commands}, and do not run "
        f"that yourself. Once they have, {it} will go through."
    )


def _key_taken(action: Action, store: str) -> str:
    where = [action.run_id, action.idempotency_key, "--store", store, "--reason", "WHY"]
    advice = {
        "running": "",
        "in_doubt": " If they find that it did not, they can say so with "
        f"`onceward {shlex.join(['resolve', *where, '--not-sent'])}`.",
    }.get(
        action.status, f" They can free the key with `onceward {shlex.join(['release', *where])}`."
    )
    opening = ", because it may go out only once for its key, and that key is taken."
    return "\n".join([opening, *_lines([action]), f"Tell the user.{advice}"])


def briefing(actions: Sequence[Action]) -> str:
    opening = (
        "From onceward: these calls were made in this conversation or a fork of it, although you "
        "may no longer see them. Do not repeat one unless the user asks, and check first on any "
        "whose outcome is unknown."
    )
    return "\n".join([opening, *_lines(actions)])
