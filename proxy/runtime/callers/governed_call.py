"""One call as its caller asks it: what it is decided with, and what the caller learns from it."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Mapping
from typing import Any

from onceward.codec import Request
from onceward.decisions import call
from onceward.decisions.call import Decision
from onceward.decisions.callers.counts import Counted, Counts, FirstUnseen
from onceward.decisions.facts import Facts
from onceward.decisions.identity import Ask, as_recorded
from onceward.decisions.sharing.guards import guard, shared_key
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import NotAdmitted, Refusal
from onceward.errors import Denied, OncewardError, TooLarge
from onceward.model.record import SUCCEEDED, UNSENT, Record
from onceward.model.views import Action
from onceward.runtime import reading
from onceward.runtime.context import Caller, Observer
from onceward.runtime.handle import Handle
from onceward.runtime.sharing.guards import Guarding, Join
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter

AHEAD_WAIT_SECONDS = 1.0
"""How long a call that would not run waits for the calls before it in its turn to be decided."""
AHEAD_POLL_SECONDS = 0.005


class Asking:
    """A call goes through `prepare`, then `decide` as often as it takes, then one ending.

    The ending is `answered` if the caller gets a final outcome, and otherwise `abandoned`.
    """

    later: Action | None = None
    """After a replay, the later success that may have outdated its result."""
    outdated = False
    shared_key = ""
    """The idempotency key of the call's action, if that is shared between runs."""
    _guarding: Guarding | None = None
    _decision: Decision | None = None
    _has_waited = False

    def __init__(
        self,
        handle: Handle,
        tool: Tool,
        request: Request,
        arguments: tuple[tuple[Any, ...], Mapping[str, Any]],
        observer: Observer | None,
        outer: tuple[str, Counts] | None,
        step: tuple[str, str] | None,
    ) -> None:
        """`outer` has the action and the counts of the tool whose body makes this call."""
        self._handle = handle
        self._arguments = arguments
        self._observer = observer
        self._counts = counts = outer[1] if outer else handle.counts
        within = outer[0] if outer else ""
        self._ask = ask = Ask(handle, tool, request, within, step, counts.memory)
        self._caller: Caller | None = None
        self._claims: dict[object, str] | None = None
        """Where the call notes its action, if its caller's other calls need to know."""
        if observer:
            ask.unseen, ask.tag, ask.is_observed = observer.unseen, observer.tag, True
            ask.seen = observer.seen
            # A tool's body may open another run, whose calls are no part of this conversation.
            if (caller := observer.caller) and caller.run_id == handle.run_id:
                self._caller = caller
                ask.client_window_us = caller.window_us
                ask.hides_history = caller.is_the_opening
                if not ask.hides_history:
                    self._claims = caller.claims
                    return
        if (
            ask.hides_history
            or tool.repeat == "auto"
            or tool.undoes
            or handle.opening.request
            or (tool.repeat and request.extra_identities.to_look_up)
        ):
            self._claims = counts.memory.claims
            counts.memory.overlapped[ask] = []

    async def prepare(self, waiter: Waiter) -> None:
        """Do the waiting that a decision cannot. Recovery skips this, as it knows its action."""
        ask, observer, counts = self._ask, self._observer, self._counts
        if ask.tool.undone_by:
            _check_undoers(ask.tool)
        if ask.tool.approval:
            await self._guards().test_approval(waiter)
        if self._caller:
            await self._caller.arrive(waiter)
            ask.turn_call = self._caller.turn_call
        if ask.request.former:
            ask.request = await self._as_recorded(waiter, ask.request)
        if ask.tool.repeat == "auto" and self._would_double_too_soon():
            await self._wait_for_earlier_calls(waiter, same_tool=False)
        if ask.tool.repeat is not True or ask.turn_call:
            return
        if observer and observer.seen is not None:
            ahead = await self._equal_ahead(waiter, observer)
            ask.occurrence = FirstUnseen(ask.outer, observer.seen, ahead)
        elif ask.outer or not self._handle.opening.request:
            identity = f"{ask.tool.name}:{ask.request.identities[-1]}"
            if failed := counts.failed.get(identity):
                for number in await self._reopened(waiter, dict(failed)):
                    if failed.pop(number, None):
                        counts.give_back(identity, number)
            ask.occurrence = Counted(ask.outer, counts, identity)

    def decide(self, record: Record, facts: Facts, action: str, only_doubt: bool) -> Decision:
        """Decide the call under the run's lock. `action` is empty until it has been admitted."""
        ask = self._ask
        if (former := ask.request.former) and (known := record.actions.get(action)):
            ask.request = former if former.is_stored_as(known.digests) else ask.request
        claims = self._claims
        if claims is not None and self._decision and self._decision.move == "send":
            claims.pop(ask, None)  # Its entry lost a race, so that action may be somebody else's.
        try:
            if only_doubt and action not in record.actions:
                raise Refusal("it was withdrawn, so there is nothing to recover")
            decision = call.decide(record, facts, ask, action, only_doubt)
            if record.policy.guards or ask.tool.shared or ask.tool.approval:
                decision = guard(record, facts, ask, self._guards().call, decision)
        except (NotAdmitted, OncewardError):
            if claims is not None:
                claims.pop(ask, None)
            raise
        if record.shares.stakes or ask.tool.shared:
            self.shared_key = shared_key(record, decision)
        self._decision = decision
        if claims is not None:
            claims[ask] = decision.name
        return decision

    def _guards(self) -> Guarding:
        if self._guarding is None:
            self._guarding = Guarding(self._handle, self._ask, self._arguments)
        return self._guarding

    async def refused(self, waiter: Waiter, refusal: Refusal, join: Join) -> bool:
        """The decision was a refusal. False if the call should be decided again instead.

        A turn's calls may overlap. One that comes earlier in the turn may be about to replay the
        very action that this one is refused for, so it gets a moment to do so.
        """
        if self._guarding and not await self._guarding.refused(waiter, refusal, join):
            return False
        if refusal.kind != "diverged" or not self._caller or self._has_waited:
            return True
        self._has_waited = True
        await self._wait_for_earlier_calls(waiter, same_tool=True)
        return False

    def _would_double_too_soon(self) -> bool:
        """Whether the call looks like a double, though one before it in its turn may yet succeed.

        A model that ran the tests may ask for an edit and for the tests again, in one turn. The
        answer must not depend on which of the framework's threads starts first.
        """
        if not (self._caller and self._caller.is_behind_others(same_tool=False)):
            return False
        return self._handle.ledger.peek(lambda record: call.equals_recent(record, self._ask))

    async def _wait_for_earlier_calls(self, waiter: Waiter, *, same_tool: bool) -> None:
        assert self._caller is not None
        deadline = time.monotonic() + AHEAD_WAIT_SECONDS
        while time.monotonic() < deadline and self._caller.is_behind_others(same_tool):
            await waiter.sleep(AHEAD_POLL_SECONDS)

    async def answered(self, waiter: Waiter, action: str, *, failed: bool, replayed: bool) -> None:
        """The caller is about to get the action's result, or its final failure."""
        ask, decision = self._ask, self._decision
        if failed and ask.occurrence:
            ask.occurrence.failed(action)
        if ask.seen is not None and ask.tool.repeat is not True:
            ask.seen.add(action)
        if decision and decision.later:
            (self.later,) = await reading.actions(waiter, self._handle, [decision.later])
            self.outdated = decision.outdated
            if self.outdated and self._caller:
                _suggest_auto(ask.tool, self.later)
        if self._caller and not ask.hides_history:
            return
        if self._claims is None and not ask.memory.awaits_success:
            return
        if replayed and self._claims is not None:
            # Calls that overlapped when they were made must overlap when they are replayed too.
            await waiter.sleep(0)
        self._handle.ledger.peek(lambda record: self._remember(record, action))

    def _remember(self, record: Record, name: str) -> None:
        memory, action = self._ask.memory, record.actions.get(name)
        if self._claims is not None:
            self._claims.pop(self._ask, None)
            memory.overlapped.pop(self._ask, None)
            if action:
                memory.give(record, action)
        elif action and action.status == SUCCEEDED:
            memory.succeeded(action)

    def abandoned(self, action: str) -> None:
        """The caller gets no final outcome. `action` is empty if the call was never admitted."""
        ask = self._ask
        if ask.occurrence:
            ask.occurrence.give_back()
        ask.memory.overlapped.pop(ask, None)
        if self._claims is None or (claimed := self._claims.pop(ask, None)) is None:
            return
        if self._caller:
            self._caller.abandoned(claimed)
        if ask.hides_history or not self._caller:
            ask.memory.asked.add(claimed)

    async def _as_recorded(self, waiter: Waiter, request: Request) -> Request:
        ask = self._ask
        return await self._handle.ledger.view(
            waiter, lambda record, _: as_recorded(record, ask.tool, request, ask.outer)
        )

    async def _reopened(self, waiter: Waiter, failed: dict[int, str]) -> list[int]:
        def look(record: Record, facts: Facts) -> list[int]:
            self._handle.locate(record)
            found = {number: record.actions.get(name) for number, name in failed.items()}
            return [n for n, action in found.items() if not action or action.status == UNSENT]

        return await self._handle.ledger.view(waiter, look)

    async def _equal_ahead(self, waiter: Waiter, observer: Observer) -> int:
        (args, kwargs), ask, equal = self._arguments, self._ask, 0
        for changed in observer.ahead:
            with contextlib.suppress(TypeError, Denied, TooLarge):  # That call is no action.
                other = ask.tool.parameters.request(args, {**kwargs, **changed}, observer.context)
                other = await self._as_recorded(waiter, other) if other.former else other
                equal += other.identities[-1] == ask.request.identities[-1]
        return equal


def _check_undoers(tool: Tool) -> None:
    """Warn of a name in `undone_by` that is no tool.

    This is checked at a call, because that tool may be decorated later than this one.
    """
    for name in tool.undone_by:
        if name not in tool.peers:
            reporting.warn(
                f"{tool.name} is undone by {name!r}, which is not a tool of this proxy; unless "
                "another process calls that tool, nothing will free the key"
            )


def _suggest_auto(tool: Tool, later: Action) -> None:
    if tool.repeat or later.tool != tool.name or tool.was_told_of_auto:
        return
    tool.was_told_of_auto = True
    reporting.warn(
        f"a model called {tool.name} with an earlier request, after another request to it had "
        f"succeeded, and the call was not run. If {tool.name} may do the same thing again when "
        'that is meant, as a setter does, declare it with repeat="auto"'
    )
