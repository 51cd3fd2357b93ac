"""The store's own defaults give way to the URL, a service file and libpq's variables."""

import contextlib
import os

import pytest
from psycopg.conninfo import conninfo_to_dict

from onceward.store import StoreError
from onceward.store.postgres.session import Session, deadline
from onceward.store.postgres.url import Address


@pytest.fixture(autouse=True)
def service(postgres_url, tmp_path, monkeypatch):
    """The service `shop` leads to the test's database, and sets two of the store's defaults."""
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    settings = conninfo_to_dict(postgres_url) | {"connect_timeout": 30, "keepalives_idle": 60}
    lines = ["[shop]", *(f"{name}={value}" for name, value in settings.items()), ""]
    (tmp_path / "services").write_text("\n".join(lines))
    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))


def in_effect(url):
    with contextlib.closing(Session.open(Address(url), deadline())) as session:
        options = {each.keyword: each.val for each in session.pgconn.info}
        name = session.info.parameter_status("application_name")
    return int(options[b"connect_timeout"]), int(options[b"keepalives_idle"]), name


@pytest.mark.parametrize(
    ("variables", "option", "expected"),
    [
        ({}, "", (5, 10, "onceward")),
        ({"PGCONNECT_TIMEOUT": ""}, "", (5, 10, "onceward")),
        ({"PGCONNECT_TIMEOUT": "15", "PGAPPNAME": "shop"}, "", (15, 10, "shop")),
        ({"PGCONNECT_TIMEOUT": "15"}, "connect_timeout=7", (7, 10, "onceward")),
        ({"PGCONNECT_TIMEOUT": "15", "PGSERVICE": "shop"}, "", (30, 60, "onceward")),
        ({}, "service=shop&keepalives_idle=20", (30, 20, "onceward")),
    ],
)
def test_each_source_counts_in_libpqs_order(postgres_url, monkeypatch, variables, option, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert in_effect(postgres_url + ("&" if "?" in postgres_url else "?") + option) == expected


def test_the_variables_alone_can_name_the_server(postgres_url, monkeypatch):
    for name, value in conninfo_to_dict(postgres_url).items():
        monkeypatch.setenv("PGDATABASE" if name == "dbname" else f"PG{name.upper()}", value)
    assert in_effect("postgresql://") == (5, 10, "onceward")


def test_a_service_overrides_the_variables_and_is_part_of_the_stores_name(monkeypatch, tmp_path):
    monkeypatch.setenv("PGHOST", f"{tmp_path}/one,{tmp_path}/other")
    assert in_effect("postgresql://?service=shop") == (30, 60, "onceward")
    assert str(Address("postgresql://?service=shop")) == "postgresql:///?service=shop"


def test_a_service_that_is_not_defined_is_an_error(postgres_url, monkeypatch, opened):
    monkeypatch.setenv("PGSERVICE", "typo")
    with pytest.raises(StoreError, match="typo"):
        opened(postgres_url).runs().result()
