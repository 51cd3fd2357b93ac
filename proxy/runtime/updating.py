"""Runs the transaction of an edit, and reports how it was answered."""

from __future__ import annotations

from collections.abc import Awaitable
from typing import TypeVar

from onceward.decisions.workflow.judging import Unsafe
from onceward.errors import EditRejected, InvalidEdit, Stale
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter

T = TypeVar("T")


async def reported(waiter: Waiter, run_id: str, kind: str, update: Awaitable[T]) -> T:
    """Run a transaction that may call `judge`. The proof of a rejection is built outside it."""
    with reporting.span(kind, run_id) as span:
        answer = "accepted"
        try:
            try:
                return await update
            except Unsafe as unsafe:
                raise await waiter.compute(unsafe.rejection) from None
        except BaseException as error:
            answer = _ANSWERS.get(type(error), type(error).__name__)
            raise
        finally:
            reporting.report(span, "edit", run_id, edit=kind, answer=answer)


_ANSWERS: dict[type, str] = {EditRejected: "rejected", InvalidEdit: "invalid", Stale: "stale"}
