"""Where a conversation stands: which recorded turn its history leads to, and what came since.

Nothing is written into a conversation, so nothing in one can pass for a receipt. A turn is
recognised by its calls, each known by a digest of its id, name and arguments. The history is read
from its end, and only as far back as it takes to be sure, so a turn's cost does not grow with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from onceward.decisions.callers.digests import Heard, digest
from onceward.decisions.callers.place import Place
from onceward.model.conversations.history import (
    After,
    ModelTurn,
    Summary,
    UserMessage,
)
from onceward.model.conversations.state import UNREAD_MESSAGE, Conversations
from onceward.model.plans.state import PLAN
from onceward.model.record import Event, Record
from onceward.model.workflow import progress

KEPT_PROMPTS = 8
"""How many of the messages that open a conversation, or a named request, are noted."""


@dataclass
class Standing:
    """A model turn, placed in the tree although the record may not have it yet."""

    turn: Heard
    request: str
    outer: tuple[Standing, str] | None
    """The turn and the call whose tool runs this conversation."""
    parent: str = ""
    unanswered: list[str] = field(default_factory=list)
    """The parent's calls that the history holds with no reply."""
    user_turns: list[str] = field(default_factory=list)
    """The messages that began a user turn since the parent."""
    prompt: list[str] = field(default_factory=list)
    """With no parent, the digests of the messages that the model is answering."""
    inherited: dict[str, list[str]] = field(default_factory=dict)
    """What the conversation had `seen`, and been `told`, before its turns were recorded."""
    summary: str = ""
    """The key of a summary that this turn is the first to follow."""
    not_restored: str = ""
    name: str = ""
    lane: str = ""
    place: str = ""
    conversation: str = ""
    task: str = ""
    abandons: list[str] = field(default_factory=list)
    """With a lane, the recorded turns that the conversation has gone back from."""
    returns_to: str = ""
    """With a lane, the turn after which those began."""

    @property
    def is_named(self) -> bool:
        """Whether the host's name for the request says where the user turn begins.

        Its turns then follow only each other. If the user speaks again under that name, the request
        is being served again from its start.
        """
        return bool(self.request) and not self.outer

    def events(self, record: Record, place: Place) -> tuple[Event, ...]:
        """The entries that the record lacks for this turn and those around it."""
        talk = record.conversations
        if self.name in talk.turns:
            return ()
        tree, node = record.tree, place.locate(record)
        body: dict[str, Any] = {
            "turn": self.name,
            "parent": self.parent,
            "calls": self.turn.keys,
            "branches": tree.heads(node) if tree.is_current(node) else [],
        }
        optional = {
            "inside": self.outer and [self.outer[0].name, self.outer[1]],
            "request": self.request,
            "answer": isinstance(self.turn.item, ModelTurn) and not self.turn.item.calls,
            "users": self.user_turns,
            "prompt": not (self.parent or self.outer) and self.prompt,
            "unanswered": self.unanswered,
            "summary": self.summary,
            "not_restored": self.not_restored,
            "lane": self.lane,
            "place": self.place,
            "conversation": self.conversation,
            "task": self.task,
            "abandons": [each for each in self.abandons if each not in talk.abandoned],
            "counts": place.memory.saved(),
            **self.inherited,
        }
        body |= {name: value for name, value in optional.items() if value}
        around = self.outer[0].events(record, place) if self.outer else ()
        return (*around, Event("turn", body))

    def rewind(self, record: Record, place: Place) -> Event | None:
        """The restore to ask for, if the run has gone on to calls that this history lacks.

        A request with a name continues the run wherever it is.
        """
        if self.outer or self.request:
            return None
        node = place.locate(record)
        if node not in record.tree.branches or not record.tree.is_current(node):
            return None
        checkpoint = self._on_branch(record, node) if record.forks else self._on_root(record)
        if (saved := record.checkpoints.get(checkpoint)) is None:
            return None
        now = record.tree.branches[node], progress.copy(record.unseen[node]), record.authorized
        if now == (saved.branch, saved.unseen, saved.authorized):
            return None
        restored = f"{checkpoint}@{record.position + 1}"
        body = {"branch": node, "checkpoint": checkpoint, "restored": restored, "rule": None}
        return Event(
            "restore_replace", body | {"rewind": self.name, "counts": place.memory.saved()}
        )

    def _on_root(self, record: Record) -> str:
        """The checkpoint to go back to, if any."""
        talk = record.conversations
        wanted = self.name if self.name in talk.turns else self.parent
        if self.lane:
            # Of the lanes that come after one rewind, only the first asks for the restore.
            is_news = any(each not in talk.abandoned for each in self.abandons)
            if not (is_news or talk.head in self.abandons or talk.head in talk.abandoned):
                return ""
            wanted = self.name if self.name in talk.turns else self.returns_to
            is_back = not wanted or talk.is_on(talk.path(talk.head), wanted)
            if self.abandons and is_back and not _has_outcome(record, self.abandons):
                return ""
        return "" if wanted == talk.head else progress.after_turn(wanted)

    def _on_branch(self, record: Record, node: str) -> str:
        """In a forked run, only a lane can tell a rewind from the work of another arm."""
        talk = record.conversations
        turns = [n for n in self.abandons if record.tree.follow(talk.turns[n].branch) == node]
        # A restore renames the branch, so the other lanes that come after it ask for none.
        is_news = any(n not in talk.abandoned or talk.turns[n].branch == node for n in turns)
        return progress.before_turn(turns[-1]) if is_news and _has_outcome(record, turns) else ""


