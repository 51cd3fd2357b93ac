import pytest

from onceward.admin import standing
from onceward.cli.html import render
from onceward.model import snapshot
from tests.admin.test_story import check_drawing
from tests.plans.airline import Airline
from tests.sharing.conftest import clock  # noqa: F401


def audited(location):
    airline = Airline(location)
    yield airline
    with airline.proxy.run("a store to audit"):
        pass
    for info in airline.proxy.runs():
        airline.proxy._site.engine.ledger(info.id).peek(survives_a_snapshot)
        run = standing.read(airline.proxy._site.engine.store, info.id)
        check_drawing(run)
        shown = airline.command("show", info.id).stdout + render(run)
        assert not any(each in shown for each in ("\\x00plan", "\\u0000plan", "\0"))
    airline.close()
    airline.command("audit")


def survives_a_snapshot(record):
    loaded = snapshot.load(snapshot.dump(record))
    assert (loaded.plans, loaded.queue.items) == (record.plans, record.queue.items)
    assert loaded.shares.stakes == record.shares.stakes


@pytest.fixture
def air(tmp_path):
    """On SQLite. Whatever the test did, each run can be drawn and the store passes an audit."""
    yield from audited(str(tmp_path / "store.db"))


@pytest.fixture
def stored(store_location):
    """The same, once on each kind of store."""
    yield from audited(store_location)
