"""What goes with a call that sends nothing: whether its answer is still true, and what it shows.

A caller that is going forward is never simply handed a result that the record shows to be out of
date. If it gets an `Outcome`, that is marked. A direct call has no place for a mark, so it is
refused if the result has been undone.
"""

from __future__ import annotations

from typing import Any

from onceward.decisions import freeing
from onceward.decisions.callers.caller import Sight
from onceward.decisions.identity import plain_names
from onceward.decisions.verdicts import REWORDING, Refusal, Resolution
from onceward.model.record import SUCCEEDED, Authorization

_UNDONE = "an equal call was made earlier, and has been undone where this caller did not see it"


def later(sight: Sight, action: Authorization, resolution: Resolution) -> tuple[str, bool]:
    """The id of a success since that may have outdated the result, and whether it surely has."""
    ask, tool = sight.ask, sight.ask.tool
    if action.status != SUCCEEDED or not (ask.reads_outcome or tool.undone_by):
        return "", False
    reversal = _reversal(sight, action) if tool.undone_by or tool.undoes else None
    if not ask.reads_outcome:
        if reversal and _is_news(sight, reversal, action):
            raise Refusal(_UNDONE, kind="diverged", actions=[action, reversal], until_lifted=True)
        return "", False
    is_same_thing = bool(reversal or tool.repeat or not tool.parameters.keyed)
    found = reversal or (_latest_other(sight, action) if is_same_thing or ask.is_observed else None)
    if found is None:
        return "", False
    return found.id, is_same_thing and _is_going_forward(sight, action, resolution)


def _is_news(sight: Sight, reversal: Authorization, action: Authorization) -> bool:
    caller = sight.caller
    if not sight.has_seen(action) or sight.is_repeating(action):
        return False
    return caller.is_news(sight, reversal, action) and not caller.is_doubling_again(sight, action)


def _is_going_forward(sight: Sight, action: Authorization, resolution: Resolution) -> bool:
    """Whether the caller has had this result before, or is answering a message that is newer."""
    ask, caller = sight.ask, sight.caller
    if caller.claims(ask) is None:  # Nothing follows what it has seen of this tool.
        return resolution == "retry" and (ask.is_observed or not sight.is_again(action))
    if sight.has_seen(action):
        return True
    has_new_words = caller.kind.hears_user and not sight.has_owner and not sight.is_again(action)
    return has_new_words and ask.tool.repeat is not True


def _reversal(sight: Sight, action: Authorization) -> Authorization | None:
    """What has reversed the action, unless an equal call has made its result true again."""
    ask, caller = sight.ask, sight.caller
    _, last = freeing.latest(sight.record, plain_names(ask)[1])
    is_true_again = last is not None and last.status == SUCCEEDED and ask.is_equal(last)
    found = freeing.reversals(sight, last if last and is_true_again else action)
    return next((each for each in found if not caller.is_for_a_later_call(sight, each)), None)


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
    its failed forerunner made.
    """
    if not (sight.has_owner and action.is_final):
        return False
    asked_at = sight.answered_at(action)
    return asked_at == 0 or (asked_at is None and sight.ask.tool.may_be_freed)


def shown(sight: Sight, action: Authorization) -> dict[str, Any]:
    """The lost actions that a replay points to. They count as seen once the user speaks."""
    ask = sight.ask
    if not sight.caller.kind.hears_user or not action.is_final:
        return {}
    if ask.tool.undone_by:
        undoing = next(freeing.undoings(sight, action), None)
        return {"shows": [undoing.id]} if undoing else {}
    return {"shows": ask.things()} if ask.tool.repeat and not sight.has_seen(action) else {}


def with_undoing(sight: Sight, refusal: Refusal) -> Refusal:
    """A conflict with an action that has been undone must not say that the action stands.

    A conversation is shown the undoing as a lost action, so that its user can free the key.
    """
    held = refusal.actions[0] if refusal.kind == "conflict" else None
    if held is None or not held.is_final or held.tool != sight.ask.tool.name:
        return refusal
    undoings = list(freeing.undoings(sight, held))
    if not undoings:
        return refusal
    actions = [held, max(undoings, key=lambda each: each.outcome_at)]
    if sight.caller.kind.hears_user:
        return Refusal(REWORDING, kind="diverged", actions=actions, until_lifted=True)
    advice = (
        "The second undid the first, but this caller has not seen that. Repeat those calls, or "
        "name a new request with turn="
    )
    return Refusal(refusal.reason, kind="conflict", actions=actions, advice=advice)
