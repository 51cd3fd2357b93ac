"""`onceward-mcp init` on each client's settings: an entry that worked still works, or is left."""

import asyncio
import json
import os
import re
import sys
import tomllib

import pytest
from click.testing import CliRunner
from starlette.responses import JSONResponse, Response

from onceward.adapters.mcp.cli import main
from onceward.adapters.mcp.config import Launch, load
from tests.adapters.mcp_wire import over_stdio, puppet, puppet_app, said, tool

URL = "http://127.0.0.1:1/mcp"
TOKEN = {"Authorization": "Bearer t"}
UNTRIED = "--offline", "--trust-urls"


@pytest.fixture(autouse=True)
def _in_its_own_home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SITE", "/srv/site")
    monkeypatch.delenv("UNSET", raising=False)


def init(settings, *options):
    """The result, and the printed settings. Text is taken for TOML."""
    is_toml = isinstance(settings, str)
    with open(name := "config.toml" if is_toml else "settings.json", "w") as file:
        file.write(settings if is_toml else json.dumps(settings))
    result = CliRunner().invoke(main, ["init", name, *options], catch_exceptions=False)
    return result, (tomllib if is_toml else json).loads(result.stdout)


def init_one(entry, *options):
    result, printed = init({"mcpServers": {"a": entry}}, *options)
    return result, printed["mcpServers"]["a"]


def braced(text):
    return re.sub(r"\$\{(?:env:)?(\w+)(?::-)?\}", lambda m: os.environ.get(m[1], ""), text)


CLIENTS = {  # How each fills in a word of a command, and any other value.
    "Claude Desktop": (str, str),
    "Claude Code": (braced, braced),
    "Gemini CLI": (os.path.expandvars, os.path.expandvars),
    "VS Code": (lambda word: os.path.expanduser(braced(word)), braced),
}


def started(entry, client="Claude Desktop", **environ):
    """The gateway's settings when this client starts the entry."""
    fill_word, fill = CLIENTS[client]
    *options, file = map(fill_word, entry["args"])
    assert set(options[::2]) <= {"--arg"}
    environ |= {name: fill(value) for name, value in entry.get("env", {}).items()}
    return load(file, Launch(environ, options[1::2]))


@pytest.mark.parametrize("client", CLIENTS)
def test_the_server_gets_the_words_that_its_client_would_have_given_it(tmp_path, client):
    words = ["~", "~/a b", "$SITE", "${SITE}/x", "~/${env:SITE}", "${UNSET:-}", "--in=$SITE", ""]
    words += ["%SITE%", "--", "x=1; echo $x", "--password", "hunter$two"]
    _, entry = init_one({"command": "run", "args": words, "env": {"A": "$UNSET"}}, *UNTRIED)
    assert started(entry, client).upstream.command == ["run", *map(CLIENTS[client][0], words)]
    assert "hunter" not in (tmp_path / "a.toml").read_text()


def test_a_file_can_be_checked_without_its_client(tmp_path):
    init_one({"command": "~/bin/run", "args": ["$SITE"]}, *UNTRIED)
    assert load("a.toml").upstream.command == [str(tmp_path / "bin/run"), "/srv/site"]
    result = CliRunner().invoke(main, [*["--arg", "x"] * 3, "a.toml", "--check", "--offline"])
    assert result.exit_code == 2 and "it takes 2 of --arg, and 3 were given" in result.stderr


def test_variables_in_a_url_and_its_headers_are_left_to_the_client():
    headers = {"Authorization": "Bearer $SITE", "X-Team": "${UNSET:-}"}
    _, entry = init_one({"httpUrl": f"{URL}$SITE", "headers": headers}, *UNTRIED)
    assert started(entry, "Gemini CLI").upstream.url == f"{URL}/srv/site"
    assert started(entry, "Claude Code").upstream.headers == {"Authorization": "Bearer $SITE"}


async def test_the_servers_own_python_path_does_not_reach_the_gateway(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "mcp.py").write_text("raise SystemExit('the wrong SDK')")
    program, *args, _ = puppet(tmp_path)
    given = {"command": program, "args": [*args, "~"], "env": {"PYTHONPATH": "old"}}
    result, entry = await asyncio.to_thread(init_one, given)
    assert "left as it is" not in result.stderr
    words = map(os.path.expanduser, [entry["command"], *entry["args"]])
    async with over_stdio(program=words, env=os.environ | entry["env"]) as client:
        assert (await client.about())["env"]["PYTHONPATH"] == "old"
        assert said(await client.call("act")) == "receipt 1"


