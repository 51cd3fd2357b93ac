"""What a model is told, before it answers, of the actions that its history lacks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from onceward.decisions import freeing
from onceward.decisions.callers import lanes
from onceward.decisions.callers.history import Standing
from onceward.decisions.callers.place import Place
from onceward.decisions.tool import Tool
from onceward.model import fold
from onceward.model.conversations import turns
from onceward.model.identities import whole_tool
from onceward.model.plans.state import PLAN, HeldCall, set_of
from onceward.model.record import SUCCEEDED, UNSENT, Authorization, Event, Record


class News(NamedTuple):
    actions: list[str]
    """Oldest first, and then the held calls."""
    undone: set[str]
    may_go_on: bool
    """Whether the user has said something new since all of them, so that they refuse nothing."""


def news(
    record: Record, place: Place, standing: Standing, tools: Mapping[str, Tool]
) -> tuple[Event | None, News]:
    """`standing` is that of a turn with no calls, in the place of the one that the model will make.

    The entry lets the real turn know that it was briefed.
    """
    entries, plans = standing.events(record, place), record.plans
    with fold.trial(record, *entries):
        turn = record.conversations.turns[standing.name]
        lost = list(_lost(record, standing.name, tools))
        told = sorted([*lost, *_undone(record, standing.name)], key=lambda each: each.order)
        held = list(_lost_in_plan(record, standing.name, place.plan))
    names = list(dict.fromkeys([*(each.id for each in told), *(each.id for each in held)]))
    undone = {n for n in names if n in plans.undone or plans.item_that_undoes(n)}
    withdrawn = [each.id for each in _withdrawn(record, standing.request)]
    names, undone = [*names, *withdrawn], {*undone, *withdrawn}
    since = [*map(turns.known_at, lost), *(each.at for each in held)]
    before = [at for at in since if at < turn.first_met]
    found = News(names, undone, len(before) == len(since))
    if not entries or max(before, default=0) <= turn.briefed:
        return None, found
    return Event("briefing", {"before": turns.opening_of(entries[-1].body)}), found


def _lost(record: Record, name: str, tools: Mapping[str, Tool]) -> Iterator[Authorization]:
    talk = record.conversations
    path, request = talk.path(name), talk.turns[name].request
    began = talk.requests.get(request, record.position) if request else 0
    kept = {} if request.startswith(PLAN) else _of_kept_plans(record)

    def is_ours(action: Authorization) -> bool:
        if action.id in kept:
            return request in ("", kept[action.id])
        if request:
            return request in talk.made_under.get(action.id, ())
        is_auto = getattr(tools.get(action.tool), "repeat", "") == "auto"
        is_beside = lanes.is_another_lanes(talk, name, path, action.id, is_auto=is_auto)
        return action.id in talk.made and action.id not in record.plans.made and not is_beside

    def is_passed_on(action: Authorization) -> bool:
        outer = record.actions.get(record.outer.get(action.id, ""))
        return outer is not None and outer.status == SUCCEEDED

    # An agent inside a tool is not told of the call that it is part of, or of those beside that.
    around = {note.about for each, _ in talk.enclosing(name, "") for note in talk.heard(each)}
    found = [record.actions[each] for each in record.unsettled]
    found = [each for each in found if not talk.mark(talk.asked, each.id, path)]
    for subject in map(whole_tool, record.forms):
        found += record.finished_since(subject, max(began - 1, talk.mark(talk.seen, subject, path)))
    found += (
        record.actions[each]
        for each in kept
        if record.actions[each].is_final or each in record.queue.item_of
    )
    for action in {each.id: each for each in found}.values():
        is_known = action.id in around or turns.has_seen(record, path, action)
        if not (is_known or action.id in record.released or is_passed_on(action)):
            yield from filter(is_ours, [action])


def made_by_models(record: Record, name: str) -> list[str]:
    """The actions that models made in the kept one of these plans, which have ended."""
    plan = record.plans.kept(name)
    made = [each for each in record.plans.own.get(plan, ()) if each in record.conversations.made]
    made += [each.action for each in record.plans.held.get(plan, {}).values() if each.askers]
    return [each for each in made if each in record.actions]


def _of_kept_plans(record: Record) -> dict[str, str]:
    """Those of all plans, each with the request that kept it."""
    endings = record.plans.endings.items()
    return {each: e.request for name, e in endings for each in made_by_models(record, name)}


def _withdrawn(record: Record, request: str) -> Iterator[HeldCall]:
    """The calls of kept plans that a model was told would be sent, and that never were."""
    for name, ending in () if request.startswith(PLAN) else record.plans.endings.items():
        calls = record.plans.held.get(record.plans.kept(name), {}).values()
        for held in (each for each in calls if each.askers and request in ("", ending.request)):
            action = record.actions.get(held.action)
            if action and (action.status != UNSENT or action.id in record.queue.item_of):
                continue
            later = record.finished_since(whole_tool(held.tool), ending.at)
            if not any(each.has_request(held.digests.split()[:1]) for each in later):
                yield held


def _lost_in_plan(record: Record, name: str, plan: str) -> Iterator[HeldCall]:
    talk = record.conversations
    path, request = talk.path(name), talk.turns[name].request
    for held in record.plans.held.get(plan, {}).values() if record.plans.is_open(plan) else ():
        if held.request == request and not any(talk.is_on(path, turn) for turn, _ in held.askers):
            yield held


def _is_done_again(record: Record, action: Authorization) -> bool:
    if action.id not in record.numbered:
        return freeing.has_lost_key(record, action)
    later = record.finished_since(whole_tool(action.tool), action.outcome_at)
    digest = action.digests.split()[:1]
    return any(each.status == SUCCEEDED and each.has_request(digest) for each in later)


def _undone(record: Record, name: str) -> Iterator[Authorization]:
    """What the model has seen succeed, and the host has undone since."""
    talk, plans = record.conversations, record.plans
    path, request = talk.path(name), talk.turns[name].request
    owed = (each for actions in plans.owed.values() for each in actions)
    for action in map(record.actions.__getitem__, [*plans.undone, *owed]):
        # A named request's history is read only from its message on. It is taken to go on from
        # the earlier requests, and from the plans that they kept.
        dropped = plans.dropped.get(action.id, {})
        of_plans = [each.removeprefix(PLAN) for each in dropped if each.startswith(PLAN)]
        is_kept = any(plans.kept(set_of(each)) == each for each in of_plans)
        may_go_on = is_kept and not request.startswith(PLAN)
        is_earlier = bool(request) and (may_go_on or not of_plans)
        is_seen = (is_earlier and action.id in talk.made) or turns.has_seen(record, path, action)
        if is_seen and action.id not in record.outer and not _is_done_again(record, action):
            yield action
