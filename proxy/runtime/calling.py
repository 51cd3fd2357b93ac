"""One governed call, from its arguments to its outcome."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Coroutine, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from onceward.codec import Request, show
from onceward.errors import Denied, NotSent, StoreError, TooLarge, ToolFailed
from onceward.model.record import FAILED, SENT, SUCCEEDED, UNSENT, Authorization, Event, Record
from onceward.model.views import Action, Outcome
from onceward.runtime import reading, refusals, rerun, telemetry
from onceward.runtime.admission import (
    CLOSED,
    Admission,
    Blocked,
    Intent,
    Places,
    Refusal,
    Resolution,
    check_request,
    is_plainly_new,
)
from onceward.runtime.facts import Facts
from onceward.runtime.flight import AFRESH, Flight, Plan, enclosing_flight, key_for
from onceward.runtime.handle import Handle
from onceward.runtime.ledger import Offer
from onceward.runtime.repeats import Counted, FirstUnseen, Identities, Occurrence
from onceward.runtime.scope import Observer
from onceward.runtime.tool import Tool
from onceward.runtime.waiting import BLOCKING, Waiter
from onceward.store.journal import Liveness

POLL_SECONDS = (0.002, 0.1)
"""The first and the longest pause between looks at an attempt that another process is running."""


@dataclass(slots=True)
class _Next:
    """What the call does once its decision is durable."""

    move: Literal["fly", "follow", "wait", "replay", "doubt"]
    action: Authorization | None
    resolution: Resolution
    name: str


def _settled_at(step: _Next) -> int:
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
        self.not_sent = tool.not_sent + observer.not_sent if observer else tool.not_sent
        self.context = observer.context if observer else None
        self.observer = observer if observer and observer.within is self.enclosing else None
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
        self._occurrence: Occurrence | None = None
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
            if self.tool.repeat and not self.action:
                self._occurrence = await self._next_occurrence(self._waiter)
            while True:
                try:
                    value = await self._steps(self._waiter)
                    break
                except StoreError:
                    ledger = self._ledger
                    if self._flight or not ledger.engine.closed or self.handle.ledger is ledger:
                        raise
                    self._ledger = self.handle.ledger  # The proxy was closed, and nothing was sent.
        except BaseException as error:
            self._raised(error)
            raise
        if self.observer:
            self.observer.outcomes.append(self.outcome(value))
        return value

    def _raised(self, error: BaseException) -> None:
        if self._flight and self._waiter is BLOCKING:
            self._flight.finish()  # A KeyboardInterrupt may have come just before its start.
        if self._occurrence and self._failure is not None:
            self._occurrence.failed(self.action)
        elif self._occurrence and not self._final:
            self._occurrence.give_back()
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
            "failed" if self._failure else "succeeded",
            show(self._request.payload),
            value,
            key_for(self.handle.opening.nonce, self.action),
        )
        return Outcome(value, action, self.resolution, self.replayed)

    async def _next_occurrence(self, waiter: Waiter) -> Occurrence:
        outer = self.outer.action if self.outer else ""
        if self.observer and self.observer.seen is not None:
            return FirstUnseen(outer, self.observer.seen, self._equal_ahead())
        counts = self.outer.counts if self.outer else self.handle.counts
        identity = f"{self.tool.name}:{self._request.identities[-1]}"
        if failed := counts.failed.get(identity):
            for number in await self._reopened(waiter, dict(failed)):
                if failed.pop(number, None):
                    counts.give_back(identity, number)
        return Counted(outer, counts, identity)

    async def _reopened(self, waiter: Waiter, failed: dict[int, str]) -> list[int]:
        def look(record: Record, facts: Facts) -> list[int]:
            self.handle.locate(record)
            return [n for n, name in failed.items() if record.actions[name].status == UNSENT]

        return await self.handle.ledger.view(waiter, look)

    def _equal_ahead(self) -> int:
        equal = 0
        for kwargs in self.observer.ahead if self.observer else ():
            with contextlib.suppress(TypeError, Denied, TooLarge):  # That call is no action.
                other = self.tool.parameters.request(
                    self.args, {**self.kwargs, **kwargs}, self.context
                )
                equal += other.identities[-1] == self._request.identities[-1]
        return equal

    async def _steps(self, waiter: Waiter) -> Any:
        ledger = self._ledger
        while True:
            try:
                step, offer = await ledger.propose(
                    waiter, self._decide, Facts(ledger.engine), _settled_at
                )
            except Refusal as refusal:
                self._withdraw()
                if self._node != self.handle.node:
                    continue  # An edit through this same handle came first, and has moved it.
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
            if offer and step.move == "fly" and (flight := self._flight):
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

    def _admitted(self, step: _Next) -> None:
        if not self.action:
            self.action, self.resolution = step.name, step.resolution

    def _identities(self, record: Record) -> tuple[Identities, Identities]:
        """Those that the call looks for, and those that it would leave with its action."""
        request = self._request
        identities = self.tool.qualified(request.identities)
        if self._occurrence:
            identities = self._occurrence.identities(record, identities)
        stored, (sought, offered) = identities, request.identity_twins
        if sought:
            identities += self._qualified(sought)
            stored += tuple([each for each in self._qualified(offered) if not record.find([each])])
        if request.identities is not request.digests:  # It may have been sent with no key yet.
            identities += self._qualified(request.digests)
        return identities, stored

    def _intent(self, record: Record, facts: Facts, node: str, identities: Identities) -> Intent:
        tool, request = self.tool, self._request
        digests = request.digests + request.digest_twins.sought
        if len(request.digests) > 1 and self._has_new_default(record.find(identities), facts):
            digests = request.digests[:1]
        return Intent(
            tool.name,
            request.label,
            identities,
            digests,
            tool.parameters.keyed,
            bool(record.labels) and tool.is_declared(record.labels),
            node,
            self.place and self.place[1],
            self.observer.unseen if self.observer else (),
        )

    def _has_new_default(self, known: Authorization | None, facts: Facts) -> bool:
        """Leaving defaults out lets requests meet across a new parameter, and a new default too."""
        if known is None or known.has_request(self._request.digests[:1]) or facts.sent_here(known):
            return False
        stored = facts.payload(self._ledger, known.request_at)
        return self.tool.parameters.defaults_differ(self._request, stored or b"{}")

    def _qualified(self, identities: tuple[str, ...]) -> tuple[str, ...]:
        named = self.tool.qualified(identities)
        return self._occurrence.numbered(named) if self._occurrence else named

    def _decide(self, record: Record, facts: Facts) -> tuple[Event | None, _Next]:
        self._node = self.handle.node
        node = self.place[0] if self.place else self.handle.locate(record)
        identities, stored = self._identities(record)
        body: dict[str, Any] = {"action": identities[0]}
        if self.observer and self.observer.tag is not None:
            body["tag"] = self.observer.tag
        keyed = self.tool.parameters.keyed and not self.action and not self.place
        if keyed and is_plainly_new(record, node, identities):
            return self._authorize(body, {node: None}, stored)

        intent = self._intent(record, facts, node, identities)
        if self.action:
            admission = Admission("retry", self.action, {})
        else:
            admission = rerun.admit(self.handle, record, facts, intent)
        name, resolution = admission.action, admission.resolution
        body["action"] = name
        if resolution == "reuse":
            event = Event("reuse", body | {"at": admission.at})
            return event, _Next("follow", None, resolution, name)
        if resolution == "new":
            return self._authorize(body, admission.at, stored)

        action = record.actions[name]
        live = self.place is not None or record.tree.is_current(intent.node)
        check_request(action, intent, live)
        if action.status in (SUCCEEDED, FAILED):
            return None, _Next("replay", action, resolution, name)
        if action.status == UNSENT:
            if self.only_doubt:
                return None, _Next("doubt", action, resolution, name)
            if not live:
                raise Refusal(CLOSED)
            corrected = None if action.has_request(intent.digests) else stored
            event = self._send("send", body, AFRESH, corrected)
            return event, _Next("fly", None, resolution, name)
        liveness = facts.liveness(action.attempt) if action.status == SENT else Liveness.DEAD
        if liveness is Liveness.ALIVE:
            return None, _Next("wait", action, resolution, name)
        plan = self._plan_for_doubt(action, liveness) if live else None
        if plan is None:
            return None, _Next("doubt", action, resolution, name)
        if liveness is Liveness.LOST:
            body["lost"] = True
        return self._send("send", body, plan, None), _Next("fly", None, resolution, name)

    def _authorize(
        self, body: dict[str, Any], at: Places, stored: Identities
    ) -> tuple[Event, _Next]:
        body["at"], body["tool"], body["label"] = at, self.tool.name, self._request.label
        if self.outer:
            body["outer"] = self.outer.action
        return self._send("new", body, AFRESH, stored), _Next("fly", None, "new", body["action"])

    def _plan_for_doubt(self, action: Authorization, liveness: Liveness) -> Plan | None:
        if self.tool.may_resend(time.time_ns() // 1000 - action.first_sent_us):
            return Plan(doubtful=True)
        if self.tool.reconcile is None:
            return None
        return Plan(True, ask_first=True, may_send=liveness is Liveness.DEAD and not action.strays)

    def _send(
        self, kind: str, body: dict[str, Any], plan: Plan, binding: Identities | None
    ) -> Event:
        """The entry that starts an attempt. With `binding` it stores that and the request."""
        if self._flight is None:
            self._flight = Flight(self._ledger, self.handle, self.tool, self._waiter)
        flight = self._flight
        flight.action, flight.plan = body["action"], plan
        body["attempt"] = flight.attempt
        if binding is None:
            return Event(kind, body)
        request = self._request
        payload = self.tool.parameters.stored(request) if request.spellings else request.payload
        body["digests"] = " ".join(request.digests + request.digest_twins.offered)
        body["complete"] = request.complete and payload is not None
        if binding != (flight.action,):
            body["identities"] = [each for each in binding if each != flight.action]
        return Event(kind, body, payload or request.payload)

    async def _fly(self, waiter: Waiter, flight: Flight, step: _Next, entry: Offer) -> None:
        """Returns with the attempt over, or not started if its entry has lost a race."""
        body = (self.observer and self.observer.body) or self.tool.function
        work = functools.partial(
            flight.fly, waiter, entry, body, self.args, self.kwargs, self.not_sent
        )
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
        self._final = True
        if flight.warning:
            telemetry.warn(flight.warning)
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
