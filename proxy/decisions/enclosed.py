"""Whether the result of a tool that called others is still true, by what became of those calls."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from onceward.decisions import undoing
from onceward.decisions.callers.caller import Sight
from onceward.decisions.facts import Facts
from onceward.decisions.sharing import expiry
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import BehindDoubt, Blocked, Refusal
from onceward.model import identities
from onceward.model.record import FAILED, SENT, SUCCEEDED, UNSENT, Authorization
from onceward.model.sharing.state import UNDONE

Support = list[str]
"""A step with a shared key, for a run that lacks the step: its label, digest and journal."""


class Change(NamedTuple):
    label: str
    """That of the inner call."""
    later: Authorization | None
    """What has changed it. None if that was in another run."""
    is_undone: bool
    """False if its key has only been set otherwise."""


def changes(sight: Sight, outer: Authorization) -> Iterator[Change]:
    """What has become of the action's inner calls since."""
    record = sight.record
    yield from undone_among(sight.facts, _stands_on(sight, outer))
    for step, theirs in _steps(sight, outer):
        tool = theirs.ask.tool
        if tool.repeat and step.id not in record.plans.undone:
            later = _with_its_key(sight, step)[-1]
            if not _is_equal(later, step):
                yield Change(step.label, later, False)
        elif tool.shared and not any(undone_among(sight.facts, _support(sight, step))):
            continue  # Whoever has undone it has done it again.
        elif (later_or_none := _undoing(theirs, step)) or tool.shared:
            yield Change(step.label, later_or_none, True)


def refusal(label: str, outer: Authorization) -> Refusal:
    return Refusal(
        f"it was made earlier, and the {label} that it made has been undone since",
        kind="conflict",
        actions=[outer],
        advice=f"The rest of what it did stands. If only that step is wanted again, call {label} "
        "itself. To do all of it a second time, someone must first release that action",
    )


def supports(sight: Sight, outer: Authorization) -> list[Support]:
    """What another run needs to tell, later on, whether the action's result is still true."""
    own = (each for step, _ in _steps(sight, outer) for each in _support(sight, step))
    return [*_stands_on(sight, outer), *own]


def undone_among(facts: Facts, found: list[Support]) -> Iterator[Change]:
    for label, digest, journal in found:
        claim = expiry.claim_on(facts, journal, True)
        if claim is None or not claim.holder.run or (claim.within_us and claim.status != UNDONE):
            continue  # Its key may only have expired.
        if claim.status != SUCCEEDED or digest not in claim.digests:
            yield Change(label, None, True)


def settle_undoings(sight: Sight, outer: Authorization) -> None:
    """A step may have been undone by a call that is running or in doubt, so settle that first."""
    record, facts = sight.record, sight.facts
    journals = [journal for _, _, journal in _stands_on(sight, outer)]
    for step, theirs in _steps(sight, outer):
        journals += [journal for _, _, journal in _support(sight, step)]
        unsettled = map(record.actions.__getitem__, record.unsettled)
        undoers = [each for each in unsettled if each.tool in theirs.ask.tool.undone_by]
        for other in undoing.with_key(theirs, undoers):
            if facts.status(other) != SENT:
                sight.recover_first(other)
                raise BehindDoubt(other)
            if not sight.is_inside(other):
                raise Blocked(other)
    for claim in filter(None, (expiry.claim_on(facts, each, True) for each in journals)):
        for undoer in claim.undoers:
            undoing.settle_elsewhere(record, sight.ask, undoer)


def _support(sight: Sight, step: Authorization) -> list[Support]:
    stake = sight.record.shares.stakes.get(step.id)
    return [[step.label, step.digests.split()[0], each] for each in stake.keys[:1]] if stake else []


