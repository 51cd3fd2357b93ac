"""Stores for every test folder."""

import pytest


@pytest.fixture(scope="session")
def postgres_server():
    """One real Postgres for this pytest process, started by the first test that asks."""
    from tests.store.postgres_server import PostgresServer

    with PostgresServer() as server:
        yield server


@pytest.fixture
def postgres_url(postgres_server):
    """The URL of an empty database."""
    with postgres_server.database() as url:
        yield url


@pytest.fixture(scope="session")
def pgbouncer(postgres_server):
    """A PgBouncer in transaction mode before that Postgres. Skips the test if none is installed."""
    from tests.store.pgbouncer import PgBouncer

    with PgBouncer(postgres_server, default_pool_size=40) as pooler:
        yield pooler


@pytest.fixture
def pooled_url(pgbouncer, postgres_url):
    """The database at `postgres_url`, reached through the pooler."""
    return pgbouncer.url(postgres_url)


@pytest.fixture(params=["sqlite", "postgres"])
def store_location(request, tmp_path):
    """Where a new store can be made, as a string, once for each kind of store."""
    if request.param == "postgres":
        return request.getfixturevalue("postgres_url")
    return str(tmp_path / "store.db")
