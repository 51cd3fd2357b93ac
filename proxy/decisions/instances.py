"""Notices when two instances or closures that plainly differ share an action.

A method's `self` is no part of a request, since a retry makes a new instance. So the toolkits of
two shops would take their two orders 1001 for one, unless the key says `self.shop`.
"""

from __future__ import annotations

import re
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from onceward.codec import Parameters, traits
from onceward.codec.traits import Traits

REMEMBERED_ACTIONS = 4096
"""For each tool. An older action's first caller is forgotten, as is one in another process."""

_SECRET = re.compile(r"key|token|secret|passw|auth|credential", re.I)


class InstanceWatch:
    """Remembers the traits of the first caller of each of a tool's actions."""

    def __init__(self, tool: str, parameters: Parameters, captured: Traits) -> None:
        self._tool, self._parameters, self._captured = tool, parameters, captured
        self.first_callers: OrderedDict[Hashable, Traits] = OrderedDict()
        """The versions of one tool share this."""

    def traits(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Traits:
        """The traits of a call's instance or closure. Take them before the tool runs."""
        if (receiver := self._parameters.receiver) is None:
            return self._captured
        return traits.of_instance(receiver.of_call(args, kwargs), receiver.name)

    def warning(self, action: Hashable, caller: Traits) -> str:
        """What to tell the program, if a plainly different caller had this action first."""
        first = self.first_callers.setdefault(action, caller)
        if first is caller:
            if len(self.first_callers) > REMEMBERED_ACTIONS:
                self.first_callers.popitem(last=False)
            return ""
        parameters = self._parameters
        paths = [each for each in traits.differences(first, caller) if not parameters.ignores(each)]
        if not paths:
            return ""
        # A key is stored, so advise one that is no secret if there is any.
        path = min(paths, key=lambda each: bool(_SECRET.search(each)))
        if parameters.receiver is None:
            return (
                f"{self._tool}: two functions that differ in {path} were taken to be making the "
                "same call, so they share one action and its result. If they act on different "
                "things, pass what tells them apart as an argument, and name it in the key"
            )
        return (
            f"{self._tool}: two instances that differ in {path} were taken to be making the same "
            "call, so they share one action and its result. If they act on different things, "
            f"declare key={[path, *parameters.identifying]!r}, or key on a like attribute that is "
            f"no secret. If they do not, declare ignore={path!r}"
        )


def watch_for(tool: str, function: Callable[..., Any], given: Parameters) -> InstanceWatch | None:
    """None for a tool with nothing to compare, or whose author has said what counts."""
    if (receiver := given.receiver) is None:
        captured = traits.of_function(function)
        return InstanceWatch(tool, given, captured) if captured else None
    is_decided = given.instance_paths or given.ignores(receiver.name)
    return None if is_decided else InstanceWatch(tool, given, {})
