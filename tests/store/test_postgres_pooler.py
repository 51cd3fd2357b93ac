"""What only goes wrong behind a pooler, tried on a real PgBouncer."""

import contextlib
import os
import signal
import time

import psycopg
import pytest

from onceward import Proxy
from onceward.store import StoreError, limits
from onceward.store.interface import Liveness
from onceward.store.postgres import sender as postgres_sender
from onceward.store.postgres import session
from tests.store.journals import Journal, eventually
from tests.store.pgbouncer import PgBouncer
from tests.store.postgres_server import drop_sender_locks, execute
from tests.store.processes import script
from tests.store.relay import Relay

LOCK_HOLDERS = """
    SELECT pid, backend_xmin, backend_xid FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND datname = current_database()
"""

SESSION_STATE = """
    SELECT (SELECT array_agg(name || '=' || setting ORDER BY name) FROM pg_settings),
           (SELECT count(*) FROM pg_prepared_statements),
           (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())
"""


@pytest.fixture
def pool(postgres_server, postgres_url):
    """Starts a pooler with the given settings, and gives the URL through it."""
    with contextlib.ExitStack() as stack:

        def start(**settings):
            start.pooler = stack.enter_context(PgBouncer(postgres_server, **settings))
            return start.pooler.url(postgres_url)

        yield start


@contextlib.contextmanager
def application(url, transactions):
    """Other clients of the pool, each of which occupies a server connection."""
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(psycopg.connect(url)) for _ in range(transactions)]
        for client in clients:
            client.execute("SELECT 1")
        yield clients


def states(url, connections):
    with application(url, connections) as clients:
        found = [client.execute(SESSION_STATE).fetchone() for client in clients]
    # The settings of plpgsql appear once it is loaded.
    return [([s for s in each[0] if not s.startswith("plpgsql.")], *each[1:]) for each in found]


def test_nothing_is_left_on_the_connections_of_the_application(pool, opened):
    url = pool(default_pool_size=3, server_round_robin=1)
    before = states(url, 3)
    store = opened(url)
    journal = Journal(store).add(authorizes="pay")
    for _ in range(12):  # Enough for psycopg to prepare a statement, and to miss it afterwards.
        assert journal.add().stored() == journal.entries
    assert journal.send(authorizes="pay").result() is False
    assert states(url, 2) == before[:2]
    store.close().result()
    assert states(url, 3) == before


def test_settings_that_the_application_left_behind_do_not_apply(pool, postgres_url, opened):
    url = pool(default_pool_size=2)
    with application(url, 2) as clients:
        for client in clients:
            client.execute("SET synchronous_commit = off")
            client.execute("SET default_transaction_isolation = serializable")
    journal = Journal(opened(url)).add()
    execute(
        postgres_url,
        """ALTER TABLE onceward.entries ADD CHECK (current_setting('synchronous_commit') = 'on'
           AND current_setting('transaction_isolation') = 'read committed')""",
    )
    journal.add()


def test_the_lock_holds_back_neither_vacuum_nor_a_migration(pooled_url, postgres_url, opened):
    Journal(opened(pooled_url)).add()
    for _ in range(2):  # Before and after a heartbeat.
        eventually(
            lambda: [row[1:] for row in execute(postgres_url, LOCK_HOLDERS)] == [(None, None)]
        )
        time.sleep(postgres_sender.HEARTBEAT_SECONDS)
    execute(postgres_url, "BEGIN; LOCK onceward.format, onceward.runs NOWAIT; COMMIT")


def test_no_idle_timeout_takes_the_lock_even_while_a_write_waits(pool, postgres_url, opened):
    [(database,)] = execute(postgres_url, "SELECT current_database()")
    limited = "SELECT name FROM pg_settings WHERE name ~ '^(idle.*session|transaction)_timeout'"
    url = pool(
        idle_transaction_timeout=1.2,
        client_idle_timeout=1,
        server_idle_timeout=1,
        server_lifetime=1,
    )
    with psycopg.connect(postgres_url) as rival:  # Connected before the limits, so free of them.
        for (name,) in execute(postgres_url, limited):
            execute(postgres_url, f"ALTER DATABASE {database} SET {name} = '1s'")
        store = opened(url)
        journal, idle = Journal(store).add().reload(), Journal(opened(url), "idle").add().reload()
        holders = {row[0] for row in execute(postgres_url, LOCK_HOLDERS)}
        rival.execute("SELECT FROM onceward.runs WHERE id = 'run' FOR UPDATE")
        waiting = journal.send()
        time.sleep(2.2)
    assert waiting.result() is True
    assert idle.add().stored() == idle.entries
    assert len(holders) == 2
    assert {row[0] for row in execute(postgres_url, LOCK_HOLDERS)} == holders


def test_a_sender_that_falls_silent_is_lost_and_can_come_back(pooled_url, opened):
    """To the pooler, a stopped process looks like one whose host has vanished."""
    source = """
        from onceward.store.postgres import session as postgres_session
        postgres_session.SILENCE_SECONDS = 1
        Journal(store).add()
        print(store.sender, flush=True)
        sys.stdin.read()
    """
    with script(pooled_url, source) as process:
        sender, watcher = process.stdout.readline().strip(), opened(pooled_url, "read")
        process.send_signal(signal.SIGSTOP)
        eventually(lambda: watcher.liveness(sender).result() is Liveness.LOST)
        process.send_signal(signal.SIGCONT)
        eventually(lambda: watcher.liveness(sender).result() is Liveness.ALIVE)


