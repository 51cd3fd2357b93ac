"""A SQLite store that has lost commits or is damaged is refused, and a healthy one never is."""

import contextlib
import os
import random
import shutil
import sqlite3
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

from onceward import Proxy
from onceward.cli import main
from onceward.store import StoreError, open_store
from onceward.store.sqlite import file as sqlite_file
from tests.store.journals import Journal
from tests.store.processes import in_child
from tests.store.test_sqlite import overwrite, sql

PAGE_BYTES = 2048
FORMAT_1 = Path(__file__).parents[1] / "compatibility" / "format-1.db"


def use(path, *runs, crash=False):
    """Give each run one more entry, in a process of its own."""

    def work():
        store = open_store(path)
        for run in runs:
            Journal(store, run).reload().add()
        if crash:
            os.kill(os.getpid(), 9)
        store.close().result()

    with pytest.raises(EOFError) if crash else contextlib.nullcontext():
        in_child(work)


def log_of(path):
    return Path(f"{path}-wal")


def mark_of(path):
    return Path(f"{path}-locks/created")


def flip(file, offset, bit=0):
    overwrite(file, offset, bytes([file.read_bytes()[offset] ^ 1 << bit]))


def runs(store):
    return [run.id for run in store.runs().result()]


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(
    "harm",
    [
        lambda log: flip(log, 20),
        lambda log: flip(log, log.stat().st_size // 2),
        lambda log: flip(log, -1 % log.stat().st_size),
        lambda log: os.truncate(log, log.stat().st_size - 1),
        lambda log: os.truncate(log, 0),
        os.unlink,
    ],
    ids=["header", "middle", "last byte", "cut", "emptied", "deleted"],
)
def test_a_store_without_all_of_its_log_is_refused_until_that_is_back(path, opened, harm):
    use(path, *"abcdef", crash=True)
    log = log_of(path).read_bytes()
    harm(log_of(path))
    before = path.read_bytes(), log_of(path).exists() and log_of(path).read_bytes()
    for mode in "create", "write", "read":
        with pytest.raises(StoreError, match=r"lost commits: entry 1 of the run 'f'.* accept"):
            runs(opened(path, mode))
    assert (path.read_bytes(), log_of(path).exists() and log_of(path).read_bytes()) == before
    log_of(path).write_bytes(log)
    assert runs(opened(path)) == list("abcdef")


@pytest.mark.parametrize("made_by", ["file copy", "vacuum", "copy command"])
def test_a_restored_backup_runs_no_tool_until_its_loss_is_accepted(path, made_by):
    backup, paid = path.with_name("backup.db"), []

    def pay_for(*orders):
        with Proxy(path) as proxy:
            proxy.tool(lambda order: paid.append(order), name="pay")
            for order in orders:
                with proxy.run(order) as run:
                    run.call("pay", order)

    pay_for("old")
    if made_by == "file copy":
        shutil.copy(path, backup)
    elif made_by == "vacuum":
        sql(path, f"VACUUM INTO '{backup}'")
    else:
        command("copy", "-s", path, "--to", backup)
    pay_for("lost")
    assert "Nothing was changed" in command("accept", "-s", path).stdout
    backup.replace(path)
    assert [command(name, "-s", path).exit_code for name in ("audit", "accept")] == [2, 1]
    with pytest.raises(StoreError, match="has lost commits"):
        pay_for("lost")
    assert command("accept", "-s", path, "--yes").exit_code == 0
    pay_for("old", "new")
    assert paid == ["old", "lost", "new"]


def test_accepting_a_loss_lets_no_damage_through(path):
    use(path, "a")
    overwrite(path, PAGE_BYTES, b"\xff" * PAGE_BYTES)
    result = command("accept", "-s", path, "--yes")
    assert (result.exit_code, "damaged" in result.stderr) == (2, True)


def test_a_loss_is_still_seen_after_an_accepted_one_and_after_a_deletion(path, opened):
    use(path, "a")
    backup = path.read_bytes()
    for _ in range(2):
        use(path, "b", "c")
        store = opened(path)
        assert store.delete("c", Journal(store, "c").reload().last).result()
        store.close().result()
        path.write_bytes(backup)
        store = opened(path)
        with pytest.raises(StoreError, match="run 'b'"):
            runs(store)
        assert store.accept_lost_commits().result()
        store.close().result()


def test_a_store_that_is_rolled_back_while_its_connection_rests_is_refused(path, opened):
    use(path, "a")
    backup = path.read_bytes()
    journal = Journal(opened(path)).add()
    in_child(path.write_bytes, backup)
    with pytest.raises(StoreError, match="has lost commits"):
        journal.add()


@pytest.mark.parametrize("first", ["read", "commit"])
def test_a_restore_under_an_open_store_is_refused_and_a_vacuum_is_not(path, opened, first):
    store = opened(path)
    journal = Journal(store).add()
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("VACUUM")
        journal.add().stored()
        with contextlib.closing(sqlite3.connect(":memory:")) as backup:
            db.backup(backup)
            Journal(store, "lost").add()
            backup.backup(db)
    for attempt in journal.stored if first == "read" else journal.add, journal.stored, journal.add:
        with pytest.raises(StoreError, match="has lost commits"):
            attempt()
    assert opened(path).accept_lost_commits().result()
    assert runs(store) == ["run"]


@pytest.mark.parametrize("left", ["old", "torn", "zeros", "empty", "absent"])
def test_whatever_a_power_cut_leaves_of_the_mark_refuses_nothing(path, opened, left):
    use(path, "a")
    old = mark_of(path).read_bytes()
    use(path, "a longer name", crash=True)
    new = mark_of(path).read_bytes()
    os.unlink(f"{path}-shm")
    mark_of(path).unlink()
    if left != "absent":
        marks = {"old": old, "torn": new[:30] + old[30:], "zeros": bytes(len(new)), "empty": b""}
        mark_of(path).write_bytes(marks[left])
    assert runs(opened(path)) == ["a", "a longer name"]


def test_an_index_of_the_log_from_before_a_power_cut_is_not_trusted(path, opened):
    use(path, "a", crash=True)
    index = Path(f"{path}-shm")
    stale = index.read_bytes()
    use(path, "b", crash=True)
    for mode in "read", "create":
        index.write_bytes(stale)
        assert runs(opened(path, mode)) == ["a", "b"]


def test_a_commit_that_a_power_cut_tore_was_never_marked(path, opened):
    use(path, "a", crash=True)
    mark = mark_of(path).read_bytes()
    use(path, "b", crash=True)
    os.truncate(log_of(path), log_of(path).stat().st_size - 100)
    mark_of(path).write_bytes(mark)
    assert runs(opened(path)) == ["a"]


@pytest.mark.parametrize("crash", [False, True])
@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_a_whole_folder_can_be_moved_or_copied(tmp_path, opened, crash, move):
    (tmp_path / "old").mkdir()
    use(tmp_path / "old" / "store.db", "a", "b", crash=crash)
    move(tmp_path / "old", tmp_path / "new")
    assert len(Journal(opened(tmp_path / "new" / "store.db"), "b").reload().add().stored()) == 2


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT * FROM entries",
        "VACUUM",
        "ANALYZE; REINDEX",
        "PRAGMA journal_mode = DELETE",
        "CREATE INDEX mine ON entries (kind); CREATE TABLE notes (x PRIMARY KEY)",
    ],
)
def test_another_program_may_look_at_a_store_or_tidy_it(path, opened, statement):
    use(path, "a", "b", crash=True)
    sql(path, statement)
    assert runs(opened(path)) == ["a", "b"]


