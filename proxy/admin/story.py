"""A run as a drawing without coordinates: marks in columns and lanes, and lines between them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from onceward.admin.chronicle import ActionHistory, Chronicle
from onceward.model.plans.state import plan_id
from onceward.model.record import Record
from onceward.model.workflow import progress
from onceward.runtime import entries
from onceward.store.interface import Entry

Body = dict[str, Any]


class Point(NamedTuple):
    column: int
    lane: int


class Line(NamedTuple):
    start: Point
    end: Point
    kind: Literal["flow", "merge", "dropped", "open"] = "flow"
    """`dropped` and `open` end a branch, at no mark."""


@dataclass
class StoryMark:
    """A turn, call, checkpoint, edit or ending. The kind `arm` is a word on a lane: its `side`."""

    kind: str
    entry: Entry
    body: Body
    column: int
    lanes: list[int]
    """One call may advance several branches."""
    source: Point | None = None
    """The checkpoint that a restore goes back to."""
    action: ActionHistory | None = None
    """What a call that was neither refused nor held stands for."""


@dataclass(eq=False)
class _Track:
    """A line that is still being drawn. Joined branches share one."""

    lane: int
    tip: Point


@dataclass
class Story:
    """Give `add` each entry in order."""

    run_id: str
    record: Record = field(default_factory=Record)
    chronicle: Chronicle = field(default_factory=Chronicle)
    marks: list[StoryMark] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    columns: int = 0
    lanes: int = 1
    _tracks: dict[str, _Track] = field(default_factory=dict)
    _plans: dict[str, _Track] = field(default_factory=dict)
    """Each open plan has a lane, although it is no branch."""
    _checkpoints: dict[str, Point] = field(default_factory=dict)

    def add(self, entry: Entry) -> Body:
        tree, body = self.record.tree, entries.body_of(self.run_id, entry)
        merging = entry.kind in ("merge_select", "merge_join") and body.get("group") in tree.groups
        merged = self._merged_by(entry.kind, body) if merging else {}
        entries.absorb(self.run_id, self.record, entry)
        self.chronicle.add(entry, body)
        match entry.kind:
            case "start":
                self._tracks["main"] = _Track(0, Point(0, 0))
                self._checkpoints["start"] = self._mark(entry, body, ["main"])
            case "new" | "reuse" | "replay" | "send" if entry.kind != "send" or "plan" in body:
                self._mark_call(entry, body)
                self.marks[-1].action = self.chronicle.latest[body["action"]]
            case "refusal" | "held" if "again" not in body:
                self._mark_call(entry, body)
            case "plans" if "size" in body:
                self._open_plans(entry, body)
            case "keep":
                self._end_plans(entry, body)
            case "undo":
                self._mark(entry, body, self._branch_of_turn(body))
            case "turn":
                point = self._mark_call(entry, body)
                self._checkpoints[progress.after_turn(body["turn"])] = point
                self._checkpoints.setdefault(progress.after_turn(""), point)
            case "checkpoint":
                self._checkpoints[body["name"]] = self._mark(entry, body, [body["branch"]])
            case "extend":
                self._mark(entry, body, list(self._tracks)[:1])
            case "fork_choice" | "fork_parallel":
                self._fork(entry, body)
            case "restore_replace" | "restore_live":
                self._restore(entry, body)
            case "merge_select" | "merge_join":
                as_one = [h for h, apart in merged.items() if not (apart and tree.is_current(h))]
                as_one = as_one or list(merged)[:1]
                self._join(as_one)
                self._mark(entry, body, as_one[:1])
            case _:
                return body
        self._follow_the_tree()
        return body

    def finish(self) -> None:
        self.chronicle.finish(self.record)
        for track in dict.fromkeys([*self._tracks.values(), *self._plans.values()]):
            self.lines.append(Line(track.tip, Point(self.columns, track.lane), "open"))

    def _mark(self, entry: Entry, body: Body, branches: list[str]) -> Point:
        return self._mark_on(entry, body, {self._tracks[name] for name in branches})

    def _mark_call(self, entry: Entry, body: Body) -> Point:
        """On the lane of its plan while that is open, and otherwise on its branches."""
        if track := self._plans.get(self.chronicle.plan_of(body)):
            return self._mark_on(entry, body, {track})
        return self._mark(entry, body, list(body.get("at", ())) or self._branch_of_turn(body))

    def _mark_on(self, entry: Entry, body: Body, chosen: set[_Track]) -> Point:
        tracks = sorted(chosen, key=lambda track: track.lane)
        self.marks.append(
            StoryMark(entry.kind, entry, body, self.columns, [t.lane for t in tracks])
        )
        for track in tracks:
            self._extend(track)
        self.columns += 1
        return tracks[0].tip

    def _branch_of_turn(self, body: Body) -> list[str]:
        """A branch on which the entry's turn began, or the first if those have all ended since."""
        turn = self.chronicle.turns.get(body.get("turn", ""))
        named = (*(turn.body["branches"] if turn else ()), *self._tracks)
        return [name for name in named if name in self._tracks][:1]

    def _extend(self, track: _Track) -> None:
        point = Point(self.columns, track.lane)
        if track.tip.column < point.column:
            self.lines.append(Line(track.tip, point))
        track.tip = point

    def _free_lane(self, below: int) -> int:
        return next(self._free_lanes(below))

    def _free_lanes(self, below: int) -> Iterator[int]:
        taken = {track.lane for track in (*self._tracks.values(), *self._plans.values())}
        for lane in itertools.filterfalse(taken.__contains__, itertools.count(below + 1)):
            self.lanes = max(self.lanes, lane + 1)
            yield lane

    def _label(self, entry: Entry, words: dict[_Track, str]) -> None:
        """One column, with a word on each of these lanes."""
        for track, side in words.items():
            self.marks.append(StoryMark("arm", entry, {"side": side}, self.columns, [track.lane]))
            self._extend(track)
        self.columns += 1

    def _open_plans(self, entry: Entry, body: Body) -> None:
        point = self._mark(entry, body, self._branch_of_turn(body))
        lanes, words = self._free_lanes(point.lane), {}
        for index in range(body["size"]):
            track = self._plans[plan_id(body["plans"], index)] = _Track(next(lanes), point)
            words[track] = f"plan {index}"
        self._label(entry, words)

    def _end_plans(self, entry: Entry, body: Body) -> None:
        indexes = range(self.record.plans.sets[body["plans"]].size)
        tracks = [self._plans.pop(plan_id(body["plans"], index)) for index in indexes]
        kept = None if body["kept"] is None else tracks[body["kept"]]
        self._label(entry, {track: "kept" if track is kept else "dropped" for track in tracks})
        point = self._mark(entry, body, self._branch_of_turn(body))
        for track in tracks:
            stop = Line(track.tip, Point(point.column, track.lane), "dropped")
            self.lines.append(Line(track.tip, point, "merge") if track is kept else stop)

    def _fork(self, entry: Entry, body: Body) -> None:
        point = self._mark(entry, body, [body["branch"]])
        left = self._tracks.pop(body["branch"])
        if left in self._tracks.values():
            left = _Track(self._free_lane(point.lane), point)
        self._tracks[body["left"]] = left
        self._tracks[body["right"]] = _Track(self._free_lane(left.lane), point)
        self._label(entry, {self._tracks[body[side]]: side for side in ("left", "right")})

    def _restore(self, entry: Entry, body: Body) -> None:
        old = self._tracks[body["branch"]]
        if entry.kind == "restore_live":
            lane = self._free_lane(old.lane)
            self._tracks[body["restored"]] = _Track(lane, Point(self.columns, lane))
        else:
            self._tracks[body["restored"]] = self._tracks.pop(body["branch"])
        self._mark(entry, body, [body["restored"]])
        self.marks[-1].source = self._checkpoints[body["checkpoint"]]

    def _merged_by(self, kind: str, body: Body) -> dict[str, bool]:
        """The branches that a merge keeps, and for each whether an open fork holds it apart."""
        tree, forks, name = self.record.tree, self.record.forks, body["group"]
        kept = tree.groups[name].arm(body.get("winner", "")) if kind == "merge_select" else name

        def is_apart(head: str) -> bool:
            around = (group for group, _ in tree.ancestors(head))
            inner = itertools.takewhile(lambda group: group != name, around)
            return any(group in forks and not forks[group].merged for group in inner)

        return {head: is_apart(head) for head in tree.heads(kept)}

    def _join(self, branches: list[str]) -> None:
        first, *others = sorted({self._tracks[name] for name in branches}, key=lambda t: t.lane)
        end = Point(self.columns, first.lane)
        self.lines += (Line(track.tip, end, "merge") for track in others)
        for name, track in self._tracks.items():
            if track in others:
                self._tracks[name] = first

    def _follow_the_tree(self) -> None:
        """End the branches that the entry dropped, and hand on those that a merge dissolved."""
        tree = self.record.tree
        heads = set(tree.heads(tree.root))
        for name in [each for each in self._tracks if each not in heads]:
            successor = tree.follow(name)
            if successor in heads:
                self._tracks.setdefault(successor, self._tracks[name])
                self._join([name, successor])
            track = self._tracks.pop(name)
            if track not in self._tracks.values():
                self.lines.append(Line(track.tip, Point(self.columns - 1, track.lane), "dropped"))
