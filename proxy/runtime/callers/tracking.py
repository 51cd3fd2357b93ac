"""One call, as its caller sees it: who that is, and what they learn from how the call ends."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from onceward.codec import Request
from onceward.decisions import call
from onceward.decisions.call import Decision
from onceward.decisions.callers.caller import Ask, Caller
from onceward.decisions.callers.program import PROGRAM
from onceward.decisions.facts import Facts
from onceward.decisions.identity import as_recorded
from onceward.decisions.plans import holding
from onceward.decisions.queue import earlier_forms
from onceward.decisions.replays import NOTHING
from onceward.decisions.sharing.guards import guard, idempotency_key
from onceward.decisions.tool import Tool
from onceward.decisions.undoing import key_paths
from onceward.decisions.verdicts import NotAdmitted, Refusal, TooEarly
from onceward.errors import OncewardError
from onceward.model.record import Record
from onceward.model.views import Action
from onceward.runtime import reading
from onceward.runtime.attempt import Flight
from onceward.runtime.context import Block, Observer
from onceward.runtime.handle import Handle
from onceward.runtime.sharing.guards import Guarding, Join
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter

AHEAD_WAIT_SECONDS = 1.0
"""How long a call that would not run waits for the calls before it in its turn to be decided."""
AHEAD_POLL_SECONDS = 0.005


class Tracking:
    """A call goes through `prepare`, then `decide` as often as it takes, then one ending.

    The ending is `answered` if the caller gets a final outcome, and otherwise `abandoned`.
    """

    later: Action | None = None
    """After a replay, the later success that may have outdated its result."""
    outdated = False
    idempotency_key = ""
    """That of the call's action, unless it is the one that follows from the action's id."""
    _block: Block | None = None
    _guarding: Guarding | None = None
    _decision: Decision | None = None
    _has_waited = False
    _early_until = 0.0

    def __init__(
        self,
        handle: Handle,
        tool: Tool,
        request: Request,
        arguments: tuple[tuple[Any, ...], Mapping[str, Any]],
        observer: Observer | None,
        enclosing: Flight | None,
        caller: Caller | None,
    ) -> None:
        """`enclosing` is the attempt whose body makes this call. `caller` replaces the usual."""
        self._handle = handle
        outer, memory, usual = "", handle.memory, handle.caller
        if enclosing and not caller and enclosing.is_around(handle):
            outer, memory, usual = enclosing.action, enclosing.memory, PROGRAM
        self.ask = ask = Ask(caller or usual, handle, memory, tool, request, arguments, outer)
        if outer and enclosing:
            ask.around = enclosing.asked
        if handle.plan and not (outer or caller):
            ask.plan = handle.plan
        if tool.undo:
            handle.opening.tools[tool.name] = tool
        if observer:
            ask.unseen, ask.tag = observer.unseen, observer.tag
            ask.reads_outcome = ask.is_observed = True
            if (block := observer.block) and block.run_id in (handle.run_id, None):
                self._block, ask.caller = block, block.caller
        self._claims = claims = ask.caller.claims(ask)
        if claims:
            claims.overlapped[ask] = []
        self.is_followed = bool(claims or observer or tool.approval or request.former)
        """If not, the call needs no `prepare`, and its caller may have no use for the ending."""

    def as_outermost_of_plan(self) -> None:
        """For `plan.queue`, which holds a call even inside a tool or a model's call."""
        ask, handle = self.ask, self._handle
        if ask.outer:
            ask.caller, ask.memory, ask.outer, self._block = handle.caller, handle.memory, "", None
            self._claims = ask.caller.claims(ask)
        ask.plan, ask.must_hold = handle.plan, True

    async def prepare(self, waiter: Waiter) -> None:
        """Do the waiting that a decision cannot. Recovery skips this, as it knows its action."""
        ask, block = self.ask, self._block
        if ask.tool.undone_by:
            _check_undoers(ask.tool)
        if ask.tool.approval:
            await self._guards().test_approval(waiter)
        if block:
            await block.arrive(waiter)
        if ask.request.former:
            ask.request = await self._handle.ledger.view(
                waiter, lambda record, _: as_recorded(record, ask.tool, ask.request, ask.outer)
            )
        if block and ask.tool.repeat == "auto" and block.would_double_too_soon(ask):
            await self._wait_for_earlier_calls(waiter, block, same_tool=False)

    def decide(self, record: Record, facts: Facts, action: str, only_doubt: bool) -> Decision:
        """Decide the call under the run's lock. `action` is empty until it has been admitted."""
        ask, claims = self.ask, self._claims
        tool, past = ask.tool, ask.memory.past
        if (former := ask.request.former) and (known := record.actions.get(action)):
            ask.request = former if former.is_stored_as(known.digests) else ask.request
        if record.shares.asked or record.queue.items:
            earlier_forms.recognize(record, facts, ask)
        if claims:
            if self._decision and self._decision.move == "send" and not action:
                claims.under_way.pop(ask, None)  # It lost a race, so that may be another's action.
            if not (past.handed or past.has_sent or action or claims.under_way):
                past.began = record.position  # The record may have been behind when it was opened.
        try:
            if only_doubt and action not in record.actions:
                raise Refusal("it was withdrawn, so there is nothing to recover")
            if ask.plan:
                decision = holding.decide(record, facts, ask, action, self._guards().call)
            else:
                decision = call.decide(record, facts, ask, action, only_doubt)
                is_guarded = tool.shared or tool.approval or tool.undoes or tool.original
                if is_guarded or record.policy.guards or record.shares.asked:
                    decision = guard(record, facts, ask, self._guards().call, decision)
        except (NotAdmitted, OncewardError):
            if claims:
                claims.under_way.pop(ask, None)
            raise
        if record.shares.stakes or record.idempotency_keys or tool.shared or record.unsent:
            self.idempotency_key = idempotency_key(record, decision)
        self._decision = decision
        if decision.resolution == "new":
            ask.memory.newest_at = ask.memory.met_at = record.position
        elif decision.action and decision.action.request_at > ask.memory.met_at:
            ask.memory.met_at = decision.action.request_at
        if claims:
            claims.under_way[ask] = decision.name
        return decision

    def _guards(self) -> Guarding:
        if self._guarding is None:
            self._guarding = Guarding(self._handle, self.ask)
        return self._guarding

    async def refused(self, waiter: Waiter, refusal: Refusal, join: Join) -> bool:
        """The decision was a refusal. False if the call should be decided again instead.

        A turn's calls may overlap. One that comes earlier in the turn may be about to replay the
        very action that this one is refused for, so it gets a moment to do so.
        """
        if self._guarding and not await self._guarding.refused(waiter, refusal, join):
            return False
        if isinstance(refusal, TooEarly):
            self._early_until = self._early_until or time.monotonic() + AHEAD_WAIT_SECONDS
            await waiter.sleep(10 * AHEAD_POLL_SECONDS)
            return time.monotonic() > self._early_until
        if refusal.kind != "diverged" or not self._block or self._has_waited:
            return True
        self._has_waited = True
        await self._wait_for_earlier_calls(waiter, self._block, same_tool=True)
        return False

    async def _wait_for_earlier_calls(self, waiter: Waiter, block: Block, same_tool: bool) -> None:
        deadline = time.monotonic() + AHEAD_WAIT_SECONDS
        while time.monotonic() < deadline and block.is_behind_others(same_tool):
            await waiter.sleep(AHEAD_POLL_SECONDS)

    async def answered(self, waiter: Waiter, action: str, *, replayed: bool) -> None:
        """The caller is about to get the action's result, or its final failure."""
        since = self._decision.since if self._decision else NOTHING
        if since.undone is not None:
            self.ask.memory.past.undone[action] = since.undone
        if since.let_go:
            self.ask.memory.past.let_go[action] = since.let_go
        if since.later:
            (self.later,) = await reading.actions(waiter, self._handle, [since.later])
            self.outdated = since.outdated
            if self.outdated and self._block and self._block.run_id:
                _suggest_auto(self.ask.tool, self.later)
        if replayed and self._claims:
            # Calls that overlapped when they were made must overlap when they are replayed too.
            await waiter.sleep(0)
        self.learn(action, sent=not replayed)

    def learn(self, name: str, *, sent: bool) -> None:
        def note(record: Record) -> None:
            if self._claims:
                self._claims.end(self.ask, answered=True)
            if action := record.actions.get(name):
                if self._block:
                    self._block.answered(action)
                self.ask.caller.answered(record, self.ask, action, sent)

        self._handle.ledger.peek(note)

    def held(self, name: str) -> None:
        """The caller is about to be told that its plan holds the call."""

        def note(record: Record) -> None:
            if self._claims:
                self._claims.end(self.ask, answered=True)
            self.ask.caller.told_held(self.ask, name)

        self._handle.ledger.peek(note)

    def abandoned(self, action: str) -> None:
        """The caller gets no final outcome. `action` is empty if the call was never admitted."""
        ask = self.ask
        claimed = self._claims.end(ask, answered=False) if self._claims else None
        self._handle.ledger.peek(lambda r: ask.caller.abandoned(r, ask, claimed or action))
        if claimed and self._block:
            self._block.abandoned(claimed)

    def hold(self, action: str) -> None:
        """The caller has been given a stream, so the action is its own until `let_go`."""
        if self._claims:
            self._claims.under_way[self.ask] = action

    def let_go(self) -> None:
        """Takes no lock, since the garbage collector may call it."""
        if self._claims:
            self._claims.end(self.ask, answered=False)


