"""A shop on loopback and a gateway in front of it, in this process or as real processes."""

import asyncio
import contextlib
import json
import socket
import sys
from pathlib import Path

import uvicorn
from mcp import Client, StdioServerParameters, types

from onceward import Proxy
from onceward.adapters.mcp.config import load
from onceward.adapters.mcp.config.settings import ListenSettings
from onceward.adapters.mcp.serve import web
from onceward.adapters.mcp.serve.gateway import Gateway
from tests.adapters import mcp_shop

COMMAND = [sys.executable, "-m", "onceward.adapters.mcp"]
MODERN = "2026-07-28"
ORDER = {"order": "42", "cents": 500}


def text(result):
    return "\n".join(block.text for block in result.content)


def refused(result):
    assert result.is_error, result
    return result.meta["onceward/refused"]


async def agree(context, params):
    return types.ElicitResult(action="accept", content={"agreed": True})


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


class Web:
    """An ASGI app on a loopback port that stays the same when it is stopped and started."""

    def __init__(self):
        self.port = 0
        self.serving = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/mcp"

    async def start(self, app):
        bound = socket.create_server(("127.0.0.1", self.port))
        bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = bound.getsockname()[1]
        config = uvicorn.Config(app, log_config=None, lifespan="on", interface="asgi3", ws="none")
        config.load()
        self.server = uvicorn.Server(config)
        self.server.lifespan = config.lifespan_class(config)
        await self.server.startup([bound])
        self.serving = True

    async def stop(self):
        """Drop every connection at once, as a death would."""
        if self.serving:
            self.serving = False
            for listener in self.server.servers:
                listener.close()
            for connection in list(self.server.server_state.connections):
                connection.transport.abort()
            await self.server.lifespan.shutdown()
            await until(lambda: not self.server.server_state.tasks)


class Rig:
    def __init__(self, folder):
        self.folder = folder
        self.file = folder / "gateway.toml"
        self.store = str(folder / "record.db")
        self.web = Web()
        self.stdio_shop = [sys.executable, str(Path(mcp_shop.__file__)), str(folder)]

    def effects(self):
        return mcp_shop.effects(self.folder)

    def write(self, settings="", *, run='id = "po-42"', upstream="", command=None):
        where = f"command = {json.dumps(command)}" if command else f'url = "{self.web.url}"'
        self.file.write_text(
            f"store = {json.dumps(self.store)}\n{settings}\n"
            f"[upstream]\n{where}\n{upstream}\n[run]\n{run}\n"
        )
        return str(self.file)

    def spawned(self, **file):
        """What a client needs to start the gateway itself."""
        return StdioServerParameters(command=COMMAND[0], args=[*COMMAND[1:], self.write(**file)])

    async def open_shop(self, *, modern=True, wrap=lambda app: app):
        self.shop = mcp_shop.shop(self.folder, modern=modern)
        await self.web.start(wrap(self.shop.streamable_http_app()))

    @contextlib.asynccontextmanager
    async def gateway(self, settings="", **file):
        if not self.web.serving and "command" not in file:
            await self.open_shop()
        gateway = Gateway(load(self.write(settings, **file)))
        async with gateway.started():
            yield gateway

    @contextlib.asynccontextmanager
    async def client(self, settings="", *, options=None, **file):
        async with (
            self.gateway(settings, **file) as gateway,
            Client(gateway, **{"mode": MODERN} | (options or {})) as client,
        ):
            yield client

    @contextlib.asynccontextmanager
    async def served(self, gateway):
        front = Web()
        await front.start(web.application(gateway, gateway.config.listen or ListenSettings(), 0))
        try:
            yield front.url
        finally:
            await front.stop()

    @contextlib.contextmanager
    def holding(self):
        (self.folder / "hold").touch()
        try:
            yield
        finally:
            (self.folder / "hold").unlink()

    async def statuses(self, run_id="po-42"):
        async with Proxy(self.store) as proxy, proxy.run(run_id) as run:
            return [action.status for action in await run.actions()]

    async def resolve(self, outcome, run_id="po-42"):
        async with Proxy(self.store) as proxy, proxy.run(run_id) as run:
            await run.resolve((await run.actions())[-1], outcome)


@contextlib.asynccontextmanager
async def rigged(folder):
    rig = Rig(folder)
    try:
        yield rig
    finally:
        await rig.web.stop()
