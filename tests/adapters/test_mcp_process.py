"""An upstream on stdio that ends: a request that it never read is not in doubt."""

import asyncio
import os
import sys

import pytest

from tests.adapters.mcp_rig import until
from tests.adapters.mcp_wire import kind, said, talking

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it counts bytes left in a pipe")

# It reads byte by byte, and runs the arguments `before` and `after` around its reply to a call.
SERVER = """
import json, os, select, subprocess, sys, time

def wait_while(name):
    open("waiting", "w").close()
    while os.path.exists(name):
        time.sleep(0.01)

def leave_a_child():
    waits = "while [ -e child ]; do sleep 0.05; done"
    subprocess.Popen(["sh", "-c", waits], stdin=subprocess.DEVNULL)

if os.path.exists("slow"):
    wait_while("slow")
for line in open(0, "rb", buffering=0, closefd=False):
    message = json.loads(line)
    if "id" not in message:
        continue
    arguments = message.get("params", {}).get("arguments", {})
    if message["method"] == "tools/call":
        print(arguments["n"], file=open("ledger", "a"), flush=True)
    exec(arguments.get("before", ""))
    print("50%", end="\\r")
    print(json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": {
        "protocolVersion": "2025-11-25",
        "capabilities": {"tools": {}},
        "tools": [{"name": "act", "inputSchema": {"properties": {"n": {}}}}],
        "content": [{"type": "text", "text": str(os.getpid())}],
    }}), flush=True)
    exec(arguments.get("after", ""))
"""


@pytest.fixture
async def client(rig):
    (rig.folder / "child").touch()
    command = [sys.executable, "-S", "-c", SERVER]
    async with talking(rig, 'tools.act.key = "n"', command=command) as client:
        yield client
        (rig.folder / "child").unlink()


def is_gone(pid):
    return not os.path.exists(f"/proc/{pid}")


@pytest.mark.parametrize(
    "ending",
    [
        {"after": "select.select([0], [], []); os._exit(0)"},
        {"after": "leave_a_child(); select.select([0], [], []); os._exit(0)"},
        {"after": "os.read(0, 20); os._exit(0)"},
        {"before": "os.close(0)", "after": "wait_while('child'); os._exit(0)"},
    ],
)
async def test_a_request_that_was_never_read_goes_to_the_next_process(rig, client, ending):
    answers = [await client.call("act", n=1, **ending), await client.call("act", n=2)]
    assert list(map(kind, answers)) == ["sent", "sent"] and said(answers[0]) != said(answers[1])
    assert rig.effects() == [1, 2]


@pytest.mark.parametrize("child", ["", "leave_a_child(); "])
async def test_only_the_request_that_was_read_is_in_doubt(rig, client, child):
    dies = f"{child}select.select([0], [], []); os._exit(1)"
    first = asyncio.create_task(client.call("act", n=1, before=dies))
    await until(rig.effects)
    second = await client.call("act", n=2, padding="x" * 200_000 if child else "")
    assert (kind(await first), kind(second), rig.effects()) == ("in_doubt", "sent", [1, 2])


async def test_nothing_is_recorded_as_sent_while_the_server_starts_again(rig, client):
    pid = said(await client.call("act", n=1, after="os._exit(0)"))
    await until(lambda: is_gone(pid))
    await asyncio.sleep(0.1)
    (rig.folder / "slow").touch()
    calling = asyncio.create_task(client.call("act", n=2))
    await until((rig.folder / "waiting").exists)
    statuses = await rig.statuses()
    (rig.folder / "slow").unlink()
    assert (statuses, kind(await calling)) == (["succeeded"], "sent")


async def test_a_server_that_ignores_the_end_of_its_input_is_stopped(rig, monkeypatch):
    monkeypatch.setattr("onceward.adapters.mcp.upstream.process.EXIT_SECONDS", 0.2)
    async with talking(rig, command=[sys.executable, "-S", "-c", SERVER]) as client:
        pid = said(await client.call("act", n=1, after="time.sleep(60)"))
    assert is_gone(pid)
