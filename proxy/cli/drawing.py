"""Coordinates for a run's story: the lanes above, the authorization log below, the rules last."""

from __future__ import annotations

import itertools
import string
from dataclasses import dataclass
from typing import NamedTuple

from rich.cells import cell_len, set_cell_size

from onceward.admin.story import Line, Point, Story, StoryMark
from onceward.cli.output import plain
from onceward.model.fold import RULE_UPDATES
from onceward.model.workflow import progress

CAPTION_CELLS = 18
LANE_PIXELS = 66
RADIUS_PIXELS = 13
BOX_PIXELS = 38
RAIL_PIXELS = 9
MAX_RAILS = 5
"""Links that overlap get a rail each, up to this many. The rest share the last."""
_MARGIN_PIXELS = 14
_CORNER_PIXELS = 7
_VERDICT_PIXELS = 88
"""Room under an action for words such as "undoing owed"."""

_CHARACTER_PIXELS = (
    dict.fromkeys(string.ascii_uppercase + "#&+<=>^~", 10)
    | dict.fromkeys("MWmw@%", 13)
    | dict.fromkeys("fijlrt .,:;-'", 5)
)

TITLES = {
    "start": "Start",
    "turn": "Turn",
    "refusal": "Refused",
    "checkpoint": "Checkpoint",
    "extend": "Extend",
    "fork_choice": "Choice fork",
    "fork_parallel": "Parallel fork",
    "restore_replace": "Restore",
    "restore_live": "Live restore",
    "merge_select": "Select merge",
    "merge_join": "Join merge",
    "plans": "Plans",
    "keep": "Keep",
    "undo": "Undo",
}


class DrawnShape(NamedTuple):
    mark: StoryMark
    x: int
    ys: list[int]
    half_width: int
    title: str
    caption: str


class Link(NamedTuple):
    mark: StoryMark
    path: str


class DrawnPath(NamedTuple):
    kind: str
    path: str
    x: int
    y: int


class Version(NamedTuple):
    number: int
    x: int
    width: int


@dataclass
class Drawing:
    width: int
    height: int
    log_top: int
    log_y: int
    rules_top: int
    shapes: list[DrawnShape]
    paths: list[DrawnPath]
    restores: list[Link]
    authorizations: list[Link]
    reuses: list[Link]
    resends: list[Link]
    """From a plan's call that sends an action which was authorized before."""
    undoings: list[Link]
    """From an undoing to the action that it undoes."""
    versions: list[Version]


def _caption(text: str) -> str:
    shown = plain(text[: 2 * CAPTION_CELLS])
    if len(text) <= 2 * CAPTION_CELLS and cell_len(shown) <= CAPTION_CELLS:
        return shown
    return set_cell_size(shown, CAPTION_CELLS - 1).rstrip() + "…"


def _pixels(text: str) -> int:
    """An upper estimate of the text's width, in whichever font the browser picks."""
    return sum(_CHARACTER_PIXELS.get(each, 8 if each.isascii() else 13) for each in text)


def _wording(story: Story, mark: StoryMark) -> tuple[str, str]:
    body, told = mark.body, story.chronicle
    if mark.action:
        return "", _caption(mark.action.label)
    if mark.kind == "held":
        return "", _caption(body["label"])
    if mark.kind == "keep" and body["kept"] is None:
        return "Drop", "all plans"
    if mark.kind == "arm":
        return "", body["side"]
    if mark.kind == "turn":
        return f"Turn {told.turns[body['turn']].number}", "user spoke" if "users" in body else ""
    detail = body.get("checkpoint") or body.get("name") or ""
    if mark.source and detail in told.left_by:
        detail = f"after turn {told.left_by[detail].number}"
    elif mark.source and detail == progress.after_turn(""):
        detail = "before turn 1"
    elif mark.kind == "merge_select":
        detail = f"keeps {body['winner']}"
    elif mark.kind == "merge_join":
        detail = story.record.forks[body["group"]].name
    elif mark.kind == "keep":
        detail = f"plan {body['kept']}"
    elif mark.kind == "undo":
        detail = f"since {body['since']!r}"
    return TITLES[mark.kind], _caption(str(detail))


def _half_width(mark: StoryMark, title: str, caption: str) -> int:
    if mark.action or mark.kind == "held":
        return RADIUS_PIXELS
    return (max(_pixels(title), _pixels(caption)) + 18) // 2


def _rails(spans: dict[int, int]) -> dict[int, int]:
    """A rail for each start column, given the last column that its links reach."""
    busy_until: list[int] = []
    rails = {}
    for start, end in sorted(spans.items()):
        free = (rail for rail, until in enumerate(busy_until) if until < start)
        rail = rails[start] = next(free, min(len(busy_until), MAX_RAILS - 1))
        if rail == len(busy_until):
            busy_until.append(end)
        busy_until[rail] = max(busy_until[rail], end)
    return rails


def _elbow(x1: int, y1: int, rail: int, x2: int, y2: int) -> str:
    """Along a vertical to the rail, along the rail, and along a vertical again."""
    across = _CORNER_PIXELS if x2 > x1 else -_CORNER_PIXELS
    first = _CORNER_PIXELS if y1 > rail else -_CORNER_PIXELS
    return (
        f"M{x1} {y1}V{rail + first}Q{x1} {rail} {x1 + across} {rail}"
        f"H{x2 - across}Q{x2} {rail} {x2} {rail + _CORNER_PIXELS}V{y2}"
    )


