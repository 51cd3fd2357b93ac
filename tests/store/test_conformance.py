"""What the journal interface promises, asked of every store."""

import asyncio
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from onceward.store import StoreError, limits, open_store
from onceward.store.interface import (
    GENESIS,
    INLINE_PAYLOAD_BYTES,
    SHARED_PREFIX,
    Liveness,
    RunSummary,
    Snapshot,
)
from onceward.store.memory import MemoryStore
from tests.store.journals import Journal, held_back
from tests.store.postgres_server import execute

AWKWARD_IDS = ["a", "A", "a b", "a%", "a_", "a\x01", "ab", "é", "e\u0301", "\uffff", "😀", "'; --"]
AWKWARD_IDS += ["1", "1.0", "NULL", '{"a",\\}', "\U0010ffff" * 250, "a" + "\U0010ffff" * 249]


@pytest.fixture(scope="module")
def database(postgres_server):
    """One database for the module, since a new schema is quicker to make."""
    with postgres_server.database() as url:
        yield url


@pytest.fixture(params=["memory", "sqlite", "postgres", "pgbouncer"])
def store(request, path):
    if request.param in ("postgres", "pgbouncer"):
        url = request.getfixturevalue("database")
        execute(url, "DROP SCHEMA IF EXISTS onceward CASCADE")
        if request.param == "pgbouncer":
            url = request.getfixturevalue("pgbouncer").url(url)
        store = open_store(url)
    else:
        store = MemoryStore() if request.param == "memory" else open_store(path)
    yield store
    store.close().result(30)


def ids(store, **filters):
    return [run.id for run in store.runs(**filters).result()]


def test_entries_come_back_as_written(store):
    journal = Journal(store).add(payload=b"").add(3, body=b"").add(authorizes="pay", unsettled=1)
    journal.add(body=bytes(range(256)), payload=b"\0\xff", time_us=2**62).add(250)
    assert journal.stored() == journal.entries
    assert store.read("run", 3, 2).result() == journal.entries[2:4]
    assert store.read("run", 0, 1).result() == journal.entries[:1]
    assert store.read("run", 1, 0).result() == []
    assert store.read("run", 257).result() == []
    assert store.read("other", 1).result() == []


def test_long_payloads_are_fetched_apart(store):
    sizes = INLINE_PAYLOAD_BYTES, INLINE_PAYLOAD_BYTES + 1, 17 * 2**20
    journal = Journal(store).add()
    for size in sizes:
        journal.add(payload=b"x" * size)
    assert [entry.payload for entry in journal.stored()] == [None, b"x" * sizes[0], None, None]
    found = [store.payload("run", position).result() for position in range(6)]
    assert found == [None, None, *(b"x" * size for size in sizes), None]


def test_an_append_must_continue_the_run(store):
    journal = Journal(store).add(2)
    first, second = journal.entries
    third, fourth = journal.build(), journal.build()
    for run, previous, entry in [
        ("run", GENESIS, first),
        ("run", first.hash, second),
        ("run", first.hash, third),
        ("run", third.hash, fourth),
        ("run", second.hash, fourth),
        ("new", first.hash, first),
        ("new", GENESIS, second),
    ]:
        assert store.append(run, previous, [entry]).result() is False
    assert journal.stored() == [first, second]
    assert ids(store) == ["run"]


def test_an_action_is_authorized_once_in_a_run(store):
    journal = Journal(store).add(authorizes="pay")
    previous = journal.last
    entries = [journal.build(authorizes="ship"), journal.build(authorizes="pay")]
    assert store.append("run", previous, entries).result() is False
    assert journal.reload().send(2, authorizes="twice").result() is False
    assert len(journal.reload().entries) == 1
    journal.add(authorizes="ship").add(authorizes="PAY")
    Journal(store, "other").add(authorizes="pay")


