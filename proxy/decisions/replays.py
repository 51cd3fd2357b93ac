"""What goes with a call that sends nothing: whether its answer is still true, and what it shows.

A caller that is going forward is never simply handed a result that the record shows to be out of
date. If it gets an `Outcome`, that is marked. A direct call has no place for a mark, so it is
refused if the result has been undone.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from onceward.decisions import enclosed, freeing, undoing
from onceward.decisions.callers.caller import Sight
from onceward.decisions.identity import plain_names
from onceward.decisions.plans import claiming, undoings
from onceward.decisions.verdicts import REWORDING, Refusal, Resolution
from onceward.model.record import SUCCEEDED, Authorization

_UNDONE = "an equal call was made earlier, and has been undone where this caller did not see it"
_ELSEWHERE = "its key was used for an earlier call, which another run has undone since"
_OVERLAP = "it was made earlier, but overlapped with its opposite, and either may have come last"
_TO_ORDER = "Someone must check with the service, and release the action that no longer holds"


class Since(NamedTuple):
    """What has happened since a replay's action."""

    later: str = ""
    """A success that may have outdated it."""
    outdated: bool = False
    """Whether the caller has had this outcome before, and `later` acted on the same thing."""
    undone: str | None = None
    """If it was reversed: by which action of the call's own owner, or else the empty string."""
    let_go: str = ""
    """The ending that has undone it, if a program that runs again has yet to come to that."""


NOTHING = Since()


def since(sight: Sight, action: Authorization, resolution: Resolution) -> Since:
    """Refuses the call if its result would be false, and there is no way to mark it so."""
    ask, tool = sight.ask, sight.ask.tool
    if action.status != SUCCEEDED:
        return NOTHING
    around = undoings.undone_around(sight.record, ask.outer) if ask.outer else None
    if around and action.outcome_at < around.sent_at:
        raise Refusal(undoings.FOR_AN_EARLIER_ONE)
    if tool.undo and not ask.plan and sight.is_undone(action):
        undoing_ = sight.record.plans.undone.get(action.id, "") if ask.reads_outcome else ""
        return Since(undoing_, bool(undoing_), let_go=sight.had_claim(action))
    has_steps = action.id in sight.record.inner or action.id in sight.record.shares.stakes
    if has_steps and (inside := _inside(sight, action, resolution)):
        return inside
    reversal, undone = None, None
    if tool.undone_by or tool.undoes:
        standing = _standing_for(sight, action)
        found = undoing.reversals(sight, standing)
        reversal = next((a for a in found if not sight.caller.is_for_a_later_call(sight, a)), None)
        if reversal:
            undone = _own_undoing(sight, action)
        else:
            undone = _unmarkable(sight, action if sight.is_repeating(action) else standing)
        if standing is not action and not reversal and ask.reads_outcome:
            is_new = _has_gone_past(sight, standing) or _has_new_words(sight, action)
            if is_new and not sight.has_seen(standing):
                return Since(standing.id, True, undone)
        if reversal and ask.reads_outcome and undoing.is_undone_now(sight, reversal):
            reversal = None
    if not ask.reads_outcome:
        is_strict = tool.undone_by or tool.is_private  # Others replay, as they always have.
        if reversal and is_strict and _is_news(sight, reversal, action):
            if not tool.undone_by:
                raise Refusal(undoing.DONE_AGAIN)
            raise Refusal(_UNDONE, kind="diverged", actions=[action, reversal], until_lifted=True)
        return Since(undone=undone)
    is_same_thing = bool(reversal or tool.repeat or not tool.parameters.keyed)
    later = reversal or (_latest_other(sight, action) if is_same_thing or ask.is_observed else None)
    if later is None:
        return Since(undone=undone)
    is_past = reversal is not None and _has_gone_past(sight, reversal)
    outdated = is_same_thing and (is_past or _is_going_forward(sight, action, resolution))
    return Since(later.id, outdated, undone)


def _inside(sight: Sight, action: Authorization, resolution: Resolution) -> Since | None:
    """The same for what the action's tool called. Its result stands on theirs."""
    ask, tool = sight.ask, sight.ask.tool
    if (tool.is_private or ask.reads_outcome) and not sight.is_catching_up(action):
        enclosed.settle_undoings(sight, action)
    changes = list(enclosed.changes(sight, action))
    change = next((each for each in changes if each.is_undone), changes[0] if changes else None)
    if change is None:
        return None
    label, later, is_undone = change
    if later and sight.caller.is_for_a_later_call(sight, later):
        return None
    if ask.reads_outcome and later:
        is_forward = _has_gone_past(sight, later) or _is_going_forward(sight, action, resolution)
        is_same_thing = is_undone or bool(tool.repeat) or not tool.parameters.keyed
        return Since(later.id, is_same_thing and is_forward)
    has_met = later and (_has_gone_past(sight, later) or ask.memory.has_seen(later))
    is_rerun = sight.is_catching_up(action) and not has_met
    is_strict = (tool.is_private or ask.reads_outcome) and not tool.repeat
    if is_undone and is_strict and not is_rerun:
        raise enclosed.refusal(label, action)
    return None


def _own_undoing(sight: Sight, action: Authorization) -> str:
    found = undoing.undoings(sight, action) if sight.is_repeating(action) else ()
    return next((each.id for each in found if not sight.is_elsewhere(each)), "")


