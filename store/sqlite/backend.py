"""The SQLite backend: one connection, in WAL mode, that syncs every commit."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
import os
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from onceward.store import limits
from onceward.store.backend import Append, Backend, Commit, Mode, Row, Unavailable, Worker
from onceward.store.errors import LostCommits, StoreError
from onceward.store.interface import Entry, Liveness, RunSummary
from onceward.store.sqlite import appends, checks, file
from onceward.store.sqlite import mark as sqlite_mark
from onceward.store.sqlite.locks import (
    CommitLock,
    SenderLock,
    lock_folder,
    make_lock_folder,
    sender_liveness,
)
from onceward.store.sqlite.thread import SqliteThread
from onceward.store.sqlite.unsettled import Unsettled
from onceward.store.sqlite.writer import SqliteWriter, check_no_other_log
from onceward.store.statements import queries

T = TypeVar("T")

BUSY_APPENDS = 8
"""Once a commit holds this many appends, the log may grow longer between checkpoints."""

CLOSE_WAIT_SECONDS = 1.0

_RETRY_SECONDS = 0.005
_NEEDS_REOPENING = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class SqliteBackend(Backend):
    """A store in one SQLite file.

    Before 3.51.3, SQLite can lose a commit that overlaps another connection's checkpoint.
    Checkpoints run inside a commit and at close, so both happen under the commit lock.
    """

    def __init__(self, path: str, mode: Mode) -> None:
        super().__init__(path, mode)
        self._writer: SqliteWriter | None = None
        self._onlooker = file.Onlooker(path)
        self._unsettled = Unsettled()
        self._verified = False
        self._inode = self._size = 0
        self._longer_log = False
        self._commit_lock: CommitLock | None = None
        self._sender_lock: SenderLock | None = None

    @property
    def _db(self) -> sqlite3.Connection | None:
        return self._writer.db if self._writer else None

    def start_worker(self, exclusively: object) -> Worker:
        return SqliteThread(lambda: self._connect(time.monotonic() + limits.WAIT_SECONDS).db)

    def prepare(self, batch: Sequence[Append]) -> Commit:
        self.check_writable()
        if self._commit_lock is not None:
            try:  # noqa: SIM105 - contextlib.suppress is slow enough to show in every call.
                self._commit_lock.look_ahead()
            except OSError:
                pass  # Taking the lock reports it.
        commit = batch, appends.values_of(batch)
        return functools.partial(self._commit, commit, self._is_in_place())

    def _commit(self, commit: tuple[Sequence[Append], list[object]], in_place: bool) -> list[bool]:
        if len(commit[0]) >= BUSY_APPENDS and not self._longer_log:
            self.select("longer_log")
            self._longer_log = True
        return self._run(self._append, commit, commits=True, in_place=in_place)

    def _append(
        self, db: sqlite3.Connection, commit: tuple[Sequence[Append], list[object]]
    ) -> list[bool]:
        batch, values = commit
        landed = appends.insert(db, batch, values)
        assert self._writer is not None
        if True in landed:
            newest = batch[-1] if landed[-1] else list(itertools.compress(batch, landed))[-1]
            run, _, entries = newest.parts[-1]
            position, _, time_us, _, _, _, _, digest = entries[-1]
            self._writer.next_mark = sqlite_mark.encode(run, position, time_us, digest)
        return landed

    def read(self, run: str, start: int, limit: int | None) -> list[Entry]:
        entries = super().read(run, start, limit)
        self._check_order([start - 1, *[entry.position for entry in entries]])
        is_whole_run = start <= 1 and len(entries) != limit
        if is_whole_run and self._size > file.FULL_CHECK_BYTES:
            # Opening did not check this file's indexes, and a run that looks shorter than it is
            # would send again. Its authorizations are in a second index, which must agree.
            for (position,) in self.select("hidden_authorization", run=run):
                raise file.damaged(
                    self.location, f"its index hides entry {position} of the run {run!r}"
                )
        return entries

    def runs(
        self, after: str | None, limit: int | None, prefix: str, unsettled: bool, before: int | None
    ) -> list[RunSummary]:
        if unsettled and before is None:
            low, _ = limits.id_range(after, prefix)
            found = self._run(self._unsettled.among, prefix)
            self._check_order(["", *[run.id for run in found]])
            return [run for run in found if run.id >= low][: limits.clamp(limit)]
        found = super().runs(after, limit, prefix, unsettled, before)
        self._check_order([after or "", *[run.id for run in found]])
        return found

    def _check_order(self, keys: list[Any]) -> None:
        """SQLite trusts an index to be sorted. A caller that pages through one that is not would
        never come to its end."""
        with contextlib.suppress(TypeError):
            if all(map(operator.lt, keys, keys[1:])):
                return
        raise file.damaged(self.location, "its index is out of order")

    def select(self, query: str, **parameters: object) -> list[Row]:
        return self._run(_select, (queries("sqlite")[query], parameters))

    def change(self, query: str, **parameters: object) -> bool:
        return self._run(_change, (queries("sqlite")[query], parameters), commits=True)

    def delete(self, run: str, last: bytes) -> bool:
        def work(db: sqlite3.Connection, sql: dict[str, str]) -> bool:
            self._move_mark_off(db, run)
            return _change(db, (sql["delete"], {"run": run, "last": last}))

        self.check_writable()
        limits.check_name(run)
        return self._run(work, queries("sqlite"), commits=True)

    def trim(self, run: str, summary: Entry, last: bytes) -> bool:
        def work(db: sqlite3.Connection, sql: dict[str, str]) -> bool:
            fields = summary._asdict() | {"run": run, "last": last}
            with db:
                db.execute("BEGIN IMMEDIATE")
                if fits := bool(db.execute(sql["fits_summary"], fields).fetchall()):
                    self._move_mark_off(db, run)
                    db.execute(sql["cut_before_summary"], fields)
                    db.execute(sql["put_summary"], fields)
            return fits

        self.check_writable()
        limits.check_summary(run, summary)
        return self._run(work, queries("sqlite"), commits=True)

    def _move_mark_off(self, db: sqlite3.Connection, run: str) -> None:
        """A mark that names a deleted entry would get the store refused for lost commits.

        One that names another run is synced, in case an older one is still on the disk.
        """
        assert self._writer is not None
        mark = sqlite_mark.read(self.location)
        if mark and mark.run == run:
            newest = db.execute(queries("sqlite")["newest_of_other_runs"], {"run": run}).fetchall()
            self._writer.mark.replace(sqlite_mark.encode(*newest[0]) if newest else b"")
        else:
            self._writer.mark.sync()

    def check_files(self) -> None:
        self._run(lambda db, path: checks.verify(path, db, any_size=True), self.location)

    def accept_lost_commits(self) -> bool:
        self.check_writable()
        self.rest()
        try:
            self.select("header")
        except LostCommits:
            with contextlib.ExitStack() as stack:
                stack.callback(self._lock(time.monotonic() + limits.WAIT_SECONDS).release)
                sqlite_mark.clear(self.location)
            self.select("header")
            return True
        return False

    def remove_payloads(self, run: str, through: int, bodies: Mapping[int, bytes]) -> None:
        def work(db: sqlite3.Connection, sql: dict[str, str]) -> None:
            with db:
                db.execute("BEGIN IMMEDIATE")
                db.execute(sql["erase_payloads"], {"run": run, "through": through})
                rows = [(body, run, at) for at, body in bodies.items() if at <= through]
                db.executemany(sql["replace_body"], rows)
                db.execute(sql["erase_snapshot"], {"run": run})

        self._run(work, queries("sqlite"), commits=True)

    def scrub(self) -> None:
        self.check_writable()
        self._run(_rewrite, None, commits=True)
        deadline = time.monotonic() + limits.WAIT_SECONDS
        # A reader that is still at an older commit keeps the log from being emptied.
        while self._run(_select, (queries("sqlite")["empty_log"], {}), commits=True)[0][0]:
            if time.monotonic() > deadline:
                raise file.locked(self.location)
            time.sleep(_RETRY_SECONDS)

    def liveness(self, sender: str) -> Liveness:
        return self._run(lambda _, name: sender_liveness(self.location, name), sender)

    def _run(
        self,
        work: Callable[[sqlite3.Connection, Any], T],
        argument: object,
        commits: bool = False,
        in_place: bool = False,
    ) -> T:
        """Run `work(connection, argument)`, and try again while the database is busy.

        With `commits`, it runs under the commit lock, and the store's files are checked before and
        after. `in_place` says that the caller has just made the first of those checks.
        """
        deadline = time.monotonic() + limits.WAIT_SECONDS
        while True:
            try:
                if self.mode == "read":
                    self._verify(deadline)
                    return self._onlooker.look(lambda db: work(db, argument), deadline)
                if not commits:
                    if self._writer and not (self._writer.guarded or self._writer.renew_locks()):
                        self._leave_lost_log()
                    writer = self._writer or self._connect(deadline)
                    result = work(writer.db, argument)
                    if writer.has_compiled:
                        writer.check_not_restored()
                    return result
                if self._writer and not in_place:
                    self._check_in_place(deadline)
                writer = self._writer or self._connect(deadline)
                lock = self._lock(deadline)
                try:
                    # Without guards, whoever had the lock before us may have deleted the log.
                    if writer.guarded or writer.renew_locks():
                        result = work(writer.db, argument)
                        writer.confirm_commit()
                        return result
                finally:
                    lock.release()
            except LostCommits:
                self.rest()  # So that later work is refused before it commits, and not after.
                raise
            except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
                if file.result_code(error) in _NEEDS_REOPENING:
                    self.rest()
                    self._verified = False
                if not file.is_busy(error):
                    raise file.explain(self.location, error) from None
            # Switching to WAL ignores SQLite's own busy timeout, so that is retried here too.
            if time.monotonic() > deadline:
                raise file.locked(self.location)
            time.sleep(_RETRY_SECONDS)
            in_place = False

    def _is_in_place(self) -> bool:
        """True if `_check_in_place` would find nothing to look into."""
        if self._writer is None or self._writer.has_lost_log or self._sender_lock is None:
            return False
        try:
            status = os.stat(self.location)
            if status.st_ino != self._inode or status.st_size < self._size:
                return False
            self._size = status.st_size
            return self._sender_lock.is_in_place()
        except OSError:
            return False

    def _check_in_place(self, deadline: float) -> None:
        """Refuse to commit if the store's files were deleted, replaced or cut short.

        SQLite would not notice, and would commit to files that nobody can read again.
        """
        try:
            status = os.stat(self.location)
        except FileNotFoundError:
            status = None
        if status is None or status.st_ino != self._inode:
            raise Unavailable(f"the store {self.location} was deleted or replaced while in use")
        self._leave_lost_log()
        if status.st_size < self._size:
            self._verified = False
            self._verify(deadline)
            self._onlooker.close()
        self._size = status.st_size
        if self._sender_lock and not self._sender_lock.is_in_place():
            self.rest()
            raise Unavailable(
                f"the lock folder {lock_folder(self.location)}, or this sender's file in it, was "
                "deleted or replaced while in use, so nothing was committed. The next try takes "
                "new locks. Keep that folder from whatever cleans up there"
            )

    def _leave_lost_log(self) -> None:
        """Close a connection whose log is gone. The next one checks that no commit went with it."""
        if self._writer and not self._writer.has_current_log():
            self.rest()
            self._verified = False

    def _lock(self, deadline: float) -> CommitLock:
        if self._commit_lock is None:
            make_lock_folder(self.location)
            self._commit_lock = CommitLock(self.location)
        if not self._commit_lock.acquire(deadline):
            raise file.locked(self.location)
        return self._commit_lock

    def _verify(self, deadline: float) -> None:
        if self._verified:
            return
        if not file.exists(self.location):
            raise StoreError(f"there is no store at {self.location}")
        check_no_other_log(self.location)
        self._look(checks.verify, deadline)
        self._look(checks.check_nothing_lost, deadline)
        self._verified = True

    def _look(self, check: Callable[[str, sqlite3.Connection], None], deadline: float) -> None:
        """Check without writing, which would overwrite what is left of a damaged log."""
        self._onlooker.look(functools.partial(check, self.location), deadline)

    def _connect(self, deadline: float) -> SqliteWriter:
        path = self.location
        try:
            # Nothing is made beside a file until it is known to be a store.
            if self.mode != "create" or self._sender_lock or file.exists(path):
                self._verify(deadline)
            file.check_access(path)
            if self._commit_lock and not self._commit_lock.is_in_place():
                self._commit_lock.close()
                self._commit_lock = None
            lock = self._lock(deadline)
            try:
                if not self._verified and not file.exists(path):
                    file.create(path)
                if self._verified:  # That may have been long ago, before a fork.
                    check_no_other_log(path)
                    self._look(checks.check_nothing_lost, deadline)
                self._verify(deadline)
                self._onlooker.close()
                status = os.stat(path)
                self._register_sender(renew=status.st_ino != self._inode)
                self._inode, self._size = status.st_ino, status.st_size
                self._writer = SqliteWriter(path)
                self._longer_log = False
                return self._writer
            finally:
                lock.release()
        except BaseException:
            self._onlooker.close()
            self._verified = False
            raise

    def _register_sender(self, renew: bool) -> None:
        """A tool may be running, so an old lock is let go only once the new one is held."""
        old = self._sender_lock
        if old is None or renew or not old.is_in_place():
            self._sender_lock = SenderLock(self.location, self.sender)
            if old:
                old.close()

    def rest(self) -> None:
        self._onlooker.close()
        writer, self._writer = self._writer, None
        if writer is None:
            return
        # Closing checkpoints only when no other connection is open. A lock that stays taken
        # belongs to one that is, or to one that cannot commit yet, so closing is safe then too.
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(StoreError, OSError):
                stack.callback(self._lock(time.monotonic() + CLOSE_WAIT_SECONDS).release)
            writer.close()

    def disown(self) -> None:
        for lock in self._commit_lock, self._sender_lock:
            if lock is not None:
                lock.disown()
        self._commit_lock = self._sender_lock = None

    def close(self) -> None:
        self.rest()
        for lock in self._commit_lock, self._sender_lock:
            if lock is not None:
                lock.close()
        self._commit_lock = self._sender_lock = None


def _select(db: sqlite3.Connection, query: tuple[str, dict[str, object]]) -> list[Row]:
    return db.execute(*query).fetchall()


def _change(db: sqlite3.Connection, query: tuple[str, dict[str, object]]) -> bool:
    return db.execute(*query).rowcount > 0


def _rewrite(db: sqlite3.Connection, _: None) -> None:
    """Pages keep stale copies of rows that have moved, so only a whole new file is free of them."""
    db.execute("PRAGMA temp_store = FILE")  # The copy is as large as the store.
    try:
        db.execute("VACUUM")
    finally:
        db.execute("PRAGMA temp_store = MEMORY")