def test_appends_build_on_ones_in_flight_and_complete_in_order(store):
    journal = Journal(store)
    completed = []
    for n in range(700):
        journal.send().add_done_callback(lambda done, n=n: completed.append((n, done.result())))
    journal.add()
    assert completed == [(n, True) for n in range(700)]
    assert journal.stored() == journal.entries


def test_a_failing_append_takes_only_its_successors_with_it(store, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PAYLOAD_BYTES", 1000)
    good, twice, large, stale = (Journal(store, run).add(authorizes="a") for run in "zyxw")
    stale.entries.clear()
    with held_back(store):
        landing = [good.send()]
        refused = [twice.send(authorizes="a"), stale.send(body=b"other"), twice.send()]
        landing.append(good.send(2))
        oversize = large.send(payload=bytes(1001))
        refused += [large.send(), stale.send()]
        landing.append(good.send(payload=bytes(1000)))
    assert [future.result() for future in landing] == [True] * 3
    assert [future.result() for future in refused] == [False] * 5
    with pytest.raises(StoreError, match="1,001 bytes is over the limit of 1,000"):
        oversize.result()
    assert good.stored() == good.entries
    assert [len(journal.stored()) for journal in (twice, large, stale)] == [1, 1, 1]


def test_one_of_many_threads_wins_a_position(store):
    def compete(n):
        return Journal(store).send(body=b"%d" % n).result()

    with ThreadPoolExecutor(16) as threads:
        won = list(threads.map(compete, range(50)))
    assert won.count(True) == 1
    assert [entry.body for entry in Journal(store).stored()] == [b"%d" % won.index(True)]


def test_ids_are_exact_and_listed_in_byte_order(store):
    for run in AWKWARD_IDS:
        Journal(store, run).add(authorizes=run)
    ordered = sorted(AWKWARD_IDS, key=str.encode)
    assert ids(store) == ordered
    for index, run in enumerate(ordered):
        assert Journal(store, run).stored()[0].authorizes == run
        assert ids(store, after=run, limit=2) == ordered[index + 1 : index + 3]
        assert ids(store, prefix=run) == [other for other in ordered if other.startswith(run)]
    assert ids(store, prefix="a", after="a%", limit=2) == ["a_", "ab"]
    assert ids(store, prefix="é", after="A") == ["é"]
    assert ids(store, limit=0) == []


def test_the_longest_names_fit_together(store):
    name = "".join(chr(0x10000 + n * 7919 % 0xFFFFF) for n in range(250))
    journal = Journal(store, name).add(authorizes=name[::-1])
    assert journal.stored() == journal.entries


def test_runs_are_summarised_and_filtered_by_their_last_entry(store):
    settled = Journal(store, "a").add(time_us=10, unsettled=1).add(time_us=30)
    waiting = Journal(store, "b").add(time_us=15).add(2, time_us=20, unsettled=2)
    assert store.runs().result() == [
        RunSummary("a", 2, 10, 30, 0, settled.last),
        RunSummary("b", 3, 15, 20, 2, waiting.last),
    ]
    assert ids(store, unsettled=True, limit=1) == ["b"]
    assert ids(store, updated_before_us=30, limit=1) == ["b"]
    assert ids(store, updated_before_us=20) == ids(store, updated_before_us=-(10**30)) == []


def test_only_the_latest_snapshot_of_an_existing_run_is_kept(store):
    store.save_snapshot("run", Snapshot(1, b"no run")).result()
    Journal(store).add(3)
    assert store.snapshot("run").result() is None
    for snapshot in Snapshot(1, b"a"), Snapshot(3, b"b"), Snapshot(2, b"c"), Snapshot(4, b"d"):
        assert store.save_snapshot("run", snapshot).result() is None
    assert store.snapshot("run").result() == Snapshot(3, b"b")


def test_delete_needs_the_last_hash_and_leaves_nothing(store):
    kept = Journal(store, "kept").add()
    journal = Journal(store).add(authorizes="pay").add()
    store.save_snapshot("run", Snapshot(2, b"state")).result()
    assert store.delete("run", journal.entries[0].hash).result() is False
    assert store.delete("absent", GENESIS).result() is False
    with held_back(store):
        deleted = store.delete("run", journal.last)
        late = journal.send()
        fresh = Journal(store).send(authorizes="pay")
    assert (deleted.result(), late.result(), fresh.result()) == (True, False, True)
    assert store.snapshot("run").result() is None
    assert len(journal.stored()) == 1
    assert kept.stored() == kept.entries


def test_malformed_input_fails_its_future_and_nothing_else(store):
    journal = Journal(store)
    first, _, third = journal.build(), journal.build(), journal.build()
    bad_names = ["", "a\0b", "\ud800", "é" * 501]
    for future in [
        *(store.append(name, GENESIS, [first]) for name in bad_names),
        *(store.append("run", GENESIS, [first._replace(authorizes=name)]) for name in bad_names),
        *(store.read(name, 1) for name in bad_names),
        store.append("run", GENESIS, []),
        store.append("run", GENESIS, [first, third]),
        store.append("run", GENESIS, [first._replace(position=0)]),
        store.append("run", b"short", [first]),
    ]:
        assert isinstance(future.exception(), StoreError)
    assert ids(store) == []


def test_a_sender_is_alive_and_a_stranger_is_not(store):
    Journal(store).add()
    assert store.liveness(store.sender).result() is Liveness.ALIVE
    for stranger in "0" * 32, "commit", "../store.db", "":
        assert store.liveness(stranger).result() is not Liveness.ALIVE


def test_a_callback_may_call_the_store(store):
    journal = Journal(store)
    finished = Future()

    def go_on(_):
        if len(journal.entries) < 20:
            journal.send().add_done_callback(go_on)
        else:
            store.read("run", 1).add_done_callback(lambda done: finished.set_result(done.result()))

    go_on(None)
    assert finished.result(30) == journal.entries


def test_a_callback_into_a_closed_loop_breaks_nothing(store):
    journal = Journal(store)

    async def give_up():
        loop = asyncio.get_running_loop()
        for _ in range(2):
            journal.send().add_done_callback(lambda _: loop.call_soon_threadsafe(int))

    with held_back(store):
        thread = threading.Thread(target=asyncio.run, args=(give_up(),))
        thread.start()
        thread.join()
    assert len(journal.add().stored()) == 3


def test_close_finishes_queued_work_and_refuses_more(store):
    journal = Journal(store)
    queued = [journal.send() for _ in range(20)]
    read = store.read("other", 1)
    assert store.close().result() is None
    assert [future.result(0) for future in queued] == [True] * 20
    assert read.result(0) == []
    for future in journal.send(), store.runs():
        with pytest.raises(StoreError, match="closed"):
            future.result()
    assert store.close().result() is None


def test_an_append_to_several_journals_writes_all_or_none(store):
    run, key, fresh = Journal(store).add(), Journal(store, "key"), Journal(store, "fresh")
    assert store.append_together([run.part(2), key.part(time_us=7)]).result() is True
    assert (run.stored(), key.stored()) == (run.entries, key.entries)
    assert store.runs(prefix="key").result() == [RunSummary("key", 1, 7, 7, 0, key.last)]

    taken = Journal(store, "key").part(body=b"other")
    assert store.append_together([run.part(), fresh.part(), taken]).result() is False
    assert (len(run.reload().entries), ids(store)) == (3, ["key", "run"])

    run.add(authorizes="pay")
    assert store.append_together([key.part(), run.part(authorizes="pay")]).result() is False
    assert len(key.stored()) == 1
    for parts in [], [run.part(), run.part()]:
        with pytest.raises(StoreError, match="each only once"):
            store.append_together(parts).result()


def test_appends_to_several_journals_share_a_commit_in_the_order_of_the_calls(store):
    one, two, budget = Journal(store, "z"), Journal(store, "a"), Journal(store, "m")
    loser = Journal(store, "b")
    with held_back(store):
        promises = [
            store.append_together([one.part(), budget.part()]),
            store.append_together([loser.part(), Journal(store, "m").part(body=b"late")]),
            loser.send(),
            store.append_together([two.part(), budget.part()]),
            one.send(),
        ]
    assert [promise.result() for promise in promises] == [True, False, False, True, True]
    assert [run.length for run in store.runs().result()] == [1, 2, 2]


def test_shared_journals_are_listed_only_when_asked_for(store):
    for name in "run", SHARED_PREFIX + "key/1", SHARED_PREFIX + "sum/1":
        Journal(store, name).add(unsettled=1)
    assert ids(store) == ids(store, unsettled=True) == ["run"]
    assert ids(store, prefix=SHARED_PREFIX + "key/") == [SHARED_PREFIX + "key/1"]
    assert ids(store, prefix=SHARED_PREFIX, after=SHARED_PREFIX + "key/1") == [
        SHARED_PREFIX + "sum/1"
    ]


@pytest.mark.parametrize("bodies", [{}, {2: b"redacted", 4: b"too late"}])
def test_erasing_removes_payloads_and_the_snapshot_and_keeps_the_rest(store, bodies):
    journal = Journal(store).add(payload=b"x" * 9000).add().add(2, payload=b"secret")
    other = Journal(store, "other").add(payload=b"kept")
    store.save_snapshot("run", Snapshot(2, b"state")).result()
    for _ in range(2):
        store.erase("run", 3, bodies).result()
        store.scrub().result()
    expected = [
        entry._replace(payload=None, body=bodies.get(entry.position, entry.body))
        for entry in journal.entries[:3]
    ]
    assert journal.stored() == [*expected, journal.entries[3]]
    assert store.payload("run", 1).result() is store.snapshot("run").result() is None
    assert other.stored() == other.entries
    journal.add()


def summary_at(entry):
    return entry._replace(kind="trim", authorizes=None, body=b"so far", payload=None)


@pytest.mark.parametrize("position", [2, 4, 5])
def test_a_trim_keeps_the_first_entry_and_what_follows_the_summary(store, position):
    journal, other = Journal(store), Journal(store, "other").add(5)
    for number in range(5):
        journal.add(authorizes=f"action {number}", payload=b"request")
    listed, summary = store.runs().result(), summary_at(journal.entries[position - 1])
    assert not store.trim("run", summary._replace(hash=GENESIS), journal.last).result()
    assert not store.trim("no such run", summary, GENESIS).result()
    assert store.trim("run", summary).result() and store.trim("run", summary).result()
    assert journal.stored() == [journal.entries[0], summary, *journal.entries[position:]]
    assert store.read("run", 2, 1).result() == [summary]
    assert store.runs().result() == listed and other.stored() == other.entries
    for seen in range(5):
        stale = Journal(store)
        stale.entries = journal.entries[:seen]
        assert not stale.send(body=b"late").result()
    assert journal.add().stored()[-1].position == 6


def test_a_trim_past_a_journals_end_lengthens_it_and_an_earlier_one_is_refused(store):
    journal = Journal(store).add(3)
    last, summary = journal.last, summary_at([journal.build() for _ in range(4)][-1])
    assert not store.trim("run", summary, journal.entries[1].hash).result()
    assert store.trim("run", summary, last).result()
    assert store.runs().result() == [RunSummary("run", 7, 1, 7, 0, summary.hash)]
    assert not store.trim("run", summary_at(journal.entries[2]), journal.entries[0].hash).result()
    assert journal.add().stored() == [journal.entries[0], summary, journal.entries[7]]
    with pytest.raises(StoreError, match="follows the first entry"):
        store.trim("run", summary_at(journal.entries[0])).result()