def _check_undoers(tool: Tool) -> None:
    """Warn of a name in `undone_by` that is no tool, or whose tool cannot name the key.

    This is checked at a call, because that tool may be decorated later than this one.
    """
    for name in tool.undone_by:
        if undoer := tool.peers.get(name):
            given, paths = undoer.parameters, key_paths(tool, undoer)
            known = (e for e in paths if given.declares(e.partition(".")[0]) or given.declares(e))
            if lacking := [e for e in sorted(set(paths) - set(known)) if not given.is_extra(e)]:
                reporting.warn(
                    f"{tool.name} is undone by {name}, which has no '{lacking[0]}', so it never "
                    f"frees a key. Give it that parameter, or a key with as many parts"
                )
        else:
            reporting.warn(
                f"{tool.name} is undone by {name!r}, which is not a tool of this proxy. Declare "
                "both in every process that calls either, or that one's success may free no key"
            )


def _suggest_auto(tool: Tool, later: Action) -> None:
    if tool.repeat or tool.undone_by or later.tool != tool.name or tool.was_told_of_auto:
        return
    tool.was_told_of_auto = True
    reporting.warn(
        f"a model called {tool.name} with an earlier request, after another request to it had "
        f"succeeded, and the call was not run. If {tool.name} may do the same thing again when "
        "that is meant, as a setter does, declare it with @proxy.when_meant"
    )
