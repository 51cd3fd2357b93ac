"""The SQLite store's files, locks and faults."""

import contextlib
import fcntl
import os
import resource
import shutil
import sqlite3
import stat
import tempfile
import threading
import time
from pathlib import Path

import pytest

from onceward.store import StoreError, open_store
from onceward.store.interface import Liveness, Snapshot
from onceward.store.sqlite import file as sqlite_file
from onceward.store.sqlite.locks import TURNS_WITHOUT_QUEUEING, CommitLock
from tests.store.journals import Journal, eventually, held_back
from tests.store.processes import NOBODY, drop_privileges, in_child


def contents(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


def sql(path, script):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def fill(path):
    store = open_store(path)
    journal = Journal(store).add(100, body=bytes(200))
    store.close().result()
    return journal.entries


def crash(path):
    in_child(lambda: Journal(open_store(path)).reload().add() and os.kill(os.getpid(), 9))


@contextlib.contextmanager
def commit_lock_held(path):
    with open(f"{path}-locks/commit") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def transaction_held(path, begin="BEGIN IMMEDIATE"):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(begin)
        yield


@pytest.fixture
def public_path():
    """In a folder that another user can reach, as pytest's own are not."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder).resolve() / "store.db"


def test_the_connection_is_durable_and_the_database_holds_the_constraints(path, opened):
    store = opened(path)
    Journal(store).add(authorizes="pay")
    db = store._engine.backend._db
    settings = "SELECT * FROM pragma_journal_mode, pragma_synchronous, pragma_user_version"
    assert db.execute(settings).fetchone() == ("wal", 2, 3)
    for position, action in (1, "ship"), (2, "pay"):
        with pytest.raises(sqlite3.IntegrityError, match="UNIQUE"):
            row = f"'run', {position}, '', 0, '{action}', 0, x'', x'', NULL"
            sql(path, f"INSERT INTO entries VALUES ({row})")


def test_waiting_appends_share_one_statement(path, opened):
    store = opened(path)
    Journal(store).add()
    statements = set()
    with held_back(store):
        store._engine.backend._db.set_trace_callback(statements.add)
        futures = [Journal(store, f"run {n}").send() for n in range(64)]
    assert all(future.result() for future in futures)
    assert len([text for text in statements if text.startswith(("INSERT", "BEGIN"))]) == 1


def test_every_file_is_private_even_over_an_empty_one(path, opened):
    path.touch(0o666)
    Journal(opened(path)).add()
    files = list(path.parent.rglob("*"))
    assert {"store.db", "store.db-wal", "store.db-shm", "commit"} < {file.name for file in files}
    assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o600, 0o700}


def test_spellings_of_one_path_share_their_locks(path, opened):
    (path.parent / "folder").symlink_to(path.parent)
    (path.parent / "link").symlink_to(path)
    first = opened(path.parent / "link")
    Journal(first).add()
    for spelling in path, f"{path.parent}/folder/./store.db":
        assert opened(spelling).liveness(first.sender).result() is Liveness.ALIVE
    assert list(path.parent.glob("*-locks")) == [Path(f"{path}-locks")]


def test_dead_senders_leave_no_pile_of_files(path, opened):
    for _ in range(3):
        with pytest.raises(EOFError):
            crash(path)
    store = opened(path)
    assert len(Journal(store).stored()) == 3
    assert set(os.listdir(f"{path}-locks")) == {"commit", "queue", "created", store.sender}


def test_a_deleted_store_does_not_haunt_the_next(path, opened):
    with pytest.raises(EOFError):
        crash(path)
    path.unlink()
    assert opened(path).runs().result() == []


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def foreign_database(path, journal_mode):
    shutil.rmtree(f"{path}-locks")
    path.unlink()
    sql(path, f"PRAGMA journal_mode = {journal_mode}; CREATE TABLE entries (x)")


SPOILERS = [
    ("foreign", lambda path: path.write_text("name,amount\n" * 50)),
    ("foreign", lambda path: path.write_text("x")),
    ("foreign", lambda path: foreign_database(path, "DELETE")),
    ("foreign", lambda path: foreign_database(path, "WAL")),
    ("newer", lambda path: sql(path, "PRAGMA user_version = 4")),
    ("newer", lambda path: sql(path, "PRAGMA user_version = 4; PRAGMA journal_mode = DELETE")),
    ("truncated", lambda path: os.truncate(path, 0)),
    ("truncated", lambda path: os.truncate(path, 50)),
    ("truncated", lambda path: os.truncate(path, 8192)),
    ("truncated", lambda path: os.truncate(path, path.stat().st_size - 1)),
    ("damaged", lambda path: overwrite(path, 0, b"garbage")),
    ("damaged", lambda path: overwrite(path, 20480, b"\xff" * 4096)),
    ("damaged", lambda path: sql(path, "DROP INDEX one_authorization_per_action")),
]


@pytest.mark.parametrize(("cause", "spoil"), SPOILERS)
def test_a_bad_file_is_refused_untouched_until_it_is_restored(path, opened, cause, spoil):
    entries = fill(path)
    backup = path.read_bytes()
    spoil(path)
    before = contents(path.parent)
    stores = [opened(path, mode) for mode in ("create", "write", "read")]
    for future in [store.runs() for store in stores] + [Journal(stores[0], "new").send()]:
        with pytest.raises(StoreError, match=cause):
            future.result()
    assert contents(path.parent) == before
    path.write_bytes(backup)
    assert all(Journal(store).stored() == entries for store in stores)


def test_a_newer_format_that_is_still_in_the_log_is_refused_untouched(path, opened):
    def upgrade_and_die():
        db = sqlite3.connect(path)
        db.execute("PRAGMA user_version = 4")
        os.kill(os.getpid(), 9)

    fill(path)
    with pytest.raises(EOFError):
        in_child(upgrade_and_die)
    before = path.read_bytes(), Path(f"{path}-wal").read_bytes()
    with pytest.raises(StoreError, match="newer"):
        Journal(opened(path), "new").add()
    assert (path.read_bytes(), Path(f"{path}-wal").read_bytes()) == before


def test_damage_in_a_large_file_is_reported_when_it_is_met(path, opened, monkeypatch):
    monkeypatch.setattr(sqlite_file, "FULL_CHECK_BYTES", 0)
    fill(path)
    overwrite(path, 20480, b"\xff" * 4096)
    with pytest.raises(StoreError, match="damaged"):
        Journal(opened(path)).stored()


def test_nothing_is_committed_to_a_file_that_was_removed_or_cut_while_open(path, opened):
    fill(path)
    journal = Journal(opened(path)).reload().add()
    moved = path.rename(path.with_name("moved"))
    with pytest.raises(StoreError, match="deleted or replaced"):
        Journal(journal.store, "new").add()
    moved.rename(path)
    journal.add()
    for size in 8192, 0:
        os.truncate(path, size)
        with pytest.raises(StoreError, match="truncated"):
            Journal(journal.store, "new").add()
        assert path.stat().st_size == size


def test_a_missing_folder_and_a_directory_are_named(tmp_path, opened):
    store = opened(tmp_path / "later" / "store.db")
    with pytest.raises(StoreError, match=r"folder .*later does not exist"):
        Journal(store).add()
    with pytest.raises(StoreError, match="it is a directory"):
        Journal(opened(tmp_path)).add()
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "later").mkdir()
    Journal(store).add()


def test_a_full_disk_fails_what_does_not_fit_until_there_is_room(path):
    def child():
        _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
        store = open_store(path)
        small, large = Journal(store, "small"), Journal(store, "large")
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, most))
        with pytest.raises(StoreError, match="disk is full"):
            Journal(store).add()
        assert not path.exists()
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, most))
        with held_back(store):
            futures = small.send(), large.send(payload=bytes(500_000)), large.send(), small.send()
        assert "disk is full" in str(futures[1].exception())
        assert [futures[n].result() for n in (0, 2, 3)] == [True, False, True]
        with pytest.raises(StoreError, match="disk is full"):
            while True:
                small.add()
        assert small.stored() == small.entries[:-1]
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
        small.reload().add()
        large.reload().add(payload=bytes(500_000))

    in_child(child)


@pytest.mark.parametrize("existing", [False, True])
def test_a_read_only_folder_can_be_read_and_is_named_to_a_writer(public_path, existing):
    folder = public_path.parent
    fill(folder / "warm-up.db")  # The source tree may be out of the other user's reach.

    def child():
        drop_privileges(folder)
        entries = fill(public_path) if existing else []
        folder.chmod(0o500)
        store = open_store(public_path)
        with pytest.raises(StoreError, match=r"folder .* is read-only"):
            Journal(store, "new").add()
        if existing:
            assert Journal(open_store(public_path, "read")).stored() == entries
        folder.chmod(0o700)
        if existing:
            for mode, cause in (0o400, "file is read-only"), (0, "permission is denied"):
                public_path.chmod(mode)
                with pytest.raises(StoreError, match=cause):
                    Journal(store, "new").add()
            public_path.chmod(0o600)
        Journal(store, "new").add()

    in_child(child)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can write another user's store")
def test_root_leaves_the_files_to_the_owner(path, opened):
    fill(path)
    shutil.rmtree(f"{path}-locks")
    os.chown(path, NOBODY, NOBODY)
    Journal(opened(path), "new").add()
    assert {file.stat().st_uid for file in path.parent.rglob("*")} == {NOBODY}


def test_a_reader_leaves_no_trace_and_follows_writers(path, opened, monkeypatch):
    monkeypatch.setattr(sqlite_file, "_SETTLED_NS", 0)
    entries = fill(path)
    shutil.rmtree(f"{path}-locks")
    before = contents(path.parent)
    reader = opened(path, "read")
    assert Journal(reader).stored() == entries
    assert reader.liveness("0" * 32).result() is Liveness.DEAD
    assert contents(path.parent) == before
    writer = opened(path)
    journal = Journal(writer).reload().add()
    with commit_lock_held(path):
        assert Journal(reader).stored() == journal.entries
    journal.add(50)
    writer.close().result()
    assert Journal(reader).stored() == journal.entries
    assert sorted(os.listdir(path.parent)) == ["store.db", "store.db-locks"]


@pytest.mark.parametrize("held", [commit_lock_held, transaction_held])
def test_a_lock_held_too_long_fails_appends_until_it_is_free(path, opened, impatient, held):
    store = opened(path)
    journal = Journal(store).add()
    with held(path):
        for future in [Journal(store, f"run {n}").send() for n in range(3)]:
            with pytest.raises(StoreError, match=r"locked.* 0.3 seconds"):
                future.result()
        assert journal.stored() == journal.entries
    Journal(opened(path), "other").add()
    journal.add()
    assert len(store.runs().result()) == 2


def test_the_switch_to_wal_waits_for_a_reader(path, opened):
    fill(path)
    sql(path, "PRAGMA journal_mode = DELETE")
    with transaction_held(path, "BEGIN; SELECT * FROM entries"):
        future = Journal(opened(path), "new").send()
        with pytest.raises(TimeoutError):
            future.result(0.2)
    assert future.result() is True


def test_the_checkpoint_at_close_waits_for_the_commit_lock(path, opened):
    store = opened(path)
    Journal(store).add()
    size = path.stat().st_size, os.path.getsize(f"{path}-wal")
    with commit_lock_held(path):
        closed = store.close()
        with pytest.raises(TimeoutError):
            closed.result(0.1)
        assert (path.stat().st_size, os.path.getsize(f"{path}-wal")) == size
    closed.result()
    assert not os.path.exists(f"{path}-wal")


@pytest.mark.parametrize("looks_ahead", [False, True])
def test_a_busy_holder_cannot_starve_a_waiter(path, looks_ahead):
    def someone_queues():
        with open(f"{path}-locks/queue") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def wait():
        assert waiter.acquire(deadline)
        turns.append("waiter")
        waiter.release()

    fill(path)
    hog, waiter, turns = CommitLock(str(path)), CommitLock(str(path)), []
    deadline = time.monotonic() + 30
    assert hog.acquire(deadline)
    thread = threading.Thread(target=wait)
    thread.start()
    eventually(lambda: waiter._waiting and someone_queues())
    for _ in range(50):
        hog.release()
        if looks_ahead:
            hog.look_ahead()
        assert hog.acquire(deadline)
        turns.append("hog")
    hog.close()
    thread.join()
    waiter.close()
    assert turns.index("waiter") <= TURNS_WITHOUT_QUEUEING


def test_work_does_not_grow_with_history(path, opened):
    def steps(operation):
        counted = []
        store._engine.backend._db.set_progress_handler(lambda: counted.append(1), 1)
        operation().result()
        store._engine.backend._db.set_progress_handler(None, 0)
        return len(counted)

    def costs():
        return [
            steps(lambda: journal.send(authorizes=str(len(journal.entries)))),
            steps(lambda: store.read("run", len(journal.entries))),
            steps(lambda: store.runs(after="r", limit=1)),
        ]

    store = opened(path)
    journal = Journal(store).add(2)
    costs()
    early = costs()
    journal.add(3000)
    for future in [Journal(store, f"{letter}{n}").send() for letter in "az" for n in range(500)]:
        assert future.result()
    assert all(late <= 1.2 * before for late, before in zip(costs(), early, strict=True))


def test_a_read_is_answered_before_a_later_write_gets_the_lock(path, opened):
    store = opened(path)
    journal = Journal(store).add()
    lock = CommitLock(str(path))
    assert lock.acquire(time.monotonic() + 20)
    with store._engine.lanes[0].busy:
        store.read("holds up the rest", 1)
        read = store.read("run", 1)
        saved = store.save_snapshot("run", Snapshot(1, b"state"))
    assert read.result(5) == journal.entries
    assert not saved.done()
    lock.release()
    lock.close()
    saved.result()
