"""The Postgres store's schema, secrets and lost connections."""

import logging
import time

import psycopg
import pytest

from onceward.store import StoreError
from onceward.store.interface import Liveness
from onceward.store.postgres import backend
from onceward.store.postgres import session as postgres_session
from tests.store.journals import Journal, eventually, held_back
from tests.store.postgres_server import drop_sender_locks, execute
from tests.store.relay import Relay
from tests.store.test_postgres_url import everything_about

MARKER = b"the entry to lose"


@pytest.fixture
def relay(postgres_server):
    with Relay(postgres_server) as relay:
        yield relay


def test_the_store_keeps_to_its_schema_and_overrides_unsafe_defaults(postgres_url, opened):
    options = "-c%20synchronous_commit%3Doff%20-c%20default_transaction_isolation%3Dserializable"
    execute(postgres_url, "CREATE TABLE entries (x int)")
    store = opened(f"{postgres_url}&options={options}")
    Journal(store).add(authorizes="pay")
    session = store._engine.backend._sender.session()
    assert session.execute("SHOW synchronous_commit").fetchone() == ("on",)
    assert session.execute("SHOW transaction_isolation").fetchone() == ("read committed",)
    assert execute(postgres_url, "SELECT * FROM public.entries") == []
    for position, action in (1, "ship"), (2, "pay"):
        with pytest.raises(psycopg.errors.UniqueViolation):
            row = f"'run', {position}, '', 0, '{action}', 0, '', ''"
            execute(postgres_url, f"INSERT INTO onceward.entries VALUES ({row})")


def test_a_newer_damaged_or_foreign_schema_is_refused_untouched(postgres_url, opened):
    parts = "SELECT relname FROM pg_class WHERE relnamespace = 'onceward'::regnamespace ORDER BY 1"
    Journal(opened(postgres_url)).add()
    store = opened(postgres_url)
    for cause, spoil in [
        ("damaged", "DROP INDEX onceward.one_authorization_per_action"),
        ("newer", "UPDATE onceward.format SET version = 4"),
        ("foreign", "DROP TABLE onceward.format"),
    ]:
        execute(postgres_url, spoil)
        before = execute(postgres_url, parts)
        for future in Journal(store, "new").send(), store.runs():
            with pytest.raises(StoreError, match=cause):
                future.result()
        assert execute(postgres_url, parts) == before
        assert execute(postgres_url, "SELECT id FROM onceward.runs") == [("run",)]


def test_a_role_needs_only_a_schema_of_its_own(postgres_url, opened):
    execute(postgres_url, "CREATE ROLE modest LOGIN")
    store = opened(postgres_url.replace("//postgres@", "//modest@"))
    with pytest.raises(StoreError, match="permission denied"):
        Journal(store).add()
    execute(postgres_url, "CREATE SCHEMA onceward AUTHORIZATION modest")
    Journal(store).add()
    assert store.liveness(store.sender).result() is Liveness.ALIVE


def test_no_error_or_log_holds_the_password(postgres_url, relay, opened, impatient, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, "psycopg")
    store = opened(relay.url(postgres_url, "postgres:hunter"))
    journal = Journal(store).add().reload()
    stranger = opened(relay.url(postgres_url, "stranger") + "&password=hunter")
    errors = [stranger.runs().exception()]
    relay.refusing = True
    relay.cut()
    errors += [future.exception() for future in (store.runs(), journal.send())]
    assert 'role "stranger" does not exist' in str(errors[0])
    assert all("cannot reach" in str(error) for error in errors)
    assert "psycopg" in caplog.text
    assert "hunter" not in caplog.text + "".join(map(everything_about, errors))
    relay.refusing = False
    assert len(journal.reload().add().stored()) == 2


def test_an_idle_sender_takes_its_lock_again(postgres_url, relay, opened):
    store, watcher = opened(relay.url(postgres_url)), opened(postgres_url, "read")
    journal = Journal(store).add()
    relay.refusing = True
    assert drop_sender_locks(postgres_url) == 1
    assert watcher.liveness(store.sender).result() is Liveness.LOST
    relay.refusing = False
    eventually(lambda: watcher.liveness(store.sender).result() is Liveness.ALIVE)
    with store._engine.lanes[0].busy:
        assert drop_sender_locks(postgres_url) == 1
        future = journal.send()
    assert future.result() is True
    assert watcher.liveness(store.sender).result() is Liveness.ALIVE


