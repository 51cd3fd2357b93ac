"""A SQLite store whose files are read, deleted, linked or mounted by others while it is in use."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from onceward.store import StoreError
from onceward.store.interface import Liveness
from onceward.store.sqlite import appends, guard
from onceward.store.sqlite import file as sqlite_file
from tests.store.journals import Journal
from tests.store.processes import in_child, script

with_guards = pytest.mark.skipif(not guard.SUPPORTED, reason="needs Linux's file locks")


@pytest.fixture
def without_guards(monkeypatch):
    monkeypatch.setattr(guard, "SUPPORTED", False)


@pytest.fixture(params=[pytest.param(True, marks=with_guards, id="guards"), False])
def any_system(request, monkeypatch):
    monkeypatch.setattr(guard, "SUPPORTED", request.param)


def search(folder):
    for file in folder.rglob("*"):
        if file.is_file():
            file.read_bytes()


def elsewhere(path, source):
    """What a fresh process prints. A fork would make this one's stores reopen their files."""
    with script(path, source) as process:
        out, err = process.communicate(timeout=60)
    return (out + err).strip()


def lengths(path):
    return elsewhere(path, "print(*[f'{run.id}={run.length}' for run in store.runs().result()])")


def shell(path, statement="SELECT count(*) FROM entries"):
    """Another program opens the file for writing, reads it and closes it."""
    source = (
        "import sqlite3, sys; d = sqlite3.connect(sys.argv[1]); d.execute(sys.argv[2]); d.close()"
    )
    subprocess.run([sys.executable, "-c", source, path, statement], check=True)


def test_no_commit_is_lost_after_the_process_has_read_its_own_files(path, opened, any_system):
    journal = Journal(opened(path)).add()
    search(path.parent)
    assert elsewhere(path, "Journal(store, 'other').add()") == ""
    assert len(Journal(journal.store, "other").stored()) == 1
    journal.add()
    search(path.parent)
    shell(path)
    journal.add()
    assert lengths(path) == "other=1 run=3"


@with_guards
def test_the_log_outlives_a_search_and_another_store_of_the_process(path, opened):
    first, second = opened(path), opened(path)
    Journal(first, "first").add()
    journal = Journal(second).add()
    with open(f"{path}-wal") as log:
        first.close().result()
        search(path.parent)
        shell(path)
        assert os.fstat(log.fileno()).st_nlink == 1
    journal.add()
    second.close().result()
    assert sorted(os.listdir(path.parent)) == ["store.db", "store.db-locks"]


@with_guards
def test_the_log_is_guarded_from_the_moment_that_sqlite_opens_it(path, opened, monkeypatch):
    def connect_and_be_disturbed(file, options):
        db = connect(file, options)
        if file == str(path) and options == "mode=rw":
            db.execute("SELECT * FROM entries").fetchall()
            search(path.parent)
            shell(path)
        return db

    connect = sqlite_file.connect
    monkeypatch.setattr(sqlite_file, "connect", connect_and_be_disturbed)
    Journal(opened(path)).add()
    assert lengths(path) == "run=1"


def test_a_commit_takes_back_the_locks_that_a_search_dropped(path, opened, without_guards):
    journal = Journal(opened(path)).add()
    search(path.parent)
    journal.add()
    shell(path)
    assert os.path.exists(f"{path}-wal")


def test_closing_a_store_leaves_the_applications_own_connection_its_locks(path, opened):
    store = opened(path)
    Journal(store).add()
    with contextlib.closing(sqlite3.connect(path)) as own:
        own.execute("SELECT * FROM entries").fetchall()
        assert store.liveness("0" * 32).result() is Liveness.DEAD
        store.close().result()
        shell(path)
        assert os.path.exists(f"{path}-wal")


def test_stores_that_come_and_go_beside_an_open_one_pile_up_no_descriptors(path, opened):
    Journal(opened(path)).add()
    counts = []
    for n in range(6):
        store = opened(path)
        Journal(store, f"run {n}").add()
        store.close().result()
        counts.append(len(os.listdir("/dev/fd")))
    assert counts[-1] <= counts[1]


def test_closing_with_a_lost_log_leaves_the_new_log_alone(path, opened, without_guards):
    store = opened(path)
    Journal(store).add()
    search(path.parent)
    shell(path)
    elsewhere(path, "import os; Journal(store, 'other').add(); os.kill(os.getpid(), 9)")
    store.close().result()
    assert lengths(path) == "other=1 run=1"


def test_two_stores_of_a_process_never_mix_an_old_log_with_a_new(path, opened, without_guards):
    first, second = Journal(opened(path), "a").add(), Journal(opened(path), "b").add()
    search(path.parent)
    shell(path)
    with pytest.raises(StoreError, match="log that is not the one beside it"):
        Journal(first.store, "refused").add()
    second.add()
    first.add()
    assert lengths(path) == "a=2 b=2"