def _steps(sight: Sight, outer: Authorization) -> Iterator[tuple[Authorization, Sight]]:
    """The inner calls that can be reversed, each with a view as from its own tool.

    A tool that takes a lock and gives it back stands on neither call, so such pairs are left out.
    """
    record = sight.record
    family = record.with_inner(outer.id, passed_on=True)[1:]
    steps = [a for a in map(record.actions.__getitem__, family) if a.status == SUCCEEDED]
    for step in steps:
        tool = sight.ask.tool.peers.get(step.tool)
        if tool is None or step.id in record.released:
            continue
        is_setter = _is_setter(tool) and step.id in record.numbered
        if not (is_setter or tool.undone_by or step.id in record.plans.undone):
            continue
        payload = sight.facts.payloads([step.request_at])[0] or b"{}"
        request = dataclasses.replace(sight.ask.request, payload=payload)
        ask = dataclasses.replace(sight.ask, tool=tool, request=request, arguments=None)
        theirs = Sight(record, sight.facts, ask)
        tools = [tool.name] if is_setter else undoing.opposites(tool)
        others = (each for each in steps if each.tool in tools and not _is_equal(each, step))
        if _stands(theirs, step, list(undoing.with_key(theirs, others)), steps):
            yield step, theirs


def _stands(
    sight: Sight, step: Authorization, others: list[Authorization], steps: list[Authorization]
) -> bool:
    """Whether the tool left this step's key changed. `others` are its other steps with that key."""
    if not others:
        return True
    if any(each.outcome_at > step.outcome_at for each in others):
        return False
    record, tool = sight.record, sight.ask.tool
    first = min(others, key=lambda each: each.outcome_at)
    if tool.repeat:
        settings = record.finished_since(record.subjects(step)[1], 0)
        before = [a for a in settings if a.status == SUCCEEDED and a.outcome_at < first.outcome_at]
        return not (before and _is_equal(max(before, key=lambda each: each.outcome_at), step))
    is_way_back = tool.name in getattr(tool.peers.get(first.tool), "undone_by", ())
    return not is_way_back or any(_is_equal(e, step) and e.order < first.order for e in steps)


def _stands_on(sight: Sight, outer: Authorization) -> list[Support]:
    """What the action, and those of its steps that other runs made, rely on in those runs."""
    stakes = map(sight.record.shares.stakes.get, sight.record.with_inner(outer.id, passed_on=True))
    return [each for stake in stakes if stake for each in stake.stands_on]


def _with_its_key(sight: Sight, step: Authorization) -> list[Authorization]:
    later = sight.record.finished_since(sight.record.subjects(step)[1], step.outcome_at)
    return [step, *(each for each in later if each.status == SUCCEEDED)]


def _undoing(sight: Sight, step: Authorization) -> Authorization | None:
    """What has undone it in this run, unless a later, equal action has made it true again."""
    record, name, last = sight.record, step.id, step
    while later := record.find([name := identities.next_generation(name)]):
        last = later if later.status == SUCCEEDED else last
    last = last if _is_equal(last, step) else step
    own = record.actions.get(record.plans.undone.get(last.id, ""))
    return own or next(undoing.undoings(sight, last), None)


def _is_equal(one: Authorization, other: Authorization) -> bool:
    return one.tool == other.tool and one.has_request(other.digests.split()[:1])


