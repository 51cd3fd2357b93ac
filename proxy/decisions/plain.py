"""A shortcut for the commonest call: a program's first use of a key, in a run with no rules.

`calls.decide` gives the same decision, and a test holds the two together. The shortcut needs to
know nothing of the caller, which saves about 4% of a call's time when many runs are busy at once.
"""

from __future__ import annotations

from onceward.codec import Request
from onceward.decisions.admission import is_plainly_new
from onceward.decisions.call import Decision
from onceward.decisions.callers.place import Place
from onceward.decisions.tool import Tool
from onceward.model.record import Event, Record


def applies(place: Place, tool: Tool, request: Request) -> bool:
    """Whether it cannot matter who makes the call, or what they have seen."""
    return tool.is_plain and not (
        tool.undoes
        or place.opening.request
        or len(request.identities) > 1
        or request.extra_identities.to_look_up
        or request.spellings
        or request.former
    )


def decide(record: Record, place: Place, tool: Tool, request: Request) -> Decision | None:
    """For a call that `applies`. None if the record makes it anything but simply new."""
    node, wanted = place.locate(record), tool.qualified(request.identities + request.digests)
    if not is_plainly_new(record, node, wanted) or record.policy.guards or record.withdrawn:
        return None
    body = {
        "action": wanted[0],
        "at": {node: None},
        "tool": tool.name,
        "label": request.label,
        "digests": " ".join(request.digests + request.extra_digests.to_store),
        "complete": request.complete,
    }
    return Decision("send", wanted[0], "new", Event("new", body, request.payload))