def draw(story: Story) -> Drawing:
    marks = story.marks
    worded = [(mark, *_wording(story, mark)) for mark in marks]
    widths = [0] * story.columns + [36]
    halves: dict[Point, int] = {}
    ever_undoes = any(mark.kind in ("keep", "undo") for mark in marks)
    for mark, title, caption in worded:
        half = _half_width(mark, title, caption)
        halves |= {Point(mark.column, lane): half for lane in mark.lanes}
        room = max(2 * half + 22, _pixels(caption) + 12, 58)
        if ever_undoes and mark.kind == "new":
            room = max(room, _VERDICT_PIXELS)
        widths[mark.column] = max(widths[mark.column], room)
    edges = list(itertools.accumulate(widths, initial=_MARGIN_PIXELS))
    xs = [(left + right) // 2 for left, right in itertools.pairwise(edges)]

    authorized = {mark.action: mark.column for mark in marks if mark.kind == "new"}
    restores = [(mark, mark.source) for mark in marks if mark.source]
    reuses = [(m, authorized[m.action]) for m in marks if m.kind in ("reuse", "replay")]
    above = _rails({source.column: mark.column for mark, source in restores})
    resends = [(m, authorized[m.action]) for m in marks if m.kind == "send"]
    undoes = [(m, m.action.undoes) for m in marks if m.kind == "new" and m.action]
    undoings = [(mark, authorized[undone]) for mark, undone in undoes if undone]
    back = sorted([*reuses, *resends, *undoings], key=lambda link: link[0].column)
    below = _rails({column: mark.column for mark, column in back})

    top = 26 + RAIL_PIXELS * (max(above.values(), default=-1) + 1)
    ys = [top + 42 + lane * LANE_PIXELS for lane in range(story.lanes)]
    channel = ys[-1] + 40
    log_top = channel + RAIL_PIXELS * max(below.values(), default=0) + 14
    log_y = log_top + 50
    rules_top = log_y + 52

    def restore(mark: StoryMark, source: Point) -> str:
        start, end = ys[source.lane] - BOX_PIXELS // 2, ys[mark.lanes[0]] - BOX_PIXELS // 2 - 1
        rail = top - RAIL_PIXELS * above[source.column] + 2
        return _elbow(xs[source.column], start, rail, xs[mark.column], end)

    def reuse(mark: StoryMark, column: int) -> str:
        start, rail = ys[mark.lanes[-1]] + RADIUS_PIXELS, channel + RAIL_PIXELS * below[column]
        return _elbow(xs[mark.column], start, rail, xs[column] + 8, log_y - RADIUS_PIXELS - 2)

    def authorization(mark: StoryMark) -> str:
        return f"M{xs[mark.column]} {ys[mark.lanes[-1]] + RADIUS_PIXELS}V{log_y - RADIUS_PIXELS}"

    def path(line: Line) -> DrawnPath:
        x1, y1 = xs[line.start.column] + halves.get(line.start, 0), ys[line.start.lane]
        x2, y2 = xs[line.end.column] - halves.get(line.end, 0), ys[line.end.lane]
        if line.kind == "dropped":
            x2 = x1 + 24 if line.end.column > line.start.column else x1 + 10
        if y1 == y2:
            return DrawnPath(line.kind, f"M{x1} {y1}H{x2}", x2, y2)
        if line.kind == "merge":
            x2, turn = xs[line.end.column], 2 * _CORNER_PIXELS
            up = 1 if y2 < y1 else -1
            y2 += up * (BOX_PIXELS // 2) if line.end in halves else 0
            steps = f"M{x1} {y1}H{x2 - turn}Q{x2} {y1} {x2} {y1 - up * turn}V{y2}"
            return DrawnPath(line.kind, steps, x2, y2)
        x1, turn = xs[line.start.column], 2 * _CORNER_PIXELS
        steps = f"M{x1} {y1 + BOX_PIXELS // 2}V{y2 - turn}Q{x1} {y2} {x1 + turn} {y2}H{x2}"
        return DrawnPath(line.kind, steps, x2, y2)

    updates = [edges[mark.column] for mark in marks if mark.kind in RULE_UPDATES]
    return Drawing(
        width=edges[-1],
        height=rules_top + 58,
        log_top=log_top,
        log_y=log_y,
        rules_top=rules_top,
        shapes=[
            DrawnShape(
                mark,
                xs[mark.column],
                [ys[lane] for lane in mark.lanes],
                halves[Point(mark.column, mark.lanes[0])],
                title,
                caption,
            )
            for mark, title, caption in worded
        ],
        paths=list(map(path, story.lines)),
        restores=[Link(mark, restore(mark, source)) for mark, source in restores],
        authorizations=[Link(mark, authorization(mark)) for mark in marks if mark.kind == "new"],
        reuses=[Link(mark, reuse(mark, column)) for mark, column in reuses],
        resends=[Link(mark, reuse(mark, column)) for mark, column in resends],
        undoings=[Link(mark, reuse(mark, column)) for mark, column in undoings],
        versions=[
            Version(number, left, right - left - 4)
            for number, (left, right) in enumerate(itertools.pairwise([*updates, edges[-1] - 10]))
        ],
    )
