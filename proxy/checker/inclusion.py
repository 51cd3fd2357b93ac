"""Whether one policy allows everything that another does."""

from __future__ import annotations

from collections import deque

from onceward.errors import TooLarge
from onceward.model.policy import AtMost, Policy

BUDGET_STEPS = 1_000_000


def narrowing(old: Policy, new: Policy) -> list[str] | None:
    """A label sequence that `old` allows and `new` forbids, or None if there is none."""
    named = [clause.mentions for clause in (*old.clauses, *new.clauses)]
    exact = {name for labels in named for name in labels.exact}
    fresh = "?" * (1 + max((len(name) for labels in named for name in labels.names), default=0))
    prefixes = {"", *(prefix for labels in named for prefix in labels.prefixes)}
    alphabet = sorted(exact | {prefix + fresh + end for prefix in prefixes for end in "12"})
    steps = 0
    for clause in new.clauses:
        if clause in old.clauses or any(
            isinstance(clause, AtMost)
            and isinstance(other, AtMost)
            and other.of == clause.of
            and other.limit <= clause.limit
            for other in old.clauses
        ):
            continue
        seen = {(old.start, clause.start)}
        queue = deque([(old.start, clause.start, list[str]())])
        while queue:
            ours, theirs, word = queue.popleft()
            for label in alphabet:
                steps += 1
                if steps > BUDGET_STEPS:
                    raise TooLarge("the two policies have too many states to compare")
                moved = old.step(ours, label)
                if moved is None:
                    continue
                followed = clause.step(theirs, label)
                if followed is None:
                    return [*word, label]
                if (moved, followed) not in seen:
                    seen.add((moved, followed))
                    queue.append((moved, followed, [*word, label]))
    return None
