import pytest

from onceward import Proxy


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as opened:
        yield opened


@pytest.fixture
def effects():
    """What the tools did, counted outside the proxy."""
    return []
