"""Counts effects, and judges a trial against the run that did not crash."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any

from onceward.testing.life import LifeReport

Effects = Callable[[], int | Iterable[Any]] | Collection[Any]
EffectCounts = Counter[Hashable]

EFFECTS_SHOWN = 5
_UNNAMED = object()


def tally(effects: Effects) -> EffectCounts:
    """How often each effect has happened so far."""
    seen = effects() if callable(effects) else effects
    if isinstance(seen, int) and not isinstance(seen, bool) and callable(effects):
        return Counter({_UNNAMED: seen})
    if isinstance(seen, Mapping):
        if all(isinstance(count, int) for count in seen.values()):
            return Counter(dict(seen))
    elif isinstance(seen, Iterable) and not isinstance(seen, str | bytes | set | frozenset):
        return Counter(map(_hashable, seen))
    if inspect.iscoroutine(seen):
        seen.close()
    raise TypeError(
        "effects takes a list with an item for each effect so far, a mapping from effect to count, "
        f"or a sync function that returns one of those or a number; it gave {type(seen).__name__}"
    )


def _hashable(effect: Any) -> Hashable:
    try:
        hash(effect)
    except TypeError:
        return repr(effect)
    found: Hashable = effect
    return found


def unfinished(ending: LifeReport, timeout_s: float) -> str | None:
    """The fault, if the agent hung or raised an error that no action in doubt explains."""
    if ending.hung:
        return f"the agent was still running after {timeout_s:g} seconds, at:\n{ending.hung}"
    if ending.error and not (ending.refused and ending.doubts):
        return f"the agent neither finished nor reported a doubt:\n{ending.error}"
    return None


def repeated(expected: EffectCounts, happened: EffectCounts, ending: LifeReport) -> str | None:
    """The fault, if some effect happened more often than without a crash.

    An agent may react to a doubt with effects of its own, such as an alert. Each may happen once.
    """
    allowed = expected | Counter(set(happened)) if ending.doubts else expected
    extra = happened - allowed
    if not extra:
        return None
    if all(effect in expected or happened[effect] > 1 for effect in extra):
        return (
            f"an effect was repeated: {_counts(extra, expected, happened)}. Look for an effect "
            "outside any tool, an `idempotent` or `reconcile` that is not true, or a run id or "
            "key that changes with a restart"
        )
    return (
        f"an effect is new: {_counts(extra, expected, happened)}. Either the restart does "
        "something else, or `effects` gives details that differ between runs, such as ids or times"
    )


def lost(expected: EffectCounts, happened: EffectCounts, ending: LifeReport) -> str | None:
    """The fault, if an effect is missing or a doubt is left that the tool could have settled.

    If a doubt needs a person, the agent may stop there, so missing effects are then no fault.
    """
    if any(not doubt.recoverable for doubt in ending.doubts):
        return None
    if ending.doubts:
        return (
            f"{', '.join(doubt.label for doubt in ending.doubts)} is left in doubt, although its "
            "tool is idempotent or has `reconcile`. Either that failed, or the restart neither "
            f"repeats the call nor calls `proxy.recover()`\n{ending.error}"
        )
    if missing := expected - happened:
        return (
            f"an effect was lost, and nothing is in doubt: {_counts(missing, expected, happened)}. "
            "If the agent or the service remembers earlier trials, clear that in `reset`"
        )
    return None


def _counts(effects: EffectCounts, expected: EffectCounts, happened: EffectCounts) -> str:
    shown = [
        f"{'the count is' if effect is _UNNAMED else f'the count of {effect!r} is'} "
        f"{happened[effect]}, against {expected[effect]} without a crash"
        for effect in list(effects)[:EFFECTS_SHOWN]
    ]
    more = len(effects) - len(shown)
    return "; ".join([*shown, f"and {more} more"] if more else shown)
