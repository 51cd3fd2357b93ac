"""Notices a call that only looks new because its tool's key or parameters have changed.

An action is found by a digest that covers the names of its arguments. After a deploy that renames
one, or changes `key` or `repeat`, the same call has another digest. So the record notes each tool's
`form`, and once that has changed, new calls are compared with the older actions by their values.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

from onceward.codec import show
from onceward.decisions import freeing, undoing
from onceward.decisions.callers.caller import Sight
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
            if sight.ask.is_equal(action) or (payload and _looks_alike(sight, payload)):
                raise Refusal(_REASON, kind="conflict", actions=[action], advice=_ADVICE)
    return fields


def _has_changed(sight: Sight, stored: str) -> bool:
    """Adding a parameter is no change, and formats 1 and 2 noted no form. So look at a request."""
    ask = sight.ask
    if stored and stored.rpartition(" ")[0] != ask.tool.form.rpartition(" ")[0]:
        return True
    actions = reversed(sight.record.actions.values())
    last = next((each for each in actions if each.tool == ask.tool.name), None)
    (payload,) = sight.facts.payloads([last.request_at]) if last else [None]
    if payload is None:
        return False
    if key := ask.tool.parameters.key:
        return undoing.key_values(payload, key) is None
    return not show(payload).keys() <= show(ask.request.payload).keys()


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
        if not (was_found or is_over):
            yield action


def _looks_alike(sight: Sight, payload: bytes) -> bool:
    """Whether a stored request has the values that identify this call, under whatever names."""
    ask = sight.ask
    ours, theirs = _leaves(show(ask.request.payload)), _leaves(show(payload))
    renamed = Counter(value for path, value in theirs.items() if path not in ours)
    key = ask.tool.parameters.key
    ours = {
        p: v for p, v in ours.items() if not key or any(f"{p}.".startswith(f"{k}.") for k in key)
    }
    if any(theirs[path] != value for path, value in ours.items() if path in theirs):
        return False
    added = Counter(value for path, value in ours.items() if path not in theirs)
    return added <= renamed if key else bool(renamed) and renamed <= added


def _leaves(value: Any, path: str = "") -> dict[str, str]:
    if not isinstance(value, dict) or not value:
        return {path: str(value)}
    parts = (_leaves(each, f"{path}.{name}" if path else name) for name, each in value.items())
    return {name: text for part in parts for name, text in part.items()}
