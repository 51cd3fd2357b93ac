"""Follows transcripts: which calls a conversation still holds, and whose fork it is.

Each file is read once, from where the last hook stopped. What is kept is an index of ids and of
their places, in a SQLite file beside the store. It holds no text, and can be built again.
"""

from __future__ import annotations

import contextlib
import glob
import json
import mmap
import os
import re
import sqlite3
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from onceward.adapters.hooks import claude, codex
from onceward.adapters.hooks.items import Base, Call, Ending, Item, Link, Mark
from onceward.adapters.hooks.state import Setup

AGENTS = {"claude": claude, "codex": codex}
WAIT_SECONDS = 2.0
"""An agent writes its transcript a moment after it runs a hook."""
BUSY_SECONDS = 30.0
KEPT_LINES = 200
_ASIDE = "~"
"""In the index, comes before the id of a line that is not the model's and not a compaction."""

_SCHEMA = """
CREATE TABLE IF NOT EXISTS files (path TEXT PRIMARY KEY, reading TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS marks (
    id TEXT, file INTEGER, at INTEGER, PRIMARY KEY (id, file, at)) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS marks_by_file ON marks (file, at);
CREATE TABLE IF NOT EXISTS sessions (name TEXT PRIMARY KEY, run TEXT NOT NULL, path TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS sent (run TEXT, call TEXT, anchor TEXT, session TEXT,
    PRIMARY KEY (run, call)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS denials (
    agent TEXT, time REAL, run TEXT, name TEXT, why TEXT, trial INTEGER);
"""


def items_of(agent: str, line: bytes, path: str) -> list[Item]:
    """Nothing for a line of a form that we do not know."""
    try:
        return list(AGENTS[agent].items_in(json.loads(line), path))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return []


def lines_of(path: str, start: int = 0) -> Iterator[tuple[int, bytes]]:
    """Each whole line with its place. One that is still being written is left for later."""
    with open(path, "rb") as file:
        file.seek(start)
        for line in file:
            if line.endswith(b"\n"):
                yield start, line
                start += len(line)


@dataclass
class Reading:
    """How far one file has been read, and the way through it."""

    end: int = 0
    inode: int = 0
    session: str = ""
    base: tuple[str, int] | None = None
    jumps: list[tuple[int, int]] = field(default_factory=list)
    """For each rewind, the place of the line after it and that of the line that it went back to."""
    latest: list[str] = field(default_factory=list)
    """The names of the lines since the model's latest message began."""
    message: str = ""
    opening: str = ""
    """The compaction that it begins with, as a fork does that was not given what came before."""
    is_compacted: bool = False
    answers: int = 0

    def add(self, items: list[Item], at: int, path: str) -> None:
        is_first = not self.latest
        for item in items:
            match item:
                case Link(name, parent, may_jump):
                    # Until the model speaks, any line may show that a jump was only an aside.
                    is_open = may_jump or (parent and not self.message)
                    if is_open and self.latest and parent not in self.latest:
                        goal = _place_of(path, parent, at) if parent else -1
                        if goal is not None:
                            self.jumps.append((at, goal))
                            self.latest, self.message = [], ""
                    self.latest = [*self.latest[-KEPT_LINES:], name]
                case Mark("message", name) if name != self.message:
                    self.message, self.latest = name, self.latest[-1:]
                case Mark("session", name) if not self.session:
                    self.session = name
                case Mark("compaction", name):
                    self.is_compacted, self.opening = True, name if is_first else self.opening
                case Mark("answer"):
                    self.answers += 1
                case Base():
                    self.base = item.path, item.end

    def holds(self, place: int, end: int = sys.maxsize) -> bool:
        """Whether the line at this place leads to where the file stood at `end`."""
        for at, goal in reversed(self.jumps):
            if at < end:
                if place >= at:
                    break
                end = goal + 1
        return place < end


def _place_of(path: str, name: str, before: int) -> int | None:
    """Where the line with this name is. Only a rewind, and never a usual call, comes to this."""
    field = re.compile(rb'"uuid": ?"' + re.escape(name.encode()))
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while (before := data.rfind(name.encode(), 0, before)) >= 0:
            if field.search(data[max(0, before - 9) : before + len(name)]):
                return data.rfind(b"\n", 0, before) + 1
    return None


