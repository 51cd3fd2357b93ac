"""What proves nothing: a reply that was written late, and a status that a tool's error can have."""

import asyncio
import contextlib
import json
from typing import Annotated

import pytest
from click.testing import CliRunner
from mcp import MCPError
from pydantic import Field
from starlette.responses import JSONResponse, Response

from onceward.adapters.mcp.cli import main
from onceward.adapters.mcp.serve import clients
from tests.adapters.mcp_rig import MODERN, ORDER, refused, text, until
from tests.adapters.mcp_wire import kind, over_stdio, puppet, said, talking

NO_WINDOW = 'tools.act = { repeat = "auto", on_error = "answer", within = 0 }'


@contextlib.asynccontextmanager
async def late(rig, client, tool="act", **arguments):
    """Inside the block, the call is running, past the client's timeout and not cancelled."""
    before = len(rig.effects())
    with rig.holding(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(clients, "SURELY_WAITED_SHARE", 0.01)
        calling = asyncio.create_task(client.call(tool, **arguments))
        await until(lambda: len(rig.effects()) > before)
        await asyncio.sleep(0.1)
        patch.undo()
        yield
    assert kind(await calling) == "sent"


async def test_a_late_reply_is_kept_for_its_retry_even_across_a_restart(rig):
    command = puppet(rig.folder)
    async with talking(rig, NO_WINDOW, command=command) as client, late(rig, client, n=1):
        pass
    async with talking(rig, NO_WINDOW, command=command) as client:
        assert [kind(await client.call("act", n=1)) for _ in range(2)] == ["replayed", "sent"]


async def test_a_rewording_of_a_late_call_is_refused_until_its_receipt_was_given(rig):
    async with talking(rig, NO_WINDOW, command=puppet(rig.folder)) as client:
        async with late(rig, client, text="Hello"):
            assert "is still running" in said(await client.call("act", text="Hello!"))
        assert "returned 'receipt 1'" in said(await client.call("act", text="Hello!"))
        assert said(await client.call("act", text="Hello!")) == "receipt 2"


async def test_a_retry_that_is_answered_in_time_makes_the_late_call_seen(rig):
    async with talking(rig, NO_WINDOW, command=puppet(rig.folder)) as client:
        async with late(rig, client, n=1):
            retry = asyncio.create_task(client.call("act", n=1))
            await asyncio.sleep(0.1)
        assert kind(await retry) == "replayed"
        assert kind(await client.call("act", n=2)) == "sent"


async def test_a_key_is_not_stuck_after_an_undoing_that_was_answered_late(rig):
    settings = 'tools.act = { key = "id", undone_by = "undo" }\ntools.undo.key = "id"'
    command = puppet(rig.folder, {"name": "undo", "inputSchema": {"additionalProperties": True}})
    async with talking(rig, settings, command=command) as client:
        await client.call("act", id=7)
        async with late(rig, client, "undo", id=7):
            pass
        assert "first repeat that undo call" in said(await client.call("act", id=7))
        assert kind(await client.call("undo", id=7)) == "replayed"
        assert said(await client.call("act", id=7)) == "receipt 3"
        async with late(rig, client, id=8):
            pass
        await client.call("undo", id=8)
        assert said(await client.call("act", id=8)) == "receipt 6"


async def test_the_clients_timeout_can_be_given_on_the_command_line(rig):
    options = ["--store", rig.store, "--client-timeout", "1e-6", "--", *puppet(rig.folder)]
    async with over_stdio(*options) as client:
        assert [kind(await client.call("act", n=n)) for n in (1, 2)] == ["sent", "denied"]
    result = CliRunner().invoke(main, ["--store", rig.store, "--client-timeout", "0", "--", "a"])
    assert result.exit_code == 2 and "--client-timeout: expected a number" in result.stderr


CODES = [-32601, -32020, -32021, -32022, -32600, -32602, -32700]
VERSIONS = {"supported": ["2099-01-01"], "requested": MODERN}


async def test_a_tools_own_error_is_a_doubt_whatever_status_it_is_given(rig):
    await rig.open_shop()
    effects = []

    @rig.shop.tool()
    async def forward(code: int) -> str:
        effects.append(code)
        raise MCPError(code, "Said by another server", VERSIONS)

    async with rig.client('tools.forward.key = "code"') as client:
        for code in CODES * 2:
            assert refused(await client.call_tool("forward", {"code": code})) == "in_doubt"
    assert effects == CODES


async def test_nor_is_a_call_on_stdio_sent_again_for_an_error_about_versions(rig):
    error = json.dumps({"code": -32022, "message": "Unsupported", "data": VERSIONS})
    async with talking(rig, command=puppet(rig.folder, version=MODERN)) as client:
        assert kind(await client.call("act", reply=f'"error": {error}')) == "in_doubt"
    assert len(rig.effects()) == 1


def answering_calls_with(response):
    def wrap(app):
        async def front(scope, receive, send):
            is_call = (b"mcp-method", b"tools/call") in scope.get("headers", ())
            await (response if is_call else app)(scope, receive, send)

        return front

    return wrap


@pytest.mark.parametrize(
    ("body", "media_type", "outcome"),
    [
        ('{"jsonrpc": "2.0", "id": null, "error": {"code": 1}}', "application/json", "in_doubt"),
        ('{"jsonrpc": "2.0", "id": 2, "err', "application/json", "in_doubt"),
        ('data: {"jsonrpc": "2.0"}\n\n', "text/event-stream", "in_doubt"),
        ('{"detail": "Not Found"}', "application/json", "not_sent"),
    ],
)
async def test_a_404_turns_a_call_away_only_if_it_is_no_json_rpc(rig, body, media_type, outcome):
    await rig.open_shop(wrap=answering_calls_with(Response(body, 404, media_type=media_type)))
    async with rig.client() as client:
        assert refused(await client.call_tool("pay", ORDER)) == outcome


async def test_a_server_that_has_gone_back_to_handshakes_still_gets_the_call(rig):
    error = {"code": -32600, "message": "Bad Request: Missing session ID"}
    refusal = JSONResponse({"jsonrpc": "2.0", "id": "server-error", "error": error}, 400)
    is_old = False

    def wrap(app):
        async def front(scope, receive, send):
            is_modern = (b"mcp-protocol-version", MODERN.encode()) in scope.get("headers", ())
            await (refusal if is_old and is_modern else app)(scope, receive, send)

        return front

    await rig.open_shop(wrap=wrap)
    async with rig.client() as client:
        is_old = True
        assert text(await client.call_tool("pay", ORDER)) == "receipt 1"


async def test_a_tool_that_now_wants_a_header_has_not_run(rig):
    await rig.open_shop()
    effects = []

    async def pay(order: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Order"})]) -> str:
        effects.append(order)
        return "paid"

    async with rig.client() as client:
        await client.call_tool("approve", {"order": "42"})
        rig.shop.remove_tool("approve")
        rig.shop.add_tool(pay, name="approve")
        # The SDK's client answers this error by listing the tools and calling again.
        assert text(await client.call_tool("approve", {"order": "43"})) == "paid"
    assert effects == ["43"]
