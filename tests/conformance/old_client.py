"""Version 1 of the MCP SDK as the gateway's client. It times out and sends no cancellation.

`make old-client` runs this in an environment that has only that version. The argument is the
Python that has the gateway. All its settings are at their defaults, so this takes real seconds.
"""

import asyncio
import contextlib
import json
import re
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

from mcp import ClientSession, McpError, StdioServerParameters, stdio_client
from mcp.client.streamable_http import streamable_http_client

PUPPET = Path(__file__).resolve().parent.parent / "adapters" / "mcp_puppet.py"
TIMEOUT = timedelta(seconds=5)
"""As in the OpenAI Agents SDK and Google's ADK."""
PAST_THE_WINDOW_SECONDS = 11
"""Until ten, the gateway takes an equal call for a double whatever became of the reply."""


def gateway(folder, *options):
    tools = [{"name": "send", "inputSchema": {"type": "object", "additionalProperties": True}}]
    script = {"version": "2025-11-25", "pages": {"first": {"tools": tools}}}
    (folder / "puppet.json").write_text(json.dumps(script))
    options = ["--store", str(folder / "record.db"), *options]
    server = [sys.executable, str(PUPPET), str(folder)]
    return [sys.argv[1], "-m", "onceward.adapters.mcp", *options, "--", *server]


def on_stdio(folder):
    program, *arguments = gateway(folder)
    return stdio_client(StdioServerParameters(command=program, args=arguments))


@contextlib.asynccontextmanager
async def on_http(folder):
    process = await asyncio.create_subprocess_exec(
        *gateway(folder, "--listen", "0"), stderr=subprocess.PIPE
    )
    try:
        url = re.search(r"http://\S+", (await process.stderr.readline()).decode())[0]
        async with streamable_http_client(url) as streams:
            yield streams
    finally:
        process.terminate()
        await process.communicate()


async def effects_of_a_retry(connected, text):
    """How often a message is sent, if its call times out and is later made again with this text."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        async with connected(folder) as streams, ClientSession(*streams[:2]) as client:
            await client.initialize()
            (folder / "hold").touch()
            try:
                await client.call_tool("send", {"text": "Hello"}, TIMEOUT)
            except McpError as error:
                assert "Timed out" in str(error), error
            (folder / "hold").unlink()
            await asyncio.sleep(PAST_THE_WINDOW_SECONDS)
            reply = await client.call_tool("send", {"text": text}, TIMEOUT)
        has_receipt = any("receipt 1" in block.text for block in reply.content)
        return len((folder / "ledger").read_text().splitlines()), has_receipt


async def main():
    cases = [(each, text) for each in (on_stdio, on_http) for text in ("Hello", "Hello!")]
    results = await asyncio.gather(*(effects_of_a_retry(*case) for case in cases))
    for (connected, text), (count, has_receipt) in zip(cases, results, strict=True):
        given = "given" if has_receipt else "not given"
        print(f"{connected.__name__}, retried as {text!r}: sent {count}, first receipt {given}")
    return any(each != (1, True) for each in results)


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
