"""Who is calling, and what they know of a run's actions.

A `Caller` is made where a block is entered, and says what only its kind can know. A `Sight` puts
one of its calls together with the record, and works out the rest in one way for every kind:

| an action is | if |
|---|---|
| elsewhere | the call is made for a named request, or inside a tool, that never asked for it |
| elsewhere too | a worker sent it, and no equal call has collected it |
| elsewhere too | a plan or an undoing sent it, for a caller that has no name |
| not elsewhere | a model made it in a plan that was kept, and the caller is a conversation |
| seen | its outcome reached the caller, or it is elsewhere |
| lost | it has finished, and is not seen |
| excused | it is lost, but refuses nothing, as when the host has acknowledged it |
"""

from __future__ import annotations

import abc
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from onceward.codec import Request, show
from onceward.codec.paths import value_at
from onceward.decisions.callers.kinds import Kind
from onceward.decisions.callers.memory import Claims, Memory
from onceward.decisions.callers.place import Place
from onceward.decisions.facts import Facts
from onceward.decisions.tool import Tool
from onceward.decisions.verdicts import BehindDoubt, RecoverFirst
from onceward.model import identities
from onceward.model.conversations import turns
from onceward.model.identities import Identities
from onceward.model.plans.state import PLAN, REQUEST, TOOL, HeldCall
from onceward.model.record import FAILED, FINAL, Authorization, Event, Record


@dataclass(slots=True, eq=False)
class Ask:
    """One call, with all that is known of it before the record is read."""

    caller: Caller
    place: Place
    memory: Memory
    """The place's, or for a call inside a tool, that of the tool's body."""
    tool: Tool
    request: Request
    arguments: tuple[tuple[Any, ...], Mapping[str, Any]] | None
    """None for a held call whose stored request cannot be made into arguments again."""
    outer: str
    """The action whose tool makes this call, if any."""
    step: tuple[str, str] | None = None
    """The branch and the workflow call, for a scenario, which names them."""
    unseen: Collection[str] = ()
    tag: str | None = None
    """These two are as given to `Run.observe`."""
    reads_outcome: bool = False
    """Whether the caller gets an `Outcome`, and so can be told that a replay is out of date."""
    is_observed: bool = False
    names: tuple[Identities, Identities] | None = None
    """The identities that the call looked for when last decided, and those that it would store."""
    recovered: dict[str, bool] | None = None
    """The doubts of others that this call has met, and whether it had a way to recover each."""
    plan: str = ""
    """The plan in which this is an outermost call, if any."""
    around: Ask | None = None
    """The call whose attempt is running that outer tool."""
    must_hold: bool = False
    """Whether it was made with `plan.queue`."""
    route: str = ""
    """How it reached its tool, if somebody else may have to send it. See `queue/routes.py`."""
    asked_as: str = ""
    """The digest under which it was asked for or queued, if its tool has changed since."""

    def value(self, path: str) -> Any:
        """The argument at a name or dotted path. Raises LookupError or ValueError for none."""
        if self.arguments:
            return self.tool.parameters.value(path, *self.arguments)
        return value_at(show(self.request.payload), path)[0]

    def subjects(self) -> Identities:
        """The key in each of its forms, or the request if the tool has no key."""
        return self.tool.qualified(
            self.request.identities + self.request.extra_identities.to_look_up
        )

    def things(self) -> Identities:
        """The subjects of the actions that act on the same thing: those of the key, or all."""
        if self.tool.repeat and self.tool.parameters.keyed:
            return self.subjects()
        return (identities.whole_tool(self.tool.name),)

    def is_equal(self, action: Authorization) -> bool:
        digests = self.request.digests + self.request.extra_digests.to_look_up
        return action.tool == self.tool.name and action.has_request(digests)