def test_no_write_begins_without_the_lock(pooled_url, postgres_url, opened, monkeypatch):
    monkeypatch.setattr(postgres_sender, "HEARTBEAT_SECONDS", 600)
    store, watcher = opened(pooled_url), opened(postgres_url, "read")
    journal = Journal(store).add()
    assert drop_sender_locks(postgres_url) == 1
    assert watcher.liveness(store.sender).result() is Liveness.LOST
    journal.add()
    assert watcher.liveness(store.sender).result() is Liveness.ALIVE


def test_a_sender_outlives_restarts_of_the_pooler_and_the_server(
    pool, postgres_server, postgres_url, opened
):
    store, watcher = opened(pool(server_login_retry=0)), opened(postgres_url, "read")
    journal = Journal(store).add().reload()
    pool.pooler.stop()
    eventually(lambda: watcher.liveness(store.sender).result() is Liveness.LOST)
    pool.pooler.start()
    eventually(lambda: watcher.liveness(store.sender).result() is Liveness.ALIVE)
    futures = [journal.send() for _ in range(50)]
    postgres_server.restart("immediate")
    assert [future.result() for future in futures] == [True] * 50
    assert journal.add().stored() == journal.entries
    assert watcher.liveness(store.sender).result() is Liveness.ALIVE


@pytest.mark.parametrize("lose", ["request", "reply"])
@pytest.mark.parametrize("step", [b"BEGIN", b"the entry", b"COMMIT\0"])
def test_a_commit_lands_once_whichever_of_its_steps_is_lost(
    pgbouncer, postgres_url, opened, monkeypatch, step, lose
):
    # The relay keeps the lost connection open on the pooler's side, with its rows locked.
    monkeypatch.setattr(session, "STALLED_TRANSACTION_SECONDS", 0.5)
    with Relay(pgbouncer) as relay:
        store = opened(relay.url(postgres_url))
        journal = Journal(store).add()
        relay.trap(step, lose)
        journal.add(body=b"the entry", authorizes="pay")
        assert relay.sprung.wait(30)
        assert journal.stored() == journal.entries
        assert store.liveness(store.sender).result() is Liveness.ALIVE


def test_a_sender_of_the_first_release_is_seen_through_a_pooler(pooled_url, postgres_url, opened):
    store = opened(pooled_url)
    Journal(store).add()
    with psycopg.connect(postgres_url, autocommit=True) as old:
        old.execute(
            "SELECT pg_advisory_lock_shared(4787432461624978714)"
        )  # Its lock for this name.
        assert store.liveness("0" * 32).result() is Liveness.ALIVE
    eventually(lambda: store.liveness("0" * 32).result() is Liveness.LOST)


@pytest.mark.parametrize("settings", [{}, {"query_wait_timeout": 0.1}], ids=["we", "the pooler"])
def test_a_full_pool_is_named_whoever_gives_up_first(pool, opened, impatient, settings):
    url, effects = pool(default_pool_size=2, **settings), []
    with Proxy(url) as proxy:
        pay = proxy.tool(lambda order: effects.append(order), name="pay")
        with proxy.run("order"):
            with application(url, 1):
                with pytest.raises(StoreError, match="pool is full") as raised:
                    pay("42")
                assert "may have been committed" not in str(raised.value)
                with pytest.raises(StoreError, match="pool is full"):
                    opened(url, "read").runs().result(10)
                assert effects == []
            pay("42")
    assert effects == ["42"]


def test_locks_never_take_the_last_connection_of_a_pool(pool, postgres_url, opened, monkeypatch):
    url = pool(default_pool_size=2)
    first, second = Journal(opened(url)).add(), Journal(opened(url), "second")
    with monkeypatch.context() as patch:
        patch.setattr(limits, "WAIT_SECONDS", 0.3)
        with pytest.raises(StoreError, match="pool is full"):
            second.add()
    first.add().store.close().result()
    second.reload().add()


def test_a_process_frozen_inside_a_commit_does_not_keep_its_run_locked(pooled_url, opened):
    source = """
        import signal
        from onceward.store.postgres import session as postgres_session
        postgres_session.STALLED_TRANSACTION_SECONDS = 0.5
        journal = Journal(store).add()

        def freeze_once(session):
            del postgres_session.Session.commit
            signal.raise_signal(signal.SIGSTOP)  # Unlike a kill, it stops this thread first.
            session.commit()

        postgres_session.Session.commit = freeze_once
        print(journal.send(body=b"frozen").result())
    """
    with script(pooled_url, source) as process:
        os.waitpid(process.pid, os.WUNTRACED)
        journal = Journal(opened(pooled_url)).reload().add()
        process.send_signal(signal.SIGCONT)
        assert process.communicate(timeout=30) == ("False\n", "")
    assert [entry.body for entry in journal.stored()] == [b"{}", b"{}"]


def test_session_mode_works_and_statement_mode_is_refused(pool, opened):
    store = opened(pool(pool_mode="session"))
    assert len(Journal(store).add().stored()) == 1
    assert store.liveness(store.sender).result() is Liveness.ALIVE
    with pytest.raises(StoreError, match="statement pooling mode"):
        Journal(opened(pool(pool_mode="statement")), "other").add()
