"""With a real synchronous standby: no tool runs on an authorization that the standby lacks."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from onceward import Proxy, StoreError
from onceward.store import open_store
from onceward.store.postgres import session
from tests.store.journals import eventually
from tests.store.pgbouncer import PgBouncer
from tests.store.postgres_server import PostgresServer, execute

WAITING = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
AUTHORIZATIONS = "SELECT FROM onceward.entries WHERE authorizes IS NOT NULL"


@pytest.fixture(scope="module")
def servers():
    with PostgresServer() as primary, PostgresServer(standby_of=primary) as standby:
        primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
        primary.sql("SELECT pg_reload_conf()")
        eventually(lambda: primary.sql("SELECT sync_state FROM pg_stat_replication") == [("sync",)])
        yield primary, standby


@pytest.fixture
def database(servers):
    primary, standby = servers
    with primary.database() as url:
        name = url.partition("?")[0].rpartition("/")[2]
        # A server may be set up to hide the warning that a commit did not wait.
        primary.sql(f"ALTER DATABASE {name} SET client_min_messages = error")
        yield url, standby.url(name)
        standby.start()


@pytest.fixture(params=["direct", "pgbouncer"])
def location(request, servers, database):
    if request.param == "direct":
        yield database[0]
        return
    with PgBouncer(servers[0], server_login_retry=0) as pooler:
        yield pooler.url(database[0])


def cut_the_wait_short(primary, how):
    """Each of these makes the waiting commit visible on the primary, and on it alone."""
    eventually(lambda: primary.sql(WAITING))
    if how == "restart":
        primary.restart()
    else:
        primary.sql(f"SELECT pg_{how}_backend(pid) FROM ({WAITING}) AS waiting")


@pytest.mark.parametrize("how", ["restart", "terminate", "cancel"])
async def test_a_commit_that_did_not_wait_for_the_standby_starts_no_tool(
    servers, database, location, world, how
):
    primary, standby = servers

    async def pay(order: str) -> str:
        return world.do(order)

    async with Proxy(location) as proxy, proxy.run("order") as run:
        proxy.tool(pay)
        standby.stop()
        try:
            call = asyncio.create_task(run.call("pay", "42"))
            await asyncio.to_thread(cut_the_wait_short, primary, how)
            await asyncio.to_thread(eventually, lambda: execute(database[0], AUTHORIZATIONS))
            look = asyncio.create_task(run.actions())  # To find the entry must not count either.
            await asyncio.to_thread(cut_the_wait_short, primary, "cancel")
            await asyncio.to_thread(eventually, lambda: primary.sql(WAITING))
            await asyncio.sleep(0.2)
            assert (world.effects(), call.done()) == ([], False)
        finally:
            standby.start()
        assert (await call).value == "42"
        assert len(await look) == 1
    assert world.effects() == ["42"]
    eventually(lambda: execute(database[1], AUTHORIZATIONS))


def test_a_standby_that_stays_away_is_named_and_the_call_is_not_lost(
    servers, database, world, monkeypatch
):
    primary, standby = servers
    with Proxy(database[0]) as proxy, proxy.run("order") as run:
        proxy.tool(world.do, name="pay")
        standby.stop()
        try:
            with monkeypatch.context() as patch, ThreadPoolExecutor(1) as thread:
                patch.setattr(session, "SILENCE_SECONDS", 1)
                patch.setattr("onceward.store.limits.WAIT_SECONDS", 0.3)
                call = thread.submit(run.call, "pay", "42")
                cut_the_wait_short(primary, "terminate")
                with pytest.raises(StoreError, match="synchronous standby"):
                    call.result(30)
            assert world.effects() == []
        finally:
            standby.start()
        assert run.call("pay", "42").value == "42"
    assert world.effects() == ["42"]


def test_a_standby_can_be_read_but_does_not_judge_senders(database):
    with Proxy(database[0]) as proxy, proxy.run("order"):
        reader = open_store(database[1], "read")
        eventually(lambda: not reader.runs().exception() and reader.runs().result())
        with pytest.raises(StoreError, match="is a standby"):
            reader.liveness("anyone").result()
        reader.close().result()