class Caller(abc.ABC):
    """One kind of caller must say what it was given. The other methods have a usual answer."""

    kind: Kind
    can_name_requests = True
    table: Callable[[Sight], Authorization | None] | None = None
    """For `repeat="auto"`, what takes the place of `repeats.when_meant`, if anything does."""
    collects = True
    """Whether an equal call of this caller is the one that a worker's action was sent for."""
    item = ""
    """For a worker, the owed item that it is sending."""
    approval = ""
    """For a worker, the request for approval that must cover that item, if it has one."""

    @abc.abstractmethod
    def claims(self, ask: Ask) -> Claims | None:
        """Where the call notes its action while it is under way. None if nobody needs to know."""

    @abc.abstractmethod
    def was_given(self, sight: Sight, action: Authorization) -> bool: ...

    @abc.abstractmethod
    def own(self, sight: Sight) -> Collection[str]:
        """The actions of the caller's other calls that are running, or are of this model turn."""

    @abc.abstractmethod
    def recent(self, sight: Sight) -> Collection[str]:
        """The seen actions since which the caller has seen no other success and no user turn."""

    @abc.abstractmethod
    def is_excused(self, sight: Sight, action: Authorization) -> bool: ...

    @abc.abstractmethod
    def is_news(self, sight: Sight, other: Authorization, action: Authorization) -> bool:
        """Whether `other` came about after the caller was last given `action`."""

    @abc.abstractmethod
    def has_asked(self, sight: Sight, action: Authorization) -> bool:
        """Whether the action is this caller's doing, although it may never have seen it."""

    def is_again(self, sight: Sight, action: Authorization) -> bool:
        """Whether the caller is repeating the request, or the program, that the action answered."""
        return False

    def is_at_work_on(self, sight: Sight, action: Authorization) -> bool:
        """Whether the caller asked for the action in the piece of work that it is doing now."""
        return self.has_asked(sight, action) or sight.is_repeating(action)

    def is_doubling_again(self, sight: Sight, action: Authorization) -> bool:
        """Whether an equal call is known to repeat a double that a restore has taken back."""
        return False

    def request(self, ask: Ask) -> str:
        """The name that the host gave as `turn=`."""
        return ask.place.opening.request

    def belongs_to_outer(self, ask: Ask) -> bool:
        """Whether the call's actions belong to the tool that it is made in."""
        return bool(ask.outer)

    def is_beside(self, sight: Sight, action: Authorization) -> bool:
        """Whether the action belongs to another conversation that goes on beside this one."""
        return False

    def retried(self, sight: Sight) -> Sequence[str]:
        """The actions that this very call stood for, when it was decided or run before."""
        return ()

    def was_told(self, sight: Sight, action: Authorization) -> bool:
        """Whether the caller has read the action's receipt in a refusal."""
        return False

    def was_briefed(self, sight: Sight, action: Authorization) -> bool:
        """Whether the caller has been told of this lost action, and the user has spoken since."""
        return turns.known_at(action) <= self.briefed_at(sight)

    def answers_for(self, sight: Sight, action: Authorization) -> bool:
        """Whether the caller has lost this action of a kept plan, unless it was given it."""
        return False

    def briefed_at(self, sight: Sight) -> int:
        """Up to which position it has been told of what it lost, before the user last spoke."""
        return 0

    def knows_held(self, sight: Sight, held: HeldCall) -> bool:
        """Whether the caller has been told that its plan holds this call."""
        return held.id in sight.ask.memory.held

    def told_held(self, ask: Ask, name: str) -> None:
        """The call is about to raise `Held`."""
        ask.memory.held.add(name)

    def claimant(self, sight: Sight) -> str:
        """Who gets a claim on the call's action, if its tool has an `undo`. Empty for nobody."""
        ask = sight.ask
        if ask.outer:
            return TOOL + ask.outer
        return PLAN + ask.plan if ask.plan else REQUEST + sight.request

    def is_the_hosts(self, sight: Sight, action: Authorization) -> bool:
        """Whether the program made the call, so that it is in no model's history."""
        return False

    def is_for_a_later_call(self, sight: Sight, action: Authorization) -> bool:
        """Whether it was sent for a call whose reply the caller will read after this one's."""
        return False

    def unseen(self, sight: Sight, subject: str, since: int) -> Iterator[Authorization]:
        """The subject's finished actions from this position on that the caller has not seen."""
        found = sight.record.finished_since(subject, since)
        return (action for action in found if not sight.has_seen(action))

    def number(self, sight: Sight, own: Identities, wanted: Identities) -> int | None:
        """For `repeat=True`: which of the equal actions the call is, if the caller itself says."""
        return None

    def entries_ahead(self, record: Record, ask: Ask) -> tuple[Event, ...]:
        """What the record must hold of this caller before a call can be decided."""
        return ()

    def sign(self, record: Record, ask: Ask, body: dict[str, Any]) -> None:
        """Add to an entry's body whatever the record needs to follow this caller."""
        if (request := ask.place.opening.request) and not ask.outer:
            body["request"] = request

    def records_replay(self, sight: Sight, action: Authorization) -> bool:
        """Whether the record needs an entry for a call of this caller that sends nothing."""
        return False

    def answered(  # noqa: B027
        self, record: Record, ask: Ask, action: Authorization, sent: bool
    ) -> None:
        """The call is about to return the action's result, or to raise its final failure."""

    def abandoned(self, record: Record, ask: Ask, action: str) -> None:  # noqa: B027
        """The call ends with no final outcome. `action` is empty if it stood for none."""


