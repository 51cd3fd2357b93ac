"""Which claims an ending drops, and which undoings it queues."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from onceward.decisions.callers.place import Place
from onceward.decisions.facts import Facts
from onceward.decisions.plans import undoings
from onceward.decisions.sharing import expiry
from onceward.model import fold
from onceward.model.plans.state import PLAN, REQUEST, TOOL, plan_id
from onceward.model.policy.guards import digest
from onceward.model.queue import items
from onceward.model.queue.state import HELD
from onceward.model.record import SUCCEEDED, Authorization, Event, Record, SavedCheckpoint
from onceward.model.sharing import reliance


class Dropped(NamedTuple):
    fields: dict[str, Any]
    """For the ending's own entry."""
    undoings: list[Event]
    """Newest first."""


def drop(
    record: Record, facts: Facts, ending: str, claimants: Mapping[str, Sequence[str]]
) -> Dropped:
    """Drop these claims on each action. An action that is given with none is only listed."""
    stakes, names = record.shares.stakes, [n for a in claimants for n in record.with_inner(a)]
    undoable = (stakes.get(name) for name in names if name in record.plans.claims)
    facts.read_shared([journal for stake in undoable if stake for journal in stake.keys])
    with contextlib.ExitStack() as trials:
        pass_ = _Dropping(record, facts, ending, trials)
        for name in sorted(claimants, key=lambda each: -record.actions[each].sent_at):
            pass_.visit(record.actions[name], claimants[name])
    fields = {"actions": list(pass_.listed), "drops": pass_.drops, "alone": pass_.alone}
    return Dropped(fields, pass_.undoings)


class _Dropping:
    """One pass, newest first. Each step is tried on the record, since the next depends on it."""

    def __init__(
        self, record: Record, facts: Facts, ending: str, trials: contextlib.ExitStack
    ) -> None:
        self._record, self._facts, self._ending, self._trials = record, facts, ending, trials
        self.listed: dict[str, None] = {}
        self.drops: dict[str, list[str]] = {}
        self.alone: dict[str, list[str]] = {}
        self.undoings: list[Event] = []

    def visit(self, action: Authorization, claimants: Sequence[str]) -> None:
        record, plans, name = self._record, self._record.plans, action.id
        is_live = action.status == SUCCEEDED or name in record.unsettled
        is_over = name in record.released or name in plans.undone or name in plans.reversed
        if is_live and not is_over:
            self.listed[name] = None
        if name in plans.claims and action.label not in record.labels:
            self._let_go(action, [each for each in claimants if each in plans.claims[name]])
        # What a tool called stands for as long as the tool's own result does.
        stands = is_live and not (name in plans.undone or plans.item_that_undoes(name))
        for inner in reversed(record.inner.get(name, {})):
            if inner in record.actions and inner not in record.with_outer(name):
                self.visit(record.actions[inner], [] if stands else [TOOL + name])

    def _let_go(self, action: Authorization, claimants: list[str]) -> None:
        record, name = self._record, action.id
        claims = expiry.claims_about(record, self._facts, action)
        ours = reliance.tag(record.nonce, name)
        alone = [journal for journal, each in claims.items() if set(each.users) <= {ours}]
        if claimants:
            self.drops.setdefault(name, []).extend(claimants)
            self.alone |= {name: alone} if alone else {}
            part = {"request": "", "actions": [], "since": "", "rerun": ""}
            self._try(Event("undo", part | {"drops": {name: claimants}}))
        is_live = action.status == SUCCEEDED or name in record.unsettled
        is_wanted = record.plans.claims[name] or len(alone) < len(claims)
        is_owed = record.plans.item_that_undoes(name) or any(e.owed for e in claims.values())
        if is_live and not (is_wanted or is_owed or undoings.is_moot(record, self._facts, action)):
            item = digest(record.nonce, self._ending, name)[:16]
            event = Event("owe_undoing", {"item": item, "of": name, "ending": self._ending})
            self.undoings.append(event)
            self._try(event)

    def _try(self, event: Event) -> None:
        self._trials.enter_context(fold.trial(self._record, event))


def in_order(undoings: Iterable[Event], after: str = "") -> str:
    """Make each follow the one before it. Gives the id of the last."""
    for event in undoings:
        if after:
            event.body["after"] = after
        after = event.body["item"]
    return after


def of_plans(record: Record, facts: Facts, name: str, kept: int | None, request: str) -> Dropped:
    plans, claimants = record.plans, dict[str, list[str]]()
    stays = {} if kept is None else plans.own.get(plan_id(name, kept), {})
    for index in range(plans.sets[name].size):
        plan = plan_id(name, index)
        for action in plans.own.get(plan, ()) if index != kept else ():
            if action in record.actions and (action in plans.claims or action in plans.made):
                claimants.setdefault(action, []).append(PLAN + plan)
    fields, owed = drop(record, facts, name, claimants)
    staying = {inner for action in stays for inner in record.with_inner(action)}
    fields["actions"] = [each for each in fields["actions"] if each not in staying]
    return Dropped({"plans": name, "kept": kept, "request": request} | fields, owed)


