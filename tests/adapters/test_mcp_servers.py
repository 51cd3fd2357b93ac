"""Which table a tool takes, and which server a record belongs to."""

import asyncio
import shutil

import pytest
from click.testing import CliRunner
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from onceward import Proxy
from onceward.adapters.mcp.cli import main
from onceward.adapters.mcp.config import load
from tests.adapters.mcp_puppet import MODERN
from tests.adapters.mcp_wire import READ_ONLY, kind, puppet, said, talking, tool


async def check(file):
    return await asyncio.to_thread(CliRunner().invoke, main, [file, "--check"])


async def test_a_tool_takes_its_own_table_or_else_the_longest_pattern(rig):
    settings = """
        tools."*".on_error = "failed"
        tools."get_*".effect = false
        tools."get_new_*".key = "id"
        tools.get_new_name.wait = 5
    """
    names = ["get_a", "get_new_id", "get_new_name", "put"]
    result = await check(rig.write(settings, command=puppet(rig.folder, *map(tool, names))))
    assert result.stdout.splitlines()[-4:] == [
        'tool "get_a": {"effect": false}',
        'tool "get_new_id": {"effect": true, "key": ["id"]}',
        'tool "get_new_name": {"effect": true, "wait": 5.0}',
        'tool "put": {"effect": true, "on_error": "failed"}',
    ]


ORDERED = tool("pay", inputSchema={"properties": {"to": {"properties": {"order": {}}}}})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('tools."gte_*".effect = false', 'tools."gte_*": the upstream has no such tool'),
        ('tools."*_file".effect = false', "so it comes last"),
        ('tools."p*".key = "id"', 'tools."p*".key: "pay" has no argument "id"'),
        ('tools.pay = { key = "to", undone_by = "akt" }', 'did you mean "act"?'),
        ('tools.pay.approval = { argument = "sum", above = 1 }', 'no argument "sum"'),
        (
            'policy = { budget = 1, argument = "sum", of = ["pay"] }',
            'policy: "pay" has no argument',
        ),
        ('tools.pay.key = "to.ordre"', 'no argument "to.ordre"; did you mean "order"?'),
    ],
)
async def test_a_pattern_or_a_path_that_fits_nothing_is_an_error(rig, settings, cause):
    result = await check(rig.write(settings, command=puppet(rig.folder, ORDERED)))
    assert result.exit_code == 2 and cause in result.stderr


async def test_check_warns_of_a_read_only_tool_that_would_be_replayed(rig):
    command = puppet(rig.folder, tool("look", **READ_ONLY), version=MODERN)
    result = await check(rig.write("tools.about.effect = false", command=command))
    assert result.exit_code == 0
    assert '"look" read-only' in result.stderr and "about" not in result.stderr


async def test_check_says_that_the_upstream_wants_a_token(rig):
    await rig.web.start(Starlette(routes=[Route("/mcp", Response(status_code=401))]))
    result = await check(rig.write())
    assert result.exit_code == 1 and "HTTP 401 (Unauthorized); check the token" in result.stderr


async def test_a_copied_file_never_gets_the_other_servers_outcomes(rig):
    first, second = puppet(rig.folder), puppet(rig.folder / "second")
    settings, failing = (
        'tools.act = { key = "n", on_error = "failed" }',
        '"error": {"code": 1, "message": "Full"}',
    )
    first_id = load(rig.write(command=first)).server_id
    async with talking(rig, settings, command=first) as client:
        await client.call("act", n=1)
        await client.call("act", n=0, reply=failing)
    async with talking(rig, settings, command=second) as client:
        for arguments in ({"n": 1}, {"n": 1, "more": True}, {"n": 0, "reply": failing}):
            answer = await client.call("act", **arguments)
            assert kind(answer) == "denied" and f'id = "{first_id}"' in said(answer)
            assert "receipt" not in str(answer) and "Full" not in str(answer)
        assert kind(await client.call("act", n=2)) == "sent"
    async with talking(rig, settings, command=second, upstream=f'id = "{first_id}"') as client:
        assert kind(await client.call("act", n=1)) == "replayed"
    assert len(rig.effects()) == 2


async def test_a_result_that_names_no_server_is_still_replayed(rig):
    """That is how they were stored before servers had ids."""
    with Proxy(rig.store) as proxy, proxy.run("po-42"):
        stored = {"content": [{"type": "text", "text": "old"}]}
        proxy.tool(name="act")(lambda **arguments: stored)(n=1)
    async with talking(rig, command=puppet(rig.folder)) as client:
        assert said(await client.call("act", n=1)).startswith("old\nAlready done")
    assert rig.effects() == []


def test_a_server_keeps_its_id_through_a_new_token_and_a_move(tmp_path):
    def server_id(folder, **env):
        lines = ['store = "r.db"', 'run.id = "r"', 'upstream.command = ["python", "shop.py"]']
        lines += [f'upstream.env.{name} = "{value}"' for name, value in env.items()]
        folder.mkdir(exist_ok=True)
        (folder / "g.toml").write_text("\n".join(lines))
        return load(str(folder / "g.toml")).server_id

    known = server_id(tmp_path / "a", HOST="one", API_TOKEN="old")
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert server_id(tmp_path / "b", HOST="one", API_TOKEN="new") == known
    assert server_id(tmp_path / "b", HOST="two", API_TOKEN="new") != known


@pytest.mark.parametrize(
    "upstream",
    [
        'command = ["shop"], env.API_TOKEN = "SECRET"',
        'url = "http://127.0.0.1:1/mcp", headers.Authorization = "SECRET"',
        'url = "http://127.0.0.1:1/mcp?api_key=SECRET"',
    ],
)
def test_a_file_that_is_copied_for_another_account_is_another_server(tmp_path, upstream):
    def server_id(name, secret):
        table = upstream.replace("SECRET", secret)
        (tmp_path / name).write_text(f'store = "r.db"\nrun.id = "r"\nupstream = {{ {table} }}')
        return load(str(tmp_path / name)).server_id

    assert server_id("work.toml", "a") == server_id("work.toml", "b") != server_id("own.toml", "c")
