import os
import sys

import pytest

import onceward.store
from onceward.store import StoreError, open_store
from tests.store.journals import Journal


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("", "empty"),
        (":memory:", "forget"),
        ("mysql://me:hunter2@localhost/db", "mysql://"),
        ("sqlite+pysqlcipher://:hunter2@/agent.db", "sqlite\\+pysqlcipher://"),
        ("sqlite://", "forget"),
        ("sqlite:///:memory:", "forget"),
        ("sqlite://agent.db", "no host"),
        ("sqlite://me:hunter2@localhost/agent.db", "no host"),
        ("sqlite:///my%20agent.db", "percent-encoding"),
        ("sqlite:///agent.db?key=hunter2", "`key`"),
        ("sqlite:///tmp/agent.db", r"could mean \./tmp/agent.db or /tmp/agent.db"),
        ("file:agent.db?mode=memory", "connection string"),
        ("host=localhost password=hunter2", "connection string"),
        ("postgresql:/me:hunter2@localhost/db", "connection string"),
        ("me:hunter2@localhost/db", "connection string"),
        ("postgresql//me:hunter2@localhost/db", "connection string"),
        ("postgresql:me:hunter2@localhost/db", "connection string"),
        ("a\0b", "NUL"),
        (None, "NoneType"),
    ],
)
def test_what_is_no_location_is_refused(location, cause):
    with pytest.raises(StoreError, match=cause) as raised:
        open_store(location)
    assert "hunter2" not in str(raised.value)


def test_an_unknown_mode_is_refused(path):
    with pytest.raises(StoreError, match="'append'"):
        open_store(path, "append")


def test_nothing_is_made_before_the_first_use(path):
    store = open_store(path)
    assert (str(store), repr(store)) == (str(path), f"<Store {path}>")
    store.close().result()
    assert list(path.parent.iterdir()) == []


def test_a_relative_path_is_resolved_at_once(opened, tmp_path, monkeypatch):
    name = "é #1 ?mode=ro%20.db"
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    store = opened(name)
    monkeypatch.chdir("elsewhere")
    Journal(store).add()
    assert (tmp_path / name).exists()
    assert os.listdir() == []


@pytest.mark.parametrize(
    "url", ["sqlite:///store.db", "sqlite+aiosqlite:///./store.db", "sqlite:///{folder}/store.db"]
)
def test_a_sqlalchemy_url_names_a_file(url, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    assert str(open_store(url.format(folder=path.parent))) == str(path)


def test_the_missing_extra_is_named_and_only_postgres_needs_it(opened, path, monkeypatch):
    for module in "postgres.backend", "postgres.url":
        monkeypatch.delitem(sys.modules, f"onceward.store.{module}", raising=False)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(StoreError, match=r"onceward\[postgres\]"):
        open_store("postgres://localhost/db")
    Journal(opened(path)).add()


def test_a_platform_without_file_locks_is_told_so(path, monkeypatch):
    monkeypatch.setattr(onceward.store, "find_spec", lambda name: None)
    with pytest.raises(StoreError, match="fcntl"):
        open_store(path)
