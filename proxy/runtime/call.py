"""One governed call, from its arguments to its outcome."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from inspect import Parameter
from typing import Any, NamedTuple, cast

from onceward.codec import Request, quoting
from onceward.decisions.call import Decision
from onceward.decisions.callers.caller import Caller
from onceward.decisions.callers.program import RECOVERIES, RECOVERY
from onceward.decisions.callers.worker import Overtaken
from onceward.decisions.endings import READ_STREAM, RESEND_FAILED, Judge
from onceward.decisions.plans import holding
from onceward.decisions.queue import routes
from onceward.decisions.resend import can_recover, may_stand_in
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import (
    Blocked,
    FinishFirst,
    LeftUnsent,
    RecoverFirst,
    Refusal,
    Resolution,
)
from onceward.errors import Denied, Held, InDoubt, NotSent, StoreError, ToolFailed
from onceward.model.names import idempotency_key_for
from onceward.model.record import (
    FAILED,
    IN_DOUBT,
    SENT,
    SUCCEEDED,
    UNSENT,
    Authorization,
    Event,
    Record,
)
from onceward.model.views import Action, Outcome, Status
from onceward.runtime import clock, opening, reading, refusals, streams
from onceward.runtime.attempt import COMMITTING, STREAMING, Flight, Job, enclosing_flight
from onceward.runtime.callers.tracking import Tracking
from onceward.runtime.context import Observer
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.plans import held, undoing_calls
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.patience import Patience
from onceward.runtime.waiting.waiter import Waiter, as_raised

_FINAL = (SUCCEEDED, FAILED)
_DECIDE_AGAIN = object()


class CallAsMade(NamedTuple):
    """A call as it was made, with all that its stored request leaves out."""

    tool: Tool
    job: Job
    context: Callable[[Parameter], bool] | None

    def call(self, handle: Handle, stored: bytes | None) -> GovernedCall:
        """`stored` is its request if that is complete. The caller may have changed its values."""
        job, call = self.job, GovernedCall(handle, self.tool, (), {})
        with contextlib.suppress(ValueError):
            if stored:
                job = Job(job.judge, job.body, *self.tool.parameters.arguments(stored))
        call._job, call._context = job, self.context
        return call


class GovernedCall:
    """One call. It is decided, the decision is committed, and then it is carried out.

    That is repeated until the caller can be given an outcome: a commit can lose a race, and an
    attempt that the call waited for can end without one.
    """

    _caller: Caller | None = None
    """Set for a recovery, which knows its action, and leaves it alone if it is unsent."""
    was_overtaken = False
    """Whether a worker's call was refused only because someone else had seen to its item."""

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
        self.place: tuple[str, str] | None = None
        """The branch and the workflow call, for a caller that names them."""
        self.reads_outcome = False
        """Set by a caller that will ask for `outcome`."""
        self.must_hold = False
        """Set by `plan.queue`."""
        self.action = ""
        """Empty until the call has been admitted."""
        self.resolution: Resolution = "retry"
        self.replayed = True
        self.status: Status | None = None
        """The action's status, once the call has an outcome or a doubt to report."""

        self._enclosing = enclosing_flight()
        self._context = observer.context if observer else None
        pauses = observer.not_sent if observer else ()
        self._steps = observer.steps if observer else None
        if observer and observer.within is not self._enclosing:
            observer = None  # Calls that a tool makes in its turn get only the two above.
        self._observer = observer
        judge = Judge(tool, pauses, observer.is_error if observer else None)
        self._job = Job(judge, (observer and observer.body) or tool.function, args, kwargs)
        self._ledger = handle.ledger
        self._node = handle.node
        self._request: Request
        self._waiter: Waiter
        self._tracking: Tracking
        self._flight: Flight | None = None
        self._refused_by_policy = False

    @property
    def has_paused(self) -> bool:
        """Whether its framework stopped the tool, before anything was sent."""
        ending = self._flight and self._flight.ending
        return bool(ending and ending.paused and self.status == "unsent")

    def stand_for(self, caller: Caller, action: str) -> None:
        """Make the call for a worker or a recovery. `action` is empty if it has none yet."""
        self._caller, self.action = caller, action

    def run(self, waiter: Waiter) -> Coroutine[Any, Any, Any]:
        self._waiter = waiter.for_this_task()
        run = self._run_watched if reporting.is_watched() else self._run
        return self._observer.follow(run, self.tool.wait_s) if self._observer else run()

    async def _run_watched(self) -> Any:
        reporting.start_counters([self.tool.name])
        with reporting.call_span(self.tool.name, self.handle.run_id) as span:
            raised = None
            try:
                return await self._run()
            except BaseException as error:
                raised = as_raised(error)
                raise
            finally:
                reporting.report_call(
                    span,
                    self.handle.run_id,
                    self.tool.name,
                    action=self.action or None,
                    resolution=self.resolution if self.action else None,
                    replayed=self.replayed if self.action else None,
                    status=self.status,
                    error=raised,
                    by_policy=self._refused_by_policy,
                )

    async def _run(self) -> Any:
        handle, (_, _, args, kwargs), tracking = self.handle, self._job, None
        traits = self.tool.instances and self.tool.instances.traits(args, kwargs)
        try:
            request = self._request = self.tool.parameters.request(args, kwargs, self._context)
            tracking = self._tracking = Tracking(
                handle,
                self.tool,
                request,
                (args, kwargs),
                self._observer,
                self._enclosing,
                self._caller,
            )
            tracking.ask.step = self.place
            tracking.ask.reads_outcome |= self.reads_outcome
            tool, (judge, body, _, _) = self.tool, self._job
            can_be_owed = tool.approval or tool.idempotent or tool.reconcile or handle.plan
            if can_be_owed and not self._caller:
                tracking.ask.route = routes.taken(tool, body, judge.is_error, judge.pauses).text
            if self.must_hold:
                tracking.as_outermost_of_plan()
            if tracking.is_followed and not self.action:
                await tracking.prepare(self._waiter)
            try:
                value = await self._until_ended()
            except Exception as error:
                if self.status in _FINAL:
                    await tracking.answered(self._waiter, self.action, replayed=self.replayed)
                    if self._observer and isinstance(error, ToolFailed):
                        self._observer.outcomes.append(self.outcome(error))
                elif tracking.ask.plan and not (self.status or isinstance(error, Held)):
                    await held.note_refusal(self._waiter, self._ledger, tracking.ask, error)
                raise
            if self.status in _FINAL:
                memory, flight = tracking.ask.memory, self._flight
                is_plain = flight and not (flight.has_called_tools or flight.plan.doubtful)
                if is_plain and not (tracking.is_followed or memory.awaits_success):
                    memory.past.has_sent = True
                else:
                    await tracking.answered(self._waiter, self.action, replayed=self.replayed)
        except BaseException as error:
            if self._flight:
                self._flight.caller_left()
            self._disclaim(as_raised(error))
            raise
        finally:
            if tracking and self.status not in _FINAL:
                tracking.abandoned(self.action)
                if self._flight and self._flight.state is STREAMING:
                    tracking.hold(self.action)
                if self._steps is not None and self.status == IN_DOUBT:
                    self._steps.append(self.outcome(None))
            if tracking and traits and self.action and self.tool.instances:
                action = tracking.idempotency_key or (handle.opening.nonce, self.action)
                if warning := self.tool.instances.warning(action, traits):
                    reporting.warn(warning)
        if self._steps is not None:
            outcome = self.outcome(value)
            if self.status == SUCCEEDED:
                self._steps.append(outcome)
            if self._observer:
                self._observer.outcomes.append(outcome)
        return value

    def _disclaim(self, error: BaseException) -> None:
        """Tell the tool that made this call, if any, that the error does not speak for it."""
        if self._enclosing:
            self._enclosing.escaped.append(error)
        elif isinstance(error, Exception) and self.status:
            for flight in list(self._ledger.engine.flights.values()):
                flight.disclaim(error, self.tool)

    def outcome(self, value: Any) -> Outcome[Any]:
        assert self.status is not None
        tracking = self._tracking
        action = Action(
            self.handle.run_id,
            self.action,
            self.tool.name,
            self._request.label,
            self.status,
            quoting.shown(self._request.payload),
            value if self.status in _FINAL else None,
            tracking.idempotency_key or idempotency_key_for(self.handle.opening.nonce, self.action),
        )
        return Outcome(
            value, action, self.resolution, self.replayed, tracking.later, tracking.outdated
        )

    async def _until_ended(self) -> Any:
        while True:
            try:
                value = await self._step(self._waiter)
            except StoreError:
                ledger = self._ledger
                if self._flight or not ledger.engine.closed or self.handle.ledger is ledger:
                    raise
                self._ledger = self.handle.ledger  # The proxy was closed, and nothing was sent.
            else:
                if value is not _DECIDE_AGAIN:
                    return value

    async def _step(self, waiter: Waiter) -> Any:
        """Make one decision and act on it. Gives the caller's value, or `_DECIDE_AGAIN`."""
        ledger = self._ledger
        try:
            step, offer = await ledger.propose(waiter, self._decide, TransactionFacts(ledger))
        except Refusal as refusal:
            self._withdraw()
            self.was_overtaken = isinstance(refusal, Overtaken)
            moved = self._node != self.handle.node  # An edit through this same handle came first.
            if moved or not await self._tracking.refused(waiter, refusal, self._join_elsewhere):
                return _DECIDE_AGAIN
            label, self._refused_by_policy = self._request.label, refusal.grounds is not None
            if isinstance(refusal, holding.Ended | holding.BesideHeld):
                raise await held.explain(waiter, ledger, self._tracking.ask, refusal) from None
            if isinstance(refusal, LeftUnsent):
                raise NotSent(f"{label} was not sent: {refusal.reason} in its place.") from None
            tried = self._tracking.ask.recovered
            raise await refusals.explain(waiter, self.handle, label, refusal, tried) from None
        except Blocked as blocked:
            self._withdraw()
            if await self._wait_for(waiter, blocked.action):
                return _DECIDE_AGAIN
            raise refusals.still_running(self._request.label, blocked.action) from None
        except RecoverFirst as doubt:
            self._withdraw()
            await self._recover_first(waiter, doubt)
            return _DECIDE_AGAIN
        except FinishFirst as owed:
            self._withdraw()
            label = self._request.label
            await refusals.finish_first(waiter, self.handle, label, owed, self.patience)
            return _DECIDE_AGAIN

        if offer and step.move == "send" and (flight := self._flight):
            flight.entry = offer
            try:
                await waiter.shielded(flight.fly, after=offer[0])
            finally:
                if flight.state is not COMMITTING:
                    self._admitted(step)
            if flight.state is COMMITTING:
                return _DECIDE_AGAIN  # The attempt stays registered, so `close` waits for that.
            await flight.land()
            return await self._landed(waiter, flight)

        self._withdraw()
        if offer:
            await waiter.wait(offer[0])
            if not ledger.accepted(offer):
                return _DECIDE_AGAIN
        if step.move == "hold":
            judge, body, args, kwargs = self._job
            job = Job(judge, body, *self.tool.parameters.copied(args, kwargs, self._context))
            self.handle.opening.jobs[step.name] = CallAsMade(self.tool, job, self._context)
            self._tracking.held(step.name)
            raise await held.notice(waiter, ledger, self._tracking.ask.plan, step.name)
        self._admitted(step)
        if step.action is None:
            return _DECIDE_AGAIN
        if step.move == "replay":
            return await self._replay(waiter, step.action)
        if step.move == "wait":
            return await self._join(waiter, step.action)
        return await self._report_doubt(waiter, step.action)

    def _decide(self, record: Record, facts: TransactionFacts) -> tuple[Event | None, Decision]:
        """Runs under the run's lock. Every attempt begins here, before its entry is appended."""
        self._node, tracking = self.handle.node, self._tracking
        step = tracking.decide(record, facts, self.action, self._caller in RECOVERIES)
        if step.move == "send" and step.event:
            if self._flight is None:
                self._flight = Flight(self._ledger, self.handle, self._job, self._waiter)
            self._flight.action, self._flight.plan = step.name, step.plan
            self._flight.idempotency_key, self._flight.asked = (
                tracking.idempotency_key,
                tracking.ask,
            )
            step.event.body["attempt"] = self._flight.attempt
            if step.plan.only_asks:
                step.event.body["asks"] = True
        return step.event, step

    def _admitted(self, step: Decision) -> None:
        if self.action != step.name:
            self.action, self.resolution = step.name, step.resolution

    def _withdraw(self) -> None:
        """Drop the attempt of an earlier decision, whose entry lost a race."""
        if self._flight:
            self._flight.withdraw()
            self._flight = None

    async def _landed(self, waiter: Waiter, flight: Flight) -> Any:
        """Give the caller what its own attempt returned or raised."""
        ending, error = flight.ending, flight.error
        assert ending is not None
        while faults := self._job.judge.faults:
            where = {"run": self.handle.run_id, "tool": self.tool.name, "cause": faults.pop()}
            reporting.decided("predicate failed", level=logging.WARNING, **where)
        if ending.status == UNSENT and not flight.sent:
            self._flight = None  # `reconcile` has ended the doubt, but the approval has lapsed.
            return _DECIDE_AGAIN
        self.status, self.replayed = cast("Status", ending.status), not flight.sent
        if flight.state is STREAMING and self._caller:
            await streams.drain(waiter, flight)
            self.status = "succeeded"
            return None
        if flight.state is STREAMING:
            self.status = "running"
            return streams.watched(flight, self._tracking)
        proves_nothing = not flight.sent or ending.cause == RESEND_FAILED
        if ending.status == IN_DOUBT and isinstance(error, Exception | None) and proves_nothing:
            return await self._still_in_doubt(waiter, flight, ending.cause)
        if error is not None:
            raise error
        if ending.warning:
            reporting.warn(ending.warning)
        return flight.value

    async def _still_in_doubt(self, waiter: Waiter, flight: Flight, cause: str) -> Any:
        """The attempt has not settled an earlier one. If that only takes time, wait for it."""
        action = await self.handle.ledger.view(waiter, lambda r, _: r.actions[self.action])
        if action.status in _FINAL:  # It was settled while `reconcile` ran.
            return await self._replay(waiter, action)
        doubt = await refusals.in_doubt(waiter, self.handle, action, cause, self.tool)
        if not (self.tool.waits_out_doubts and doubt.retry_after):
            raise doubt from flight.error
        if (left_s := doubt.retry_after.total_seconds()) > self.patience.left_s():
            raise doubt from flight.error
        self._flight, self.status = None, None
        await waiter.sleep(left_s)
        return _DECIDE_AGAIN

    async def _replay(self, waiter: Waiter, action: Authorization) -> Any:
        payload = await self._ledger.payload(waiter, action.outcome_at)
        self.status = cast("Status", action.status)
        if payload is None and not action.cause:
            raise Denied(
                f"{action.label} has already {action.status} and is not sent again. Its outcome "
                "was erased from the record, so it cannot be given."
            )
        if payload is None:
            raise Denied(
                f"{action.label} has already succeeded and is not sent again, but its result "
                f"could not be stored: {action.cause}. Someone can supply one by resolving the "
                f"action {action.id!r} of the run {self.handle.run_id!r}"
            )
        value = reading.decode_outcome(self.tool, action, payload)
        if action.status == FAILED:
            raise value
        return value

    async def _join(self, waiter: Waiter, action: Authorization) -> Any:
        """Another call is running this call's action."""
        flight = self._ledger.engine.flights.get(action.attempt)
        try:
            if await self._wait_for(waiter, action):
                return _DECIDE_AGAIN
        except StoreError:
            if flight is None or flight.ending is None or flight.ending.status != SUCCEEDED:
                raise
            if flight.ending.cause == READ_STREAM:
                raise
            self.status = "succeeded"  # The store cannot take the result yet, but it is at hand.
            return flight.value
        return await self._report_doubt(waiter, action)

    def _recovery(self, owner: Handle, action: str) -> GovernedCall:
        """This same call, made only to settle an action that has its request."""
        call = CallAsMade(self.tool, self._job, self._context).call(owner, None)
        call.stand_for(RECOVERY, action)
        return call

    async def _recover_first(self, waiter: Waiter, doubt: RecoverFirst) -> None:
        """Try to settle another request's doubt, and note whether its tool has any way to."""
        ask, owner, call = self._tracking.ask, self.handle, None
        if doubt.run_id:
            owner = await opening.open_existing(waiter, owner.site, doubt.run_id) or owner

        def look(record: Record, facts: TransactionFacts) -> tuple[Authorization | None, bool]:
            found = record.actions.get(doubt.action)
            return found, found is not None and facts.status(found) == SENT

        action, is_running = await owner.ledger.view(waiter, look)
        if action and is_running and await self._wait_for(waiter, action):
            return
        if action and not action.is_final:
            call = await recovery(waiter, owner, action)
            is_able = may_stand_in(self.tool) and can_recover(self.tool, action, clock.now_us())
            if call is None and is_able and ask.is_equal(action):
                call = self._recovery(owner, action.id)
        ask.recovered = (ask.recovered or {}) | {doubt.run_id + doubt.action: call is not None}
        if call:
            call.patience = self.patience
            await call.settle(waiter)

    async def settle(self, waiter: Waiter) -> None:
        """Run a recovery. Whatever its error means for the action is in the record afterwards."""
        try:
            await self.run(waiter)
        except StoreError:
            raise
        except Exception as error:
            where = {
                "run": self.handle.run_id,
                "action": self.action,
                "error": type(error).__name__,
            }
            reporting.decided("not recovered", level=logging.INFO, **where)

    async def _join_elsewhere(self, owner: Handle, action: str) -> None:
        """Another run's action has this call's shared key. Wait for it, or recover it there."""
        call = self._recovery(owner, action)
        try:
            await call.run(self._waiter)
        except InDoubt as doubt:
            if doubt.action.status in ("running", "in_doubt"):
                raise
        except (Denied, ToolFailed):
            if call.status == IN_DOUBT:
                raise
        else:
            if call.status == IN_DOUBT:  # It was sent again, and its result proved nothing.
                found = await owner.ledger.view(self._waiter, lambda r, _: r.actions[action])
                raise await refusals.in_doubt(self._waiter, owner, found)
        self.replayed = self.replayed and call.replayed

    async def _report_doubt(self, waiter: Waiter, action: Authorization) -> Any:
        doubt = await refusals.in_doubt(waiter, self.handle, action)
        if doubt.action.status in ("running", "in_doubt") or self._caller in RECOVERIES:
            self.status = None if self._caller in RECOVERIES else doubt.action.status
            raise doubt
        return _DECIDE_AGAIN  # It has just been settled.

    def _wait_for(self, waiter: Waiter, action: Authorization) -> Awaitable[bool]:
        return self.patience.wait_for(waiter, self._ledger.engine.flights.get(action.attempt))

    @functools.cached_property
    def patience(self) -> Patience:
        return Patience(self.tool.wait_s)