@pytest.mark.parametrize(
    ("given", "command"),
    [
        ({"command": "npx -y 'a b'"}, ["npx", "-y", "a b"]),
        ({"command": "npx -y", "args": ["a"]}, ["npx", "-y", "a"]),
        ({"command": "./my tools/run", "cwd": "~/site"}, ["./my tools/run"]),
        ({"command": "/no such/run", "args": ["a"]}, ["/no such/run", "a"]),
        ({"command": "C:\\Program Files\\run.exe"}, ["C:\\Program Files\\run.exe"]),
        ({"command": "run", "type": "local", "url": URL}, ["run"]),
    ],
)
def test_a_space_in_a_command_may_part_words_or_be_in_a_path(tmp_path, given, command):
    (tmp_path / "site/my tools/run").mkdir(parents=True)
    _, entry = init_one(given, *UNTRIED)
    assert (started(entry).upstream.command, entry.get("type")) == (command, given.get("type"))


@pytest.mark.parametrize(
    ("entry", "reason"),
    [
        ({"url": "http://127.0.0.1:1/SSE/?key=1#a"}, "uses the SSE"),
        ({"serverUrl": "http://127.0.0.1:1/sse/abc"}, "uses the SSE"),
        ({"url": URL, "transportType": "SSE"}, "uses the SSE"),
        ({"url": "http://127.0.0.1:1/events", "headers": TOKEN}, "may use the SSE"),
        ({"url": URL, "headers": TOKEN}, "may use the SSE"),
        ({"url": URL, "type": "http"}, "may want a login"),
        ({"url": URL, "type": "http", "headers": {"X-Project-Key": "OPS"}}, "may want a login"),
        ({"url": URL, "headers": {"Authorization": "Bearer ${UNSET:-}"}}, "may want a login"),
        ({"url": URL, "env_http_headers": {"Authorization": "UNSET"}}, "may want a login"),
        ({"url": URL, "headers": TOKEN, "verify": False}, '"verify"'),
        ({"url": "ws://127.0.0.1:1", "type": "ws"}, "not http://"),
        ({"url": URL, "oauth": {}}, '"oauth"'),
        ({"url": URL, "auth": {"CLIENT_ID": "a"}}, '"auth"'),
        ({"httpUrl": URL, "authProviderType": "google_credentials"}, '"authProviderType"'),
        ({"url": URL, "headersHelper": "get-token"}, '"headersHelper"'),
        ({"url": "https://example.invalid/mcp", "headers": {"X-Team": "7"}}, "may want a login"),
        ({"url": "${input:url}", "type": "http"}, "may want a login"),
        ({"url": URL, "command": "run"}, "both a command and a url"),
        ({"command": "cd /srv && run"}, "a line for a shell"),
        ({"command": "node ~/server.js"}, "a line for a shell"),
        ({"command": "node C:\\server.js"}, "a line for a shell"),
        ({"command": "run", "sandboxEnabled": True}, "sandbox"),
        ({"command": "run", "remote": True}, "another machine"),
        ({"url": URL, "headers": {"Bad name": "1"}}, "not the name of an HTTP header"),
        ({"url": URL, "headers": {"X-Who": "Zo\xeb"}}, "printable ASCII"),
        ({"url": "http://127.0.0.1:port/mcp"}, "expected an http"),
    ],
)
def test_an_entry_that_the_gateway_might_break_is_left(tmp_path, entry, reason):
    result, printed = init_one(entry, "--offline")
    assert (printed, list(tmp_path.glob("*.toml"))) == (entry, [])
    assert "a: left as it is, because" in result.stderr and reason in result.stderr


@pytest.mark.parametrize(
    ("response", "reason"),
    [(Response(status_code=401), "wants a login"), (Response(status_code=405), "cannot talk")],
)
async def test_so_is_a_url_that_turns_the_gateway_away(rig, response, reason):
    async def app(scope, receive, send):
        await (response if scope["type"] == "http" else puppet_app(None))(scope, receive, send)

    await rig.web.start(app)
    entry = {"url": rig.web.url, "headers": {"X-Team": "7"}}
    result, printed = await asyncio.to_thread(init_one, entry)
    assert printed == entry and reason in result.stderr


