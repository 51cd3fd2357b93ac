"""When the writer answers a commit, with more work queued behind it."""

import fcntl
import os
import sys
import threading

import pytest

from onceward.store import StoreError
from onceward.store.sqlite import appends
from onceward.store.sqlite.locks import TURNS_WITHOUT_QUEUEING, CommitLock
from tests.store.journals import Journal, held_back


@pytest.fixture
def store(path, opened):
    store = opened(path)
    Journal(store, "first").add()
    return store


def back_to_back(store, queue_next, on_answer=lambda: None):
    """Commit an append, and call `queue_next` before the writer can answer it."""
    backend, following = store._engine.backend, []

    def prepare(batch):
        backend.prepare = real
        commit = real(batch)
        return lambda: (commit(), following.append(queue_next()))[0]

    real, backend.prepare = backend.prepare, prepare
    with held_back(store):
        first = Journal(store, "ahead").send()
        first.add_done_callback(lambda _: on_answer())
    assert first.result(20) is True
    return following[0]


def test_callers_are_woken_once_the_next_commit_is_prepared_and_under_no_lock(store, path):
    backend, seen = store._engine.backend, []
    prepare = backend.prepare
    backend.prepare = lambda batch: seen.append(batch[0].parts[0].run) or prepare(batch)

    def on_answer():
        lock = CommitLock(str(path))
        seen.append((store._engine.lanes[0].busy._is_owned(), lock.acquire(0)))
        lock.close()

    assert back_to_back(store, Journal(store, "next").send, on_answer).result(20) is True
    assert seen == ["ahead", "next", (False, True)]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems must look at the log first")
def test_a_prepared_commit_does_nothing_before_its_write_but_take_its_lock(store, monkeypatch):
    backend, calls, commits = store._engine.backend, [], []
    prepare = backend.prepare

    def watched(batch):
        commit = prepare(batch)
        calls.clear()
        return lambda: (commit(), commits.append(list(calls)))[0]

    def spy(name, function):
        def call(*args, **kwargs):
            if threading.current_thread() is writer:
                calls.append(name)
            return function(*args, **kwargs)

        return call

    writer = store._engine.lanes[0].worker._thread
    monkeypatch.setattr(backend, "prepare", watched)
    watch = (fcntl, "flock"), (os, "stat"), (os, "pwrite"), (appends, "insert")
    for module, name in watch:
        monkeypatch.setattr(module, name, spy(name, getattr(module, name)))
    journal, turns = Journal(store), 3 * TURNS_WITHOUT_QUEUEING
    for _ in range(turns):
        journal.add()
    # The write moves the mark. Reading the log's status with `stat` would slow its next sync.
    assert commits == [["flock", "insert", "pwrite", "flock"]] * turns


def test_an_answer_does_not_wait_for_the_lock_that_the_next_commit_needs(store, path):
    lock = CommitLock(str(path))

    def queue_next():
        assert lock.acquire(0)
        return Journal(store).send()

    following = back_to_back(store, queue_next)
    assert not following.done()
    lock.close()
    assert following.result(20) is True


def test_an_answer_does_not_wait_for_a_fork_that_pauses_the_lane(store, monkeypatch):
    lane, paused, answered = store._engine.lanes[0], threading.Event(), threading.Event()
    in_time, real = [], lane._pace.committed

    def pause():
        with lane.busy:
            paused.set()
            in_time.append(answered.wait(10))

    def committed(*measure):
        real(*measure)
        if not paused.is_set():
            fork.start()
            paused.wait(10)

    fork = threading.Thread(target=pause)
    monkeypatch.setattr(lane._pace, "committed", committed)
    assert back_to_back(store, Journal(store).send, answered.set).result(20) is True
    fork.join()
    assert in_time == [True]


def test_an_answered_append_lets_go_of_its_entries(store):
    journal = Journal(store)
    promise = journal.send(payload=bytes(100))
    assert promise.result(20) is True
    store.close().result(20)
    entry = journal.entries.pop()
    assert sys.getrefcount(entry) == 2


def test_an_answer_does_not_wait_for_a_slow_read(store, monkeypatch):
    answered = threading.Event()
    monkeypatch.setattr(store._engine.backend, "payload", lambda *_: answered.wait(10))
    assert back_to_back(store, lambda: store.payload("first", 1), answered.set).result(20) is True


def test_an_answer_comes_before_the_refusal_of_a_malformed_append(store):
    order = []

    def queue_next():
        promise = store.append("run", b"", [])
        promise.add_done_callback(lambda _: order.append("refused"))
        return promise

    following = back_to_back(store, queue_next, lambda: order.append("answered"))
    assert isinstance(following.exception(20), StoreError)
    store.close().result(20)
    assert order == ["answered", "refused"]


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda path: path.unlink(), "deleted or replaced"),
        (lambda path: path.with_name("other").replace(path), "deleted or replaced"),
        (lambda path: path.write_bytes(b""), "truncated"),
    ],
)
def test_a_file_that_is_harmed_between_two_commits_takes_no_second(store, path, harm, cause):
    path.with_name("other").write_bytes(bytes(path.stat().st_size))

    def queue_next():
        harm(path)
        return Journal(store).send()

    assert cause in str(back_to_back(store, queue_next).exception(20))


def test_a_check_made_ahead_does_not_serve_an_append_that_came_after_it(store, path):
    late = []

    def on_answer():
        path.unlink()
        late.append(Journal(store, "late").send())

    back_to_back(store, Journal(store).send, on_answer).wait(20)
    assert "deleted or replaced" in str(late[0].exception(20))
