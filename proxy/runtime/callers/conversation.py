"""Runs the calls of one model turn where its conversation stands, and records what they show."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import threading
from collections import ChainMap
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from typing import Any

from onceward.decisions.callers import briefing, lanes
from onceward.decisions.callers.caller import Ask
from onceward.decisions.callers.conversation import Conversation
from onceward.decisions.callers.digests import Heard, reduce
from onceward.decisions.callers.history import Standing, locate
from onceward.decisions.callers.memory import Memory
from onceward.decisions.workflow import judging
from onceward.errors import (
    EditRejected,
    InvalidEdit,
    StoreError,
    TooLarge,
)
from onceward.model.conversations.history import Item, Lane, ModelTurn, Relation, ToolCall
from onceward.model.record import Event, Record
from onceward.model.views import Action, Briefing, HistoryEntry, Reply
from onceward.model.workflow import consent as consents
from onceward.runtime import reading, updating
from onceward.runtime.callers.model_call import ModelCall
from onceward.runtime.context import Block, Observer, innermost_entered
from onceward.runtime.facts import TransactionFacts
from onceward.runtime.handle import Handle
from onceward.runtime.plans import held
from onceward.runtime.waiting.waiter import BLOCKING, Waiter, run_blocking

FIRST_READ_ITEMS = 6
"""How much of a history is read at first, which is two exchanges. Each further read doubles it."""
BRIEFED_ACTIONS = 8

Inherited = Callable[[list[HistoryEntry]], tuple[Collection[str], Collection[str]]]


def _call_around(handle: Handle) -> _FollowedCall | None:
    """The call of a turn, in this run, whose tool is running now."""
    entered = innermost_entered(handle.site)
    around = entered.observer.block if entered and entered.observer else None
    return around if isinstance(around, _FollowedCall) and around.run_id == handle.run_id else None


class FollowedTurn:
    """Shared by the turn's calls, which may overlap on any threads and event loops.

    It reads and writes nothing until one of them makes a governed call.
    """

    def __init__(
        self,
        handle: Handle,
        history: Iterable[Item],
        request: str | None,
        consent: consents.Consent,
        inherited: Inherited | None,
        lane: Lane | None = None,
    ) -> None:
        self.handle, self._lane = handle, lane
        self._consent, self._inherited = consents.given(consent), inherited
        self._unread = iter(history)
        first = next(self._unread, None)
        if not isinstance(first, ModelTurn):
            raise TypeError("a history is given newest first, and starts with a ModelTurn")
        if not isinstance(first.calls, Sequence) or not all(
            isinstance(each, ToolCall) for each in first.calls
        ):
            raise TypeError("a ModelTurn takes a list of ToolCall values")
        self.calls = first.calls

        self._around = _call_around(handle)
        self._first, self._request = first, handle.request_named(request)
        self.standing: Standing | None = None
        """Set once the turn has been located."""
        self._lock = threading.RLock()
        self._earlier: list[Heard] = []
        self._has_arrived = False
        self.ended: set[int] = set()
        """The calls that are over."""

    async def locate(self, waiter: Waiter) -> Standing:
        """Find the turn's place in the record. Calls that get here together find the same one."""
        if self.standing is None:
            outer, request = None, self._request
            if self._around:
                enclosing = await self._around.turn.locate(waiter)
                outer, request = (enclosing, self._around.key(enclosing)), enclosing.request
            inside = (outer[0].name, outer[1]) if outer else None
            found = Standing(reduce(self._first, inside), request, outer)
            ledger = self.handle.ledger
            await (self.handle.open(waiter) if self.handle.opener else ledger.refresh(waiter))
            read: Callable[..., bool] = functools.partial(locate, found)
            if self._lane:
                relation = self._relate(found, self._lane)
                read = functools.partial(lanes.read_since_parent, found, relation)
            while not ledger.peek(functools.partial(read, *self._read_more(inside))):
                pass
            if not outer and self._inherited:
                await self._inherit(waiter, found, self._inherited)
            with self._lock:
                self.standing = self.standing or found
        return self.standing

    def _relate(self, found: Standing, lane: Lane) -> Relation | None:
        """Find the parent, and give its relation. The framework may block, so no lock is held."""
        # A request's name already says which actions are another conversation's.
        found.lane, found.place = "" if found.request else lane.name, lane.place
        found.conversation, found.task = lane.conversation, lane.task
        known: dict[str, Relation] = {}
        while unknown := self.handle.ledger.peek(functools.partial(lanes.relate, found, known)):
            for name, place in unknown:
                known[name] = lane.relation(place)
                if known[name] not in (Relation.BESIDE, Relation.ABANDONED):
                    break
        return known.get(found.parent)

    def _read_more(self, inside: tuple[str, str] | None) -> tuple[list[Heard], bool]:
        with self._lock:
            wanted = len(self._earlier) or FIRST_READ_ITEMS
            items = list(itertools.islice(self._unread, wanted))
            self._earlier = self._earlier + [reduce(item, inside) for item in items]
            return self._earlier, len(items) < wanted

    async def _inherit(self, waiter: Waiter, found: Standing, inherited: Inherited) -> None:
        def is_needed(record: Record) -> bool:
            # The first recorded turn may have been half done, with replies that are read only now.
            talk = record.conversations
            return talk.unfollowed and not (found.parent and talk.turns[found.parent].parent)

        if self.handle.ledger.peek(is_needed):
            seen, told = inherited(await reading.history(waiter, self.handle, values=False))
            known = self.handle.ledger.peek(lambda r: set(r.actions))
            seen = {*seen, *found.inherited.get("seen", ())}
            found.inherited = {"seen": sorted(known & seen), "told": sorted(known & {*told})}

    async def arrive(self, waiter: Waiter) -> Standing:
        """Before the turn's first governed call: take the run back to where the conversation is."""
        if self._has_arrived and self.standing:
            return self.standing
        if self._around:
            await self._around.turn.arrive(waiter)
        found, handle = await self.locate(waiter), self.handle

        def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, Memory | None]:
            if (event := found.rewind(record, handle)) is None:
                return None, None
            memory = handle.memory.at(record, record.checkpoints[event.body["checkpoint"]].counts)
            return judging.judge(handle.run_id, record, facts, event, self._consent), memory

        def recorded(record: Record) -> str:
            turn = record.conversations.turns.get(found.name)
            return turn.not_restored if turn else found.not_restored

        if handle.ledger.peek(lambda record: found.rewind(record, handle)):
            update = handle.ledger.transact(waiter, decide)
            try:
                memory = await updating.reported(waiter, handle.run_id, "restore_replace", update)
            except (EditRejected, InvalidEdit, TooLarge) as error:
                found.not_restored = str(error)
            else:
                if memory is not None:
                    handle.memory.become(memory)
        found.not_restored = found.not_restored or handle.ledger.peek(recorded)
        self._has_arrived = True
        return found

    async def _has_run(self, waiter: Waiter) -> bool:
        """Whether the run has started. Only a governed call is a reason to start it."""
        handle = self.handle
        return not handle.opener or await handle.ledger.view(waiter, lambda r, _: bool(r.nonce))

    async def read_ahead(self, waiter: Waiter) -> None:
        """Find the turn's place before any call needs it."""
        if await self._has_run(waiter):
            await self.locate(waiter)

    async def briefing(self, waiter: Waiter) -> Briefing | None:
        if self.calls:
            raise TypeError("a briefing comes before the model's turn, so give one with no calls")
        if not await self._has_run(waiter):
            return None
        found, handle = await self.locate(waiter), self.handle
        news = await handle.ledger.transact(
            waiter, lambda record, _: briefing.news(record, handle, found, handle.site.tools)
        )
        if not news.actions:
            return None
        # Those in doubt matter most, and then the latest.
        open_ = handle.ledger.peek(lambda record: set(record.unsettled))
        chosen = sorted(news.actions, key=open_.__contains__)[-BRIEFED_ACTIONS:]
        names = [name for name in news.actions if name in chosen]
        holds = handle.ledger.peek(lambda r: dict(ChainMap(*r.plans.held.values())))
        actions = await reading.actions(waiter, handle, [n for n in names if n not in holds])
        actions += [await held.view(waiter, handle.ledger, holds[n]) for n in names if n in holds]
        more = len(news.actions) - len(chosen)
        return Briefing(actions, frozenset(news.undone & {*chosen}), more, news.may_go_on)

    async def keep(self, waiter: Waiter) -> None:
        """Record a turn that a later history will name by its id alone."""
        if not await self._has_run(waiter):
            return
        found = await self.locate(waiter)

        def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, None]:
            events = found.events(record, self.handle)
            return Event("turn", events[-1].body, ahead=events[:-1]) if events else None, None

        # With nothing recorded before it, a later turn would learn nothing from this one.
        known = self.handle.ledger.peek(lambda record: found.name in record.conversations.turns)
        if not known and (found.parent or any(found.inherited.values())):
            await self.arrive(waiter)
            await self.handle.ledger.transact(waiter, decide)

    async def answer(
        self,
        waiter: Waiter,
        index: int | ToolCall | None,
        work: Callable[[], Awaitable[Any]],
        observer: Callable[[Block], Observer],
    ) -> Reply:
        """Run one call. `Turn.answer` explains `index`."""
        call = _FollowedCall(self, index)
        stated = self.calls[index] if isinstance(index, int) else index
        # An adapter may enter one call twice, around a framework's middleware and inside it.
        around = _call_around(self.handle)
        is_again = around and around.turn is self and around.index == index
        name = None if is_again else stated.name if stated else ""
        try:
            reply = await call.run(waiter, name, work, observer(call))
        finally:
            if isinstance(index, int):
                self.ended.add(index)
        not_restored = call.has_arrived and call.caller.standing.not_restored
        return dataclasses.replace(reply, not_restored=not_restored) if not_restored else reply


