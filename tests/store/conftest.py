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
