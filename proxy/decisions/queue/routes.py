"""How a call reached its tool, so that whoever sends it later reads its ending in the same way."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from onceward.decisions.tool import Tool
from onceward.model.record import Record

ONLY_CALLER = "?"
"""In place of the name of some rules: only the call's own framework can run it."""

_KNOWN: dict[str, ResultRules] = {}


class ResultRules:
    """How an adapter reads a decorated tool's result, in a form that needs no live call.

    A worker uses them for the calls that the adapter made with `named_in`. Make them when the
    adapter's module is imported. A process that lacks them leaves such a call to its caller.

    Args:
        name: Stored with each call, so keep it the same. Begin it with the adapter's module, which
            is what an operator is told to import.
        is_error: As for `Run.observe`, but it is also given the call's arguments by name.
        body: Given the tool's function, makes the one to run in its place.

    Raises:
        ValueError: The name is empty, or has a "|".
    """

    def __init__(
        self,
        name: str,
        *,
        is_error: Callable[[Any, Mapping[str, Any]], object] | None = None,
        body: Callable[[Callable[..., Any]], Callable[..., Any]] | None = None,
    ) -> None:
        if name in ("", ONLY_CALLER) or "|" in name:
            raise ValueError(f"{name!r} cannot name rules: use the adapter's module, with no '|'")
        self._name, self._is_error, self._body = name, is_error, body
        _KNOWN[name] = self

    def named_in(self, is_error: Callable[[Any], object]) -> Callable[[Any], object]:
        """The function to pass as a live call's `is_error`, which says that these rules fit it.

        Args:
            is_error: Reads the result while the caller is there.
        """
        return _Named(is_error, self._name)


def needs_no_rules(is_error: Callable[[Any], object]) -> Callable[[Any], object]:
    """Marks an `is_error` that flags nothing which a tool could return without its live call.

    Args:
        is_error: Reads the result while the caller is there.
    """
    return _Named(is_error, "")


@dataclass(frozen=True, slots=True)
class _Named:
    is_error: Callable[[Any], object]
    rules: str

    def __call__(self, value: Any) -> object:
        return self.is_error(value)


class Route(NamedTuple):
    """The record keeps it as text, which is empty for a program's own call."""

    rules: str = ""
    pauses: str = ""
    """The names of the exceptions by which its framework pauses a tool, with spaces."""
    service: str = ""
    """For a gateway's tool, the server that the call was made to."""

    @classmethod
    def read(cls, text: str) -> Route:
        return cls(*text.split("|", 2))

    @property
    def text(self) -> str:
        return "|".join(self) if any(self) else ""

    def obstacle(self, tool: Tool) -> str:
        """Why this process cannot treat the call as its caller would. Empty if it can."""
        service, body = tool.queued_by
        if service != self.service:
            return "it was made to a server that only its own gateway can reach"
        if self.rules == ONLY_CALLER or (tool.is_stand_in and body is None):
            return "only its framework can run its tool"
        if self.rules and self.rules not in _KNOWN:
            return f"this process has not imported {self.rules.split()[0]}, which reads its result"
        return ""

    def body(self, tool: Tool) -> Callable[..., Any]:
        rules = _KNOWN.get(self.rules)
        return rules._body(tool.function) if rules and rules._body else tool.function

    def is_error(self, arguments: Mapping[str, Any], value: Any) -> object:
        rules = _KNOWN.get(self.rules)
        return rules and rules._is_error and rules._is_error(value, arguments)

    def is_pause(self, error: BaseException) -> bool:
        return not set(map(_name, type(error).__mro__)).isdisjoint(self.pauses.split())


def taken(
    tool: Tool,
    body: Callable[..., Any],
    is_error: Callable[[Any], object] | None,
    pauses: Sequence[type[BaseException]],
) -> Route:
    """The route of a call that runs `body`, and is judged with these."""
    service, queued = tool.queued_by
    if queued:
        return Route("", " ".join(map(_name, tool.queued_pauses)), service)
    if isinstance(is_error, _Named) and not tool.is_stand_in:
        rules = is_error.rules
    else:
        rules = ONLY_CALLER if is_error or body is not tool.function else ""
    return Route(rules, " ".join(map(_name, pauses)))


def of_action(record: Record, action: str) -> str:
    item = record.queue.items.get(record.queue.item_of.get(action, ""))
    return item.route if item else record.queue.routes.get(action, "")


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"
