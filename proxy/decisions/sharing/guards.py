"""The last checks before a request is sent: `same=`, the shared key, the caps and the approval.

They run in that order, for three reasons. A caller that `same=` refuses must not be shown another
run's receipt. A call that gets another run's outcome must spend nothing. And nobody should be asked
to approve a call that a cap would refuse.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, NamedTuple

from onceward.codec import convert, quoting, wire
from onceward.decisions import freeing, undoing
from onceward.decisions.call import Decision
from onceward.decisions.callers.caller import Ask
from onceward.decisions.facts import Facts
from onceward.decisions.plans import undoings
from onceward.decisions.sharing import asking, forms
from onceward.decisions.sharing.expiry import claim_on, journals_of_key
from onceward.decisions.tool import Tool
from onceward.decisions.undoing import undone_tools
from onceward.decisions.verdicts import Blocked, FinishFirst, NotAdmitted, Refusal
from onceward.model.names import idempotency_key_for
from onceward.model.policy import amounts
from onceward.model.policy.guards import Cap, Guard, Same, digest, duration
from onceward.model.record import FINAL, SENT, SUCCEEDED, UNSENT, Event, Record
from onceward.model.sharing import stakes
from onceward.model.sharing.state import APPROVED, ON_EITHER, OPEN, UNDONE, Body, Claim, Tally

_short = quoting.Short(100)


class Withheld(Refusal):
    """A guard refuses the call. The reason is the whole message, and quotes no earlier action."""


class HeldElsewhere(Refusal):
    """An action of another run has the call's shared key."""

    def __init__(self, claim: Claim) -> None:
        super().__init__("another run has its key")
        self.claim = claim


class Finished(NamedTuple):
    """The final outcome of another run's action that has the call's key and its very request."""

    claim: Claim
    outcome: bytes | None
    cause: str
    """Why there is no stored outcome."""
    stands_on: list[list[str]]


@dataclass(slots=True)
class Guarded:
    """What the guards know of a call besides its `Ask`."""

    needs_approval: bool | Exception = False
    """What the tool's `approval` said of the call, or raised."""
    finished: Finished | None = None
    pruned: Claim | None = None
    """A claim on the call's key whose run was found to be gone."""
    asked: str = ""
    """The id of the request for approval that this call has proposed."""
    is_deferred: bool = False
    """For a held call: whether its key is still another action's, which the queue will undo."""
    unseen: Mapping[str, Decimal] = field(default_factory=dict)
    """For a held call: by sum, what the queue will have taken or given back before it is sent."""


def guard(record: Record, facts: Facts, ask: Ask, call: Guarded, decision: Decision) -> Decision:
    """Check a decision to send against the guards. Raises `NotAdmitted` to refuse it.

    Usually this gives the same decision, with the action's stake added to its entry. It may give
    another instead: to ask for approval, or to record another run's outcome.

    The first check uses the shared journals as this process last saw them. That is enough to send,
    since the commit fails if they have changed. Any other answer is checked again on a fresh read.
    """
    event = decision.event
    if event is None or not _takes_stake(record, decision):
        return decision
    try:
        guarded = _Check(record, facts, ask, call, fresh=False).decide(decision, event)
        if guarded is decision:
            return decision
    except NotAdmitted:
        pass
    return _Check(record, facts, ask, call, fresh=True).decide(decision, event)


def _takes_stake(record: Record, decision: Decision) -> bool:
    """Whether it sends a new or an unsent action. One in doubt, or held, has what it took."""
    known = record.actions.get(decision.name)
    is_free = known is None or (known.status == UNSENT and known.id not in record.plans.reserved)
    return decision.move == "send" and is_free


def idempotency_key(record: Record, decision: Decision) -> str:
    """The key of the decision's action, or nothing if it is the one that follows from the id."""
    body = decision.event.body if decision.event else {}
    stake = record.shares.stakes.get(decision.name)
    shared = stake.idempotency_key if stake else ""
    if body and _takes_stake(record, decision):
        shared = body.get("stake", {}).get("idempotency_key", "")
    return shared or body.get("idempotency_key") or record.idempotency_keys.get(decision.name, "")


