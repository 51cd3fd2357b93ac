"""`onceward-mcp init`, on settings as people have them."""

import asyncio
import json
import os
import tomllib

import pytest
from click.testing import CliRunner

from onceward.adapters.mcp.cli import main
from onceward.adapters.mcp.config import load
from tests.adapters.mcp_wire import IDEMPOTENT, over_stdio, puppet, puppet_app, tool

UNTRIED = "--offline", "--trust-urls"
SETTINGS = """\
{
  // The editor's own
  "theme": "dark /* not a comment */",
  "mcpServers": {
    "files": {"command": "npx", "args": ["-y", "server-filesystem", "C:\\\\Zoë's site",],},
    /* A remote one */
    "Issue tracker": {"type": "http", "url": "http://127.0.0.1:1/mcp", "autoApprove": ["find"]},
  },
}
"""


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))


def init(*arguments):
    return CliRunner().invoke(main, ["init", *arguments])


def init_servers(tmp_path, servers, *options):
    (tmp_path / "settings.json").write_text(json.dumps({"mcpServers": servers}))
    result = init("settings.json", *options)
    return result, json.loads(result.stdout)["mcpServers"]


def loaded(entry, monkeypatch):
    """The file of a printed entry, as the gateway reads it when the client starts it."""
    for name, value in entry.get("env", {}).items():
        monkeypatch.setenv(name, str(value))
    return load(entry["args"][-1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_comments_commas_and_marks_are_read_and_all_else_is_kept(tmp_path, encoding):
    (tmp_path / "settings.json").write_text(SETTINGS, encoding=encoding, newline="\r\n")
    result = init("settings.json", *UNTRIED)
    printed = json.loads(result.stdout)
    assert (result.exit_code, printed["theme"]) == (0, "dark /* not a comment */")
    tracker = printed["mcpServers"]["Issue tracker"]
    assert tracker.keys() == {"command", "args", "type", "autoApprove"}
    assert (tracker["type"], tracker["args"][-1]) == ("stdio", str(tmp_path / "Issue-tracker.toml"))
    assert load("Issue-tracker.toml").upstream.url == "http://127.0.0.1:1/mcp"
    assert load("files.toml").upstream.command == [
        "npx",
        "-y",
        "server-filesystem",
        "C:\\Zoë's site",
    ]
    assert load("files.toml").run != load("Issue-tracker.toml").run


@pytest.mark.parametrize(
    "words",
    [
        ["--api-key", "hunter2"],
        ["--token=hunter2"],
        ["-e", "GITHUB_PERSONAL_ACCESS_TOKEN=hunter2"],
        ["postgresql://me:hunter2@127.0.0.1/shop"],
        ["--header", "Authorization: Bearer hunter2"],
        ["--config", '{"apiKey": "hunter2"}'],
        ["sk-hunter2-abcdefgh"],
        ["http://127.0.0.1/0123456789abcdefhunter2/mcp"],
        ["${input:hunter2}"],
    ],
)
def test_a_secret_in_a_command_moves_to_the_settings(tmp_path, monkeypatch, words):
    entry = {"command": "run", "args": ["/srv", *words], "env": {"ANY": "hunter2!", "PORT": 80}}
    _, printed = init_servers(tmp_path, {"a": entry}, *UNTRIED)
    text = (tmp_path / "a.toml").read_text()
    assert "hunter2" not in text and '"/srv"' in text
    upstream = loaded(printed["a"], monkeypatch).upstream
    assert upstream.command == ["run", "/srv", *words]
    assert upstream.env == {"ANY": "hunter2!", "PORT": "80"}


def test_so_does_one_in_a_url_a_header_or_the_store(tmp_path, monkeypatch):
    entry = {"url": "http://127.0.0.1:1/mcp?k=hunter2", "headers": {"X-Who": "hunter2"}}
    store = "postgresql://me:hunter2@127.0.0.1:1/shop"
    _, printed = init_servers(tmp_path, {"a": entry}, *UNTRIED, "--store", store)
    assert "hunter2" not in (tmp_path / "a.toml").read_text()
    config = loaded(printed["a"], monkeypatch)
    assert (config.upstream.url, config.upstream.headers, config.store) == (*entry.values(), store)


def test_nothing_is_overwritten_and_no_name_leaves_the_folder(tmp_path):
    (tmp_path / "taken.toml").write_text("mine")
    servers = {name: {"command": "run"} for name in ("taken", "../up", "UP", "")}
    result, printed = init_servers(tmp_path, servers, *UNTRIED)
    assert (result.exit_code, printed["taken"]) == (1, servers["taken"])
    assert (tmp_path / "taken.toml").read_text() == "mine"
    assert {each.name for each in tmp_path.glob("*.toml")} == {
        "taken.toml",
        "up.toml",
        "UP-2.toml",
        "server.toml",
    }
    edited = (tmp_path / "up.toml").read_text() + "# Mine\n"
    (tmp_path / "up.toml").write_text(edited)
    assert init_servers(tmp_path, servers, *UNTRIED)[1] == printed
    assert (tmp_path / "up.toml").read_text() == edited


def test_entries_that_cannot_or_need_not_change_are_left_with_the_reason(tmp_path):
    servers = {
        "old": {"type": "sse", "url": "http://127.0.0.1:1/sse"},
        "off": {"command": "run", "disabled": True},
        "done": {"command": "/bin/onceward-mcp", "args": ["done.toml"]},
        "_note": "Ask before you add one",
    }
    result, printed = init_servers(tmp_path, servers)
    assert (result.exit_code, printed, list(tmp_path.glob("*.toml"))) == (0, servers, [])
    assert result.stderr.count("left as it is, because") == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            '{"mcpServers": {\n"a": {"command": "x", "args": "y"}}}',
            "line 2: mcpServers.a.args: expected a list",
        ),
        ('// a\n{"mcpServers": {"a": {}, "a": {}}}', 'line 2: mcpServers.a: duplicate key "a"'),
        ('{"mcpServers": {"a": ', "cut off"),
        ('{"mcpServers": {}}', "there are no servers"),
        ('"mcpServers": {"a": 1},', "mcpServers.a: expected an object with a command"),
        ("\n```json\n{}\n```", "line 2: a Markdown fence"),
        ("[1]", 'servers under "mcpServers"'),
    ],
)
def test_bad_settings_get_their_place_and_cause(tmp_path, text, cause):
    (tmp_path / "settings.json").write_text(text)
    result = init("settings.json")
    assert (result.exit_code, result.stdout) == (2, "") and cause in result.stderr


