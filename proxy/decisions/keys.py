"""Whether a key that has been used is free again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from onceward.codec import Request, show
from onceward.decisions.callers.caller import Sight
from onceward.decisions.tool import Tool
from onceward.model import identities
from onceward.model.identities import Identities
from onceward.model.record import FINAL, SUCCEEDED, Authorization, Record


def generation(record: Record, names: Identities, is_free: Callable[[Authorization], bool]) -> int:
    """Which of the key's actions a call stands for, counting from 1.

    A key that is freed and used again has several actions. The call stands for the first that still
    holds the key, or for a new one if none does.
    """
    number = 1
    while (known := record.find(identities.generation(names, number))) and is_free(known):
        number += 1
    return number


def is_free(sight: Sight, tool: Tool, request: Request, action: Authorization) -> bool:
    """A release frees the key for everyone. An undoing frees it for a caller that has seen it."""
    if action.id in sight.record.released:
        return True
    if not tool.undone_by or action.status not in FINAL:
        return False
    if sight.request and not sight.has_seen(action):
        return False  # The request that made the action is being served again.
    return any(map(sight.has_seen, undoings(sight, tool, request, action)))


def has_lost_key(record: Record, action: Authorization) -> bool:
    """Whether the action was released, or a later one has taken its key."""
    successor = identities.next_generation(action.id)
    return action.id in record.released or record.find([successor]) is not None


def undoings(
    sight: Sight, tool: Tool, request: Request, action: Authorization
) -> list[Authorization]:
    """The successes that undo the action: later ones, with its key, of its `undone_by` tools."""
    return _since(sight, tool, request, action, tool.undone_by)


def reversals(
    sight: Sight, tool: Tool, request: Request, action: Authorization
) -> list[Authorization]:
    """The action's undoings; and if it undid something, the successes that have done that again."""
    undone = [name for name, peer in tool.peers.items() if tool.name in peer.undone_by]
    return _since(sight, tool, request, action, dict.fromkeys([*tool.undone_by, *undone]))


def _since(
    sight: Sight, tool: Tool, request: Request, action: Authorization, others: Iterable[str]
) -> list[Authorization]:
    """The successes of the other tools that came after the action, and have its key.

    Two tools may give their keys different names and types, so the keys' values are compared, in
    order and as text. If this process lacks the other tool, or that tool has no key, its request is
    read by the names of this tool's key.
    """
    record, tools, paths = sight.record, tool.peers, tool.parameters.key
    since = (record.finished_since(identities.whole_tool(n), action.outcome_at) for n in others)
    later = [each for found in since for each in found if each.status == SUCCEEDED]
    # An earlier call that was in doubt may have taken effect first, however late it was resolved.
    later = [each for each in later if each.order > action.order or each.id not in record.doubted]
    payloads = sight.facts.payloads([each.request_at for each in later]) if later else []
    wanted = _key_values(request.payload, paths)

    def has_key(undoing: Authorization, payload: bytes | None) -> bool:
        theirs = tools[undoing.tool].parameters.key if undoing.tool in tools else ()
        # With the same names in another order, or among others, the names decide.
        by_name = not theirs or set(paths) <= set(theirs) or len(theirs) != len(paths)
        return payload is not None and _key_values(payload, paths if by_name else theirs) == wanted

    return [
        each
        for each, payload in zip(later, payloads, strict=True)
        if wanted and has_key(each, payload)
    ]


def _key_values(payload: bytes, paths: Sequence[str]) -> list[str] | None:
    arguments = show(payload)
    values = []
    for path in paths:
        value: Any = arguments
        for part in [path] if path in arguments else path.split("."):
            if not isinstance(value, dict) or part not in value:
                return None
            value = value[part]
        values.append(str(value))
    return values
