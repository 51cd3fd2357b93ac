"""Notices a call that only looks new because its tool's key or parameters have changed.

An action is found by a digest that covers the names of its arguments. After a deploy that renames
one, or changes `key` or `repeat`, the same call has another digest. So the record notes each tool's
`form`, and once that has changed, new calls are compared with the older actions by their values.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from onceward.codec import convert, show
from onceward.codec.paths import value_at
from onceward.decisions import freeing
from onceward.decisions.callers.caller import Sight
from onceward.decisions.sharing import expiry
from onceward.decisions.verdicts import Refusal
from onceward.model.record import UNSENT, Authorization

_REASON = "the tool's key or parameters have changed, and it looks like a call from before that"
_ADVICE = (
    "If it is that call, it must not be sent again. If it is another, someone must first release "
    "that action, or resolve it if it is in doubt"
)


def check(sight: Sight) -> dict[str, Any]:
    """For a call that is about to be new: refuse it, or give what its entry says of the form."""
    record, tool = sight.record, sight.ask.tool
    fields: dict[str, Any] = {}
    before = record.reformed.get(tool.name, 0)
    if (stored := record.forms.get(tool.name)) != tool.form:
        fields["form"] = tool.form
        if stored is not None and _has_changed(sight, stored):
            fields["reformed"], before = True, record.position + 1
    if before:
        older = [a for a in _live(sight) if a.sent_at < before]
        payloads = sight.facts.payloads([each.request_at for each in older])
        for action, payload in zip(older, payloads, strict=True):
            if sight.ask.is_equal(action) or (payload and _looks_alike(sight, action, payload)):
                raise Refusal(_REASON, kind="conflict", actions=[action], advice=_ADVICE)
    return fields


def _has_changed(sight: Sight, stored: str) -> bool:
    """A new default is no change, and formats 1 and 2 noted no form. So look at a request."""
    ask = sight.ask
    if stored and stored.rpartition(" ")[0] != ask.tool.form.rpartition(" ")[0]:
        return True
    actions = reversed(sight.record.actions.values())
    last = next((each for each in actions if each.tool == ask.tool.name), None)
    (payload,) = sight.facts.payloads([last.request_at]) if last else [None]
    if last is None or payload is None:
        return False
    given, theirs = ask.tool.parameters, show(payload)
    if given.key:
        parts = [each for each in given.key if value_at(theirs, each) or not given.is_extra(each)]
        return not stored and bool(parts) and not _was_keyed_by(sight, last, theirs, parts)
    gone = [each for each in theirs.keys() - show(ask.request.payload) if not given.declares(each)]
    if _lacks_a_parameter(sight, theirs) or any(stored or not given.is_extra(n) for n in gone):
        return True
    return not stored and not _is_known_as(sight, last, tuple(last.digests.split()))


def _lacks_a_parameter(sight: Sight, theirs: dict[str, Any]) -> bool:
    added = show(sight.ask.request.payload).keys() - theirs
    return any(map(sight.ask.tool.parameters.is_required, added))


def _was_keyed_by(
    sight: Sight, action: Authorization, theirs: dict[str, Any], parts: Sequence[str]
) -> bool:
    """Whether just these parts of the present key made the key of an action with this request."""
    values = [value for each in parts for value in value_at(theirs, each)]
    return _is_known_as(sight, action, sight.ask.tool.parameters.key_identities(values, parts))


def _is_known_as(sight: Sight, action: Authorization, identities: tuple[str, ...]) -> bool:
    record, names = sight.record, sight.ask.tool.qualified(identities)
    return bool(record.find(names)) or any(each in names for each in record.subjects(action))


def _live(sight: Sight) -> Iterator[Authorization]:
    """The tool's actions that an equal call would stand for, but that this one did not find."""
    record, ask = sight.record, sight.ask
    subjects = ask.subjects()
    count, _ = freeing.latest(record, subjects)
    if count and not ask.tool.repeat:
        return  # The key has had an action under the present form.
    for action in record.actions.values():
        if action.tool != ask.tool.name or action.status == UNSENT or action.id in record.released:
            continue
        was_found = ask.tool.repeat and any(each in subjects for each in record.subjects(action))
        is_over = ask.tool.repeat and action.is_final and sight.has_seen(action)
        if not (was_found or is_over or sight.is_let_go(action) or _has_ended(sight, action)):
            yield action


def _has_ended(sight: Sight, action: Authorization) -> bool:
    if not action.is_final or sight.is_catching_up(action):
        return False
    return bool(expiry.ending(sight.record, sight.facts, sight.ask.tool, action))


def _looks_alike(sight: Sight, action: Authorization, payload: bytes) -> bool:
    """Whether a stored request has the values that identify this call, under whatever names.

    A part that is new to the tool cannot tell the two apart, so the others decide.
    """
    given, stored = sight.ask.tool.parameters, show(payload)
    ours, theirs = (_leaves(a) if a else {} for a in (show(sight.ask.request.payload), stored))
    key = [p for p in ours if not given.key or any(f"{p}.".startswith(f"{k}.") for k in given.key)]
    if any(theirs[path] != ours[path] for path in key if path in theirs):
        return False
    gone = Counter(value for path, value in theirs.items() if path not in ours)
    added = Counter(ours[path] for path in key if path not in theirs)
    if not given.key:
        return gone <= added and (bool(gone) or ours == theirs or _lacks_a_parameter(sight, stored))
    if added <= gone:
        return True
    kept = [each for each in given.key if value_at(stored, each)]
    if kept and _was_keyed_by(sight, action, stored, kept):
        # The key has only grown. If by defaults alone, it still finds the action that has those.
        new = [each for each in given.key if each not in kept]
        return any(given.is_required(each) or not given.declares(each) for each in new)
    # Otherwise an old value that this call lacks may be that of a renamed part of the key.
    if not gone <= Counter(value for path, value in ours.items() if path not in theirs):
        return False
    return (
        any(path in theirs for path in key) or bool(added & gone) or theirs.items() <= ours.items()
    )


def _leaves(value: Any, path: str = "") -> dict[str, str]:
    if not isinstance(value, dict) or not value:
        return {path: convert.text(value) or str(value)}
    parts = (_leaves(each, f"{path}.{name}" if path else name) for name, each in value.items())
    return {name: text for part in parts for name, text in part.items()}