@pytest.mark.parametrize(
    ("page", "about"),
    [
        ("/.well-known/oauth-protected-resource", JSONResponse({"authorization_servers": [URL]})),
        ("/.well-known/oauth-authorization-server", JSONResponse({"authorization_endpoint": URL})),
        ("/mcp/.well-known/openid-configuration", JSONResponse({"token_endpoint": URL})),
        ("/.well-known/openid-configuration", Response(status_code=503)),
    ],
)
async def test_so_is_one_that_may_ask_for_a_login_only_at_a_call(rig, page, about):
    puppet(rig.folder)
    inner = puppet_app(rig.folder)

    async def app(scope, receive, send):
        await (about if scope.get("path") == page else inner)(scope, receive, send)

    await rig.web.start(app)
    keyed = {"url": f"{rig.web.url}?max_tokens=9", "headers": {"X-Project-Key": "OPS"}}
    servers = {"a": {"url": rig.web.url}, "b": keyed, "c": keyed | {"headers": TOKEN}}
    result, printed = await asyncio.to_thread(init, {"mcpServers": servers})
    assert ["url" in each for each in printed["mcpServers"].values()] == [True, True, False]
    assert result.stderr.count("a login") == 2
    assert "url" not in (await asyncio.to_thread(init_one, keyed, "--trust-urls"))[1]


@pytest.mark.parametrize(
    "entry",
    [
        {"command": "run", "args": ["${input:folder}"]},
        {"type": "http", "url": URL, "headers": {"Authorization": "Bearer ${input:token}"}},
    ],
)
def test_so_is_one_that_cannot_be_tried_unless_the_user_waives_that(entry):
    result, printed = init_one(entry)
    assert printed == entry and "only the client can fill in" in result.stderr
    assert init_one(entry, "--offline")[1] != entry


def test_so_is_a_command_that_starts_and_speaks_another_protocol(tmp_path):
    program, *args = puppet(tmp_path, version="1999-01-01")
    result, printed = init_one(entry := {"command": program, "args": args})
    assert printed == entry and "unknown version of the protocol" in result.stderr


def test_so_is_a_command_that_never_answers(monkeypatch):
    monkeypatch.setattr("onceward.adapters.mcp.init.DEFAULT_START_SECONDS", 0.05)
    entry = {"command": sys.executable, "args": ["-c", "import sys; sys.stdin.read()"]}
    result, printed = init_one(entry)
    assert printed == entry and "did not answer within" in result.stderr


@pytest.mark.parametrize(
    ("fields", "seconds"),
    [({}, 600), ({"startup_timeout_sec": 900}, 900), ({"startup_timeout_ms": 700_000}, 700)],
)
def test_the_gateway_waits_for_a_start_as_long_as_the_client_does(fields, seconds):
    _, entry = init_one({"command": "run", **fields}, *UNTRIED)
    assert started(entry).upstream.start_timeout == seconds


def test_a_tool_that_a_file_cannot_name_goes_by_its_hints(tmp_path):
    odd = map(tool, ["t" * 300, "caf\xe9", "cafe\u0301", "a*b"])
    program, *args = puppet(tmp_path, *odd)
    result, _ = init_one({"command": program, "args": args})
    assert (result.exit_code, set(load("a.toml").tools)) == (0, {"act", "about", "caf\xe9"})


def test_a_file_that_exists_is_kept_only_if_it_works_for_the_entry():
    init_one({"url": URL, "headers": {"A": "1"}}, *UNTRIED)
    for headers in ({}, {"A": "1", "B": "2"}):
        result, printed = init_one(entry := {"url": URL, "headers": headers}, *UNTRIED)
        assert (result.exit_code, printed) == (1, entry)
    assert "kept" in init_one({"url": URL, "headers": {"A": "2"}}, *UNTRIED)[0].stderr


def test_claude_codes_servers_are_tried_in_their_projects(tmp_path):
    entry = {"type": "stdio", "command": sys.executable}
    folders = [tmp_path / "one" / "site", tmp_path / "two" / "site"]
    for folder in folders:
        folder.parent.mkdir()
        entry["args"] = [*puppet(folder, tool(folder.parent.name))[1:-1], "."]
    projects = {str(each): {"mcpServers": {"shop": entry}, "allowedTools": []} for each in folders}
    _, printed = init({"mcpServers": {}, "projects": projects | {"/empty": {"mcpServers": {}}}})
    for folder in folders:
        config = started(printed["projects"][str(folder)]["mcpServers"]["shop"])
        assert folder.parent.name in config.tools and config.client_timeout == 60


