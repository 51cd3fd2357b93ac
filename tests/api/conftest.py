import contextlib

import pytest

from tests.api.shop import Gate, Shop


@pytest.fixture(params=["async", "sync"])
def shop(request, tmp_path):
    """On SQLite, once through each kind of API."""
    with contextlib.closing(Shop(tmp_path / "store.db", request.param == "sync")) as shop:
        yield shop


@pytest.fixture
def ashop(tmp_path):
    """On SQLite, through the async API."""
    with contextlib.closing(Shop(tmp_path / "store.db")) as shop:
        yield shop


@pytest.fixture
def stored(store_location):
    """Through the async API, once on each kind of store."""
    with contextlib.closing(Shop(store_location)) as shop:
        yield shop


@pytest.fixture
def gate():
    gate = Gate()
    yield gate
    gate.open()
