"""Migrating a store of format 1, and what format 2 adds where it takes a real database to see."""

import contextlib
import random
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from onceward.store.interface import Snapshot
from onceward.store.sqlite import checks, file
from onceward.store.statements import FORMAT_VERSION, migrations, queries
from tests.store.journals import Journal
from tests.store.postgres_server import execute


def ask(location, postgres, sqlite):
    if "://" in location:
        return execute(location, postgres)
    with contextlib.closing(sqlite3.connect(location)) as db:
        return db.execute(sqlite).fetchall()


def version(location):
    return ask(location, "SELECT version FROM onceward.format", "PRAGMA user_version")[0][0]


@pytest.fixture
def old(store_location):
    if "://" in store_location:
        execute(store_location, "CREATE SCHEMA onceward;" + migrations("postgres", target=1))
    else:
        with contextlib.closing(sqlite3.connect(store_location)) as db:
            db.executescript(migrations("sqlite", target=1) + "PRAGMA journal_mode = WAL;")
    return store_location


def test_reading_leaves_format_1_and_writers_that_start_together_migrate_it(old, opened):
    assert opened(old, "read").runs().result() == []
    assert version(old) == 1
    stores = [opened(old, "write") for _ in range(4)]
    promises = [
        store.append_together([Journal(store, f"{n}{side}").part() for side in "ab"])
        for n, store in enumerate(stores)
    ]
    assert all(promise.result() for promise in promises)
    assert version(old) == FORMAT_VERSION


def test_a_migration_in_the_middle_of_another_openers_check_is_no_damage(path):
    with contextlib.closing(file.connect(str(path), "mode=rwc")) as migrating:
        migrating.executescript(migrations("sqlite", target=1) + "PRAGMA journal_mode = WAL;")

        class Overtaken(sqlite3.Connection):
            def execute(self, statement, *arguments):
                if statement == queries("sqlite")["schema"]:
                    file.migrate(str(path), migrating)
                return super().execute(statement, *arguments)

        with contextlib.closing(sqlite3.connect(path, factory=Overtaken)) as checking:
            checks.verify(str(path), checking)
            assert not checking.in_transaction
    assert version(str(path)) == FORMAT_VERSION


def test_writers_that_cross_over_the_same_journals_keep_them_in_step(store_location, opened):
    def work(seed):
        store, dice, landed = opened(store_location), random.Random(seed), 0
        while landed < 10:
            journals = [Journal(store, name).reload() for name in dice.sample("abc", 3)]
            landed += store.append_together([each.part() for each in journals]).result()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert [run.length for run in opened(store_location).runs().result()] == [30] * 3


def test_erased_bytes_leave_the_sqlite_file_and_its_log(path, opened):
    store, neighbour = opened(path), opened(path)
    journal, other = Journal(store), Journal(neighbour, "other")
    for size in 1, 3, 40, 3000, 1, 200:
        journal.add(payload=b"SECRET" * size)
        other.add(payload=b"KEPT")
        store.save_snapshot("run", Snapshot(len(journal.entries), b"SECRET" * size)).result()
    journal.add(body=b"SECRET")
    store.erase("run", 7, {7: b"{}"}).result()
    store.scrub().result()
    other.add()
    held = b"".join(file.read_bytes() for file in path.parent.rglob("*") if file.is_file())
    assert b"KEPT" in held
    assert b"SECRET" not in held