class _Check:
    """One pass through the guards, which collects in `_terms` what the action will take."""

    def __init__(self, record: Record, facts: Facts, ask: Ask, call: Guarded, fresh: bool) -> None:
        self._record, self._facts, self._ask, self._call = record, facts, ask, call
        self._fresh = fresh
        self._label = ask.request.label
        self._now_us = facts.now_us()
        self._terms: Body = {}
        self._done_us = 0
        """When the action that this call would undo succeeded, if that still stands."""

    def decide(self, decision: Decision, event: Event) -> Decision:
        guards, terms = self._record.policy.guards, self._terms
        if self._ask.tool.original:  # No guard refuses an undoing.
            undone = event.body.get("undoes") or self._record.plans.undoes[decision.name]
            event.body["stake"] = undoings.terms(self._record, self._facts, undone)
            return decision
        for each in guards:
            if isinstance(each, Same):
                self._check_same(each)
        if self._ask.tool.undoes:
            self._note_undone()
        has_key = self._ask.tool.shared and not self._call.is_deferred
        if has_key and (finished := self._check_key(event.body)):
            return self._adoption(decision, event, finished)
        for each in guards:
            if isinstance(each, Cap) and self._label in each.of:
                try:
                    self._check_cap(each)
                except Withheld:
                    credit = self._fresh and undoings.credit(self._record, self._facts, each)
                    if not credit:
                        raise
                    return Decision("follow", "", decision.resolution, credit)
        if request := self._check_approval(event):
            return Decision("follow", "", decision.resolution, request)
        if terms:
            event.body["stake"] = terms | {"checked_us": self._now_us}
        return decision

    def _value(self, guard: Guard, path: str) -> Any:
        try:
            return self._ask.value(path)
        except (LookupError, ValueError):
            raise Withheld(f"{guard} needs the argument {path!r}, which the call lacks") from None

    def _group(self, guard: Guard, paths: Sequence[str]) -> str:
        return group_of(guard, [self._value(guard, path) for path in sorted(paths)])

    def _spelled(self, paths: Sequence[str]) -> str:
        return ", ".join(f"{path}={_short.repr(self._ask.value(path))}" for path in paths)

    def _check_same(self, same: Same) -> None:
        record, shares = self._record, self._record.shares
        if self._label in same.first:
            try:
                self._terms.setdefault("proves", []).append(self._group(same, same.arguments))
            except Withheld:
                return  # It lacks the argument, so it may run but meets no condition.
        elif self._label in same.then:
            needed = self._group(same, same.arguments)
            if undoings.proves(record, needed):
                self._terms.setdefault("needs", []).append(needed)
                return
            for name in record.unsettled:
                proves = name in shares.stakes and needed in shares.stakes[name].proves
                if proves and self._facts.status(record.actions[name]) == SENT:
                    raise Blocked(record.actions[name])
            raise Withheld(
                f"{same} needs {same.first} to succeed first with {self._spelled(same.arguments)}"
            )

    def _note_undone(self) -> None:
        """Note the shared keys that this call's success will free, and who holds them now."""
        record, ask = self._record, self._ask
        for tool in undone_tools(ask.tool):
            standing = None
            # With nothing to free, it still says that it is running, so that the other call waits.
            for journal in undoing.journals(record, self._facts, ask, [tool]):
                self._terms.setdefault("frees", {})[journal] = []
            for journal, claim in undoing.claims(record, self._facts, ask, [tool]):
                if claim.owed and not self._call.is_deferred:
                    raise FinishFirst(claim.owed.action, claim.owed.run)
                if claim.status == OPEN:
                    undoing.settle_elsewhere(record, ask, claim.holder)
                if claim.status in FINAL:
                    freed = [*claim.holder, claim.idempotency_key]
                    self._terms["frees"][journal] = freed
                if claim.status == SUCCEEDED:
                    self._done_us, standing = max(self._done_us, claim.since_us), claim
            self._note_reversed(ask.tool.peers[tool], standing)

    def _note_reversed(self, tool: Tool, claim: Claim | None) -> None:
        """Note the action that this call's success undoes, if it has an `undo` or an amount."""
        record, plans = self._record, self._record.plans
        name, sums = "", {}
        if tool.undo or any(isinstance(each, Cap) and each.credit for each in record.policy.guards):
            names = tool.qualified(tuple(undoing.key_in(tool, self._ask)))
            action = freeing.latest(record, names)[1] if names else None
            if action and (item := plans.item_that_undoes(action.id)) and not self._ask.caller.item:
                raise FinishFirst(item)
            if action and not claim and (action.id in plans.undone or item):
                raise Withheld(f"the {tool.name} with its key has been undone already")
            if action and action.status == SUCCEEDED:
                name, stake = action.id, record.shares.stakes.get(action.id)
                # For a shared key, only its journal knows if a shared sum has had the amount back.
                held = stake.sums.items() if stake else ()
                sums = {each: share for each, share in held if not (tool.shared and share.shared)}
        if name or (claim and claim.sums):
            found = undoings.reversal(record, name, sums, claim, ON_EITHER)
            self._terms.setdefault("reverses", {}).update(found)

    def _check_key(self, body: Body) -> Finished | None:
        """Take the shared key, or give the outcome that another run has for it."""
        record, tool = self._record, self._ask.tool
        journals = journals_of_key(record.shares.scope, tool, self._ask.request)
        self._terms |= forms.to_note(record, self._facts, tool)
        former = forms.former_journals(record, self._facts, tool, self._ask, tool.parameters.key)
        journals = list(dict.fromkeys([*journals, *former])) if former else journals
        claims = [c for each in journals if (c := claim_on(self._facts, each, self._fresh))]
        self._terms.update(keys=journals, within_us=tool.within_us)
        # An undoing may know only some spellings of the key. It ends the claims under all of them.
        undone = {claim.holder for claim in claims if claim.status == UNDONE}
        for claim in claims:
            if claim.owed:
                raise FinishFirst(claim.owed.action, claim.owed.run)
            for undoer in claim.undoers:
                undoing.settle_elsewhere(record, self._ask, undoer)
            if claim.holder in undone and claim.status != UNDONE:
                self._terms.setdefault("undone", []).append(list(claim.holder))
                continue
            # A run is pruned once its key has expired. A longer `within` cannot bring that back.
            within_us = claim.within_us if claim == self._call.pruned else tool.within_us
            if claim.binds(self._now_us, within_us):
                if self._call.finished and self._call.finished.claim.of_holder == claim.of_holder:
                    return self._call.finished
                raise HeldElsewhere(claim)
        # If the key's last action was this request and was not sent, its idempotency key goes on.
        name, digest = body["action"], self._ask.request.digests[0]
        unsent = (claim for claim in claims if claim.status == UNSENT and digest in claim.digests)
        inherited = next((claim.idempotency_key for claim in unsent), "")
        # Otherwise it needs a new one. The action's name is not enough for that once the key has a
        # history, since another run may have continued this very action and used its key.
        own = idempotency_key_for(record.nonce, f"{name} {record.position}" if claims else name)
        self._terms["idempotency_key"] = inherited or body.get("idempotency_key", own)
        return None

    def _adoption(self, decision: Decision, event: Event, finished: Finished) -> Decision:
        """Enter the other run's action in this run, already settled, so that nothing is sent."""
        claim = finished.claim
        if claim.status == SUCCEEDED and self._done_us > claim.since_us:
            raise Withheld(undoing.DONE_AGAIN)
        around = undoings.undone_around(self._record, self._ask.outer)
        if around and claim.since_us < around.first_sent_us:
            raise Withheld(undoings.FOR_AN_EARLIER_ONE)
        for each in "frees", "reverses":  # Only an undoing that is really sent frees a key.
            self._terms.pop(each, None)
        asked = asking.current(self._record, self._facts, self._ask)
        if asked and asked.status == APPROVED:  # What was approved has been done.
            self._terms["approval"] = asked.id
        elif self._ask.caller.approval:
            raise Withheld("its approval no longer covers it")
        terms = self._terms | {
            "origin": list(claim.holder),
            "idempotency_key": claim.idempotency_key,
            "checked_us": self._now_us,
        }
        if finished.stands_on:
            terms["stands_on"] = finished.stands_on
        opening = replace(event, body=event.body | {"attempt": "", "stake": terms}, ahead=())
        ending: Body = {"action": decision.name, "attempt": "", "status": claim.status}
        if finished.cause:
            ending["cause"] = finished.cause
        both = Event("settle", ending, finished.outcome, ahead=(*event.ahead, opening))
        return Decision("follow", decision.name, "reuse", both)

    def _check_cap(self, cap: Cap) -> None:
        amount = amounts.ONE
        if cap.argument:
            try:
                amount = amounts.exact(self._value(cap, cap.argument))
            except (TypeError, ValueError) as fault:
                raise Withheld(f"{cap} adds up {cap.argument!r}, which {fault}") from None
        name = self._group(cap, cap.per)

        def check(tally: Tally | None) -> None:
            if unseen := self._call.unseen.get(name):
                used = tally.used(self._now_us) if tally else amounts.ZERO
                tally = Tally(0, amounts.add(used, unseen))
            if stakes.is_over(tally, amount, cap.limit, self._now_us):
                raise Withheld(self._what_is_left(cap, tally or Tally(0), amount))

        if cap.shared:
            journal = stakes.journal_of_sum(self._record.shares.scope, name)
            self._facts.shared(journal, lambda r: check(r.shares.tallies.get("")), self._fresh)
        else:
            check(self._record.shares.tallies.get(name))
        self._terms.setdefault("sums", {})[name] = amounts.text(amount)
        tool = self._ask.tool
        if cap.shared and cap.argument and tool.shared and (tool.undo or cap.credit):
            self._terms.setdefault("returns", []).append(name)

    def _what_is_left(self, cap: Cap, tally: Tally, amount: Decimal) -> str:
        used = tally.used(self._now_us)
        left = amounts.text(max(amounts.ZERO, amounts.subtract(cap.limit, used)))
        whose = f" for {self._spelled(cap.per)}" if cap.per else ""
        words = f"{cap} has {left} left{whose}"
        if cap.argument:
            words += f", and this call needs {amounts.text(amount)}"
        if tally.open:
            words += ". Calls that are running or in doubt hold a part of it"
        lacking = amounts.subtract(amounts.add(used, amount), cap.limit)
        if (free_us := tally.frees_at(self._now_us, lacking)) is not None:
            words += f". Enough will be free again in {_rounded_up(free_us - self._now_us)}"
        return words

    def _check_approval(self, sending: Event) -> Event | None:
        call = self._call
        if isinstance(call.needs_approval, Exception):
            cause = type(call.needs_approval).__name__
            raise Withheld(
                f"its approval function raised {cause}, so it is unknown whether the call needs "
                "a person's approval"
            )
        event = asking.check(
            self._record, self._facts, self._ask, call.needs_approval, sending, self._terms
        )
        if event and "again" not in event.body:
            call.asked = event.body["request"]
        return event


def group_of(guard: Guard, values: Sequence[Any]) -> str:
    """The name under which a guard tracks the calls that have these `per=` or `same=` values."""
    if not values:
        return guard.id
    encoded = wire.TreeEncoder(canonical=True).encode(_as_text(list(values)))
    return f"{guard.id}/{digest(encoded.decode())}"


def _as_text(value: Any) -> Any:
    """Numbers and ids as text, since one tool may take a customer as 42 and another as "42"."""
    if isinstance(value, list | tuple):
        return [_as_text(each) for each in value]
    if isinstance(value, dict):
        return {name: _as_text(each) for name, each in value.items()}
    return convert.text(value) or value


def _rounded_up(time_us: int) -> str:
    unit = 10**6 * (1 if time_us <= 120 * 10**6 else 60 if time_us <= 7200 * 10**6 else 3600)
    return duration(-(-time_us // unit) * unit)
