import pytest

from onceward.store import limits, open_store


@pytest.fixture
def opened():
    """`open_store`, for stores that are closed when the test ends."""
    stores = []

    def open_one(location, mode="create"):
        stores.append(open_store(location, mode))
        return stores[-1]

    yield open_one
    for store in stores:
        store.close().result(30)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.db"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(limits, "WAIT_SECONDS", 0.3)


@pytest.fixture(params=["sqlite", "postgres", "pgbouncer"])
def store_location(request, path):
    """Where a new store can be made. The stores' own tests also go through a pooler."""
    if request.param == "sqlite":
        return str(path)
    return request.getfixturevalue("postgres_url" if request.param == "postgres" else "pooled_url")
