"""The visits that a branch has had, read back from the run's history.

A visit is one execution of a turn's tool calls. It begins with a checkpoint whose name says where
the graph stood, so the record alone is enough to recognise a rewind, in any process.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from onceward import HistoryEntry, Run, edits
from onceward.adapters._shared.wording import FINAL
from onceward.adapters.langchain._conversation import digest

DEPARTURE = "langgraph left"
"""Begins the name of the checkpoint that keeps the place from which a restore departs."""

_NAME = re.compile(
    r"langgraph \d+ step=(-?\d+) turn=(\w*) prompt=(\w*) opening=(\w*) "
    r"(missed|refused)=(\d+)-(\d+) at=(\S*)"
)


class Place(NamedTuple):
    """Where a graph stands. The texts are digests, empty where there is nothing to digest."""

    step: int
    turn: str
    prompt: str
    opening: str
    path: tuple[tuple[str, str], ...]
    """From the root graph inwards: each graph's thread and namespace, and its checkpoint's id."""


class Visit(NamedTuple):
    name: str
    position: int
    place: Place
    missed: range
    """The positions of the visits that the graph gave up, with no restore, to come here."""
    refused: bool
    """Whether that restore was refused, and not merely needless."""

    @property
    def key(self) -> str:
        return digest(self.name)

    @classmethod
    def at(cls, position: int, place: Place, missed: range, refused: bool) -> Visit:
        path = ",".join(f"{graph}:{checkpoint}" for graph, checkpoint in place.path)
        name = (
            f"langgraph {position} step={place.step} turn={place.turn} prompt={place.prompt} "
            f"opening={place.opening} {'refused' if refused else 'missed'}="
            f"{missed.start}-{missed.stop} at={path}"
        )
        return cls(name, position, place, missed, refused)

    @classmethod
    def named(cls, name: str, position: int) -> Visit | None:
        if not (match := _NAME.fullmatch(name)):
            return None
        step, turn, prompt, opening, why, start, stop, at = match.groups()
        levels = (each.partition(":") for each in at.split(",") if each)
        path = tuple((graph, checkpoint) for graph, _, checkpoint in levels)
        place = Place(int(step), turn, prompt, opening, path)
        return cls(name, position, place, range(int(start), int(stop)), why == "refused")


class Touch(NamedTuple):
    """The branch made a call for an action, or else acknowledged it."""

    position: int
    action: str
    called: bool
    visits: str = ""
    """The keys of the visit that made the call and of those around it. By default, the latest."""


class _Link(NamedTuple):
    item: Visit | Touch
    visit: Visit | None
    """The latest visit, which may be `item`."""
    before: _Link | None


@dataclass(eq=False)
class _Branch:
    last: _Link | None = None
    after: dict[str, str] = field(default_factory=dict)
    """By a visit's key, the checkpoint that was taken when it was over."""

    def add(self, item: Visit | Touch) -> None:
        visit = item if isinstance(item, Visit) else self.last and self.last.visit
        self.last = _Link(item, visit, self.last)

    def since(self, known: _Link | None) -> list[Visit | Touch] | None:
        """The items that came after a link, or None if the branch does not have that link."""
        items, link = [], self.last
        while link and link is not known:
            items.append(link.item)
            link = link.before
        return items[::-1] if link is known else None

    def items(self) -> list[Visit | Touch]:
        return self.since(None) or []


