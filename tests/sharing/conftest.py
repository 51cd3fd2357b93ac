import pytest

from onceward.runtime.clock import movable_clock
from tests.sharing.desk import Desk


def audited(location):
    desk = Desk(location)
    yield desk
    with desk.proxy.run("a store to audit"):
        desk.close()
    desk.command("audit")


@pytest.fixture
def desk(tmp_path):
    """On SQLite. Whatever the test did, the store must pass an audit afterwards."""
    yield from audited(str(tmp_path / "store.db"))


@pytest.fixture
def stored(store_location):
    """The same, once on each kind of store."""
    yield from audited(store_location)


@pytest.fixture
def clock():
    with movable_clock() as clock:
        yield clock
