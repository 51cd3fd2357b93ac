"""Which action a call to a tool with `repeat` is. Each function gives None for a new one."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from onceward.decisions import enclosed, rewording
from onceward.decisions.callers.caller import Sight
from onceward.decisions.sharing import requests
from onceward.decisions.verdicts import BehindDoubt, Blocked
from onceward.model import identities
from onceward.model.record import FAILED, IN_DOUBT, SENT, SUCCEEDED, UNSENT, Authorization, Record
from onceward.model.sharing import approvals
from onceward.model.sharing.state import APPROVED, WAITING


def when_meant(sight: Sight, before_auto: Authorization | None) -> Authorization | None:
    """The table for `repeat="auto"`. The first row that fits decides.

    1. The call doubles one of the caller's own: that action.
    2. It equals an action that the caller has lost, or has left in doubt: the first such action.
    3. Another request has left its key, or an equal call, in doubt: that is recovered first.
    4. The caller has lost another action with this key, or one is in doubt: a refusal.
    5. Otherwise it is new, or sends an equal request that the caller left unsent.

    `before_auto` is the key's action from a time when the tool ran only once.
    """
    record, ask, status, own = sight.record, sight.ask, sight.facts.status, sight.own()
    subjects, keyed = ask.things(), ask.tool.parameters.keyed

    def is_same_thing(action: Authorization) -> bool:
        return action is before_auto or any(each in subjects for each in record.subjects(action))

    unfinished = list(filter(is_same_thing, sight.unfinished()))
    doubts = [each for each in unfinished if status(each) == IN_DOUBT]

    for action in _found(sight, [*sight.caller.retried(sight), *own]):
        if ask.is_equal(action):
            return action
    for action in filter(ask.is_equal, _found(sight, sight.caller.recent(sight))):
        is_over = sight.has_changed_since(
            action, lambda a: is_same_thing(a) and not ask.is_equal(a)
        )
        changed = (each.later for each in enclosed.changes(sight, action))
        is_over = is_over or any(_is_a_change(sight, action, later) for later in changed)
        is_over = is_over or _has_asked_otherwise(sight, action)
        if sight.is_repeating(action):  # Another's success may have made it ask twice.
            equal = filter(ask.is_equal, sight.all_lost(subjects))
            is_over = is_over or any(sight.comes_next(each, action) for each in equal)
        if not is_over and _is_double(sight, action, unfinished, _found(sight, own)):
            return action

    lost = sight.all_lost(subjects)
    if before_auto and before_auto not in unfinished + lost and not sight.has_seen(before_auto):
        lost.append(before_auto)
    lost += [each for each in unfinished if status(each) == SENT and not sight.is_elsewhere(each)]
    lost = [each for each in lost if each.id not in own and each.id not in record.released]
    others = [each for each in doubts if _is_due_to_another(sight, each)]
    for action in _in_order(lost + [each for each in doubts if each not in others]):
        if ask.is_equal(action) and not _is_superseded(sight, action):
            return action

    if sight.outer and (taken := enclosed.takes_over(sight)):
        return taken
    for doubt in others:
        if keyed or ask.is_equal(doubt):
            _wait_behind(sight, doubt)
    unsent = next(filter(ask.is_equal, _unsent(sight, unfinished)), None)
    rewording.check_when_meant(
        sight, [] if rewording.is_left_to_do(sight, unsent) else lost, doubts
    )
    return unsent


def _has_asked_otherwise(sight: Sight, action: Authorization) -> bool:
    """Whether a request for approval, made since the action, may still set its key otherwise."""
    record = sight.record
    if not record.shares.asked or sight.caller.is_doubling_again(sight, action):
        return False
    return any(
        each.request_at > action.outcome_at
        and not set(each.sets.split()).isdisjoint(sight.ask.things())
        and not action.has_request([each.digest])
        # A request that comes again must not call off what a later one has asked for.
        and (not sight.is_repeating(action) or each.under in sight.requests())
        and requests.standing(record, sight.facts, each).status in (WAITING, APPROVED)
        for each in approvals.live(record)
    )


def _is_a_change(sight: Sight, action: Authorization, later: Authorization | None) -> bool:
    """Whether someone has changed what the action's tool did, since the caller was given it."""
    if later is None or sight.caller.is_doubling_again(sight, action):
        return later is None and not sight.is_again(action)
    return sight.caller.is_news(sight, later, action) and not sight.is_hidden(later, action)


