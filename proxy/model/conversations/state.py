"""The conversations of a run: a tree of model turns, and what each turn had been shown.

A turn is one message of a model. Its parent is the latest turn before it that the record has, so a
conversation that is rewound and goes on differently branches. A *limb* is a stretch of the tree
with no branching. A turn has seen whatever was shown on the way from the root to it, however the
history has been trimmed since.

Storing the set of seen actions with every turn would grow with the square of a conversation's
length. So a turn stores only what is new to it, as *marks*, and a question about a later turn looks
for a mark on that turn's path.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from onceward.model.trail import Writer

TurnPath = dict[str, int]
"""A turn with all its ancestors, as the greatest depth that they reach on each limb."""

Marks = dict[str, list[tuple[str, int]]]
"""For an action's id or a subject, a list of (turn, position in the journal).

Such a pair applies to that turn and all after it, and covers the actions that had finished by that
position. So one mark on a subject can stand for any number of actions.
"""

UNREAD_MESSAGE = "unread"
"""Stands for the digest of every user message whose text the adapter cannot see."""


class RecordedTurn(NamedTuple):
    """One message of a model, as the record holds it."""

    parent: str
    """Empty for a conversation's first turn."""
    outer: str
    """For an agent that runs inside a tool, the turn that called the tool."""
    outer_call: str
    limb: str
    """The first turn of the unbranched stretch that this one is on."""
    depth: int
    request: str
    """The name that the host gave as `turn=`, if any."""
    calls: tuple[str, ...]
    """The keys by which a later history names this turn."""
    is_answer: bool
    """Whether the model answered in words, and so called nothing."""
    recent: tuple[str, ...]
    """The last success that was seen, and the failures since. An equal call duplicates these."""
    noticed: tuple[tuple[str, int], ...]
    """The lost actions that the replies to the parent's calls showed, as (name, position)."""
    lifts: bool
    """Whether a new user turn began here. All that was noticed until now then counts as seen."""
    not_restored: str
    """Why the record could not go back with the conversation, if it could not."""
    lane: str = ""
    place: str = ""
    conversation: str = ""
    task: str = ""
    """These four are the adapter's, if it gave a `Lane`."""
    branch: str = ""
    """In a run that the program has forked, the branch on which a turn with a lane began."""
    began: int = 0
    """The position at which this conversation took up the user's latest message."""
    first_met: int = 0
    """The position at which any conversation first did. It is earlier after a restart."""
    briefed: int = 0
    """The model has been told of the lost actions up to this position, in a newer user turn."""

    @property
    def above(self) -> str:
        return self.parent or self.outer


class Note(NamedTuple):
    """One thing that happened to a call of a turn."""

    kind: Literal["asked", "given", "told", "noticed", "unheard"]
    """What happened.

    - asked: the call was matched to the action
    - given: it got the action's outcome
    - told: it was refused, with the action's receipt
    - noticed: it was shown that the action is lost
    - unheard: it ended without passing any of that on to the model
    """
    call: str
    about: str
    """An action's id, or for `noticed` perhaps a subject."""
    position: int
    source: str
    """Empty, or for a call by an agent inside this call's tool, that agent's turn and call."""


def without(notes: list[Note], unread: list[Note]) -> list[Note]:
    """A replay that the model does not read has not shown it any other lost action either."""
    gone, replays = set(unread), {each.position for each in unread if each.kind == "given"}
    return [
        n for n in notes if n not in gone and not (n.kind == "noticed" and n.position in replays)
    ]


