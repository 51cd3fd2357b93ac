"""Finds the effects that old transcripts show to have gone out twice. It only reads them."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from onceward.adapters.hooks import choices, git, proof, shell
from onceward.adapters.hooks.effects import Effect, effects_of
from onceward.adapters.hooks.items import Call, Ending, Mark
from onceward.adapters.hooks.rules import SHELL, Rules
from onceward.adapters.hooks.transcripts import AGENTS, Reading, items_of, lines_of


class Repeat(NamedTuple):
    time: str
    agent: str
    name: str
    target: str
    after: str
    is_certain: bool
    """Whether both calls provably succeeded."""
    transcript: str


@dataclass
class _Use:
    """A governed call, where one file has it."""

    call: Call
    effects: list[Effect]
    path: str
    at: int
    time: str
    turn: int
    compactions: int
    endings: list[Ending] = field(default_factory=list)

    def finding(self, effect: Effect) -> str:
        ending = proof.clearest(self.endings) or Ending(self.call.id, "interrupted")
        return proof.judge(effect.proof, ending, self.call)[0]


def _changes_scene(call: Call) -> bool:
    """Whether the same words may ask for something else after it, as after a commit."""
    is_shell = call.tool == SHELL and isinstance(call.arguments, dict)
    line = str(call.arguments.get("command")) if is_shell else ""
    if not re.search(r"\b(git|gh|glab|gt|jj|hub|sl)\b", line):
        return False
    commands = shell.commands_in(line, "/")
    is_moved = any(git.may_move(each) or git.verb_of(each)[:1] == ["pull"] for each in commands)
    forges = [each for each in commands if each.program not in ("source", ".")]
    return is_moved or choices.made_by(forges) != choices.Choices()


class Scan:
    def __init__(self, agent: str, rules: Rules) -> None:
        self._agent, self._rules = agent, rules
        self._readings: dict[str, Reading] = {}
        self._uses: dict[tuple[str, str], _Use] = {}
        self._changes: list[_Use] = []
        """The calls after which the same words may be another request."""
        self._kin: dict[str, str] = {}
        """A forest of files and of the ids in them. Each tree is a conversation with its forks."""
        self._compactions: dict[str, tuple[str, int]] = {}
        """Where each is, in a file that also has what came before it."""
        self.unread: list[str] = []
        """The files that cannot be opened, or in which no line is of a form that we know."""
        for path in sorted(AGENTS[agent].all_transcripts()):
            try:
                self._read(path)
            except (OSError, RecursionError):
                self.unread.append(path)
        for reading in self._readings.values():
            reading.base = reading.base or self._compactions.get(reading.opening)

    @property
    def files(self) -> int:
        return len(self._readings)

    @property
    def calls(self) -> int:
        """Those that were run."""
        uses = self._uses.values()
        return len({use.call.id for use in uses if use.finding(use.effects[0]) != "unsent"})

    def _root(self, name: str) -> str:
        while (above := self._kin.get(name, name)) != name:
            name = above
        return name

    def _relate(self, path: str, other: str) -> None:
        self._kin[self._root(other)] = self._root(path)

    def _read(self, path: str) -> None:
        reading, turn, compactions, folder, is_known = Reading(), 0, 0, "", False
        tasks: dict[str, str] = {}
        for at, line in lines_of(path):
            items = items_of(self._agent, line, path)
            reading.add(items, at, path)
            is_known |= bool(items)
            for item in items:
                match item:
                    case Mark("prompt"):
                        turn += 1
                    case Mark("folder", name):
                        folder = name
                    case Mark(kind, name):
                        compactions += kind == "compaction"
                        if kind == "compaction" and name not in ("", reading.opening):
                            self._compactions[name] = path, at
                        if name:
                            self._relate(path, name)
                    case Call(name, tool, arguments, own):
                        where = os.path.join(folder, own)
                        found = effects_of(tool, arguments, where, self._rules, is_now=False)
                        if (is_change := _changes_scene(item)) or found:
                            time = str(json.loads(line).get("timestamp", ""))
                            use = _Use(item, found, path, at, time, turn, compactions)
                            self._changes += [use] * is_change
                            if found:
                                self._uses.setdefault((path, name), use)
                    case Ending(name) if (key := (path, tasks.get(name, name))) in self._uses:
                        self._uses[key].endings.append(item)
                        tasks[item.task] = key[1]
        if reading.base:
            self._relate(path, reading.base[0])
        if is_known:
            self._readings[path] = reading
        elif os.path.getsize(path):
            self.unread.append(path)

    def _holds(self, later: _Use, call: str) -> _Use | None:
        """The earlier call, if the conversation held it when it made the later one."""
        path, end, met = later.path, later.at + 1, set()
        while (reading := self._readings.get(path)) and path not in met:
            met.add(path)
            if (use := self._uses.get((path, call))) and reading.holds(use.at, end):
                return use
            path, end = reading.base or ("", 0)
        return None

    def repeats(self) -> Iterator[Repeat]:
        """Those that the user cannot have asked for, knowing of the first."""
        latest: dict[tuple[str, str, str], tuple[_Use, str]] = {}
        met: set[str] = set()
        changes = {use.call.id for use in self._changes}
        uses = [*self._uses.values(), *self._changes]
        for use in sorted(uses, key=lambda each: (each.time, each.at)):
            if use.call.id in met:
                continue  # A fork has a copy of it.
            met.add(use.call.id)
            root = self._root(use.path)
            if is_change := use.call.id in changes:
                latest = {
                    k: v for k, v in latest.items() if k[0] != root or v[0].call.tool != SHELL
                }
            for effect in use.effects:
                if effect.unknown or (finding := use.finding(effect)) == "unsent":
                    continue
                same = root, effect.name, effect.digest
                if same in latest and (after := self._after(*latest[same], use)):
                    first, before = latest[same]
                    # Between turns, a person may have changed the branch that it acts on.
                    is_near = (first.path, first.turn) == (use.path, use.turn)
                    is_same = is_near or not effect.is_by_branch
                    is_certain = is_same and finding == before == "succeeded"
                    what = effect.name, effect.target
                    yield Repeat(use.time, self._agent, *what, after, is_certain, use.path)
                if effect.sequel or not is_change:
                    latest[same] = use, finding

    def _after(self, first: _Use, finding: str, second: _Use) -> str:
        held = self._holds(second, first.call.id)
        if held is None:
            return "a rewind, or in another fork or subtask"
        if finding != "succeeded":
            return "a call whose outcome was unknown"
        if (held.path, held.turn) != (second.path, second.turn):
            return ""
        return "a compaction" if held.compactions < second.compactions else "a success in that turn"