async def test_the_printed_settings_work_and_the_file_has_each_tools_choice(rig):
    odd = tool("a.b c", description='Sets "it".\n[upstream]\x1b', **IDEMPOTENT)
    program, *args = puppet(rig.folder, odd)
    await rig.web.start(puppet_app(rig.folder))
    servers = {
        "local": {"command": program, "args": args, "env": {"SHOP_KEY": "hunter2", "a-b": ""}},
        "remote": {"url": rig.web.url},
        "broken": {"command": str(rig.folder / "absent")},
    }
    result, printed = await asyncio.to_thread(init_servers, rig.folder, servers)
    assert result.exit_code == 0 and "because it does not start here" in result.stderr
    assert printed["broken"] == servers["broken"]
    answers = {"on_error": "answer", "optional": True}
    for name in ("local", "remote"):
        assert tomllib.loads((rig.folder / f"{name}.toml").read_text())["tools"] == {
            "act": {"repeat": "auto", **answers},
            "about": {"effect": False, "optional": True},
            "a.b c": {"repeat": "always", **answers},
        }
    entry = printed["local"]
    async with over_stdio(
        *entry["args"], program=[entry["command"]], env=os.environ | entry["env"]
    ) as client:
        assert (await client.about())["env"].items() >= servers["local"]["env"].items()


def test_a_command_gets_a_file_under_its_servers_name(tmp_path):
    command = puppet(tmp_path)
    result = init("--", *command)
    assert list(json.loads(result.stdout)["mcpServers"]) == ["puppet"]
    assert load("puppet.toml").upstream.command == command
    result = init("--", str(tmp_path / "absent"))
    assert (result.exit_code, result.stdout, len(list(tmp_path.glob("*.toml")))) == (1, "", 1)
