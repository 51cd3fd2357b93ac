"""Fixtures for the tests of both the commands and the logic behind them."""

import pytest

from tests.admin.runs import Shop


@pytest.fixture
def shop(store_location, monkeypatch):
    """An agent on each kind of store, which the commands find through the environment."""
    monkeypatch.setenv("ONCEWARD_STORE", store_location)
    made = Shop(store_location)
    yield made
    made.proxy.close()


@pytest.fixture
def local(tmp_path, monkeypatch):
    """The same on SQLite alone, as agent.db in the working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ONCEWARD_STORE", "agent.db")
    made = Shop("agent.db")
    yield made
    made.proxy.close()
