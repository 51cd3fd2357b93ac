"""What the ending of a tool's body says about its effect.

| the body | the action |
|---|---|
| returned a value that `not_sent_result` claims | unsent |
| returned a value with its framework's error flag | failed |
| returned any other value | succeeded |
| raised `ToolFailed` | failed |
| raised `NotSent`, an error that `not_sent` claims, or a framework's pause signal | unsent |
| raised anything else | in doubt |

"Unsent" speaks only for this attempt. If an earlier one may have taken effect, the action stays in
doubt.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from onceward.codec import Unstorable, encode_failure
from onceward.decisions.tool import Tool
from onceward.errors import ToolFailed
from onceward.model.record import FAILED, IN_DOUBT, SUCCEEDED, UNSENT


@dataclass(slots=True)
class Ending:
    """What the attempt's `settle` entry will say."""

    status: str
    payload: bytes | None = None
    cause: str = ""
    paused: bool = False
    """Whether a framework stopped the tool, and will come back to this action."""
    warning: str | None = None
    """For the developer, if a replay will not give what the tool returned."""


INTERRUPTED = Ending(IN_DOUBT, cause="it was interrupted")
_EARLIER_ATTEMPT = Ending(IN_DOUBT, cause="an earlier attempt may still take effect")


@dataclass(slots=True)
class Judge:
    """Reads the endings of one call, by what its tool and its framework have declared."""

    tool: Tool
    pauses: tuple[type[BaseException], ...] = ()
    is_error: Callable[[Any], object] | None = None
    faults: list[str] = field(default_factory=list)
    """What went wrong in predicates. One that raises proves nothing."""

    def returned(self, value: Any, doubtful: bool) -> Ending:
        """`doubtful` says that an earlier attempt may have taken effect."""
        tool = self.tool
        if tool.not_sent_result and self._ask("not_sent_result", tool.not_sent_result, value):
            return _EARLIER_ATTEMPT if doubtful else Ending(UNSENT)
        if self.is_error and (flag := self._ask("is_error", self.is_error, value)):
            message = flag if isinstance(flag, str) else _text(value)
            return Ending(FAILED, encode_failure(ToolFailed(message)))
        try:
            payload, warning = tool.results.encode(value)
        except Unstorable as reason:
            warning = f"the result of {tool.name} cannot be replayed: {reason}"
            return Ending(SUCCEEDED, cause=str(reason), warning=warning)
        return Ending(SUCCEEDED, payload, warning=warning)

    def raised(self, error: BaseException, doubtful: bool) -> Ending:
        if isinstance(error, ToolFailed):
            return Ending(FAILED, encode_failure(error))
        paused = isinstance(error, self.pauses)
        if paused or self.proves_unsent(error):
            return _EARLIER_ATTEMPT if doubtful else Ending(UNSENT, paused=paused)
        return unexplained(error)

    def proves_unsent(self, error: BaseException) -> bool:
        if isinstance(error, self.tool.not_sent):
            return True
        # A cancellation or an interrupt can land anywhere, so no predicate is asked about it.
        return isinstance(error, Exception) and any(
            self._ask("not_sent", predicate, error) for predicate in self.tool.not_sent_if
        )

    def _ask(self, option: str, predicate: Callable[[Any], object], subject: object) -> object:
        try:
            answer = predicate(subject)
            if inspect.iscoroutine(answer):  # It would count as true, whatever it came to say.
                answer.close()
                self.faults.append(f"the predicate in {option} gave a coroutine")
                return None
            return answer or None
        except Exception as error:
            self.faults.append(f"the predicate in {option} raised {type(error).__name__}")
            return None


def unexplained(error: BaseException) -> Ending:
    """Only the error's type is kept, since its message may quote an ignored argument."""
    return Ending(IN_DOUBT, cause=f"it raised {type(error).__name__}")


def _text(value: object) -> str:
    try:
        return str(value)
    except Exception:
        return f"the tool returned an error, as a {type(value).__name__}"
