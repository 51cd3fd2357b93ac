import pytest

from tests.testing.world import World


@pytest.fixture
def world(tmp_path):
    return World(tmp_path / "effects")


@pytest.fixture(params=[False, True], ids=["in-process", "kill"])
def kill(request):
    return request.param
