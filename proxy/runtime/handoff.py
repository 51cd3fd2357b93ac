"""A call that one process authorizes, a second carries out, and perhaps a third reports on.

It is decided like any other, and its entries are the usual ones. It has no `Flight`: the attempt
runs for as long as its owner lives and nobody has reported its end. See `owners`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from onceward.decisions.call import Decision
from onceward.decisions.callers.agent import Agent, Awareness, Repeat
from onceward.decisions.endings import INTERRUPTED
from onceward.decisions.tool import Tool
from onceward.errors import Diverged, NotSent, ToolFailed
from onceward.model.policy.guards import Cap, Same
from onceward.model.record import IN_DOUBT, SENT, SUCCEEDED, UNSENT, Authorization, Event, Record
from onceward.model.views import Action
from onceward.runtime import owners, reading, resolving
from onceward.runtime.call import GovernedCall
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.waiting.waiter import Waiter


@dataclass(frozen=True)
class Clearance:
    """Whether a call may be carried out. `Handoff.start` returns it.

    Attributes:
        action: The id of the call's action, if it may. Otherwise empty.
        repeat: If it may not: "doubled" if it equals a success or a running call; "lost" if it
            may repeat an action that the agent has lost; "unproven" if one that is in doubt.
        earlier: Those actions.
    """

    action: str = ""
    repeat: Repeat | None = None
    earlier: Sequence[Action] = ()


class _HandedOff(GovernedCall):
    attempt = ""

    def _decide(self, record: Record, facts: TransactionFacts) -> tuple[Event | None, Decision]:
        self._node = self.handle.node
        step = self._tracking.decide(record, facts, self.action, False)
        if step.move == "send" and step.event:
            step.event.body["attempt"] = self.attempt
        return step.event, step

    async def _join(self, waiter: Waiter, action: Authorization) -> Any:
        """Once its entry is durable the call is decided again, and finds its own attempt."""
        return None if action.attempt == self.attempt else await super()._join(waiter, action)


async def start(
    waiter: Waiter,
    handle: Handle,
    call_id: str,
    pid: int,
    governed: tuple[Tool, Mapping[str, Any]],
    knows: Awareness | None,
    note: Mapping[str, Any],
) -> Clearance:
    tool, arguments = governed
    if tool.repeat is True or tool.idempotent or tool.reconcile or not tool.parameters.keyed:
        raise ValueError(
            f"{tool.name} cannot be handed off: it must have a key, and neither repeat=True, "
            "idempotent nor reconcile"
        )
    call, caller = _HandedOff(handle, tool, (), arguments), Agent(knows, note)
    call.attempt, call._caller = owners.attempt_for(pid, call_id), caller
    try:
        await call.run(waiter)
    except Diverged as refusal:
        if caller.repeat is None:
            raise
        repeat, earlier = caller.repeat, refusal.actions
    else:
        if call.status is None:
            return Clearance(call.action)
        repeat, earlier = "doubled", await reading.actions(waiter, handle, [call.action])

    def refused(record: Record, _: object) -> tuple[Event | None, None]:
        body = {"handoff": dict(note), "repeat": repeat}
        found = filter(None, (record.actions.get(each.id) for each in earlier))
        shown = [each.id for each in found if each.status != UNSENT]
        events = [Event("replay", {"action": name} | body) for name in shown]
        if events:
            events[-1].ahead = tuple(events[:-1])
        return events[-1] if events else None, None

    await handle.ledger.transact(waiter, refused)
    return Clearance("", repeat, earlier)


async def counted(waiter: Waiter, handle: Handle, label: str) -> list[str] | None:
    policy = await handle.ledger.view(waiter, lambda record, _: record.policy)
    guards = [each for each in policy.guards if label in each.mentions]
    if not guards and not any(each.watches(label) for each in policy.clauses):
        return None
    names = [name for each in guards if isinstance(each, Same) for name in each.arguments]
    names += [
        n for each in guards if isinstance(each, Cap) for n in (each.argument, *each.per) if n
    ]
    return sorted(set(names))


async def report(waiter: Waiter, handle: Handle, call_id: str, name: str, outcome: Any) -> None:
    def decide(record: Record, _: object) -> tuple[Event | None, None]:
        action = record.actions.get(name)
        if action is None or not owners.is_for(action.attempt, call_id):
            return None, None  # A person has resolved it, or another call has sent it since.
        body, payload = {"action": name, "attempt": action.attempt, "status": IN_DOUBT}, None
        if isinstance(outcome, InterruptedError):
            body["cause"] = INTERRUPTED.cause
        elif isinstance(outcome, Exception) and not isinstance(outcome, NotSent | ToolFailed):
            body["cause"] = str(outcome) or f"it raised {type(outcome).__name__}"
        else:
            body["status"], payload = resolving.encode_outcome(handle, action.tool, outcome)
        if action.status == SENT:
            return Event("settle", body, payload), None
        is_proof = action.status == IN_DOUBT and body["status"] == SUCCEEDED
        return Event("late", body, payload) if is_proof else None, None

    await handle.ledger.transact(waiter, decide)