def test_zeds_servers_keep_their_shape():
    servers = {
        "flat": {"source": "custom", "command": "run", "args": ["a"], "timeout": 900},
        "nested": {"command": {"path": "run", "args": ["--token", "t"], "env": {}}, "settings": {}},
        "web": {"url": "http://127.0.0.1:1/", "headers": {"A": "1"}},
        "extension": {"settings": {"database_url": "x"}},
    }
    flat, nested, web, extension = init({"context_servers": servers}, *UNTRIED)[1][
        "context_servers"
    ].values()
    config = started(flat)
    assert (flat["source"], config.upstream.timeout, config.client_timeout) == ("custom", 900, 900)
    assert (list(nested), list(nested["command"])) == (
        ["command", "settings"],
        ["path", "args", "env"],
    )
    assert started(nested["command"]).upstream.command == ["run", "--token", "t"]
    assert (list(web), started(web).upstream.headers) == (["command", "args", "env"], {"A": "1"})
    assert extension == servers["extension"]


CODEX = f"""\
model = "big"  # Mine

[mcp_servers.files]
command = "run"
args = ["~", "--token", "hunter2"]
tool_timeout_sec = 20

[profiles.quick]
since = 2026-01-01

# The tracker
[mcp_servers."issue tracker"]
url = "{URL}"
bearer_token_env_var = "UNSET"
enabled_tools = ["find"]
env_http_headers = {{ X-Team = "TEAM" }}

[mcp_servers."issue tracker".http_headers]
X-Region = "eu"

[mcp_servers.files.env]
A = "1"

[mcp_servers.login]
url = "{URL}"
scopes = ["read"]
"""


def test_codexs_toml_keeps_its_comments_and_forwards_its_variables():
    result, printed = init(CODEX, *UNTRIED)
    before = tomllib.loads(CODEX)
    files, tracker, login = printed.pop("mcp_servers").values()
    assert (login, printed) == (before.pop("mcp_servers")["login"], before)
    assert "# Mine" in result.stdout and "# The tracker" in result.stdout
    config = started(files)
    assert (config.upstream.command, config.client_timeout) == (
        ["run", "~", "--token", "hunter2"],
        20,
    )
    assert tracker.keys() == {"command", "args", "env", "env_vars", "enabled_tools"}
    assert tracker["env_vars"][:2] == ["UNSET", "TEAM"]
    always = {"X-Region": "eu", "Authorization": "Bearer t"}
    assert started(tracker, UNSET="t").upstream.headers == always
    assert started(tracker, UNSET="t", TEAM="7").upstream.headers == always | {"X-Team": "7"}


@pytest.mark.parametrize(
    "text",
    [
        'mcp_servers = { a = { command = "run", args = ["--token", "t"] } }',
        'mcp_servers.a.command = "run"\nmcp_servers.a.args = ["--token", "t"]\nmodel = "big"',
        '[mcp_servers]\na.command = "run"\nb.command = "b"\na.args = ["--token", "t"]',
    ],
)
def test_toml_may_be_laid_out_in_any_way(text):
    printed = init(text, *UNTRIED)[1]
    assert started(printed["mcp_servers"]["a"]).upstream.command == ["run", "--token", "t"]
    assert printed.keys() == tomllib.loads(text).keys()


@pytest.mark.parametrize("store", ["r.db", "postgresql://127.0.0.1:1/shop"])
@pytest.mark.parametrize(
    "entry",
    [
        {"command": "run", "env": {"API_TOKEN": "WHOSE"}},
        {"command": "run", "env": {"API_TOKEN": "${env:WHOSE}"}},
        {"command": "run", "envFile": "WHOSE.env"},
        {"type": "http", "url": URL, "headers": {"Authorization": "Bearer WHOSE"}},
        {"type": "http", "url": f"{URL}?api_key=WHOSE"},
        {"type": "http", "url": f"{URL}/WHOSE0123456789abcdefghij/mcp"},
        {"type": "http", "url": URL, "headers": {"X-Shop": "sk_live_WHOSE0123"}},
        {"command": "run", "args": ["--api-key=WHOSE"]},
        {"command": "run", "args": ["--token", "WHOSE"]},
        {"command": "run", "args": ["--header", "Authorization: Bearer WHOSE"]},
        {"command": "run", "args": ["sk_live_WHOSE0123"]},
        {"command": "run", "args": ["postgresql://ann:WHOSE@db/shop"]},
        {"command": "run", "env": {"DATABASE_URL": "postgresql://ann:WHOSE@db/shop"}},
        {"command": "run", "env": {"DATABASE": "host=db password=WHOSE"}},
        {"command": "run", "env": {"HOOK": f"{URL}/WHOSE0123456789abcdefghij"}},
    ],
)
def test_each_account_is_a_server_of_its_own_and_stays_so_with_a_new_token(entry, store):
    def server_id(whose, folder=".", renewed=None):
        given = json.loads(json.dumps(entry).replace("WHOSE", whose))
        result, printed = init_one(given, *UNTRIED, "--store", store, "--dir", folder)
        assert result.exit_code == 0
        printed["env"] = {k: v.replace(whose, renewed or whose) for k, v in printed["env"].items()}
        return load(printed["args"][-1], Launch(printed["env"])).server_id

    assert len({server_id("work"), server_id("home"), server_id("club", "other")}) == 3
    assert server_id("work") == server_id("work", renewed="new")


