"""Both durable stores among other processes: opening, racing, forking, dying and exiting."""

import gc
import os
import signal
import sys
import threading
import time

import pytest

from onceward.store import StoreError, open_store
from onceward.store.interface import GENESIS, Liveness, Snapshot
from tests.store.journals import Journal, eventually
from tests.store.processes import FORK, Child, in_child, script, together


@pytest.fixture
def gone(store_location):
    """What the store may say of a sender whose lock is absent."""
    return Liveness.LOST if store_location.startswith("postgres") else Liveness.DEAD


def test_only_create_makes_a_store_and_read_changes_none(store_location, opened):
    reader, writer = opened(store_location, "read"), opened(store_location, "write")
    for future in reader.runs(), writer.runs(), Journal(writer).send():
        with pytest.raises(StoreError, match="there is no store"):
            future.result()
    Journal(opened(store_location)).add()
    journal = Journal(writer).reload().add()
    assert Journal(reader).stored() == journal.entries
    assert reader.liveness(writer.sender).result() is Liveness.ALIVE
    assert writer.liveness(reader.sender).result() is not Liveness.ALIVE
    for future in (
        Journal(reader, "new").send(),
        reader.delete("run", journal.last),
        reader.save_snapshot("run", Snapshot(1, b"")),
    ):
        with pytest.raises(StoreError, match="reading only"):
            future.result()


def test_eight_processes_make_a_store_and_race_for_one_run(store_location, opened):
    def work(n):
        store = open_store(store_location)
        Journal(store, f"own {n}").add()
        journal, won = Journal(store), 0
        while len(journal.reload().entries) < 30:
            won += journal.send(body=b"%d" % n).result()
        store.close().result()
        return won

    won = together(8, work)
    store = opened(store_location)
    bodies = [entry.body for entry in Journal(store).stored()]
    assert [bodies.count(b"%d" % n) for n in range(8)] == won
    assert (sum(won), len(store.runs().result())) == (30, 9)


def test_two_stores_in_one_process_are_two_senders(store_location, opened, gone):
    first, second = opened(store_location), opened(store_location)
    Journal(first).add()
    for _ in range(2):
        assert second.liveness(first.sender).result() is Liveness.ALIVE
    first.close().result()
    assert second.liveness(first.sender).result() is gone
    assert second.liveness(second.sender).result() is Liveness.ALIVE


def test_a_stopped_sender_lives_and_a_killed_one_is_not_kept_alive(store_location, opened, gone):
    source = """
        import os, subprocess
        Journal(store).add()
        subprocess.Popen(["cat"], close_fds=False)
        if os.fork() == 0:
            Journal(store, "child").add()
        print(f"{os.getpid()} {store.sender}\\n", end="", flush=True)
        sys.stdin.read()
    """
    with script(store_location, source) as parent:
        senders = dict(parent.stdout.readline().split() for _ in range(2))
        sender = senders.pop(str(parent.pid))
        (child_sender,) = senders.values()
        store = opened(store_location, "read")
        parent.send_signal(signal.SIGSTOP)
        assert store.liveness(sender).result() is Liveness.ALIVE
        parent.kill()
        eventually(lambda: store.liveness(sender).result() is gone)
        assert store.liveness(child_sender).result() is Liveness.ALIVE
        assert len(store.runs().result()) == 2


def test_a_fork_amid_appends_and_reads_works_on_both_sides(store_location, opened):
    store = opened(store_location)
    journals = [Journal(store, f"thread {n}").add() for n in range(3)]
    sender, stop, faults = store.sender, threading.Event(), []

    def keep_busy(journal):
        try:
            while not stop.is_set():
                store.read(journal.add().run, 1, 1).result()
        except BaseException as fault:
            faults.append(fault)

    def child(n):
        Journal(store, f"child {n}").add().add()
        assert store.sender != sender
        assert store.liveness(sender).result() is Liveness.ALIVE
        if n % 2:
            store.close().result()

    threads = [threading.Thread(target=keep_busy, args=(journal,)) for journal in journals]
    for thread in threads:
        thread.start()
    try:
        for n in range(4):
            in_child(child, n)
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert faults == []
    assert (store.sender, store.liveness(sender).result()) == (sender, Liveness.ALIVE)
    assert all(journal.stored() == journal.entries for journal in journals)
    assert [run.length for run in store.runs(prefix="child").result()] == [2] * 4


def test_a_fork_from_a_callback_works(store_location, opened):
    store = opened(store_location)
    journal, lengths = Journal(store), []

    def fork(_):
        lengths.append(in_child(lambda: len(journal.add().stored())))

    journal.send().add_done_callback(fork)
    eventually(lambda: lengths)
    assert lengths == [2]


def test_an_exit_without_close_lands_what_is_queued_and_waits_for_no_more(store_location, opened):
    source = """
        import threading
        from onceward.store import queued

        def forever(journal):
            while True:
                journal.add().store.runs().result()

        queued.EXIT_WAIT_SECONDS = 600
        threading.Thread(target=forever, args=(Journal(store, "daemon"),), daemon=True).start()
        journal = Journal(store)
        for _ in range(200):
            last = journal.send()
        last.add_done_callback(lambda _: journal.send())
    """
    with script(store_location, source) as process:
        assert process.communicate(timeout=60) == ("", "")
        assert process.returncode == 0
    assert len(Journal(opened(store_location)).stored()) == 201


def test_a_worker_process_lands_what_is_queued_when_it_returns(store_location, opened):
    store = opened(store_location)
    with Child(lambda: Journal(store).send(300) and None) as child:
        child.process.join(60)
    assert len(Journal(store).stored()) == 300


def test_every_acknowledged_append_survives_a_kill_whole(store_location, opened):
    acknowledged = FORK.RawValue("q", 0)

    def write():
        journal = Journal(open_store(store_location)).reload()
        while True:
            acknowledged.value = len(journal.add(3).entries)

    for n in range(4):
        before = acknowledged.value
        with Child(write):
            eventually(lambda before=before: acknowledged.value > before)
            time.sleep(0.003 * n)
        length = len(Journal(opened(store_location, "read")).stored())
        assert length >= acknowledged.value
        assert length % 3 == 0


def test_a_dropped_store_releases_its_threads_and_descriptors(store_location):
    def held():
        return threading.active_count(), len(os.listdir("/dev/fd"))

    def child():
        before = held()
        store = open_store(store_location)
        Journal(store).add().stored()
        last = Journal(store, "last").send()
        assert held() > before
        del store
        gc.collect()
        assert last.result() is True
        eventually(lambda: held() <= before and held()[1] <= before[1])

    in_child(child)


def test_a_callback_that_exits_strands_nobody(store_location, opened, caplog):
    store = opened(store_location)
    with store._engine.lanes[0].busy:
        first = store.delete("run", GENESIS)
        first.add_done_callback(lambda _: sys.exit())
        second = Journal(store).send()
    assert second.result(30) is True
    assert "callback" in caplog.text
