"""Where a run stands now: what is running, what is in doubt, and what keeps it from being done."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from onceward.admin import journals
from onceward.decisions.sharing import requests
from onceward.model.record import IN_DOUBT, SENT, UNSENT, Authorization, Record
from onceward.model.sharing import approvals, stakes
from onceward.model.sharing.state import APPROVED, WAITING
from onceward.model.workflow.flow import EMPTY
from onceward.runtime.engine import Engine
from onceward.runtime.entries import Damaged, Newer
from onceward.runtime.facts import FactNeeded, TransactionFacts
from onceward.runtime.ledger import Ledger
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking
from onceward.store.interface import Liveness, RunSummary, Store

RUNNING = "running"
UNFINISHED = "unfinished"
FINISHED = "finished"
STATES = (IN_DOUBT, RUNNING, UNFINISHED, FINISHED, Damaged.state, Newer.state)

_GONE = {
    Liveness.DEAD: "its sender is gone",
    Liveness.LOST: "its sender lost its lock: it died, or only lost its connection",
}


@dataclass(frozen=True)
class RunOverview:
    store: Store
    run_id: str
    record: Record
    attempts: dict[str, Liveness]
    """The attempts that have not reported, each with what the system says of its sender."""
    requests: dict[str, str]
    """How each request for approval stands now, unless an entry has ended it."""

    def status(self, action: Authorization) -> str:
        if action.status != SENT:
            return action.status
        return RUNNING if self.attempts[action.attempt] is Liveness.ALIVE else IN_DOUBT

    def cause(self, action: Authorization) -> str | None:
        """Why the action is in doubt, or why its result was not stored."""
        if action.status == SENT:
            return _GONE.get(self.attempts[action.attempt])
        return action.cause or None

    def key(self, action: Authorization) -> str:
        return stakes.idempotency_key(self.record, action.id)

    def having(self, status: str) -> list[Authorization]:
        return [each for each in self.record.actions.values() if self.status(each) == status]

    def counts(self) -> Counter[str]:
        return Counter(map(self.status, self.record.actions.values()))

    def open_forks(self) -> list[str]:
        forks, tree = self.record.forks, self.record.tree
        return [f.name for group, f in forks.items() if not f.merged and tree.is_current(group)]

    def owed(self) -> list[str]:
        """The ids of its items, but for those whose approval is over."""
        return list(filter(self.is_owed, self.record.queue.items))

    def is_owed(self, item: str) -> bool:
        return item in self.record.queue.items and self.requests.get(item, APPROVED) == APPROVED

    @functools.cached_property
    def plans_by_action(self) -> dict[str, list[str]]:
        """The plans whose outermost calls stood for each action."""
        found: dict[str, list[str]] = {}
        for plan, actions in self.record.plans.own.items():
            for action in actions:
                found.setdefault(action, []).append(plan)
        return found

    def _is_wanted(self, unsent: Authorization) -> bool:
        """What a plan or an ending left unsent is tried again only while it is owed."""
        return unsent.id not in self.record.plans.made

    def outstanding(self) -> list[str]:
        """Everything that keeps the run from being finished, in words."""
        counts, unsent = self.counts(), self.having(UNSENT)
        conditions = {
            "an action is in doubt": counts[IN_DOUBT],
            "an action is running": Liveness.ALIVE in self.attempts.values(),
            "an action is unsent and may be tried again": any(map(self._is_wanted, unsent)),
            "the workflow is unfinished": self.record.remaining() is not EMPTY,
            "a fork is open": self.open_forks(),
            "plans are open": self.record.plans.open,
            "a call waits for approval": WAITING in self.requests.values(),
            "an approved call has not been sent": APPROVED in self.requests.values(),
            "a call is owed": self.owed(),
        }
        return [words for words, holds in conditions.items() if holds]

    def state(self) -> str:
        if self.having(IN_DOUBT):
            return IN_DOUBT
        if Liveness.ALIVE in self.attempts.values():
            return RUNNING
        return UNFINISHED if self.outstanding() else FINISHED

    def find(self, name: str) -> Authorization:
        """The action with this id or idempotency key, or the only one with this label."""
        actions = self.record.actions
        if name in actions:
            return actions[name]
        found = [each for each in actions.values() if self.key(each) == name]
        found = found or [each for each in actions.values() if each.label == name]
        if len(found) == 1:
            return found[0]
        if found:
            raise journals.NotFound(
                f"{len(found)} actions of the run {self.run_id!r} have the label {name!r}: "
                "give the id or the idempotency key of one"
            )
        if name in self.record.withdrawn:
            raise journals.NotFound(f"the action {name!r} was never sent, and has been withdrawn")
        raise journals.NotFound(f"the run {self.run_id!r} has no action {name!r}")


def _unreported(record: Record) -> Iterator[str]:
    for action in record.actions.values():
        yield from action.attempts_maybe_running.split()
        if action.status == SENT:
            yield action.attempt


def read(store: Store, run_id: str) -> RunOverview:
    """The ledger reads again after it asks about a sender, so a clean exit is never a doubt."""

    def look(record: Record, facts: TransactionFacts) -> RunOverview:
        attempts = {attempt: facts.liveness(attempt) for attempt in _unreported(record)}
        return RunOverview(store, run_id, record, attempts, {})

    engine = Engine(store, None)
    ledger = Ledger(engine, run_id)
    standing = run_blocking(ledger.view(BLOCKING, look))
    for each in approvals.live(standing.record):
        # Only shared journals are read from here on, so the record stays as it was judged.
        facts = TransactionFacts(ledger)
        while each.id not in standing.requests:
            try:
                standing.requests[each.id] = requests.standing(standing.record, facts, each).status
            except FactNeeded as need:
                facts.known[need.key] = run_blocking(_fetched(need))
    if not standing.record.nonce:
        raise journals.no_such_run(store, run_id)
    return standing


async def _fetched(need: FactNeeded) -> object:
    return await need.fetch(BLOCKING)


def survey(
    store: Store, runs: Iterable[RunSummary]
) -> Iterator[tuple[RunSummary, RunOverview | Damaged]]:
    """Each run that still exists. A damaged one does not hide those after it."""
    for run in runs:
        try:
            yield run, read(store, run.id)
        except journals.NotFound:
            continue
        except Damaged as damage:
            yield run, damage
