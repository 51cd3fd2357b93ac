"""Which action a call to a tool with `repeat` is. Each function gives None for a new one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from onceward.decisions.callers.caller import Sight
from onceward.decisions.verdicts import REWORDING, Blocked, Refusal
from onceward.model import identities
from onceward.model.record import FAILED, IN_DOUBT, SENT, SUCCEEDED, UNSENT, Authorization

Matches = Callable[[Authorization], bool]


def when_meant(
    sight: Sight,
    tool: str,
    subjects: Sequence[str],
    is_equal: Matches,
    before_auto: Authorization | None,
    may_wait: bool,
) -> Authorization | None:
    """The table for `repeat="auto"`. The first row that fits decides.

    1. The call doubles one of the caller's own: that action.
    2. It equals an action that the caller has lost, or that is in doubt: the first such action.
    3. The caller has lost another action with this key, or one is in doubt: a refusal.
    4. Otherwise it is new, or sends an equal request that was left unsent.

    `subjects` are the key's, or the whole tool. `before_auto` is the key's action from a time when
    the tool ran only once.
    """
    record, status, own = sight.record, sight.facts.status, sight.own()
    keyed = subjects[0] != identities.whole_tool(tool)
    unfinished = [
        each
        for each in record.unfinished(tool)
        if each is before_auto or any(subject in subjects for subject in record.subjects(each))
    ]
    doubts = [each for each in unfinished if status(each) == IN_DOUBT]

    for action in _found(sight, [*sight.retried(), *own], tool):
        if is_equal(action):
            return action
    for action in _found(sight, sight.recent(), tool):
        # A doubt that came later may have been a success.
        is_latest = all(each.order < action.order for each in doubts)
        if is_equal(action) and is_latest and (sight.replays_failures or action.status != FAILED):
            beside = _found(sight, own, None)
            if any(o.status == SUCCEEDED and o.outcome_at > action.outcome_at for o in beside):
                continue  # That is a success since, although its call has not returned yet.
            for other in beside if may_wait else ():
                if status(other) == SENT:
                    raise Blocked(other)  # If that one succeeds, this call is no double.
            return action

    unseen = sight.unseen(tool, subjects)
    if before_auto and before_auto not in unfinished + unseen and not sight.has_seen(before_auto):
        unseen.append(before_auto)
    unseen = [each for each in unseen if each.id not in own and each.id not in record.released]
    running = [each for each in unfinished if status(each) == SENT and each.id not in own]
    running = [each for each in running if not sight.is_elsewhere(each)]
    for action in _in_order(unseen + running + doubts):
        if is_equal(action) and not _is_superseded(sight, action, subjects):
            return action

    lost = [
        each for each in unseen + running if not (sight.is_excused(each) or sight.has_seen(each))
    ]
    lost += [each for each in doubts if keyed or not (each.acknowledged or sight.has_seen(each))]
    if lost:
        if keyed and doubts:  # Nobody can lift this one.
            advice = "Someone must find out whether the call in doubt took effect, and resolve it"
            raise Refusal(REWORDING, kind="diverged", actions=_in_order(lost), advice=advice)
        raise Refusal(REWORDING, kind="diverged", actions=_in_order(lost), until_lifted=True)

    return next((each for each in unfinished if each.status == UNSENT and is_equal(each)), None)


def every_time(
    sight: Sight, tool: str, subjects: Sequence[str], outer: str
) -> Authorization | None:
    """For `repeat=True`: the first equal action that the caller has not had, if there is one.

    No call passes an action in doubt. With a key, equal means having the same key.
    """
    record, status, own = sight.record, sight.facts.status, sight.own()
    wanted = {(subject, identities.within(outer)) for subject in subjects}

    def is_equal(action: Authorization) -> bool:
        parts = map(identities.split, record.numbered.get(action.id, ()))
        return any(each and each[:2] in wanted for each in parts)

    for action in _found(sight, sight.retried(), tool):
        if is_equal(action):
            return action
    for action in _in_order(sight.unseen(tool, subjects) + record.unfinished(tool)):
        if not is_equal(action) or action.id in record.released:
            continue
        if status(action) == IN_DOUBT or not (action.id in own or sight.is_elsewhere(action)):
            return action
    return None


def _found(sight: Sight, names: Iterable[str], tool: str | None) -> list[Authorization]:
    record = sight.record
    actions = (record.actions.get(name) for name in names if name not in record.released)
    return [each for each in actions if each and tool in (None, each.tool)]


def _in_order(actions: list[Authorization]) -> list[Authorization]:
    return sorted(actions, key=lambda each: each.order)


def _is_superseded(sight: Sight, action: Authorization, subjects: Sequence[str]) -> bool:
    """Whether an action that the host has spoken for should no longer answer an equal call.

    It does until the caller has seen a later success with its key. Then the equal call is a new
    one.
    """
    if action.status not in (SUCCEEDED, FAILED) or not sight.is_excused(action):
        return False
    later = (a for each in subjects for a in sight.record.finished_since(each, action.outcome_at))
    return any(each.status == SUCCEEDED and sight.has_seen(each) for each in later)
