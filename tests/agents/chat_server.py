"""An MCP server whose one tool adds a line to the file of effects, and can then report an error."""

import sys
import time
from pathlib import Path

from mcp.server.mcpserver import MCPServer

server = MCPServer("chat")


@server.tool()
def send_message(channel: str, text: str) -> str:
    with Path(sys.argv[1]).open("a") as effects:
        print(channel, text, file=effects)
    if "slow" in text:
        time.sleep(4)
    if "timeout" in text:
        raise TimeoutError("no reply from the service")
    return "delivered as m-41"


server.run()
