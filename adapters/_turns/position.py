"""Where a conversation stands in its run, worked out from its history and the journal. Pure.

Nothing is written into the conversation, so nothing in it can pass for a receipt. A tool call is
known by a key, which is a digest of the call as the history holds it. The journal has that key in
the tag of each entry that the call wrote, and in the name of a checkpoint taken with its reply,
which also lists the actions that the reply showed.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from onceward import HistoryEntry
from onceward.adapters._shared.wording import FINAL

ACTIONS_PER_CHECKPOINT = 16
"""As many as fit in a checkpoint's name. A reply that shows more takes several."""

_DIGEST_BYTES = 8
_MARK = re.compile(r"reply (\w+) (\S+) (\S+)(?: #(\d+)((?: [+?]\w+)*))?")
_FORKS = ("fork_choice", "fork_parallel", "restore_live")


def digest(*parts: object) -> str:
    return hashlib.blake2b(json.dumps(parts).encode(), digest_size=_DIGEST_BYTES).hexdigest()


class Conversation(NamedTuple):
    """A history, reduced to one fingerprint for each tool call."""

    answered: Sequence[str]
    """The calls that have a reply, oldest first."""
    pending: Sequence[str]
    """The calls of the last model turn that have none."""
    link: tuple[str, str | None] | None = None
    """Where a server holds the history: the id of this response, and of the one before."""

    def turn(self) -> str:
        """Names the model turn. It stays the same while the turn's calls get their replies."""
        return digest(self.link[0] if self.link else sorted([*self.answered, *self.pending]))


class Mark(NamedTuple):
    """One call of a conversation. A call by an agent inside a tool has the key `outer.inner`."""

    turn: str
    parent: str
    """The last turn before, among those in the journal. It bridges a trimmed history."""
    key: str

    @property
    def root(self) -> str:
        return self.key.partition(".")[0]

    def tag(self) -> str:
        return f"reply {self.turn} {self.parent} {self.key}"


class _Step(NamedTuple):
    """A call or a checkpoint on the run's current branch."""

    mark: Mark | None
    checkpoint: str | None = None


class _Reply(NamedTuple):
    """`shown` has `+` and an action's digest for a result, or `?` for a receipt in a refusal."""

    mark: Mark
    serial: str
    shown: frozenset[str]
    checkpoint: str


class Journal:
    """What `run.history()` says about conversations."""

    def __init__(self) -> None:
        self.length = 0
        self.line: list[_Step] = []
        self.forked = False
        self.marks: dict[str, Mark] = {}
        self.replies: dict[str, _Reply] = {}
        self.callers: dict[str, list[Mark]] = {}
        """For each action that a conversation asked for, the calls that did."""
        self.tools: dict[str, str] = {}
        self.digests: dict[str, str] = {}
        """Each action, by the digest that stands for it in a checkpoint's name."""
        self.final: set[str] = set()
        self.left: set[str] = set()
        """The actions that a restore may have taken out of the branch's sight."""
        self._lines: dict[str, tuple[list[_Step], int]] = {}

    def apply(self, entry: HistoryEntry) -> None:
        self.length = entry.position
        kind, action, details = entry.kind, entry.action or "", entry.details
        if kind in ("new", "reuse", "send"):
            self._called(kind, action, details)
        elif kind in ("settle", "late", "resolve"):
            if details["status"] in FINAL:
                self.final.add(action)
            elif kind == "resolve":
                self.final.discard(action)
        elif kind == "acknowledge":
            # Only the program acknowledges an action in doubt, and then it speaks for the model.
            for each in set(details["actions"]) - self.final:
                self.callers.pop(each, None)
        elif kind == "checkpoint":
            self._saved(details["name"])
        elif kind == "restore_replace":
            line, length = self._lines.get(details["checkpoint"], ([], 0))
            self.line, self.left = line[:length], set(self.tools)
        elif kind in _FORKS:
            self.forked = True

    def _called(self, kind: str, action: str, details: dict[str, Any]) -> None:
        found = _MARK.fullmatch(details.get("tag", ""))
        mark = Mark(found[1], found[2], found[3]) if found else None
        if kind == "new":
            self.tools[action] = details["tool"]
            self.digests[digest(action)] = action
        if mark:
            self.marks[mark.key] = mark
            self.callers.setdefault(action, []).append(mark)
        if "outer" not in details:
            self.line.append(_Step(mark))

    def _saved(self, name: str) -> None:
        mark = None
        if (found := _MARK.fullmatch(name)) and found[4]:
            mark = self.marks[found[3]] = Mark(found[1], found[2], found[3])
            shown, last = frozenset(found[5].split()), self.replies.get(mark.key)
            if last and last.serial == found[4]:
                shown |= last.shown
            self.replies[mark.key] = _Reply(mark, found[4], shown, name)
        self.line.append(_Step(mark, name))
        self._lines[name] = self.line, len(self.line)


