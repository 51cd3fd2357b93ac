"""`tools/list` and `tools/call`: what clients see of the tools, and which calls are recorded."""

from __future__ import annotations

from mcp import MCPError, types

from onceward.adapters.mcp.config import Config
from onceward.adapters.mcp.listing import Json, Listed, table, tools_in
from onceward.adapters.mcp.serve import replies
from onceward.adapters.mcp.serve.calls import Call
from onceward.adapters.mcp.serve.clients import Caller
from onceward.adapters.mcp.serve.effects import Effects
from onceward.adapters.mcp.serve.session import Session

# Only what the gateway has read goes on: a lenient parser upstream might take "Name" for "name".
_CALL_FIELDS = ("name", "arguments", "inputResponses", "requestState")


async def listing(config: Config, session: Session, caller: Caller, params: Json) -> Json:
    """One page of the upstream's list, less the tools that cannot be called through the gateway."""
    page = await session.forward(caller, params)
    tools = tools_in(page)
    for tool in tools:
        session.upstream.client_was_shown(tool)
    return page | {"tools": [shown(config, tool) for tool in tools if not tool.needs_task]}


def shown(config: Config, tool: Listed) -> Json:
    """The tool's entry, without the argument that the gateway fills in."""
    hidden = config.tool(tool.name, tool).hidden
    return (
        tool.entry | {"inputSchema": tool.schema.without(hidden).source} if hidden else tool.entry
    )


async def call(
    config: Config, effects: Effects, session: Session, caller: Caller, params: Json
) -> Json:
    name = params["name"]
    params = {key: value for key, value in params.items() if key in _CALL_FIELDS}
    if not config.tool(name, None).effect:
        return await session.forward(caller, params)
    listed = await session.upstream.tool(name)
    settings = config.tool(name, listed)
    if not settings.effect:
        return await session.forward(caller, params)
    # A server may have tools that it does not list. Where an error costs nothing, it is asked.
    if listed is None and settings.on_error != "answer":
        raise MCPError(types.INVALID_PARAMS, f"Unknown tool: {name}")
    if listed and listed.needs_task:
        text = f"Not sent: {name} runs only as an MCP task, and this connection has no tasks."
        return replies.refusal("not_sent", text)
    return await effects.call(Call(session, caller, params, settings, listed))


def before_2026(method: str, result: Json) -> Json:
    """Until 2026 a structured result had to be an object, and older clients reject any other."""
    if method == "tools/call" and not isinstance(result.get("structuredContent", {}), dict):
        result = replies.unstructured(result)
    for tool in result["tools"] if method == "tools/list" else ():
        if table(tool, "outputSchema").get("type") != "object":
            tool.pop("outputSchema", None)
    return result
