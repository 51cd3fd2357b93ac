"""Reads the conversations that the LangChain adapter of format 1 stored. Nothing writes them now.

Each turn that called a tool took a checkpoint whose name gives its place, and its calls were tagged
with a digest of that name. A reply's mark listed the actions whose result it `had`, and those that
a refusal had `shown`.
"""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass

from onceward import HistoryEntry
from onceward.adapters.langchain._messages import is_heard, mark_of
from onceward.adapters.langchain._place import Here, Place, digest
from onceward.turns import Relation

_NAME = re.compile(r"langgraph \d+ step=(-?\d+) turn=(\w*) prompt=(\w*) opening=(\w*) \S+ at=(\S*)")
_FINAL = ("succeeded", "failed")


@dataclass
class _Turn:
    position: int
    place: Place
    was_cut: bool = False
    """Whether a restore went back to before it."""


def _turns(entries: list[HistoryEntry]) -> dict[str, _Turn]:
    turns: dict[str, _Turn] = {}
    positions: dict[str, int] = {}
    for entry in entries:
        if entry.kind == "checkpoint":
            name = entry.details["name"]
            positions[name] = entry.position
            if found := _NAME.fullmatch(name):
                step, turn, prompt, opening, at = found.groups()
                path = [each.split(":", 1) for each in at.split(",") if each]
                place = Place(int(step), turn, prompt, opening, path)
                turns[digest(name)] = _Turn(entry.position, place)
        elif entry.kind == "restore_replace" and "rewind" not in entry.details:
            since = positions.get(entry.details["checkpoint"], 0)
            for each in turns.values():
                each.was_cut = each.was_cut or each.position >= since
    return turns


def inherited(here: Here, entries: list[HistoryEntry]) -> tuple[set[str], set[str]]:
    """The actions whose results the conversation has had, and those that it only knows of."""
    called, finished = defaultdict[str, set[str]](set), set[str]()
    for entry in entries:
        if entry.action and (tag := entry.details.get("tag")):
            called[tag.split()[0]].add(entry.action)  # The rest are agents inside its tools.
        if entry.action and entry.kind == "settle" and entry.details["status"] in _FINAL:
            finished.add(entry.action)

    marks = [mark_of(reply) for replies in here.replies.values() for reply in replies]
    run_marks = [mark for mark in marks if "visit" in mark]
    told = {action for mark in run_marks for action in mark["shown"]}
    marked = {mark["visit"] for mark in run_marks}
    seen = set[str]()
    # What other conversations did stands, up to the point that this one has gone back to.
    takes_others = not any("place" in mark for mark in marks)
    for key, turn in _turns(entries).items():
        if not called[key]:
            continue
        relation = Relation.BEFORE if key in marked else here.relation(turn.place)
        if relation is Relation.SAME:
            told |= called[key]  # The turn was half done. Its other calls are no rewordings.
        elif relation is Relation.ABANDONED:
            takes_others = takes_others and turn.was_cut
        elif relation is Relation.BESIDE and (turn.was_cut or not takes_others):
            continue
        elif all(map(is_heard, here.replies.get(turn.place.turn, ()))):
            seen |= called[key] & finished
    return seen | {action for mark in run_marks for action in mark["had"]}, told
