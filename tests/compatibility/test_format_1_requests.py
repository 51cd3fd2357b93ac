"""Actions of format 1 are found although their requests' digests are computed differently now."""

import hashlib
import shutil
from pathlib import Path

import pytest

from onceward import Conflict, InDoubt
from tests.admin.runs import answer
from tests.compatibility.format_1_requests import CASES, Shop

STORED = Path(__file__).parent / "format-1-requests.db"


@pytest.fixture
def location(tmp_path):
    yield (location := str(shutil.copy(STORED, tmp_path / "old.db")))
    assert answer("audit", "--store", location)["findings"] == []


def test_the_store_is_frozen():
    assert hashlib.sha256(STORED.read_bytes()).hexdigest()[:16] == "aa3ef5a482bbd779"


def test_a_rerun_gets_each_old_result(location):
    shop = Shop(location)
    with shop.proxy, shop.proxy.run("done"):
        for (case, kind), tool in shop.tools.items():
            values = CASES[case][1:] if kind == "repeat" else CASES[case][1:2]
            results = [f"{case}_{kind} {n + 1}" for n in range(len(values))]
            assert [tool(value) for value in values] == results
    assert shop.sent == []


def test_an_old_checkpoint_keeps_its_counts(location):
    shop = Shop(location)
    with shop.proxy, shop.proxy.run("done") as run:
        run.restore("end")
        for case, (_, value, _) in CASES.items():
            shop.tools[case, "repeat"](value)
    assert [name for name, _ in shop.sent] == [f"{case}_repeat" for case in CASES]


def test_an_old_doubt_stays_a_doubt(location):
    shop = Shop(location)
    with shop.proxy, shop.proxy.run("doubt"):
        for (case, _), tool in shop.tools.items():
            with pytest.raises(InDoubt):
                tool(CASES[case][1])
    assert shop.sent == []


def test_recovery_sends_no_old_request_whose_class_was_not_stored(location):
    shop = Shop(location, idempotent=True)
    with shop.proxy:
        left = {doubt.action.tool.partition("_")[0] for doubt in shop.proxy.recover()}
    assert left == {"namesakes", "nested", "tuples", "enums"}
    assert len(shop.sent) == 3 * (len(CASES) - len(left))
    assert all(
        what == CASES[name.partition("_")[0]][1] for name, what in shop.sent if "priv" not in name
    )


@pytest.mark.parametrize("kind", ["keyless", "keyed"])
def test_a_new_run_in_the_old_store_follows_the_new_rules(location, kind):
    shop, effects = Shop(location), {}
    with shop.proxy, shop.proxy.run("new"):
        for case, (_, *values) in CASES.items():
            try:
                effects[case] = len({shop.tools[case, kind](value) for value in values})
            except Conflict:
                effects[case] = "refused"
    assert effects == {
        **dict.fromkeys(["number", "uuid", "factory"], 1),
        **dict.fromkeys(["namesakes", "nested", "tuples", "enums"], 2),
        **dict.fromkeys(["private", "dataclass"], "refused"),
    }
