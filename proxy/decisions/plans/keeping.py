"""The one commit that keeps a plan: its held calls' authorizations, and the others' undoings.

Each held call goes through the decisions of any other call, on a record in which those before it
have succeeded. So keys, limits and the checker see the plan as a whole.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple, cast

from onceward.decisions import call, undoing
from onceward.decisions.call import Decision
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.callers.worker import Keeper
from onceward.decisions.facts import Facts
from onceward.decisions.plans import claiming, dropping
from onceward.decisions.sharing import requests
from onceward.decisions.sharing.asking import Unapproved
from onceward.decisions.sharing.guards import Guarded, guard
from onceward.decisions.verdicts import BehindDoubt, Blocked, FinishFirst, NotAdmitted, Refusal
from onceward.model import fold
from onceward.model.plans.state import HeldCall, set_of
from onceward.model.policy import amounts
from onceward.model.policy.guards import Cap, digest
from onceward.model.record import FAILED, SUCCEEDED, Event, Record
from onceward.model.sharing import approvals
from onceward.model.sharing.state import APPROVED, NEVER, WAITING


class Candidate(NamedTuple):
    """A held call, ready to be decided. Its caller is a `Keeper`."""

    held: HeldCall
    ask: Ask
    guarded: Guarded
    stored: bytes
    """Its request, with the spellings that a worker needs."""


class Stopped(NotAdmitted):
    """One of the held calls was not admitted, so none is."""

    def __init__(self, candidate: Candidate, cause: NotAdmitted) -> None:
        self.candidate, self.cause = candidate, cause


class Outcome(NamedTuple):
    event: Event | None
    unapproved: list[str]
    """The requests for approval that wait. If there are any, the event only asks for those."""


class _FactsOnTrial:
    """The store does not have the requests of the entries that are only being tried."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self.tried: dict[int, bytes | None] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._facts, name)

    def payloads(self, positions: Sequence[int]) -> list[bytes | None]:
        stored = iter(self._facts.payloads([at for at in positions if at not in self.tried]))
        return [self.tried[at] if at in self.tried else next(stored) for at in positions]


def end(
    record: Record,
    facts: Facts,
    name: str,
    kept: int | None,
    request: str,
    candidates: Sequence[Candidate],
) -> Outcome:
    fields, undoings = dropping.of_plans(record, facts, name, kept, request)
    ending = Event("keep", fields)
    with contextlib.ExitStack() as trials:
        trials.enter_context(fold.trial(record, ending, *undoings))
        keeping = _Keeping(record, facts, trials)
        for each in candidates:
            try:
                keeping.authorize(each)
            except NotAdmitted as cause:
                raise Stopped(each, cause) from None
        closings = _closings(record, name, kept)
    if keeping.unapproved:
        asks = list(keeping.asks.values())
        return Outcome(dropping.together(asks) if asks else None, list(keeping.unapproved))
    first = [each for each in undoings if each.body["item"] in keeping.needed]
    dropping.in_order(first)
    rest = [each for each in undoings if each.body["item"] not in keeping.needed]
    dropping.in_order(rest, keeping.owed[-1]["item"] if keeping.owed else "")
    if keeping.owed:
        keeping.owed[0]["needs"] = list(keeping.needed)
    return Outcome(dropping.together([ending, *first, *keeping.events, *rest, *closings]), [])


def _closings(record: Record, name: str, kept: int | None) -> list[Event]:
    """The requests for approval that dropped plans have made."""
    return [
        Event("close", {"request": each.id, "status": "closed"})
        for each in approvals.live(record)
        if set_of(each.plan) == name and each.plan != f"{name}/{kept}"
    ]