def _has_outcome(record: Record, turns: Sequence[str]) -> bool:
    """Whether a call of these turns stood for an action that has finished."""
    notes = (note for turn in turns for note in record.conversations.notes.get(turn, ()))
    actions = (record.actions.get(note.about) for note in notes if note.kind == "asked")
    return any(action and action.is_final for action in actions)


def locate(standing: Standing, earlier: Sequence[Heard], whole: bool, record: Record) -> bool:
    """Fill in the standing from the items before its turn, which come newest first.

    False, with nothing changed, if they are too few to tell and not the `whole` history.
    """
    talk = record.conversations
    start = _sure_start(talk, standing, earlier)
    if start is None and not whole:
        return False
    reader = Reader(talk, standing)
    read = earlier if start is None else earlier[: start + 1]
    for heard in reversed(read):
        reader.read(heard)
    if record.plans.sets and not standing.request.startswith(PLAN):
        standing.inherited = _seen_in_plans(record, read)
    if reader.is_rest_of_turn(standing.turn) and talk.turns[reader.at].request == standing.request:
        standing.name, standing.parent = reader.at, talk.turns[reader.at].parent
        return True
    if reader.at and talk.turns[reader.at].request == standing.request:
        standing.parent, standing.unanswered = reader.at, reader.unanswered
    standing.prompt = reader.prompt
    if reader.summary and not (standing.is_named and (reader.user_turns or reader.is_asked_again)):
        _follow_summary(talk, standing, reader)
    # What prompts an agent inside a tool is another model, and a named request is its own turn.
    if not standing.outer and not standing.request:
        standing.user_turns = reader.user_turns
    standing.name = _name(standing, standing.parent, standing.turn, standing.user_turns)
    return True


def _seen_in_plans(record: Record, history: Sequence[Heard]) -> dict[str, list[str]]:
    """A conversation that goes on outside its plan has new turns, and keeps what it was given."""
    talk, replied = record.conversations, set[tuple[str, str]]()
    for item, keys in history:
        calls = item.calls if isinstance(item, ModelTurn) else ()
        for key in (key for key, call in zip(keys, calls, strict=False) if call.replied):
            turns = talk.turns_with.get(key, ())
            replied.update((n, key) for n in turns if talk.turns[n].request.startswith(PLAN))
    notes = ((turn, each) for turn in {turn for turn, _ in replied} for each in talk.heard(turn))
    seen = {e.about for turn, e in notes if e.kind == "given" and (turn, e.call) in replied}
    held = (each for calls in record.plans.held.values() for each in calls.values())
    seen.update(each.action for each in held if not replied.isdisjoint(each.askers))
    found = sorted(
        name for name in seen if name in record.actions and record.actions[name].is_final
    )
    return {"seen": found} if found else {}


def _follow_summary(talk: Conversations, standing: Standing, reader: Reader) -> None:
    """Place a turn whose history has a summary, and since then no turn that the run knows."""
    followers = (talk.turns[each] for each in talk.turns_with.get(reader.summary, ()))
    first = next((each for each in followers if each.request == standing.request), None)
    standing.summary = "" if first else reader.summary
    if not reader.starts_with_summary:
        return
    if first:
        standing.parent = first.parent
        return
    around = (standing.outer[0].name, standing.outer[1]) if standing.outer else ("", "")
    peers = (
        name
        for name, turn in reversed(talk.turns.items())
        if (turn.outer, turn.outer_call, turn.request) == (*around, standing.request)
    )
    standing.parent = next(peers, "")
    # A request that is tried again is compacted again, in other words. What its first attempt did
    # is not in the summary, so go back to before the latest user turn if this is the same message.
    same_message = {name for each in reader.user_turns for name, _ in talk.said.get(each, ())}
    at = standing.parent
    while same_message and at and at not in same_message and not talk.turns[at].lifts:
        at = talk.turns[at].parent
    if at in same_message:
        standing.parent = talk.turns[at].parent


def _name(standing: Standing, parent: str, turn: Heard, user_turns: Sequence[str]) -> str:
    return digest(standing.request, parent, sorted(turn.keys), user_turns)


def _candidates(talk: Conversations, standing: Standing, heard: Heard) -> list[str]:
    """The recorded turns of the same request that have the item's first known key."""
    for key in heard.keys:
        if key in talk.turns_with:
            return [n for n in talk.turns_with[key] if talk.turns[n].request == standing.request]
    return []


