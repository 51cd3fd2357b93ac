"""No test here can reach the settings, the transcripts or the state of whoever runs it."""

import os

import pytest
from click.testing import CliRunner

from onceward.adapters.hooks import transcripts
from onceward.cli import main
from tests.hooks.stand_ins import Claude, Codex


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


@pytest.fixture(params=[Claude, Codex], ids=lambda kind: kind.name)
def agent(request, monkeypatch):
    monkeypatch.setattr(transcripts, "WAIT_SECONDS", 0)
    agent = request.param()
    agent.say()
    return agent


@pytest.fixture
def store(home):
    return home / ".local/state/onceward/hooks.db"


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
