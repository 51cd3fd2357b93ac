"""An MCP server that knows nothing of onceward. Each effect is a line in the file `ledger`.

After an effect, a tool waits while the file `hold` exists, and dies if `die` does.
As a script: `mcp_shop.py FOLDER` serves stdio, and `mcp_shop.py FOLDER PORT` serves HTTP.
"""

import asyncio
import json
import os
import sys
from pathlib import Path

from mcp import MCPError, types
from mcp.server import MCPServer
from mcp.server.mcpserver import Context
from mcp.server.mcpserver.exceptions import ToolError
from pydantic import BaseModel


class Consent(BaseModel):
    agreed: bool


def effects(folder):
    ledger = Path(folder, "ledger")
    return list(map(json.loads, ledger.read_text().splitlines())) if ledger.exists() else []


def shop(folder, *, modern=True):
    folder = Path(folder)

    async def handshake_only(context, call_next):
        if context.method == "server/discover" and not modern:
            raise MCPError(types.METHOD_NOT_FOUND, "Method not found")
        return await call_next(context)

    server = MCPServer(
        "shop", instructions="Pay once.", log_level="CRITICAL", middleware=[handshake_only]
    )

    async def effect(*what):
        with open(folder / "ledger", "a") as ledger:
            ledger.write(json.dumps(what) + "\n")
        receipt = f"receipt {len(effects(folder))}"
        if (folder / "die").exists():
            (folder / "die").unlink()
            os._exit(9)
        while (folder / "hold").exists():
            await asyncio.sleep(0.01)
        return receipt

    @server.tool()
    async def pay(order: str, cents: int, supplier: str = "R", memo: str = "") -> str:
        return await effect("pay", order, cents)

    @server.tool()
    async def approve(order: str) -> str:
        return await effect("approve", order)

    @server.tool(annotations=types.ToolAnnotations(read_only_hint=True, idempotent_hint=True))
    async def balance() -> str:
        return await effect("balance")

    @server.tool()
    async def charge(order: str, request_id: str) -> str:
        if ["charge", order, request_id] not in effects(folder):
            await effect("charge", order, request_id)
        return f"charged {order}"

    @server.tool()
    async def find_payment(order: str, supplier: str) -> str:
        if (folder / "closed").exists():
            raise ToolError("the bank is closed")
        paid = any(each[:2] == ["pay", order] for each in effects(folder))
        return f"paid {supplier}" if paid else "No such payment"

    @server.tool()
    async def stamp(context: Context) -> str:
        meta, headers = context.request_context.meta or {}, context.headers or {}
        return await effect("stamp", meta.get("shop/key"), headers.get("idempotency-key"))

    @server.tool()
    async def refund(order: str) -> str:
        if (folder / "closed").exists():
            raise ToolError("the bank is closed")
        await effect("refund", order)
        raise ToolError("the bank timed out")

    @server.tool()
    async def transfer(order: str, context: Context) -> str | types.InputRequiredResult:
        if not context.input_responses:
            question = types.ElicitRequestFormParams(
                message="Sure?", requested_schema=Consent.model_json_schema()
            )
            return types.InputRequiredResult(
                input_requests={"sure": types.ElicitRequest(params=question)}, request_state="asked"
            )
        return await effect("transfer", order, context.request_state)

    @server.tool()
    async def wire(order: str, context: Context) -> str:
        answer = await context.elicit("Sure?", Consent)
        return await effect("wire", order, answer.data.agreed)

    @server.tool()
    async def consult(context: Context) -> str:
        question = types.SamplingMessage(role="user", content=types.TextContent(text="Buy?"))
        advice = await context.session.create_message([question], max_tokens=5)
        roots = await context.session.list_roots()
        return f"{advice.content.text} {roots.roots[0].uri}"

    @server.tool()
    async def report(context: Context, size: int = 1) -> str:
        await context.report_progress(1, 2, "half")
        await context.debug("detail")
        await context.warning("low stock")
        await context.report_progress(2, 2, "all")
        return "x" * size

    @server.tool()
    async def abilities(context: Context) -> str:
        return " ".join(sorted(context.client_capabilities.model_dump(exclude_none=True)))

    @server.tool()
    async def restock(context: Context) -> str:
        async def gift(order: str) -> str:
            return await effect("gift", order)

        server.add_tool(gift)
        await context.notify_tools_changed()
        await context.notify_resource_updated("shop://stock")
        await context.session.send_tool_list_changed()
        return "restocked"

    @server.resource("shop://stock")
    def stock() -> str:
        return "3 laptops"

    @server.resource("shop://orders/{order}")
    def order(order: str) -> str:
        return f"order {order}"

    @server.prompt()
    def haggle(item: str) -> str:
        return f"Ask for a cheaper {item}."

    @server.completion()
    async def complete(reference, argument, context):
        return types.Completion(values=[argument.value + "top"])

    return server


if __name__ == "__main__":
    print("a stray line on standard error", file=sys.stderr)
    if len(sys.argv) == 2:
        shop(sys.argv[1]).run()
    else:
        shop(sys.argv[1]).run("streamable-http", host="127.0.0.1", port=int(sys.argv[2]))
