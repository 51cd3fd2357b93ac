"""An outermost call inside a plan: it is sent now, answered as before, or held.

| the first row that fits the call | it is |
|---|---|
| it follows a held call with its key, or was made with `plan.queue` | held |
| the plan's request has had its action before | answered by that, as any call is |
| the plan holds an equal call that this one repeats | that held call |
| the plan has ended | refused |
| it would be sent, and its tool has no `undo` or it is a workflow's step | held |
| another plan has its key, with another request | held |
| anything else | decided as any call is |
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from onceward.codec import Request
from onceward.codec.request import ExtraDigests
from onceward.decisions import call, undoing
from onceward.decisions.call import Decision
from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.facts import Facts
from onceward.decisions.plans import claiming
from onceward.decisions.sharing import expiry
from onceward.decisions.sharing.guards import Guarded, guard
from onceward.decisions.verdicts import NotAdmitted, Refusal
from onceward.model import fold
from onceward.model.plans.state import HELD_PREFIX, PLAN, HeldCall, index_of, set_of
from onceward.model.policy.guards import digest
from onceward.model.record import UNSENT, Event, Record


class Ended(Refusal):
    """The plan was kept or dropped, and this call is none that it had made."""

    was_unsent = False
    """Whether the plan did make it, and its tool did not send it."""
    refused_as: Sequence[str] = ()
    """If the plan did make it and was refused, as in `Plans.refused`."""
    is_held = False
    """Whether the plan would have held it and is dropped, so that nothing is lost."""


class BesideHeld(Refusal):
    """A held call of the plan has this call's key, or may be this call in other words."""

    def __init__(self, held: HeldCall, *, is_conflict: bool) -> None:
        super().__init__("", kind="conflict" if is_conflict else "diverged")
        self.held = held


def decide(record: Record, facts: Facts, ask: Ask, admitted: str, guards: Guarded) -> Decision:
    usual: Decision | NotAdmitted | None = None
    if not ask.must_hold:
        try:
            usual = call.decide(record, facts, ask, admitted, False)
        except NotAdmitted as refusal:
            usual = refusal
    ahead = ask.caller.entries_ahead(record, ask)
    with fold.trial(record, *ahead):
        sight = Sight(record, facts, ask)
        held = _Holder(sight, bool(guards.needs_approval)).decide(usual)
        is_for_the_key = held is not None and _may_take_over(sight, usual, held)
    if isinstance(usual, Decision) and (held is None or is_for_the_key):
        guarded = guard(record, facts, ask, guards, usual)
        if held is None or (guarded.event and guarded.event.kind == "settle"):
            return guarded
    if held is None:
        assert isinstance(usual, NotAdmitted)
        raise usual
    if held.event:
        held.event.ahead = ahead
    return held


def _may_take_over(sight: Sight, usual: Decision | NotAdmitted | None, held: Decision) -> bool:
    """Whether another run has the call's shared key, so that it would not be sent at all."""
    record, ask = sight.record, sight.ask
    is_new = held.event is not None and "again" not in held.event.body
    if not (is_new and ask.tool.shared and isinstance(usual, Decision) and usual.move == "send"):
        return False
    if record.requires_results and ask.tool.is_declared(record.labels):
        return False  # Taking over an outcome would take the workflow's step too.
    claims = expiry.claims_of_key(record, sight.facts, ask.tool, ask.request)
    taken = (each for each in claims if each.binds(sight.facts.now_us(), ask.tool.within_us))
    return any(each.holder.nonce != record.nonce and not each.owed for each in taken)