def _is_double(
    sight: Sight,
    action: Authorization,
    unfinished: list[Authorization],
    beside: list[Authorization],
) -> bool:
    """For a recent, equal action: whether nothing that is unfinished keeps the call from being one.

    `beside` has the actions of the caller's other calls, which have not returned yet.
    """
    caller = sight.caller
    if action.status == FAILED and not caller.kind.doubles_failures:
        return False
    # A doubt that came later may have been a success, and a running call may become one.
    for other in () if caller.is_doubling_again(sight, action) else unfinished:
        if other.order <= action.order or not caller.is_news(sight, other, action):
            continue
        is_anothers = sight.is_repeating(action) and sight.is_anothers(other)
        if is_anothers or _is_yet_to_reach(sight, action, other):
            continue
        if (status := sight.facts.status(other)) == IN_DOUBT:
            return False
        if status == SENT and not sight.is_inside(other) and other not in beside:
            raise Blocked(other)
    if any(each.status == SUCCEEDED and each.outcome_at > action.outcome_at for each in beside):
        return False
    for other in () if sight.ask.outer else beside:
        if sight.facts.status(other) == SENT:
            raise Blocked(other)  # If that one succeeds, this call is no double.
    return True


def _is_yet_to_reach(sight: Sight, action: Authorization, unfinished: Authorization) -> bool:
    """Whether a caller that is repeating `action` has lost a success between that and this."""
    if not sight.is_again(action) or sight.caller.has_asked(sight, unfinished):
        return False
    lost = (each for each in sight.all_lost(sight.ask.things()) if each.status == SUCCEEDED)
    return any(action.outcome_at < each.outcome_at < unfinished.sent_at for each in lost)


def _is_superseded(sight: Sight, action: Authorization) -> bool:
    """Whether a lost action should no longer answer an equal call.

    One that the host has spoken for does until the caller has seen a later success with its key.
    """
    record, caller = sight.record, sight.caller
    if action.status == SUCCEEDED and not caller.kind.replays_late:
        since = record.successes_since(action.outcome_at)
        if any(caller.is_news(sight, each, action) for each in since):
            return True
    is_repeating = sight.is_repeating(action)  # Then an earlier delivery's acknowledgement counts.
    is_excused = caller.is_excused(sight, action) or (is_repeating and action.id in record.waived)
    if not action.is_final or not is_excused:
        return False
    subjects = sight.ask.things()
    later = (a for each in subjects for a in record.finished_since(each, action.outcome_at))
    if is_repeating:  # Other requests take no answer away from it.
        later = (each for each in later if not sight.is_elsewhere(each))
    return any(each.status == SUCCEEDED and sight.has_seen(each) for each in later)