class _FollowedCall(ModelCall):
    """One run of one of the turn's calls."""

    caller: Conversation

    def __init__(self, turn: FollowedTurn, index: int | ToolCall | None) -> None:
        super().__init__(Conversation(), turn.handle)
        self.turn, self.index = turn, index
        self.has_arrived = False

    def key(self, found: Standing) -> str:
        if isinstance(self.index, ToolCall):
            inside = found.outer and (found.outer[0].name, found.outer[1])
            return reduce(ModelTurn([self.index]), inside).keys[0]
        return "" if self.index is None else found.turn.keys[self.index]

    async def arrive(self, waiter: Waiter) -> None:
        found = await self.turn.arrive(waiter)
        self.caller.standing, self.caller.key, self.has_arrived = found, self.key(found), True

    def would_double_too_soon(self, ask: Ask) -> bool:
        """A model that ran the tests may ask for an edit and for the tests again, in one turn.

        The answer must not depend on which of the framework's threads starts first.
        """
        if not self.is_behind_others(same_tool=False):
            return False
        return self.handle.ledger.peek(lambda record: self.caller.equals_recent(record, ask))

    def is_behind_others(self, same_tool: bool) -> bool:
        call, calls, index = self.caller, self.turn.calls, self.index
        if not (self.has_arrived and index and isinstance(index, int)):
            return False
        ahead = {
            call.standing.turn.keys[other]
            for other, each in enumerate(calls[:index])
            if (each.name == calls[index].name or not same_tool)
            and not each.replied
            and other not in self.turn.ended
        }

        def decided(record: Record) -> set[str]:
            return {note.call for note in record.conversations.notes.get(call.standing.name, ())}

        return bool(ahead) and not ahead <= self.turn.handle.ledger.peek(decided)

    async def refused(self, waiter: Waiter, receipts: Sequence[Action]) -> None:
        call, handle = self.caller, self.turn.handle
        if not (self.has_arrived and receipts):
            return

        def decide(record: Record, facts: TransactionFacts) -> tuple[Event | None, None]:
            ours = (each for each in receipts if each.run_id == handle.run_id)
            # An action that has finished since was not quoted with its outcome.
            names = [
                each.id
                for each in ours
                if (now := record.actions.get(each.id))
                and (each.status == now.status or not now.is_final)
            ]
            body = {"turn": call.standing.name, "call": call.key, "actions": names}
            ahead = call.standing.events(record, handle)
            return Event("refusal", body, ahead=ahead) if names else None, None

        # The model must get its answer regardless. Unrecorded, it only counts as not yet read.
        with contextlib.suppress(StoreError):
            await handle.ledger.transact(waiter, decide)

    def abandoned(self, action: str) -> None:
        super().abandoned(action)
        self._unheard(action)

    def failed(self, lost: Sequence[str], is_silent: bool) -> None:
        self.caller.given.difference_update(lost)
        self.lose(lost)
        for action in [""] if is_silent else lost:
            self._unheard(action)

    def still_running(self) -> list[str]:
        names = self.caller.calls.of_others(None)
        return self.handle.ledger.peek(lambda record: [n for n in names if n in record.unsettled])

    def has_ended(self) -> None:
        self.caller.is_over = True
        for action in self.still_running():
            self._unheard(action)

    def _unheard(self, action: str) -> None:
        """The model will not read this action's outcome, or with no action, anything at all."""
        if (found := self.turn.standing) is None:  # Not even an agent inside the tool made a call.
            return
        name, key = found.name, self.key(found)

        def decide(record: Record) -> Event | None:
            talk = record.conversations
            learnt = [n.about for n in talk.heard(name) if n.call == key and n.kind != "asked"]
            for running, waiting in talk.waiting.items():
                if any((name, key) in talk.enclosing(*each) for each in waiting):
                    learnt.append(running)
            if not learnt or (action and action not in learnt):
                return None
            body = {"turn": name, "call": key}
            return Event("unheard", body | {"action": action} if action else body)

        write_soon(self.turn.handle, decide)


def write_soon(handle: Handle, decide: Callable[[Record], Event | None]) -> None:
    """Commit without waiting, as a caller that is being cancelled must.

    The record in memory changes at once, so this process's next decision has the event. If the
    commit then loses a race, a thread decides it again.
    """
    ledger = handle.ledger
    if ledger.peek(decide) is None:
        return

    def insist() -> None:
        with contextlib.suppress(BaseException):  # The store is gone, or a crash is simulated.
            run_blocking(handle.ledger.transact(BLOCKING, lambda record, _: (decide(record), None)))

    def unless_stored(stored: object) -> None:
        if offer is None or not offer[0].value:
            with contextlib.suppress(RuntimeError):  # No thread starts while Python exits.
                threading.Thread(target=insist, name="onceward-unheard", daemon=True).start()

    if offer := ledger.offer(decide):
        offer[0].then(unless_stored, None)
    else:
        unless_stored(None)