def test_a_commit_whose_log_goes_meanwhile_fails(path, opened, without_guards, monkeypatch):
    journal, insert = Journal(opened(path)).add(), appends.insert

    def too_late(*arguments):
        search(path.parent)
        shell(path)
        return insert(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(appends, "insert", too_late)
        with pytest.raises(StoreError, match=r"log .* deleted or replaced"):
            journal.add()
    assert len(journal.reload().entries) == 1
    journal.add()
    assert lengths(path) == "run=2"


@with_guards
@pytest.mark.parametrize("suffixes", [["-wal"], ["-wal", "-shm"]])
@pytest.mark.parametrize("commits_again", [False, True])
def test_a_log_deleted_by_hand_keeps_others_out_until_it_is_saved(
    path, opened, suffixes, commits_again
):
    journal = Journal(opened(path)).add(3)
    for suffix in suffixes:
        os.unlink(f"{path}{suffix}")
    assert "log that is not the one beside it" in lengths(path)
    if commits_again:
        journal.add().add()
    else:
        journal.store.close().result()
    assert lengths(path) == f"run={len(journal.entries)}"


def test_without_guards_a_log_deleted_by_hand_is_lost_commits(path, opened, without_guards):
    journal = Journal(opened(path)).add(3)
    os.unlink(f"{path}-wal")
    with pytest.raises(StoreError, match="has lost commits"):
        journal.add()


@with_guards
def test_a_second_name_for_a_file_in_use_is_refused(path, opened):
    journal = Journal(opened(path)).add()
    link = path.with_name("link.db")
    os.link(path, link)
    assert "open under another name" in lengths(link)
    journal.add()
    assert lengths(path) == "run=2"


def in_a_container(source, target, path):
    """Use the store at `path` in a mount namespace of its own, with one mount."""
    program = (
        "import sys; from onceward.store import open_store;"
        "print(len(open_store(sys.argv[1]).runs().result()))"
    )
    commands = 'mount --bind "$1" "$2" && echo mounted && exec "$3" -c "$4" "$5"'
    if not shutil.which("unshare"):
        pytest.skip("needs unshare")
    arguments = [source, target, sys.executable, program, path]
    done = subprocess.run(
        ["unshare", "-rm", "sh", "-c", commands, "sh", *arguments], capture_output=True, text=True
    )
    if "mounted" not in done.stdout:
        pytest.skip("this system allows no mount namespace")
    return done.stdout.removeprefix("mounted\n") + done.stderr


@pytest.mark.parametrize("used", [False, True])
def test_a_file_mounted_alone_is_refused_and_a_folder_is_not(tmp_path, opened, used):
    outside, inside = tmp_path / "host" / "a b.db", tmp_path / "container" / "a b.db"
    for file in outside, inside:
        file.parent.mkdir()
        file.touch()
    if used:
        Journal(opened(outside)).add()
    assert "Mount the folder that holds it" in in_a_container(outside, inside, inside)
    assert os.listdir(inside.parent) == ["a b.db"]
    assert in_a_container(outside.parent, inside.parent, inside) == f"{used:d}\n"


def replace_by_a_copy(folder):
    shutil.copytree(folder.rename(f"{folder}.old"), folder)


def empty(folder):
    for file in folder.iterdir():
        file.unlink()


@pytest.mark.parametrize("harm", [shutil.rmtree, replace_by_a_copy, empty])
def test_a_sender_commits_nothing_until_it_has_its_locks_again(path, opened, any_system, harm):
    journal = Journal(opened(path)).add()
    harm(Path(f"{path}-locks"))
    with pytest.raises(StoreError, match=r"lock folder .* deleted or replaced"):
        Journal(journal.store, "refused").add()
    journal.add()
    assert {"commit", "queue", "created", journal.store.sender} == set(os.listdir(f"{path}-locks"))
    assert opened(path).liveness(journal.store.sender).result() is Liveness.ALIVE
    assert lengths(path) == "run=2"


@with_guards
@pytest.mark.parametrize("mode", ["create", "read"])
def test_a_sender_is_seen_without_its_lock_folder_for_as_long_as_it_lives(path, opened, mode):
    source = """
        import os
        Journal(store).add()
        os.write(1, f"{store.sender if os.fork() else 'forked'}\\n".encode())
        sys.stdin.read()
    """
    with script(path, source) as process:
        (sender,) = {process.stdout.readline().strip() for _ in range(2)} - {"forked"}
        shutil.rmtree(f"{path}-locks")
        asker = opened(path, mode)
        assert asker.liveness(sender).result() is Liveness.ALIVE
        process.kill()
        process.wait()
        assert asker.liveness(sender).result() is Liveness.DEAD


def test_a_lock_folder_that_goes_while_a_store_rests_for_a_fork_is_made_again(path, opened):
    journal = Journal(opened(path)).add()
    in_child(shutil.rmtree, f"{path}-locks")
    journal.add()
    assert {"commit", journal.store.sender} < set(os.listdir(f"{path}-locks"))
