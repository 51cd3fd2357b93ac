import pytest

from tests.store.conftest import path, store_location  # noqa: F401
from tests.testing.world import World


@pytest.fixture
def world(tmp_path):
    return World(tmp_path / "effects")
