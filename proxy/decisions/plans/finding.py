"""Which plans a call of `run.plans` stands for: new ones, open ones, or those of an earlier run."""

from __future__ import annotations

from onceward.decisions.callers.place import Place
from onceward.decisions.workflow import planning
from onceward.errors import InvalidEdit
from onceward.model.record import Event, Record


def find(record: Record, place: Place, name: str, size: int) -> tuple[Event | None, str]:
    """A request that comes again finds its own plans first, even if they have ended."""
    plans, request = record.plans, place.opening.request
    node = place.locate(record)
    ours = (
        each
        for each, found in plans.sets.items()
        if found.name == name and request in found.requests and each not in place.opening.ended
    )
    if known := next(ours, "") or plans.open.get(name, ""):
        found = plans.sets[known]
        if found.size != size:
            raise InvalidEdit(f"the run has {found.size} plans named {name!r}, and not {size}")
        body = {"plans": known, "request": request}
        return None if request in found.requests else Event("plans", body), known
    planning.only_branch(record, node)
    made = f"{name}@{record.position + 1}"
    return Event("plans", {"plans": made, "name": name, "size": size, "request": request}), made
