"""Whether the result of a tool that called others is still true, by what became of those calls."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from onceward.decisions import undoing
from onceward.decisions.callers.caller import Sight
from onceward.model import identities
from onceward.model.record import SUCCEEDED, Authorization


class Change(NamedTuple):
    inner: Authorization
    later: Authorization | None
    """What has changed it. None if that was in another run."""
    is_undone: bool
    """False if its key has only been set otherwise."""


def changes(sight: Sight, outer: Authorization) -> Iterator[Change]:
    """What has become of the action's inner calls since, but for what its own tool did."""
    record = sight.record
    if outer.id not in record.inner:
        return
    family = record.with_inner(outer.id, passed_on=True)
    for inner in map(record.actions.__getitem__, family[1:]):
        tool = sight.ask.tool.peers.get(inner.tool)
        if tool is None or inner.status != SUCCEEDED or inner.id in record.released:
            continue
        found = [record.actions[n] for n in [record.plans.undone.get(inner.id)] if n]
        is_setter = tool.repeat == "auto" and tool.parameters.keyed and inner.id in record.numbered
        if is_setter:
            found += _set_otherwise(sight, inner)
        elif tool.undone_by and (payload := sight.facts.payloads([inner.request_at])[0]):
            request = dataclasses.replace(sight.ask.request, payload=payload)
            ask = dataclasses.replace(sight.ask, tool=tool, request=request, arguments=None)
            theirs = Sight(record, sight.facts, ask)
            found += undoing.undoings(theirs, inner)
            if not found and undoing.is_reversed_elsewhere(theirs, inner):
                yield Change(inner, None, True)
        if found and not any(each.id in family for each in found) and not _is_redone(sight, inner):
            yield Change(inner, found[-1], not is_setter or inner.id in record.plans.undone)


def _set_otherwise(sight: Sight, inner: Authorization) -> list[Authorization]:
    later = sight.record.finished_since(sight.record.subjects(inner)[1], inner.outcome_at)
    found = [each for each in later if each.status == SUCCEEDED]
    return found if found and not _is_equal(found[-1], inner) else []


def _is_redone(sight: Sight, inner: Authorization) -> bool:
    """Whether a later, equal action has made its result true again, and still stands."""
    record, name, last = sight.record, inner.id, inner
    while later := record.find([name := identities.next_generation(name)]):
        last = later
    if last is inner or last.status != SUCCEEDED or not _is_equal(last, inner):
        return False
    tool = sight.ask.tool.peers[inner.tool]
    request = sight.facts.payloads([last.request_at])[0] or b"{}"
    ask = dataclasses.replace(
        sight.ask, tool=tool, request=dataclasses.replace(sight.ask.request, payload=request)
    )
    is_undone = any(undoing.undoings(Sight(record, sight.facts, ask), last))
    return not (is_undone or last.id in record.plans.undone)


def _is_equal(one: Authorization, other: Authorization) -> bool:
    return one.has_request(other.digests.split()[:1])
