"""What reaches the caller of a tool, where the framework does not mean what `answer` assumes.

`OpenTurn.answer` takes a return for "the model reads this", and an exception for "it reads
nothing". A tool that reports its failure as a value, and one that only pauses, mean the opposite.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any

from onceward.adapters._shared.dispatching import as_text
from onceward.adapters._shared.openai_items import field
from onceward.adapters.base import Answer
from onceward.turns import ResultRules, needs_no_rules


class _Failure(Exception):
    """Takes a tool's error result, which is in `args`, through `answer`."""


class Delivery:
    """One run of a tool that may make governed calls, itself or through an agent inside it.

    If it returns an error of its own, its caller has not learnt what those calls did, so they are
    lost. If it pauses, they are not: the tool goes on later, and may yet succeed.

    Args:
        is_error: Reads a result as the framework does, in the terms of `OpenTurn.answer`.
        pauses: The exceptions after which the framework comes back to the same call.
        rules: What a worker uses in place of `is_error`. None if it would flag nothing there.
    """

    def __init__(
        self,
        is_error: Callable[[Any], object] = lambda result: False,
        pauses: tuple[type[BaseException], ...] = (),
        rules: ResultRules | None = None,
    ) -> None:
        self._naming = rules.named_in if rules else needs_no_rules
        self._is_error, self._pauses = is_error, pauses
        self._pause: BaseException | None = None
        self._has_failed_action = False

    def answer(
        self, answer: Callable[..., Answer], tool: Callable[[], Any], **options: Any
    ) -> Answer:
        """Run the tool through `answer`, which is `OpenTurn.answer` with the call's index."""

        def run() -> Any:
            try:
                return self._checked(tool())
            except self._pauses as pause:
                self._pause = pause

        is_error = self._naming(self._judge)
        try:
            return self._unless_paused(answer(run, is_error=is_error, **options))
        except _Failure as failure:
            return Answer(failure.args[0])

    async def aanswer(
        self,
        aanswer: Callable[..., Awaitable[Answer]],
        tool: Callable[[], Awaitable[Any]],
        **options: Any,
    ) -> Answer:
        """Like `answer`, through `OpenTurn.aanswer`."""

        async def run() -> Any:
            try:
                return self._checked(await tool())
            except self._pauses as pause:
                self._pause = pause

        is_error = self._naming(self._judge)
        try:
            return self._unless_paused(await aanswer(run, is_error=is_error, **options))
        except _Failure as failure:
            return Answer(failure.args[0])

    def _judge(self, result: Any) -> object:
        error = self._is_error(result)
        self._has_failed_action = bool(error)
        return error

    def _checked(self, result: Any) -> Any:
        # An error that the last governed call returned is that call's outcome, and is delivered.
        if not self._has_failed_action and self._is_error(result):
            raise _Failure(result)
        return result

    def _unless_paused(self, answer: Answer) -> Answer:
        if self._pause:
            raise self._pause
        return answer


def is_made_by_code(call: Any) -> bool:
    """Whether a program that the model wrote made this call, as OpenAI and Anthropic mark it."""
    return field(field(call, "caller"), "type") not in (None, "direct")


def for_code(answer: Answer) -> Answer:
    """The answer for a caller that is a program, which parses a result and reads no note.

    It would take an outdated result for a success, so that becomes a refusal.
    """
    if answer.refused:
        return answer
    if answer.outdated:
        return Answer(None, as_text(answer), refused=True, outdated=True, data=answer.data)
    return Answer(answer.value, data=answer.data)