@pytest.mark.parametrize(
    ("entry", "part"),
    [
        ({"command": "run", "env": {"DB": "postgresql://ann:pw@db/shop"}}, "shop"),
        ({"command": "run", "env": {"DB": "password=pw dbname=shop"}}, "shop"),
        ({"command": "run", "args": ["--project", "shop0123456789abcdefghij"]}, "shop"),
        ({"type": "http", "url": f"{URL}/shop/x0123456789abcdefghij/mcp"}, "shop"),
        ({"type": "http", "url": URL + "/${env:SHOP}/mcp?key=k"}, "${env:SHOP}"),
    ],
)
def test_what_stands_beside_a_secret_still_tells_servers_apart(entry, part):
    _, printed = init_one(entry, *UNTRIED)

    def server_id(other):
        env = {name: value.replace(part, other) for name, value in printed["env"].items()}
        return load(printed["args"][-1], Launch(env)).server_id

    ids = ["a1" * 12, "b2" * 12] if "$" in part else ["shop", "club"]
    assert len(set(map(server_id, ids))) == 2


@pytest.mark.parametrize(
    ("name", "value"), [("ROOT", "${workspaceFolder}"), ("ROOT", "~/a"), ("A", "$B"), ("a.b", "c")]
)
def test_a_variable_tells_servers_apart_whoever_fills_it_in(name, value):
    _, entry = init_one({"command": "run", "env": {name: value, "PATH": "$PATH"}}, *UNTRIED)
    envs = [{name: "/a", "PATH": "/x"}, {name: "/a", "PATH": "/y"}, {name: "/b"}, {name: ""}]
    first, *others = (started(entry | {"env": each}).server_id for each in envs)
    assert [each == first for each in others] == [True, False, False]


@pytest.mark.parametrize("listed", ['"UNSET"', '{ name = "UNSET" }'])
def test_so_does_one_that_codex_forwards(listed):
    text = f'[mcp_servers.a]\ncommand = "run"\nenv_vars = [{listed}]'
    entry = init(text, *UNTRIED)[1]["mcp_servers"]["a"]
    assert started(entry, UNSET="a").server_id != started(entry, UNSET="b").server_id
    assert started(entry).upstream.env == {}


@pytest.mark.parametrize("value", ["/a", "${workspaceFolder}"])
def test_a_file_that_lacks_a_variable_is_not_for_this_server(value):
    init_one({"command": "run"}, *UNTRIED)
    given = {"command": "run", "env": {"ROOT": value}}
    result, entry = init_one(given, *UNTRIED)
    assert entry == given and "is not for this server" in result.stderr


def test_a_file_of_version_0_2_is_kept_with_its_id(tmp_path):
    upstream = 'command = ["run"], inherit = true, env.TOKEN = "${TOKEN}"'
    (tmp_path / "a.toml").write_text(f'store = "r.db"\nrun.id = "a"\nupstream = {{ {upstream} }}')
    result, entry = init_one({"command": "run", "env": {"TOKEN": "t", "B": "$B"}}, *UNTRIED)
    assert "does not tell accounts apart" in result.stderr
    assert started(entry).server_id == "eadd58c2ddfd"


@pytest.mark.parametrize("own", [{}, {"ONCEWARD_STORE": "own.db", "ONCEWARD_TARGET": "~/b.db"}])
def test_the_server_gets_none_of_the_gateways_variables(own, tmp_path, monkeypatch):
    monkeypatch.setenv("ONCEWARD_OTHER", "hunter2")
    command = ["sh", "-c", 'env | grep ^ONCEWARD_ >> seen; exec "$@"', "-", *puppet(tmp_path)]
    store = "postgresql://me:hunter2@127.0.0.1:1/shop"
    _, entry = init_one({"command": "sh", "args": command[1:], "env": own}, "--store", store)
    assert started(entry).store == store
    checked = CliRunner().invoke(main, [*entry["args"], "--check"], env=entry["env"])
    assert checked.exit_code == 0
    seen = (tmp_path / "seen").read_text().split()
    assert sorted(seen) == sorted(2 * [f"{name}={value}" for name, value in own.items()])