class _Holder:
    def __init__(self, sight: Sight, needs_approval: bool) -> None:
        self._sight, self._record, self._ask = sight, sight.record, sight.ask
        self._needs_approval = needs_approval
        self._tool = tool = sight.ask.tool
        values = undoing.key_values(sight.ask.request.payload, tool.parameters.key)
        self._key = digest(sorted(values)) if values else ""
        self._calls = list(self._record.plans.held.get(sight.ask.plan, {}).values())

    def decide(self, usual: Decision | NotAdmitted | None) -> Decision | None:
        """None if the call is not held."""
        sight, plans, plan = self._sight, self._record.plans, self._ask.plan
        tools = self._tool.name, *undoing.opposites(self._tool)
        with_key = [c for c in self._calls if self._key and c.key == self._key and c.tool in tools]
        is_forced = usual is None or any(map(self._is_known, with_key))
        action = self._record.actions.get(usual.name) if isinstance(usual, Decision) else None
        is_own = action is not None and sight.answered_at(action) is not None
        if action and is_own and not is_forced and action.status != UNSENT:
            return None
        if earlier := self._repeated(with_key):
            return self._again(earlier)
        is_held = is_forced or (usual is not None and self._must_hold(usual))
        if not plans.is_open(plan):
            refusal = _ended(self._record, plan)
            refusal.was_unsent = is_own and not is_forced
            refusal.refused_as = plans.refused.get(plan, {}).get(self._ask.request.digests[0], ())
            refusal.is_held = is_held and how_it_ended(self._record, plan) == "dropped"
            raise refusal
        if not is_held:
            return None
        self._check_beside(with_key)
        return self._hold()

    def _is_equal(self, held: HeldCall) -> bool:
        request = self._ask.request
        digests = request.digests + request.extra_digests.to_look_up
        return held.tool == self._tool.name and any(each in held.digests for each in digests)

    def _was_given(self, held: HeldCall) -> bool:
        caller, ask = self._sight.caller, self._ask
        claims = caller.claims(ask)
        is_beside = claims is not None and held.id in claims.of_others(ask)
        return is_beside or caller.knows_held(self._sight, held)

    def _is_known(self, held: HeldCall) -> bool:
        return held.request != self._sight.request or self._was_given(held)

    def _repeated(self, with_key: list[HeldCall]) -> HeldCall | None:
        tool = self._tool
        equal = list(filter(self._is_equal, self._calls))
        if not (tool.repeat or tool.undone_by):
            return next(iter(equal), None)
        if equal and tool.repeat is not True:
            about = with_key if self._key else [c for c in self._calls if c.tool == tool.name]
            known = list(filter(self._is_known, about))
            if known and known[-1] in equal:
                return known[-1]
            if not self._key:  # Another request's message is still to be sent, so it serves.
                return next((each for each in equal if not self._was_given(each)), None)
        return next((each for each in equal if not self._is_known(each)), None)

    def _must_hold(self, usual: Decision | NotAdmitted) -> bool:
        record, tool = self._record, self._tool
        is_step = bool(record.labels) and tool.is_declared(record.labels)
        is_final = is_step or not tool.undo
        if isinstance(usual, Decision):
            if usual.move == "send":
                return is_final or (bool(tool.repeat and self._key) and self._has_siblings_key())
            return is_step and usual.resolution == "reuse"
        if not isinstance(usual, Refusal) or usual.kind == "denied":
            return is_final  # `keep` decides it, after the calls that the plan holds before it.
        return usual.kind == "conflict" and any(self._is_a_siblings(e.id) for e in usual.actions)

    def _is_a_siblings(self, name: str) -> bool:
        plans = self._record.plans
        is_open = name in plans.made and plans.made[name] not in plans.endings
        return is_open and name not in plans.own.get(self._ask.plan, ())

    def _has_siblings_key(self) -> bool:
        claims, ours = self._record.plans.claims, PLAN + self._ask.plan
        return any(
            self._is_a_siblings(action.id)
            or any(each.startswith(PLAN) and each != ours for each in claims.get(action.id, ()))
            for action in claiming.of_open_plans(self._sight)
        )

    def _check_beside(self, with_key: list[HeldCall]) -> None:
        """The rules for a key, and against rewordings, hold among a plan's held calls too."""
        tool = self._tool
        if self._key and not tool.repeat:
            if with_key and with_key[-1].tool == tool.name:
                raise BesideHeld(with_key[-1], is_conflict=True)
            return
        for held in with_key if self._key else self._calls:
            is_told = self._sight.caller.briefed_at(self._sight) >= held.at
            if held.tool == tool.name and not (is_told or self._is_known(held)):
                raise BesideHeld(held, is_conflict=False)

    def _body(self) -> dict[str, Any]:
        body: dict[str, Any] = {"plan": self._ask.plan}
        self._sight.caller.sign(self._record, self._ask, body)
        return body | {"request": self._sight.request}

    def _again(self, held: HeldCall) -> Decision:
        body = self._body() | {"again": held.id}
        is_noted = "turn" not in body or (body["turn"], body["call"]) in held.askers
        return Decision("hold", held.id, "retry", None if is_noted else Event("held", body))

    def _hold(self) -> Decision:
        ask, request = self._ask, self._ask.request
        payload = ask.tool.parameters.stored_for_later(request)
        details = {
            "digests": list(request.digests),
            "identities": None if request.identities is request.digests else [*request.identities],
            "extra_digests": [list(each) for each in request.extra_digests],
            "extra_identities": [list(each) for each in request.extra_identities],
            "likeness": request.likeness,
            "complete": request.complete and payload is not None,
            "route": ask.route,
            "needs_approval": self._needs_approval if ask.tool.approval else None,
        }
        body = self._body() | {"tool": ask.tool.name, "label": request.label, "key": self._key}
        body["digests"] = " ".join(request.digests + request.extra_digests.to_store)
        body |= {"details": details}
        event = Event("held", body, payload or request.payload)
        return Decision("hold", f"{HELD_PREFIX}{self._record.position + 1}", "new", event)


def request_of(held: HeldCall, stored: bytes) -> Request:
    """The held call's request, from what its entry has stored."""
    details, digests = held.details, tuple(held.details["digests"])
    return Request(
        stored.partition(b"\n")[0],
        digests,
        tuple(details["identities"] or ()) or digests,
        held.label,
        details["complete"],
        ExtraDigests(*map(tuple, details["extra_digests"])),
        ExtraDigests(*map(tuple, details["extra_identities"])),
        {},
        likeness=details["likeness"],
    )


def how_it_ended(record: Record, plan: str) -> str:
    """ "kept" or "dropped"; or empty while the plan is open."""
    ending = record.plans.endings.get(set_of(plan))
    return "" if ending is None else "kept" if ending.kept == index_of(plan) else "dropped"


def called(record: Record, plan: str) -> str:
    return f"plan {index_of(plan)} of {record.plans.sets[set_of(plan)].name!r}"


def _ended(record: Record, plan: str) -> Ended:
    how = how_it_ended(record, plan)
    again = ", or call keep again first" if how == "kept" else ""
    return Ended(
        f"{called(record, plan)} has been {how}, so it only gives the answers that it gave before. "
        f"Make this call outside the plan{again}. For new plans, give them another name, or name a "
        "new request with turn="
    )


def note_refusal(record: Record, ask: Ask, error: str, asked: str) -> Event | None:
    """The entry by which a rerun gets this class of error after the plan has ended."""
    plans, request = record.plans, ask.request.digests[0]
    is_noted = plans.refused.get(ask.plan, {}).get(request) == [error, asked]
    if is_noted or not plans.is_open(ask.plan):
        return None
    body = {"plan": ask.plan, "digest": request, "error": error}
    return Event("plan_refused", body | {"asked": asked} if asked else body)