class _Keeping:
    def __init__(self, record: Record, facts: Facts, trials: contextlib.ExitStack) -> None:
        self._record, self._trials = record, trials
        self._on_trial = _FactsOnTrial(facts)
        self._facts = cast(Facts, self._on_trial)
        self.events: list[Event] = []
        self.owed: list[dict[str, Any]] = []
        """The bodies of the entries that queue the calls."""
        self.needed: dict[str, None] = {}
        """The undoings that must free a key first."""
        self.asks: dict[str, Event] = {}
        self.unapproved: dict[str, None] = {}
        self._tools: set[str] = set()
        self._unseen: dict[str, Decimal] = {}
        """By sum, what the calls so far will take and the record does not show."""

    def _try(self, *events: Event) -> None:
        for event in (one for each in events for one in (*each.ahead, each)):
            self._trials.enter_context(fold.trial(self._record, event))
            self._on_trial.tried[self._record.position] = event.payload

    def authorize(self, candidate: Candidate) -> None:
        record, (_, ask, guarded, _) = self._record, candidate
        subject = claiming.subject_of(ask)
        freed = record.plans.owed.get(subject, {}) if subject else {}
        # A key that something before it in the queue will free is taken when the call is sent.
        guarded.is_deferred = bool(freed) or not self._tools.isdisjoint(undoing.opposites(ask.tool))
        guarded.unseen = self._unseen | {
            name: amounts.subtract(self._unseen.get(name, amounts.ZERO), amount)
            for name, amount in self._credits(list(freed)).items()
        }
        while (decision := self._decide(candidate)).move == "follow":
            assert decision.event is not None
            self.events.append(decision.event)
            self._try(decision.event)
        assert decision.event is not None
        if decision.move == "replay":
            self.events.append(decision.event)
            self._try(decision.event)
        else:
            self.needed |= dict.fromkeys(freed.values())
            self._queue(candidate, decision.event)

    def _credits(self, actions: list[str]) -> dict[str, Decimal]:
        found: dict[str, Decimal] = {}
        for stake in filter(None, map(self._record.shares.stakes.get, actions)):
            for name, share in stake.sums.items():
                if share.returns != NEVER:
                    found[name] = amounts.add(found.get(name, amounts.ZERO), Decimal(share.amount))
        return found

    def _decide(self, candidate: Candidate) -> Decision:
        record, facts, (_, ask, guarded, _) = self._record, self._facts, candidate
        assert isinstance(ask.caller, Keeper)
        ask.caller.approval = self._approval(ask)
        decision = call.decide(record, facts, ask, "", False)
        action = record.actions.get(decision.name)
        if action and decision.move == "wait":
            raise Blocked(action)
        if action and (decision.move == "doubt" or decision.plan.doubtful):
            Sight(record, facts, ask).recover_first(action)
            raise BehindDoubt(action)
        if action and decision.move == "replay" and action.status == FAILED:
            advice = "That failure is final. To try again, someone must first release that action"
            reason = "an equal call has failed"
            raise Refusal(reason, kind="conflict", actions=[action], advice=advice)
        try:
            checked = guard(record, facts, ask, guarded, decision)
            if checked.event is None or checked.event.kind != "ask":
                return checked
            checked.event.payload = checked.event.payload and candidate.stored
            event = self.asks.setdefault(ask.request.digests[0], checked.event)
            self.unapproved[event.body["request"]] = None
        except Unapproved as refusal:
            if approvals.status_of(record, refusal.asked) != WAITING:
                raise
            self.unapproved[refusal.asked.id] = None
        # The calls after it are still decided, so that all the approvals are asked for at once.
        return guard(record, facts, ask, replace(guarded, needs_approval=False), decision)

    def _approval(self, ask: Ask) -> str:
        """Two equal calls need two approvals, so this need not be the latest request."""
        record = self._record
        if ask.request.digests[0] not in record.shares.latest_asked:
            return ""
        for asked in approvals.live(record):
            if asked.digest == ask.request.digests[0] and asked.status == APPROVED:
                if asked.id in record.queue.items:
                    raise FinishFirst(asked.id)
                if self._facts.now_us() < requests.ends_at(asked):
                    return asked.id
        return ""

    def _queue(self, candidate: Candidate, event: Event) -> None:
        record, (held, ask, guarded, stored) = self._record, candidate
        event.payload = event.payload and stored
        body, terms = event.body, event.body.get("stake", {})
        body["attempt"] = ""
        caps = [each for each in record.policy.guards if isinstance(each, Cap)]
        for name, amount in terms.get("sums", {}).items():
            if guarded.is_deferred or any(cap.shared and name.startswith(cap.id) for cap in caps):
                taken = amounts.add(guarded.unseen.get(name, amounts.ZERO), Decimal(amount))
                self._unseen[name] = max(self._unseen.get(name, amounts.ZERO), taken)
        if guarded.is_deferred:
            body["deferred"] = True
            for field in "sums", "frees", "reverses", "returns":
                terms.pop(field, None)
        # What it will give back cannot be taken before it has succeeded.
        tried = body | {"stake": terms | {"reverses": {}}} if terms else body
        ended = {"action": body["action"], "attempt": "", "status": SUCCEEDED}
        self._try(replace(event, body=tried), Event("settle", ended))
        self._tools.add(ask.tool.name)

        item = terms.get("approval") or digest(record.nonce, held.id)[:16]
        owed = {"item": item, "action": body["action"], "branch": ask.place.locate(record)}
        owed |= {"reserves": not guarded.is_deferred, "needs": [], "was": held.id}
        if self.owed:
            owed |= {"needs": [self.owed[-1]["item"]], "follows": self.owed[-1]["action"]}
        self.owed.append(owed)
        self.events += event, Event("owe_held", owed)
