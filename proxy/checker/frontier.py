"""Chooses which enabled calls `ordering.py` should try, without listing the workflow's results."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence

from onceward.checker.terms import Listed, Term
from onceward.model.workflow.flow import Choice, Par, Seq, WorkflowCall

# A set of calls *covers* a term if each of the term's results can begin with one of them. A state
# is safe if it has a cover of safe calls. Each part of the workflow gets one of these ranks, which
# says how much searching its best cover needs, and the search tries the lowest rank first.
FREE = 0
"""Covered by calls that change nothing, or that are known to be safe."""
SINGLE = 1
"""Covered by one call that has yet to be tried."""
BRANCHING = 2
"""Covered by several such calls, one for each arm of a choice."""
BAD = 3
"""Not covered: some result has only first calls that are forbidden, or known to be unsafe."""


class EnabledPart:
    """One occurrence of an enabled call, or of a term that holds some."""

    __slots__ = ("below", "move", "parent", "position", "rank", "term")

    def __init__(self, term: Term, parent: EnabledPart | None, position: int, move: int) -> None:
        self.term = term
        self.parent = parent
        self.position = position
        """Its index in the parent's parts."""
        self.move = move
        """How many enabled calls stand to its left."""
        self.rank = FREE
        self.below: list[EnabledPart] | tuple[()] = ()


class Frontier:
    """The tree of a term's enabled parts.

    The caller sets the rank of each of `calls`. `coverable` then works out the ranks above them.
    """

    def __init__(self, root: Term, spend: Callable[[int], None]) -> None:
        self._spend = spend
        self._root = EnabledPart(root, None, 0, 0)
        self.calls: list[EnabledPart] = []
        self._groups: list[EnabledPart] = []
        (self.calls if root.kind is WorkflowCall else self._groups).append(self._root)
        for spot in self._groups:
            term, move = spot.term, spot.move
            parts = term.parts[:1] if term.kind is Seq else term.parts
            spend(2 + 2 * len(parts))
            spot.below = below = []
            seen = set()
            for position, part in enumerate(parts):
                if part not in seen:  # An identical copy has the same fate.
                    seen.add(part)
                    below.append(child := EnabledPart(part, spot, position, move))
                    (self.calls if part.kind is WorkflowCall else self._groups).append(child)
                move += part.width

    def merge_twins(self, identity: Callable[[Term], Hashable]) -> None:
        """Keep only one of each group of parallel parts to which `identity` gives equal values.

        The policy cannot tell such parts apart, so if one is known to be bad, that one is kept.
        """
        for spot in self._groups:
            if spot.term.kind is Par:
                self._spend(2 * len(spot.below))
                kept: dict[Hashable, EnabledPart] = {}
                for child in spot.below:
                    key = identity(child.term)
                    if key not in kept or kept[key].rank < child.rank == BAD:
                        kept[key] = child
                spot.below = list(kept.values())

    def coverable(self) -> bool:
        """Whether every result has a first call that is not BAD."""
        for spot in reversed(self._groups):
            term, ranks = spot.term, [child.rank for child in spot.below]
            self._spend(1 + (len(ranks) >> 2))
            if isinstance(term, Listed):
                self._spend(len(term.firsts) + (sum(map(len, term.firsts)) >> 3))
                rank = max(ranks)
                if min(ranks) < rank:
                    of = dict(zip(term.openers, ranks, strict=True)).__getitem__
                    rank = max([min(map(of, first)) for first in term.firsts])
            else:
                # Every arm of a choice needs a first call, while any part of a parallel gives one.
                rank = max(ranks) if term.kind is Choice else min(ranks)
            branches = rank == SINGLE and len(ranks) > 1 and term.kind is not Par
            spot.rank = BRANCHING if branches else rank
        return self._root.rank != BAD

    def cover(self) -> list[EnabledPart]:
        """The cheapest set of calls that covers the term. Call it after `coverable` returned True.

        Among copies that a fork made, the one with the most actions left goes first. That keeps the
        copies level with each other, so that the states have few authorizations to remember.
        """
        return sorted(self._descend(self._best), key=lambda spot: spot.rank)

    def stranded(self) -> list[EnabledPart]:
        """The first calls of a result that has only bad ones. Call it after `coverable` said no."""
        return sorted(self._descend(_worst), key=lambda spot: spot.move)

    def _descend(
        self, select: Callable[[EnabledPart], Sequence[EnabledPart]]
    ) -> Iterator[EnabledPart]:
        stack = [self._root]
        while stack:
            spot = stack.pop()
            if spot.below:
                stack += reversed(select(spot))
            else:
                yield spot

    def _best(self, spot: EnabledPart) -> Sequence[EnabledPart]:
        term = spot.term
        if isinstance(term, Listed):
            spots = dict(zip(term.openers, spot.below, strict=True))
            rank = {call: child.rank for call, child in spots.items()}.__getitem__
            best = [each[0] if len(each) == 1 else min(each, key=rank) for each in term.firsts]
            return [spots[call] for call in dict.fromkeys(best)]
        if term.kind is not Par:
            return spot.below
        ties = [child for child in spot.below if child.rank == spot.rank]
        shared = self._root.term.shared
        copies = [child for child in ties if child.term.actions & shared] if shared else ()
        return [max(copies, key=_actions_left, default=ties[0])]


def _worst(spot: EnabledPart) -> Sequence[EnabledPart]:
    term = spot.term
    if isinstance(term, Listed):
        pairs = zip(term.openers, spot.below, strict=True)
        bad = {call: child for call, child in pairs if child.rank == BAD}
        return [bad[call] for call in next(filter(set(bad).issuperset, term.firsts))]
    if term.kind is Choice:
        return [next(child for child in spot.below if child.rank == BAD)]
    return spot.below


def _actions_left(spot: EnabledPart) -> int:
    return spot.term.actions.bit_count()
