"""A call with all that is known of its caller, and the identities under which it is looked up."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from onceward.codec import Request
from onceward.decisions import keys, repeats
from onceward.decisions.callers.caller import (
    BodySight,
    ClientSight,
    ConversationSight,
    ListedSight,
    ProgramSight,
    Sight,
    TurnCall,
)
from onceward.decisions.callers.counts import Occurrence
from onceward.decisions.callers.memory import Memory
from onceward.decisions.callers.place import Place
from onceward.decisions.facts import Facts
from onceward.decisions.sharing import expiry
from onceward.decisions.tool import Tool
from onceward.model import identities
from onceward.model.identities import Identities
from onceward.model.record import Authorization, Record


@dataclass(slots=True, eq=False)
class Ask:
    place: Place
    tool: Tool
    request: Request
    outer: str
    """The action whose tool makes this call, if any."""
    step: tuple[str, str] | None
    """The branch and the workflow call, for a caller that names them."""
    memory: Memory
    occurrence: Occurrence | None = None
    """For `repeat=True`, unless the caller's sight gives the number."""
    turn_call: TurnCall | None = None
    client_window_us: int | None = None
    """For a caller with no conversation, how long an equal call is taken for a double."""
    seen: set[str] | None = None
    """For a caller that keeps its own list of the actions whose outcomes it has had."""
    unseen: Collection[str] = ()
    tag: str | None = None
    is_observed: bool = False
    hides_history: bool = False
    """Whether the caller is a model that is known only by what `memory` says it was given."""
    names: tuple[Identities, Identities] | None = None
    """The identities that the call looked for when last decided, and those that it would store."""

    def sight(self, record: Record, facts: Facts) -> Sight:
        if self.turn_call:
            is_auto = self.tool.repeat == "auto"
            return ConversationSight(
                record, facts, self.place, self.turn_call, self, is_auto=is_auto
            )
        if self.client_window_us is not None:
            return ClientSight(record, facts, self.place, self.client_window_us)
        if self.seen is not None and not self.outer:
            listed = ListedSight(record, facts, self.place, self.memory, self)
            listed.seen = self.seen
            return listed
        if not self.outer:
            return ProgramSight(record, facts, self.place, self.memory, self)
        sight = BodySight(record, facts, self.place, self.memory, self)
        sight.outer = self.outer
        return sight

    def subjects(self) -> Identities:
        """The key in each of its forms, or the request if the tool has no key."""
        return self.tool.qualified(
            self.request.identities + self.request.extra_identities.to_look_up
        )

    def is_equal(self, action: Authorization) -> bool:
        return action.has_request(self.request.digests + self.request.extra_digests.to_look_up)


def as_recorded(record: Record, tool: Tool, request: Request, outer: str) -> Request:
    """The request in format 1's encoding if the run has it stored so, and else unchanged."""
    if (former := request.former) is None:
        return request
    names = tool.qualified(former.identities + former.extra_identities.to_look_up + former.digests)
    if tool.repeat:
        names += tuple([f"{name}{identities.within(outer)}#1" for name in names])
    found = (record.find([name]) for name in names)
    return former if any(each and former.is_stored_as(each.digests) for each in found) else request


def names_for(record: Record, facts: Facts, ask: Ask) -> tuple[Identities, Identities]:
    """The identities that the call looks for, and those that it would leave with its action."""
    request, tool = ask.request, ask.tool
    own, (to_look_up, to_store) = tool.qualified(request.identities), request.extra_identities
    wanted = own
    if to_look_up:
        wanted += tool.qualified(to_look_up)
    if request.identities is not request.digests:  # It may have been sent with no key yet.
        wanted += tool.qualified(request.digests)
    to_store = tool.qualified(to_store) if to_look_up else ()

    if ask.occurrence:
        ask.occurrence.settle(record, own, wanted)
        own, wanted = ask.occurrence.numbered(own), ask.occurrence.numbered(wanted)
    elif tool.repeat:
        if action := _repeated(record, facts, ask, wanted):
            found = [each for each in wanted if record.find([each]) is action]
            own = wanted = tuple(record.numbered.get(action.id) or found or [action.id])
            return wanted, own
        own = wanted = _next_numbers(record, ask, own)
    if record.released or tool.undone_by or tool.shared or tool.within_us:
        number = _generation(record, facts, ask, wanted)
        own, wanted = identities.generation(own, number), identities.generation(wanted, number)
        to_store = to_store if tool.repeat else identities.generation(to_store, number)
    if tool.repeat:
        to_store = _next_numbers(record, ask, to_store)
    if to_store:
        own += tuple([each for each in to_store if not record.find([each])])
    return wanted, own


def _generation(record: Record, facts: Facts, ask: Ask, wanted: Identities) -> int:
    """Which of the key's actions the call stands for, when the key may have been freed."""
    tool = ask.tool

    def is_free(known: Authorization) -> bool:
        sight = ask.sight(record, facts)
        if keys.is_free(sight, tool, ask.request, known):
            return True
        return expiry.has_lapsed(record, facts, tool, known)

    if not tool.undone_by and (tool.shared or tool.within_us):
        # Such a key is freed for every caller alike, so only its latest action can still hold it.
        count = keys.generation(record, wanted, lambda known: True) - 1
        latest = record.find(identities.generation(wanted, count)) if count else None
        return count if latest and not is_free(latest) else count + 1
    return keys.generation(record, wanted, is_free)


def _repeated(record: Record, facts: Facts, ask: Ask, plain: Identities) -> Authorization | None:
    sight, tool = ask.sight(record, facts), ask.tool
    if tool.repeat is True:
        return repeats.every_time(sight, tool.name, ask.subjects(), ask.outer)
    subjects = ask.subjects() if tool.parameters.keyed else (identities.whole_tool(tool.name),)
    latest = keys.generation(record, plain, lambda known: known.id in record.released)
    before_auto = record.find(identities.generation(plain, latest))
    return repeats.when_meant(sight, tool.name, subjects, ask.is_equal, before_auto, not ask.outer)


def _next_numbers(record: Record, ask: Ask, names: Identities) -> Identities:
    stems = [name + identities.within(ask.outer) for name in names]
    return tuple([f"{stem}#{record.numbers.get(stem, 0) + 1}" for stem in stems])
