"""What a journal says that its record forgets: how each call was answered, and withdrawn actions.

Actions are known here by their number, since the id of a withdrawn one may be authorized again.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from onceward.admin import plan_names
from onceward.model.plans.state import HELD_PREFIX
from onceward.model.record import Record
from onceward.model.workflow import progress
from onceward.store.interface import Entry

Body = dict[str, Any]

CallAnswer = Literal["new", "resent", "replayed", "refused", "held"]


@dataclass(eq=False)
class ActionHistory:
    """One authorization, and the entries about it."""

    number: int
    id: str
    request_at: int
    """The position of its latest request."""
    events: list[tuple[Entry, Body]]
    """The first is its `new` entry. They are without their payloads."""
    is_withdrawn: bool = False
    plan: str = ""
    """The plan that sent it last, itself or through the tool that called it."""
    undoes: ActionHistory | None = None

    @property
    def label(self) -> str:
        return str(self.events[0][1]["label"])

    @property
    def was_corrected(self) -> bool:
        """A kept plan's call may also be withdrawn because it will not be sent, with no entry."""
        return any(entry.kind == "withdraw" for entry, _ in self.events)


@dataclass(eq=False)
class HeldHistory:
    """A call that a plan has held. Its request is the payload of the entry at `position`."""

    position: int
    body: Body
    action: ActionHistory | None = None
    """Once its plan is kept."""


@dataclass(eq=False)
class EndingHistory:
    """A `keep` or an `undo`, and the actions that it set out to undo."""

    entry: Entry
    body: Body
    actions: list[ActionHistory]


@dataclass(eq=False)
class AnsweredCall:
    """One governed call of a turn. A tool that makes several has one for each."""

    position: int
    key: str
    answer: CallAnswer
    action: ActionHistory | None = None
    """None for a held call, and for a refusal, which records neither tool nor arguments."""
    request_at: int = 0
    """The position of the action's request as it was then, before any later correction."""
    receipts: list[ActionHistory] = field(default_factory=list)
    withdrew: list[ActionHistory] = field(default_factory=list)
    is_heard: bool = True
    held: HeldHistory | None = None


@dataclass(eq=False)
class ChronicleTurn:
    number: int
    entry: Entry
    body: Body
    keys: list[str]
    """Those of its calls, followed by any that joined it later."""
    calls: list[AnsweredCall] = field(default_factory=list)
    restored: bool = False
    """Whether the run went back for it."""

    def place_of(self, key: str) -> int | None:
        """Counts from 1. None for a call that the history did not hold."""
        return self.keys.index(key) + 1 if key in self.keys else None

    def note(self, key: str) -> None:
        if key and key not in self.keys:
            self.keys.append(key)


