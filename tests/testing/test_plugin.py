"""The plugin, in pytest runs of its own."""

import shlex
import subprocess
import sys
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

from onceward.testing import plugin

INSTALLED = bool(entry_points(group="pytest11", name="onceward"))

AGENT = """
from onceward import Proxy

proxy = Proxy("agent.db")
sent = []

@proxy.tool
async def pay(order: str) -> None:
    sent.append("pay")

@proxy.tool(idempotent=True)
async def ship(order: str) -> None:
    sent.append("ship")

async def agent(tool):
    async with proxy.run("42"):
        await tool("42")

def test_sound(crash_test):
    crash_test(lambda: agent(pay), sent)

def test_first(crash_test):
    crash_test(lambda: agent(ship), sent)

def test_second(crash_test):
    crash_test(lambda: agent(pay), sent)
    try:
        crash_test(lambda: agent(ship), sent)
    finally:
        print("shipped", sent.count("ship"))
"""


def run_pytest(folder, monkeypatch, *arguments):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    load = ["-p", "onceward" if INSTALLED else plugin.__name__]
    command = [sys.executable, "-m", "pytest", *load, "-rN", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout


def replays(output):
    return [line.partition("Replay: ")[2] for line in output.splitlines() if "Replay: " in line]


def test_a_failure_gives_a_command_that_replays_it_alone(tmp_path, monkeypatch):
    (tmp_path / "my tests").mkdir()
    (tmp_path / "my tests" / "test_agent.py").write_text(AGENT)
    output = run_pytest(tmp_path, monkeypatch)
    assert "2 failed, 1 passed" in output
    first, second = replays(output)
    assert first == "pytest 'my tests/test_agent.py::test_first' '--crash-at=after-body:ship#1'"

    output = run_pytest(tmp_path, monkeypatch, *shlex.split(second)[1:])
    assert replays(output) == [second]
    assert "after a crash at after-body:ship#1, an effect was repeated" in output
    assert "shipped 3\n" in output
    assert not list(tmp_path.rglob("agent.db*"))


def modules_after(source):
    command = [sys.executable, "-c", f"{source}; import sys; print(*sys.modules)"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_the_kit_needs_no_pytest():
    assert "pytest" not in modules_after("import onceward.testing")


def test_the_entry_point_loads_nothing_of_onceward():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    package = project["project"]["entry-points"]["pytest11"]["onceward"]
    assert "." not in package
    assert project["tool"]["setuptools"]["package-dir"][package] == "proxy/testing/plugin"
    assert "onceward" not in modules_after(f"import runpy; runpy.run_path({plugin.__file__!r})")
