"""Edit rules as a run stores them, and the comparison of workflows that their conditions use."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from onceward.model.workflow import flow as flows
from onceward.model.workflow import postfix
from onceward.model.workflow.flow import EMPTY, Flow, Results, Seq, WorkflowCall


class RegisteredRule(NamedTuple):
    """A `Rule` as a run stores it, with its workflows built and its authority as a key."""

    left: Flow = EMPTY
    right: Flow = EMPTY
    then: Flow = EMPTY
    source: Flow | None = None
    checkpoint: Flow | None = None
    authority: str = ""
    """A public key, or empty for the run's own authority."""

    def calls(self) -> Iterator[WorkflowCall]:
        for part in (self.left, self.right, self.then):
            yield from flows.calls(part)

    def encode(self) -> dict[str, Any]:
        return {
            name: postfix.encode(value) if isinstance(value, Flow) else value
            for name, value in self._asdict().items()
            if value is not self._field_defaults[name] and value != ""
        }

    @classmethod
    def decode(cls, fields: Mapping[str, Any]) -> RegisteredRule:
        values: dict[str, Any] = {
            name: value if name == "authority" else postfix.decode(value)
            for name, value in fields.items()
        }
        return cls(**values)


class WorkflowNumbering:
    """Numbers workflows, so that two get the same number if they mean the same.

    The names of calls are ignored, and so is the order of the parts of a `par` or a `one_of`.
    """

    def __init__(self) -> None:
        self._numbers: dict[object, int] = {}

    def number(
        self, flow: Flow, action: Callable[[WorkflowCall], object] = attrgetter("action")
    ) -> int:
        """Calls count as equal when `action` gives equal, hashable values for them."""

        def combine(term: Flow, parts: list[int]) -> int:
            key: object
            if isinstance(term, WorkflowCall):
                key = (WorkflowCall, action(term))
            elif isinstance(term, Results):
                place = _places(term, action)
                key = frozenset(
                    (
                        frozenset(place[call.name] for call in member.calls),
                        frozenset((place[a], place[b]) for a, b in member.order),
                    )
                    for member in term.members
                )
            else:
                key = (type(term), *(parts if isinstance(term, Seq) else sorted(parts)))
            return self._numbers.setdefault(key, len(self._numbers))

        return flows.fold(flow, combine)


def _places(
    term: Results, action: Callable[[WorkflowCall], object]
) -> dict[str, tuple[object, int]]:
    """Each call as its action and a number that tells it from the action's other calls."""
    uses: Counter[object] = Counter()
    places = {}
    for call in flows.calls(term):
        uses[action(call)] += 1
        places[call.name] = (action(call), uses[action(call)])
    return places