async def recovery(waiter: Waiter, handle: Handle, action: Authorization) -> GovernedCall | None:
    """The call that settles an action from its stored request. None if that cannot be done."""
    tool = handle.site.tools.get(action.tool)
    undone = handle.ledger.peek(lambda record: record.plans.undoes.get(action.id, ""))
    if tool is None or tool.is_personal or not (action.complete or undone):
        return None
    if not can_recover(tool, action, clock.now_us()):
        return None
    route = handle.ledger.peek(lambda record: routes.of_action(record, action.id))
    try:
        call = await rebuilt(waiter, handle, tool, action.request_at, undone, route)
    except ValueError:
        where = {"run": handle.run_id, "action": action.id, "error": "ValueError"}
        reporting.decided("not recovered", level=logging.INFO, **where)
        return None
    call.stand_for(RECOVERY, action.id)
    return call


async def rebuilt(
    waiter: Waiter,
    handle: Handle,
    tool: Tool,
    request_at: int,
    undoes: str,
    route: str,
    *,
    by_worker: bool = False,
) -> GovernedCall:
    """The call with a stored request, or the undoing of an action. Raises ValueError for none."""
    if undoes:
        given = await undoing_calls.arguments(waiter, handle.ledger, tool, undoes)
        return GovernedCall(handle, tool, (), given)
    payload = await handle.ledger.payload(waiter, request_at) or b"{}"
    arguments = tool.parameters.arguments(payload, whole_records=by_worker)
    way, body = routes.Route.read(route), tool.queued_by[1] if by_worker else None
    is_error = functools.partial(way.is_error, quoting.shown(payload))
    job = Job(Judge(tool, (), is_error, is_pause=way.is_pause), body or way.body(tool), *arguments)
    return CallAsMade(tool, job, None).call(handle, None)