def spent(sight: Sight) -> list[str]:
    """For a call inside a tool that is sent again: the steps that answer it no longer.

    The tool's caller has gone on since it first called the tool. Meanwhile the step has been
    reversed, or a corrected call has taken it over and delivered it.
    """
    record, ask, outer = sight.record, sight.ask, sight.record.actions.get(sight.outer)
    if outer is None or not (ask.tool.repeat or ask.tool.undone_by):
        return []
    steps = [
        each
        for each in map(record.actions.get, dict(sight.answers()))
        if each and each.status == SUCCEEDED and each.tool == ask.tool.name
        if (ask.tool.repeat or ask.is_equal(each)) and not sight.caller.was_given(sight, each)
    ]
    if not steps or not (callers := _callers(sight)):
        return []
    top, family = callers[-1], record.with_inner(outer.id)

    def is_spent(step: Authorization) -> bool:
        is_new_request = bool(top.request) and top.answered_at(step) is None
        has_new_words = top.caller.kind.hears_user and not (top.has_owner or top.is_again(step))

        def is_past(later: Authorization) -> bool:
            if later.id in family:  # The tool has cleaned up after a fault.
                return not ask.tool.repeat and (is_new_request or has_new_words)
            return is_new_request or top.caller.was_given(top, later)

        if ask.tool.repeat:
            since = record.successes_since(step.outcome_at)
            if any(step.id in record.inner.get(each.id, ()) and is_past(each) for each in since):
                return True
            later = _with_its_key(sight, step)[-1] if _is_setter(ask.tool) else step
            return not _is_equal(later, step) and is_past(later)
        if undoing_ := _undoing(sight, step):
            return is_past(undoing_)
        is_rerun = not is_new_request if top.has_owner else top.is_again(step)
        return not is_rerun and any(undone_among(sight.facts, _support(sight, step)))

    found = list(filter(is_spent, steps))
    undoings = [_undoing(sight, each) for each in found] if ask.tool.undone_by else []
    return [each.id for each in (*found, *undoings) if each]


def _is_setter(tool: Tool) -> bool:
    return tool.repeat == "auto" and tool.parameters.keyed


def _callers(sight: Sight) -> list[Sight]:
    """The same call as the caller of each tool around it would see it, innermost first."""
    around = sight.around()
    return [around, *_callers(around)] if around else []


def takes_over(sight: Sight) -> Authorization | None:
    """For a call to a `repeat` tool inside another tool: an equal action that it stands for.

    That is one which the outer tool's caller has lost. It was a step of a call that did not
    succeed, and that this one corrects; or for `when_meant`, a direct call from before a restart.
    """
    record, ask, callers = sight.record, sight.ask, _callers(sight)
    if not callers:
        return None
    steps = (each for name in record.unsettled for each in record.inner.get(name, ()))
    taken = {each for step in steps for each in record.with_inner(step, passed_on=True)}
    taken.update(sight.own(), callers[0].own(), record.released)
    ends = dict.fromkeys([callers[0], callers[-1]])
    lost = {a.id: a for each in ends for a in each.all_lost(ask.subjects())}
    if callers[0].outer:  # A tool has lost what its own failed steps called, in any attempt.
        deeper = (each for name, _ in callers[0].answers() for each in record.inner.get(name, ()))
        lost |= {name: record.actions[name] for name in deeper if name in record.actions}
    for action in sorted(filter(ask.is_equal, lost.values()), key=lambda each: each.order):
        if action.id in taken or action.status != SUCCEEDED or not sight.is_elsewhere(action):
            continue
        if _is_setter(ask.tool) and _with_its_key(sight, action)[-1] is not action:
            continue
        if action.id not in record.outer:
            if ask.tool.repeat == "auto" and callers[-1].caller.kind.guards_keyless:
                return action
        elif _is_corrected(sight, action):
            return action
    return None


def _is_corrected(sight: Sight, step: Authorization) -> bool:
    """Whether the outer call may correct the one that made this step, and ended with no result."""
    record, around = sight.record, sight.around()
    outer, earlier = map(record.actions.get, (sight.outer, record.outer.get(step.id, "")))
    tool = sight.ask.tool.peers.get(outer.tool) if outer else None
    if not (around and outer and earlier and tool and earlier.tool == outer.tool):
        return False
    has_ended = earlier.status in (FAILED, UNSENT) and earlier.id not in record.paused
    is_same_thing = not tool.parameters.keyed or (
        bool(tool.repeat) and record.subjects(earlier)[1:2] == record.subjects(outer)[1:2]
    )
    if not (has_ended and is_same_thing):
        return False
    # With no name for the request, only the key shows that a later message goes on with it.
    is_unnamed = tool.parameters.keyed and not around.has_owner
    if is_unnamed and around.caller.has_asked(around, earlier):
        return True
    return around.caller.is_at_work_on(around, earlier) or _is_corrected(around, earlier)
