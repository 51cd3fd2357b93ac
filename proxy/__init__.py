"""Agents fork, restore, retry and crash. Their tools still run once.

Decorate each tool that has an effect, and call it inside a run. The proxy records the call before
it runs the tool, and answers a repeat from that record. `once` is for a payment, `when_meant` for
a setter or a message, and `every_time` for a tool whose every call counts.

    >>> from onceward import Proxy
    >>> proxy = Proxy("agent.db")
    >>> @proxy.once(key="order")
    ... def refund(order: str, cents: int) -> str:
    ...     print(f"refunding {cents} on order {order}")
    ...     return f"receipt {order}"
    >>> with proxy.run("ticket-1"):
    ...     refund("42", 500)
    ...     refund("42", 500)
    refunding 500 on order 42
    'receipt 42'
    'receipt 42'

The examples in the other docstrings go on from this one. They use its `proxy` and `refund`, and
take onceward's public names as imported.
"""

from onceward import edits
from onceward.api.http import http_rejected
from onceward.api.offline import check, verify
from onceward.api.plans import AsyncPlan, AsyncPlans, Plan, Plans
from onceward.api.proxy import Proxy
from onceward.api.run import AsyncRun, Run
from onceward.checker.registration import TransitionSystem
from onceward.decisions.callers.place import Fork
from onceward.errors import (
    Conflict,
    Denied,
    Diverged,
    EditRejected,
    Held,
    InDoubt,
    InvalidEdit,
    NeedsApproval,
    NotSent,
    OncewardError,
    Stale,
    StoreError,
    TooLarge,
    ToolFailed,
)
from onceward.model.policy.clauses import at_most, automaton, before, budget, exclusive, traces
from onceward.model.views import (
    Action,
    Approval,
    Checkpoint,
    Done,
    Finished,
    HistoryEntry,
    Outcome,
    Owed,
    RunInfo,
)
from onceward.model.workflow.authority import Authority
from onceward.model.workflow.declare import Rule, one_of, par, results, seq, step
from onceward.runtime.attempt import idempotency_key
from onceward.runtime.telemetry.notices import Notice

__all__ = [
    "Action",
    "Approval",
    "AsyncPlan",
    "AsyncPlans",
    "AsyncRun",
    "Authority",
    "Checkpoint",
    "Conflict",
    "Denied",
    "Diverged",
    "Done",
    "EditRejected",
    "Finished",
    "Fork",
    "Held",
    "HistoryEntry",
    "InDoubt",
    "InvalidEdit",
    "NeedsApproval",
    "NotSent",
    "Notice",
    "OncewardError",
    "Outcome",
    "Owed",
    "Plan",
    "Plans",
    "Proxy",
    "Rule",
    "Run",
    "RunInfo",
    "Stale",
    "StoreError",
    "TooLarge",
    "ToolFailed",
    "TransitionSystem",
    "at_most",
    "automaton",
    "before",
    "budget",
    "check",
    "edits",
    "exclusive",
    "http_rejected",
    "idempotency_key",
    "one_of",
    "par",
    "results",
    "seq",
    "step",
    "traces",
    "verify",
]
