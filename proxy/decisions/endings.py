"""What the ending of a tool's body says about its effect.

| the body | the action |
|---|---|
| returned a value that `not_sent_result` claims | unsent |
| returned a value with its framework's error flag | failed |
| returned a value that its framework puts in place of an exception | as if it had raised that |
| returned a generator, which has yet to do its work | in doubt, unless that is read to its end |
| returned any other value | succeeded |
| raised `ToolFailed` | failed |
| raised `NotSent`, an error that `not_sent` claims, or a framework's pause signal | unsent |
| raised anything else, or let the error of a tool that it called escape | in doubt |

"Unsent" and "failed" speak only for this attempt. If an earlier one may have taken effect, the
action stays in doubt.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from types import AsyncGeneratorType, GeneratorType
from typing import Any

from onceward.codec import Unstorable, encode_failure
from onceward.decisions.tool import Tool
from onceward.errors import NotSent, ToolFailed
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


@dataclass(frozen=True)
class Stored:
    """What an adapter's `body` may return for a result that has to be stored in another form.

    Attributes:
        value: The tool's own result, which `not_sent_result` and `is_error` see.
        form: What is stored, and so what a replay gives.
    """

    value: Any
    form: Any


INTERRUPTED = Ending(IN_DOUBT, cause="it was interrupted")
_LOOKUP_RETURNED_ERROR = Ending(IN_DOUBT, cause="reconcile returned an error")
RESEND_FAILED = "the service refused the resend, which says nothing of the first attempt"
UNREAD_STREAM = "it returned a stream, which was not read to its end"
READ_STREAM = "it was a stream"
_EARLIER = "an earlier attempt may still take effect"


@dataclass(slots=True)
class Judge:
    """Reads the endings of one call, by what its tool and its framework have declared."""

    tool: Tool
    pauses: tuple[type[BaseException], ...] = ()
    is_error: Callable[[Any], object] | None = None
    faults: list[str] = field(default_factory=list)
    """What went wrong in predicates. One that raises proves nothing."""
    is_pause: Callable[[BaseException], bool] | None = None
    """For a call that is rebuilt from the record, which has only the names of `pauses`."""

    def returned(self, value: Any, doubtful: bool) -> Ending:
        """`doubtful` says that an earlier attempt may have taken effect."""
        tool = self.tool
        value, form = (value.value, value.form) if isinstance(value, Stored) else (value, value)
        if tool.not_sent_result and self._ask("not_sent_result", tool.not_sent_result, value):
            return Ending(IN_DOUBT, cause=_EARLIER) if doubtful else Ending(UNSENT)
        if self.is_error and (flag := self._ask("is_error", self.is_error, value)):
            if isinstance(flag, Exception):
                return self.raised(flag, doubtful, ())
            message = flag if isinstance(flag, str) else _text(value)
            return _failed(ToolFailed(message), doubtful)
        if type(value) in (GeneratorType, AsyncGeneratorType):
            return Ending(IN_DOUBT, cause=UNREAD_STREAM)
        try:
            payload, warning = tool.results.encode(form)
        except Unstorable as reason:
            warning = f"the result of {tool.name} cannot be replayed: {reason}"
            return Ending(SUCCEEDED, cause=str(reason), warning=warning)
        return Ending(SUCCEEDED, payload, warning=warning)

    def raised(
        self, error: BaseException, doubtful: bool, escaped: Sequence[BaseException]
    ) -> Ending:
        """`escaped` has the errors of the tools that this one called."""
        if _is_among(error, escaped):
            return _unexplained(error, inner=True)
        if isinstance(error, ToolFailed):
            return _failed(error, doubtful)
        if isinstance(error, self.pauses) or (self.is_pause and self.is_pause(error)):
            if doubtful:
                return Ending(IN_DOUBT, cause=_EARLIER, paused=True)
            return Ending(UNSENT, paused=True)
        if isinstance(error, self.tool.not_sent) or self._is_claimed(error, escaped):
            return Ending(IN_DOUBT, cause=_EARLIER) if doubtful else Ending(UNSENT)
        return _unexplained(error)

    def looked_up(
        self, value: Any, error: BaseException | None, escaped: Sequence[BaseException]
    ) -> Ending:
        """The ending that `reconcile` reports.

        An error of the lookup itself, such as a 404 or a 429, says nothing about the tool's
        request.
        """
        if error is None:
            found = self.returned(value, doubtful=True)
            return found if found.status == SUCCEEDED else _LOOKUP_RETURNED_ERROR
        if isinstance(error, NotSent | ToolFailed) and not _is_among(error, escaped):
            return self.raised(error, False, ())
        return Ending(IN_DOUBT, cause=f"reconcile raised {type(error).__name__}")

    def might_believe(self, error: BaseException) -> bool:
        """Whether this error could settle the action, if the body raised it."""
        return isinstance(error, (ToolFailed, *self.tool.not_sent)) or bool(self.tool.not_sent_if)

    def _is_claimed(self, error: BaseException, escaped: Sequence[BaseException]) -> bool:
        # A cancellation or an interrupt can arrive at any moment, even after the effect, so no
        # predicate is asked about it. Nor is one asked about an error that wraps an inner tool's
        # error, since the predicate might look inside and take that error for this tool's.
        if not isinstance(error, Exception) or any(_is_among(e, escaped) for e in chain(error)):
            return False
        return any(self._ask("not_sent", each, error) for each in self.tool.not_sent_if)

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


def worth_looking_up(tool: Tool, ending: Ending, error: BaseException | None) -> bool:
    """Whether to ask `reconcile` after a resend that ended like this."""
    stopped = (
        ending.paused or ending.cause == UNREAD_STREAM or not isinstance(error, Exception | None)
    )
    return tool.reconcile is not None and ending.status == IN_DOUBT and not stopped


def chain(error: BaseException | None) -> Iterator[BaseException]:
    """The error, what it wraps and what it was raised from."""
    waiting, seen = [error], set()
    while waiting:
        if (each := waiting.pop()) is not None and id(each) not in seen:
            seen.add(id(each))
            yield each
            waiting += each.__cause__, each.__context__
            if isinstance(each, BaseExceptionGroup):
                waiting += each.exceptions


def _failed(failure: ToolFailed, doubtful: bool) -> Ending:
    payload = encode_failure(failure)
    return Ending(IN_DOUBT, payload, RESEND_FAILED) if doubtful else Ending(FAILED, payload)


def _is_among(error: BaseException, errors: Sequence[BaseException]) -> bool:
    return any(error is each for each in errors)


def _unexplained(error: BaseException, inner: bool = False) -> Ending:
    """An ending in doubt. It keeps only the error's type, as the message may quote a secret."""
    source = " from a tool that it called" if inner else ""
    return Ending(IN_DOUBT, cause=f"it raised {type(error).__name__}{source}")


def _text(value: object) -> str:
    try:
        return str(value)
    except Exception:
        return f"the tool returned an error, as a {type(value).__name__}"
