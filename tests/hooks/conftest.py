"""No test here can reach the settings, the transcripts or the state of whoever runs it."""

import os

import pytest
from click.testing import CliRunner

from onceward.cli import main


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    home = tmp_path / "home"
    (home / "project").mkdir(parents=True)
    for name in os.environ.keys() - {"PYTEST_CURRENT_TEST"}:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("PATH", os.defpath)
    monkeypatch.chdir(home / "project")
    return home


@pytest.fixture
def rules_file(home):
    (folder := home / ".config" / "onceward").mkdir(parents=True)
    return folder / "hooks.toml"


@pytest.fixture
def onceward():
    def run(*words, status=0):
        result = CliRunner().invoke(main, [*map(str, words)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run
