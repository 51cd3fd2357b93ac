"""Sessions: whose they are, how many there may be, and how they and the gateway end."""

import asyncio
import json
import os
import signal
import sys

import httpx2
import pytest

from tests.adapters.mcp_rig import until
from tests.adapters.mcp_wire import kind, over_http, over_stdio, puppet, said, talking

ABOUT = "tools.about.effect = false\n"


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.fixture
async def url(rig):
    settings = ABOUT + "listen.max_sessions = 2"
    async with (
        rig.gateway(settings, command=puppet(rig.folder)) as gateway,
        rig.served(gateway) as url,
    ):
        yield url


async def test_the_upstream_hears_each_clients_own_handshake(url):
    declared = {"elicitation": {"url": {}}, "experimental": {"a": {"b": None}}}
    async with (
        over_http(url, declared | {"tasks": {}}, "2025-06-18") as one,
        over_http(url) as other,
    ):
        mine, theirs = (await one.about())["hello"], (await other.about())["hello"]
    assert (mine["capabilities"], mine["protocolVersion"]) == (declared, "2025-06-18")
    assert (theirs["capabilities"], theirs["clientInfo"]["name"]) == ({}, "wire")


async def test_a_question_waits_until_its_client_listens_and_reaches_no_other(url):
    roots = {"roots": [{"uri": "file:///mine"}]}
    async with over_http(url, {"roots": {}}) as one, over_http(url) as other:
        assert (await other.about())["roots"] is None
        async with one.http.stream("GET", url) as events:
            line = await anext(each async for each in events.aiter_lines() if "roots/list" in each)
        await one.tell(id=json.loads(line.removeprefix("data:"))["id"], result=roots)
        await one.ask("tools/list", {})
        assert (await one.about())["roots"] == roots
        assert (await other.about())["roots"] is None


async def test_past_the_limit_a_client_is_refused_until_another_leaves(url):
    async with over_http(url) as one, over_http(url):
        async with over_http(url) as third:
            assert third.welcome["error"]["message"] == "Too many open sessions"
        pid = (await one.about())["pid"]
        await one.http.delete(url)
        await until(lambda: not is_alive(pid))
        async with over_http(url) as third:
            assert said(await third.call("act")) == "receipt 1"


async def test_an_idle_session_ends_with_its_process(rig):
    settings = ABOUT + "listen.idle_timeout = 1"
    async with talking(rig, settings, command=puppet(rig.folder)) as client:
        pid = (await client.about())["pid"]
        await until(lambda: not is_alive(pid))


async def test_a_call_outlives_its_session(rig, url):
    async with over_http(url) as one, over_http(url) as other:
        with rig.holding():
            first = asyncio.create_task(one.call("act"))
            await until(rig.effects)
            first.cancel()
            await one.http.delete(url)
            await asyncio.sleep(0.1)
        assert said(await other.call("act")).startswith("receipt 1\nAlready done")


async def test_pages_get_cors_only_from_an_allowed_origin_and_still_need_the_token(
    rig, monkeypatch
):
    monkeypatch.setenv("GATEWAY_TOKEN", "a-token-for-this-test")
    settings = 'listen = { token_env = "GATEWAY_TOKEN", allowed_origins = "https://app.test" }'
    asks = {
        "access-control-request-method": "POST",
        "access-control-request-headers": "authorization",
    }
    async with (
        rig.gateway(settings, command=puppet(rig.folder)) as gateway,
        rig.served(gateway) as url,
        httpx2.AsyncClient(trust_env=False) as http,
    ):

        async def answer(method, **headers):
            response = await http.request(method, url, headers=asks | headers)
            return response.status_code, response.headers.get("access-control-allow-origin")

        assert await answer("OPTIONS", origin="https://app.test") == (200, "https://app.test")
        assert await answer("POST", origin="https://app.test") == (401, "https://app.test")
        assert await answer("OPTIONS", origin="https://other.test") == (401, None)
        assert await answer("OPTIONS", origin="https://app.test", host="rebound.test") == (
            401,
            None,
        )


async def test_stdio_from_a_late_handshake_to_a_retry_that_hears_progress(rig):
    async with over_stdio(rig.write(ABOUT, command=puppet(rig.folder)), greet=False) as client:
        await until(lambda: os.path.exists(rig.store))  # It has stopped waiting for a client.
        await client.greet({"sampling": {}})
        assert (await client.about())["hello"]["capabilities"] == {"sampling": {}}

        call = b'{"jsonrpc":"2.0","id":"bad","method":"tools/call","params":{"name":"act",'
        client.process.stdin.write(call + b'"arguments":{"to":"caf\xe9"}}}\n')
        assert "error" in await client.read() and rig.effects() == []
        batch = [{"jsonrpc": "2.0", "id": each, "method": "ping"} for each in "ab"]
        client.process.stdin.write(json.dumps(batch).encode() + b"\n")
        assert {(await client.read())["id"] for _ in batch} == {"a", "b"}

        with rig.holding():
            first = await client.begin("act", {"progressToken": "first"})
            await until(rig.effects)
            await client.tell(method="notifications/cancelled", params={"requestId": first})
            retry = await client.begin("act", {"progressToken": 0})
            while (await client.read())["params"]["progressToken"] != 0:
                pass
        assert kind(await client.reply(retry)) == "replayed"
        assert {each["params"]["progressToken"] for each in client.others} <= {0}


async def test_a_server_may_want_roots_before_it_lists_its_tools(rig):
    async with over_stdio(rig.write(ABOUT, command=puppet(rig.folder)), greet=False) as client:
        await client.greet({"roots": {}})
        await client.tell(id=(await client.read())["id"], result={"roots": []})
        assert said(await client.call("act")) == "receipt 1"


@pytest.mark.parametrize("steps", [["close", "SIGTERM"], ["SIGHUP", "SIGTERM", "SIGTERM"]])
async def test_a_gateway_that_is_stopped_still_answers_what_it_has_sent(rig, steps):
    async with over_stdio(rig.write(command=puppet(rig.folder))) as client:
        await client.call("act", n=0)
        with rig.holding():
            number = await client.begin("act")
            await until(lambda: len(rig.effects()) == 2)
            for step in steps:
                if step == "close":
                    client.process.stdin.close()
                else:
                    client.process.send_signal(getattr(signal, step))
                await asyncio.sleep(0.2)
            if "close" not in steps:
                assert kind(await client.call("act", n=2)) == "not_sent"
                assert kind(await client.call("act", n=0)) == "replayed"
        assert said(await client.reply(number)) == "receipt 2"
        assert await client.process.wait() == 0
    assert (await rig.statuses())[:2] == ["succeeded"] * 2 and len(rig.effects()) == 2


SLOW_WRITER = """
import time
from onceward.adapters.mcp import cli
from onceward.adapters.mcp.serve import stdio
write = stdio._write_all
stdio._write_all = lambda data: (write(data), time.sleep(0.1))
cli.main()
"""


async def test_a_client_that_leaves_right_after_a_reply_has_had_it(rig):
    """The thread that wrote the reply is held up, as on a busy machine."""
    settings, command = "trust_hints = true", puppet(rig.folder)
    program = [sys.executable, "-c", SLOW_WRITER]
    async with over_stdio(rig.write(settings, command=command), program=program) as client:
        await client.call("act", n=1)
    async with talking(rig, settings, command=command) as client:
        assert kind(await client.call("act", n=2)) == "sent"
