import pytest

from tests.testing.world import World


@pytest.fixture
def world(tmp_path):
    return World(tmp_path / "effects")