def every_time(sight: Sight) -> Authorization | None:
    """For `repeat=True`: the first equal action that the caller has not had, if there is one.

    No call passes an action in doubt. With a key, equal means having the same key.
    """
    record, ask, status, own = sight.record, sight.ask, sight.facts.status, sight.own()
    subjects, inside = ask.subjects(), identities.within(ask.outer)

    def has_subject(action: Authorization) -> bool:
        return any(each in subjects for each in record.subjects(action))

    def is_made_here(action: Authorization) -> bool:
        if sight.outer and not sight.is_elsewhere(action):
            return True
        parts = map(identities.split, record.numbered.get(action.id, ()))
        return any(each and each[0] in subjects and each[1] == inside for each in parts)

    def is_open(action: Authorization) -> bool:
        is_other = action.is_final and not ask.is_equal(action)
        if is_other and sight.caller.was_briefed(sight, action):
            return False
        return action.id not in own and action.id not in record.released

    for action in _found(sight, sight.caller.retried(sight)):
        if has_subject(action) and is_made_here(action):
            return action

    unfinished = list(filter(has_subject, sight.unfinished()))
    doubts = [each for each in unfinished if status(each) == IN_DOUBT]
    running = [each for each in unfinished if status(each) == SENT and not sight.is_elsewhere(each)]
    ours = [each for each in doubts if not _is_due_to_another(sight, each)]
    due = [*ours, *filter(is_open, running + _unsent(sight, unfinished))]
    inner = [a for a in due if not (is_made_here(a) or (a in ours and _has_no_tool(sight, a)))]
    due = [each for each in due if each not in inner]
    for subject in subjects:
        for action in filter(is_open, sight.lost(subject)):
            if is_made_here(action):
                due.append(_first_open(record, action, is_open, sight))
                break
            inner.append(action)
    if found := due or [each for each in inner if _is_left_behind(sight, each)]:
        return _in_order(found)[0]
    for doubt in doubts:
        _wait_behind(sight, doubt)
    return enclosed.takes_over(sight) if sight.outer else None


def _has_no_tool(sight: Sight, doubt: Authorization) -> bool:
    """Whether no tool that called the action will be sent again, and so come back for it."""
    _, *outer = map(sight.record.actions.__getitem__, sight.record.with_outer(doubt.id))
    return all(each.is_final for each in outer)


def _is_due_to_another(sight: Sight, doubt: Authorization) -> bool:
    """A tool that has caught a doubt and returned leaves it to the next equal call."""
    if not sight.is_anothers(doubt):
        return False
    theirs = sight.record.conversations.made_under.get(doubt.id, {})
    is_left = doubt.id in sight.record.outer and _has_no_tool(sight, doubt)
    return not (is_left and theirs.keys() == set(sight.requests()))


def _first_open(
    record: Record, action: Authorization, is_open: Callable[[Authorization], bool], sight: Sight
) -> Authorization:
    """Equal calls that overlap finish in any order, and must be answered in the order of asking."""
    name = record.numbered[action.id][0]
    while (earlier := record.find([name := identities.previous(name)])) and earlier.is_final:
        if sight.has_seen(earlier):
            break
        action = earlier if is_open(earlier) else action
    return action


def _is_left_behind(sight: Sight, action: Authorization) -> bool:
    """Whether the action was made inside a tool that has ended without succeeding."""
    if sight.outer or action.status == UNSENT:
        return False
    _, *outer = map(sight.record.actions.__getitem__, sight.record.with_outer(action.id))
    statuses = [sight.facts.status(each) for each in outer]
    return SENT not in statuses and any(each != SUCCEEDED for each in statuses)


def _wait_behind(sight: Sight, doubt: Authorization) -> None:
    """Another request's doubt is never this call's action. It is recovered, or holds it up."""
    sight.recover_first(doubt)
    if sight.ask.is_equal(doubt):
        raise BehindDoubt(doubt)


def _unsent(sight: Sight, actions: Iterable[Authorization]) -> list[Authorization]:
    """Those that were left unsent, and that no other request or tool is due to send."""
    record, ask = sight.record, sight.ask

    def is_ours(action: Authorization) -> bool:
        if sight.has_owner:
            return not sight.is_elsewhere(action)
        is_named = action.id in record.conversations.made_under
        return not is_named and record.outer.get(action.id, "") == ask.outer

    return [each for each in actions if each.status == UNSENT and is_ours(each)]


def _found(sight: Sight, names: Iterable[str]) -> list[Authorization]:
    record = sight.record
    actions = (record.actions.get(name) for name in names if name not in record.released)
    return [each for each in actions if each and not sight.is_let_go(each)]


def _in_order(actions: list[Authorization]) -> list[Authorization]:
    return sorted(actions, key=lambda each: each.order)
