"""An MCP client times out and retries a payment: first directly, then through onceward-mcp.

Needs onceward[mcp]. With the argument `shop`, this file is the MCP server that takes the money.
"""

import asyncio
import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

from mcp import Client, RequestTimeoutError, StdioServerParameters
from mcp.server import MCPServer

ORDER = {"order": "42", "supplier": "R", "cents": 99_900}
TICKET = {"shop/ticket": "T-7"}


def serve_shop():
    shop = MCPServer("shop", log_level="WARNING")
    ledger = []

    @shop.tool()
    async def pay(order: str, supplier: str, cents: int) -> str:
        ledger.append(order)
        receipt = f"receipt {len(ledger)}: {cents} cents to {supplier}"
        await asyncio.sleep(0.5)  # The money has moved, and the reply is slow.
        return receipt

    @shop.tool()
    def payments() -> int:
        return len(ledger)

    shop.run()


async def pay_impatiently(client):
    async def payments():
        return (await client.call_tool("payments")).structured_content["result"]

    while not await payments():
        with contextlib.suppress(RequestTimeoutError):
            await client.call_tool("pay", ORDER, read_timeout_seconds=0.2, meta=TICKET)
    print("  The client timed out, and calls again:")
    show(await client.call_tool("pay", ORDER, meta=TICKET))
    count = await payments()
    print(f"  Payments at the shop: {count}")
    return count


def show(result):
    for block in result.content:
        print(f"    {block.text}")


async def main(folder):
    here = Path(__file__)
    for source in (here, here.with_suffix(".toml")):
        shutil.copy(source, folder)

    def python(*args):
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
        return StdioServerParameters(
            command=sys.executable, args=list(args), cwd=folder, env={"PATH": path}
        )

    print("Directly")
    async with Client(python("mcp_gateway.py", "shop")) as client:
        assert await pay_impatiently(client) >= 2

    print("Through the gateway")
    async with Client(python("-m", "onceward.adapters.mcp", "mcp_gateway.toml")) as client:
        assert await pay_impatiently(client) == 1
        print("  It tries another supplier:")
        refusal = await client.call_tool("pay", ORDER | {"supplier": "L"}, meta=TICKET)
        show(refusal)
        assert refusal.is_error


if __name__ == "__main__":
    if sys.argv[1:] == ["shop"]:
        serve_shop()
    else:
        with tempfile.TemporaryDirectory() as scratch:
            asyncio.run(main(scratch))
