"""Every version must open, audit and continue what the first release wrote."""

import hashlib
import shutil
from decimal import Decimal
from importlib.resources import files
from pathlib import Path

import pytest
from click.testing import CliRunner

from onceward import Conflict, Denied, InDoubt, InvalidEdit
from onceward.cli import main
from tests.admin.runs import answer, command
from tests.compatibility import format_1
from tests.compatibility.format_1 import RECEIPT, VALUES, Address, Shop

STORED = Path(__file__).parent / "format-1.db"


def onceward(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.fixture
def shop(store_location, tmp_path):
    if "://" in store_location:
        onceward("copy", "-s", shutil.copy(STORED, tmp_path / "old.db"), "--to", store_location)
    else:
        shutil.copy(STORED, store_location)
    shop = Shop(store_location)
    with shop.proxy:
        yield shop
    onceward("audit", "-s", store_location)


@pytest.mark.parametrize(
    ("file", "digest"),
    [
        (STORED, "d6c1db9ca7b65892"),
        (files("onceward.store") / "sql/sqlite/001_journal.sql", "49cec657c750bb50"),
        (files("onceward.store") / "sql/postgres/001_journal.sql", "70f44505d1e65fb7"),
    ],
    ids=["database", "sqlite", "postgres"],
)
def test_format_1_is_frozen(file, digest):
    assert hashlib.sha256(file.read_bytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("prune --older-than 1s", 1),
        ("prune --older-than 9999w --yes", 0),
        ("erase laptop", 1),
        ("erase missing --yes", 2),
    ],
)
def test_a_command_that_removes_nothing_does_not_migrate(tmp_path, words, code):
    path = shutil.copy(STORED, tmp_path / "old.db")
    assert CliRunner().invoke(main, [*words.split(), "-s", str(path)]).exit_code == code
    assert path.read_bytes() == STORED.read_bytes()


@pytest.mark.parametrize("stored", sorted(STORED.parent.glob("format-*.db")), ids=lambda p: p.name)
def test_commands_that_only_read_leave_every_byte(stored, tmp_path):
    store = Path(shutil.copy(stored, tmp_path))
    env = {"ONCEWARD_STORE": str(store)}
    readers = [
        ("doubts",),
        ("approvals",),
        ("audit",),
        ("prune", "--older-than", "0s", "--dry-run"),
    ]
    readers += [("accept",), ("copy", "--to", tmp_path / "backup.db")]
    for run in (each["run"] for each in answer("runs", env=env)["runs"]):
        readers += [("show", run), ("export", run), ("page", run, "-o", "-")]
        readers += [("erase", run, "--dry-run")]
    for reader in readers:
        result = command(*reader, env=env)
        may_say_no = reader[0] in ("doubts", "approvals", "erase")
        assert result.exit_code in (0, may_say_no), (reader, result.output)
    assert store.read_bytes() == stored.read_bytes()


def test_a_workflow_goes_on_where_it_stopped(shop):
    with shop.proxy.run("laptop", workflow=format_1.LAPTOP, policy=format_1.POLICY) as run:
        assert shop.pay("42", "R", Decimal("0.1")) == RECEIPT
        assert run.allowed() == ["ship"]
        with pytest.raises(Conflict):
            shop.pay("42", "L", Decimal("0.1"))
        with pytest.raises(InvalidEdit, match="school"):
            run.restore("k", consent=True)
        shop.ship(Address("Main"))
    assert shop.sent == {"ship": 1}


def test_repeats_and_an_open_fork_are_found_again(shop):
    with shop.proxy.run("coffee") as run:
        assert [shop.buy("coffee"), shop.buy("coffee"), shop.bundle("tea")] == [1, 2, [3, 4]]
        assert shop.ship({"street": "Main"}) == (1, b"\xff")
        run.merge_join(run.forks()["open"])
    assert not shop.sent


def test_each_kind_of_argument_is_still_the_same_request(shop):
    with shop.proxy.run("values"):
        assert [shop.note(value) for value in VALUES] == list(range(len(VALUES)))
    assert not shop.sent


def test_each_ending_keeps_its_meaning(shop):
    with shop.proxy.run("faults"):
        with pytest.raises(Exception, match="declined: 51") as failure:
            shop.approve("failed")
        assert (type(failure.value).__name__, failure.value.code) == ("Declined", 51)
        assert shop.approve("corrected", note="now") == "approved"
        assert shop.approve("resolved") == "by hand"
        with pytest.raises(Denied):
            shop.approve("corrected")
        with pytest.raises(InDoubt):
            shop.approve("timeout")
        with pytest.raises(InDoubt) as doubt:
            shop.approve("killed")
        assert doubt.value.action.idempotency_key == "19143c2a-c288-4e09-8da1-7624043950f8"
        assert not shop.sent
        shop.approve("unsent")
    assert shop.sent == {"approve": 1}
