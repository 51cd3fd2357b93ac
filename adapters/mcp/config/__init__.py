"""Settings: the gateway's own file, and those of the clients that `init` reads.

Nothing here imports the MCP SDK, so that a bad file is reported quickly.
"""

from onceward.adapters.mcp.config.launch import Launch
from onceward.adapters.mcp.config.loading import Config, from_text, load, without_file

__all__ = ["Config", "Launch", "from_text", "load", "without_file"]