class Conversations:
    """Part of the record. Changed only by the fold, and only through the record's writer."""

    def __init__(self) -> None:
        self.turns: dict[str, RecordedTurn] = {}
        self.head = ""
        """The turn that made the latest call, unless a restore has gone back since."""
        self.tips: dict[str, int] = {}
        """The depth of each limb's last turn."""
        self.turns_with: dict[str, list[str]] = {}
        """The turns that made a call, by its key. There are several if a model reuses call ids.

        A summary's key gives the first turn that followed it.
        """
        self.notes: dict[str, list[Note]] = {}
        self.waiting: dict[str, tuple[tuple[str, str], ...]] = {}
        """For each running action, the turns and calls that will be given its outcome."""
        self.abandoned: dict[str, bool] = {}
        """The turns that a turn with a lane has gone back from."""
        self.askers: dict[str, tuple[str, ...]] = {}
        """For an action, the latest turn of each lane in which a call was matched to it."""

        self.seen: Marks = {}
        """Actions whose outcome a call was given, or that were noticed before a new user turn.
        """
        self.told: Marks = {}
        """Actions whose receipt a refusal quoted."""
        self.asked: Marks = {}
        """Actions to which a call was matched, although it never got their outcome."""
        self.said: Marks = {}
        """By a user message's digest. Here the number is how many user turns that message began."""
        self.user_turns: dict[str, str] = {}
        """Each user turn that the run has met, with the turn that it first followed."""

        self.met_at: dict[str, int] = {}
        """The position at which the run met each of those, and each opening message."""
        self.asked_with: dict[str, list[str]] = {}
        """For each name given as `turn=`, the digests of the messages that made that request."""
        self.briefings: dict[str, int] = {}
        """By `turns.opening_of`, the position at which a model was last briefed before a turn."""

        self.made: dict[str, bool] = {}
        """The actions that some conversation sent, as opposed to the program."""
        self.unfollowed = False
        """Whether an adapter made calls without stating its turns, as those of format 1 did."""
        self.requests: dict[str, int] = {}
        """For each name given as `turn=`, the position of the first call made under it."""
        self.made_under: dict[str, dict[str, int]] = {}
        """For an action, the names under which it was sent or replayed, and the first position."""

        self.undelivered: dict[str, bool] = {}
        """The actions of clients with no conversation whose reply has not gone out.

        The value is True if the client is known to have left.
        """
        self.for_clients: dict[str, bool] = {}
        """The unfinished or failed actions of such clients. Each new outcome needs delivering."""
        self.last_success: tuple[str, int] | None = None
        """Once such a client has called: the latest success made or delivered, and its time."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Conversations) and vars(self) == vars(other)

    def path(self, name: str) -> TurnPath:
        """The turn and its ancestors. The cost grows with the number of rewinds, not of turns."""
        path: TurnPath = {}
        while name:
            turn = self.turns[name]
            path[turn.limb] = turn.depth
            name = self.turns[turn.limb].above
        return path

    def is_on(self, path: TurnPath, name: str) -> bool:
        turn = self.turns[name]
        return turn.depth <= path.get(turn.limb, 0)

    def mark(self, marks: Marks, about: str, path: TurnPath) -> int:
        """The position in the latest mark on the path, or 0. A later mark is never smaller."""
        for turn, position in reversed(marks.get(about, ())):
            if self.is_on(path, turn):
                return position
        return 0

    def enclosing(self, name: str, call: str) -> Iterator[tuple[str, str]]:
        """The turn and its call, then those whose tools run them, from the inside out."""
        while name:
            yield name, call
            name, call = self.turns[name].outer, self.turns[name].outer_call

    def outermost(self, name: str) -> str:
        while outer := self.turns[name].outer:
            name = outer
        return name

    def add_note(
        self, writer: Writer, name: str, call: str, kind: Any, about: str, at: int
    ) -> None:
        """Note it for this call, and for each call whose tool is running this call's agent."""
        for turn, through in self.enclosing(name, call):
            source = "" if turn == name else f"{name} {call}"
            writer.append(self.notes, turn, Note(kind, through, about, at, source))

    def heard(self, name: str) -> list[Note]:
        """The turn's notes, without what a call learnt and then failed to pass on."""
        kept: list[Note] = []
        for note in self.notes.get(name, ()):
            if note.kind != "unheard":
                kept.append(note)
                continue
            learnt = [
                each
                for each in kept
                if each.kind != "asked"
                and each.call == note.call
                and note.source in ("", each.source)
            ]
            kept = without(kept, [each for each in learnt if note.about in ("", each.about)])
        return kept

    def dump(self) -> dict[str, Any]:
        return dict(vars(self))

    def load(self, state: dict[str, Any]) -> None:
        """The reverse of `dump`. JSON has turned the tuples into lists, so they are turned back."""
        vars(self).update(state)
        self.turns = {name: RecordedTurn(*_tuples(turn)) for name, turn in state["turns"].items()}
        self.notes = {name: [Note(*n) for n in notes] for name, notes in state["notes"].items()}
        self.last_success = _tuples(state["last_success"])
        for table in ("waiting", "askers"):
            setattr(self, table, {name: _tuples(each) for name, each in state[table].items()})
        for table in ("seen", "told", "asked", "said"):
            marks = {about: list(_tuples(each)) for about, each in state[table].items()}
            setattr(self, table, marks)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