class Line:
    """What the handle's branch has done, leaving out whatever restores have cut away.

    It is a fold of the whole journal, which `follow` then turns to one branch.
    """

    def __init__(self) -> None:
        self.position = 0
        self.labels: dict[str, str] = {}
        self.statuses: dict[str, str] = {}
        self.reported: dict[str, int] = {}
        """The position at which each action's tool gave its final outcome."""
        self.outer: dict[str, str] = {}
        """For an action that a tool called, the one that the model called."""
        self.waived: set[str] = set()
        """The actions that the host acknowledged while they were in doubt."""
        self._restored_at = 0
        self._began: dict[str, int] = {}
        self._main = _Branch()
        self._branches: dict[str, _Branch] = {}
        self._arms: dict[str, tuple[str, str]] = {}
        self._saved: dict[str, _Link | None] = {}
        self._callers: dict[str, list[str]] = {}
        self._tags: dict[str, str] = {}
        self.after = self._main.after
        self._start_over()

    def _start_over(self) -> None:
        self.visits: list[Visit] = []
        self.touches: dict[int, list[Touch]] = {0: []}
        """By the position of their visit. Under zero are those that came before any."""
        self._positions = {"": 0}
        self._followed: _Link | None = None

    def follow(self, run: Run) -> None:
        branch = self._branch(run.check(edits.Extend()).branch) if self._arms else self._main
        items = branch.since(self._followed)
        if items is None:
            self._start_over()
            items = branch.items()
        self.after, self._followed, positions = branch.after, branch.last, self._positions
        for item in items:
            if isinstance(item, Visit):
                self.visits.append(item)
                self.touches[item.position] = []
                positions[item.key] = positions[""] = item.position
            else:
                for key in [key for key in item.visits.split() if key in positions] or [""]:
                    self.touches[positions[key]].append(item)

    def is_final(self, action: str) -> bool:
        return self.statuses.get(action) in FINAL

    def out_of_sight(self, actions: set[str]) -> list[str]:
        """Those that are finished, and that a restore or a fork may have kept from the branch."""
        limit = self.position if self._arms else self._restored_at
        return sorted(a for a in actions if self._began.get(a, limit) < limit and self.is_final(a))

    def actions(self, positions: range) -> list[str]:
        """Those that the visits at these positions touched."""
        visits = [each for each in self.visits if each.position in positions] if positions else []
        return [touch.action for visit in visits for touch in self.touches[visit.position]]

    def _branch(self, name: str) -> _Branch:
        return self._branches.get(name, self._main)

    def apply(self, entry: HistoryEntry) -> None:
        self.position = entry.position
        kind, action, details = entry.kind, entry.action or "", entry.details
        if entry.label:
            self.labels[action] = entry.label
        if kind in ("new", "reuse", "send"):
            self._called(kind, action, details)
        elif kind in ("settle", "late", "resolve"):
            if not (kind == "late" and details["status"] != "succeeded"):
                self.statuses[action] = details["status"]
            if kind == "settle" and self.is_final(action):
                self.reported[action] = self.position
        elif kind == "acknowledge":
            self.waived.update(each for each in details["actions"] if not self.is_final(each))
            for each in details["actions"]:
                self._touch(details["branches"], Touch(self.position, each, called=False))
        elif kind == "checkpoint":
            self._checkpoint(self._branch(details["branch"]), details["name"])
        elif kind == "restore_replace":
            branch = self._branches[details["restored"]] = self._branch(details["branch"])
            branch.last = self._saved.get(details["checkpoint"])
            self._restored_at = self.position
        elif kind in ("fork_choice", "fork_parallel", "restore_live"):
            self._fork(details)
        elif kind in ("merge_select", "merge_join"):
            self._merge(details)

    def _called(self, kind: str, action: str, details: dict[str, Any]) -> None:
        self._began.setdefault(action, self.position)
        if kind != "reuse":
            self.statuses[action] = "sent"
            self.waived.discard(action)
        if kind != "send":
            self._callers[action] = list(details["at"])
        if outer := details.get("outer"):
            self.outer[action] = self.outer.get(outer, outer)
        visits = self._tags[action] = details.get("tag") or self._tags.get(outer or "", "")
        self._touch(self._callers[action], Touch(self.position, action, True, visits))

    def _touch(self, branches: list[str], touch: Touch) -> None:
        for branch in set(map(self._branch, branches)):
            branch.add(touch)

    def _checkpoint(self, branch: _Branch, name: str) -> None:
        self._saved[name] = branch.last
        visit = Visit.named(name, self.position)
        if (visit or name.startswith(DEPARTURE)) and branch.last and branch.last.visit:
            branch.after.setdefault(branch.last.visit.key, name)
        if visit:
            branch.add(visit)

    def _fork(self, details: dict[str, Any]) -> None:
        source = self._branches[details["group"]] = self._branch(details["branch"])
        left = details.get("left", details["branch"])
        right = details.get("right") or details["restored"]
        copied = self._saved.get(details["checkpoint"]) if "checkpoint" in details else source.last
        self._branches[left] = _Branch(source.last, dict(source.after))
        self._branches[right] = _Branch(copied, dict(source.after))
        self._arms[details["group"]] = left, right

    def _merge(self, details: dict[str, Any]) -> None:
        left, right = map(self._branch, self._arms[details["group"]])
        kept = {"left": [left], "right": [right]}.get(details.get("winner", ""), [left, right])
        merged = self._branches[details["merged"]] = self._branch(details["group"])
        merged.last = None
        items = {item for arm in kept for item in arm.items()}
        for item in sorted(items, key=lambda each: each.position):
            merged.add(item)
        # Until their workflow is finished, calls are still made on the arms.
        self._branches |= {name: merged for name, arm in self._branches.items() if arm in kept}
