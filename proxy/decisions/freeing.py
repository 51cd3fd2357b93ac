"""Which of a key's actions a call stands for, when the key may have been freed and used again.

| a key is freed by | for |
|---|---|
| `release` | everyone |
| an undoing | a caller that has seen the undoing, or made it |
| `within`, or for a shared key another run's undoing | everyone who is going forward |

A request that comes again gets the answers that it had, so only a release frees its keys.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from onceward.codec import show
from onceward.decisions.callers.caller import Sight
from onceward.decisions.sharing import expiry
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import BehindDoubt, Blocked
from onceward.model import identities
from onceward.model.identities import Identities, whole_tool
from onceward.model.record import SENT, SUCCEEDED, UNSENT, Authorization, Record


def latest(record: Record, names: Identities) -> tuple[int, Authorization | None]:
    """How many actions have had the key, and the last of them."""
    number = max(record.generations.get(each, 1) for each in names)
    while number:
        if action := record.find(identities.generation(names, number)):
            return number, action
        number -= 1  # It was withdrawn.
    return 0, None


def generation(sight: Sight, names: Identities) -> int:
    """The number of the first action that still holds the key for this caller, or a new number.

    The search goes back from the latest, so a caller that is going forward looks at only one.
    """
    record = sight.record
    count, _ = latest(record, names)
    began = sight.owner_began()
    chosen = count + 1
    for number in range(count, 0, -1):
        action = record.find(identities.generation(names, number))
        if action is None or action.id in record.released:
            continue
        if not (sight.has_owner and sight.is_elsewhere(action)):
            if _is_free(sight, action, is_latest=number == count):
                break
            chosen = number
            continue
        if number == count and not _is_free(sight, action, is_latest=True):
            chosen = number
        if action.is_final and action.outcome_at < began:
            break  # Those before it were over before the call's owner first asked for anything.
    return chosen


def _is_free(sight: Sight, action: Authorization, *, is_latest: bool) -> bool:
    tool = sight.ask.tool
    if not action.is_final:
        return False
    is_repeating = sight.is_repeating(action)
    is_lost = sight.has_owner and not sight.has_seen(action)
    if tool.undone_by and not is_lost and any(undoings(sight, action, known=not is_repeating)):
        return True
    if not (tool.undone_by or is_latest or is_repeating):
        return True
    ending = expiry.ending(sight.record, sight.facts, tool, action)
    if ending == "undone":  # An undoing in this run frees the key only by the rule above.
        return not (is_lost or sight.is_again(action) or any(undoings(sight, action)))
    return ending == "released" or (ending == "expired" and not is_repeating)


def undoings(
    sight: Sight, action: Authorization, known: bool | None = None
) -> Iterator[Authorization]:
    """The successes that undo the action: later ones, with its key, of its `undone_by` tools.

    With `known`, only those that the caller was given or has made. If it is True, those of other
    requests count as well.
    """
    caller = sight.caller

    def is_known(each: Authorization) -> bool:
        if sight.is_elsewhere(each):
            return bool(known)
        is_recovered = each.id in sight.record.doubted and caller.is_excused(sight, each)
        return caller.was_given(sight, each) or (is_recovered and caller.has_asked(sight, each))

    found = _since(sight, action, sight.ask.tool.undone_by)
    return _with_key(sight, found if known is None else filter(is_known, found))


def reversals(sight: Sight, action: Authorization) -> Iterator[Authorization]:
    """The action's undoings; and if it undid something, the successes that have done that again."""
    return _with_key(sight, _since(sight, action, _opposites(sight.ask.tool)))


def settle_opposites(sight: Sight, known: Authorization | None) -> None:
    """Wait for another request's unfinished call that undoes this one, or that this one undoes.

    Otherwise nobody could tell which of the two took effect first. `known` is the call's action.
    """
    if known and known.status != UNSENT and not sight.is_elsewhere(known):
        return
    record, opposites = sight.record, _opposites(sight.ask.tool)
    unsettled = (record.actions[name] for name in record.unsettled)
    others = [each for each in unsettled if each.tool in opposites and sight.is_anothers(each)]
    for other in _with_key(sight, others):
        if sight.facts.status(other) == SENT:
            raise Blocked(other)
        sight.recover_first(other)
        raise BehindDoubt(other)


def has_lost_key(record: Record, action: Authorization) -> bool:
    """Whether a later action has taken this one's key."""
    return record.find([identities.next_generation(action.id)]) is not None


def key_paths(undone: Tool, undoer: Tool | None) -> Sequence[str]:
    """The arguments of a call to `undoer` that hold the values of the other tool's key, in order.

    Two tools may give their keys different names, and then the order decides. With the same names
    in another order or among others, or if the undoer is unknown or has no key, the names do.
    """
    ours, theirs = undone.parameters.key, undoer.parameters.key if undoer else ()
    by_name = not theirs or set(ours) <= set(theirs) or len(theirs) != len(ours)
    return ours if by_name else theirs


def _opposites(tool: Tool) -> Iterable[str]:
    undone = [name for name, peer in list(tool.peers.items()) if tool.name in peer.undone_by]
    return dict.fromkeys([*tool.undone_by, *undone])


def _since(sight: Sight, action: Authorization, tools: Iterable[str]) -> Iterator[Authorization]:
    """The successes of these tools that surely came after the action."""
    record, is_shared = sight.record, sight.ask.tool.shared
    for tool in tools:
        for each in record.finished_since(whole_tool(tool), action.outcome_at):
            # An earlier call that was in doubt may have taken effect first, however late it ended.
            is_later = each.sent_at > action.sent_at or each.id not in record.doubted
            # One that only got another run's outcome has undone nothing that this run alone did.
            stake = record.shares.stakes.get(each.id)
            if (
                each.status == SUCCEEDED
                and is_later
                and (is_shared or not (stake and stake.origin))
            ):
                yield each


def _with_key(sight: Sight, actions: Iterable[Authorization]) -> Iterator[Authorization]:
    """Those that have the call's key. The values are compared as text, since types may differ.

    Their requests are read in batches that double, since the first usually decides.
    """
    tool, actions, size = sight.ask.tool, iter(actions), 1
    while batch := list(itertools.islice(actions, size)):
        size *= 2
        wanted = key_values(sight.ask.request.payload, tool.parameters.key)
        payloads = sight.facts.payloads([each.request_at for each in batch]) if wanted else ()
        for each, payload in zip(batch, payloads, strict=False):
            if (
                payload
                and key_values(payload, key_paths(tool, tool.peers.get(each.tool))) == wanted
            ):
                yield each


def key_values(payload: bytes, paths: Sequence[str]) -> list[str] | None:
    """A stored request's values at these paths, as text. None if it lacks one."""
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
