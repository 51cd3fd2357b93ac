"""The command: real processes, a published server, real kills, and the guards on HTTP."""

import asyncio
import contextlib
import json
import logging
import re
import signal
import socket
import subprocess
import sys

import httpx2
import pytest
from click.testing import CliRunner
from mcp import Client, MCPError, StdioServerParameters, types
from mcp.client.streamable_http import streamable_http_client

from onceward.adapters._shared.wording import REPLAY_NOTE
from onceward.adapters.mcp.cli import main
from onceward.adapters.mcp.config import load
from onceward.adapters.mcp.serve import web
from onceward.adapters.mcp.serve.gateway import Gateway
from tests.adapters.mcp_rig import COMMAND, ORDER, agree, refused, text, until
from tests.adapters.mcp_wire import over_http, said

TOKEN = "a-token-for-this-test"
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


@contextlib.asynccontextmanager
async def process(file):
    child = await asyncio.create_subprocess_exec(*COMMAND, file, **PIPES)
    try:
        yield child
    finally:
        if child.returncode is None:
            child.kill()
        await child.communicate()


async def test_mcp_server_git_commits_once(rig):
    repository = rig.folder / "repository"

    def git(*words):
        command = ["git", "-C", str(repository), *words]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    repository.mkdir()
    git("init")
    git("config", "user.name", "Test")
    git("config", "user.email", "test@example.invalid")
    git("commit", "--allow-empty", "--no-gpg-sign", "-m", "Begin")
    where = {"repo_path": str(repository)}

    async def commit_twice(client, message):
        for draft in "12":
            (repository / "notes").write_text(message + draft)
            git("add", "notes")
            result = await client.call_tool("git_commit", where | {"message": message})
            assert not result.is_error, text(result)
        return git("log", "--format=%s").split().count(message)

    server = [sys.executable, "-m", "mcp_server_git"]
    gateway = rig.spawned(settings="tools.git_log.effect = false", command=server)
    async with (
        Client(StdioServerParameters(command=server[0], args=server[1:])) as bare,
        Client(gateway) as client,
    ):
        assert (await client.list_tools()).tools == (await bare.list_tools()).tools
        assert await commit_twice(bare, "bare") == 2
        assert "governed" not in text(await client.call_tool("git_log", where))
        assert await commit_twice(client, "governed") == 1
        assert "governed" in text(await client.call_tool("git_log", where))


async def test_a_stdio_upstream_that_dies_is_started_again(rig):
    async with rig.client(command=rig.stdio_shop) as client:
        (rig.folder / "die").touch()
        assert refused(await client.call_tool("pay", ORDER)) == "in_doubt"
        assert text(await client.call_tool("approve", {"order": "42"})) == "receipt 2"
        assert refused(await client.call_tool("pay", ORDER)) == "in_doubt"
    assert rig.effects() == [["pay", "42", 500], ["approve", "42"]]


OLD_SERVER = """
import json, sys
print("Starting up...", flush=True)
for line in sys.stdin:
    message = json.loads(line)
    if "id" not in message:
        continue
    tools = [{"name": name, "inputSchema": {"type": "object"}} for name in ("good", "bad", "odd")]
    reply = {
        "initialize": {"result": {
            "protocolVersion": "2024-11-05",
            "capabilities": {"tools": {}},
            "serverInfo": {"name": "old", "version": "0"},
        }},
        "first page": {"result": {"tools": tools[:1], "nextCursor": "second page"}},
        "second page": {"result": {"tools": tools[1:]}},
        "good": {"result": {"content": [], "_meta": {"onceward/refused": "denied", "a": 1}}},
        "bad": {"error": {"code": -32602, "message": "Invalid params"}},
        "odd": {"result": {"content": "not a list"}},
    }
    params, method = message.get("params", {}), message["method"]
    case = params.get("cursor", "first page") if method == "tools/list" else params.get("name")
    print(json.dumps({"jsonrpc": "2.0", "id": message["id"], **reply[case or method]}), flush=True)
"""


async def test_an_old_server_that_chatters_pages_and_dies_of_unknown_methods(rig):
    async with Client(rig.spawned(command=[sys.executable, "-c", OLD_SERVER])) as client:
        assert client.server_info.name == "old"
        meta = (await client.call_tool("good")).meta
        assert meta.pop("onceward/action") and meta == {"a": 1, "onceward/replayed": False}
        assert refused(await client.call_tool("bad")) == "in_doubt"
        assert refused(await client.call_tool("odd")) == "in_doubt"