def _mentions(path: str, word: str) -> bool:
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return data.find(word.encode()) >= 0
    except (OSError, ValueError):
        return False


def _changed(path: str) -> float:
    with contextlib.suppress(OSError):
        return os.path.getmtime(path)
    return 0


class Index:
    def __init__(self, setup: Setup) -> None:
        setup.make()
        self._agent, self._path = setup.agent, setup.path("transcripts.db")
        self._db = sqlite3.connect(self._path, timeout=BUSY_SECONDS, isolation_level=None)
        try:
            self._db.executescript(f"PRAGMA synchronous = OFF; {_SCHEMA}")
        except sqlite3.DatabaseError as error:
            self._db.close()
            raise OSError(f"{self._path}: {error}; it is only an index, so delete it") from None

    def close(self) -> None:
        self._db.close()

    def _rows(self, query: str, *values: object) -> list[Any]:
        return self._db.execute(query, values).fetchall()

    def read(self, path: str) -> tuple[int, Reading]:
        """Take in what is new in the file. Its number is 0 if it was never there."""
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            rows = self._rows("SELECT rowid, reading FROM files WHERE path = ?", path)
            number, reading = rows[0][0] if rows else 0, Reading()
            reading = Reading(**json.loads(rows[0][1])) if rows else reading
            if not os.path.isfile(path) or (found := os.stat(path)).st_size == reading.end:
                return number, reading
            if not rows:
                number = self._rows("INSERT INTO files VALUES (?, '') RETURNING rowid", path)[0][0]
            if found.st_size < reading.end or found.st_ino != reading.inode:
                reading = Reading(inode=found.st_ino)  # It is new, or was written again.
                self._rows("DELETE FROM marks WHERE file = ?", number)
            marks = ((name, number, at) for name, at in self._new_marks(path, reading))
            self._db.executemany("INSERT OR IGNORE INTO marks VALUES (?, ?, ?)", marks)
            saved = json.dumps(asdict(reading))
            self._rows("UPDATE files SET reading = ? WHERE rowid = ?", saved, number)
        return number, reading

    def _new_marks(self, path: str, reading: Reading) -> Iterator[tuple[str, int]]:
        for at, line in lines_of(path, reading.end):
            items = items_of(self._agent, line, path)
            reading.add(items, at, path)
            reading.end = at + len(line)
            for item in items:
                match item:
                    case Call(name) | Mark("message" | "compaction", name) if name:
                        yield str(name), at
                    case Ending(name) | Mark("automatic", name) if name:
                        yield f"{_ASIDE}{name}", at

    def is_automatic(self, path: str, prompt: str) -> bool:
        """Whether the file shows that no person wrote the prompt with this id."""
        query = "SELECT 1 FROM marks WHERE id = ? AND file = ?"
        return bool(prompt and self._rows(query, _ASIDE + prompt, self.read(path)[0]))

    def about(
        self, path: str, call: str, until: Callable[[Item], bool] | None = None
    ) -> list[Call | Ending]:
        """The call and its endings, as the file has them. With `until`, wait a moment for one."""
        deadline = time.monotonic() + WAIT_SECONDS
        while True:
            query = "SELECT DISTINCT at FROM marks WHERE id IN (?, ?) AND file = ?"
            names = call, _ASIDE + call
            places = self._rows(query, *names, self.read(path)[0]) if os.path.isfile(path) else []
            lines = (line for (at,) in places for _, line in [next(lines_of(path, at), (0, b""))])
            items = (item for line in lines for item in items_of(self._agent, line, path))
            found = [each for each in items if isinstance(each, Call | Ending) and each.id == call]
            if not (until and path) or any(map(until, found)) or time.monotonic() > deadline:
                return found
            time.sleep(0.02)

    def chain(self, path: str) -> list[tuple[int, Reading, int]]:
        """The file and those that it goes on from, each with the place at which it is left."""
        found, met, end = [], set(), sys.maxsize
        while path and path not in met:
            met.add(path)
            number, reading = self.read(path)
            if reading.opening and not reading.base:
                base = self._compacted(reading.opening, os.path.dirname(path))
                saved = "UPDATE files SET reading = json_set(reading, '$.base', json(?))"
                self._rows(f"{saved} WHERE rowid = ?", json.dumps(base), number)
                reading.base = base
            found.append((number, reading, end))
            path, end = reading.base or ("", 0)
        return found

    def _compacted(self, name: str, folder: str) -> tuple[str, int]:
        """A file that has what came before this compaction, and its place there. It may be gone."""
        query = "SELECT path, at FROM marks JOIN files ON files.rowid = file WHERE id = ?"
        beside = glob.glob(os.path.join(glob.escape(folder), "*.jsonl"))
        likely = (e for e in sorted(beside, key=_changed)[::-1] if _mentions(e, name.split()[0]))
        while True:
            for path, at in self._rows(query, name):
                if self.read(path)[1].opening != name:
                    return path, at
            if not (path := next(likely, "")):
                return "", 0
            self.read(path)

    def keeper(self, path: str, session: str) -> Callable[[str, str], bool]:
        """Gives a test of whether this conversation holds a line, given its id and who made it."""
        chain = self.chain(path)

        def holds(anchor: str, maker: str) -> bool:
            places = self._rows(
                "SELECT file, min(at) FROM marks WHERE id = ? GROUP BY file", anchor
            )
            first = dict(places)
            if any(n in first and reading.holds(first[n], end) for n, reading, end in chain):
                return True
            return maker == session and not places  # Nothing shows that its own call was dropped.

        return holds

    def latest(self, path: str) -> str:
        query = "SELECT id FROM marks WHERE file = ? AND id NOT LIKE ? ORDER BY at DESC LIMIT 1"
        return "".join(name for (name,) in self._rows(query, self.read(path)[0], f"{_ASIDE}%"))

    def run_of(self, session: str, path: str, *, must: bool) -> str:
        """The run of the conversation's whole family. Unless `must`, empty while it is unclear."""
        if known := self._rows("SELECT run FROM sessions WHERE name = ?", session):
            return str(known[0][0])
        chain = self.chain(path)
        root = chain[-1][1] if chain else Reading()
        if not (must or root.session or self.latest(path)):
            return ""
        runs = self._rows("SELECT run FROM sessions WHERE name = ?", root.session)
        if not root.session:  # The history was copied, so the family is known by what it shares.
            for (other,) in self._rows("SELECT path FROM sessions"):
                if os.path.dirname(other) == os.path.dirname(path):
                    self.read(other)
            query = (
                "SELECT run FROM marks own CROSS JOIN marks other ON other.id = own.id "
                "JOIN files ON files.rowid = other.file JOIN sessions USING (path) "
                "WHERE own.file = ? LIMIT 1"
            )
            runs = [row for number, _, _ in chain for row in self._rows(query, number)]
        run = runs[0][0] if runs else f"{self._agent}:{root.session or session}"
        # A file that it goes on from is of the family too, whether or not a hook has run there.
        bases = [r.base[0] for _, r, _ in chain if r.opening and r.base and r.base[0]]
        for name, file in [(session, path), *zip(bases, bases, strict=True)]:
            self._rows("INSERT OR IGNORE INTO sessions VALUES (?, ?, ?)", name, run, file)
        return self.run_of(session, path, must=must)

    def note_sent(self, run: str, call: str, anchor: str, session: str) -> None:
        self._rows("INSERT OR REPLACE INTO sent VALUES (?, ?, ?, ?)", run, call, anchor, session)

    def sent(self, run: str) -> list[tuple[str, str, str]]:
        """The run's governed calls, by which to tell without the record whether any is lost."""
        return self._rows("SELECT call, anchor, session FROM sent WHERE run = ?", run)

    def note_denial(self, run: str, name: str, why: str, trial: bool) -> None:
        values = self._agent, time.time(), run, name, why, trial
        self._rows("INSERT INTO denials VALUES (?, ?, ?, ?, ?, ?)", *values)

    def denials(self) -> list[tuple[float, str, str, str, bool]]:
        """For `status`, oldest first: the time, and then what `note_denial` was given."""
        query = "SELECT time, run, name, why, trial FROM denials WHERE agent = ? ORDER BY rowid"
        return self._rows(query, self._agent)
