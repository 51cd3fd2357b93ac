"""What a journal says that its record forgets: how each call was answered, and withdrawn actions.

Actions are known here by their number, since the id of a withdrawn one may be authorized again.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from onceward.model.workflow import progress
from onceward.store.interface import Entry

Body = dict[str, Any]

CallAnswer = Literal["new", "resent", "replayed", "refused"]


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

    @property
    def label(self) -> str:
        return str(self.events[0][1]["label"])


@dataclass(eq=False)
class AnsweredCall:
    """One governed call of a turn. A tool that makes several has one for each."""

    position: int
    key: str
    answer: CallAnswer
    action: ActionHistory | None = None
    """None for a refusal, which records neither its tool nor its arguments."""
    request_at: int = 0
    """The position of the action's request as it was then, before any later correction."""
    receipts: list[ActionHistory] = field(default_factory=list)
    withdrew: list[ActionHistory] = field(default_factory=list)
    is_heard: bool = True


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
    """Give `add` each entry of a sound journal, in order."""

    def __init__(self) -> None:
        self.lives: list[ActionHistory] = []
        self.turns: dict[str, ChronicleTurn] = {}
        self.latest: dict[str, ActionHistory] = {}
        """By an action's id."""
        self.left_by: dict[str, ChronicleTurn] = {}
        """By the name of the checkpoint that is taken when the run leaves the turn."""
        self.superseded: set[int] = set()
        """The positions of replays after which the same call got another answer."""
        self._withdrawn: list[ActionHistory] = []
        self._rewound: set[str] = set()

    def add(self, entry: Entry, body: Body) -> None:
        kind, entry = entry.kind, entry._replace(payload=None)
        if kind == "turn":
            self._begin(entry, body)
        elif kind == "restore_replace" and "rewind" in body:
            self._rewound.add(body["rewind"])
        elif kind == "new":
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
        if "call" in body and kind != "held" and (turn := self.turns.get(body.get("turn", ""))):
            self._add_call(turn, entry, body, about)
        if kind != "withdraw":
            self._withdrawn = []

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
        answers: dict[str, CallAnswer] = {"new": "new", "send": "resent"}
        # An outcome that another run got is authorized here too, but nothing is sent.
        answer = "replayed" if "origin" in body.get("stake", ()) else answers.get(kind, "replayed")
        call = AnsweredCall(entry.position, key, answer, about[0], about[0].request_at)
        call.withdrew, call.is_heard = self._withdrawn, not body.get("unheard")
        turn.calls.append(call)