async def test_a_gateway_that_is_killed_repeats_nothing(rig):
    settings = '[tools.charge]\nidempotent = true\nidempotency_key.argument = "request_id"'
    calls = [("approve", {"order": "42"}), ("pay", ORDER), ("charge", {"order": "42"})]
    await rig.open_shop()
    async with process(rig.write(settings)) as child:

        def send(**message):
            child.stdin.write(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")

        def call(n):
            send(id=n, method="tools/call", params={"name": calls[n][0], "arguments": calls[n][1]})

        hello = {"protocolVersion": "2025-06-18", "capabilities": {}}
        send(
            id="hi", method="initialize", params=hello | {"clientInfo": {"name": "", "version": ""}}
        )
        send(method="notifications/initialized")
        call(0)
        assert [json.loads(await child.stdout.readline())["id"] for _ in "12"] == ["hi", 0]
        with rig.holding():
            call(1)
            call(2)
            await until(lambda: len(rig.effects()) == 3)
            child.send_signal(signal.SIGKILL)
            assert await child.stdout.read() == b""

    # A client that shakes hands is met by an upstream that does, and so can be asked questions.
    options = {"mode": "legacy", "elicitation_callback": agree}
    async with Client(rig.spawned(settings=settings), **options) as client:
        approved, paid, charged = [await client.call_tool(*each) for each in calls]
        assert REPLAY_NOTE in text(approved)
        assert refused(paid) == "in_doubt"
        assert text(charged) == "charged 42"
        assert len(rig.effects()) == 3
        assert text(await client.call_tool("abilities")) == "elicitation"
        assert text(await client.call_tool("wire", {"order": "42"})) == "receipt 4"


async def test_a_gateway_that_is_asked_to_stop_settles_its_calls_first(rig):
    await rig.open_shop()
    async with process(rig.write("listen.port = 0")) as child:
        line = (await child.stderr.readline()).decode()
        url = re.fullmatch(r"onceward-mcp: listening on (http://127\.0\.0\.1:\d+/mcp)\n", line)[1]
        async with over_http(url) as staying, staying.http.stream("GET", url):
            with rig.holding():
                async with Client(url) as client:
                    paying = asyncio.create_task(client.call_tool("pay", ORDER))
                    await until(rig.effects)
                    paying.cancel()
                approving = asyncio.create_task(staying.call("approve", order="42"))
                await until(lambda: len(rig.effects()) == 2)
                child.terminate()
                await asyncio.sleep(0.4)
            assert said(await approving) == "receipt 2"
            assert (await child.communicate(), child.returncode) == ((b"", b""), 0)
    assert await rig.statuses() == ["succeeded"] * 2


@contextlib.asynccontextmanager
async def listening(rig, caplog, settings, **file):
    await rig.open_shop()
    config = load(rig.write(f"[listen]\nport = 0\n{settings}", **file))
    with caplog.at_level(logging.INFO, web.__name__):
        serving = asyncio.create_task(web.serve(Gateway(config), config.listen))
        await until(lambda: "listening on" in caplog.text or serving.done())
    try:
        yield re.search(r"listening on (\S+)", caplog.text)[1]
    finally:
        serving.cancel()
        await asyncio.wait([serving])


async def post(url, headers):
    meta = {types.PROTOCOL_VERSION_META_KEY: "2026-07-28", types.CLIENT_CAPABILITIES_META_KEY: {}}
    params = {"name": "balance", "_meta": meta}
    routing = {
        "accept": "application/json, text/event-stream",
        "mcp-protocol-version": "2026-07-28",
        "mcp-method": "tools/call",
        "mcp-name": "balance",
    }
    body = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
    async with httpx2.AsyncClient(trust_env=False) as http:
        return (await http.post(url, json=body, headers=routing | headers)).status_code


async def test_the_token_and_runs_named_by_a_header(rig, caplog, monkeypatch):
    monkeypatch.setenv("GATEWAY_TOKEN", TOKEN)
    settings, run = 'token_env = "GATEWAY_TOKEN"', 'header = "X-Run"'
    async with listening(rig, caplog, settings, run=run) as url:
        wrong = ["Bearer", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", TOKEN]
        for headers in ({}, *({"authorization": each} for each in wrong)):
            assert await post(url, headers | {"x-run": "a"}) == 401
        assert rig.effects() == []
        for mode, run in [("auto", "a"), ("legacy", "a"), ("legacy", "b"), ("auto", None)]:
            headers = {"authorization": f"bearer {TOKEN}"} | ({"x-run": run} if run else {})
            async with (
                httpx2.AsyncClient(headers=headers) as http,
                Client(streamable_http_client(url, http_client=http), mode=mode) as client,
            ):
                assert (await client.call_tool("pay", ORDER)).is_error == (run is None)
    assert len(rig.effects()) == 2


async def test_web_pages_cannot_use_a_gateway_on_loopback(rig, caplog):
    async with listening(rig, caplog, 'allowed_origins = "https://app.test"') as url:
        assert await post(url, {"host": "rebound.test"}) == 421
        for origin in ("https://other.test", "http://localhost:3000", "null"):
            assert await post(url, {"origin": origin}) == 403
        assert rig.effects() == []
        for origin in ("https://app.test", url.removesuffix("/mcp")):
            assert await post(url, {"origin": origin}) == 200
        async with Client(url) as client:
            with pytest.raises(MCPError):
                await client.read_resource(f"file://{rig.store}")


@pytest.mark.parametrize(
    ("listen", "cause"),
    [
        ('host = "0.0.0.0"', "a token is required"),
        ('host = "::"', "a token is required"),
        ('host = "localhost.test"', "a token is required"),
        ('host = "0.0.0.0"\ntoken_env = "UNSET_TOKEN"', "is not set"),
        ('host = "0.0.0.0"\ntoken_env = "SHORT_TOKEN"', "at least 16"),
    ],
)
def test_no_token_means_no_socket(tmp_path, monkeypatch, listen, cause):
    opened = []

    def forbidden(*given, **_):
        opened.append(given)
        raise AssertionError("a socket was made")

    monkeypatch.setenv("SHORT_TOKEN", "short")
    monkeypatch.setattr(socket.socket, "__init__", forbidden)
    file = tmp_path / "gateway.toml"
    file.write_text(
        f'store = "r.db"\nrun.id = "r"\nupstream.command = ["none"]\n[listen]\n{listen}'
    )
    result = CliRunner().invoke(main, [str(file)])
    assert (result.exit_code, opened) == (2, [])
    assert "listen.token_env" in result.stderr and cause in result.stderr
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("settings", "run", "message"),
    [
        (
            "tools.pai.key = 'order'",
            "id",
            'tools.pai: the upstream has no such tool; did you mean "pay"?',
        ),
        ("tools.pay.key = 'ordre'", "id", 'tools.pay.key: the tool has no argument "ordre"; did'),
        ("tools.pay.ignore = 'meme'", "id", "tools.pay.ignore: the tool has no argument"),
        ("tools.pay.label = 'pay:{seller}'", "id", "tools.pay.label: the tool has no argument"),
        ("policy = [{at_most = 1, of = ['pai']}]", "id", 'policy[0]: no tool has the label "pai"'),
        ("workflow = 'pay'\ntools.pay.effect = false", "id", 'workflow: "pay" has effect = false'),
        ("tools.pay.reconcile = {tool = 'find', absent = 'No'}", "id", "tools.pay.reconcile.tool"),
        ("", "argument", 'run.argument: no tool with an effect takes "ordre"'),
    ],
)
async def test_a_misspelt_name_stops_the_gateway(rig, settings, run, message):
    await rig.open_shop()
    file = rig.write(settings, run=f"{run} = 'ordre'")
    result = await asyncio.to_thread(CliRunner().invoke, main, [file, "--check"])
    assert result.exit_code == 2
    assert f"{file}: {message}" in result.stderr


async def test_check_shows_each_tool_and_leaves_the_store_alone(rig):
    await rig.open_shop()
    file = rig.write(
        "tools.balance.effect = false\ntools.gift = { optional = true, key = 'order' }"
    )
    result = await asyncio.to_thread(CliRunner().invoke, main, [file, "--check"])
    assert result.exit_code == 0
    assert 'tool "pay": {"effect": true}' in result.stdout
    assert 'tool "balance": {"effect": false}' in result.stdout
    assert list(rig.folder.iterdir()) == [rig.file]


async def test_what_cannot_be_used_is_named(rig):
    async def failure(file):
        result = await asyncio.to_thread(CliRunner().invoke, main, [file])
        assert result.exit_code == 1 and isinstance(result.exception, SystemExit)
        return result.stderr

    await rig.open_shop()
    assert "cannot listen on 127.0.0.1" in await failure(rig.write(f"listen.port = {rig.web.port}"))
    missing = rig.write("[listen]", command=[str(rig.folder / "absent")])
    assert "the upstream cannot be reached" in await failure(missing)
    rig.store = str(rig.file)
    assert "gateway.toml" in await failure(rig.write("[listen]"))


def test_the_command_names_the_extra(tmp_path):
    file = tmp_path / "gateway.toml"
    file.write_text('store = "r.db"\nrun.id = "r"\nupstream.command = ["none"]')
    code = "import sys; sys.modules['mcp'] = None; import onceward.adapters.mcp.__main__"
    done = subprocess.run([sys.executable, "-c", code, file], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert "install onceward[mcp]" in done.stderr and "Traceback" not in done.stderr