def _unmarkable(sight: Sight, action: Authorization) -> str | None:
    """Look for reversals that no later action of this run stands for. Gives `Since.undone`."""
    if not sight.is_catching_up(action) and (other := undoing.overlapping(sight, action)):
        raise Refusal(_OVERLAP, kind="conflict", actions=[action, other], advice=_TO_ORDER)
    if not undoing.is_reversed_elsewhere(sight, action):
        return None
    has_gone_on = sight.has_no_messages and sight.ask.memory.past.has_sent
    if has_gone_on or not freeing.is_owed_old_answer(sight, action):
        if not sight.ask.tool.undone_by:
            raise Refusal(undoing.DONE_AGAIN)
        raise Refusal(_ELSEWHERE, kind="conflict", actions=[action], advice=_to_redo(sight, action))
    return ""


def _to_redo(sight: Sight, action: Authorization) -> str:
    if action.label in sight.record.labels:
        return "That no longer stands, and this run's workflow has no step left to do it again"
    name = _or_new_name(sight)
    return f"That no longer stands. To do it again, someone must first release that action{name}"


def _or_new_name(sight: Sight) -> str:
    return ", or name a new request with turn=" if sight.caller.can_name_requests else ""


def _is_news(sight: Sight, reversal: Authorization, action: Authorization) -> bool:
    caller = sight.caller
    if sight.ask.tool.is_private and _has_gone_past(sight, reversal):
        return True
    if not sight.has_seen(action) or sight.is_hidden(reversal, action):
        return False
    return caller.is_news(sight, reversal, action) and not caller.is_doubling_again(sight, action)


def _has_gone_past(sight: Sight, reversal: Authorization) -> bool:
    """Whether a program has begun new work since the reversal, and so is not just running again."""
    return sight.is_program and sight.ask.memory.newest_at >= reversal.outcome_at


def _is_going_forward(sight: Sight, action: Authorization, resolution: Resolution) -> bool:
    """Whether the caller has had this result before, or is answering a message that is newer."""
    ask, caller = sight.ask, sight.caller
    if caller.claims(ask) is None:  # Nothing follows what it has seen of this tool.
        return resolution == "retry" and (ask.is_observed or not sight.is_again(action))
    if sight.has_seen(action):
        return True
    return _has_new_words(sight, action) and ask.tool.repeat is not True


def _has_new_words(sight: Sight, action: Authorization) -> bool:
    return sight.caller.kind.hears_user and not sight.has_owner and not sight.is_again(action)


def _standing_for(sight: Sight, action: Authorization) -> Authorization:
    """A later, equal action, if that has made this one's result true again. Otherwise this one."""
    ask = sight.ask
    _, last = freeing.latest(sight.record, plain_names(ask)[1])
    if last is None or last.status != SUCCEEDED or not ask.is_equal(last):
        return action
    if ask.reads_outcome:
        return last
    # A direct call that is not just repeating this action must be led on to the later one.
    is_due = (sight.has_seen(action) or _has_gone_past(sight, last)) and not sight.has_seen(last)
    return action if is_due else last


def _latest_other(sight: Sight, action: Authorization) -> Authorization | None:
    """The tool's latest success on the same thing, if that came later and is another request.

    A model reads a turn's replies in order, so a later call of the same turn does not count, even
    if it finished first.
    """
    record, ask = sight.record, sight.ask
    for name in reversed(record.finished.get(ask.things()[0], ())):
        other = record.actions[name]
        if other.outcome_at <= action.outcome_at:
            break
        if other.status == SUCCEEDED and not sight.caller.is_for_a_later_call(sight, other):
            return None if ask.is_equal(other) else other
    return None


def must_be_kept(sight: Sight, action: Authorization) -> bool:
    """Whether the record must note that the call's owner got this answer, to give it again.

    That is so if the key may come to stand for another action, or if a tool takes over a call that
    its failed forerunner made. It must also note that a worker's action has been collected.
    """
    if action.is_final and sight.caller.collects and sight.record.queue.sent.get(action.id):
        return True
    if (sight.ask.plan or sight.ask.tool.undo) and claiming.is_unrecorded(sight, action):
        return True
    if not (sight.has_owner and action.is_final):
        return False
    asked_at = sight.answered_at(action)
    is_taken_over = bool(sight.outer and sight.ask.tool.repeat)
    return asked_at == 0 or (asked_at is None and (sight.ask.tool.may_be_freed or is_taken_over))


def shown(sight: Sight, action: Authorization) -> dict[str, Any]:
    """The lost actions that a replay points to. They count as seen once the user speaks."""
    ask = sight.ask
    if not sight.caller.kind.hears_user or not action.is_final:
        return {}
    if ask.tool.undone_by:
        found = [each.id for each in undoing.undoings(sight, action)]
        return {"shows": found} if found else {}
    return {"shows": ask.things()} if ask.tool.repeat and not sight.has_seen(action) else {}


def with_undoing(sight: Sight, refusal: Refusal) -> Refusal:
    """A conflict with an action that has been undone must not say that the action stands.

    A conversation is shown the undoing as a lost action, so that its user can free the key.
    """
    held = refusal.actions[0] if refusal.kind == "conflict" and not refusal.advice else None
    if held is None or not held.is_final or held.tool != sight.ask.tool.name:
        return refusal
    found = list(undoing.undoings(sight, held))
    if not found and held.status == SUCCEEDED and undoing.is_reversed_elsewhere(sight, held):
        return Refusal(_ELSEWHERE, kind="conflict", actions=[held], advice=_to_redo(sight, held))
    if not found:
        return refusal
    actions = [held, max(found, key=lambda each: each.outcome_at)]
    if sight.caller.kind.hears_user:
        return Refusal(REWORDING, kind="diverged", actions=actions, until_lifted=True)
    name = _or_new_name(sight)
    advice = (
        f"The second undid the first, but this caller has not seen that. Repeat those calls{name}"
    )
    return Refusal(refusal.reason, kind="conflict", actions=actions, advice=advice)