def _sure_start(talk: Conversations, standing: Standing, earlier: Sequence[Heard]) -> int | None:
    """The index of an item that can only be one recorded turn, or that begins a named request.

    One match is not enough, since a model that reuses ids can repeat an old call to the letter.
    Two that follow each other in the record as they do in the history are, and this is the later.
    """
    later, start, is_named, is_answered = "", 0, standing.is_named, False
    for index, heard in enumerate(earlier):
        if is_named and is_answered and isinstance(heard.item, ModelTurn) and not heard.item.calls:
            return index
        is_answered = is_named and isinstance(heard.item, UserMessage)
        if not heard.keys or isinstance(heard.item, (UserMessage, Summary)):
            continue
        if found := _candidates(talk, standing, heard):
            only = found[0] if len(found) == 1 else ""
            if only and later and only != later and talk.is_on(talk.path(later), only):
                return start
            later, start = only, index
    return None


class Reader:
    """Follows a history forwards through the tree, passing over turns that the record lacks."""

    def __init__(self, talk: Conversations, standing: Standing) -> None:
        self._talk, self._standing = talk, standing
        self.at = ""
        self.unanswered: list[str] = []
        self.user_turns: list[str] = []
        self.prompt: list[str] = []
        """The digests of the user's messages since the model last answered, or was last known."""
        self.is_asked_again = False
        """Whether the message that made a named request has come again since the turn `at`."""
        self.summary = ""
        """The key of the last summary, unless a recorded turn has come since."""
        self.starts_with_summary = False
        self._has_turns = False
        self._has_answered = False
        """Whether the next message from the user would begin a user turn."""
        self._in_user_turn = False
        self._rest: set[str] = set()
        """The calls of the turn `at` that the history has not come to yet."""

    def is_rest_of_turn(self, heard: Heard) -> bool:
        """Whether these calls are more of the current turn.

        Some frameworks do not keep which calls were made together, and so give a turn in pieces.
        """
        return bool(heard.keys) and self._rest.issuperset(heard.keys)

    def read(self, heard: Heard) -> None:
        item = heard.item
        if isinstance(item, UserMessage):
            self._rest = set()
            self._user(heard)
            return
        if isinstance(item, Summary):
            self.summary = heard.keys[0]
            if not self._has_turns:  # The model's last answer is among what it has replaced.
                self.starts_with_summary, self.user_turns = True, []
                self._has_answered, self._in_user_turn = True, False
            return
        self._has_turns = True
        if self.is_rest_of_turn(heard):
            found = self.at
        elif found := self._match(heard):
            self.at, self.user_turns, self.unanswered = found, [], []
            self.prompt, self.is_asked_again = [], False
            self._rest = set(self._talk.turns[found].calls)
        if found:
            self.summary, self.starts_with_summary = "", False
            self._rest.difference_update(heard.keys)
            calls = item.calls if isinstance(item, ModelTurn) else ()
            self.unanswered += [
                k for k, call in zip(heard.keys, calls, strict=False) if not call.replied
            ]
        if isinstance(item, After):
            in_words = bool(found) and self._talk.turns[found].is_answer
        else:
            in_words = not item.calls
        self._has_answered, self._in_user_turn = in_words, False

    def _user(self, heard: Heard) -> None:
        if self._has_answered and not self._in_user_turn:
            self.prompt = []
        self.prompt = [*self.prompt[1 - KEPT_PROMPTS :], *heard.keys]
        # The model may have failed before it answered, so this need not follow an answer in words.
        asked_with = self._talk.asked_with.get(self._standing.request, ())
        if self._standing.is_named and any(key in asked_with for key in heard.keys):
            self.at, self.unanswered, self.is_asked_again = "", [], True
        if self._in_user_turn:
            self.user_turns[-1] = digest(self.user_turns[-1], heard.keys)
        elif self._has_answered:
            self.user_turns.append(digest(heard.keys) if heard.keys else UNREAD_MESSAGE)
            self._in_user_turn = True
            if self._standing.is_named:
                self.at, self.unanswered = "", []

    def _latest(self, key: str, kept: Sequence[str]) -> str:
        """The last turn kept under a conversation's id, before the turn in hand.

        A program that restarts may answer a response again. That turn must not follow itself.
        """
        talk, keys = self._talk, self._standing.turn.keys
        if len(keys) > 1 and keys[-1] == key and (again := talk.turns_with.get(keys[0])):
            return talk.turns[again[0]].parent
        return kept[-1]

    def _match(self, heard: Heard) -> str:
        """The next turn on the way. It may be further on, if the history has been trimmed."""
        talk, at = self._talk, self.at
        found = _candidates(talk, self._standing, heard)
        if found and isinstance(heard.item, After) and heard.item.latest:
            return self._latest(heard.keys[0], found)
        user_turns = [] if self._standing.request else self.user_turns
        if len(found) > 1 and (child := _name(self._standing, at, heard, user_turns)) in talk.turns:
            return child
        ahead = [
            each for each in found if not at or (each != at and talk.is_on(talk.path(each), at))
        ]
        # The nearest has seen the least, which is the safe guess.
        return min(reversed(ahead), key=lambda each: talk.turns[each].depth, default="")