def again(record: Record, facts: Facts, ending: str) -> Event | None:
    """Queues anew those of an ending's undoings that had failed for good, and were released."""
    plans = record.plans
    last_try = {undone: undoing for undoing, undone in plans.undoes.items()}
    freed = (a for a in plans.endings[ending].actions if last_try.get(a) in record.released)
    owed = drop(record, facts, ending, {action: [] for action in freed}).undoings
    in_order(owed)
    return together(owed) if owed else None


class Since:
    """What a branch has done since a checkpoint."""

    def __init__(self, record: Record, place: Place, checkpoint: str) -> None:
        self._record, self._place = record, place
        self._saved = saved = record.checkpoints[checkpoint]
        self._was_taken_here = checkpoint in place.opening.checkpoints
        self.mark = place.opening.checkpoints.get(checkpoint, checkpoint)
        # A rerun takes an unnamed checkpoint anew, and is then given actions from before it.
        alike = record.checkpoints.values() if self._was_taken_here and saved.ordinal else [saved]
        self._first: SavedCheckpoint = next(
            each for each in alike if (each.ordinal, each.request) == (saved.ordinal, saved.request)
        )
        self._memory_then = place.memory.at(record, saved.counts)
        self.claimants = self._claimants()

    def _was_given(self, action: Authorization) -> bool:
        memory = self._place.memory
        is_given = memory.has_seen(action) or action.id in memory.asked
        return is_given and not self._memory_then.has_seen(action)

    def _claimants(self) -> dict[str, list[str]]:
        record, plans, saved = self._record, self._record.plans, self._saved
        own, found = REQUEST + self._place.opening.request, dict[str, list[str]]()
        for name, claims in plans.claims.items():
            since = self._first.at if self._was_given(record.actions[name]) else saved.at
            if dropped := [
                each
                for each, position in claims.items()
                if each.startswith(REQUEST) and position > (since if each == own else saved.at)
            ]:
                found[name] = dropped
        recent = reversed(record.actions.values())
        for action in itertools.takewhile(lambda a: a.order >= self._first.authorized, recent):
            is_apart = action.id in plans.undoes or action.id in record.outer
            if not is_apart and (action.order >= saved.authorized or self._was_given(action)):
                found.setdefault(action.id, [])
        return found

    def recorded(self) -> str:
        """The ending that an earlier run of this program made here, if this is a rerun."""
        record, opening = self._record, self._place.opening
        for name, ending in record.plans.endings.items():
            if (ending.since, ending.request) == (self.mark, opening.request):
                if name in opening.ended:
                    continue
                return "" if self._has_gone_on(ending.at) else name
        return ""

    def _has_gone_on(self, position: int) -> bool:
        """Whether this opening has got an action that came after the ending at this position."""
        record, began = self._record, self._place.memory.past.began
        for name, claimants in self.claimants.items():
            action = record.actions[name]
            at = max([record.plans.claims[name][each] for each in claimants] or [action.sent_at])
            if at > position and (at > began or self._was_given(action)):
                return True
        return False

    def event(self, facts: Facts) -> tuple[str, Event]:
        """The id of a new ending, and its commit."""
        record, tree, plans = self._record, self._record.tree, self._record.plans
        ours = tree.heads(self._place.locate(record))
        others = [each for each in tree.heads(tree.root) if each not in ours]
        claimants, left = {}, []
        for name, dropped in self.claimants.items():
            action, gone = record.actions[name], list(map(tree.follow, plans.left_by.get(name, ())))
            if not any(record.has_seen(head, action) and head not in gone for head in others):
                claimants[name] = dropped
            elif any(record.has_seen(head, action) for head in ours):
                left.append(name)
        stopped = [
            Event("end", {"item": item.id, "status": items.WITHDRAWN})
            for item in reversed(record.queue.items.values())
            if item.kind == HELD and item.action in claimants
            if not items.is_in_flight(record, item) and item.label not in record.labels
        ]
        with fold.trial(record, *stopped):
            live = {name: each for name, each in claimants.items() if name in record.actions}
            ending = f"undo@{record.position + 1}"
            fields, owed = drop(record, facts, ending, live)
        fields["actions"] += left
        has_called = any(self._was_given(record.actions[name]) for name in fields["drops"])
        body = {"since": self.mark, "request": self._place.opening.request} | fields
        body["rerun"] = "checkpoint" if self._was_taken_here else "calls" * has_called
        if left:
            body |= {"left": left, "branches": ours}
        in_order(owed)
        return ending, together([*stopped, Event("undo", body), *owed])


def together(events: Sequence[Event]) -> Event:
    """One commit of all these events."""
    *ahead, last = (one for each in events for one in (*each.ahead, each))
    return Event(last.kind, last.body, last.payload, tuple(ahead))
