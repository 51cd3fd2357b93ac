"""`install`, `uninstall` and `status`, and the installed command as an agent runs it."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from onceward.adapters.hooks import install
from tests.hooks.stand_ins import Claude

THEIRS = """{
\t"model": "café",   "permissions": {"allow": ["Bash(ls)"]},
\t"hooks": {"PreToolUse": [{"matcher": "Edit", "hooks": [{"type": "command", "command": "lint"}]}],
\t\t"Stop": []}
}"""


@pytest.fixture
def settings(home):
    (home / ".claude").mkdir()
    return home / ".claude" / "settings.json"


@pytest.fixture
def quickly(monkeypatch):
    """Leaves out the trial start of the hook, which takes a second."""
    monkeypatch.setattr(install, "why_it_cannot_start", lambda command: "")


@pytest.mark.usefixtures("quickly")
def test_all_else_is_kept_and_comes_back_byte_for_byte(settings, home, onceward):
    (real := home / "dotfiles.json").write_text(THEIRS)
    real.chmod(0o640)
    settings.symlink_to(real)
    onceward("hooks", "install", "claude")
    installed, theirs = json.loads(once := real.read_text()), json.loads(THEIRS)
    assert installed | {"hooks": None} == theirs | {"hooks": None}
    assert installed["hooks"]["PreToolUse"][0] == theirs["hooks"]["PreToolUse"][0]
    assert "Already installed" in onceward("hooks", "install", "claude")
    assert real.read_text() == once
    onceward("hooks", "install", "claude", "--trial")
    assert real.read_text().count("--trial") == once.count("start.py") == 8
    onceward("hooks", "uninstall", "claude")
    assert (real.read_text(), real.stat().st_mode & 0o777) == (THEIRS, 0o640)
    assert settings.is_symlink()
    assert "Not installed" in onceward("hooks", "uninstall", "claude")


@pytest.mark.usefixtures("quickly")
def test_a_later_change_outlives_the_hooks(settings, onceward):
    onceward("hooks", "install", "claude")
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"model": "other"}))
    onceward("hooks", "uninstall", "claude")
    assert json.loads(settings.read_text()) == {"model": "other"}


@pytest.mark.usefixtures("quickly")
def test_a_project_gets_its_own_file_and_codex_is_left_to_trust_it(home, onceward, monkeypatch):
    (home / "project/.git/inner").mkdir(parents=True)
    monkeypatch.chdir(home / "project/.git/inner")
    assert "/hooks" in onceward("hooks", "install", "codex", "--project")
    assert (file := home / "project/.codex/hooks.json").exists() and not (home / ".codex").exists()
    assert "not trusted" in onceward("hooks", "status", "codex", status=1)
    onceward("hooks", "uninstall", "codex", "--project")
    assert not file.exists()
    assert onceward("hooks", "status") == "Claude Code: not installed\nCodex: not installed\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n"model": "a",\n}', "line 3"),
        ('{"a": 1, "a": 2}', "duplicate key"),
        ("[]", "expected an object"),
        ('{"hooks": {"Stop": {}}}', "hooks.Stop: expected a list"),
    ],
)
def test_settings_that_cannot_be_read_are_left_alone(text, cause, settings, onceward):
    settings.write_text(text)
    for command in ("install", "uninstall"):
        said = onceward("hooks", command, "claude", status=2)
        assert str(settings) in said and cause in said
    assert cause in onceward("hooks", "status", status=1)
    assert settings.read_text() == text


def test_the_hooks_need_no_other_extra():
    code = "import sys, onceward.adapters.hooks.governing; print(*sys.modules)"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert {"jsonschema", "mcp", "tomlkit", "psycopg"}.isdisjoint(said.stdout.split())


def test_the_installed_command(settings, onceward):
    onceward("hooks", "install", "claude")
    command = json.loads(settings.read_text())["hooks"]["Stop"][0]["hooks"][0]["command"]
    agent = Claude()

    def start(line, command=command):
        call = {"tool_use_id": line, "tool_name": "Bash", "tool_input": {"command": line}}
        agent.write_call(call)
        event = json.dumps(agent.event("PreToolUse", **call))
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(f"printf %s {shlex.quote(event)} | {command}", shell=True, **pipes)

    racing = [start("gh issue comment 7 -b hi" + " " * n) for n in range(2)]
    passed, denied = sorted(each.communicate() for each in racing)
    assert passed == ("", "") and "has not ended yet" in denied[0]

    for line, allowed in (("git push", "_json"), ("grep 'gh pr create' x", "tree_sitter")):
        out, imports = start(line, command.replace(" -EPS ", " -EPS -Ximporttime ")).communicate()
        names = {each.rpartition("|")[2].strip() for each in imports.splitlines()}
        ours = {each for each in names if each.startswith("onceward.")}
        assert out == "" and allowed in names and not names & {"pydantic", "asyncio"}
        assert ("re" in names) == (allowed != "_json")
        assert ours and all(each.startswith("onceward.adapters") for each in ours)

    gone = start("ls", command.replace("start.py", "gone.py"))
    assert gone.communicate()[0] == "" and gone.returncode == 1, "2 would deny every call"
    settings.write_text(settings.read_text().replace("/adapters/", "/gone/adapters/"))
    assert "cannot start, so all calls pass" in onceward("hooks", "status", status=1)


@pytest.mark.usefixtures("quickly")
@pytest.mark.parametrize("by_hand", [False, True])
def test_the_copy_of_the_settings_is_private_and_goes(by_hand, settings, home, onceward):
    settings.write_text(THEIRS)
    onceward("hooks", "install", "claude")
    (copy,) = (home / ".local/state/onceward/settings").iterdir()
    assert copy.stat().st_mode & 0o077 == 0
    if by_hand:
        settings.write_text(THEIRS)
    onceward("hooks", "uninstall", "claude")
    assert not copy.exists()


@pytest.mark.usefixtures("quickly")
@pytest.mark.parametrize(
    ("agent", "file", "text"),
    [
        ("claude", ".claude/settings.json", '{"disableAllHooks": true}'),
        ("claude", ".claude/settings.local.json", '{"disableAllHooks": true}'),
        ("codex", "../.codex/config.toml", "features.hooks = false"),
        ("codex", ".codex/config.toml", "[features]\nhooks = false"),
    ],
)
def test_status_finds_hooks_that_are_turned_off(agent, file, text, onceward):
    onceward("hooks", "install", agent)
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text(text)
    assert f"{Path(file).resolve()} has " in onceward("hooks", "status", agent, status=1)


@pytest.mark.usefixtures("quickly")
@pytest.mark.parametrize("is_store", [False, True])
def test_status_forgets_what_was_mended(is_store, home, rules_file, onceward):
    onceward("hooks", "install", "claude")
    broken = home / ".local/state/onceward/hooks.db" if is_store else rules_file
    broken.parent.mkdir(parents=True, exist_ok=True)
    broken.write_text("[commands\n" * 50)
    assert Claude().run("gh issue comment 7 -b hi")
    onceward("hooks", "status", status=1)
    broken.unlink()
    onceward("hooks", "status")