def test_deleting_the_newest_run_or_every_run_loses_nothing(path, opened):
    use(path, "a", "b")
    for run, left in ("b", ["a"]), ("a", []):
        store = opened(path)
        assert store.delete(run, Journal(store, run).reload().last).result()
        assert runs(opened(path, "read")) == left


def test_an_append_that_is_refused_is_not_marked(path, opened):
    store = opened(path)
    Journal(store).add()
    assert Journal(store).send(2, time_us=7).result() is False
    assert runs(opened(path)) == ["run"]


def test_a_store_of_format_1_is_refused_only_if_nobody_has_used_it_since(path, opened):
    use(path, "a")
    shutil.copy(FORMAT_1, path)
    sql(path, "UPDATE entries SET time_us = 1")
    with pytest.raises(StoreError, match="has lost commits"):
        runs(opened(path))
    sql(path, f"UPDATE entries SET time_us = {time.time_ns() // 1000}")
    assert "laptop" in runs(opened(path))


def fill(path):
    store = open_store(path)
    journals = [Journal(store, f"run {n:03}") for n in range(120)]
    sent = [each.send(authorizes=action) for each in journals for action in (None, "pay")]
    assert all(promise.result() for promise in sent)
    store.close().result()
    return journals


def pages_of(path, name):
    """The offsets of the leaves of an index that is two levels deep."""
    with contextlib.closing(sqlite3.connect(path)) as db:
        (root,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", [name]).fetchone()
    page = path.read_bytes()[(root - 1) * PAGE_BYTES :][:PAGE_BYTES]
    cells = [int.from_bytes(page[12 + 2 * n :][:2]) for n in range(int.from_bytes(page[3:5]))]
    return [(int.from_bytes(page[at : at + 4]) - 1) * PAGE_BYTES for at in [*cells, 8]]


def test_an_index_that_hides_a_run_is_damage_in_a_file_of_any_size(path, opened, monkeypatch):
    fill(path)
    leaf = pages_of(path, "one_entry_per_position")[0]
    data = path.read_bytes()
    page = data[leaf : leaf + PAGE_BYTES].replace(b"run 010", b"run 00~")
    overwrite(path, leaf, page)
    with pytest.raises(StoreError, match=r"damaged.*index"):
        runs(opened(path))
    monkeypatch.setattr(sqlite_file, "FULL_CHECK_BYTES", 0)
    store = opened(path)
    with pytest.raises(StoreError, match="damaged: its index hides entry 2"):
        Journal(store, "run 010").stored()
    with pytest.raises(StoreError, match=r"damaged.*index"):
        store.check_files().result()


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"IS NOT CASE", b"IS     CASE"), (b"UNIQUE", b"      "), (b"kind ", b"k\xffnd ")],
)
def test_a_changed_definition_is_damage(path, opened, old, new):
    use(path, "a")
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(StoreError, match="damaged"):
        runs(opened(path))


def test_a_flipped_bit_in_an_unchecked_index_hides_no_authorization(path, opened, monkeypatch):
    """Each listing ends, too, and each error calls it damage."""
    monkeypatch.setattr(sqlite_file, "FULL_CHECK_BYTES", 0)
    journals, chance, errors = fill(path), random.Random(0), []
    leaves, sound = pages_of(path, "one_entry_per_position"), path.read_bytes()
    for _ in range(40):
        path.write_bytes(sound)
        flip(path, chance.choice(leaves) + chance.randrange(PAGE_BYTES), chance.randrange(8))
        store = opened(path)
        listing = store.runs(unsettled=True, limit=5)
        reads = [store.read(journal.run, 1) for journal in journals]
        errors += [promise.exception(20) for promise in (listing, *reads)]
        for journal, read in zip(journals, reads, strict=True):
            # The runtime reports a gap, or an entry that breaks the chain, by itself.
            if not read.exception():
                assert read.result() not in ([], journal.entries[:1])
        store.close().result()
    assert {"damaged" in str(error) for error in errors if error} == {True}