class Position:
    """What one model turn has seen of the run. It keeps no hold on the journal, which moves on."""

    def __init__(
        self,
        conversation: Conversation,
        journal: Journal,
        outer: tuple[Position, Mark] | None = None,
    ) -> None:
        self._length = journal.length
        self._marks, self._replies = journal.marks.copy(), journal.replies.copy()
        self._outer = outer
        keys = list(self._keys([*conversation.answered, *conversation.pending]))
        answered, pending = keys[: len(conversation.answered)], keys[len(conversation.answered) :]
        self._turn = digest(outer[1].key, conversation.turn()) if outer else conversation.turn()
        if conversation.link:
            self._parent = digest(conversation.link[1])
        else:
            earlier = (journal.marks[key].turn for key in answered[::-1] if key in journal.marks)
            self._parent = next((turn for turn in earlier if turn != self._turn), "-")
        self.pending = [self.mark(key) for key in pending]
        self._pending = set(pending)
        self._answered: set[str] = {*answered, *self._trimmed()}
        if outer:
            self._answered |= outer[0]._answered

        had, told = set[str](), set[str]()
        for reply in journal.replies.values():
            if self._is_answered(reply.mark):
                for each in reply.shown:
                    if each[0] == "+" or reply.mark.turn != self._turn:
                        (had if each[0] == "+" else told).add(journal.digests.get(each[1:], ""))
        self.had = had - {""}
        """The actions whose results are in the conversation. The turn's calls share the set."""
        known = had | told
        to_tell = known if journal.forked else known & journal.left
        self.known = sorted(to_tell & journal.final)
        """The finished actions that the model has read of, and that its branch may not have."""
        self.unseen = {
            action: journal.tools[action]
            for action, callers in journal.callers.items()
            if action not in known and not any(map(self._is_current, callers))
        }
        """The actions that some other history asked for, each with its tool."""
        self.rewound_to = self._rewound_to(journal)
        """The checkpoint to restore, if the branch has gone on to calls that the history lacks."""
        unsaved = bool(journal.line) and journal.line[-1].checkpoint is None
        self.needs_checkpoint = unsaved and not journal.forked
        """Whether a rewind to this point would lose calls, such as the program's own."""

    def _keys(self, fingerprints: Iterable[str]) -> Iterator[str]:
        """Equal calls are numbered, since some models give every call the same id."""
        counts: Counter[str] = Counter()
        for each in fingerprints:
            counts[each] += 1
            if self._outer is None:
                yield digest(each, counts[each])
            else:
                yield f"{self._outer[1].root}.{digest(self._outer[1].key, each, counts[each])}"

    def _trimmed(self) -> Iterator[str]:
        """The calls of the turns that led here, whether or not the history still has them."""
        marks = self._marks.values()
        parents = {mark.turn: mark.parent for mark in marks}
        turns, turn = set(), self._parent
        while turn in parents and turn not in turns and turn != self._turn:
            turns.add(turn)
            turn = parents[turn]
        return (mark.key for mark in marks if mark.turn in turns)

    def _is_answered(self, mark: Mark) -> bool:
        return mark.key in self._answered or mark.root in self._answered

    def _is_current(self, mark: Mark) -> bool:
        if mark.turn == self._turn or mark.root in self._pending or mark.key in self._pending:
            return True
        if self._outer is None:
            return False
        position, caller = self._outer
        return (mark.root != caller.root or mark == caller) and position._is_current(mark)

    def mark(self, key: str) -> Mark:
        return Mark(self._turn, self._parent, key)

    def _rewound_to(self, journal: Journal) -> str | None:
        line = journal.line
        if self._outer or journal.forked:
            return None
        first, missed = len(line), False
        for index in reversed(range(len(line))):
            mark, checkpoint = line[index]
            if mark and self._is_answered(mark) and not self._is_current(mark):
                break
            if mark and checkpoint is None:
                first, missed = index, missed or not self._is_current(mark)
        if not missed:
            return None
        saved = [step.checkpoint for step in line[:first] if step.checkpoint]
        replies = self._replies.values()
        last = [reply.checkpoint for reply in replies if reply.mark.turn == self._parent]
        if last and set(last).isdisjoint(saved):
            return last[-1]  # The history returns to a branch that an earlier rewind left.
        return saved[-1] if saved else "start"

    def checkpoints(self, mark: Mark, had: Iterable[str], told: Iterable[str]) -> list[str]:
        """The names that record a reply, unless the journal has the same reply already."""
        shown = sorted({*(f"+{digest(a)}" for a in had), *(f"?{digest(a)}" for a in told)})
        last = self._replies.get(mark.key)
        if last and last.mark == mark == self._marks[mark.key] and last.shown == {*shown}:
            return []
        start = f"{mark.tag()} #{self._length}"
        return [
            " ".join([start, *shown[index : index + ACTIONS_PER_CHECKPOINT]])
            for index in range(0, len(shown) or 1, ACTIONS_PER_CHECKPOINT)
        ]

    def retraction(self, mark: Mark) -> str:
        """The name that records that the reply showed nothing after all."""
        return f"{mark.tag()} #{self._length + 1}"
