"""Clients with no SDK, which show a test exactly what the gateway sent, and a puppet on HTTP."""

import asyncio
import contextlib
import itertools
import json
import re
import secrets
import subprocess
import sys
from pathlib import Path

import httpx2
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from tests.adapters import mcp_puppet
from tests.adapters.mcp_rig import COMMAND

LEGACY = "2025-11-25"
READ_ONLY = {"annotations": {"readOnlyHint": True}}
IDEMPOTENT = {"annotations": {"idempotentHint": True}}


def tool(name, **more):
    return {"name": name, "inputSchema": {"type": "object", "additionalProperties": True}, **more}


def puppet(folder, *tools, version=LEGACY, pages=None, **script):
    """The command for a puppet that has `act`, `about` and these tools."""
    pages = pages or {"first": {"tools": [tool("act"), tool("about", **READ_ONLY), *tools]}}
    folder.mkdir(exist_ok=True)
    (folder / "puppet.json").write_text(json.dumps({"version": version, "pages": pages, **script}))
    return [sys.executable, "-S", str(Path(mcp_puppet.__file__)), str(folder)]


def puppet_app(folder, wrap=None):
    """The puppet on HTTP. Like many servers, it answers an unknown session with 400.

    `wrap` makes the response to a call from the text of its reply.
    """
    sessions = {}

    async def app(scope, receive, send):
        if scope["type"] == "lifespan":
            for _ in range(2):
                await send({"type": (await receive())["type"] + ".complete"})
            return
        request, response = Request(scope, receive), Response(status_code=405)
        if request.method == "POST":
            message, session = await request.json(), request.headers.get("mcp-session-id")
            if message.get("method") == "initialize":
                sessions[session := secrets.token_hex()] = mcp_puppet.Puppet(folder, None)
            error = {"code": -32000, "message": "Who are you?"}
            response = JSONResponse({"jsonrpc": "2.0", "id": None, "error": error}, 400)
            if session in sessions:
                reply = await asyncio.to_thread(sessions[session].answer, message)
                headers = {"mcp-session-id": session, "content-type": "application/json"}
                response = Response(reply, 200 if reply else 202, headers)
                if wrap and message.get("method") == "tools/call":
                    response = wrap(reply)
        await response(scope, receive, send)

    return app


def said(result):
    return "\n".join(block["text"] for block in result["content"] if block["type"] == "text")


def kind(result):
    """Why the gateway refused the call, or else whether it was "sent" or "replayed"."""
    meta = result["_meta"]
    return meta.get("onceward/refused") or ("replayed" if meta["onceward/replayed"] else "sent")


class _Client:
    def __init__(self):
        self.ids = itertools.count(1)

    async def greet(self, capabilities=None, version=LEGACY):
        about = {"name": "wire", "version": "1"}
        hello = {
            "protocolVersion": version,
            "capabilities": capabilities or {},
            "clientInfo": about,
        }
        self.welcome = await self.ask("initialize", hello)
        await self.tell(method="notifications/initialized")
        return self

    async def call(self, tool, /, **arguments):
        return await self.ask("tools/call", {"name": tool, "arguments": arguments})

    async def about(self):
        return (await self.call("about"))["structuredContent"]


class OverHttp(_Client):
    def __init__(self, http, url):
        super().__init__()
        self.http, self.url = http, url

    async def tell(self, **message):
        response = await self.http.post(self.url, json={"jsonrpc": "2.0", **message})
        if session := response.headers.get("mcp-session-id"):
            self.http.headers["mcp-session-id"] = session
        return response

    async def ask(self, method, params):
        """The result, or the whole reply if it is an error."""
        body = (await self.tell(id=next(self.ids), method=method, params=params)).text
        reply = json.loads((re.findall(r"^data: (\{.*)", body, re.MULTILINE) or [body])[-1])
        return reply.get("result", reply)


@contextlib.asynccontextmanager
async def over_http(url, capabilities=None, version=LEGACY):
    accept = {"accept": "application/json, text/event-stream"}
    async with httpx2.AsyncClient(headers=accept, trust_env=False, timeout=30) as http:
        yield await OverHttp(http, url).greet(capabilities, version)


@contextlib.asynccontextmanager
async def talking(rig, settings="", **file):
    """A client of a gateway that runs in this process."""
    async with (
        rig.gateway(f"listen.port = 0\n{settings}", **file) as gateway,
        rig.served(gateway) as url,
        over_http(url) as client,
    ):
        yield client


class OverStdio(_Client):
    def __init__(self, process):
        super().__init__()
        self.process = process
        self.others = []
        """The messages that were not the reply being waited for."""

    async def tell(self, **message):
        self.process.stdin.write(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")

    async def begin(self, tool, /, meta=None, **arguments):
        """Send a call, and give its id."""
        params = {"name": tool, "arguments": arguments, "_meta": meta or {}}
        await self.tell(id=(number := next(self.ids)), method="tools/call", params=params)
        return number

    async def read(self):
        line = await asyncio.wait_for(self.process.stdout.readline(), 60)
        assert line, (await self.process.stderr.read()).decode()
        return json.loads(line)

    async def reply(self, number):
        while "method" in (message := await self.read()) or message["id"] != number:
            self.others.append(message)
        return message.get("result", message)

    async def ask(self, method, params):
        await self.tell(id=(number := next(self.ids)), method=method, params=params)
        return await self.reply(number)


@contextlib.asynccontextmanager
async def over_stdio(*arguments, program=COMMAND, greet=True, **options):
    """A client of a process of its own, which is a gateway unless `program` says otherwise."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    process = await asyncio.create_subprocess_exec(*program, *arguments, **pipes, **options)
    try:
        client = OverStdio(process)
        yield await client.greet() if greet else client
    finally:
        process.stdin.close()
        try:
            await asyncio.wait_for(process.communicate(), 40)
        finally:
            if process.returncode is None:
                process.kill()