def test_a_reader_that_was_asked_to_write_does_not_keep_connecting(
    postgres_url, opened, monkeypatch
):
    Journal(opened(postgres_url)).add()
    reader = opened(postgres_url, "read")
    [run] = reader.runs().result(10)
    connections = []
    monkeypatch.setattr(postgres_session.Session, "open", lambda *given: connections.append(given))
    with pytest.raises(StoreError, match="reading only"):
        reader.delete(run.id, run.hash).result(10)
    time.sleep(3 * backend.UPKEEP_SECONDS)
    assert connections == []


def test_work_rides_out_a_crash_of_the_server(postgres_server, postgres_url, opened):
    store = opened(postgres_url)
    journal = Journal(store).add().reload()
    futures = [journal.send() for _ in range(50)]
    postgres_server.stop("immediate")
    try:
        futures += [journal.send() for _ in range(50)]
        read = store.read("run", 1, 1)
    finally:
        postgres_server.start()
    assert [future.result() for future in futures] == [True] * 100
    assert read.result() == journal.entries[:1]
    assert journal.stored() == journal.entries
    assert store.liveness(store.sender).result() is Liveness.ALIVE


@pytest.mark.parametrize(
    ("lose", "twice"),
    [("request", {}), ("reply", {}), ("reply", {"authorizes": "pay"}), ("everything", {})],
)
def test_a_commit_whose_connection_is_lost_lands_once(
    postgres_url, relay, opened, monkeypatch, lose, twice
):
    store = opened(relay.url(postgres_url))
    journal, new = Journal(store).add(), Journal(store, "new")
    if lose == "everything":
        monkeypatch.setattr(postgres_session, "SILENCE_SECONDS", 0.5)
    relay.trap(MARKER, lose)
    with held_back(store):
        futures = journal.send(body=MARKER, authorizes="pay"), journal.send(), new.send()
        futures += Journal(store).send(body=b"a rival"), Journal(store, "twice").send(2, **twice)
    assert [future.result() for future in futures] == [True, True, True, False, not twice]
    assert relay.sprung.wait(30)
    if lose == "request":
        relay.deliver()
    assert (journal.stored(), new.stored()) == (journal.entries, new.entries)


@pytest.mark.parametrize("ending", ["RETURN NULL", "RAISE 'the commit fails'"])
def test_a_lost_session_that_is_still_committing_is_waited_for(postgres_url, relay, opened, ending):
    store = opened(relay.url(postgres_url))
    journal = Journal(store).add()
    execute(
        postgres_url,
        f"""
        CREATE SEQUENCE commits;
        CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF nextval('commits') > 1 THEN RETURN NULL; END IF;
            PERFORM pg_advisory_xact_lock(1, 1);
            {ending};
        END $$;
        CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON onceward.entries
        INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stall();
        """,
    )
    with psycopg.connect(postgres_url) as gate:
        gate.execute("SELECT pg_advisory_xact_lock(1, 1)")
        relay.trap(MARKER, "reply")
        future = journal.send(body=MARKER)
        eventually(lambda: len(execute(postgres_url, "SELECT FROM pg_locks WHERE NOT granted")) > 1)
        assert not future.done()
    assert future.result() is True
    assert journal.stored() == journal.entries


def test_a_commit_that_cannot_be_looked_up_says_so(postgres_url, relay, opened, impatient):
    store = opened(relay.url(postgres_url))
    journal = Journal(store).add()
    relay.trap(MARKER, "reply", then_refuse=True)
    with pytest.raises(StoreError, match="may have been committed"):
        journal.add(body=MARKER)
    relay.refusing = False
    eventually(lambda: journal.stored() == journal.entries)


def test_a_delete_whose_reply_is_lost_reports_the_deletion(postgres_url, relay, opened):
    store = opened(relay.url(postgres_url))
    journal = Journal(store).add()
    relay.trap(journal.last, "reply")
    assert store.delete("run", journal.last).result() is True
    assert relay.sprung.wait(30)
    assert store.runs().result() == []


def test_a_lock_held_too_long_fails_appends_until_it_is_free(postgres_url, opened, impatient):
    journal = Journal(opened(postgres_url)).add()
    with psycopg.connect(postgres_url) as rival:
        rival.execute("SELECT FROM onceward.runs FOR UPDATE")
        with pytest.raises(StoreError, match=r"locked.* 0.3 seconds"):
            journal.add()
    assert len(journal.reload().add().stored()) == 2
