"""The effects of requests that are served one after another, with no faults.

It is written from the table of the three kinds of tool, and has no record, no retry and no caller.
"""

import itertools
from collections import Counter

OPPOSITE = {"book": "cancel", "cancel": "book"}
ONCE = {"pay", "trip", *OPPOSITE}
WHEN_MEANT = {"set", "say"}
PLAIN = {"batch", "agent"}
"""Tools that are not governed, and only make other calls. Any other tool runs every time."""


def serve(calls, used, effects):
    last_success = None
    for call in unpacked(calls):
        tool, key, _, inner = call
        if (tool in ONCE and (tool, key) in used) or (tool in WHEN_MEANT and call == last_success):
            continue
        used.add((tool, key))
        used.discard((OPPOSITE.get(tool), key))
        serve(inner, used, effects)
        effects[call[:3]] += 1
        last_success = call


def unpacked(calls):
    for call in calls:
        yield from unpacked(call.inner) if call.tool in PLAIN else [call]


def possible_effects(requests):
    """One count of effects for each order of the requests."""
    for order in itertools.permutations(requests):
        used, effects = set(), Counter()
        for calls in order:
            serve(calls, used, effects)
        yield effects
