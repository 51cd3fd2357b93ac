"""One governed call, from its arguments to its outcome."""

from __future__ import annotations

import functools
import time
from collections.abc import Coroutine, Mapping
from typing import Any

from onceward.codec import Request, show
from onceward.decisions.calls import Decision
from onceward.decisions.endings import Judge
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import Blocked, Refusal, Resolution
from onceward.errors import Denied, NotSent, StoreError, ToolFailed
from onceward.model.record import FAILED, SUCCEEDED, Authorization, Event, Record
from onceward.model.views import Action, Outcome
from onceward.runtime import reading, refusals, telemetry
from onceward.runtime.asking import Asking
from onceward.runtime.facts import Facts
from onceward.runtime.flight import Flight, enclosing_flight, key_for
from onceward.runtime.handle import Handle
from onceward.runtime.ledger import Offer
from onceward.runtime.scope import Observer
from onceward.runtime.waiting import BLOCKING, Waiter

POLL_SECONDS = (0.002, 0.1)
"""The first and the longest pause between looks at an attempt that another process is running."""


def _settled_at(step: Decision) -> int:
    """A success is final, so replaying one needs no look at the store."""
    return step.action.outcome_at if step.action and step.action.status == SUCCEEDED else 0


class Call:
    def __init__(
        self,
        handle: Handle,
        tool: Tool,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        observer: Observer | None = None,
    ) -> None:
        self.handle = handle
        self.tool = tool
        self.args = args
        self.kwargs = kwargs
        self.enclosing = enclosing_flight()
        self.outer = self.enclosing
        if self.outer and self.outer.handle.opening.nonce != handle.opening.nonce:
            self.outer = None
        self.context = observer.context if observer else None
        self.observer = observer if observer and observer.within is self.enclosing else None
        self._judge = Judge(
            tool,
            observer.not_sent if observer else (),
            self.observer.is_error if self.observer else None,
        )
        self._status: Any = SUCCEEDED
        self.wait_s = tool.wait_s
        self.place: tuple[str, str] | None = None
        """The branch and the workflow call, for a caller that names them."""
        self.only_doubt = False
        """Set by recovery, which leaves an unsent action alone."""
        self.action = ""
        """Empty until the call has been admitted."""
        self.resolution: Resolution = "retry"
        self.replayed = True
        self._ledger = handle.ledger
        self._request: Request
        self._waiter: Waiter
        self._asking: Asking | None = None
        self._flight: Flight | None = None
        self._failure: ToolFailed | None = None
        self._final = False
        """Whether the action is known to have succeeded or failed for good."""
        self._node = handle.node
        self._deadline = 0.0
        self._pause_s = POLL_SECONDS[0]

    def run(self, waiter: Waiter) -> Coroutine[Any, Any, Any]:
        self._waiter = waiter
        return self._run_watched() if telemetry.is_watched() else self._run()

    async def _run_watched(self) -> Any:
        with telemetry.span(f"call {self.tool.name}", self.handle.run_id) as span:
            error_name = None
            try:
                return await self._run()
            except BaseException as error:
                error_name = type(error).__name__
                raise
            finally:
                telemetry.report(
                    span,
                    "call",
                    self.handle.run_id,
                    tool=self.tool.name,
                    action=self.action or None,
                    resolution=self.resolution if self.action else None,
                    replayed=self.replayed if self.action else None,
                    error=error_name,
                )

    async def _run(self) -> Any:
        try:
            self._request = self.tool.parameters.request(self.args, self.kwargs, self.context)
            outer = (self.outer.action, self.outer.counts) if self.outer else None
            arguments = self.args, self.kwargs
            self._asking = asking = Asking(
                self.handle, self.tool, self._request, arguments, self.observer, outer, self.place
            )
            if not self.action:
                await asking.prepare(self._waiter)
            try:
                value = await self._until_ended(asking)
            except Exception:
                if self._final:
                    failed = self._failure is not None
                    await asking.answered(
                        self._waiter, self.action, failed=failed, replayed=self.replayed
                    )
                raise
            if self._final:
                failed = self._status == FAILED
                await asking.answered(
                    self._waiter, self.action, failed=failed, replayed=self.replayed
                )
            else:
                asking.abandoned(self.action)
        except BaseException as error:
            self._raised(error)
            raise
        if self.observer:
            self.observer.outcomes.append(self.outcome(value))
        return value

    async def _until_ended(self, asking: Asking) -> Any:
        while True:
            try:
                return await self._steps(self._waiter, asking)
            except StoreError:
                ledger = self._ledger
                if self._flight or not ledger.engine.closed or self.handle.ledger is ledger:
                    raise
                self._ledger = self.handle.ledger  # The proxy was closed, and nothing was sent.

    def _raised(self, error: BaseException) -> None:
        if self._flight and self._waiter is BLOCKING:
            self._flight.finish()  # A KeyboardInterrupt may have come just before its start.
        if self._asking and not self._final:
            self._asking.abandoned(self.action)
        if self.enclosing:
            self.enclosing.escaped.append(error)
        elif isinstance(error, Exception) and self._flight:
            for flight in list(self._ledger.engine.flights.values()):
                flight.disclaim(error, self.tool)
        if self.observer and error is self._failure:
            self.observer.outcomes.append(self.outcome(error))

    def outcome(self, value: Any) -> Outcome[Any]:
        action = Action(
            self.handle.run_id,
            self.action,
            self.tool.name,
            self._request.label,
            "failed" if self._failure else self._status,
            show(self._request.payload),
            value if self._final else None,
            key_for(self.handle.opening.nonce, self.action),
        )
        return Outcome(
            value,
            action,
            self.resolution,
            self.replayed,
            self._asking.later if self._asking else None,
        )

    async def _steps(self, waiter: Waiter, asking: Asking) -> Any:
        ledger = self._ledger
        while True:
            try:
                step, offer = await ledger.propose(waiter, self._decide, Facts(ledger), _settled_at)
            except Refusal as refusal:
                self._withdraw()
                if self._node != self.handle.node:
                    continue  # An edit through this same handle came first, and has moved it.
                if not await asking.refused(waiter, refusal):
                    continue
                raise await refusals.explain(
                    waiter, self.handle, self._request.label, refusal
                ) from None
            except Blocked as blocked:
                self._withdraw()
                if not await self._wait_for(waiter, blocked.action):
                    raise refusals.still_running(self._request.label, blocked.action) from None
                continue
            except BaseException:
                if self._flight:  # Its entry may have reached the store.
                    self._flight.finish()
                raise
            if offer and step.move == "send" and (flight := self._flight):
                await self._fly(waiter, flight, step, offer)
                if not flight.started:
                    continue  # It stays registered for the next try, so `close` waits for that.
                if flight.error is None:
                    return self._value(flight)
                return await self._after_error(waiter, flight, flight.error)
            self._withdraw()
            if offer:
                await waiter.wait(offer[0])
                if not ledger.accepted(offer):
                    continue
            self._admitted(step)
            if step.action is None:
                continue
            if step.move == "replay":
                return await self._replay(waiter, step.action)
            if step.move == "wait":
                flight = self._ledger.engine.flights.get(step.action.attempt)
                try:
                    if await self._wait_for(waiter, step.action):
                        continue
                except StoreError:
                    if flight and flight.report and flight.report.status == SUCCEEDED:
                        return flight.value
                    raise
            doubt = await refusals.in_doubt(waiter, self.handle, step.action)
            if doubt.action.status in ("running", "in_doubt") or self.only_doubt:
                raise doubt

    def _withdraw(self) -> None:
        if self._flight:
            self._flight.withdraw()
            self._flight = None

    def _admitted(self, step: Decision) -> None:
        if not self.action:
            self.action, self.resolution = step.name, step.resolution

    def _decide(self, record: Record, facts: Facts) -> tuple[Event | None, Decision]:
        assert self._asking is not None
        self._node = self.handle.node
        step = self._asking.decide(record, facts, self.action, self.only_doubt)
        if step.move == "send" and step.event:
            if self._flight is None:
                self._flight = Flight(self._ledger, self.handle, self._judge, self._waiter)
            self._flight.action, self._flight.plan = step.name, step.plan
            step.event.body["attempt"] = self._flight.attempt
        return step.event, step

    async def _fly(self, waiter: Waiter, flight: Flight, step: Decision, entry: Offer) -> None:
        """Returns with the attempt over, or not started if its entry has lost a race."""
        body = (self.observer and self.observer.body) or self.tool.function
        work = functools.partial(flight.fly, waiter, entry, body, self.args, self.kwargs)
        try:
            await waiter.complete(entry[0], work, flight.finish, flight.loop)
            if flight.offer:
                await flight.see_through(waiter)
                flight.finish()
            elif not entry[0].value:
                self._ledger.accepted(entry)  # Takes the entry back, or raises.
                return
        except BaseException:
            flight.awaited = False
            if flight.offer or not flight.started:
                flight.finish()
            raise
        finally:
            if flight.started:
                self._admitted(step)
        self.replayed = not flight.sent

    def _value(self, flight: Flight) -> Any:
        assert flight.report is not None
        self._status = flight.report.status
        self._final = self._status in (SUCCEEDED, FAILED)
        if flight.report.warning:
            telemetry.warn(flight.report.warning)
        return flight.value

    async def _after_error(self, waiter: Waiter, flight: Flight, error: BaseException) -> Any:
        if isinstance(error, ToolFailed):
            self._failure, self._final = error, True
        elif not flight.sent and isinstance(error, Exception):
            action = await self.handle.ledger.view(waiter, lambda r, _: r.actions[self.action])
            if action.status in (SUCCEEDED, FAILED):  # It was settled while `reconcile` ran.
                return await self._replay(waiter, action)
            cause = (
                "its sender lost its lock and may still be running, so reconcile cannot rule it out"
                if isinstance(error, NotSent) and not flight.plan.may_send
                else f"reconcile raised {type(error).__name__}"
            )
            raise await refusals.in_doubt(waiter, self.handle, action, cause) from error
        raise error

    async def _replay(self, waiter: Waiter, action: Authorization) -> Any:
        payload = await self._ledger.payload(waiter, action.outcome_at)
        self._final = True
        if payload is None:
            raise Denied(
                f"{action.label} has already succeeded and is not sent again, but its result "
                f"could not be stored: {action.cause}"
            )
        value = reading.decode_outcome(self.tool, action, payload)
        if action.status == FAILED:
            self._failure = value
            raise value
        return value

    async def _wait_for(self, waiter: Waiter, action: Authorization) -> bool:
        """Wait for news of a running attempt. False if waiting longer is not possible."""
        flight = self._ledger.engine.flights.get(action.attempt)
        if not self._deadline:
            self._deadline = time.monotonic() + self.wait_s
        left_s = self._deadline - time.monotonic()
        if flight is None:
            if left_s <= 0:
                return False
            await waiter.sleep(min(left_s, self._pause_s))
            self._pause_s = min(2 * self._pause_s, POLL_SECONDS[1])
            return True
        if flight.would_block(waiter):
            return False
        await flight.wait(waiter, left_s)
        if flight.is_over:
            await flight.land(waiter)
        return flight.is_over
