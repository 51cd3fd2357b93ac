"""The identities under which a call looks for its action, and would store a new one."""

from __future__ import annotations

from onceward.codec import Request
from onceward.decisions import freeing, repeats
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.plans import claiming
from onceward.decisions.queue import collecting
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import Refusal
from onceward.model import identities
from onceward.model.identities import Identities
from onceward.model.record import UNSENT, Authorization, Record


def as_recorded(record: Record, tool: Tool, request: Request, outer: str) -> Request:
    """The request in format 1's encoding if the run has it stored so, and else unchanged."""
    if (former := request.former) is None:
        return request
    names = tool.qualified(former.identities + former.extra_identities.to_look_up + former.digests)
    if tool.repeat:
        names += tuple([f"{name}{identities.within(outer)}#1" for name in names])
    found = (record.find([name]) for name in names)
    return former if any(each and former.is_stored_as(each.digests) for each in found) else request


def plain_names(ask: Ask) -> tuple[Identities, Identities, Identities]:
    """Before any suffix: the call's own identities, all that it looks for, and others to store."""
    request, tool = ask.request, ask.tool
    own, (to_look_up, to_store) = tool.qualified(request.identities), request.extra_identities
    wanted = own
    if to_look_up:
        wanted += tool.qualified(to_look_up)
    if request.identities is not request.digests:  # It may have been sent with no key yet.
        wanted += tool.qualified(request.digests)
    return own, wanted, tool.qualified(to_store) if to_look_up else ()


def names_for(sight: Sight) -> tuple[Identities, Identities]:
    """The identities that the call looks for, and those that it would leave with its action."""
    record, ask, tool = sight.record, sight.ask, sight.ask.tool
    own, wanted, to_store = plain_names(ask)
    if number := tool.repeat is True and sight.caller.number(sight, own, wanted):
        suffix = f"{identities.within(ask.outer)}#{number}"
        own, wanted = (tuple([each + suffix for each in names]) for names in (own, wanted))
    elif tool.repeat:
        sent = collecting.uncollected(sight) if record.queue.sent else None
        action = _or_sent(sight, wanted, sent) if sent else _repeated(sight, wanted)
        if action := action or (claiming.equal_in_sibling(sight) if ask.plan else None):
            found = [each for each in wanted if record.find([each]) is action]
            own = wanted = tuple(record.numbered.get(action.id) or found or [action.id])
            return wanted, own
        own = wanted = _next_numbers(record, ask, own)
    if record.released or tool.may_be_freed or (tool.undo and not tool.repeat):
        number = freeing.generation(sight, wanted)
        own, wanted = identities.generation(own, number), identities.generation(wanted, number)
        to_store = to_store if tool.repeat else identities.generation(to_store, number)
    if tool.repeat:
        to_store = _next_numbers(record, ask, to_store)
    if to_store:
        own += tuple([each for each in to_store if not record.find([each])])
    return wanted, own


def _or_sent(sight: Sight, plain: Identities, sent: Authorization) -> Authorization:
    """A caller that starts over gets its own earlier actions first, and then what a worker sent."""
    try:
        found = _repeated(sight, plain)
    except Refusal:  # That is for a call that would be sent.
        return sent
    return found if found and found.status != UNSENT else sent


def _repeated(sight: Sight, plain: Identities) -> Authorization | None:
    if sight.ask.tool.repeat is True:
        return repeats.every_time(sight)
    if sight.caller.table:
        return sight.caller.table(sight)
    _, before_auto = freeing.latest(sight.record, plain)
    is_live = before_auto and before_auto.id not in sight.record.released
    return repeats.when_meant(sight, before_auto if is_live else None)


def _next_numbers(record: Record, ask: Ask, names: Identities) -> Identities:
    stems = [name + identities.within(ask.outer) for name in names]
    return tuple([f"{stem}#{record.numbers.get(stem, 0) + 1}" for stem in stems])
