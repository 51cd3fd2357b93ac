"""How an adapter governs a call that another process carries out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from onceward.decisions.callers.agent import Awareness
from onceward.model.workflow.declare import TOOL_ATTRIBUTE
from onceward.runtime import handoff
from onceward.runtime.handle import Handle
from onceward.runtime.handoff import Clearance
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking


class Handoff:
    """One call that another process carries out, as a coding agent does. `Run.handoff` makes it.

    `start` it before it runs, and `report` how it ended. The two may be called from different
    processes, neither of which need live on. Both block.
    """

    def __init__(self, handle: Handle, call: str) -> None:
        self._handle, self._call = handle, call

    def counted(self, label: str) -> list[str] | None:
        """The arguments that the run's policy reads in a call with this `label`.

        None if no clause concerns the label. It is the policy that the run keeps, which may not be
        the one that it was last opened with.
        """
        return run_blocking(handoff.counted(BLOCKING, self._handle, label))

    def start(
        self,
        tool: Callable[..., Any],
        arguments: Mapping[str, Any],
        *,
        process: int,
        knows: Awareness | None,
        note: Mapping[str, Any] | None = None,
    ) -> Clearance:
        """Decide the call, and if it may go out, record it as sent. The tool's body is not run.

        Args:
            tool: A decorated function of this proxy, with a key.
            arguments: The call's, by name.
            process: The id of the process on this machine that will carry it out. The action is
                running until `report`, and in doubt if that process ends first.
            knows: What the caller knows of the run's actions. With None, no call to a
                `when_meant` tool is taken for a repeat.
            note: JSON values, which `Run.history` gives back as the `handoff` of the call's
                entries. Erasing leaves them, so give ids and no content.

        Raises:
            Denied, InDoubt, ToolFailed: As for a direct call, when a limit, an approval or a key
                that runs once stands in the way.
            ValueError: The tool is not this proxy's, or is of a kind that cannot be handed off.
        """
        found = getattr(tool, TOOL_ATTRIBUTE, None)
        if found is None or not self._handle.site.owns(found):
            raise ValueError(f"{getattr(tool, '__name__', tool)!r} is not a tool of this proxy")
        parts = self._call, process, (found, arguments), knows, note or {}
        return run_blocking(handoff.start(BLOCKING, self._handle, *parts))

    def report(self, action: str, outcome: Any) -> None:
        """Record how the call ended. Of a second report, only a success after a doubt counts.

        Args:
            action: The id that `start` gave.
            outcome: The result; `NotSent()` or `ToolFailed(...)`; or any other exception to leave
                the action in doubt, with its message as the cause. `InterruptedError` says that
                the agent never learnt of an ending.
        """
        run_blocking(handoff.report(BLOCKING, self._handle, self._call, action, outcome))
