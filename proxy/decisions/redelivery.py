"""A request that comes again must not send anything new on the strength of an answer that changed.

It gets the answers that it had, so it usually makes the same calls, and sends only what is left.
These checks are for the two ways in which it can stray. They apply to programs, since a model's
calls vary anyway, and a model is told what has happened since.
"""

from __future__ import annotations

from onceward.decisions import freeing, undoing
from onceward.decisions.callers.caller import Sight
from onceward.decisions.identity import plain_names
from onceward.decisions.sharing import expiry
from onceward.decisions.verdicts import TooEarly
from onceward.model.record import UNSENT, Authorization
from onceward.model.sharing.state import UNDONE


def check(sight: Sight) -> None:
    """For a call that is about to be sent."""
    ask = sight.ask
    if not sight.has_owner or ask.is_observed:
        return
    if ask.memory.past.undone:
        _check_clean_up(sight)
    if ask.tool.may_be_freed:
        _check_conflict(sight)


def _check_clean_up(sight: Sight) -> None:
    """After a fault it undid an action. Now it has got that action's result, and is going on."""
    record, past = sight.record, sight.ask.memory.past
    for name, undoer in past.undone.copy().items():
        if undoer and undoer not in past.handed and undoer not in record.waived:
            raise TooEarly(
                "it follows a result that an earlier try at the same work has undone",
                kind="diverged",
                actions=[record.actions[name], record.actions[undoer]],
                advice="To start afresh, release the first of these and try again, or name a new "
                "request. If this call is right without that result, acknowledge them",
            )


def _check_conflict(sight: Sight) -> None:
    """It found the key taken and went another way. The key is free now, but that way was taken."""
    record, past = sight.record, sight.ask.memory.past
    if sight.owner_began() > past.began:
        return
    asked = (
        position or action.sent_at
        for name, position in sight.answers()
        if position <= past.began and name not in past.handed
        if (action := record.actions.get(name)) and action.status != UNSENT
    )
    if not (went_on := min(asked, default=0)):
        return
    _, last = freeing.latest(record, plain_names(sight.ask)[1])
    if (last is None or sight.is_elsewhere(last)) and _was_taken(sight, last, went_on):
        raise TooEarly(
            "its key was taken when this request first came, and the request went on without it",
            kind="conflict",
            actions=[last] if last else [],
            advice="The key is free now. To use it, make the call in a new request",
        )


def _was_taken(sight: Sight, last: Authorization | None, position: int) -> bool:
    """Whether the key was another's at this position, and has been undone or has expired since."""
    record, facts, ask, within_us = sight.record, sight.facts, sight.ask, sight.ask.tool.within_us
    if ask.tool.shared:
        claims = expiry.claims_of_key(record, facts, ask.tool, ask.request)
        then_us = facts.time_of(position) if claims else 0
        return any(
            each.status == UNDONE
            if each.since_us > then_us
            else each.binds(then_us, within_us) and not each.binds(facts.now_us(), within_us)
            for each in claims
        )
    if not last or not last.is_final or last.id in record.released or last.sent_at > position:
        return False
    if ask.is_equal(last) or any(u.outcome_at < position for u in undoing.undoings(sight, last)):
        return False
    return not within_us or facts.time_of(position) < facts.time_of(last.outcome_at) + within_us