class Sight:
    """What one call's caller knows, as the record stands. It is made anew for each decision."""

    memo: Any = None
    """For the caller's own use."""

    def __init__(self, record: Record, facts: Facts, ask: Ask) -> None:
        self.record, self.facts, self.ask = record, facts, ask
        self.caller = caller = ask.caller
        self.outer = ask.outer if caller.belongs_to_outer(ask) else ""
        self.request = "" if self.outer else caller.request(ask)
        self.has_owner = bool(self.outer or self.request)
        """Whether the call's actions belong to a named request, or to a tool that it is made in."""

    @functools.cached_property
    def _inner(self) -> dict[str, int]:
        """What the outer action's tool has called, in any attempt.

        A tool that failed has passed none of that on. So when its request tries the same key again,
        or anyone does after a release, the new action takes those calls over.
        """
        record, name = self.record, self.outer
        found, under = dict(record.inner.get(name, ())), record.conversations.made_under
        while (before := record.find([identities.previous(name)])) and before.status == FAILED:
            is_same_request = under.get(before.id, {}).keys() == under.get(self.outer, {}).keys()
            if is_same_request or before.id in record.released:
                found |= dict.fromkeys(record.inner.get(before.id, ()), 0)
            name = identities.previous(name)
        return found

    def disown(self, steps: Iterable[str]) -> None:
        """For this call, these are no longer among what the outer action's tool has called."""
        for name in steps:
            self._inner.pop(name, None)

    def around(self) -> Sight | None:
        """For a call inside a tool: the same call, as that tool's own caller would see it."""
        ask, outer = self.ask, self.ask.around
        if not (self.outer and outer and outer.caller.collects):
            return None
        moved = replace(outer, tool=ask.tool, request=ask.request, arguments=ask.arguments)
        return Sight(self.record, self.facts, moved)

    def answered_at(self, action: Authorization) -> int | None:
        """When the call's owner first asked for the action. None if it never did."""
        if self.outer:
            return self._inner.get(action.id)
        under = self.record.conversations.made_under.get(action.id, {})
        return under.get(self.request, self._taken_over().get(action.id))

    def _taken_over(self) -> Mapping[str, int]:
        """For an agent inside a tool that its request sends again: what that tool has called."""
        return self.record.inner.get(self.ask.outer, {}) if self.request else {}

    def answers(self) -> Iterable[tuple[str, int]]:
        """The actions that the call's owner has asked for itself, each with its `answered_at`."""
        if self.outer:
            return self._inner.items()
        record, request = self.record, self.request
        made = record.conversations.made_under.items()
        return ((n, at[request]) for n, at in made if request in at and n not in record.outer)

    def owner_began(self) -> int:
        """When the call's owner first asked for any action."""
        if self.outer:
            return min(self._inner.values(), default=self.record.position + 1)
        began = self.record.conversations.requests.get(self.request, self.record.position + 1)
        return min([began, *self._taken_over().values()])

    def requests(self) -> Collection[str]:
        """The named requests that the call is made for."""
        if self.outer:
            return self.record.conversations.made_under.get(self.outer, ())
        return (self.request,) if self.request else ()

    def is_elsewhere(self, action: Authorization) -> bool:
        if action.id in self.record.plans.made and self.caller.answers_for(self, action):
            return False
        if self.has_owner and self.answered_at(action) is None:
            return True
        if self.record.queue.sent and self.record.queue.sent.get(action.id):
            return True
        if self.record.plans.made and not self.has_owner and action.id in self.record.plans.made:
            return True
        return self.caller.is_beside(self, action)

    @property
    def claimant(self) -> str:
        return self.caller.claimant(self)

    def had_claim(self, action: Authorization) -> str:
        """The ending that dropped the caller's claim, if the caller is running again up to it."""
        plans, ask = self.record.plans, self.ask
        name = plans.dropped[action.id].get(self.claimant, "") if action.id in plans.dropped else ""
        if not name or ask.plan:
            return name
        opening, ending = ask.place.opening, plans.endings[name]
        if name in opening.ended or not self.caller.collects:
            return ""
        if self.has_owner:
            is_of_plan = self.answered_at(action) is None and ending.at <= ask.memory.past.began
            return name if is_of_plan or self.is_repeating(action) else ""
        has_passed = ending.since in opening.checkpoints.values()
        is_rerun = ending.is_rerun_known_by == ("checkpoint" if has_passed else "calls")
        return name if is_rerun and self.is_program and not ask.memory.past.has_sent else ""

    def is_undone(self, action: Authorization) -> bool:
        """Whether the action's undoing in this run has succeeded, or is owed."""
        plans = self.record.plans
        return action.id in plans.undone or bool(plans.item_that_undoes(action.id))

    def is_let_go(self, action: Authorization) -> bool:
        """Whether that is so, and the caller is not due its old result all the same."""
        is_undoable = action.id in self.record.plans.claims
        return is_undoable and self.is_undone(action) and not self.had_claim(action)

    def is_apart(self, action: Authorization) -> bool:
        """Whether the action holds up no call of this caller, because of the plan that it is in."""
        plans, ask = self.record.plans, self.ask
        if self.is_let_go(action):
            return True
        if action.id not in plans.made or not self.is_elsewhere(action):
            return False
        is_a_siblings = bool(ask.place.plan) and plans.made[action.id] not in plans.endings
        return is_a_siblings or not ask.tool.parameters.keyed

    def unfinished(self) -> list[Authorization]:
        """The tool's actions that are running, in doubt or unsent, but for those that are apart."""
        found = self.record.unfinished(self.ask.tool.name)
        return found and [each for each in found if not self.is_apart(each)]

    def is_anothers(self, action: Authorization) -> bool:
        """Whether another request, or another tool's body, is still due this action's outcome."""
        if not self.has_owner or self.answered_at(action) is not None:
            return False
        if not self.outer or action.id in self.record.outer:
            return True
        requests, theirs = self.requests(), self.record.conversations.made_under.get(action.id, ())
        return bool(requests) and not any(each in theirs for each in requests)

    def has_seen(self, action: Authorization) -> bool:
        return self.is_elsewhere(action) or self.caller.was_given(self, action)

    def is_repeating(self, action: Authorization) -> bool:
        """Whether the call's owner had this answer before. Nothing that others did changes it."""
        # The action is its own even if a worker sent it.
        is_own = self.has_owner and self.answered_at(action) is not None
        return is_own and not self.caller.is_beside(self, action) and self.is_again(action)

    def is_hidden(self, other: Authorization, action: Authorization) -> bool:
        """Whether the caller is repeating `action`, and has yet to meet `other` this time."""
        return self.is_repeating(action) and other.id not in self.ask.memory.past.handed

    @property
    def has_no_messages(self) -> bool:
        """Whether neither an owner nor a user's words say what the call is made for."""
        return not (self.has_owner or self.caller.kind.hears_user)

    @property
    def is_program(self) -> bool:
        """Whether only the order of its calls shows if the caller is running again."""
        return self.caller.kind.replays_late and self.has_no_messages

    def comes_next(self, later: Authorization, action: Authorization) -> bool:
        """Whether an owner that was given `action` again asked for nothing else before `later`."""
        if self.ask.is_observed or not self.is_repeating(action) or self.has_seen(later):
            return False
        start, end = self.answered_at(action) or 0, self.answered_at(later) or 0
        between = (name for name, position in self.answers() if start < position < end)
        handed = self.ask.memory.past.handed
        return start < end and self.has_seen(action) and all(each in handed for each in between)

    def is_inside(self, action: Authorization) -> bool:
        """Whether the call is made by that action's tool, directly or not."""
        return action.id in self.record.with_outer(self.ask.outer)

    def is_again(self, action: Authorization) -> bool:
        return self.caller.is_again(self, action)

    def is_catching_up(self, action: Authorization) -> bool:
        """Whether the call is a retry or a rerun of the one that the action answered."""
        if self.is_again(action):
            return True
        return not self.has_seen(action) and (self.has_owner or not self.caller.kind.hears_user)

    def own(self) -> Collection[str]:
        return self.caller.own(self)

    def lost(self, subject: str) -> Iterator[Authorization]:
        """The subject's finished actions that the caller has not seen, as they finished."""
        found = self._unseen(subject)
        return itertools.filterfalse(self.is_let_go, found) if self.record.plans.claims else found

    def _unseen(self, subject: str) -> Iterator[Authorization]:
        record = self.record
        if self.outer:
            inner = filter(None, map(record.actions.get, self._inner))
            found = (a for a in inner if a.status in FINAL and subject in record.subjects(a))
            return (each for each in found if not self.caller.was_given(self, each))
        since = self.owner_began() - 1 if self.request else 0
        unseen = self.caller.unseen(self, subject, since)
        if not (since and (record.queue.sent or record.plans.sets)):
            return unseen
        # A request may have been given what a worker or another plan finished before it began.
        names = {**record.queue.sent, **record.plans.own.get(self.ask.plan, {})}
        names |= dict.fromkeys(record.plans.made, True) if self.caller.kind.hears_user else {}
        given = filter(None, map(record.actions.get, names))
        older = (a for a in given if a.is_final and a.outcome_at <= since)
        missed = (a for a in older if subject in record.subjects(a) and not self.has_seen(a))
        return itertools.chain(missed, unseen)

    def all_lost(self, subjects: Iterable[str]) -> list[Authorization]:
        return list({each.id: each for name in subjects for each in self.lost(name)}.values())

    def is_on_branch(self, action: Authorization) -> bool:
        tree, node = self.record.tree, self.ask.place.locate(self.record)
        heads = tree.heads(node) if tree.is_current(node) else [node]
        return all(self.record.has_seen(head, action) for head in heads)

    def has_changed_since(
        self, action: Authorization, is_same_thing: Callable[[Authorization], bool]
    ) -> bool:
        """Whether the record holds a success that came after the caller was given this action.

        One of the caller's own counts whatever its tool, even if the caller never heard of it.
        Someone else's counts if it acted on the same thing. Any other would make a double depend on
        how two callers happen to overlap.
        """
        caller = self.caller
        return not caller.is_doubling_again(self, action) and any(
            caller.is_news(self, other, action)
            and (
                caller.has_asked(self, other)
                or (is_same_thing(other) and not self.is_hidden(other, action))
            )
            for other in self.record.successes_since(action.outcome_at)
        )

    def recover_first(self, doubt: Authorization) -> None:
        """Have another's doubt settled before this call goes on. Returns if there is no way to."""
        had_a_way = (self.ask.recovered or {}).get(doubt.id)
        if had_a_way is None:
            raise RecoverFirst(doubt.id)
        if had_a_way:
            raise BehindDoubt(doubt)