class Chronicle:
    """Give `add` each entry of a sound journal, in order, and then call `finish`."""

    def __init__(self) -> None:
        self.lives: list[ActionHistory] = []
        self.turns: dict[str, ChronicleTurn] = {}
        self.latest: dict[str, ActionHistory] = {}
        """By an action's id."""
        self.left_by: dict[str, ChronicleTurn] = {}
        """By the name of the checkpoint that is taken when the run leaves the turn."""
        self.superseded: set[int] = set()
        """The positions of replays after which the same call got another answer."""
        self.held: dict[str, HeldHistory] = {}
        """By the id that the call had while it was held."""
        self.of_plan: dict[str, dict[ActionHistory, None]] = {}
        """By plan, the actions that its calls stood for."""
        self.endings: list[EndingHistory] = []
        self._sets: set[str] = set()
        self._queued: dict[str, ActionHistory] = {}
        """By item, the action that it sends or undoes."""
        self._withdrawn: list[ActionHistory] = []
        self._rewound: set[str] = set()

    def add(self, entry: Entry, body: Body) -> None:
        kind, entry = entry.kind, entry._replace(payload=None)
        if kind == "turn":
            self._begin(entry, body)
        elif kind == "restore_replace" and "rewind" in body:
            self._rewound.add(body["rewind"])
        elif kind == "new":
            if earlier := self.latest.get(body["action"]):
                earlier.is_withdrawn = True
            self.latest[body["action"]] = life = ActionHistory(
                len(self.lives) + 1, body["action"], 0, []
            )
            self.lives.append(life)

        names = body.get("actions", [body["action"]] if "action" in body else [])
        about = [self.latest[name] for name in names if name in self.latest]
        for life in about:
            life.events.append((entry, body))
            if "digests" in body:
                life.request_at = entry.position
            if kind == "withdraw":
                life.is_withdrawn = True
                self._withdrawn.append(life)
        self._follow_plans(entry, body, about)
        if "call" in body and (turn := self.turns.get(body.get("turn", ""))):
            self._add_call(turn, entry, body, about)
        if kind != "withdraw":
            self._withdrawn = []

    def finish(self, record: Record) -> None:
        """`record` is the fold of the same entries."""
        for name, life in self.latest.items():
            life.is_withdrawn = name not in record.actions

    def plan_of(self, body: Body) -> str:
        """The plan in which the entry's call or turn was made, or the empty string."""
        if outer := self.latest.get(body.get("outer", "")):
            return outer.plan
        turn = self.turns.get(body.get("turn", ""))
        request = (turn.body if turn else body).get("request", "")
        return body.get("plan") or plan_names.split(request, self._sets)[0]

    def _follow_plans(self, entry: Entry, body: Body, about: list[ActionHistory]) -> None:
        match entry.kind:
            case "plans":
                self._sets.add(body["plans"])
            case "held" if "again" not in body:
                self.held[f"{HELD_PREFIX}{entry.position}"] = HeldHistory(entry.position, body)
            case "keep" | "undo":
                self.endings.append(EndingHistory(entry, body, about))
            case "owe_held":
                self._queued[body["item"]] = about[0]
            case "owe_undoing":
                self._queued[body["item"]] = self.latest[body["of"]]
                self._queued[body["item"]].events.append((entry, body))
            case "end" if life := self._queued.get(body["item"]):
                life.events.append((entry, body))
            case "new" | "send" | "reuse" | "replay":
                life = about[0]
                if plan := self.plan_of(body):
                    self.of_plan.setdefault(plan, {})[life] = None
                    life.plan = plan if "attempt" in body else life.plan
                if "held" in body:
                    self.held[body["held"]].action = life
                if "undoes" in body:
                    life.undoes = self.latest[body["undoes"]]

    def _begin(self, entry: Entry, body: Body) -> None:
        name = body["turn"]
        turn = ChronicleTurn(len(self.turns) + 1, entry, body, list(body["calls"]))
        turn.restored = name in self._rewound
        self.turns[name] = self.left_by[progress.after_turn(name)] = turn
        if "inside" in body:
            outer, key = body["inside"]
            self.turns[outer].note(key)

    def _add_call(
        self, turn: ChronicleTurn, entry: Entry, body: Body, about: list[ActionHistory]
    ) -> None:
        kind, key = entry.kind, body["call"]
        turn.note(key)
        earlier = [each for each in turn.calls if each.key == key]
        if kind == "unheard":
            for each in earlier:
                if not about or each.action in about:
                    each.is_heard = False
            return
        # A call that waits for an action is recorded as a replay before anyone knows the outcome.
        last = earlier[-1] if earlier else None
        if last and last.answer == "replayed" and last.is_heard and last.action in about:
            turn.calls.remove(last)
            self.superseded.add(last.position)
        if kind == "refusal":
            turn.calls.append(AnsweredCall(entry.position, key, "refused", receipts=about))
            return
        if kind == "held":
            held = self.held[body.get("again", f"{HELD_PREFIX}{entry.position}")]
            call = AnsweredCall(entry.position, key, "held", None, held.position, held=held)
            call.is_heard = not body.get("unheard")
            turn.calls.append(call)
            return
        answers: dict[str, CallAnswer] = {"new": "new", "send": "resent"}
        # An outcome that another run got is authorized here too, but nothing is sent.
        answer = "replayed" if "origin" in body.get("stake", ()) else answers.get(kind, "replayed")
        call = AnsweredCall(entry.position, key, answer, about[0], about[0].request_at)
        call.withdrew, call.is_heard = self._withdrawn, not body.get("unheard")
        turn.calls.append(call)
